"""The support function of a set that constraints describe."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.cones import SOC, ExpCone, PowCone3D
from adamodel.atoms.conic import in_cones
from adamodel.atoms.implicit import Implicit
from adamodel.atoms.matrix import PSD
from adamodel.atoms.symmetry import Svec
from adamodel.canon.lifting import Lifted
from adamodel.canon.linearizer import Linearizer
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable, of_type
from adamodel.expressions.shaping import Reshaped, hstack
from adamodel.linops.assembly import assemble
from adamodel.model.objectives import Maximize, Minimize
from adamodel.model.outcome import INFEASIBLE, OPTIMAL
from adamodel.model.problem import Problem
from adamodel.transforms.indicator import convex_constraints

NEARLY_INSIDE = 1e-6


def _in_dual_cone(cone: Constraint, unbounded: Array) -> tuple[Expression, list[Constraint]]:
    """A new point of the dual cone, laid out as `cone.rows()` is. It is 0 on the rows that are `unbounded`."""
    if isinstance(cone, PSD):
        return Svec(Variable(cone.shape, PSD=True)), []
    if isinstance(cone, Equality):
        return Variable(len(unbounded)), []
    if isinstance(cone, Inequality):
        return Variable(len(unbounded), bounds=[np.where(unbounded, 0.0, -np.inf), 0.0]), []
    width = cone.rows()[1]
    point = Variable((len(unbounded) // width, width))
    if isinstance(cone, SOC):
        return point, [SOC(point[:, -1], point[:, :-1], axis=1)]
    u, v, w = (point[:, column] for column in range(3))
    if isinstance(cone, ExpCone):
        return point, [ExpCone(-v, -u, np.e * w)]
    assert isinstance(cone, PowCone3D)
    alpha = np.broadcast_to(densified(cone.alpha.value).ravel(), u.shape)
    return point, [PowCone3D(u / alpha, v / (1 - alpha), w, alpha)]


class suppfunc:
    """The support function y ↦ max ⟨y, x⟩ of the set of x for which the constraints can be met. Call it on y.

    The constraints may hold other variables, but no parameters. Their data is read at once.
    """

    def __init__(self, x: Variable, constraints: Iterable[Constraint]) -> None:
        if not isinstance(x, Variable):
            raise ValueError(f"The first argument of suppfunc must be a whole Variable, not `{x}`.")
        self.x, self.constraints = x, convex_constraints("suppfunc", constraints)
        sides = [x, *(arg for constraint in self.constraints for arg in constraint.args)]
        if any(side.holds_complex for side in sides):
            raise ValueError("suppfunc takes a real set. Write it with real variables and data.")
        lifted = Lifted(Constant(0.0), in_cones(Constant(0.0), self.constraints).constraints, [x], lambda: None)
        self._cones = [rule.constraint for rule in lifted.rules]
        for parameter in (p for cone in self._cones for p in cone.parameters()):
            raise ValueError(f"The set of suppfunc holds the Parameter `{parameter}`. Use its value.")
        linearizer = Linearizer(lifted, [x])
        linearizer.refresh(lambda: None)
        forms = [linearizer.form(part) for part in (x, *(rule.rows for rule in lifted.rules))]
        unknowns = np.arange(linearizer.count)
        if linearizer.cuts:
            raise ValueError("The set of suppfunc is a long chain of products. Give its steps variables of their own.")
        matrix = assemble([form.linear for form in forms], unknowns, len(unknowns)).explicit()
        self._adjoint, self._offsets = sp.csr_array(matrix.T), [form.full_offset().copy() for form in forms[1:]]

    def __call__(self, y: Any) -> Expression:
        direction = cast(y)
        if direction.size != self.x.size:
            raise ValueError(f"The set has points of shape {self.x.shape}, but `{y}` has shape {direction.shape}.")
        return Support(self, direction if direction.shape == self.x.shape else Reshaped(direction, self.x.shape, "F"))

    def dual_problem(self, y: Expression) -> Definition:
        """With the set as A u + b ∈ K and x = L u, it is the least b · λ over λ ∈ K* with Lᵀy + Aᵀλ = 0."""
        duals = [_in_dual_cone(cone, np.isinf(b)) for cone, b in zip(self._cones, self._offsets, strict=True)]
        stacked = hstack([Reshaped(part, (part.size,)) for part in (y, *(point for point, _ in duals))])
        costs = np.concatenate([np.zeros(y.size), *self._offsets])
        balance = cast(self._adjoint) @ stacked == 0
        return Definition(
            cast(np.where(np.isinf(costs), 0.0, costs)) @ stacked, [balance, *(c for _, cs in duals for c in cs)]
        )


class Support(Atom):
    function_name, implicit = "suppfunc", True

    def __init__(self, function: suppfunc, y: Expression) -> None:
        self.function = function
        super().__init__((y,), ())

    def _farthest(self, y: Any) -> tuple[float, Any]:
        """The value and the point of the set that has it; or inf and None, if none is found."""
        parts: list[Any] = [self.function.x, *self.function.constraints]
        model = Implicit(parts, of_type(Variable, parts))
        point, *constraints = model.parts_at(())
        problem = Problem(Maximize((cast(y) * point).sum()), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            value = problem.solve(tol=1e-8, progress=False)
        return (value, point.value) if problem.status in (OPTIMAL, INFEASIBLE) else (np.inf, None)

    def numeric(self, y: Any) -> Any:  # type: ignore[override]
        value = self._farthest(y)[0]
        if value == np.inf:  # the best y often lies on the edge of the domain, which a solve meets only so well
            reach = NEARLY_INSIDE * (1 + np.abs(y).max())
            near = Variable(y.shape, bounds=[y - reach, y + reach])
            value = Problem(Minimize(self.function(near))).solve(tol=1e-8, progress=False)
        return np.float64(value)

    def slopes(self, values: Sequence[Any]) -> list[Any]:
        point = self._farthest(values[0])[1]
        return [np.full(self.args[0].shape, np.nan) if point is None else point]

    def own_domain(self) -> list[Constraint]:
        return list(self.definition().constraints)

    def definition(self) -> Definition:
        return self.function.dual_problem(self.args[0])
