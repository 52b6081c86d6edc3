"""The one loop that runs a method: it counts, checks, and hands over to the polish when that is cheaper."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from functools import cached_property
from itertools import islice
from math import inf, isfinite, log
from typing import NamedTuple

from adamodel._typing import Array
from adamodel.solvers.finish.newton.polishes import Polish, polishes
from adamodel.solvers.finish.newton.rounds import rounds
from adamodel.solvers.finish.newton.sides import PrimalSide
from adamodel.solvers.methods.catalogue import Method
from adamodel.solvers.monitor import Monitor, View
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm

WARM_UP = 12  # iterations before the polish is first considered
CHEAP_POLISH = 5000  # microseconds; below this the polish is always worth its extra digits
STIFF_PENALTY = 1e4  # holds a given x in place while its multipliers are found
MOST_ROUNDS, PATIENCE = 60, 8


class Checked(NamedTuple):
    point: Point
    error: float
    polished: bool
    microseconds: float  # the predicted price of all the work so far
    failed_polishes: int = 0


class Driver:
    """Runs `method` on `split`. `measure` gives a point's relative error; whoever reads `points` decides to stop."""

    def __init__(
        self,
        split: SplitForm,
        method: Method,
        settings: Settings,
        measure: Callable[[Point], float],
        monitor: Monitor,
        view: View | None,
    ) -> None:
        self.split, self.method, self.settings = split, method, settings
        self.measure, self.monitor, self.view = measure, monitor, view
        self.spent, self.failures, self._earliest_polish = 0.0, 0, 0.0
        self.tries_start = False  # whether to ask first if the starting x only lacks its multipliers
        self.warm_up = WARM_UP
        self._polishes = polishes(split, monitor.check_time)
        self._errors: list[tuple[int, float]] = []  # the best error so far at each check
        blocks = split.g.blocks + split.h.blocks + (split.f.losses.blocks if split.f.losses else [])
        self._can_polish = (
            settings.polish and not settings.plain and split.size > 0 and all(b.oracle.second_order for b in blocks)
        )

    def points(self, x: Array, y: Array) -> Iterator[Checked]:
        """The checked iterates, and the points of the polish, without end."""
        monitor, price = self.monitor, self.split.microseconds()
        iterates, count, next_check = self.method.iterates(self.split, x, y, self.settings), 0, 1
        while True:
            point = next(iterates)
            count += 1
            self.spent += price
            monitor.iterated(self.view, point)
            if count >= next_check or monitor.iterations >= monitor.max_iters:
                error = self.check(point)
                yield Checked(point, error, False, self.spent, self.failures)
                monitor.check_limits()
                if count == 1 and self.tries_start and self._can_polish and self.split.has_h:
                    yield from self._complete(x, y)
                self._errors.append((count, min(error, self._errors[-1][1]) if self._errors else error))
                next_check = count + (1 if self.settings.plain else min(4 + count // 16, 16) - (count == 1))
                if self._can_polish and count >= self.warm_up and self._polish_pays(count, price):
                    best = yield from self._polish(point, error)
                    if best is not point:
                        iterates = self.method.iterates(self.split, best.x, best.y, self.settings)
            monitor.check_time()

    def check(self, point: Point) -> float:
        error = self.measure(point)
        if self.view is not None:
            self.monitor.error = error
        return error

    @cached_property
    def _upcoming(self) -> Polish:
        return next(self._polishes)

    def _polish_pays(self, count: int, price: float) -> bool:
        if self.spent < self._earliest_polish:
            return False
        predicted = self._upcoming.steps * self._upcoming.microseconds()
        if predicted <= CHEAP_POLISH or self.failures:
            return True
        # The first iterations say little about the rate, and a wrong guess matters more before a dear polish.
        # Near the end, the error can seem to stall only because the finer tests have come in.
        error = self._errors[-1][1]
        if self.spent < (0.5 if error < 100 * self.settings.tol else 0.1 if predicted < 1e5 else 0.3) * predicted:
            return False
        then, earlier = next(entry for entry in self._errors if 2 * entry[0] >= count)
        if not (0 < error < earlier < inf):
            return True
        remaining = (count - then) * log(max(error / self.settings.tol, 1.0)) / log(earlier / error)
        return remaining * price > predicted - self.spent  # the longer it has run, the less its rate is trusted

    def _complete(self, x: Array, y: Array) -> Iterator[Checked]:
        """From an optimal x without its y, the method would wander off and come back. A stiff polish stays put."""
        split = self.split
        side, start = PrimalSide(split, self.monitor.check_time), Point(x, x, 1.0, x, y)
        if side.microseconds() > max(CHEAP_POLISH, 100 * split.microseconds()):
            return
        for point, steps in islice(rounds(side, start, self.monitor, STIFF_PENALTY, leash=1e-2), 5):
            self.spent += steps * side.microseconds()
            error = self.check(point)
            self.monitor.polished(self.view, point)
            yield Checked(point, error, True, self.spent)

    def _polish(self, start: Point, start_error: float) -> Generator[Checked, None, Point]:
        """Yield each round's point. Returns the best one, which is `start` unless the error fell."""
        polish, before = self._upcoming, self.spent
        best, best_error, least, idle = start, start_error, inf, 0
        for count, (point, steps) in enumerate(polish.rounds(start, self.monitor), 1):
            self.spent += steps * polish.microseconds()
            residual = point.residual_norm()
            if not isfinite(residual):
                break
            error = self.check(point)
            self.monitor.polished(self.view, point)
            yield Checked(point, error, True, self.spent, self.failures)
            idle = 0 if residual < 0.8 * least or error < 0.8 * best_error else idle + 1
            least = min(least, residual)
            if error < best_error:
                best, best_error = point, error
            if idle >= PATIENCE or count >= MOST_ROUNDS:
                break
        self.failures += 1
        self._earliest_polish = self.spent + 0.15 * self.failures * (self.spent - before)
        del self._upcoming
        return best
