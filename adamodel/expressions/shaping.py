"""Operations that only move entries: indexing, reshaping, transposing and joining."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Shape
from adamodel.expressions.arithmetic import bracketed
from adamodel.expressions.base import CALL_LEVEL, Expression, cast
from adamodel.expressions.broadcasting import as_form, entry_positions
from adamodel.expressions.data import densified
from adamodel.expressions.operation import LinearOperation
from adamodel.linops.forms import Affine, stack_affine


class Rearrangement(LinearOperation):
    """`numeric` picks entries of one argument, so running it on their positions gives the linear map."""

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        return form.take(self.numeric(entry_positions(self.args[0].shape)).reshape(-1))


def _key_text(key: Any) -> str:
    if isinstance(key, slice):
        parts = ["" if end is None else str(end) for end in (key.start, key.stop, key.step)]
        return ":".join(parts if key.step is not None else parts[:2])
    if isinstance(key, np.ndarray):
        return str(key.tolist()) if key.size <= 6 else "mask" if key.dtype == bool else f"{key.size} indices"
    return "..." if key is Ellipsis else str(key)


def _own_copy(key: Any) -> Any:
    if isinstance(key, Expression):
        raise TypeError(f"`{key}` cannot be an index. Index with integers, slices, lists or masks.")
    if key is None or key is Ellipsis or isinstance(key, int | slice | np.integer):
        return key
    array = np.array(key)
    return array if array.size or array.dtype == bool else array.astype(int)


class Indexed(Rearrangement):
    keeps_sparse = True

    def __init__(self, operand: Expression, key: Any) -> None:
        self.key = tuple(map(_own_copy, key)) if isinstance(key, tuple) else (_own_copy(key),)
        try:
            shape = np.ndarray(operand.shape, bool, b"\0", 0, (0,) * operand.ndim)[self.key].shape
        except IndexError as error:
            raise IndexError(f"Cannot index an expression of shape {operand.shape}: {error}") from None
        super().__init__((operand,), shape)

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        if not sp.issparse(value):
            return densified(value)[self.key]
        by_slices = len(self.shape) == 2 and all(isinstance(key, slice) for key in self.key)
        return value[(*self.key, slice(None))[:2]] if by_slices else value.toarray()[self.key]

    def text(self, *args: str) -> str:
        return f"{bracketed(args[0], self.args[0], CALL_LEVEL)}[{', '.join(map(_key_text, self.key))}]"


class Transposed(Rearrangement):
    function_name, keeps_sparse = "transpose", True

    def __init__(self, operand: Expression, axes: Sequence[int] | None = None) -> None:
        self.axes = None if axes is None else tuple(axes)
        super().__init__((operand,), self.numeric(np.broadcast_to(0, operand.shape)).shape)

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        if self.axes is not None:
            return np.transpose(value.toarray() if sp.issparse(value) else value, self.axes)
        return sp.csr_array(value.T) if sp.issparse(value) else value.T

    def text(self, *args: str) -> str:
        return (
            f"transpose({args[0]}, {self.axes})" if self.axes else f"{bracketed(args[0], self.args[0], CALL_LEVEL)}.T"
        )


def _order_matters(*shapes: Shape) -> bool:
    long_axes = [tuple(length for length in shape if length != 1) for shape in shapes]
    return long_axes[0] != long_axes[1]


class Reshaped(Rearrangement):
    function_name = "reshape"

    def __init__(self, operand: Expression, shape: Shape, order: str = "C") -> None:
        self.order = order
        super().__init__((operand,), shape)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return value.reshape(self.shape, order=self.order)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        return super().linearize(form) if self.order == "F" and _order_matters(self.shape, self.args[0].shape) else form

    def settings(self) -> list[str]:
        return [str(self.shape), *([f"order={self.order!r}"] if _order_matters(self.shape, self.args[0].shape) else [])]


class Broadcast(Rearrangement):
    function_name = "broadcast_to"

    def __init__(self, operand: Expression, shape: Shape) -> None:
        super().__init__((operand,), shape)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return np.broadcast_to(value, self.shape)

    def settings(self) -> list[str]:
        return [str(self.shape)]


class Joined(LinearOperation):
    """Arguments, seen with the shapes `views`, concatenated along `axis`."""

    def __init__(self, name: str, args: Sequence[Expression], views: Sequence[Shape], axis: int) -> None:
        if not args:
            raise ValueError(f"{name} needs at least one expression.")
        first = views[0]
        if not -len(first) <= axis < len(first):
            raise ValueError(f"{name}: axis {axis} is out of range for shape {args[0].shape}.")
        axis %= len(first)
        for arg, view in zip(args, views, strict=True):
            if len(view) != len(first) or view[:axis] + view[axis + 1 :] != first[:axis] + first[axis + 1 :]:
                raise ValueError(
                    f"{name}: `{args[0]}` of shape {args[0].shape} and `{arg}` of shape {arg.shape} do not fit."
                )
        self.function_name, self.views, self.axis = name, views, axis
        super().__init__(args, (*first[:axis], sum(view[axis] for view in views), *first[axis + 1 :]))

    def numeric(self, *values: Any) -> Array:
        return np.concatenate([value.reshape(view) for value, view in zip(values, self.views, strict=True)], self.axis)

    def linearize(self, *args: Any) -> Affine:
        stacked = stack_affine([as_form(form, arg.shape, arg.shape) for form, arg in zip(args, self.args, strict=True)])
        if prod(self.shape[: self.axis]) == 1:
            return stacked
        ends = np.cumsum([arg.size for arg in self.args])
        return stacked.take(self.numeric(*np.split(np.arange(self.size), ends[:-1])).ravel())

    def text(self, *args: str) -> str:
        axis = f", axis={self.axis}" if self.function_name in ("stack", "concatenate") and self.axis else ""
        return f"{self.function_name}([{', '.join(args)}]{axis})"


def reshape(expr: Any, shape: Any, order: str | None = None) -> Expression:
    """The same entries in another shape. Entries are read by columns (order "F") unless told otherwise."""
    operand = cast(expr)
    if order not in (None, "C", "F"):
        raise ValueError(f"order is {order!r}. Use 'F' for column by column, or 'C' for row by row.")
    try:
        new_shape = np.broadcast_to(0, operand.size).reshape(shape).shape
    except ValueError:
        raise ValueError(f"Cannot reshape `{operand}` of shape {operand.shape} to {shape}.") from None
    if order is None and _order_matters(operand.shape, new_shape):
        message = "No order was given, so entries are read by columns, unlike in NumPy. Pass order='F' or order='C'."
        warnings.warn(message, FutureWarning, stacklevel=2)
    return Reshaped(operand, new_shape, order or "F")


def vec(X: Any, order: str | None = None) -> Expression:
    """The entries as one vector, by columns unless told otherwise."""
    return reshape(X, -1, order)


def hstack(arg_list: Iterable[Any]) -> Expression:
    """Join side by side, as NumPy does."""
    args = [cast(arg) for arg in arg_list]
    return Joined("hstack", args, [arg.shape or (1,) for arg in args], int(bool(args) and args[0].ndim > 1))


def vstack(arg_list: Iterable[Any]) -> Expression:
    """Join one below the other, as NumPy does."""
    args = [cast(arg) for arg in arg_list]
    return Joined("vstack", args, [(1,) * (2 - arg.ndim) + arg.shape for arg in args], 0)


def concatenate(arg_list: Iterable[Any], axis: int | None = 0) -> Expression:
    """Join along an existing axis; with axis=None, flatten by rows first."""
    args = [cast(arg) for arg in arg_list]
    return Joined("concatenate", args, [(arg.size,) if axis is None else arg.shape for arg in args], axis or 0)


def stack(arrays: Iterable[Any], axis: int = 0) -> Expression:
    """Join expressions of one shape along a new axis."""
    args = [cast(arg) for arg in arrays]
    place = axis if axis >= 0 or not args else axis + args[0].ndim + 1
    return Joined("stack", args, [(*arg.shape[:place], 1, *arg.shape[place:]) for arg in args], axis)
