"""Pairs, and the real nodes that only they need.

The two parts stay side by side in one expression, as they do in NumPy's memory. So an operator is applied once to
both, and the modulus of an entry is the 2-norm of a row, whose prox is direct.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.expressions.attributes import STRUCTURES
from adamodel.expressions.base import NOT_MONOTONE, UNKNOWN, Expression, Sign
from adamodel.expressions.constraints import Equality
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.shaping import Broadcast, Indexed, Reshaped, concatenate, stack
from adamodel.linops.forms import Affine, Linear
from adamodel.linops.rows import Rows

ROUNDING = 1e-13  # a part this much smaller than the other is what rounding left of a zero


def to_pair(values: Any) -> Array:
    return np.stack([np.real(values), np.imag(values)], axis=-1)


def from_pair(pair: Array) -> Array:
    return np.asarray(pair[..., 0] + 1j * pair[..., 1])


def paired(real: Expression, imaginary: Expression | None = None) -> Expression:
    other = Constant(np.zeros(real.shape)) if imaginary is None else imaginary
    return stack([real, other], axis=real.ndim)


class Unwritten:
    """For a step that the user did not write, and that `explain` therefore leaves out."""

    def __init__(self, operand: Expression, shape: Shape) -> None:
        super().__init__(operand, shape)  # type: ignore[call-arg]
        self.level = operand.level

    def text(self, *args: str) -> str:
        return args[0]


class Viewed(Unwritten, Reshaped):
    pass


class Spread(Unwritten, Broadcast):
    pass


class Picked(Indexed):
    """Entries of a pair, which print as the user's node that picks them."""

    def __init__(self, pair: Expression, key: Any, source: Expression) -> None:
        super().__init__(pair, key)
        self.written = source.text

    def text(self, *args: str) -> str:
        return self.written(*args)


def spread(pair: Expression, shape: Shape) -> Expression:
    return pair if pair.shape[:-1] == shape else Spread(pair, (*shape, 2))


def embedded(pair: Expression) -> Expression:
    """[[Re, −Im], [Im, Re]] of a matrix, or of each in a stack. It has each eigenvalue and singular value twice."""
    pair = Denoised(pair)
    real, imaginary = pair[..., 0], pair[..., 1]
    return concatenate([concatenate([real, -imaginary], -1), concatenate([imaginary, real], -1)], -2)


class PairVariable(Variable):
    """The pair of a complex variable. Its unknowns are the numbers that the attributes leave free."""

    def __init__(self, source: Variable) -> None:
        super().__init__((*source.shape, 2), source.name())
        self.source = source

    def layout(self) -> tuple[int, Rows]:
        source = self.source
        free = source._free_entries()
        weights = np.ones(self.shape) if free is None else np.repeat(free[..., None], 2, axis=-1).astype(float)
        places = np.arange(self.size).reshape(self.shape)
        if source.is_imag():
            weights[..., 0] = 0.0
        if source.has(*STRUCTURES):
            side = source.shape[-1]
            places = np.minimum(places, places.swapaxes(-2, -3))
            weights *= np.where(np.eye(side, dtype=bool), 1.0, np.sqrt(0.5))[..., None]
            if source.is_hermitian():
                weights[..., 1] *= np.sign(np.arange(side) - np.arange(side)[:, None]) * (not source.is_symmetric())
        used = np.unique(places[weights != 0])
        return len(used), Rows.picking(np.where(weights != 0, np.searchsorted(used, places), 0), weights)


class Rotated(LinearOperation):
    """The product, entry by entry, of a pair with a fixed pair that broadcasts to it."""

    function_name = "multiply"

    def __init__(self, pair: Expression, factor: Expression) -> None:
        super().__init__((pair, factor), pair.shape)

    def monotonicity(self, position: int) -> int:
        return NOT_MONOTONE

    def own_sign(self) -> Sign:
        return UNKNOWN

    def numeric(self, pair: Any, factor: Any) -> Array:  # type: ignore[override]
        return to_pair(from_pair(pair) * from_pair(factor))

    def linearize(self, form: Affine, factor: Any) -> Affine:  # type: ignore[override]
        if not np.isfinite(factor).all():
            raise ValueError(f"`{self}` multiplies a variable by infinity, or divides it by zero. Check the data.")
        a, b = np.broadcast_to(factor, self.shape).reshape(-1, 2).T
        columns = np.arange(self.size).reshape(-1, 2).repeat(2, axis=0)
        return form.mapped(Rows(columns, np.column_stack([a, -b, b, a]).reshape(-1, 2)))


class Denoised(LinearOperation):
    """A pair without the parts that are only rounding, such as the imaginary part of trace(Q @ D @ Q.H @ X).

    The solver scales every row to unit size, and would take such a part for a constraint.
    """

    def __init__(self, pair: Expression) -> None:
        super().__init__((pair,), pair.shape)
        self.level = pair.level

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return value

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        sizes = np.abs([_at_a_random_point(form.linear, seed) for seed in (1, 2, 3)]).sum(axis=0).reshape(-1, 2)
        vanishing = (sizes <= ROUNDING * sizes[:, ::-1]).ravel()
        linear = form.linear.times(1.0 - vanishing) if sizes.ravel()[vanishing].any() else form.linear
        if form.offset is None:
            return Affine(linear)
        faint = np.abs(form.offset) <= ROUNDING * np.abs(form.offset).max(initial=0.0)
        return Affine(linear, np.where(vanishing & faint, 0.0, form.offset))

    def text(self, *args: str) -> str:
        return args[0]


def _at_a_random_point(linear: Linear, seed: int) -> Array:
    """Its value where each unknown is a hash of its number, since how many unknowns there are is not yet known."""
    value = np.zeros(linear.size)
    if linear.rows is not None:
        value += (linear.rows.values * (np.modf(1e4 * np.sin(linear.rows.columns + seed / 7))[0])).sum(axis=1)
    for piece in linear.pieces:
        inner = np.concatenate([_at_a_random_point(form, seed) for form in piece.inputs])
        inner = inner if piece.core is None else piece.core.forward(inner)
        value += inner if piece.left is None else piece.left.forward(inner)
    return value


class PairEquality(Equality):
    def rows(self) -> tuple[Expression, int]:
        return Denoised(self.expr), 1
