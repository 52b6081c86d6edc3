"""Which finish comes next, by predicted price.

Finding a price takes an analysis, which has a price of its own. So each finish is first judged by a floor that needs
none, and is analysed only once that floor would be worth paying.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any

from adamodel.solvers.finish.barrier.finish import Barrier
from adamodel.solvers.finish.newton.polishes import expected_steps, polishes
from adamodel.solvers.finish.protocol import Finish
from adamodel.solvers.split import SplitForm

MOST_FAILURES = 6


class Finishes:
    """`allowed` is the option `polish`."""

    def __init__(
        self, split: SplitForm, allowed: bool | str, is_warm: bool, memory: dict[str, Any], tick: Callable[[], None]
    ) -> None:
        self.split, self.is_near = split, is_warm  # whether a finish would start near the answer
        self._new_polishes = lambda: polishes(split, tick) if allowed in (True, "newton") else iter(())
        self._polishes, self._newton, self._asked = self._new_polishes(), None, False  # type: Any, Finish | None, bool
        self.barrier = Barrier(split, memory) if allowed in (True, "barrier") else None
        self.failures, self.barrier_failed, self.exhausted, self.resume_at = 0, False, False, 0.0

    @property
    def newton(self) -> Finish | None:
        if not self._asked:
            self._newton, self._asked = next(self._polishes, None), True
        return self._newton

    def _newton_price(self) -> float:
        """Its floor, until it has been asked for."""
        steps = expected_steps(self.split, self.is_near and not self.failures) * (1 + 2 * self.failures)
        if not self._asked:
            # Its factor is much like the barrier's.
            known = self.barrier.microseconds() if self.barrier is not None and self.barrier.is_priced else inf
            return steps * max(100 + 2 * self.split.microseconds(), known / 4 if known < inf else 0.0)
        return inf if self._newton is None else min(self._newton.most_steps, steps) * self._newton.microseconds()

    def cheapest(self, pays: Callable[[float], bool], may_analyse: bool = True, spent: float = inf) -> Finish | None:
        """If its price `pays`. Assembling the barrier copies the data, which waits until as much is `spent`."""
        barrier = self.barrier
        may_assemble = may_analyse and barrier is not None and 0.1 * barrier.entries < spent + 15_000
        while True:
            by_barrier = barrier.known_price() if barrier is not None and (may_assemble or barrier.is_priced) else inf
            by_newton = self._newton_price() if may_analyse or self._asked or not self.split.has_h else inf
            price = min(by_barrier, by_newton)
            if price == inf or not pays(price):
                return None
            if barrier is not None and by_barrier <= by_newton:
                if barrier.is_priced:
                    return barrier
                barrier.microseconds()
            elif self._asked:
                assert self._newton is not None
                self._newton.is_near = self.is_near and not self.failures
                return self._newton
            elif self.newton is None:
                continue

    @property
    def awaits_barrier(self) -> bool:
        """Whether a barrier finish, which finds rays by itself, is soon to come if the method does not converge."""
        return self.barrier is not None and self.barrier.known_price() < 1e6

    def outlasts_barrier(self, microseconds: float) -> bool:
        """Whether a Newton polish has by now cost what the barrier would have."""
        barrier, microseconds = self.barrier, microseconds / (1 if self.split.has_h else 4)
        return barrier is not None and microseconds > barrier.known_price() and microseconds > barrier.price()

    def failed(self, finish: Finish, spent: float) -> None:
        """A Newton polish may do better from a later point, so those come round again unless the barrier has failed."""
        self.failures += 1
        if finish is self.barrier:
            self.barrier, self.barrier_failed = None, True
        else:
            self._asked = False
        if (self.barrier is None or self.barrier.price() == inf) and self.newton is None:
            self.exhausted = self.barrier_failed or self.failures >= MOST_FAILURES
            self._polishes, self._asked, self.resume_at = self._new_polishes(), False, 1.5 * spent
