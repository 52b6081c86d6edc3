"""The multipliers of each kind of constraint: their names, their place in the Lagrangian, and the cone they lie in.

They have the shapes and signs of `dual_value`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.analysis.adjoints import reshaped
from adamodel.atoms.cones import SOC, ExpCone, PowCone3D, PowConeND
from adamodel.atoms.matrix import PSD
from adamodel.atoms.norms import norm
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.traversal import postorder


class Pairing(NamedTuple):
    """The Lagrangian has the term sign · ⟨multiplier, expression⟩."""

    letter: str
    sign: float
    expression: Expression

    @property
    def shape(self) -> Shape:
        return self.expression.shape


def has_rule(constraint: Constraint) -> bool:
    """Any other constraint is paired with its `rows`, and its multiplier is judged through its oracle."""
    return isinstance(constraint, Equality | Inequality | PSD | SOC | ExpCone | PowCone3D | PowConeND)


def pairings(constraint: Constraint) -> list[Pairing]:
    if isinstance(constraint, Equality | Inequality):
        left, right = constraint.args
        letter = "nu" if isinstance(constraint, Equality) else "lambda"
        if _is_zero(left) and right.shape == constraint.shape:
            return [Pairing(letter, -1.0, right)]
        return [Pairing(letter, 1.0, left if _is_zero(right) and left.shape == constraint.shape else left - right)]
    if isinstance(constraint, PSD):
        return [Pairing("Lambda", -1.0, constraint.expr)]
    if has_rule(constraint):
        letters = ("lambda", "mu") if len(constraint.args) == 2 else ("alpha", "beta", "gamma")
        return [Pairing(letter, -1.0, arg) for letter, arg in zip(letters, constraint.args, strict=True)]
    rows, width = constraint.rows()
    return [Pairing("mu", 1.0, reshaped(rows, (rows.size // width, width)))]


def _is_zero(side: Expression) -> bool:
    return side.fixed and not side.shape and not side.parameters() and side.value == 0


class Namer:
    """Gives out names that no leaf of the model has, nor anything named before."""

    def __init__(self, objective: Expression, constraints: Sequence[Constraint]) -> None:
        nodes = postorder([objective, *(arg for constraint in constraints for arg in constraint.args)])
        self._taken, self._counts = {getattr(node, "_name", None) for node in nodes}, Counter[str]()

    def fresh(self, name: str) -> str:
        free = name
        while free in self._taken:
            self._counts[name] += 1
            free = f"{name}_{self._counts[name]}"
        self._taken.add(free)
        return free

    def multipliers(self, constraints: Sequence[Constraint]) -> list[list[str]]:
        """For each constraint: its label, or else a Greek letter with its place in the list."""
        found = []
        for index, constraint in enumerate(constraints):
            letters, label = [part.letter for part in pairings(constraint)], constraint.label
            if label is None:
                names = [f"{letter}_{index}" if len(constraints) > 1 else letter for letter in letters]
            else:
                names = [label] if len(letters) == 1 else [f"{label}_{letter}" for letter in letters]
            found.append([self.fresh(name) for name in names])
        return found


def dual_cone(constraint: Constraint, multipliers: Sequence[Expression]) -> list[Constraint]:
    """What the multipliers of a constraint with a rule must meet."""
    if isinstance(constraint, Inequality):
        return [multipliers[0] >= 0]
    if isinstance(constraint, PSD):
        return [multipliers[0] >> 0]
    if isinstance(constraint, SOC):
        bound, vectors = multipliers
        lengths = norm(vectors, 2, constraint.axis if vectors.ndim == 2 else None)
        return [lengths <= reshaped(bound, lengths.shape)]
    if isinstance(constraint, Equality):
        return []
    if isinstance(constraint, PowConeND):
        return [PowConeND(multipliers[0] / constraint.alpha, multipliers[1], constraint.alpha, constraint.axis)]
    u, v, w = (reshaped(part, multipliers[0].shape) for part in multipliers)
    if isinstance(constraint, PowCone3D):
        share = reshaped(constraint.alpha, () if constraint.alpha.size == 1 else u.shape)
        return [PowCone3D(u / share, v / (1.0 - share), w, share)]
    return [ExpCone(u - v, -u, w)]


def values_of(constraint: Constraint, dual: Any, parts: Sequence[Pairing]) -> list[Array]:
    """An array for each pairing, from something like a `dual_value`."""
    if not has_rule(constraint):
        return [_normal(constraint, dual, parts[0].shape)]
    given = dual if len(parts) > 1 else [dual]
    try:
        arrays = [np.asarray(value, dtype=float) for value in given]
        return [
            array.reshape(part.shape) if array.size == part.expression.size else np.broadcast_to(array, part.shape)
            for array, part in zip(arrays, parts, strict=True)
        ]
    except (TypeError, ValueError):
        shapes = " and ".join(str(part.shape) for part in parts)
        kind = "a list of arrays of shapes" if len(parts) > 1 else "an array of shape"
        raise ValueError(f"The dual value of `{constraint}` must be {kind} {shapes}, not {dual!r:.60}.") from None


def _normal(constraint: Constraint, dual: Any, shape: Shape) -> Array:
    """Undo `dual_from`, which moves entries and may change their signs, by sending their numbers through it."""

    def flat(value: Any) -> Array:
        return np.concatenate([np.ravel(part) for part in (value if isinstance(value, list) else [value])])

    normal = np.zeros(int(np.prod(shape)))
    numbers = flat(constraint.dual_from(np.arange(1.0, len(normal) + 1)))
    normal[np.abs(numbers).round().astype(int) - 1] = np.sign(numbers) * flat(dual)
    return normal.reshape(shape)
