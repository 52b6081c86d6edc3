"""Newton systems with diagonal weights and a narrow band, as differences along a line give."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.base import LinOp
from adamodel.oracles.blocks import BlockCurvature
from adamodel.solvers.linsys.factors import banded_cholesky
from adamodel.solvers.linsys.system import System

WIDEST_BAND = 8


def bandwidth(rows: Explicit) -> int:
    """The longest distance between two entries of one row, which is the bandwidth of any weighted Gram matrix."""
    starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
    if not len(starts):
        return 0
    return int((np.maximum.reduceat(rows.indices, starts) - np.minimum.reduceat(rows.indices, starts)).max())


class BandedSystem(System):
    """The band is linear in the weights, so one sparse product fills it."""

    def __init__(self, size: int, maps: Sequence[LinOp], rows: Explicit, fallback: System) -> None:
        """`rows` is the maps, one below the other."""
        super().__init__(size, maps, None)
        self.width, self._fallback = bandwidth(rows) + 1, fallback
        lengths = np.diff(rows.indptr)
        lines = np.repeat(np.arange(len(lengths)), lengths)
        places, sources, values = [], [], []
        for gap in range(lengths.max(initial=1)):  # each pair of entries of one row
            first = np.flatnonzero(lines[: len(lines) - gap] == lines[gap:])
            left, right = rows.indices[first].astype(np.intp), rows.indices[first + gap]
            places.append(np.minimum(left, right) * self.width + np.abs(left - right))
            sources.append(lines[first])
            values.append(rows.data[first] * rows.data[first + gap])
        where = np.concatenate(places), np.concatenate(sources)
        self._fill = sp.coo_array((np.concatenate(values), where), shape=(size * self.width, len(lengths)))
        self.microseconds = 50 + 0.002 * self._fill.nnz + 0.02 * size * self.width

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        def band() -> Array:
            filled = (self._fill @ np.concatenate([weight.diagonal for weight in weights])).reshape(-1, self.width)
            filled[:, 0] += own.diagonal
            return filled

        inverse = banded_cholesky(band)
        return self._fallback.solve(own, weights, rhs, accuracy) if inverse is None else inverse(rhs)
