"""Adjoints of linear nodes as expressions, written as a textbook would where there is such a way."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from math import prod
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.analysis.jacobians import Slot, linear_part
from adamodel.atoms.affine import Picked, PickedSums, Placed, diag, outer
from adamodel.atoms.bilinear import TraceOfProduct
from adamodel.atoms.symmetry import symmetrized
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import UNKNOWN, Expression, Sign
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.products import MatMul
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Broadcast, Indexed, Joined, Reshaped, Transposed
from adamodel.expressions.traversal import evaluate, postorder
from adamodel.linops.base import LinOp, Matrix, Transpose
from adamodel.linops.forms import Affine
from adamodel.linops.rows import Rows
from adamodel.linops.structured import transposed

LONGEST_UNIT = 100  # an entry of a vector up to this long has a unit vector for its adjoint


class Weight(NamedTuple):
    """factor · array, where the array has the shape of the node that it weighs, or is one number for all its entries.

    The factor is kept apart so that signs cancel, and an array of None is 1.
    """

    factor: float = 1.0
    array: Expression | None = None

    @property
    def uniform(self) -> bool:
        return self.array is None or not self.array.shape

    @property
    def fixed(self) -> bool:
        return self.array is None or self.array.fixed

    def times(self, factor: float) -> Weight:
        return Weight(self.factor * factor, self.array)

    def written(self) -> Expression:
        if self.array is None:
            return Constant(self.factor + 0.0)
        return self.array if self.factor == 1 else -self.array if self.factor == -1 else self.factor * self.array

    def filled(self, shape: Shape) -> Expression:
        """The array, without the factor, with an entry for each of the node's."""
        if self.array is None:
            return Constant(np.ones(shape), "1" if shape else None)
        return self.array if self.array.shape == shape else Broadcast(self.array, shape)


def total(weights: Sequence[Weight], in_order: bool = False) -> Weight:
    """Their sum, with the plain numbers added up. Unless `in_order`, it starts with its positive terms."""
    number = sum(weight.factor for weight in weights if weight.array is None)
    terms = [weight for weight in weights if weight.array is not None and weight.factor]
    terms += [Weight(number)] if number or not terms else []
    if len(terms) == 1:
        return terms[0]
    if not in_order:
        terms.sort(key=lambda term: term.factor < 0)
        if terms[0].factor < 0:
            return total([term.times(-1.0) for term in terms]).times(-1.0)
    result = terms[0].written()
    for term in terms[1:]:
        result = Add(result, Weight(abs(term.factor), term.array).written(), subtract=term.factor < 0)
    return Weight(1.0, result)


def plain_number(node: Expression) -> float | None:
    return float(node.data) if isinstance(node, Constant) and not node.shape and node._name is None else None


def product(weight: Weight, data: Expression) -> Weight:
    """Entry by entry."""
    if (number := plain_number(data)) is not None:
        return weight.times(number)
    return Weight(weight.factor, data if weight.array is None else Multiply(data, weight.array))


def inner(weight: Weight, data: Expression) -> Weight:
    """The sum of the products of matching entries."""
    if plain_number(data) == 0:
        return Weight(0.0)
    if data.shape and not weight.uniform:
        assert weight.array is not None
        both = data @ weight.array if data.ndim == 1 else Sum(Multiply(data, weight.array))
        return Weight(weight.factor, both)
    return product(weight, Sum(data) if data.shape else data)


def unbroadcast(weight: Weight, result: Shape, operand: Shape) -> Weight:
    """The weight of an operand that was broadcast to the shape `result`."""
    if weight.uniform:
        return weight.times(prod(result) / max(prod(operand), 1))
    array = weight.filled(result)
    if result == operand:
        return weight
    if not operand:
        return Weight(weight.factor, Sum(array))
    padded = (1,) * (len(result) - len(operand)) + operand
    axes = tuple(axis for axis, length in enumerate(padded) if length != result[axis])
    if axes:
        array = Sum(array, axes[0] if len(axes) == 1 else axes, keepdims=len(operand) == len(result))
    return Weight(weight.factor, reshaped(array, operand))


def reshaped(array: Expression, shape: Shape, order: str = "C") -> Expression:
    return array if array.shape == shape else Reshaped(array, shape, order)


def pulled(node: LinearOperation, weight: Weight) -> list[tuple[Expression, Weight]]:
    """The arguments and weights whose inner products add up to that of the node and its weight."""
    if isinstance(node, Add):
        signs = (1.0, -1.0 if node.subtract else 1.0)
        return [(a, unbroadcast(weight.times(s), node.shape, a.shape)) for a, s in zip(node.args, signs, strict=True)]
    if isinstance(node, Joined):
        return list(zip(node.args, _taken_apart(node, weight), strict=True))
    position = next(index for index, arg in enumerate(node.args) if not arg.fixed)
    operand = node.args[position]
    if (found := _by_rule(node, weight, position)) is None:
        found = Weight(weight.factor, Adjoint(node, position, weight.filled(node.shape)))
    return [(operand, found)]


def _taken_apart(node: Joined, weight: Weight) -> list[Weight]:
    if weight.array is None or weight.uniform:
        return [weight] * len(node.args)
    parts, start = [], 0
    for arg, view in zip(node.args, node.views, strict=True):
        length = view[node.axis]
        key = start if length == 1 and arg.ndim < node.ndim else slice(start, start + length)
        parts.append(Weight(weight.factor, reshaped(weight.array[(*[slice(None)] * node.axis, key)], arg.shape)))
        start += length
    return parts


