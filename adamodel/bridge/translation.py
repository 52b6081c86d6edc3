"""One pass over a CVXPY problem's graph, without recursion, that gives each node its twin."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel.atoms.complex import real
from adamodel.atoms.entrywise import broadcast
from adamodel.bridge.leaves import Mirror, current_value, twin_variable
from adamodel.bridge.nested import NESTED
from adamodel.bridge.rules import COMPARISONS, ENTRYWISE, FURTHER_OPERAND, RULES, negated
from adamodel.bridge.trust import with_findings
from adamodel.expressions.arithmetic import Add
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.products import MatMul
from adamodel.expressions.shaping import Broadcast, Reshaped
from adamodel.expressions.traversal import postorder
from adamodel.model.objectives import Maximize, Minimize
from adamodel.model.problem import Problem

_SPREADING = ("Promote", "broadcast_to")


def import_cvxpy() -> Any:
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError('The bridge needs CVXPY. In the clone of adamodel, run: pip install ".[cvxpy]"') from error
    return cvxpy


def _kind(node: Any) -> str:
    """The name of its class; in full for a user's own atom, which must not pass for one of CVXPY's."""
    kind = type(node)
    return kind.__name__ if kind.__module__.startswith("cvxpy.") else f"{kind.__module__}.{kind.__name__}"


def _summand(node: Any) -> tuple[bool, Any]:
    """Whether it is subtracted, and the term. CVXPY writes a − b as a + (−b)."""
    while _kind(node) in _SPREADING:
        node = node.args[0]
    subtracted = _kind(node) == "NegExpression" and _kind(node.args[0]) != "minimum"  # that one may be `neg`
    return subtracted, node.args[0] if subtracted else node


def _is_ones(node: Any) -> bool:
    return _kind(node) == "Constant" and isinstance(node.value, np.ndarray) and bool((node.value == 1).all())


def _repeated(product: Any) -> Any:
    """CVXPY broadcasts a row or a column by a product with ones. This is the row or column of such a product."""
    left, right = product.args
    if left.ndim == right.ndim == 2 and left.shape[1] == 1:
        return right if _is_ones(left) else left if _is_ones(right) else None
    return None


def _as_real_as(node: Any, twin: Expression) -> Expression:
    """CVXPY may know better that it is real, as for the trace of what it knows to be Hermitian."""
    return real(twin) if twin.complex and not node.is_complex() else twin


def _aligned(operands: list[Expression]) -> list[Expression]:
    """With vectors as rows where there is a column. CVXPY has let them meet, so that is what the model means."""
    if not any(operand.shape[1:] == (1,) for operand in operands):
        return operands
    return [Reshaped(operand, (1, operand.size)) if operand.ndim == 1 else operand for operand in operands]


class Translation:
    """`problem` is the twin, and its constraints are in the source's order. Nothing here refers to the source problem.

    The twin of a node may be narrower than the node, if it broadcasts to it. It is spread out only where it must be,
    since `2 * x` is then a multiple and `x <= 1` a bound, as if they had been written here.

    With `trusting`, each twin also gets what CVXPY has found of its node.
    """

    def __init__(self, source: Any, trusting: bool = False) -> None:
        cvxpy = import_cvxpy()
        if not isinstance(source, cvxpy.Problem):
            raise TypeError(f"Expected a cvxpy.Problem, not {type(source).__module__}.{type(source).__name__}.")
        self.variables: list[tuple[Any, Variable]] = []
        self._by_id: dict[int, Variable] = {}
        self.solution: Any = None  # the last one that was handed back
        twins: dict[int, Any] = {}
        objective, constraints = source.objective.args[0], source.constraints
        below: dict[int, list[Any]] = {}
        nodes = postorder([objective, *constraints], lambda n: below.setdefault(id(n), self._operands(cvxpy, n)))
        for node in nodes:
            if trusting and _kind(node) == "QuadForm" and not node.is_dcp():  # it may yet be a posynomial
                x, matrix = (twins[id(arg)] for arg in node.args)
                twin = Reshaped(MatMul(x.flatten("C"), MatMul(matrix, x.flatten("C"))), node.shape)
            else:
                twin = self._twin(cvxpy, node, [twins[id(operand)] for operand in below[id(node)]], twins)
            twins[id(node)] = with_findings(node, twin) if trusting and isinstance(twin, Expression) else twin
        direction = Maximize if isinstance(source.objective, cvxpy.Maximize) else Minimize
        self.problem = Problem(direction(twins[id(objective)]), [twins[id(rule)] for rule in constraints])
        if any(_kind(node) in NESTED for node in nodes):  # their own variables are no part of the answer
            present = set(map(id, self.problem.variables()))
            self.variables = [pair for pair in self.variables if id(pair[1]) in present]
        self.read_values()

    def read_values(self) -> None:
        """Start from the values that the source's variables have now."""
        for source, twin in self.variables:
            value = current_value(source)
            twin.save_value(None if value is None else densified(value).reshape(twin.shape).copy())

    @staticmethod
    def _operands(cvxpy: Any, node: Any) -> list[Any]:
        kind = _kind(node)
        if kind == "AddExpression":
            return [_summand(arg)[1] for arg in node.args]
        if kind == "MulExpression" and (line := _repeated(node)) is not None:
            return [line]
        if kind in RULES or kind in ENTRYWISE or kind in COMPARISONS:
            return [*node.args, getattr(node, FURTHER_OPERAND[kind])] if kind in FURTHER_OPERAND else node.args
        if kind in NESTED:
            return NESTED[kind].operands(node)
        if isinstance(node, cvxpy.Variable):
            return [end for end in node.bounds or () if isinstance(end, cvxpy.Expression)]
        if isinstance(node, cvxpy.Constraint) or node.variables():
            raise NotImplementedError(
                f"adamodel has no counterpart of CVXPY's `{kind}`. Rewrite the model without it, or solve it in CVXPY."
            )
        return []

    def _twin(self, cvxpy: Any, node: Any, operands: list[Any], twins: dict[int, Any]) -> Any:
        kind = _kind(node)
        if not operands or isinstance(node, cvxpy.Variable):
            return self._leaf(cvxpy, node, twins)
        if kind == "AddExpression":
            return _total([_summand(arg)[0] for arg in node.args], _aligned(operands))
        if kind == "MulExpression" and len(operands) == 1:
            return operands[0]
        if kind in ENTRYWISE:
            return _as_real_as(node, ENTRYWISE[kind](node, *_aligned(operands)))
        if kind in COMPARISONS:
            left, right = _aligned(operands)
            if left.shape != node.shape and right.shape != node.shape:
                left = Broadcast(left, node.shape)
            twin = COMPARISONS[kind](left, right)
        elif kind in NESTED:
            twin = NESTED[kind].rule(node, *operands)
        else:
            whole = [broadcast(twin, arg.shape) for twin, arg in zip(operands, node.args, strict=False)]
            twin = RULES[kind](node, *whole, *operands[len(whole) :])
        if isinstance(twin, Expression):
            twin = _as_real_as(node, twin)
            return twin if twin.shape == node.shape else Reshaped(twin, node.shape)
        return twin.set_label(node.label)

    def _leaf(self, cvxpy: Any, node: Any, twins: dict[int, Any]) -> Expression:
        if not isinstance(node, cvxpy.Variable):
            return Mirror(node) if node.parameters() else Constant(node.value)
        ends = [None if end is None else cast(twins.get(id(end), end)) for end in node.bounds or ()]
        twin = twin_variable(node, [broadcast(end, node.shape) if end and end.shape else end for end in ends])
        twin = self._by_id.setdefault(node.id, twin)  # to CVXPY, variables with one id are one variable
        self.variables.append((node, twin))
        return twin


def _total(subtracted: list[bool], terms: list[Expression]) -> Expression:
    total = negated(terms[0]) if subtracted[0] else terms[0]
    for subtract, term in zip(subtracted[1:], terms[1:], strict=True):
        total = Add(total, term, subtract)
    return total
