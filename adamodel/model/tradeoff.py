"""The trade-off curve between two objectives."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from adamodel.analysis.keeping import solve_quietly, values_kept
from adamodel.error import SolverError
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Parameter
from adamodel.model import refusals
from adamodel.model.objectives import Minimize, Objective
from adamodel.model.outcome import INFEASIBLE, OPTIMAL
from adamodel.model.problem import Problem
from adamodel.report.tradeoff import Tradeoff, TradeoffPoint

FLAT = 1e-4  # of the range of an objective: a smaller change is no new point
MOST_DECADES = 8  # by which the weights go either way from 1, beyond which an objective is lost in the other's error


def tradeoff(
    first: Any,
    second: Any,
    constraints: Iterable[Constraint] | None = None,
    *,
    weights: Any = None,
    points: int = 20,
    **options: Any,
) -> Tradeoff:
    """Minimize first + weight · second for a range of weights, each solve starting from a neighbour's answer.

    An expression is minimized; wrap one in `Maximize` to maximize it. Without `weights`, up to `points` of them are
    chosen to spread along the curve. Other options go to `solve`. Variables and duals are left as they were.
    """
    if not (isinstance(points, Integral) and points >= 2):
        raise ValueError(f"points must be an integer of at least 2, not {points!r}.")
    sweep = _Sweep(
        [goal if isinstance(goal, Objective) else Minimize(goal) for goal in (first, second)], constraints, options
    )
    with values_kept(sweep.problem):
        if weights is None:
            sweep.explore(int(points))
        else:
            for weight in _checked_weights(weights):
                sweep.visit(weight)
    if not sweep.found:
        raise SolverError(
            f"No weight gave a solution: the last ended as {sweep.problem.status}. {sweep.problem.message}"
        )
    doubtful = sweep.failed if weights is not None else {}
    doubtful |= {point.weight: point.status for point in sweep.found if point.status != OPTIMAL}
    if doubtful:
        listed = ", ".join(f"{weight:.3g} ({status})" for weight, status in list(doubtful.items())[:5])
        warnings.warn(f"These weights have no accurate point on the curve: {listed}.", stacklevel=2)
    names = [
        goal.expr.label or str(given.expr if isinstance(given, Objective) else given)
        for goal, given in zip(sweep.goals, (first, second), strict=True)
    ]
    return Tradeoff(sorted(sweep.found, key=lambda point: point.weight), names)


def _checked_weights(weights: Any) -> list[float]:
    try:
        listed = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        listed = np.zeros(0)
    if listed.ndim != 1 or not listed.size or not (np.isfinite(listed) & (listed >= 0)).all():
        raise ValueError(f"weights must be a list of finite numbers that are not negative, not {weights!r:.60}.")
    return sorted(set(listed.tolist()), reverse=True)


class _Sweep:
    def __init__(self, goals: list[Objective], constraints: Any, options: dict[str, Any]) -> None:
        for goal in goals:
            refusals.check(refusals.CONVEX, goal, [])
        self.goals, self.weight, self.options = goals, Parameter(name="weight", nonneg=True), {"tol": 1e-8} | options
        costs = [goal.expr if goal.direction > 0 else -goal.expr for goal in goals]
        self.problem = Problem(Minimize(costs[0] + self.weight * costs[1]), constraints)
        self.found: list[TradeoffPoint] = []
        self.failed: dict[float, str] = {}
        self._starts: dict[int, Any] = {}

    def visit(self, weight: float, near: TradeoffPoint | None = None) -> TradeoffPoint | None:
        problem, self.weight.value = self.problem, weight
        if near is not None:
            problem._warm = self._starts[id(near)]
            for variable in problem.variables():
                variable.save_value(np.asarray(near[variable]))
        if not solve_quietly(problem, **self.options):
            if problem.status == INFEASIBLE:
                raise SolverError(f"There is no trade-off, since the constraints are infeasible. {problem.message}")
            self.failed[weight] = str(problem.status)
            return None
        values = {variable: variable.value for variable in problem.variables()}
        first, second = (float(goal.value) for goal in self.goals)
        point = TradeoffPoint(weight, first, second, str(problem.status), values)
        self.found.append(point)
        self._starts[id(point)] = problem._warm
        return point

    def _place(self, point: TradeoffPoint) -> Any:
        return np.array([point.first, point.second])

    def _spans(self) -> Any:
        """The range of each objective, or its error where that is more."""
        places = np.array([self._place(point) for point in self.found])
        return np.maximum(np.ptp(places, axis=0), 1e-2 * np.abs(places).max(axis=0) + 1e-300)

    def explore(self, count: int) -> None:
        """Go out by decades until the curve ends both ways, then halve its longest pieces."""
        decades = sorted(range(-MOST_DECADES, MOST_DECADES + 1), key=abs)
        if (middle := next(filter(None, (self.visit(10.0**k) for k in decades)), None)) is None:
            return
        for direction in (1, -1):
            self._walk(middle, direction)
        self.found.sort(key=lambda point: point.weight)
        self._thin(max(count // 2, 2))
        straight: set[tuple[int, int]] = set()
        for _ in range(3 * count):
            pairs = [p for p in pairwise(self.found) if (id(p[0]), id(p[1])) not in straight]
            if not pairs or len(self.found) >= count:
                break
            left, right = max(pairs, key=lambda pair: self._distance(*pair))
            change = np.abs(self._place(right) - self._place(left))
            # At the slope of the chord, the optimum is the point of the curve that is farthest from it.
            slope = change[0] / change[1] if change[1] else np.inf
            new = self.visit(float(slope), left) if left.weight < slope < right.weight else None
            if (
                new is None
                or min(self._distance(new, left), self._distance(new, right)) <= FLAT
                or self._on_chord(new, left, right)
            ):
                straight.add((id(left), id(right)))
                self.found = [point for point in self.found if point is not new]
            self.found.sort(key=lambda point: point.weight)

    def _walk(self, start: TradeoffPoint, direction: int) -> None:
        """A curve can rest at a corner for decades, so only rest after movement, or the last decade, ends the walk."""
        walked, rests = [start], 0
        for decade in range(round(np.log10(start.weight)) + direction, direction * (MOST_DECADES + 1), direction):
            if rests == 2 or (point := self.visit(10.0**decade, walked[-1])) is None:
                return
            resting = self._distance(point, walked[-1]) <= FLAT
            rests = rests + 1 if resting and self._distance(point, start) > FLAT else 0
            walked.append(point)
        if len(walked) > 2 and self._distance(*walked[-2:]) > max(self._distance(*walked[-3:-1]), FLAT):
            # The curve has no end on this side, and its far part would hide the rest.
            moved = [not np.allclose(self._place(point), self._place(start), rtol=0.1, atol=0) for point in walked[:-1]]
            for point in walked[[*moved, True].index(True) + 1 :]:
                self.found.remove(point)

    def _distance(self, one: TradeoffPoint, other: TradeoffPoint) -> float:
        return float(np.linalg.norm((self._place(one) - self._place(other)) / self._spans()))

    def _on_chord(self, point: TradeoffPoint, left: TradeoffPoint, right: TradeoffPoint) -> bool:
        (a, b), (c, d) = ((self._place(end) - self._place(left)) / self._spans() for end in (point, right))
        return bool(abs(a * d - b * c) <= 0.01 * FLAT * np.hypot(c, d))

    def _thin(self, count: int) -> None:
        """Drop the most crowded points. Of two that agree, the one farther from a weight of 1 is the less accurate."""
        while len(self.found) > 1:
            gaps = [self._distance(*pair) for pair in pairwise(self.found)]
            index = int(np.argmin(gaps))
            if gaps[index] <= FLAT:
                self.found.remove(max(self.found[index : index + 2], key=lambda point: abs(np.log(point.weight))))
            elif len(self.found) > count or (len(self.found) > 2 and gaps[index] < 0.2 / count):
                del self.found[index or 1]  # never an end
            else:
                return
