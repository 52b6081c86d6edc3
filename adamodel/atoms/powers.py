"""Powers, with the compositions under them that are smooth."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms import entrywise
from adamodel.atoms.base import Atom, Definition, EntrywiseAtom
from adamodel.atoms.entrywise import Unary, known_data
from adamodel.error import DCPError
from adamodel.expressions.arithmetic import multiply, respelled
from adamodel.expressions.base import DECREASING, INCREASING, NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import by_sign
from adamodel.oracles.base import Oracle
from adamodel.oracles.power import Power, SquaredPos
from adamodel.oracles.quadratic import Square

__all__ = ["inv_pos", "power", "sqrt", "square"]


class PowerAtom(EntrywiseAtom):
    """xᵖ for a number p. With `symmetric` it is |x|ᵖ, which an even power always is."""

    def __init__(self, x: Any, p: float, name: str = "power", symmetric: bool = False) -> None:
        self.p, self.function_name = p, name
        self.symmetric = symmetric or (p > 0 and p % 2 == 0)
        self.convex_function, self.concave_function = not 0 < p < 1, 0 <= p <= 1
        self.on_nonnegatives = not self.symmetric and p not in (0, 1)
        super().__init__(x)
        if p == 0:
            self.convex = self.concave = True

    def numeric(self, *values: Any) -> Array:
        return (np.abs(values[0]) if self.symmetric and self.p != 2 else values[0]) ** self.p

    def monotonicity(self, position: int) -> int:
        if self.symmetric:
            return by_sign(self.args[0])
        return INCREASING if self.p > 0 else DECREASING

    def own_sign(self) -> Sign:
        return self.args[0].signs if self.p == 1 else NONNEGATIVE

    def definition(self) -> Definition | None:
        x, p = self.args[0], self.p
        if p in (0, 1):
            return Definition(x if p else Constant(np.ones(self.shape)))
        raised = x.raised_to(p) if hasattr(x, "raised_to") else None
        if raised is not None:
            return Definition(raised)
        if p > 1 and isinstance(x, entrywise.abs):
            return Definition(PowerAtom(x.args[0], p, "square" if p == 2 else "abs_power", symmetric=True))
        excess = _under_positive_part(x) if p == 2 else None
        return None if excess is None else Definition(SquaredPosAtom(excess))

    def oracle(self) -> Oracle:
        if self.p == 2:
            return Square()
        # An argument that cannot be negative needs no bound, and without one the power is smooth.
        return Power(self.p, self.symmetric or (self.p > 2 and self.args[0].is_nonneg()))

    def text(self, *args: str) -> str:
        if self.function_name == "abs_power":
            return f"power(abs({args[0]}), {self.p:g})"
        return f"power({args[0]}, {self.p:g})" if self.function_name == "power" else super().text(*args)


def _under_positive_part(expression: Expression) -> Expression | None:
    """The e for which `expression` is pos(e), by its own definition or a chain of them."""
    while not isinstance(expression, entrywise.pos):
        definition = expression.definition() if isinstance(expression, Atom) and expression.entrywise else None
        if definition is None or definition.constraints:
            return None
        expression = definition.expression
    return expression.args[0]


class SquaredPosAtom(Unary):
    direction, result_sign = INCREASING, NONNEGATIVE

    def numeric(self, *values: Any) -> Array:
        return SquaredPos().value(values[0])

    def oracle(self) -> Oracle:
        return SquaredPos()

    def text(self, *args: str) -> str:
        return f"square(pos({args[0]}))"


class FixedBasePower(EntrywiseAtom):
    """bˣ for data or a Parameter b."""

    function_name = "power"

    def __init__(self, base: Expression, exponent: Expression) -> None:
        data = known_data(base)
        if not exponent.fixed and not (base.is_nonneg() if data is None else (data > 0).all()):
            raise ValueError(
                f"`{base} ** {exponent}` needs a positive base. Use positive data, or a Parameter with pos=True."
            )
        self.rate = entrywise.log(base) if data is None or exponent.fixed else Constant(np.log(data))
        super().__init__(base, exponent)

    def numeric(self, *values: Any) -> Array:
        return values[0] ** values[1]

    def monotonicity(self, position: int) -> int:
        return by_sign(self.rate)

    def own_sign(self) -> Sign:
        return self.args[0].is_nonneg(), False

    def definition(self) -> Definition:
        return Definition(entrywise.exp(multiply(self.rate, self.args[1])))


class ParameterPower(EntrywiseAtom):
    """xᵖ for a Parameter p. Its curvature depends on the value of p, so only a geometric program can hold it."""

    function_name = "power"
    convex_function = concave_function = False
    on_nonnegatives = True
    obstacle = (
        "Whether a power is convex or concave depends on the value of the exponent. "
        "Give the exponent as a number, and build the problem again for each value."
    )

    def numeric(self, *values: Any) -> Array:
        return values[0] ** values[1]

    def own_sign(self) -> Sign:
        return self.args[0].is_nonneg(), False


def power(x: Any, p: Any, max_denom: int = 1024, approx: bool = True) -> Expression:
    """xᵖ, entry by entry: concave for 0 < p < 1, and otherwise convex.

    It implies x ≥ 0 unless p is 0, 1 or a positive even integer. With positive data for x, p may be any expression.
    The exponent is used exactly, so CVXPY's `max_denom` and `approx` have no effect.
    """
    base, exponent = cast(x), cast(p)
    if exponent.complex:
        raise ValueError(f"The exponent of `{base}` is complex. Use a real number.")
    data = known_data(exponent)
    if data is not None and data.shape == ():
        if not np.isfinite(data):
            raise ValueError(f"The exponent of `{base}` is {data}. Use a finite number.")
        atom = PowerAtom(base, float(data))
        return respelled("sqrt", atom) if atom.p == 0.5 else atom
    if base.fixed:
        return FixedBasePower(base, exponent)
    if exponent.fixed and exponent.shape:
        raise ValueError(
            f"The exponent of `{base}` has shape {exponent.shape}, but must be one number. "
            "Raise each slice to its own power, as in `x[:2] ** 2` and `x[2:] ** 4`."
        )
    if exponent.fixed:
        return ParameterPower(base, exponent)
    raise DCPError(f"`{base} ** {exponent}` has variables in both base and exponent. One of them must be constant.")


def square(x: Any) -> Expression:
    """x², entry by entry."""
    return PowerAtom(x, 2.0, "square")


def sqrt(x: Any) -> Expression:
    """√x, entry by entry. It implies x ≥ 0."""
    return respelled("sqrt", PowerAtom(x, 0.5, "sqrt"))


def inv_pos(x: Any) -> Expression:
    """1/x, entry by entry. It implies x > 0."""
    return PowerAtom(x, -1.0, "inv_pos")
