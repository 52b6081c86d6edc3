"""Exponentials, logarithms and entropies. In the formulas, ω is Wright's function: ω(z) + log ω(z) = z."""

from __future__ import annotations

import numpy as np
from scipy import special

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers, diagonal_of
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import NONNEG, NONPOS, POS, ZERO
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.scalar import TINY, ScalarOracle, descend
from adamodel.oracles.signals import Affine

_LINEAR_FROM = 40.0  # beyond this, log(1 + eᵘ) rounds to u
_LEAST_EXPONENT = -600.0  # its exponential is positive, with room to be scaled
_UNDERFLOW = -708.0  # the exponential of anything less is not a normal float
_VECTORISED_FROM = 400  # entries; for fewer, one call to SciPy beats two dozen to NumPy


def _softplus(u: Array) -> Array:
    result = np.minimum(u, _LINEAR_FROM, out=np.empty(u.shape))
    np.log1p(np.exp(result, out=result), out=result)
    return np.maximum(result, u, out=result)


def _omega(z: Array) -> Array:
    """SciPy's ω works on one entry at a time, which on long arrays is several times slower than Newton's method."""
    if z.size < _VECTORISED_FROM:
        return special.wrightomega(z)
    floored = np.maximum(z, _UNDERFLOW)
    rough = _softplus(floored)
    omega = rough * (1 - np.log1p(rough) / (2 + rough))  # within 2%
    floored += 1
    for _ in range(3):
        omega *= (floored - np.log(omega)) / (1 + omega)
    return omega * (z > _UNDERFLOW)


def _exp_prox(v: Array, step: Numbers) -> Array:
    """The u with u + step · eᵘ = v."""
    pull = _omega(v + np.log(step))
    return np.where(pull > 1, np.log(pull / step), v - pull)  # the difference cancels where the pull is large


class Exp(ScalarOracle):
    nonnegative = True
    smooth = True
    formula, prox_formula = "exp(u)", "v − ω(v + log γ)"

    def function(self, u: Array) -> Array:
        return np.exp(u)

    gradient = second_derivative = function

    def prox(self, v: Array, step: Numbers) -> Array:
        return _exp_prox(v, step)

    def recession(self) -> Oracle:
        return NONPOS

    def cost(self, width: int) -> float:
        return 60.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.divergence_below(1.0, level, -u)


class Logistic(ScalarOracle):
    """log(1 + eᵘ). Each formula works in one buffer, with the NumPy functions that have vector instructions."""

    nonnegative = True
    smooth = True
    curvature_bound = 0.25
    formula, prox_formula = "log(1 + exp(u))", "three Halley steps"

    def function(self, u: Array) -> Array:
        return _softplus(u)

    def gradient(self, u: Array) -> Array:
        result = np.negative(u, out=np.empty(u.shape))
        np.exp(result, out=result)
        result += 1
        return np.divide(1.0, result, out=result)

    def second_derivative(self, u: Array) -> Array:
        odds = np.abs(u, out=np.empty(u.shape))
        np.exp(np.negative(odds, out=odds), out=odds)
        total = odds + 1
        total *= total
        return np.divide(odds, total, out=odds)

    def prox(self, v: Array, step: Numbers) -> Array:
        # prox(v) = −prox(step − v) brings the root to u ≤ 0, where it lies within log 2 of the prox of eᵘ.
        target = np.minimum(v, step - v)
        u = _exp_prox(target, step)
        for _ in range(3):
            odds = np.exp(u)
            complement = 1 / (1 + odds)
            pull = step * odds * complement
            bend = pull * complement
            residual, slope = u - target + pull, 1 + bend
            u = u - residual / (slope - residual * (bend / slope) * (complement - 0.5))
        return np.where(v > target, -u, u)

    def recession(self) -> Oracle:
        return POS

    def cost(self, width: int) -> float:
        return 120.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        shares = [barriers.slack(np.ones(u.shape)) for _ in range(2)]
        barriers.divergence_below(1.0, shares[0], level)
        barriers.divergence_below(1.0, shares[1], level - u)
        barriers.within(shares[0] + shares[1], upper=1.0)


class NegLog(ScalarOracle):
    lower = 0.0
    formula, prox_formula = "−log(u)", "(v + √(v² + 4γ))/2"

    def function(self, u: Array) -> Array:
        return -np.log(u)

    def gradient(self, u: Array) -> Array:
        return -1 / u

    def second_derivative(self, u: Array) -> Array:
        return 1 / (u * u)

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.maximum(v, 0.0) + 2 * step / (np.abs(v) + np.sqrt(v * v + 4 * step))

    def recession(self) -> Oracle:
        return NONNEG

    def cost(self, width: int) -> float:
        return 10.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.divergence_below(1.0, u, level)

    def as_eigenvalue_sum(self, barriers: Barriers, matrices: Affine, level: Affine) -> bool:
        """X ⪰ Z diag(Z)⁻¹ Zᵀ for a triangular Z, whose diagonal then multiplies up to at most det X."""
        side, sizes = matrices.shape[1], np.sqrt(diagonal_of(matrices).size())
        triangle = barriers.symmetric_slack(np.ones(len(sizes)), side) * (
            np.tri(side) * sizes[:, :, None] * sizes[:, None]
        )
        pivots, logs = diagonal_of(triangle), barriers.slack(np.ones(sizes.shape))
        barriers.semidefinite_blocks(matrices, triangle, pivots[:, :, None] * np.eye(side))
        self.as_bound(barriers, pivots, logs)
        barriers.within(level - logs.sum(), 0.0)
        return True


