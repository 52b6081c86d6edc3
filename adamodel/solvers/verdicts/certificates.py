"""Proofs that a problem is infeasible or unbounded.

Diverging iterates only raise the suspicion. The proof is the solution of a side problem that always has one, found
by the same methods and then checked on its own terms.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.linops.base import LinOp, selection
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.distance import SquaredDistance
from adamodel.oracles.piecewise import ZERO
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.methods.catalogue import choose_method
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, Smooth, SplitForm, stacked

FARKAS_ACCURACY = 1e-9  # how nearly Aᵀy + s must vanish, beside y
FARKAS_RADIUS = 1e4  # no feasible point may lie within this many times the size of x
RAY_ACCURACY = 1e-11  # how nearly a ray must stay feasible, beside its length
# Along a chain such as w⁺ ≥ 1.1·w, a false proof fades until its one flaw is tiny beside its largest entry. So each
# equation of a proof must also hold beside its own terms, unless all that is left of it is rounding.
OWN_ACCURACY, ROUNDING = 1e-3, 1e-13
SMALLEST = 1e-7  # a violation or a slope below this, on the scaled problem, proves nothing


def _largest(values: Array) -> float:
    return float(np.abs(values).max(initial=0.0))


def _entrywise_error(misses: Array, terms: Array, size: float) -> float:
    return _largest(misses / np.maximum(OWN_ACCURACY * terms, ROUNDING * size))


class SideProblem:
    """A question that a solve can answer with yes or no, a little at a time."""

    def __init__(
        self, split: SplitForm, start: Array, measure: Callable[[Point], float], polish: bool, monitor: Monitor
    ) -> None:
        driver = Driver(split, choose_method(split)[0], Settings(1.0, polish), measure, monitor, None)
        self._points: Iterator[Checked] = driver.points(start, np.zeros(split.h.size))
        self.point: Point | None = None  # set once the question is settled

    def advance(self, microseconds: float) -> bool:
        while self.point is None:
            checked = next(self._points)
            if checked.error <= 1:
                self.point = checked.point
            elif checked.microseconds > microseconds:
                return False
        return True


class Feasibility(SideProblem):
    """Minimize ½ dist(Ax, dom h)² over dom g.

    There y = Ax − z is normal to dom h and s to dom g, so any feasible x' has ‖y‖² ≤ (Aᵀy + s)·(x − x').
    """

    def __init__(self, split: SplitForm, x: Array, polish: bool, monitor: Monitor) -> None:
        distances = [  # the weights undo each block's own scale, so that distance is measured in the rows of A
            Block(SquaredDistance(b.oracle), b.place, b.width, b.scale, b.shift, 1 / b.scale**2)
            for b in split.h.domain().blocks
        ]
        self.f = Smooth(split.size, B=split.A, losses=BlockSum(split.h.size, distances))
        self.A, self.g = split.A, split.g.domain()
        super().__init__(SplitForm.without_h(self.f, self.g), x, self._undecided, polish, monitor)

    def normal(self, point: Point) -> Array:
        assert self.f.losses is not None
        return self.f.losses.gradient(self.f.image(point.x))

    def _infeasibility_error(self, point: Point) -> float:
        y, reach = self.normal(point), max(_largest(point.x), 1.0)
        if _largest(y) < SMALLEST * reach:
            return inf
        residual = np.abs(point.dual_residual())
        error = max(
            _largest(residual) / (FARKAS_ACCURACY * _largest(y)), FARKAS_RADIUS * reach * residual.sum() / (y @ y)
        )
        if error > 1:
            return float(error)
        terms = self.g.row_means(np.sqrt(self.A.squared_adjoint(y * y)))
        return _entrywise_error(residual, terms, max(_largest(y), min(_largest(point.x), 1.0)))

    def _undecided(self, point: Point) -> float:
        return min(self._infeasibility_error(point), _largest(self.normal(point)) / 1e-9)

    @property
    def is_infeasible(self) -> bool:
        return self.point is not None and self._infeasibility_error(self.point) <= 1


def _recession(function: BlockSum) -> BlockSum:
    blocks = [block.with_oracle(block.oracle.recession() or ZERO, keep_shift=False) for block in function.blocks]
    return BlockSum(function.size, blocks)


class Ray(SideProblem):
    """Minimize ½‖d‖² plus the objective's slope at infinity along d. That is 0 unless the slope can be negative."""

    def __init__(self, split: SplitForm, polish: bool, monitor: Monitor) -> None:
        f = split.f
        operators, h = [split.A], _recession(split.h)
        if f.B is not None and f.losses is not None:
            operators.append(f.B)
            h = h.followed_by(_recession(f.losses))
        flat: list[LinOp] = [] if f.Q is None else [f.Q]
        if f.curvature is not None:
            flat.append(selection(np.flatnonzero(f.curvature), f.size))
        for operator in flat:
            operators.append(operator)
            h = h.followed_by(BlockSum(operator.shape[0], [Block(ZERO, slice(0, operator.shape[0]))]))
        A = stacked(operators)
        lengths = h.row_means(A.squared_forward(np.ones(f.size)))
        rows = 1 / np.sqrt(np.where(lengths > 0, lengths, 1.0))
        smooth = Smooth(f.size, linear=f.linear, curvature=np.ones(f.size))
        self.split = SplitForm(smooth, _recession(split.g), h.rescaled(1 / rows, 1.0), A.scaled(rows, None))
        super().__init__(self.split, np.zeros(f.size), self._undecided, polish, monitor)

    def _ray_error(self, point: Point) -> float:
        split, d = self.split, point.x
        linear = np.zeros(1) if split.f.linear is None else split.f.linear * d
        terms = np.array([linear.sum(), split.g.value(d), split.h.value(point.z)])
        slope, length = -terms.sum(), _largest(d)
        if not (length > SMALLEST and slope > SMALLEST * max(length, np.abs(linear).sum() + np.abs(terms).sum())):
            return inf
        miss = point.primal_residual()
        error = max(_largest(miss) / (RAY_ACCURACY * length), 1e4 * (np.abs(miss) @ (1 + np.abs(point.y))) / slope)
        if error > 1:
            return float(error)
        return _entrywise_error(miss, split.h.row_means(np.sqrt(split.A.squared_forward(d * d))), length)

    def _undecided(self, point: Point) -> float:
        return min(self._ray_error(point), max(_largest(point.x) / SMALLEST, point.residual_norm() / SMALLEST))

    @property
    def is_unbounded(self) -> bool:
        return self.point is not None and self._ray_error(self.point) <= 1


