"""The optimal value of a problem, as a function of some of its variables."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from adamodel.atoms.base import Definition
from adamodel.atoms.implicit import Implicit, loose_copy
from adamodel.expressions.base import Expression, Sign
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Constant, Variable
from adamodel.model.objectives import Maximize, Minimize
from adamodel.model.problem import Problem


class PartialProblem(Implicit):
    function_name, takes_complex = "partial_optimize", True
    obstacle = "partial_optimize needs a convex problem. Solve that problem alone to see which part is at fault."

    def __init__(self, problem: Problem, own: Sequence[Variable], options: dict[str, Any]) -> None:
        self.direction, self.options = problem.objective.direction, options
        is_convex = problem.is_dcp()
        self.convex_function, self.concave_function = is_convex and self.direction > 0, is_convex and self.direction < 0
        super().__init__([problem.objective.expr, *problem.constraints], own)

    def numeric(self, *values: Any) -> Any:
        return np.float64(self._solved([Constant(value) for value in values], []))

    def _solved(self, args: Sequence[Expression], ties: list[Constraint]) -> float:
        objective, *constraints = self.parts_at(args)
        goal = Minimize if self.direction > 0 else Maximize
        return Problem(goal(objective), constraints + ties).solve(**self.options)

    def slopes(self, values: Sequence[Any]) -> list[Any]:
        """The gradient by each variable, from the multiplier of an equation that holds it at its value."""
        args = [Constant(v) if leaf.fixed else loose_copy(leaf) for leaf, v in zip(self.formal, values, strict=True)]
        ties = {place: arg == values[place] for place, arg in enumerate(args) if not arg.fixed}
        is_finite = np.isfinite(self._solved(args, list(ties.values())))
        slopes = {i: -self.direction * t.dual_value if is_finite else np.full(t.shape, np.nan) for i, t in ties.items()}
        return [slopes.get(place) for place in range(len(args))]

    def own_sign(self) -> Sign:
        return self.parts[0].signs

    def own_domain(self) -> list[Constraint]:
        objective, constraints = self.definition()
        return [*constraints, *objective.domain]

    def definition(self) -> Definition:
        objective, *constraints = self.parts_at(self.args)
        return Definition(objective, constraints)

    def text(self, *args: str) -> str:
        goal, over = "min" if self.direction > 0 else "max", ", ".join(map(str, self.own))
        return f"partial_optimize({goal} over {over} of {self.parts[0]}; {', '.join(args)})"


def partial_optimize(
    prob: Problem,
    opt_vars: Iterable[Variable] | None = None,
    dont_opt_vars: Iterable[Variable] | None = None,
    solver: str | None = None,
    **kwargs: Any,
) -> Expression:
    """The optimal value of `prob` over `opt_vars`, or over all but `dont_opt_vars`, as a function of the others.

    It is convex for a minimum and concave for a maximum. Its `.value` takes a solve, with `solver` and `kwargs`.
    """
    if not isinstance(prob, Problem):
        raise TypeError(f"partial_optimize takes a Problem, not `{prob}`.")
    if opt_vars is None and dont_opt_vars is None:
        raise ValueError("Say which variables partial_optimize is over, with opt_vars or dont_opt_vars.")
    inner, outer = (None if given is None else _ids(given) for given in (opt_vars, dont_opt_vars))
    own = []
    for variable in prob.variables():
        is_inner = id(variable) not in (outer or ()) if inner is None else id(variable) in inner
        if outer is not None and is_inner == (id(variable) in outer):
            raise ValueError(f"`{variable}` must be in exactly one of opt_vars and dont_opt_vars. Give only one list.")
        own += [variable] if is_inner else []
    return PartialProblem(prob, own, {"solver": solver, "progress": False} | kwargs)


def _ids(variables: Any) -> set[int]:
    listed = [variables] if isinstance(variables, Expression) else list(variables)
    for item in listed:
        if not isinstance(item, Variable):
            raise TypeError(f"partial_optimize takes lists of whole variables, and `{item}` is not one.")
    return set(map(id, listed))
