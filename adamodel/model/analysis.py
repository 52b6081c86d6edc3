"""What a problem can say about itself and its solution. The mathematics is in `analysis`, loaded on first use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from adamodel.error import SolverError
from adamodel.expressions.base import HOOKS, Expression, lazily
from adamodel.expressions.constraints import Constraint
from adamodel.model import refusals
from adamodel.model.objectives import Maximize, Minimize
from adamodel.model.outcome import OPTIMAL, OPTIMAL_INACCURATE, conflict_message
from adamodel.solvers.settings import checked_number

if TYPE_CHECKING:
    from adamodel.analysis.derivatives import Derivatives
    from adamodel.analysis.kkt import KKT
    from adamodel.analysis.lagrangian import Lagrangian
    from adamodel.analysis.split import Split

HOOKS["grad"] = lazily("adamodel.analysis.chain", "grad")


class Analysis:
    """The part of `Problem` that studies a model and its answer."""

    _derivatives: Derivatives | None = None  # of the last solve, if it had requires_grad

    def _before_solve(self: Any, method: Any, options: Any) -> Any:
        """Put x0 into the variables, and give the options that the solve is to use."""
        self._derivatives = None
        if options.requires_grad and options.qcp and not self.is_dcp():
            raise ValueError("requires_grad does not go with qcp=True, which solves by bisection. Take differences.")
        if options.x0 is not None:
            from adamodel.analysis.split import checked_start

            start = checked_start(options.x0, self.variables(), "x0")
            for variable in self.variables():
                variable.save_value(start.get(id(variable), np.zeros(variable.shape)))
        return replace(options, plain=True) if getattr(method, "always_plain", False) else options

    def _after_solve(self: Any, options: Any) -> None:
        if options.requires_grad:
            from adamodel.analysis.derivatives import Derivatives

            if options.gp:
                geometric = self._geometric()
                self._derivatives = Derivatives(geometric.inner, geometric.rewriting.variables)
            else:
                self._derivatives = Derivatives(self)

    def _differentiable(self: Any, what: str, error: type[Exception]) -> Derivatives:
        if self._derivatives is None:
            raise ValueError(f"{what} needs a solve with requires_grad=True just before it.")
        if self.status not in (OPTIMAL, OPTIMAL_INACCURATE):
            raise error(f"{what} needs an optimum, but the solve ended as {self.status}.")
        return self._derivatives

    def backward(self) -> None:
        """Set each Parameter's `gradient`, for the function of the solution whose gradients are the variables'.

        A variable without a `gradient` counts as having ones.
        """
        self._differentiable("backward()", SolverError).backward()

    def derivative(self) -> None:
        """Set each variable's `delta`: how the solution moves, to first order, with the Parameters' `delta`."""
        self._differentiable("derivative()", ValueError).derivative()

    def split(self: Any) -> Split:
        """f, g, h and A as callables on arrays, for the Parameters' present values. It is the split of `plain`."""
        from adamodel.analysis.split import Split
        from adamodel.report.explanation import Explanation

        canonical = type(self)(self._objective, self._constraints)._canonical(plain=True)
        if canonical.assignment.separable.conflict:
            conflict = conflict_message(canonical.certificate(None, None)[0])
            raise ValueError(f"This model has no split, since it is infeasible. {conflict}")
        return Split(canonical, self.variables(), Explanation(self._objective.direction, canonical, presolves=False))

    def _geometric(self: Any) -> Any:
        """The rewriting in logarithms with its inner problem, for a model that is taken as a geometric program."""
        solved_so = self._options is not None and self._options.gp
        return self._rewritten(gp=True) if solved_so or (not self.is_dcp() and self.is_dgp()) else None

    def _convex(self: Any, what: str) -> Any:
        """This problem, or the convex one that a geometric program becomes, at the same point and duals."""
        from adamodel.analysis.chain import require_plain

        require_plain(self._roots(), what)
        if (geometric := self._geometric()) is None:
            refusals.check(refusals.CONVEX, self._objective, self._constraints)
            return self
        geometric.rewriting.refresh()
        for inner in geometric.inner.constraints:
            inner.label, inner.dual_value = (outer := geometric.rewriting.origins[id(inner)]).label, outer.dual_value
        return geometric.inner

    def _model(self: Any) -> tuple[float, Expression, list[Constraint]]:
        return self._objective.direction, self._objective.expr, self._distinct_constraints()

    def _minimizing(self: Any, objective: Expression, constraints: Sequence[Constraint]) -> Any:
        return type(self)(Minimize(objective), constraints)

    def kkt(self, tol: float = 1e-3) -> KKT:
        """Judge the current values of the variables and the duals by the optimality conditions.

        Multipliers that have no value are chosen to fit. `tol` is relative, and decides what holds.
        """
        from adamodel.analysis.kkt import KKT

        problem, tol = self._convex("kkt()"), checked_number("tol", tol)
        origins = None if problem is self else self._geometric().rewriting.origins
        with np.errstate(all="ignore"):
            direction, objective, constraints = problem._model()
            return KKT(direction, objective, constraints, problem.variables(), self._minimizing, tol, origins)

    def lagrangian(self) -> Lagrangian:
        """The Lagrangian, as an expression with a Parameter for each multiplier. Attributes stay with the variables."""
        from adamodel.analysis.lagrangian import Lagrangian

        return Lagrangian(*self._convex("lagrangian()")._model())

    def dual(self: Any) -> Any:
        """The Lagrange dual, as a Problem on the same data and Parameters. Its optimum is this problem's.

        A geometric program gives the dual of its convex form, whose optimum is the logarithm of this problem's.
        """
        from adamodel.analysis.dual import Dual
        from adamodel.report.symbols import data_symbols

        direction, objective, constraints = self._convex("dual()")._model()
        data_symbols(self._roots())  # so that the dual is typeset with the letters of the primal
        dual = Dual(direction, objective, constraints)
        return type(self)((Maximize if direction > 0 else Minimize)(dual.objective), dual.constraints)
