"""The size of each unknown, beside which a distance is small or large."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from adamodel._typing import Array
from adamodel.analysis.chain import Chain
from adamodel.expressions.arithmetic import Add
from adamodel.expressions.data import densified


def units_of(chain: Chain, point: Mapping[int, Array]) -> dict[int, Array]:
    """For a chain whose leaves are at `point`: each entry's own size, or that of the whole if that is more, up to 1.

    A point that is zero up to rounding has no size of its own, so the whole is at least as large as the data suggests.
    """
    whole = max((float(np.abs(value).max(initial=0.0)) for value in point.values()), default=0.0)
    floor = 1.0 if whole >= 1 else min(max(whole, _shortest_offset(chain, point)), 1.0)
    return {key: np.maximum(np.abs(value), floor) for key, value in point.items()}


def _shortest_offset(chain: Chain, point: Mapping[int, Array]) -> float:
    """How far the unknowns must go to cancel the data that is added to them, where that is least."""
    ones = {key: np.ones(value.size) for key, value in point.items()}
    squares, lengths = chain.push(ones, lambda map_, inner: map_.squared_forward(inner)), [1.0]
    for node in chain.order:
        if isinstance(node, Add) and id(node) in squares and node.is_affine() and node.size:
            offsets = [np.abs(densified(chain.values[id(arg)])).max() for arg in node.args if arg.fixed]
            lengths += [offset / np.sqrt(squares[id(node)].max()) for offset in offsets]
    return min(length for length in lengths if length > 0)
