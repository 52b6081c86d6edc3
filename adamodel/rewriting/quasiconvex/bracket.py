"""What is known of the least value of a quasiconvex function, and the level to try next."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf

MOST_UNSURE, MOST_LEVELS, FARTHEST = 8, 300, 1e15
SMALL = 0.1


class Bracket:
    """No point has a value below `low`, and one was found with the value `high`.

    A level that was neither refuted nor reached moves neither end. It only steers the next level away from itself.
    """

    def __init__(self, low: float, tol: float, hints: Sequence[float] = ()) -> None:
        self.low, self.high, self.tol = low, inf, tol
        self.tried = 0
        self.unit = 1.0  # widths count against this plus the size of the value
        self._hints, self._unsure = list(hints), []  # type: list[float], list[float]
        self._stride = 0.5
        self._probing, self._last_gain = True, inf

    @property
    def resolution(self) -> float:
        return self.tol * (self.unit + abs(self.high))

    @property
    def is_closed(self) -> bool:
        return self.high < inf and self.high - self.low <= self.tol * (1 + abs(self.high))

    def record(self, level: float, refuted: bool, value: float) -> None:
        """`value` is that of a point that meets the constraints, or inf if the solve gave none."""
        gain, self.high = self.high - value, min(self.high, value)
        if refuted:
            self.low = max(self.low, level)
        elif self.high > level + self.resolution / 4 or self.high == inf:
            self._unsure.append(level)
        # A level just below the best value gives Dinkelbach's step. It is kept up while it beats halving.
        if self._probing and gain < inf:
            self._probing, self._last_gain = 0 < gain <= self._last_gain / 2, gain
        else:
            self._probing = True
        self.tried += 1

    def next_level(self) -> float | None:
        """None when the bracket is narrow enough, or nothing is left to try."""
        if self.is_closed and 0 < self.low * self.high < SMALL**2:
            self.unit = 0.0  # that leaves a small value few digits, so go on while each level is settled
        if self.is_closed and (self._unsure or self.high - self.low <= self.resolution):
            return None
        if len(self._unsure) >= MOST_UNSURE or self.tried >= MOST_LEVELS:
            return None
        while self._hints:
            if self.low <= (hint := self._hints.pop(0)) < self.high:
                return hint
        # One that the low end has all but reached is stepped over.
        passed = self.low + (self.high - self.low) / 4 if self.high - self.low < inf else self.low
        unsure = [level for level in self._unsure if passed < level < self.high]
        if self.high == inf:
            level = self._beyond(max([self.low, *unsure]), 1.0) if self.tried else 1.0
        elif unsure:
            level = self._around(min(unsure), max(unsure))
        elif self._probing:
            level = self.high - 0.9 * self.resolution
        else:
            level = self._beyond(self.high, -1.0) if self.low == -inf else (self.low + self.high) / 2
        return level if abs(level) <= FARTHEST else None

    def _beyond(self, level: float, direction: float) -> float:
        self._stride *= 2
        return level + direction * self._stride * (1 + abs(level))

    def _around(self, lowest: float, highest: float) -> float:
        """Halve the wider of the stretches on either side of the unsure levels, but start near them."""
        reach = min((lowest - self.low) / 2, 10 * (self.high - lowest))
        return (highest + self.high) / 2 if self.high - highest > 2 * self.resolution else lowest - reach
