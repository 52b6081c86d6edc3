"""Carry a bound on a function back to bounds on its arguments.

Every bound reads `sense * node <= level`, entry by entry, with a sense of 1 or -1. A level of +inf always holds, and
one of -inf never does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.atoms import affine, entrywise, extrema, powers
from adamodel.atoms.named import Shorthand
from adamodel.atoms.quasiconvex import Step
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import DECREASING, INCREASING, NOT_MONOTONE, Expression
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.data import densified
from adamodel.expressions.operation import Operation, by_sign
from adamodel.expressions.shaping import Joined, Rearrangement

_MAGNITUDE = np.int64(2**63 - 1)  # the bits of a float but for its sign
_LARGEST = 1e300


class Passage(NamedTuple):
    """The bound on a node holds just when `sense * arg <= carry(level)` holds for each of its passages."""

    arg: Expression
    sense: int
    carry: Callable[[Array], Array]
    domain_start: float = -np.inf  # the node implies that the argument is at least this


def passages(node: Expression, sense: int) -> list[Passage] | None:
    """None unless the node picks entries, takes the largest (for sense -1, smallest), or is monotone in one number."""
    if not isinstance(node, Operation):
        return None
    if isinstance(node, entrywise.maximum if sense > 0 else entrywise.minimum):
        return [Passage(arg, sense, lambda level, arg=arg: tightest(level, arg.shape)) for arg in node.args]  # type: ignore[misc]
    if (axes := _extremum_axes(node, sense)) is not None:
        shape = node.args[0].shape
        return [Passage(node.args[0], sense, lambda level: np.broadcast_to(level.reshape(axes.kept_shape), shape))]
    if isinstance(node, Rearrangement | Joined):
        return [Passage(arg, sense, _unpicking(node, position)) for position, arg in enumerate(node.args)]
    return _of_one_number(node, sense)


def tightest(level: Array, shape: Shape) -> Array:
    """The level for an operand of this shape, from the level of what it was broadcast to."""
    padded = (1,) * (level.ndim - len(shape)) + shape
    spread = tuple(axis for axis, length in enumerate(padded) if length == 1)
    return np.asarray(level.min(axis=spread, keepdims=True, initial=np.inf)).reshape(shape)


def _extremum_axes(node: Expression, sense: int) -> Any:
    if sense < 0:
        is_min = isinstance(node, Shorthand) and node.function_name == "min"
        return node.meaning.args[0].axes if is_min else None  # type: ignore[attr-defined]
    return node.axes if isinstance(node, extrema.SumLargest) and node.k == 1 else None


def _unpicking(node: Operation, position: int) -> Callable[[Array], Array]:
    def carry(level: Array) -> Array:
        shape = node.args[position].shape
        marks = [entry_positions(shape) if i == position else np.full(arg.shape, -1) for i, arg in enumerate(node.args)]
        places, levels = np.asarray(node.numeric(*marks)), np.full(node.args[position].size, np.inf)
        np.minimum.at(levels, places[places >= 0], level[places >= 0])
        return levels.reshape(shape)

    return carry


def _of_one_number(node: Operation, sense: int) -> list[Passage] | None:
    moving = [position for position, arg in enumerate(node.args) if not arg.fixed]
    if len(moving) != 1:
        return None
    position, arg = moving[0], node.args[moving[0]]
    by_entries = getattr(node, "entrywise", False) or isinstance(node, Add | Negate | Multiply)
    by_entries = by_entries or node.function_name in ("nonneg_wrap", "nonpos_wrap")
    if not (by_entries or (node.size == arg.size == 1 and not isinstance(node, affine.Difference))):
        return None
    if (direction := _direction(node, position)) == NOT_MONOTONE:
        return None

    def carry(level: Array) -> Array:
        if isinstance(node, Step):
            whole = np.floor(level + 1e-9)  # the levels above may have lost a last digit
            inner = node.last_at_most(whole) if sense > 0 else -node.first_at_least(-whole)
        else:
            inner = _inverse(node, position, sense, direction, level)
        return tightest(inner, arg.shape) if by_entries else inner.reshape(arg.shape)

    return [Passage(arg, sense * direction, carry, -np.inf if arg.is_nonneg() else _domain_start(node))]


def _direction(node: Operation, position: int) -> int:
    if isinstance(node, Divide) and position == 1:  # c / x falls on either side of zero
        return -by_sign(node.args[0]) if any(node.args[1].signs) else NOT_MONOTONE
    direction = node.monotonicity(position)
    return direction if direction in (INCREASING, DECREASING) else NOT_MONOTONE


def _domain_start(node: Operation) -> float:
    if isinstance(node, powers.PowerAtom):
        return -np.inf if node.symmetric or node.p in (0, 1) else 0.0
    starts = {"log": 0.0, "log1p": -1.0, "xexp": 0.0, "geo_mean": 0.0, "harmonic_mean": 0.0, "inv_prod": 0.0}
    return starts.get(node.function_name, -np.inf)


def _inverse(node: Operation, position: int, sense: int, direction: int, level: Array) -> Array:
    """The largest v such that the bound holds at the argument `sense * direction * v`.

    It halves the range of floats 64 times, so that any monotone atom has an inverse, the user's own too.
    """
    arg, turn = node.args[position], sense * direction
    values = [None if index == position else densified(other.value) for index, other in enumerate(node.args)]
    outside = np.inf if node.convex_function else -np.inf  # its value off its domain

    def holds(rank: Array) -> Array:
        values[position] = (turn * _float_of(rank)).reshape(arg.shape if arg.size == node.size else node.shape)
        result = np.reshape(node.numeric(*values), node.shape)
        return sense * np.where(np.isnan(result), outside, result) <= level

    start = max(0.0 if arg.is_nonneg() else -_LARGEST, _domain_start(node))
    ends = sorted((turn * start, turn * (-0.0 if arg.is_nonpos() else _LARGEST)))
    low, high = (np.full(node.shape, _rank_of(end)) for end in ends)
    with np.errstate(all="ignore"):
        ever, always = holds(low), holds(high)
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            met = holds(middle)
            low, high = np.where(met, middle, low), np.where(met, high, middle)
    return np.where(always, np.inf, np.where(ever, _float_of(low), -np.inf))


def _rank_of(number: float) -> Any:
    """The place of a float in the order of all floats, in which -0.0 comes before 0.0."""
    bits = np.float64(number).view(np.int64)
    return bits if bits >= 0 else bits ^ _MAGNITUDE


def _float_of(rank: Array) -> Array:
    return np.where(rank >= 0, rank, rank ^ _MAGNITUDE).view(np.float64)
