"""The saddle-point system as one dense matrix. Its LU factor pivots, so it needs next to no regularization."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense
from adamodel.solvers.linsys.saddle import Pattern, Saddle, Weights, pivoting_units
from adamodel.solvers.linsys.system import MICROSECONDS_PER_BLOCKED_OPERATION


class WholeSaddle(Saddle):
    regularization, pivots = 1e-15, True

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        order = self.height + self.width
        self.microseconds = 40 + 6e-3 * order**2 + MICROSECONDS_PER_BLOCKED_OPERATION * order**3 / 2

    @cached_property
    def _matrix(self) -> Array:
        width, order = self.width, self.width + self.height
        matrix = np.zeros((order, order))
        matrix[width:, :width] = as_dense(self.pattern.products[0])
        matrix[:width, width:] = matrix[width:, :width].T
        if self.pattern.P is not None:
            matrix[:width, :width] = as_dense(self.pattern.P)
        self._fixed = matrix.diagonal()[:width].copy()
        self._cones = [(width + c.places[:, None]) * order + width + c.places for c in self.pattern.cones]
        return matrix

    def factor(self, weights: Weights, shifts: Array) -> bool:
        matrix, width = self._matrix, self.width
        flat, stride = matrix.ravel(), len(matrix) + 1
        for places, blocks in zip(self.pattern.blocks, weights.blocks, strict=True):
            matrix[places[:, :, None], places[:, None, :]] = blocks
            self._fixed[places] = blocks.diagonal(axis1=1, axis2=2)
        flat[::stride][:width] = self._fixed + weights.columns
        flat[::stride][width : width + len(weights.rows)] = -weights.rows
        for cone, places in zip(self.pattern.cones, self._cones, strict=True):
            flat[places] = -cone.matrices()
        self._units = pivoting_units(flat[::stride], shifts, self.regularization)
        scaled = matrix * self._units * self._units[:, None]
        scaled.ravel()[::stride] += shifts * self._units**2
        self._factor, self._pivots, failure = lapack.dgetrf(scaled.T, overwrite_a=True)
        return not failure

    def substitute(self, rhs: Array) -> Array:
        return self._units * lapack.dgetrs(self._factor, self._pivots, self._units * rhs)[0]

    def product(self, vector: Array) -> Array:
        return self._matrix @ vector
