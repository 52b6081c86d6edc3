"""Keeping the answer inside the domain of every formula.

Ax reaches the domain of h only in the limit. Where the optimum is on the edge, as for x^1.5 at 0, a rounding-size miss
would make the user's objective NaN. So the rows on an edge are shifted inwards, by as much as a fraction of the
tolerance pays for, and the solve goes on until its residual is below that margin.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.epigraph import Epigraph
from adamodel.solvers.split import Point, SplitForm


def _edge_directions(block: Block, at: Array, distance: float) -> Array | None:
    """The inward direction on each row that is within `distance` of the edge, and zero on the others."""
    inward = block.oracle.inward(block.width)
    if inward is None:
        return None
    oracle = block.oracle
    function, width = oracle.function if isinstance(oracle, Epigraph) else oracle, block.width - oracle.level_entries
    direction = np.broadcast_to(abs(block.scale) * inward, block.shape)
    outwards = (block.argument(at) - distance * direction).reshape(block.count, -1)[:, :width]
    outside: Any = ~np.isfinite(function.value(outwards)).reshape(block.count, -1).all(axis=1)
    return direction * (outside if block.oracle.entrywise else outside[:, None])


def with_margins(split: SplitForm, point: Point, allowance: float, tol: float) -> SplitForm:
    """The scaled problem `split`, with margins that raise its objective by about `allowance` at most."""
    sides = ((split.g, point.x, point.s), (split.h, point.z, point.y))
    edges = [[_edge_directions(block, at, 10 * tol) for block in function.blocks] for function, at, _ in sides]
    pressure = 0.0
    for (function, _, multiplier), directions in zip(sides, edges, strict=True):
        for block, direction in zip(function.blocks, directions, strict=True):
            if direction is not None:
                pressure += float(np.abs(multiplier[block.place]) @ (direction != 0).ravel())
    margin = min(allowance / max(pressure, 1e-300), 1e-2 * tol)
    g, h = (
        BlockSum(function.size, [_shifted(b, d, margin) for b, d in zip(function.blocks, directions, strict=True)])
        for (function, *_), directions in zip(sides, edges, strict=True)
    )
    return SplitForm(split.f, g, h, split.A)


def _shifted(block: Block, direction: Array | None, margin: float) -> Block:
    if direction is None:
        return block
    shift = (0.0 if block.shift is None else block.shift) - margin * direction
    return Block(block.oracle, block.place, block.width, block.scale, shift, block.weight)
