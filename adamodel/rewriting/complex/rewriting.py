"""A complex model as a real one, and the way back for values and duals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.cones import SOC
from adamodel.atoms.implicit import written_out
from adamodel.atoms.matrix import PSD
from adamodel.expressions.base import Expression, as_result
from adamodel.expressions.constraints import Constraint, Equality
from adamodel.expressions.leaves import Variable
from adamodel.expressions.shaping import Reshaped, Transposed
from adamodel.expressions.substitution import with_args
from adamodel.rewriting.base import Rewriting
from adamodel.rewriting.complex.atoms import twin_of_atom
from adamodel.rewriting.complex.pairs import PairEquality, embedded, from_pair, spread, to_pair
from adamodel.rewriting.complex.twins import Twins

WayBack = Callable[[Any], Any]


class ComplexToReal(Rewriting):
    """The dual y of a complex constraint enters the Lagrangian as Re(yᴴ·rows)."""

    @staticmethod
    def applies(leaves: Sequence[Expression]) -> bool:
        return any(leaf.holds_complex for leaf in leaves)

    def __init__(self, objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]) -> None:
        super().__init__(objective, constraints, variables)
        if any(end.holds_complex for variable in variables for end in variable.bounds if end is not None):
            raise ValueError("A bound of a variable is made from complex data. Write it as a constraint.")
        (objective, *rules), added = written_out([objective, *constraints], lambda atom: atom.definition())
        sides = [arg for rule in (*rules, *(rule for rule, _ in added)) for arg in rule.args]
        self._twins = Twins([objective, *sides], twin_of_atom)
        self.objective = self._twins[objective]
        self._duals = [(constraint, *self._twin(rule)) for constraint, rule in zip(constraints, rules, strict=True)]
        self.constraints = [twin for _, twin, _ in self._duals]
        self.origins = {id(twin): constraint for constraint, twin, _ in self._duals}
        for rule, atom in added:
            self._add(copy(self._twin(rule)[0]), atom)  # a copy, so that no constraint of the user's gets its dual
        for pair in self._twins.variables:
            self.origins[id(pair)] = pair.source
            for attribute, sign in (("PSD", 1.0), ("NSD", -1.0)):
                if pair.source.has(attribute):
                    self._add(PSD(sign * embedded(pair)), pair.source)

    def _add(self, constraint: Constraint, origin: Expression) -> None:
        self.constraints.append(constraint)
        self.origins[id(constraint)] = origin

    def _twin(self, constraint: Constraint) -> tuple[Constraint, WayBack]:
        twins, args = self._twins, constraint.args
        if not constraint.is_complex():
            return with_args(constraint, [twins[arg] for arg in args]), lambda dual: dual
        if isinstance(constraint, Equality):
            left, right = (spread(twins.pair(arg), constraint.shape) for arg in args)
            return PairEquality(left, right), lambda dual: as_result(from_pair(dual))
        if isinstance(constraint, PSD):
            return PSD(twins.embedding(args[0])), _hermitian_dual
        assert isinstance(constraint, SOC)
        count, by_rows = constraint.size, bool(constraint.axis)
        pair = twins[args[1]]
        lines = pair if by_rows or pair.ndim < 3 else Transposed(pair, (1, 0, 2))

        def dual_of_cones(dual: Any) -> Any:
            vectors = from_pair(dual[1].reshape(count, -1, 2))
            return [dual[0], vectors if by_rows else vectors.T]

        return SOC(twins[args[0]], Reshaped(lines, (count, pair.size // max(count, 1))), axis=1), dual_of_cones

    def refresh(self) -> None:
        for derived in self._twins.derived.values():
            derived.refresh()
        for pair in self._twins.variables:
            pair.save_value(None if pair.source.value is None else to_pair(pair.source.value))

    def values_back(self) -> None:
        for pair in self._twins.variables:
            pair.source.save_value(None if pair.value is None else from_pair(pair.value))

    def duals_back(self) -> None:
        for constraint, twin, way_back in self._duals:
            constraint.dual_value = None if twin.dual_value is None else way_back(twin.dual_value)

    def notes(self) -> list[str]:
        return [
            "The model is complex, and is solved as a real one.",
            "Each complex expression below has one more axis, the last, for its real and imaginary parts.",
        ]


def _hermitian_dual(dual: Array) -> Array:
    top, bottom = np.split(dual, 2, axis=-2)
    (a, b), (c, d) = np.split(top, 2, axis=-1), np.split(bottom, 2, axis=-1)
    return a + d + 1j * (c - b)
