"""Tests and factors of the matrix of a quadratic form. Both work at unit diagonal, so that units do not matter."""

from __future__ import annotations

from math import sqrt

import numpy as np
import scipy.sparse as sp
from scipy.linalg import issymmetric, lapack
from scipy.sparse.linalg import ArpackError, eigsh, splu

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import as_dense, listed, scale_explicit

ENTRY_ROUNDING = 2e-6  # what sums in single precision leave in an entry, at unit diagonal
NOISE = 2e-13  # entries this far below the largest may be nothing but rounding in double precision
FAINTEST_NOISE = 1e-19  # and those this far below it are too small to be its rounding
SMALL_SIDE = 96  # up to here a dense Cholesky factor costs next to nothing, and wakes no BLAS thread
LARGEST_DENSIFIED = 1500  # a sparse matrix up to this side may be copied to find its eigenvalues


def _stored(matrix: Explicit) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _largest(matrix: Explicit) -> float:
    return float(np.abs(matrix.diagonal()).max(initial=0.0) or np.abs(_stored(matrix)).max(initial=0.0) or 1.0)


def _tiny_rows(matrix: Explicit) -> Array:
    """The rows whose entries are all as small as the rounding of the largest."""
    noise = NOISE * _largest(matrix)
    faint = np.flatnonzero(np.abs(matrix.diagonal()) <= noise)
    if not len(faint) or isinstance(matrix, np.ndarray):
        return faint[np.abs(matrix[faint]).max(axis=1, initial=0.0) <= noise] if len(faint) else faint
    values, rows, _ = listed(matrix)
    return faint[np.bincount(rows, np.abs(values) > noise, matrix.shape[0])[faint] == 0]


def _cancelled_rows(matrix: Explicit, sign: float) -> Array:
    """The tiny rows that cancellation may have left, as against a part of the matrix that is in far smaller units.

    Their diagonal entries have either sign, and are multiples of the last digit of what was subtracted.
    """
    tiny = _tiny_rows(matrix)
    diagonal = sign * matrix.diagonal()[tiny]
    return tiny[(diagonal < 0).any() | (diagonal >= FAINTEST_NOISE * _largest(matrix))]


def _units(matrix: Explicit, rounding: Array | None = None) -> Array:
    """The square roots of the diagonal's magnitudes, with a floor for zeros and for the rows `rounding`."""
    sizes = np.abs(matrix.diagonal())
    if rounding is not None:
        sizes[rounding] = 0.0
    return np.sqrt(np.where(sizes > 0, sizes, _largest(matrix) * NOISE / ENTRY_ROUNDING))


def _at_unit_diagonal(matrix: Explicit, units: Array, sign: float = 1.0) -> Explicit:
    """A scaled copy, dense if it is small."""
    return scale_explicit(as_dense(matrix) if len(units) <= SMALL_SIDE else matrix, sign / units, 1 / units)


def symmetric_part(matrix: Explicit) -> Explicit:
    """The matrix itself, without a copy, if it is symmetric."""
    if isinstance(matrix, np.ndarray):
        return matrix if issymmetric(matrix) else (matrix + matrix.T) / 2
    return sp.csr_array((matrix + matrix.T) / 2) if (matrix != matrix.T).nnz else matrix


def is_nearly_symmetric(matrix: Explicit) -> bool:
    units = _units(matrix, _cancelled_rows(matrix, np.sign(matrix.diagonal().sum())))
    gaps = scale_explicit(matrix - matrix.T, 1 / units, 1 / units)
    sizes = scale_explicit(matrix, 1 / units, 1 / units)
    return np.abs(_stored(gaps)).max(initial=0.0) <= 10 * ENTRY_ROUNDING * np.abs(_stored(sizes)).max(initial=1.0)


