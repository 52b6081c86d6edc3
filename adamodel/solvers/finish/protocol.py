"""What the driver asks of a second-order finish."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

from adamodel.solvers.evidence import EXACT, Conflict, Descent
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point


class Found(NamedTuple):
    evidence: Point | Conflict | Descent
    steps: int  # since the last one
    exactness: float = EXACT  # the most that can be asked of its proof
    rough_error: float = 1.0  # for a point that is not ready


class Finish:
    name: str
    most_steps: float = inf  # that it is expected to take, if it has a limit of its own
    is_near = False  # whether the start is thought to be near the answer
    factors = True  # False where it solves its systems by iteration, and so may miss a flat direction

    def microseconds(self) -> float:
        """The predicted price of a step. It is infinite if the finish cannot take the problem."""
        raise NotImplementedError

    def run(self, start: Point, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        """Ever better points, or rays, until it can do no more."""
        raise NotImplementedError
