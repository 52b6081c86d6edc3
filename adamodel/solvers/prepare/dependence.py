"""Whitening for nearly dependent columns whose unknowns are bounded or penalized, as the slope on a timestamp may be.

Such unknowns cannot be mixed while g or a square holds each of them alone. So their squares move to B, and their
bounds and kinks to h, as rows of the new basis. That costs the exactness of g, which is made good on the way back.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense, compact, positions
from adamodel.linops.base import Framed, Matrix, selection
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import FIELDS, PiecewiseLinear
from adamodel.oracles.quadratic import Square
from adamodel.solvers.prepare.scaling import Scaling
from adamodel.solvers.prepare.whitening import RANK_TOLERANCE, FreeColumns, Whitening, free_unknowns, whiten
from adamodel.solvers.split import SplitForm, stacked

MOST_COLUMNS = 100
NEARLY_DEPENDENT = 1e-5  # a singular value, beside the largest; above this, a proof's exactness is margin enough
TOUCHING = 1e-8  # in the new basis, beside a typical entry


def dependent_columns(split: SplitForm) -> Array | None:
    """The dense columns of the data, if a sample of its rows shows them to be nearly, and not exactly, dependent."""
    data = split.A if split.f.B is None else split.f.B
    height, width = data.shape
    if not (data.sliceable and 2 <= width < height <= data.entries and width <= 10 * MOST_COLUMNS):
        return None
    if data.entries > MOST_COLUMNS * height:
        return None
    sample = as_dense(data.rows(slice(0, height) if height < 400 else np.arange(0, height, height // 200)).explicit())
    dense = np.flatnonzero(2 * np.count_nonzero(sample, axis=0) > len(sample))
    if len(dense) < 2:
        return None
    sample = sample[:, dense]
    sample = sample / np.maximum(np.abs(sample / np.abs(sample).max(axis=0)).max(axis=1, keepdims=True), 1e-300)
    sample /= np.sqrt((sample * sample).sum(axis=0))
    if np.linalg.eigvalsh(sample.T @ sample)[0] > 100 * NEARLY_DEPENDENT**2:
        return None
    singular = np.linalg.svd(sample, compute_uv=False)
    return (
        dense
        if ((singular < NEARLY_DEPENDENT * singular[0]) & (singular > RANK_TOLERANCE * singular[0])).any()
        else None
    )


@dataclass
class Loosening(Whitening):
    """The last rows of `split.h` are the entries `held` of x, on which g was `function`."""

    held: Array
    function: PiecewiseLinear

    def primal(self, w: Array) -> Array:
        """A tiny move of one unknown alone can be a large one in the data. So the others move with it."""
        x, function = super().primal(w), self.function
        rows, at = self.basis[np.searchsorted(self.free, self.held)], x[self.held]
        lengths = np.linalg.norm(rows, axis=1)
        reach, target = TOUCHING * lengths * np.abs(w[self.free]).mean(), np.full(len(at), np.nan)
        for place in (np.where(function.left < function.right, function.kink, np.nan), function.lower, function.upper):
            target = np.where(np.abs(at - place) <= reach, place, target)
        target = np.where(at < function.lower, function.lower, np.where(at > function.upper, function.upper, target))
        if (touching := np.isfinite(target)).any() and np.isfinite(at).all():
            misses = ((target - at) / lengths)[touching]
            x[self.free] += self.basis @ np.linalg.lstsq((rows / lengths[:, None])[touching], misses)[0]
            x[self.held] = np.where(touching, target, np.clip(x[self.held], function.lower, function.upper))
        return x

    def reduce(self, x: Array, y: Array) -> tuple[Array, Array]:
        return super().reduce(x, np.append(y, np.zeros(len(self.held))))

    def multipliers(self, y: Array, s: Array) -> tuple[Array, Array]:
        (_, s), count = super().multipliers(y, s), len(y) - len(self.held)
        s[self.held] = y[count:]
        return y[:count], s


def loosened(split: SplitForm, columns: Array, balanced: Scaling, may_add_h: bool) -> Whitening | None:
    """None if the free columns are all that is to blame, or if g or Q ties the others to more."""
    f, table = split.f, np.zeros((5, split.size))
    table[3], table[4] = -np.inf, np.inf
    chosen = np.zeros(split.size, dtype=bool)
    chosen[columns] = True
    for block in split.g.blocks:
        if isinstance(block.oracle, PiecewiseLinear):
            for row, name in zip(table, FIELDS, strict=True):
                row[block.place] = getattr(block.oracle, name)
        else:
            chosen[block.place] = False
    if f.Q is not None:
        chosen &= f.Q.squared_forward(np.ones(split.size)) == 0
    is_held = chosen & (table[[0, 1]].any(axis=0) | np.isfinite(table[3:]).any(axis=0))
    if not may_add_h:
        chosen, is_held = chosen & ~is_held, is_held & False
    free, held = np.flatnonzero(chosen), np.flatnonzero(is_held)
    if len(np.setdiff1d(free, free_unknowns(split))) == 0:
        return None
    if f.curvature is not None and len(curved := np.flatnonzero(chosen & (f.curvature > 0))):
        shift = None if f.center is None else -f.center[curved]
        squares = BlockSum(
            len(curved), [Block(Square(), slice(0, len(curved)), 1, 1.0, shift, f.curvature[curved] / 2)]
        )
        rows, rest = selection(curved, split.size), f.curvature * ~chosen
        B, losses = (
            (rows, squares)
            if f.B is None or f.losses is None
            else (stacked([f.B, rows]), f.losses.followed_by(squares))
        )
        f = replace(
            f, B=B, losses=losses, curvature=rest if rest.any() else None, center=f.center if rest.any() else None
        )
    kept = [_without(block, chosen) for block in split.g.blocks]
    split = SplitForm(f, BlockSum(split.size, [block for block in kept if block.size]), split.h, split.A)
    if (white := whiten(split, FreeColumns(split, balanced, free))) is None:
        return None
    split, function, inside = white.split, PiecewiseLinear(*table[:, held]), np.searchsorted(free, held)
    if len(held):
        ends = Framed(Matrix(white.basis[inside]), (len(held), split.size), source=compact(free))
        h = split.h.followed_by(BlockSum(len(held), [Block(function, slice(0, len(held)), shift=white.origin[inside])]))
        split = SplitForm(split.f, split.g, h, stacked([split.A, Matrix(ends.explicit())]))
    return Loosening(free, white.origin, white.basis, split, held, function)


def _without(block: Block, chosen: Array) -> Block:
    if not isinstance(block.oracle, PiecewiseLinear):
        return block
    rows = np.flatnonzero(~chosen[block.place])
    return block.take(rows, compact(positions(block.place)[rows]))
