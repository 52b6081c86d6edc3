"""Between the user's variables and the x of the split form."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from adamodel._typing import Array


class Unknowns:
    """The linearizer's unknowns that the split form has: not the stand-ins of costs, nor what the presolve removed.

    The entry `renumbered[j]` of x is unknown j. It is 0 for the others, which every form multiplies by zero.
    """

    def __init__(self, present: Array, restore: Callable[[Array], None] | None = None) -> None:
        self.present, self.kept, self.restore = present, present.nonzero()[0], restore
        self.renumbered = np.zeros(max(len(present), 1), dtype=np.intp)
        self.renumbered[self.kept] = np.arange(len(self.kept))
        self.forget()

    @staticmethod
    def mask(count: int, stand_ins: slice, removed: Sequence[Array]) -> Array:
        present = np.ones(count, dtype=bool)
        present[stand_ins] = False
        for absent in removed:
            present[absent] = False
        return present

    def forget(self) -> None:
        """To be called when the data that the removed unknowns depend on has changed."""
        self._last: tuple[bytes, Array] | None = None

    def whole(self, x: Array) -> Array:
        """All the unknowns. The last answer is kept, since one point is asked for several times."""
        if len(x) == len(self.present):
            return x
        if (last := self._last) is None or last[0] != x.tobytes():
            last = x.tobytes(), np.zeros(len(self.present))
            last[1][self.kept] = x
            if self.restore is not None:
                self.restore(last[1])
            self._last = last
        return last[1]

    def of_variables(self, x: Array) -> Array:
        """A vector that begins with the unknowns of all the variables."""
        return x if self.restore is None else self.whole(x)
