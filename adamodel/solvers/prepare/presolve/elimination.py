"""Passes of the linear reductions: the plan that they leave for re-solves, the smaller problem, and the way back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.linops.arrays import compact
from adamodel.linops.base import LinOp, Matrix, settled
from adamodel.solvers.prepare.presolve.draft import Draft, shifted
from adamodel.solvers.prepare.presolve.entries import BIG, Entries, snapped
from adamodel.solvers.prepare.presolve.steps import (
    Found,
    Step,
    fixed_unknowns,
    idle_rows,
    parallel_rows,
    singleton_rows,
)
from adamodel.solvers.prepare.presolve.substitution import Pivoting
from adamodel.solvers.split import Smooth, SplitForm

MOST_PASSES = 5
WORTH_A_PASS, WORTH_A_COPY = 0.03, 0.1  # shares of all the lines
LARGEST_DENSE, LARGEST_SPARSE = 100_000, 5_000_000  # entries of A


@dataclass
class Plan:
    """What does not depend on offsets, bounds and weights, as long as the steps hold."""

    steps: list[Step]
    A: LinOp
    B: LinOp | None
    Q: LinOp | None


class Elimination:
    """A split form without some of its rows and unknowns."""

    def __init__(self, original: SplitForm, draft: Draft, steps: list[Step], plan: Plan) -> None:
        self._original, self._steps = original, steps
        self._columns, self._kept = np.flatnonzero(draft.alive[: draft.size]), np.flatnonzero(draft.alive)
        self.split = SplitForm(self._smooth(draft, plan), draft.g(original.g), draft.h(original.h), plan.A)

    @property
    def lines(self) -> list[str]:
        counts: Counter[str] = Counter()
        for step in self._steps:
            counts[step.sentence] += len(step.lines)
        return [sentence.format(f"{count:,}", "s" * (count > 1)) for sentence, count in counts.items()]

    def _smooth(self, draft: Draft, plan: Plan) -> Smooth:
        f, kept = self._original.f, self._columns
        constant, linear, losses = f.constant + draft.constant, draft.linear, f.losses
        gone = ~draft.alive[: draft.size]
        # Of the unknowns that are gone, only the fixed ones are in the curved part of f.
        x = np.where(gone & draft.pinned(slice(0, draft.size)), draft.lower[: draft.size], 0.0)
        if f.curvature is not None:
            constant += 0.5 * float((gone * f.curvature) @ (x if f.center is None else x - f.center) ** 2)
        if f.Q is not None and x.any():
            pull = f.Q.forward(x)
            constant, linear = constant + 0.5 * float(x @ pull), snapped(linear + pull, np.abs(pull))
        if f.B is not None and losses is not None and x.any():
            image = f.B.forward(x)
            losses = shifted(losses, image, np.abs(image))
        costs, curvature = (None if v is None or not v[kept].any() else v[kept] for v in (linear, f.curvature))
        center = None if f.center is None or curvature is None else f.center[kept]
        return Smooth(len(kept), constant, costs, curvature, center, plan.Q, plan.B, losses)

    def reduce(self, x: Array, y: Array) -> tuple[Array, Array]:
        multipliers = np.concatenate([np.zeros(len(x)), y])
        for step in self._steps:
            step.reduce_multipliers(multipliers)
        return x[self._columns], multipliers[self._kept[len(self._columns) :]]

    def primal(self, x: Array, is_ray: bool = False) -> Array:
        full = np.zeros(self._original.size)
        full[self._columns] = x
        for step in reversed(self._steps):
            step.restore_primal(full, is_ray)
        return full

    def multipliers(self, x: Array | None, y: Array, s: Array) -> tuple[Array, Array]:
        """At the restored point x, or of a certificate if there is none."""
        original = self._original
        gradient = None if x is None else replace(original.f, linear=None).gradient(x)
        multipliers = np.zeros(original.size + original.h.size)
        multipliers[self._kept] = np.concatenate([s, y])
        for step in reversed(self._steps):
            step.restore_multipliers(multipliers, gradient)
        return multipliers[original.size :], multipliers[: original.size]


def eliminated(split: SplitForm, memory: dict[str, Any]) -> Elimination | None:
    A = split.A
    if not isinstance(A, Matrix) or A.entries > (LARGEST_DENSE if A.is_dense else LARGEST_SPARSE):
        return None
    draft = Draft(split)
    if (plan := memory.get("plan")) is not None:
        if (steps := _replayed(plan, draft)) is not None:
            return Elimination(split, draft, steps, plan)
        draft = Draft(split)
    kinds = np.concatenate([draft.pinned(slice(None)), draft.unbounded(slice(None))]).tobytes()
    if memory.get("fruitless") == kinds:
        return None
    plan = _searched(split, A, draft)
    if not draft.conflicted:  # a conflict holds back reductions that the next numbers may allow
        memory.update({"fruitless": kinds} if plan is None else {"plan": plan})
    return None if plan is None else Elimination(split, draft, plan.steps, plan)


def _replayed(plan: Plan, draft: Draft) -> list[Step] | None:
    steps = []
    for step in plan.steps:
        if (applied := step.applied(draft)) is None:
            return None
        steps.append(applied)
    return steps


def _searched(split: SplitForm, A: Matrix, draft: Draft) -> Plan | None:
    curved = [operator for operator in (split.f.B, split.f.Q) if operator is not None]
    is_big = A.entries + sum(operator.entries for operator in curved) > BIG
    least = WORTH_A_COPY * len(draft.alive) if is_big else 1
    if A.entries > BIG and _plainly_removable(A, draft) < least:
        return None
    finders: list[Callable[[Draft, Entries], Found]] = [singleton_rows, idle_rows]
    # A map that cannot be sliced would lose its structure along with a column.
    if all(operator.sliceable for operator in curved):
        finders.insert(1, fixed_unknowns)
        free = draft.free(slice(0, draft.size))
        # Substitution sorts the entries anew, which takes ten times their memory.
        if A.entries <= BIG and free.any() and draft.pinned(slice(draft.size, None)).any():
            for operator in curved:
                free &= operator.squared_adjoint(np.ones(operator.shape[0])) == 0
            finders += [Pivoting(A.shape, free)] if free.any() else []
    steps, entries = _passes(draft, Entries.of(A.data), finders)
    # The terms that a close call would be measured against are gone from the reduced rows.
    if draft.close_call or np.count_nonzero(~draft.alive) < least:
        return None
    columns, rows = draft.alive[: draft.size], draft.alive[draft.size :]
    B, Q, kept = split.f.B, split.f.Q, compact(np.flatnonzero(columns))
    if not columns.all():
        B, Q = (
            None if B is None else settled(B.columns(kept)),
            None if Q is None else settled(Q.rows(kept).columns(kept)),
        )
    places = (rows.cumsum() - 1)[entries.rows], (columns.cumsum() - 1)[entries.columns]
    return Plan(steps, Entries(*places, entries.values, (int(rows.sum()), int(columns.sum()))).matrix(), B, Q)


def _passes(
    draft: Draft, entries: Entries, finders: list[Callable[[Draft, Entries], Found]]
) -> tuple[list[Step], Entries]:
    steps: list[Step] = []

    def removed_by(finders: list[Callable[[Draft, Entries], Found]]) -> int:
        nonlocal entries
        removed = 0
        for find in finders:
            if (found := find(draft, entries)) is not None:
                step, entries = found
                assert step is not None
                steps.append(step)
                removed += len(step.lines)
        return removed

    for _ in range(MOST_PASSES):
        if (removed := removed_by(finders)) < WORTH_A_PASS * np.count_nonzero(draft.alive):
            break
    if removed_by([parallel_rows]) + removed:
        removed_by([find for find in finders if not isinstance(find, Pivoting)])
    return steps, entries


def _plainly_removable(A: Matrix, draft: Draft) -> int:
    """How many lines a first pass could remove from a sparse A, found without a copy of it."""
    rows = slice(draft.size, None)
    short = ~draft.held[rows] & ((np.diff(A.data.indptr) <= 1) | draft.unbounded(rows))
    return int(draft.pinned(slice(0, draft.size)).sum() + short.sum())
