"""Points that a method has not worked out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from adamodel.solvers.split import Point


class Unread(Point):
    """A point that is worked out only if it is read, which costs a few iterations."""

    __slots__ = ("_state", "_work_out", "share")
    ready = False

    def __init__(self, work_out: Callable[[Any], Point], state: Any, stepsize: float, share: float = 1.0) -> None:
        self._work_out, self._state, self.stepsize = work_out, state, stepsize
        self.share = share  # of the price of a whole iteration that this one cost

    def __getattr__(self, name: str) -> Any:
        if name not in Point.__slots__:
            raise AttributeError(name)
        with np.errstate(all="ignore"):
            point = self._work_out(self._state)
        for field in Point.__slots__:
            setattr(self, field, getattr(point, field))
        return getattr(point, name)
