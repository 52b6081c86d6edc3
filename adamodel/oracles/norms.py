"""Norms, powers of the 2-norm, and balls."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers, diagonal_of, times_identity, unit_of
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.bracketed import EPSILON, find_root
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import ABS, ZERO
from adamodel.oracles.quadratic import Square
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.rowwise import (
    TINY,
    descending_sums,
    row_dot,
    row_max,
    row_norm,
    row_sum,
    some_rows,
    stacked,
    water_level,
)
from adamodel.oracles.signals import Affine

ORIGIN = RowSum(ZERO)


def is_radius(level: Array) -> bool:
    return bool(((level >= 0) & (level < np.inf)).all())


class NormBall(Oracle):
    """The indicator of a ball about the origin. The radius is a float or has shape (count, 1)."""

    round = True
    indicator, finite = True, False

    def __init__(self, radius: Numbers = 1.0) -> None:
        self.radius = radius

    def enclosure(self) -> tuple[Numbers, Numbers]:
        return -self.radius, self.radius

    def recession(self) -> Oracle:
        return ORIGIN

    def merge_key(self) -> Hashable:
        return self.formula

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> Oracle:
        return type(self)(stacked([vars(oracle)["radius"] for oracle in oracles], counts))

    def take(self, rows: Index) -> Oracle:
        return type(self)(some_rows(self.radius, rows))


class Ball(NormBall):
    formula, prox_formula = "indicator of a 2-norm ball", "scale back to the radius"

    def prox(self, v: Array, step: Numbers) -> Array:
        return v * np.minimum(self.radius / (row_norm(v) + TINY), 1.0)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        length = row_norm(v) + TINY
        shrink = np.minimum(self.radius / length, 1.0)
        return Curvature(shrink, [(v / length, -shrink * (shrink < 1))])

    def cost(self, width: int) -> float:
        return 3.0

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        radius = np.broadcast_to(np.ravel(self.radius), u.shape[:1])
        barriers.within(u[radius == 0], 0.0, 0.0)
        barriers.norm_below(u[radius != 0], radius[radius != 0])


class L1Ball(NormBall):
    formula, prox_formula = "indicator of a 1-norm ball", "sort, then soft-threshold"

    def prox(self, v: Array, step: Numbers) -> Array:
        sizes = np.abs(v)
        inside = row_sum(sizes) <= self.radius
        if inside.all():
            return v
        gaps = sizes - row_max(sizes)  # measured from the top, so that a small radius is not lost to rounding
        return np.where(inside, v, np.sign(v) * np.maximum(gaps - water_level(gaps, self.radius), 0.0))

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        inside, signs = row_sum(np.abs(v)) < self.radius, np.sign(prox)
        support = np.abs(signs)
        return Curvature(np.maximum(support, inside), [(signs, (inside - 1.0) / np.maximum(row_sum(support), 1.0))])

    def cost(self, width: int) -> float:
        return 25.0

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        Norm1().as_bound(barriers, u, self._radii(u))

    def as_singular_value_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        Norm1().as_singular_value_bound(barriers, matrices, self._radii(matrices))
        barriers.within(level, 0.0)

    def _radii(self, u: Affine) -> Affine:
        return Affine.constant(np.broadcast_to(np.ravel(self.radius), u.shape[:1]))


class Norm2(Plain):
    round = True
    nonnegative = True
    formula, prox_formula = "‖u‖₂", "block soft-threshold"

    def value(self, u: Array) -> Array:
        return row_norm(u)[:, 0]

    def prox(self, v: Array, step: Numbers) -> Array:
        length = np.maximum(row_norm(v), step)
        return v * ((length - step) / length)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        length = np.maximum(row_norm(v), step)
        return Curvature((length - step) / length, [(v / length, (length > step) * step / length)])

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        length, secant = row_norm(v), 1 + weight * weight
        radius = np.maximum(length + weight * level, 0.0) / secant
        return v * (radius / (length + TINY)), np.maximum((weight * length - level) / secant, -level)

    def recession(self) -> Oracle:
        return self

    def sublevel(self, level: Array) -> Oracle | None:
        return Ball(level) if is_radius(level) else None

    def level_multiplier(self, u: Array, normal: Array) -> Array:
        return row_norm(normal)[:, 0]

    def cost(self, width: int) -> float:
        return 3.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.norm_below(u, level)


def _power_multiplier(u: Array, normal: Array, p: float) -> Array:
    """+inf on a ball of radius zero that holds the point back: no multiplier exists there."""
    force = row_norm(normal)
    return np.where(force > 0, force / (p * row_norm(u) ** (p - 1)), 0.0)[:, 0]


def _shrunk_radius(radius: Numbers, length: Numbers, gain: Numbers, p: float) -> tuple[Numbers, Numbers, Numbers]:
    pull = gain * radius ** (p - 2)
    return radius * (1 + pull) - length, 1 + (p - 1) * pull, EPSILON * length


def _nearest_radius(
    radius: Numbers, length: Numbers, level: Numbers, weight: Numbers, p: float
) -> tuple[Numbers, Numbers, Numbers]:
    bend = weight * radius ** (p - 2)
    slope, gap = p * bend * radius, bend * radius * radius - level
    return radius - length + slope * gap, 1 + slope * slope + p * (p - 1) * bend * gap, EPSILON * length


class Norm2Power(Plain):
    """‖u‖₂ to a power p ≥ 2."""

    nonnegative = True
    smooth = True
    prox_formula = "shrink along u, by a root"

    def __init__(self, p: float) -> None:
        self.p = float(p)
        self.formula = f"‖u‖₂^{p:g}"

    def value(self, u: Array) -> Array:
        return row_dot(u, u)[:, 0] ** (self.p / 2)

    def gradient(self, u: Array) -> Array:
        return self.p * row_dot(u, u) ** (self.p / 2 - 1) * u

    def hessian(self, u: Array) -> Curvature:
        length = row_norm(u)
        across = self.p * length ** (self.p - 2)
        return Curvature(across, [(u / (length + TINY), (self.p - 2) * across)])

    def prox(self, v: Array, step: Numbers) -> Array:
        length, gain = row_norm(v) + TINY, step * self.p
        upper = np.minimum(length, (length / gain) ** (1 / (self.p - 1))) + TINY
        return v * (find_root(_shrunk_radius, upper, upper / 2, upper * (1 + 1e-12), length, gain, self.p) / length)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        length = row_norm(prox)
        pull = step * self.p * length ** (self.p - 2)
        across = 1 / (1 + pull)
        return Curvature(across, [(prox / (length + TINY), 1 / (1 + (self.p - 1) * pull) - across)])

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        p, length = self.p, row_norm(v) + TINY
        lower = np.maximum((np.maximum(level, 0.0) / weight) ** (1 / p), TINY)
        start = np.minimum(length, lower + (length / (p * weight * weight)) ** (1 / (2 * p - 1)))
        radius = find_root(_nearest_radius, start, lower, length, length, level, weight, p)
        slope = p * weight * radius ** (p - 1)
        return v * (radius / length), np.where(slope > 1, (length - radius) / slope, slope * radius / p - level)

    def recession(self) -> Oracle:
        return ORIGIN

    def sublevel(self, level: Array) -> Oracle | None:
        return Ball(level ** (1 / self.p)) if is_radius(level) else None

    def level_multiplier(self, u: Array, normal: Array) -> Array:
        return _power_multiplier(u, normal, self.p)

    def cost(self, width: int) -> float:
        return 3.0 + 100 / max(width, 1)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        norm = barriers.slack(unit_of(u))
        barriers.norm_below(u, norm)
        barriers.mean_above(level, 1.0, 1 / self.p, norm)


def project_paraboloid(v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
    """`project_epigraph` for ‖u‖². With x = weight · ‖u‖, it is the largest root of x³ + 3ax = 2b."""
    height = weight * level
    a, b = (0.5 - height) / 3, weight * row_norm(v) / 4
    discriminant = b * b + a * a * a
    cardano = np.cbrt(b + np.sqrt(discriminant))
    x = 2 * b / (cardano * cardano + a + (a / cardano) ** 2)
    three_roots = discriminant < 0
    if three_roots.any():
        root = np.sqrt(-a)
        x = np.where(three_roots, 2 * root * np.cos(np.arccos(np.minimum(b / root**3, 1.0)) / 3), x)
    step = np.where(x < 1, x * x - height, 2 * b / x - 0.5)  # of the two, the one that cancels less
    return v / (1 + 2 * step), step / weight


class SumSquares(RowSum):
    def __init__(self) -> None:
        super().__init__(Square())
        self.formula = "‖u‖₂²"

    def value(self, u: Array) -> Array:
        return row_dot(u, u)[..., 0]

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        return project_paraboloid(v, level, weight)

    def sublevel(self, level: Array) -> Oracle | None:
        return Ball(np.sqrt(level)) if is_radius(level) else None

    def level_multiplier(self, u: Array, normal: Array) -> Array:
        return _power_multiplier(u, normal, 2.0)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.squares_below(u, level, 1.0)


class Norm1(RowSum):
    round = True

    def __init__(self) -> None:
        super().__init__(ABS)
        self.formula = "‖u‖₁"

    def value(self, u: Array) -> Array:
        return row_sum(np.abs(u))[..., 0]

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        sums, counts = descending_sums(np.abs(v))
        multiplier = np.maximum(row_max((weight * sums - level) / (weight * weight * counts + 1)), -level)
        threshold = weight * multiplier
        return v - np.minimum(np.maximum(v, -threshold), threshold), multiplier

    def recession(self) -> Oracle:
        return self

    def sublevel(self, level: Array) -> Oracle | None:
        return L1Ball(level) if is_radius(level) else None

    def level_multiplier(self, u: Array, normal: Array) -> Array:
        return row_max(np.abs(normal))[:, 0]

    def as_singular_value_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        unit = unit_of(matrices.reshape(len(level.offset), -1))
        left, right = (barriers.symmetric_slack(unit, side) for side in matrices.shape[1:])
        barriers.semidefinite_blocks(left, matrices, right)
        barriers.within(level * 2.0 - diagonal_of(left).sum() - diagonal_of(right).sum(), 0.0)


def ceiling_of_epigraph(v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
    """The value at which projecting on the epigraph of weight · max cuts off a row, and the multiplier."""
    sums, counts = descending_sums(v)
    ceiling = row_max((sums + weight * level) / (counts + weight * weight))
    return ceiling, row_max((weight * sums - counts * level) / (counts + weight * weight))


class NormInf(Plain):
    round = polyhedral = True
    nonnegative = True
    formula, prox_formula = "‖u‖∞", "sort, then clip"

    def value(self, u: Array) -> Array:
        return row_max(np.abs(u))[:, 0]

    def prox(self, v: Array, step: Numbers) -> Array:
        ceiling = np.maximum(water_level(np.abs(v), step), 0.0)
        return np.minimum(np.maximum(v, -ceiling), ceiling)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        sizes = np.abs(prox)
        tied = sizes == row_max(sizes)
        return Curvature(1.0 - tied, [(np.sign(prox) * tied, 1 / row_sum(tied))])

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        ceiling, multiplier = ceiling_of_epigraph(np.abs(v), level, weight)
        ceiling = np.maximum(ceiling, 0.0)
        return np.minimum(np.maximum(v, -ceiling), ceiling), np.maximum(multiplier, -level)

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 20.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.magnitude_below(u, level[:, None])

    def as_singular_value_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        left, right = (times_identity(level, side) for side in matrices.shape[1:])
        barriers.semidefinite_blocks(left, matrices, right)
