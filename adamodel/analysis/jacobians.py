"""The derivative of one node with respect to its arguments, as linear maps between entries in C order."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Shape
from adamodel.analysis.slopes import power_of_two
from adamodel.atoms.losses import Labels
from adamodel.atoms.matrix import InverseRoot
from adamodel.atoms.quadratic import SquareRoot
from adamodel.expressions.arithmetic import Add, Divide
from adamodel.expressions.base import Expression
from adamodel.expressions.broadcasting import entry_positions, spread
from adamodel.expressions.data import densified
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.shaping import Joined
from adamodel.linops.assembly import assemble
from adamodel.linops.base import LinOp, Matrix, Product
from adamodel.linops.forms import Affine, Linear
from adamodel.linops.rows import Rows
from adamodel.linops.structured import AlongAxis

DIFFERENCE_STEP = 2.0**-17  # about the cube root of rounding


class Slot(Expression):
    """Stands for an argument of which only the shape, and whether it is data, matter."""

    def __init__(self, like: Expression, fixed: bool) -> None:
        self.shape, self.size, self.fixed = like.shape, like.size, fixed

    def text(self, *args: str) -> str:
        return "·"


def jacobians(node: Expression, values: Sequence[Any], wanted: Sequence[int]) -> list[LinOp]:
    """One for each position in `wanted`, at the arguments' `values`."""
    if isinstance(node, Joined):
        places = joined_places(node)
        return [scattering(places[position], node.size) for position in wanted]
    if hasattr(node, "slopes"):  # its value takes a solve, whose last digits are not fit for differences
        slopes = node.slopes([densified(value) for value in values])
        if all(slopes[position] is not None for position in wanted):
            return [Matrix(np.reshape(slopes[position], (1, -1))) for position in wanted]
    return [_jacobian(node, values, position) for position in wanted]


def _jacobian(node: Expression, values: Sequence[Any], position: int) -> LinOp:
    shape = node.args[position].shape
    if isinstance(node, Add):
        return entrywise(-1.0 if node.subtract and position else 1.0, shape, node.shape)
    if isinstance(node, Divide) and position:
        return entrywise(-densified(values[0]) / densified(values[1]) ** 2, shape, node.shape)
    if isinstance(node, LinearOperation):
        return linear_part(node, values, position)
    if isinstance(node, Labels):  # they have no nearby values to move to
        return entrywise(0.0, shape, node.shape)
    if isinstance(node, SquareRoot | InverseRoot):
        return _of_factor(node, densified(node.evaluate(values)))
    return _by_differences(node, [densified(value) for value in values], position)


def entrywise(slopes: Any, operand: Shape, result: Shape) -> LinOp:
    """Broadcast the operand, then multiply by the slopes."""
    places = entry_positions(operand)
    return Matrix(Rows.picking(spread(places, result), spread(np.asarray(slopes, float), result)).sparse(places.size))


def scattering(places: Array, size: int) -> LinOp:
    return Matrix(sp.csr_array((np.ones(len(places)), (places, np.arange(len(places)))), shape=(size, len(places))))


def joined_places(node: Joined) -> list[Array]:
    """For each argument, where its entries land."""
    cuts = np.cumsum([arg.size for arg in node.args])[:-1]
    return np.split(np.argsort(node.numeric(*np.split(np.arange(node.size), cuts)).ravel()), cuts)


def linear_part(node: LinearOperation, values: Sequence[Any], position: int) -> LinOp:
    """The map from one argument, with the others held at their values."""
    size = node.args[position].size
    held, unknowns = copy(node), np.arange(size)
    held.args = tuple(Slot(arg, index != position) for index, arg in enumerate(node.args))
    identity = Affine(Linear(size, Rows.picking(unknowns)))
    form = held.linearize(*(identity if index == position else value for index, value in enumerate(values)))
    return assemble([form.linear], unknowns, size)


def _of_factor(node: SquareRoot | InverseRoot, factor: Array) -> LinOp:
    """Only RᵀR matters to a model, so any change of R that gives the right change of RᵀR will do."""
    side = len(factor)
    transposing = Matrix(sp.eye_array(side**2, format="csr")[entry_positions(node.shape).T.ravel()])
    halving = Matrix(sp.csr_array(transposing.data + sp.eye_array(side**2)) / 4)
    if isinstance(node, SquareRoot):
        return Product(AlongAxis(Matrix(node.orientation * np.linalg.pinv(factor).T), 1, side), halving)
    return Product(AlongAxis(Matrix(-factor), 1, side), Product(AlongAxis(Matrix(factor.T @ factor), side, 1), halving))


def difference_steps(value: Array) -> Array:
    """A step for each entry that is small beside it, so that a positive entry stays positive."""
    sizes = np.abs(np.where(np.isfinite(value), value, 0.0))
    largest = sizes.max(initial=0.0) or 1.0
    return DIFFERENCE_STEP * power_of_two(np.where(sizes > 1e-9 * largest, sizes, largest))


def _by_differences(node: Expression, values: list[Array], position: int) -> LinOp:
    value = values[position]

    def change(step: Array) -> Array:
        ends = [node.evaluate([*values[:position], value + s, *values[position + 1 :]]) for s in (step, -step)]
        return (densified(ends[0]) - densified(ends[1])) / 2

    steps = difference_steps(value)
    if getattr(node, "entrywise", False):
        return entrywise(change(steps) / steps, value.shape, node.shape)
    matrix = np.empty((node.size, value.size))
    for entry, step in enumerate(steps.ravel()):
        matrix[:, entry] = np.ravel(change(step * (entry_positions(value.shape) == entry))) / step
    return Matrix(matrix)
