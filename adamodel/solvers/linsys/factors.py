"""Factors of positive definite matrices. Where rounding has left one indefinite, its diagonal is raised a little."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from adamodel._typing import Array, Explicit
from adamodel.solvers.linsys.ldl import Ldl
from adamodel.solvers.linsys.system import MICROSECONDS_PER_BLOCKED_OPERATION, Solve


def cholesky(matrix: Array) -> Solve | None:
    """The solver of a dense matrix, whose upper triangle is overwritten."""
    diagonal = matrix.diagonal().copy()
    for lift in (0.0, 1e-14, 1e-12, 1e-9, 1e-6):
        if lift:
            below = np.tril(matrix, -1)
            matrix = below + below.T + np.diag(diagonal + lift * np.maximum(diagonal, 1e-3 * diagonal.max()))
        factor, failure = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not failure:
            return lambda rhs: _substitute(factor, rhs)  # noqa: B023
    return None


def _substitute(factor: Array, rhs: Array) -> Array:
    if rhs.ndim == 1 and len(rhs) > 120:  # LAPACK would first repack the whole factor
        return blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=True), lower=True, trans=1)
    return lapack.dpotrs(factor, rhs, lower=True)[0]


def banded_cholesky(new_band: Callable[[], Array]) -> Solve | None:
    """Row j of the band holds column j of the matrix, from the diagonal down."""
    for lift in (1e-15, 1e-12, 1e-9):
        band = new_band()
        band[:, 0] *= 1 + lift
        factor, failure = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
        if not failure:
            return lambda rhs: lapack.dpbtrs(factor, rhs, lower=True)[0]  # noqa: B023
    return None


class SparseFactors:
    """For a sequence of sparse matrices with similar patterns: a banded or sparse factor of each."""

    def __init__(self, fullest: Ldl) -> None:
        """`fullest` has the pattern that the matrices have when every row is active."""
        self.size, self._order, self._fullest = fullest.size, np.arange(fullest.size), fullest
        self._rank, self._width = self._order, 6  # the bandwidth when the order was last chosen

    def solver(self, matrix: Explicit) -> Solve | None:
        """None where rounding has made the matrix singular."""
        lines = np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        depth = self._rank[lines] - self._rank[matrix.indices]
        if depth.max() > 1.5 * self._width:
            depth = self._reordered(matrix, lines, depth)
        width = int(depth.max())
        # qdldl spends far more on each operation, so a band wins until it is quite wide.
        if (
            2 * MICROSECONDS_PER_BLOCKED_OPERATION * self.size * width * (width + 50)
            <= self._fullest.fill().microseconds + 0.03 * matrix.nnz
        ):
            return self._banded(matrix, depth, width)
        lower = np.flatnonzero(lines >= matrix.indices)
        places, ldl = (lines[lower], matrix.indices[lower]), self._fullest
        # With few rows active, a new ordering saves more than it costs.
        if 2 * len(lower) < len(ldl.keys) or (slots := ldl.slots_of(*places)) is None:
            ldl, slots = Ldl(self.size, *places), None
        return ldl.solve if ldl.factor(matrix.data[lower], 0.0, slots) else None

    def _reordered(self, matrix: Explicit, lines: Array, depth: Array) -> Array:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(sp.csr_matrix(matrix), symmetric_mode=True)
        rank = np.argsort(order)
        new_depth = rank[lines] - rank[matrix.indices]
        if new_depth.max() < depth.max():
            self._order, self._rank, depth = order, rank, new_depth
        self._width = int(depth.max())
        return depth

    def _banded(self, matrix: Explicit, depth: Array, width: int) -> Solve | None:
        order, rank, lower = self._order, self._rank, np.flatnonzero(depth >= 0)
        places, values = rank[matrix.indices[lower]] * (width + 1) + depth[lower], matrix.data[lower]

        def band() -> Array:
            filled = np.zeros((self.size, width + 1))
            filled.ravel()[places] = values
            return filled

        inverse = banded_cholesky(band)
        return None if inverse is None else lambda rhs: inverse(rhs[order])[rank]
