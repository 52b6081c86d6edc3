"""Sums and means, and the bookkeeping of `axis` and `keepdims` that every reduction shares."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.operation import LinearOperation
from adamodel.linops.forms import Affine, Linear
from adamodel.linops.rows import Rows


class Axes:
    """A reduction of an array of shape `operand_shape`, seen as `count` rows of `width` entries."""

    def __init__(self, operand_shape: Shape, axis: Any = None, keepdims: bool = False) -> None:
        self.axis, self.keepdims = axis, bool(keepdims)
        dimensions = len(operand_shape)
        if axis is None:  # by far the most common, and much quicker
            self.reduced = self.permutation = tuple(range(dimensions))
            self.kept_shape, self.count, self.width = (1,) * dimensions, 1, prod(operand_shape)
            self.shape = self.kept_shape if keepdims else ()
            return
        asked = axis if isinstance(axis, tuple | list) else (axis,)
        if not all(isinstance(i, int | np.integer) and -dimensions <= i < dimensions for i in asked):
            raise ValueError(f"axis={axis!r} is out of range for an expression of shape {operand_shape}.")
        self.reduced = tuple(sorted({int(i) % dimensions for i in asked}))
        kept = tuple(i for i in range(dimensions) if i not in self.reduced)
        self.permutation = kept + self.reduced
        self.kept_shape = tuple(1 if i in self.reduced else length for i, length in enumerate(operand_shape))
        self.shape = self.kept_shape if keepdims else tuple(operand_shape[i] for i in kept)
        self.count, self.width = prod(self.kept_shape), prod(operand_shape[i] for i in self.reduced)

    def as_rows(self, values: Array) -> Array:
        return values.transpose(self.permutation).reshape(self.count, self.width)

    def settings(self) -> list[str]:
        return [*([] if self.axis is None else [f"axis={self.axis}"]), *(["keepdims=True"] if self.keepdims else [])]


class Sum(LinearOperation):
    function_name = "sum"

    def __init__(self, operand: Expression, axis: Any = None, keepdims: bool = False) -> None:
        self.axes = Axes(operand.shape, axis, keepdims)
        super().__init__((operand,), self.axes.shape)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return value.sum(axis=self.axes.reduced, keepdims=self.axes.keepdims)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        if self.size == 1 and form.size:
            offset = None if form.offset is None else form.offset.sum(keepdims=True)
            return Affine(Linear(1, form.linear.pullback(np.ones(form.size))), offset)
        places = self.axes.as_rows(entry_positions(self.args[0].shape))
        return form.mapped(Rows(places, np.ones(places.shape)))

    def settings(self) -> list[str]:
        return self.axes.settings()


def mean(x: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The mean of the entries, or along an axis."""
    total = Sum(cast(x), axis, keepdims)
    if total.axes.width == 0:
        raise ValueError(f"`{total.args[0]}` has no entries to take the mean of.")
    return total / total.axes.width
