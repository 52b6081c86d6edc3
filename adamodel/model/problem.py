"""The front: canonicalize, choose, solve, hand back."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from adamodel._typing import Array
from adamodel.canon.canonical import Canonical
from adamodel.canon.resources import collector_paused
from adamodel.canon.verification import Verification
from adamodel.distributed import DaskData, without_dask
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Constant, Parameter, Variable
from adamodel.expressions.traversal import postorder
from adamodel.model import refusals
from adamodel.model.analysis import Analysis
from adamodel.model.bisection import Bisection
from adamodel.model.description import Description
from adamodel.model.objectives import Objective
from adamodel.model.options import Options, named_method
from adamodel.model.outcome import INFEASIBLE, UNBOUNDED, SolverStats
from adamodel.model.refusals import CONVEX, GEOMETRIC, QUASICONVEX
from adamodel.model.rewritten import Rewritten
from adamodel.model.running import Running
from adamodel.rewriting.automatic import AUTOMATIC
from adamodel.rewriting.base import Rewriting
from adamodel.rewriting.geometric.rewriting import Geometric
from adamodel.solvers.methods.catalogue import Method

if TYPE_CHECKING:
    from adamodel.report.explanation import Explanation


class Problem(Running, Analysis, Description):
    """An objective and constraints. After `solve`, see `status`, `value`, `message` and `solver_stats`."""

    def __init__(self, objective: Objective, constraints: Iterable[Constraint] | None = None) -> None:
        if not isinstance(objective, Objective):
            raise TypeError(f"The objective `{objective}` must be wrapped in Minimize(...) or Maximize(...).")
        self._objective, self._constraints = objective, _checked_constraints(constraints)
        self.status: str | None = None
        self.value: float | None = None
        self.message = ""  # what happened, unless it is a plain optimum
        self.solver_stats: SolverStats | None = None
        self.history: Any = None
        self._forget()

    def _forget(self) -> None:
        self._leaves: list[Expression] | None = None
        self._prepared: tuple[Canonical, Verification] | None = None
        self._rewritings: dict[str, Any] = {}  # by the rules that the model was read by
        self._conflict: list[Any] = []
        self._certificate: dict[int, Any] = {}
        self._options: Options | None = None  # of the last solve
        self._solving = False
        self._warm: tuple[Array | None, Array | None] = None, None

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def constraints(self) -> list[Constraint]:
        """A copy of the list. For other constraints, make a new Problem."""
        return list(self._constraints)

    def _roots(self) -> list[Expression]:
        return [self._objective.expr, *(arg for constraint in self._constraints for arg in constraint.args)]

    def _of_type(self, kind: Any) -> list[Any]:
        if self._leaves is None:
            leaves = [node for node in postorder(self._roots()) if not node.args or node.implicit]
            bounds = [end for leaf in leaves if isinstance(leaf, Variable) for end in leaf.bounds if end is not None]
            self._leaves = (
                [node for node in postorder(leaves + bounds) if not node.args or node.implicit] if bounds else leaves
            )
        return [leaf for leaf in self._leaves if isinstance(leaf, kind)]

    def variables(self) -> list[Variable]:
        return self._of_type(Variable)

    def parameters(self) -> list[Parameter]:
        return self._of_type(Parameter)

    def constants(self) -> list[Constant]:
        return self._of_type(Constant)

    @property
    def var_dict(self) -> dict[str, Variable]:
        return {variable.name(): variable for variable in self.variables()}

    @property
    def param_dict(self) -> dict[str, Parameter]:
        return {parameter.name(): parameter for parameter in self.parameters()}

    def is_dcp(self, dpp: bool = False) -> bool:
        return self._objective.is_dcp() and all(constraint.is_dcp() for constraint in self._constraints)

    def is_dgp(self, dpp: bool = False) -> bool:
        """Whether `solve(gp=True)` takes it."""
        return refusals.passes(GEOMETRIC, self._objective, self._constraints)

    def is_dqcp(self) -> bool:
        """Whether `solve(qcp=True)` takes it."""
        return refusals.passes(QUASICONVEX, self._objective, self._constraints)

    def is_dpp(self, context: str = "dcp") -> bool:
        """CVXPY's test for quick re-solves. Here every model has them, wherever its parameters stand."""
        return self.is_dgp() if context.lower() == "dgp" else self.is_dcp()

    def _canonical(self, plain: bool = False, tick: Callable[[], None] = lambda: None) -> Canonical:
        """The canonical form for the current data. `tick` is called often, and may raise to stop the work."""
        with collector_paused():
            self._prepared = self._prepared or self._prepare(tick)
            if not self._solving:  # a callback may call explain()
                self._prepared[0].update(plain, tick)
        return self._prepared[0]

    def _distinct_constraints(self) -> list[Constraint]:
        return list({id(constraint): constraint for constraint in self._constraints}.values())

    def _rewritten(self, gp: bool = False) -> Rewritten | None:
        """The rewriting that this model needs, with its inner problem. None if it is canonicalized as it stands."""
        if (rules := GEOMETRIC if gp else CONVEX) not in self._rewritings:
            needed = Geometric if gp else next((k for k in AUTOMATIC if k.applies(self._of_type(Expression))), None)
            if needed is not None:
                refusals.check(rules, self._objective, self._constraints)
            self._rewritings[rules] = needed and self._through(needed)
        return self._rewritings[rules]

    def _bisection(self) -> Bisection:
        if QUASICONVEX not in self._rewritings:
            refusals.check(QUASICONVEX, self._objective, self._constraints)
            self._rewritings[QUASICONVEX] = Bisection(self._objective, self._distinct_constraints(), Problem)
        return self._rewritings[QUASICONVEX]

    def _through(self, kind: type[Rewriting]) -> Rewritten:
        rewriting = kind(self._objective.expr, self._distinct_constraints(), self.variables())
        return Rewritten(rewriting, Problem(type(self._objective)(rewriting.objective), rewriting.constraints))

    def _prepare(self, tick: Callable[[], None]) -> tuple[Canonical, Verification]:
        refusals.check(CONVEX, self._objective, self._constraints)
        if self._rewritten() is not None:
            raise NotImplementedError("This takes a real model. Write the real and imaginary parts as two variables.")
        objective, distinct = self._objective, self._distinct_constraints()
        minimized = objective.expr if objective.direction > 0 else -objective.expr
        if self._of_type(DaskData):
            minimized = without_dask(minimized, distinct, self.variables())
        canonical = Canonical(minimized, distinct, self._of_type(Parameter | Constant), self.variables(), tick)
        return canonical, Verification(canonical, distinct)

    def explain(self, plain: bool = False, gp: bool | None = None, qcp: bool | None = None) -> Explanation:
        """How the model is split into f, g and h∘A, and which method "auto" picks. `plain` shows the paper's split.

        A geometric or quasiconvex program is shown with the convex model that it becomes. Without `gp` or `qcp`,
        it is read as in its last solve, or else by the first rules that it passes.
        """
        from adamodel.report.explanation import Explanation
        from adamodel.rewriting.explanation import RewrittenExplanation

        if gp is None and qcp is None and self._options and (self._options.gp or self._options.qcp):
            gp, qcp = self._options.gp, self._options.qcp
        elif gp is None and qcp is None:
            gp = not self.is_dcp() and self.is_dgp()
            qcp = not gp and not self.is_dcp() and self.is_dqcp()
        if qcp and not self.is_dcp():
            bisection = self._bisection()
            if not self._solving:
                bisection.family.set_example_level()
            return RewrittenExplanation(bisection.family.notes(), bisection.member().explain(plain))
        if (rewritten := self._rewritten(bool(gp))) is None:
            return Explanation(self._objective.direction, self._canonical(plain), presolves=not plain)
        if not self._solving:
            rewritten.rewriting.refresh()
        return RewrittenExplanation(rewritten.rewriting.notes(), rewritten.inner.explain(plain))

    def _repr_latex_(self) -> str | None:
        from adamodel.report.latex import problem_latex

        return problem_latex(self._objective.direction, self._objective.expr, self._constraints)

    def solve(self, solver: str | None = "auto", **given: Any) -> float:
        """Solve, set the variables' values and the constraints' duals, and return the optimal value.

        The options are `tol`, `max_iters`, `time_limit`, `verbose`, `warm_start`, `callback`, `record`, `polish`,
        `plain`, `gamma0`, `t`, `norm_A`, `progress`, `rule` and `pi`; the manual explains each. `gp=True` takes a
        geometric program, and `qcp=True` a quasiconvex one, whose value `low` and `high` may guess at.
        """
        options, method = Options.checked(given), named_method(solver)
        if self._solving:
            raise RuntimeError("This problem is already being solved. Give each thread or callback its own Problem.")
        self._solve(method, self._before_solve(method, options))
        self._after_solve(options)
        if self.message and self.status not in (INFEASIBLE, UNBOUNDED):
            warnings.warn(self.message, stacklevel=2)
        assert self.value is not None
        return self.value

    def _solve(self, method: Method | None, options: Options) -> None:
        route = self._bisection() if options.qcp and not self.is_dcp() else self._rewritten(options.gp)
        self._options = options
        if route is None:
            return self._solve_convex(method, options)
        try:
            self._solving = True
            return route.solve(self, method, options)
        finally:
            self._solving = False

    def __getstate__(self) -> dict[str, Any]:
        # Nodes go first, children before parents, so that neither pickle nor deepcopy recurses along a long model.
        return {"_nodes": postorder(self._roots())} | {
            k: v
            for k, v in vars(self).items()
            if k
            not in (
                "_leaves",
                "_prepared",
                "_rewritings",
                "_options",
                "_derivatives",
                "_solving",
                "_conflict",
                "_certificate",
            )
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._forget()
        vars(self).update({key: value for key, value in state.items() if key != "_nodes"})

    def __add__(self, other: Any) -> Problem:
        if type(other) is int and other == 0:
            return self
        return Problem(self._objective + other.objective, self._constraints + other.constraints)

    __radd__ = __add__

    def __neg__(self) -> Problem:
        return Problem(-self._objective, self._constraints)

    def __sub__(self, other: Problem) -> Problem:
        return self + -other

    def __mul__(self, factor: float) -> Problem:
        return Problem(self._objective * factor, self._constraints)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Problem:
        return self * (1 / divisor)

    def __str__(self) -> str:
        lines = [f"subject to {c}" if i == 0 else f"           {c}" for i, c in enumerate(self._constraints[:30])]
        more = [f"           ... and {len(self._constraints) - 30} more"] if len(self._constraints) > 30 else []
        return "\n".join([str(self._objective), *lines, *more])

    def __repr__(self) -> str:
        return f"Problem({self._objective!r}, {len(self._constraints)} constraints)"


Objective.make_problem = Problem


def _checked_constraints(constraints: Any) -> list[Constraint]:
    listed = [] if constraints is None else [constraints] if isinstance(constraints, Constraint) else constraints
    if isinstance(listed, Expression) or not isinstance(listed, Iterable):
        raise TypeError(f"The constraints must be a list, such as [x >= 0], not `{constraints}`.")
    listed = list(listed)
    for index, item in enumerate(listed):
        if isinstance(item, bool | np.bool_):  # a comparison of plain numbers, such as a sum over an empty list
            listed[index] = Constant(0, str(item)) <= (0 if item else -1)
        elif not isinstance(item, Constraint):
            hint = (
                "Join lists of constraints with + or +=, not append."
                if isinstance(item, list | tuple)
                else "Compare an expression with <=, >= or ==."
            )
            raise TypeError(f"Constraint {index} is a {type(item).__name__}, not a constraint. {hint}")
    return listed
