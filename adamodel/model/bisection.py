"""One solve of a quasiconvex problem: narrow a bracket on its value by convex solves of one warm-started problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import inf, nan
from time import perf_counter
from typing import Any

import numpy as np

from adamodel.expressions.constraints import Constraint
from adamodel.model.objectives import Minimize, Objective
from adamodel.model.options import Options
from adamodel.model.outcome import INFEASIBLE, OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT, SolverStats
from adamodel.model.rewritten import UsersState, name_conflict
from adamodel.rewriting.quasiconvex.bracket import FARTHEST, Bracket
from adamodel.rewriting.quasiconvex.family import Family
from adamodel.solvers.methods.catalogue import Method

TIGHTENINGS, TIGHTEST_TOL = (1e-2, 1e-2, 1e-4), 1e-12  # of the tolerance, for each try at one level
CLEAR = 10  # a slack has a sign that counts when it is this many tolerances from 0
LOOSEST_BRACKET = 1e-3  # a wider one is not even an inaccurate optimum


class Bisection:
    """The family of a problem, and its members as problems, which `make` builds."""

    def __init__(self, objective: Objective, constraints: list[Constraint], make: Callable[..., Any]) -> None:
        self.family = Family(objective.expr, int(objective.direction), constraints)
        self._objective = objective if self.family.slack is None else Minimize(self.family.slack)
        self._make = make
        self._members: dict[tuple[int, ...], Any] = {}

    def member(self) -> Any:
        """The convex problem for the present level."""
        constraints = self.family.constraints()
        if (key := tuple(map(id, constraints))) not in self._members:
            self._members[key] = self._make(self._objective, constraints)
        return self._members[key]

    def solve(self, outer: Any, method: Method | None, options: Options) -> None:
        if (impossible := self.family.refresh()) is not None:
            outer.solver_stats = SolverStats("auto" if method is None else method.name, 0, 0, 0.0, 0.0)
            return _infeasible(outer, [impossible], {})
        if self.family.slack is not None:
            return Search(self, outer, method, options).run()
        inner = self.member()
        for constraint in outer.constraints:
            constraint.dual_value = None
        inner._solve(method, options)
        outer.status, outer.value, outer.message = inner.status, inner.value, inner.message
        outer.solver_stats, outer.history = inner.solver_stats, inner.history
        if inner.status == INFEASIBLE:
            _infeasible(outer, inner._conflict, self.family.origins)
        elif inner.status in (OPTIMAL, OPTIMAL_INACCURATE):
            self._check_domain(outer, options.tol)
        return None

    def _check_domain(self, outer: Any, tol: float) -> None:
        for part, start in self.family.unimposed:
            if np.min(part.value) < start - tol:
                outer.status = USER_LIMIT
                outer.message = (
                    f"The solve ended as user_limit: the model implies `{part} >= {start:g}`, which is not a convex "
                    "constraint, and the point found breaks it. Add convex constraints that ensure it."
                )


def _infeasible(outer: Any, conflict: list[Any], origins: dict[int, Any]) -> None:
    for variable in outer.variables():
        variable.save_value(None)
    for constraint in outer.constraints:
        constraint.dual_value = None
    outer.status, outer.value, outer.history = INFEASIBLE, outer.objective.direction * inf, None
    outer.message = "No point meets the constraints."
    name_conflict(outer, conflict, origins)


class Search:
    """The low end moves only when the optimal slack, or a proved bound on it, is clearly positive. The high end is
    the objective, as the user wrote it, at a point that meets the constraints. No other outcome moves either.
    """

    def __init__(self, bisection: Bisection, outer: Any, method: Method | None, options: Options) -> None:
        self.bisection, self.family, self.outer, self.method = bisection, bisection.family, outer, method
        self.options, self.started, self.variables = options, perf_counter(), outer.variables()
        sense = self.family.sense
        hints = sorted((sense * end for end in (options.low, options.high) if end is not None), reverse=True)
        self.bracket = Bracket(0.0 if self.family.objective.signs[sense < 0] else -inf, options.tol, hints)
        self.best: list[Any] | None = None
        self.met_infinity = False
        self.stats: list[SolverStats] = []
        self.stopped, self.infeasible, self.history = "", None, None  # type: str, Any, Any

    def run(self) -> None:
        before = [variable.evaluate(()) for variable in self.variables]
        try:
            while not (self.stopped or self.infeasible) and (level := self.bracket.next_level()) is not None:
                self._try(level)
            if self.bracket.is_closed and self.family.has_steps and not self.stopped:
                self._try(self.bracket.high)  # the point found may have its value only by the rounding of a step
        except KeyboardInterrupt:
            self.stopped = "it was interrupted"
            self._hand_back()
            raise
        except Exception:
            self._put(before)
            raise
        self._hand_back()

    def _put(self, values: list[Any]) -> None:
        for variable, value in zip(self.variables, values, strict=True):
            variable.save_value(value)

    def _try(self, level: float) -> None:
        if self.best is not None:
            self._put(self.best)
        refuted, value = not self.family.set_level(level, None if self.best is None else self.bracket.unit), inf
        for tightening in () if refuted else TIGHTENINGS:
            inner, tol = self.bisection.member(), max(self.options.tol * tightening, TIGHTEST_TOL)
            self._solve(inner, tol)
            if inner.status == INFEASIBLE and self.best is None:
                self.infeasible = inner
                return
            slack = inner.value if inner.status == OPTIMAL else nan
            least = inner.solver_stats.bound if inner.status == OPTIMAL_INACCURATE else slack
            refuted, found = least is not None and least > CLEAR * tol, self._value(inner.status, slack, tol)
            if found <= min(value, self.bracket.high) and found < inf:
                value, self.best = found, [variable.evaluate(()) for variable in self.variables]
            if refuted or value <= level or inner.status != OPTIMAL or self.stopped:
                break
            self.family.set_level(level, self.bracket.unit)  # weighed where the slack is least, it may be clear
        self.bracket.record(level, refuted, value)
        if self.options.verbose:
            verdict = "refuted" if refuted else "reached" if value <= level else "unsure"
            print(f"level {self.family.sense * level:< 16.9g} {verdict:8} the optimum is in {self._interval()}")

    def _solve(self, inner: Any, tol: float) -> None:
        options, callback = self.options, self.options.callback and self._callback
        left = options.time_limit and max(options.time_limit - (perf_counter() - self.started), 1e-9)
        warm = options.warm_start or bool(self.stats)
        inner._solve(
            self.method, replace(options, tol=tol, time_limit=left, verbose=False, warm_start=warm, callback=callback)
        )
        self.stats.append(inner.solver_stats)
        self.history = inner.history
        if options.time_limit is not None and perf_counter() - self.started >= options.time_limit:
            self.stopped = "time_limit was reached"

    def _callback(self, state: Any) -> Any:
        assert self.options.callback is not None
        answer = self.options.callback(UsersState(state, self.variables, float(self.family.objective.value)))
        if answer is True or answer is np.True_:
            self.stopped = "the callback asked it to stop"
        return answer

    def _value(self, status: str, slack: float, tol: float) -> float:
        """The objective at the point that a solve left, or inf unless that point vouches for it."""
        if any(variable.value is None for variable in self.variables):
            return inf
        if status != OPTIMAL:
            rules = [*self.family.requirements(), *(rule for variable in self.variables for rule in variable.domain)]
            if not all(_holds(rule, self.options.tol / CLEAR) for rule in rules):
                return inf
        value = self.family.sense * float(self.family.objective.value)
        self.met_infinity = self.met_infinity or value == -inf
        # Near 0 / 0, a miss of a constraint by rounding can give a ratio any value, unless the slack backs it.
        sound = slack < -CLEAR * tol or self.family.least_denominator() > tol / self.options.tol
        inside = all(np.min(part.value) >= start for part, start in self.family.unimposed)
        return value if np.isfinite(value) and sound and inside else inf

    def _interval(self) -> str:
        low, high = min(self.bracket.low, self.bracket.high), self.bracket.high
        return "[{:.9g}, {:.9g}]".format(*((low, high) if self.family.sense > 0 else (0.0 - high, 0.0 - low)))

    def _hand_back(self) -> None:
        outer, bracket, stats = self.outer, self.bracket, self.stats
        setup = sum(one.setup_time for one in stats)
        outer.solver_stats = SolverStats(
            stats[-1].solver_name if stats else "auto",
            sum(one.num_iters for one in stats),
            sum(one.polish_iters for one in stats),
            setup,
            perf_counter() - self.started - setup,
            next((one.finish for one in reversed(stats) if one.finish), None),
            sum(one.polish_time for one in stats),
            self.family.sense * min(bracket.low, bracket.high) if bracket.low > -inf and not self.infeasible else None,
        )
        if self.infeasible is not None:
            return _infeasible(outer, self.infeasible._conflict, self.family.origins)
        if self.best is not None:
            self._put(self.best)
        for constraint in outer.constraints:
            constraint.dual_value = None  # they belong to the slack, not to the objective
        outer.value, outer.history = nan if self.best is None else self.family.sense * bracket.high, self.history
        outer.status, outer.message = (OPTIMAL, "") if bracket.is_closed else self._unfinished()
        return None

    def _unfinished(self) -> tuple[str, str]:
        bracket = self.bracket
        narrow = self.best is not None and bracket.high - bracket.low <= LOOSEST_BRACKET * (1 + abs(bracket.high))
        status = OPTIMAL_INACCURATE if narrow and not self.stopped else USER_LIMIT
        if self.stopped:
            reason = self.stopped
        elif self.best is None:
            reason = "no point was found that meets the constraints and gives the objective a finite value"
        elif bracket.low == -inf and (self.met_infinity or bracket.high < -np.sqrt(FARTHEST)):
            reason = "the objective kept improving, so it is probably unbounded. A bound may be missing"
        else:
            reason = (
                "some levels could be neither reached nor refuted. If a denominator can be 0, or the best value is "
                "only approached far away, bound the variables; otherwise raise max_iters or tol"
            )
        return status, f"The bisection ended as {status}: {reason}. The optimum is in {self._interval()}."


def _holds(constraint: Constraint, tol: float) -> bool:
    values = [arg.value for arg in constraint.args]
    if any(value is None for value in values):
        return False
    size = max(np.max(np.abs(value), initial=0.0, where=np.isfinite(value)) for value in values)
    return bool(np.all(constraint.violation() <= tol * (1 + size)))
