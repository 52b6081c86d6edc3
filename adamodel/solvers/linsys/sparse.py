"""Newton systems by a factor of their sparse part."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import positions, scale_explicit
from adamodel.linops.base import LinOp
from adamodel.oracles.blocks import Block, BlockCurvature
from adamodel.solvers.linsys.factors import SparseFactors
from adamodel.solvers.linsys.iterative import conjugate_gradients
from adamodel.solvers.linsys.ldl import Ldl
from adamodel.solvers.linsys.system import NARROW, Solve, System, factor_rows, offers_only_products

MICROSECONDS_PER_PAIR = 0.002  # of entries in one row


class SparseSystem(System):
    """A banded or sparse factor of the sparse part. Long rows and wide low-rank terms are a correction to it."""

    @staticmethod
    def least_microseconds(maps: Sequence[LinOp]) -> float:
        """The price of the products alone, if all rows were equally long."""
        return MICROSECONDS_PER_PAIR * sum(op.entries**2 / op.shape[0] for op in maps)

    def __init__(
        self,
        size: int,
        maps: Sequence[LinOp],
        Q: LinOp | None,
        blocks: Sequence[Block],
        fallback: System,
        functions: Sequence[Sequence[Block]] = (),
    ) -> None:
        """`functions` holds the blocks on the rows of each map."""
        super().__init__(size, maps, Q)
        self.short: list[Explicit] = []
        self.long: list[tuple[Array, Explicit]] = []
        pairs, entries = 0.0, sum(operator.entries for operator in maps)
        for operator in maps:
            matrix = sp.csr_array(operator.explicit())
            lengths = np.diff(matrix.indptr)
            is_long = lengths > max(60, 2.5 * np.sqrt(size))
            self.long.append((np.flatnonzero(is_long), matrix[np.flatnonzero(is_long)]))
            self.short.append(matrix)
            pairs += float((lengths[~is_long].astype(float) ** 2).sum())
        border = sum(len(rows) for rows, _ in self.long) + sum(b.count for b in blocks if b.width > NARROW)
        fill = min(pairs, size * size) + (0 if Q is None else Q.entries) + size
        self._functions = functions or [()] * len(maps)
        self.least = (
            500
            + MICROSECONDS_PER_PAIR * pairs
            + 0.015 * fill
            + 0.02 * entries
            + 0.02 * border * (fill + 0.01 * border * size)
        )
        self._fallback = fallback

    def priced(self, rival: float) -> float:
        """`least`, and the factor's price from its fill. `rival` is the price of the best other way."""
        self.microseconds = self.least + self._fullest.fill(rival).microseconds
        return self.microseconds

    @cached_property
    def _fullest(self) -> Ldl:
        total = sp.eye_array(self.size, format="csr", dtype=bool)
        if self._Q is not None:
            total = total + self._Q.astype(bool)
        for matrix, (long, _), function in zip(self.short, self.long, self._functions, strict=True):
            owners = np.arange(matrix.shape[0])  # the rows of a narrow block reach each other's columns
            for block in function:
                if block.width > 1 and (block.width <= NARROW or offers_only_products(block)):
                    owners[block.place] = np.repeat(positions(block.place)[:: block.width], block.width)
            kept = np.setdiff1d(np.arange(len(owners)), long)
            merged = sp.csr_array((np.ones(len(kept), dtype=bool), (owners[kept], kept)), shape=(len(owners),) * 2)
            rows = merged @ matrix.astype(bool)
            total = total + rows.T @ rows
        entries = sp.coo_array(sp.tril(total))
        return Ldl(self.size, entries.row, entries.col)

    @cached_property
    def _factors(self) -> SparseFactors:
        return SparseFactors(self._fullest)

    @cached_property
    def _Q(self) -> Explicit | None:
        return None if self.Q is None else sp.csr_array(self.Q.explicit())

    @cached_property
    def _transposes(self) -> list[Explicit]:
        return [sp.csr_array(matrix.T) for matrix in self.short]

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        total, border, coefficients = _sparse_and_low_rank(own, own.diagonal)
        for matrix, transpose, (long, long_rows), weight in zip(
            self.short, self._transposes, self.long, weights, strict=True
        ):
            diagonal = weight.diagonal
            if len(long):
                diagonal = diagonal.copy()
                diagonal[long] = 0.0
                active = np.flatnonzero(weight.diagonal[long])
                border.append(long_rows[active])
                coefficients.append(weight.diagonal[long[active]])
            if weight.extras:
                middle, vectors, factors = _sparse_and_low_rank(weight, diagonal)
                weighted = middle @ matrix
                border += [rows @ matrix for rows in vectors]
                coefficients += factors
            else:
                weighted = scale_explicit(matrix, diagonal, None)
                if 4 * np.count_nonzero(diagonal) < 3 * len(diagonal):
                    weighted = weighted.copy()
                    weighted.eliminate_zeros()
            total = total + transpose @ weighted
        inverse = self._factors.solver(total if self._Q is None else total + self._Q)
        if inverse is None:
            return self._fallback.solve(own, weights, rhs, accuracy)
        if not sum(map(len, coefficients)):
            return inverse(rhs)
        corrected = _woodbury(inverse, sp.vstack(border).toarray(), np.concatenate(coefficients))
        return conjugate_gradients(self.product(own, weights), corrected, rhs, min(accuracy, 1e-4), 10)[0]


def _sparse_and_low_rank(curvature: BlockCurvature, diagonal: Array) -> tuple[Explicit, list[Explicit], list[Array]]:
    """A sparse matrix S, and rows V with coefficients c, such that the curvature is S + Σ Vᵀ diag(c) V."""
    size = len(diagonal)
    matrix = sp.csr_array((diagonal, np.arange(size), np.arange(size + 1)), shape=(size, size))
    vectors, coefficients = [], []
    for block, extra in curvature.extras:
        places = positions(block.place).reshape(block.shape)
        if block.width <= NARROW or extra.product is not None:
            lines, columns = np.repeat(places, block.width, axis=1), np.tile(places, block.width)
            matrix = matrix + sp.csr_array(
                (extra.dense(*block.shape).ravel(), (lines.ravel(), columns.ravel())), shape=(size, size)
            )
            continue
        for directions, factors in extra.factors:
            active = np.flatnonzero(np.broadcast_to(factors, (block.count, 1)))
            vectors.append(factor_rows(directions[active], places[active].ravel(), size))
            coefficients.append(np.broadcast_to(factors, (block.count, 1))[active, 0])
    return matrix, vectors, coefficients


def _woodbury(inverse: Solve, rows: Array, coefficients: Array) -> Solve:
    """The inverse of S + rowsᵀ diag(coefficients) rows, from that of S."""
    images = inverse(rows.T)
    factor, pivots, _ = lapack.dgetrf(np.diag(1 / coefficients) + rows @ images)

    def corrected(rhs: Array) -> Array:
        plain = inverse(rhs)
        return plain - images @ lapack.dgetrs(factor, pivots, rows @ plain)[0]

    return corrected
