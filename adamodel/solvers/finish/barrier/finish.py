"""The barrier as the driver sees it: from its iterates to points of the split form, bounds and rays."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from math import inf, log2
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.barriers import NoBarrier
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.evidence import SETTLED, Bracketed, Conflict, Descent, largest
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
PULLS = (1e-1, 1e-4, 1e-7, 1e-30)  # stepsizes of the prox that brings back exact zeros and bounds
SETUP = 1200  # microseconds to assemble it
MOST_OFFERS = 10


class Unfinished(Bracketed):
    """An iterate on the way. Its fields are worked out only if someone looks."""

    __slots__ = ("_make",)
    ready = False

    def __init__(self, make: Callable[[], Point]) -> None:
        self._make, self.bounds, self.primal_flaw = make, [], inf

    def __getattr__(self, name: str) -> Any:
        if name not in Point.__slots__:
            raise AttributeError(name)
        point = self._make()
        for field in Point.__slots__:
            setattr(self, field, getattr(point, field))
        return getattr(point, name)


class Barrier(Finish):
    name = "barrier"

    def __init__(self, split: SplitForm, memory: dict[str, Any]) -> None:
        self.split, self.memory = split, memory
        self._steps = min(5 + 1.3 * log2(split.size + split.h.size + 1), 16)  # that it usually takes
        self.entries = sum(op.entries for op in (split.A, split.f.B, split.f.Q) if op is not None)

    def least_microseconds(self) -> float:
        """A price for a step that takes no analysis, and is seldom too high."""
        rows = self.split.h.size + (self.split.f.losses.size if self.split.f.losses else 0)
        A, blocks = self.split.A, self.split.g.blocks + self.split.h.blocks
        gram = 3e-5 * A.entries * min(A.shape) * (A.entries > 0.1 * A.shape[0] * A.shape[1])
        curved = [block for block in blocks if block.ties_scales and not block.oracle.polyhedral]
        cones = sum(250 + block.oracle.cost(block.width) * block.size * 5e-3 for block in curved)
        return (
            inf
            if self.entries > LARGEST_COPY
            else 250 + 0.01 * self.entries + 0.15 * (self.split.size + rows) + cones + gram
        )

    @property
    def is_priced(self) -> bool:
        return "_price" in vars(self)

    def price(self) -> float:
        return SETUP + self._steps * self._price

    def known_price(self) -> float:
        """The price, or its floor if that would take an analysis."""
        return SETUP + self._steps * (self._price if self.is_priced else self.least_microseconds())

    @cached_property
    def _parts(self) -> tuple[Program, Saddle] | None:
        if self.entries > LARGEST_COPY or not self.split.size:
            return None
        try:
            program = Program(self.split)
        except NoBarrier:
            return None
        system = cheapest_saddle(program.pattern(), self.memory)
        return None if system is None else (program, system)

    def microseconds(self) -> float:
        return self._price

    @cached_property
    def _price(self) -> float:
        if self._parts is None:
            return inf
        program, system = self._parts
        return 200 + 0.06 * len(program.offset) + system.microseconds + sum(c.microseconds() for c in program.cones)

    def run(
        self, start: Point | None, monitor: Monitor, measure: Callable[[Point], float], tol: float
    ) -> Iterator[Found]:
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
        program, proofs, offers, idle, least = path.program, Proofs(path), 0, 0, inf
        # On a linear program the last steps gain two digits each, in x as in the objective.
        aim = AIM if program.cones or self.split.f.is_curved else 10 * AIM
        near: list[tuple[Array, Array]] = []
        for _ in path.steps():
            monitor.polish_iterations += 1
            gap, lenient_gap = path.relative_gaps(tol, AIM)
            if lenient_gap <= 30 * tol:
                x, s, z = path.corrected()
                proofs.record(x, s, z)
                near.append((x, z))
            if gap <= max(aim * tol, 1e-14) or (gap <= 0.5 * tol and (path.length < 0.7 or path.miss > 10)):
                offers += 1
                if proofs.primal_flaw <= 1e-5:
                    yield Found(self._offer(proofs, *near[-1], PULLS[: offers + 1], measure, tol), 1)
                residual = largest(path.primal_residual) + largest(path.dual_residual)
                least, idle = (residual, 0) if residual < 0.5 * least else (least, idle + 1)
                if idle >= 2 or offers >= MOST_OFFERS:
                    break
            else:
                yield Found(self._unfinished(program, path.point, path.z, path.tau), 1, rough_error=gap)
            for ray in self._rays(path, proofs) if gap > AIM * tol else ():
                if program.has_rotated_cones:  # their cancellation can make a far point look like a ray
                    return
                yield Found(ray, 0)
            monitor.check_time(self._price)
        if not near and path.relative_gaps(tol, AIM)[1] <= 1e3 * tol:
            proofs.record(path.point, path.s / path.tau, path.z / path.tau)
            near.append((path.point, path.z / path.tau))
        for x, z in near[::-1][:8]:
            if largest(path.point) <= 1e3 * (largest(x) + 1) and largest(path.z) <= 1e3 * (largest(z) + 1) * path.tau:
                yield Found(self._offer(proofs, x, z, PULLS, measure, tol), 0, exactness=SETTLED)

    def _rays(self, path: Path, proofs: Proofs) -> Iterator[Conflict | Descent]:
        balanced = path.program.offset @ path.z < 0 and largest(path.push) < 1e-8 * largest(path.z)
        if balanced and (conflict := proofs.conflict()) is not None:
            yield conflict
        if path.tau < 1e-8 * path.largest_x and path.gradient @ path.x < 0:
            yield Descent(path.x[: self.split.size])

    def _unfinished(self, program: Program, x: Array, z: Array, tau: float) -> Point:
        return Unfinished(lambda: self._point(program, x, z / tau, PULLS[-1]))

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
        z: Array,
        pulls: tuple[float, ...],
        measure: Callable[[Point], float],
        tol: float,
    ) -> Point:
        """With the strongest pull that leaves it within the tolerance."""
        if not all(isinstance(block.oracle, PiecewiseLinear) for block in self.split.g.blocks):
            pulls = PULLS  # along a curved edge the pull moves the point, however near the optimum it is
        for pull in pulls if self.split.g.blocks else pulls[:1]:
            point = self._point(proofs.program, x, z, pull)
            point.bounds, point.primal_flaw = list(proofs.bounds), proofs.primal_flaw
            if pull == pulls[-1] or not self.split.g.blocks or measure(point) <= 0.5 * tol:
                break
        return point
