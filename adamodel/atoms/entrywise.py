"""Entrywise atoms that are piecewise linear, exponential or logarithmic."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from adamodel._typing import Array, Shape
from adamodel.atoms.base import Definition, EntrywiseAtom
from adamodel.expressions.arithmetic import multiply, respelled
from adamodel.expressions.base import (
    DECREASING,
    INCREASING,
    NONNEGATIVE,
    NONPOSITIVE,
    NOT_MONOTONE,
    Expression,
    Sign,
    cast,
)
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import by_sign
from adamodel.expressions.shaping import Broadcast, stack
from adamodel.oracles.base import Oracle
from adamodel.oracles.exponential import Exp, Logistic, NegEntropy, NegLog, RelativeEntropy, XExp
from adamodel.oracles.piecewise import ABS, POS, PiecewiseLinear
from adamodel.oracles.special import LogGamma, NegLogNormalCdf

__all__ = [
    "abs",
    "entr",
    "exp",
    "kl_div",
    "log",
    "log1p",
    "log_normcdf",
    "loggamma",
    "logistic",
    "maximum",
    "minimum",
    "neg",
    "pos",
    "rel_entr",
    "scalene",
    "xexp",
]


def known_data(expression: Expression) -> Array | None:
    """The value of an expression that holds neither variables nor parameters; None for any other."""
    return densified(expression.value) if expression.fixed and not expression.parameters() else None


def broadcast(expression: Expression, shape: Shape) -> Expression:
    return expression if expression.shape == shape else Broadcast(expression, shape)


class Unary(EntrywiseAtom):
    """An entrywise atom of one argument, with a monotonicity and a sign that most often do not depend on it."""

    direction = NOT_MONOTONE
    result_sign: Sign = (False, False)

    def __init__(self, x: Any) -> None:
        super().__init__(x)

    def monotonicity(self, position: int) -> int:
        return self.direction

    def own_sign(self) -> Sign:
        return self.result_sign


class abs(Unary):
    """|x|, entry by entry."""

    function_name, result_sign, takes_complex = "abs", NONNEGATIVE, True

    def numeric(self, *values: Any) -> Array:
        return np.abs(values[0])

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[0])

    def oracle(self) -> Oracle:
        return ABS

    def pieces(self) -> list[Expression]:
        x = self.args[0]
        # A curved argument has a known sign, which makes the concave piece redundant.
        return [piece for piece in (x, -x) if piece.convex]


class pos(Unary):
    """max(x, 0), entry by entry."""

    function_name, direction = "pos", INCREASING

    def numeric(self, *values: Any) -> Array:
        return np.maximum(values[0], 0.0)

    def own_sign(self) -> Sign:
        return True, self.args[0].is_nonpos()

    def oracle(self) -> Oracle:
        return POS

    def pieces(self) -> list[Expression]:
        return [self.args[0], Constant(0.0)]


class neg(Unary):
    """max(−x, 0), entry by entry: the size of the negative part."""

    function_name, direction = "neg", DECREASING

    def numeric(self, *values: Any) -> Array:
        return np.maximum(-values[0], 0.0)

    def own_sign(self) -> Sign:
        return True, self.args[0].is_nonneg()

    def definition(self) -> Definition:
        return Definition(pos(-self.args[0]))


class scalene(EntrywiseAtom):
    """alpha · pos(x) + beta · neg(x), entry by entry. It is convex for nonnegative alpha and beta."""

    function_name = "scalene"

    def __init__(self, x: Any, alpha: Any, beta: Any) -> None:
        slopes = [cast(alpha), cast(beta)]
        for slope in slopes:
            if not slope.fixed:
                raise ValueError(f"The slope `{slope}` of scalene holds a variable. Use a constant or a Parameter.")
        self.convex_function = all(slope.is_nonneg() for slope in slopes)
        self.concave_function = not self.convex_function and all(slope.is_nonpos() for slope in slopes)
        super().__init__(x, *slopes)

    def numeric(self, *values: Any) -> Array:
        x, alpha, beta = values
        return np.where(x > 0, alpha * x, -beta * x)

    def own_sign(self) -> Sign:
        x, alpha, beta = self.args
        reached = [slope for slope, unused in ((alpha, x.is_nonpos()), (beta, x.is_nonneg())) if not unused]
        return all(slope.is_nonneg() for slope in reached), all(slope.is_nonpos() for slope in reached)

    def definition(self) -> Definition | None:
        x, alpha, beta = self.args
        if self.convex_function and alpha.size == beta.size == 1:
            return None
        x = broadcast(x, self.shape)
        return Definition(multiply(alpha + beta, pos(x)) - multiply(beta, x))

    def oracle(self) -> Oracle:
        alpha, beta = (densified(slope.value).item() for slope in self.args[1:])
        return PiecewiseLinear(-beta, alpha)

    def pieces(self) -> list[Expression] | None:
        x, alpha, beta = self.args
        return [multiply(alpha, x), -multiply(beta, x)] if self.convex_function else None


class maximum(EntrywiseAtom):
    """The largest of the arguments, entry by entry, with broadcasting."""

    function_name, has_oracle = "maximum", False

    def __init__(self, arg1: Any, arg2: Any, *args: Any) -> None:
        super().__init__(arg1, arg2, *args)

    def numeric(self, *values: Any) -> Array:
        return reduce(np.maximum, values)

    def monotonicity(self, position: int) -> int:
        return INCREASING

    def own_sign(self) -> Sign:
        return any(arg.is_nonneg() for arg in self.args), all(arg.is_nonpos() for arg in self.args)

    def definition(self) -> Definition | None:
        if len(self.args) > 2:
            return None
        other, floor = sorted(self.args, key=lambda arg: arg.fixed)
        data = known_data(floor)
        if data is not None and not data.any():
            return Definition(pos(broadcast(other, self.shape)))
        if other.is_affine() and floor.is_affine() and (data is None or np.isfinite(data).all()):
            return Definition(broadcast(floor, self.shape) + pos(other - floor))
        return None

    def pieces(self) -> list[Expression]:
        return list(self.args)


class minimum(EntrywiseAtom):
    """The smallest of the arguments, entry by entry, with broadcasting."""

    function_name, convex_function, concave_function = "minimum", False, True

    def __init__(self, arg1: Any, arg2: Any, *args: Any) -> None:
        super().__init__(arg1, arg2, *args)

    def numeric(self, *values: Any) -> Array:
        return reduce(np.minimum, values)

    def monotonicity(self, position: int) -> int:
        return INCREASING

    def own_sign(self) -> Sign:
        return all(arg.is_nonneg() for arg in self.args), any(arg.is_nonpos() for arg in self.args)

    def definition(self) -> Definition:
        return Definition(-maximum(*(-arg for arg in self.args)))


class exp(Unary):
    """eˣ, entry by entry."""

    function_name, direction, result_sign = "exp", INCREASING, NONNEGATIVE

    def numeric(self, *values: Any) -> Array:
        return np.exp(values[0])

    def oracle(self) -> Oracle:
        return Exp()


class logistic(Unary):
    """log(1 + eˣ), entry by entry. For labelled data, see `logistic_loss`."""

    function_name, direction, result_sign = "logistic", INCREASING, NONNEGATIVE

    def numeric(self, *values: Any) -> Array:
        return Logistic().value(values[0])

    def oracle(self) -> Oracle:
        return Logistic()


class xexp(Unary):
    """x eˣ, entry by entry. It counts as convex only where x is known to be nonnegative."""

    function_name, direction, on_nonnegatives = "xexp", INCREASING, True

    def __init__(self, x: Any) -> None:
        x = cast(x)
        self.convex_function = x.is_nonneg()
        super().__init__(x)

    def numeric(self, *values: Any) -> Array:
        return values[0] * np.exp(values[0])

    def own_sign(self) -> Sign:
        return self.args[0].signs

    def oracle(self) -> Oracle:
        return XExp()


def log(x: Any) -> Expression:
    """The natural logarithm, entry by entry. It implies x > 0."""
    return respelled("log", Log(x))


class Log(Unary):
    function_name, direction, on_nonnegatives = "log", INCREASING, True
    convex_function, concave_function = False, True

    def numeric(self, *values: Any) -> Array:
        return np.log(values[0])

    def oracle(self) -> Oracle:
        return NegLog()


def log1p(x: Any) -> Expression:
    """log(1 + x), entry by entry. It implies x > −1."""
    return respelled("log1p", Log1p(x))


class Log1p(Unary):
    function_name, direction = "log1p", INCREASING
    convex_function, concave_function = False, True

    def numeric(self, *values: Any) -> Array:
        return np.log1p(values[0])

    def own_sign(self) -> Sign:
        return self.args[0].signs

    def definition(self) -> Definition:
        return Definition(log(self.args[0] + 1.0))

    def own_domain(self) -> list[Constraint]:
        return [self.args[0] >= -1]


class entr(Unary):
    """−x log(x), entry by entry, and 0 at 0. It implies x ≥ 0."""

    function_name, convex_function, concave_function, on_nonnegatives = "entr", False, True, True

    def numeric(self, *values: Any) -> Array:
        return special.entr(values[0])

    def oracle(self) -> Oracle:
        return NegEntropy()


class rel_entr(EntrywiseAtom):
    """x log(x/y), entry by entry, and 0 where x is 0. It implies x ≥ 0 and y ≥ 0."""

    function_name, on_nonnegatives = "rel_entr", True

    def __init__(self, x: Any, y: Any) -> None:
        super().__init__(x, y)

    def numeric(self, *values: Any) -> Array:
        return special.rel_entr(*values)

    def monotonicity(self, position: int) -> int:
        return DECREASING if position else NOT_MONOTONE

    def definition(self) -> Definition | None:
        """With data on one side, it is a function of one number, which has a cheaper prox."""
        x, y = self.args
        if (data := _nonnegative_data(y)) is not None:
            if data.all():
                return Definition(-multiply(y, entr(x / y)))
            entries, zero = broadcast(x, self.shape), np.broadcast_to(data == 0, self.shape)
            scaled = multiply(~zero, entries) / np.where(data > 0, data, 1.0) + zero  # 1 where y is 0, so x must be
            return Definition(-multiply(y, entr(scaled)), [entries[zero] == 0])
        if (data := _nonnegative_data(x)) is not None:
            return Definition(-multiply(x, log(y / (x if data.all() else np.where(data > 0, data, 1.0)))))
        return None

    def oracle(self) -> Oracle:
        return RelativeEntropy()

    def rows(self) -> tuple[Expression, int]:
        return stack([broadcast(arg, self.shape) for arg in self.args], axis=-1), 2


def _nonnegative_data(expression: Expression) -> Array | None:
    data = known_data(expression)
    return data if data is not None and data.any() and (data >= 0).all() else None


class kl_div(EntrywiseAtom):
    """x log(x/y) − x + y, entry by entry. It implies x ≥ 0 and y ≥ 0."""

    function_name, on_nonnegatives = "kl_div", True

    def __init__(self, x: Any, y: Any) -> None:
        super().__init__(x, y)

    def numeric(self, *values: Any) -> Array:
        return special.kl_div(*values)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def definition(self) -> Definition:
        x, y = self.args
        return Definition(rel_entr(x, y) + (y - x))


class log_normcdf(Unary):
    """The logarithm of the standard normal distribution function, entry by entry. Unlike CVXPY's, it is exact."""

    function_name, direction, result_sign = "log_normcdf", INCREASING, NONPOSITIVE
    convex_function, concave_function = False, True

    def numeric(self, *values: Any) -> Array:
        return special.log_ndtr(values[0])

    def oracle(self) -> Oracle:
        return NegLogNormalCdf()


class loggamma(Unary):
    """The logarithm of the gamma function, entry by entry. It implies x > 0. Unlike CVXPY's, it is exact."""

    function_name, on_nonnegatives = "loggamma", True

    def numeric(self, *values: Any) -> Array:
        return LogGamma().value(values[0])

    def oracle(self) -> Oracle:
        return LogGamma()
