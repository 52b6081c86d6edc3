"""The saddle-point system reduced to a dense one on its shorter side: AᵀD⁻¹A in x, or AH⁻¹Aᵀ in y.

Equations cannot be eliminated for the first, nor free unknowns for the second. They stay as a border.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import as_dense, prefers_dense
from adamodel.solvers.linsys.factors import cholesky
from adamodel.solvers.linsys.gram import Congruence, Gram, gram_microseconds, grid
from adamodel.solvers.linsys.saddle import ConeWeights, Pattern, Saddle, Weights, refined
from adamodel.solvers.linsys.system import LARGEST_DENSE, MICROSECONDS_PER_BLOCKED_OPERATION, Solve

WIDEST_ROOT = 28  # wider cones use their structure


def _bordered(matrix: Array, border: Array, corner: Array) -> Solve | None:
    """The solver of [[matrix, borderᵀ], [border, −corner]]."""
    if not len(border) and len(matrix):
        return cholesky(matrix)
    size = len(matrix)
    whole = np.empty((size + len(border),) * 2)
    whole[:size, :size], whole[size:, :size], whole[:size, size:], whole[size:, size:] = (
        matrix,
        border,
        border.T,
        -corner,
    )
    units = np.maximum(np.abs(whole.diagonal()), 1.0) ** -0.5
    whole *= units
    whole *= units[:, None]
    whole.ravel()[:: len(whole) + 1] *= 1 + 1e-15
    factor, pivots, failure = lapack.dgetrf(whole.T, overwrite_a=True)
    return None if failure else lambda rhs: units * lapack.dgetrs(factor, pivots, units * rhs)[0]


def _quick(matrix: Explicit) -> Explicit:
    return matrix.toarray() if prefers_dense(matrix.shape, matrix.nnz) else matrix


class Reduced(Saddle):
    regularization = 1e-14
    kept: Array
    weights: Weights

    def _price(self, inner: int, border: int, gram: float) -> float:
        order, A = inner + border, self.pattern.A
        if not 0 < order <= LARGEST_DENSE:
            return np.inf
        factor = MICROSECONDS_PER_BLOCKED_OPERATION * order**3 / (2.5 if border else 6)
        products = min(A.nnz, 0.3 * A.shape[0] * A.shape[1]) + (
            0 if self.pattern.P is None else self.pattern.P.size / 8
        )
        return 250 + gram + factor + (7e-3 if border else 4e-3) * order**2 + 0.012 * products + 0.03 * sum(A.shape)

    def _own_part(self, kept: Array, shifts: Array) -> Array:
        """H on the columns `kept`, which hold all that are coupled."""
        pattern, weights = self.pattern, self.weights
        total = np.zeros((len(kept),) * 2) if pattern.P is None else self._fixed_part.copy()
        for places, blocks in zip(pattern.blocks, weights.blocks, strict=True):
            inside = np.searchsorted(kept, places)
            total[inside[:, :, None], inside[:, None, :]] += blocks
        total.ravel()[:: len(kept) + 1] += weights.columns[kept] + shifts[kept]
        return total

    @cached_property
    def _fixed_part(self) -> Array:
        assert self.pattern.P is not None
        return as_dense(self.pattern.P[self.kept][:, self.kept])

    def _trusts(self, cone: ConeWeights) -> bool:
        return False

    def product(self, vector: Array) -> Array:
        pattern, weights, (A, transposed) = self.pattern, self.weights, self.pattern.products
        x, y, simple = vector[: self.width], vector[self.width :], len(weights.rows)
        top, bottom = weights.columns * x + transposed @ y, A @ x
        if pattern.P is not None:
            top += pattern.P @ x
        for places, blocks in zip(pattern.blocks, weights.blocks, strict=True):
            top[places] += (blocks @ x[places][:, :, None])[:, :, 0]
        bottom[:simple] -= weights.rows * y[:simple]
        for cone in pattern.cones:
            bottom[cone.rows] -= bottom[cone.rows] if self._trusts(cone) else cone.apply(cone.part(y)).ravel()
        return np.concatenate((top, bottom))


class PrimalSaddle(Reduced):
    """A slack that stands in one row only is first folded into that row's weight, so it adds nothing to the order."""

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        A, lines, simple = pattern.A, pattern.lines, len(pattern.yielding)
        single = (np.bincount(A.indices, minlength=self.width) == 1) & pattern.held & ~pattern.coupled
        lone = single[A.indices] & (lines < simple)
        self._slacks, self._slack_rows, self._slack_factors = A.indices[lone], lines[lone], A.data[lone]
        is_kept, yielding = np.ones(self.width, dtype=bool), pattern.yielding.copy()
        is_kept[self._slacks], yielding[self._slack_rows] = False, True
        self.kept, self._equations, self._yielding = np.flatnonzero(is_kept), np.flatnonzero(~yielding), yielding
        self.microseconds = self._price(len(self.kept), len(self._equations), 0.0)
        self._in_gram = np.append(yielding, np.ones(self.height - simple, dtype=bool))
        self._congruent = [cone for cone in pattern.cones if cone.congruent and cone.width > WIDEST_ROOT]
        for cone in self._congruent:
            self._in_gram[cone.rows] = False
        if self.microseconds < np.inf:
            counted = self._in_gram[lines] & ~lone
            renumbered = (np.cumsum(is_kept) - 1)[A.indices[counted]]
            self.microseconds += gram_microseconds(int(self._in_gram.sum()), len(self.kept), lines[counted], renumbered)
            self.microseconds += sum(part.microseconds for parts in self._congruences for part in parts)
            self.microseconds += sum(200 + 0.01 * c.count * min(c.width, WIDEST_ROOT) ** 2 for c in pattern.cones)

    @cached_property
    def _core(self) -> Explicit:
        return self.pattern.A[:, self.kept] if len(self._slacks) else self.pattern.A

    @cached_property
    def _congruences(self) -> list[list[Congruence]]:
        return [[Congruence(self._core[rows]) for rows in cone.places.T] for cone in self._congruent]

    @cached_property
    def _parts(self) -> tuple[Gram, Array, Explicit, Explicit]:
        core = self._core
        quick = _quick(core) if len(self._slacks) else self.pattern.products[0]
        border = as_dense(quick[self._equations])
        return Gram(core if self._in_gram.all() else core[self._in_gram]), border, quick, quick.T

    def factor(self, weights: Weights, shifts: Array) -> bool:
        self.weights, (gram, border, _, _) = weights, self._parts
        simple, roots = len(weights.rows), np.zeros(self.height)
        self._slack_gives = 1 / (weights.columns[self._slacks] + shifts[self._slacks])
        give = weights.rows + np.bincount(self._slack_rows, self._slack_factors**2 * self._slack_gives, simple)
        self._stiffness = self._yielding / (give - shifts[self.width :][:simple])
        roots[:simple] = np.sqrt(self._stiffness)
        total, blocks = self._own_part(self.kept, shifts), []
        for cone in self.pattern.cones:
            if cone.width <= WIDEST_ROOT:
                blocks.append(((np.cumsum(self._in_gram) - 1)[cone.places], cone.inverse_roots()))
            elif cone.spiked:
                size, stretch, long, short = cone.spikes()
                roots[cone.rows] = np.tile(size**-0.5, cone.width)
                for direction, change in ((long, 1 / stretch - 1), (short, stretch - 1)):
                    where = np.tile(np.arange(cone.count), cone.width), cone.places.ravel()
                    images = as_dense(sp.csr_array((direction.ravel(), where), (cone.count, self.height)) @ self._core)
                    total += images.T @ (images * (change / size)[:, None])
        for cone, parts in zip(self._congruent, self._congruences, strict=True):
            for part, factor in zip(parts, cone.inverse_factors(), strict=True):
                total[grid(part.columns, part.columns)] += part.of(factor)
        total += gram.of(roots[self._in_gram], blocks)
        self._inverse = _bordered(total, border, np.diag(-shifts[self.width + self._equations]))
        return self._inverse is not None

    def _trusts(self, cone: ConeWeights) -> bool:
        """Substitution meets these rows by construction, and more exactly than a product with D could confirm."""
        return cone.congruent

    def checked_solve(self, rhs: Array, strictness: Array) -> tuple[Array, float]:
        checked = rhs.copy()
        for cone in filter(self._trusts, self.pattern.cones):
            checked[self.width :][cone.rows] = 0.0
        return refined(self.substitute, self.product, checked, strictness, self.substitute(rhs))

    def _weighted(self, rows: Array) -> Array:
        simple = len(self._stiffness)
        parts = [cone.apply_inverse(cone.part(rows)).ravel() for cone in self.pattern.cones]
        return np.concatenate([self._stiffness * rows[:simple], *parts]) if parts else self._stiffness * rows

    def substitute(self, rhs: Array) -> Array:
        assert self._inverse is not None
        (_, _, core, transposed), top, bottom = self._parts, rhs[: self.width], rhs[self.width :]
        if len(self._slacks):
            pull = top[self._slacks] * self._slack_gives
            bottom = bottom - np.bincount(self._slack_rows, self._slack_factors * pull, self.height)
        found = self._inverse(
            np.concatenate((top[self.kept] + transposed @ self._weighted(bottom), bottom[self._equations]))
        )
        solution, count = np.empty(len(rhs)), len(self.kept)
        y = self._weighted(core @ found[:count] - bottom)
        y[self._equations] = found[count:]
        solution[self.kept], solution[self.width :] = found[:count], y
        if len(self._slacks):
            solution[self._slacks] = pull - self._slack_factors * self._slack_gives * y[self._slack_rows]
        return solution


