"""Atoms that hold a model of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from adamodel._typing import Shape
from adamodel.atoms.base import Atom, Definition
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Leaf, Variable, of_type
from adamodel.expressions.substitution import substituted, with_args
from adamodel.expressions.traversal import postorder


class Implicit(Atom):
    """A function of the leaves in `parts`, which are expressions and constraints, other than the variables `own`.

    Those leaves are its arguments, after the `leading` ones. Each use of it gets new variables in place of `own`.
    """

    implicit = True

    def __init__(
        self,
        parts: Sequence[Any],
        own: Sequence[Variable] = (),
        leading: Sequence[Expression] = (),
        shape: Shape = (),
    ) -> None:
        self.own = tuple(own)
        self.parts: tuple[Any, ...] = (*parts, *(rule for variable in own for rule in _bounds(variable)))
        hidden = set(map(id, own))
        self.formal = tuple(leaf for leaf in of_type(Leaf, self.parts) if id(leaf) not in hidden)
        super().__init__((*leading, *self.formal), shape)
        self.holds_complex |= any(node.complex for node in of_type(Expression, self.parts))

    def parts_at(self, args: Sequence[Expression], parts: Sequence[Any] | None = None) -> list[Any]:
        """The parts, with `args` for its arguments. The bounds of its own variables come last, as constraints."""
        given = args[len(args) - len(self.formal) :]
        replacements = {id(leaf): arg for leaf, arg in zip(self.formal, given, strict=True)}
        replacements |= {id(variable): loose_copy(variable) for variable in self.own}
        return substituted(self.parts if parts is None else parts, replacements)


def written_out(
    roots: Sequence[Any], define: Callable[[Any], Definition | None]
) -> tuple[list[Any], list[tuple[Constraint, Atom]]]:
    """The expressions and constraints with their implicit atoms replaced by the definitions that `define` gives;
    and the constraints of those definitions, each with its atom.

    The value of such an atom takes a solve, and is infinite a rounding away from its domain. This has neither fault.
    """
    definitions: dict[int, Definition] = {}

    def below(node: Any) -> Sequence[Any]:
        if isinstance(node, Atom) and node.implicit and not node.fixed and (definition := define(node)) is not None:
            definitions[id(node)] = definition
            return [definition.expression, *definition.constraints]
        return node.args

    twins: dict[int, Any] = {}
    added: list[tuple[Constraint, Any]] = []
    for node in postorder(roots, below):
        if (definition := definitions.get(id(node))) is None:
            twins[id(node)] = with_args(node, [twins[id(arg)] for arg in node.args])
        else:
            twins[id(node)] = twins[id(definition.expression)]
            added += [(twins[id(rule)], node) for rule in definition.constraints]
    return [twins[id(root)] for root in roots], added


def _bounds(variable: Variable) -> list[Constraint]:
    lower, upper = variable.bounds
    return [*([] if lower is None else [variable >= lower]), *([] if upper is None else [variable <= upper])]


def loose_copy(variable: Leaf) -> Variable:
    """A new variable with the same attributes, and of its bounds only the sign."""
    signs = {"nonneg": variable.is_nonneg(), "nonpos": variable.is_nonpos(), "bounds": None}
    return Variable(variable.shape, variable.name(), **(variable.attributes | signs))
