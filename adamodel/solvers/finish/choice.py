"""Which finish comes next, by predicted price. Pricing the barrier takes work too, so it waits until it could win."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from math import inf
from typing import Any

from adamodel.solvers.finish.barrier.finish import Barrier
from adamodel.solvers.finish.newton.polishes import polishes
from adamodel.solvers.finish.protocol import Finish
from adamodel.solvers.split import SplitForm

CHEAP = 5000  # microseconds; below this a finish is always worth its extra digits
WARM_STEPS, MOST_FAILURES = 6, 6


class Finishes:
    """Each is tried once. `allowed` is the option `polish`."""

    def __init__(
        self, split: SplitForm, allowed: bool | str, is_warm: bool, memory: dict[str, Any], tick: Callable[[], None]
    ) -> None:
        self.split, self.is_warm, self.prefers_barrier = split, is_warm, allowed == "barrier"
        self._new_polishes = lambda: polishes(split, tick) if allowed in (True, "newton") else iter(())
        self._polishes = self._new_polishes()
        self.barrier = Barrier(split, memory) if allowed in (True, "barrier") else None
        self.failures, self.barrier_failed, self.exhausted, self.resume_at = 0, False, False, 0.0

    @cached_property
    def _newton(self) -> Finish | None:
        polish = next(self._polishes, None)
        if polish is not None and self.is_warm and not self.failures:
            polish.steps = min(polish.steps, WARM_STEPS)
        return polish

    @property
    def has_newton(self) -> bool:
        return self._newton is not None

    def _barrier_floor(self) -> float:
        return inf if self.barrier is None else self.barrier.steps * self.barrier.least_microseconds()

    def cheapest(self, budget: float) -> Finish | None:
        """None if there is none left, or none that could cost less than `budget`."""
        barrier, floor = self.barrier, self._barrier_floor()
        hard = any(not block.oracle.finite for block in self.split.h.blocks)
        # Among many constraints that are nearly active, Newton steps learn of a few at a time and a barrier of all.
        favoured = self.prefers_barrier or self.failures or (hard and not self.is_warm)
        if (
            barrier is not None
            and favoured
            and floor <= budget
            and barrier.microseconds() <= 2 * floor / barrier.steps + 2000
        ):
            return barrier
        newton = self._newton
        rival = inf if newton is None else newton.price() * (4 if favoured else 1)
        if barrier is None or floor >= rival or not (self.split.has_h or favoured or newton is None):
            return newton
        if floor > budget:
            return None if favoured else newton
        return barrier if barrier.price() < rival else newton

    def outlasts_barrier(self, microseconds: float) -> bool:
        """Whether a Newton polish has by now cost what the barrier would have."""
        return self.barrier is not None and microseconds > self._barrier_floor() and microseconds > self.barrier.price()

    def failed(self, finish: Finish, spent: float) -> None:
        """A Newton polish may do better from a later point, so those come round again unless the barrier has failed."""
        self.failures += 1
        if finish is self.barrier:
            self.barrier, self.barrier_failed = None, True
        elif finish is self._newton:
            del self._newton
        if self.cheapest(inf) is None:
            self.exhausted = self.barrier_failed or self.failures >= MOST_FAILURES
            self._polishes, self.resume_at = self._new_polishes(), 1.5 * spent
            del self._newton
