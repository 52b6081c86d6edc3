"""The p-norms and the geometric mean: functions M(u) of degree one whose prox is entrywise once M is known.

With a trial value N for M at the prox, each entry solves an equation of its own. What is left is one equation for a
row, log(N / M(u)) = 0. If its derivative in log N is S, that in the logarithm of the step is (1 − S)/(p − 1).
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers, shared
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.bracketed import EPSILON, find_root, in_logarithms
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import NONNEG
from adamodel.oracles.power import Power
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.rowwise import TINY, row_max, row_norm, row_sum
from adamodel.oracles.signals import Affine

_NEGLIGIBLE = 1e-40
_NOISE = 4 * EPSILON


def power_norm(sizes: Array, p: float) -> Array:
    """(Σ sizesᵖ)^(1/p) as a column, for nonnegative entries and any p but 0, without overflow."""
    unit = row_max(sizes) if p > 0 else -row_max(-sizes)
    ordinary = (unit > 0) & (unit < np.inf)
    return np.where(ordinary, unit * row_sum((sizes / unit) ** p) ** (1 / p), unit)


def _power_trial(v: Array, size: Numbers, step: Numbers, p: float) -> tuple[Array, Array, Array]:
    """The entries for a trial value `size` of the p-norm, log(size / their p-norm), and its derivative in log size."""
    pull = step / size
    shares = Power(p, symmetric=p > 1).prox(v / size, pull / abs(p))
    sizes = np.abs(shares)
    powers = sizes**p
    total = row_sum(powers)
    return size * shares, -np.log(total) / p, row_sum(powers / (1 + abs(p - 1) * pull * sizes ** (p - 2))) / total


def _power_jacobian(prox: Array, step: Numbers, p: float) -> Curvature:
    size = power_norm(np.abs(prox), p)
    shares, pull = np.abs(prox) / size, abs(p - 1) * step / size
    diagonal = 1 / (1 + pull * shares ** (p - 2))
    vectors = np.sign(prox) / (shares ** (1 - p) + pull / shares)
    coefficients = pull / row_sum(shares**p * diagonal)
    regular = (size > 0) & (coefficients < np.inf)
    factor = np.where(regular, vectors, 0.0), np.where(regular, coefficients, 0.0)
    return Curvature(np.where(regular, diagonal, prox != 0), [factor])


class PNorm(Plain):
    """‖u‖ₚ for 1 < p < ∞."""

    round = True
    nonnegative = True
    prox_formula = "a root for the norm, and one for each entry"

    def __init__(self, p: float) -> None:
        self.p = float(p)
        self.formula = f"‖u‖_{p:g}"

    def value(self, u: Array) -> Array:
        return power_norm(np.abs(u), self.p)[:, 0]

    def _norm_and_dual(self, v: Array) -> tuple[Array, Array]:
        sizes = np.abs(v)
        return power_norm(sizes, self.p), power_norm(sizes, self.p / (self.p - 1))

    def prox(self, v: Array, step: Numbers) -> Array:
        def equation(size: Numbers, v: Array, step: Numbers) -> tuple[Numbers, Numbers, Numbers]:
            return in_logarithms(size, *_power_trial(v, size, step, self.p)[1:], _NOISE)

        norm, dual = self._norm_and_dual(v)
        moving = dual > step
        start, upper = np.where(moving, norm * (1 - step / dual), 1.0), np.where(moving, norm, 1.0)
        size = find_root(equation, start, np.where(moving, _NEGLIGIBLE * norm, 1.0), upper, v, step, on_arrays=True)
        return np.where(moving, _power_trial(v, size, step, self.p)[0], 0.0)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return _power_jacobian(prox, step, self.p)

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        """The unknown is the smaller of t and λ. The other is that plus |s|, so nothing cancels."""

        def equation(
            smaller: Numbers, v: Array, above: Numbers, below: Numbers, weight: Numbers
        ) -> tuple[Numbers, Numbers, Numbers]:
            height, multiplier = smaller + above, smaller + below
            _, value, slope = _power_trial(v, height / weight, multiplier * weight, self.p)
            return in_logarithms(
                smaller, value, smaller * (slope / height + (1 - slope) / ((self.p - 1) * multiplier)), _NOISE
            )

        norm, dual = self._norm_and_dual(v)
        above, below = np.maximum(level, 0.0), np.maximum(-level, 0.0)
        start = np.where(level < 0, weight * (dual + weight * level), weight * norm - level) / (1 + weight * weight)
        moving = dual > weight * below
        start, reach = np.where(moving, np.maximum(start, TINY), 1.0), np.where(moving, 1e20, 1.0)
        smaller = find_root(equation, start, start / reach, start * reach, v, above, below, weight, on_arrays=True)
        point = _power_trial(v, (smaller + above) / weight, (smaller + below) * weight, self.p)[0]
        return np.where(moving, point, 0.0), smaller * moving + below

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 1000.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        shares, magnitudes = barriers.slack(shared(level, u.shape[1])), barriers.slack(u.size())
        barriers.magnitude_below(u, magnitudes)
        barriers.mean_above(shares, level[:, None], 1 / self.p, magnitudes)
        barriers.within(level - shares.sum(), 0.0)


class _ConcaveMean(Plain):
    """−M(u) on u ≥ 0, for a concave M."""

    finite = False
    prox_formula = "a root for the mean"
    p = 0.0

    def _trial(self, v: Array, size: Numbers, step: Numbers, *data: Array) -> tuple[Array, Array, Array]:
        """The entries for a trial value `size` of M, log(size / M) there, and its derivative in log size."""
        raise NotImplementedError

    def _vanishes(self, v: Array, step: Numbers) -> Array:
        """The rows whose prox is max(v, 0), with M = 0 there."""
        raise NotImplementedError

    def _gain(self, width: int) -> float:
        """A bound on M(u)/‖u‖."""
        return 1.0

    def _row_data(self, v: Array) -> tuple[Array, ...]:
        return ()

    def prox(self, v: Array, step: Numbers) -> Array:
        def equation(size: Numbers, v: Array, step: Numbers, *data: Array) -> tuple[Numbers, Numbers, Numbers]:
            return in_logarithms(size, *self._trial(v, size, step, *data)[1:], _NOISE)

        gain, data, vanishes = self._gain(v.shape[1]), self._row_data(v), self._vanishes(v, step)
        upper = 2 * gain * (row_norm(v) + step * gain)
        lower = np.where(vanishes, upper, _NEGLIGIBLE * np.minimum(upper, step * gain * gain))
        size = find_root(equation, upper / 4, lower, upper, v, step, *data, on_arrays=True)
        return np.where(vanishes, np.maximum(v, 0.0), self._trial(v, size, step, *data)[0])

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        """−t and λ add up to −s, and either may be minute. The unknown is their ratio."""

        def equation(
            ratio: Numbers, v: Array, depth: Numbers, weight: Numbers, *data: Array
        ) -> tuple[Numbers, Numbers, Numbers]:
            multiplier = depth / (1 + ratio)
            _, value, slope = self._trial(v, ratio * multiplier / weight, multiplier * weight, *data)
            return in_logarithms(ratio, value, (slope + (1 - slope) * ratio / (1 - self.p)) / (1 + ratio), _NOISE)

        depth, data = -level, self._row_data(v)
        vanishes = self._vanishes(v, depth * weight)
        start = np.ones(level.shape) * weight * weight
        reach = np.where(vanishes, 1.0, 1e60)
        ratio = find_root(equation, start, start / reach, start * reach, v, depth, weight, *data, on_arrays=True)
        multiplier = depth / (1 + ratio)
        point = self._trial(v, ratio * multiplier / weight, multiplier * weight, *data)[0]
        return np.where(vanishes, np.maximum(v, 0.0), point), np.where(vanishes, depth, multiplier)

    def domain(self) -> Oracle:
        return RowSum(NONNEG)

    def recession(self) -> Oracle:
        return self

    def inward(self, width: int) -> Array:
        return np.ones(width)


class NegPNorm(_ConcaveMean):
    """−(Σ uᵖ)^(1/p) on u ≥ 0, for p < 1 other than 0."""

    def __init__(self, p: float) -> None:
        self.p = float(p)
        self.formula = f"−‖u‖_{p:g}"

    def value(self, u: Array) -> Array:
        return np.where((u < 0).any(axis=1), np.inf, -power_norm(np.abs(u), self.p)[:, 0])

    def _trial(self, v: Array, size: Numbers, step: Numbers, *data: Array) -> tuple[Array, Array, Array]:
        return _power_trial(v, size, step, self.p)

    def _vanishes(self, v: Array, step: Numbers) -> Array:
        return power_norm(np.maximum(-v, 0.0), self.p / (self.p - 1)) >= step

    def _gain(self, width: int) -> float:
        return width ** (1 / self.p - 0.5)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return _power_jacobian(prox, step, self.p)

    def cost(self, width: int) -> float:
        return 1000.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        mean, shares = barriers.slack(level.size()), barriers.slack(shared(level, u.shape[1]))
        barriers.within(mean + level, 0.0)
        if self.p > 0:
            barriers.mean_above(u, mean[:, None], self.p, shares)
            barriers.within(shares.sum() - mean, 0.0)
        else:
            barriers.mean_above(shares, u, 1 / (1 - self.p), mean[:, None])
            barriers.within(mean - shares.sum(), 0.0)


class NegGeoMean(_ConcaveMean):
    """−Π uᵢ^wᵢ on u ≥ 0. The weights are positive and add up to 1; their shape is (width,) or (count, width)."""

    formula = "−geo_mean(u)"

    def __init__(self, weights: Array) -> None:
        self.weights = weights

    def value(self, u: Array) -> Array:
        return np.where((u < 0).any(axis=1), np.inf, -(np.abs(u) ** self.weights).prod(axis=1))

    def _row_data(self, v: Array) -> tuple[Array, ...]:
        return (self.weights + np.zeros(v.shape),)

    def _trial(self, v: Array, size: Numbers, step: Numbers, *data: Array) -> tuple[Array, Array, Array]:
        weights, half = data[0], v / 2
        push = weights * (size * step)
        root = np.sqrt(half * half + push)
        u = np.maximum(v, 0.0) + push / (np.abs(half) + root)
        return u, row_sum(weights * np.log(size / u)), row_sum(weights * u / root) / 2

    def _vanishes(self, v: Array, step: Numbers) -> Array:
        return row_sum(self.weights * np.log(np.maximum(-v, 0.0) / (step * self.weights))) >= 0

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        push, squares = step * (prox**self.weights).prod(axis=1, keepdims=True), prox * prox
        totals = squares + push * self.weights + TINY
        diagonal = squares / totals
        return Curvature(diagonal, [(self.weights * prox / totals, push / (row_sum(self.weights * diagonal) + TINY))])

    def cost(self, width: int) -> float:
        return 200.0

    def merge_key(self) -> Hashable:
        return NegGeoMean, self.weights.shape[-1]

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> NegGeoMean:
        width = self.weights.shape[-1]
        parts = [np.broadcast_to(vars(each)["weights"], (n, width)) for each, n in zip(oracles, counts, strict=True)]
        return NegGeoMean(np.concatenate(parts))

    def take(self, rows: Index) -> NegGeoMean:
        return self if self.weights.ndim == 1 else NegGeoMean(self.weights[rows])

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        if u.shape[1] == 2:
            barriers.mean_above(u[:, 0], u[:, 1], self.weights[..., 0], -level)
            return
        mean, gaps = barriers.slack(level.size()), barriers.slack(shared(level, u.shape[1]))
        barriers.within(mean + level, 0.0)
        barriers.divergence_below(mean[:, None], u, gaps)
        barriers.within((gaps * self.weights).sum(), upper=0.0)
