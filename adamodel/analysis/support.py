"""The conjugate of a function that has no rule: the support function of its epigraph, from its oracle alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.atoms.base import Atom
from adamodel.expressions.base import Expression
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature

_REACHES = 16.0 ** np.arange(0, 7)  # how far a point is pushed along the direction before it is projected back
_GROWTH = 1e-5  # a point that still moves by this share of the push is on its way to infinity


class Support(Oracle):
    """σ(q), the largest ⟨q, u⟩ over the set of the indicator `region`."""

    finite, prox_formula = False, "Moreau's identity"

    def __init__(self, region: Oracle) -> None:
        self.region, self.second_order = region, region.second_order
        self.formula = f"support function of {region.formula.removeprefix('indicator of ')}"

    def value(self, u: Array) -> Array:
        """By projected ascent with ever longer steps."""
        lengths = np.linalg.norm(u, axis=1, keepdims=True)
        direction, point = u / np.where(lengths > 0, lengths, 1.0), self.region.prox(np.zeros(u.shape), 1.0)
        size = np.maximum(np.linalg.norm(point, axis=1, keepdims=True), 1.0)
        for reach in _REACHES:
            before, point = point, self.region.prox(point + reach * size * direction, 1.0)
        escapes = np.linalg.norm(point - before, axis=1) > _GROWTH * _REACHES[-1] * size[:, 0]
        return np.where(escapes, np.inf, np.einsum("ij,ij->i", u, point))

    def prox(self, v: Array, step: Numbers) -> Array:
        return v - step * self.region.prox(v / step, 1.0)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return self.region.prox_jacobian(v / step, 1.0, self.region.prox(v / step, 1.0)).affine(-1.0, 1.0)

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return self.region.cost(width) + 3

    def take(self, rows: Index) -> Oracle:
        return Support(self.region.take(rows))


class SupportAtom(Atom):
    """The support function of each row of a matrix. It prints as `name`."""

    def __init__(self, name: str, region: Oracle, rows: Expression) -> None:
        self.function_name, self._oracle = name, Support(region)
        super().__init__((rows,), rows.shape[:1])

    def numeric(self, *values: Any) -> Array:
        return self._oracle.value(values[0])

    def oracle(self) -> Oracle:
        return self._oracle

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], self.args[0].shape[1]
