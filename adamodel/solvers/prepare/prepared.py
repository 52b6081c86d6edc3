"""The problem that the methods see, and the way between it and the one that was posed."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.evidence import Conflict
from adamodel.solvers.monitor import View
from adamodel.solvers.prepare.margins import with_margins
from adamodel.solvers.prepare.memory import Memory
from adamodel.solvers.prepare.presolve import presolve
from adamodel.solvers.split import Point, SplitForm

FARTHEST_START = 1e8


class Prepared:
    """Presolved, whitened and scaled, in that order. With `plain` it is only scaled, for the judge's sake."""

    def __init__(
        self, split: SplitForm, memory: Memory, plain: bool, may_add_h: bool = False, is_warm: bool = False
    ) -> None:
        self.presolved = None if plain or not split.size else presolve(split, memory.presolve)
        if self.presolved is not None:
            split = self.presolved.split
            memory = memory.for_rewritten(split)
        self.whitening = None if plain else memory.whitening(split, may_add_h)
        if self.whitening is not None:
            split = self.whitening.split
            memory = memory.for_rewritten(split)
        self.unscaled, self.memory = split, memory
        self.scaling, self.split = memory.scaled(split, is_warm and not plain)
        self.view = View(self.split, self.primal, self.scaling)

    def start(self, x: Array, y: Array) -> tuple[Array, Array]:
        if not (x.any() or y.any()):
            return np.zeros(self.split.size), np.zeros(self.split.h.size)
        if self.presolved is not None:
            x, y = self.presolved.reduce(x, y)
        if self.whitening is not None:
            x, y = self.whitening.reduce(x, y)
        # A start left over from data in other units may be so far out that no step from it is representable.
        x, y = (0 * v if np.abs(v).max(initial=0.0) > FARTHEST_START else v for v in self.scaling.scaled_start(x, y))
        return x, y

    def keep_inside(self, point: Point, allowance: float, tol: float) -> None:
        """The point is just outside the domain of a formula. Move the edges near it inwards, at about that price."""
        self.split = with_margins(self.split, point, allowance, tol)
        self.view = View(self.split, self.primal, self.scaling)

    def _unwhitened(self, x: Array) -> Array:
        x = self.scaling.primal(x, self.unscaled, self.split)
        return x if self.whitening is None else self.whitening.primal(x)

    def primal(self, x: Array) -> Array:
        x = self._unwhitened(x)
        return x if self.presolved is None else self.presolved.primal(x)

    def restore(self, point: Point) -> tuple[Array, Array, Array]:
        """x, y and s."""
        x, (y, s) = self._unwhitened(point.x), self.scaling.duals(point)
        if self.whitening is not None:
            y, s = self.whitening.multipliers(y, s)
        return (x, y, s) if self.presolved is None else self.presolved.restore(x, y, s)

    def restore_conflict(self, conflict: Conflict) -> Conflict:
        y, s = self.scaling.rows * conflict.y, conflict.s / self.scaling.columns
        if self.whitening is not None:
            y, s = self.whitening.multipliers(y, s)
        if self.presolved is not None:
            y, s = self.presolved.restore_certificate(y, s)
        return Conflict(y, s, conflict.margin, conflict.terms)

    def restore_direction(self, direction: Array) -> Array:
        direction = self.scaling.columns * direction
        if self.whitening is not None:
            direction = self.whitening.direction(direction)
        return direction if self.presolved is None else self.presolved.restore_direction(direction)
