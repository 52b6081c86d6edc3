"""A user's function, and the atom that applies it to an expression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.atoms.base import Atom
from adamodel.expressions.base import DECREASING, INCREASING, NOT_MONOTONE, UNKNOWN, Expression, Sign, cast
from adamodel.oracles.base import Oracle

EDGE_ROUNDING = 1e-9  # relative; a point this little outside the domain counts as on its edge


class Behaviour(NamedTuple):
    """What is known of a function, counting it as infinite outside its domain."""

    rises: bool = False
    falls: bool = False
    nonneg: bool = False
    nonpos: bool = False

    def negated(self) -> Behaviour:
        return Behaviour(self.falls, self.rises, self.nonpos, self.nonneg)


class CustomFunction:
    """Call it on an expression, as any atom. It has `name`, `curvature` and `domain`, and prints what is known."""

    entrywise: bool

    def __init__(
        self, name: str, concave: bool, domain: tuple[float, float], behaviour: Mapping[Sign, Behaviour]
    ) -> None:
        """`behaviour` is that of the oracle, which is convex, by the sign of the argument."""
        self.name, self.concave, self.domain, self._behaviour = name, concave, domain, behaviour

    def __call__(self, x: Any) -> Expression:
        return CustomAtom(self, cast(x))

    def current(self) -> CustomFunction:
        """The function for the present values of its parameters."""
        return self

    @property
    def curvature(self) -> str:
        return "CONCAVE" if self.concave else "CONVEX"

    def behaviour(self, signs: Sign = UNKNOWN) -> Behaviour:
        known = self._behaviour.get(signs, self._behaviour[UNKNOWN])
        return known.negated() if self.concave else known

    def oracle(self, shape: Shape) -> Oracle:
        """For an argument of that shape. Of a concave function, it is the negative."""
        raise NotImplementedError

    def check_before_use(self, shape: Shape) -> None:
        """Raise if the oracle cannot be trusted."""

    def check_at(self, argument: Array) -> None:
        """Raise if the oracle cannot be trusted at a point that may be an answer."""

    def facts(self) -> list[str]:
        words = ("increasing", "decreasing", "nonnegative", "nonpositive")
        facts = [self.curvature.lower(), *(word for word, holds in zip(words, self.behaviour(), strict=True) if holds)]
        lower, upper = self.domain
        return facts + ([f"defined from {lower:g} to {upper:g}"] if np.isfinite(self.domain).any() else [])

    def __repr__(self) -> str:
        return f"{self.name}: {', '.join(self.facts())}"


class CustomAtom(Atom):
    def __init__(self, function: CustomFunction, x: Expression, *parameters: Expression) -> None:
        if not (function.entrywise or x.size):
            raise ValueError(f"{function.name} has no entries to work on: `{x}` has shape {x.shape}.")
        self.function, self.function_name, self.entrywise = function, function.name, function.entrywise
        self.convex_function, self.concave_function = not function.concave, function.concave
        self._in_a_model = False
        super().__init__((x, *parameters), x.shape if function.entrywise else ())

    def function_at(self, values: Sequence[Any]) -> CustomFunction:
        """For these values of the parameters."""
        return self.function

    def numeric(self, *values: Any) -> Array:
        argument, function = np.asarray(values[0], dtype=float), self.function_at(values[1:])
        nearest = np.clip(argument, *function.domain)
        argument = np.where(np.abs(nearest - argument) <= EDGE_ROUNDING * np.abs(nearest), nearest, argument)
        rows = argument.reshape(-1 if self.entrywise else (1, -1))
        with np.errstate(all="ignore"):
            result = function.oracle(argument.shape).value(rows).reshape(self.shape)
            # A solve evaluates the model before it calls a point optimal, so this is the last word on the oracle.
            if self._in_a_model and np.isfinite(result).all():
                function.check_at(argument)
        return 0.0 - result if function.concave else result

    def own_sign(self) -> Sign:
        behaviour = self.function.behaviour(self.args[0].signs)
        return behaviour.nonneg, behaviour.nonpos

    def monotonicity(self, position: int) -> int:
        behaviour = self.function.behaviour(self.args[0].signs)
        return INCREASING if behaviour.rises else DECREASING if behaviour.falls else NOT_MONOTONE

    def oracle(self) -> Oracle:
        self.function.check_before_use(self.args[0].shape)
        self._in_a_model = True
        return self.function.oracle(self.args[0].shape)

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], 1 if self.entrywise else self.args[0].size
