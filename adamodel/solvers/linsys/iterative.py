"""Newton systems by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.linops.base import LinOp
from adamodel.oracles.blocks import Block, BlockCurvature
from adamodel.solvers.linsys.system import Solve, System
from adamodel.solvers.split import MICROSECONDS_PER_ENTRY

MOST_CG_STEPS = 400


def conjugate_gradients(
    apply: Solve, precondition: Solve, rhs: Array, accuracy: float, limit: int, tick: Callable[[], None] | None = None
) -> tuple[Array, int]:
    """Unlike SciPy's, this survives a matrix that rounding made indefinite: it returns the descent direction so far."""
    solution, residual = np.zeros_like(rhs), rhs
    direction = precondition(residual)
    inner, target, steps = residual @ direction, accuracy**2 * (rhs @ rhs), 0
    while steps < limit:
        steps += 1
        image = apply(direction)
        curvature = direction @ image
        if not (curvature > 0 and inner > 0):
            return (direction if steps == 1 else solution), steps
        solution, residual = solution + inner / curvature * direction, residual - inner / curvature * image
        if residual @ residual <= target:
            break
        if tick is not None:
            tick()
        preconditioned, before = precondition(residual), inner
        inner = residual @ preconditioned
        direction = preconditioned + inner / before * direction
    return solution, steps


class IterativeSystem(System):
    """Conjugate gradients with a diagonal preconditioner: nothing but products."""

    def __init__(
        self,
        size: int,
        maps: Sequence[LinOp],
        Q: LinOp | None,
        blocks: Sequence[Block],
        steps: int,
        tick: Callable[[], None],
    ) -> None:
        super().__init__(size, maps, Q)
        products = sum(2 * op.cost + 4 * op.shape[0] for op in maps) + (0 if Q is None else Q.cost) + 20 * size
        extras = sum(0.3 * block.microseconds() for block in blocks if not block.oracle.entrywise)
        self._one_step = 20 + MICROSECONDS_PER_ENTRY * products + extras
        self.microseconds = steps * self._one_step
        self._tick = tick
        self.direct: System | None = None  # takes over once conjugate gradients have proved dearer
        self._spent = 0.0

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        if self.direct is not None and self._spent > self.direct.microseconds:
            self.microseconds = self.direct.microseconds
            return self.direct.solve(own, weights, rhs, accuracy)
        diagonal = _rough_diagonal(own)
        for operator, weight in zip(self.maps, weights, strict=True):
            diagonal = diagonal + operator.squared_adjoint(_rough_diagonal(weight))
        if self.Q is not None:
            diagonal = diagonal + np.sqrt(self.Q.squared_forward(np.ones(self.size)))
        diagonal = np.maximum(diagonal, 1e-12 * diagonal.max())
        solution, steps = conjugate_gradients(
            self.product(own, weights), lambda r: r / diagonal, rhs, accuracy, MOST_CG_STEPS, self._tick
        )
        self.microseconds = (steps + 2) * self._one_step
        self._spent = self.microseconds + (self._spent if steps == MOST_CG_STEPS else 0.0)
        return solution


def _rough_diagonal(curvature: BlockCurvature) -> Array:
    """The diagonal, with its mean over a row standing in where a block offers only products."""
    diagonal = curvature.diagonal.copy() if curvature.extras else curvature.diagonal
    for block, extra in curvature.extras:
        own: Any = sum(coefficients * vectors * vectors for vectors, coefficients in extra.factors)
        if extra.product is not None:
            probe = np.random.default_rng(0).choice([-1.0, 1.0], block.shape)
            own = own + (probe * extra.gain * extra.product(probe)).mean(axis=1, keepdims=True)
        diagonal[block.place] += block.flat(own)
    return np.maximum(diagonal, 0.0)
