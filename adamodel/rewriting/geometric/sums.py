"""Sums of positive numbers, given and returned as logarithms. Each sum is one log_sum_exp, however it was nested."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Shape
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.entrywise import broadcast
from adamodel.atoms.extrema import LogSumExp
from adamodel.atoms.geometric import spectral_radius
from adamodel.expressions.arithmetic import Add
from adamodel.expressions.base import INCREASING, Expression
from adamodel.expressions.leaves import Variable
from adamodel.expressions.reductions import Axes
from adamodel.expressions.shaping import Reshaped, concatenate, hstack, vstack


def shaped(expression: Expression, shape: Shape) -> Expression:
    return expression if expression.shape == shape else Reshaped(expression, shape)


def flat(expression: Expression) -> Expression:
    return shaped(expression, (expression.size,))


def _plus(left: Expression, right: Expression, subtract: bool = False) -> Expression:
    """With a vector as a row where it meets a column, which the language would otherwise refuse."""
    if left.shape[1:] == (1,) and right.ndim == 1:
        right = shaped(right, (1, right.size))
    return Add(left, right, subtract)


class LogOfSum(LogSumExp):
    """The logarithm of a sum with this shape. A part is one term, or several along an extra first axis."""

    def __init__(self, parts: Sequence[Expression], shape: Shape) -> None:
        self.parts = parts
        if len(parts) == 1:
            terms = parts[0]
        elif len(shape) < 2:
            terms = (vstack if shape else hstack)(parts)
        else:
            terms = concatenate([part if part.ndim > len(shape) else shaped(part, (1, *shape)) for part in parts])
        super().__init__("log_sum_exp", terms, 0 if shape else None, False)


def _parts(logarithm: Expression) -> Sequence[Expression]:
    """The terms of a sum, or of a monomial times a sum. One that is used elsewhere stays whole."""
    if isinstance(logarithm, LogOfSum) and not logarithm.uses:
        return logarithm.parts
    if isinstance(logarithm, Add) and not logarithm.uses and logarithm.ndim < 2:
        for total, factor in (logarithm.args, logarithm.args[::-1])[: 1 if logarithm.subtract else 2]:
            whole = total.uses == 1 and total.shape == logarithm.shape
            if isinstance(total, LogOfSum) and whole and factor.is_affine():
                return [_plus(part, factor, logarithm.subtract) for part in total.parts]
    return [logarithm]


def added(logarithms: Sequence[Expression], shape: Shape) -> Expression:
    parts: list[Expression] = []
    for logarithm in logarithms:
        parts += _parts(logarithm) if logarithm.shape == shape else [broadcast(logarithm, shape)]
    return LogOfSum(parts, shape) if len(logarithms) > 1 else broadcast(logarithms[0], shape)


def summed(logarithm: Expression, axis: Any = None, keepdims: bool = False) -> Expression:
    axes = Axes(logarithm.shape, axis, keepdims)
    if axes.width == 1:
        return shaped(logarithm, axes.shape)
    if axes.count > 1:
        return LogSumExp("log_sum_exp", logarithm, axis, keepdims)
    return shaped(LogOfSum([flat(part) for part in _parts(logarithm)], ()), axes.shape)


def product_terms(left: Expression, right: Expression) -> Expression:
    """The terms of a matrix product, with the inner axis last."""
    left = shaped(left, (1, left.size)) if left.ndim == 1 else left
    right = shaped(right, (right.size, 1)) if right.ndim == 1 else right
    columns = right.T if right.ndim == 2 else _last_two_swapped(right)
    return left[..., :, None, :] + columns[..., None, :, :]


def _last_two_swapped(stack: Expression) -> Expression:
    return flat(stack)[np.arange(stack.size).reshape(stack.shape).swapaxes(-1, -2)]


def multiplied(left: Expression, right: Expression, shape: Shape) -> Expression:
    if left.ndim <= 2 and right.ndim == 1:  # the common case, which prints as it would be written by hand
        return summed(_plus(left, right), 1 if left.ndim == 2 else None)
    return shaped(summed(product_terms(left, right), -1), shape)


def weighted(weights: sp.csr_array, logarithm: Expression, shape: Shape) -> Expression:
    """The product of sparse positive weights, with no empty row, and the entries in C order."""
    counts, entries = np.diff(weights.indptr), flat(logarithm)
    groups, order = [], []
    for count in np.unique(counts):  # rows with equally many terms share an atom
        rows = np.flatnonzero(counts == count)
        places = weights.indptr[rows, None] + np.arange(count)
        groups.append(summed(entries[weights.indices[places]] + np.log(weights.data[places]), 1))
        order.append(rows)
    return shaped(groups[0] if len(groups) == 1 else hstack(groups)[np.argsort(np.concatenate(order))], shape)


class OfLogMatrix(Atom):
    """The logarithm of an increasing function of a square matrix, as a function of the logarithms of its entries."""

    def monotonicity(self, position: int) -> int:
        return INCREASING


class LogSpectralRadius(OfLogMatrix):
    function_name = "log_pf_eigenvalue"

    def numeric(self, *values: Any) -> Array:
        top = values[0].max()
        return top + np.log(spectral_radius(np.exp(values[0] - top)))

    def definition(self) -> Definition:
        # The radius is the least r with X v ≤ r v for some v > 0, whose scale v₀ = 1 fixes.
        side, radius = self.args[0].shape[0], Variable(name="log_radius")
        vector = hstack([0.0, Variable(side - 1, name="log_eigenvector")])
        return Definition(radius, [multiplied(self.args[0], vector, (side,)) <= radius + vector])


class LogNeumannSeries(OfLogMatrix):
    function_name = "log_eye_minus_inv"

    def numeric(self, *values: Any) -> Array:
        matrix = np.exp(values[0])
        if spectral_radius(matrix) >= 1:
            return np.full(self.shape, np.inf)
        return np.log(np.linalg.inv(np.eye(len(matrix)) - matrix))

    def definition(self) -> Definition:
        # (I − X)⁻¹ is the least Y > 0 with Y X + I ≤ Y.
        side, bound = self.shape[0], Variable(self.shape, name="log_inverse")
        terms, diagonal = product_terms(bound, self.args[0]), np.eye(side, dtype=bool)
        rules = [summed(hstack([terms[diagonal], np.zeros((side, 1))]), 1) <= bound[diagonal]]
        if prod(self.shape) > 1:
            rules.append(summed(terms[~diagonal], 1) <= bound[~diagonal])
        return Definition(bound, rules)
