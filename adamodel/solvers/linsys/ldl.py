"""Sparse LDLᵀ factors by qdldl, with one ordering and one symbolic analysis for all matrices of a pattern."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Numbers
from adamodel.solvers.linsys.fill import Fill, bounded_fill


class Ldl:
    """Symmetric matrices whose entries lie at (rows, columns) in either triangle. Entries at one place add up.

    The places must include the whole diagonal.
    """

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size = size
        self._solver: Any = None
        keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
        keys, self._slots = np.unique(keys, return_inverse=True)
        self.keys = keys
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._upper = sp.csc_matrix((np.ones(len(keys)), keys % size, starts), shape=(size, size))
        self._diagonal = starts[1:] - 1

    @cached_property
    def fill(self) -> Fill:
        """A bound before the first factor, and the real fill after it."""
        return bounded_fill(self._upper)

    def slots_of(self, rows: Array, columns: Array) -> Array | None:
        """For other places, with rows ≥ columns. None unless they are all among this pattern's."""
        keys = rows.astype(np.int64) * self.size + columns
        slots = np.searchsorted(self.keys, keys)
        return slots if np.array_equal(self.keys[slots], keys) else None

    def factor(self, values: Array, shifts: Numbers, slots: Array | None = None) -> bool:
        """Of the matrix with `shifts` added to its diagonal."""
        import qdldl

        data = self._upper.data
        data[:] = np.bincount(self._slots if slots is None else slots, values, len(data))
        data[self._diagonal] = data[self._diagonal] * (1 + 2e-15) + shifts  # so that no pivot cancels to nothing
        try:
            if self._solver is not None:
                self._solver.update(self._upper, upper=True)
                return True
            self._solver = qdldl.Solver(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a pivot is exactly zero
            return False
        if "fill" in vars(self) and self.fill.microseconds > 3000:
            self.fill = Fill.of(np.diff(self._solver.factors()[0].indptr))
        return True

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs) if rhs.ndim == 1 else np.transpose([self._solver.solve(part) for part in rhs.T])


def pairs_in_rows(matrix: Explicit) -> tuple[Array, Array, Array]:
    """Each pair of entries of one row of a CSR matrix, once: the row, and the places of the two in its data."""
    lengths = np.diff(matrix.indptr)
    lines = np.repeat(np.arange(len(lengths)), lengths)
    partners = matrix.indptr[1:][lines] - np.arange(len(lines))
    first = np.repeat(np.arange(len(lines)), partners)
    return lines[first], first, first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
