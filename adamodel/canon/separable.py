"""g: prox terms that act on the unknowns directly, each unknown in at most one of them."""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.canon.groups import Group
from adamodel.linops.arrays import compact
from adamodel.linops.forms import stack_linear
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.chains import Isotonic, TotalVariation
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.piecewise import PiecewiseLinear

ROUNDING = 1e-12  # relative; bounds that cross by less are taken to meet


class Home(IntEnum):
    """Where an entry of a term went, and why."""

    F_SMOOTH = 0
    G_PROX = 1
    G_BOUND = 2
    G_CUT = 3
    G_CHAIN = 4
    H_MAPPED = 5
    H_OVERLAP = 6
    REWRITTEN = 7  # the presolve made it needless


def uniform(values: Numbers) -> Numbers:
    """A float in place of an array whose entries are all equal."""
    if isinstance(values, float):
        return float(values)
    first = values.item(0)
    return values if np.count_nonzero(values != first) else float(first)


def row_block(group: Group, place: Any, scale: Numbers = 1.0) -> Block:
    shift, weight = group.offset, group.weight
    if not group.oracle.entrywise:
        shift = None if shift is None else shift.reshape(-1, group.width)
        weight = weight if isinstance(weight, float) else weight[:, None]
    return Block(group.oracle, place, group.width, scale, shift, weight)


