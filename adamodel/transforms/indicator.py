"""Any constraints as a term of an objective."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from adamodel.atoms.base import Definition
from adamodel.atoms.implicit import Implicit
from adamodel.expressions.base import NONNEGATIVE, Expression, Sign
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Constant
from adamodel.model import refusals
from adamodel.model.objectives import Minimize


def convex_constraints(name: str, constraints: Any) -> list[Constraint]:
    listed: list[Any] = [constraints] if isinstance(constraints, Constraint | Expression) else list(constraints)
    for item in listed:
        if not isinstance(item, Constraint):
            raise TypeError(f"{name} takes a list of constraints, and `{item}` is not one.")
    refusals.check(refusals.CONVEX, Minimize(0), listed)
    return listed


class ConstraintIndicator(Implicit):
    function_name, indicator, takes_complex = "indicator", True, True

    def __init__(self, constraints: list[Constraint], tolerance: float) -> None:
        self.tolerance = tolerance
        super().__init__(constraints)

    def numeric(self, *values: Any) -> Any:
        rules = self.parts_at([Constant(value) for value in values])
        return np.float64(0.0 if all(rule.value(self.tolerance) for rule in rules) else np.inf)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def definition(self) -> Definition:
        return Definition(Constant(0.0), self.parts_at(self.args))

    def text(self, *args: str) -> str:
        return f"indicator([{', '.join(map(str, self.parts))}])"


def indicator(constraints: Iterable[Constraint], err_tol: float = 1e-3) -> Expression:
    """Zero where the constraints hold, and +inf elsewhere. Only its `.value` lets them miss by `err_tol`."""
    return ConstraintIndicator(convex_constraints("indicator", constraints), err_tol)
