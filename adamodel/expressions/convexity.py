"""Why a model is not convex."""

from __future__ import annotations

from adamodel.errors import DCPError
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.traversal import postorder


def objective_error(expression: Expression, minimize: bool) -> DCPError:
    return DCPError(
        f"The objective `{expression}` is not {'convex' if minimize else 'concave'}. {_culprit([expression])}"
    )


def constraint_error(constraint: Constraint) -> DCPError:
    return DCPError(f"The constraint `{constraint}` is not convex. {_culprit(list(constraint.args))}")


def _culprit(roots: list[Expression]) -> str:
    node = next((node for node in postorder(roots) if not node.is_dcp()), None)
    return "" if node is None else f"`{node}` is neither convex nor concave."
