"""Affine functions: reductions, rearrangements, differences, and products with a fixed factor."""

from __future__ import annotations

import builtins
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from math import comb, isqrt, prod
from typing import Any

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.atoms.bilinear import Convolved, InnerProduct, Kronecker, Outer, TraceOfProduct
from adamodel.atoms.complex import conj, real
from adamodel.expressions.arithmetic import multiply
from adamodel.expressions.base import NOT_MONOTONE, UNKNOWN, Expression, Sign, cast
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.products import MatMul, matmul
from adamodel.expressions.reductions import Axes, Sum, mean
from adamodel.expressions.shaping import (
    Broadcast,
    Joined,
    Rearrangement,
    Transposed,
    concatenate,
    hstack,
    reshape,
    stack,
    vec,
    vstack,
)
from adamodel.linops.forms import LIGHT_ENTRIES, Affine
from adamodel.linops.rows import Rows
from adamodel.linops.structured import CumulativeSum

__all__ = [
    "bmat",
    "broadcast_to",
    "concatenate",
    "conv",
    "convolve",
    "cumsum",
    "deep_flatten",
    "diag",
    "diff",
    "flatten",
    "hstack",
    "kron",
    "matmul",
    "mean",
    "moveaxis",
    "multiply",
    "outer",
    "partial_trace",
    "partial_transpose",
    "permute_dims",
    "promote",
    "reshape",
    "scalar_product",
    "squeeze",
    "stack",
    "sum",
    "swapaxes",
    "trace",
    "transpose",
    "upper_tri",
    "vdot",
    "vec",
    "vec_to_upper_tri",
    "vstack",
]


class Written(LinearOperation):
    """A linear function of one expression that prints as the call that made it."""

    def __init__(self, name: str, operand: Expression, shape: Shape, settings: Sequence[str] = ()) -> None:
        self.function_name, self._settings = name, list(settings)
        super().__init__((operand,), shape)

    def settings(self) -> list[str]:
        return self._settings


class Picked(Written, Rearrangement):
    """The entries that a NumPy function picks."""

    def __init__(self, name: str, operand: Expression, pick: Callable[[Array], Array], *settings: str) -> None:
        self.pick = pick
        try:
            shape = pick(np.broadcast_to(False, operand.shape)).shape
        except ValueError as error:
            raise ValueError(f"{name} cannot take `{operand}` of shape {operand.shape}: {error}") from None
        super().__init__(name, operand, shape, settings)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return self.pick(value)


class PickedSums(Written):
    """The sums along the last axis of the entries that a NumPy function picks."""

    def __init__(self, name: str, operand: Expression, pick: Callable[[Array], Array], *settings: str) -> None:
        self.pick = pick
        super().__init__(name, operand, pick(np.broadcast_to(False, operand.shape)).shape[:-1], settings)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return self.pick(value).sum(axis=-1)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        places = self.pick(entry_positions(self.args[0].shape))
        places = places.reshape(self.size, places.shape[-1])
        return form.mapped(Rows(places, np.ones(places.shape)))


class Placed(Written):
    """A square matrix with a vector's entries at the flat positions `places`, and zeros elsewhere."""

    def __init__(self, name: str, operand: Expression, side: int, places: Array, *settings: str) -> None:
        self.places = places
        super().__init__(name, operand, (side, side), settings)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        matrix = np.zeros(self.size, dtype=value.dtype)
        matrix[self.places] = value.ravel()
        return matrix.reshape(self.shape)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        spreading = Rows.picking(self.numeric(np.arange(form.size)), self.numeric(np.ones(form.size)))
        return Affine(form.linear.mapped(spreading), None if form.offset is None else self.numeric(form.offset).ravel())


