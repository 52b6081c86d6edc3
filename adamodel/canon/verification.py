"""The model as it was written, evaluated at a point: the last word on whether that point is an answer."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, isfinite
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom
from adamodel.atoms.implicit import written_out
from adamodel.canon.canonical import Canonical
from adamodel.canon.lifting import Rule
from adamodel.expressions.arithmetic import Add, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Variable
from adamodel.expressions.traversal import evaluate, postorder


def _largest(value: Any) -> float:
    magnitudes = np.abs(densified(value))
    return float(magnitudes.max(initial=0.0, where=magnitudes < inf))


def _is_affine(constraint: Constraint) -> bool:
    return all(arg.is_affine() for arg in constraint.args)


def _is_plain_row(rule: Rule) -> bool:
    credit = rule.credit
    exact = credit is None or (credit.factor == 1 and credit.above is None and _is_written_out(credit.parent))
    return exact and rule.atom is None and rule.rows.is_affine()


def _is_written_out(constraint: Constraint) -> bool:
    """Whether it bounds one atom of affine arguments, so that no definition stands between it and its rows."""
    atom, level = constraint.args
    return isinstance(atom, Atom) and level.is_affine() and all(arg.is_affine() for arg in atom.args)


class Verification:
    """Lifting can hide errors in the objective and in nonlinear constraints.

    Affine constraints are rows of the split form, and were judged there. But a row does not know its sides: it cannot
    tell `A @ x == b` from `A @ x - b == 0`, whose sides are far smaller.
    """

    def __init__(self, canonical: Canonical, constraints: Sequence[Constraint]) -> None:
        lifted, self.linearizer = canonical.lifted, canonical.linearizer
        self.objective, self.presolve = lifted.objective, canonical.presolve
        self.indicators = [atom for atom, _ in lifted.rewrites if atom.indicator]
        implied = [c for atom, definition in lifted.rewrites if atom.indicator for c in definition.constraints]
        self.affine: list[Constraint] = []
        self.nonlinear: list[Constraint] = []
        # Some that are not affine become affine rows in their own units, as `abs(x) <= 1` does.
        opened = {id(rule.origin) for rule in lifted.rules if rule.credit is not None}
        opened -= {id(rule.origin) for rule in lifted.rules if id(rule.origin) in opened and not _is_plain_row(rule)}
        for constraint in constraints:
            (self.affine if id(constraint) in opened or _is_affine(constraint) else self.nonlinear).append(constraint)
        self.nonlinear += [constraint for constraint in implied if not _is_affine(constraint)]
        if implicit := {id(atom): definition for atom, definition in lifted.rewrites if atom.implicit}:
            roots = [self.objective, *self.affine, *self.nonlinear]
            (self.objective, *twins), added = written_out(roots, lambda atom: implicit.get(id(atom)))
            kept = set(map(id, self.affine))
            self.affine = [twin for twin in twins if id(twin) in kept]
            self.nonlinear = [twin for twin in twins if id(twin) not in kept]
            self.nonlinear += [constraint for constraint, _ in added if not _is_affine(constraint)]
        self.order = postorder([self.objective, *(arg for c in self.nonlinear for arg in c.args)])
        self._last: tuple[Array | None, dict[int, Any]] = None, {}

    def _known(self, order: Sequence[Expression], x: Array) -> dict[int, Any]:
        """The values of the variables at x, and of the data."""
        linearizer = self.linearizer
        variables = [node for node in order if isinstance(node, Variable)]
        values = dict(zip(map(id, variables), linearizer.values(variables, x), strict=True))
        fixed = (id(node) for node in order if node.fixed)
        return values | {key: linearizer.results[key] for key in fixed if key in linearizer.results}

    def _values(self, x: Array) -> dict[int, Any]:
        if self._last[0] is not x:
            met = {id(indicator): np.zeros(()) for indicator in self.indicators}
            self._last = x, evaluate(self.order, met | self._known(self.order, x))
        return self._last[1]

    def objective_at(self, x: Array) -> float:
        """With the indicators counted as met."""
        return float(densified(self._values(x)[id(self.objective)]).item())

    def error(self, x: Array, claimed: float, size: float, row_noise: float) -> float:
        """How far, relatively, the objective is from `claimed`, or a constraint from being met.

        Affine constraints may miss by `row_noise`. If that is infinite, their rows are taken at their word.
        """
        values, objective = self._values(x), self.objective_at(x)
        # Rounding in the objective's own parts is beyond anyone's reach.
        excess = abs(objective - claimed)
        if excess > 1e-9 * size:
            excess -= 1e-14 * self._largest_part([self.objective], values)
        errors = [2 * excess / size]
        errors += [self._violation(constraint, values, 0.0) for constraint in self.nonlinear]
        affine, noise = (self.affine, row_noise) if row_noise < inf else (self._unjudged(), 0.0)
        if affine:
            order = postorder(arg for constraint in affine for arg in constraint.args)
            values = evaluate(order, self._known(order, x))
            errors += [self._violation(constraint, values, noise) for constraint in affine]
        return max(errors) if all(map(isfinite, errors)) else inf

    def _unjudged(self) -> list[Constraint]:
        """The affine constraints that the rows do not vouch for. Along a recurrence, small misses add up."""
        if self.linearizer.recurrences:
            return self.affine
        sources = [term.source for step in self.presolve.steps for term in step.loosened]
        moved = {id(source.origin) for source in sources if isinstance(source, Rule)}
        return [constraint for constraint in self.affine if id(constraint) in moved] if moved else []

    def _violation(self, constraint: Constraint, values: dict[int, Any], noise: float) -> float:
        sides = [densified(values[id(arg)]) for arg in constraint.args]
        violation = float(np.max(constraint.residual_at(*sides), initial=0.0))
        if violation > 1e-12:
            violation -= noise + 1e-12 * self._largest_part(constraint.args, values)
        return violation / (1 + max(map(_largest, sides)))

    @staticmethod
    def _largest_part(roots: Sequence[Expression], values: dict[int, Any]) -> float:
        """The largest summand of the roots."""
        parts = postorder(roots, lambda node: node.args if isinstance(node, Add | Negate) else ())
        return max(_largest(values[id(part)]) for part in parts)
