"""One solve of a split form, from scaling to status."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.solvers import working_sets
from adamodel.solvers.certificates import Diagnosis
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.memory import Memory
from adamodel.solvers.methods import Method
from adamodel.solvers.monitor import Monitor, Stop, View
from adamodel.solvers.newton.rounds import DEBUG
from adamodel.solvers.optimality import Optimality
from adamodel.solvers.scaling import Scaling, balance, level_slopes, normalized
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm

MOST_RESCALINGS, MOST_POLISHES = 10, 4
STALE_SLOPE = 30.0

# Given x, the split form's objective there and the size to compare with: the relative error of the model as it was
# written, which lifting can hide. It is infinite where x is outside the domain of a formula.
Verify = Callable[[Array, float, float], float]


@dataclass
class Result:
    """For `infeasible`, y and s are the certificate, and x is where the violation is least."""

    status: str
    x: Array | None = None
    y: Array | None = None
    s: Array | None = None
    reason: str = ""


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
        self.rescalings, self.margin = 0, 0.0
        self.best: tuple[float, View, Point] | None = None

    def solve(self, x: Array, y: Array) -> Result:
        try:
            with np.errstate(all="ignore"):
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
        return self._result("user_limit", *self.monitor.latest, reason)

    def _result(self, status: str, view: View, point: Point, reason: str = "") -> Result:
        y, s = view.scaling.duals(point) if len(point.x) == self.split.size else (None, None)
        return Result(status, view.primal(point.x), y, s, reason)

    def _attempt(self, x: Array, y: Array) -> Result | tuple[Array, Array]:
        """Run under the current scaling and margin, to a result or to a point from which to go on under new ones."""
        split, settings, tol = self.split, self.settings, self.settings.tol
        scaling = normalized(self.balanced, split, self.diagonal)
        scaled = scaling.apply(split)
        if self.margin:
            scaled = SplitForm(
                scaled.f, _kept_inside(scaled.g, self.margin), _kept_inside(scaled.h, self.margin), scaled.A
            )
        view = View(scaled, partial(scaling.primal, split=split, scaled=scaled), scaling)
        judge = Optimality(scaled, tol, scaling.gain, scaling.rows)
        diagnosis = Diagnosis(scaled, self.may_be_infeasible, settings.polish and not settings.plain, self.monitor)
        rejected, next_look = inf, 0.0
        for checked in self._points(view, judge, x, y):
            point, error = checked.point, checked.error
            if error <= min(tol, 0.5 * rejected):
                result = self._result("optimal", view, point)
                objective, size = judge.objective / scaling.gain, judge.objective_size / scaling.gain
                written_error = 0.0 if self.verify is None else self.verify(result.x, objective, size)  # type: ignore[arg-type]
                if DEBUG:
                    print("verify", error, written_error)
                if written_error <= tol:
                    return result
                if not written_error < inf and not settings.plain and self._widen_margin(scaled, point, judge):
                    return scaling.columns * point.x, scaling.duals(point)[0]
                rejected, error = error or inf, written_error
            elif error <= tol:
                error = inf  # the model as written refused a point that was about as good
            if self.best is None or error < self.best[0]:
                self.best = error, view, point
            if not self.margin and (status := diagnosis.status(checked)):  # a margin could fake infeasibility
                return self._certified(status, diagnosis, view)
            if not np.isfinite(point.x).all():
                raise Stop("the iterates overflowed, so the problem is likely unbounded")
            if checked.failed_polishes >= MOST_POLISHES and not checked.polished and self.best[0] <= 1e3 * tol:
                return self._inaccurate()
            if checked.polished or checked.microseconds >= next_look:
                next_look = 2 * checked.microseconds + 5000
                if not settings.plain and self._rescale(scaled, scaling, point):
                    return scaling.columns * point.x, scaling.duals(point)[0]
        raise AssertionError("a method's iterates never end")

    def _points(self, view: View, judge: Optimality, x: Array, y: Array) -> Iterator[Checked]:
        """Checked points of the scaled problem."""
        split, scaling = self.split, view.scaling
        if self.settings.plain:  # the method sees the problem as posed; only the judge sees it scaled
            to_scaled = scaling.inverse().unscaled
            as_posed = View(split, lambda x: x, Scaling.identity(split))
            driver = Driver(
                split, self.method, self.settings, lambda p: judge.error(to_scaled(p)), self.monitor, as_posed
            )
            return (checked._replace(point=to_scaled(checked.point)) for checked in driver.points(x, y))
        driver = Driver(view.split, self.method, self.settings, judge.error, self.monitor, view)
        source = working_sets.WorkingSets(driver, judge, self.memory) if working_sets.applies(view.split) else driver
        return source.points(*scaling.scaled_start(x, y))

    def _inaccurate(self) -> Result:
        assert self.best is not None
        error, view, point = self.best
        return self._result(
            "optimal_inaccurate", view, point, f"progress stopped at a relative error of about {error:.0e}"
        )

    def _certified(self, status: str, diagnosis: Diagnosis, view: View) -> Result:
        if status == "unbounded":
            return Result(status)
        proof = diagnosis.feasibility
        assert proof is not None and proof.point is not None
        y, s = proof.normal(proof.point), proof.point.s
        noise = 1e-6 * np.abs(y).max()
        y, s = y * (np.abs(y) > noise), s * (np.abs(s) > noise)
        return Result(status, view.primal(proof.point.x), view.scaling.rows * y, s / view.scaling.columns)

    def _rescale(self, scaled: SplitForm, scaling: Scaling, point: Point) -> bool:
        """An epigraph's level is scaled by the slope of its function, which only the iterates can reveal."""
        if self.rescalings >= MOST_RESCALINGS or not any(block.oracle.level_entries for block in scaled.h.blocks):
            return False
        slopes = level_slopes(scaled.h, point.z)[point.y != 0]
        if not len(slopes) or 1 / STALE_SLOPE < slopes.min() and slopes.max() < STALE_SLOPE:
            return False
        if DEBUG:
            print("rescale", slopes.min(), slopes.max())
        self.rescalings += 1
        self.balanced = balance(self.split, self.diagonal, level_slopes(self.split.h, point.z / scaling.rows))
        self.memory.remember(self.balanced)
        return True

    def _widen_margin(self, scaled: SplitForm, point: Point, judge: Optimality) -> bool:
        """Keep a margin from the edge of each domain, as wide as a fraction of the tolerance pays for."""
        if self.margin:
            return False
        pressure = sum(
            float(np.abs(multiplier[block.place]).sum())
            for function, multiplier in ((scaled.g, point.s), (scaled.h, point.y))
            for block in function.blocks
            if block.oracle.inward(block.width) is not None
        )
        self.margin = self.settings.tol * min(0.1 * judge.objective_size / max(pressure, 1e-300), 1e-3)
        return True


def _kept_inside(function: BlockSum, margin: float) -> BlockSum:
    blocks = []
    for block in function.blocks:
        if (inward := block.oracle.inward(block.width)) is not None:
            shift = (np.zeros(block.shape) if block.shift is None else block.shift) - margin * abs(block.scale) * inward
            block = Block(block.oracle, block.place, block.width, block.scale, shift, block.weight)
        blocks.append(block)
    return BlockSum(function.size, blocks)
