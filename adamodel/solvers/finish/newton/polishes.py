"""Which polishes suit a problem, and in what order to try them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain, cycle, repeat
from typing import Protocol

from adamodel.solvers.finish.newton.proximal import ProximalNewton
from adamodel.solvers.finish.newton.rounds import Multipliers
from adamodel.solvers.finish.newton.sides import DualSide, PrimalSide
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point, SplitForm

SMALL_MATRIX = 200  # unknowns; up to here a factorization costs less than the Python around it


class Polish(Protocol):
    steps: int  # about how many it takes

    def microseconds(self) -> float:
        """The predicted price of a step."""

    def rounds(self, start: Point, monitor: Monitor) -> Iterator[tuple[Point, int]]:
        """Ever better points, each with the steps that it took."""


def polishes(split: SplitForm, tick: Callable[[], None]) -> Iterator[Polish]:
    """The best one first, and then one to follow each failure, without end."""
    others = _multipliers(split, tick)
    if ProximalNewton.applies(split):
        newton = ProximalNewton(split)
        if split.size > SMALL_MATRIX:
            rival = next(others)
            others = chain([rival], others)
        if split.size <= SMALL_MATRIX or newton.steps * newton.microseconds() <= rival.steps * rival.microseconds():
            yield newton
    yield from others


def _multipliers(split: SplitForm, tick: Callable[[], None]) -> Iterator[Polish]:
    """The smaller side first, and then the two in turn."""
    dual_size, f = DualSide.size_for(split), split.f
    if not dual_size or (dual_size > 3 * split.size + 100):
        yield from repeat(Multipliers(PrimalSide(split, tick)))
    else:
        # A strongly convex f makes the dual side smooth in one of its two parts, which is worth a few more unknowns.
        smooth_dual = f.curvature is not None and f.curvature.all()
        dual_first = dual_size < (1.1 if smooth_dual else 0.8) * split.size
        for side in cycle([DualSide, PrimalSide] if dual_first else [PrimalSide, DualSide]):
            yield Multipliers(side(split, tick))
