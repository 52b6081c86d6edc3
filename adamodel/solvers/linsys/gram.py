"""Dense Gram matrices of one sparse matrix under changing weights."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import isqrt

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import compact, scale_explicit
from adamodel.oracles.spectral import from_svec, to_svec
from adamodel.solvers.linsys.system import MICROSECONDS_PER_BLOCKED_OPERATION

DENSE_COLUMN = 0.1  # from this fill on, a column goes to BLAS
SMALL_MATRIX = 3e6  # operations of a dense product that cost no more than the overhead of a sparse one
CHUNK = 2e6  # entries


def _dense_columns(height: int, counts: Array) -> Array:
    return (counts > DENSE_COLUMN * height) | (height * len(counts) ** 2 <= SMALL_MATRIX)


def gram_microseconds(height: int, width: int, lines: Array, columns: Array) -> float:
    """The price of `Gram.of`, for a matrix with entries at (lines, columns)."""
    dense = _dense_columns(height, np.bincount(columns, minlength=width))
    count = int(dense.sum())
    price = height * count * (0.5 * count * MICROSECONDS_PER_BLOCKED_OPERATION + 4e-3)
    if count == width:
        return price
    lengths = np.bincount(lines[~dense[columns]]).astype(float)
    return price + 200 + 4e-3 * float(lengths @ lengths) + lengths.sum() * (0.01 + 4e-4 * count) + 2e-3 * width**2


class Gram:
    """Dense columns go to BLAS, and the others stay sparse."""

    def __init__(self, matrix: Explicit) -> None:
        height, self.width = matrix.shape
        dense = _dense_columns(height, np.bincount(matrix.indices, minlength=self.width))
        self._places = np.flatnonzero(dense), np.flatnonzero(~dense)
        self._dense = (matrix if dense.all() else matrix[:, dense]).toarray()
        self._sparse = None if dense.all() else sp.csr_array(matrix[:, ~dense] if dense.any() else matrix)

    def of(self, roots: Array, blocks: Sequence[tuple[Array, Array]] = ()) -> Array:
        """(RM)ᵀ(RM). R is diag(roots), plus for each (places, matrices) in `blocks` those on the rows `places`."""
        dense = self._dense * roots[:, None]
        for places, matrices in blocks if dense.shape[1] else ():
            dense[places.T] = np.ascontiguousarray(matrices.transpose(2, 0, 1)) @ self._dense[places.T]
        if self._sparse is None:
            return dense.T @ dense
        sparse = scale_explicit(self._sparse, roots, None)
        for places, matrices in blocks:
            where = (np.broadcast_to(side, matrices.shape).ravel() for side in (places[:, None], places))
            sparse = sparse + sp.csr_array((matrices.ravel(), tuple(where)), shape=(len(roots),) * 2) @ self._sparse
        transposed = sparse.T.tocsr()
        inner = (transposed @ sparse).toarray()
        if not dense.shape[1]:
            return inner
        total, (first, second) = np.empty((self.width, self.width)), self._places
        mixed = transposed @ dense
        for rows, columns, part in ((first, first, dense.T @ dense), (second, second, inner), (second, first, mixed)):
            total[grid(rows, columns)] = part
        total[grid(first, second)] = mixed.T
        return total


def grid(rows: Array, columns: Array) -> tuple[Array | slice, Array | slice]:
    """The index of a submatrix, by slices where that is possible."""
    lines, places = compact(rows), compact(columns)
    return (lines, places) if isinstance(lines, slice) or isinstance(places, slice) else (rows[:, None], columns)


class Congruence:
    """The Schur complement of one semidefinite cone in its unknowns: ⟨Aᵢ, V Aⱼ V⟩, where column j is the svec of Aⱼ."""

    def __init__(self, rows: Explicit) -> None:
        self._rows, self.side = rows, (isqrt(8 * rows.shape[0] + 1) - 1) // 2
        self.columns, self._used = np.unique(rows.indices), np.flatnonzero(np.diff(rows.indptr))
        count, used = len(self.columns), len(self._used)
        by_entries = 100 + 8e-3 * used**2 + 5e-4 * rows.nnz * (used + count)
        by_matrices = count * self.side**2 * (6e-3 + MICROSECONDS_PER_BLOCKED_OPERATION * (2 * self.side + count / 4))
        self._by_entries = by_entries < by_matrices or count * self.side**2 > 20 * CHUNK
        self.microseconds = 30 + (by_entries if self._by_entries else by_matrices)

    @cached_property
    def _matrices(self) -> Array:
        return from_svec(self._rows[:, self.columns].toarray().T)

    @cached_property
    def _entries(self) -> tuple[Array, Array, Explicit]:
        first, second = (index[self._used] for index in np.triu_indices(self.side))
        halved = scale_explicit(self._rows[self._used][:, self.columns], np.where(first == second, 0.5**0.5, 1.0), None)
        return first, second, sp.csr_array(halved)

    def of(self, factor: Array) -> Array:
        """V is factorᵀ factor."""
        if not self._by_entries:
            images = to_svec(factor @ self._matrices @ factor.T)
            return images @ images.T
        (first, second, rows), V = self._entries, factor.T @ factor
        total, step = np.zeros((len(self.columns),) * 2), max(int(CHUNK / max(len(first), 1)), 1)
        for start in range(0, len(first), step):
            span = slice(start, start + step)
            left, right = V.take(first[span], axis=1), V.take(second[span], axis=1)
            kernel = left[first] * right[second]
            kernel += right[first] * left[second]
            total += (rows if step >= len(first) else rows[span]).T @ (rows.T @ kernel).T
        return total
