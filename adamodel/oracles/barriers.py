"""What an oracle may ask of the barrier finish: slacks, costs, and membership of a few cones."""

from __future__ import annotations

from collections.abc import Hashable
from math import prod, sqrt
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.signals import Affine, alike, joined

MOST_SIGNALS = 5e6


class NoBarrier(Exception):
    """An oracle has no barrier, or one that is too large."""


class Barriers:
    """Collects the requests. Signals below `count` exist already, and those from `mapped` on are unknowns.

    Each request is brought to about unit size, by a map that keeps its set.
    A group of cones is a list of affine arrays of shape (count, width), under the key (kind, width, detail).
    """

    def __init__(self, mapped: int, count: int, careful: bool = False) -> None:
        self.mapped, self.count, self.careful = mapped, count, careful
        self.rotated = False  # whether a product stands as a difference of squares, which `careful` avoids
        self.costs: list[Affine] = []
        self.squares: list[tuple[Affine, Array]] = []  # of single unknowns, with their weights
        self.losses: list[tuple[Any, Affine, Numbers]] = []  # a smooth oracle of single unknowns, and its weight
        self.ranges: list[tuple[Affine, Array, Array]] = []
        self.cones: dict[tuple[str, int, Hashable], list[tuple[Affine, Any]]] = {}

    def slack(self, unit: Array) -> Affine:
        """New unknowns, with the shape and about the size of `unit`."""
        start, self.count = self.count, self.count + unit.size
        if self.count > MOST_SIGNALS:
            raise NoBarrier("its barrier would need too many slacks")
        return Affine(np.arange(start, self.count).reshape(*unit.shape, 1), unit[..., None], np.zeros(unit.shape))

    def nonnegative_slack(self, unit: Array) -> Affine:
        slack = self.slack(unit)
        self.within(slack, 0.0)
        return slack

    def own(self, u: Affine) -> Affine:
        """u, with each entry written in an unknown of its own."""
        copy = self.slack(u.swing())
        self.within(u - copy, 0.0, 0.0)
        return copy

    def minimize(self, u: Affine) -> None:
        self.costs.append(u)

    def minimize_squares(self, u: Affine, weight: Numbers) -> None:
        single = u if u.terms == 1 and u.ids.min() >= self.mapped else self.own(u)
        self.squares.append((single, np.broadcast_to(weight, u.shape)))

    def minimize_smooth(self, oracle: Any, u: Affine, weight: Numbers) -> None:
        """By the oracle's gradient and Hessian."""
        self.losses.append((oracle, self.own(u), weight))

    def within(self, u: Affine, lower: Numbers = -np.inf, upper: Numbers = np.inf) -> None:
        if prod(u.shape):
            unit = u.swing()
            low, high = (((end - u.offset) / unit).ravel() for end in (lower, upper))
            self.ranges.append(((u / unit).reshape(-1), low, high))

    def _cone(self, kind: str, rows: Affine, detail: Hashable = None, data: Any = None) -> None:
        if rows.shape[0]:
            self.cones.setdefault((kind, rows.shape[1], detail), []).append((rows, data))

    def norm_below(self, u: Affine, level: Affine | Numbers) -> None:
        """‖u‖₂ ≤ level, for each row of u."""
        level = alike(level, u[:, 0])[0]
        if u.shape[1] == 1:
            self.magnitude_below(u[:, 0], level)
        else:
            rows = joined([level[:, None], u], 1)
            self._cone("second-order", rows / rows.size(0.0).max(axis=1, keepdims=True, initial=1e-300))

    def magnitude_below(self, u: Affine, level: Affine) -> None:
        self.within(level - u, 0.0)
        self.within(level + u, 0.0)

    def squares_below(self, u: Affine, first: Affine | Numbers, second: Affine | Numbers) -> None:
        """‖u‖₂² ≤ first · second for each row of u, and both factors are nonnegative."""
        first, second, _ = alike(first, second, u[:, 0])
        if self.careful:
            norm = self.slack(unit_of(u))
            self.norm_below(u, norm)
            self.mean_above(first, second, 0.5, norm)
            return
        self.rotated = True
        balance = np.sqrt(first.size() / second.size())  # or the smaller factor would be lost in their difference
        first, second = first / balance, second * balance
        self.norm_below(joined([2.0 * u, (first - second)[:, None]], 1), first + second)

    def _triples(self, kind: str, parts: list[Affine], detail: Hashable = None, data: Any = None) -> None:
        self._cone(kind, joined([part.reshape(-1, 1) for part in parts], 1), detail, data)

    def divergence_below(self, y: Affine | Numbers, u: Affine | Numbers, level: Affine | Numbers) -> None:
        """y log(y/u) ≤ level, entry by entry: the exponential cone."""
        u, y, level = alike(u, y, level)
        sizes = u.size(), y.size()
        level = level + y * np.log(sizes[0] / sizes[1]) if (sizes[0] != sizes[1]).any() else level
        self._triples("exponential", [u / sizes[0], y / sizes[1], level / sizes[1]])

    def mean_above(self, u: Affine | Numbers, y: Affine | Numbers, share: Numbers, level: Affine | Numbers) -> None:
        """u^share · y^(1 − share) ≥ level with u, y ≥ 0, entry by entry: one side of the power cone."""
        u, y, level = alike(u, y, level)
        first, second = u.size(), y.size()
        self._triples(
            "power",
            [u / first, y / second, level / -(first**share * second ** (1 - share))],
            data=np.broadcast_to(share, u.shape).ravel(),
        )

    def curve_below(self, oracle: Any, u: Affine, level: Affine) -> None:
        """φ(u) ≤ level, for a function of one number with two derivatives."""
        self._triples("curve", alike(u, 1.0, level), oracle.merge_key(), oracle)

    def semidefinite(self, matrices: Affine) -> None:
        """Of shape (count, side, side). Only the upper triangles are read."""
        if matrices.shape[1] == 1:
            self.within(matrices, 0.0)
            return
        (rows, columns), units = np.triu_indices(matrices.shape[1]), np.sqrt(diagonal_of(matrices).size())
        factors = np.where(rows == columns, 1.0, sqrt(2.0)) / (units[:, rows] * units[:, columns])
        self._cone("semidefinite", matrices[:, rows, columns] * factors)

    def semidefinite_blocks(self, first: Affine, corner: Affine, second: Affine) -> None:
        """[[first, corner], [cornerᵀ, second]] is semidefinite."""
        count, height, width = corner.shape
        unread = Affine.constant(np.zeros((count, width, height)))
        self.semidefinite(joined([joined([first, corner], 2), joined([unread, second], 2)], 1))

    def largest_eigenvalues_below(self, matrices: Affine, count: float, level: Affine) -> None:
        """The sum of the `count` largest."""
        side = matrices.shape[1]
        if count <= 1:
            self.semidefinite(times_identity(level / count, side) - matrices)
            return
        unit = unit_of(diagonal_of(matrices))
        threshold, excess = self.slack(unit), self.symmetric_slack(unit, side)
        self.semidefinite(excess)
        self.semidefinite(excess + times_identity(threshold, side) - matrices)
        self.within(level - threshold * float(count) - diagonal_of(excess).sum(), 0.0)

    def symmetric_slack(self, unit: Array, side: int) -> Affine:
        """A symmetric matrix of new unknowns for each entry of `unit`."""
        places = np.empty((side, side), dtype=np.intp)
        rows, columns = np.triu_indices(side)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return self.slack(np.repeat(unit[:, None], len(rows), axis=1))[:, places]


def diagonal_of(matrices: Affine) -> Affine:
    entries = np.arange(matrices.shape[1])
    return matrices[:, entries, entries]


def times_identity(values: Affine, side: int) -> Affine:
    return values[:, None, None] * np.eye(side)


def unit_of(u: Affine) -> Array:
    """A typical size of the entries of each row."""
    return u.size().mean(axis=1)


def shared(level: Affine, width: int) -> Array:
    """Units for `width` slacks in each row that add up to about `level`."""
    return np.repeat(level.size()[:, None], width, axis=1)
