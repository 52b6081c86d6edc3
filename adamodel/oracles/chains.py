"""Functions of the differences of neighbouring entries, on a single row. Their proxes are piecewise constant."""

from __future__ import annotations

from collections import deque

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import ABS
from adamodel.oracles.signals import Affine

SHORT_CHAIN = 600  # up to here a Python loop beats the overhead of NumPy's calls
EPSILON = float(np.finfo(float).eps)


def _segment_averages(prox: Array) -> Curvature:
    """The map that averages over each run of equal entries of `prox`."""
    row = prox[0]
    starts = np.flatnonzero(np.append(True, row[1:] != row[:-1]))
    lengths = np.diff(starts, append=len(row))
    if len(starts) == len(row):
        return Curvature(1.0)

    def product(direction: Array) -> Array:
        return np.repeat(np.add.reduceat(direction, starts, axis=-1) / lengths, lengths, axis=-1)

    return Curvature(product=product)


def denoise_by_sweeps(signal: Array, weight: float) -> Array:
    """The prox of total variation by dynamic programming, in linear time whatever the signal.

    The best cost of the entries so far, as a function of the last one, has a piecewise linear derivative. `knots`
    holds its corners with the changes of slope and intercept there. Passing a jump clips it to ±weight, and the
    two places where it is clipped bound this entry once the next is known.
    """
    knots: deque[tuple[float, float, float]] = deque()
    ranges, edge, samples = [], 0.0, signal.tolist()
    for index, sample in enumerate(samples, 1 - len(samples)):
        floor = -weight if index else 0.0  # the last entry goes where the derivative vanishes
        slope, intercept = 1.0, -sample - edge
        while knots and slope * knots[0][0] + intercept < floor:
            _, slope_change, intercept_change = knots.popleft()
            slope, intercept = slope + slope_change, intercept + intercept_change
        low = (floor - intercept) / slope
        first = (low, slope, intercept + weight)
        slope, intercept = 1.0, edge - sample
        while knots and slope * knots[-1][0] + intercept > weight:
            _, slope_change, intercept_change = knots.pop()
            slope, intercept = slope - slope_change, intercept - intercept_change
        high = (weight - intercept) / slope
        knots.appendleft(first)
        knots.append((high, -slope, weight - intercept))
        ranges.append((low, high))
        edge = weight
    level, backwards = ranges[-1][0], []
    for low, high in reversed(ranges):
        level = low if level < low else high if level > high else level
        backwards.append(level)
    return np.array(backwards[::-1])


def _worst_of_each_run(gaps: Array, allowed: float) -> Array:
    """In each run of gaps above `allowed`, or below its negative, the place of the largest."""
    sizes = np.abs(gaps)
    outside = np.flatnonzero(sizes > allowed)
    if not len(outside):
        return outside
    sizes, above = sizes[outside], gaps[outside] > 0
    starts = np.flatnonzero(np.append(True, (np.diff(outside) > 1) | (above[1:] != above[:-1])))
    return outside[sizes == np.repeat(np.maximum.reduceat(sizes, starts), np.diff(starts, append=len(sizes)))]


def denoise_by_active_set(signal: Array, weight: float) -> Array | None:
    """The prox of total variation in a few dozen passes, or None if the jumps have not settled by then.

    The running sum of the answer is the shortest string within `weight` of the signal's, and it bends at the jumps.
    Each round pins the string where it strays furthest, and frees the pins at which it bends the wrong way.
    """
    length = len(signal)
    sums = np.append(0.0, np.cumsum(signal))
    grid = np.arange(length + 1.0)
    allowed = weight + 8 * EPSILON * (weight + np.abs(sums).max())
    sides, pins = np.zeros(length + 1), np.array([0, length])
    pinned = np.zeros(length + 1, dtype=bool)
    pinned[pins] = True
    budget = 60 * (length + 3000)
    while budget > 0:
        heights = sums[pins] + weight * sides[pins]
        slopes = np.diff(heights) / np.diff(pins)
        wrong = np.flatnonzero(np.diff(slopes) * sides[pins[1:-1]] < 0) + 1
        budget -= len(pins) + 1000
        if len(wrong):
            pinned[pins[wrong]] = False
            pins = pins[pinned[pins]]
            continue
        gaps = np.interp(grid, pins, heights) - sums
        strays = _worst_of_each_run(gaps, allowed)
        if not len(strays):
            lengths = np.diff(pins)
            return np.repeat((np.add.reduceat(signal, pins[:-1]) + weight * np.diff(sides[pins])) / lengths, lengths)
        sides[strays], pinned[strays] = np.sign(gaps[strays]), True
        pins = np.flatnonzero(pinned)
        budget -= length // 2
    return None


class TotalVariation(Oracle):
    """The sum of |u[i + 1] − u[i]|."""

    nonnegative = True
    formula, prox_formula = "Σ|u[i+1] − u[i]|", "a taut string"

    def value(self, u: Array) -> Array:
        return np.abs(u[:, 1:] - u[:, :-1]).sum(axis=1)

    def prox(self, v: Array, step: Numbers) -> Array:
        weight, mean = np.asarray(step).item(), v.sum() / v.size
        signal = v[0] - mean
        if not np.abs(signal.cumsum()).max() > weight:  # also the way out for NaN and inf
            return np.full(v.shape, mean)
        result = denoise_by_active_set(signal, weight) if len(signal) > SHORT_CHAIN else None
        return (denoise_by_sweeps(signal, weight) if result is None else result)[None] + mean

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return _segment_averages(prox)

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 200.0

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        ABS.as_cost(
            barriers, (u[:, 1:] - u[:, :-1]).reshape(-1), np.repeat(weight * np.ones(len(u.offset)), u.shape[1] - 1)
        )


class Isotonic(Oracle):
    """The indicator of the rows that never fall, or that never rise."""

    round = True
    indicator, finite = True, False
    prox_formula = "pool adjacent violators"

    def __init__(self, increasing: bool) -> None:
        self.increasing = increasing
        self.formula = f"indicator of {'increasing' if increasing else 'decreasing'} sequences"

    def prox(self, v: Array, step: Numbers) -> Array:
        from scipy.optimize import isotonic_regression

        return isotonic_regression(v[0], increasing=self.increasing).x[None]

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return _segment_averages(prox)

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 20.0

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        barriers.within((u[:, 1:] - u[:, :-1]) * (1.0 if self.increasing else -1.0), 0.0)
