"""Epigraphs written by hand: an unknown that only its cost pushes, against one or two inequalities.

It ends on the tighter of them. So `t >= e, t >= -e` is `abs(e)`, and `s >= 0, s >= e` is `pos(e)`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from adamodel._typing import Array
from adamodel.canon.presolve.algebra import (
    flat_entries,
    heavy_columns,
    image,
    plus_pullback,
    proportion,
    value_at,
    without,
)
from adamodel.canon.presolve.step import Draft, Naming, Step
from adamodel.canon.separable import uniform
from adamodel.canon.terms import Term
from adamodel.linops.arrays import positions
from adamodel.linops.forms import Affine, Linear, add_linear, stack_linear
from adamodel.linops.rows import Rows
from adamodel.oracles.piecewise import NONPOS, PiecewiseLinear

FARTHEST_KINK = 1e4  # times the offset of the nearer side
ON_THE_KINK = 1e-12  # relative to the parts of the row


def _rows_of(linear: Linear, rows: Array) -> Linear:
    whole = len(rows) == linear.size and (rows[1:] > rows[:-1]).all()
    return linear if whole else Affine(linear).take(rows).linear


class Side(NamedTuple):
    """Inequalities τ ≥ linear + offset, where τ is the unknown times the sign of its cost."""

    rows: Array  # among those of all the terms that the step reads
    pivots: Array  # what each was divided by
    linear: Linear


class Maximum:
    """Unknowns whose inequalities lie in the same terms. Each is max(first, second), or just `first`."""

    def __init__(self, columns: Array, signs: Array, first: Side, second: Side | None, width: int) -> None:
        # With u the argument, the maximum is base + max(u + first offset, slope · u + second offset).
        self.argument, self.base, self.slope = first.linear, first.linear if second is None else None, 0.0
        if second is not None and not second.linear.is_zero:
            factor = proportion(first.linear, second.linear)
            if factor is not None and (np.abs(factor - 1) > 0.01).all():
                self.slope = uniform(factor)
            else:  # the base is added and may be taken away again, so it is the smaller side
                probe = 2 + np.cos(np.arange(width))
                second, first = sorted((first, second), key=lambda side: np.abs(image(side.linear, probe)).sum())
                self.argument, self.base = add_linear([first.linear, second.linear.times(-1.0)]), second.linear
        self.columns, self.signs, self.first, self.second = columns, signs, first, second
        self.sides = [first] if second is None else [first, second]
        self.oracle = PiecewiseLinear(uniform(np.minimum(self.slope, 1.0)), uniform(np.maximum(self.slope, 1.0)))

    def read(self, cost: Array, offsets: Array) -> bool:
        """Take in the numbers. False if the kink is far below both sides, as with a bound of −1e20 that means none.

        The new term is counted from its kink, so the value there would swallow the digits of the cost.
        """
        self.weights, self.offsets = np.abs(cost[self.columns]), [offsets[s.rows] / s.pivots for s in self.sides]
        first, second = self.offsets[0], self.offsets[-1]
        self.level = (second - self.slope * first) / (1 - self.slope)
        is_least = self.base is None and np.max(self.slope) <= 0  # then a positive level is no larger than the value
        lost = np.maximum(-self.level, 0.0) if is_least else np.abs(self.level)
        return bool(self.weights @ lost <= FARTHEST_KINK * (self.weights @ np.minimum(np.abs(first), np.abs(second))))

    def apply(self, draft: Draft, slots: Array) -> None:
        self.slots = [slots[side.rows] for side in self.sides]
        if self.base is not None:
            draft.cost = plus_pullback(draft.cost, self.base, self.weights)
        if self.second is not None:
            shift = (self.offsets[0] - self.offsets[1]) / (1 - self.slope)
            form = Affine(self.argument, shift if shift.any() else None)
            draft.terms.append(Term(self.oracle, form, 1, uniform(self.weights), None, slots=self.slots[0]))
        draft.constant += float(self.weights @ self.level)

    def restore(self, x: Array) -> None:
        pairs = zip(self.sides, self.offsets, strict=True)
        limits = [value_at(Affine(side.linear, offset), x) for side, offset in pairs]
        value = np.maximum(limits[0], limits[-1])
        if self.base is None:  # on the kink up to rounding is on the kink: a slack with a huge price must be exactly 0
            light = self.argument.rows
            parts = np.abs(self.offsets[0]) + (0.0 if light is None else np.abs(light.values * x[light.columns]).sum(1))
            value = np.where(np.abs(value - self.level) <= ON_THE_KINK * parts, self.level, value)
        x[self.columns] = self.signs * value

    def share(self, multipliers: Array, with_slopes: bool) -> None:
        """The two sides divide the cost between them. They can always be met, so they are in no conflict."""
        own = weights = self.weights * with_slopes
        if self.second is not None:
            own = np.clip((multipliers[self.slots[0]] - self.slope * weights) / (1 - self.slope), 0.0, weights)
            multipliers[self.slots[1]] = (weights - own) / self.second.pivots
        multipliers[self.slots[0]] = own / self.first.pivots


class Epigraphs(Step):
    """Light terms of one width are read as one bundle, so that a loop costs no more than its vectorised form."""

    def __init__(self, draft: Draft, uses: Uses) -> None:
        bundles: dict[Hashable, list[int]] = {}
        for position in np.unique(uses.positions).tolist():
            term = draft.term(position)
            assert term.form.linear.rows is not None
            key = position if term.form.linear.pieces else (term.form.linear.rows.width, term.picked is None)
            bundles.setdefault(key, []).append(position)
        self.places = [position for bundle in bundles.values() for position in bundle]
        linears = [stack_linear([draft.term(position).form.linear for position in b]) for b in bundles.values()]
        starts, first_row = np.cumsum([0, *(linear.size for linear in linears)]), np.zeros(len(draft.terms), np.intp)
        first_row[self.places] = np.cumsum([0, *(draft.term(position).form.size for position in self.places[:-1])])
        rows = first_row[uses.positions] + uses.rows
        bundle_of = np.searchsorted(starts, rows, side="right") - 1
        self.removed, self.used = np.unique(uses.columns), rows
        self.signs, dropped = np.sign(draft.cost[self.removed]), np.zeros(len(draft.cost), dtype=bool)
        dropped[self.removed] = True

        def side(chosen: Array) -> Side:
            bundle, pivots = bundle_of[chosen[0]], np.abs(uses.values[chosen])
            linear = without(_rows_of(linears[bundle], rows[chosen] - starts[bundle]), dropped)
            return Side(rows[chosen], pivots, linear if (pivots == 1).all() else linear.times(1 / pivots))

        order = np.lexsort((rows, uses.is_bound, uses.columns))
        begins = np.searchsorted(uses.columns[order], self.removed)
        firsts, lasts = order[begins], order[np.append(begins[1:], len(order)) - 1]
        kinds = (bundle_of[firsts] * len(linears) + bundle_of[lasts]) * 2 + (firsts == lasts)
        self.maxima = []
        for kind in np.unique(kinds).tolist():
            chosen = kinds == kind
            second = None if kind % 2 else side(lasts[chosen])
            self.maxima.append(
                Maximum(self.removed[chosen], self.signs[chosen], side(firsts[chosen]), second, len(dropped))
            )
        spare = np.ones(starts[-1], dtype=bool)
        spare[rows] = False
        self.spare = [
            (left + start, _rows_of(linear, left))
            for linear, start in zip(linears, starts[:-1], strict=True)
            if len(left := np.flatnonzero(spare[start : start + linear.size]))
        ]

    def apply(self, draft: Draft) -> bool:
        terms = [draft.term(position) for position in self.places]
        offsets = np.concatenate([term.form.full_offset() for term in terms])
        if not ((draft.cost[self.removed] * self.signs > 0).all() and np.isfinite(offsets[self.used]).all()):
            return False
        if not all(maximum.read(draft.cost, offsets) for maximum in self.maxima):
            return False
        self.slots = np.concatenate([positions(term.slots) for term in terms])
        for position in self.places:
            draft.terms[position] = None
        for rows, linear in self.spare:
            draft.terms.append(Term(NONPOS, Affine(linear, offsets[rows]), 1, 1.0, None, slots=self.slots[rows]))
        for maximum in self.maxima:
            maximum.apply(draft, self.slots)
        draft.cost = draft.cost.copy()
        draft.cost[self.removed] = 0.0
        return True

    def restore(self, x: Array) -> None:
        for maximum in self.maxima:
            maximum.restore(x)

    def share(self, multipliers: Array, x: Array, with_slopes: bool) -> None:
        for maximum in self.maxima:
            maximum.share(multipliers, with_slopes)

    def describe(self, constraints: Naming, variables: Naming) -> str:
        count = len(self.removed)
        return (
            f"{constraints(self.slots[self.used])}: an epigraph, taken as a cost in place of {count:,} "
            f"unknown{'s' * (count > 1)} of {variables(self.removed)}"
        )


class Uses(NamedTuple):
    """Entries of inequalities: the term and its row, the unknown and its factor, and whether it is alone there."""

    positions: Array
    rows: Array
    columns: Array
    values: Array
    is_bound: Array

    def where(self, chosen: Array) -> Uses:
        return Uses(*(field[chosen] for field in self))


def _pushed(draft: Draft) -> tuple[Array, list[int]]:
    """The mask of the unknowns that have a cost and are in nothing but one or two inequalities; and those terms."""
    limited, places, other, seen = list[Rows](), list[int](), list[Rows](), set[int]()
    pushed = draft.cost != 0
    for position, term in draft.present():
        linear = term.form.linear
        if linear.rows is not None:
            (limited if term.oracle is NONPOS else other).append(linear.rows)
            places += [position] * (term.oracle is NONPOS)
        for columns in heavy_columns(linear, seen) if linear.pieces else ():
            pushed[columns] = False
    columns, stored = flat_entries(limited)
    counts = np.bincount(columns[stored], minlength=len(pushed))
    pushed &= (counts == 1) | (counts == 2)
    if other and pushed.any():
        elsewhere, nonzero = flat_entries(other)
        pushed[elsewhere[nonzero]] = False
    if not pushed.any():
        return pushed, []
    owners = np.repeat(places, [rows.columns.size for rows in limited])
    return pushed, np.unique(owners[stored & pushed[columns]]).tolist()


def _uses(draft: Draft, pushed: Array, places: list[int]) -> Uses:
    found = []
    for position in places:
        linear = draft.term(position).form.linear
        assert linear.rows is not None
        stored = linear.rows.values != 0
        rows, _ = entries = (stored & pushed[linear.rows.columns]).nonzero()
        alone = stored[rows].sum(axis=1) == (0 if linear.pieces else 1)
        found.append(
            (np.full(len(rows), position), rows, linear.rows.columns[entries], linear.rows.values[entries], alone)
        )
    return Uses(*map(np.concatenate, zip(*found, strict=True)))


def find_epigraphs(draft: Draft) -> Iterator[Step]:
    if not any(term.form.linear.rows for _, term in draft.inequalities()):
        return
    pushed, places = _pushed(draft)
    if not places:
        return
    uses = _uses(draft, pushed, places)
    pushed[uses.columns[uses.values * draft.cost[uses.columns] >= 0]] = False  # its cost leads away from that limit
    uses = uses.where(pushed[uses.columns])
    # A row with two such unknowns is no epigraph of either. And one with bounds alone is best left to g.
    shared = (uses.positions[1:] == uses.positions[:-1]) & (uses.rows[1:] == uses.rows[:-1])
    pushed[uses.columns[1:][shared]] = pushed[uses.columns[:-1][shared]] = False
    pushed &= np.bincount(uses.columns[~uses.is_bound], minlength=len(pushed)) > 0
    if pushed.any():
        yield Epigraphs(draft, uses.where(pushed[uses.columns]))
