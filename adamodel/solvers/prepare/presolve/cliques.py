"""A tree of cliques that covers the pattern of a symmetric matrix, and the completion of a matrix known on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp

from adamodel._typing import Array

SLIGHT = 1e-12  # relative; a completion lifts the eigenvalues of each clique to at least this


@dataclass
class CliqueTree:
    """Each vertex has one home. A clique holds the vertices at home in it, and a separator that lies in its parent.

    Children come before their parents, and the last clique is the root.
    """

    homes: Array
    parents: list[int]
    separators: list[Array]

    @staticmethod
    def of(side: int, rows: Array, columns: Array) -> CliqueTree:
        """The maximal cliques of a Cholesky factor, for entries with rows < columns, under a minimum degree order."""
        every = np.arange(side)
        values = np.concatenate([np.full(len(rows), -1.0), np.full(side, float(side))])
        upper = sp.csc_matrix((values, (np.append(rows, every), np.append(columns, every))), shape=(side, side))
        factor, _, order = qdldl.Solver(upper, upper=True).factors()
        starts, below = factor.indptr.tolist(), order[factor.indices]
        has_parent = np.diff(factor.indptr) > 0
        parents, roots = np.full(side, -1), np.flatnonzero(~has_parent)
        parents[has_parent] = factor.indices[factor.indptr[:-1][has_parent]]
        parents[roots[:-1]] = roots[1:]  # parts that share nothing may still share a cone
        tree = CliqueTree(order.argsort(), parents.tolist(), [below[starts[j] : starts[j + 1]] for j in range(side)])
        return tree.merged(None)

    @cached_property
    def sizes(self) -> Array:
        return np.bincount(self.homes) + [len(separator) for separator in self.separators]

    def merged(self, prices: Sequence[float] | None) -> CliqueTree:
        """Join each clique to its parent if that costs no more. Without prices by size, only if it holds it."""
        sizes, count = self.sizes.tolist(), len(self.parents)
        into = list(range(count))
        for child, parent in enumerate(self.parents[:-1]):
            size = sizes[parent] + sizes[child] - len(self.separators[child])
            if size == sizes[child] if prices is None else prices[size] <= prices[sizes[child]] + prices[sizes[parent]]:
                sizes[parent], into[child] = size, parent
        kept = [clique for clique in range(count) if into[clique] == clique]
        numbers = dict(zip(kept, range(len(kept)), strict=True))
        for clique in reversed(range(count)):
            numbers[clique] = numbers[into[clique]]
        parents = [numbers[self.parents[clique]] for clique in kept[:-1]]
        homes = np.array([numbers[clique] for clique in range(count)])[self.homes]
        return CliqueTree(homes, [*parents, -1], [self.separators[clique] for clique in kept])

    @cached_property
    def members(self) -> list[Array]:
        """The vertices of each clique, separator first."""
        order, ends = self.homes.argsort(kind="stable"), [0, *np.bincount(self.homes).cumsum().tolist()]
        return [np.concatenate([shared, order[ends[k] : ends[k + 1]]]) for k, shared in enumerate(self.separators)]

    def completed(self, partial: Array) -> Array:
        """A positive semidefinite matrix that agrees with `partial` on the cliques (Grone, Johnson, Sá and Wolkowicz).

        A clique that a solver's error has left slightly indefinite has its diagonal raised by that error first.
        """
        matrix, lifts = partial.copy(), np.zeros(len(partial))
        for members in self.members:
            values = np.linalg.eigvalsh(partial[members[:, None], members])
            lifts[members] = np.maximum(lifts[members], SLIGHT * abs(values[-1]) - 1.5 * values[0])
        matrix.flat[:: len(matrix) + 1] += lifts
        is_placed = np.zeros(len(matrix), dtype=bool)
        for members, shared in zip(reversed(self.members), reversed(self.separators), strict=True):
            own, is_placed[shared] = members[len(shared) :], False
            others, shared = np.flatnonzero(is_placed), shared[matrix[shared, shared] > 0]
            is_placed[members] = True
            # As in a Gaussian model: given the separator, the new vertices are independent of all the others.
            weights = np.linalg.solve(matrix[shared[:, None], shared], matrix[shared[:, None], own])
            block = weights.T @ matrix[shared[:, None], others]
            matrix[own[:, None], others], matrix[others[:, None], own] = block, block.T
        return matrix