class Separable:
    """Each `claim` takes what it can of a group and gives back the rest, or None."""

    def __init__(self, size: int, homes: Array, renumbered: Array) -> None:
        self.size, self.homes, self.renumbered = size, homes, renumbered
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.left, self.right, self.kink = np.zeros(size), np.zeros(size), np.zeros(size)
        self.taken = np.zeros(size, dtype=bool)  # by a block other than the piecewise linear one
        self.kinked = np.zeros(size, dtype=bool)
        self.conflict: dict[int, float] = {}  # by slot, multipliers that prove that bounds exclude each other
        self._blocks: list[Block] = []
        self._direct: list[Group] = []
        self._bounds: list[tuple[Group, PiecewiseLinear]] = []
        self._kinks: list[tuple[Group, PiecewiseLinear]] = []
        self._cut: tuple[int, Array, CutBox] | None = None
        self._chain: tuple[Group, Array, float] | None = None

    def _split(self, group: Group, chosen: Array, home: Home) -> tuple[Group | None, Group | None]:
        if not (count := np.count_nonzero(chosen)):
            return None, group
        mine, rest = (group, None) if count == len(chosen) else (group.take(chosen), group.take(~chosen))
        self.homes[mine.slots] = home
        return mine, rest

    def _free(self, group: Group) -> Array:
        usable = group.factors != 0
        return usable & ~self.taken[group.columns] if self._blocks else usable

    def claim_bounds(self, group: Group) -> Group | None:
        mine, rest = self._split(group, self._free(group), Home.G_BOUND)
        if mine is not None:
            region = mine.piecewise()
            self._bounds.append((mine, region))
            self._tighten(mine.columns, region)
        return rest

    def _tighten(self, columns: Array, region: PiecewiseLinear) -> None:
        np.maximum.at(self.lower, columns, region.lower)
        np.minimum.at(self.upper, columns, region.upper)
        crossed = ~(self.upper - self.lower >= 0)  # also two infinite ends on one side
        if np.count_nonzero(crossed):
            slight = crossed & (self.lower - self.upper <= ROUNDING * np.abs(self.upper)) & np.isfinite(self.upper)
            for column in () if self.conflict else np.flatnonzero(crossed & ~slight)[:1]:
                lower, upper = self.lower[column], self.upper[column]
                self.conflict |= {} if lower == np.inf else self._push(column, "upper", upper, 1.0)
                self.conflict |= {} if upper == -np.inf and lower < np.inf else self._push(column, "lower", lower, -1.0)
            self.lower[slight] = self.upper[slight]

    def _push(self, column: int, side: str, bound: float, force: float) -> dict[int, float]:
        """The multiplier that makes the first such bound on the unknown exert that force."""
        for group, region in self._bounds:
            for entry in np.flatnonzero((group.columns == column) & (getattr(region, side) == bound))[:1]:
                return {int(group.slots[entry]): force / float(group.factors[entry])}
        return {}

    def claim_kinks(self, group: Group) -> Group | None:
        """Kinks at the same point add up to one, and the bounds only clip its prox."""
        if not group.oracle.finite:
            return group
        usable, kink = self._free(group), group.oracle.kink  # type: ignore[attr-defined]
        kinks = (kink if group.offset is None else kink - group.offset) / group.factors
        fresh = usable & ~self.kinked[group.columns] if self._kinks else usable
        self.kink[group.columns[fresh]] = kinks[fresh]
        mine, rest = self._split(group, usable & (self.kink[group.columns] == kinks), Home.G_PROX)
        if mine is not None:
            function = mine.piecewise()
            self._kinks.append((mine, function))
            np.add.at(self.left, mine.columns, function.left)
            np.add.at(self.right, mine.columns, function.right)
            self.kinked[mine.columns] = True
        return rest

    def claim_rows(self, group: Group) -> Group | None:
        """Rows of distinct unknowns that nothing else holds, with one factor to a row."""
        if group.oracle.level_entries:
            return group
        columns, factors = group.columns.reshape(-1, group.width), group.factors.reshape(-1, group.width)
        first_use = np.empty(self.size, dtype=np.intp)
        first_use[group.columns[::-1]] = np.arange(group.size)[::-1]
        free = (first_use[group.columns] == np.arange(group.size)) & self._free(group)
        free = (free & ~self.kinked[group.columns] if self._kinks else free).reshape(columns.shape)
        if group.width > 1:
            free &= np.abs(factors - factors[:, :1]) <= 1e-15 * np.abs(factors)
        lower: Numbers = -np.inf
        upper: Numbers = np.inf
        if self._bounds and group.oracle.entrywise and isinstance(domain := group.oracle.domain(), PiecewiseLinear):
            # Bounds that the function's own domain implies need no place of their own.
            implied = domain.composed(
                np.where(group.factors == 0, 1.0, group.factors), 0.0 if group.offset is None else group.offset, 1.0
            )
            lower, upper = np.reshape(implied.lower, (-1, 1)), np.reshape(implied.upper, (-1, 1))
        if self._bounds:
            free &= (self.lower[columns] <= lower) & (self.upper[columns] >= upper)
        mine, rest = self._split(group, free.all(axis=1), Home.G_PROX)
        if mine is not None:
            scale = uniform(mine.factors if mine.oracle.entrywise else mine.factors[:: mine.width, None])
            self._add(row_block(mine, compact(mine.columns), scale))
            self._direct.append(mine)
        return rest

    def _add(self, block: Block) -> None:
        self._blocks.append(block)
        self.taken[block.place] = True

    def claim_cut(self, group: Group, alone: bool) -> Group | None:
        """One equation over bounded unknowns: a simplex, or a cut box."""
        oracle, form = group.oracle, group.linears[0]
        if not isinstance(oracle, PiecewiseLinear) or group.size != 1 or form.pieces or form.rows is None:
            return group
        if not np.all(oracle.lower == oracle.upper):
            return group
        normal = np.bincount(self.renumbered[form.rows.columns[0]], form.rows.values[0], self.size)
        columns = np.flatnonzero(normal)
        if len(columns) < 2 or (self.taken[columns] | self.kinked[columns]).any():
            return group
        normal, lower, upper = normal[columns], self.lower[columns], self.upper[columns]
        total = float(np.ravel(oracle.lower)[0] - (0.0 if group.offset is None else group.offset[0]))
        least, most = normal @ np.where(normal > 0, lower, upper), normal @ np.where(normal > 0, upper, lower)
        if not least < total < most or not (alone or np.isfinite(least) or np.isfinite(most)):
            return group
        cut = CutBox(normal, total, lower, upper)
        self._cut = int(group.slots[0]), columns, cut
        self._add(Block(cut, compact(columns), len(columns)))
        self.homes[group.slots] = Home.G_CUT
        return None

    def claim_chain(self, group: Group) -> Group | None:
        """Like functions of the differences along a chain of unknowns: total variation, or an order."""
        oracle, form = group.oracle, stack_linear(group.linears)
        if not isinstance(oracle, PiecewiseLinear) or form.pieces or form.rows is None or form.rows.width != 2:
            return group
        values, pairs = form.rows.values, self.renumbered[form.rows.columns]
        if group.size < 2 or (group.offset is not None and group.offset.any()):
            return group
        if not (pairs[1:, 0] == pairs[:-1, 1]).all():
            values, pairs = values[:, ::-1], pairs[:, ::-1]
        chain, factor = np.append(pairs[0, 0], pairs[:, 1]), uniform(values[:, 1])
        linked = (pairs[1:, 0] == pairs[:-1, 1]).all() and (values[:, 0] == -values[:, 1]).all()
        held = self.taken | self.kinked | (self.lower > -np.inf) | (self.upper < np.inf)
        if (
            not linked
            or not isinstance(factor, float)
            or not factor
            or held[chain].any()
            or np.bincount(chain).max() > 1
        ):
            return group
        step = oracle.composed(factor, 0.0, group.weight)
        left, right, kink, lower, upper = fields = [
            uniform(v) for v in (step.left, step.right, step.kink, step.lower, step.upper)
        ]
        if not all(isinstance(value, float) for value in fields):
            return group
        if step.finite and kink == 0 and left == -right:
            self._add(Block(TotalVariation(), compact(chain), len(chain), weight=right))
        elif step.indicator and (lower, upper) in ((0, np.inf), (-np.inf, 0)):
            self._add(Block(Isotonic(lower == 0), compact(chain), len(chain)))
        else:
            return group
        self._chain = group, chain, factor
        self.homes[group.slots] = Home.G_CHAIN
        return None

    def function(self) -> BlockSum:
        if not (self._bounds or self._kinks):
            return BlockSum(self.size, self._blocks)
        blocks, active = list(self._blocks), self.kinked | (self.lower > -np.inf) | (self.upper < np.inf)
        active = active & ~self.taken if blocks else active
        if count := np.count_nonzero(active):
            # On the whole vector it needs no indexing, and it is the identity where there is nothing to do.
            place = slice(0, self.size) if not blocks and 4 * count > self.size else compact(active.nonzero()[0])
            kinked = {"left": self.left, "right": self.right, "kink": self.kink} if self._kinks else {}
            fields = kinked | ({"lower": self.lower, "upper": self.upper} if self._bounds else {})
            blocks.append(Block(PiecewiseLinear(**{name: uniform(v[place]) for name, v in fields.items()}), place))
        return BlockSum(self.size, blocks)

    def share_out(self, x: Array, s: Array, multipliers: Array, with_slopes: bool = True) -> None:
        """Divide the subgradient s of g among the slots of the terms that it comes from.

        s pushes only on bounds that are met, so x is read only for the kinks. Without slopes, s is part of a ray.
        """
        for group in self._direct:
            multipliers[group.slots] = s[group.columns] / group.factors
        if self._chain is not None:
            group, chain, factor = self._chain
            multipliers[group.slots] = -np.cumsum(s[chain])[:-1] / factor
        if not (self._bounds or self._kinks or self._cut):
            return
        push = np.where(self.taken, 0.0, s)
        if with_slopes and self._kinks:
            # A barrier may leave x a hair from its kink or bound, so the nearer of them gets what it can take.
            beyond = np.where(np.abs(x - self.kink) <= np.minimum(x - self.lower, self.upper - x), 0.0, x - self.kink)
            least, most = np.where(beyond > 0, self.right, self.left), np.where(beyond < 0, self.left, self.right)
            sloped = np.minimum(np.maximum(push, least), most)
            push -= sloped
        if self._cut is not None:
            slot, columns, cut = self._cut
            multipliers[slot] = _cut_multiplier(cut, s[columns])
            push[columns] = s[columns] - multipliers[slot] * cut.normal
        for group, region in self._bounds:
            own, lower, upper = push[group.columns], self.lower[group.columns], self.upper[group.columns]
            tightest = (region.upper <= upper) & (upper < np.inf), (region.lower >= lower) & (lower > -np.inf)
            entries = np.where(own > 0, *tightest).nonzero()[0][::-1]
            columns, owner = group.columns[entries], np.empty(self.size, dtype=np.intp)
            owner[columns] = entries  # the first of equal bounds takes it all
            winners = owner[columns]
            multipliers[group.slots[winners]] = own[winners] / group.factors[winners]
            push[columns] = 0.0
        if with_slopes and self._kinks:  # kinks that add up on one unknown each go the same part of their way
            span = self.right - self.left
            part = np.minimum(np.maximum(sloped + push - self.left, 0.0) / (span + 1e-300), 1.0)
            for group, function in self._kinks:
                slope = function.left + part[group.columns] * (function.right - function.left)
                multipliers[group.slots] = slope / group.factors


def _cut_multiplier(cut: CutBox, s: Array) -> float:
    """The ν for which s − ν · normal is normal to the box, at the point of the set that is farthest along s.

    There the entries have risen in the order of s / normal, until the total was reached.
    """
    order = np.argsort(ratios := s / cut.normal)
    least, most = np.sort([cut.normal * cut.lower, cut.normal * cut.upper], axis=0)[:, order]
    reached = np.cumsum(least) + np.append(np.cumsum(most[::-1])[-2::-1], 0.0)
    return float(ratios[order[np.argmax(reached <= cut.total)]])
