"""The search for a ray, once the iterates diverge or the finishes have failed.

Each question has a side problem without the cost or without the offsets, which is easier than the problem itself.
The adaptive methods take a version that always has a solution, and the barrier takes over if that is not quick.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.distance import SquaredDistance
from adamodel.oracles.epigraph import Epigraph
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.evidence import FORGIVEN, NOISE, NOISE_LEVELS, Bracketed, Conflict, Descent, largest
from adamodel.solvers.finish.barrier.finish import Barrier
from adamodel.solvers.methods.catalogue import choose_method
from adamodel.solvers.monitor import Monitor, Stop
from adamodel.solvers.prepare.prepared import Prepared
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, Smooth, SplitForm
from adamodel.solvers.verdicts.rays import checked_conflict, far_away, is_descent, refined_conflict

QUICK = 10_000  # microseconds, within which a Newton polish settles most small questions
NARROWING_STEPS = 3  # where a few constraints are to blame, Newton steps find them at once
Answer = Conflict | bool | None  # None: not yet


def _is_steep(distances: BlockSum, y: Array) -> bool:
    """Far along a curve such as exp, an entry of the normal is lost in rounding, and the curve passes for a wall."""
    for block in distances.blocks:
        region = block.oracle.region  # type: ignore[attr-defined]
        has_wall = isinstance(region, Epigraph) and not region.function.finite
        if block.ties_scales and not (region.round or has_wall):
            normals = np.abs(y[block.place].reshape(block.shape))
            if (np.minimum(normals[:, :-1].max(axis=1), normals[:, -1]) < 1e-6 * normals.max(axis=1)).any():
                return True
    return False


class Question:
    """One that is answered a little at a time. `work` yields the price so far, and the answer once it has one."""

    def __init__(self, work: Iterator[tuple[float, Answer]]) -> None:
        self._work, self._spent = work, 0.0
        self.answer: Answer = None

    def ask(self, microseconds: float) -> Answer:
        while self.answer is None and self._spent < microseconds:
            self._spent, self.answer = next(self._work, (inf, None))
        return self.answer


class Diagnosis:
    def __init__(
        self, posed: SplitForm, prepared: Prepared, may_be_infeasible: bool, settings: Settings, monitor: Monitor
    ) -> None:
        self.posed, self.prepared, self.split, self.monitor = posed, prepared, prepared.split, monitor
        self._forgiven = FORGIVEN * min(settings.tol, 1e-6)
        self.polish = False if settings.plain else settings.polish
        self.may_be_infeasible = may_be_infeasible and any(not block.oracle.finite for block in self.split.h.blocks)
        self.feasible, self.descends = Question(self._feasibility()), Question(self._descent())
        self._before, self._streaks, self._next_look = (inf, inf, inf, inf), [0, 0], 0.0

    def conflict(self, candidate: Conflict) -> Conflict | None:
        """In the units of the problem as posed, if it holds there as it is or once refined."""
        return self._holding(candidate) or self._holding(refined_conflict(self.split, candidate))

    def _holding(self, candidate: Conflict) -> Conflict | None:
        found = checked_conflict(self.posed, self.prepared.restore_conflict(candidate))
        return found if found and found.margin > self._forgiven * min(found.terms, np.abs(found.y).sum()) else None

    @cached_property
    def _far(self) -> SplitForm:
        return far_away(self.posed)

    def confirms(self, candidate: Descent) -> bool:
        whole = candidate.direction / largest(candidate.direction)
        cleaned = (self.prepared.restore_direction(whole * (np.abs(whole) > level)) for level in NOISE_LEVELS)
        return bool(np.isfinite(whole).all()) and any(is_descent(self._far, direction) for direction in cleaned)

    def diverges(self, checked: Checked) -> bool:
        """Whether x or y keeps growing while the residual that should stop it does not fall."""
        point = checked.evidence
        if not isinstance(point, Point) or isinstance(point, Bracketed):
            return False
        if checked.finish is None:
            if checked.microseconds < self._next_look:
                return False
            self._next_look = 2 * checked.microseconds + 1000
        now = largest(point.primal_residual()), largest(point.y), largest(point.dual_residual()), largest(point.x)
        for side in (0, 1):
            residual, size = now[2 * side : 2 * side + 2]
            old_residual, old_size = self._before[2 * side : 2 * side + 2]
            growing = residual > 0.6 * old_residual and size > 1.5 * old_size and size > 10
            self._streaks[side] = self._streaks[side] + (2 if checked.finish is None else 3) if growing else 0
        self._before = now
        return max(self._streaks) >= 6 or not now[3] < 1e12

    def verdict(self, spent: float) -> Conflict | bool:
        """A conflict; True for unbounded; or False if neither is proved with about twice the work so far."""
        budget = 2 * spent + 50_000
        feasible = self.feasible.ask(budget)
        return feasible if isinstance(feasible, Conflict) else bool(feasible and self.descends.ask(budget))

    def _by_barrier(self, split: SplitForm) -> Iterator[tuple[float, Point | Conflict | Descent | None]]:
        barrier, spent = Barrier(split, {}), 0.0
        if self.polish not in (True, "barrier"):
            return
        yield barrier.least_microseconds(), None
        if barrier.price() < inf:
            yield barrier.price() / 4, None
            for found in barrier.run(None, self.monitor, lambda point: 0.0, 1e-6):
                spent += found.steps * barrier.microseconds() / 4
                yield spent, found.evidence

    def _by_iteration(self, split: SplitForm) -> Iterator[tuple[float, Point]]:
        settings = Settings(1e-12, bool(self.polish))
        driver = Driver(split, choose_method(split)[0], settings, Point.residual_norm, self.monitor, None)
        driver.finishes.barrier = None
        for checked in driver.points(np.zeros(split.size), np.zeros(split.h.size)):
            assert isinstance(checked.evidence, Point)
            yield checked.microseconds, checked.evidence

    def _feasibility(self) -> Iterator[tuple[float, Answer]]:
        split, g, h = self.split, self.split.g.domain(), self.split.h.domain()
        if not self.may_be_infeasible:
            yield 0.0, True
        violation = self._least_violation()
        if all(block.oracle.round or not block.ties_scales for block in h.blocks):  # Newton steps creep along a curve
            yield from takewhile(lambda progress: progress[0] < QUICK, violation)
        if Barrier(split, {}).least_microseconds() < 1e4:
            for spent, found in self._by_barrier(SplitForm(Smooth(split.size), g, h, split.A)):
                # Far enough out, any miss is lost in the rounding of its terms.
                solved = isinstance(found, Bracketed) and found.primal_flaw <= NOISE and largest(found.x) < 1e6
                yield spent, self.conflict(found) if isinstance(found, Conflict) else solved or None
        yield from violation

    def _least_violation(self) -> Iterator[tuple[float, Answer]]:
        """Minimize ½ dist(Ax, dom h)² over dom g. There y = Ax − z is normal to dom h, and s to dom g."""
        split = self.split
        blocks = [  # the weights undo each block's own scale, so that distance is measured in the rows of A
            Block(SquaredDistance(b.oracle), b.place, b.width, b.scale, b.shift, 1 / b.scale**2)
            for b in split.h.domain().blocks
        ]
        distances = BlockSum(split.h.size, blocks)
        f = Smooth(split.size, B=split.A, losses=distances)
        for spent, point in self._by_iteration(SplitForm.without_h(f, split.g.domain())):
            y = distances.gradient(f.image(point.x))
            if largest(y) <= 1e-10 and largest(point.x) < 1e6:
                yield spent, True
            settled = point.residual_norm() <= 1e-9 * largest(y) and not _is_steep(distances, y)
            yield spent, self._cleaned(y, f.image(point.x) - y, point) if settled else None

    def narrowed(self, conflict: Conflict, spent: float) -> Conflict:
        """The barrier's ray involves every constraint that it can. The least violation names only those to blame."""
        narrow = None
        with suppress(Stop), self.monitor.allowing(NARROWING_STEPS + 1000 // self.split.size):
            narrow = Question(self._least_violation()).ask(QUICK + 0.1 * spent) if spent < 1e5 else None
        return narrow if isinstance(narrow, Conflict) else conflict

    def _cleaned(self, y: Array, z: Array, point: Point) -> Conflict | None:
        margin, terms = (
            -float(y @ z + point.s @ point.x),
            float(np.abs(y) @ np.abs(z) + np.abs(point.s) @ np.abs(point.x)),
        )
        sizes = self.split.h.row_means(np.abs(y)) / largest(y)
        for level in NOISE_LEVELS[1:-1]:
            candidate = Conflict(y * (sizes > level), point.s, margin, terms)
            if found := self.conflict(candidate):
                return found
        return None

    def _descent(self) -> Iterator[tuple[float, Answer]]:
        """By iteration, it minimizes ½‖d‖² plus the slope at infinity along d, which is 0 unless that is negative."""
        far = far_away(self.split)
        lengths = far.h.row_means(far.A.squared_forward(np.ones(far.size)))
        rows = 1 / np.sqrt(np.where(lengths > 0, lengths, 1.0))
        far = SplitForm(far.f, far.g, far.h.rescaled(1 / rows, 1.0), far.A.scaled(rows, None))
        steepest = self._steepest(replace(far, f=replace(far.f, curvature=np.ones(far.size))))
        yield from takewhile(lambda progress: progress[0] < QUICK, steepest)
        if Barrier(far, {}).least_microseconds() < 1e4:
            for spent, found in self._by_barrier(far):
                yield spent, isinstance(found, Descent) and self.confirms(found) or None
        yield from steepest

    def _steepest(self, curved: SplitForm) -> Iterator[tuple[float, Answer]]:
        for spent, point in self._by_iteration(curved):
            length, residual = largest(point.x), point.residual_norm()
            if max(length, residual) <= 1e-10:
                yield spent, False
            yield spent, residual <= 1e-7 * length and self.confirms(Descent(point.x)) or None
