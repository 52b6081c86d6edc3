"""A smooth cost of smooth atoms, as `exp(sum_squares(x))`, goes to f whole, without its epigraphs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from adamodel._typing import Array
from adamodel.canon.lifting import Cost, Rule
from adamodel.canon.linearizer import Linearizer
from adamodel.canon.presolve.algebra import heavy_columns, stored_columns, value_at, without
from adamodel.canon.presolve.step import Draft, Naming, Step
from adamodel.canon.terms import Term
from adamodel.linops.arrays import positions
from adamodel.linops.forms import Affine, stack_affine
from adamodel.linops.rows import Rows
from adamodel.oracles.base import WIDEST_HESSIAN, Oracle
from adamodel.oracles.composition import Composition, Inner, gradient_of, value_of
from adamodel.oracles.epigraph import Epigraph

STEEPEST = 30.0  # at the origin; from higher up an exponential is slow to come down, or overflows
MOST_REPEATS = 4  # how many times over a row may have to hold the inner arguments


class Applied(NamedTuple):
    oracle: Oracle
    form: Affine
    width: int


class Nest(NamedTuple):
    """The epigraph φ(rule.rows) ≤ signs · t, of unknowns t that one form alone reads."""

    position: int
    rule: Rule
    span: slice
    signs: Array
    inside: list[Nest]


def _reading(rows: Rows, nests: list[Nest]) -> Rows:
    """The entries of the rows on the values of φ, which are counted through the nests in turn."""
    columns, values, start = np.zeros(rows.columns.shape, dtype=np.intp), np.zeros(rows.values.shape), 0
    for nest in nests:
        mine = (rows.columns >= nest.span.start) & (rows.columns < nest.span.stop)
        own = rows.columns[mine] - nest.span.start
        columns[mine], values[mine] = start + own, rows.values[mine] / nest.signs[own]
        start += len(nest.signs)
    order = np.argsort(values == 0, axis=1, kind="stable")[:, : max(np.count_nonzero(values, axis=1).max(), 1)]
    return Rows(np.take_along_axis(columns, order, 1), np.take_along_axis(values, order, 1))


def _taken(form: Affine, index: Array) -> Affine:
    return form if len(index) == form.size and (index == np.arange(form.size)).all() else form.take(index)


def _every(nests: list[Nest]) -> list[Nest]:
    """Each before those inside it."""
    return [found for nest in nests for found in (nest, *_every(nest.inside))]


class Composing(Step):
    def __init__(self, place: int, nests: list[Nest], linearizer: Linearizer) -> None:
        self.place, self.nests, self.every, self.linearizer = place, nests, _every(nests), linearizer
        self.removed = np.concatenate([positions(nest.span) for nest in self.every])
        self._made: tuple[list[Term], Term] | None = None

    def _composed(self, outer: Applied, nests: list[Nest]) -> Applied | None:
        if not nests:
            return outer
        alike: dict[Hashable, list[tuple[Nest, Applied]]] = {}
        for nest in nests:
            if (inner := self._composed(self.inner[nest.position], nest.inside)) is None:
                return None
            alike.setdefault((inner.oracle.merge_key(), inner.width), []).append((nest, inner))
        light, count, inners, forms = outer.form.linear.rows, outer.form.size // outer.width, [], []
        assert light is not None
        for members in alike.values():
            reading, (first, _, width) = _reading(light, [nest for nest, _ in members]), members[0][1]
            counts, rows = [len(nest.signs) for nest, _ in members], reading.columns.ravel()
            if len(rows) > MOST_REPEATS * sum(counts) + 50:
                return None
            oracle = first.merged([inner.oracle for _, inner in members], counts).take(rows)
            inners.append(Inner(oracle, width, reading.values.reshape(count, outer.width, -1)))
            form = stack_affine([inner.form for _, inner in members])
            form = _taken(form, (rows[:, None] * width + np.arange(width)).ravel())
            # Padding is evaluated at zero, where nothing overflows.
            forms.append(form if reading.values.all() else form.times((reading.values != 0).repeat(width) * 1.0))
        dropped = np.zeros(self.linearizer.count, dtype=bool)
        dropped[self.removed] = True
        rest = without(outer.form.linear, dropped)
        forms += [] if rest.is_zero else [Affine(rest)]
        oracle = Composition(outer.oracle, inners, outer.form.full_offset().reshape(count, -1), not rest.is_zero)
        starts = np.cumsum([0, *(form.size for form in forms)])
        by_row = [np.arange(start, stop).reshape(count, -1) for start, stop in zip(starts, starts[1:], strict=False)]
        form = _taken(stack_affine(forms), np.concatenate(by_row, axis=1).ravel())
        if oracle.width > WIDEST_HESSIAN and not oracle.has_light_hessian:
            return None
        at_origin = form.full_offset().reshape(count, -1)
        return Applied(oracle, form, oracle.width) if oracle.steepness(at_origin) <= STEEPEST else None

    def apply(self, draft: Draft) -> bool:
        terms = [draft.term(position) for position in (self.place, *(nest.position for nest in self.every))]
        if draft.cost[self.removed].any() or not all(map(_is_smooth_epigraph, terms[1:])):
            return False
        if self._made is None or self._made[0] != terms:
            self.inner = {
                nest.position: Applied(term.oracle.function, self.linearizer.form(nest.rule.rows), nest.rule.width)  # type: ignore[attr-defined]
                for nest, term in zip(self.every, terms[1:], strict=True)
            }
            cost = terms[0]
            if (whole := self._composed(Applied(cost.oracle, cost.form, cost.width), self.nests)) is None:
                return False
            form = whole.form if self._made is None else Affine(self._made[1].form.linear, whole.form.offset)
            slots = positions(cost.slots).reshape(-1, cost.width)[:, np.arange(whole.width) % cost.width].ravel()
            self._made = terms, replace(cost, oracle=whole.oracle, form=form, width=whole.width, slots=slots)
        for nest in self.every:
            draft.terms[nest.position] = None
        draft.terms[self.place] = self._made[1]
        return True

    def restore(self, x: Array) -> None:
        for nest in reversed(self.every):
            oracle, form, width = self.inner[nest.position]
            x[nest.span] = value_of(oracle, value_at(form, x).reshape(-1, width)) / nest.signs

    def share(self, multipliers: Array, x: Array, with_slopes: bool) -> None:
        """An epigraph's multiplier is the slope of what reads it."""
        assert self._made is not None
        cost, *epigraphs = self._made[0]
        slots = {nest.position: term.slots for nest, term in zip(self.every, epigraphs, strict=True)}
        pending = [(Applied(cost.oracle, cost.form, cost.width), cost.weight, self.nests, None)] * with_slopes
        while pending:
            (oracle, form, width), weight, nests, own = pending.pop()
            slopes = np.reshape(weight, (-1, 1)) * gradient_of(oracle, value_at(form, x).reshape(-1, width))
            if own is not None:
                multipliers[own] = np.column_stack([slopes, -weight]).ravel()
            for nest in nests:
                assert form.linear.rows is not None
                pull = _reading(form.linear.rows, [nest]).adjoint(slopes.ravel(), len(nest.signs))
                pending.append((self.inner[nest.position], pull, nest.inside, slots[nest.position]))

    def describe(self, constraints: Naming, variables: Naming) -> str:
        assert self._made is not None
        return f"{constraints(self._made[0][0].slots)}: smooth throughout, so in f without {variables(self.removed)}"


