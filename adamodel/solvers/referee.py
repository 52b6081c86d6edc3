"""From what a solve finds to its status. `optimal` rests on a bound, and `infeasible` and `unbounded` on a ray."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import NamedTuple

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.diagnosis import Diagnosis
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.evidence import EXACT, SETTLED, Bracketed, Conflict, Descent, largest
from adamodel.solvers.monitor import Stop
from adamodel.solvers.prepare.prepared import Prepared
from adamodel.solvers.result import Result, likely_cause
from adamodel.solvers.split import Point
from adamodel.solvers.verdicts.attainment import is_unattained
from adamodel.solvers.verdicts.judge import INACCURATE, Judge, Proof

FAR = 1e3  # of a scaled entry: beyond, a bound counts only once the model as written has confirmed its point

# Given x, the split form's objective there, the size to compare with, and `Optimality.row_noise`: the relative error
# of the model as it was written. It is infinite where x is outside the domain of a formula.
Verify = Callable[[Array, float, float, float], float]


class Outside(NamedTuple):
    """A point that would be optimal, were it not just outside the domain of a formula."""

    point: Point
    objective_size: float


class Referee:
    """`urge` asks for a finish, and says whether one will come."""

    def __init__(
        self,
        prepared: Prepared,
        judge: Judge,
        diagnosis: Diagnosis,
        driver: Driver,
        urge: Callable[[bool], bool],
        verify: Verify | None,
    ) -> None:
        self.prepared, self.judge, self.diagnosis, self.urge, self.verify = prepared, judge, diagnosis, urge, verify
        self.finishes, self.monitor, self.tol = driver.finishes, driver.monitor, judge.tol
        self._best: tuple[float, Point | None] = inf, None
        self._refused = inf, 0.0  # the error of the last point that was not proved, and when to try anyway
        self._spent = 0.0

    def consider(self, checked: Checked) -> Result | Outside | None:
        evidence, diagnosis, self._spent = checked.evidence, self.diagnosis, checked.microseconds
        if isinstance(evidence, Conflict):
            conflict = diagnosis.conflict(evidence)
            return _by_ray(conflict and diagnosis.narrowed(conflict, self._spent))
        if isinstance(evidence, Descent):
            if not diagnosis.confirms(evidence):
                return None
            diagnosis.descends.answer = True
            return _by_ray(diagnosis.verdict(self._spent + 1e6))
        if (verdict := self._by_point(evidence, checked)) is not None:
            return verdict
        suspected = diagnosis.diverges(checked) and (checked.finish is not None or not self.finishes.awaits_barrier)
        return _by_ray(diagnosis.verdict(self._spent)) if suspected else None

    def _by_point(self, point: Point, checked: Checked) -> Result | Outside | None:
        """The estimate will do only where no finish that factors is within reach."""
        error, finish, tol = checked.error, checked.finish, self.tol
        if finish is None and not np.isfinite(point.x).all():
            raise Stop("the iterates overflowed, so the problem is likely unbounded")
        if error <= self._best[0]:
            self._best = error, point
        refused_error, next_look = self._refused
        if error > tol or (finish is None and error > 0.5 * refused_error and self._spent < next_look):
            return None
        self._refused = error or inf, 1.5 * self._spent
        proof = self.judge.proof(point, checked.exactness)
        if proof.error > tol:
            if largest(point.x) <= FAR:
                self._note(proof)
            if (finish is not None and finish.factors) or self.urge(self.judge.is_suspicious(point)):
                return None
            proof = self.judge.on_estimate(point, proof)
        result = Result("optimal", *self.prepared.restore(point))
        if (written := self._written_error(result, point, proof)) <= tol:
            return self._optimal(result, point, proof)
        # The barrier's next iterate may well be inside by itself.
        is_last = checked.exactness == SETTLED or not isinstance(point, Bracketed)
        return Outside(point, proof.size) if written == inf and is_last else None

    def last_word(self) -> Result:
        """Once all finishes have failed."""
        if (result := _by_ray(self.diagnosis.verdict(self._spent + 1e6))) is not None:
            return result
        estimate, point = self._best
        assert point is not None
        result = Result("optimal", *self.prepared.restore(point))
        trusted = isinstance(point, Bracketed) or not self.finishes.barrier_failed
        for exactness in (EXACT, SETTLED) if trusted else (EXACT,):
            proof = self.judge.proof(point, exactness, last_resort=True)
            error = max(estimate, proof.error, self._written_error(result, point, proof))
            if error <= self.tol and exactness == EXACT:
                return self._optimal(result, point, proof)
        error = max(error, self._rounding_of_data(result) * self.prepared.scaling.gain / proof.size)
        result.status, result.reason = "user_limit", "progress stopped before the optimum could be bounded"
        if error <= INACCURATE * self.tol:
            result.status = "optimal_inaccurate"
            result.reason = f"progress stopped at a relative error of {max(error, self.tol):.0e}"
            self._note(proof)
        result.advice = "The variables hold its best point. " + likely_cause(self.prepared.split, point, self.monitor)
        return result

    def _rounding_of_data(self, result: Result) -> float:
        """What the last place of A is worth to the objective. Rounding alone can put an end to a ray, far out."""
        assert result.x is not None and result.y is not None
        return 1e-16 * float(np.abs(result.y) @ np.sqrt(self.diagnosis.posed.A.squared_forward(result.x**2)))

    def _note(self, proof: Proof) -> None:
        self.monitor.proved(proof.bound / self.prepared.scaling.gain)

    def _optimal(self, result: Result, point: Point, proof: Proof) -> Result:
        self._note(proof)
        result.unattained = is_unattained(self.prepared.split, point.x)
        return result

    def _written_error(self, result: Result, point: Point, proof: Proof) -> float:
        if self.verify is None or result.x is None:
            return 0.0
        gain = self.prepared.scaling.gain
        return self.verify(result.x, proof.objective / gain, proof.size / gain, self.judge.estimate.row_noise(point))


def _by_ray(verdict: Conflict | bool | None) -> Result | None:
    if isinstance(verdict, Conflict):
        return Result("infeasible", None, verdict.y, verdict.s)
    return Result("unbounded") if verdict else None
