"""Half the squared distance to a set."""

from __future__ import annotations

from adamodel._typing import Array, Numbers
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature


class SquaredDistance(Oracle):
    nonnegative = True
    smooth = True
    curvature_bound = 1.0
    formula, prox_formula = "½ dist(u, C)²", "move towards the projection"

    def __init__(self, region: Oracle) -> None:
        self.region, self.entrywise, self.second_order = region, region.entrywise, region.second_order

    def value(self, u: Array) -> Array:
        halves = 0.5 * self.gradient(u) ** 2
        return halves if self.entrywise else halves.sum(axis=1)

    def gradient(self, u: Array) -> Array:
        return u - self.region.prox(u, 1.0)

    def hessian(self, u: Array) -> Curvature:
        return self.region.prox_jacobian(u, 1.0, self.region.prox(u, 1.0)).affine(-1.0, 1.0)

    def prox(self, v: Array, step: Numbers) -> Array:
        return v - step / (1 + step) * self.gradient(v)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return self.hessian(v).affine(-step / (1 + step), 1.0)

    def cost(self, width: int) -> float:
        return self.region.cost(width) + 1
