"""Atoms that print as the user wrote them, whatever they stand for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom, AxisAtom, Definition
from adamodel.expressions.base import NOT_MONOTONE, Expression, Sign
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.operation import by_sign
from adamodel.expressions.traversal import evaluate, postorder


class Reduction(AxisAtom):
    """A function along an axis whose oracle gives its value. `options` are printed before the axis."""

    needs_entries = True

    def __init__(self, name: str, x: Any, axis: Any, keepdims: bool, options: Sequence[str] = ()) -> None:
        if isinstance(axis, Expression):
            raise ValueError(
                f"The second argument of {name} is an axis, not `{axis}`. "
                "To compare expressions entry by entry, use maximum or minimum."
            )
        self.function_name, self.options = name, options
        super().__init__(x, axis, keepdims)
        if self.needs_entries and not self.axes.width:
            raise ValueError(f"`{self}` has no entries to work on: its argument has shape {self.args[0].shape}.")

    def of_rows(self, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self.oracle().value(rows)
        return values if self.convex_function else 0.0 - values

    def settings(self) -> list[str]:
        return [*self.options, *super().settings()]


class Shorthand(Atom):
    """A name for `meaning`, an expression built on `args`.

    `direction` is its monotonicity; None says that it rises with the magnitude of its argument.
    """

    takes_complex = True  # if its meaning does

    def __init__(
        self,
        name: str,
        args: Sequence[Expression],
        meaning: Expression,
        options: Sequence[str] = (),
        *,
        direction: int | None = NOT_MONOTONE,
        concave: bool = False,
        sign: Sign | None = None,
    ) -> None:
        self.function_name, self.meaning, self.options = name, meaning, options
        self.convex_function, self.concave_function = not concave, concave
        self._direction, self._known_sign = direction, sign
        super().__init__(args, meaning.shape)

    def definition(self) -> Definition:
        return Definition(self.meaning)

    def own_domain(self) -> list[Constraint]:
        given = set(map(id, self.args))
        added = postorder([self.meaning], lambda node: () if id(node) in given else node.args)
        return [rule for node in added if id(node) not in given and not node.fixed for rule in node.own_domain()]

    def numeric(self, *values: Any) -> Array:
        known = {id(arg): value for arg, value in zip(self.args, values, strict=True)}
        order = postorder([self.meaning], lambda node: () if id(node) in known else node.args)
        return evaluate(order, known)[id(self.meaning)]

    def own_sign(self) -> Sign:
        return self._known_sign or self.meaning.signs

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[position]) if self._direction is None else self._direction

    def settings(self) -> list[str]:
        return list(self.options)


def fixed_number(value: Any, what: str) -> float:
    """A setting that shapes the model, and so cannot be a Parameter."""
    if type(value) in (int, float) and value == value:
        return float(value)
    if isinstance(value, Expression) and value.fixed and not value.parameters():
        value = value.value
    if (
        isinstance(value, Expression | str)
        or value is None
        or np.size(value) != 1
        or value != value
        or np.iscomplexobj(value)
    ):
        raise ValueError(f"{what} must be a plain number, not `{value}`.")
    return float(np.asarray(value).item())
