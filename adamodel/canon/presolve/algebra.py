"""What the steps need to know about linear forms, found without multiplying out any data."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit, Numbers
from adamodel.linops.base import LinOp, Matrix
from adamodel.linops.forms import LIGHT_ENTRIES, Affine, Linear, Piece
from adamodel.linops.rows import Rows
from adamodel.linops.structured import AlongAxis

ROUNDING = 1e-14  # relative


def image(linear: Linear, x: Array) -> Array:
    total = np.zeros(linear.size) if linear.rows is None else linear.rows.forward(x)
    for left, core, inputs in linear.pieces:
        inner = np.concatenate([image(form, x) for form in inputs])
        inner = inner if core is None else core.forward(inner)
        total = total + (inner if left is None else left.forward(inner))
    return total


def value_at(form: Affine, x: Array) -> Array:
    return image(form.linear, x) if form.offset is None else image(form.linear, x) + form.offset


def stored_columns(rows: Rows) -> Array:
    return rows.columns[rows.values != 0]


def flat_entries(parts: Sequence[Rows]) -> tuple[Array, Array]:
    """The columns of all their entries, and which of those are not padding."""
    columns = np.concatenate([rows.columns for rows in parts], axis=None)
    return columns, np.concatenate([rows.values for rows in parts], axis=None) != 0


def heavy_columns(linear: Linear, seen: set[int]) -> Iterator[Array]:
    """The unknowns that its heavy maps read, leaving out the inputs whose ids are in `seen`, and adding to that."""
    for piece in linear.pieces:
        for form in piece.inputs:
            if id(form) not in seen:
                seen.add(id(form))
                if form.rows is not None:
                    yield stored_columns(form.rows)
                yield from heavy_columns(form, seen)


def cancelled(first: Numbers, second: Numbers) -> Array:
    """Their sum, with zero where only rounding is left. The solver would scale a slope of 1e-17 up and follow it."""
    total = first + second
    return np.where(np.abs(total) < ROUNDING * np.abs(first), 0.0, total)


def plus_pullback(cost: Array, linear: Linear, weights: Array) -> Array:
    """cost + linearᵀ weights, likewise without what is only rounding."""
    if (row := linear.pullback(weights)) is None:
        return cost
    columns, values = row.columns[0], row.values[0]
    total = cost + np.bincount(columns, values, len(cost))
    return np.where(np.abs(total) < ROUNDING * np.bincount(columns, np.abs(values), len(cost)), 0.0, total)


def without(linear: Linear, dropped: Array) -> Linear:
    """With no entries on the unknowns of the mask `dropped`, which only its light rows may read."""
    if linear.rows is None:
        return linear
    values = np.where(dropped[linear.rows.columns], 0.0, linear.rows.values)
    used = values.any(axis=0)
    return Linear(
        linear.size, Rows(linear.rows.columns[:, used], values[:, used]) if used.any() else None, linear.pieces
    )


def _core_sign(first: LinOp | None, second: LinOp | None) -> float:
    """1 or −1 if the second map is that multiple of the first, as with `-A @ x`; else 0."""
    if first is second:
        return 1.0
    if isinstance(first, AlongAxis) and isinstance(second, AlongAxis):
        return _core_sign(first.core, second.core) * ((first.before, first.after) == (second.before, second.after))
    if not (isinstance(first, Matrix) and isinstance(second, Matrix)):
        return 0.0
    a, b = first.data, second.data
    if a is b:
        return 1.0
    if (first.shape, first.is_dense, first.entries) != (second.shape, second.is_dense, second.entries):
        return 0.0
    if not first.is_dense:
        if not (np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)):
            return 0.0
        a, b = a.data, b.data
    return next((sign for sign in (-1.0, 1.0) if (a[:1] == sign * b[:1]).all() and (a == sign * b).all()), 0.0)


def _same_input(first: Linear, second: Linear) -> bool:
    return first is second or ((factor := proportion(first, second)) is not None and bool((factor == 1).all()))


def proportion(first: Linear, second: Linear) -> Array | None:
    """For each row, the factor that turns the first form into the second; or None if some row has none.

    It compares how they are built, so it may miss a pair that is written in two quite different ways.
    """
    if first.size != second.size or len(first.pieces) != len(second.pieces) or first.is_zero:
        return None
    pairs = [] if first.rows is None and second.rows is None else [(first.rows, second.rows)]
    for ours, theirs in zip(first.pieces, second.pieces, strict=True):
        if len(ours.inputs) != len(theirs.inputs) or not all(map(_same_input, ours.inputs, theirs.inputs)):
            return None
        if not (sign := _core_sign(ours.core, theirs.core)):
            return None
        identity = Rows.picking(np.arange(first.size))
        pairs.append((ours.left or identity, (theirs.left or identity).times(sign)))
    before, after = [], []
    for a, b in pairs:
        if a is None or b is None or a.width != b.width:
            return None
        if not (a.columns == b.columns).all():
            a, b = _in_order(a), _in_order(b)
            if not (a.columns == b.columns).all():
                return None
        before.append(a.values)
        after.append(b.values)
    old, new = (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1) for parts in (before, after))
    if (old == -new).all():
        return np.full(first.size, -1.0)
    leading = np.arange(first.size), np.abs(old).argmax(axis=1)
    factor = new[leading] / old[leading]
    return factor if (np.abs(new - factor[:, None] * old) <= 1e-15 * np.abs(new)).all() else None


def _in_order(rows: Rows) -> Rows:
    order = np.arange(rows.height)[:, None], rows.columns.argsort(axis=1, kind="stable")
    return Rows(rows.columns[order], rows.values[order])


def as_linear(matrix: Explicit) -> Linear:
    """The form of a matrix whose columns are the unknowns."""
    height = matrix.shape[0]
    lines, columns = matrix.nonzero()
    if not len(lines):
        return Linear(height)
    counts = np.bincount(lines, minlength=height)
    if height * counts.max() > 8 * (len(lines) + height) + LIGHT_ENTRIES:  # too uneven for padded rows
        used = np.unique(columns)
        return Linear(len(used), Rows.picking(used)).through(Matrix(sp.csr_array(matrix)[:, used]))
    stored = np.arange(counts.max()) < counts[:, None]
    rows = Rows(np.zeros(stored.shape, dtype=np.intp), np.zeros(stored.shape))
    rows.columns[stored], rows.values[stored] = columns, matrix[lines, columns]
    return Linear(height, rows)


def stored_entries(linear: Linear) -> float:
    light = 0 if linear.rows is None else np.count_nonzero(linear.rows.values)
    return light + sum(map(_piece_entries, linear.pieces))


def _piece_entries(piece: Piece) -> float:
    """About as many as its matrix would have."""
    length = sum(form.size for form in piece.inputs)
    entries = sum(map(stored_entries, piece.inputs))
    entries = entries if piece.core is None else piece.core.entries * entries / max(length, 1)
    return entries if piece.left is None else entries * piece.left.columns.size / max(piece.inner_size, 1)
