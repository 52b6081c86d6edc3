"""The Newton system  (D + Q + Σ MᵀWM) d = r,  by dense, banded or sparse factors or by conjugate gradients.

D and each W are block-diagonal. Rows of M whose weight is zero are inactive and cost nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from adamodel._typing import Array, Explicit
from adamodel.linops.base import DENSE_GRAM_FILL, LinOp, Matrix, as_dense, positions, scale_explicit, weighted_gram
from adamodel.oracles.blocks import Block, BlockCurvature
from adamodel.oracles.curvature import Curvature
from adamodel.solvers.split import MICROSECONDS_PER_ENTRY

Solve = Callable[[Array], Array]
MICROSECONDS_PER_BLOCKED_OPERATION = 5e-5  # a multiply-add inside a matrix product or factorization
LARGEST_DENSE = 6000
LARGEST_COPY = 2e7  # entries of M that may be copied to make it explicit
MOST_CG_STEPS = 400
STALE_HESSIAN = 0.1
NARROW = 12  # blocks up to this width enter a sparse system entry by entry


class System:
    """What stays fixed while the weights change."""

    microseconds: float  # the predicted price of one solve

    def __init__(self, size: int, maps: Sequence[LinOp], Q: LinOp | None) -> None:
        self.size, self.maps, self.Q = size, maps, Q

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        raise NotImplementedError

    def product(self, own: BlockCurvature, weights: Sequence[BlockCurvature]) -> Solve:
        def apply(direction: Array) -> Array:
            result = own.apply(direction)
            for operator, weight in zip(self.maps, weights, strict=True):
                result += operator.adjoint(weight.apply(operator.forward(direction)))
            return result if self.Q is None else result + self.Q.forward(direction)

        return apply


def conjugate_gradients(
    apply: Solve, precondition: Solve, rhs: Array, accuracy: float, limit: int, tick: Callable[[], None] | None = None
) -> tuple[Array, int]:
    """Unlike SciPy's, this survives a matrix that rounding made indefinite: it returns the descent direction so far."""
    solution, residual = np.zeros_like(rhs), rhs
    direction = precondition(residual)
    inner, target, steps = residual @ direction, accuracy**2 * (rhs @ rhs), 0
    while steps < limit:
        steps += 1
        image = apply(direction)
        curvature = direction @ image
        if not (curvature > 0 and inner > 0):
            return (direction if steps == 1 else solution), steps
        solution, residual = solution + inner / curvature * direction, residual - inner / curvature * image
        if residual @ residual <= target:
            break
        if tick is not None:
            tick()
        preconditioned, before = precondition(residual), inner
        inner = residual @ preconditioned
        direction = preconditioned + inner / before * direction
    return solution, steps


def _gram_operations(operator: LinOp) -> float:
    """The price of a weighted Gram matrix with about two rows in three active, as `weighted_gram` computes it."""
    height, width = operator.shape
    if operator.entries > DENSE_GRAM_FILL * height * width:
        return height * width * (0.35 * width + 20)
    return 50 * operator.entries**2 / max(height, 1)


def _offers_only_products(block: Block) -> bool:
    """Wide blocks with a costly prox, such as spectral ones, have Jacobians without a cheap matrix."""
    return block.width > NARROW and block.oracle.cost(block.width) > 30


class DenseSystem(System):
    def __init__(self, size: int, maps: Sequence[LinOp], Q: LinOp | None, blocks: Sequence[Block]) -> None:
        super().__init__(size, maps, Q)
        operations = size**3 / 3 + sum(_gram_operations(operator) for operator in maps)
        passes = 4 * size * size + 3 * sum(operator.entries for operator in maps)
        products = sum(0.3 * size * block.microseconds() for block in blocks if _offers_only_products(block))
        self.microseconds = 25 + MICROSECONDS_PER_BLOCKED_OPERATION * operations + MICROSECONDS_PER_ENTRY * passes
        self.microseconds += products
        self._reuses = 0
        self._last: list[tuple[Array, Array] | None] = [None] * len(maps)

    @cached_property
    def _explicit(self) -> list[Explicit | None]:
        """Each map as a matrix, or None for one that is too big to copy and is read in chunks."""
        matrices = [
            op.explicit() if isinstance(op, Matrix) or op.entries <= LARGEST_COPY / 4 or not op.sliceable else None
            for op in self.maps
        ]
        return [m if m is None or m.shape[0] * m.shape[1] > 60_000 else as_dense(m) for m in matrices]

    @cached_property
    def _Q(self) -> Array | None:
        return None if self.Q is None else as_dense(self.Q.explicit())

    def _diagonal_part(self, index: int, weights: Array) -> Array:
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
                0 < weights.min()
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
        total = np.zeros((self.size, self.size)) if self._Q is None else self._Q.copy()
        for index, weight in enumerate(weights):
            total += self._diagonal_part(index, weight.diagonal)
            for block, extra in weight.extras:
                matrix = self._explicit[index]
                rows = self.maps[index].rows(block.place).explicit() if matrix is None else matrix[block.place]
                total += _sandwich(rows, block, extra)
        total.ravel()[:: self.size + 1] += own.diagonal
        for block, extra in own.extras:
            places = positions(block.place).reshape(block.shape)
            total[places[:, :, None], places[:, None, :]] += extra.dense(*block.shape)
        return total

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        matrix = self.matrix(own, weights)
        for lift in (0.0, 1e-14, 1e-12, 1e-9, 1e-6):
            if lift:  # rounding left the matrix indefinite
                matrix.ravel()[:: self.size + 1] += lift * np.maximum(matrix.diagonal(), 1e-3 * matrix.diagonal().max())
            factor, failure = lapack.dpotrf(matrix.T, lower=True, clean=False)
            if not failure:
                return lapack.dpotrs(factor, rhs, lower=True)[0]
        return np.zeros_like(rhs)


