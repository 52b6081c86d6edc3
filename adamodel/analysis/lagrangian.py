"""The Lagrangian as an expression, with a Parameter for each multiplier."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adamodel.analysis import multipliers
from adamodel.analysis.adjoints import Weight, inner, total
from adamodel.atoms.affine import trace
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Inequality
from adamodel.expressions.leaves import Parameter
from adamodel.expressions.operation import LinearOperation
from adamodel.report.latex import function_latex
from adamodel.report.symbols import data_symbols


class Lagrangian(LinearOperation):
    """`multipliers` has the Parameters by name. They start at the constraints' dual values, where there are any."""

    def __init__(self, direction: float, objective: Expression, constraints: Sequence[Constraint]) -> None:
        self.multipliers: dict[str, Parameter] = {}
        terms = [Weight(1.0, objective)]
        data_symbols([objective, *(arg for constraint in constraints for arg in constraint.args)])  # as in the problem
        named = multipliers.Namer(objective, constraints).multipliers(constraints)
        for constraint, names in zip(constraints, named, strict=True):
            parts, dual = multipliers.pairings(constraint), constraint.dual_value
            values = [None] * len(parts) if dual is None else multipliers.values_of(constraint, dual, parts)
            for part, name, value in zip(parts, names, values, strict=True):
                multiplier = self.multipliers[name] = Parameter(
                    part.shape, name, nonneg=isinstance(constraint, Inequality)
                )
                multiplier.save_value(value if value is None else value.copy())
                terms.append(_paired(multiplier, part).times(direction * part.sign))
        super().__init__((total(terms, in_order=True).written(),), ())
        self.level = self.args[0].level

    def numeric(self, *values: Any) -> Any:
        return values[0]

    def linearize(self, *forms: Any) -> Any:
        return forms[0]

    def text(self, *args: str) -> str:
        return args[0]

    def _repr_latex_(self) -> str | None:
        return function_latex("L", [*self.variables(), *self.multipliers.values()], self.args[0])

    def __repr__(self) -> str:
        return f"L({', '.join([*map(str, self.variables()), *self.multipliers])}) = {self}"


def _paired(multiplier: Parameter, part: multipliers.Pairing) -> Weight:
    if part.letter == "Lambda" and multiplier.ndim == 2:
        return Weight(1.0, trace(multiplier @ part.expression))
    return inner(Weight(1.0, part.expression), multiplier)
