"""A quasiconvex program as a family of convex ones, with the level of the objective as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.quasiconvex import Step, length
from adamodel.error import ParameterError
from adamodel.expressions.arithmetic import Multiply
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.convexity import quoted
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Parameter, Variable, of_type
from adamodel.expressions.traversal import postorder
from adamodel.rewriting.base import some
from adamodel.rewriting.quasiconvex.conditions import Condition
from adamodel.rewriting.quasiconvex.levels import LevelSet, sides
from adamodel.rewriting.quasiconvex.monotone import tightest


class Row:
    """`gap <= allowance` for one condition. An idle entry is relaxed and not dropped, so it keeps its domain."""

    def __init__(self, condition: Condition, origin: Any, slack: Variable | None) -> None:
        shape = condition.gap.shape
        self.condition, self.origin = condition, origin
        self.weight, self.idle = Parameter(shape, "weight", np.ones(shape)), Parameter(shape, "idle", np.zeros(shape))
        allowance = Constant(0.0) if slack is None else Multiply(self.weight, slack)
        self._tight = condition.gap <= allowance
        self._relaxed = condition.gap <= allowance + Multiply(self.idle, Variable(shape, "spare", nonneg=True))

    @property
    def constraint(self) -> Constraint:
        return self._relaxed if self.idle.value.any() else self._tight


class Family:
    """Minimize `slack` subject to `constraints()`. It ends below 0 if the level is reached, and above 0 if it is not.

    Asking by how much a level is missed, and not whether it is, keeps every member feasible and well posed.
    If the objective is convex, `slack` is None and there is one member, which has that objective.
    """

    def __init__(self, objective: Expression, sense: int, constraints: Sequence[Constraint]) -> None:
        self.objective, self.sense = objective, sense
        self.slack = None if Condition.fits(objective, sense) else Variable(name="slack", bounds=[-1, None])
        self.has_steps = any(isinstance(node, Step | length) for node in postorder([objective]))
        self.kept = [constraint for constraint in constraints if constraint.is_dcp()]
        self.origins: dict[int, Any] = {}
        self.unimposed: list[tuple[Expression, float]] = []
        self._parameters = of_type(Parameter, [objective, *(arg for c in constraints for arg in c.args)])
        self._bounds: list[tuple[LevelSet, list[Row], int, Expression]] = []
        self._rows: list[Row] = []
        self._implied: list[Constraint] = []
        for constraint in constraints:
            if not constraint.is_dcp() and (found := sides(constraint)):
                self._bound(*found, constraint)
        if self.slack is not None:
            self._goal, self._goal_rows = self._level_set(objective, sense, objective, self.slack)

    def _level_set(
        self, node: Expression, sense: int, origin: Any, slack: Variable | None
    ) -> tuple[LevelSet, list[Row]]:
        levels = LevelSet(node, sense)
        rows = [Row(condition, origin, slack) for condition in levels.conditions]
        implied = [constraint for condition in levels.conditions for constraint in condition.implied]
        self.origins |= {id(constraint): origin for constraint in implied}
        self._rows += rows
        self._implied += implied
        self.unimposed += levels.unimposed
        for part, start in levels.domain:
            self._bound(part, -1, Constant(start), origin)
        return levels, rows

    def _bound(self, node: Expression, sense: int, limit: Expression, origin: Any) -> None:
        self._bounds.append((*self._level_set(node, sense, origin, None), sense, limit))

    def constraints(self) -> list[Constraint]:
        """They are the same objects for as long as the same conditions have idle entries."""
        self.origins |= {id(row.constraint): row.origin for row in self._rows}
        return [*self.kept, *self._implied, *(row.constraint for row in self._rows)]

    def requirements(self) -> list[Constraint]:
        """What a point must meet for its objective to count."""
        return [*self.kept, *self._implied, *(row.constraint for _, rows, *_ in self._bounds for row in rows)]

    def refresh(self) -> Any:
        """Bring the levels of the constraints up to date. Returns one that no point can meet, or None."""
        for parameter in self._parameters:
            if parameter.value is None:
                raise ParameterError(f"The Parameter {parameter} has no value. Set `{parameter}.value` before solving.")
        for levels, rows, sense, limit in self._bounds:
            level = sense * densified(np.asarray(limit.value) if not limit.shape else limit.value)
            shape = levels.root.shape
            if not _set(levels, rows, tightest(np.broadcast_to(level, np.broadcast_shapes(level.shape, shape)), shape)):
                return rows[0].origin
        return None

    def set_level(self, level: float, unit: float | None = None) -> bool:
        """Ask for `sense * objective <= level`. Returns False if plainly no point has that.

        With a `unit`, each gap is measured against its rate of change with the level at the variables' values. The
        slack then estimates the distance to the best level, relative to unit + |level|, as in Dinkelbach's method.
        """
        weigh, step = unit is not None, 1e-4 * ((unit or 0.0) + abs(level))
        near = [self._gaps(level + shift) if weigh else None for shift in (-step, step)]
        if not _set(self._goal, self._goal_rows, level):
            return False
        here = self._gaps(level) if weigh else None
        for index, row in enumerate(self._goal_rows):
            # The lesser of the two rates, since a step function may jump on one side.
            changes = [np.abs(gaps[index] - here[index]) for gaps in near if gaps and here]
            rate = np.fmin.reduce(changes) * 1e4 if changes else np.ones(row.weight.shape)
            row.weight.save_value(np.where((rate > 1e-12) & (rate < 1e12), rate, 1.0))
        return True

    def set_example_level(self) -> None:
        """For `explain`: some level at which there is a member to show."""
        if (impossible := self.refresh()) is not None:
            raise ValueError(f"No point meets `{quoted(impossible)}`, so there is no convex model to show.")
        levels = (sign * 10.0**power for power in range(16) for sign in (-0.5, 0.5))
        if self.slack is not None:
            next((level for level in levels if self.set_level(level)), None)

    def _gaps(self, level: float) -> list[Array] | None:
        if (idle := self._goal.set(level)) is None:
            return None
        gaps = [densified(np.asarray(condition.gap.value)) for condition in self._goal.conditions]
        return [np.where(mask | ~np.isfinite(gap), np.nan, gap) for mask, gap in zip(idle, gaps, strict=True)]

    def least_denominator(self) -> float:
        parts = [part for condition in self._goal.conditions for part in condition.denominators]
        return min((float(np.min(part.value)) for part in parts), default=np.inf)

    def notes(self) -> list[str]:
        if self.slack is None:
            head = "A quasiconvex program with a convex objective. Its other constraints become convex ones:"
        else:
            bound = "at most" if self.sense > 0 else "at least"
            head = (
                f"A quasiconvex program. Bisection asks whether the objective can be {bound} "
                "a level, which it can where the least slack is at most 0:"
            )
        return [head, *some([f"{quoted(row.constraint)}   from: {quoted(row.origin)}" for row in self._rows], "  ")]


def _set(levels: LevelSet, rows: list[Row], level: Any) -> bool:
    if (idle := levels.set(level)) is None:
        return False
    for row, mask in zip(rows, idle, strict=True):
        row.idle.save_value(np.broadcast_to(mask, row.idle.shape).astype(float))
    return True
