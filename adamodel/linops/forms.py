"""Affine functions of one long vector of unknowns, whose length need not be known yet.

A linear form is light rows plus pieces. A piece holds a heavy map (big data, an operator, a cumulative sum) by
reference, so that algebra on the form never copies or multiplies out the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.linops.arrays import as_dense
from adamodel.linops.base import LinOp, Matrix
from adamodel.linops.rows import Rows

LIGHT_ENTRIES = 10_000  # products up to this size are multiplied out


class Piece(NamedTuple):
    """left @ core @ (the inputs, stacked). None stands for the identity."""

    left: Rows | None
    core: LinOp | None
    inputs: tuple[Linear, ...]

    @property
    def inner_size(self) -> int:
        return sum(form.size for form in self.inputs) if self.core is None else self.core.shape[0]


class Linear:
    __slots__ = ("depth", "pieces", "rows", "size", "work")

    def __init__(self, size: int, rows: Rows | None = None, pieces: tuple[Piece, ...] = ()) -> None:
        self.size, self.rows, self.pieces = size, rows, pieces
        self.depth = self.work = 0  # how deep heavy maps nest, and how many one product applies
        for piece in pieces:
            self.depth = max(self.depth, *(1 + form.depth for form in piece.inputs))
            self.work += (piece.core is not None) + sum(form.work for form in piece.inputs)

    @property
    def is_zero(self) -> bool:
        return self.rows is None and not self.pieces

    def mapped(self, outer: Rows) -> Linear:
        """outer @ self."""
        if outer.height == 0 or outer.width == 0 or self.size == 0:
            return Linear(outer.height)
        if self.pieces and outer.height == 1 and outer.width > 1:
            return Linear(1, self.pullback(outer.adjoint(np.ones(1), self.size)))
        widest = max([self.rows.width if self.rows else 1, *(p.left.width for p in self.pieces if p.left)])
        stored = self.size * widest + outer.columns.size
        if outer.columns.size * widest > 8 * stored + 20 * LIGHT_ENTRIES:
            return Linear(outer.height, None, (Piece(outer, None, (self,)),))
        light = Linear(outer.height, None if self.rows is None else outer.after(self.rows))
        return add_linear([light, *(_mapped_piece(piece, outer) for piece in self.pieces)]) if self.pieces else light

    def times(self, factor: Numbers) -> Linear:
        """Each row times its factor."""
        if not self.pieces:
            return self if self.rows is None else Linear(self.size, self.rows.times(factor))
        pieces = tuple(
            Piece((p.left or Rows.picking(np.arange(self.size))).times(factor), p.core, p.inputs) for p in self.pieces
        )
        return Linear(self.size, None if self.rows is None else self.rows.times(factor), pieces)

    def through(self, core: LinOp) -> Linear:
        """core @ self."""
        height = core.shape[0]
        if self.is_zero or height == 0 or self.size == 0:
            return Linear(height)
        if height == 1:
            return Linear(
                1,
                self.pullback(core.data[0] if isinstance(core, Matrix) and core.is_dense else core.adjoint(np.ones(1))),
            )
        if self.rows is not None and not self.pieces and isinstance(core, Matrix) and core.is_dense:
            if self.rows.width == 1 and core.entries <= LIGHT_ENTRIES:
                return Linear(height, Rows.on_columns(self.rows.columns, core.data * self.rows.values.T))
            if max(height, self.size) * self.rows.columns.size <= 4 * LIGHT_ENTRIES:
                used, inner = self.rows.condensed()
                return Linear(height, Rows.on_columns(used, core.data @ inner))
        return Linear(height, None, (Piece(None, core, (self,)),))

    def pullback(self, y: Array) -> Rows | None:
        """The single row yᵀ @ self."""
        parts = []
        if self.rows is not None:
            parts.append(Rows(self.rows.columns.reshape(1, -1), (self.rows.values * y[:, None]).reshape(1, -1)))
        for piece in self.pieces:
            inner = y if piece.left is None else piece.left.adjoint(y, piece.inner_size)
            inner, start = inner if piece.core is None else piece.core.adjoint(inner), 0
            for form in piece.inputs:
                if (row := form.pullback(inner[start : start + form.size])) is not None:
                    parts.append(row)
                start += form.size
        return Rows.adding(parts) if parts else None

    def single_entries(self) -> tuple[Array, Array] | None:
        """The column and value of each row, if no row touches two columns."""
        return None if self.pieces or self.rows is None else self.rows.single_entries()


def _mapped_piece(piece: Piece, outer: Rows) -> Linear:
    left = outer if piece.left is None else outer.after(piece.left)
    core = piece.core
    if isinstance(core, Matrix) and 8 * left.columns.size <= core.shape[0]:
        # A few rows of big data, as in a loop over (D @ x)[i]: keep those rows and let go of the rest.
        block = core.data[left.columns.ravel()]
        if left.columns.size * core.shape[1] <= LIGHT_ENTRIES:
            block = as_dense(block)
        regrouped = Rows(np.arange(left.columns.size).reshape(left.columns.shape), left.values)
        picked = stack_linear(piece.inputs).through(Matrix(block))
        if not picked.pieces:
            return picked.mapped(regrouped)
        return Linear(left.height, None, (Piece(regrouped, Matrix(block), piece.inputs),))
    return Linear(left.height, None, (Piece(left, core, piece.inputs),))


def add_linear(forms: Sequence[Linear]) -> Linear:
    present = [form for form in forms if form.rows is not None or form.pieces]
    if len(present) <= 1:
        return (present or forms)[0]
    light = [form.rows for form in present if form.rows is not None]
    pieces = tuple(piece for form in present for piece in form.pieces)
    return Linear(forms[0].size, Rows.adding(light) if light else None, pieces)


def stack_linear(forms: Sequence[Linear]) -> Linear:
    if len(forms) == 1:
        return forms[0]
    size = sum(form.size for form in forms)
    light = [form.rows for form in forms if form.rows is not None]
    if not any(form.pieces for form in forms):
        if not light:
            return Linear(size)
        padded = size * max(rows.width for rows in light)
        if padded <= LIGHT_ENTRIES + 4 * (size + sum(rows.columns.size for rows in light)):
            parts = [f.rows or Rows.picking(np.zeros(f.size, dtype=np.intp), np.zeros(f.size)) for f in forms]
            return Linear(size, Rows.stacking(parts))
    return Linear(size, None, (Piece(None, None, tuple(forms)),))


class Affine:
    """linear(x) + offset, flat in C order. An offset of None is zero."""

    __slots__ = ("linear", "offset")

    def __init__(self, linear: Linear, offset: Array | None = None) -> None:
        self.linear, self.offset = linear, offset

    @staticmethod
    def constant(values: Array) -> Affine:
        return Affine(Linear(values.size), values.ravel())

    @property
    def size(self) -> int:
        return self.linear.size

    def full_offset(self) -> Array:
        return np.zeros(self.size) if self.offset is None else self.offset

    def take(self, index: Array) -> Affine:
        linear = self.linear
        if linear.pieces or not len(index):
            linear = linear.mapped(Rows.picking(index))
        else:
            linear = Linear(len(index), None if linear.rows is None else linear.rows.take(index))
        return Affine(linear, None if self.offset is None else self.offset[index])

    def mapped(self, outer: Rows) -> Affine:
        return Affine(self.linear.mapped(outer), None if self.offset is None else outer.forward(self.offset))

    def times(self, factor: Numbers) -> Affine:
        return Affine(self.linear.times(factor), None if self.offset is None else self.offset * factor)

    def through(self, core: LinOp) -> Affine:
        return Affine(self.linear.through(core), None if self.offset is None else core.forward(self.offset))


def add_affine(forms: Sequence[Affine]) -> Affine:
    offsets = [form.offset for form in forms if form.offset is not None]
    return Affine(add_linear([form.linear for form in forms]), sum(offsets[1:], offsets[0]) if offsets else None)


def stack_affine(forms: Sequence[Affine]) -> Affine:
    if len(forms) == 1:
        return forms[0]
    shifted = any(form.offset is not None for form in forms)
    offset = np.concatenate([form.full_offset() for form in forms]) if shifted else None
    return Affine(stack_linear([form.linear for form in forms]), offset)
