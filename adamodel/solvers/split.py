"""The problem that every method takes, and the point that every method gives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense
from adamodel.linops.base import Framed, LinOp, Matrix, Sum, settled
from adamodel.oracles.blocks import BlockSum

MICROSECONDS_PER_ENTRY = 2.5e-4  # of a dense matrix-vector product


@dataclass
class Smooth:
    """f(x) = constant + linear·x + ½ Σ curvature·(x − center)² + ½ xᵀQx + losses(Bx). Absent parts are None."""

    size: int
    constant: float = 0.0
    linear: Array | None = None
    curvature: Array | None = None
    center: Array | None = None
    Q: LinOp | None = None
    B: LinOp | None = None
    losses: BlockSum | None = None

    def __post_init__(self) -> None:
        self._last: tuple[Any, Any] = (None, None)
        self._last_Q: tuple[Any, Any] = (None, None)
        self.products = 0

    @property
    def is_curved(self) -> bool:
        return self.curvature is not None or self.Q is not None or self.B is not None

    @property
    def is_quadratic(self) -> bool:
        return self.losses is None or all(block.oracle.quadratic for block in self.losses.blocks)

    def image(self, x: Array) -> Array:
        """Bx. The last one is kept, since a value and a gradient are often wanted at the same point."""
        assert self.B is not None
        if self._last[0] is not x:
            self._last = (x, self.B.forward(x) if x.any() else np.zeros(self.B.shape[0]))
            self.products += 1
        return self._last[1]

    def _times_Q(self, x: Array) -> Array:
        assert self.Q is not None
        if self._last_Q[0] is not x:
            self._last_Q = (x, self.Q.forward(x))
            self.products += 1
        return self._last_Q[1]

    def value(self, x: Array) -> float:
        total = self.constant if self.linear is None else self.constant + self.linear @ x
        if self.curvature is not None:
            total += 0.5 * (self.curvature @ (x if self.center is None else x - self.center) ** 2)
        if self.Q is not None:
            total += 0.5 * (x @ self._times_Q(x))
        return float(total if self.losses is None else total + self.losses.value(self.image(x)))

    def quadratic_gradient(self, x: Array) -> Array:
        """The gradient of everything but the losses."""
        gradient = self._constant_gradient
        if self.curvature is not None:
            gradient = gradient + self.curvature * (x if self.center is None else x - self.center)
        return gradient if self.Q is None else gradient + self._times_Q(x)

    def gradient(self, x: Array) -> Array:
        gradient = self.quadratic_gradient(x)
        if self.B is None or self.losses is None:
            return gradient
        self.products += 1
        return gradient + self.B.adjoint(self.losses.gradient(self.image(x)))

    @cached_property
    def _constant_gradient(self) -> Array:
        return np.zeros(self.size) if self.linear is None else self.linear

    def rescaled(self, columns: Array, gain: float) -> Smooth:
        """x ↦ gain · f(columns · x)."""
        return Smooth(
            self.size,
            gain * self.constant,
            None if self.linear is None else gain * columns * self.linear,
            None if self.curvature is None else gain * columns**2 * self.curvature,
            None if self.center is None else self.center / columns,
            None if self.Q is None else self.Q.scaled(gain * columns, columns),
            None if self.B is None else self.B.scaled(None, columns),
            None if self.losses is None else self.losses.rescaled(None, gain),
        )

    def restricted(self, kept: Array) -> Smooth:
        """The function of the entries `kept`, with the others at zero."""
        constant = self.constant
        if self.curvature is not None and self.center is not None:
            at_zero = 0.5 * self.curvature * self.center**2
            constant += float(at_zero.sum() - at_zero[kept].sum())
        linear, curvature, center = (None if v is None else v[kept] for v in (self.linear, self.curvature, self.center))
        Q = None if self.Q is None else settled(self.Q.rows(kept).columns(kept))
        B = None if self.B is None else settled(self.B.columns(kept))
        return Smooth(len(kept), constant, linear, curvature, center, Q, B, self.losses)

    def condensed(self, gram: Array) -> Smooth:
        """The same quadratic f with its losses folded into Q, given their Hessian `gram`."""
        assert self.B is not None and self.losses is not None
        origin = np.zeros(self.B.shape[0])
        return replace(
            self,
            constant=self.constant + self.losses.value(origin),
            linear=self._constant_gradient + self.B.adjoint(self.losses.gradient(origin)),
            Q=Matrix(gram if self.Q is None else gram + as_dense(self.Q.explicit())),
            B=None,
            losses=None,
        )

    def microseconds(self) -> float:
        products = (0 if self.Q is None else self.Q.cost) + (0 if self.B is None else 2 * self.B.cost)
        losses = 0 if self.losses is None else self.losses.microseconds(gradient=True)
        return 3 + MICROSECONDS_PER_ENTRY * products + losses


@dataclass
class SplitForm:
    """Minimize f(x) + g(x) + h(Ax). Without h, A has no rows."""

    f: Smooth
    g: BlockSum
    h: BlockSum
    A: LinOp

    def __post_init__(self) -> None:
        self._products = 0

    @staticmethod
    def without_h(f: Smooth, g: BlockSum) -> SplitForm:
        return SplitForm(f, g, BlockSum(0), Matrix(np.zeros((0, f.size))))

    @property
    def size(self) -> int:
        return self.f.size

    @property
    def has_h(self) -> bool:
        return self.h.size > 0

    @property
    def operator_calls(self) -> int:
        """Products with the data matrices and their adjoints so far, which is how the paper measures work."""
        return self.f.products + self._products

    def forward(self, x: Array) -> Array:
        self._products += 1
        return self.A.forward(x)

    def adjoint(self, y: Array) -> Array:
        self._products += 1
        return self.A.adjoint(y)

    def microseconds(self) -> float:
        """A rough price of one iteration."""
        price = 12 + 4e-3 * self.size + self.f.microseconds() + self.g.microseconds()
        if self.has_h:
            price += 20 + 8e-3 * self.h.size + 2 * MICROSECONDS_PER_ENTRY * self.A.cost + self.h.microseconds()
        return price


def stacked(operators: list[LinOp]) -> LinOp:
    """The maps one below the other."""
    operators = [operator for operator in operators if operator.shape[0]] or operators[:1]
    if len(operators) == 1:
        return operators[0]
    if all(isinstance(operator, Matrix) and operator.is_dense and operator.entries < 1e5 for operator in operators):
        return Matrix(np.concatenate([operator.explicit() for operator in operators]))
    shape, parts, start = (sum(operator.shape[0] for operator in operators), operators[0].shape[1]), [], 0
    for operator in operators:
        parts.append(Framed(operator, shape, target=slice(start, start + operator.shape[0])))
        start += operator.shape[0]
    return settled(Sum(parts))


_EMPTY = np.zeros(0)


class Point:
    """A primal-dual point with the evidence of how good it is.

    x is a prox of g, so s = (`origin` − x)/`stepsize` lies in ∂g(x); likewise y lies in ∂h(z). The paper's residual
    v = (z − Ax, ∇f(x) + s + Aᵀy) then needs no further product.
    """

    __slots__ = ("Ax", "Aty", "gradient", "norm_estimate", "origin", "stepsize", "x", "y", "z")
    ready = True  # False where reading a field would take work, so that only an observer should

    def __init__(
        self,
        x: Array,
        origin: Array,
        stepsize: Any,
        gradient: Array,
        y: Array = _EMPTY,
        z: Array = _EMPTY,
        Ax: Array = _EMPTY,
        Aty: Array | None = None,
        norm_estimate: float = 0.0,
    ) -> None:
        self.x, self.origin, self.stepsize, self.gradient = x, origin, stepsize, gradient
        self.y, self.z, self.Ax, self.Aty, self.norm_estimate = y, z, Ax, Aty, norm_estimate

    @property
    def s(self) -> Array:
        return (self.origin - self.x) / self.stepsize

    def dual_residual(self) -> Array:
        return self.gradient + self.s if self.Aty is None else self.gradient + self.s + self.Aty

    def primal_residual(self) -> Array:
        return self.Ax - self.z

    def residual_norm(self, t: float = 1.0) -> float:
        """‖v‖, with its two halves weighted as the stepsize ratio t weights them."""
        dual, primal = self.dual_residual(), self.primal_residual()
        return float(np.sqrt(dual @ dual / t + t * (primal @ primal)))
