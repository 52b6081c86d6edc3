"""The matrix product."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np

from adamodel._typing import Shape
from adamodel.expressions.arithmetic import bracketed, product_sign, respelled
from adamodel.expressions.base import PRODUCT_LEVEL, Expression, Sign, cast
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.data import applied, densified, is_complex, is_operator, require_finite
from adamodel.expressions.operation import LinearOperation, by_sign
from adamodel.linops.base import LinOp, Matrix
from adamodel.linops.forms import LIGHT_ENTRIES, Affine
from adamodel.linops.rows import Rows
from adamodel.linops.structured import AlongAxis, External, transposed


def _product_shape(left: Expression, right: Expression) -> Shape:
    if not left.shape or not right.shape:
        raise ValueError(f"`{left} @ {right}` has a scalar operand. Use `*` to multiply by a scalar.")
    if left.shape[-1] != right.shape[-2 if right.ndim > 1 else 0]:
        raise ValueError(
            f"`{left} @ {right}` has shapes {left.shape} and {right.shape}, whose inner lengths differ. "
            "Check for a missing `.T`, and the size of the variable."
        )
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2]) if max(left.ndim, right.ndim) > 2 else ()
    return batch + left.shape[-2:-1] + (right.shape[-1:] if right.ndim > 1 else ())


class MatMul(LinearOperation):
    level, keeps_sparse = PRODUCT_LEVEL, True
    obstacle: str | None = None  # why a product of the form x @ P @ x is not a convex or concave quadratic form

    def __init__(self, left: Expression, right: Expression) -> None:
        self.convex_function = self.concave_function = left.fixed or right.fixed
        super().__init__((left, right), _product_shape(left, right))

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[1 - position])

    def own_sign(self) -> Sign:
        return product_sign(*self.args)

    def _map(self, data: Any, on_left: bool) -> LinOp:
        """The map from the other operand to the product, for data of at most two dimensions."""
        core: LinOp
        if is_operator(data):
            core = External(data, f"in `{self}`", transposed=not on_left)
        elif data.ndim == 1:
            core = Matrix(data[None])
        else:
            core = Matrix(data) if on_left else transposed(Matrix(data))
        shape = self.args[int(on_left)].shape
        before, after = (prod(shape[:-2]), prod(shape[1:][-1:])) if on_left else (prod(shape[:-1]), 1)
        return core if before * after == 1 else AlongAxis(core, before, after)

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        if is_operator(left) and is_operator(right):
            return left @ right
        if is_operator(left) or is_operator(right):
            operator, operand = (left, right) if is_operator(left) else (right, left)
            if is_complex(operator) or is_complex(operand):
                axis = -2 if operator is left and operand.ndim > 1 else -1
                lines = np.moveaxis(densified(operand), axis, 0)
                images = applied(operator, lines.reshape(len(lines), -1), transposed=operator is right)
                return np.moveaxis(images.reshape(-1, *lines.shape[1:]), 0, axis)
            return self._map(operator, operator is left).forward(densified(operand).ravel()).reshape(self.shape)
        return densified(left) @ densified(right) if self.ndim > 2 else left @ right

    def linearize(self, left: Any, right: Any) -> Affine:  # type: ignore[override]
        on_left = self.args[0].fixed
        data, form = (left, right) if on_left else (right, left)
        require_finite(data, "Data that multiplies a variable")
        if is_operator(data):
            External(data, f"in `{self}`").check_adjoint()
        elif isinstance(data, np.ndarray):
            inner = self.args[0].shape[-1]
            several = form.size > inner
            if data.ndim > 2 or (several and (data.ndim == 1 or self.size * inner <= LIGHT_ENTRIES)):
                return form.mapped(self._rows(data, on_left))
        return form.through(self._map(data, on_left))

    def _rows(self, data: Any, on_left: bool) -> Rows:
        places = entry_positions(self.args[int(on_left)].shape)
        left, right = (data, places) if on_left else (places, data)
        left = left[None] if left.ndim == 1 else left
        right = right[:, None] if right.ndim == 1 else right
        pairs = np.broadcast_arrays(left[..., :, None, :], right.swapaxes(-1, -2)[..., None, :, :])
        values, columns = (array.reshape(self.size, array.shape[-1]) for array in pairs[:: 1 if on_left else -1])
        return Rows(columns, values)

    def text(self, *args: str) -> str:
        return (
            f"{bracketed(args[0], self.args[0], PRODUCT_LEVEL)} @ {bracketed(args[1], self.args[1], PRODUCT_LEVEL + 1)}"
        )


def matmul(lh_exp: Any, rh_exp: Any) -> Expression:
    """The matrix product, as `@`. For a vector x and a semidefinite P, `x @ P @ x` is `quad_form(x, P)`."""
    return respelled("matmul", MatMul(cast(lh_exp), cast(rh_exp)))
