"""Subgradients of any oracle, from its gradient or else from its prox."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.base import Oracle

_STEP_EXPONENTS = (-40, -30, -20, -14, -14)  # relative to the point


def as_rows(oracle: Oracle, values: Array, width: int) -> Array:
    """The shape in which the oracle takes its argument."""
    return np.asarray(values, dtype=float).reshape(-1 if oracle.entrywise else (-1, width))


def row_sizes(oracle: Oracle, u: Array) -> Array:
    """The largest magnitude in each row, and 1 for a row of zeros. It broadcasts against u."""
    sizes = np.abs(u) if oracle.entrywise else np.abs(u).max(axis=1, keepdims=True, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)


def power_of_two(values: Array) -> Array:
    """A step of this size is added and taken off without rounding, so the slopes of straight pieces are exact."""
    return np.exp2(np.floor(np.log2(values)))


def subgradient(oracle: Oracle, u: Array) -> Array:
    """A member of ∂φ(u) for each row. It is not finite where u is outside the domain or the slope is infinite."""
    slope = None
    with suppress(NotImplementedError):
        slope = oracle.gradient(u)
    if slope is None:
        slope = _from_prox(oracle, u)
    inside = np.isfinite(oracle.value(u))
    return np.where(inside if oracle.entrywise else inside[:, None], slope, np.nan)


def _from_prox(oracle: Oracle, u: Array) -> Array:
    """s is a subgradient just when prox(u + γs) = u. A short step finds the right face, and longer ones the digits."""
    slope, size = np.zeros(u.shape), row_sizes(oracle, u)
    for exponent in _STEP_EXPONENTS:
        step = power_of_two(size / np.maximum(row_sizes(oracle, slope), 1e-3)) * 2.0**exponent
        moved = u + step * slope
        slope = (moved - oracle.prox(moved, step)) / step
    return slope