class DualSaddle(Reduced):
    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        A, self._gone = pattern.A, pattern.held & ~pattern.coupled
        self.kept = np.flatnonzero(~self._gone)
        self.microseconds = self._price(self.height, len(self.kept), 0.0)
        if self.microseconds < np.inf:
            counted = self._gone[A.indices]
            self.microseconds += gram_microseconds(
                int(self._gone.sum()), self.height, A.indices[counted], pattern.lines[counted]
            )
            self.microseconds += sum(30 + 0.03 * cone.count * cone.width**2 for cone in pattern.cones)

    @cached_property
    def _parts(self) -> tuple[Gram, Array]:
        columns = self.pattern.A.T.tocsr()
        return Gram(columns[self._gone] if len(self.kept) else columns), -columns[self.kept].toarray()

    def factor(self, weights: Weights, shifts: Array) -> bool:
        self.weights, (gram, border) = weights, self._parts
        self._gives = self._gone / (weights.columns + shifts[: self.width])
        total = gram.of(np.sqrt(self._gives[self._gone]))
        diagonal = total.ravel()[:: self.height + 1]
        diagonal[: len(weights.rows)] += weights.rows
        diagonal -= shifts[self.width :]
        for cone in self.pattern.cones:
            total[cone.places[:, None], cone.places] += cone.matrices()
        self._inverse = _bordered(total, border, self._own_part(self.kept, shifts))
        return self._inverse is not None

    def substitute(self, rhs: Array) -> Array:
        assert self._inverse is not None
        (A, transposed), top, bottom = self.pattern.products, rhs[: self.width], rhs[self.width :]
        found = self._inverse(np.concatenate((A @ (self._gives * top) - bottom, -top[self.kept])))
        y = found[: self.height]
        x = self._gives * (top - transposed @ y)
        x[self.kept] = found[self.height :]
        return np.concatenate((x, y))
