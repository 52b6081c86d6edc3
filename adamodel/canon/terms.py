"""Terms: an oracle of an affine form, with weights."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import is_
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.canon.lifting import Cost, Lifted, Rule
from adamodel.canon.linearizer import Linearizer
from adamodel.expressions.constraints import Comparison
from adamodel.expressions.traversal import postorder
from adamodel.linops.forms import Affine, Linear, add_affine, stack_affine
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.piecewise import ZERO
from adamodel.oracles.quadratic import QuadraticForm

VANISHING_WEIGHT = 1e-40  # of the largest cost
_ONE = np.ones(1)


@dataclass(eq=False)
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
    kind: Hashable = field(init=False)  # terms of one kind can be merged

    def __post_init__(self) -> None:
        self.picked = picked = self.form.linear.single_entries()
        self.kind = self.oracle.merge_key(), self.width, picked is None, self.oracle.indicator and picked is not None


def same_linear(old: Linear, new: Linear) -> bool:
    """Heavy maps hold data by reference, which may have been written to. So only the very same ones count."""
    if old is new or old.rows is None or new.rows is None or old.pieces or new.pieces:
        return old is new or (old.is_zero and new.is_zero and old.size == new.size)
    return np.array_equal(old.rows.columns, new.rows.columns) and np.array_equal(old.rows.values, new.rows.values)


def _same_oracle(old: Oracle, new: Oracle) -> bool:
    return old is new or (isinstance(old, Plain) and old.merge_key() == new.merge_key())


class Made(NamedTuple):
    """The terms that one cost, rule or cut gave, and what they were made from."""

    oracle: Oracle
    forms: tuple[Affine, ...]
    terms: list[Term]


class Collector:
    """The terms of a lifted model. One whose data is as it was at the last solve is the same object."""

    def __init__(self, lifted: Lifted, linearizer: Linearizer) -> None:
        self.lifted, self.linearizer = lifted, linearizer
        self.forget()

    def forget(self) -> None:
        self._cost: tuple[Linear | None, Array] = None, np.zeros(0)
        self._made: dict[int, Made] = {}
        self._readers: tuple[frozenset[int], list[Cost], list[Rule]] | None = None

    def collect(self) -> tuple[Array, float, list[Term]]:
        """The objective's linear cost over all unknowns, its constant, and the terms."""
        linearizer, form = self.linearizer, self.linearizer.form
        objective, (last, old_cost) = form(self.lifted.objective), self._cost
        cost, old = old_cost, self._made
        if objective.linear is not last or len(cost) != linearizer.count:
            row = objective.linear.pullback(_ONE) if objective.linear.pieces else objective.linear.rows
            cost = np.zeros(linearizer.count) if row is None else row.adjoint(_ONE, linearizer.count)
        costs, rules = self.lifted.costs, self.lifted.rules
        if not old or linearizer.changed is None or len(cost) != len(old_cost):
            old = {}
        else:
            weights = slice(linearizer.variable_count, None)
            same_weights = cost is old_cost or cost[weights].tobytes() == old_cost[weights].tobytes()
            changed_costs, rules = self._reading(linearizer.changed)
            costs = (
                changed_costs
                if same_weights and bool(np.count_nonzero(cost)) == bool(np.count_nonzero(old_cost))
                else costs
            )
        made = dict(old)
        for item in costs:
            oracle, before = item.atom.oracle(), old.get(id(item))
            if before is not None and (_same_oracle(before.oracle, oracle) or self._same_matrix(item, before, oracle)):
                oracle = before.oracle
            first, count, _ = linearizer.layouts[id(item.stand_in)]
            weight = cost[first : first + count] if item.atom.convex_function else -cost[first : first + count]
            made[id(item)] = Made(oracle, (), _cost_terms(item, oracle, form(item.rows), weight, cost))
        for rule in rules:
            oracle = rule.constraint.oracle() if rule.atom is None else rule.atom.oracle()
            forms = (form(rule.rows),) if rule.level is None else (form(rule.rows), form(rule.level))
            if (before := old.get(id(rule))) is None:
                made[id(rule)] = Made(oracle, forms, [_rule_term(rule, oracle, *forms)])
            else:
                made[id(rule)] = _renewed(before, oracle, forms, partial(_rule_term, rule))
        for key, pair in linearizer.cuts.items():
            made[key] = _renewed(old.get(key), ZERO, pair, _cut_term)
        self._cost, self._made = (objective.linear, cost), made
        return cost, 0.0 if objective.offset is None else float(objective.offset[0]), self._numbered(old)

    def _reading(self, leaves: frozenset[int]) -> tuple[list[Cost], list[Rule]]:
        """The costs and rules whose forms or oracles may read these data."""
        if self._readers is None or self._readers[0] != leaves:
            lifted, reached = self.lifted, {id(node) for node in self.linearizer.above(leaves)}
            atoms = [item.atom for item in lifted.costs] + [rule.atom for rule in lifted.rules if rule.atom is not None]
            for node in postorder(atoms):
                if not reached.isdisjoint(map(id, node.args)):
                    reached.add(id(node))
            costs = [item for item in lifted.costs if id(item.atom) in reached or id(item.rows) in reached]
            rules = [
                rule
                for rule in lifted.rules
                if not isinstance(rule.constraint, Comparison)  # a cone may hold data of its own
                or not reached.isdisjoint(map(id, (rule.atom, rule.rows, rule.level)))
            ]
            self._readers = leaves, costs, rules
        return self._readers[1:]

    def _same_matrix(self, cost: Cost, before: Made, oracle: Oracle) -> bool:
        """Whether it is a quadratic form whose matrix has been neither replaced nor written to."""
        if not (isinstance(oracle, QuadraticForm) and isinstance(before.oracle, QuadraticForm)):
            return False
        changed = self.linearizer.changed or ()
        fixed = [arg for arg in cost.atom.args if arg.fixed]
        return oracle.matrix is before.oracle.matrix and not any(arg.args or id(arg) in changed for arg in fixed)

    def _numbered(self, old: dict[int, Made]) -> list[Term]:
        terms, start = [], 0
        for key, made in self._made.items():
            for index, term in enumerate(made.terms):
                slots = slice(start, start := start + term.form.size)
                if term.slots is None:
                    before = old[key].terms[index : index + 1] if key in old else None
                    term.slots = before[0].slots if before and before[0].slots == slots else slots
                elif term.slots != slots:  # what was built from it knows the old ones
                    term = made.terms[index] = replace(term, slots=slots)
                terms.append(term)
        return terms


