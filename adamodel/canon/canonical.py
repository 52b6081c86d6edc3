"""A model's canonical form: the passes in order, what they keep between solves, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from math import isfinite
from typing import Any

import numpy as np

from adamodel._typing import Array, Index
from adamodel.atoms.base import Atom
from adamodel.canon.assignment import Assignment, Operators
from adamodel.canon.duals import dual_values, farthest_along
from adamodel.canon.groups import Merger
from adamodel.canon.lifting import Cost, Lifted, Rule
from adamodel.canon.linearizer import Linearizer
from adamodel.canon.presolve.algebra import value_at
from adamodel.canon.presolve.plan import Presolve
from adamodel.canon.terms import Collector, Term
from adamodel.canon.unknowns import Unknowns
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Comparison, Constraint
from adamodel.expressions.leaves import Variable
from adamodel.expressions.traversal import evaluate, postorder
from adamodel.linops.arrays import positions
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.prepare.memory import Memory
from adamodel.solvers.split import SplitForm

MOST_TOLD = 8


class Canonical:
    """Lifting is done once. Forms, assembled maps and the solver's memory last for as long as their data does."""

    assignment: Assignment
    terms: list[Term]  # as they were written, before the presolve
    placed: list[Term]  # and after it
    unknowns: Unknowns
    presolves = True  # without it, the split's unknowns and rows are those of `terms`

    def __init__(
        self,
        objective: Expression,
        constraints: Sequence[Constraint],
        data: Sequence[Expression],
        variables: Sequence[Variable],
        tick: Callable[[], None],
    ) -> None:
        """`data` lists every parameter and constant, since some are read only by oracles."""
        self.lifted = Lifted(objective, constraints, variables, tick)
        tick()
        cones = [constraint for constraint in constraints if not isinstance(constraint, Comparison)]
        self.linearizer = Linearizer(self.lifted, [*data, *(held for cone in cones for held in cone.parameters())])
        self.presolve = Presolve(self.linearizer)
        self.memory = Memory()
        self._operators, self._collector = Operators(), Collector(self.lifted, self.linearizer)
        self._merger: Merger | None = None
        self._mode: tuple[bool, bool] | None = None
        self._layout: tuple[Any, ...] = ()

    @property
    def split(self) -> SplitForm:
        return self.assignment.split

    def update(self, plain: bool, tick: Callable[[], None]) -> None:
        """Bring the split form up to date with the data."""
        mode = plain, self.presolves and not plain
        last_mode, self._mode = self._mode, None  # if this fails halfway, the next call starts over
        if last_mode is None:
            self._collector.forget()
        self.linearizer.unroll_sums(mode[1])
        if self.linearizer.refresh(tick) or last_mode != mode:
            tick()
            with np.errstate(all="ignore"):
                self._assign(*mode, tick)
        self._mode = mode

    def _assign(self, plain: bool, presolves: bool, tick: Callable[[], None]) -> None:
        linear, constant, self.terms = self._collector.collect()
        if not (isfinite(constant) and _all_finite(linear)):
            raise ValueError(f"The objective `{self.lifted.objective}` has an infinite coefficient. Check the data.")
        self.placed = self.terms
        if presolves:
            draft = self.presolve.applied(linear, constant, self.terms, tick)
            linear, constant, self.placed = draft.cost, draft.constant, [term for _, term in draft.present()]
        else:
            self.presolve.clear()
        self.unknowns = unknowns = self.linearizer.renumber(self.presolve.removed(), self.presolve.restore)
        if self._merger is None or self._merger.renumbered is not unknowns.renumbered:
            self._merger = Merger(unknowns.renumbered)
        groups = self._merger.groups(self.placed)
        for group in groups:
            if group.offset is not None and not _all_finite(group.offset):
                bounds = isinstance(group.oracle, PiecewiseLinear) and group.oracle.indicator
                for slot in group.slots[np.isnan(group.offset) if bounds else ~np.isfinite(group.offset)][:1]:
                    raise ValueError(f"`{self.origins([slot])[0]}` has infinite data. Only a bound may be infinite.")
        slots, way_back = self.terms[-1].slots.stop if self.terms else 0, partial(_share, self.presolve, unknowns)
        self.assignment = Assignment(
            linear[unknowns.kept], constant, groups, unknowns.renumbered, self._operators, plain, slots, way_back
        )
        split = self.split
        tied = [
            (b.width, positions(b.place).tobytes()) for part in (split.g, split.h) for b in part.blocks if b.ties_scales
        ]
        layout = (split.A, split.f.B, split.f.Q, tied)
        if layout != self._layout:
            self.memory, self._layout = Memory(), layout

    @property
    def may_be_infeasible(self) -> bool:
        """False if all that restricts anything is the epigraphs of functions that are finite everywhere."""
        for term in self.terms:
            added = (
                isinstance(term.source, Rule)
                and isinstance(term.source.origin, Atom)
                and not term.source.origin.indicator
            )
            function = getattr(term.oracle, "function", None)
            if not (term.oracle.finite or term.source is None or added and function is not None and function.finite):
                return True
        return False

    def starting_point(self, variables: Sequence[Variable], previous: Array | None) -> Array:
        """The variables' values. Added variables go on from the last solve, or start on the atoms they bound."""
        count = self.split.size
        x = np.zeros(count) if previous is None or len(previous) != count else previous.copy()
        given = [variable for variable in variables if variable.value is not None]
        for variable in given:
            self.linearizer.pack(variable, variable.value, x)
        if given and previous is None and self.lifted.bounding:
            values = evaluate(postorder(atom for atom, _ in self.lifted.bounding), {})
            for atom, variable in self.lifted.bounding:
                if values[id(atom)] is not None:
                    self.linearizer.pack(variable, values[id(atom)], x)
        return x if _all_finite(x) else np.where(np.isfinite(x), x, 0.0)

    def origins(self, slots: Any) -> list[Any]:
        """The constraints, variables and atoms of the user's model that the slots belong to, each once."""
        starts = [term.slots.stop for term in self.terms]
        sources = [self.terms[index].source for index in np.unique(np.searchsorted(starts, list(slots), side="right"))]
        found = [source.atom if isinstance(source, Cost) else source.origin for source in sources if source is not None]
        return list({id(origin): origin for origin in found}.values())

    @property
    def rewrites_made(self) -> list[str]:
        """A line for each thing that the presolve did. Of many, as from a loop, the first few and a count."""

        def constraints(slots: Index) -> str:
            origins = self.origins(positions(slots))
            return _listed([f"the attributes of {item}" if isinstance(item, Variable) else item for item in origins])

        def variables(columns: Any) -> str:
            every = self.lifted.variables
            firsts = [self.linearizer.layouts[id(variable)][0] for variable in every]
            return _listed([every[index] for index in np.unique(np.searchsorted(firsts, columns, side="right")) - 1])

        sums, steps = self.linearizer.recurrences, self.presolve.steps
        lines = [
            f"{node}: a recurrence on {node.size:,} new unknowns, so that A is sparse" for node in sums[:MOST_TOLD]
        ]
        lines += [step.describe(constraints, variables) for step in steps[:MOST_TOLD]]
        untold = len(sums) + len(steps) - len(lines)
        return lines + [f"and {untold:,} more"] * (untold > 0)

    def duals(self, x: Array, y: Array, s: Array) -> dict[int, Any]:
        """The dual value of each constraint, by id."""
        multipliers = self.assignment.multipliers(x, y, s)
        return dual_values(self.terms, multipliers, lambda term, _: value_at(term.form, self.unknowns.whole(x)))

    def certificate(self, y: Array | None, s: Array | None) -> tuple[list[Any], dict[int, Any]]:
        """What is in conflict, and by id the multipliers of the constraints that prove it.

        y and s are a ray of the split with Aᵀy + s = 0, or None for a conflict that the assignment found.
        """
        with np.errstate(all="ignore"):
            ray = self.assignment.ray(y, s)
            return self.origins(np.flatnonzero(ray)), dual_values(self.terms, ray, farthest_along)


def _all_finite(values: Array) -> bool:
    return np.count_nonzero(np.isfinite(values)) == len(values)


def _share(presolve: Presolve, unknowns: Unknowns, multipliers: Array, x: Array, with_slopes: bool) -> None:
    if presolve.steps:
        presolve.share(multipliers, unknowns.of_variables(x), with_slopes)


def _listed(items: Sequence[Any]) -> str:
    names = [str(item) for item in items[:3]] + [f"{len(items) - 3:,} more"] * (len(items) > 3)
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
