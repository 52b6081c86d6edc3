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
    stack: list[tuple[Expression, bool]] = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            below = node.args if children is None else children(node)
            if below:
                stack.append((node, True))
                stack.extend([(child, False) for child in reversed(below)])
            else:
                order.append(node)
    return order


def evaluate(order: Iterable[Expression], values: dict[int, Any]) -> dict[int, Any]:
    """Add the value of each node to `values`, by id. Nodes that are there already keep theirs; None is unknown."""
    with np.errstate(all="ignore"):
        for node in order:
            if id(node) not in values:
                values[id(node)] = node.evaluate([values[id(arg)] for arg in node.args])
    return values
