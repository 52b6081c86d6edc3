"""Sparse semidefinite constraints, split by cliques (Garstka, Cannon and Goulart, 2020).

A matrix whose pattern the cliques of a tree cover is semidefinite exactly if it is a sum of semidefinite matrices, one
on each clique. Each entry goes to the clique nearest the root that holds it, and for each entry of a separator a new
unknown moves any amount from parent to child. The cones are padded to a few sides, since a solver takes all cones of
one side in one call.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import isqrt
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import positions
from adamodel.linops.base import Framed, LinOp, best_storage, settled
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.spectral import Eigenvalues, from_svec, to_svec
from adamodel.solvers.prepare.presolve.cliques import CliqueTree
from adamodel.solvers.prepare.presolve.entries import spans
from adamodel.solvers.split import Smooth, SplitForm

SMALLEST_SIDE, DENSEST = 30, 0.4  # other cones are not worth a look
LARGEST_COMPOSITE = 3e7  # entries of an A that has to be written out
MICROSECONDS_PER_SIDE = 400.0  # in a barrier step, for each distinct side
LEAST_GAIN = 1.5  # the split problem tends to need more steps


def whole_microseconds(side: int, unknowns: int) -> float:
    """A barrier step on one cone: passes over its entries, and its Schur complement in BLAS."""
    return MICROSECONDS_PER_SIDE + 0.4 * side**2 + 2e-4 * (30 * side**3 + unknowns**3 / 3)


def clique_microseconds(sides: Array, entries_per_row: float, unknowns: int) -> Array:
    """A barrier step on a cone whose rows are a dense block of a sparse factor."""
    width = sides * (sides + 1) / 2
    border = width / 2 + np.minimum(entries_per_row * width, unknowns)
    return 20 + 4 * sides + 0.03 * width**2 + 5e-4 * ((width + border) ** 3 - border**3) / 6


def _packed(side: Any, i: Array, j: Array) -> Array:
    """The place of entry (i, j) in an svec."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    return low * side - low * (low + 1) // 2 + high


@dataclass
class Cone:
    """One semidefinite matrix of h, with its cliques."""

    block: int
    rows: Array
    tree: CliqueTree
    prices: Array  # of a clique, by its side
    whole_price: float


@dataclass
class Plan:
    """What does not depend on offsets, as long as they are zero in the rows that are not `covered`."""

    cones: list[Cone]
    kept: Array  # a mask of the rows that stay as they are. They come first.
    covered: Array
    sources: Array  # for each new row the old row whose data it holds, or −1
    duals: Array  # for each new row the old row whose multiplier it has, or −1
    scale_rows: list[Array]  # for each side, and each new cone of that side, a row of the cone that it comes from
    sides: list[int]
    A: LinOp
    B: LinOp | None
    Q: LinOp | None
    transfers: Array  # the new unknowns at the last answer


def _is_semidefinite_cone(block: Block) -> bool:
    function = block.oracle.function if isinstance(block.oracle, Eigenvalues) else None
    entry = function.entry if isinstance(function, RowSum) else None
    return (
        isinstance(entry, PiecewiseLinear)
        and entry.indicator
        and bool(np.all((entry.lower == 0) & (entry.upper == np.inf)))
    )


def _promising(split: SplitForm, blocks: list[int], has_shift: Array) -> tuple[list[Cone], Explicit]:
    """The cones that would be cheaper in pieces of any sides, and A as a sparse matrix if there are any."""
    cones, matrix = [], None
    used = has_shift | (split.A.squared_forward(np.ones(split.size)) != 0)
    for index in blocks:
        block, side = split.h.blocks[index], isqrt(2 * split.h.blocks[index].width)
        diagonal = _packed(side, np.arange(side), np.arange(side))
        for rows in positions(block.place).reshape(block.shape):
            places = np.flatnonzero(used[rows])
            if len(places) > DENSEST * block.width:
                continue
            i = diagonal.searchsorted(places, side="right") - 1
            j = i + places - diagonal[i]
            tree = CliqueTree.of(side, i[i < j], j[i < j])
            matrix = sp.csr_array(split.A.explicit()) if matrix is None else matrix
            starts = matrix.indptr[rows[places]]
            columns = matrix.indices[spans(starts, matrix.indptr[rows[places] + 1] - starts)]
            unknowns = int(np.count_nonzero(np.bincount(columns)))
            prices = clique_microseconds(np.arange(side + 1.0), len(columns) / max(len(places), 1), unknowns)
            tree, whole_price = tree.merged(prices.tolist()), whole_microseconds(side, unknowns)
            if LEAST_GAIN * prices[tree.sizes].sum() < whole_price:
                cones.append(Cone(index, rows, tree, prices, whole_price))
    return cones, matrix


