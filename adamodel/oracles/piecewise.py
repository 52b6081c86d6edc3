"""Entrywise functions with one kink and two bounds: absolute values, hinges, boxes and their sums."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.signals import Affine

FIELDS = ("left", "right", "kink", "lower", "upper")


def _any(flags: Numbers) -> bool:
    return flags if isinstance(flags, bool) else bool(flags.any())


def _moved(bound: Numbers, shift: Numbers) -> Numbers:
    """bound − shift, where an open side stays open even if the shift is infinite."""
    if isinstance(bound, float):
        return bound if bound in (np.inf, -np.inf) else bound - shift
    return np.where(np.isinf(bound), bound, bound - shift)


class PiecewiseLinear(Oracle):
    """Slope `left` below `kink`, where the value is 0, and slope `right` above it, on [lower, upper].

    Each of the five is a float or an array with an entry for each row, shaped like the argument.
    """

    entrywise = polyhedral = True

    def __init__(
        self,
        left: Numbers = 0.0,
        right: Numbers = 0.0,
        kink: Numbers = 0.0,
        lower: Numbers = -np.inf,
        upper: Numbers = np.inf,
    ) -> None:
        self.left, self.right, self.kink, self.lower, self.upper = left, right, kink, lower, upper
        self.indicator = not (_any(left != 0) or _any(right != 0))
        self._has_lower, self._has_upper = _any(lower > -np.inf), _any(upper < np.inf)
        self.finite = not (self._has_lower or self._has_upper)
        self._centred = self.indicator or not _any(kink != 0)

    @property
    def formula(self) -> str:  # type: ignore[override]
        if self.indicator:
            return "indicator of a point" if np.all(self.lower == self.upper) else "indicator of a box"
        return "a kinked line" if self.finite else "a kinked line on a box"

    @property
    def prox_formula(self) -> str:  # type: ignore[override]
        return "clip" if self.indicator else "soft-threshold" if self.finite else "soft-threshold, then clip"

    def value(self, u: Array) -> Array:
        """The bounds count as an indicator does: they are left to the prox."""
        beyond = u if self._centred else u - self.kink
        return np.maximum(self.left * beyond, self.right * beyond)

    def prox(self, v: Array, step: Numbers) -> Array:
        if not self.indicator:
            # Written so that a point caught by the kink lands on it exactly.
            v = np.minimum(np.maximum(self.kink, v - step * self.right), v - step * self.left)
        if self._has_lower:
            v = np.maximum(v, self.lower)
        return np.minimum(v, self.upper) if self._has_upper else v

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        moving = (prox > self.lower) & (prox < self.upper)
        if not self.indicator:
            moving &= (prox != self.kink) | (self.left == self.right)
        return Curvature(moving.astype(float))

    def domain(self) -> Oracle | None:
        return None if self.finite else box(self.lower, self.upper)

    @property
    def nonnegative(self) -> bool:  # type: ignore[override]
        return not (_any(self.left > 0) or _any(self.right < 0))

    def enclosure(self) -> tuple[Numbers, Numbers]:
        return self.lower, self.upper

    def recession(self) -> Oracle:
        lower, upper = np.where(self.lower > -np.inf, 0.0, -np.inf), np.where(self.upper < np.inf, 0.0, np.inf)
        return PiecewiseLinear(self.left, self.right, 0.0, lower[()], upper[()])

    def cost(self, width: int) -> float:
        return 2.0 if self.indicator else 5.0

    def composed(self, scale: Numbers, shift: Numbers, weight: Numbers) -> PiecewiseLinear:
        """u ↦ weight · self(scale · u + shift), for a nonzero scale."""
        ends = _moved(self.lower, shift) / scale, _moved(self.upper, shift) / scale
        left, right = (0.0, 0.0) if self.indicator else (weight * scale * self.left, weight * scale * self.right)
        kink = 0.0 if self.indicator else (self.kink - shift) / scale
        if not _any(scale < 0):
            return PiecewiseLinear(left, right, kink, *ends)
        if isinstance(scale, float):
            return PiecewiseLinear(right, left, kink, ends[1], ends[0])
        flipped = scale < 0
        lower, upper = np.where(flipped, ends[1], ends[0]), np.where(flipped, ends[0], ends[1])
        return PiecewiseLinear(np.minimum(left, right), np.maximum(left, right), kink, lower[()], upper[()])

    def merge_key(self) -> Hashable:
        return PiecewiseLinear

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> Oracle:
        fields = []
        for name in FIELDS:
            values = [getattr(oracle, name) for oracle in oracles]
            if all(isinstance(value, float) for value in values):
                fields.append(values[0] if min(values) == max(values) else np.repeat(values, counts))
            else:
                fields.append(
                    np.concatenate(
                        [np.full(n, v) if np.ndim(v) == 0 else v for v, n in zip(values, counts, strict=True)]
                    )
                )
        return PiecewiseLinear(*fields)

    def take(self, rows: Index) -> PiecewiseLinear:
        values = (getattr(self, name) for name in FIELDS)
        return PiecewiseLinear(*(value if np.ndim(value) == 0 else value[rows] for value in values))

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        """Each kink is one equation, u − kink = above − below, whose two slacks the linear algebra eliminates."""
        self.as_set(barriers, u)
        if self.indicator:
            return
        left, right = (np.broadcast_to(weight * slope, u.shape) for slope in (self.left, self.right))
        beyond, kinked = u - self.kink, left < right
        # Where a bound hides one side of the kink, the function is linear.
        rising = kinked & (self.lower >= self.kink)
        kinked = kinked & ~rising & (self.upper > self.kink)
        barriers.minimize(beyond[~kinked] * np.where(rising, right, left)[~kinked])
        beyond = beyond[kinked]
        unit = beyond.swing()
        above, below = barriers.nonnegative_slack(unit), barriers.nonnegative_slack(unit)
        barriers.within(beyond - above + below, 0.0, 0.0)
        barriers.minimize(above * right[kinked] - below * left[kinked])

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        self.as_set(barriers, u)
        for slope in (self.left, self.right):
            barriers.within(level - (u - self.kink) * slope, 0.0)

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        if not self.finite:
            barriers.within(u, self.lower, self.upper)

    def as_eigenvalue_sum(self, barriers: Barriers, matrices: Affine, level: Affine) -> bool:
        if self.indicator:
            identity = np.eye(matrices.shape[1])
            if self._has_lower:
                barriers.semidefinite(matrices - self.lower * identity)
            if self._has_upper:
                barriers.semidefinite(-matrices + self.upper * identity)
        return self.indicator


def box(lower: Numbers = -np.inf, upper: Numbers = np.inf) -> PiecewiseLinear:
    return PiecewiseLinear(lower=lower, upper=upper)


ABS = PiecewiseLinear(-1.0, 1.0)
POS = PiecewiseLinear(0.0, 1.0)
ZERO = box(0.0, 0.0)
NONNEG = box(lower=0.0)
NONPOS = box(upper=0.0)
