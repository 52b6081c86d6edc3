"""The test of sufficient descent that PGM-ls and MP-ls share."""

from __future__ import annotations

from math import isfinite

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.split import Smooth

ROUNDING = 1e-14


def accepted(
    f: Smooth, x: Array, value: float, gradient: Array, x_next: Array, allowance: float
) -> tuple[float, Array] | None:
    """f and ∇f at `x_next`, if f is there at most `allowance` above its tangent at x. Otherwise None."""
    if not allowance >= 0:
        return None
    step, value_next = x_next - x, f.value(x_next)
    if not isfinite(value_next):
        return None
    rise = value_next - value - float(gradient @ step)
    noise = ROUNDING * (abs(value) + abs(f.constant) + float(np.abs(gradient) @ np.abs(x)))
    if allowance > noise and step @ step > ROUNDING * (x @ x):
        return (value_next, f.gradient(x_next)) if rise <= allowance else None
    # Near a solution the values differ only by rounding, and testing them would drive the stepsize to zero.
    # The trapezoid rule gives the same rise from gradients, which keep their digits.
    gradient_next = f.gradient(x_next)
    return (value_next, gradient_next) if 0.5 * (gradient_next - gradient) @ step <= allowance else None
