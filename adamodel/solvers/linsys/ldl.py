"""Sparse LDLᵀ factors by qdldl, with one ordering and one symbolic analysis for all matrices of a pattern."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import scale_explicit
from adamodel.solvers.linsys.fill import Fill, bounded_fill
from adamodel.solvers.linsys.saddle import Pattern, Saddle, Weights, pivoting_units

WIDEST_BLOCK = 10  # a wider cone with two spikes takes two extra unknowns instead of a dense block


class Ldl:
    """Symmetric matrices with entries at the distinct places (rows, columns) of one triangle, diagonal included."""

    def __init__(self, size: int, rows: Array, columns: Array) -> None:
        self.size, self._solver = size, None  # type: int, Any
        low, high = np.minimum(rows, columns), np.maximum(rows, columns)
        apart = np.flatnonzero(low != high)
        labels = np.concatenate((np.arange(len(low)), apart))
        places = np.concatenate((high, low[apart])), np.concatenate((low, high[apart]))
        whole = sp.coo_array((labels, places), shape=(size, size)).tocsr()
        self.sources = whole.data
        self.matrix = sp.csr_array((np.ones(whole.nnz), whole.indices, whole.indptr), shape=whole.shape)
        lines = np.repeat(np.arange(size), np.diff(whole.indptr))
        kept = whole.indices <= lines  # the rows of the lower triangle are the columns of the upper one
        self._upper_sources = self.sources[kept]
        starts = np.append(0, np.cumsum(np.bincount(lines[kept], minlength=size)))
        self._upper = sp.csc_matrix((np.ones(len(low)), whole.indices[kept], starts), shape=whole.shape)
        self._diagonal = starts[1:] - 1

    @cached_property
    def fill(self) -> Fill:
        """A bound before the first factor, and the real fill after it."""
        return bounded_fill(self.matrix)

    def factor(self, values: Array, shifts: Array) -> bool:
        """Of the matrix with `shifts` added to its diagonal. `matrix` holds it without them."""
        import qdldl

        values.take(self.sources, out=self.matrix.data)
        values.take(self._upper_sources, out=self._upper.data)
        self._upper.data[self._diagonal] += shifts
        try:
            if self._solver is not None:
                self._solver.update(self._upper, upper=True)
                return True
            self._solver = qdldl.Solver(self._upper, upper=True)
        except (RuntimeError, ValueError):  # a pivot is exactly zero
            return False
        if "fill" in vars(self) and self.fill.microseconds > 3000:
            self.fill = Fill.of(np.diff(self._solver.factors()[0].indptr))
        return True

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(rhs)


class SparseSaddle(Saddle):
    """The system is quasi-definite, so any order of elimination will do. Dense rows and columns come last."""

    regularization = 1e-12

    @staticmethod
    def entries(pattern: Pattern) -> float:
        """In one triangle."""
        cones = sum(c.count * c.width * (3 if _is_expanded(c) else (c.width + 1) / 2) for c in pattern.cones)
        blocks = sum(places.size * (places.shape[1] + 1) / 2 for places in pattern.blocks)
        own = 0 if pattern.P is None else pattern.P.size / 2
        return pattern.A.nnz + own + cones + blocks + sum(pattern.A.shape)

    def __init__(self, pattern: Pattern, memory: dict[str, Any]) -> None:
        super().__init__(pattern)
        width, order = self.width, self.width + self.height
        rows, columns, fixed = [width + pattern.lines], [pattern.A.indices], [pattern.A.data]
        self._own = np.zeros(width)
        if pattern.P is not None:
            entries = sp.coo_array(pattern.P)
            above, self._own = entries.row < entries.col, entries.diagonal()
            rows.append(entries.row[above]), columns.append(entries.col[above]), fixed.append(entries.data[above])
        self._fixed = sum(map(len, fixed))
        simple = np.arange(width + len(pattern.yielding))
        rows.append(simple), columns.append(simple)
        self._block_pairs = [np.triu_indices(places.shape[1], 1) for places in pattern.blocks]
        for places, (first, second) in zip(pattern.blocks, self._block_pairs, strict=True):
            rows.append(places[:, first].ravel()), columns.append(places[:, second].ravel())
        self._cone_pairs = [None if _is_expanded(cone) else np.triu_indices(cone.width) for cone in pattern.cones]
        for cone, pairs in zip(pattern.cones, self._cone_pairs, strict=True):
            places = width + cone.places
            if pairs is not None:
                rows.append(places[pairs[0]].ravel()), columns.append(places[pairs[1]].ravel())
                continue
            extra = np.arange(order, order := order + 2 * cone.count)
            rows += [places.ravel()] * 3 + [extra]
            columns += [places.ravel(), *(np.tile(half, cone.width) for half in np.split(extra, 2)), extra]
        self._extra = np.zeros(order - width - self.height)
        self._values = np.zeros(sum(map(len, rows)))
        self._values[: self._fixed] = np.concatenate(fixed)
        places = np.concatenate(rows), np.concatenate(columns)
        if "places" not in memory or not all(map(np.array_equal, places, memory["places"])):
            memory["ldl"], memory["places"] = Ldl(order, *places), places
        self.ldl: Ldl = memory["ldl"]

    @property
    def microseconds(self) -> float:  # type: ignore[override]
        fill = self.ldl.fill
        return 150 + fill.microseconds + 0.012 * (fill.entries + len(self._values)) + 0.05 * self.ldl.size

    def factor(self, weights: Weights, shifts: Array) -> bool:
        pattern, diagonal = self.pattern, self._own + weights.columns
        parts = [diagonal, -weights.rows]
        for places, pairs, blocks in zip(pattern.blocks, self._block_pairs, weights.blocks, strict=True):
            diagonal[places] += blocks.diagonal(axis1=1, axis2=2)
            parts.append(blocks[:, pairs[0], pairs[1]].ravel())
        for cone, kept in zip(pattern.cones, self._cone_pairs, strict=True):
            if kept is not None:
                parts.append(-cone.matrices()[kept].ravel())
                continue
            size, stretch, long, short = cone.spikes()
            parts += [np.tile(-size, cone.width), (np.sqrt(size * (stretch - 1)) * long).ravel()]
            parts += [(np.sqrt(size * (1 - 1 / stretch)) * short).ravel(), np.repeat([1.0, -1.0], cone.count)]
        np.concatenate(parts, out=self._values[self._fixed :])
        return self._factor(np.concatenate((shifts, self._extra)))

    def _factor(self, shifts: Array) -> bool:
        return self.ldl.factor(self._values, shifts)

    def _substitute(self, rhs: Array) -> Array:
        return self.ldl.solve(rhs)

    def substitute(self, rhs: Array) -> Array:
        if not len(self._extra):
            return self._substitute(rhs)
        return self._substitute(np.concatenate((rhs, self._extra)))[: len(rhs)]

    def product(self, vector: Array) -> Array:
        if not len(self._extra):
            return self.ldl.matrix @ vector
        # The extra unknowns have ±1 on the diagonal, so one product finds them and a second one uses them.
        order, matrix = len(vector), self.ldl.matrix
        padded = np.concatenate((vector, self._extra))
        padded[order:] = -(matrix @ padded)[order:] * matrix.data[matrix.indptr[order + 1 :] - 1]
        return (matrix @ padded)[:order]


class PivotedSaddle(SparseSaddle):
    """The same matrix by an LU factor with pivoting, for when no regularization is both small and stable enough."""

    regularization, pivots = 1e-15, True

    def _factor(self, shifts: Array) -> bool:
        from scipy.sparse.linalg import splu

        matrix = self.ldl.matrix
        self._values.take(self.ldl.sources, out=matrix.data)
        self._units = pivoting_units(matrix.diagonal(), shifts, self.regularization)
        scaled = scale_explicit(sp.csr_array(matrix + sp.diags_array(shifts)), self._units, self._units).T
        scaled.indices, scaled.indptr = scaled.indices.astype(np.intc), scaled.indptr.astype(np.intc)
        try:
            self._lu = splu(scaled, permc_spec="COLAMD", diag_pivot_thresh=0.1)
        except RuntimeError:  # exactly singular
            return False
        return True

    def _substitute(self, rhs: Array) -> Array:
        return self._units * self._lu.solve(self._units * rhs)


def _is_expanded(cone: Any) -> bool:
    return cone.spiked and cone.width > WIDEST_BLOCK


def upper_places(matrix: Explicit) -> tuple[Array, Array]:
    """For a CSR matrix: which entries are on or above the diagonal, and a number for the place of each of those."""
    lines = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    kept = lines <= matrix.indices
    return kept, lines[kept] * matrix.shape[0] + matrix.indices[kept]
