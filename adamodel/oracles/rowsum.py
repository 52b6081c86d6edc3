"""An entrywise function summed over each row."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers, shared
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.signals import Affine


class RowSum(Plain):
    """For where a row counts as a whole: in an epigraph, or as the eigenvalues of a matrix."""

    def __init__(self, entry: Oracle) -> None:
        self.entry = entry
        self.smooth, self.has_prox, self.second_order = entry.smooth, entry.has_prox, entry.second_order
        self.indicator, self.finite, self.quadratic = entry.indicator, entry.finite, entry.quadratic
        self.nonnegative, self.polyhedral = entry.nonnegative, entry.polyhedral
        self.formula, self.prox_formula = f"sum of {entry.formula}", entry.prox_formula

    def value(self, u: Array) -> Array:
        return self.entry.value(u).sum(axis=-1)

    def gradient(self, u: Array) -> Array:
        return self.entry.gradient(u)

    def hessian(self, u: Array) -> Curvature:
        return self.entry.hessian(u)

    def prox(self, v: Array, step: Numbers) -> Array:
        return self.entry.prox(v, step)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return self.entry.prox_jacobian(v, step, prox)

    def domain(self) -> Oracle | None:
        domain = self.entry.domain()
        return None if domain is None else RowSum(domain)

    def enclosure(self) -> tuple[Numbers, Numbers] | None:
        return self.entry.enclosure()

    def recession(self) -> Oracle | None:
        recession = self.entry.recession()
        return None if recession is None else RowSum(recession)

    def inward(self, width: int) -> Array | None:
        direction = self.entry.inward(1)
        return None if direction is None else np.repeat(direction, width)

    def entries(self) -> Oracle:
        return self.entry

    def cost(self, width: int) -> float:
        return self.entry.cost(1)

    def merge_key(self) -> object:
        entry = self.entry
        return RowSum, entry.merge_key() if isinstance(entry, Plain) else id(entry)

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        self.entry.as_cost(barriers, u.reshape(-1), np.repeat(weight * np.ones(u.shape[0]), u.shape[1]))

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        if self.indicator:
            super().as_bound(barriers, u, level)
            return
        shares = barriers.slack(shared(level, u.shape[1]))
        self.entry.as_bound(barriers, u, shares)
        barriers.within(level - shares.sum(), 0.0)

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        self.entry.as_set(barriers, u)

    def as_eigenvalue_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        if not self.entry.as_eigenvalue_sum(barriers, matrices, level):
            super().as_eigenvalue_bound(barriers, matrices, level)
