"""Two inequalities on one expression, as `level >= 0` and `level <= 30`, are one row between two bounds."""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np

from adamodel._typing import Array
from adamodel.canon.presolve.algebra import proportion
from adamodel.canon.presolve.step import Draft, Naming, Step
from adamodel.canon.terms import Term
from adamodel.linops.arrays import positions
from adamodel.linops.forms import Affine, Linear
from adamodel.oracles.piecewise import box

MOST_COMPARED = 4  # earlier terms that begin alike, so that the search stays linear


class Range(Step):
    """u + a ≤ 0 and factor · u + b ≤ 0, with a negative factor."""

    def __init__(self, upper: int, lower: int, linear: Linear, factor: Array) -> None:
        self.places, self.linear, self.factor = (upper, lower), linear, factor
        self._made: tuple[Term, Term, Term] | None = None

    def apply(self, draft: Draft) -> bool:
        above, below = map(draft.term, self.places)
        if self._made is None or self._made[0] is not above or self._made[1] is not below:
            lower, upper = -below.form.full_offset() / self.factor, -above.form.full_offset()
            if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
                return False  # left apart, so that both can be named as the conflict
            self._made = above, below, Term(box(lower, upper), Affine(self.linear), 1, 1.0, None, slots=above.slots)
        self.slots = above.slots, below.slots
        draft.terms[self.places[0]], draft.terms[self.places[1]] = self._made[2], None
        return True

    def share(self, multipliers: Array, x: Array, with_slopes: bool) -> None:
        both = multipliers[self.slots[0]]
        multipliers[self.slots[1]] = np.minimum(both, 0.0) / self.factor + 0.0
        multipliers[self.slots[0]] = np.maximum(both, 0.0)

    def describe(self, constraints: Naming, variables: Naming) -> str:
        return f"{constraints(np.concatenate([positions(s) for s in self.slots]))}: one set of rows, between two bounds"


def _beginning(linear: Linear) -> tuple[Hashable, Hashable]:
    """A quick mark of the form, and that of its negative."""
    heavy = linear.size, *(piece.inner_size for piece in linear.pieces)
    if linear.rows is None:
        return heavy, heavy
    columns, values = linear.rows.columns[0], linear.rows.values[0]
    if len(columns) > 8:
        own, negated = (values + 0.0).tobytes(), (0.0 - values).tobytes()
        return (heavy, columns.tobytes(), own), (heavy, columns.tobytes(), negated)
    entries = sorted(zip(columns.tolist(), values.tolist(), strict=True))
    return (heavy, *entries), (heavy, *[(column, -value) for column, value in entries])


def find_ranges(draft: Draft) -> Iterator[Step]:
    inequalities = list(draft.inequalities())
    single: dict[Hashable, list[tuple[int, Linear]]] = {}
    for position, term in inequalities if len(inequalities) > 1 else ():
        own, opposite = _beginning(term.form.linear)
        others = single.get(opposite, [])
        for index in range(len(others) - 1, max(len(others) - MOST_COMPARED, 0) - 1, -1):
            factor = proportion(others[index][1], term.form.linear)
            if factor is not None and (factor < 0).all():
                partner, linear = others.pop(index)
                yield Range(partner, position, linear, factor)
                break
        else:
            single.setdefault(own, []).append((position, term.form.linear))
