"""Taking the sums over Dask data out of a scalar expression, to solve it or to evaluate it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, TypeGuard

import numpy as np

from adamodel.atoms.base import Atom
from adamodel.atoms.bilinear import InnerProduct
from adamodel.distributed.data import DaskData, refusal
from adamodel.distributed.loss import Placement, stand_in
from adamodel.distributed.tracing import Reader, Trace
from adamodel.expressions.arithmetic import Add, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.products import MatMul
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Reshaped
from adamodel.expressions.traversal import evaluate, postorder


class Separated:
    """A scalar as the sum of the terms `in_memory` and of `traces`.

    There are two traces at most for each number of rows: its losses, and its linear terms, which need only one pass.
    """

    def __init__(self, scalar: Expression, reader: Reader) -> None:
        self.reader = reader
        self.in_memory: list[Expression] = []
        self.traces: dict[tuple[int, bool], Trace] = {}
        self.written: dict[tuple[int, bool], list[Expression]] = {}  # the terms in each trace
        pending: list[tuple[Expression, tuple[Expression, ...]]] = [(scalar, ())]
        while pending:
            node, factors = pending.pop()  # the negations and multiples above it, innermost first
            if not reader.is_distributed(node):
                self.in_memory.append(_times(node, factors))
            elif (meaning := reader.meaning(node)) is not None:
                pending.append((meaning, factors))
            elif isinstance(node, Add):
                pending += [(node.args[1], (node, *factors) if node.subtract else factors), (node.args[0], factors)]
            elif isinstance(node, Negate):
                pending.append((node.args[0], (node, *factors)))
            elif isinstance(node, Multiply) and self._has_plain_factor(node):
                pending.append((node.args[node.operand_position], (node, *factors)))
            elif isinstance(node, Reshaped | Sum) and node.args[0].size == 1:
                pending.append((node.args[0], factors))
            elif isinstance(node, Sum) and _has_linear_half(rows := node.args[0], reader):
                pending.append((Add(Sum(rows.args[0]), Sum(rows.args[1]), rows.subtract), factors))
            elif isinstance(node, MatMul) and (product := self._short_product(node)) is not None:
                pending.append((product, factors))
            else:
                self._add_total(node, factors)

    def _has_plain_factor(self, product: Multiply) -> bool:
        factor = product.args[1 - product.operand_position]
        return product.convex_function and not self.reader.is_distributed(factor)

    def _short_product(self, product: MatMul) -> Expression | None:
        """In `y @ D @ x`, Dask has formed `y @ D`, which is no longer than x and so may travel."""
        data, other = product.args if product.args[0].fixed else product.args[::-1]
        if not isinstance(data, DaskData) or data.ndim != 1 or self.reader.is_distributed(other):
            return None
        if data.size > sum(variable.size for variable in other.variables()):
            return None
        return Constant(data.array.compute()) @ other

    def _add_total(self, node: Expression, factors: tuple[Expression, ...]) -> None:
        summands, loss = node.args[0], None
        if isinstance(node, MatMul | InnerProduct) and node.convex_function and _is_inner_product(node):
            summands = Multiply(*node.args)
        elif isinstance(node, Atom) and summands.size > 1:
            loss = node
        elif not isinstance(node, Sum):
            raise refusal(f"`{node}` is not a sum over the rows.")
        key = summands.shape[0], node.is_affine()
        trace = self.traces.setdefault(key, Trace(key[0], self.reader))
        if loss is not None and not trace.is_loss(loss):
            raise refusal(f"`{node}` is not a sum over the rows.")
        trace.add(_times(Constant(1.0), factors), summands, loss)
        self.written.setdefault(key, []).append(_times(node, factors))


def _is_inner_product(product: Expression) -> bool:
    """Whether the product is the sum of the products of matching entries."""
    left, right = product.args
    return left.shape == right.shape and (left.ndim == 1 or isinstance(product, InnerProduct))


def _has_linear_half(node: Expression, reader: Reader) -> TypeGuard[Add]:
    """Whether it adds a linear term to a loss, row by row, as `exp(z) - y * z` does."""
    whole = all(arg.shape == node.shape and reader.is_distributed(arg) for arg in node.args)
    return isinstance(node, Add) and whole and node.args[0].is_affine() != node.args[1].is_affine()


def _times(scalar: Expression, factors: Sequence[Expression]) -> Expression:
    for factor in factors:
        scalar = factor.with_operand(scalar) if isinstance(factor, Multiply) else -scalar
    return Reshaped(scalar, ()) if scalar.shape else scalar


def without_dask(objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]) -> Expression:
    """The objective, with one smooth atom in place of its terms over each Dask data set."""
    reader = Reader([objective])
    for constraint in constraints:
        if any(map(reader.is_distributed, constraint.args)):
            raise refusal(f"The constraint `{constraint}` holds Dask data.")
    for variable in variables:
        if any(end is not None and reader.is_distributed(end) for end in variable.bounds):
            raise refusal(f"A bound of `{variable}` is Dask data.")
    parts = Separated(objective, reader)
    losses = [stand_in(trace, str(reduce(Add, parts.written[key]))) for key, trace in parts.traces.items()]
    return reduce(Add, losses + parts.in_memory)


def value_of(expression: Expression) -> Any:
    """The value of an expression in which Dask data is summed over its rows, or None if a value is missing."""
    reader = Reader([expression])

    def is_total(node: Expression) -> bool:
        reads_rows = any(arg.size > 1 and reader.is_distributed(arg) for arg in node.args)
        return node.size == 1 and (reads_rows or reader.meaning(node) is not None)

    order = postorder([expression], lambda node: () if is_total(node) else node.args)
    if any(isinstance(node, DaskData) for node in order):
        raise ValueError(
            f"The value of `{expression}` would have to be gathered in memory. Write it with the variables' values, "
            "as in `D @ x.value`, for a Dask array that you can keep or `.compute()`."
        )
    return evaluate(order, {id(node): _total(node, reader) for node in order if is_total(node)})[id(expression)]


def _total(node: Expression, reader: Reader) -> Any:
    if any(leaf.value is None for leaf in (*node.variables(), *node.parameters())):
        return None
    parts = Separated(node, reader)
    total = sum(float(term.value) for term in parts.in_memory)
    for trace in parts.traces.values():
        settings = [densified(setting.value) for setting in trace.settings]
        point = np.concatenate([np.zeros(0), *(np.ravel(unknown.value) for unknown in trace.inputs)])
        function = partial(trace.program(settings, smooth=False).value, point)
        total += Placement(trace).blocks(settings).reduce(function, sum)
    return np.full(node.shape, total)
