"""The augmented Lagrangian of one round of the polish, as a smooth convex function of x or of y.

Both sides have one shape. With u the unknown, M a map, and two multipliers p and q,

    gradient(u) = ∇f(u) + p⁺ + Mᵀq⁺ + ρ(u − anchor),   p⁺ = own(p + σu),   q⁺ = mapped(q + σMu).

On the primal side u = x, M = A, and the multiplier maps are the proxes of g* and h*. On the dual side u = y, M = −Aᵀ,
and they are the proxes of h and g, with f folded into those two. Newton's method does best with few unknowns and
many kinks, so the polish takes the smaller side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.linops.base import Framed, LinOp, Matrix, Transpose
from adamodel.oracles.blocks import Block, BlockCurvature, BlockSum
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.piecewise import box
from adamodel.solvers.linsys.choice import cheapest_system
from adamodel.solvers.linsys.system import LARGEST_COPY, System
from adamodel.solvers.split import Point, Smooth, SplitForm, stacked


class ConjugateProx:
    """v ↦ prox_{σφ*}(v), by Moreau's identity."""

    def __init__(self, function: BlockSum) -> None:
        self.function = function

    def __call__(self, v: Array, sigma: float) -> tuple[Array, Any]:
        origin = v / sigma
        prox, traces = self.function.traced_prox(origin, 1 / sigma)
        return sigma * (origin - prox), (traces, origin, prox)

    def derivative(self, trace: Any, sigma: float) -> BlockCurvature:
        """σ times the Jacobian."""
        return self.function.prox_jacobian(trace[0]).affine(-sigma, sigma)


class TiltedProx:
    """v ↦ prox_{σψ}(v) for ψ = φ + slope·v + ½ Σ curvature·v²."""

    def __init__(self, function: BlockSum, slope: Array | None = None, curvature: Array | None = None) -> None:
        self.function, self.slope, self.curvature = function, slope, curvature

    def __call__(self, v: Array, sigma: float) -> tuple[Array, Any]:
        origin = v if self.slope is None else v - sigma * self.slope
        step: Any = sigma
        if self.curvature is not None:
            damping = 1 + sigma * self.curvature
            origin, step = origin / damping, sigma / damping
        prox, traces = self.function.traced_prox(origin, step)
        return prox, (traces, origin, step)

    def derivative(self, trace: Any, sigma: float) -> BlockCurvature:
        return self.function.prox_jacobian(trace[0]).affine(trace[2])


class Side:
    split: SplitForm
    f: Smooth
    M: LinOp
    own: ConjugateProx | TiltedProx
    mapped: ConjugateProx | TiltedProx
    system: System
    is_primal: bool

    def start(self, point: Point) -> tuple[Array, Array, Array]:
        """u, p and q."""
        raise NotImplementedError

    def point(self, u: Array, own: tuple[Array, Any], mapped: tuple[Array, Any], sigma: float) -> Point:
        """The point of the split form that the updated multipliers and their traces stand for."""
        raise NotImplementedError

    def _choose_system(self, tick: Callable[[], None]) -> None:
        f = self.f
        pairs = [(self.M, self.mapped.function)] + ([] if f.B is None or f.losses is None else [(f.B, f.losses)])
        maps, mapped = [op for op, _ in pairs if op.shape[0]], [part.blocks for op, part in pairs if op.shape[0]]
        self.system = cheapest_system(f.size, maps, f.Q, self.own.function.blocks, mapped, tick)

    def microseconds(self) -> float:
        """The predicted price of a Newton step with its line search."""
        proxes = self.own.function.microseconds() + self.mapped.function.microseconds()
        vectors = 12 + 3e-3 * sum(self.M.shape) + (self.f.losses.microseconds(gradient=True) if self.f.losses else 0)
        jacobians = 120 * sum(block.ties_scales for block in self.split.g.blocks + self.split.h.blocks)
        products = 5e-4 * self.M.cost + self.f.microseconds()
        return 40 + self.system.microseconds + 3 * proxes + 4 * vectors + jacobians + products


class PrimalSide(Side):
    is_primal = True

    def __init__(self, split: SplitForm, tick: Callable[[], None]) -> None:
        self.split, self.f, self.M = split, split.f, split.A
        self.own, self.mapped = ConjugateProx(split.g), ConjugateProx(split.h)
        self._choose_system(tick)

    def start(self, point: Point) -> tuple[Array, Array, Array]:
        return point.x, point.s, point.y

    def point(self, u: Array, own: tuple[Array, Any], mapped: tuple[Array, Any], sigma: float) -> Point:
        split, (_, origin, x) = self.split, own[1]
        if not split.has_h:
            return Point(x, origin, 1 / sigma, split.f.gradient(x))
        y, z = mapped[0], mapped[1][2]
        return Point(x, origin, 1 / sigma, split.f.gradient(x), y, z, split.forward(x), split.adjoint(y))


