"""Arrays of affine functions, in which an oracle describes itself to the barrier finish."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers


class Affine:
    """Each entry is Σ factors · signal[ids] + offset. The sum runs over an extra last axis of `ids` and `factors`.

    A signal is an unknown, an entry of Ax or Bx, or a slack that an oracle has asked for.
    """

    __slots__ = ("factors", "ids", "offset")
    __array_ufunc__ = None  # so that an array on the left defers to the methods here

    def __init__(self, ids: Array, factors: Array, offset: Array) -> None:
        self.ids, self.factors, self.offset = ids, factors, offset

    @staticmethod
    def of(ids: Array) -> Affine:
        return Affine(ids[..., None], np.ones((*ids.shape, 1)), np.zeros(ids.shape))

    @staticmethod
    def constant(values: Numbers) -> Affine:
        values = np.asarray(values, dtype=float)
        return Affine(np.zeros((*values.shape, 0), dtype=np.intp), np.zeros((*values.shape, 0)), values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.offset.shape

    @property
    def terms(self) -> int:
        return self.ids.shape[-1]

    def size(self, otherwise: float = 1.0) -> Array:
        """How large each entry is where the signals are near 1, as scaling leaves them."""
        sizes = np.abs(self.factors).sum(axis=-1) + np.abs(self.offset)
        return np.where(sizes > 0, sizes, otherwise)

    def swing(self) -> Array:
        """How much each entry moves when the signals move by 1. Never zero."""
        sizes = np.abs(self.factors).sum(axis=-1)
        return np.where(sizes > 0, sizes, 1.0)

    def spread(self, shape: tuple[int, ...]) -> Affine:
        if shape == self.shape:
            return self
        ids, factors = (np.broadcast_to(part, (*shape, self.terms)) for part in (self.ids, self.factors))
        return Affine(ids, factors, np.broadcast_to(self.offset, shape))

    def reshape(self, *shape: int) -> Affine:
        offset = self.offset.reshape(shape)
        ids, factors = (part.reshape(*offset.shape, self.terms) for part in (self.ids, self.factors))
        return Affine(ids, factors, offset)

    def __getitem__(self, key: Any) -> Affine:
        """The key must not hold an ellipsis."""
        return Affine(self.ids[key], self.factors[key], self.offset[key])

    def sum(self) -> Affine:
        """Along the last axis."""
        shape = (*self.shape[:-1], self.shape[-1] * self.terms)
        return Affine(self.ids.reshape(shape), self.factors.reshape(shape), self.offset.sum(axis=-1))

    def __add__(self, other: Affine | Numbers) -> Affine:
        if not isinstance(other, Affine):
            offset = self.offset + other
            whole = self.spread(offset.shape)
            return Affine(whole.ids, whole.factors, offset)
        offset = self.offset + other.offset
        left, right = self.spread(offset.shape), other.spread(offset.shape)
        return Affine(
            np.concatenate((left.ids, right.ids), axis=-1), np.concatenate((left.factors, right.factors), -1), offset
        )

    def __mul__(self, factor: Numbers) -> Affine:
        if isinstance(factor, float) and factor == 1.0:
            return self
        offset = self.offset * factor
        whole = self.spread(offset.shape)
        return Affine(whole.ids, whole.factors * np.asarray(factor)[..., None], offset)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Affine:
        return Affine(self.ids, -self.factors, -self.offset)

    def __sub__(self, other: Affine | Numbers) -> Affine:
        return self + -other

    def __truediv__(self, divisor: Numbers) -> Affine:
        return self * (1 / divisor)

    def padded(self, terms: int) -> Affine:
        """The same functions, with terms of factor zero added."""
        if terms == self.terms:
            return self
        ids, factors = np.zeros((*self.shape, terms), dtype=np.intp), np.zeros((*self.shape, terms))
        ids[..., : self.terms], factors[..., : self.terms] = self.ids, self.factors
        return Affine(ids, factors, self.offset)


def joined(parts: Sequence[Affine], axis: int) -> Affine:
    """As `numpy.concatenate`, for an axis that is not negative."""
    parts = [part.padded(max(part.terms for part in parts)) for part in parts]
    return Affine(*(np.concatenate([getattr(p, name) for p in parts], axis) for name in ("ids", "factors", "offset")))


def alike(*items: Affine | Numbers) -> list[Affine]:
    """The items as affine arrays of one shape."""
    forms = [item if isinstance(item, Affine) else Affine.constant(item) for item in items]
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    return [form.spread(shape) for form in forms]