def _cholesky(matrix: Explicit, shift: float) -> Explicit | None:
    """R with RᵀR = matrix + shift · I, or None if that is not positive definite. A dense operand is overwritten."""
    side = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        matrix.flat[:: side + 1] += shift
        factor, failed = lapack.dpotrf(matrix if matrix.flags.f_contiguous else matrix.T, overwrite_a=True)
        return None if failed else factor
    shifted = sp.csc_array(matrix + shift * sp.eye_array(side))
    try:
        # With every pivot taken on the diagonal, the U of this LU factorization is the D Lᵀ of L D Lᵀ.
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if (lu.perm_r != lu.perm_c).any() or not (pivots > 0).all():
        return None
    return scale_explicit(sp.csr_array(lu.U[:, lu.perm_c]), 1 / np.sqrt(pivots), None)


def is_semidefinite(matrix: Explicit, sign: float = 1.0, trusted: bool = False) -> bool:
    """Whether sign · matrix, which is symmetric, is positive semidefinite up to rounding.

    Of a `trusted` matrix only the diagonal and a leading block are looked at, and with more slack.
    """
    units = _units(matrix, _tiny_rows(matrix) if trusted else _cancelled_rows(matrix, sign))
    slack = ENTRY_ROUNDING * sqrt(len(units)) * (30 if trusted else 1)
    if (sign * matrix.diagonal() < -slack * units**2).any():
        return False
    if trusted and len(units) > SMALL_SIDE:
        matrix, units = matrix[:SMALL_SIDE, :SMALL_SIDE], units[:SMALL_SIDE]
    scaled = _at_unit_diagonal(matrix, units, sign)
    if not isinstance(scaled, np.ndarray) and (abs(scaled).sum(axis=1) <= 2 * scaled.diagonal() + slack).all():
        return True
    return not len(units) or _cholesky(scaled, slack) is not None


def smallest_eigenvalue(matrix: Explicit) -> float | None:
    """For an error message. None if an iteration on a big sparse matrix does not find it soon."""
    side = matrix.shape[0]
    if side <= LARGEST_DENSIFIED:
        return float(np.linalg.eigvalsh(as_dense(matrix))[0])
    start, rounds = np.random.default_rng(0).standard_normal(side), min(1 + 500_000 // side, 100)
    try:
        return float(eigsh(matrix, 1, which="SA", v0=start, tol=1e-2, maxiter=rounds, return_eigenvectors=False)[0])
    except ArpackError:
        return None


def square_root(matrix: Explicit) -> Explicit | None:
    """A square R with RᵀR = matrix, for a matrix that is positive semidefinite up to rounding; else None."""
    diagonal = matrix.diagonal()
    if np.count_nonzero(_stored(matrix)) == np.count_nonzero(diagonal):
        return sp.diags_array(np.sqrt(np.maximum(diagonal, 0.0)), format="csr")
    factor = _root_in_units(matrix, _units(matrix))
    return _root_in_units(matrix, _units(matrix, _tiny_rows(matrix))) if factor is None else factor


def _root_in_units(matrix: Explicit, units: Array) -> Explicit | None:
    side, is_dense = len(units), isinstance(matrix, np.ndarray)
    # A sparse factor has no way round a zero pivot, so a singular matrix is shifted by a rounding error.
    factor = _cholesky(_at_unit_diagonal(matrix, units), 0.0 if is_dense or side <= SMALL_SIDE else 1e-13)
    slack = 30 * ENTRY_ROUNDING * sqrt(side)
    if factor is None and (is_dense or side <= LARGEST_DENSIFIED):
        eigenvalues, vectors = np.linalg.eigh(as_dense(_at_unit_diagonal(matrix, units)))
        if eigenvalues[0] < -slack:
            return None
        factor = np.sqrt(np.where(eigenvalues > 1e-14 * eigenvalues[-1], eigenvalues, 0.0))[:, None] * vectors.T
    shift = 1e-11
    while factor is None and shift < slack:
        factor, shift = _cholesky(_at_unit_diagonal(matrix, units), shift), 30 * shift
    return None if factor is None else scale_explicit(factor, None, units)
