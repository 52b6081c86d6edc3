"""Functions of eigenvalues and singular values, and the semidefinite constraint."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular

from adamodel._typing import Array
from adamodel.atoms.affine import bmat, square_side, trace
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.quadratic import sum_squares
from adamodel.atoms.symmetry import Svec, asymmetry_error, symmetrized, symmetry_equations
from adamodel.expressions.base import NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import real_embedding
from adamodel.expressions.leaves import Variable
from adamodel.expressions.operation import Operation
from adamodel.expressions.shaping import Reshaped
from adamodel.oracles.base import Oracle
from adamodel.oracles.exponential import NegLog
from adamodel.oracles.extrema import SumLargest
from adamodel.oracles.norms import Norm1, NormInf
from adamodel.oracles.piecewise import NONNEG
from adamodel.oracles.power import Power
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.semidefinite import is_nearly_symmetric
from adamodel.oracles.spectral import Eigenvalues, SingularValues, from_svec, to_svec

__all__ = [
    "PSD",
    "lambda_max",
    "lambda_min",
    "lambda_sum_largest",
    "lambda_sum_smallest",
    "log_det",
    "matrix_frac",
    "normNuc",
    "sigma_max",
    "tr_inv",
]

SEMIDEFINITE_CONE = Eigenvalues(RowSum(NONNEG))


def _cholesky(matrix: Array) -> Array | None:
    """The lower factor of the symmetric part, or None if that is not positive definite."""
    factor, failed = (lapack.zpotrf if np.iscomplexobj(matrix) else lapack.dpotrf)(symmetrized(matrix), lower=True)
    return None if failed else factor


def _require_symmetric(name: str, matrix: Expression, value: Array) -> None:
    """Refuse asymmetric data. A matrix with variables gets equations instead, which hold only to a tolerance."""
    if matrix.fixed and not all(map(is_nearly_symmetric, real_embedding(value.reshape(-1, *value.shape[-2:])))):
        raise asymmetry_error(name, matrix)


class SingularValueNorm(Atom):
    takes_complex = True

    def __init__(self, name: str, matrix: Expression, norm: Oracle) -> None:
        if matrix.ndim != 2 or not matrix.size:
            raise ValueError(f"{name} needs a matrix with entries, but `{matrix}` has shape {matrix.shape}.")
        self.function_name, self._oracle = name, SingularValues(norm, *matrix.shape)
        super().__init__((matrix,), ())

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        if np.iscomplexobj(value):
            return self._oracle.function.value(np.linalg.svd(value, compute_uv=False)[None])[0]
        return self._oracle.value(value.reshape(1, -1))[0]

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def of_embeddings(self, matrix: Expression) -> Expression:
        """The same value from the real embedding of a complex argument, which has each singular value twice."""
        return sigma_max(matrix) if self.function_name == "sigma_max" else normNuc(matrix) / 2

    def oracle(self) -> Oracle:
        return self._oracle

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], self.args[0].size


class EigenvalueAtom(Atom):
    """A function of the eigenvalues of the symmetric part."""

    takes_complex = True

    def of_embeddings(self, matrix: Expression) -> Expression:
        """The same value from the real embedding of a complex argument, which has each eigenvalue twice."""
        return type(self)((matrix,), ()) / 2

    def own_domain(self) -> list[Constraint]:
        return [PSD(self.args[0])] if self.on_nonnegatives else self.requirements()

    def rows(self) -> tuple[Expression, int]:
        packed = Svec(self.args[0])
        return packed, packed.shape[-1]


class ExtremeEigenvalues(EigenvalueAtom):
    """The sum of the k largest, or smallest, eigenvalues of a matrix that has to be symmetric."""

    def __init__(self, name: str, matrix: Expression, k: Any, largest: bool) -> None:
        if not isinstance(k, Real) or not float(k) > 0:
            raise ValueError(f"{name} needs a positive number k, not {k!r}.")
        self.function_name, self.k = name, float(k)
        self.convex_function, self.concave_function = largest, not largest
        if not square_side(name, matrix, batched=True):
            raise ValueError(f"{name} needs a matrix with entries, but `{matrix}` has shape {matrix.shape}.")
        super().__init__((matrix,), matrix.shape[:-2])

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        if not np.isfinite(value).all():
            return np.full(self.shape, np.nan)
        _require_symmetric(self.function_name, self.args[0], value)
        weights = np.clip(self.k - np.arange(value.shape[-1]), 0.0, 1.0)
        return np.linalg.eigvalsh(symmetrized(value)) @ (weights[::-1] if self.convex_function else weights)

    def of_embeddings(self, matrix: Expression) -> Expression:
        if self.k == 1:
            return ExtremeEigenvalues(self.function_name, matrix, 1, self.convex_function)
        return ExtremeEigenvalues(self.function_name, matrix, 2 * self.k, self.convex_function) / 2

    def definition(self) -> Definition | None:
        matrix = self.args[0]
        return Definition(trace(matrix), self.requirements()) if self.k >= matrix.shape[-1] else None

    def oracle(self) -> Oracle:
        return Eigenvalues(SumLargest(self.k))

    def rows(self) -> tuple[Expression, int]:
        packed, width = super().rows()
        return packed if self.convex_function else -packed, width

    def requirements(self) -> list[Constraint]:
        return symmetry_equations(self.args[0])

    def settings(self) -> list[str]:
        return [f"{self.k:g}"] if "sum" in self.function_name else []


class LogDet(EigenvalueAtom):
    function_name = "log_det"
    convex_function, concave_function, on_nonnegatives = False, True, True

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        factor = _cholesky(value)
        return np.float64(-np.inf) if factor is None else 2 * np.log(factor.diagonal().real).sum()

    def oracle(self) -> Oracle:
        return Eigenvalues(RowSum(NegLog()))


class TraceOfInverse(EigenvalueAtom):
    function_name, on_nonnegatives = "tr_inv", True

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        factor, copies = _cholesky(real_embedding(value)), 1 + np.iscomplexobj(value)
        return np.float64(np.inf) if factor is None else (lapack.dtrtri(factor, lower=True)[0] ** 2).sum() / copies

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def oracle(self) -> Oracle:
        return Eigenvalues(RowSum(Power(-1.0)))


class InverseRoot(Operation):
    """R with RᵀR = P⁻¹, found from the value of a fixed P each time it is evaluated."""

    function_name = "inverse_factor"

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        _require_symmetric("matrix_frac", self.args[0], value)
        factor = _cholesky(value)
        if factor is None:
            raise ValueError(
                f"matrix_frac needs a positive definite matrix, but the smallest eigenvalue of `{self.args[0]}` is "
                f"{np.linalg.eigvalsh(symmetrized(value))[0]:.3g}. Check the data, or add a multiple of the identity."
            )
        return lapack.dtrtri(factor, lower=True)[0]


class MatrixFraction(Atom):
    function_name, takes_complex = "matrix_frac", True

    def numeric(self, x: Any, matrix: Any) -> Any:  # type: ignore[override]
        _require_symmetric("matrix_frac", self.args[1], matrix)
        columns, factor = x.reshape(len(matrix), -1), _cholesky(matrix)
        if factor is not None:
            return (np.abs(solve_triangular(factor, columns, lower=True, check_finite=False)) ** 2).sum()
        # The best matrix is often singular, with x in its range; a solve meets both only to its tolerance.
        eigenvalues, vectors = np.linalg.eigh(symmetrized(matrix))
        squares, largest = (np.abs(vectors.conj().T @ columns) ** 2).sum(axis=1), np.abs(eigenvalues).max()
        null = eigenvalues <= max(-2 * eigenvalues[0], 1e-14 * largest)
        if eigenvalues[0] < -1e-6 * largest or squares[null].sum() > 1e-10 * squares.sum():
            return np.float64(np.inf)
        return (squares[~null] / eigenvalues[~null]).sum()

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def own_domain(self) -> list[Constraint]:
        return [] if self.args[1].fixed else [PSD(self.args[1])]

    def definition(self) -> Definition:
        x, matrix = self.args
        columns = x if x.ndim == 2 else Reshaped(x, (x.size, 1))
        if matrix.fixed:
            return Definition(sum_squares(InverseRoot((matrix,), matrix.shape) @ columns))
        bound = Variable((columns.shape[1],) * 2, symmetric=True)
        schur = PSD(bmat([[matrix, columns], [columns.T, bound]]))
        return Definition(trace(bound), [schur, *symmetry_equations(matrix)])


class PSD(Constraint):
    """The symmetric part of a square matrix, or of each in a stack, is positive semidefinite: `expr >> 0`.

    Of a complex matrix it is the Hermitian part.
    """

    takes_complex = True

    def __init__(self, expr: Any) -> None:
        self.expr = cast(expr)
        square_side("A semidefinite constraint", self.expr, batched=True)
        super().__init__((self.expr,), self.expr.shape)

    def rows(self) -> tuple[Expression, int]:
        packed = Svec(self.expr)
        return packed, packed.shape[-1]

    def oracle(self) -> Oracle:
        return SEMIDEFINITE_CONE

    def dual_from(self, normal: Array) -> Any:
        side = self.shape[-1]
        return 0.0 - from_svec(normal.reshape(*self.shape[:-2], side * (side + 1) // 2))

    def residual_at(self, *values: Array) -> Array:
        packed = to_svec(symmetrized(real_embedding(values[0])))
        if not np.isfinite(packed).all():
            return np.array(np.nan)
        return np.array(0.0 - SEMIDEFINITE_CONE.spectrum(packed).min(initial=0.0))

    def name(self) -> str:
        return f"{str(self.expr).removesuffix(' - 0')} >> 0"


def normNuc(A: Any) -> Expression:
    """The nuclear norm: the sum of the singular values."""
    return SingularValueNorm("normNuc", cast(A), Norm1())


def sigma_max(A: Any) -> Expression:
    """The spectral norm: the largest singular value."""
    return SingularValueNorm("sigma_max", cast(A), NormInf())


def lambda_max(A: Any) -> Expression:
    """The largest eigenvalue. It constrains the matrix to be symmetric."""
    return ExtremeEigenvalues("lambda_max", cast(A), 1, largest=True)


def lambda_min(X: Any) -> Expression:
    """The smallest eigenvalue. It constrains the matrix to be symmetric."""
    return ExtremeEigenvalues("lambda_min", cast(X), 1, largest=False)


def lambda_sum_largest(X: Any, k: float) -> Expression:
    """The sum of the k largest eigenvalues, where k may be fractional. It constrains the matrix to be symmetric."""
    return ExtremeEigenvalues("lambda_sum_largest", cast(X), k, largest=True)


def lambda_sum_smallest(X: Any, k: float) -> Expression:
    """The sum of the k smallest eigenvalues, where k may be fractional. It constrains the matrix to be symmetric."""
    return ExtremeEigenvalues("lambda_sum_smallest", cast(X), k, largest=False)


def log_det(A: Any) -> Expression:
    """The logarithm of the determinant of the symmetric part, which it constrains to be positive definite."""
    matrix = cast(A)
    square_side("log_det", matrix)
    return LogDet((matrix,), ())


def tr_inv(X: Any) -> Expression:
    """The trace of the inverse of the symmetric part, which it constrains to be positive definite."""
    matrix = cast(X)
    square_side("tr_inv", matrix)
    return TraceOfInverse((matrix,), ())


def matrix_frac(X: Any, P: Any) -> Expression:
    """trace(Xᵀ P⁻¹ X) for a vector or matrix X. It constrains P to be symmetric and positive semidefinite."""
    x, matrix = cast(X), cast(P)
    side = square_side("matrix_frac", matrix)
    if x.ndim > 2 or (x.shape or (1,))[0] != side:
        raise ValueError(f"matrix_frac needs a vector or matrix of {side} rows, but `{x}` has shape {x.shape}.")
    return MatrixFraction((x, matrix), ())
