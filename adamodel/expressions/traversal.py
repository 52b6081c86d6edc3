"""Walks over expression graphs. None recurses, so a model may be as long and as deep as memory allows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from adamodel.expressions.base import Expression


def postorder(
    roots: Iterable[Expression], children: Callable[[Expression], Sequence[Expression]] | None = None
) -> list[Expression]:
    """Every node once, each after its children."""
    order: list[Expression] = []
    seen: set[int] = set()
    path: list[Expression] = []
    pending = [iter(roots)]  # for the roots and for each node on the path, the children that are yet to visit
    while pending:
        for node in pending[-1]:
            if (key := id(node)) not in seen:
                seen.add(key)
                if below := node.args if children is None else children(node):
                    path.append(node)
                    pending.append(iter(below))
                    break
                order.append(node)
        else:
            pending.pop()
            if path:
                order.append(path.pop())
    return order


def evaluate(order: Iterable[Expression], values: dict[int, Any]) -> dict[int, Any]:
    """Add the value of each node to `values`, by id. Nodes that are there already keep theirs; None is unknown."""
    with np.errstate(all="ignore"):
        for node in order:
            if id(node) not in values:
                values[id(node)] = node.evaluate([values[id(arg)] for arg in node.args])
    return values
