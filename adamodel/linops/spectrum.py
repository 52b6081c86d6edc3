"""A quick estimate of the top of a spectrum."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite, sqrt

import numpy as np
from scipy.linalg.blas import daxpy, ddot, dscal
from scipy.linalg.lapack import dsterf

from adamodel._typing import Array

# Drawn once and repeated, since seeding a generator costs more than a small model's products. The length is prime.
_SCATTERED = np.random.default_rng(0).standard_normal(4093)


def largest_eigenvalue(product: Callable[[Array], Array], size: int, steps: int, start: Array | None = None) -> float:
    """Of a positive semidefinite map, from below, by `steps` of Lanczos's method. `product` returns a new array."""
    if start is None or not 0 < ddot(start, start) < inf:
        start = _SCATTERED[:size] if size <= len(_SCATTERED) else np.resize(_SCATTERED, size)
    vector, before, length = start / sqrt(ddot(start, start)), start, 0.0
    diagonal, beside = [], []
    for _ in range(min(steps, size)):
        image = product(vector)
        diagonal.append(ddot(image, vector))
        image = daxpy(before, daxpy(vector, image, size, -diagonal[-1]), size, -length)
        length = sqrt(ddot(image, image))
        if not 1e-8 * abs(diagonal[-1]) < length < inf:
            break
        beside.append(length)
        vector, before = dscal(1 / length, image), vector
    top = diagonal[0] if len(diagonal) == 1 else float(dsterf(diagonal, beside[: len(diagonal) - 1])[0][-1])
    return max(top, 0.0) if isfinite(top) else 0.0
