"""A model's canonical form: the passes in order, what they keep between solves, and the way back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom
from adamodel.canon.assignment import Assignment, Operators
from adamodel.canon.lifting import Cost, Credit, Lifted, Rule
from adamodel.canon.linearizer import Linearizer
from adamodel.canon.terms import Term, collect_terms, merge
from adamodel.expressions.base import Expression, as_result
from adamodel.expressions.broadcasting import sum_to_shape
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.expressions.traversal import evaluate, postorder
from adamodel.linops.arrays import positions
from adamodel.linops.assembly import assemble
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.memory import Memory
from adamodel.solvers.split import SplitForm


class Canonical:
    """Lifting is done once. Forms, assembled maps and the solver's memory last for as long as their data does."""

    assignment: Assignment
    terms: list[Term]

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
        self.linearizer = Linearizer(self.lifted, data)
        self.memory = Memory()
        self._operators = Operators()
        self._plain: bool | None = None
        self._layout: tuple[Any, ...] = ()

    @property
    def split(self) -> SplitForm:
        return self.assignment.split

    def update(self, plain: bool, tick: Callable[[], None]) -> None:
        """Bring the split form up to date with the data."""
        was_plain, self._plain = self._plain, None  # if this fails halfway, the next call starts over
        if self.linearizer.refresh(tick) or was_plain != plain:
            tick()
            with np.errstate(all="ignore"):
                self._assign(plain)
        self._plain = plain

    def _assign(self, plain: bool) -> None:
        linear, constant, self.terms = collect_terms(self.lifted, self.linearizer)
        kept = self.linearizer.kept_unknowns()
        renumbered = np.zeros(max(self.linearizer.count, 1), dtype=np.intp)
        renumbered[kept] = np.arange(len(kept))
        groups = merge(self.terms, renumbered)
        if not (np.isfinite(constant) and np.isfinite(linear).all()):
            raise ValueError(f"The objective `{self.lifted.objective}` has an infinite coefficient. Check the data.")
        for group in groups:
            bounds = isinstance(group.oracle, PiecewiseLinear) and group.oracle.indicator
            if (
                group.offset is not None
                and (bad := np.isnan(group.offset) if bounds else ~np.isfinite(group.offset)).any()
            ):
                raise ValueError(
                    f"`{self.origins([group.slots[bad.argmax()]])[0]}` has infinite data. Only a bound may be infinite."
                )
        self.assignment = Assignment(linear[kept], constant, groups, renumbered, self._operators, plain)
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
        return np.where(np.isfinite(x), x, 0.0)

    def origins(self, slots: Any) -> list[Any]:
        """The constraints, variables and atoms of the user's model that the slots belong to, each once."""
        starts = [term.slots.stop for term in self.terms]
        sources = [self.terms[index].source for index in np.unique(np.searchsorted(starts, slots, side="right"))]
        found = [source.atom if isinstance(source, Cost) else source.origin for source in sources if source is not None]
        return list({id(origin): origin for origin in found}.values())

    def duals(self, x: Array, y: Array, s: Array) -> dict[int, Any]:
        """The dual value of each constraint, by id."""
        multipliers = self.assignment.multipliers(x, y, s)
        duals: dict[int, Any] = {}
        for term in self.terms:
            rule = term.source
            if not isinstance(rule, Rule):
                continue
            normal = multipliers[term.slots]
            if rule.atom is None:
                value = rule.constraint.dual_from(normal)
                duals[id(rule.constraint)] = (
                    duals[id(rule.constraint)] + value if id(rule.constraint) in duals else value
                )
            elif term.bounded is None:
                value = -normal.reshape(-1, term.width)[:, -1].reshape(rule.atom.shape) + 0.0
            else:
                value = self._level_multiplier(term, x, normal).reshape(rule.atom.shape)
            _pass_up(value, rule.credit, duals)
        return duals

    def _level_multiplier(self, term: Term, x: Array, normal: Array) -> Array:
        assert term.bounded is not None
        argument = assemble([term.form.linear], self.assignment.renumbered, len(x)).forward(x) + term.form.full_offset()
        return term.bounded.level_multiplier(argument.reshape(-1, term.width), normal.reshape(-1, term.width))


def _pass_up(value: Any, credit: Credit | None, duals: dict[int, Any]) -> None:
    while credit is not None:
        value, parent = np.asarray(value), credit.parent
        if value.size < parent.size:  # a constant piece, such as the 0 of pos, that is not spread over the entries
            return
        value = value if value.size == parent.size else sum_to_shape(value, credit.shape)
        value = credit.factor * value.reshape(parent.shape)
        duals[id(parent)] = as_result(duals.get(id(parent), 0.0) + value)
        credit = credit.above