def _renewed(before: Made | None, oracle: Oracle, forms: tuple[Affine, ...], build: Callable[..., Term]) -> Made:
    if before is not None and _same_oracle(before.oracle, oracle) and all(map(is_, before.forms, forms)):
        return before
    term = build(oracle, *forms)
    if before is not None and all(old.linear is new.linear for old, new in zip(before.forms, forms, strict=True)):
        old = before.terms[0]
        if term.form.linear is not old.form.linear and old.form.size == term.form.size and _has_every_row(old, term):
            term.form = Affine(old.form.linear, term.form.offset)  # the same rows, stacked again
    return Made(oracle, forms, [term])


def _has_every_row(*terms: Term) -> bool:
    """False for an epigraph from which the rows with an infinite level were left out."""
    return all(term.source is not None or term.oracle is ZERO for term in terms)


def _cut_term(oracle: Oracle, unknowns: Affine, form: Affine) -> Term:
    return Term(oracle, add_affine([unknowns, form.times(-1.0)]), 1, 1.0, None)


def _cost_terms(cost: Cost, oracle: Oracle, form: Affine, weight: Array, costs: Array) -> list[Term]:
    width = cost.width
    if not form.size:
        return []
    least, most = (weight.min(), weight.max()) if len(weight) > 1 else (weight[0], weight[0])
    if not -1e-12 * most <= least <= most < np.inf:
        raise ValueError(
            f"`{cost.atom}` has the weight {least if least < 0 else most:g} in the objective. Check its factors."
        )
    if (entry := oracle.entries()) is not None:
        oracle, weight, width = entry, weight if least == most else weight.repeat(width), 1
    vanishing = 0.0 if least > 0 else VANISHING_WEIGHT * float(np.abs(costs).max())
    if vanishing > 0 and oracle.inward(width) is not None:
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


def _rule_term(rule: Rule, function: Oracle, form: Affine, level: Affine | None = None) -> Term:
    if level is None:
        return Term(function, form, rule.width, 1.0, rule)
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