class NegEntropy(ScalarOracle):
    lower = 0.0
    formula, prox_formula = "u log(u)", "γ ω(v/γ − 1 − log γ)"

    def function(self, u: Array) -> Array:
        return u * np.log(np.where(u > 0, u, 1.0))

    def gradient(self, u: Array) -> Array:
        return np.log(u) + 1

    def second_derivative(self, u: Array) -> Array:
        return 1 / u

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.maximum(step * _omega(v / step - (1 + np.log(step))), TINY)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return Curvature(prox / (prox + step))

    def recession(self) -> Oracle:
        return ZERO

    def cost(self, width: int) -> float:
        return 60.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.divergence_below(u, 1.0, level)


class XExp(ScalarOracle):
    """u eᵘ on u ≥ 0."""

    nonnegative = True
    lower = 0.0
    formula, prox_formula = "u exp(u)", "a few Newton steps"

    def function(self, u: Array) -> Array:
        return u * np.exp(u)

    def gradient(self, u: Array) -> Array:
        return (1 + u) * np.exp(u)

    def second_derivative(self, u: Array) -> Array:
        return (2 + u) * np.exp(u)

    def prox(self, v: Array, step: Numbers) -> Array:
        moving = v > step
        excess = np.where(moving, v - step, step)  # any positive number keeps the other entries out of the way

        def relative_step(u: Array) -> Array:
            growth = np.expm1(u)
            total = u + step * (u + (1 + u) * growth)
            return np.log(total / excess) * total / (u + step * u * (2 + u) * (1 + growth))

        start = np.minimum(excess / (1 + 2 * step), np.log1p(excess / step))
        return descend(start, relative_step) * moving

    def recession(self) -> Oracle:
        return ZERO

    def inward(self, width: int) -> None:
        return None

    def cost(self, width: int) -> float:
        return 120.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        square = barriers.slack(u.size() ** 2)
        barriers.squares_below(u.reshape(-1, 1), square.reshape(-1), 1.0)
        barriers.divergence_below(u, level, -square)


class RelativeEntropy(Plain):
    """x log(x/y) of each row (x, y)."""

    finite = False
    formula, prox_formula = "x log(x/y)", "a few Newton steps on x/y"

    def value(self, u: Array) -> Array:
        return special.rel_entr(u[:, 0], u[:, 1])

    def gradient(self, u: Array) -> Array:
        ratio = u[:, :1] / u[:, 1:]
        return np.concatenate([np.log(ratio) + 1, -ratio], axis=1)

    def hessian(self, u: Array) -> Curvature:
        return Curvature(factors=[(_across_ray(u[:, :1] / u[:, 1:]), 1 / u[:, :1])])

    def prox(self, v: Array, step: Numbers) -> Array:
        # In units of the step, r = x/y solves r y + log r = level, with y = r + b. The unknown is the smaller of
        # r and y. The other is that plus |b|, so nothing cancels.
        scaled = v / step
        level, b = np.maximum(scaled[:, :1] - 1, _LEAST_EXPONENT), scaled[:, 1:]
        size, negative = np.abs(b), b < 0
        log_size = np.log(size)
        gap = np.where(negative, level - log_size, level)
        moving = ~negative | (gap > 0)  # the other rows go to the origin
        gap = np.where(moving, gap, 1.0)
        least_ratio = size * negative

        def relative_step(small: Array) -> Array:
            product = small * (small + size)
            logarithm = np.where(negative, np.log1p(small / size), np.log(small))
            return (product + logarithm - gap) / (product + small * (small + 1 / (small + least_ratio)))

        # Leaving out a term of the equation gives a bound from above, and one of them is always close.
        level = np.where(negative, gap + log_size, gap)
        without_linear = np.exp(_exp_prox(2 * level, 2.0) / 2)
        without_square = np.where(
            negative, np.minimum(gap / size, size * np.expm1(gap)), np.exp(_exp_prox(level, size))
        )
        small = descend(np.minimum(without_linear, without_square), relative_step)
        y = (small + np.maximum(b, 0.0)) * step * moving
        return np.concatenate([(small + least_ratio) * y, y], axis=1)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        x, y = prox[:, :1], prox[:, 1:]
        moving = y > 0
        ratio = x / np.where(moving, y, 1.0)
        return Curvature(moving.astype(float), [(_across_ray(ratio), moving / -(x / step + 1 + ratio * ratio))])

    def domain(self) -> Oracle:
        return RowSum(NONNEG)

    def recession(self) -> Oracle:
        return self

    def inward(self, width: int) -> Array:
        return np.ones(2)

    def cost(self, width: int) -> float:
        return 150.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.divergence_below(u[:, 0], u[:, 1], level)


def _across_ray(ratio: Array) -> Array:
    """The one direction in which the relative entropy bends."""
    return np.concatenate([np.ones(ratio.shape), -ratio], axis=1)
