"""Entry-by-entry sums, products and quotients."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel.expressions.base import (
    ATOMS,
    DECREASING,
    INCREASING,
    NOT_MONOTONE,
    PRODUCT_LEVEL,
    SUM_LEVEL,
    Expression,
    Sign,
    cast,
)
from adamodel.expressions.broadcasting import as_form, common_shape, spread
from adamodel.expressions.data import densified, is_operator
from adamodel.expressions.operation import LinearOperation, by_sign
from adamodel.linops.forms import Affine, add_linear

# Rules that find the atom behind a spelling such as `x * x`. The atoms package fills this in, as it does ATOMS.
SPELLINGS: dict[str, Callable[[Expression], Expression]] = {}


def respelled(kind: str, node: Expression) -> Expression:
    """The node; or, if it is neither convex nor concave as written, an equal expression that may be.

    A product of two imaginary factors is given as the real expression that it is.
    """
    if not (node.convex or node.concave) and (found := SPELLINGS[kind](node)) is not node:
        return found
    is_real_product = node.complex and all(arg.complex for arg in node.args) and all(arg.is_imag() for arg in node.args)
    return ATOMS["real"](node) if is_real_product else node


def bracketed(text: str, operand: Expression, level: int) -> str:
    return text if operand.level >= level else f"({text})"


def product_sign(left: Expression, right: Expression) -> Sign:
    for operand in sorted((left, right), key=lambda operand: operand.fixed):  # data last: its sign costs a pass
        if not any(operand.signs) and not operand.fixed:
            return operand.signs
    if left.is_zero() or right.is_zero():
        return True, True
    (a, b), (c, d) = left.signs, right.signs
    return (a and c) or (b and d), (a and d) or (b and c)


class Add(LinearOperation):
    level, distributes, keeps_sparse = SUM_LEVEL, True, True

    def __init__(self, left: Expression, right: Expression, subtract: bool = False) -> None:
        self.subtract = subtract
        try:
            shape = common_shape(left, right)
        except ValueError as error:
            # An objective sums entrywise atoms one by one, so there `logistic(D @ x) + abs(x)` has a meaning.
            if left.is_affine() or right.is_affine():
                raise
            shape, self.mismatch = (), str(error)
        super().__init__((left, right), shape)

    def monotonicity(self, position: int) -> int:
        return DECREASING if self.subtract and position else INCREASING

    def own_sign(self) -> Sign:
        left, right = self.args[0].signs, self.args[1].signs[:: -1 if self.subtract else 1]
        return left[0] and right[0], left[1] and right[1]

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        if type(left) is np.ndarray or not (sp.issparse(left) and sp.issparse(right) and left.shape == right.shape):
            left, right = densified(left), densified(right)
        return left - right if self.subtract else left + right

    def summands(self) -> list[tuple[bool, Expression]]:
        """(is subtracted, term) for the whole chain of sums below, so that a long sum is added up once."""
        found: list[tuple[bool, Expression]] = []
        stack = [(self.subtract, self.args[1]), (False, self.args[0])]
        while stack:
            negative, node = stack.pop()
            # A sum that others use stays whole: opening it for each of them could take exponential time.
            if isinstance(node, Add) and node.uses == 1 and not node.fixed:
                stack += [(negative != node.subtract, node.args[1]), (negative, node.args[0])]
            else:
                found.append((negative, node))
        return found

    def linearize_summands(self, summands: list[tuple[bool, Expression]], operands: list[Any]) -> Affine:
        linears, offset, shift = [], None, None
        for (negative, term), operand in zip(summands, operands, strict=True):
            if term.fixed:
                shift = spread(operand, self.shape)
            else:
                form = as_form(operand, term.shape, self.shape)
                linears.append(form.linear.times(-1.0) if negative else form.linear)
                if (shift := form.offset) is None:
                    continue
            shift = -shift if negative else shift
            offset = shift if offset is None else offset + shift
        return Affine(add_linear(linears), offset)

    def text(self, *args: str) -> str:
        if self.subtract:
            return f"{args[0]} - {bracketed(args[1], self.args[1], PRODUCT_LEVEL)}"
        return f"{args[0]} + {args[1]}"


class Negate(LinearOperation):
    level, distributes, keeps_sparse = PRODUCT_LEVEL, True, True

    def __init__(self, operand: Expression) -> None:
        super().__init__((operand,), operand.shape)

    def monotonicity(self, position: int) -> int:
        return DECREASING

    def own_sign(self) -> Sign:
        nonneg, nonpos = self.args[0].signs
        return nonpos, nonneg

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return -value

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        return form.times(-1.0)

    def text(self, *args: str) -> str:
        return f"-{bracketed(args[0], self.args[0], PRODUCT_LEVEL)}"


class Multiply(LinearOperation):
    level, keeps_sparse = PRODUCT_LEVEL, True

    def __init__(self, left: Expression, right: Expression) -> None:
        self.convex_function = self.concave_function = self._is_linear(left, right)
        self.distributes = any(operand.fixed and operand.size == 1 for operand in (left, right))
        super().__init__((left, right), common_shape(left, right))

    @staticmethod
    def _is_linear(left: Expression, right: Expression) -> bool:
        return left.fixed or right.fixed

    @property
    def operand_position(self) -> int:
        """Which argument is multiplied by the fixed one."""
        return 1 if self.args[0].fixed else 0

    def with_operand(self, operand: Expression) -> Expression:
        """The same factor applied to another expression."""
        return type(self)(self.args[0], operand) if self.operand_position else type(self)(operand, self.args[1])

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[1 - position])

    def own_sign(self) -> Sign:
        return product_sign(*self.args)

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        for matrix, scalar in ((left, right), (right, left)):
            if self.fixed and (sp.issparse(matrix) or is_operator(matrix)) and scalar.shape == ():
                return matrix * scalar.item()
        return densified(left) * densified(right)

    def _factor(self, values: Any) -> Any:
        return values

    def linearize(self, *args: Any) -> Affine:
        position = self.operand_position
        factor = self._factor(densified(args[1 - position]))
        if not np.isfinite(factor).all():
            raise ValueError(f"`{self}` multiplies a variable by infinity, or divides it by zero. Check the data.")
        form = as_form(args[position], self.args[position].shape, self.shape)
        return form.times(float(factor.item()) if factor.size == 1 else spread(factor, self.shape))

    def text(self, *args: str) -> str:
        left, right = self.args
        if left.shape != right.shape and 1 not in (left.size, right.size):
            return f"multiply({args[0]}, {args[1]})"
        return f"{bracketed(args[0], left, PRODUCT_LEVEL)} * {bracketed(args[1], right, PRODUCT_LEVEL + 1)}"


class Divide(Multiply):
    @staticmethod
    def _is_linear(left: Expression, right: Expression) -> bool:
        return right.fixed

    def monotonicity(self, position: int) -> int:
        return NOT_MONOTONE if position else by_sign(self.args[1])

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        if self.fixed and (sp.issparse(left) or is_operator(left)) and right.shape == ():
            return left * (1 / right.item())
        return densified(left) / densified(right)

    def _factor(self, values: Any) -> Any:
        return 1 / values

    def text(self, *args: str) -> str:
        return (
            f"{bracketed(args[0], self.args[0], PRODUCT_LEVEL)} / {bracketed(args[1], self.args[1], PRODUCT_LEVEL + 1)}"
        )


def multiply(lh_expr: Any, rh_expr: Any) -> Expression:
    """The entry-by-entry product, with broadcasting."""
    return respelled("multiply", Multiply(cast(lh_expr), cast(rh_expr)))


def star(left: Expression, right: Expression) -> Expression:
    """`left * right`, which is refused where CVXPY and NumPy would read it differently in silence."""
    if left.shape != right.shape and left.size != 1 and right.size != 1:
        raise ValueError(
            f"`{left} * {right}` has operands of shapes {left.shape} and {right.shape}. "
            "Use `@` for a matrix product, or `multiply` for an entry-by-entry product with broadcasting."
        )
    return multiply(left, right)
