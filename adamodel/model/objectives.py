"""Minimize and Maximize."""

from __future__ import annotations

from typing import Any, ClassVar

from adamodel.expressions.arithmetic import Add, Multiply, Negate
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Reshaped
from adamodel.expressions.traversal import postorder


def _parts(node: Expression) -> tuple[Expression, ...]:
    """The operands that a non-scalar sum or multiple hands the summing on to."""
    if node.size == 1 and not node.mismatch:
        return ()
    if isinstance(node, Multiply) and node.distributes and node.convex_function:
        return (node.args[node.operand_position],)
    return node.args if isinstance(node, Add | Negate) else ()


def _is_entrywise(node: Expression) -> bool:
    """Whether it is made of entrywise nonlinear atoms, weighted by data."""
    pending = [node]
    while pending:
        node = pending.pop()
        if isinstance(node, Multiply) and node.convex_function:
            pending.append(node.args[node.operand_position])
        elif isinstance(node, Add | Negate):
            pending += node.args
        elif not getattr(node, "entrywise", False) and not isinstance(node, Multiply):
            return False
    return True


def summed(expression: Expression) -> Expression:
    """The scalar in which each non-scalar entrywise term is summed on its own."""
    totals: dict[int, Expression] = {}
    for node in postorder([expression], _parts):
        parts = [totals[id(part)] for part in _parts(node)]
        if isinstance(node, Add) and parts:
            total: Expression = Add(parts[0], parts[1], node.subtract)
        elif parts:
            total = node.with_operand(parts[0]) if isinstance(node, Multiply) else -parts[0]
        elif node.size == 1:
            total = node
        elif node.size == 0 or _is_entrywise(node):
            total = Sum(node)
        else:
            raise ValueError(
                f"The objective must be a scalar, but its term `{node}` has shape {node.shape}. Only entrywise "
                "nonlinear atoms are summed without being told: wrap this term in `sum`, or use `c @ x`."
            )
        totals[id(node)] = Reshaped(total, ()) if total.shape else total
    return totals[id(expression)]


class Objective:
    direction: float
    make_problem: ClassVar[Any]  # Problem, whose module imports this one and fills it in

    def __init__(self, expr: Any) -> None:
        self.expr = summed(cast(expr))
        if self.expr.complex:
            raise ValueError(f"The objective `{self.expr}` is complex. Take its `real` part.")

    @property
    def args(self) -> list[Expression]:
        return [self.expr]

    @property
    def value(self) -> Any:
        return self.expr.value

    def is_dcp(self, dpp: bool = False) -> bool:
        return self.expr.convex if self.direction > 0 else self.expr.concave

    def is_dgp(self, dpp: bool = False) -> bool:
        return self.expr.is_log_log_convex() if self.direction > 0 else self.expr.is_log_log_concave()

    def is_dqcp(self) -> bool:
        return self.expr.is_quasiconvex() if self.direction > 0 else self.expr.is_quasiconcave()

    def is_dpp(self, context: str = "dcp") -> bool:
        return self.is_dgp() if context.lower() == "dgp" else self.is_dcp()

    def variables(self) -> list[Any]:
        return self.expr.variables()

    def parameters(self) -> list[Any]:
        return self.expr.parameters()

    def solve(self, *args: Any, **options: Any) -> float:
        """Solve without constraints: short for `Problem(self).solve(...)`."""
        return Objective.make_problem(self).solve(*args, **options)

    def __neg__(self) -> Objective:
        return (Maximize if self.direction > 0 else Minimize)(-self.expr)

    def __add__(self, other: Any) -> Objective:
        if type(other) is int and other == 0:
            return self
        if type(other) is not type(self):
            raise TypeError("Only two Minimize, or two Maximize, can be added. Put other terms inside the objective.")
        return type(self)(self.expr + other.expr)

    __radd__ = __add__

    def __sub__(self, other: Objective) -> Objective:
        return self + -other

    def __mul__(self, factor: float) -> Objective:
        return type(self)(factor * self.expr) if factor >= 0 else -(self * -factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Objective:
        return self * (1 / divisor)

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()} {self.expr}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expr})"


class Minimize(Objective):
    """Minimize a convex expression. Entrywise nonlinear terms are summed, each on its own."""

    direction = 1.0


class Maximize(Objective):
    """Maximize a concave expression. Entrywise nonlinear terms are summed, each on its own."""

    direction = -1.0
