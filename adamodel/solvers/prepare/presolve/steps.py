"""The reductions that only delete: fixed unknowns, rows that say nothing, and rows that repeat another line."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.prepare.presolve.draft import Draft
from adamodel.solvers.prepare.presolve.entries import ROUNDING, Entries, run_starts, snapped, spans


class Step:
    """One kind of reduction, on many lines at once.

    It is found from the matrix and kept for re-solves. `applied` gives a copy with the numbers of one solve, and only
    that copy knows the way back.
    """

    sentence: str  # for explain(), with places for a count and a plural ending
    lines: Array  # those that it removes

    def applied(self, draft: Draft) -> Step | None:
        """Change the draft. None if the reduction does not hold for its numbers."""
        raise NotImplementedError

    def restore_primal(self, x: Array, is_ray: bool) -> None:
        """Fill in the unknowns that were removed."""

    def restore_multipliers(self, multipliers: Array, curved_gradient: Array | None) -> None:
        """Fill in those of the removed lines. A certificate has no gradient, and knows of no cost or slope."""
        raise NotImplementedError

    def reduce_multipliers(self, multipliers: Array) -> None:
        """Hand those of the removed lines to the lines that stand for them."""


Found = tuple[Step | None, Entries] | None  # a step that has been applied, and the matrix after it


def unset() -> Array:
    """A field that `applied` fills in."""
    return field(default_factory=lambda: np.zeros(0))


def balancing(entries: Entries, columns: Array, multipliers: Array, gradient: Array | None) -> Array:
    """−(gradient + Aᵀy) on the columns, whose entries these are."""
    y = multipliers[entries.shape[1] :]
    total = entries.adjoint(y)[columns] + (0.0 if gradient is None else gradient)
    return snapped(-total, entries.magnitudes.adjoint(np.abs(y))[columns])


@dataclass
class Fixing(Step):
    lines: Array
    entries: Entries  # of these columns
    values: Array = unset()
    costs: Array = unset()

    sentence = "Removed {} fixed unknown{}"

    def applied(self, draft: Draft) -> Step | None:
        if not draft.pinned(self.lines).all():
            return None
        values, costs = draft.lower[self.lines], draft.linear[self.lines]
        draft.remove(self.lines, values)
        if values.any():
            x = np.zeros(draft.size)
            x[self.lines] = values
            draft.constant += float(costs @ values)
            terms = self.entries.magnitudes.forward(np.abs(x) + draft.terms[: draft.size])
            draft.add_to_rows(self.entries.forward(x), terms)
        return replace(self, values=values, costs=costs)

    def restore_primal(self, x: Array, is_ray: bool) -> None:
        x[self.lines] = 0.0 if is_ray else self.values

    def restore_multipliers(self, multipliers: Array, curved_gradient: Array | None) -> None:
        gradient = None if curved_gradient is None else self.costs + curved_gradient[self.lines]
        multipliers[self.lines] = balancing(self.entries, self.lines, multipliers, gradient)


def fixed_unknowns(draft: Draft, entries: Entries) -> Found:
    alive = draft.alive[: draft.size]
    fixed = alive & draft.pinned(slice(0, draft.size))
    if (fixed == alive).all():
        fixed[fixed.argmax()] = False  # a solver needs an unknown
    if not fixed.any():
        return None
    gone = fixed[entries.columns]
    return Fixing(np.flatnonzero(fixed), entries.where(np.flatnonzero(gone))).applied(draft), entries.where(~gone)


@dataclass
class Dropping(Step):
    """Rows with no entry that hold, and rows with no bound and no cost."""

    lines: Array
    is_empty: Array
    slopes: Array = unset()

    sentence = "Removed {} row{} that could not bind"

    def applied(self, draft: Draft) -> Step | None:
        lines = self.lines
        if not np.where(self.is_empty, _allow_zero(draft, lines), draft.unbounded(lines)).all():
            return None
        draft.remove(lines, 0.0)
        left, right, kink = draft.left[lines], draft.right[lines], draft.kink[lines]
        return replace(self, slopes=np.where(kink > 0, left, np.where(kink < 0, right, np.clip(0.0, left, right))))

    def restore_multipliers(self, multipliers: Array, curved_gradient: Array | None) -> None:
        multipliers[self.lines] = 0.0 if curved_gradient is None else self.slopes


def _allow_zero(draft: Draft, lines: Array) -> Array:
    lower, upper = np.maximum(draft.lower[lines], 0.0), np.minimum(draft.upper[lines], 0.0)
    return ~draft.conflicts(lower, upper, draft.terms[lines]) & ~draft.held[lines]


def idle_rows(draft: Draft, entries: Entries) -> Found:
    every = slice(draft.size, None)
    is_empty = entries.row_counts == 0
    rows = np.flatnonzero(draft.alive[every] & ~draft.held[every] & (is_empty | draft.unbounded(every)))
    if len(rows):
        rows = rows[~is_empty[rows] | _allow_zero(draft, rows + draft.size)]
    if not len(rows):
        return None
    step = Dropping(rows + draft.size, is_empty[rows]).applied(draft)
    return step, entries if is_empty[rows].all() else entries.without_rows(rows)


@dataclass
class Merging(Step):
    """Rows that are `ratios` times another line and have only bounds. These tighten the bounds of that line.

    A row with one entry is a multiple of an unknown's line. The rows are sorted by target.
    """

    sentence: str
    lines: Array
    targets: Array
    ratios: Array
    owners: tuple[Array, ...] = ()  # the rows that set a lower bound, and those that set an upper one
    slopes: tuple[Array, ...] = ()  # of their targets, beyond those bounds

    def __post_init__(self) -> None:
        first = run_starts(self.targets)
        self._starts, self._groups, self._distinct = np.flatnonzero(first), first.cumsum() - 1, self.targets[first]

    def _tightened(self, draft: Draft) -> tuple[Array, Array, Array, list[Array]]:
        """For each distinct target its new bounds and the terms in them; and the owners."""
        ends = draft.lower[self.lines] / self.ratios, draft.upper[self.lines] / self.ratios
        terms, bounds, owners = draft.terms[self._distinct], [], []
        for tighter, looser, old in (np.maximum, np.minimum, draft.lower), (np.minimum, np.maximum, draft.upper):
            offered, old = looser(*ends), old[self._distinct]
            new = tighter(tighter.reduceat(offered, self._starts), old)
            best = np.flatnonzero((offered == new[self._groups]) & (new != old)[self._groups])
            best = best[run_starts(self._groups[best])]
            terms[self._groups[best]] += draft.terms[self.lines[best]] / np.abs(self.ratios[best])
            bounds.append(new)
            owners.append(best)
        return bounds[0], bounds[1], terms, owners

    def without_conflicts(self, draft: Draft) -> Merging:
        lower, upper, terms, _ = self._tightened(draft)
        agree = ~draft.conflicts(lower, upper, terms + np.minimum(np.abs(lower), np.abs(upper)))[self._groups]
        return Merging(self.sentence, self.lines[agree], self.targets[agree], self.ratios[agree])

    def applied(self, draft: Draft) -> Step | None:
        targets = self._distinct
        if not draft.is_interval[self.lines].all() or draft.held[targets].any():
            return None
        lower, upper, terms, owners = self._tightened(draft)
        sizes = terms + np.minimum(np.abs(lower), np.abs(upper))
        if draft.conflicts(lower, upper, sizes).any():
            return None
        # Bounds that meet up to rounding become one. It is the target's own if it can be, since that has to be exact.
        own_lower, own_upper = lower == draft.lower[targets], upper == draft.upper[targets]
        meet = (upper - lower <= ROUNDING * sizes) & (lower > -np.inf) & ~(own_lower & own_upper)
        point = np.clip(np.where(own_upper, upper, lower), draft.lower[targets], draft.upper[targets])
        draft.lower[targets], draft.upper[targets] = np.where(meet, point, lower), np.where(meet, point, upper)
        draft.terms[targets], draft.alive[self.lines] = terms, False
        low, high = (self.targets[best] for best in owners)
        below = np.where(draft.lower[low] <= draft.kink[low], draft.left[low], draft.right[low])
        above = np.where(draft.upper[high] >= draft.kink[high], draft.right[high], draft.left[high])
        return replace(self, owners=tuple(owners), slopes=(below, above))

    def restore_multipliers(self, multipliers: Array, curved_gradient: Array | None) -> None:
        multipliers[self.lines] = 0.0
        for outward, best, slopes in zip((np.minimum, np.maximum), self.owners, self.slopes, strict=True):
            targets = self.targets[best]
            push = outward(multipliers[targets] - (0.0 if curved_gradient is None else slopes), 0.0)
            multipliers[self.lines[best]] += push / self.ratios[best]
            multipliers[targets] -= push

    def reduce_multipliers(self, multipliers: Array) -> None:
        multipliers[self._distinct] += np.add.reduceat(self.ratios * multipliers[self.lines], self._starts)


def _merged(draft: Draft, entries: Entries, sentence: str, rows: Array, targets: Array, ratios: Array) -> Found:
    if not len(rows):
        return None
    order = targets.argsort(kind="stable")
    step = Merging(sentence, rows[order] + draft.size, targets[order], ratios[order])
    applied = step.applied(draft)
    if applied is None and len((step := step.without_conflicts(draft)).lines):
        applied = step.applied(draft)
    return None if applied is None else (applied, entries.without_rows(applied.lines - draft.size))


def singleton_rows(draft: Draft, entries: Entries) -> Found:
    rows = np.flatnonzero((entries.row_counts == 1) & draft.is_interval[draft.size :])
    if not len(rows):
        return None
    rows = rows[~draft.held[entries.columns[entries.row_starts[rows]]]]
    only = entries.where(entries.row_starts[rows])
    return _merged(draft, entries, "Turned {} row{} with one unknown into bounds", rows, only.columns, only.values)


def parallel_rows(draft: Draft, entries: Entries) -> Found:
    counts, starts = entries.row_counts, entries.row_starts
    rows = np.flatnonzero((counts > 0) & ~draft.held[draft.size :])
    if len(rows) < 2:
        return None
    # Parallel rows give one product with any vector, once each is divided by its first entry.
    prints = entries.forward(scattered(draft.size))[rows] / entries.values[starts[rows]]
    order = prints.argsort()
    prints, rows = prints[order], rows[order]
    differs = np.ones(len(rows) + 1, dtype=bool)
    differs[1:-1] = prints[1:] - prints[:-1] > 1e-12 * np.abs(prints[1:])
    if differs.all():
        return None
    alike = ~(differs[:-1] & differs[1:])
    rows, groups = rows[alike], differs[:-1][alike].cumsum() - 1
    # The row that stays is one with a kink if there is any, and otherwise the first.
    rows = rows[np.lexsort((rows, draft.is_interval[rows + draft.size], groups))]
    leaders = rows[run_starts(groups)][groups]
    movable = (rows != leaders) & (counts[rows] == counts[leaders]) & draft.is_interval[rows + draft.size]
    rows, leaders = rows[movable], leaders[movable]
    ratios = entries.values[starts[rows]] / entries.values[starts[leaders]]
    own, other = (entries.where(spans(starts[which], counts[rows])) for which in (rows, leaders))
    gaps = own.values - ratios.repeat(counts[rows]) * other.values
    unlike = (own.columns != other.columns) | ~(np.abs(gaps) <= ROUNDING * np.abs(own.values))
    same = np.bincount(own.rows[unlike], minlength=entries.shape[0])[rows] == 0
    sentence = "Merged {} row{} into parallel ones"
    return _merged(draft, entries, sentence, rows[same], leaders[same] + draft.size, ratios[same])


def scattered(count: int) -> Array:
    """Numbers in [0, 1) with no simple relation among them, for less than it costs to seed a generator."""
    roots = 1e3 * np.sqrt(np.arange(count) + np.pi)
    return roots - np.floor(roots)
