"""Functions of positive numbers that are not convex, for `solve(gp=True)`."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.affine import RunningSum, cumsum, square_side
from adamodel.atoms.base import Atom, AxisAtom, EntrywiseAtom
from adamodel.expressions.arithmetic import multiply
from adamodel.expressions.base import NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.leaves import Constant
from adamodel.expressions.products import MatMul
from adamodel.expressions.shaping import hstack

__all__ = ["cumprod", "diff_pos", "eye_minus_inv", "gmatmul", "one_minus_pos", "pf_eigenvalue", "prod", "resolvent"]


class LogLogAtom(Atom):
    """It has a value anywhere, but a model can hold it only through the rules in rewriting/geometric."""

    convex_function = concave_function = False
    obstacle = "It belongs in a geometric program: declare the variables with pos=True, and solve with gp=True."

    def own_sign(self) -> Sign:
        return NONNEGATIVE


class Product(LogLogAtom, AxisAtom):
    function_name = "prod"

    def of_rows(self, rows: Array) -> Array:
        return rows.prod(axis=1)

    def own_sign(self) -> Sign:
        return self.args[0].is_nonneg(), False


def prod(expr: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The product of the entries, or along an axis. A list counts as its items side by side. Log-log affine."""
    return Product(hstack(expr) if isinstance(expr, list) and axis is None else expr, axis, keepdims)


class RunningProduct(LogLogAtom):
    function_name = "cumprod"

    def __init__(self, sums: RunningSum) -> None:
        self.axis, self._settings = sums.axis, sums.settings()
        super().__init__(sums.args, sums.shape)

    def numeric(self, *values: Any) -> Array:
        return np.cumprod(values[0].reshape(self.shape), self.axis)

    def own_sign(self) -> Sign:
        return self.args[0].is_nonneg(), False

    def settings(self) -> list[str]:
        return self._settings


def cumprod(expr: Any, axis: int | None = 0) -> Expression:
    """The running products along an axis. Log-log affine."""
    operand = cast(expr)
    sums = cumsum(operand, axis)
    return RunningProduct(sums) if isinstance(sums, RunningSum) and sums is not operand else operand


class gmatmul(LogLogAtom):
    """The matrix product in the exponents, exp(A @ log(X)), for data or a Parameter A. Log-log affine."""

    function_name = "gmatmul"

    def __init__(self, A: Any, X: Any) -> None:
        exponents, base = cast(A), cast(X)
        if not exponents.fixed:
            raise ValueError(f"The exponents `{exponents}` of gmatmul hold a variable. Use data or a Parameter.")
        super().__init__((exponents, base), MatMul(exponents, base).shape)

    def numeric(self, *values: Any) -> Array:
        return np.exp(values[0] @ np.log(values[1]))


class one_minus_pos(LogLogAtom, EntrywiseAtom):
    """1 − x, entry by entry. It implies 0 < x < 1. Log-log concave and decreasing."""

    function_name = "one_minus_pos"

    def __init__(self, x: Any) -> None:
        super().__init__(x)

    def numeric(self, *values: Any) -> Array:
        return 1.0 - values[0]


def diff_pos(x: Any, y: Any) -> Expression:
    """x − y, entry by entry. It implies x > y > 0. Log-log concave, increasing in x and decreasing in y."""
    return multiply(x, one_minus_pos(cast(y) / x))


class pf_eigenvalue(LogLogAtom):
    """The spectral radius of a positive square matrix, its Perron-Frobenius eigenvalue. Log-log convex, increasing."""

    function_name = "pf_eigenvalue"

    def __init__(self, X: Any) -> None:
        matrix = cast(X)
        square_side(self.function_name, matrix)
        super().__init__((matrix,), ())

    def numeric(self, *values: Any) -> Array:
        return spectral_radius(values[0])


def spectral_radius(matrix: Array) -> Any:
    return np.abs(np.linalg.eigvals(matrix)).max() if np.isfinite(matrix).all() else np.float64(np.inf)


class eye_minus_inv(LogLogAtom):
    """(I − X)⁻¹ for a positive square X. It implies a spectral radius below 1. Log-log convex and increasing."""

    function_name = "eye_minus_inv"

    def __init__(self, X: Any) -> None:
        matrix = cast(X)
        square_side(self.function_name, matrix)
        super().__init__((matrix,), matrix.shape)

    def numeric(self, *values: Any) -> Array:
        try:
            return np.linalg.inv(np.eye(self.shape[0]) - values[0])
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.inf)


def resolvent(X: Any, s: Any) -> Expression:
    """(s I − X)⁻¹ for a positive square X. It implies a spectral radius below s. Log-log convex."""
    shift = cast(s)
    if shift.size != 1 or (isinstance(shift, Constant) and not shift.is_pos()):
        raise ValueError(f"s in resolvent must be a positive scalar, not `{shift}`.")
    return eye_minus_inv(cast(X) / shift) / shift
