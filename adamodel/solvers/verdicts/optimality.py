"""An estimate of how far a point is from optimal. It steers the methods, and gives the status where no proof can.

For x ∈ dom g with s ∈ ∂g(x), and y ∈ ∂h(z), convexity gives for every optimal x*

    objective(x) − optimum ≤ [h(Ax) − h(z) − y·(Ax − z)] + (∇f(x) + s + Aᵀy)·(x − x*).

A point passes when this bound, with |x| standing in for |x − x*|, is small beside the objective, and when each entry
of both residuals is small beside the terms that it is the sum of. Among many entries of the dual residual a few always
lag; they may, if moving them all by twice the largest entry could not gain the tolerance. All of it is measured on the
scaled problem, where typical entries are near 1, so no change of units can make a test pass. The
user's own units can only make it stricter.
"""

from __future__ import annotations

from functools import cached_property
from math import inf, isfinite

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.split import Point, SplitForm

FLOOR = 1e-4  # of a typical scaled size: what stands in for a quantity whose limit is zero
ROUNDING = 4e-15
DEAR = 200.0  # passes; a value that takes more needs a decomposition
LAG, FAR = 100.0, 2.0  # an entry may lag by this many tolerances, if that is harmless up to FAR times the largest entry


class Optimality:
    """Measures points of a scaled problem. `gain` and `rows` are what 1 in the user's units became."""

    def __init__(self, split: SplitForm, tol: float, gain: float = 1.0, rows: Numbers = 1.0) -> None:
        self.split, self.tol, self.user_rows = split, tol, rows
        self.objective_floor = min(max(gain, 1e-4 * FLOOR), FLOOR)
        self.hard = np.zeros(split.h.size, dtype=bool)  # rows of Ax that can be outside the domain of h
        for block in split.h.blocks:
            oracle = block.oracle
            if isinstance(oracle, PiecewiseLinear):
                self.hard[block.place] = (oracle.lower > -inf) | (oracle.upper < inf)
            else:
                self.hard[block.place] = not oracle.finite
        self.any_hard = bool(self.hard.any())
        self.soft = [b for b in split.h.blocks if b.oracle.finite or isinstance(b.oracle, PiecewiseLinear)]
        self._is_dear = any(block.oracle.cost(block.width) > DEAR for block in self.soft)
        curvature = split.f.curvature
        self.strongly_convex = curvature is not None and bool(curvature.min(initial=1.0) > 0)
        self._row_sizes: Array | None = None  # as stale as the objective's size
        self.objective, self.objective_size, self._stale_uses = inf, 0.0, 0

    def error(self, point: Point) -> float:
        """The largest relative error. It is exact once it is near `tol`, and a cheaper lower estimate before."""
        residual, primal = point.dual_residual(), point.primal_residual()
        gap = self._dual_gap(point.x, residual)
        if not (self._is_dear and gap > 10 * self.tol * self.objective_size > 0):
            gap += self._primal_gap(point, primal)
        if not isfinite(gap):
            return inf
        # The objective's size changes slowly, so it is evaluated only when the verdict could depend on it.
        self._stale_uses -= 1
        if self._stale_uses < 0 or gap <= 3 * self.tol * self.objective_size and not self._misses_rows(primal):
            self.measure_objective(point)
        if not isfinite(self.objective):
            return inf
        error = max(gap - ROUNDING * np.sqrt(len(residual)) * (1 + self.objective_size), 0.0) / self.objective_size
        reach = max(np.abs(point.x).max(initial=0.0), FLOOR)
        if self.any_hard:
            error = max(error, self._primal_error(point, primal, reach, exact=error <= 3 * self.tol))
        if error > 3 * self.tol:
            return float(error)
        error = max(error, self._dual_error(point, np.abs(residual), reach))
        return float(error if error > self.tol else max(error, self._subgradient_error(point)))

    def _misses_rows(self, primal: Array) -> bool:
        """Whether a constraint is far from met, by the sizes that the rows had lately."""
        return self._row_sizes is not None and (np.abs(primal) * self.hard / self._row_sizes).max() > 3 * self.tol

    def row_noise(self, point: Point) -> float:
        """The rounding in the rows of Ax, in the user's units; or inf if no row misses by `tol` in those units."""
        if not self.any_hard or (np.abs(point.primal_residual()) * self.hard / self.user_rows).max() <= self.tol:
            return inf
        return 1e-12 * float((self._row_terms(point) / self.user_rows).max())

    def _row_terms(self, point: Point) -> Array:
        return np.maximum(np.sqrt(self.split.A.squared_forward(point.x * point.x)), np.abs(point.z))

    def _subgradient_error(self, point: Point) -> float:
        """s and y are a point minus its prox. Far out, rounding can swallow them and fake a zero residual."""
        excess = 0.0
        for function, at, slope in ((self.split.g, point.x, point.s), (self.split.h, point.z, point.y)):
            for block in function.blocks:
                if block.oracle.indicator:
                    continue
                value, own = block.value_near(at), at[block.place]
                for factor in (0.5, 2.0):
                    probe = factor * at
                    if not block.oracle.finite:
                        probe[block.place] = block.prox(probe, 1e-30)[0]
                    predicted = float(slope[block.place] @ (probe[block.place] - own))
                    shortfall = value + predicted - block.value_near(probe)
                    excess = max(excess, shortfall - 1e-6 * abs(predicted) - ROUNDING * (1 + abs(value)))
        return excess / self.objective_size

    def measure_objective(self, point: Point) -> None:
        split = self.split
        self.objective = split.f.value(point.x) + sum(block.value_near(point.x) for block in split.g.blocks)
        self.objective += sum(block.value_near(point.Ax if block in self.soft else point.z) for block in split.h.blocks)
        # A large added constant must not excuse a poor point.
        varying = max(abs(self.objective - split.f.constant), 1.0)
        self.objective_size, self._stale_uses = max(min(abs(self.objective), varying), self.objective_floor), 6
        self._row_sizes = None

    def _dual_gap(self, x: Array, residual: Array) -> float:
        """Where f has a curvature q of its own, an entry r of the residual can gain r²/2q at the most."""
        curvature, terms = self.split.f.curvature, residual * x
        if curvature is None:
            return float(np.abs(terms).sum())
        if self.strongly_convex:
            return min(0.5 * float(residual @ (residual / curvature)), float(np.abs(terms).sum()))
        flat = curvature == 0
        proved = 0.5 * float(residual @ (residual / np.where(flat, inf, curvature)))
        return float(np.abs(terms) @ flat) + min(proved, float(np.abs(terms) @ ~flat))

    def _primal_gap(self, point: Point, primal: Array) -> float:
        if not len(primal):
            return 0.0
        terms = point.y * primal
        gap = float(np.abs(terms) @ self.hard) if self.any_hard else 0.0
        if self.any_hard and self.hard.all() and all(block.oracle.indicator for block in self.soft):
            return gap
        rise = sum(block.value(point.Ax) - block.value(point.z) for block in self.soft)
        return gap + abs(rise - float(terms @ ~self.hard))

    def _primal_error(self, point: Point, primal: Array, reach: float, exact: bool) -> float:
        violation, size = np.abs(primal) * self.hard, np.abs(point.z)
        if not exact:
            return float((violation / np.maximum(size, reach)).max())
        if self._row_sizes is None:
            free = np.maximum(self.split.h.row_means(self._row_terms(point)), max(min(reach, 1.0) * 1e-2, FLOOR))
            in_user_units = np.maximum(np.maximum(size, self.user_rows), 1e-12 / self.tol * free)
            self._row_sizes = np.minimum(free, in_user_units)
        return float((violation / self._row_sizes).max())

    def _dual_error(self, point: Point, dual: Array, reach: float) -> float:
        f = self.split.f
        if self.strongly_convex and float(dual @ (dual / f.curvature)) <= 0.1 * self.tol * self.objective_size:
            return 0.0  # then the gap is a proof, with no guess at x* in it
        terms = np.abs(point.s) + np.abs(point.gradient)
        if f.linear is not None:
            terms = terms + np.abs(f.linear)
        if f.curvature is not None:
            terms = terms + f.curvature * np.abs(point.x if f.center is None else point.x - f.center)
        error = self._relative(point, dual, terms, reach)
        if error <= self.tol:  # the remaining terms cost a pass over the data, and can only lower the error
            return error
        squares = np.zeros(f.size)
        if self.split.has_h:
            squares += self.split.A.squared_adjoint(point.y * point.y)
        if f.B is not None and f.losses is not None:
            squares += f.B.squared_adjoint(f.losses.gradient(f.image(point.x)) ** 2)
        if f.Q is not None:
            squares += np.minimum(f.Q.squared_forward(point.x * point.x), (self.objective_size / reach) ** 2)
        return self._relative(point, dual, terms + np.sqrt(squares), reach)

    def _relative(self, point: Point, dual: Array, terms: Array, reach: float) -> float:
        # An entry whose terms all vanish is judged by what moving it as far as any other could gain.
        floor = min(max(terms.max(initial=0.0), FLOOR), self.objective_size / reach)
        relative = dual / np.maximum(terms, max(floor, ROUNDING / self.tol))
        worst = float(relative.max(initial=0.0))
        if not self.tol < worst <= LAG * self.tol:
            return worst
        gain = self._largest_gain(point, np.flatnonzero(relative > self.tol), FAR * reach) / self.objective_size
        return min(worst, max(gain, worst / LAG, float(np.sqrt(relative @ relative / len(relative)))))

    def _largest_gain(self, point: Point, entries: Array, distance: float) -> float:
        """What the objective could gain if each of these entries moved `distance`, or as far as it can."""
        lower, upper = (bound[entries] for bound in self._bounds)
        x, slopes, curvature = point.x[entries], point.dual_residual()[entries], self.split.f.curvature
        room = np.minimum(np.where(slopes > 0, x - lower, upper - x), distance)
        if curvature is not None:
            room = np.minimum(room, 0.5 * np.abs(slopes) / np.maximum(curvature[entries], 1e-300))
        return float(np.abs(slopes) @ room)

    @cached_property
    def _bounds(self) -> tuple[Array, Array]:
        lower, upper = np.full(self.split.size, -inf), np.full(self.split.size, inf)
        for block in self.split.g.blocks:
            if isinstance(block.oracle, PiecewiseLinear):
                lower[block.place], upper[block.place] = block.oracle.lower, block.oracle.upper
        return lower, upper
