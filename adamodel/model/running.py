"""One solve of a convex problem: run the engine on its canonical form, and hand the result back."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, nan
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.canon.canonical import Canonical
from adamodel.canon.verification import Verification
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.model.objectives import Objective
from adamodel.model.options import Options
from adamodel.model.outcome import (
    INFEASIBLE,
    OPTIMAL,
    UNATTAINED_MESSAGE,
    UNBOUNDED,
    UNBOUNDED_MESSAGE,
    USER_LIMIT,
    SolverStats,
    conflict_message,
    unfinished_message,
)
from adamodel.report.watching import Watch
from adamodel.solvers.engine import Engine
from adamodel.solvers.methods.catalogue import Method, choose_method
from adamodel.solvers.monitor import Monitor, Stop
from adamodel.solvers.result import Result


class Running:
    """The part of `Problem` that talks to the engine."""

    status: str | None
    value: float | None
    message: str
    solver_stats: SolverStats | None
    history: Any
    _objective: Objective
    _constraints: list[Constraint]
    _prepared: tuple[Canonical, Verification] | None
    _solving: bool
    _conflict: list[Any]
    _certificate: dict[int, Any]
    _warm: tuple[Array | None, Array | None]

    @property
    def objective(self) -> Objective:
        raise NotImplementedError

    @property
    def constraints(self) -> list[Constraint]:
        raise NotImplementedError

    def variables(self) -> list[Variable]:
        raise NotImplementedError

    def _canonical(self, plain: bool = False, tick: Callable[[], None] = lambda: None) -> Canonical:
        raise NotImplementedError

    def _solve_convex(self, method: Method | None, options: Options) -> None:
        monitor = Monitor(options.max_iters, options.time_limit)
        try:
            canonical = self._canonical(options.plain, monitor.check_time)
        except Stop:
            self.status, self.value, self.history = USER_LIMIT, nan, None
            self.message = "The solve ended as user_limit: time_limit was reached during set-up, before any iteration."
            self.solver_stats = SolverStats("auto" if method is None else method.name, 0, 0, monitor.seconds, 0.0)
        else:
            self._watched_run(canonical, method or choose_method(canonical.split)[0], options, monitor, method is None)

    def _watched_run(
        self, canonical: Canonical, method: Method, options: Options, monitor: Monitor, auto: bool
    ) -> None:
        method.check(canonical.split, options)
        watch = Watch(self, canonical, method.name, options)
        monitor.observers, setup_time, status = watch.observers, monitor.seconds, None
        try:
            self._solving = True
            status = self._run(canonical, method, options, monitor, auto)
        finally:
            self._solving, self.history = False, watch.history
            counts = monitor.iterations, monitor.polish_iterations
            proved = np.isfinite(monitor.bound) and status not in (INFEASIBLE, UNBOUNDED)
            bound = self._objective.direction * monitor.bound + 0.0 if proved else None
            times = setup_time, monitor.seconds - setup_time
            self.solver_stats = SolverStats(
                monitor.method or method.name, *counts, *times, monitor.finish, monitor.polish_seconds, bound
            )
            watch.close(status, self.value, self.solver_stats)

    def _run(
        self, canonical: Canonical, method: Method, options: Options, monitor: Monitor, auto: bool = False
    ) -> str | None:
        assert self._prepared is not None
        split, conflict = canonical.split, canonical.assignment.separable.conflict
        x, y = np.zeros(split.size), np.zeros(split.h.size)
        if options.x0 is not None:
            x = canonical.starting_point(self.variables(), None)
        elif options.warm_start and not options.plain:
            x = canonical.starting_point(self.variables(), self._warm[0])
            y = self._warm[1] if self._warm[1] is not None and len(self._warm[1]) == len(y) else y
        if conflict:
            self._no_answer(INFEASIBLE, *canonical.certificate(None, None))
            return self.status
        verify = self._prepared[1].error
        engine = Engine(split, method, options, monitor, canonical.memory, verify, canonical.may_be_infeasible, auto)
        try:
            result = engine.solve(x, y)
        except KeyboardInterrupt:
            self._hand_back(engine.cut_short("it was interrupted"), x)
            raise
        except Exception as error:  # the status of an earlier solve must not stand for this one
            self.status, self.value = USER_LIMIT, nan
            self.message = (
                f"The solve was cut short by {type(error).__name__}. The variables hold what they held before."
            )
            raise
        self._hand_back(result, x)
        return self.status

    def _hand_back(self, result: Result, start: Array) -> None:
        assert self._prepared is not None
        canonical, verification = self._prepared
        x = start if result.x is None else result.x
        with np.errstate(all="ignore"):
            if result.status == INFEASIBLE:
                return self._no_answer(INFEASIBLE, *canonical.certificate(result.y, result.s))
            if result.status == UNBOUNDED:
                return self._no_answer(UNBOUNDED, [], {})
            duals = {} if result.y is None or result.s is None else canonical.duals(x, result.y, result.s)
            value = self._objective.direction * verification.objective_at(x)
        variables = self.variables()
        for variable, found in zip(variables, canonical.linearizer.values(variables, x), strict=True):
            variable.save_value(found)
        for constraint in self._constraints:
            constraint.dual_value = duals.get(id(constraint))
        if result.status == USER_LIMIT and verification.indicators:
            value = float(self._objective.value)  # nothing says that the indicators are met
        self.status, self.value = result.status, value
        usable = result.y is not None and np.isfinite(result.y).all() and np.isfinite(x).all()
        self._warm = (x, result.y) if usable else (None, None)
        if result.status != OPTIMAL:
            self.message = unfinished_message(result.status, result.reason, result.advice)
        else:
            self.message = UNATTAINED_MESSAGE if result.unattained else ""
        return None

    def _no_answer(self, status: str, conflict: list[Any], certificate: dict[int, Any]) -> None:
        for variable in self.variables():
            variable.save_value(None)
        for constraint in self._constraints:
            constraint.dual_value = None
        self.status, self._warm, self._conflict, self._certificate = status, (None, None), conflict, certificate
        self.value = self._objective.direction * (inf if status == INFEASIBLE else -inf)
        self.message = conflict_message(conflict) if status == INFEASIBLE else UNBOUNDED_MESSAGE
