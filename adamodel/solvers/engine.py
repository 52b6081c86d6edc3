"""One solve of a split form: prepare, iterate, finish, judge, undo."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf
from typing import cast

import numpy as np

from adamodel._typing import Array
from adamodel.solvers import working_sets
from adamodel.solvers.diagnosis import Diagnosis
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.evidence import EXACT, SETTLED, Bracketed, Conflict, Descent
from adamodel.solvers.methods.catalogue import Method, choose_method
from adamodel.solvers.methods.overflow import tame_start
from adamodel.solvers.monitor import Monitor, Stop, View
from adamodel.solvers.prepare.memory import Memory
from adamodel.solvers.prepare.prepared import Prepared
from adamodel.solvers.prepare.scaling import Scaling
from adamodel.solvers.result import Result, likely_cause
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm
from adamodel.solvers.threads import one_pool
from adamodel.solvers.verdicts.attainment import is_unattained
from adamodel.solvers.verdicts.judge import Judge, Proof

INACCURATE = 1e3  # tolerances

# Given x, the split form's objective there, the size to compare with, and `Optimality.row_noise`: the relative error
# of the model as it was written. It is infinite where x is outside the domain of a formula.
Verify = Callable[[Array, float, float, float], float]


class Engine:
    def __init__(
        self,
        split: SplitForm,
        method: Method,
        settings: Settings,
        monitor: Monitor,
        memory: Memory | None = None,
        verify: Verify | None = None,
        may_be_infeasible: bool = True,
        may_choose: bool = False,
    ) -> None:
        """With `may_choose`, another method takes over if the prepared problem needs one."""
        self.may_choose = may_choose
        self.split, self.method, self.settings, self.monitor = split, method, settings, monitor
        self.memory, self.verify, self.may_be_infeasible = memory or Memory(), verify, may_be_infeasible
        self.source: Driver | working_sets.WorkingSets
        self.margins_left = 0 if settings.plain else 3

    def solve(self, x: Array, y: Array) -> Result:
        try:
            with np.errstate(all="ignore"), one_pool():
                return self._solve(x, y)
        except Stop as stop:
            return self.cut_short(str(stop))

    def _solve(self, x: Array, y: Array) -> Result:
        may_add_h, is_warm = self.method.takes_h or self.may_choose, bool(x.any() or y.any())
        prepared = self.prepared = Prepared(self.split, self.memory, self.settings.plain, may_add_h, is_warm)
        if prepared.split.has_h and not self.method.takes_h:
            self.method = choose_method(prepared.split)[0]
            self.monitor.method = self.method.name
        self.monitor.check_time()
        self.diagnosis = Diagnosis(self.split, prepared, self.may_be_infeasible, self.settings, self.monitor)
        return self._search(*((x, y) if self.settings.plain else prepared.start(x, y)))

    def _search(self, x: Array, y: Array) -> Result:
        split, scaling, spent = self.prepared.split, self.prepared.scaling, 0.0
        self.judge = Judge(split, self.settings.tol, scaling.gain, scaling.rows, self.may_be_infeasible)
        self._best: tuple[float, Point | None] = inf, None
        self._refused = inf, 0.0  # the error of the last point that was not proved, and when to try anyway
        for checked in self._points(x, y):
            spent = checked.microseconds
            if (result := self._judged(checked) or self._diagnosed(checked)) is not None:
                return result
        return self._ray(self.diagnosis.verdict(spent + 1e6)) or self._stalled()

    def _points(self, x: Array, y: Array) -> Iterator[Checked]:
        """What the method and the finishes find, on the prepared problem."""
        prepared, settings, monitor, judge = self.prepared, self.settings, self.monitor, self.judge
        if settings.plain:  # the method sees the problem as posed; only the judge sees it scaled
            split = replace(self.split, f=replace(self.split.f))  # with its own count of operator calls
            scaled, view = prepared.scaling.inverse().unscaled, View(split, lambda x: x, Scaling.identity(split))
            self.source = self.driver = Driver(
                split, self.method, settings, lambda p: judge.error(scaled(p)), monitor, view
            )
            points = self.source.points(x, y)
            return (checked._replace(evidence=scaled(cast(Point, checked.evidence))) for checked in points)
        is_warm, split, systems = bool(x.any() or y.any()), prepared.split, prepared.memory.systems
        self.source = self.driver = Driver(
            split, self.method, settings, judge.error, monitor, prepared.view, systems, is_warm
        )
        if settings.polish != "barrier" and working_sets.applies(split):
            self.source = working_sets.WorkingSets(self.driver, prepared.memory)
        return self.source.points(tame_start(split, x), y)

    def _judged(self, checked: Checked) -> Result | None:
        """`optimal` rests on a bound. The estimate will do only where no finish that factors is within reach."""
        point, error, finish, tol = checked.evidence, checked.error, checked.finish, self.settings.tol
        if not isinstance(point, Point):
            return None
        if not np.isfinite(point.x).all() and finish is None:
            raise Stop("the iterates overflowed, so the problem is likely unbounded")
        if error <= max(self._best[0], 0.0):
            self._best = error, point
        refused_error, next_look = self._refused
        if error > tol or (finish is None and error > 0.5 * refused_error and checked.microseconds < next_look):
            return None
        self._refused = error or inf, 1.5 * checked.microseconds
        proof = self.judge.proof(point, checked.exactness)
        self.monitor.proved(proof.bound / self.prepared.scaling.gain)
        factored = finish is not None and finish.factors
        if proof.error > tol and (factored or self.source.urge(self.judge.is_suspicious(point))):
            return None
        if proof.error > tol:
            proof = proof._replace(size=self.judge.estimate.objective_size)
        result = self._result("optimal", point)
        if (written := self._written_error(result, point, proof)) <= tol:
            return self._optimal(result, point, proof)
        # The barrier's next iterate may well be inside by itself.
        if written == inf and self.margins_left and (checked.exactness == SETTLED or not isinstance(point, Bracketed)):
            self.margins_left -= 1
            self.prepared.keep_inside(point, 0.1 * tol * proof.size, tol)
            return self._search(point.x, point.y)
        return None

    def _diagnosed(self, checked: Checked) -> Result | None:
        evidence, diagnosis = checked.evidence, self.diagnosis
        if isinstance(evidence, Conflict):
            conflict = diagnosis.conflict(evidence)
            return self._ray(conflict and diagnosis.narrowed(conflict, checked.microseconds))
        if isinstance(evidence, Descent) and diagnosis.confirms(evidence):
            diagnosis.descends.answer = True
            return self._ray(diagnosis.verdict(checked.microseconds + 1e6))
        if diagnosis.diverges(checked) and not self.driver.finishes.awaits_barrier:
            return self._ray(diagnosis.verdict(checked.microseconds))
        return None

    @staticmethod
    def _ray(verdict: Conflict | bool | None) -> Result | None:
        if isinstance(verdict, Conflict):
            return Result("infeasible", None, verdict.y, verdict.s)
        return Result("unbounded") if verdict else None

    def _result(self, status: str, point: Point, reason: str = "") -> Result:
        return Result(status, *self.prepared.restore(point), reason)

    def _optimal(self, result: Result, point: Point, proof: Proof) -> Result:
        self.monitor.proved(proof.bound / self.prepared.scaling.gain)
        result.unattained = is_unattained(self.prepared.split, point.x)
        return result

    def _written_error(self, result: Result, point: Point, proof: Proof) -> float:
        if self.verify is None or result.x is None:
            return 0.0
        gain = self.prepared.scaling.gain
        return self.verify(result.x, proof.objective / gain, proof.size / gain, self.judge.estimate.row_noise(point))

    def _stalled(self) -> Result:
        estimate, point = self._best
        if point is None:
            return self.cut_short("no step gave a finite point")
        result = self._result("optimal", point)
        trusted = isinstance(point, Bracketed) or not self.driver.finishes.barrier_failed
        for exactness in (EXACT, SETTLED) if trusted else (EXACT,):
            proof = self.judge.proof(point, exactness, last_resort=True)
            error = max(estimate, proof.error, self._written_error(result, point, proof))
            if error <= self.settings.tol and exactness == EXACT:
                return self._optimal(result, point, proof)
        result.status = "optimal_inaccurate"
        if error <= INACCURATE * self.settings.tol:
            result.reason = f"progress stopped at a relative error of {max(error, self.settings.tol):.0e}"
        else:
            result.status, result.reason = "user_limit", "progress stopped before the optimum could be bounded"
        result.advice = "The variables hold its best point. " + likely_cause(self.prepared.split, point, self.monitor)
        return result

    def cut_short(self, reason: str) -> Result:
        """The best point that was reached."""
        with np.errstate(all="ignore"):
            if (kept := self.monitor.kept()) is None:
                return Result("user_limit", reason=reason)
            view, point = kept
            if view is self.prepared.view:
                return self._result("user_limit", point, reason)
            y, s = view.scaling.duals(point) if self.settings.plain else (None, None)
            return Result("user_limit", view.primal(point.x), y, s, reason)
