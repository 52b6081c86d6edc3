"""The same expressions and constraints, with some nodes replaced by others."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.operation import Operation
from adamodel.expressions.traversal import postorder

Built = TypeVar("Built", Expression, Constraint)


def with_args(node: Built, args: Sequence[Expression]) -> Built:
    """An operation or a constraint on other arguments of the same shapes; the node itself if they are the same.

    Its curvature is worked out again, and what it has built on its arguments, such as a `meaning`, is rebuilt.
    """
    changed = {id(old): new for old, new in zip(node.args, args, strict=True) if old is not new}
    if not changed:
        return node
    twin: Any = object.__new__(type(node))
    vars(twin).update(vars(node))
    for name, part in vars(node).items():
        if isinstance(part, Expression):
            setattr(twin, name, substituted([part], changed)[0])
    if isinstance(twin, Constraint):
        Constraint.__init__(twin, args, node.shape)
    else:
        for name in ("uses", "_sign", "complex", "holds_complex"):
            vars(twin).pop(name, None)
        Operation.__init__(twin, args, node.shape)
    return twin


def substituted(roots: Iterable[Any], replacements: dict[int, Expression]) -> list[Any]:
    """Each expression or constraint, with the nodes whose ids are keys replaced. What holds none of them is shared."""
    roots, twins = list(roots), dict(replacements)
    for node in postorder(roots, lambda node: () if id(node) in replacements else node.args):
        if id(node) not in twins:
            twins[id(node)] = with_args(node, [twins[id(arg)] for arg in node.args])
    return [twins[id(root)] for root in roots]