class DualSide(Side):
    is_primal = False

    @staticmethod
    def size_for(split: SplitForm) -> int | None:
        """How many unknowns this side has, or None if f cannot be folded into g and h."""
        f = split.f
        if f.Q is not None or (f.losses is not None and not all(block.oracle.has_prox for block in f.losses.blocks)):
            return None
        if (
            f.curvature is not None
            and np.abs(split.g.row_means(f.curvature) - f.curvature).max() > 1e-12 * f.curvature.max()
        ):
            return None
        cuts = sum(isinstance(block.oracle, CutBox) for block in split.g.blocks)
        return split.h.size + (0 if f.losses is None else f.losses.size) + cuts

    def __init__(self, split: SplitForm, tick: Callable[[], None]) -> None:
        f, self.split = split.f, split
        operators, outer = [split.A], split.h
        if f.B is not None and f.losses is not None:
            # The losses become rows of h, scaled as those are: to about unit length.
            self.loss_rows = 1 / np.sqrt(
                max(float(f.B.squared_adjoint(np.ones(f.losses.size)).sum()) / f.losses.size, 1e-300)
            )
            factors = np.full(f.losses.size, self.loss_rows)
            operators.append(f.B.scaled(factors, None))
            outer = outer.followed_by(f.losses.rescaled(1 / factors, 1.0))
        # A cut box is a box and one more row, which spares every trial of the line search a root finding.
        self.cuts = [block for block in split.g.blocks if isinstance(block.oracle, CutBox)]
        inner = [block for block in split.g.blocks if block not in self.cuts]
        for block in self.cuts:
            cut: Any = block.oracle
            length = float(np.linalg.norm(cut.normal))
            inner.append(Block(box(cut.lower, cut.upper), block.place))
            operators.append(Framed(Matrix(cut.normal[None] / length), (1, split.size), source=block.place))
            outer = outer.followed_by(BlockSum(1, [Block(box(cut.total / length, cut.total / length), slice(0, 1))]))
        self.M = Transpose(stacked(operators)).scaled(None, np.full(outer.size, -1.0))
        if self.M.entries <= min(LARGEST_COPY / 4, 4 * self.M.cost):
            rows = self.M.explicit()
            self.M = Matrix(np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows)
        self.f = Smooth(outer.size)
        slope = f.linear if f.center is None else (0.0 if f.linear is None else f.linear) - f.curvature * f.center
        self.own, self.mapped = TiltedProx(outer), TiltedProx(BlockSum(split.size, inner), slope, f.curvature)
        self._choose_system(tick)

    def start(self, point: Point) -> tuple[Array, Array, Array]:
        f, duals = self.split.f, [point.y]
        if f.losses is not None:
            duals.append(f.losses.gradient(f.image(point.x)) / self.loss_rows)
        for block in self.cuts:
            cut: Any = block.oracle
            x, ratios = point.x[block.place], point.s[block.place] / cut.normal
            free = (x > cut.lower) & (x < cut.upper)
            duals.append(np.linalg.norm(cut.normal) * np.median(ratios[free] if free.any() else ratios, keepdims=True))
        z = -self.M.adjoint(point.x)
        z[: len(point.z)] = point.z
        return np.concatenate(duals), z, point.x

    def point(self, u: Array, own: tuple[Array, Any], mapped: tuple[Array, Any], sigma: float) -> Point:
        split, count = self.split, self.split.h.size
        x, (_, origin, step) = mapped
        if self.cuts:  # end on the cut itself, not only near it
            s = (origin - x) / step
            for block, multiplier in zip(self.cuts, u[len(u) - len(self.cuts) :], strict=True):
                normal = block.oracle.normal  # type: ignore[attr-defined]
                s[block.place] += multiplier / np.linalg.norm(normal) * normal
            origin, step = x + s, 1.0
            x = split.g.prox(origin, step)
        if not count:
            return Point(x, origin, step, split.f.gradient(x))
        z = own[0][:count]
        y = (own[1][1][:count] - z) / sigma
        return Point(x, origin, step, split.f.gradient(x), y, z, split.forward(x), split.adjoint(y))
