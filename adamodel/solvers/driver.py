"""The one loop that runs a method: it counts, checks, and hands over to a finish when that is cheaper."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Generator, Iterator
from math import inf, log
from typing import Any, NamedTuple

from adamodel._typing import Array
from adamodel.solvers.evidence import EXACT, SETTLED, Bracketed, Conflict, Descent
from adamodel.solvers.finish.choice import Finishes
from adamodel.solvers.finish.newton.active import ActiveSet
from adamodel.solvers.finish.newton.rounds import Completion
from adamodel.solvers.finish.newton.sides import PrimalSide
from adamodel.solvers.finish.protocol import Finish
from adamodel.solvers.methods.catalogue import Method
from adamodel.solvers.monitor import Monitor, View
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm

WARM_UP = 8  # iterations before a finish is first considered
CHEAP = 20_000  # microseconds; below this a finish is always worth its extra digits
MOST_ROUNDS, PATIENCE = 60, 6
PROOF_BUDGET = 30_000  # microseconds; a proof may cost this, or twice the work so far


class Checked(NamedTuple):
    evidence: Point | Conflict | Descent
    error: float  # an estimate
    finish: Finish | None  # None for the method's own points
    microseconds: float  # the predicted price of all the work so far
    exactness: float = EXACT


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
        memory: dict[str, Any] | None = None,
        is_warm: bool = False,
    ) -> None:
        self.split, self.method, self.settings = split, method, settings
        self.measure, self.monitor, self.view = measure, monitor, view
        allowed = False if settings.plain else settings.polish
        self.finishes = Finishes(split, allowed, is_warm, {} if memory is None else memory, monitor.check_time)
        self._may_finish = bool(allowed)
        self._memory = memory if allowed in (True, "newton") else None
        self.spent, self._urged, self._is_warm = 0.0, False, is_warm
        maps = [op for op in (split.A, split.f.B, split.f.Q) if op is not None and op.entries]
        # Only a sparse factor needs much analysis, and data that is dense or has a short side gets a dense one.
        is_dense = [min(op.shape) <= 300 or (op.cost < 2 * op.entries and op.sliceable) for op in maps]
        self._analysis = sum(op.entries * (0.03 if dense else 1.0) for op, dense in zip(maps, is_dense, strict=True))
        self.warm_up, self._may_skip_warm_up = 1 if is_warm else WARM_UP, allowed is True and split.has_h
        self._errors: list[tuple[int, float]] = []  # the best error so far at each check

    def points(self, x: Array, y: Array) -> Iterator[Checked]:
        """The checked iterates, and what the finishes find. It ends once all finishes have failed."""
        monitor, whole_price, finishes = self.monitor, self.split.microseconds(), self.finishes
        iterates = self.method.iterates(self.split, x, y, self.settings, monitor.check_time)
        count, next_check = 0, 1
        while True:
            point = next(iterates)
            count += 1
            price = whole_price * getattr(point, "share", 1.0)  # a method may be working on a part of A
            self.spent += price
            monitor.iterated(self.view, point)
            if (count >= next_check and point.ready) or monitor.iterations >= monitor.max_iters:
                error = self.check(point)
                yield Checked(point, error, None, self.spent)
                monitor.check_limits()
                if count == 1 and self._is_warm:
                    yield from self._guess(point, error)
                if count == 1 and self._is_warm and not y.any() and self.split.has_h:
                    yield from self._complete(x, y)
                self._errors.append((count, min(error, self._errors[-1][1]) if self._errors else error))
                next_check = count + (1 if self.settings.plain else min(4 + count // 16, 16) - (count == 1))
                best = point
                while self._may_finish and (finish := self._due(count, price)) is not None:
                    best, error = yield from self._run(finish, best, error)
                    finishes.failed(finish, self.spent)
                    self._urged = False
                    if finishes.exhausted:
                        return
                if best is not point:
                    iterates = self.method.iterates(self.split, best.x, best.y, self.settings, monitor.check_time)
            monitor.check_time()

    def check(self, point: Point) -> float:
        error = self.measure(point)
        if self.view is not None:
            self.monitor.measured(self.view, point, error)
        return error

    def urge(self, at_any_price: bool = False) -> bool:
        """Ask for a finish that factors, at once. False if there is none, or if it would cost too much."""
        budget = inf if at_any_price else max(PROOF_BUDGET, 2 * self.spent)
        self.finishes.is_near = True
        finish = self.finishes.cheapest(lambda price: price <= budget, self._may_analyse(5 if at_any_price else 1))
        self._urged = finish is not None and finish.factors
        return self._urged

    def _may_analyse(self, keenness: float = 1.0) -> bool:
        """A large model's factor mostly fills in, so finding that out must stay a small part of the work."""
        price = self._analysis / keenness
        return price <= CHEAP or self.spent >= price * min(price / 1e5, 8.0)

    def _due(self, count: int, step_price: float) -> Finish | None:
        """The finish to start now, if one pays."""
        # The barrier starts from a point of its own, so only a Newton polish gains from a warm-up.
        is_early = count < self.warm_up and not self._urged
        if self.spent < self.finishes.resume_at or (is_early and not self._may_skip_warm_up):
            return None
        forced = self._urged or isinstance(self.settings.polish, str)
        remaining = self._remaining(count) * step_price
        near_the_end = self._errors[-1][1] < 100 * self.settings.tol

        def pays(price: float) -> bool:
            if not self.monitor.has_time(price / 4):
                return False
            # The first iterations say little about the rate, and a wrong guess matters more before a dear finish.
            # Near the end, the error can seem to stall only because the finer tests have come in.
            share = 0.5 if near_the_end else min(price / 5e6, 0.4)
            return forced or price <= CHEAP or (self.spent >= share * price and remaining > price - self.spent)

        # An analysis that finds the factor too dear is lost, so much more than its price must be at stake.
        at_stake = self.spent + remaining > 20 * (self.split.size + self.split.h.size)
        may_analyse = self._may_analyse() and (self._analysis <= CHEAP or at_stake)
        finish = self.finishes.cheapest(pays, forced or may_analyse, inf if forced else self.spent)
        return None if is_early and finish is not self.finishes.barrier else finish

    def _remaining(self, count: int) -> float:
        """Iterations to go, at the rate of the second half of those so far. The rate mostly falls, so it is tripled."""
        error, (then, earlier) = self._errors[-1][1], self._errors[bisect_left(self._errors, (count / 2,))]
        if not 0 < error < earlier < inf:
            return inf
        return 3 * (count - then) * log(max(error / self.settings.tol, 1.0)) / log(earlier / error)

    def _guess(self, point: Point, error: float) -> Iterator[Checked]:
        """After a small change of the data, most constraints that were active still are."""
        if self._memory is not None and ActiveSet.applies(self.split):
            finish = ActiveSet(self.split, self._memory)
            if finish.microseconds() <= max(CHEAP, 100 * self.split.microseconds()):
                yield from self._run(finish, point, error)

    def _complete(self, x: Array, y: Array) -> Iterator[Checked]:
        """From an optimal x without its y, the method would wander off and come back. A stiff polish stays put."""
        if self.finishes.newton is not None:
            completion = Completion(PrimalSide(self.split, self.monitor.check_time))
            if completion.microseconds() <= max(CHEAP, 100 * self.split.microseconds()):
                yield from self._run(completion, Point(x, x, 1.0, x, y), inf)

    def _run(self, finish: Finish, best: Point, best_error: float) -> Generator[Checked, None, tuple[Point, float]]:
        """Yield what the finish finds. Returns the best point, which is the one given unless the error fell."""
        monitor, before, least, idle = self.monitor, self.spent, inf, 0
        with monitor.finishing(finish.name):
            for count, found in enumerate(finish.run(best, monitor, self.measure, self.settings.tol), 1):
                self.spent += found.steps * finish.microseconds()
                point = found.evidence
                if not isinstance(point, Point):
                    yield Checked(point, inf, finish, self.spent)
                    continue
                if not point.ready:
                    monitor.error = found.rough_error
                    monitor.polished(self.view, point)
                    continue
                if not isinstance(point, Bracketed) and not (residual := point.residual_norm()) < inf:
                    break
                error = self.check(point)
                monitor.polished(self.view, point)
                yield Checked(point, error, finish, self.spent, found.exactness)
                if not isinstance(point, Bracketed):
                    idle = 0 if residual < 0.8 * least or error < 0.8 * best_error else idle + 1
                    if error < best_error or (error <= self.settings.tol and residual < least):
                        best, best_error = point, error
                    least = min(least, residual)
                    # The last rounds are the quickest, so a polish that has half its digits gets twice the time.
                    charged = (self.spent - before) / (2 if best_error**2 <= self.settings.tol else 1)
                    if idle >= PATIENCE or count >= MOST_ROUNDS or self.finishes.outlasts_barrier(charged):
                        break
                elif error < best_error:
                    best, best_error = point, error
            barrier = self.finishes.barrier
            if (
                finish.name == "newton"
                and not isinstance(finish, Completion | ActiveSet)
                and not self.finishes.barrier_failed
                and (barrier is None or barrier.price() == inf)
            ):
                yield Checked(best, best_error, finish, self.spent, SETTLED)
        return best, best_error