class Difference(Written):
    def __init__(self, operand: Expression, order: int, axis: int) -> None:
        self.order, self.axis = order, axis
        shape = (*operand.shape[:axis], operand.shape[axis] - order, *operand.shape[axis + 1 :])
        super().__init__("diff", operand, shape, _unless_default(k=(order, 1), axis=(axis, 0)))

    def monotonicity(self, position: int) -> int:
        return NOT_MONOTONE

    def own_sign(self) -> Sign:
        return UNKNOWN

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return np.diff(value, self.order, self.axis)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        shape, order = self.args[0].shape, self.order
        first = entry_positions(shape)[(slice(None),) * self.axis + (slice(-order),)].reshape(-1, 1)
        weights = np.empty((self.size, order + 1))
        weights[:] = [(-1) ** (order - lag) * comb(order, lag) for lag in range(order + 1)]
        return form.mapped(Rows(first + prod(shape[self.axis + 1 :]) * np.arange(order + 1), weights))


class RunningSum(Written):
    def __init__(self, operand: Expression, axis: int | None) -> None:
        self.axis = 0 if axis is None else axis
        shape = (operand.size,) if axis is None else operand.shape
        super().__init__("cumsum", operand, shape, _unless_default(axis=(axis, 0)))

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return np.cumsum(value.reshape(self.shape), self.axis)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        length, stride = self.shape[self.axis], prod(self.shape[self.axis + 1 :])
        if self.size * length > LIGHT_ENTRIES:
            return form.through(CumulativeSum(self.shape, self.axis))
        places, lags = np.arange(self.size)[:, None], np.arange(length)
        reached = lags <= places // stride % length
        return form.mapped(Rows(places - stride * lags * reached, reached.astype(float)))


class BlockRow(Joined):
    def text(self, *args: str) -> str:
        return f"[{', '.join(args)}]"


def _unless_default(**settings: tuple[Any, Any]) -> list[str]:
    return [f"{name}={given}" for name, (given, default) in settings.items() if given != default]


def _one_axis(operand: Expression, axis: int) -> int:
    return Axes(operand.shape, operator.index(axis)).reduced[0]


def square_side(name: str, operand: Expression, batched: bool = False) -> int:
    """The side of a square matrix, or of each in a stack if `batched`. Raises ValueError for anything else."""
    shape = operand.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or (len(shape) > 2 and not batched):
        raise ValueError(f"{name} needs a square matrix, but `{operand}` has shape {shape}.")
    return shape[-1]


