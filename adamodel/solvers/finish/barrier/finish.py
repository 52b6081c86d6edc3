"""The barrier as the driver sees it: from its iterates to points of the split form, bounds and rays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from math import ceil, inf
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.barriers import NoBarrier
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.evidence import EXACT, SETTLED, Bracketed, Conflict, Descent, largest
from adamodel.solvers.finish.barrier.path import Path
from adamodel.solvers.finish.barrier.program import Program
from adamodel.solvers.finish.barrier.proofs import Proofs
from adamodel.solvers.finish.protocol import Finish, Found
from adamodel.solvers.linsys.choice import cheapest_saddle, steadiest_saddle
from adamodel.solvers.linsys.saddle import Saddle
from adamodel.solvers.linsys.system import LARGEST_COPY
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point, SplitForm

AIM = 1e-2  # of the tolerance. The last steps are the quickest, and x is less accurate than the objective
PULLS = (1.0, 1e-3, 1e-6, 1e-30)  # stepsizes of the prox that brings back exact zeros and bounds
MOST_OFFERS = 6


class Unfinished(Bracketed):
    """An iterate on the way. Its fields are worked out only if someone looks."""

    __slots__ = ("_make",)
    ready = False

    def __init__(self, make: Callable[[], Point]) -> None:
        self._make, self.bound, self.primal_flaw, self.dual_flaw = make, -inf, inf, inf

    def __getattr__(self, name: str) -> Any:
        if name not in Point.__slots__:
            raise AttributeError(name)
        point = self._make()
        for field in Point.__slots__:
            setattr(self, field, getattr(point, field))
        return getattr(point, name)


class Barrier(Finish):
    name, steps = "barrier", 18

    def __init__(self, split: SplitForm, memory: dict[str, Any]) -> None:
        self.split, self.memory = split, memory
        self._entries = sum(op.entries for op in (split.A, split.f.B, split.f.Q) if op is not None)

    def least_microseconds(self) -> float:
        """A price for a step that takes no analysis, and is seldom too high."""
        rows = self.split.h.size + (self.split.f.losses.size if self.split.f.losses else 0)
        return inf if self._entries > LARGEST_COPY else 300 + 0.01 * self._entries + 0.15 * (self.split.size + rows)

    @cached_property
    def _parts(self) -> tuple[Program, Saddle] | None:
        if self._entries > LARGEST_COPY or not self.split.size:
            return None
        try:
            program = Program(self.split)
        except NoBarrier:
            return None
        system = cheapest_saddle(program.pattern(), self.memory)
        return None if system is None else (program, system)

    def microseconds(self) -> float:
        if self._parts is None:
            return inf
        program, system = self._parts
        return 200 + 0.06 * len(program.offset) + system.microseconds + sum(c.microseconds() for c in program.cones)

    def run(self, start: Point, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        """It starts from a point of its own: one near the edge, as a first-order method leaves, would slow it."""
        assert self._parts is not None
        program, system = self._parts
        monitor.check_time(self.microseconds())
        yield from self._follow(Path(program, system, system.pivots), monitor, measure, tol)
        # Entries of very different sizes are the likely cause, and there is a slower way that does not mind them.
        if not system.pivots or program.has_rotated_cones:
            program = Program(self.split, careful=True)
            if (steadier := steadiest_saddle(program.pattern())) is not None:
                yield from self._follow(Path(program, steadier, True), monitor, measure, tol)

    def _follow(self, path: Path, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        program, proofs, offers = path.program, Proofs(path), 0.0
        near: list[tuple[float, Array, Array, Array]] = []
        for _ in path.steps():
            monitor.polish_iterations += 1
            value = program.value(path.point)
            gap = (
                path.gap
                / path.tau**2
                / max(min(abs(value), max(abs(value - program.constant), 1.0)), 1e-14 / tol / AIM)
            )
            if program.is_constant:  # any feasible point is optimal
                gap = largest(path.primal_residual) / path.tau * tol
            if gap <= 1e3 * tol:
                near.append((gap, *path.corrected()))
            if gap <= max(AIM * tol, 1e-14) or (gap <= 0.5 * tol and path.length < 0.7):
                offers += 0.3 if program.is_constant else 1
                yield Found(self._offer(proofs, *near[-1][1:], PULLS[: ceil(offers)], measure, tol, EXACT), 1)
                if offers >= MOST_OFFERS:
                    break
            else:
                yield Found(self._unfinished(program, path.point, path.z / path.tau), 1, rough_error=gap)
            if path.kappa > 1e-3 * path.gap / path.tau or path.tau < 1e-8 * largest(path.x):
                for ray in self._rays(path, proofs):
                    if program.has_rotated_cones:  # their cancellation can make a far point look like a ray
                        return
                    yield Found(ray, 0)
            monitor.check_time(self.microseconds())
        reach = largest(path.point), largest(path.z) / path.tau
        steady = [
            (x, s, z)
            for _, x, s, z in near
            if reach[0] <= 1e3 * (largest(x) + 1) and reach[1] <= 1e3 * (largest(z) + 1)
        ]
        for x, s, z in steady[::-1][:12]:
            yield Found(self._offer(proofs, x, s, z, PULLS, measure, tol, SETTLED), 0, exactness=SETTLED)

    def _rays(self, path: Path, proofs: Proofs) -> Iterator[Conflict | Descent]:
        balanced = path.program.offset @ path.z < 0 and largest(path.adjoint(path.z)) < 1e-5 * largest(path.z)
        if balanced and (conflict := proofs.conflict()) is not None:
            yield conflict
        if path.gradient @ path.x < 0 and path.tau < 1e-8 * largest(path.x):
            yield Descent(path.x[: self.split.size])

    def _unfinished(self, program: Program, x: Array, z: Array) -> Point:
        return Unfinished(lambda: self._point(program, x, z, PULLS[-1]))

    def _point(self, program: Program, x: Array, z: Array, pull: float) -> Bracketed:
        split = self.split
        x, (y, s) = x[: split.size], program.multipliers(z)
        if split.g.blocks:
            step = pull * (np.abs(x).mean() + 1e-9) / (np.abs(z).sum() / max(len(z), 1) + 1e-9)
            x = split.g.prox(x + step * s, step)
        Ax = split.forward(x) if split.has_h else y
        nearest = Ax.copy()
        for block in split.h.blocks:
            if not block.oracle.finite:
                nearest[block.place] = block.prox(Ax, 1e-30)[0]
        far = 2.0**200  # so that s comes back from `origin` with all its digits
        return Bracketed(
            x, x + far * s, far, split.f.gradient(x), y, nearest, Ax, split.adjoint(y) if split.has_h else None
        )

    def _offer(
        self,
        proofs: Proofs,
        x: Array,
        s: Array,
        z: Array,
        pulls: tuple[float, ...],
        measure: Callable[[Point], float],
        tol: float,
        exactness: float,
    ) -> Point:
        """With the strongest pull that leaves it within the tolerance."""
        bracket = proofs.bracket(x, s, z)
        if not all(isinstance(block.oracle, PiecewiseLinear) for block in self.split.g.blocks):
            pulls = PULLS  # along a curved edge the pull moves the point, however near the optimum it is
        for pull in pulls if self.split.g.blocks else pulls[:1]:
            point = self._point(proofs.program, x, z, pull)
            point.bound, point.primal_flaw, point.dual_flaw = bracket
            if point.primal_flaw > exactness or measure(point) <= 0.5 * tol:
                break
        return point
