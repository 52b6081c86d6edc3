"""Functions that are not convex but have convex level sets, for `solve(qcp=True)`."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from adamodel._typing import Array
from adamodel.atoms.affine import square_side
from adamodel.atoms.base import Atom
from adamodel.atoms.entrywise import Unary
from adamodel.expressions.base import INCREASING, NONNEGATIVE, Sign, cast
from adamodel.expressions.operation import by_sign

__all__ = ["ceil", "condition_number", "dist_ratio", "floor", "gen_lambda_max", "length", "sign"]

DECIMALS = 4  # a solver's 3 + 1e-9 must not have the ceiling 4; CVXPY rounds at the same place
RESOLUTION = 10.0**-DECIMALS


class QuasiAtom(Atom):
    """It has a value anywhere, but a model can hold it only through the rules in rewriting/quasiconvex."""

    convex_function = concave_function = False
    obstacle = "Make it the whole objective, or compare it with a constant, and solve with qcp=True."


class Step(QuasiAtom, Unary):
    """An increasing function with integer values."""

    direction = INCREASING

    def own_sign(self) -> Sign:
        return self.args[0].signs

    def last_at_most(self, level: Array) -> Array:
        """The largest argument whose value is at most an integer. A strict end is moved in by RESOLUTION."""
        raise NotImplementedError

    def first_at_least(self, level: Array) -> Array:
        """Likewise the least argument whose value is at least an integer."""
        raise NotImplementedError


class ceil(Step):
    """The least integer not below x, entry by entry, once x is rounded to 4 decimals. Quasilinear."""

    function_name = "ceil"

    def numeric(self, *values: Any) -> Array:
        return np.ceil(np.round(values[0], DECIMALS)) + 0.0

    def last_at_most(self, level: Array) -> Array:
        return level

    def first_at_least(self, level: Array) -> Array:
        return level - 1 + RESOLUTION


class floor(Step):
    """The greatest integer not above x, entry by entry, once x is rounded to 4 decimals. Quasilinear."""

    function_name = "floor"

    def numeric(self, *values: Any) -> Array:
        return np.floor(np.round(values[0], DECIMALS)) + 0.0

    def last_at_most(self, level: Array) -> Array:
        return level + 1 - RESOLUTION

    def first_at_least(self, level: Array) -> Array:
        return level


class sign(Step):
    """1 where x > 0, and −1 elsewhere, even at 0. Quasilinear."""

    function_name = "sign"

    def numeric(self, *values: Any) -> Array:
        return np.where(values[0] > 0, 1.0, -1.0)

    def own_sign(self) -> Sign:
        return self.args[0].is_pos(), self.args[0].is_nonpos()

    def last_at_most(self, level: Array) -> Array:
        return np.select([level >= 1, level >= -1], [np.inf, 0.0], -np.inf)

    def first_at_least(self, level: Array) -> Array:
        return np.select([level <= -1, level <= 1], [-np.inf, RESOLUTION], np.inf)


class length(QuasiAtom):
    """The position, from 1, of the last entry of a vector above 1e-4 in size; 0 if there is none. Quasiconvex."""

    function_name = "length"

    def __init__(self, x: Any) -> None:
        vector = cast(x)
        if not vector.is_vector():
            raise ValueError(f"length takes a vector, but `{vector}` has shape {vector.shape}. Flatten it.")
        super().__init__((vector,), ())

    def numeric(self, *values: Any) -> Any:
        return np.float64(np.flatnonzero(np.abs(values[0]) > RESOLUTION).max(initial=-1) + 1)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[0])


class dist_ratio(QuasiAtom):
    """‖x − a‖₂ / ‖x − b‖₂ for data a and b. It implies that x is no nearer to b than to a. Quasiconvex."""

    function_name = "dist_ratio"

    def __init__(self, x: Any, a: Any, b: Any) -> None:
        point, *ends = cast(x), cast(a), cast(b)
        for end in ends:
            if not end.fixed or end.shape not in ((), point.shape):
                raise ValueError(f"dist_ratio needs data or Parameters of the shape of `{point}`, not `{end}`.")
        super().__init__((point, *ends), ())

    def numeric(self, *values: Any) -> Any:
        x, a, b = values
        return np.linalg.norm(np.ravel(x - a)) / np.linalg.norm(np.ravel(x - b))

    def own_sign(self) -> Sign:
        return NONNEGATIVE


class gen_lambda_max(QuasiAtom):
    """The largest λ with A v = λ B v. It implies that both are symmetric and B is positive definite. Quasiconvex."""

    function_name = "gen_lambda_max"

    def __init__(self, A: Any, B: Any) -> None:
        pair = cast(A), cast(B)
        if len({square_side(self.function_name, matrix) for matrix in pair}) > 1:
            raise ValueError(f"gen_lambda_max needs matrices of one shape, not {pair[0].shape} and {pair[1].shape}.")
        super().__init__(pair, ())

    def numeric(self, *values: Any) -> Any:
        try:
            return scipy.linalg.eigvalsh(*values)[-1]
        except (np.linalg.LinAlgError, ValueError):  # B is not definite
            return np.float64(np.inf)


class condition_number(QuasiAtom):
    """The largest eigenvalue over the smallest. It implies a symmetric, positive definite matrix. Quasiconvex."""

    function_name = "condition_number"

    def __init__(self, A: Any) -> None:
        matrix = cast(A)
        square_side(self.function_name, matrix)
        super().__init__((matrix,), ())

    def numeric(self, *values: Any) -> Any:
        eigenvalues = np.linalg.eigvalsh(values[0]) if np.isfinite(values[0]).all() else [0.0]
        return eigenvalues[-1] / eigenvalues[0] if eigenvalues[0] > 0 else np.float64(np.inf)

    def own_sign(self) -> Sign:
        return NONNEGATIVE
