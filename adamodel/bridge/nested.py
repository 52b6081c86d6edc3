"""CVXPY's nodes that hold expressions and constraints outside their arguments."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from adamodel import transforms
from adamodel.atoms.entrywise import broadcast
from adamodel.atoms.perspective import perspective
from adamodel.expressions.base import Expression
from adamodel.model.objectives import Maximize, Minimize
from adamodel.model.problem import Problem


class Nested(NamedTuple):
    operands: Callable[[Any], list[Any]]
    rule: Callable[..., Expression]


def _of_partial_problem(node: Any) -> list[Any]:
    return [node.args[0].objective.args[0], *node.args[0].constraints, *node.dont_opt_vars]


def _partial_problem(node: Any, objective: Expression, *operands: Any) -> Expression:
    source = node.args[0]
    goal, count = Maximize if source.objective.NAME == "maximize" else Minimize, len(source.constraints)
    return transforms.partial_optimize(Problem(goal(objective), operands[:count]), dont_opt_vars=operands[count:])


def _support(node: Any, y: Expression, x: Any, *constraints: Any) -> Expression:
    return transforms.suppfunc(x, constraints)(broadcast(y, node.args[0].shape))


NESTED = {
    "perspective": Nested(
        lambda node: [node.f, node.args[0], *([] if node.f_recession is None else [node.f_recession])],
        lambda node, *operands: perspective(*operands),
    ),
    "SuppFuncAtom": Nested(lambda node: [node.args[0], node._parent.x, *node._parent.constraints], _support),
    "PartialProblem": Nested(_of_partial_problem, _partial_problem),
    "indicator": Nested(lambda node: list(node.args), lambda node, *rules: transforms.indicator(rules, node.err_tol)),
}
