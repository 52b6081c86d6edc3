"""The proxes of g and h* for one stepsize, with all that depends only on the stepsize worked out beforehand."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.norms import Norm2
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.oracles.rowwise import row_sum

InPlace = Callable[[Array], object]  # overwrites the entries of one block
SHORT_ROW = 6  # up to here, NumPy is faster on a row's entries one column at a time


def tied(function: BlockSum, values: Array) -> Array:
    """The values averaged over each row that a prox couples, since it takes one step for the whole row."""
    coupling = [block for block in function.blocks if block.width > 1 and not block.oracle.entrywise]
    values = values.copy() if coupling else values
    for block in coupling:
        values[block.place] = (row_sum(values[block.place].reshape(block.shape)) / block.width).repeat(block.width)
    return values


def prox_in_place(function: BlockSum, step: Array) -> InPlace:
    """v ← prox(v)."""
    return _blockwise(function, [_prox(block, step) for block in function.blocks])


def remainder_in_place(function: BlockSum, step: Array) -> InPlace:
    """v ← v − prox(v), which by Moreau's identity is the prox of the conjugate."""
    apply = _blockwise(function, [_remainder(block, step) for block in function.blocks])
    if sum(block.size for block in function.blocks) == function.size:
        return apply
    held = np.zeros(function.size)
    for block in function.blocks:
        held[block.place] = 1.0
    return lambda v: (apply(v), np.multiply(v, held, out=v))


def _blockwise(function: BlockSum, maps: list[InPlace]) -> InPlace:
    places = [block.place for block in function.blocks]
    if len(maps) == 1 and isinstance(places[0], slice) and function.blocks[0].size == function.size:
        return maps[0]

    def apply(v: Array) -> None:
        for place, own in zip(places, maps, strict=True):
            part = v[place]
            own(part)
            if not isinstance(place, slice):
                v[place] = part

    return apply


def _alone(block: Block, step: Array) -> Callable[[Array], Array]:
    """The prox as a function of the block's own entries."""
    own, own_step = block.moved(slice(0, block.size)), step[block.place]
    return lambda v: own.prox(v, own_step)[0]


def _unless(values: Numbers, idle: float) -> Numbers:
    """None where the values would do nothing."""
    return None if (values == idle if isinstance(values, float) else (values == idle).all()) else values


def _prox(block: Block, step: Array) -> InPlace:
    oracle = block.oracle
    if not isinstance(oracle, PiecewiseLinear):
        prox = _alone(block, step)
        return lambda v: np.copyto(v, prox(v))
    lower, upper = _unless(oracle.lower, -np.inf), _unless(oracle.upper, np.inf)
    kink = None if oracle.indicator else oracle.kink
    left, right = (0.0, 0.0) if kink is None else (block.row_step(step) * side for side in (oracle.left, oracle.right))

    def clip(v: Array) -> None:
        if kink is not None:
            above = v - right
            np.minimum(np.subtract(v, left, out=v), np.maximum(above, kink, out=above), out=v)
        if lower is not None:
            np.maximum(v, lower, out=v)
        if upper is not None:
            np.minimum(v, upper, out=v)

    return clip


def _remainder(block: Block, step: Array) -> InPlace:
    oracle = block.oracle
    if isinstance(oracle, PiecewiseLinear) and oracle.finite:
        return _clipped(oracle.kink, step[block.place] * oracle.left, step[block.place] * oracle.right)
    if isinstance(oracle, PiecewiseLinear) and oracle.indicator:
        if np.all(oracle.lower == oracle.upper):
            return _clipped(oracle.lower, -np.inf, np.inf)
        if _unless(oracle.lower, -np.inf) is None:
            return _clipped(oracle.upper, 0.0, np.inf)
        if _unless(oracle.upper, np.inf) is None:
            return _clipped(oracle.lower, -np.inf, 0.0)
    if isinstance(oracle, Norm2) and block.width <= SHORT_ROW < block.count:
        return _onto_balls(block, step)
    prox = _alone(block, step)
    return lambda v: np.subtract(v, prox(v), out=v)


def _clipped(center: Numbers, lower: Numbers, upper: Numbers) -> InPlace:
    center, lower, upper = _unless(center, 0.0), _unless(lower, -np.inf), _unless(upper, np.inf)

    def clip(v: Array) -> None:
        if center is not None:
            np.subtract(v, center, out=v)
        if lower is not None:
            np.maximum(v, lower, out=v)
        if upper is not None:
            np.minimum(v, upper, out=v)

    return clip


def _onto_balls(block: Block, step: Array) -> InPlace:
    radius = np.maximum(np.ravel(block.row_step(step) * np.abs(block.slope_factor)), 1e-300)
    offset, ones = None if block.shift is None else (block.shift / block.scale).ravel(), np.ones(block.width)

    def project(v: Array) -> None:
        if offset is not None:
            v += offset
        rows = v.reshape(block.shape)
        factor = np.square(rows) @ ones
        np.divide(radius, np.maximum(np.sqrt(factor, out=factor), radius, out=factor), out=factor)
        for column in rows.T:
            column *= factor

    return project
