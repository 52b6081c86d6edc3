"""How far a point is from optimal: by estimate, which steers the methods, and by proof, which gives the status."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

import numpy as np

from adamodel._typing import Numbers
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.evidence import EXACT, FORGIVEN, SETTLED, Bracketed, largest
from adamodel.solvers.split import Point, SplitForm
from adamodel.solvers.verdicts.bound import Bounds
from adamodel.solvers.verdicts.optimality import Optimality

FEASIBLE = 0.03  # of the exactness: a real conflict among large numbers can be a smaller part of them than a real slope
INACCURATE = 1e3  # tolerances
ZERO = 1e-14  # of the objective's typical size: a gap below this is rounding
SUSPICIOUS = 0.1  # an entry of the residual that is this large beside its own terms may hide a long, flat way down


class Proof(NamedTuple):
    error: float  # relative; infinite where nothing is proved
    bound: float
    objective: float
    size: float


class Judge:
    """For points of a scaled problem. `gain` and `rows` are what 1 in the user's units became."""

    def __init__(self, split: SplitForm, tol: float, gain: float, rows: Numbers, may_be_infeasible: bool) -> None:
        self.split, self.tol, self.gain, self.user_rows = split, tol, gain, rows
        self.estimate, self.bounds = Optimality(split, tol, gain, rows), Bounds(split)
        self.may_be_infeasible = may_be_infeasible

    def error(self, point: Point) -> float:
        return self.proof(point, 1e-6).error if isinstance(point, Bracketed) else self.estimate.error(point)

    def proof(self, point: Point, exactness: float, last_resort: bool = False) -> Proof:
        estimate = self.estimate
        estimate.measure_objective(point)
        objective, size = estimate.objective, estimate.objective_size
        # A tiny optimum must be right relatively. Only one that cannot be told from zero borrows a size.
        strict = min(size, max(abs(objective), self._zero(point, objective) / self.tol))
        if isinstance(point, Bracketed):
            sharp = self.bounds.sharpened(exactness)
            bound = max([self.bounds.least, *(bound for bound, flaw in point.bounds if flaw <= sharp)])
            feasible = point.primal_flaw <= FEASIBLE * exactness or self._is_met(point)
            bound, misses = bound if feasible else -inf, self._row_error(point)
        elif self._is_met(point) or self.bounds.primal_flaw(point, estimate.hard) <= FEASIBLE * exactness:
            bound, misses = self.bounds.lower(point, exactness, objective - self.tol * strict), 0.0
        else:
            bound, misses = -inf, 0.0
        if not (last_resort or exactness >= SETTLED) or not bound - ZERO <= 0 <= objective + self.tol * size:
            size = strict
        else:
            size = max(min(size, self.gain), strict)
        # Missing a constraint can put the objective below the optimum, by about its multiplier times the miss.
        below = float(np.abs(point.y * point.primal_residual()) @ estimate.hard)
        gap = max(objective - bound, bound - objective + below, below) - 4e-16 * abs(objective)
        error = max(gap / size, misses)
        # Far from the optimum the terms can be so large that exactness beside them means little.
        bound = min(bound, objective) if error <= INACCURATE * self.tol else self.bounds.least
        return Proof(error if error < inf else inf, bound, objective, size)

    def on_estimate(self, point: Point, proof: Proof) -> Proof:
        """For a point that passes without a proof. Weak duality bounds the optimum even if the point misses a row."""
        size, bound = self.estimate.objective_size, proof.bound
        if proof.error == inf and not isinstance(point, Bracketed):
            bound = max(bound, min(self.bounds.lower(point, EXACT, proof.objective - self.tol * size), proof.objective))
        return proof._replace(bound=bound, size=size)

    def _is_met(self, point: Point) -> bool:
        """A miss that is small only beside large numbers may be a real conflict. One that is small itself is not."""
        misses = point.primal_residual() * self.estimate.hard / self.user_rows
        return not self.may_be_infeasible or largest(misses) <= FORGIVEN * min(self.tol, 1e-6)

    def _zero(self, point: Point, objective: float) -> float:
        """The gap that counts as none: the rounding of the objective's terms, or more if it is about zero itself."""
        f, x = self.split.f, np.abs(point.x)
        terms = 0.0 if f.linear is None else float(np.abs(f.linear) @ x)
        if costs := [block.oracle for block in self.split.g.blocks + self.split.h.blocks if not block.oracle.indicator]:
            slopes = [end for cost in costs if isinstance(cost, PiecewiseLinear) for end in (cost.left, cost.right)]
            terms += largest(x) * max(map(largest, (point.y, point.s, *slopes)))
        if f.is_curved:
            terms += largest(x) * max(abs(objective - f.constant) ** 0.5, largest(point.gradient)) + abs(f.constant)
        nothing = min(ZERO, self.tol * self.gain)
        return max(min(ZERO * terms, ZERO), nothing if abs(objective) <= nothing else 0.0, 1e-300)

    def _row_error(self, point: Point) -> float:
        """Beside the terms of each row, and no more leniently than in the user's own units."""
        if not self.estimate.any_hard:
            return 0.0
        split, size = self.split, np.abs(point.z)
        terms = split.h.row_means(np.maximum(np.sqrt(split.A.squared_forward(point.x * point.x)), size))
        terms = np.maximum(terms, max(1e-2 * min(largest(point.x), 1.0), 1e-4))
        in_user_units = np.maximum(np.maximum(size, self.user_rows), 1e-12 / self.tol * terms)
        return largest(point.primal_residual() * self.estimate.hard / np.minimum(terms, in_user_units))

    def is_suspicious(self, point: Point) -> bool:
        """Whether the estimate has passed over an entry that is not small at all, beside its own terms."""
        linear = self.split.f.linear
        if linear is None:
            return False
        return bool(((self.bounds.dual_flaws(point, point.dual_residual()) > SUSPICIOUS) & (linear != 0)).any())
