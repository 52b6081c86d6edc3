"""An equivalent split form that is cheaper to solve, and the way back to the one that was posed.

Presolve gives no verdicts. Rows and bounds that conflict stay, for the solver to certify.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.prepare.presolve.decomposition import decomposed
from adamodel.solvers.prepare.presolve.elimination import eliminated
from adamodel.solvers.split import SplitForm


class Stage(Protocol):
    """One rewriting of a split form."""

    split: SplitForm

    @property
    def lines(self) -> list[str]: ...

    def reduce(self, x: Array, y: Array) -> tuple[Array, Array]: ...

    def primal(self, x: Array, is_ray: bool = False) -> Array: ...

    def multipliers(self, x: Array | None, y: Array, s: Array) -> tuple[Array, Array]: ...


class Presolved:
    """`split` has the objective of the original, constant included. It has an unknown, but it may have no h."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._stages, self.split = stages, stages[-1].split

    @property
    def lines(self) -> list[str]:
        """What was rewritten, in short sentences."""
        return [line for stage in self._stages for line in stage.lines]

    def reduce(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A starting point for `split`, from one for the original."""
        for stage in self._stages:
            x, y = stage.reduce(x, y)
        return x, y

    def primal(self, x: Array) -> Array:
        """An entry that was on a bound or a kink of the original g is exactly there."""
        for stage in reversed(self._stages):
            x = stage.primal(x)
        return x

    def restore(self, x: Array, y: Array, s: Array) -> tuple[Array, Array, Array]:
        """With y in ∂h(Ax) and s in ∂g(x), and ∇f(x) + s + Aᵀy as small as it was."""
        for stage in reversed(self._stages):
            x = stage.primal(x)
            y, s = stage.multipliers(x, y, s)
        return x, y, s

    def restore_certificate(self, y: Array, s: Array) -> tuple[Array, Array]:
        """A proof of infeasibility, with Aᵀy + s = 0."""
        for stage in reversed(self._stages):
            y, s = stage.multipliers(None, y, s)
        return y, s

    def restore_direction(self, direction: Array) -> Array:
        """A ray along which the objective falls without end."""
        for stage in reversed(self._stages):
            direction = stage.primal(direction, is_ray=True)
        return direction


def presolve(split: SplitForm, memory: dict[str, Any]) -> Presolved | None:
    """None if there is nothing to gain.

    `memory` starts empty, and serves for as long as A, B, Q and the layout of the blocks stay the same. While the
    reductions hold for the new offsets, bounds and weights, the reduced A, B and Q are the same objects too.
    """
    if not split.has_h:
        return None
    stages: list[Stage] = []
    with np.errstate(all="ignore"):
        for rewritten in (eliminated, decomposed):
            if (stage := rewritten(split, memory)) is not None:
                stages.append(stage)
                split = stage.split
    return Presolved(stages) if stages else None