def _is_smooth_epigraph(term: Term) -> bool:
    return isinstance(term.oracle, Epigraph) and term.oracle.function.smooth


class _Search:
    """The smooth epigraphs that lifting added, and how many forms read each."""

    def __init__(self, draft: Draft, linearizer: Linearizer) -> None:
        self.linearizer, self.nests = linearizer, dict[int, Nest]()
        self.owner = np.full(len(draft.cost), -1)  # by unknown, the position of its epigraph
        bounding = {id(atom): variable for atom, variable in linearizer.lifted.bounding}
        for position, term in draft.present():
            rule = term.source
            if isinstance(rule, Rule) and id(rule.origin) in bounding and rule.level and _is_smooth_epigraph(term):
                first, count, _ = linearizer.layouts[id(bounding[id(rule.origin)])]
                span, level = slice(first, first + count), linearizer.form(rule.level)
                picked = level.linear.single_entries() if level.offset is None and level.size == count else None
                if picked is not None and (picked[0] == positions(span)).all() and not draft.cost[span].any():
                    self.nests[position], self.owner[span] = Nest(position, rule, span, picked[1], []), position
        self.readers: Counter[int] = Counter()
        for form in self._forms() if self.nests else ():
            self.readers.update(self._read_by(form))
            for columns in heavy_columns(form.linear, set()):
                self.readers.update(2 * np.unique(self.owner[columns]).tolist())

    def _forms(self) -> list[Affine]:
        lifted = self.linearizer.lifted
        roots = [cost.rows for cost in lifted.costs] + [
            r for rule in lifted.rules for r in (rule.rows, rule.level) if r
        ]
        return [*map(self.linearizer.form, roots), *(form for _, form in self.linearizer.cuts.values())]

    def _read_by(self, form: Affine) -> list[int]:
        light = form.linear.rows
        return [] if light is None else sorted(set(self.owner[stored_columns(light)].tolist()) - {-1})

    def inside(self, form: Affine, depth: int = 0) -> list[Nest]:
        """Those that only this form reads, besides their own level."""
        own = [self.nests[position] for position in self._read_by(form) if self.readers[position] == 2 and depth < 8]
        return [nest._replace(inside=self.inside(self.linearizer.form(nest.rule.rows), depth + 1)) for nest in own]


def find_compositions(draft: Draft, linearizer: Linearizer) -> Iterator[Step]:
    costs = [
        (position, term)
        for position, term in (draft.present() if linearizer.lifted.bounding else ())
        if isinstance(term.source, Cost) and term.oracle.smooth and not term.source.rows.is_affine()
    ]
    if costs:
        search = _Search(draft, linearizer)
        for position, term in costs:
            if nests := search.inside(term.form):
                yield Composing(position, nests, linearizer)
