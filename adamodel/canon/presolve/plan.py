"""The steps that apply to a model, kept from solve to solve, and the way back through them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from adamodel._typing import Array
from adamodel.canon.linearizer import Linearizer
from adamodel.canon.presolve.compositions import find_compositions
from adamodel.canon.presolve.definitions import LEAST_SHARE, defined_by, find_definitions
from adamodel.canon.presolve.epigraphs import find_epigraphs
from adamodel.canon.presolve.ranges import find_ranges
from adamodel.canon.presolve.step import Draft, Step
from adamodel.canon.terms import Term, same_linear


def _alike(old: Term, new: Term) -> bool:
    if old is new:
        return True
    kinds = [(term.source, term.width, term.oracle.indicator, term.oracle.smooth) for term in (old, new)]
    return kinds[0][0] is kinds[1][0] and kinds[0][1:] == kinds[1][1:] and same_linear(old.form.linear, new.form.linear)


class Presolve:
    def __init__(self, linearizer: Linearizer) -> None:
        self.steps: list[Step] = []
        self._linearizer = linearizer
        self._planned_for: Sequence[Term] | None = None
        self._candidates: dict[int, Sequence[slice]] = {}
        for rule in linearizer.lifted.rules:
            if rule.rows.size >= LEAST_SHARE * linearizer.variable_count and (variables := defined_by(rule)):
                layouts = (linearizer.layouts[id(variable)] for variable in variables)
                self._candidates[id(rule)] = [slice(first, first + count) for first, count, _ in layouts if count]

    def clear(self) -> None:
        self.steps, self._planned_for = [], None

    def applied(self, cost: Array, constant: float, terms: Sequence[Term], tick: Callable[[], None]) -> Draft:
        """The last plan is followed again if it still holds, so that the maps of the split stay the same objects."""
        old = self._planned_for
        if old is not None and len(old) == len(terms) and all(map(_alike, old, terms)):
            draft = Draft(cost, constant, list(terms))
            if all(step.apply(draft) for step in self.steps):
                self._planned_for = terms
                return draft
        self.clear()
        draft = Draft(cost, constant, list(terms))
        substitutions = chain(find_compositions(draft, self._linearizer), find_definitions(draft, self._candidates))
        for step in chain(substitutions, find_epigraphs(draft), find_ranges(draft)):
            tick()
            if step.apply(draft):
                self.steps.append(step)
        self._planned_for = terms
        return draft

    def removed(self) -> list[Array]:
        return [step.removed for step in self.steps if len(step.removed)]

    def restore(self, x: Array) -> None:
        with np.errstate(all="ignore"):
            for step in reversed(self.steps):
                step.restore(x)

    def share(self, multipliers: Array, x: Array, with_slopes: bool) -> None:
        for step in reversed(self.steps):
            step.share(multipliers, x, with_slopes)
