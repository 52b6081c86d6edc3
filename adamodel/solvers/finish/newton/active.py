"""The primal-dual active-set method, for a quadratic f with piecewise linear g and h and a start near the answer.

Each entry of (x, Ax) is either pinned to a kink or a bound, or free on one linear piece. One linear system gives the
optimum under that guess. Entries that leave their piece are then pinned, and those whose multiplier is no subgradient
are freed. The answer is exact once the guess is right, but guesses can cycle, so it is only ever a first attempt.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.piecewise import PiecewiseLinear, box
from adamodel.solvers.evidence import largest
from adamodel.solvers.finish.newton.faces import Faces
from adamodel.solvers.finish.protocol import Finish, Found
from adamodel.solvers.linsys.pinned import PinnedSystem
from adamodel.solvers.linsys.system import Solve
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point, SplitForm

MOST_GUESSES = 15
MOST_ENTRIES = 1e6  # of the data, which is copied
SLACK = 1e-11  # of the largest of its kind: a violation below this is rounding, and changes no guess
SOLVED = 1e-12  # the relative residual of a guess's equations at which its point is offered


class ActiveSet(Finish):
    name = "newton"

    @staticmethod
    def applies(split: SplitForm) -> bool:
        f, inner = split.f, [block.oracle for block in split.g.blocks]
        maps = [op for op in (split.A, f.B, f.Q) if op is not None]
        return (
            f.is_curved
            and f.is_quadratic
            and (f.losses is None or all(block.oracle.entrywise for block in f.losses.blocks))
            and 2 * split.h.size > split.size  # where a few rows couple many entries, guesses mostly cycle
            and all(isinstance(oracle, PiecewiseLinear | CutBox) for oracle in inner)
            and all(isinstance(block.oracle, PiecewiseLinear) for block in split.h.blocks)
            and all(op.sliceable or op.shape[0] * op.shape[1] <= MOST_ENTRIES / 10 for op in maps)
            and sum(op.entries for op in maps) <= MOST_ENTRIES
        )

    def __init__(self, split: SplitForm, memory: dict[str, Any]) -> None:
        """`memory` keeps the system and its factor for the next solve."""
        self.split, f = split, split.f
        # A cut box is a box and one more row.
        cuts = [block for block in split.g.blocks if isinstance(block.oracle, CutBox)]
        inner, outer = [block for block in split.g.blocks if block not in cuts], split.h
        self.normals = np.zeros((len(cuts), split.size))
        for normal, block in zip(self.normals, cuts, strict=True):
            cut: Any = block.oracle
            length = float(np.linalg.norm(cut.normal))
            normal[block.place] = cut.normal / length
            inner.append(Block(box(cut.lower, cut.upper), block.place))
            outer = outer.followed_by(BlockSum(1, [Block(box(cut.total / length, cut.total / length), slice(0, 1))]))
        self.faces = Faces(BlockSum(split.size, inner).followed_by(outer))
        # Each square in f is a soft row, so that the Gram matrix of B is never formed.
        weights = np.zeros(0) if f.losses is None else f.losses.hessian(np.zeros(f.losses.size)).diagonal
        curvature = np.zeros(split.size) if f.curvature is None else f.curvature
        self.diagonal = np.concatenate([curvature, np.zeros(outer.size), 1 / np.maximum(weights, 1e-30)])
        maps, known = (split.A if split.has_h else None, f.B, f.Q), memory.get("active")
        if known is None or known[0] != maps or not np.array_equal(known[1], self.normals):
            known = memory["active"] = maps, self.normals, self._new_system(memory)
        self.system: PinnedSystem = known[2]

    def _new_system(self, memory: dict[str, Any]) -> PinnedSystem:
        split, f = self.split, self.split.f
        parts = [split.A.explicit(), self.normals, *([] if f.B is None else [f.B.explicit()])]
        if any(sp.issparse(part) and part.shape[0] * part.shape[1] > 20_000 for part in parts):
            rows = sp.vstack([sp.csr_array(part) for part in parts], format="csr")
        else:
            rows = np.concatenate([as_dense(part) for part in parts])
        return PinnedSystem(rows, None if f.Q is None else f.Q.explicit(), memory)

    def microseconds(self) -> float:
        return 60 + self.system.microseconds + self.split.microseconds()

    def run(self, start: Point, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        faces, size, count = self.faces, self.split.size, len(self.faces.kink)
        x, y = start.x, np.concatenate([start.y, np.zeros(len(self.normals))])
        at = np.concatenate([x, start.z, faces.lower[count - len(self.normals) :]])
        least, most = faces.subgradients(at)
        pinned, above = least < most, at > faces.kink
        present, rhs = np.ones(len(self.diagonal), dtype=bool), np.zeros(len(self.diagonal))
        seen: set[bytes] = set()
        counted = monitor.polish_iterations
        while len(seen) < MOST_GUESSES and (guess := pinned.tobytes() + above.tobytes()) not in seen:
            seen.add(guess)
            slope = np.where(above, faces.right, faces.left)
            y, present[size:count] = np.where(pinned[size:], y, slope[size:]), pinned[size:]
            present[:size] = ~pinned[:size]
            if (solve := self._solver(present, monitor)) is None:
                return
            low, high = faces.piece(above)
            low, high = np.where(pinned, at, low), np.where(pinned, at, high)
            x, before = np.where(pinned[:size], at[:size], x), inf
            while True:  # the first pass solves, and the others refine
                values, multipliers = self._sides(x, y)
                reach, steepest = largest(values) or 1.0, largest(multipliers) or 1.0
                if before < inf:
                    at = np.minimum(np.maximum(values, low), high)
                    slack = SLACK * steepest
                    rises, falls = multipliers > most + slack, multipliers < least - slack
                    if (wrong := np.where(pinned, rises | falls, np.abs(values - at) > SLACK * reach)).any():
                        break
                rhs[:size], rhs[size:count] = multipliers[:size] - slope[:size], at[size:] - values[size:]
                rhs *= present
                residual = max(largest(rhs[:size]) / steepest, largest(rhs[size:]) / reach)
                if not residual < inf:
                    return
                if before < inf and not SOLVED < residual < 0.3 * before:
                    if residual <= tol:
                        yield Found(self._point(at, multipliers), monitor.polish_iterations - counted)
                    return
                step, before = solve(rhs), max(residual, 1.0) if before == inf else residual
                x, y = x + step[:size], y + step[size:count]
            above = np.where(wrong, (at > faces.kink) | (pinned & rises & (at == faces.kink)), above)
            pinned = pinned ^ wrong
            least, most = faces.subgradients(at)

    def _solver(self, present: Array, monitor: Monitor) -> Solve | None:
        monitor.check_time(self.system.microseconds)
        monitor.polish_iterations += 1
        return self.system.solver(self.diagonal, present)

    def _sides(self, x: Array, y: Array) -> tuple[Array, Array]:
        """(x, Ax), and (s, y) with the s that leaves no dual residual."""
        split, rows = self.split, self.split.h.size
        pull, values = split.f.gradient(x), [x]
        if rows:
            pull = pull + split.adjoint(y[:rows])
            values.append(split.forward(x))
        if len(self.normals):
            pull = pull + y[rows:] @ self.normals
            values.append(self.normals @ x)
        return np.concatenate(values), np.concatenate([-pull, y])

    def _point(self, at: Array, multipliers: Array) -> Point:
        split, size, end = self.split, self.split.size, self.split.size + self.split.h.size
        least, most = self.faces.subgradients(at)
        multipliers = np.minimum(np.maximum(multipliers, least), most)
        x, y = at[:size], multipliers[size:end]
        origin = x + multipliers[:size]
        if len(self.normals):  # end on the cut itself, not only near it
            origin += multipliers[end:] @ self.normals
            x = split.g.prox(origin, 1.0)
        if not split.has_h:
            return Point(x, origin, 1.0, split.f.gradient(x))
        return Point(x, origin, 1.0, split.f.gradient(x), y, at[size:end], split.forward(x), split.adjoint(y))