def _few_sides(cones: list[Cone]) -> list[int]:
    """Start from the largest, and add sides for as long as one saves more padding than it costs."""
    sizes, counts = np.unique(np.concatenate([cone.tree.sizes for cone in cones]), return_counts=True)
    prices = max((cone.prices for cone in cones), key=len)[sizes]
    chosen, paid = [int(sizes[-1])], np.full(len(sizes), prices[-1])
    while True:
        offers = np.where(sizes <= sizes[:, None], np.minimum(prices[:, None], paid), paid)
        savings = (paid - offers) @ counts
        if savings.max() <= MICROSECONDS_PER_SIDE:
            return sorted(chosen)
        chosen.append(int(sizes[savings.argmax()]))
        paid = offers[savings.argmax()]


def _fitted(cones: list[Cone]) -> bool:
    """Merge cliques into the room that padding leaves. Whether the pieces are then cheaper than the whole."""
    sides, price = np.array(_few_sides(cones)), 0.0
    for cone in cones:
        sizes = np.arange(len(cone.prices))
        padded = np.minimum(sides[np.minimum(sides.searchsorted(sizes), len(sides) - 1)], sizes[-1])
        prices = np.where(sizes <= sides[-1], cone.prices[padded], np.inf)
        cone.tree = cone.tree.merged(prices.tolist())
        price += prices[cone.tree.sizes].sum()
    return LEAST_GAIN * (price + MICROSECONDS_PER_SIDE * len(sides)) < sum(cone.whole_price for cone in cones)


class Layout(NamedTuple):
    """For each new row that holds anything: its place, its clique, and the entry of the whole cone that it is."""

    rows: Array
    cliques: Array
    old_rows: Array
    is_shared: Array  # with the parent
    is_padding: Array


def _laid_out(cones: list[Cone], owners: Array, padded: Array, start: int) -> Layout:
    """The cliques of all the cones, side by side. `owners` gives the cone of each, and `padded` its new side."""
    sizes = np.concatenate([cone.tree.sizes for cone in cones])
    parts = []
    for side in np.unique(padded):
        cliques, (i, j) = np.flatnonzero(padded == side), np.triu_indices(side)
        cliques, i, j = cliques.repeat(len(i)), np.tile(i, len(cliques)), np.tile(j, len(cliques))
        # Padding repeats the last diagonal entry, which keeps the units of the cone and its interior.
        last, rows = sizes[cliques] - 1, np.arange(start, start := start + len(cliques))
        entries = np.stack([rows, cliques, np.minimum(i, last), np.minimum(j, last), j > last])
        parts.append(entries[:, (j <= last) | (i == j)])
    rows, cliques, i, j, is_padding = np.concatenate(parts, axis=1)
    members = np.concatenate([members for cone in cones for members in cone.tree.members])
    shared = np.array([len(separator) for cone in cones for separator in cone.tree.separators])
    sides = np.array([len(cone.tree.homes) for cone in cones])[owners[cliques]]
    row_starts = np.cumsum([0, *(len(cone.rows) for cone in cones)])[owners[cliques]]
    first = (sizes.cumsum() - sizes)[cliques]
    places = row_starts + _packed(sides, members[first + i], members[first + j])
    old_rows = np.concatenate([cone.rows for cone in cones])[places]
    return Layout(rows, cliques, old_rows, j < shared[cliques], is_padding > 0)


def _transfers(layout: Layout, parents: Array, height: int) -> Explicit:
    """A column for each entry of a separator. It adds to that entry, and takes from all its copies in the parent."""
    stride, is_shared = layout.old_rows.max() + 1, layout.is_shared
    keys, wanted = (cliques * stride + layout.old_rows for cliques in (layout.cliques, parents[layout.cliques]))
    order, new = keys.argsort(), np.arange(is_shared.sum())
    starts, ends = (keys[order].searchsorted(wanted[is_shared], side) for side in ("left", "right"))
    rows = np.append(layout.rows[is_shared], layout.rows[order[spans(starts, ends - starts)]])
    signs = np.where(np.arange(len(rows)) < len(new), 1.0, -1.0)
    return sp.csr_array((signs, (rows, np.append(new, new.repeat(ends - starts)))), shape=(height, len(new)))


