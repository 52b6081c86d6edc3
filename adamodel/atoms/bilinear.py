"""Products that are linear in either argument while the other is fixed. atoms.affine gives them their names."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Shape
from adamodel.expressions.arithmetic import bracketed, product_sign
from adamodel.expressions.base import PRODUCT_LEVEL, Expression, Sign
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.data import densified, is_complex, is_operator, require_finite
from adamodel.expressions.operation import LinearOperation, by_sign
from adamodel.linops.forms import LIGHT_ENTRIES, Affine
from adamodel.linops.rows import Rows
from adamodel.linops.structured import Convolution, External

SHORT_KERNEL = 8  # up to this many taps, a convolution of any length is a sparse matrix


class Bilinear(LinearOperation):
    """Each entry is a sum of products of an entry of one argument and an entry of the other."""

    def __init__(self, name: str, left: Expression, right: Expression, shape: Shape) -> None:
        self.function_name = name
        self.convex_function = self.concave_function = left.fixed or right.fixed
        super().__init__((left, right), shape)

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[1 - position])

    def own_sign(self) -> Sign:
        return product_sign(*self.args)

    def applied(self, data: Any, form: Affine, on_left: bool) -> Affine:
        """The product, given the value of the fixed argument and the side that it stands on."""
        raise NotImplementedError

    def linearize(self, left: Any, right: Any) -> Affine:  # type: ignore[override]
        require_finite(left if self.args[0].fixed else right, f"The data in {self.function_name}")
        return self.applied(left, right, True) if self.args[0].fixed else self.applied(right, left, False)


def _weighted_sum(weights: Any, places: Array) -> Rows:
    """The row with `weights`, dense or sparse, at the matching `places`."""
    if sp.issparse(weights):
        listed = weights.tocoo()
        places, weights = places[listed.row, listed.col], listed.data
    return Rows(places.reshape(1, -1), weights.reshape(1, -1))


class InnerProduct(Bilinear):
    def __init__(self, name: str, left: Expression, right: Expression) -> None:
        if left.size != right.size and 1 not in (left.size, right.size):
            raise ValueError(
                f"{name} needs arguments of one size, but `{left}` has shape {left.shape} and `{right}` {right.shape}."
            )
        super().__init__(name, left, right, ())

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        return (left.ravel("F") * right.ravel("F")).sum()

    def applied(self, data: Any, form: Affine, on_left: bool) -> Affine:
        places = entry_positions(self.args[on_left].shape)
        if places.shape != data.shape or is_operator(data):
            data, places = np.broadcast_arrays(densified(data).ravel("F"), places.ravel("F"))
        return form.mapped(_weighted_sum(data, places))


class TraceOfProduct(Bilinear):
    """trace(left @ right), as the inner product of one with the transpose of the other."""

    keeps_sparse = True

    def __init__(self, left: Expression, right: Expression) -> None:
        super().__init__("trace", left, right, ())

    def _entries(self, data: Any) -> Any:
        if not is_operator(data):
            return data
        return densified(data) if is_complex(data) else External(data, f"in `{self}`").explicit()

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        return (self._entries(left) * self._entries(right).T).sum()

    def applied(self, data: Any, form: Affine, on_left: bool) -> Affine:
        return form.mapped(_weighted_sum(self._entries(data).T, entry_positions(self.args[on_left].shape)))

    def text(self, *args: str) -> str:
        left, right = self.args
        return f"trace({bracketed(args[0], left, PRODUCT_LEVEL)} @ {bracketed(args[1], right, PRODUCT_LEVEL + 1)})"


def _paired(left: Array, right: Array) -> Rows:
    """One entry a row from two arrays that broadcast: the integer one holds columns, the other their weights."""
    places, weights = np.broadcast_arrays(*((left, right) if left.dtype.kind == "i" else (right, left)))
    return Rows.picking(places, weights)


class Kronecker(Bilinear):
    keeps_sparse = True

    def __init__(self, left: Expression, right: Expression) -> None:
        if left.ndim != 2 or right.ndim != 2:
            raise ValueError(
                f"kron needs two matrices, but `{left}` has shape {left.shape} and `{right}` {right.shape}. "
                "Make a vector a column with `[:, None]`, or a row with `[None, :]`."
            )
        super().__init__("kron", left, right, (left.shape[0] * right.shape[0], left.shape[1] * right.shape[1]))

    def numeric(self, left: Any, right: Any) -> Any:  # type: ignore[override]
        if self.fixed and (sp.issparse(left) or sp.issparse(right)):
            return sp.csr_array(sp.kron(left, right, format="csr"))
        return np.kron(densified(left), densified(right))

    def applied(self, data: Any, form: Affine, on_left: bool) -> Affine:
        # The rows for the constant's zeros have weight zero, and assembly drops them.
        left, right = (densified(data), entry_positions(self.args[on_left].shape))[:: 1 if on_left else -1]
        return form.mapped(_paired(left[:, None, :, None], right[None, :, None, :]))


class Outer(Bilinear):
    def __init__(self, left: Expression, right: Expression) -> None:
        for operand in (left, right):
            if not operand.is_vector():
                raise ValueError(f"outer needs two vectors, but `{operand}` has shape {operand.shape}.")
        super().__init__("outer", left, right, (left.size, right.size))

    def numeric(self, left: Any, right: Any) -> Array:  # type: ignore[override]
        return np.outer(left, right)

    def applied(self, data: Any, form: Affine, on_left: bool) -> Affine:
        left, right = (densified(data).ravel(), np.arange(form.size))[:: 1 if on_left else -1]
        return form.mapped(_paired(left[:, None], right))


class Convolved(Bilinear):
    """The full convolution. It is a column if either argument is one."""

    def __init__(self, name: str, left: Expression, right: Expression) -> None:
        for operand in (left, right):
            if not operand.is_vector() or not operand.size:
                raise ValueError(f"{name} needs two vectors with entries, but `{operand}` has shape {operand.shape}.")
        length = left.size + right.size - 1
        super().__init__(name, left, right, (length, 1) if max(left.ndim, right.ndim) == 2 else (length,))

    def numeric(self, left: Any, right: Any) -> Array:  # type: ignore[override]
        if self.complex:
            from scipy.signal import convolve

            return convolve(left.ravel(), right.ravel()).reshape(self.shape)
        return Convolution(left.ravel(), right.size).forward(right.ravel()).reshape(self.shape)

    def applied(self, data: Any, form: Affine, on_left: bool) -> Affine:
        kernel = densified(data).ravel()
        taps, length = len(kernel), form.size
        if min(taps, length) > SHORT_KERNEL and self.size * min(taps, length) > LIGHT_ENTRIES:
            return form.through(Convolution(kernel, length))
        outputs = np.arange(self.size)[:, None]
        places = np.clip(outputs - taps + 1, 0, max(length - taps, 0)) + np.arange(min(taps, length))
        lags = outputs - places
        return form.mapped(Rows(places, np.where((lags >= 0) & (lags < taps), kernel.take(lags, mode="clip"), 0.0)))
