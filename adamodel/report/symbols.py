"""Letters for the data that has no name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np

from adamodel.expressions.base import Expression
from adamodel.expressions.leaves import Constant
from adamodel.expressions.products import MatMul
from adamodel.expressions.traversal import postorder

LARGEST_SHOWN = 4  # an array with no longer side is written out


def is_written_out(node: Constant) -> bool:
    return (
        isinstance(node.data, np.ndarray)
        and node.ndim <= 2
        and node.size > 0
        and max((0, *node.shape)) <= LARGEST_SHOWN
    )


def _candidates(letters: str) -> Iterator[str]:
    yield from letters
    yield from (f"{letters[0]}_{number}" for number in count(1))


def data_symbols(roots: Iterable[Expression]) -> dict[int, str]:
    """A symbol for each array, by the id of its data.

    A constant keeps its symbol where that is free, so that a problem, its Lagrangian and its dual agree.
    """
    nodes = postorder(roots)
    taken, symbols = {getattr(node, "_name", None) for node in nodes}, dict[int, str]()
    unnamed = [n for n in nodes if isinstance(n, Constant) and n._name is None and not is_written_out(n)]
    for node in unnamed:
        if (kept := vars(node).get("_symbol")) not in taken and kept is not None and id(node.data) not in symbols:
            taken.add(symbols.setdefault(id(node.data), kept))
    costs = {id(arg) for node in nodes if isinstance(node, MatMul) for arg in node.args}
    matrices, factors, offsets = map(_candidates, ("ABCDFGHMNPQR", "cadpqr", "bdhgfe"))
    for node in unnamed:
        if id(node.data) not in symbols:
            pool = matrices if node.ndim > 1 else factors if id(node) in costs else offsets
            taken.add(symbols.setdefault(id(node.data), next(symbol for symbol in pool if symbol not in taken)))
        vars(node).setdefault("_symbol", symbols[id(node.data)])
    return symbols
