"""The perspective of the sum of squares."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.signals import Affine


def _squares(x: Array) -> Array:
    return np.einsum("ij,ij->i", x, x)[:, None]


class LastNonnegative(Plain):
    """The indicator of the rows whose last entry is at least 0."""

    indicator, finite = True, False
    formula, prox_formula = "indicator of a half-space", "clip the last entry"

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.concatenate([v[:, :-1], np.maximum(v[:, -1:], 0.0)], axis=1)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return Curvature((prox == v).astype(float))

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 1.0

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        barriers.within(u[:, -1], 0.0)


class QuadOverLin(Plain):
    """‖x‖²/y of the row (x, y), for y > 0, and 0 at the origin."""

    nonnegative = True
    finite = False
    formula, prox_formula = "‖x‖²/y", "a cubic equation for y, then shrink x"

    def value(self, u: Array) -> Array:
        squares, y = _squares(u[:, :-1])[:, 0], u[:, -1]
        return np.where(y > 0, squares / y, np.where((y == 0) & (squares == 0), 0.0, np.inf))

    def gradient(self, u: Array) -> Array:
        ratios = u[:, :-1] / u[:, -1:]
        return np.concatenate([2 * ratios, -_squares(ratios)], axis=1)

    def prox(self, v: Array, step: Numbers) -> Array:
        # The new y solves (y − v_y)(y + 2γ)² = γ‖v_x‖². In d = y − max(v_y, 0) that is d³ + p·d² + q·d = r with
        # p, q > 0. Each term alone bounds d within a factor of 2, and from above Newton's method cannot fail.
        x, floor = v[:, :-1], np.maximum(v[:, -1:], 0.0)
        below, above = floor - v[:, -1:], floor + 2 * step
        p, q = below + 2 * above, above * (2 * below + above)
        r = np.maximum(step * _squares(x) - below * above**2, 0.0)
        d = np.minimum(np.minimum(np.cbrt(r), np.sqrt(r / p)), r / q)
        for _ in range(6):
            d = (d * d * (2 * d + p) + r) / (d * (3 * d + 2 * p) + q)
        y = floor + d
        return np.concatenate([x * (y / (y + 2 * step)), y], axis=1)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        y = prox[:, -1:]
        ratios, shrinkage = v[:, :-1] / (y + 2 * step), 2 * step / (y + 2 * step)
        diagonal = np.zeros(v.shape)
        diagonal[:, :-1] = y / (y + 2 * step)
        vectors = np.concatenate([shrinkage * ratios, np.ones(y.shape)], axis=1)
        return Curvature(diagonal, [(vectors, (y > 0) / (1 + shrinkage * _squares(ratios)))])

    def domain(self) -> Oracle:
        return LastNonnegative()

    def recession(self) -> Oracle:
        return self

    def inward(self, width: int) -> Array:
        return np.append(np.zeros(width - 1), 1.0)

    def cost(self, width: int) -> float:
        return 4.0 + 70.0 / width

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.squares_below(u[:, :-1], level, u[:, -1])
