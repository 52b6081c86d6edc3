"""From linear forms to one map that is fast to apply."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.linops.arrays import compact, prefers_dense
from adamodel.linops.base import Framed, LinOp, Matrix, Product, Sum, settled
from adamodel.linops.forms import Linear, Piece
from adamodel.linops.rows import Rows


def assemble(forms: Sequence[Linear], renumbered: Array, width: int) -> LinOp:
    """Stack the forms. Their column j becomes column `renumbered[j]` of `width`."""
    operator = _stack(forms, renumbered, width)
    if isinstance(operator, Framed) and isinstance(operator.core, Matrix) and operator.entries > 30_000:
        plain = operator.left is None and operator.right is None and operator.core.shape == operator.shape
        if plain and isinstance(operator.source, slice) and isinstance(operator.target, slice):
            return operator.core
        if operator.entries > 8 * sum(operator.shape):
            return operator
    return settled(operator)


def _stack(forms: Sequence[Linear], renumbered: Array, width: int) -> LinOp:
    light: list[tuple[int, Rows]] = []
    sharing: dict[tuple[int, ...], list[tuple[int, Piece]]] = {}
    pending, height = list(reversed(forms)), 0
    while pending:
        form = pending.pop()
        if form.rows is None and len(form.pieces) == 1 and form.pieces[0][:2] == (None, None):
            pending.extend(reversed(form.pieces[0].inputs))
            continue
        if form.rows is not None:
            light.append((height, form.rows))
        for piece in form.pieces:
            # Terms that use one matrix on one argument share its products.
            data = piece.core.data if isinstance(piece.core, Matrix) else piece.core
            sharing.setdefault((id(data), *map(id, piece.inputs)), []).append((height, piece))
        height += form.size
    parts = [_place(uses, renumbered, (height, width), len(sharing)) for uses in sharing.values()]
    if light or not parts:
        parts.append(_merge(light, renumbered, (height, width)))
    return parts[0] if len(parts) == 1 else Sum(parts)


def _merge(
    light: Sequence[tuple[int, Rows]], renumbered: Array | None, shape: tuple[int, int], among: int = 1
) -> Matrix:
    """One matrix from light rows, each set given with the row that it starts at.

    If it is `among` many that will be added up, they pay for one call together, which cannot excuse all their zeros.
    """
    if not light or 0 in shape:
        return Matrix(np.zeros(shape) if prefers_dense(shape, 0) else sp.csr_array(shape))
    values = np.concatenate([rows.values.ravel() for _, rows in light])
    columns = np.concatenate([rows.columns.ravel() for _, rows in light])
    lines = np.concatenate([np.arange(start, start + rows.height).repeat(rows.width) for start, rows in light])
    if renumbered is not None:
        columns = renumbered[columns]
    if prefers_dense((among * shape[0], shape[1]), among * len(values)):
        return Matrix(np.bincount(lines * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape))
    stored = values != 0
    places = tuple(index[stored].astype(np.int32 if max(shape) < 2**31 else np.int64) for index in (lines, columns))
    return Matrix(sp.csr_array((values[stored], places), shape=shape))


def _unless_ones(values: Array) -> Array | None:
    return None if (values == 1).all() else values


def _place(uses: Sequence[tuple[int, Piece]], renumbered: Array, shape: tuple[int, int], among: int) -> LinOp:
    """One heavy map, with whatever selects and scales its input and output."""
    start, piece = uses[0]
    core, source, right = piece.core, None, None
    picked = piece.inputs[0].single_entries() if len(piece.inputs) == 1 and core is not None else None
    if picked is not None:
        source, right = compact(renumbered[picked[0]]), _unless_ones(picked[1])
    if core is None or not (isinstance(source, slice) or source is not None and len(np.unique(source)) == len(source)):
        inner = assemble(piece.inputs, renumbered, shape[1])
        core, source, right = inner if core is None else Product(core, inner), None, None
    height, left = core.shape[0], piece.left
    if len(uses) == 1 and (left is None or left.columns.shape == (height, 1) and _in_order(left.columns[:, 0])):
        factors = None if left is None else _unless_ones(left.values[:, 0])
        return Framed(core, shape, target=slice(start, start + height), left=factors, source=source, right=right)
    spread = [(first, use.left or Rows.picking(np.arange(height))) for first, use in uses]
    return Product(
        _merge(spread, None, (shape[0], height), among), Framed(core, (height, shape[1]), source=source, right=right)
    )


def _in_order(index: Array) -> bool:
    return isinstance(compact(index), slice)
