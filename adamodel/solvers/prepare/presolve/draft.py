"""The numbers of a split form while rows and unknowns are taken out of it."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.linops.arrays import compact
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import FIELDS, PiecewiseLinear
from adamodel.solvers.prepare.presolve.entries import ROUNDING, snapped
from adamodel.solvers.split import SplitForm

CLOSE_CALL = 1e-5  # a conflict this small beside its terms may pass the tolerance of the problem as it was posed


class Draft:
    """A *line* is an unknown or a row of A: unknown j is line j, and row i is line `size` + i, from first to last.

    Each line has a piecewise linear function, unless it is `held` by another kind of block. The multipliers of the
    lines are s and y, end to end. The matrix is not here, so that a re-solve can skip all the work on it.
    """

    def __init__(self, split: SplitForm) -> None:
        self.size, count = split.size, split.size + split.h.size
        self.table = np.zeros((len(FIELDS), count))
        self.left, self.right, self.kink, self.lower, self.upper = self.table
        self.lower[:], self.upper[:] = -np.inf, np.inf
        self.held, self.alive = np.zeros(count, dtype=bool), np.ones(count, dtype=bool)
        for part, function in (slice(0, self.size), split.g), (slice(self.size, count), split.h):
            for block in function.blocks:
                if isinstance(block.oracle, PiecewiseLinear):
                    for field, name in zip(self.table, FIELDS, strict=True):
                        field[part][block.place] = getattr(block.oracle, name)
                else:
                    self.held[part][block.place] = True
        self.is_interval = (self.left == 0) & (self.right == 0) & ~self.held
        self.curvature = split.f.curvature
        self.linear, self.constant = np.zeros(self.size) if split.f.linear is None else split.f.linear, 0.0
        self.offset = np.zeros(split.h.size)  # what has been added to each row
        # The magnitudes of all that went into the bounds of a line, and into a cost: they set the size of rounding.
        self.terms, self.cost_terms = np.zeros(count), np.zeros(self.size)
        self.conflicted = self.close_call = False

    def pinned(self, lines: Index) -> Array:
        """Which of the lines have only one value: fixed unknowns and equations."""
        return (self.lower[lines] == self.upper[lines]) & np.isfinite(self.lower[lines])

    def unbounded(self, lines: Index) -> Array:
        """Which of the lines have the zero function."""
        return self.is_interval[lines] & (self.lower[lines] == -np.inf) & (self.upper[lines] == np.inf)

    def free(self, columns: Index) -> Array:
        free = self.unbounded(columns)
        return free if self.curvature is None else free & (self.curvature[columns] == 0)

    def conflicts(self, lower: Array, upper: Array, terms: Array) -> Array:
        """Where lower > upper by more than rounding."""
        gaps = lower - upper
        crossed = (gaps > ROUNDING * terms) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            self.conflicted = True
            self.close_call |= bool((crossed & (gaps < CLOSE_CALL * (1 + terms))).any())
        return crossed

    def remove(self, lines: Array, values: Numbers) -> None:
        """Take out lines that have these values, and keep what they cost."""
        self.alive[lines] = False
        if not self.is_interval[lines].all():
            beyond = values - self.kink[lines]
            self.constant += float(np.maximum(self.left[lines] * beyond, self.right[lines] * beyond).sum())

    def add_to_rows(self, amounts: Array, terms: Array) -> None:
        moved = np.flatnonzero(terms)
        lines, amounts = moved + self.size, amounts[moved]
        self.offset[moved] += amounts
        self.terms[lines] = total = self.terms[lines] + terms[moved]
        for points in self.kink, self.lower, self.upper:
            points[lines] = snapped(points[lines] - amounts, total)

    def add_to_costs(self, amounts: Array, terms: Array) -> None:
        self.cost_terms = self.cost_terms + terms
        self.linear = snapped(self.linear + amounts, self.cost_terms)

    def g(self, original: BlockSum) -> BlockSum:
        """On the unknowns that are left."""
        kept = self.alive[: self.size]
        size, blocks = int(kept.sum()), _other_blocks(original, kept)
        lines = np.flatnonzero(kept & ~self.held[: self.size] & ~self.unbounded(slice(0, self.size)))
        if not blocks and 4 * len(lines) > size:  # on the whole vector it needs no indexing
            lines = np.flatnonzero(kept)
        return BlockSum(size, blocks + self._piecewise(lines, (kept.cumsum() - 1)[lines]))

    def h(self, original: BlockSum) -> BlockSum:
        """On the rows that are left."""
        kept = self.alive[self.size :]
        rows = np.flatnonzero(kept & ~self.held[self.size :])
        moved = shifted(original, self.offset * self.held[self.size :], self.terms[self.size :])
        piecewise = self._piecewise(rows + self.size, (kept.cumsum() - 1)[rows])
        return BlockSum(int(kept.sum()), piecewise + _other_blocks(moved, kept))

    def _piecewise(self, lines: Array, place: Array) -> list[Block]:
        if not len(lines):
            return []
        table = self.table.take(lines, axis=1)
        table[FIELDS.index("kink"), self.is_interval[lines]] = 0.0
        varies = (table != table[:, :1]).any(axis=1)
        fields = (field if varied else float(field[0]) for field, varied in zip(table, varies, strict=True))
        return [Block(PiecewiseLinear(*fields), compact(place))]


def shifted(function: BlockSum, offset: Array, terms: Array) -> BlockSum:
    """z ↦ function(z + offset), where `terms` are the magnitudes that went into the offset."""
    blocks = []
    for block in function.blocks:
        if offset[block.place].any():
            shift = snapped(block.argument(offset), np.abs(block.scale) * terms[block.place].reshape(block.shape))
            block = Block(block.oracle, block.place, block.width, block.scale, shift, block.weight)
        blocks.append(block)
    return BlockSum(function.size, blocks)


def _other_blocks(function: BlockSum, kept: Array) -> list[Block]:
    """Those that are not piecewise linear, which lose no entry, at their new places."""
    blocks = [block for block in function.blocks if not isinstance(block.oracle, PiecewiseLinear)]
    renumbered = kept.cumsum() - 1 if blocks else kept
    return [block.moved(compact(renumbered[block.place])) for block in blocks]
