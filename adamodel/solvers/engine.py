"""One solve of a split form: prepare, iterate, finish, judge, undo."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from adamodel._typing import Array
from adamodel.solvers import working_sets
from adamodel.solvers.diagnosis import Diagnosis
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.methods.catalogue import Method, choose_method
from adamodel.solvers.methods.overflow import tame_start
from adamodel.solvers.monitor import Monitor, Stop, View
from adamodel.solvers.prepare.memory import Memory
from adamodel.solvers.prepare.prepared import Prepared
from adamodel.solvers.prepare.scaling import Scaling
from adamodel.solvers.referee import Referee, Verify
from adamodel.solvers.result import Result
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm
from adamodel.solvers.threads import one_pool
from adamodel.solvers.verdicts.judge import Judge

MOST_MARGINS = 3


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

    def solve(self, x: Array, y: Array) -> Result:
        try:
            with np.errstate(all="ignore"), one_pool():
                return self._solve(x, y)
        except Stop as stop:
            return self.cut_short(str(stop))

    def _solve(self, x: Array, y: Array) -> Result:
        settings, margins = self.settings, 0
        prepared = self.prepared = self._prepare(is_warm=bool(x.any() or y.any()))
        diagnosis = Diagnosis(self.split, prepared, self.may_be_infeasible, settings, self.monitor)
        x, y = (x, y) if settings.plain else prepared.start(x, y)
        while True:
            scaling = prepared.scaling
            judge = Judge(prepared.split, settings.tol, scaling.gain, scaling.rows, self.may_be_infeasible)
            driver, urge, found = self._start(judge, x, y)
            referee = Referee(prepared, judge, diagnosis, driver, urge, self.verify)
            for checked in found:  # iterates of the method, and then what the finishes find
                verdict = referee.consider(checked)
                if isinstance(verdict, Result):
                    return verdict
                if verdict is not None and margins < MOST_MARGINS and not settings.plain:
                    break
            else:
                return referee.last_word()
            prepared.keep_inside(verdict.point, 0.1 * settings.tol * verdict.objective_size, settings.tol)
            x, y, margins = verdict.point.x, verdict.point.y, margins + 1

    def _prepare(self, is_warm: bool) -> Prepared:
        may_add_h = self.method.takes_h or self.may_choose
        prepared = Prepared(self.split, self.memory, self.settings.plain, may_add_h, is_warm)
        if prepared.split.has_h and not self.method.takes_h:
            self.method = choose_method(prepared.split)[0]
            self.monitor.method = self.method.name
        self.monitor.check_time()
        return prepared

    def _start(self, judge: Judge, x: Array, y: Array) -> tuple[Driver, Callable[[bool], bool], Iterator[Checked]]:
        """The driver, the way to ask it for a finish, and what it finds on the prepared problem."""
        prepared, settings, monitor = self.prepared, self.settings, self.monitor
        if settings.plain:  # the method sees the problem as posed; only the judge sees it scaled
            split = replace(self.split, f=replace(self.split.f))  # with its own count of operator calls
            scaled, view = prepared.scaling.inverse().unscaled, View(split, lambda x: x, Scaling.identity(split))
            driver = Driver(split, self.method, settings, lambda point: judge.error(scaled(point)), monitor, view)
            found = (c._replace(evidence=scaled(cast(Point, c.evidence))) for c in driver.points(x, y))
            return driver, driver.urge, found
        is_warm, split, systems = bool(x.any() or y.any()), prepared.split, prepared.memory.systems
        driver = Driver(split, self.method, settings, judge.error, monitor, prepared.view, systems, is_warm)
        on_sets = settings.polish != "barrier" and working_sets.applies(split)
        source = working_sets.WorkingSets(driver, prepared.memory) if on_sets else driver
        return driver, source.urge, source.points(tame_start(split, x), y)

    def cut_short(self, reason: str) -> Result:
        """The best point that was reached."""
        with np.errstate(all="ignore"):
            if (kept := self.monitor.kept()) is None:
                return Result("user_limit", reason=reason)
            view, point = kept
            if view is self.prepared.view:
                return Result("user_limit", *self.prepared.restore(point), reason)
            y, s = view.scaling.duals(point) if self.settings.plain else (None, None)
            return Result("user_limit", view.primal(point.x), y, s, reason)
