"""NumPy's broadcasting, for shapes and for affine forms."""

from __future__ import annotations

from functools import lru_cache
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.expressions.data import densified
from adamodel.linops.forms import Affine

if TYPE_CHECKING:
    from adamodel.expressions.base import Expression


def common_shape(*operands: Expression) -> Shape:
    shape = operands[0].shape
    for operand in operands[1:]:
        other = operand.shape
        if other == shape or not other:
            continue
        if not shape:
            shape = other
            continue
        flat, column = sorted((shape, other), key=len)
        if len(flat) == 1 and flat[0] > 1 and column[1:] == (1,) and column[0] == flat[0]:
            raise ValueError(
                f"{_describe(operands)} would broadcast to a {flat[0]} x {flat[0]} matrix, which is seldom meant. "
                "Flatten the column with `[:, 0]` or `np.ravel`, or give the other side a row axis with `[None, :]` "
                "if it is."
            )
        try:
            shape = np.broadcast_shapes(shape, other)
        except ValueError:
            raise ValueError(f"{_describe(operands)} cannot be broadcast together.") from None
    return shape


def _describe(operands: tuple[Expression, ...]) -> str:
    return " and ".join(f"`{operand}` of shape {operand.shape}" for operand in operands)


@lru_cache(maxsize=8)
def _counting(size: int) -> Array:
    counted = np.arange(size)
    counted.flags.writeable = False
    return counted


def entry_positions(shape: Shape) -> Array:
    """Each entry's place in C order. Cached, so that a loop over x[i] takes linear time."""
    size = prod(shape)
    return (_counting(size) if size <= 1_000_000 else np.arange(size)).reshape(shape)


def spread(values: Any, shape: Shape) -> Array:
    """Data broadcast to `shape`, flat."""
    values = densified(values)
    if values.shape == shape:
        return values.ravel()
    return np.full(prod(shape), values.item()) if values.size == 1 else np.broadcast_to(values, shape).ravel()


def as_form(operand: Any, old_shape: Shape, shape: Shape) -> Affine:
    """An affine form, or data, broadcast to `shape`."""
    if not isinstance(operand, Affine):
        return Affine.constant(spread(operand, shape))
    return operand if operand.size == prod(shape) else operand.take(spread(entry_positions(old_shape), shape))


def sum_to_shape(values: Array, shape: Shape) -> Array:
    """The adjoint of broadcasting from `shape`."""
    if values.shape == shape:
        return values
    padded = (1,) * (values.ndim - len(shape)) + shape
    return values.sum(axis=tuple(i for i, length in enumerate(padded) if length == 1), keepdims=True).reshape(shape)
