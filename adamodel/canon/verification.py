"""The model as it was written, evaluated at a point: the last word on whether that point is an answer."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.canon.canonical import Canonical
from adamodel.expressions.arithmetic import Add, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.traversal import evaluate, postorder


def _largest(value: Any) -> float:
    magnitudes = np.abs(densified(value))
    return float(magnitudes.max(initial=0.0, where=magnitudes < inf))


class Verification:
    """Affine constraints are rows of the split form, and were judged there. Lifting can hide errors in the rest."""

    def __init__(self, canonical: Canonical, constraints: Sequence[Constraint]) -> None:
        lifted, self.linearizer = canonical.lifted, canonical.linearizer
        self.objective = lifted.objective
        self.indicators = [atom for atom, _ in lifted.rewrites if atom.indicator]
        implied = [c for atom, definition in lifted.rewrites if atom.indicator for c in definition.constraints]
        self.nonlinear = [c for c in (*constraints, *implied) if not all(arg.is_affine() for arg in c.args)]
        self.order = postorder([self.objective, *(arg for c in self.nonlinear for arg in c.args)])
        self.variables = [node for node in self.order if id(node) in self.linearizer.layouts]
        self._last: tuple[Array | None, dict[int, Any]] = None, {}

    def _values(self, x: Array) -> dict[int, Any]:
        if self._last[0] is not x:
            values = {id(variable): self.linearizer.unpack(variable, x) for variable in self.variables}  # type: ignore[arg-type]
            values |= {id(indicator): np.zeros(()) for indicator in self.indicators}
            values |= {
                id(node): self.linearizer.results[id(node)]
                for node in self.order
                if node.fixed and id(node) in self.linearizer.results
            }
            self._last = x, evaluate(self.order, values)
        return self._last[1]

    def objective_at(self, x: Array) -> float:
        """With the indicators counted as met."""
        return float(densified(self._values(x)[id(self.objective)]).item())

    def error(self, x: Array, claimed: float, size: float) -> float:
        """How far, relatively, the objective is from `claimed`, or a nonlinear constraint from being met."""
        values, objective = self._values(x), self.objective_at(x)
        # Rounding in the objective's own parts is beyond anyone's reach.
        excess = abs(objective - claimed)
        if excess > 1e-9 * size:
            excess -= 1e-14 * self._largest_part([self.objective], values)
        errors = [2 * excess / size]
        for constraint in self.nonlinear:
            sides = [densified(values[id(arg)]) for arg in constraint.args]
            violation = float(np.max(constraint.residual_at(*sides), initial=0.0))
            if violation > 1e-12:
                violation -= 1e-12 * self._largest_part(constraint.args, values)
            errors.append(violation / (1 + max(map(_largest, sides))))
        return max(errors) if np.isfinite(errors).all() else inf

    @staticmethod
    def _largest_part(roots: Sequence[Expression], values: dict[int, Any]) -> float:
        """The largest summand of the roots."""
        parts = postorder(roots, lambda node: node.args if isinstance(node, Add | Negate) else ())
        return max(_largest(values[id(part)]) for part in parts)
