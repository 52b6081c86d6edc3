"""Limits and observers, shared by every stage of one solve."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf
from time import perf_counter

from adamodel._typing import Array
from adamodel.solvers.prepare.scaling import Scaling
from adamodel.solvers.split import Point, SplitForm


class Stop(Exception):
    """A limit was reached, or an observer asked to stop. The message says which."""


@dataclass
class View:
    """How the problem that a stage works on (scaled, or a working set) relates to the one that was posed."""

    split: SplitForm
    primal: Callable[[Array], Array]
    scaling: Scaling


class Progress:
    """One iteration, as an observer sees it. What costs anything is computed only if it is read."""

    def __init__(self, monitor: Monitor, view: View, point: Point, stage: str) -> None:
        self._view, self._point, self.stage = view, point, stage  # the stage is "adaptive" or "polish"
        self.iteration = monitor.iterations
        self.operator_calls, self.seconds = monitor.operator_calls, monitor.seconds
        self.error = monitor.error  # the last estimate of the relative error that `tol` bounds
        self.stepsize = float(point.stepsize) if stage == "adaptive" else float("nan")

    @cached_property
    def x(self) -> Array:
        return self._view.primal(self._point.x)

    @cached_property
    def objective(self) -> float:
        """f + g + h(A·). Constraints count as 0, and a barrier is taken where its prox put it."""
        split, point = self._view.split, self._point
        counted = split.f.products
        value = split.f.value(point.x) + split.g.value(point.x)
        split.f.products = counted  # looking must not show up as the method's work
        for block in split.h.blocks:
            value += block.value(point.Ax if block.oracle.finite else point.z)
        return value / self._view.scaling.gain

    @cached_property
    def residual(self) -> float:
        """The paper's ‖vᵏ‖ in the user's units."""
        return self._view.scaling.unscaled(self._point).residual_norm()


Observer = Callable[[Progress], object]  # a true result stops the solve


class Monitor:
    def __init__(self, max_iters: int, time_limit: float | None = None, observers: Sequence[Observer] = ()) -> None:
        self.max_iters, self.observers = max_iters, observers
        self.started = perf_counter()
        self.deadline = inf if time_limit is None else self.started + time_limit
        self.iterations = self.polish_iterations = self.operator_calls = 0
        self.error = inf
        self.latest: tuple[View, Point] | None = None  # what is handed back if the solve is cut short
        self._counted: tuple[SplitForm | None, int] = (None, 0)

    @property
    def seconds(self) -> float:
        return perf_counter() - self.started

    def check_time(self) -> None:
        if perf_counter() > self.deadline:
            raise Stop("time_limit was reached")

    def check_limits(self) -> None:
        if self.iterations >= self.max_iters:
            raise Stop(f"max_iters = {self.max_iters} was reached")
        self.check_time()

    def iterated(self, view: View | None, point: Point) -> None:
        """Count an iteration of the adaptive method. Without a view it belongs to a side problem, and is not shown."""
        if view is not None:
            self.iterations += 1
            self._show(view, point, "adaptive")

    def polished(self, view: View | None, point: Point) -> None:
        """Show a point that a round of the polish reached."""
        if view is not None:
            self._show(view, point, "polish")

    def _show(self, view: View, point: Point, stage: str) -> None:
        self.latest = view, point
        if self.observers:
            split, before = self._counted
            calls = view.split.operator_calls
            self.operator_calls += calls - (before if split is view.split else 0)
            self._counted = view.split, calls
            progress = Progress(self, view, point, stage)
            if any([observer(progress) for observer in self.observers]):  # noqa: C419  (every observer sees it)
                raise Stop("the callback asked to stop")
