"""A big matrix that both f and h read, as in a smooth loss of `D @ x` under limits on `D @ x`, is applied once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from adamodel._typing import Array
from adamodel.canon.groups import Group
from adamodel.linops.base import Matrix
from adamodel.linops.forms import Linear


class Remembering(Matrix):
    """It keeps its last product, since a method asks for Bx and Ax at the same x."""

    _last: tuple[Array, Array] | None = None

    def forward(self, x: Array) -> Array:
        if (last := self._last) is None or not np.array_equal(last[0], x):
            last = self._last = x.copy(), super().forward(x)
        return last[1]


def _matrices(groups: Sequence[Group]) -> list[Matrix]:
    cores = (piece.core for group in groups for linear in group.linears for piece in linear.pieces)
    return [core for core in cores if isinstance(core, Matrix)]


def common_matrices(smooth: Sequence[Group], others: Sequence[Group]) -> list[Matrix]:
    """Every use, on either side, of data that both sides use."""
    ours = _matrices(smooth)
    theirs = _matrices(others) if ours else []
    common = {id(core.data) for core in ours} & {id(core.data) for core in theirs}
    return [core for core in ours + theirs if id(core.data) in common]


def sharing(linear: Linear, shared: dict[int, Remembering]) -> Linear:
    """The form with the maps of `shared`, which has them by the id of their data."""
    if not (shared and linear.pieces):
        return linear
    pieces = (
        piece._replace(core=shared.get(id(piece.core.data), piece.core)) if isinstance(piece.core, Matrix) else piece
        for piece in linear.pieces
    )
    return Linear(linear.size, linear.rows, tuple(pieces))