def _sandwich(rows: Explicit, block: Block, extra: Curvature) -> Array:
    """rowsᵀ · extra · rows."""
    total: Any = 0.0
    dense = isinstance(rows, np.ndarray)
    for vectors, coefficients in extra.factors:
        if dense:
            images = (vectors[:, None, :] @ rows.reshape(*block.shape, -1))[:, 0]
        else:
            images = as_dense(_factor_rows(vectors, np.arange(block.size), block.size) @ rows)
        total = total + images.T @ (coefficients * images)
    if extra.product is not None:
        columns = as_dense(rows).T
        total = (
            total + (extra.gain * extra.product(columns.reshape(-1, *block.shape))).reshape(columns.shape) @ columns.T
        )
    return total


def _factor_rows(vectors: Array, places: Array, size: int) -> Explicit:
    count, width = vectors.shape
    return sp.csr_array((vectors.ravel(), places, width * np.arange(count + 1)), shape=(count, size))


class IterativeSystem(System):
    """Conjugate gradients with a diagonal preconditioner: nothing but products."""

    def __init__(
        self, size: int, maps: Sequence[LinOp], Q: LinOp | None, blocks: Sequence[Block], tick: Callable[[], None]
    ) -> None:
        super().__init__(size, maps, Q)
        products = sum(2 * op.cost + 4 * op.shape[0] for op in maps) + (0 if Q is None else Q.cost) + 20 * size
        extras = sum(0.3 * block.microseconds() for block in blocks if not block.oracle.entrywise)
        self._one_step = 20 + MICROSECONDS_PER_ENTRY * products + extras
        # Kinks and penalties make the system ill-conditioned.
        self.microseconds = (20 if all(block.oracle.smooth for block in blocks) else 80) * self._one_step
        self._tick = tick
        self.direct: System | None = None  # takes over once conjugate gradients have proved dearer
        self._spent = 0.0

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        if self.direct is not None and self._spent > self.direct.microseconds:
            self.microseconds = self.direct.microseconds
            return self.direct.solve(own, weights, rhs, accuracy)
        diagonal = _rough_diagonal(own)
        for operator, weight in zip(self.maps, weights, strict=True):
            diagonal = diagonal + operator.squared_adjoint(_rough_diagonal(weight))
        if self.Q is not None:
            diagonal = diagonal + np.sqrt(self.Q.squared_forward(np.ones(self.size)))
        diagonal = np.maximum(diagonal, 1e-12 * diagonal.max())
        solution, steps = conjugate_gradients(
            self.product(own, weights), lambda r: r / diagonal, rhs, accuracy, MOST_CG_STEPS, self._tick
        )
        self.microseconds = (steps + 2) * self._one_step
        self._spent = self.microseconds + (self._spent if steps == MOST_CG_STEPS else 0.0)
        return solution


def _rough_diagonal(curvature: BlockCurvature) -> Array:
    """The diagonal, with its mean over a row standing in where a block offers only products."""
    diagonal = curvature.diagonal.copy() if curvature.extras else curvature.diagonal
    for block, extra in curvature.extras:
        own: Any = sum(coefficients * vectors * vectors for vectors, coefficients in extra.factors)
        if extra.product is not None:
            probe = np.random.default_rng(0).choice([-1.0, 1.0], block.shape)
            own = own + (probe * extra.gain * extra.product(probe)).mean(axis=1, keepdims=True)
        diagonal[block.place] += block.flat(own)
    return np.maximum(diagonal, 0.0)