def _by_rule(node: LinearOperation, weight: Weight, position: int) -> Weight | None:
    operand, data, array = node.args[position], node.args[-1 - position], weight.array
    if isinstance(node, Negate):
        return weight.times(-1.0)
    if isinstance(node, Multiply):
        if isinstance(node, Divide):
            number = plain_number(data)
            weight = (
                weight.times(1 / number) if number else Weight(weight.factor, (1.0 if array is None else array) / data)
            )
        else:
            weight = product(weight, data)
        return unbroadcast(weight, node.shape, operand.shape)
    if isinstance(node, Broadcast):
        return unbroadcast(weight, node.shape, operand.shape)
    if isinstance(node, Sum | Reshaped | Transposed) and weight.uniform:
        return weight
    if not node.shape:
        if isinstance(node, MatMul | TraceOfProduct):
            return product(weight, data.T)
        if isinstance(node, PickedSums) and node.function_name == "trace":
            return product(weight, Constant(np.eye(operand.shape[0]), "I"))
        if isinstance(node, Indexed) and operand.ndim == 1 and operand.size <= LONGEST_UNIT:
            place = int(node.numeric(np.arange(operand.size)))
            return product(weight, Constant(np.eye(operand.size)[place], f"e_{place}"))
        return None
    found = _on_array(node, weight.filled(node.shape), position)
    return None if found is None else Weight(weight.factor, found)


def _on_array(node: LinearOperation, array: Expression, position: int) -> Expression | None:
    operand, data = node.args[position], node.args[-1 - position]
    if isinstance(node, Sum):
        leading = node.axes.reduced == tuple(range(len(node.axes.reduced)))
        return Broadcast(array if leading else reshaped(array, node.axes.kept_shape), operand.shape)
    if isinstance(node, Reshaped):
        return reshaped(array, operand.shape, node.order)
    if isinstance(node, Transposed):
        return array.T if node.axes is None else Transposed(array, np.argsort(np.mod(node.axes, node.ndim)).tolist())
    if isinstance(node, MatMul) and data.ndim == 2 and operand.ndim <= 2:
        if position:
            return MatMul(_transposed(data), array)
        return MatMul(data, array) if operand.ndim == 1 else MatMul(array, _transposed(data))
    if isinstance(node, MatMul) and data.ndim == 1 and operand.ndim == 2:
        return outer(data, array) if position else outer(array, data)
    if isinstance(node, Picked | Placed) and node.function_name == "diag" and not node.settings() and node.size > 1:
        return reshaped(diag(array), operand.shape)
    return None


def _transposed(matrix: Expression) -> Expression:
    return matrix.args[0] if isinstance(matrix, Transposed) and matrix.axes is None else matrix.T


class Symmetrized(LinearOperation):
    """The symmetric part of a matrix, or of each in a stack."""

    function_name = "sym"

    def __init__(self, matrix: Expression) -> None:
        super().__init__((matrix,), matrix.shape)

    def numeric(self, *values: Any) -> Array:
        return symmetrized(values[0])

    def linearize(self, *forms: Any) -> Affine:
        places = entry_positions(self.shape)
        pairs = np.column_stack([places.ravel(), places.swapaxes(-1, -2).ravel()])
        return forms[0].mapped(Rows(pairs, np.full(pairs.shape, 0.5)))

    def is_symmetric(self) -> bool:
        return True


def symmetric_part(matrix: Expression) -> Expression:
    return matrix if matrix.is_symmetric() or is_always_symmetric(matrix) else Symmetrized(matrix)


def is_always_symmetric(matrix: Expression) -> bool:
    """Whether an affine expression is symmetric at a random point, and so at all."""
    if matrix.parameters():
        return False
    random = np.random.default_rng(0)
    draws = {id(v): random.standard_normal(v.shape) for v in matrix.variables()}
    draws |= {id(v): symmetrized(draws[id(v)]) for v in matrix.variables() if v.is_symmetric() and v.ndim == 2}
    value = densified(evaluate(postorder([matrix]), draws)[id(matrix)])
    return bool(np.abs(value - symmetrized(value)).max() <= 1e-13 * np.abs(value).max())


class Adjoint(LinearOperation):
    """The adjoint of a node, as a function of its argument at `position`. That argument's place takes the operand."""

    function_name, keeps_sparse = "adjoint", True

    def __init__(self, node: LinearOperation, position: int, operand: Expression) -> None:
        self.position, self.original = position, copy(node)
        self.original.args = tuple(Slot(arg, arg.fixed) for arg in node.args)  # so as not to hold the primal model
        args = [operand if index == position else arg for index, arg in enumerate(node.args)]
        super().__init__(args, node.args[position].shape)

    def own_sign(self) -> Sign:
        return UNKNOWN

    def _map(self, values: Sequence[Any]) -> LinOp:
        forward = linear_part(self.original, values, self.position)
        return transposed(forward) if isinstance(forward, Matrix) else Transpose(forward)

    def numeric(self, *values: Any) -> Array:
        return self._map(values).forward(densified(values[self.position]).ravel()).reshape(self.shape)

    def linearize(self, *args: Any) -> Affine:
        if not isinstance(args[self.position], Affine):
            raise NotImplementedError(f"`{self}` has no derivative with respect to its data. Use the primal model.")
        return args[self.position].through(self._map(args))

    def text(self, *args: str) -> str:
        marked = ["·" if index == self.position else arg for index, arg in enumerate(args)]
        return f"adjoint({self.original.text(*marked)}, {args[self.position]})"
