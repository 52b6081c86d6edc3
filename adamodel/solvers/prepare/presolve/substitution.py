"""Free unknowns that an equation defines, replaced by their definitions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.prepare.presolve.draft import Draft
from adamodel.solvers.prepare.presolve.entries import Entries, run_starts, spans
from adamodel.solvers.prepare.presolve.steps import Found, Step, balancing, scattered, unset

SMALLEST_PIVOT = 1e-2  # beside the largest entry of its row
MOST_DRIFT = 1e3  # coefficients that substitution has changed by a larger factor take part in no further one


@dataclass
class Substitution(Step):
    """x[lines] = bound of `rows` / pivots + (definitions @ x)[rows]. No definition holds one of these unknowns."""

    lines: Array
    rows: Array
    pivots: Array
    definitions: Entries
    uses: Entries  # of these columns, in the other rows
    values: Array = unset()
    costs: Array = unset()

    sentence = "Replaced {} unknown{} by what an equation defines"

    def applied(self, draft: Draft) -> Step | None:
        columns, equations = self.lines, self.rows + draft.size
        if not (draft.free(columns).all() and draft.pinned(equations).all()):
            return None
        values, costs = draft.lower[equations] / self.pivots, draft.linear[columns]
        draft.remove(equations, draft.lower[equations])
        draft.alive[columns] = False
        if values.any():
            x, terms = np.zeros((2, draft.size))
            x[columns], terms[columns] = values, np.abs(values) + draft.terms[equations] / np.abs(self.pivots)
            draft.constant += float(costs @ values)
            draft.add_to_rows(self.uses.forward(x), self.uses.magnitudes.forward(terms))
        if costs.any():
            y, terms = np.zeros((2, len(draft.offset)))
            y[self.rows], terms[self.rows] = costs, np.abs(costs) + draft.cost_terms[columns]
            draft.add_to_costs(self.definitions.adjoint(y), self.definitions.magnitudes.adjoint(terms))
        return replace(self, values=values, costs=costs)

    def restore_primal(self, x: Array, is_ray: bool) -> None:
        x[self.lines] = self.definitions.forward(x)[self.rows] + (0.0 if is_ray else self.values)

    def restore_multipliers(self, multipliers: Array, curved_gradient: Array | None) -> None:
        pull = balancing(self.uses, self.lines, multipliers, None if curved_gradient is None else self.costs)
        multipliers[self.rows + self.uses.shape[1]] = pull / self.pivots


class Pivoting:
    """Finds substitutions, and remembers from pass to pass how far they have moved the coefficients."""

    def __init__(self, shape: tuple[int, int], is_linear: Array) -> None:
        self.is_linear = is_linear  # the unknowns that are in neither Q nor B
        self.drift, self.rewritten = np.ones(shape[1]), np.zeros(shape[0], dtype=bool)

    def __call__(self, draft: Draft, entries: Entries) -> Found:
        pivots = self._candidates(draft, entries)
        if pivots is None:
            return None
        pivots = _independent(pivots, entries)
        height, width = entries.shape
        defining_row, pivot_of = np.full(width, -1), np.zeros(height)
        defining_row[pivots.columns], pivot_of[pivots.rows] = pivots.rows, pivots.values
        in_row, in_column = (pivot_of != 0)[entries.rows], (defining_row >= 0)[entries.columns]
        definitions, uses = entries.where(in_row & ~in_column), entries.where(in_column & ~in_row)
        definitions = replace(definitions, values=-definitions.values / pivot_of[definitions.rows])

        sources = defining_row[uses.columns]
        counts = definitions.row_counts[sources]
        copied = definitions.where(spans(definitions.row_starts[sources], counts))
        fill = Entries(uses.rows.repeat(counts), copied.columns, uses.values.repeat(counts) * copied.values, uses.shape)
        factors = np.abs(copied.values)
        drift = self.drift[uses.columns].repeat(counts) * np.maximum(factors, 1 / factors)
        np.maximum.at(self.drift, copied.columns, drift)
        self.rewritten[uses.rows] = True
        step = Substitution(pivots.columns, pivots.rows, pivots.values, definitions, uses).applied(draft)
        return step, Entries.added([entries.where(~(in_row | in_column)), fill])

    def _candidates(self, draft: Draft, entries: Entries) -> Entries | None:
        """The safe pivots that add no entries, best first."""
        free = draft.free(slice(0, draft.size)) & self.is_linear & (self.drift <= MOST_DRIFT)
        equations = draft.pinned(slice(draft.size, None)) & (entries.row_counts > 1)
        if not (free.any() and equations.any()):
            return None
        own = entries.where(equations[entries.rows])
        pivots = own.where(np.flatnonzero(free[own.columns]))
        lengths = entries.row_counts[pivots.rows]
        heights = np.bincount(entries.columns, minlength=draft.size)[pivots.columns]
        growth = (lengths - 1) * (heights - 1) - (lengths + heights - 1)
        if not (growth <= 0).any():
            return None
        first = run_starts(own.rows)
        starts, magnitudes = np.flatnonzero(first), np.abs(own.values)
        largest, smallest = np.zeros((2, entries.shape[0]))
        largest[equations], smallest[equations] = (
            ends.reduceat(magnitudes, starts) for ends in (np.maximum, np.minimum)
        )
        sizes = np.abs(pivots.values)
        safe = (growth <= 0) & (sizes >= SMALLEST_PIVOT * largest[pivots.rows])
        safe &= ~self.rewritten[pivots.rows] | (sizes <= MOST_DRIFT * smallest[pivots.rows])
        chosen = np.flatnonzero(safe)
        # Ties are broken by lot: in their own order, the links of a chain would each wait for the one before.
        scores = ((lengths - 1) * (heights - 1))[chosen] + scattered(len(chosen))
        return pivots.where(chosen[scores.argsort()]) if len(chosen) else None


def _independent(pivots: Entries, entries: Entries) -> Entries:
    """Many of the pivots, such that no one's row has an entry in another's column. The earlier ones are preferred."""
    height, width = entries.shape
    last, chosen = len(pivots.rows), []
    ranks, rows, columns = np.arange(last), entries.rows, entries.columns
    for _ in range(3):
        own_rows, own_columns = pivots.rows[ranks], pivots.columns[ranks]
        in_row, in_column = np.full(height, last), np.full(width, last)
        np.minimum.at(in_row, own_rows, ranks)
        np.minimum.at(in_column, own_columns, ranks)
        linking = np.flatnonzero((in_row[rows] < last) & (in_column[columns] < last))
        rows, columns = rows[linking], columns[linking]
        # A pivot wins if it is the best of all that it clashes with.
        near_row, near_column = np.full(height, last), np.full(width, last)
        np.minimum.at(near_row, rows, in_column[columns])
        np.minimum.at(near_column, columns, in_row[rows])
        winners = ranks[(near_row[own_rows] == ranks) & (near_column[own_columns] == ranks)]
        chosen.append(winners)
        won_row, barred_row = np.zeros((2, height), dtype=bool)
        won_column, barred_column = np.zeros((2, width), dtype=bool)
        won_row[pivots.rows[winners]] = won_column[pivots.columns[winners]] = True
        barred_column[columns[won_row[rows]]] = barred_row[rows[won_column[columns]]] = True
        ranks = ranks[~(barred_row[own_rows] | barred_column[own_columns])]
        if not len(ranks):
            break
    return pivots.where(np.concatenate(chosen))
