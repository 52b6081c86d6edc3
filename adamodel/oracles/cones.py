"""The exponential cone and the power cone, on rows (x, y, z)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.bracketed import EPSILON, find_root
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.means import NegGeoMean
from adamodel.oracles.rowwise import row_dot, row_norm, some_rows, stacked
from adamodel.oracles.signals import Affine

_FLAT_BEYOND = 60.0  # past this much more of ρ, the ray has stopped turning to rounding
_RATIO_RANGE = -1e100, 200.0


def _scales(ratio: Numbers) -> tuple[Numbers, Numbers]:
    """Two numbers with quotient exp(ρ), of which the larger is 1."""
    size = abs(ratio)
    return np.exp((ratio - size) / 2), np.exp((ratio + size) / -2)


def _in_plane(ratio: Numbers, x: Numbers, y: Numbers, z: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Zero where (x, y, z) is a combination of the ray (ρ, 1, exp ρ) and its normal (1, 1 − ρ, −exp(−ρ))."""
    up, down = _scales(ratio)
    on_ray, on_normal = ((ratio - 1) * x + y) * up * up, (x - ratio * y) * down * down
    height = z * up * down
    value = on_ray - on_normal - height * (ratio * (ratio - 1) + 1)
    slope = on_ray + on_normal + x * up * up + y * down * down - height * (2 * ratio - 1) - np.sign(ratio) * value
    return value, slope, EPSILON * (abs(on_ray) + abs(on_normal))


def _unit_ray(ratio: Array) -> Array:
    up, down = _scales(ratio)
    ray = np.concatenate((ratio * down, down, up), axis=1)
    return ray / row_norm(ray)


class ExponentialCone(Plain):
    """The closure of y · exp(x/y) ≤ z with y > 0. Its curved side is made of the rays with x/y = ρ."""

    indicator, finite = True, False
    formula, prox_formula = "indicator of the exponential cone", "a root for x/y"

    def prox(self, v: Array, step: Numbers) -> Array:
        x, y, z = v[:, :1], v[:, 1:2], v[:, 2:]
        own_ratio, polar_ratio = x / y, 1 - y / x
        x_positive, y_positive = x > 0, y > 0
        inside = y_positive & (y * np.exp(own_ratio) <= z)
        polar = x_positive & (x * np.exp(-polar_ratio) <= -z)
        result = np.where(inside, v, 0.0)
        flat = ~(x_positive | y_positive)
        if np.count_nonzero(flat):
            result = np.where(flat, np.concatenate((x, np.zeros(y.shape), np.maximum(z, 0.0)), axis=1), result)
        rows = (~(inside | polar | flat)).nonzero()[0]
        if not len(rows):
            return result
        # Between these ends, the point has a positive share of both the ray and its normal.
        least, most = _RATIO_RANGE
        lower = np.where(x_positive, np.minimum(polar_ratio, most), least)[rows]
        upper = np.where(y_positive, np.minimum(np.maximum(own_ratio, least), most), most)[rows]
        lower = np.maximum(lower, np.minimum(upper, 0.0) - _FLAT_BEYOND)
        upper = np.minimum(upper, np.maximum(lower, 0.0) + _FLAT_BEYOND)
        v = v[rows]
        x, y, z = v[:, :1], v[:, 1:2], v[:, 2:]
        start = np.sign(z) * np.log1p(np.abs(z) / np.hypot(x, y))
        ray = _unit_ray(find_root(_in_plane, start, lower, upper, x, y, z, signed=True))
        result[rows] = np.maximum(row_dot(v, ray), 0.0) * ray
        return result

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        """On the curved side it keeps the ray, drops the normal, and shrinks the direction across both."""
        y = prox[:, 1:2]
        curved = (y > 0) & (prox != v).any(axis=1, keepdims=True)
        diagonal = ((prox != 0) | (y > 0)) * (1.0 - curved)
        if not np.count_nonzero(curved):
            return Curvature(diagonal)
        ratio = np.where(curved, prox[:, :1] / y, 0.0)
        up, down = _scales(ratio)
        ray, normal = _unit_ray(ratio), np.concatenate((up, (1 - ratio) * up, -down), axis=1)
        across = ray[:, [1, 2, 0]] * normal[:, [2, 0, 1]] - ray[:, [2, 0, 1]] * normal[:, [1, 2, 0]]
        squared = row_dot(normal, normal)
        pull = np.maximum(row_dot(v, normal), 0.0) * up / (squared * y)
        bend = (across[:, :1] - ratio * across[:, 1:2]) ** 2
        return Curvature(diagonal, [(ray, curved * 1.0), (across, np.where(curved, 1 / (squared + pull * bend), 0.0))])

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 400.0

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        barriers.divergence_below(u[:, 1], u[:, 2], -u[:, 0])


class PowerCone(Oracle):
    """x^α y^(1−α) ≥ |z| with x, y ≥ 0, for α a float or of shape (count, 1).

    Each half of it, z ≥ 0 or z ≤ 0, is part of the epigraph of a negated geometric mean.
    """

    indicator, finite = True, False
    formula, prox_formula = "indicator of a power cone", "a root for |z|"

    def __init__(self, alpha: Numbers) -> None:
        self.alpha = alpha
        self._half = Epigraph(NegGeoMean(np.hstack((alpha, 1 - alpha))))

    @staticmethod
    def _mirror(v: Array) -> Array:
        signs = np.ones(v.shape)
        signs[:, 2] = np.copysign(1.0, -v[:, 2])
        return signs

    def prox(self, v: Array, step: Numbers) -> Array:
        signs = self._mirror(v)
        return signs * self._half.prox(signs * v, step)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        signs = self._mirror(v)
        half = self._half.prox_jacobian(signs * v, step, signs * prox)
        return Curvature(half.diagonal, [(signs * vectors, coefficients) for vectors, coefficients in half.factors])

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 600.0

    def merge_key(self) -> Hashable:
        return PowerCone

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> Oracle:
        return PowerCone(stacked([vars(oracle)["alpha"] for oracle in oracles], counts))

    def take(self, rows: Index) -> Oracle:
        return PowerCone(some_rows(self.alpha, rows))

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        magnitude = barriers.slack(u[:, 2].size())
        barriers.magnitude_below(u[:, 2], magnitude)
        barriers.mean_above(u[:, 0], u[:, 1], np.ravel(self.alpha), magnitude)
