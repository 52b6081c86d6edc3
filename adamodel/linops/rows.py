"""Light sparse matrices for the many small maps of a model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Index, Numbers


class Rows:
    """A sparse matrix with the same number of stored entries in every row, and no fixed number of columns.

    Row i is the sum of `values[i, j]` at column `columns[i, j]`; columns may repeat and values may be zero.
    Indexing, scaling and composing are one or two NumPy calls, a small fraction of what SciPy's formats cost.
    """

    __slots__ = ("columns", "values")

    def __init__(self, columns: Array, values: Array) -> None:
        self.columns, self.values = columns, values

    @staticmethod
    def picking(index: Array, weights: Array | None = None) -> Rows:
        """Row i is `weights[i]` at column `index[i]`."""
        columns = index.reshape(-1, 1)
        return Rows(columns, np.ones(columns.shape) if weights is None else weights.reshape(-1, 1))

    @staticmethod
    def on_columns(columns: Array, matrix: Array) -> Rows:
        """A dense matrix whose j-th column is column `columns[j]`."""
        return Rows(columns.reshape(1, -1).repeat(len(matrix), axis=0), matrix)

    @staticmethod
    def adding(parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        columns = np.concatenate([part.columns for part in parts], axis=1)
        return Rows(columns, np.concatenate([part.values for part in parts], axis=1)).tidied()

    @staticmethod
    def stacking(parts: Sequence[Rows]) -> Rows:
        width = max(part.width for part in parts)
        if all(part.width == width for part in parts):
            return Rows(np.concatenate([p.columns for p in parts]), np.concatenate([p.values for p in parts]))
        shape = (sum(part.height for part in parts), width)
        stack, start = Rows(np.zeros(shape, dtype=np.intp), np.zeros(shape)), 0
        for part in parts:
            stack.columns[start : start + part.height, : part.width] = part.columns
            stack.values[start : start + part.height, : part.width] = part.values
            start += part.height
        return stack

    @property
    def height(self) -> int:
        return self.columns.shape[0]

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def take(self, index: Index) -> Rows:
        return Rows(self.columns[index], self.values[index])

    def times(self, factor: Numbers) -> Rows:
        return Rows(self.columns, self.values * (factor if isinstance(factor, float) else factor[:, None]))

    def after(self, inner: Rows) -> Rows:
        """self @ inner."""
        shape = (self.height, self.width * inner.width)
        values = self.values[:, :, None] * inner.values[self.columns]
        product = Rows(inner.columns[self.columns].reshape(shape), values.reshape(shape))
        return product.tidied() if min(self.width, inner.width) > 1 else product

    def condensed(self) -> tuple[Array, Array]:
        """The columns in use, and the dense matrix on them."""
        used, local = np.unique(self.columns, return_inverse=True)
        return used, Rows(local.reshape(self.columns.shape), self.values).dense(len(used))

    def tidied(self) -> Rows:
        """The same matrix with repeated columns added up, so that widths cannot grow without bound."""
        if self.width <= 8 or not self.height:
            return self
        first = self.columns[0]
        if len(set(first.tolist())) > 0.7 * self.width:
            return self
        matrix = self.sparse(int(self.columns.max()) + 1)
        counts = np.diff(matrix.indptr)
        stored = np.arange(max(counts.max(), 1)) < counts[:, None]
        tidy = Rows(np.zeros(stored.shape, dtype=np.intp), np.zeros(stored.shape))
        tidy.columns[stored], tidy.values[stored] = matrix.indices, matrix.data
        return tidy

    def single_entries(self) -> tuple[Array, Array] | None:
        """The column and value of each row, if no row touches two columns."""
        if self.width == 1:
            return self.columns[:, 0], self.values[:, 0]
        if self.height == 0:
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        stored = self.values != 0
        if len(set(self.columns[0][stored[0]].tolist())) > 1:
            return None
        leading = self.columns[np.arange(self.height), stored.argmax(axis=1)]
        return None if (stored & (self.columns != leading[:, None])).any() else (leading, self.values.sum(axis=1))

    def forward(self, x: Array) -> Array:
        return np.einsum("ij,ij->i", self.values, x[self.columns])

    def adjoint(self, y: Array, width: int) -> Array:
        return np.bincount(self.columns.ravel(), (self.values * y[:, None]).ravel(), width).astype(float, copy=False)

    def dense(self, width: int) -> Array:
        flat = self.columns + width * np.arange(self.height)[:, None]
        total = np.bincount(flat.ravel(), self.values.ravel(), self.height * width)
        return total.reshape(self.height, width).astype(float, copy=False)

    def sparse(self, width: int) -> Explicit:
        starts = self.width * np.arange(self.height + 1)
        matrix = sp.csr_array((self.values.flatten(), self.columns.flatten(), starts), shape=(self.height, width))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
