"""The global Lipschitz constant of ∇f, which the methods with a constant stepsize need."""

from __future__ import annotations

from collections.abc import Callable
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.linops.base import LinOp
from adamodel.oracles.base import Oracle
from adamodel.solvers.split import Smooth


def _bound(oracle: Oracle) -> float:
    return (oracle.entries() or oracle).curvature_bound


def unbounded_loss(f: Smooth) -> Oracle | None:
    """A loss in f whose curvature has no known bound."""
    blocks = [] if f.losses is None else f.losses.blocks
    return next((block.oracle for block in blocks if _bound(block.oracle) == inf), None)


class _LargestHessian(LinOp):
    """The Hessian of f with each loss at its most curved. Its products bypass the count of operator calls."""

    def __init__(self, f: Smooth) -> None:
        self.f, self.shape, self.entries = f, (f.size, f.size), f.size**2
        self.weights = np.zeros(0 if f.losses is None else f.losses.size)
        for block in [] if f.losses is None else f.losses.blocks:
            self.weights[block.place] = _bound(block.oracle) * block.flat(block.curvature_factor)

    def forward(self, x: Array) -> Array:
        f = self.f
        image = np.zeros(f.size) if f.curvature is None else f.curvature * x
        if f.Q is not None:
            image = image + f.Q.forward(x)
        return image if f.B is None else image + f.B.adjoint(self.weights * f.B.forward(x))

    def adjoint(self, y: Array) -> Array:
        return self.forward(y)


def lipschitz_constant(f: Smooth, tick: Callable[[], object] | None = None) -> float:
    """Infinite where none is known."""
    if unbounded_loss(f) is not None:
        return inf
    return _LargestHessian(f).norm(tick) if f.is_curved else 0.0
