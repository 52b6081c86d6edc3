"""The saddle-point system  [[H, Aᵀ], [A, −D]],  whose pattern stays while its weights change.

H is a fixed P, plus a diagonal, plus small dense blocks. D is diagonal on the first rows of A, and has a block for each
cone on the others. Both are positive semidefinite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import prefers_dense
from adamodel.solvers.linsys.system import Solve

MOST_REFINEMENTS, MOST_FACTORS = 8, 5
REGULARIZATIONS, STRIDE = (1e-18, 1e-7), 32.0
TOLERABLE_MISS = 100.0  # the step is then still worth taking
BROKEN = 1e8  # a miss that means a lost pivot; two such say nothing about which regularization is better


class ConeWeights:
    """The blocks of D for `count` cones of one kind. Its vectors have the shape (width, count)."""

    rows: slice
    width: int
    count: int
    spiked = False  # each block is a multiple of I, but for two directions that `spikes` gives
    congruent = False  # each block is X ↦ W X W on symmetric matrices, and `inverse_factors` gives R with RᵀR = W⁻¹

    def part(self, vector: Array) -> Array:
        return vector[self.rows].reshape(self.width, self.count)

    @property
    def places(self) -> Array:
        return np.arange(self.rows.start, self.rows.stop).reshape(self.width, self.count)

    def apply(self, v: Array) -> Array:
        raise NotImplementedError

    def apply_inverse(self, v: Array) -> Array:
        raise NotImplementedError

    def matrices(self) -> Array:
        """Of shape (width, width, count)."""
        raise NotImplementedError

    def inverse_roots(self) -> Array:
        """R with RᵀR = D⁻¹, of shape (width, width, count)."""
        raise NotImplementedError

    def spikes(self) -> tuple[Array, Array, Array, Array]:
        """(c, λ, u, v): D is c·λ along the unit vector u, c/λ along v, and c elsewhere."""
        raise NotImplementedError

    def inverse_factors(self) -> Array:
        """Of shape (count, side, side)."""
        raise NotImplementedError


@dataclass
class Pattern:
    A: Explicit  # CSR
    P: Explicit | None
    held: Array  # the columns on which the diagonal of H is positive
    yielding: Array  # of the first rows, those on which the diagonal of D is positive
    blocks: Sequence[Array] = ()  # the columns of the dense blocks of H, each of shape (count, width)
    cones: Sequence[ConeWeights] = ()

    @cached_property
    def coupled(self) -> Array:
        """The columns on which H is not diagonal."""
        coupled = np.zeros(len(self.held), dtype=bool)
        if self.P is not None:
            coupled |= self.P.any(axis=0) if isinstance(self.P, np.ndarray) else np.diff(self.P.indptr) > 0
        for places in self.blocks:
            coupled[places] = True
        return coupled

    @cached_property
    def lines(self) -> Array:
        """The row of each entry of A."""
        return np.repeat(np.arange(self.A.shape[0]), np.diff(self.A.indptr))

    @cached_property
    def products(self) -> tuple[Explicit, Explicit]:
        """A and Aᵀ, in the storage whose products are faster."""
        matrix = self.A.toarray() if prefers_dense(self.A.shape, self.A.nnz) else self.A
        return matrix, matrix.T


@dataclass
class Weights:
    """The changing parts, apart from those that the cones hold."""

    columns: Array
    rows: Array
    blocks: Sequence[Array] = field(default_factory=list)  # each of shape (count, width, width)


class Saddle:
    """A way to factor the system. What it factors is regularized, and refinement takes that out again."""

    microseconds: float  # the predicted price of a factor and of the solves that follow it
    regularization = 1e-11
    pivots = False

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self._is_accurate = pattern, False  # a factor so good that later solves need no check
        self.height, self.width = pattern.A.shape

    def factor(self, weights: Weights, shifts: Array) -> bool:
        """Of the system with `shifts` added to its diagonal. False if that proved impossible."""
        raise NotImplementedError

    def substitute(self, rhs: Array) -> Array:
        raise NotImplementedError

    def product(self, vector: Array) -> Array:
        raise NotImplementedError

    def solve(self, rhs: Array, strictness: Array) -> tuple[Array, float]:
        return (self.substitute(rhs), 0.0) if self._is_accurate else self.checked_solve(rhs, strictness)

    def checked_solve(self, rhs: Array, strictness: Array) -> tuple[Array, float]:
        return refined(self.substitute, self.product, rhs, strictness)

    def prepare(self, weights: Weights, units: Array, rhs: Array, strictness: Array) -> tuple[Array, float]:
        """Factor and solve, with shifts of `regularization` times `units`.

        Small shifts make an unstable factor, and large ones a factor of the wrong matrix. When refinement falls short,
        the residual shows which of the two is to blame, and the regularization moves the other way.
        """
        best: tuple[Array, float] = rhs, np.inf
        tried, kept = [], self.regularization  # type: list[float], float
        while len(tried) < MOST_FACTORS and self.regularization not in tried:
            tried.append(used := self.regularization)
            found = self.checked_solve(rhs, strictness) if self.factor(weights, used * units) else (rhs, np.inf)
            self._is_accurate = found[1] <= 0.05
            if found[1] <= 1:
                return found
            if found[1] < best[1]:
                best, kept = found, used
            elif best[1] < BROKEN:
                break
            too_large = found[1] < BROKEN and self._is_shift_to_blame(used * units, rhs, strictness)
            self.regularization = float(np.clip(used * (1 / STRIDE if too_large else STRIDE), *REGULARIZATIONS))
            if found[1] <= TOLERABLE_MISS:
                return found
        if kept != used:
            self.regularization = kept
            self.factor(weights, kept * units)
        return best

    def _is_shift_to_blame(self, shifts: Array, rhs: Array, strictness: Array) -> bool:
        first = self.substitute(rhs)
        unstable = np.linalg.norm(strictness * (rhs - self.product(first) - shifts * first))
        return bool(unstable < np.linalg.norm(strictness * shifts * first))


def pivoting_units(diagonal: Array, shifts: Array, regularization: float) -> Array:
    """Pivoting compares entries, so it needs each unknown in its own units, and no huge weight on the diagonal."""
    return np.maximum(np.abs(diagonal), np.abs(shifts) / regularization) ** -0.5


def refined(
    substitute: Solve, product: Solve, rhs: Array, strictness: Array, start: Array | None = None
) -> tuple[Array, float]:
    """A solution, and its miss: the norm of `strictness` times the residual. Refinement aims at a miss of 1.

    Each refinement minimizes the miss over all corrections so far, so it still converges where the regularization
    outweighs a few eigenvalues of the system.
    """
    solution = substitute(rhs) if start is None else start
    residual = strictness * (rhs - product(solution))
    miss, history = float(residual @ residual), []  # type: float, list[tuple[Array, Array]]
    floor = 1e-15 * miss**0.5  # the residual is updated, not found anew, so it keeps the rounding of the first one
    while 1 < miss < np.inf and len(history) < MOST_REFINEMENTS:
        move = substitute(residual / strictness)
        image = strictness * product(move)
        for old_move, old_image in history:
            overlap = image @ old_image
            move, image = move - overlap * old_move, image - overlap * old_image
        if not 0 < (length := float(image @ image) ** 0.5) < np.inf:
            break
        move, image = move / length, image / length
        history.append((move, image))
        share = residual @ image
        solution, residual = solution + share * move, residual - share * image
        before, miss = miss, float(residual @ residual)
        if miss > 0.5 * before and len(history) > 1:
            break
    return solution, max(miss**0.5, floor, 0.1 if history else 0.0)
