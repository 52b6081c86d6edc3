"""The real twins of the atoms that take complex arguments."""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np

from adamodel.atoms import entrywise, extrema, matrix
from adamodel.atoms.norms import RaisedNorm, VectorNorm
from adamodel.atoms.quadratic import QuadForm, SquaresOverLinear, SumOfSquares
from adamodel.expressions.base import Expression
from adamodel.expressions.reductions import Axes, Sum
from adamodel.expressions.shaping import Reshaped, concatenate
from adamodel.expressions.substitution import with_args
from adamodel.rewriting.complex.twins import Twins


def _moduli(pair: Expression) -> Expression:
    return VectorNorm("abs", pair, 2.0, -1, False)


def _with_parts(axes: Axes) -> tuple[int, ...]:
    """The axes of a reduction, and the last one of the pair."""
    return (*axes.reduced, -1)


def _shaped(twin: Expression, node: Expression) -> Expression:
    return twin if twin.shape == node.shape else Reshaped(twin, node.shape)


@singledispatch
def twin_of_atom(node: Any, twins: Twins) -> Expression:
    """An atom of matrices says itself what it is of their embeddings."""
    return node.of_embeddings(*map(twins.embedding, node.args))


@twin_of_atom.register
def _abs(node: entrywise.abs, twins: Twins) -> Expression:
    return _moduli(twins[node.args[0]])


@twin_of_atom.register
def _norm(node: VectorNorm, twins: Twins) -> Expression:
    pair, axes = twins[node.args[0]], node.axes
    if node.p == 2:
        return _shaped(VectorNorm(node.function_name, pair, 2.0, _with_parts(axes), False), node)
    if node.p == 1:
        return Sum(_moduli(pair), axes.axis, axes.keepdims)
    if node.p == np.inf and axes.width:
        return extrema.max(_moduli(pair), axes.axis, axes.keepdims)
    return with_args(node, [_moduli(pair)])


@twin_of_atom.register
def _raised_norm(node: RaisedNorm, twins: Twins) -> Expression:
    norm = VectorNorm(node.function_name, twins[node.args[0]], 2.0, _with_parts(node.axes), False)
    return _shaped(RaisedNorm(norm, node.p), node)


@twin_of_atom.register
def _squares(node: SumOfSquares, twins: Twins) -> Expression:
    return _shaped(SumOfSquares(twins[node.args[0]], None if node.axes.axis is None else _with_parts(node.axes)), node)


@twin_of_atom.register
def _squares_over_linear(node: SquaresOverLinear, twins: Twins) -> Expression:
    return _shaped(SquaresOverLinear(twins[node.args[0]], twins[node.args[1]], _with_parts(node.axes), False), node)


@twin_of_atom.register
def _quadratic_form(node: QuadForm, twins: Twins) -> Expression:
    x, weights = node.args
    if not (x.complex and weights.complex):  # the imaginary part of a Hermitian matrix is skew, and adds nothing
        checked = None if weights.complex else node.checked
        forms = [QuadForm(part, twins.parts(weights)[0], node.orientation, checked) for part in twins.parts(x)]
        return sum(forms[1:], start=forms[0])
    vector = concatenate([Reshaped(part, (x.size,)) for part in twins.parts(x)])
    return QuadForm(vector, twins.embedding(weights), node.orientation)


@twin_of_atom.register
def _fraction(node: matrix.MatrixFraction, twins: Twins) -> Expression:
    x, weights = node.args
    if not weights.complex:
        return matrix.matrix_frac(Reshaped(twins[x], (len(weights), 2 * x.size // len(weights))), twins[weights])
    pair = Reshaped(twins.pair(x), (len(weights), x.size // len(weights), 2))
    return matrix.matrix_frac(concatenate([pair[..., 0], pair[..., 1]]), twins.embedding(weights))
