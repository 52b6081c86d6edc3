"""The parts of a complex expression, and ways to vouch for the structure of a matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel.expressions.base import INCREASING, NOT_MONOTONE, UNKNOWN, Expression, Sign, cast
from adamodel.expressions.data import applied, densified, is_operator
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import LinearOperation

__all__ = ["conj", "hermitian_wrap", "imag", "real", "skew_symmetric_wrap", "symmetric_wrap"]


class Part(LinearOperation):
    """The real or the imaginary part of a complex expression."""

    real_valued = keeps_sparse = True

    def __init__(self, name: str, operand: Expression) -> None:
        self.function_name = name
        super().__init__((operand,), operand.shape)

    def monotonicity(self, position: int) -> int:
        return INCREASING if self.function_name == "real" else NOT_MONOTONE

    def own_sign(self) -> Sign:
        return UNKNOWN

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return getattr(value if sp.issparse(value) else densified(value), self.function_name).copy()


class Conjugate(LinearOperation):
    function_name, keeps_sparse = "conj", True

    def monotonicity(self, position: int) -> int:
        return NOT_MONOTONE

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        if not is_operator(value):
            return value.conj()
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            value.shape,
            matvec=lambda x: applied(value, x.conj().reshape(-1, 1)).conj(),
            rmatvec=lambda y: applied(value, y.reshape(-1, 1), transposed=True),
            dtype=complex,
        )


class Vouched(LinearOperation):
    """A square matrix as it is, with the user's word for the structure in its name."""

    keeps_sparse = True

    def __init__(self, name: str, matrix: Expression) -> None:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"{name} needs a square matrix, but `{matrix}` has shape {matrix.shape}.")
        if matrix.complex and "symmetric" in name:
            raise ValueError(f"{name} needs a real matrix, and `{matrix}` is complex. See hermitian_wrap.")
        self.function_name = name
        super().__init__((matrix,), matrix.shape)

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return value

    def linearize(self, form: Any) -> Any:  # type: ignore[override]
        return form


def real(expr: Any) -> Expression:
    """The real part, entry by entry."""
    operand = cast(expr)
    return Part("real", operand) if operand.complex else operand


def imag(expr: Any) -> Expression:
    """The imaginary part, entry by entry."""
    operand = cast(expr)
    if operand.complex:
        return Part("imag", operand)
    return 0.0 * operand if operand.is_affine() and not operand.fixed else Constant(np.zeros(operand.shape))


def conj(expr: Any) -> Expression:
    """The complex conjugate, entry by entry. `X.H` is its transpose."""
    operand = cast(expr)
    return Conjugate((operand,), operand.shape) if operand.complex else operand


def hermitian_wrap(arg: Any) -> Expression:
    """Vouch that a matrix is Hermitian, so that its trace counts as real."""
    return Vouched("hermitian_wrap", cast(arg))


def symmetric_wrap(arg: Any) -> Expression:
    """Vouch that a real matrix is symmetric."""
    return Vouched("symmetric_wrap", cast(arg))


def skew_symmetric_wrap(arg: Any) -> Expression:
    """Vouch that a real matrix is the negative of its transpose."""
    return Vouched("skew_symmetric_wrap", cast(arg))
