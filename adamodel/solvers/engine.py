"""One solve of a split form, from scaling to status."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.memory import Memory
from adamodel.solvers.methods import working_sets
from adamodel.solvers.methods.catalogue import Method
from adamodel.solvers.methods.overflow import tame_start
from adamodel.solvers.monitor import Monitor, Stop, View
from adamodel.solvers.prepare.margins import with_margins
from adamodel.solvers.prepare.scaling import Scaling, balance, level_ratios, level_slopes, normalized
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm
from adamodel.solvers.threads import one_pool
from adamodel.solvers.verdicts.attainment import is_unattained
from adamodel.solvers.verdicts.certificates import Diagnosis
from adamodel.solvers.verdicts.optimality import Optimality

FARTHEST_START = 1e8
MOST_RESCALINGS, MOST_MARGINS, MOST_POLISHES = 10, 3, 6

# Given x, the split form's objective there, the size to compare with, and `Optimality.row_noise`: the relative error
# of the model as it was written. It is infinite where x is outside the domain of a formula.
Verify = Callable[[Array, float, float, float], float]


@dataclass
class Result:
    """For `infeasible`, y and s are the certificate, and x is where the violation is least."""

    status: str
    x: Array | None = None
    y: Array | None = None
    s: Array | None = None
    reason: str = ""
    advice: str = ""  # in place of the usual one, to solve again
    unattained: bool = False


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
    ) -> None:
        self.split, self.method, self.settings, self.monitor = split, method, settings, monitor
        self.memory, self.verify, self.may_be_infeasible = memory or Memory(), verify, may_be_infeasible
        self.given_start = False  # x comes from the user, with no y to go with it
        self.restore: Callable[[Array], Array] = lambda x: x  # undoes a change of basis
        self.proof: Result | None = None  # of infeasibility or unboundedness, under an earlier scaling
        self.rescalings, self.margins, self.stretch, self.rebalanced = 0, 0, 1.0, False

    def solve(self, x: Array, y: Array) -> Result:
        self.given_start = bool(x.any()) and not y.any()
        try:
            with np.errstate(all="ignore"), one_pool():
                if not self.settings.plain and (whitening := self.memory.whitening(self.split)) is not None:
                    self.split, self.memory = whitening.split, self.memory.whitened or Memory()
                    x, self.restore = whitening.backward(x), whitening.forward
                self.monitor.check_time()
                self.balanced, self.diagonal = self.memory.balance(self.split)
                while isinstance(outcome := self._attempt(x, y), tuple):
                    x, y = outcome
                return outcome
        except Stop as stop:
            return self.cut_short(str(stop))

    def cut_short(self, reason: str) -> Result:
        """The last point that was reached."""
        if self.monitor.latest is None:
            return Result("user_limit", reason=reason)
        with np.errstate(all="ignore"):
            return self._result("user_limit", *self.monitor.latest, reason)

    def _result(self, status: str, view: View, point: Point, reason: str = "") -> Result:
        y, s = view.scaling.duals(point) if len(point.x) == self.split.size else (None, None)
        return Result(status, view.primal(point.x), y, s, reason)

    def _attempt(self, x: Array, y: Array) -> Result | tuple[Array, Array]:
        """Run under the current scaling and margins, to a result or to a point from which to go on under new ones."""
        split, settings, tol = self.split, self.settings, self.settings.tol
        scaling = normalized(self.balanced, split, self.diagonal, self.stretch)
        scaled = scaling.apply(split)
        view = View(scaled, lambda x: self.restore(scaling.primal(x, split, scaled)), scaling)
        if not self.rescalings and self._rescale(view, np.zeros(split.h.size), 1.0):
            return x, y
        judge = Optimality(scaled, tol, scaling.gain, scaling.rows)
        diagnosis = Diagnosis(scaled, self.may_be_infeasible, settings.polish and not settings.plain, self.monitor)
        best: tuple[float, Point] | None = None
        refused, next_look = inf, 5000.0
        for checked in self._points(view, judge, x, y):
            point, error = checked.point, checked.error
            if not np.isfinite(point.x).all():
                raise Stop("the iterates overflowed, so the problem is likely unbounded")
            if checked.polished or checked.microseconds >= next_look:
                refused, next_look = inf, 2 * checked.microseconds + 5000
                due = True
            else:
                due = error <= min(tol, 0.5 * refused)
            if due and not settings.plain:
                regauged = checked.failed_polishes and self._regauge(point)
                if regauged or self._rescale(view, point.z, _typical(point.x), point.y != 0):
                    return scaling.columns * point.x, scaling.duals(point)[0]
            if error <= min(tol, 0.5 * refused):
                result = self._result("optimal", view, point)
                written_error = self._written_error(result, point, judge, scaling)
                if written_error <= tol:
                    result.unattained = is_unattained(scaled, point.x)
                    return result
                if written_error == inf and self.margins < MOST_MARGINS and not settings.plain:
                    self.margins += 1
                    self.split = with_margins(split, scaled, point, 0.1 * tol * judge.objective_size, tol)
                    return scaling.columns * point.x, scaling.duals(point)[0]
                refused = error or inf
            if best is None or error < best[0]:
                best = error, point
            if not self.margins and (status := diagnosis.status(checked)):  # a margin could fake infeasibility
                self.proof = self._certified(status, diagnosis, view)
                return (0 * x, 0 * y) if self._rebalance(1e6) else self.proof
            if checked.failed_polishes >= MOST_POLISHES and not checked.polished:
                result = self._stalled(view, judge, best[1])
                if result.status != "user_limit":
                    return result
                return (0 * x, 0 * y) if self._rebalance(1e4) else self.proof or result
        raise AssertionError("a method's iterates never end")

    def _written_error(self, result: Result, point: Point, judge: Optimality, scaling: Scaling) -> float:
        """For the point that `judge` measured last."""
        if self.verify is None or result.x is None:
            return 0.0
        objective, size = judge.objective / scaling.gain, judge.objective_size / scaling.gain
        return self.verify(result.x, objective, size, judge.row_noise(point))

    def _stalled(self, view: View, judge: Optimality, point: Point) -> Result:
        judge.measure_objective(point)
        result, error = self._result("optimal_inaccurate", view, point), judge.error(point)
        error = max(error, self._written_error(result, point, judge, view.scaling))
        if not error <= 1e3 * self.settings.tol:
            result.status = "user_limit"
        result.reason = f"progress stopped at a relative error of about {error:.0e}"
        result.advice = "The variables hold its best point. " + _likely_cause(view.split, point, self.stretch)
        return result

    def _points(self, view: View, judge: Optimality, x: Array, y: Array) -> Iterator[Checked]:
        """Checked points of the scaled problem."""
        split, scaling = self.split, view.scaling
        if self.settings.plain:  # the method sees the problem as posed; only the judge sees it scaled
            split = replace(split, f=replace(split.f))  # with its own count of operator calls
            to_scaled = scaling.inverse().unscaled
            as_posed = View(split, lambda x: x, Scaling.identity(split))
            driver = Driver(
                split, self.method, self.settings, lambda p: judge.error(to_scaled(p)), self.monitor, as_posed
            )
            return (checked._replace(point=to_scaled(checked.point)) for checked in driver.points(x, y))
        driver = Driver(view.split, self.method, self.settings, judge.error, self.monitor, view)
        source = working_sets.WorkingSets(driver, judge, self.memory) if working_sets.applies(view.split) else driver
        x, y = scaling.scaled_start(x, y)
        if not (self.rescalings or self.margins) and self.stretch == 1:
            # A start left over from data in other units may be so far out that no step from it is representable.
            x, y = (0 * start if np.abs(start).max(initial=0.0) > FARTHEST_START else start for start in (x, y))
        driver.tries_start = self.given_start and bool(x.any()) and not y.any()
        return source.points(tame_start(view.split, x), y)

    def _certified(self, status: str, diagnosis: Diagnosis, view: View) -> Result:
        if status == "unbounded":
            return Result(status)
        proof = diagnosis.feasibility
        assert proof is not None and proof.point is not None
        y, s = proof.normal(proof.point), proof.point.s
        noise = 1e-6 * np.abs(y).max()
        y, s = y * (np.abs(y) > noise), s * (np.abs(s) > noise)
        return Result(status, view.primal(proof.point.x), view.scaling.rows * y, s / view.scaling.columns)

    def _rescale(self, view: View, z: Array, reach: float, active: Any = True) -> bool:
        """An epigraph's level is scaled by the slope of its function, which only the iterates can reveal."""
        scaled, scaling = view.split, view.scaling
        if self.rescalings >= MOST_RESCALINGS or not any(block.oracle.level_entries for block in scaled.h.blocks):
            return False
        slopes = np.where(active, level_slopes(scaled.h, z, reach), 1.0)
        if (slopes == 1).all():
            return False
        self.rescalings += 1
        self.balanced = balance(self.split, self.diagonal, slopes * level_ratios(self.split.h, scaling.rows))
        self.memory.remember(self.balanced)
        return True

    def _rebalance(self, least_change: float) -> bool:
        """Before any bad news, try scaling by logarithms. They see what norms cannot: small ratios that multiply up."""
        if self.rebalanced or self.settings.plain or 0 in self.split.A.shape:
            return False
        self.rebalanced = True
        other = balance(self.split, self.diagonal, np.ones(self.split.h.size), by_logarithms=True)
        if not least_change < np.exp(np.ptp(np.log(other.columns / self.balanced.columns))) < 1e100:
            return False
        self.balanced, self.stretch = other, 1.0
        return True

    def _regauge(self, point: Point) -> bool:
        """After a polish that failed with a huge x, take that for the typical size: the data's hint was wrong."""
        size = _typical(point.x)
        if not 1e4 < size < 1e8 / self.stretch:
            return False
        self.stretch *= size
        return True


def _likely_cause(scaled: SplitForm, point: Point, stretch: float) -> str:
    if np.abs(point.y).max(initial=0.0) > 1e6:
        return "The multipliers have grown very large, so the constraints may be infeasible or leave no room."
    if is_unattained(scaled, point.x) or stretch * _typical(point.x) > 1e6:
        return "They have grown very large, so the objective may be unbounded or have no minimizer. Try adding bounds."
    return "The model may be degenerate or badly conditioned. Try centring the data, or a larger tol."


def _typical(x: Array) -> float:
    return float(np.abs(x).sum()) / max(len(x), 1) or 1.0
