"""A sparse matrix as a list of its entries. On a few thousand of them, SciPy's checks cost more than the work."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import prefers_dense
from adamodel.linops.base import Matrix

ROUNDING = 2e-15  # of a sum, relative to the magnitudes of its terms
BIG = 300_000  # from this many entries on, a copy has to be worth its memory


def snapped(values: Array, sizes: Array) -> Array:
    """Zero in place of each sum that is only the rounding of terms whose magnitudes add up to `sizes`."""
    return np.where(np.abs(values) <= ROUNDING * sizes, 0.0, values)


def spans(starts: Array, counts: Array) -> Array:
    """The ranges from each start, of each count, one after the other."""
    return np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)


def run_starts(keys: Array) -> Array:
    """A mask of the first in each run of equal keys."""
    first = np.ones(len(keys), dtype=bool)
    first[1:] = keys[1:] != keys[:-1]
    return first


@dataclass
class Entries:
    """Nonzero `values`, sorted by row and then by column. The arrays are never written to."""

    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, int]

    @staticmethod
    def of(matrix: Explicit) -> Entries:
        if isinstance(matrix, np.ndarray):
            flat = matrix.ravel()
            stored = np.flatnonzero(flat != 0)
            return Entries(*np.divmod(stored, matrix.shape[1]), flat[stored], (matrix.shape[0], matrix.shape[1]))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        columns = matrix.indices if matrix.nnz > BIG else matrix.indices.astype(np.intp)  # which indexes faster
        rows = np.arange(matrix.shape[0], dtype=columns.dtype).repeat(matrix.indptr[1:] - matrix.indptr[:-1])
        entries = Entries(rows, columns, matrix.data, matrix.shape)
        return entries if matrix.data.all() else entries.where(matrix.data != 0)

    @staticmethod
    def added(parts: list[Entries]) -> Entries:
        """The sum of lists in any order, without the entries that cancel."""
        shape = parts[0].shape
        keys = np.concatenate([part.rows * np.int64(shape[1]) + part.columns for part in parts])
        order = keys.argsort(kind="stable")
        keys, values = keys[order], np.concatenate([part.values for part in parts])[order]
        first = run_starts(keys)
        if not first.all():
            runs = first.cumsum() - 1
            keys, values = keys[first], snapped(np.bincount(runs, values), np.bincount(runs, np.abs(values)))
        stored = values != 0
        rows, columns = np.divmod(keys[stored], shape[1])
        return Entries(rows, columns, values[stored], shape)

    @cached_property
    def row_counts(self) -> Array:
        return np.bincount(self.rows, minlength=self.shape[0])

    @cached_property
    def row_starts(self) -> Array:
        return self.row_counts.cumsum() - self.row_counts

    def where(self, chosen: Array) -> Entries:
        return Entries(self.rows[chosen], self.columns[chosen], self.values[chosen], self.shape)

    def without_rows(self, rows: Array) -> Entries:
        kept = np.ones(self.shape[0], dtype=bool)
        kept[rows] = False
        return self.where(kept[self.rows])

    def forward(self, x: Array) -> Array:
        return _sums(self.rows, self.values * x[self.columns], self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _sums(self.columns, self.values * y[self.rows], self.shape[1])

    @cached_property
    def magnitudes(self) -> Entries:
        return Entries(self.rows, self.columns, np.abs(self.values), self.shape)

    def matrix(self) -> Matrix:
        """In the storage whose products are faster."""
        if prefers_dense(self.shape, len(self.values)):
            dense = np.zeros(self.shape)
            dense[self.rows, self.columns] = self.values
            return Matrix(dense)
        pointers = np.append(self.row_starts, len(self.values)).astype(np.int32)
        return Matrix(sp.csr_array((self.values, self.columns.astype(np.int32), pointers), shape=self.shape))


def _sums(index: Array, terms: Array, length: int) -> Array:
    return np.bincount(index, terms, length) if len(index) else np.zeros(length)  # of nothing, NumPy gives integers
