"""The real twin of each expression: itself with real leaves if it is real, and its pair if it is complex."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial, singledispatchmethod
from typing import Any

import numpy as np

from adamodel.atoms.bilinear import Bilinear
from adamodel.atoms.complex import Conjugate, Part, Vouched
from adamodel.atoms.entrywise import broadcast
from adamodel.atoms.named import Shorthand
from adamodel.atoms.quadratic import AssumedPSD
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.data import densified, real_embedding
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.products import MatMul
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Joined, Rearrangement, Reshaped, Transposed
from adamodel.expressions.substitution import with_args
from adamodel.expressions.traversal import postorder
from adamodel.rewriting.complex import data
from adamodel.rewriting.complex.data import Derived
from adamodel.rewriting.complex.pairs import (
    Denoised,
    PairVariable,
    Picked,
    Rotated,
    Viewed,
    embedded,
    paired,
    spread,
    to_pair,
)


def _below(node: Expression) -> Sequence[Expression]:
    if node.fixed or not node.holds_complex:
        return ()
    return [node.meaning] if isinstance(node, Shorthand) else node.args


def _dense_pair(value: Any) -> Any:
    return to_pair(densified(value))


def _swapped(matrices: Expression, first: int, second: int) -> Expression:
    axes = list(range(matrices.ndim))
    axes[first], axes[second] = axes[second], axes[first]
    return Transposed(matrices, axes)


class Twins:
    """`of_atom` gives the twin of an atom that has a complex argument."""

    def __init__(self, roots: Iterable[Expression], of_atom: Callable[[Any, Twins], Expression]) -> None:
        self.variables: list[PairVariable] = []
        self.derived: dict[tuple[int, str], Derived] = {}
        self._twins: dict[int, Expression] = {}
        for node in postorder(roots, _below):
            if node.fixed or not node.holds_complex:
                continue
            if isinstance(node, Variable):
                self.variables.append(PairVariable(node))
                twin: Expression = self.variables[-1]
            elif isinstance(node, Shorthand):
                twin = self[node.meaning]
            elif not any(arg.complex for arg in node.args):
                twin = with_args(node, [self[arg] for arg in node.args])
            else:
                twin = self._linear(node) if isinstance(node, LinearOperation) else of_atom(node, self)
            self._twins[id(node)] = twin

    def __getitem__(self, node: Expression) -> Expression:
        if not node.holds_complex:
            return node
        if not node.fixed:
            return self._twins[id(node)]
        return self.pair(node) if node.complex else self._derive(node, "", lambda value: value, node.shape)

    def _derive(self, node: Expression, form: str, convert: Callable[[Any], Any], shape: Any) -> Derived:
        if (id(node), form) not in self.derived:
            name = f"{form}({node})" if form in ("real", "imag") else str(node)
            self.derived[id(node), form] = Derived(node, convert, shape, name)
        return self.derived[id(node), form]

    def pair(self, node: Expression) -> Expression:
        """Of a real expression too."""
        if not node.complex:
            return paired(self[node])
        return self._derive(node, "pair", _dense_pair, (*node.shape, 2)) if node.fixed else self[node]

    def parts(self, node: Expression) -> list[Expression]:
        """The real part, and the imaginary one if there is one. Sparse data stays sparse."""
        if not node.complex:
            return [self[node]]
        if node.fixed:
            return [self._derive(node, name, Part(name, node).numeric, node.shape) for name in ("real", "imag")]
        return [self[node][..., 0], self[node][..., 1]]

    def embedding(self, matrix: Expression) -> Expression:
        if not (matrix.fixed and matrix.complex):
            return embedded(self.pair(matrix))
        shape = (*matrix.shape[:-2], 2 * matrix.shape[-2], 2 * matrix.shape[-1])
        return self._derive(matrix, "embedding", real_embedding, shape)

    @singledispatchmethod
    def _linear(self, node: Any) -> Expression:
        """A map with real coefficients acts on each part."""
        return paired(*(with_args(node, [part]) for part in self.parts(node.args[0])))

    @_linear.register
    def _same(self, node: Vouched | AssumedPSD) -> Expression:
        return self[node.args[0]]

    @_linear.register
    def _part(self, node: Part) -> Expression:
        return Picked(Denoised(self[node.args[0]]), (..., int(node.function_name == "imag")), node)

    @_linear.register
    def _conjugate(self, node: Conjugate) -> Expression:
        pair = self[node.args[0]]
        return Multiply(pair, Constant(np.array([1.0, -1.0])))

    @_linear.register
    def _negative(self, node: Negate) -> Expression:
        return -self[node.args[0]]

    @_linear.register
    def _sum_of_two(self, node: Add) -> Expression:
        left, right = (spread(self.pair(arg), node.shape) for arg in node.args)
        return Add(left, right, node.subtract)

    @_linear.register
    def _sum(self, node: Sum) -> Expression:
        return Sum(self[node.args[0]], node.axes.reduced, node.axes.keepdims)

    @_linear.register
    def _moved(self, node: Rearrangement) -> Expression:
        operand = node.args[0]
        if isinstance(node, Reshaped) and node.order == "C":
            return Reshaped(self[operand], (*node.shape, 2))
        return Picked(Viewed(self[operand], (operand.size, 2)), node.numeric(entry_positions(operand.shape)), node)

    @_linear.register
    def _joined(self, node: Joined) -> Expression:
        views = [(*view, 2) for view in node.views]
        return Joined(node.function_name, [self.pair(arg) for arg in node.args], views, node.axis)

    @_linear.register
    def _scaled(self, node: Multiply) -> Expression:
        operand, factor = node.args[node.operand_position], node.args[1 - node.operand_position]
        pair = spread(self.pair(operand), node.shape)
        if factor.complex:
            return Rotated(pair, self.pair(1 / factor if isinstance(node, Divide) else factor))
        weight = Reshaped(self[factor], () if factor.size == 1 else (*factor.shape, 1))
        return type(node)(pair, broadcast(weight, pair.shape) if weight.shape else weight)

    @_linear.register
    def _bilinear(self, node: Bilinear) -> Expression:
        """(a + ib)(c + id), without the products of a part that is absent."""
        left, right = map(self.parts, node.args)
        products = {(i, j): with_args(node, [a, b]) for i, a in enumerate(left) for j, b in enumerate(right)}
        if len(products) == 2:
            return paired(*products.values())
        return paired(products[0, 0] - products[1, 1], products[0, 1] + products[1, 0])

    @_linear.register
    def _product(self, node: MatMul) -> Expression:
        """One product with the matrix, on the operand as (..., n, k, parts)."""
        on_left = node.args[0].fixed
        matrix, operand = node.args if on_left else node.args[::-1]
        if matrix.ndim != 2:
            return self._bilinear(node)
        m, n = matrix.shape if on_left else matrix.shape[::-1]
        count, batch = 1 + operand.complex, operand.shape[:-2]
        k = 1 if operand.ndim == 1 else operand.shape[-1 if on_left else -2]
        columns: Expression = Viewed(self[operand], (*batch, n, k, count) if on_left else (*batch, k, n, count))
        columns = columns if on_left or k == 1 else _swapped(columns, -2, -3)
        if matrix.complex:
            convert = partial(data.on_pairs, from_real=not operand.complex, transposed=not on_left)
            real = self._derive(matrix, f"{on_left} {count}", convert, (2 * m, count * n))
            image: Expression = MatMul(
                real, Viewed(_swapped(columns, -1, -2) if k > 1 else columns, (*batch, count * n, k))
            )
            image = _swapped(Viewed(image, (*batch, m, 2, k)), -1, -2) if k > 1 else image
        else:
            image = MatMul(self[matrix] if on_left else self[matrix].T, Viewed(columns, (*batch, n, 2 * k)))
        if not on_left and k > 1:
            image = _swapped(Viewed(image, (*batch, m, k, 2)), -2, -3)
        return Viewed(image, (*node.shape, 2))
