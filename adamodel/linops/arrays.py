"""Operations on indices, and on matrices that may be dense or sparse."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Index

DENSE_GRAM_FILL = 0.06  # from this fill on, BLAS forms a Gram matrix faster than a sparse product does
SPARSE_ENTRY_COST = 4  # a sparse product spends about this many dense multiply-adds on an entry
CALL_COST = 20_000  # and this many on being called, as does each part of a composite map


def as_dense(matrix: Explicit) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def listed(matrix: Explicit) -> tuple[Array, Array, Array]:
    """The values, rows and columns of the stored entries. SciPy's conversion would cost more than a small matrix."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return matrix[rows, columns], rows, columns
    matrix = matrix.tocsr()
    return matrix.data, np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices


def positions(index: Index) -> Array:
    return np.arange(index.start, index.stop) if isinstance(index, slice) else index


def compact(index: Array) -> Index:
    """A slice in place of consecutive positions, since slicing makes no copy."""
    count = len(index)
    if count and index[-1] - index[0] == count - 1 and (count < 3 or (index[1:] > index[:-1]).all()):
        return slice(int(index[0]), int(index[0]) + count)
    return index


def scale_explicit(matrix: Explicit, left: Array | None, right: Array | None) -> Explicit:
    """diag(left) @ matrix @ diag(right), leaving the operand as it is."""
    if left is None and right is None:
        return matrix
    if isinstance(matrix, np.ndarray):
        if left is None:
            return matrix * right
        scaled = matrix * left[:, None]
        if right is not None:
            scaled *= right
        return scaled
    values = matrix.data if right is None else matrix.data * right[matrix.indices]
    if left is not None:
        values = values * np.repeat(left, np.diff(matrix.indptr))
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def weighted_gram(matrix: Explicit, roots: Array) -> Explicit:
    """The Gram matrix of the rows of `matrix`, each times its root. Rows with a zero root cost nothing."""
    active = np.flatnonzero(roots)
    if len(active) < 0.8 * len(roots):
        matrix, roots = matrix[active], roots[active]
    if not isinstance(matrix, np.ndarray) and matrix.nnz > DENSE_GRAM_FILL * matrix.shape[0] * matrix.shape[1]:
        matrix = matrix.toarray()
    equal = len(roots) and roots.min() == roots.max()
    weighted = matrix if equal else scale_explicit(matrix, roots, None)
    gram = weighted.T @ weighted
    if equal:
        gram *= roots[0] ** 2
    return gram if isinstance(gram, np.ndarray) or 10 * gram.nnz < gram.shape[0] ** 2 else gram.toarray()


def prefers_dense(shape: tuple[int, int], nonzeros: float) -> bool:
    return shape[0] * shape[1] <= CALL_COST + (SPARSE_ENTRY_COST if nonzeros < 4e6 else 1.5) * nonzeros
