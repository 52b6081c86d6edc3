"""A lower bound on the optimum, from a point whose s and y are subgradients.

With r = ∇f(x) + s + Aᵀy, convexity gives for every feasible x′

    objective(x′) ≥ f(x) + g(x) + h(z) + y·(Ax − z) + r·(x′ − x).

The last term has a lower limit where a bound stops x′, where f has a curvature of its own, or where the dual point can
be shrunk until g absorbs it. Any other entry of r has to vanish, to the exactness asked for, or else be priced by
the Newton decrement.
"""

from __future__ import annotations

from functools import cached_property
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense
from adamodel.oracles.blocks import Block, BlockCurvature
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.evidence import NOISE, SETTLED, flaws, gradient_noise, largest
from adamodel.solvers.linsys.dense import DenseSystem
from adamodel.solvers.split import Point, SplitForm

ROUNDING = 1e-15
MOST_IN_HESSIAN = 200  # unknowns
SMALL_DATA = 4000  # entries; the whitening looks after more than this


def _least(blocks: list[Block]) -> float:
    return 0.0 if all(block.oracle.nonnegative or block.oracle.indicator for block in blocks) else -inf


def independence(split: SplitForm) -> float:
    """The least singular value of the data, beside the largest, that is not mere rounding. For small data only."""
    f = split.f
    maps = [op for op in (split.A, f.B, f.Q) if op is not None and op.shape[0]]
    if split.size < 2 or not 0 < sum(op.shape[0] for op in maps) * split.size <= SMALL_DATA:
        return 1.0
    if f.curvature is not None and f.curvature.all():
        return 1.0
    data = np.concatenate([as_dense(op.explicit()) for op in maps])
    if not np.isfinite(data).all():
        return 1.0
    singular = np.linalg.svd(data / np.maximum(np.sqrt((data * data).sum(axis=0)), 1e-300), compute_uv=False)
    return float(singular[singular > 1e-13 * singular[0]].min(initial=1.0))


