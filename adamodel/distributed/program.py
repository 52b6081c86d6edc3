"""What a worker runs on one block of rows: a short list of steps, forwards for the value and back for the gradient.

A program holds no data with a row for each observation, so sending it with every task is cheap.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.expressions.broadcasting import sum_to_shape
from adamodel.expressions.data import densified


class Kind(Enum):
    """The comments say what a step's `detail` is."""

    ROWS = auto()  # the number of the block that holds these rows of a vector or of a narrow matrix
    MATRIX = auto()  # the same, for the left side of a product, which stays sparse
    SMALL = auto()  # data that every row shares
    INPUT = auto()  # a slice of the point, and its shape
    LABELS = auto()
    PRODUCT = auto()
    ADD = auto()
    MULTIPLY = auto()
    RECIPROCAL = auto()
    ROW_SUM = auto()  # whether the summed axis is kept
    LOSS = auto()  # an oracle, and whether one that takes whole rows keeps their axis


class Step(NamedTuple):
    kind: Kind
    operands: tuple[int, ...] = ()  # earlier steps; in a PRODUCT or MULTIPLY the first holds no variable
    detail: Any = None
    fixed: bool = True
    affine: bool = True


class Program(NamedTuple):
    """The function of a point of `size` entries that is the sum of all entries of the steps `outputs`."""

    steps: Sequence[Step]
    outputs: Sequence[int]
    size: int

    @property
    def second_order(self) -> bool:
        return all(step.detail[0].second_order for step in self.steps if step.kind is Kind.LOSS)

    def value(self, point: Array, *blocks: Any) -> float:
        with np.errstate(all="ignore"):
            return self._total(self._forward(point, blocks))

    def value_and_gradient(self, point: Array, *blocks: Any) -> Array:
        """The value followed by the gradient, in one vector that can be summed over blocks."""
        with np.errstate(all="ignore"):
            values = self._forward(point, blocks)
            return np.append(self._total(values), self._backward(values)[0])

    def hessian_products(self, point: Array, directions: Array, *blocks: Any) -> Array:
        """The Hessian times each column of `directions`."""
        with np.errstate(all="ignore"):
            return self._hessian_products(self._forward(point, blocks), directions)

    def survey(self, *blocks: Any) -> Array:
        """Two rows: `value_and_gradient` at zero, and the reach followed by the nominal curvature of each entry.

        As for data in memory, every loss counts as having curvature 1, and the reach is the weighted sum of the
        squared distances that the losses' arguments may have to move.
        """
        with np.errstate(all="ignore"):
            values = self._forward(np.zeros(self.size), blocks)
            return np.array([np.append(self._total(values), self._backward(values)[0]), self._sizes(values)])

    def _total(self, values: list[Any]) -> float:
        return sum(float(values[output].sum()) for output in self.outputs)

    def _forward(self, point: Array, blocks: Sequence[Any]) -> list[Any]:
        values: list[Any] = []
        for step in self.steps:
            values.append(_value(step, [values[operand] for operand in step.operands], point, blocks))
        return values

    def _seeds(self, values: list[Any], outputs: Sequence[int]) -> dict[int, Array]:
        return {output: np.full(values[output].shape, float(outputs.count(output))) for output in outputs}

    def _backward(self, values: list[Any]) -> tuple[Array, dict[int, Array]]:
        """The gradient, and the slope of the total in each step that holds a variable."""
        gradient, slopes = np.zeros(self.size), self._seeds(values, self.outputs)
        for index, step in reversed(list(enumerate(self.steps))):
            if step.kind is Kind.INPUT:
                gradient[step.detail[0]] = slopes[index].ravel()
            elif not step.fixed:
                slope = _pulled_back(step, slopes[index][..., None], values[step.operands[0]])[..., 0]
                self._hand_down(slope, self._moving(step), values, slopes)
        return gradient, slopes

    def _moving(self, step: Step) -> list[int]:
        return [operand for operand in step.operands if not self.steps[operand].fixed]

    def _tangents(self, values: list[Any], directions: Array) -> dict[int, Array]:
        """How each step changes along each direction, on a last axis."""
        tangents: dict[int, Array] = {}
        for index, step in enumerate(self.steps):
            shape = (*values[index].shape, directions.shape[1])
            if step.kind is Kind.INPUT:
                tangents[index] = directions[step.detail[0]].reshape(shape)
            elif not step.fixed:
                moves = reduce(np.add, [tangents[operand] for operand in self._moving(step)])
                tangent = _pushed_forward(step, moves, values[step.operands[0]])
                tangents[index] = np.broadcast_to(tangent, shape) if step.kind is Kind.ADD else tangent.reshape(shape)
        return tangents

    def _hessian_products(self, values: list[Any], directions: Array) -> Array:
        """The backward sweep, differentiated along each direction."""
        slopes, tangents = self._backward(values)[1], self._tangents(values, directions)
        products, changes = np.zeros(directions.shape), {}  # type: ignore[var-annotated]
        for index, step in reversed(list(enumerate(self.steps))):
            if step.kind is Kind.INPUT and index in changes:
                products[step.detail[0]] = changes[index].reshape(-1, directions.shape[1])
            elif index in changes:
                change = _pulled_back(step, changes.pop(index), values[step.operands[0]])
                self._hand_down(change, self._moving(step), tangents, changes)
            if step.kind is Kind.LOSS and not step.fixed:
                argument, moves = values[step.operands[0]], np.moveaxis(tangents[step.operands[0]], -1, 0)
                bends = _along_rows(slopes[index], argument) * step.detail[0].hessian(argument).apply(moves)
                self._hand_down(np.moveaxis(bends, 0, -1), self._moving(step), tangents, changes)
        return products

    def _sizes(self, values: list[Any]) -> Array:
        """Above the innermost losses their weights are handed down; below them, curvatures, which scale by squares."""
        reach, curvature = 0.0, np.zeros(self.size)
        sizes = self._seeds(values, [output for output in self.outputs if not self.steps[output].affine])
        for index, step in reversed(list(enumerate(self.steps))):
            if index not in sizes:
                continue
            size, first = sizes.pop(index), values[step.operands[0]] if step.operands else values[index]
            below = self._moving(step)
            if step.kind is Kind.INPUT:
                curvature[step.detail[0]] = size.ravel()
            elif step.kind is Kind.PRODUCT:
                size = (first.multiply(first) if sp.issparse(first) else first * first).T @ size
            elif step.kind is Kind.MULTIPLY:
                size = size * (first * first if step.affine else np.abs(first))
            elif step.kind in (Kind.LOSS, Kind.ROW_SUM):
                size = _along_rows(size, first)
            if step.kind is not Kind.LOSS:
                below = [i for i in below if self.steps[i].affine == step.affine]  # a linear term has no curvature
            elif self.steps[below[0]].affine:
                reach += float((size * (first * first + (not step.detail[0].quadratic))).sum())
            self._hand_down(size, below, values, sizes)
        return np.append(reach, curvature)

    @staticmethod
    def _hand_down(amount: Array, operands: list[int], like: Any, received: dict[int, Array]) -> None:
        for operand in operands:
            share = sum_to_shape(amount, like[operand].shape)
            received[operand] = received[operand] + share if operand in received else share