class SparseSystem(System):
    """A banded or sparse factor of the sparse part. Long rows and wide low-rank terms are a correction to it."""

    def __init__(self, size: int, maps: Sequence[LinOp], Q: LinOp | None, blocks: Sequence[Block]) -> None:
        super().__init__(size, maps, Q)
        self.short: list[Explicit] = []
        self.long: list[tuple[Array, Explicit]] = []
        pairs = 0.0
        for operator in maps:
            matrix = sp.csr_array(operator.explicit())
            lengths = np.diff(matrix.indptr)
            is_long = lengths > max(60, 2.5 * np.sqrt(size))
            self.long.append((np.flatnonzero(is_long), matrix[np.flatnonzero(is_long)]))
            self.short.append(matrix)
            pairs += float((lengths[~is_long].astype(float) ** 2).sum())
        border = sum(len(rows) for rows, _ in self.long) + sum(b.count for b in blocks if b.width > NARROW)
        fill = min(pairs, size * size) + (0 if Q is None else Q.entries) + size
        self.microseconds = (
            500 + 0.002 * pairs + 0.003 * fill + 0.008 * size**1.5 + 0.02 * border * (fill + 0.01 * border * size)
        )
        self._band: tuple[Array, Array] | None = None
        self._prefers_band = True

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
        inverse = self._factor(total if self._Q is None else total + self._Q)
        if inverse is None:
            return np.zeros_like(rhs)
        if not sum(map(len, coefficients)):
            return inverse(rhs)
        corrected = _woodbury(inverse, sp.vstack(border).toarray(), np.concatenate(coefficients))
        return conjugate_gradients(self.product(own, weights), corrected, rhs, min(accuracy, 1e-4), 10)[0]

    def _factor(self, matrix: Explicit) -> Solve | None:
        from scipy.sparse.linalg import splu

        for lift in (1e-15, 1e-12, 1e-9):
            if self._prefers_band and (banded := self._banded(matrix, lift)) is not None:
                return banded
            if not self._prefers_band:
                lifted = sp.csr_array(matrix + sp.diags_array(lift * matrix.diagonal())).T
                try:
                    options = {"SymmetricMode": True}
                    factor = splu(lifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
                except RuntimeError:  # exactly singular
                    continue
                return factor.solve
        return None

    def _banded(self, matrix: Explicit, lift: float) -> Solve | None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        lines = np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        orders = [np.arange(self.size) if self._band is None else self._band[0]]
        rank = np.arange(self.size) if self._band is None else self._band[1]
        depth = rank[lines] - rank[matrix.indices]
        width = int(depth.max())
        if width > 8 and (self._band is None or width > 1.5 * self._width):
            order = reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True)
            new_rank = np.argsort(order)
            new_depth = new_rank[lines] - new_rank[matrix.indices]
            if new_depth.max() < width:
                orders, rank, depth, width = [order], new_rank, new_depth, int(new_depth.max())
            self._width = width
        elif self._band is None:
            self._width = width
        order = orders[0]
        self._band = order, rank
        # A sparse LU spends far more on each operation, so a band wins until it is quite wide.
        if width > 60 + 2.5 * np.sqrt(self.size) or width * self.size > 6e7:
            self._prefers_band = False
            return None
        band, lower = np.zeros((self.size, width + 1)), depth >= 0
        band[rank[matrix.indices[lower]], depth[lower]] = matrix.data[lower]
        band[:, 0] *= 1 + lift
        factor, failure = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        return None if failure else lambda rhs: lapack.dpbtrs(factor, rhs[order], lower=True)[0][rank]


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
            vectors.append(_factor_rows(directions[active], places[active].ravel(), size))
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


def cheapest_system(
    size: int, maps: Sequence[LinOp], Q: LinOp | None, blocks: Sequence[Block], tick: Callable[[], None]
) -> System:
    """Choose by predicted price. Direct solves get a bonus, since ill-conditioning does not slow them."""
    operators = [*maps, *([] if Q is None else [Q])]
    choices: list[System] = []
    if size <= LARGEST_DENSE and all(op.sliceable or op.entries <= LARGEST_COPY for op in operators):
        choices.append(DenseSystem(size, maps, Q, blocks))
        if choices[0].microseconds < 1500:
            return choices[0]
    entries = sum(op.entries for op in operators)
    only_products = any(block.width > 300 and _offers_only_products(block) for block in blocks)
    if entries <= min(LARGEST_COPY, 0.1 * size * (size + sum(op.shape[0] for op in maps))) and not only_products:
        choices.append(SparseSystem(size, maps, Q, blocks))
    iterative = IterativeSystem(size, maps, Q, blocks, tick)
    best = min(choices, key=lambda system: system.microseconds, default=iterative)
    smooth_only = all(block.oracle.smooth for block in blocks)
    if best.microseconds <= (2 if smooth_only else 8) * iterative.microseconds:
        return best
    iterative.direct = best
    return iterative
