"""What a worker runs on one block of rows: a short list of steps, forwards for the value and back for the gradient.

A program holds no data with a row for each observation, so sending it with every task is cheap.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto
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

    def value(self, point: Array, *blocks: Any) -> float:
        with np.errstate(all="ignore"):
            return self._total(self._forward(point, blocks))

    def value_and_gradient(self, point: Array, *blocks: Any) -> Array:
        """The value followed by the gradient, in one vector that can be summed over blocks."""
        with np.errstate(all="ignore"):
            values = self._forward(point, blocks)
            return np.append(self._total(values), self._gradient(values))

    def survey(self, *blocks: Any) -> Array:
        """Two rows: `value_and_gradient` at zero, and the reach followed by the nominal curvature of each entry.

        As for data in memory, every loss counts as having curvature 1, and the reach is the weighted sum of the
        squared distances that the losses' arguments may have to move.
        """
        with np.errstate(all="ignore"):
            values = self._forward(np.zeros(self.size), blocks)
            return np.array([np.append(self._total(values), self._gradient(values)), self._sizes(values)])

    def _total(self, values: list[Any]) -> float:
        return sum(float(values[output].sum()) for output in self.outputs)

    def _forward(self, point: Array, blocks: Sequence[Any]) -> list[Any]:
        values: list[Any] = []
        for step in self.steps:
            values.append(_value(step, [values[operand] for operand in step.operands], point, blocks))
        return values

    def _seeds(self, values: list[Any], outputs: Sequence[int]) -> dict[int, Array]:
        return {output: np.full(values[output].shape, float(outputs.count(output))) for output in outputs}

    def _gradient(self, values: list[Any]) -> Array:
        gradient, slopes = np.zeros(self.size), self._seeds(values, self.outputs)
        for index, step in reversed(list(enumerate(self.steps))):
            if step.fixed:
                continue
            slope, first = slopes.pop(index), values[step.operands[0]] if step.operands else None
            if step.kind is Kind.INPUT:
                gradient[step.detail[0]] = slope.ravel()
            elif step.kind is Kind.PRODUCT:
                slope = first.T @ slope
            elif step.kind is Kind.MULTIPLY:
                slope = first * slope
            elif step.kind is Kind.LOSS:
                slope = _along_rows(slope, first) * step.detail[0].gradient(first)
            elif step.kind is Kind.ROW_SUM:
                slope = _along_rows(slope, first)
            self._hand_down(slope, [i for i in step.operands if not self.steps[i].fixed], values, slopes)
        return gradient

    def _sizes(self, values: list[Any]) -> Array:
        """Above the innermost losses their weights are handed down; below them, curvatures, which scale by squares."""
        reach, curvature = 0.0, np.zeros(self.size)
        sizes = self._seeds(values, [output for output in self.outputs if not self.steps[output].affine])
        for index, step in reversed(list(enumerate(self.steps))):
            if index not in sizes:
                continue
            size, first = sizes.pop(index), values[step.operands[0]] if step.operands else None
            below = [i for i in step.operands if not self.steps[i].fixed]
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
    def _hand_down(amount: Array, operands: list[int], values: list[Any], received: dict[int, Array]) -> None:
        for operand in operands:
            share = sum_to_shape(amount, values[operand].shape)
            received[operand] = received[operand] + share if operand in received else share


def _along_rows(values: Array, operand: Array) -> Array:
    """Values with one for each entry or each row of `operand`, in its shape."""
    return np.broadcast_to(values[:, None] if values.ndim < operand.ndim else values, operand.shape)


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
            return 1 / operands[0]
        case Kind.ROW_SUM:
            return operands[0].sum(axis=1, keepdims=step.detail)
        case Kind.LOSS:
            oracle, keeps_axis = step.detail
            values = oracle.value(operands[0])
            return values[:, None] if keeps_axis and not oracle.entrywise else values
