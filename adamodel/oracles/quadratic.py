"""Quadratic functions."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Explicit, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import ZERO
from adamodel.oracles.signals import Affine


class Square(Plain):
    nonnegative = True
    entrywise = smooth = quadratic = True
    curvature_bound = 2.0
    formula, prox_formula = "u²", "shrink by 1/(1 + 2γ)"

    def value(self, u: Array) -> Array:
        return u * u

    def gradient(self, u: Array) -> Array:
        return 2 * u

    def hessian(self, u: Array) -> Curvature:
        return Curvature(2.0)

    def prox(self, v: Array, step: Numbers) -> Array:
        return v / (1 + 2 * step)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return Curvature(1 / (1 + 2 * step))

    def recession(self) -> Oracle:
        return ZERO

    def cost(self, width: int) -> float:
        return 1.0

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        barriers.minimize_squares(u, weight)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        barriers.squares_below(u.reshape(-1, 1), level.reshape(-1), 1.0)


class QuadraticForm(Oracle):
    """uᵀPu on a single row, for a symmetric positive semidefinite P, dense or sparse."""

    nonnegative = True
    smooth = quadratic = True
    has_prox = False
    formula = "uᵀPu"

    def __init__(self, matrix: Explicit) -> None:
        self.matrix = matrix

    def times(self, u: Array) -> Array:
        """P u along the last axis."""
        return (self.matrix @ u.reshape(-1, u.shape[-1]).T).T.reshape(u.shape)

    def value(self, u: Array) -> Array:
        return (u * self.times(u)).sum(axis=1)

    def gradient(self, u: Array) -> Array:
        return 2 * (self.matrix @ u[0])[None]

    def hessian(self, u: Array) -> Curvature:
        return Curvature(product=self.times, gain=2.0, matrix=self.matrix)

    def cost(self, width: int) -> float:
        return (self.matrix.size if isinstance(self.matrix, np.ndarray) else 4 * self.matrix.nnz) / max(2 * width, 1)