def _planned(split: SplitForm, cones: list[Cone], matrix: Explicit) -> Plan:
    kept = np.ones(split.h.size, dtype=bool)
    for cone in cones:
        kept[cone.rows] = False
    owners = np.repeat(np.arange(len(cones)), [len(cone.tree.sizes) for cone in cones])
    parents = np.concatenate([cone.tree.parents for cone in cones]) + owners.searchsorted(owners)
    sides = np.array(_few_sides(cones))
    padded = sides[sides.searchsorted(np.concatenate([cone.tree.sizes for cone in cones]))]
    layout = _laid_out(cones, owners, padded, int(kept.sum()))

    sources = np.append(np.flatnonzero(kept), np.full((padded * (padded + 1) // 2).sum(), -1))
    duals, covered = sources.copy(), kept.copy()
    sources[layout.rows] = np.where(layout.is_shared, -1, layout.old_rows)
    duals[layout.rows] = np.where(layout.is_padding, -1, layout.old_rows)
    covered[layout.old_rows] = True
    data = matrix[sources[sources >= 0]]
    pointers = data.indptr[np.append(0, (sources >= 0).cumsum())]
    data = sp.csr_array((data.data, data.indices, pointers), shape=(len(sources), split.size))
    A = best_storage(sp.hstack([data, _transfers(layout, parents, len(sources))], format="csr"))

    old, width, f = slice(0, split.size), A.shape[1], split.f
    B = None if f.B is None else settled(Framed(f.B, (f.B.shape[0], width), source=old))
    Q = None if f.Q is None else settled(Framed(f.Q, (width, width), target=old, source=old))
    scale_rows = [np.array([cone.rows[0] for cone in cones])[owners[padded == side]] for side in sides]
    return Plan(cones, kept, covered, sources, duals, scale_rows, sides.tolist(), A, B, Q, np.zeros(width - split.size))


class Decomposition:
    """A split form with cliques in place of some cones, and with more unknowns."""

    def __init__(self, original: SplitForm, plan: Plan, shifts: Array) -> None:
        self._original, self._plan = original, plan
        self._filled = np.flatnonzero(plan.sources >= 0)
        f, h, (height, width) = original.f, original.h, plan.A.shape
        self._scales = np.ones(h.size)
        for index in {cone.block for cone in plan.cones}:
            self._scales[h.blocks[index].place] = h.blocks[index].flat(h.blocks[index].scale)
        blocks, start = h.restricted(plan.kept).blocks, int(plan.kept.sum())
        shifts, oracle = np.where(plan.sources >= 0, shifts[plan.sources], 0.0), h.blocks[plan.cones[0].block].oracle
        for side, rows in zip(plan.sides, plan.scale_rows, strict=True):
            entries, scale = side * (side + 1) // 2, self._scales[rows, None]
            place = slice(start, start := start + len(rows) * entries)
            uniform = (scale == scale[0]).all()
            blocks.append(
                Block(
                    oracle, place, entries, float(scale[0, 0]) if uniform else scale, shifts[place].reshape(-1, entries)
                )
            )
        linear, curvature, center = (
            None if v is None else np.append(v, np.zeros(width - f.size)) for v in (f.linear, f.curvature, f.center)
        )
        f = Smooth(width, f.constant, linear, curvature, center, plan.Q, plan.B, f.losses)
        self.split = SplitForm(f, BlockSum(width, original.g.blocks), BlockSum(height, blocks), plan.A)

    @property
    def lines(self) -> list[str]:
        return [
            f"Split a semidefinite matrix of side {len(tree.homes):,} into {len(tree.sizes):,} "
            f"of side at most {tree.sizes.max()}"
            for tree in (cone.tree for cone in self._plan.cones)
        ]

    def reduce(self, x: Array, y: Array) -> tuple[Array, Array]:
        plan = self._plan
        return np.append(x, plan.transfers * y.any()), np.where(plan.duals >= 0, y[plan.duals], 0.0)

    def primal(self, x: Array, is_ray: bool = False) -> Array:
        if not is_ray and np.isfinite(x).all():
            self._plan.transfers = x[self._original.size :].copy()  # the next warm start has no other way to them
        return x[: self._original.size]

    def multipliers(self, x: Array | None, y: Array, s: Array) -> tuple[Array, Array]:
        plan, filled = self._plan, self._filled
        y = np.bincount(plan.sources[filled], y[filled], self._original.h.size)
        for cone in plan.cones:
            sign = -np.sign(self._scales[cone.rows[0]])
            if np.isfinite(y[cone.rows]).all():
                y[cone.rows] = sign * to_svec(cone.tree.completed(from_svec(sign * y[cone.rows])))
        return y, s[: self._original.size]


def decomposed(split: SplitForm, memory: dict[str, Any]) -> Decomposition | None:
    blocks = [
        index
        for index, block in enumerate(split.h.blocks)
        if 2 * block.width > SMALLEST_SIDE**2 and _is_semidefinite_cone(block)
    ]
    if not blocks or split.A.entries > LARGEST_COMPOSITE:
        return None
    shifts = np.zeros(split.h.size)
    for block in (split.h.blocks[index] for index in blocks):
        shifts[block.place] = 0.0 if block.shift is None else block.shift.ravel()
    has_shift = shifts != 0
    A, allowed, plan = memory.get("cliques", (None, None, None))
    # A decision to leave the cones whole stands only for the same pattern, since a sparser one may change it.
    if A is not split.A or (has_shift != allowed if plan is None else has_shift & ~allowed).any():
        cones, matrix = _promising(split, blocks, has_shift)
        plan = _planned(split, cones, matrix) if cones and _fitted(cones) else None
        memory["cliques"] = split.A, has_shift if plan is None else plan.covered, plan
    return None if plan is None else Decomposition(split, plan, shifts)
