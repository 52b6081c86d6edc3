"""One solve through a rewriting: bring the inner problem up to date, solve it, and take the way back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.model.options import Options
from adamodel.model.outcome import INFEASIBLE, conflict_message
from adamodel.rewriting.base import Rewriting
from adamodel.solvers.methods.catalogue import Method

Problem = Any  # its module imports this one


@dataclass(frozen=True)
class Rewritten:
    """A rewriting and its inner problem, which is kept so that the next solve is warm."""

    rewriting: Rewriting
    inner: Problem

    def solve(self, outer: Problem, method: Method | None, options: Options) -> None:
        rewriting, inner = self.rewriting, self.inner
        if options.callback is not None:
            options = replace(options, callback=self._with_users_values(options.callback, outer.variables()))
        if options.x0 is not None:
            options = replace(options, x0=self._inner_start(options.x0, outer.variables()))
        rewriting.refresh()
        inner.status = None
        try:
            inner._solve(method, replace(options, gp=False))
        finally:
            if inner.status is not None:  # as after Ctrl-C, which keeps the last point
                self._hand_back(outer)

    def _hand_back(self, outer: Problem) -> None:
        rewriting, inner = self.rewriting, self.inner
        assert inner.value is not None
        rewriting.values_back()
        rewriting.duals_back()
        outer.status, outer.value, outer.message = inner.status, rewriting.value_back(inner.value), inner.message
        outer.solver_stats, outer.history = inner.solver_stats, inner.history
        if inner.solver_stats is not None and inner.solver_stats.bound is not None:
            outer.solver_stats = replace(inner.solver_stats, bound=rewriting.value_back(inner.solver_stats.bound))
        if inner.status == INFEASIBLE:
            name_conflict(outer, inner._conflict, rewriting.origins)
            outer._certificate = self._certificate(outer.constraints)

    def _certificate(self, constraints: Sequence[Constraint]) -> dict[int, Any]:
        """A certificate goes back as duals do."""
        inner = self.inner.constraints
        for constraint in inner:
            constraint.dual_value = self.inner._certificate.get(id(constraint))
        self.rewriting.duals_back()
        certificate = {id(constraint): constraint.dual_value for constraint in constraints}
        for constraint in (*inner, *constraints):
            constraint.dual_value = None
        return certificate

    def _inner_start(self, start: Any, variables: Sequence[Variable]) -> dict[Variable, Any]:
        known = set(map(id, variables))
        if not isinstance(start, dict) or not all(id(variable) in known for variable in start):
            raise ValueError("x0 must be a dict from variables of this problem to their values, as in x0={x: [1, 2]}.")
        with values_kept(variables):
            for variable in variables:
                variable.save_value(None)
            for variable, value in start.items():
                variable.value = value
            self.rewriting.refresh()
            return {variable: variable.value for variable in self.inner.variables() if variable.value is not None}

    def _with_users_values(self, callback: Callable[..., Any], variables: Sequence[Variable]) -> Callable[..., Any]:
        def called(state: Any) -> Any:
            with values_kept(variables):
                self.rewriting.values_back()
                return callback(UsersState(state, variables, self.rewriting.value_back(state.objective)))

        return called


def name_conflict(outer: Problem, conflict: list[Any], origins: dict[int, Any]) -> None:
    """Say what conflicts in the user's own constraints and variables."""
    named = (origins.get(id(item), item) for item in conflict)
    outer._conflict, outer._certificate = list({id(item): item for item in named}.values()), {}
    if conflict:
        outer.message = conflict_message(outer._conflict)


class UsersState:
    """The state of an inner solve, with the objective and the variables of the user's model."""

    def __init__(self, state: Any, variables: Sequence[Variable], objective: float) -> None:
        self._state, self.objective = state, objective
        self._values = {id(variable): variable.value for variable in variables}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._state, name)

    def __getitem__(self, variable: Variable) -> Any:
        return self._values[id(variable)].copy() if id(variable) in self._values else self._state[variable]

    def __repr__(self) -> str:
        return f"State(iteration={self.iteration}, stage={self.stage!r}, objective={self.objective:.8g})"


@contextmanager
def values_kept(variables: Sequence[Variable]) -> Iterator[None]:
    before = [variable.evaluate(()) for variable in variables]
    try:
        yield
    finally:
        for variable, value in zip(variables, before, strict=True):
            variable.save_value(value)
