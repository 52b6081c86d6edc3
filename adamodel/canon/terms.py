"""Terms: an oracle of an affine form, with weights. Like terms merge, so that loops cost nothing at solve time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.canon.lifting import Cost, Lifted, Rule
from adamodel.canon.linearizer import Linearizer
from adamodel.linops.arrays import positions
from adamodel.linops.forms import Affine, Linear, add_affine, stack_affine
from adamodel.linops.rows import Rows
from adamodel.oracles.base import Oracle
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.piecewise import ZERO, PiecewiseLinear

VANISHING_WEIGHT = 1e-40  # of the largest cost


@dataclass
class Term:
    """Σ weight · oracle(form), over rows of `width` entries.

    The entries of all terms are numbered in one sequence of slots. Slots follow an entry through merging and
    assignment, so that its multiplier and its place in the split can be found again.
    """

    oracle: Oracle
    form: Affine
    width: int
    weight: Numbers  # a float, or one for each row
    source: Cost | Rule | None
    bounded: Oracle | None = None  # the function of which `oracle` is a sublevel set
    slots: Any = None  # a slice; or an array, in a term that the presolve made
    picked: tuple[Array, Array] | None = field(init=False)  # the unknown and factor of each entry, if it has just one

    def __post_init__(self) -> None:
        self.picked = self.form.linear.single_entries()


def same_linear(old: Linear, new: Linear) -> bool:
    """Heavy maps hold data by reference, which may have been written to. So only the very same ones count."""
    if old is new or old.rows is None or new.rows is None or old.pieces or new.pieces:
        return old is new or (old.is_zero and new.is_zero and old.size == new.size)
    return np.array_equal(old.rows.columns, new.rows.columns) and np.array_equal(old.rows.values, new.rows.values)


def collect_terms(lifted: Lifted, linearizer: Linearizer) -> tuple[Array, float, list[Term]]:
    """The objective's linear cost over all unknowns, its constant, and the terms."""
    objective = linearizer.form(lifted.objective)
    row = objective.linear.pullback(np.ones(1))
    linear = np.zeros(linearizer.count) if row is None else row.adjoint(np.ones(1), linearizer.count)
    terms, vanishing = [], VANISHING_WEIGHT * float(np.abs(linear).max(initial=0.0))
    for cost in lifted.costs:
        first, count, _ = linearizer.layouts[id(cost.stand_in)]
        weight = linear[first : first + count] * (1 if cost.atom.convex_function else -1)
        terms += _cost_terms(cost, linearizer.form(cost.rows), weight, vanishing)
    terms += [_rule_term(rule, linearizer) for rule in lifted.rules]
    terms += [Term(ZERO, add_affine([new, old.times(-1.0)]), 1, 1.0, None) for new, old in linearizer.cuts.values()]
    start = 0
    for term in terms:
        term.slots = slice(start, start := start + term.form.size)
    return linear, 0.0 if objective.offset is None else float(objective.offset[0]), terms