class Diagnosis:
    """Watches the iterates of a scaled problem for divergence, and then looks for a proof."""

    def __init__(self, split: SplitForm, may_be_infeasible: bool, polish: bool, monitor: Monitor) -> None:
        self.split, self.polish, self.monitor = split, polish, monitor
        self.may_be_infeasible = may_be_infeasible and any(not block.oracle.finite for block in split.h.blocks)
        self.feasibility: Feasibility | None = None
        self.ray: Ray | None = None
        self._before, self._streaks, self._next_look = (inf, inf, inf, inf), [0, 0], 0.0

    def status(self, checked: Checked) -> str | None:
        point = checked.point
        if not checked.polished:
            if checked.microseconds < self._next_look:
                return None
            self._next_look = 2 * checked.microseconds + 1000
        now = _largest(point.primal_residual()), _largest(point.y), _largest(point.dual_residual()), _largest(point.x)
        for side in (0, 1):
            residual, size = now[2 * side : 2 * side + 2]
            old_residual, old_size = self._before[2 * side : 2 * side + 2]
            diverging = residual > 0.6 * old_residual and size > 1.5 * old_size and size > 10
            self._streaks[side] = self._streaks[side] + (3 if checked.polished else 2) if diverging else 0
        self._before = now
        stuck, overflowing = checked.failed_polishes > 0 and not checked.polished, not now[3] < 1e12
        budget = 2 * checked.microseconds + 50_000
        if (stuck or self._streaks[0] >= 6) and self._feasible(budget) is False:
            return "infeasible"
        if stuck or overflowing or self._streaks[1] >= 6:
            self.ray = self.ray or Ray(self.split, self.polish, self.monitor)
            if self.ray.advance(budget) and self.ray.is_unbounded:
                return {True: "unbounded", False: "infeasible", None: None}[self._feasible(budget)]
        return None

    def _feasible(self, budget: float) -> bool | None:
        if not self.may_be_infeasible:
            return True
        self.feasibility = self.feasibility or Feasibility(
            self.split, np.zeros(self.split.size), self.polish, self.monitor
        )
        return not self.feasibility.is_infeasible if self.feasibility.advance(budget) else None
