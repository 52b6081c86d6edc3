"""Limits and observers, shared by every stage of one solve."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from math import inf
from time import perf_counter
from typing import Protocol

from adamodel._typing import Array
from adamodel.solvers.split import Point, SplitForm


class Stop(Exception):
    """A limit was reached, or an observer asked to stop. The message says which."""


class Units(Protocol):
    """What a scaling offers to those who only look."""

    gain: float
    columns: Array
    rows: Array

    def unscaled(self, point: Point) -> Point: ...

    def duals(self, point: Point) -> tuple[Array, Array]: ...


@dataclass
class View:
    """How the problem that a stage works on (scaled, or a working set) relates to the one that was posed."""

    split: SplitForm
    primal: Callable[[Array], Array]
    scaling: Units


class Progress:
    """One iteration, as an observer sees it. What costs anything is computed only if it is read."""

    def __init__(self, monitor: Monitor, view: View, point: Point, stage: str) -> None:
        self._view, self._point, self.stage = view, point, stage  # the stage is "adaptive" or "polish"
        self.iteration, self.steps = monitor.iterations, monitor.polish_iterations
        self.operator_calls, self.seconds = monitor.operator_calls, monitor.seconds
        self.error = monitor.error  # the last estimate of the relative error that `tol` bounds
        self.finish = monitor.finish if stage == "polish" else None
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
        self.bound = -inf
        self.method: str | None = None  # if it is not the one that was chosen at first
        self.finish: str | None = None  # the last one that ran
        self.polish_seconds, self._most_steps = 0.0, inf
        self._finishing = self._strayed = False
        self.latest: tuple[View, Point] | None = None
        self._best: tuple[float, View, Point] | None = None
        self._counted: tuple[SplitForm | None, int] = (None, 0)

    @property
    def seconds(self) -> float:
        return perf_counter() - self.started

    def has_time(self, microseconds: float) -> bool:
        return self.deadline == inf or perf_counter() + 1e-6 * microseconds <= self.deadline

    def check_time(self, microseconds: float = 0.0) -> None:
        """Before a step, with its predicted price."""
        if not self.has_time(microseconds):
            raise Stop("time_limit was reached")
        if microseconds and self.polish_iterations >= self._most_steps:
            raise Stop("the steps that were allowed are used up")

    @contextmanager
    def allowing(self, steps: int) -> Iterator[None]:
        """For work that is not needed for the status: it is stopped after so many steps of a finish."""
        self._most_steps = self.polish_iterations + steps
        try:
            yield
        finally:
            self._most_steps = inf

    @contextmanager
    def finishing(self, name: str) -> Iterator[None]:
        """Counts the time of a finish. One for a side problem may run inside another."""
        if self._finishing:
            yield
            return
        self.finish, self._finishing, started = name, True, perf_counter()
        try:
            yield
        finally:
            self._finishing = False
            self.polish_seconds += perf_counter() - started

    def measured(self, view: View, point: Point, error: float) -> None:
        self.error = error
        if self._best is None or self._best[1] is not view or not error > self._best[0]:
            self._best = error, view, point

    def proved(self, bound: float) -> None:
        self.bound = max(self.bound, bound)

    def kept(self) -> tuple[View, Point] | None:
        """For a solve that is cut short: the last point, unless a finish has strayed from a better one."""
        if self._strayed and self._best is not None and self._best[0] < self.error:
            return self._best[1:]
        return self.latest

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
        self.latest, self._strayed = (view, point), stage == "polish"
        if self.observers:
            split, before = self._counted
            calls = view.split.operator_calls
            self.operator_calls += calls - (before if split is view.split else 0)
            self._counted = view.split, calls
            progress = Progress(self, view, point, stage)
            if any([observer(progress) for observer in self.observers]):  # noqa: C419  (every observer sees it)
                raise Stop("the callback asked to stop")
