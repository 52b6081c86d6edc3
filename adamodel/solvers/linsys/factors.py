"""Factors of positive definite matrices. Where rounding has left one indefinite, its diagonal is raised a little."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from adamodel._typing import Array, Explicit
from adamodel.solvers.linsys.system import LARGEST_DENSE, Solve

LARGEST_ENVELOPE_WORK = 5e10  # beyond this, a sparse LU could run for minutes with no way to stop it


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
    """For a sequence of sparse matrices with similar patterns: a banded, sparse or dense factor of each."""

    def __init__(self, size: int) -> None:
        self.size, self._order = size, np.arange(size)
        self._rank, self._width = self._order, 6  # the bandwidth when the order was last chosen

    def solver(self, matrix: Explicit) -> Solve | None:
        """None where a factor would fill in too much, or rounding has made the matrix singular."""
        lines = np.repeat(np.arange(self.size), np.diff(matrix.indptr))
        depth = self._rank[lines] - self._rank[matrix.indices]
        if depth.max() > 1.5 * self._width:
            depth = self._reordered(matrix, lines, depth)
        width = int(depth.max())
        # A sparse LU spends far more on each operation, so a band wins until it is quite wide.
        if width <= 60 + 2.5 * np.sqrt(self.size) and width * self.size <= 6e7:
            return self._banded(matrix, depth, width)
        if matrix.nnz > 8 * self.size:  # near-trees fill in little, whatever their envelope
            work = float((np.maximum.reduceat(depth, matrix.indptr[:-1]).astype(float) ** 2).sum())
            if self.size <= LARGEST_DENSE and work > 0.1 * self.size**3:
                return cholesky(matrix.toarray())
            if work > LARGEST_ENVELOPE_WORK * (1 if work > 0.01 * self.size**3 else 10):
                return None
        return _lu(matrix)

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


def _lu(matrix: Explicit) -> Solve | None:
    from scipy.sparse.linalg import splu

    for lift in (1e-15, 1e-12, 1e-9):
        lifted = sp.csr_array(matrix + sp.diags_array(lift * matrix.diagonal())).T
        lifted.indices, lifted.indptr = lifted.indices.astype(np.intc), lifted.indptr.astype(np.intc)
        try:
            return splu(
                lifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
            ).solve
        except RuntimeError:  # exactly singular
            continue
    return None
