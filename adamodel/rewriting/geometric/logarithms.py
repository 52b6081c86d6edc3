"""The change of variables u = log x on expressions and constraints, and the log-log curvature that follows from it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array
from adamodel.expressions.base import HOOKS, Expression
from adamodel.expressions.constraints import Comparison, Constraint, Equality, Inequality
from adamodel.expressions.data import densified, is_operator
from adamodel.expressions.leaves import Constant, Parameter, Variable
from adamodel.expressions.operation import Operation
from adamodel.expressions.traversal import postorder
from adamodel.rewriting.geometric.rules import Rule, is_local, rule_for

WITH_ZEROS = ("diag", "PSD", "NSD")  # attributes that mean nothing for the logarithms


class LogOfData(Operation):
    """The logarithm of data or parameters, which is taken, and checked, whenever they change."""

    function_name = "log"

    def __init__(self, data: Expression, is_lower_bound: bool = False) -> None:
        self.is_lower_bound = is_lower_bound  # one that is not positive says nothing
        super().__init__((data,), data.shape)

    def numeric(self, *values: Any) -> Array:
        if not self.is_lower_bound and not (values[0] > 0).all():
            raise ValueError(
                f"`{self.args[0]}` has the entry {values[0].min():g}, but the data of a geometric program must be "
                "positive. For a term that should vanish, use a tiny positive number."
            )
        return np.log(np.maximum(values[0], 0.0))


class Refusal(NamedTuple):
    """The smallest part that has no convex or concave logarithm. `operands` have one, if it is they that clash."""

    node: Expression
    operands: tuple[tuple[Expression, Expression], ...] = ()


def is_positive_data(node: Expression) -> bool:
    if node.complex or not is_local(node):
        return False
    if isinstance(node, Constant | Parameter):
        return node.is_pos()
    value = node.value
    return node.is_nonneg() if value is None else not is_operator(value) and bool((densified(value) > 0).all())


class Logarithms:
    """Each node's logarithm as an expression in new variables, or a Refusal. `variables` pairs old and new."""

    def __init__(self, roots: Iterable[Expression]) -> None:
        self.variables: list[tuple[Variable, Variable]] = []
        self._rules: dict[int, Rule | None] = {}
        self._found: dict[int, Expression | Refusal] = {}
        for node in postorder(roots, self._operands):
            self._found[id(node)] = self._logarithm(node)

    def __getitem__(self, node: Expression) -> Expression | Refusal:
        return self._found[id(node)]

    def _operands(self, node: Expression) -> list[Expression]:
        rule = self._rules[id(node)] = rule_for(node) if node.args and not node.fixed else None
        return [] if rule is None else rule[0]

    def _logarithm(self, node: Expression) -> Expression | Refusal:
        if node.fixed:
            return LogOfData(node) if is_positive_data(node) else Refusal(node)
        if isinstance(node, Variable):
            return self._variable(node)
        if (rule := self._rules[id(node)]) is None:
            return Refusal(node)
        operands, build = rule
        logarithms: list[Any] = [self[operand] for operand in operands]
        for refusal in logarithms:
            if isinstance(refusal, Refusal):
                return refusal if len(operands) > 1 or operands[0] in set(node.args) else _as_written(refusal, node)
        logarithm = build(*logarithms)
        return logarithm if logarithm.is_dcp() else Refusal(node, tuple(zip(operands, logarithms, strict=True)))

    def _variable(self, variable: Variable) -> Variable | Refusal:
        lower, upper = variable.bounds
        if not variable.is_pos() or variable.has(*WITH_ZEROS) or variable.attributes["sparsity"] is not None:
            return Refusal(variable)
        bounds = [lower and LogOfData(lower, is_lower_bound=True), upper and LogOfData(upper)]
        attributes = {"symmetric": variable.has("symmetric"), "bounds": bounds if any(bounds) else None}
        logarithm = Variable(variable.shape, f"log_{variable.name()}", **attributes)
        self.variables.append((variable, logarithm))
        return logarithm

    def constraint(self, constraint: Constraint) -> Constraint | Refusal | None:
        """The same comparison of the logarithms, convex or not. None for a kind of constraint that has none."""
        if not isinstance(constraint, Comparison):
            return None
        kind, sides = Equality if isinstance(constraint, Equality) else Inequality, constraint.args
        if all(side.fixed for side in sides):
            return kind(*sides)
        left, right = self[sides[0]], self[sides[1]]
        return left if isinstance(left, Refusal) else right if isinstance(right, Refusal) else kind(left, right)


def _as_written(refusal: Refusal, node: Expression) -> Refusal:
    """A fault inside the simpler terms that a node was put in is the node's own."""
    return refusal if any(part is refusal.node for part in postorder(node.args)) else Refusal(node, refusal.operands)


def _curvature(expression: Expression) -> tuple[bool, bool]:
    logarithm = Logarithms([expression])[expression]
    return (False, False) if isinstance(logarithm, Refusal) else (logarithm.convex, logarithm.concave)


def curvature_name(logarithm: Expression | Refusal) -> str:
    return "UNKNOWN" if isinstance(logarithm, Refusal) else f"LOG-LOG {logarithm.curvature}"


def is_dgp(item: Expression | Constraint) -> bool:
    if isinstance(item, Expression):
        return any(_curvature(item))
    inner = Logarithms(item.args).constraint(item)
    return isinstance(inner, Constraint) and inner.is_dcp()


HOOKS.update(
    is_dgp=is_dgp,
    is_log_log_constant=lambda expression: expression.fixed and is_positive_data(expression),
    is_log_log_affine=lambda expression: all(_curvature(expression)),
    is_log_log_convex=lambda expression: _curvature(expression)[0],
    is_log_log_concave=lambda expression: _curvature(expression)[1],
    log_log_curvature=lambda expression: curvature_name(Logarithms([expression])[expression]),
)