def sum(expr: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the entries, or along an axis. The items of a Python list are added to one another instead."""
    if isinstance(expr, Iterator):
        expr = list(expr)
    if isinstance(expr, list) and not any(isinstance(item, list | tuple) for item in expr):
        return cast(builtins.sum(map(cast, expr)))
    return Sum(cast(expr), axis, keepdims)


def flatten(expr: Any, order: str | None = None) -> Expression:
    """The entries as one vector, by columns unless told otherwise."""
    return vec(expr, order)


def diff(x: Any, k: int = 1, axis: int = 0) -> Expression:
    """The k-th differences along an axis: x[1:] - x[:-1], taken k times."""
    operand, order = cast(x), operator.index(k)
    axis = _one_axis(operand, axis)
    if not 0 <= order < operand.shape[axis]:
        raise ValueError(f"diff needs 0 <= k < {operand.shape[axis]}, the length of `{operand}` on axis {axis}.")
    return Difference(operand, order, axis) if order else operand


def cumsum(expr: Any, axis: int | None = 0) -> Expression:
    """The running sums along an axis; with axis=None, of the entries read by rows."""
    operand = cast(expr)
    if not operand.shape and axis is not None:
        return operand
    return RunningSum(operand, None if axis is None else _one_axis(operand, axis))


def diag(expr: Any, k: int = 0) -> Expression:
    """The k-th diagonal of a square matrix, or the matrix with a vector on its k-th diagonal."""
    operand, k = cast(expr), operator.index(k)
    settings = _unless_default(k=(k, 0))
    if operand.is_vector():
        side = operand.size + abs(k)
        places = (side + 1) * np.arange(operand.size) + (k if k >= 0 else -k * side)
        return Placed("diag", operand, side, places, *settings)
    if abs(k) >= square_side("Unless given a vector, diag", operand):
        raise ValueError(f"`{operand}` of shape {operand.shape} has no diagonal k={k}.")
    return Picked("diag", operand, partial(np.diagonal, offset=k), *settings)


def trace(expr: Any) -> Expression:
    """The sum of the diagonal of a square matrix, or of each in a stack. It is real for a Hermitian matrix."""
    operand = cast(expr)
    square_side("trace", operand, batched=True)
    if isinstance(operand, MatMul) and all(factor.ndim == 2 for factor in operand.args):
        total: Expression = TraceOfProduct(*operand.args)
        matrices = operand.args
    else:
        total, matrices = PickedSums("trace", operand, partial(np.diagonal, axis1=-2, axis2=-1)), (operand,)
    return real(total) if total.complex and all(matrix.is_hermitian() for matrix in matrices) else total


def _above_diagonal(matrices: Array) -> Array:
    rows, columns = np.triu_indices(matrices.shape[-1], 1)
    return matrices[..., rows, columns][..., None]


def upper_tri(expr: Any) -> Expression:
    """The entries strictly above the diagonal, row by row, as a column."""
    operand = cast(expr)
    square_side("upper_tri", operand, batched=True)
    return Picked("upper_tri", operand, _above_diagonal)


def vec_to_upper_tri(expr: Any, strict: bool = False) -> Expression:
    """The upper triangular matrix filled row by row from a vector. With `strict`, its diagonal is zero."""
    operand, gap = cast(expr), int(bool(strict))
    side = (isqrt(8 * operand.size + 1) - 1) // 2
    if not operand.is_vector() or side * (side + 1) != 2 * operand.size:
        raise ValueError(f"vec_to_upper_tri needs a vector of n(n+1)/2 entries; `{operand}` has shape {operand.shape}.")
    rows, columns = np.triu_indices(side + gap, gap)
    places = rows * (side + gap) + columns
    return Placed("vec_to_upper_tri", operand, side + gap, places, *_unless_default(strict=(strict, False)))


def transpose(expr: Any, axes: Sequence[int] | None = None) -> Expression:
    """The axes in reverse, or in the order given."""
    return cast(expr).T if axes is None else Transposed(cast(expr), axes)


def permute_dims(expr: Any, axes: Sequence[int]) -> Expression:
    """The axes in the order given."""
    return Picked("permute_dims", cast(expr), partial(np.transpose, axes=tuple(axes)), str(axes))


def swapaxes(expr: Any, axis1: int, axis2: int) -> Expression:
    """Two axes exchanged."""
    return Picked("swapaxes", cast(expr), partial(np.swapaxes, axis1=axis1, axis2=axis2), str(axis1), str(axis2))


def moveaxis(expr: Any, source: Any, destination: Any) -> Expression:
    """Some axes moved to new places, with the others left in order."""
    ends = [tuple(np.atleast_1d(end).tolist()) for end in (source, destination)]
    move = partial(np.moveaxis, source=ends[0], destination=ends[1])
    return Picked("moveaxis", cast(expr), move, str(source), str(destination))


def squeeze(expr: Any, axis: Any = None) -> Expression:
    """Without the axes of length 1, or without those named."""
    return Picked("squeeze", cast(expr), partial(np.squeeze, axis=axis), *_unless_default(axis=(axis, None)))


def broadcast_to(expr: Any, shape: Any) -> Expression:
    """The entries repeated to fill a shape, by NumPy's rules."""
    operand = cast(expr)
    try:
        return Broadcast(operand, np.broadcast_to(np.broadcast_to(False, operand.shape), shape).shape)
    except ValueError:
        raise ValueError(f"Cannot broadcast `{operand}` of shape {operand.shape} to {shape}.") from None


def promote(expr: Any, shape: Any) -> Expression:
    """A scalar repeated to fill a shape."""
    operand = cast(expr)
    return broadcast_to(operand.reshape(()) if operand.size == 1 else operand, shape)


def bmat(block_lists: Iterable[Iterable[Any]]) -> Expression:
    """A block matrix from a list of rows of blocks."""
    rows = []
    for blocks in block_lists:
        args = [cast(block) for block in blocks]
        rows.append(BlockRow("bmat", args, [(1,) * (2 - arg.ndim) + arg.shape for arg in args], 1))
    return Joined("bmat", rows, [row.shape for row in rows], 0)


def _subsystem(name: str, operand: Expression, dims: Sequence[int], axis: int) -> Shape:
    """The dimensions of what comes before subsystem `axis`, of that subsystem, and of what comes after."""
    if square_side(name, operand) != prod(dims):
        raise ValueError(f"{name}: the product of dims={dims} must be {operand.shape[0]}, the side of `{operand}`.")
    if axis not in range(len(dims)):
        raise ValueError(f"{name}: axis must be one of 0 to {len(dims) - 1}, not {axis}.")
    return prod(dims[:axis]), dims[axis], prod(dims[axis + 1 :])


def _subsystem_diagonal(matrix: Array, parts: Shape) -> Array:
    rest = parts[0] * parts[2]
    return matrix.reshape(parts * 2).diagonal(axis1=1, axis2=4).reshape(rest, rest, parts[1])


def _subsystem_transposed(matrix: Array, parts: Shape) -> Array:
    return matrix.reshape(parts * 2).swapaxes(1, 4).reshape(matrix.shape)


def partial_trace(expr: Any, dims: Sequence[int], axis: int = 0) -> Expression:
    """The trace over factor `axis` of a matrix on a tensor product of spaces with dimensions `dims`."""
    operand = cast(expr)
    pick = partial(_subsystem_diagonal, parts=_subsystem("partial_trace", operand, dims, axis))
    return PickedSums("partial_trace", operand, pick, str(dims), *_unless_default(axis=(axis, 0)))


def partial_transpose(expr: Any, dims: Sequence[int], axis: int = 0) -> Expression:
    """The transpose in factor `axis` of a matrix on a tensor product of spaces with dimensions `dims`."""
    operand = cast(expr)
    pick = partial(_subsystem_transposed, parts=_subsystem("partial_transpose", operand, dims, axis))
    return Picked("partial_transpose", operand, pick, str(dims), *_unless_default(axis=(axis, 0)))


def convolve(lh_expr: Any, rh_expr: Any) -> Expression:
    """The full convolution of two vectors, one of them constant."""
    return Convolved("convolve", cast(lh_expr), cast(rh_expr))


def conv(lh_expr: Any, rh_expr: Any) -> Expression:
    """The older name of `convolve`."""
    return Convolved("conv", cast(lh_expr), cast(rh_expr))


def kron(lh_expr: Any, rh_expr: Any) -> Expression:
    """The Kronecker product of two matrices, one of them constant."""
    return Kronecker(cast(lh_expr), cast(rh_expr))


def outer(x: Any, y: Any) -> Expression:
    """The matrix x yᵀ of two vectors, one of them constant."""
    return Outer(cast(x), cast(y))


def _as_one(items: Any) -> Expression:
    """A list of expressions of unequal shapes counts as their entries in turn."""
    if isinstance(items, list | tuple) and any(isinstance(item, Expression) and item.shape for item in items):
        return hstack([vec(_as_one(item), "F") for item in items])
    return cast(items)


def deep_flatten(x: Any) -> Expression:
    """The entries of an expression by columns, or those of each in a nested list in turn, as one vector."""
    return hstack([deep_flatten(item) for item in x]) if isinstance(x, list | tuple) else vec(x, "F")


def vdot(x: Any, y: Any) -> Expression:
    """The sum of the products of matching entries, with x conjugated. Unequal shapes are read by columns."""
    return InnerProduct("vdot", conj(_as_one(x)), _as_one(y))


def scalar_product(x: Any, y: Any) -> Expression:
    """The older name of `vdot`."""
    return InnerProduct("scalar_product", conj(_as_one(x)), _as_one(y))
