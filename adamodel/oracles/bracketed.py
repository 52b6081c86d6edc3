"""One equation for each row, solved by Newton's method inside a bracket."""

from __future__ import annotations

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers

EPSILON = float(np.finfo(float).eps)
_TOLERANCE = 8 * EPSILON
_MOST_STEPS = 200
_FEW_ROWS = 10  # up to here, a loop over scalars is faster than NumPy calls on short arrays

Equation = Callable[..., tuple[Numbers, Numbers, Numbers]]


def find_root(
    equation: Equation,
    start: Array,
    lower: Numbers,
    upper: Numbers,
    *data: Numbers,
    signed: bool = False,
    on_arrays: bool = False,
) -> Array:
    """For each row, the x in [lower, upper] where a function turns from negative to positive, or the nearer end.

    `equation(x, *data)` returns the function, its derivative, and the rounding error below which it counts as zero.
    `start` has shape (count, 1), and each datum is a float or an array with `count` rows. The equation gets some of
    those rows, or one row without its first axis: scalars in place of columns. Set `on_arrays` if it works on
    arrays even then, so that nothing is gained by going row by row.

    The bounds are positive and may lie hundreds of orders of magnitude apart, unless `signed`: then x is of order one.
    """
    count = len(start)
    if count > (1 if on_arrays else _FEW_ROWS):
        return _all_at_once(equation, start, lower, upper, data, signed)
    columns = [_by_row(datum, count) for datum in (start, lower, upper, *data)]
    return np.array([_one_row(equation, signed, *row) for row in zip(*columns, strict=True)]).reshape(count, 1)


def in_logarithms(x: Numbers, value: Numbers, slope: Numbers, noise: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """What an equation returns to have Newton's step taken in log x, given its positive derivative in log x."""
    slope = np.fmax(slope, EPSILON)
    return -np.expm1(-value / slope), 1 / x, np.minimum(noise / slope, 0.5)


def _by_row(datum: Numbers, count: int) -> Any:
    if not isinstance(datum, np.ndarray):
        return [datum] * count
    return datum[:, 0] if datum.shape[1] == 1 else datum


def _one_row(equation: Equation, signed: bool, x: Any, lower: Any, upper: Any, *data: Numbers) -> float:
    x = np.float64(min(upper, max(lower, x)))
    last = before_last = np.inf
    reach = 4.0
    for _ in range(_MOST_STEPS):
        value, slope, noise = (part.flat[0] if type(part) is np.ndarray else part for part in equation(x, *data))
        if abs(value) <= noise < np.inf:
            break
        lower, upper = (x, upper) if value < 0 else (lower, x)
        newton, unit = x - value / slope, abs(x) + signed
        if abs(newton - x) <= _TOLERANCE * unit and 0 < slope < np.inf:
            return min(upper, max(lower, newton))
        if upper - lower <= _TOLERANCE * unit:
            break
        if not (lower <= newton <= upper and 0 < abs(newton - x) <= 0.5 * before_last * unit):
            newton = (lower + upper) / 2 if signed else min(max(sqrt(lower) * sqrt(upper), x / reach), x * reach)
            reach *= 8
        x, last, before_last = np.float64(newton), abs(newton - x) / unit, last
    return x


def _all_at_once(
    equation: Equation, start: Array, lower: Numbers, upper: Numbers, data: tuple[Numbers, ...], signed: bool
) -> Array:
    x = np.fmin(upper, np.fmax(lower, start))
    roots, rows = np.empty_like(x), np.arange(len(x))
    last = before_last = np.full_like(x, np.inf)
    reach = np.full_like(x, 4.0)
    for _ in range(_MOST_STEPS):
        value, slope, noise = equation(x, *data)
        below = value < 0
        lower, upper = np.where(below, x, lower), np.where(below, upper, x)
        newton, unit = x - value / slope, np.abs(x) + 1 if signed else x
        move = np.abs(newton - x) / unit
        arrived = (move <= _TOLERANCE) & (slope > 0) & (slope < np.inf)
        done = arrived | ((np.abs(value) <= noise) & (noise < np.inf)) | (upper - lower <= _TOLERANCE * unit)
        finished = np.count_nonzero(done)
        if finished:
            x = np.where(arrived, np.minimum(upper, np.maximum(lower, newton)), x)
            if finished == len(x):
                break
            newton = np.where(done, x, newton)
        trusted = done | ((lower <= newton) & (newton <= upper) & (move > 0) & (move <= 0.5 * before_last))
        if np.count_nonzero(trusted) < len(x):
            if signed:
                middle = (lower + upper) / 2
            else:
                middle = np.minimum(np.maximum(np.sqrt(lower) * np.sqrt(upper), x / reach), x * reach)
                reach = np.where(trusted, reach, 8 * reach)
            newton = np.where(trusted, newton, middle)
            move = np.abs(newton - x) / unit
        x, last, before_last = newton, move, last
        if 2 * finished > len(x):
            roots[rows] = x
            left = np.flatnonzero(~done)
            x, lower, upper, last, before_last, reach, rows = (
                part[left] for part in (x, lower, upper, last, before_last, reach, rows)
            )
            data = tuple(datum[left] if isinstance(datum, np.ndarray) else datum for datum in data)
    roots[rows] = x
    return roots