class Bounds:
    def __init__(self, split: SplitForm) -> None:
        self.split = split

    @cached_property
    def least(self) -> float:
        """A bound that needs no point, where every term is nonnegative."""
        split, f = self.split, self.split.f
        return self._least_apart_from_g + _least(split.g.blocks) if f.linear is None else -inf

    @cached_property
    def _least_apart_from_g(self) -> float:
        f = self.split.f
        return f.constant + _least(self.split.h.blocks + (f.losses.blocks if f.losses else []))

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        """It holds the domain of g."""
        lower, upper = np.full(self.split.size, -inf), np.full(self.split.size, inf)
        for block in self.split.g.blocks:
            if (ends := block.oracle.enclosure()) is not None:
                low, high = ((end - (0.0 if block.shift is None else block.shift)) / block.scale for end in ends)
                lower[block.place], upper[block.place] = (
                    block.flat(np.minimum(low, high)),
                    block.flat(np.maximum(low, high)),
                )
        return lower, upper

    def sharpened(self, exactness: float) -> float:
        """Where columns are still nearly dependent, a residual that is small beside its terms may be all that shows."""
        return min(exactness, max(1e-3 * self._independence, ROUNDING))

    @cached_property
    def _independence(self) -> float:
        return independence(self.split)

    def primal_flaw(self, point: Point, hard: Array) -> float:
        """How exactly the point shows that the constraints have a solution."""
        terms = self.split.h.row_means(np.sqrt(self.split.A.squared_forward(point.x * point.x)) + np.abs(point.z))
        return largest(flaws(point.primal_residual() * hard, terms))

    def dual_flaws(self, point: Point, residual: Array) -> Array:
        split, f, squares = self.split, self.split.f, point.x * point.x
        terms, stiff = np.abs(point.s) + np.abs(point.gradient), np.zeros(f.size)
        if f.linear is not None:
            terms += np.abs(f.linear)
        if split.has_h:
            terms += np.sqrt(split.A.squared_adjoint(split.h.row_means(point.y * point.y)))
        # A gradient is no more exact than the rounding of its argument allows.
        if f.curvature is not None:
            stiff += f.curvature * np.abs(point.x)
        if f.Q is not None:
            stiff += np.sqrt(f.Q.squared_forward(squares))
        if f.B is not None and f.losses is not None:
            image = f.image(point.x)
            slopes = f.losses.gradient(image)
            terms += np.sqrt(f.B.squared_adjoint(slopes * slopes))
            if largest(flaws(residual, terms)) > NOISE:
                nudged = f.losses.gradient(image + 1e-8 * np.sqrt(f.B.squared_forward(squares))) - slopes
                stiff += 1e8 * np.sqrt(f.B.squared_adjoint(nudged * nudged))
        terms = split.g.row_means(terms)
        return flaws(residual, terms, gradient_noise(terms, 4 * stiff, f.linear))

    def lower(self, point: Point, exactness: float, enough: float) -> float:
        """The bound. The dearer ways to one are left out once it has reached `enough`."""
        if self.least >= enough:
            return self.least
        split, x = self.split, point.x
        of_g = sum(block.value_near(x) for block in split.g.blocks)
        rest = split.f.value(x) + sum(block.value_near(point.z) for block in split.h.blocks)
        rest += float(point.y @ point.primal_residual())
        residual = point.dual_residual()
        lower, upper = self._box
        size = np.abs(residual)
        gains = np.where(size > 0, size * np.maximum(np.where(residual > 0, x - lower, upper - x), 0.0), 0.0)
        if split.f.curvature is not None:
            gains = np.fmin(gains, 0.5 * size * size / split.f.curvature)
        best = max(self.least, rest + of_g - float(gains.sum()))
        if best < enough:
            best = max(best, self._shrunk(point, rest))
        if best < enough:
            exact = self.dual_flaws(point, residual) <= self.sharpened(exactness)
            best = max(best, rest + of_g - float(np.where(exact, np.minimum(gains, size * np.abs(x)), gains).sum()))
        # A loss that is a whole computation hides its gradient's terms, so only curvature can tell what is small.
        opaque = split.f.losses is not None and not all(block.oracle.has_prox for block in split.f.losses.blocks)
        if best < enough and (opaque or exactness >= SETTLED):
            best = max(best, rest + of_g - self._decrement(x, residual))
        return best

    def _decrement(self, x: Array, residual: Array) -> float:
        """rᵀ(∇²f)⁻¹r, which is twice what a quadratic f could gain. It is infinite unless the Hessian is definite."""
        f, blocks = self.split.f, self.split.f.losses.blocks if self.split.f.losses else []
        known = f.is_curved and all(block.oracle.second_order for block in blocks)
        if not (known and f.size <= MOST_IN_HESSIAN and DenseSystem.applies(f.size, list(filter(None, (f.B, f.Q))))):
            return inf
        own = BlockCurvature(np.zeros(f.size) if f.curvature is None else f.curvature)
        system = DenseSystem(f.size, [] if f.B is None else [f.B], f.Q, blocks)
        hessian = system.matrix(own, [] if f.losses is None else [f.losses.hessian(f.image(x))])
        units = hessian.diagonal() ** -0.5
        if not np.isfinite(hessian := hessian * units * units[:, None]).all():
            return inf
        curvatures, axes = np.linalg.eigh(hessian)
        return float((axes.T @ (units * residual)) ** 2 @ (1 / curvatures)) if curvatures[0] > 1e-12 else inf

    def _shrunk(self, point: Point, rest: float) -> float:
        """The dual function is concave, and known at zero. Between there and here lies a point where g* is finite."""
        split, f = self.split, self.split.f
        if self._least_apart_from_g == -inf or sum(block.size for block in split.g.blocks) < split.size:
            return -inf
        linear = np.zeros(f.size) if f.linear is None else f.linear
        slope = point.gradient if point.Aty is None else point.gradient + point.Aty
        pull = slope - linear
        excess = np.abs(split.g.prox(-1e20 * slope, 1e20)) * 1e-20  # what no subgradient of g can balance
        shortfall = largest(split.g.row_means(excess) / np.maximum(split.g.row_means(np.abs(pull)), 1e-300))
        for share in (1 - (1 + 1e-6) * shortfall - 1e-14, 1 - 3 * shortfall):
            if share > 0 and (conjugate := self._conjugate(-(linear + share * pull))) < inf:
                return share * (rest - float(slope @ point.x)) + (1 - share) * self._least_apart_from_g - conjugate
        return -inf

    def _conjugate(self, slope: Array) -> float:
        """g*(slope), or more."""
        total = 0.0
        for block in self.split.g.blocks:
            oracle, own = block.oracle, slope[block.place]
            if isinstance(oracle, PiecewiseLinear):
                kink = np.clip(oracle.kink, oracle.lower, oracle.upper)
                at = np.where(own > oracle.right, oracle.upper, np.where(own < oracle.left, oracle.lower, kink))
                total += float(own @ at - oracle.value(at).sum()) if np.isfinite(at).all() else inf
            else:  # it is a subgradient at zero if the prox stays there
                total += inf if block.prox(slope, 1.0)[0].any() else -block.value(0 * slope)
        return total
