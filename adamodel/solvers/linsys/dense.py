"""Newton systems by a dense Cholesky factor."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import DENSE_GRAM_FILL, as_dense, positions, weighted_gram
from adamodel.linops.base import LinOp, Matrix
from adamodel.oracles.blocks import Block, BlockCurvature
from adamodel.oracles.curvature import Curvature
from adamodel.solvers.linsys.factors import cholesky
from adamodel.solvers.linsys.system import (
    LARGEST_COPY,
    LARGEST_DENSE,
    MICROSECONDS_PER_BLOCKED_OPERATION,
    System,
    factor_rows,
    offers_only_products,
)
from adamodel.solvers.split import MICROSECONDS_PER_ENTRY

STALE_HESSIAN = 0.1  # how far, relatively, the weights may drift before their Gram matrix is formed again


def _gram_operations(operator: LinOp) -> float:
    """The price of a weighted Gram matrix with about two rows in three active, as `weighted_gram` computes it."""
    height, width = operator.shape
    if operator.entries > DENSE_GRAM_FILL * height * width:
        return height * width * (0.35 * width + 20)
    return 50 * operator.entries**2 / max(height, 1)


class DenseSystem(System):
    @staticmethod
    def applies(size: int, operators: Sequence[LinOp]) -> bool:
        return size <= LARGEST_DENSE and all(op.sliceable or op.entries <= LARGEST_COPY for op in operators)

    def __init__(self, size: int, maps: Sequence[LinOp], Q: LinOp | None, blocks: Sequence[Block]) -> None:
        super().__init__(size, maps, Q)
        operations = sum(_gram_operations(operator) for operator in maps)
        passes = 4 * size * size + 3 * sum(operator.entries for operator in maps)
        products = sum(0.3 * size * block.microseconds() for block in blocks if offers_only_products(block))
        self.matrix_microseconds = MICROSECONDS_PER_BLOCKED_OPERATION * operations + MICROSECONDS_PER_ENTRY * passes
        self.microseconds = 25 + self.matrix_microseconds + products + MICROSECONDS_PER_BLOCKED_OPERATION * size**3 / 3
        self._reuses = 0
        self._last: list[tuple[Array, Explicit] | None] = [None] * len(maps)

    @cached_property
    def _explicit(self) -> list[Explicit | None]:
        """Each map as a matrix, or None for one that is too big to copy and is read in chunks."""
        matrices = [
            op.explicit() if isinstance(op, Matrix) or op.entries <= LARGEST_COPY / 4 or not op.sliceable else None
            for op in self.maps
        ]
        return [m if m is None or m.shape[0] * m.shape[1] > 60_000 else as_dense(m) for m in matrices]

    @cached_property
    def _buffers(self) -> Array:
        """Two matrices that every step uses again, since fresh pages cost more than filling them."""
        return np.empty((2, self.size, self.size))

    @cached_property
    def _Q(self) -> Array | None:
        return None if self.Q is None else as_dense(self.Q.explicit())

    def _diagonal_part(self, index: int, weights: Array) -> Explicit:
        matrix, last = self._explicit[index], self._last[index]
        if isinstance(matrix, np.ndarray) and matrix.size <= 4000:
            return matrix.T @ (matrix * weights[:, None])
        if last is not None:
            # Equations and squares keep their weights, up to the factor by which the penalty grew.
            factor = weights.max() / last[0].max() if last[0].any() else 1.0
            if np.abs(weights - factor * last[0]).max() <= 1e-14 * weights.max():
                return factor * last[1]
            # A smooth loss's weights drift, and a slightly old Hessian costs fewer steps than a new one costs time.
            if (
                weights.min() > 0
                and np.abs(weights - last[0]).sum() <= STALE_HESSIAN * weights.sum()
                and self._reuses < 4
            ):
                self._reuses += 1
                return last[1]
        self._reuses = 0
        weights = np.maximum(weights, 0.0)
        big = matrix is None or self.maps[index].entries > LARGEST_COPY / 4
        gram = self.maps[index].gram(weights) if big else weighted_gram(matrix, np.sqrt(weights))
        self._last[index] = weights, gram
        return gram

    def matrix(self, own: BlockCurvature, weights: Sequence[BlockCurvature]) -> Array:
        """Valid until the next call."""
        total = self._buffers[0]
        total[:] = 0.0 if self._Q is None else self._Q
        for index, weight in enumerate(weights):
            if isinstance(part := self._diagonal_part(index, weight.diagonal), np.ndarray):
                total += part
            else:
                total[np.repeat(np.arange(self.size), np.diff(part.indptr)), part.indices] += part.data
            for block, extra in weight.extras:
                matrix = self._explicit[index]
                rows = self.maps[index].rows(block.place).explicit() if matrix is None else matrix[block.place]
                for left, right in _sandwich(rows, block, extra):
                    total += np.matmul(left, right, out=self._buffers[1])
        total.ravel()[:: self.size + 1] += own.diagonal
        for block, extra in own.extras:
            places = positions(block.place).reshape(block.shape)
            total[places[:, :, None], places[:, None, :]] += extra.dense(*block.shape)
        return total

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        return (cholesky(self.matrix(own, weights)) or np.zeros_like)(rhs)


def _sandwich(rows: Explicit, block: Block, extra: Curvature) -> Iterator[tuple[Array, Array]]:
    """Pairs of matrices whose products add up to rowsᵀ · extra · rows."""
    for vectors, coefficients in extra.factors:
        if isinstance(rows, np.ndarray):
            images = (vectors[:, None, :] @ rows.reshape(*block.shape, -1))[:, 0]
        else:
            images = as_dense(factor_rows(vectors, np.arange(block.size), block.size) @ rows)
        yield images.T, coefficients * images
    if extra.product is not None:
        columns = as_dense(rows).T
        yield (extra.gain * extra.product(columns.reshape(-1, *block.shape))).reshape(columns.shape), columns.T
