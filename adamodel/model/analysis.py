"""What a problem can say about itself and its solution. The mathematics is in `analysis`, loaded on first use."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from adamodel.expressions.base import HOOKS, Expression, lazily
from adamodel.expressions.constraints import Constraint
from adamodel.model.objectives import Maximize, Minimize
from adamodel.solvers.settings import checked_number

if TYPE_CHECKING:
    from adamodel.analysis.kkt import KKT
    from adamodel.analysis.lagrangian import Lagrangian

HOOKS["grad"] = lazily("adamodel.analysis.chain", "grad")


class Analysis:
    """The part of `Problem` that studies a model and its answer."""

    def _model(self: Any, what: str) -> tuple[float, Expression, list[Constraint]]:
        """The direction, the objective and the constraints, of a model that is convex and real."""
        from adamodel.analysis.chain import require_plain

        self._check_convexity()
        require_plain(self._roots(), what)
        return self._objective.direction, self._objective.expr, self._distinct_constraints()

    def _minimizing(self: Any, objective: Expression, constraints: Sequence[Constraint]) -> Any:
        return type(self)(Minimize(objective), constraints)

    def kkt(self: Any, tol: float = 1e-4) -> KKT:
        """Judge the current values of the variables and the duals by the optimality conditions.

        Multipliers that have no value are chosen to fit. `tol` is relative, and decides what is active and what holds.
        """
        from adamodel.analysis.kkt import KKT

        with np.errstate(all="ignore"):
            return KKT(*self._model("kkt()"), self.variables(), self._minimizing, checked_number("tol", tol))

    def lagrangian(self) -> Lagrangian:
        """The Lagrangian, as an expression with a Parameter for each multiplier. Attributes stay with the variables."""
        from adamodel.analysis.lagrangian import Lagrangian

        return Lagrangian(*self._model("lagrangian()"))

    def dual(self: Any) -> Any:
        """The Lagrange dual, as a Problem on the same data and Parameters. Its optimum is this problem's."""
        from adamodel.analysis.dual import Dual
        from adamodel.report.symbols import data_symbols

        direction, objective, constraints = self._model("dual()")
        data_symbols(self._roots())  # so that the dual is typeset with the letters of the primal
        dual = Dual(direction, objective, constraints)
        return type(self)((Maximize if direction > 0 else Minimize)(dual.objective), dual.constraints)