def _along_rows(values: Array, operand: Array) -> Array:
    """Values with one for each entry or each row of `operand`, in its shape."""
    return np.broadcast_to(values[:, None] if values.ndim < operand.ndim else values, operand.shape)


def _pushed_forward(step: Step, moves: Array, first: Any) -> Array:
    """The step's derivative, applied to changes that lie along a last axis. `first` is its first operand's value."""
    if step.kind is Kind.PRODUCT:
        return first @ moves.reshape(len(moves), -1)
    if step.kind is Kind.MULTIPLY:
        return first[..., None] * moves
    if step.kind is Kind.LOSS:
        moves = step.detail[0].gradient(first)[..., None] * moves
    return moves.sum(axis=1) if _sums_rows(step) else moves


def _pulled_back(step: Step, slopes: Array, first: Any) -> Array:
    """The adjoint of `_pushed_forward`, but for any broadcasting."""
    count = slopes.shape[-1]
    if step.kind is Kind.PRODUCT:
        return (first.T @ slopes.reshape(len(slopes), -1)).reshape(-1, *slopes.shape[1:])
    if step.kind is Kind.MULTIPLY:
        return first[..., None] * slopes
    if _sums_rows(step):
        slopes = np.broadcast_to(slopes.reshape(-1, 1, count), (*first.shape, count))
    return step.detail[0].gradient(first)[..., None] * slopes if step.kind is Kind.LOSS else slopes


def _sums_rows(step: Step) -> bool:
    return step.kind is Kind.ROW_SUM or (step.kind is Kind.LOSS and not step.detail[0].entrywise)


def _value(step: Step, operands: list[Any], point: Array, blocks: Sequence[Any]) -> Any:
    match step.kind:
        case Kind.ROWS:
            return densified(blocks[step.detail])
        case Kind.MATRIX:
            return blocks[step.detail]
        case Kind.SMALL:
            return step.detail
        case Kind.INPUT:
            return point[step.detail[0]].reshape(step.detail[1])
        case Kind.LABELS:
            return 2.0 * (operands[0] == 1) - 1.0
        case Kind.PRODUCT:
            return operands[0] @ operands[1]
        case Kind.ADD:
            return operands[0] + operands[1]
        case Kind.MULTIPLY:
            return operands[0] * operands[1]
        case Kind.RECIPROCAL:
            return np.asarray(1 / operands[0])
        case Kind.ROW_SUM:
            return operands[0].sum(axis=1, keepdims=step.detail)
        case Kind.LOSS:
            oracle, keeps_axis = step.detail
            values = oracle.value(operands[0])
            return values[:, None] if keeps_axis and not oracle.entrywise else values
