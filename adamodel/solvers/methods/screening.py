"""Leaving out, for a while, the columns and rows that have settled.

An entry of x on a bound or a kink stays there while Aᵀy changes little, and likewise an entry of y. Late in a linear
program that is most of them. Every point that is judged comes from a step of the whole problem, so a wrong guess
costs time and nothing else.
"""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.linops.base import LinOp, Matrix
from adamodel.oracles.blocks import BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.methods.reflection import Terms
from adamodel.solvers.split import Point

LEAST_COST = 1e5  # of a product; below this the calls take longer than the arithmetic
LARGEST_SHARE = 0.6  # of A that may be left, for a copy of it to pay
MARGIN = 1.5  # an entry stays in if this many times the last changes would move it
RESERVE, LEAST_RESERVE = 0.15, 0.01  # and so do the next nearest: these shares of those that stay, and of all


class Screen:
    """Some columns and rows of a problem."""

    def __init__(self, terms: Terms, columns: Array, rows: Array) -> None:
        self.whole, self.columns, self.rows = terms, np.flatnonzero(columns), np.flatnonzero(rows)
        self.places = np.concatenate([self.columns, len(columns) + self.rows])  # in a state
        self.g, self.h = terms.g.restricted(columns), terms.h.restricted(rows)
        A = terms.A if rows.all() else terms.A.rows(self.rows)
        A = A if columns.all() else A.columns(self.columns)
        self.A: LinOp = Matrix(A.explicit()) if 2 * A.entries < A.cost else A  # sparse data takes its scales in

    def terms(self, point: Point) -> Terms:
        """The problem in these entries, with the others held as they are at `point`."""
        whole, columns, rows = self.whole, self.columns, self.rows
        linear = point.Aty[columns] - self.A.adjoint(point.y[rows])  # type: ignore[index]
        if whole.linear is not None:
            linear += whole.linear[columns]
        curvature = None if whole.curvature is None else whole.curvature[columns]
        return Terms(linear, curvature, None, self.g, self.h, self.A, point.Ax[rows] - self.A.forward(point.x[columns]))


def screen(terms: Terms, point: Point, moving: tuple[Array, Array], pull: Array, shift: Array) -> Screen | None:
    """The entries that moved or soon may, given how much Aᵀy and Ax changed. None if they are too many."""
    share = np.count_nonzero(moving[0]) * np.count_nonzero(moving[1]) / (len(pull) * len(shift))
    if terms.coupled is not None or not terms.A.sliceable or terms.A.cost < LEAST_COST or share > LARGEST_SHARE:
        return None
    columns, rows = _nearest(_column_slack(terms.g, point), pull), _nearest(_row_slack(terms.h, point), shift)
    columns, rows = columns | moving[0], rows | moving[1]
    return Screen(terms, columns, rows) if columns.mean() * rows.mean() <= LARGEST_SHARE else None


def _nearest(slack: Array, change: Array) -> Array:
    distance = slack / (change + 1e-300)
    count = int((1 + RESERVE) * np.count_nonzero(distance <= MARGIN) + LEAST_RESERVE * len(slack))
    if count >= len(slack):
        return np.ones(len(slack), dtype=bool)
    return ~(distance > max(np.partition(distance, count)[count], MARGIN))


def _kinked(function: BlockSum) -> list[tuple[Index, PiecewiseLinear]]:
    return [(block.place, block.oracle) for block in function.blocks if isinstance(block.oracle, PiecewiseLinear)]


def _slope(oracle: PiecewiseLinear, above_kink: Array) -> Numbers:
    return 0.0 if oracle.indicator else np.where(above_kink, oracle.right, oracle.left)


def _column_slack(g: BlockSum, point: Point) -> Array:
    """How far inside ∂g(x) the force on each entry is; at most 0 for one that can move."""
    slack, forces = np.zeros(g.size), -(point.gradient + point.Aty)
    for place, oracle in _kinked(g):
        x, force = point.x[place], forces[place]
        below = np.where(x <= oracle.lower, np.inf, force - _slope(oracle, x > oracle.kink))
        above = np.where(x >= oracle.upper, np.inf, _slope(oracle, x >= oracle.kink) - force)
        slack[place] = np.minimum(below, above)
    return slack


def _row_slack(h: BlockSum, point: Point) -> Array:
    """How far each row is from where the slope of h changes."""
    slack = np.zeros(h.size)
    for place, oracle in _kinked(h):
        z = point.z[place]
        room = np.minimum(z - oracle.lower, oracle.upper - z)
        room = room if oracle.indicator else np.minimum(room, np.abs(z - oracle.kink))
        slack[place] = room - np.abs(point.Ax[place] - z)
    return slack
