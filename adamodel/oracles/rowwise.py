"""Reductions of each row to a column, by whichever NumPy route is fastest for the shape."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers

TINY = 1e-300  # keeps 0/0 at 0


def _many_and_short(u: Array) -> bool:
    return u.ndim == 2 and len(u) > 64 and u.shape[1] <= 32


def row_sum(u: Array) -> Array:
    return (u @ np.ones(u.shape[1]))[:, None] if _many_and_short(u) else np.add.reduce(u, axis=-1, keepdims=True)


def row_max(u: Array) -> Array:
    return np.maximum.reduce(np.asfortranarray(u) if _many_and_short(u) else u, axis=-1, keepdims=True)


def row_dot(u: Array, v: Array) -> Array:
    if _many_and_short(u) and u.shape[1] <= 8 and u.shape == v.shape:
        return row_sum(u * v)
    return np.einsum("...i,...i->...", u, v)[..., None]


def row_norm(u: Array) -> Array:
    return np.sqrt(row_dot(u, u))


def descending_sums(u: Array) -> tuple[Array, Array]:
    """The sums of the 1, 2, ... largest entries of each row, and those counts."""
    return np.sort(u, axis=1)[:, ::-1].cumsum(axis=1), np.arange(1.0, u.shape[1] + 1)


def water_level(u: Array, excess: Numbers) -> Array:
    """The θ at which the entries of a row exceed θ by `excess` in all."""
    sums, counts = descending_sums(u)
    return row_max((sums - excess) / counts)


def some_rows(column: Numbers, rows: Index) -> Numbers:
    """Some rows of a column, or the float that stands for all of them."""
    return column[rows] if isinstance(column, np.ndarray) and column.ndim else column


def stacked(columns: Sequence[Numbers], counts: Sequence[int]) -> Numbers:
    """Floats or columns, one below the other; a float if they are all that float."""
    if all(isinstance(column, float) for column in columns):
        return columns[0] if min(columns) == max(columns) else np.repeat(columns, counts)[:, None]
    return np.concatenate([np.broadcast_to(column, (n, 1)) for column, n in zip(columns, counts, strict=True)])
