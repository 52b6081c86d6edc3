"""The error for a model that fails the rules that it was solved by. It names any other rules that the model passes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adamodel.error import DCPError, DGPError, DQCPError
from adamodel.expressions import convexity
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.convexity import Fault, quoted
from adamodel.model.objectives import Objective
from adamodel.rewriting.geometric import rewriting as geometric
from adamodel.rewriting.quasiconvex import faults as quasiconvex

CONVEX, GEOMETRIC, QUASICONVEX = "DCP", "DGP", "DQCP"


def _convex_fault(objective: Expression, minimize: bool, constraints: Sequence[Constraint]) -> tuple[Any, Fault] | None:
    if not (objective.convex if minimize else objective.concave):
        return objective, convexity.objective_fault(objective, minimize)
    return next(((c, convexity.constraint_fault(c)) for c in constraints if not c.is_dcp()), None)


# What finds the first fault, the error, what the rules are of, and how to ask for them.
_RULES = {
    CONVEX: (_convex_fault, DCPError, "convexity", "solve()"),
    GEOMETRIC: (geometric.first_fault, DGPError, "geometric programs", "solve(gp=True)"),
    QUASICONVEX: (quasiconvex.first_fault, DQCPError, "quasiconvexity", "solve(qcp=True)"),
}


def passes(rules: str, objective: Objective, constraints: Sequence[Constraint]) -> bool:
    return _RULES[rules][0](objective.expr, objective.direction > 0, constraints) is None


def check(rules: str, objective: Objective, constraints: Sequence[Constraint]) -> None:
    find, error, subject, _ = _RULES[rules]
    if (found := find(objective.expr, objective.direction > 0, constraints)) is None:
        return
    item, fault = found
    if other := next((other for other in _RULES if other != rules and passes(other, objective, constraints)), None):
        also = f"The model does follow the {other} rules, so `{_RULES[other][3]}` takes it as it stands."
        fault = fault._replace(repair=f"{fault.repair} {also}")
    kind = "constraint" if isinstance(item, Constraint) else "objective"
    raise error(fault.under(f"The {kind} `{quoted(item)}` does not follow the rules of {subject} ({rules})."))
