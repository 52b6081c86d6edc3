"""A geometric program as a convex one, and the way back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.convexity import Fault, quoted
from adamodel.expressions.leaves import Variable
from adamodel.rewriting.base import Rewriting, some
from adamodel.rewriting.geometric import faults
from adamodel.rewriting.geometric.logarithms import Logarithms


def _logarithms(objective: Expression, constraints: Sequence[Constraint]) -> Logarithms:
    return Logarithms([objective, *(arg for constraint in constraints for arg in constraint.args)])


def first_fault(objective: Expression, minimize: bool, constraints: Sequence[Constraint]) -> tuple[Any, Fault] | None:
    """The objective or the first constraint that breaks the rules, and how."""
    logarithms = _logarithms(objective, constraints)
    if fault := faults.of_objective(objective, logarithms, minimize):
        return objective, fault
    return next(((c, fault) for c in constraints if (fault := faults.of_constraint(c, logarithms))), None)


class Geometric(Rewriting):
    """Of a model with no fault. The duals are those of the inner model, which are relative sensitivities."""

    def __init__(self, objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]) -> None:
        super().__init__(objective, constraints, variables)
        logarithms: Any = _logarithms(objective, constraints)
        self.objective, self.constraints = logarithms[objective], [logarithms.constraint(c) for c in constraints]
        self.variables: list[tuple[Variable, Variable]] = logarithms.variables
        self._pairs = list(zip(constraints, self.constraints, strict=True))
        self.origins = {id(inner): outer for outer, inner in (*self._pairs, *self.variables)}

    def refresh(self) -> None:
        for variable, logarithm in self.variables:
            value = variable.value
            logarithm.save_value(None if value is None else np.asarray(np.log(np.where(value > 0, value, 1.0))))

    def values_back(self) -> None:
        for variable, logarithm in self.variables:
            variable.save_value(None if logarithm.value is None else _exp(logarithm.value))

    def duals_back(self) -> None:
        for outer, inner in self._pairs:
            outer.dual_value = inner.dual_value

    def value_back(self, value: float) -> float:
        return float(_exp(value))

    def notes(self) -> list[str]:
        changes = [f"{logarithm} = log({variable})" for variable, logarithm in self.variables]
        return [
            f"A geometric program. In {', '.join(some(changes))} it is this convex one:",
            f"  log of the objective: {quoted(self.objective)}",
            *some([f"{quoted(new)}   from: {quoted(old)}" for old, new in self._pairs], "  "),
        ]


def _exp(values: Any) -> Any:
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(values))
