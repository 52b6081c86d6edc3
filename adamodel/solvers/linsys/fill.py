"""How much a sparse factor will fill in. qdldl gives no count before it factors, and then cannot be stopped.

So the count is taken for an order of our own: rounds of least degree, then a profile for what is left, and dense rows
last. The order that qdldl finds is seldom worse.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit

MICROSECONDS_PER_OPERATION = 5e-4  # qdldl works one entry at a time
MOST_ROUNDS = 12


class Fill(NamedTuple):
    entries: float
    operations: float

    @staticmethod
    def of(column_counts: Array) -> Fill:
        counts = column_counts.astype(float)
        return Fill(float(counts.sum()), float(counts @ counts) / 2)

    @property
    def microseconds(self) -> float:
        return MICROSECONDS_PER_OPERATION * self.operations + 4e-3 * self.entries


def _profile(graph: Explicit) -> Array:
    """Column counts of the envelope in the reverse Cuthill-McKee order, which holds all the fill of that order."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = graph.shape[0]
    rank = np.empty(size, dtype=np.intp)
    rank[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    firsts = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
    return np.cumsum(np.bincount(firsts, minlength=size)) - np.arange(1, size + 1)


def bounded_fill(triangle: Explicit, enough: float) -> Fill:
    """For one triangle of a symmetric matrix with its whole diagonal. It stops at a price of `enough`."""
    size = triangle.shape[0]
    if (full := Fill.of(np.arange(size))).microseconds <= enough:
        return full
    matrix = sp.csr_array((np.ones(triangle.nnz, dtype=bool), triangle.indices, triangle.indptr), shape=triangle.shape)
    graph = matrix = sp.csr_array(matrix + matrix.T)
    degrees = np.diff(matrix.indptr)
    sparse = degrees <= max(10 * size**0.5, 16)
    border = size - int(sparse.sum())
    graph = graph[sparse][:, sparse] if border else graph
    done, best = [np.arange(border)], full
    for count in range(MOST_ROUNDS):
        left = graph.shape[0]
        rest = _profile(graph) if left and (count % 2 or not count) else np.arange(left)
        best = min(best, Fill.of(np.concatenate([*done, rest + border])), key=lambda fill: fill.operations)
        if not left or best.microseconds <= enough:
            break
        degrees = np.diff(graph.indptr)
        # Ties are broken by a fixed scramble, so that a regular mesh still yields many pivots in a round.
        priority = degrees + (np.arange(left) * 0.6180339887) % 1
        chosen = priority <= np.minimum.reduceat(priority[graph.indices], graph.indptr[:-1])
        chosen &= degrees <= max(np.median(degrees), 2 * degrees.min())
        if chosen.sum() < 0.02 * left or (degrees[chosen].astype(float) ** 2).sum() > 20 * matrix.nnz:
            break
        done.append(degrees[chosen] - 1 + border)
        others = graph[~chosen]
        links = others[:, chosen]
        graph = sp.csr_array(others[:, ~chosen] + links @ links.T)
    return best
