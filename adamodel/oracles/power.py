"""Powers, and the squares that turn into a line on one side or both."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers, diagonal_of, unit_of
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import NONNEG, NONPOS, ZERO, PiecewiseLinear
from adamodel.oracles.scalar import TINY, ScalarOracle, descend
from adamodel.oracles.signals import Affine

_CLOSED_FORMS = (-1.0, 0.5, 1.5, 2.0, 3.0, 4.0)


class Power(ScalarOracle):
    """uᵖ on u ≥ 0, or its negative where 0 < p < 1. It is |u|ᵖ everywhere if `symmetric`, as for an even p.

    The powers 0 and 1 are affine, and need no oracle.
    """

    def __init__(self, p: float, symmetric: bool = False) -> None:
        if p in (0, 1) or (symmetric and p < 1):
            raise ValueError(f"Power takes an exponent other than 0 and 1, and above 1 if symmetric, not {p}.")
        self.p, self.symmetric = float(p), symmetric or (p > 0 and p % 2 == 0)
        self.lower = -np.inf if self.symmetric else 0.0
        self.smooth = self.symmetric and p >= 2  # below 2, the gradient has no Lipschitz constant at 0
        self.quadratic, self.nonnegative = p == 2, not 0 < p < 1
        self._sign = -1.0 if 0 < p < 1 else 1.0
        self.formula = f"|u|^{p:g}" if self.symmetric else f"−u^{p:g}" if 0 < p < 1 else f"u^{p:g}"
        self.prox_formula = "a root of a quadratic or cubic" if p in _CLOSED_FORMS else "a few Newton steps"

    def function(self, u: Array) -> Array:
        return self._sign * _raised(np.abs(u), self.p)

    def gradient(self, u: Array) -> Array:
        slope = self._sign * self.p * _raised(np.abs(u), self.p - 1)
        return np.copysign(slope, u) if self.symmetric else slope

    def second_derivative(self, u: Array) -> Array:
        return abs(self.p * (self.p - 1)) * _raised(np.abs(u), self.p - 2)

    def prox(self, v: Array, step: Numbers) -> Array:
        weight = abs(self.p) * step
        if self.p < 1:
            return _barrier_root(v, weight, 1 - self.p)
        if self.symmetric:
            return np.copysign(_shrunk(np.abs(v), weight, self.p - 1), v)
        return _shrunk(np.maximum(v, 0.0), weight, self.p - 1)

    def recession(self) -> Oracle:
        return ZERO if self.p > 1 else NONNEG

    def inward(self, width: int) -> Array | None:
        return None if self.p > 1 and self.p.is_integer() else super().inward(width)

    def cost(self, width: int) -> float:
        return 150.0 if self.p not in _CLOSED_FORMS else 10.0 if self.p > 1 else 50.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        if self.p == 2:
            barriers.squares_below(u.reshape(-1, 1), level.reshape(-1), 1.0)
        elif self.p == -1:
            barriers.squares_below(Affine.constant(np.ones((u.offset.size, 1))), level.reshape(-1), u.reshape(-1))
        elif self.p < 0:
            barriers.mean_above(level, u, 1 / (1 - self.p), 1.0)
        elif self.p < 1:
            barriers.mean_above(u, 1.0, self.p, -level)
        elif self.symmetric:
            magnitude = barriers.slack(u.size())
            barriers.magnitude_below(u, magnitude)
            barriers.mean_above(level, 1.0, 1 / self.p, magnitude)
        else:
            barriers.within(u, 0.0)
            barriers.mean_above(level, 1.0, 1 / self.p, u)

    def as_eigenvalue_sum(self, barriers: Barriers, matrices: Affine, level: Affine) -> bool:
        if self.p == -1:
            count, side, _ = matrices.shape
            inverse = barriers.symmetric_slack(1 / unit_of(diagonal_of(matrices)), side)
            barriers.semidefinite_blocks(matrices, Affine.constant(np.tile(np.eye(side), (count, 1, 1))), inverse)
            barriers.within(level - diagonal_of(inverse).sum(), 0.0)
        return self.p == -1


def _raised(size: Array, p: float) -> Array:
    """NumPy has shortcuts for the exponents up to 2; products are many times faster for the next two."""
    if p == 3:
        return size * size * size
    return np.square(size * size) if p == 4 else size**p


def _shrunk(v: Array, weight: Numbers, q: float) -> Array:
    """The u ≥ 0 with u + weight · u^q = v, for v ≥ 0 and q > 0."""
    if q == 1:
        return v / (1 + weight)
    if q == 2:
        return v / (0.5 + np.sqrt(0.25 + weight * v))
    if q == 0.5:
        return np.square(2 * v / (weight + np.sqrt(weight * weight + 4 * v)))
    if q == 3:
        scale = np.sqrt(0.75 * weight)
        return np.sinh(np.arcsinh(3 * scale * v) / 3) / scale
    bound = np.minimum(v, (v / weight) ** (1 / q))  # where either term alone reaches v
    linear_share, power_share = np.where(v > 0, bound / v, 0.0), np.fmin(weight * v**q / v, 1.0)
    return bound * _balance(linear_share, 1.0, power_share, q)


def _barrier_root(v: Array, weight: Numbers, m: float) -> Array:
    """The u > 0 with u − weight / u^m = v, for m > 0."""
    if m == 0.5:
        return np.square(_cubic_root(-v, weight))
    if m == 2:
        return 1 / _cubic_root(v / weight, 1 / weight)
    # With y = u/unit where v < 0 and y = unit/u elsewhere, the equation reads size · y^exponent + y^(1 + m) = 1.
    unit, negative = weight ** (1 / (1 + m)), v < 0
    size, exponent = np.abs(v) / unit, np.where(negative, m, 1.0)
    bound = np.maximum(size, 1.0) ** (-1 / exponent)
    y = bound * _balance(np.minimum(size, 1.0), exponent, bound ** (1 + m), 1 + m)
    return np.maximum(np.where(negative, unit * y, unit / y), TINY)


def _balance(first: Array, a: Numbers, second: Array, b: float) -> Array:
    """The z with first · z^a + second · z^b = 1, where the larger coefficient is 1 and the exponents are positive."""

    def relative_step(z: Array) -> Array:
        one, other = first * z**a, second * z**b
        total = one + other
        return np.log(total) * total / (a * one + b * other)

    return descend(np.ones(first.shape), relative_step)


def _cubic_root(linear: Array, constant: Numbers) -> Array:
    """The positive root of s³ + linear · s = constant, for a positive constant."""
    third, half = linear / 3, constant / 2
    discriminant = half * half + third * third * third
    outer = np.cbrt(half + np.sqrt(discriminant))
    only_root = constant / (outer * outer + third + np.square(third / outer))  # Cardano's, without its difference
    if not (discriminant < 0).any():
        return only_root
    radius = np.sqrt(-third)
    largest_of_three = 2 * radius * np.cos(np.arccos(np.minimum(half / (-third * radius), 1.0)) / 3)
    return np.where(discriminant < 0, largest_of_three, only_root)


class SquaredPos(ScalarOracle):
    nonnegative = True
    smooth = True
    curvature_bound = 2.0
    formula, prox_formula = "max(u, 0)²", "shrink the positive entries by 1/(1 + 2γ)"

    def function(self, u: Array) -> Array:
        return np.square(np.maximum(u, 0.0))

    def gradient(self, u: Array) -> Array:
        return 2 * np.maximum(u, 0.0)

    def second_derivative(self, u: Array) -> Array:
        return 2.0 * (u > 0)

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.minimum(v, v / (1 + 2 * step))

    def recession(self) -> Oracle:
        return NONPOS

    def cost(self, width: int) -> float:
        return 2.0

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        barriers.minimize_squares(self._excess(barriers, u), weight)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.squares_below(self._excess(barriers, u).reshape(-1, 1), level.reshape(-1), 1.0)

    @staticmethod
    def _excess(barriers: Barriers, u: Affine) -> Affine:
        excess = barriers.slack(u.swing())
        barriers.within(excess - u, 0.0)
        return excess


class Huber(ScalarOracle):
    """u² where |u| ≤ threshold, continued by its tangents."""

    nonnegative = True
    smooth = True
    curvature_bound = 2.0
    formula, prox_formula = "huber(u)", "shrink by 1/(1 + 2γ), by at most 2γM"

    def __init__(self, threshold: float = 1.0) -> None:
        self.threshold = float(threshold)

    def _clipped(self, u: Array) -> Array:
        return np.minimum(np.maximum(u, -self.threshold), self.threshold)

    def function(self, u: Array) -> Array:
        clipped = self._clipped(u)
        return clipped * (2 * u - clipped)

    def gradient(self, u: Array) -> Array:
        return 2 * self._clipped(u)

    def second_derivative(self, u: Array) -> Array:
        return 2.0 * (np.abs(u) < self.threshold)

    def prox(self, v: Array, step: Numbers) -> Array:
        reach = 2 * self.threshold * step
        return np.minimum(np.maximum(v / (1 + 2 * step), v - reach), v + reach)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return Curvature(np.where(np.abs(prox) < self.threshold, 1 / (1 + 2 * step), 1.0))

    def recession(self) -> Oracle:
        return ZERO if np.isinf(self.threshold) else PiecewiseLinear(-2 * self.threshold, 2 * self.threshold)

    def cost(self, width: int) -> float:
        return 5.0

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        inside, beyond = self._parts(barriers, u)
        barriers.minimize_squares(inside, weight)
        barriers.minimize(beyond * weight)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        inside, beyond = self._parts(barriers, u)
        barriers.squares_below(inside.reshape(-1, 1), (level - beyond).reshape(-1), 1.0)

    def _parts(self, barriers: Barriers, u: Affine) -> tuple[Affine, Affine]:
        """The part of u that is squared, and the price of the rest."""
        unit = u.swing()
        inside, above, below = barriers.slack(unit), barriers.nonnegative_slack(unit), barriers.nonnegative_slack(unit)
        barriers.within(u - inside - above + below, 0.0, 0.0)
        return inside, (above + below) * (2 * self.threshold)
