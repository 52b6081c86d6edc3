"""A box cut by one hyperplane, such as a simplex or the feasible set of a dual support vector machine."""

from __future__ import annotations

from math import inf, isfinite, nan, sqrt

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.signals import Affine

ROUNDING = 4 * float(np.finfo(float).eps)
NEWTON_STEPS = 16  # after these, the search halves the list of breakpoints, which cannot fail


class CutBox(Oracle):
    """The indicator of normal · u = total with lower ≤ u ≤ upper, on a single row.

    The arrays are flat, `normal` has no zero, and the set is not empty. The projection of v is the clipped
    v − μ · normal, for the μ at which the excess normal · u − total, which falls piecewise linearly, is zero.
    """

    round = polyhedral = True
    indicator, finite = True, False
    formula, prox_formula = "indicator of a box cut by a hyperplane", "shift along the normal, then clip"

    def __init__(self, normal: Array, total: float, lower: Array, upper: Array) -> None:
        self.normal, self.total, self.lower, self.upper = normal, float(total), lower, upper
        self._squares, self._sizes = normal * normal, np.abs(normal)
        self._squared_length = float(self._squares.sum())
        self._has_upper = bool(np.any(upper < inf))

    def composed(self, scale: Array) -> CutBox:
        """u ↦ self(scale · u), for a positive scale."""
        return CutBox(self.normal * scale, self.total, self.lower / scale, self.upper / scale)

    def prox(self, v: Array, step: Numbers) -> Array:
        # A far point loses the digits of its answer in v − μ · normal. Searching again from there restores them.
        point = v[0]
        multiplier = (float(self.normal @ point) - self.total) / self._squared_length
        if not isfinite(multiplier):
            return np.full(v.shape, nan)
        for _ in range(4):
            multiplier, projection = self._search(point, multiplier)
            if projection is not None:
                return projection[None]
            point, multiplier = point - multiplier * self.normal, 0.0
        return np.clip(point, self.lower, self.upper)[None]

    def _search(self, point: Array, multiplier: float) -> tuple[float, Array | None]:
        """The multiplier, with the projection if that meets the equation to rounding."""
        low, high, excess_low, excess_high = -inf, inf, nan, nan
        steps = 0
        while True:
            shifted = self.normal * -multiplier
            shifted += point
            clipped = np.maximum(shifted, self.lower)
            if self._has_upper:
                np.minimum(clipped, self.upper, out=clipped)
            excess = float(self.normal @ clipped) - self.total
            if not isfinite(excess) or self._is_rounding(excess, clipped):
                return multiplier, clipped
            if excess > 0:
                low, excess_low = multiplier, excess
            else:
                high, excess_high = multiplier, excess
            slope = float(self._squares @ (clipped == shifted).astype(float))
            if abs(excess) <= ROUNDING * slope * abs(multiplier):
                return multiplier, None
            trial, steps = multiplier + excess / slope if slope else nan, steps + 1
            if not low < trial < high:
                trial = low + (high - low) * excess_low / (excess_low - excess_high)
            if steps > NEWTON_STEPS or not low < trial < high:
                trial, slope = self._middle_breakpoint(point, low, high)
                if not isfinite(trial):
                    return min(max(multiplier + excess / slope, low), high) if slope else multiplier, None
            multiplier = trial

    def _is_rounding(self, excess: float, u: Array) -> bool:
        if abs(excess) > ROUNDING * sqrt(self._squared_length * float(u @ u)):  # a cheaper bound on what follows
            return False
        return abs(excess) <= ROUNDING * float(self._sizes @ np.abs(u))

    def _middle_breakpoint(self, point: Array, low: float, high: float) -> tuple[float, float]:
        """The median breakpoint between two multipliers. If there is none, NaN and the slope between them."""
        ends = (point - self.lower) / self.normal, (point - self.upper) / self.normal
        inside = np.concatenate([end[(low < end) & (end < high)] for end in ends])
        if len(inside):
            return float(np.partition(inside, len(inside) // 2)[len(inside) // 2]), nan
        return nan, float(self._squares[(np.minimum(*ends) <= low) & (np.maximum(*ends) >= high)].sum())

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        free = ((prox > self.lower) & (prox < self.upper)).astype(float)
        slope = float(self._squares @ free[0])
        return Curvature(free, [(free * self.normal, np.array([[-1 / slope]]))] if slope else ())

    def enclosure(self) -> tuple[Numbers, Numbers]:
        """The equation bounds each entry too, where the others' part in it is bounded on one side."""
        lower, upper, rising = self.lower, self.upper, self.normal > 0
        for ends, raises in ((np.where(rising, lower, upper), rising), (np.where(rising, upper, lower), ~rising)):
            if np.isfinite(ends).all():
                far = ends + (self.total - self.normal @ ends) / self.normal
                lower, upper = (
                    np.where(raises, lower, np.maximum(lower, far)),
                    np.where(raises, np.minimum(upper, far), upper),
                )
        return lower[None], upper[None]

    def recession(self) -> Oracle:
        lower, upper = np.where(self.lower > -inf, 0.0, -inf), np.where(self.upper < inf, 0.0, inf)
        return CutBox(self.normal, 0.0, lower, upper)

    def cost(self, width: int) -> float:
        return 25.0

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        barriers.within(u[0], self.lower, self.upper)
        barriers.within((u * self.normal).sum(), self.total, self.total)
