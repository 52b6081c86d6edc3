"""The saddle-point system as a sparse matrix. It is quasi-definite, so any order of elimination will do in theory.

Dense rows and columns come last in the order that qdldl finds. But an equation that is eliminated before its unknowns
has only the regularization for a pivot, and swamps them. So the unknowns that can go first are eliminated here.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import scale_explicit
from adamodel.solvers.linsys.ldl import Ldl, pairs_in_rows
from adamodel.solvers.linsys.saddle import ConeWeights, Pattern, Saddle, Weights, pivoting_units

WIDEST_BLOCK = 10  # a wider cone with two spikes takes two extra unknowns instead of a dense block
LONGEST_COLUMN = 40  # a longer one would leave a dense block behind


def _is_expanded(cone: ConeWeights) -> bool:
    return cone.spiked and cone.width > WIDEST_BLOCK


class SparseSaddle(Saddle):
    regularization = 1e-13

    @staticmethod
    def entries(pattern: Pattern) -> float:
        """In one triangle."""
        cones = sum(c.count * c.width * (3 if _is_expanded(c) else (c.width + 1) / 2) for c in pattern.cones)
        blocks = sum(places.size * (places.shape[1] + 1) / 2 for places in pattern.blocks)
        own = 0 if pattern.P is None else pattern.P.size / 2
        return pattern.A.nnz + own + cones + blocks + sum(pattern.A.shape)

    def __init__(self, pattern: Pattern, memory: dict[str, Any], rival: float) -> None:
        """`rival` is the price of the best other way."""
        super().__init__(pattern)
        self._rival = rival
        width, order = self.width, self.width + self.height
        places, fixed = [(width + pattern.lines, pattern.A.indices)], [pattern.A.data]
        self._own = np.zeros(width)
        if pattern.P is not None:
            entries = sp.coo_array(pattern.P)
            above, self._own = entries.row < entries.col, entries.diagonal()
            places.append((entries.row[above], entries.col[above]))
            fixed.append(entries.data[above])
        self._fixed, simple = sum(map(len, fixed)), np.arange(width + len(pattern.yielding))
        self._block_pairs = [np.triu_indices(block.shape[1], 1) for block in pattern.blocks]
        places.append((simple, simple))
        places += [(block[:, i], block[:, j]) for block, (i, j) in zip(pattern.blocks, self._block_pairs, strict=True)]
        self._cone_pairs = [None if _is_expanded(cone) else np.triu_indices(cone.width) for cone in pattern.cones]
        for cone, pairs in zip(pattern.cones, self._cone_pairs, strict=True):
            own = width + cone.places
            if pairs is not None:
                places.append((own[pairs[0]], own[pairs[1]]))
                continue
            extra = np.arange(order, order := order + 2 * cone.count)
            places += [(own, own), *((own, np.tile(half, cone.width)) for half in np.split(extra, 2)), (extra, extra)]
        self._order, self._extra = order, np.zeros(order - width - self.height)
        self._rows, self._columns = (np.concatenate([pair[side].ravel() for pair in places]) for side in (0, 1))
        self._values = np.zeros(len(self._rows))
        self._values[: self._fixed] = np.concatenate(fixed)
        self._reduce(memory)

    def _reduce(self, memory: dict[str, Any]) -> None:
        pattern, A = self.pattern, self.pattern.A
        is_equation = np.append(~pattern.yielding, np.zeros(self.height - len(pattern.yielding), dtype=bool))
        gone = pattern.held & ~pattern.coupled & (np.bincount(A.indices, is_equation[pattern.lines], self.width) > 0)
        gone &= np.bincount(A.indices, minlength=self.width) <= min(LONGEST_COLUMN, 10 + 0.1 * self.height)
        stays = np.append(~gone, np.ones(self._order - self.width, dtype=bool))
        self._gone, self._kept, renumbered = np.flatnonzero(gone), np.flatnonzero(stays), np.cumsum(stays) - 1
        rows, columns = self._rows, self._columns
        if len(self._gone):
            links = A.T.tocsr()[self._gone]
            links = sp.csr_array(
                (links.data, renumbered[self.width + links.indices], links.indptr), (len(self._gone), len(self._kept))
            )
            self._links, self._links_back = links, links.T
            self._pairs, remaining = pairs_in_rows(links), stays[columns]
            rows, columns = (
                np.concatenate((renumbered[own[remaining]], links.indices[pair]))
                for own, pair in zip((rows, columns), self._pairs, strict=True)
            )
            self._remaining = remaining
        if "places" not in memory or not all(map(np.array_equal, (rows, columns), memory["places"])):
            memory["ldl"], memory["places"] = Ldl(len(self._kept), rows, columns), (rows, columns)
        self.ldl: Ldl = memory["ldl"]
        self._terms = len(rows)

    @cached_property
    def _assembly(self) -> Explicit:
        """From the values, followed by the inverse pivots of the unknowns that are gone, to what is factored."""
        links, (first, second) = self._links, self._pairs
        lengths = np.diff(links.indptr)
        starts = np.cumsum(np.concatenate(([0], self._remaining, lengths * (lengths + 1) // 2)))
        factors = np.concatenate((np.ones(self._terms - len(first)), -links.data[first] * links.data[second]))
        return sp.csc_array((factors, self.ldl.slots, starts), shape=(len(self.ldl.keys), len(starts) - 1))

    @cached_property
    def _whole(self) -> tuple[Explicit, Array]:
        """Both triangles as a CSR matrix, and where its data is to be found among the values."""
        rows, columns = self._rows, self._columns
        apart = np.flatnonzero(rows != columns)
        places = np.concatenate((rows, columns[apart])), np.concatenate((columns, rows[apart]))
        matrix = sp.coo_array((np.concatenate((np.arange(len(rows)), apart)), places), (self._order,) * 2).tocsr()
        sources, matrix.data = matrix.data, np.zeros(matrix.nnz)
        return matrix, sources

    @property
    def microseconds(self) -> float:  # type: ignore[override]
        fill = self.ldl.fill(self._rival)
        return (
            100 + fill.microseconds + 0.008 * (fill.entries + len(self._values) + self._terms / 4) + 0.04 * self._order
        )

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
        matrix, sources = self._whole
        self._values.take(sources, out=matrix.data)
        return self._factor(diagonal, np.concatenate((shifts, self._extra)))

    def _factor(self, diagonal: Array, shifts: Array) -> bool:
        if not len(self._gone):
            return self.ldl.factor(self._values, shifts)
        self._gives = 1 / (diagonal + shifts[: self.width])[self._gone]
        return self.ldl.factor_summed(self._assembly @ np.concatenate((self._values, self._gives)), shifts[self._kept])

    def _substitute(self, rhs: Array) -> Array:
        if not len(self._gone):
            return self.ldl.solve(rhs)
        solution, own = np.empty(len(rhs)), rhs[self._gone]
        solution[self._kept] = rest = self.ldl.solve(rhs[self._kept] - self._links_back @ (self._gives * own))
        solution[self._gone] = self._gives * (own - self._links @ rest)
        return solution

    def substitute(self, rhs: Array) -> Array:
        return (
            self._substitute(np.concatenate((rhs, self._extra)))[: len(rhs)]
            if len(self._extra)
            else self._substitute(rhs)
        )

    def product(self, vector: Array) -> Array:
        order, matrix = len(vector), self._whole[0]
        if not len(self._extra):
            return matrix @ vector
        # The extra unknowns have ±1 on the diagonal, so one product finds them and a second one uses them.
        padded = np.concatenate((vector, self._extra))
        padded[order:] = -(matrix @ padded)[order:] * matrix.data[matrix.indptr[order + 1 :] - 1]
        return (matrix @ padded)[:order]


class PivotedSaddle(SparseSaddle):
    """The same matrix by an LU factor with pivoting, for when no regularization is both small and stable enough."""

    regularization, pivots = 1e-15, True

    @property
    def microseconds(self) -> float:  # type: ignore[override]
        """A pivot can fall on any long row, and then the factor is dense from there on."""
        longest = float(np.diff(self._whole[0].indptr).max())
        return 500 + 5 * super().microseconds + 1e-4 * longest**2 * self._order

    def _factor(self, diagonal: Array, shifts: Array) -> bool:
        from scipy.sparse.linalg import splu

        matrix = self._whole[0]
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
