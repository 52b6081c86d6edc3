"""The level sets that are written as convex constraints directly. The level enters them through parameters."""

from __future__ import annotations

from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms import quasiconvex
from adamodel.atoms.entrywise import abs as magnitude
from adamodel.atoms.entrywise import broadcast
from adamodel.atoms.geometric import Product
from adamodel.atoms.matrix import lambda_max, lambda_min
from adamodel.atoms.means import geo_mean
from adamodel.atoms.norms import pnorm
from adamodel.expressions.arithmetic import Divide, Multiply
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Parameter
from adamodel.expressions.operation import by_sign
from adamodel.expressions.shaping import stack


class Condition:
    """Where `implied` holds, `sense * node <= level` holds just when the convex `gap` is at most 0.

    The node has no value that can be trusted where one of its `denominators` is near 0.
    """

    def __init__(self, node: Expression, sense: int) -> None:
        self.node, self.sense = node, sense
        self.implied: list[Constraint] = []
        self.denominators: list[Expression] = []
        self.level = self._parameter()
        self.gap = self._gap()

    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        return node.convex if sense > 0 else node.concave

    def _parameter(self, **attributes: bool) -> Parameter:
        return Parameter(self.node.shape, "level", **attributes)

    def _gap(self) -> Expression:
        return signed(self.node, self.sense) - self.level

    def set(self, level: Array) -> Array:
        """Take a level that has no entry of -inf. Returns the mask of the gap's entries that need not hold."""
        self.level.save_value(np.where(level < np.inf, level, 0.0))
        return level == np.inf


def signed(node: Expression, sense: int) -> Expression:
    return node if sense > 0 else -node


def _is_convex(node: Expression, sense: int) -> bool:
    return Condition.fits(node, sense)


def _is_nonneg(node: Expression, sense: int) -> bool:
    return node.signs[sense < 0]


class Ratio(Condition):
    """a / b ≤ t, as a − t b ≤ 0 for b ≥ 0. If b is curved, the sign of a leaves only the levels that keep it convex."""

    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        if not isinstance(node, Divide) or not (side := by_sign(node.args[1])):
            return False
        (top, bottom), turn = node.args, sense * side
        return _is_convex(top, turn) and (
            bottom.is_affine()
            or (_is_convex(bottom, -side) and _is_nonneg(top, turn))
            or (_is_convex(bottom, side) and _is_nonneg(top, -turn))
        )

    def _gap(self) -> Expression:
        top, bottom = self.node.args
        size = signed(bottom, by_sign(bottom))
        if not size.is_affine():
            self.level = self._parameter(nonneg=size.concave, nonpos=size.convex)
        self.denominators = [size]
        return signed(top, self.sense * by_sign(bottom)) - Multiply(self.level, size)


def _factors(node: Expression) -> list[Expression]:
    """Of a chain of products, without opening one that is convex or concave as it stands."""
    found, pending = [], [node]
    while pending:
        factor = pending.pop()
        if type(factor) is Multiply and not factor.is_dcp():
            pending += reversed(factor.args)
        else:
            found.append(factor)
    return found


class LargeProduct(Condition):
    """A product of n concave sizes is at least t just when their geometric mean is at least the n-th root of t."""

    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        if isinstance(node, Product):
            return sense < 0 and node.args[0].is_nonneg() and node.args[0].concave
        factors = _factors(node)
        sides = [by_sign(factor) for factor in factors]
        concave = all(_is_convex(factor, -side) for factor, side in zip(factors, sides, strict=True))
        return len(factors) > 1 and concave and sense * prod(sides) < 0

    def _gap(self) -> Expression:
        node = self.node
        if isinstance(node, Product):
            self._count = node.axes.width
            return self.level - geo_mean(node.args[0], axis=node.axes.axis, keepdims=node.axes.keepdims)
        sizes = [broadcast(signed(factor, by_sign(factor)), node.shape) for factor in _factors(node)]
        self._count = len(sizes)
        return self.level - geo_mean(stack(sizes), axis=0 if node.shape else None)

    def set(self, level: Array) -> Array:
        return super().set(np.where(level < 0, np.abs(level) ** (1 / self._count), np.inf))


class Length(Condition):
    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        return isinstance(node, quasiconvex.length) and sense > 0 and magnitude(node.args[0]).convex

    def _gap(self) -> Expression:
        self.level = Parameter(self.node.args[0].shape, "beyond_the_level", nonneg=True)
        return magnitude(Multiply(self.level, self.node.args[0]))

    def set(self, level: Array) -> Array:
        beyond = np.arange(1, self.level.size + 1).reshape(self.level.shape) > level + 1e-9
        self.level.save_value(beyond.astype(float))
        return np.zeros(self.level.shape, dtype=bool)


class DistanceRatio(Condition):
    """For t < 1 it is the ball of Apollonius, ‖(1 − t²) x − a + t² b‖ ≤ t ‖a − b‖."""

    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        return isinstance(node, quasiconvex.dist_ratio) and sense > 0 and node.args[0].is_affine()

    def _gap(self) -> Expression:
        x, t = self.node.args[0], self.level
        a, b = (broadcast(end, x.shape) for end in self.node.args[1:])
        self.implied = [Multiply(b - a, x - (a + b) / 2).sum() <= 0]
        return pnorm((1 - t**2) * x - a + t**2 * b) - t * pnorm(a - b)

    def set(self, level: Array) -> Array:
        return super().set(np.where(level < 1, level, np.inf))


class Pencil(Condition):
    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        return isinstance(node, quasiconvex.gen_lambda_max) and sense > 0 and all(a.is_affine() for a in node.args)

    def _gap(self) -> Expression:
        top, bottom = self.node.args
        self.implied = [matrix == matrix.T for matrix in (top, bottom) if not matrix.is_symmetric()]
        self.implied += [] if bottom.is_psd() else [bottom >> 0]
        self.denominators = [lambda_min(_symmetric(bottom))]
        return lambda_max(_symmetric(top) - self.level * _symmetric(bottom))


class Conditioning(Condition):
    @staticmethod
    def fits(node: Any, sense: int) -> bool:
        return isinstance(node, quasiconvex.condition_number) and sense > 0 and node.args[0].is_affine()

    def _gap(self) -> Expression:
        matrix, self.level = self.node.args[0], self._parameter(nonneg=True)
        self.implied = ([] if matrix.is_symmetric() else [matrix == matrix.T]) + [matrix >> 0] * (not matrix.is_psd())
        self.denominators = [lambda_min(_symmetric(matrix))]
        return lambda_max(_symmetric(matrix)) - self.level * self.denominators[0]


def _symmetric(matrix: Expression) -> Expression:
    return matrix if matrix.is_symmetric() else (matrix + matrix.T) / 2


KINDS = (Condition, Ratio, LargeProduct, Length, DistanceRatio, Pencil, Conditioning)


def condition_for(node: Expression, sense: int) -> Callable[[Expression, int], Condition] | None:
    return next((kind for kind in KINDS if kind.fits(node, sense)), None)
