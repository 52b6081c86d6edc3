"""All the terms over one Dask data set, as one smooth atom of the few unknowns that they read."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom
from adamodel.distributed.cluster import Blocks, dask_array, scheduler
from adamodel.distributed.data import DaskData
from adamodel.distributed.program import Program
from adamodel.distributed.tracing import Trace
from adamodel.expressions.arithmetic import Multiply
from adamodel.expressions.base import NONNEGATIVE, Expression, Sign
from adamodel.expressions.data import densified
from adamodel.expressions.operation import LinearOperation, Operation
from adamodel.expressions.shaping import Reshaped, hstack
from adamodel.linops.forms import Affine
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature

PASS_MICROSECONDS, ENTRY_MICROSECONDS = 5000.0, 5e-4
TRAVEL_COST = 50.0  # of sending the point and the gradient, in passes over them
MOST_DIRECTIONS = 16  # Hessian products that share a pass, which bounds what a task sends and returns


class Placement:
    """The sources of a trace on the workers, cut into the same rows as the largest of them."""

    def __init__(self, trace: Trace) -> None:
        self.trace, self._scheduler = trace, None
        self._placed: dict[int, tuple[Array | None, Any]] = {}  # by source: what was sent, and the persisted array

    def blocks(self, settings: Sequence[Array]) -> Blocks:
        """Data in memory is sent again only if it has changed."""
        trace = self.trace
        if self._scheduler != scheduler():
            for labels in trace.labels:
                labels.numeric(labels.args[0].distinct())  # type: ignore[attr-defined]
            self._scheduler, self._placed = scheduler(), {}  # type: ignore[assignment]
        values = {id(node): value for node, value in zip(trace.settings, settings, strict=True)}
        largest = max((node for node in trace.sources if isinstance(node, DaskData)), key=lambda node: node.size)
        rows = largest.load()[0].chunks[0]
        for node in trace.sources:
            value, chunks = values.get(id(node)), (rows, *node.shape[1:])
            if id(node) in self._placed and (value is None or np.array_equal(value, self._placed[id(node)][0])):  # type: ignore[arg-type]
                continue
            if isinstance(node, DaskData):
                array = node.load()[0].rechunk(chunks, method="tasks")
            else:  # as a graph, not by `scatter`, whose blocks would be lost with their worker
                array = dask_array().from_array(value, chunks, name=False)
            self._placed[id(node)] = value, array.persist()
        return Blocks([self._placed[id(node)][1] for node in trace.sources])


class RowTotal(Oracle):
    """φ(u) = F(u / scales) / weight, where F is the sum of a program over all blocks.

    The solver sees no matrix here from which to learn the units. So `scales` and `weight` are chosen to make
    weight · φ(scales · x) show it the same nominal curvature and typical size of x as the data would in memory.
    """

    smooth, has_prox = True, False
    formula = "a sum over the rows of Dask data, in one pass on the workers"

    def __init__(self, program: Program, placement: Placement, settings: list[Array]) -> None:
        self.program, self.placement, self.settings = program, placement, settings
        self.second_order = program.second_order
        self._blocks: tuple[Any, Blocks] | None = None
        survey = self._reduce(program.survey)
        self.at_zero, reach, curvature = survey[0], survey[1, 0], survey[1, 1:]
        if not np.isfinite(survey[1]).all() or np.isnan(self.at_zero[0]):
            raise ValueError("A term over Dask data is not finite. Check for division by zero and for infinite data.")
        typical = float(np.median(curvature[curvature > 0])) if curvature.any() else 1.0
        self.weight = reach / program.size if reach > 0 else typical
        self.scales = np.sqrt(np.where(curvature > 0, curvature, typical) / self.weight)
        self._last = np.zeros(program.size), self.at_zero

    def _reduce(self, function: Any) -> Array:
        if self._blocks is None or self._blocks[0] != scheduler():
            self._blocks = scheduler(), self.placement.blocks(self.settings)
        return self._blocks[1].reduce(function, sum)

    def _at(self, u: Array) -> Array:
        """F and its gradient. They are kept for the last point, as a pass gives both at the price of one."""
        point, last = u.ravel() / self.scales, self._last
        if not np.array_equal(point, last[0]):
            last = self._last = point, self._reduce(partial(self.program.value_and_gradient, point))
        return last[1]

    def value(self, u: Array) -> Array:
        return self._at(u)[:1] / self.weight

    def gradient(self, u: Array) -> Array:
        return (self._at(u)[1:] / (self.scales * self.weight)).reshape(u.shape)

    def hessian(self, u: Array) -> Curvature:
        return Curvature(product=partial(self._hessian_products, u.ravel() / self.scales))

    def _hessian_products(self, point: Array, directions: Array) -> Array:
        lines = directions.reshape(-1, len(point)) / self.scales
        products = [
            self._reduce(partial(self.program.hessian_products, point, lines[start : start + MOST_DIRECTIONS].T)).T
            for start in range(0, len(lines), MOST_DIRECTIONS)
        ]
        return (np.concatenate(products) / (self.scales * self.weight)).reshape(directions.shape)

    def cost(self, width: int) -> float:
        entries = sum(node.load()[1].entries for node in self.placement.trace.sources if isinstance(node, DaskData))
        return TRAVEL_COST + (PASS_MICROSECONDS + ENTRY_MICROSECONDS * entries) / (0.7 + 7e-4 * width)


class Survey(Operation):
    """The weight and scales of a trace's oracle; or, if the trace is affine, its constant and coefficients.

    As a fixed function of the trace's settings, it is found again just when a Parameter among them has changed.
    """

    function_name = "survey"

    def __init__(self, trace: Trace) -> None:
        self.placement = Placement(trace)
        self._oracle: RowTotal | None = None
        super().__init__(trace.settings, (trace.size + 1,))

    def oracle_for(self, settings: Sequence[Array]) -> RowTotal:
        if self._oracle is None or not all(map(np.array_equal, settings, self._oracle.settings)):
            copies = [np.array(value) for value in settings]
            self._oracle = RowTotal(self.placement.trace.program(copies, smooth=True), self.placement, copies)
        return self._oracle

    def numeric(self, *values: Any) -> Array:
        oracle = self.oracle_for(values)
        return oracle.at_zero if self.placement.trace.is_affine else np.append(oracle.weight, oracle.scales)

    def own_sign(self) -> Sign:
        return super().own_sign() if self.placement.trace.is_affine else NONNEGATIVE

    def text(self, *args: str) -> str:
        return f"<{self.size} sums over dask>"


class ScaledLoss(Atom):
    def __init__(self, argument: Expression, survey: Survey, written: str) -> None:
        self.survey, self.written = survey, written
        super().__init__((argument, *survey.args), ())

    def numeric(self, *values: Any) -> Array:
        return self.survey.oracle_for(values[1:]).value(values[0]).reshape(())

    def oracle(self) -> Oracle:
        return self.survey.oracle_for([densified(setting.value) for setting in self.args[1:]])

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], self.args[0].size

    def text(self, *args: str) -> str:
        return self.written


class Reweighted(LinearOperation):
    """A ScaledLoss times its weight, which prints as the terms that it equals."""

    def __init__(self, weight: Expression, loss: ScaledLoss) -> None:
        super().__init__((weight, loss), ())

    def numeric(self, *values: Any) -> Array:
        return values[0] * values[1]

    def linearize(self, *args: Any) -> Affine:
        return args[1].times(float(args[0]))

    def text(self, *args: str) -> str:
        return args[1]


def stand_in(trace: Trace, written: str) -> Expression:
    """An expression without Dask data that equals the trace's sum."""
    survey = Survey(trace)
    if not trace.size:
        return survey[0]
    point = hstack([Reshaped(node, (node.size,)) for node in trace.inputs])
    if trace.is_affine:
        return survey[0] + survey[1:] @ point
    return Reweighted(survey[0], ScaledLoss(Multiply(survey[1:], point), survey, written))