def _cost_terms(cost: Cost, form: Affine, weight: Array, vanishing: float) -> list[Term]:
    oracle, width = cost.atom.oracle(), cost.width
    if not form.size:
        return []
    least, most = (weight.min(), weight.max()) if len(weight) > 1 else (weight[0], weight[0])
    if not -1e-12 * most <= least <= most < np.inf:
        raise ValueError(
            f"`{cost.atom}` has the weight {least if least < 0 else most:g} in the objective. Check its factors."
        )
    if (entry := oracle.entries()) is not None:
        oracle, weight, width = entry, weight if least == most else weight.repeat(width), 1
    if least <= 0 < vanishing and oracle.inward(width) is not None:
        # The closed domain would let the answer rest where the formula is undefined. This keeps it inside, at no cost.
        weight, least, most = np.maximum(weight, vanishing), vanishing, max(most, vanishing)
    if least > 0:
        return [Term(oracle, form, width, float(least) if least == most else weight, cost)]
    # Without weight, all that is left of a function is its domain.
    weight = np.broadcast_to(weight[:1], form.size // width) if least == most else weight
    places, terms = np.arange(form.size).reshape(-1, width), []
    if most > 0:
        rows = np.flatnonzero(weight > 0)
        terms.append(Term(oracle.take(rows), form.take(places[rows].ravel()), width, weight[rows], cost))
    if (domain := oracle.take(rows := np.flatnonzero(weight <= 0)).domain()) is not None:
        terms.append(Term(domain, form.take(places[rows].ravel()), 1 if domain.entrywise else width, 1.0, cost))
    return terms


def _rule_term(rule: Rule, linearizer: Linearizer) -> Term:
    form = linearizer.form(rule.rows)
    if rule.atom is None or rule.level is None:
        return Term(rule.constraint.oracle(), form, rule.width, 1.0, rule)
    function, level = rule.atom.oracle(), linearizer.form(rule.level)
    if level.linear.is_zero and (region := function.sublevel(level.full_offset()[:, None])) is not None:
        return Term(region, form, rule.width, 1.0, rule, bounded=function)
    rows = stack_affine([form, level])
    if level.size > 1:
        places = np.arange(rows.size)
        rows = rows.take(np.column_stack([places[: form.size].reshape(-1, rule.width), places[form.size :]]).ravel())
    if level.offset is not None and (level.offset == np.inf).any():  # no bound at all on those rows
        kept = np.flatnonzero(level.offset < np.inf)
        by_row = np.arange(rows.size).reshape(level.size, -1)
        return Term(Epigraph(function.take(kept)), rows.take(by_row[kept].ravel()), rule.width + 1, 1.0, None)
    return Term(Epigraph(function), rows, rule.width + 1, 1.0, rule)


@dataclass
class Group:
    """Merged terms. Where each entry is one unknown times a factor, `columns` and `factors` say so."""

    oracle: Oracle
    width: int
    linears: Sequence[Linear]
    offset: Array | None
    weight: Numbers
    slots: Array
    columns: Any = None
    factors: Any = None
    unknowns: Any = None  # the columns as the forms number them

    @property
    def size(self) -> int:
        return len(self.slots)

    def take(self, chosen: Array) -> Group:
        """The rows where the mask `chosen` is set. Only for a group with `columns`."""
        if chosen.all():
            return self
        rows, entries = np.flatnonzero(chosen), chosen.repeat(self.width)
        columns, factors = self.columns[entries], self.factors[entries]
        return Group(
            self.oracle.take(rows),
            self.width,
            [Linear(len(columns), Rows.picking(self.unknowns[entries], factors))],
            None if self.offset is None else self.offset[entries],
            self.weight if isinstance(self.weight, float) else self.weight[rows],
            self.slots[entries],
            columns,
            factors,
            self.unknowns[entries],
        )

    def piecewise(self) -> PiecewiseLinear:
        """The group as a function of its columns. Only for a piecewise linear oracle with nonzero `factors`."""
        assert isinstance(self.oracle, PiecewiseLinear)
        return self.oracle.composed(self.factors, 0.0 if self.offset is None else self.offset, self.weight)


def merge(terms: Sequence[Term], renumbered: Array) -> list[Group]:
    alike: dict[Hashable, list[tuple[Term, Any]]] = {}
    for term in terms:
        if term.form.size:
            picked, oracle = term.picked, term.oracle
            key = oracle.merge_key(), term.width, picked is None, oracle.indicator and picked is not None
            alike.setdefault(key, []).append((term, picked))
    return [_merged(members, renumbered) for members in alike.values()]


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _merged(members: list[tuple[Term, Any]], renumbered: Array) -> Group:
    terms = [term for term, _ in members]
    first, counts = terms[0], [term.form.size // term.width for term in terms]
    oracle = first.oracle if len(terms) == 1 else first.oracle.merged([term.oracle for term in terms], counts)
    shifted = any(term.form.offset is not None for term in terms)
    weight = first.weight
    if not all(isinstance(term.weight, float) and term.weight == weight for term in terms):
        weight = _joined([np.broadcast_to(term.weight, n) for term, n in zip(terms, counts, strict=True)])
    group = Group(
        oracle,
        first.width,
        [term.form.linear for term in terms],
        _joined([term.form.full_offset() for term in terms]) if shifted else None,
        weight,
        _joined([positions(term.slots) for term in terms]),
    )
    if members[0][1] is not None:
        group.unknowns = _joined([picked[0] for _, picked in members])
        group.columns = renumbered[group.unknowns]
        group.factors = _joined([picked[1] for _, picked in members])
    return group
