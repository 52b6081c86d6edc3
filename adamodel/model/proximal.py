"""The prox and the conjugate of an expression of one variable, as numbers."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.analysis.chain import require_plain
from adamodel.analysis.dual import Dual
from adamodel.analysis.keeping import solve_quietly, values_kept
from adamodel.analysis.slopes import as_rows
from adamodel.analysis.support import SupportAtom
from adamodel.atoms.base import Atom
from adamodel.atoms.quadratic import sum_squares
from adamodel.error import SolverError
from adamodel.expressions.arithmetic import multiply
from adamodel.expressions.base import Expression, as_result
from adamodel.expressions.data import as_data, densified
from adamodel.expressions.leaves import Variable
from adamodel.expressions.traversal import postorder
from adamodel.model import refusals
from adamodel.model.objectives import Minimize
from adamodel.model.outcome import INFEASIBLE, UNBOUNDED
from adamodel.model.problem import Problem
from adamodel.solvers.settings import checked_number
from adamodel.solvers.split import SplitForm

TOLERANCES = (1e-11, 1e-7)  # the first that is met counts
EDGE = 1e-12  # a slope this near the edge of the conjugate's domain, beside its size, is on it


def prox(expression: Expression, v: Any, step: float = 1.0) -> Any:
    """The minimizer over x of step · expression + ½‖x − v‖², for a convex expression of one variable x.

    The attributes of x count as part of the function. Entrywise terms are summed, as in an objective.
    """
    function, x, v = _checked("prox", expression, v)
    problem = Problem(Minimize(checked_number("step", step) * function + sum_squares(x - v) / 2))
    canonical = problem._canonical()
    if not canonical.assignment.separable.conflict and canonical.split.size == x.layout()[0]:
        with np.errstate(all="ignore"):
            if (point := _in_closed_form(canonical.split)) is not None:
                return as_result(canonical.linearizer.unpack(x, point))
    with values_kept(problem):
        _solve(problem, f"The prox of `{expression}`")
        if problem.status == INFEASIBLE:
            raise ValueError(f"`{expression}` is infinite everywhere, so it has no prox. {problem.message}")
        return x.value


def _in_closed_form(split: SplitForm) -> Array | None:
    """The minimizer of a square about a centre plus one function, which is g or else a loss of the entries."""
    f, function = split.f, split.g
    if split.has_h or f.Q is not None or f.curvature is None:
        return None
    step, centre = 1 / f.curvature, -f.quadratic_gradient(np.zeros(split.size)) / f.curvature
    if f.B is None or f.losses is None:
        return function.prox(centre, step) if np.allclose(function.row_means(step), step, rtol=1e-14) else None
    if function.blocks or f.B.shape[0] != split.size or not all(block.oracle.has_prox for block in f.losses.blocks):
        return None
    B = sp.csr_array(f.B.explicit()) if f.B.entries <= 1e5 + 4 * split.size else None
    if B is None or B.nnz != split.size or (np.diff(B.indptr) != 1).any() or len(set(B.indices)) < split.size:
        return None
    step = B.data**2 * step[B.indices]
    if not np.allclose(f.losses.row_means(step), step, rtol=1e-14):
        return None
    return B.T @ (f.losses.prox(B @ centre, step) / B.data**2)


def conjugate(expression: Expression, y: Any) -> float:
    """The supremum over x of ⟨y, x⟩ − expression, for a convex expression of one variable x. It may be inf."""
    function, x, y = _checked("conjugate", expression, y)
    problem = Problem(Minimize(function - multiply(y, x).sum()))
    problem._canonical()  # which refuses what is not convex or has no value
    dual = Dual(1.0, problem.objective.expr, [], solves_slopes=True)
    nodes = postorder([dual.objective, *(arg for condition in dual.constraints for arg in condition.args)])
    if not any(isinstance(node, Variable | SupportAtom) for node in nodes):
        with np.errstate(all="ignore"):
            value, slack = -float(dual.objective.value), EDGE * np.abs(y).max(initial=0.0)
            inside = all(np.all(condition.residual <= slack) for condition in dual.constraints)
            inside = inside and all(map(_is_defined, nodes))
        return value + 0.0 if inside and value > -np.inf else np.inf
    with values_kept(problem):
        _solve(problem, f"The conjugate of `{expression}`")
    assert problem.value is not None
    return 0.0 - problem.value


def _is_defined(node: Expression) -> bool:
    """A formula such as 1/z has values outside the domain of its atom too."""
    if not isinstance(node, Atom) or not node.has_oracle or node.definition() is not None:
        return True
    (rows, width), oracle = node.rows(), node.oracle()
    return bool(np.isfinite(oracle.value(as_rows(oracle, densified(rows.value), width))).all())


def _solve(problem: Problem, what: str) -> None:
    for tol in TOLERANCES:
        if solve_quietly(problem, tol=tol, warm_start=problem.status is not None) or problem.status in (
            INFEASIBLE,
            UNBOUNDED,
        ):
            return
    raise SolverError(f"{what} needed a solve, which failed. {problem.message}")


def _checked(name: str, expression: Any, point: Any) -> tuple[Expression, Variable, Array]:
    if not isinstance(expression, Expression):
        raise TypeError(f"{name} takes an expression, such as norm1(x), not a {type(expression).__name__}.")
    require_plain([expression], name)
    if len(variables := expression.variables()) != 1:
        found = ", ".join(map(str, variables)) or "none"
        raise ValueError(
            f"{name} takes an expression of one variable, but `{expression}` has {found}. Use slices of one."
        )
    x, array = variables[0], densified(as_data(point, f"The point in {name}"))
    if (array.shape != x.shape and not array.size == x.size == 1) or not np.isfinite(array).all():
        raise ValueError(
            f"{name} needs a finite point with the shape {x.shape} of {x}, not one of shape {array.shape}."
        )
    objective = Minimize(expression)
    refusals.check(refusals.CONVEX, objective, [])
    return objective.expr, x, array.reshape(x.shape)
