"""Minimizing a quadratic plus a piecewise linear g, by Newton steps on the faces where g is linear."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import BlockSum
from adamodel.oracles.piecewise import FIELDS, PiecewiseLinear
from adamodel.solvers.linsys.factors import cholesky

NO_KINK = -1e300  # finite, so that differences with it are zero
ENTRY = 0.1  # of the largest violation: what it takes for an entry to leave a kink or a bound
_EXPONENTS = np.linspace(1.0, 0.0, 7)


class Faces:
    """A g whose blocks are all `PiecewiseLinear`, as flat arrays."""

    @staticmethod
    def describe(g: BlockSum) -> bool:
        return bool(g.blocks) and all(isinstance(block.oracle, PiecewiseLinear) for block in g.blocks)

    def __init__(self, g: BlockSum) -> None:
        table = np.zeros((5, g.size))
        table[3], table[4] = -np.inf, np.inf
        for block in g.blocks:
            for row, name in zip(table, FIELDS, strict=True):
                row[block.place] = getattr(block.oracle, name)
        self.left, self.right, kink, self.lower, self.upper = table
        self.kink = np.where(self.left == self.right, NO_KINK, kink)
        self._end_below, self._start_above = np.minimum(self.kink, self.upper), np.maximum(self.kink, self.lower)
        self.factorizations = 0

    def subgradients(self, x: Array) -> tuple[Array, Array]:
        """The ends of ∂g(x)."""
        least, most = np.where(x > self.kink, self.right, self.left), np.where(x < self.kink, self.left, self.right)
        least[x <= self.lower], most[x >= self.upper] = -np.inf, np.inf
        return least, most

    def piece(self, above: Array) -> tuple[Array, Array]:
        """The ends of the linear piece above the kink, or of the one below it."""
        return np.where(above, self._start_above, self.lower), np.where(above, self.upper, self._end_below)

    def rise(self, start: Array, end: Array) -> float:
        """g(end) − g(start), without the cancellation of two totals."""
        above = np.maximum(end, self.kink) - np.maximum(start, self.kink)
        return float(self.right @ above + self.left @ (np.minimum(end, self.kink) - np.minimum(start, self.kink)))

    def minimize(
        self, hessian: Array, gradient: Array, start: Array, accuracy: float, limit: int, tick: Callable[[], None]
    ) -> Array:
        """Lower the quadratic with this Hessian and this gradient at `start`, plus g.

        It stops when the residual has fallen by the factor `accuracy`, or after about `limit` factorizations.
        """
        x, target, limit = start.copy(), None, self.factorizations + limit
        while self.factorizations < limit:
            least, most = self.subgradients(x)
            own = gradient if target is None else gradient + hessian @ (x - start)
            slope = np.minimum(np.maximum(own + least, 0.0), own + most)
            residual = np.abs(slope).max()
            target = accuracy * residual if target is None else target
            if not residual > target:
                break
            above = (x > self.kink) | ((x == self.kink) & (slope < 0))
            low, high = self.piece(above)
            # Entries that are only nudged would mostly be pushed back by the others, at a factorization each.
            moving = ((least == most) | (np.abs(slope) > ENTRY * residual)).nonzero()[0]
            self._descend(x, moving, hessian, slope[moving], low[moving], high[moving], limit, tick)
        return x

    def _descend(
        self,
        x: Array,
        moving: Array,
        hessian: Array,
        slope: Array,
        low: Array,
        high: Array,
        limit: int,
        tick: Callable[[], None],
    ) -> None:
        """Move x to the minimum on a face, or on one of that face's edges. An entry that meets an edge stays there."""
        while len(moving) and self.factorizations < limit:
            tick()
            self.factorizations += 1
            part, here = hessian.take(moving, 0).take(moving, 1), x[moving]
            direction = -(cholesky(part.copy()) or np.zeros_like)(slope)
            edge = np.where(direction > 0, high, low)
            room = np.abs((edge - here) / direction)
            first = np.fmin.reduce(room)
            if not first < 1:
                x[moving] = np.minimum(np.maximum(here + direction, low), high)
                return
            length = 0.0
            if first > 0:  # going on past the first edge, along the edges, can settle many entries at once
                lengths = first**_EXPONENTS
                moves = np.minimum(np.maximum(lengths[:, None] * direction, low - here), high - here)
                changes = moves @ part
                best = ((slope + 0.5 * changes) * moves).sum(axis=1).argmin()
                length, slope = lengths[best], slope + changes[best]
                x[moving] = np.where(room <= length, edge, np.minimum(np.maximum(here + moves[best], low), high))
            free = room > length
            moving, slope, low, high = moving[free], slope[free], low[free], high[free]
