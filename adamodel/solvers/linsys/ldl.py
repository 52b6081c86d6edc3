"""Sparse LDLᵀ factors by qdldl, with one ordering and one symbolic analysis for all matrices of a pattern."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Numbers
from adamodel.solvers.linsys.fill import Fill, bounded_fill

LONGEST_TRIAL = 1.5e5  # microseconds


class Ldl:
    """Symmetric matrices whose entries lie at (rows, columns) in either triangle. Entries at one place add up.

    The places must include the whole diagonal.
    """

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size = size
        self._solver: Any = None
        self._fill: Fill | None = None
        keys = np.maximum(rows, columns).astype(np.int64) * size + np.minimum(rows, columns)
        keys, self.slots = np.unique(keys, return_inverse=True)
        self.keys = keys
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._upper = sp.csc_matrix((np.ones(len(keys)), keys % size, starts), shape=(size, size))
        self._diagonal = starts[1:] - 1

    def fill(self, rival: float = 0.0) -> Fill:
        """The real fill, if a bound shows that it is cheap to find beside the price `rival`. Otherwise that bound."""
        if self._fill is None:
            if self._solver is None:
                enough = min(min(2 * rival, 20_000 + 0.3 * rival) + 2000 + 0.1 * len(self.keys), LONGEST_TRIAL)
                self._fill = bounded_fill(self._upper, enough)
                if not 100 + 0.01 * len(self.keys) < self._fill.microseconds <= enough:
                    return self._fill
                self.factor_summed(np.zeros(len(self.keys)), 1.0)
            self._fill = Fill.of(np.diff(self._solver.factors()[0].indptr))
        return self._fill

    def slots_of(self, rows: Array, columns: Array) -> Array | None:
        """For other places, with rows ≥ columns. None unless they are all among this pattern's."""
        keys = rows.astype(np.int64) * self.size + columns
        slots = np.searchsorted(self.keys, keys)
        return slots if np.array_equal(self.keys[slots], keys) else None

    def factor(self, values: Array, shifts: Numbers, slots: Array | None = None) -> bool:
        """Of the matrix with `shifts` added to its diagonal."""
        return self.factor_summed(np.bincount(self.slots if slots is None else slots, values, len(self.keys)), shifts)

    def factor_summed(self, values: Array, shifts: Numbers) -> bool:
        """With one value for each slot."""
        import qdldl

        data = self._upper.data
        data[:] = values
        data[self._diagonal] = data[self._diagonal] * (1 + 2e-15) + shifts  # so that no pivot cancels to nothing
        try:
            if self._solver is not None:
                self._solver.update(self._upper, upper=True)
                return True
            self._solver = qdldl.Solver(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a pivot is exactly zero
            return False
        return True

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs) if rhs.ndim == 1 else np.transpose([self._solver.solve(part) for part in rhs.T])


def pairs_in_rows(matrix: Explicit) -> tuple[Array, Array]:
    """Each pair of entries of one row of a CSR matrix, once and row by row, as the places of the two in its data."""
    lengths = np.diff(matrix.indptr)
    lines = np.repeat(np.arange(len(lengths)), lengths)
    partners = matrix.indptr[1:][lines] - np.arange(len(lines))
    first = np.repeat(np.arange(len(lines)), partners)
    return first, first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
