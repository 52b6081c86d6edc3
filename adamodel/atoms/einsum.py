"""Einstein's summation, as diagonals, sums and matrix products."""

from __future__ import annotations

from collections import Counter
from math import prod
from string import ascii_letters
from typing import Any, NamedTuple

import numpy as np

from adamodel.atoms.entrywise import broadcast
from adamodel.expressions.arithmetic import Multiply, respelled
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Reshaped, Transposed

__all__ = ["einsum"]


class Tensor(NamedTuple):
    entries: Expression
    labels: str

    def arranged(self, *groups: str) -> Expression:
        """With one axis for each group of labels."""
        lengths = dict(zip(self.labels, self.entries.shape, strict=True))
        order = [self.labels.index(label) for label in "".join(groups)]
        moved = self.entries if order == sorted(order) else Transposed(self.entries, order)
        shape = tuple(prod(lengths[label] for label in group) for group in groups)
        return moved if moved.shape == shape else Reshaped(moved, shape)

    def summed(self, needed: str) -> Tensor:
        axes = tuple(axis for axis, label in enumerate(self.labels) if label not in needed)
        return Tensor(Sum(self.entries, axes), _among(self.labels, needed)) if axes else self


def _among(labels: str, others: str, wanted: bool = True) -> str:
    return "".join(label for label in labels if (label in others) == wanted)


def _labelled(subscripts: str, operands: list[Expression]) -> tuple[list[str], str]:
    """The labels of each operand and of the result, with spare letters in place of an ellipsis."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    written, spare = inputs.split(","), _among(ascii_letters, subscripts, False)
    hidden = [
        operand.ndim - len(labels) + 3 if "..." in labels else 0
        for labels, operand in zip(written, operands, strict=True)
    ]
    ellipsis = spare[: max(hidden)]
    if not arrow:
        output = "..." + "".join(sorted(label for label, n in Counter(inputs).items() if n == 1 and label.isalpha()))
    labels = [text.replace("...", ellipsis[len(ellipsis) - n :]) for text, n in zip(written, hidden, strict=True)]
    return labels, output.replace("...", ellipsis)


def _on_diagonals(operand: Expression, labels: str, lengths: dict[str, int]) -> Tensor:
    """With each label once, and at its full length."""
    operand, distinct = broadcast(operand, tuple(lengths[label] for label in labels)), "".join(dict.fromkeys(labels))
    if distinct == labels:
        return Tensor(operand, labels)
    grids = dict(zip(distinct, np.indices([lengths[label] for label in distinct], sparse=True), strict=True))
    return Tensor(operand[tuple(grids[label] for label in labels)], distinct)


def _contracted(a: Tensor, b: Tensor, needed: str, lengths: dict[str, int]) -> Tensor:
    a, b = a.summed(needed + b.labels), b.summed(needed + a.labels)
    shared, rows, columns = (
        _among(a.labels, b.labels),
        _among(a.labels, b.labels, False),
        _among(b.labels, a.labels, False),
    )
    batch, inner = _among(shared, needed), _among(shared, needed, False)
    if not inner:
        product = respelled("multiply", Multiply(a.arranged(batch, rows, ""), b.arranged(batch, "", columns)))
    elif batch:
        product = a.arranged(batch, rows, inner) @ b.arranged(batch, inner, columns)
    else:
        product = a.arranged(rows, inner) @ b.arranged(inner, columns)
    labels = batch + rows + columns
    shape = tuple(lengths[label] for label in labels)
    return Tensor(product if product.shape == shape else Reshaped(product, shape), labels)


def einsum(subscripts: str, *exprs: Any, optimize: Any = "greedy") -> Expression:
    """Sums of products over labelled axes, as `np.einsum`. It is affine if at most one operand holds variables."""
    operands = [cast(expr) for expr in exprs]
    if not isinstance(subscripts, str) or not operands:
        raise ValueError("einsum takes the subscripts as one string, and then the operands: einsum('ij,j->i', A, x).")
    blanks = [np.broadcast_to(0.0, operand.shape) for operand in operands]
    try:
        np.einsum(subscripts, *(blank[(slice(0, 0),) * blank.ndim] for blank in blanks))  # checks the subscripts
        path = np.einsum_path(subscripts, *blanks, optimize=optimize)[0][1:]
        labels, output = _labelled(subscripts, operands)
        lengths: dict[str, int] = {}
        for text, operand in zip(labels, operands, strict=True):
            if len(set(zip(text, operand.shape, strict=True))) > len(set(text)):
                raise ValueError(f"a repeated label in {text!r} stands for axes of unequal lengths")
            lengths |= {label: n for label, n in zip(text, operand.shape, strict=True) if lengths.get(label, 1) == 1}
    except (ValueError, IndexError) as error:
        shapes = [operand.shape for operand in operands]
        raise ValueError(f"einsum cannot apply {subscripts!r} to shapes {shapes}: {error}") from None
    tensors = [_on_diagonals(operand, text, lengths) for operand, text in zip(operands, labels, strict=True)]
    for step in path:
        total, *pending = [tensors.pop(position) for position in sorted(step, reverse=True)][::-1]
        while pending:
            other = pending.pop(0)
            total = _contracted(total, other, output + "".join(t.labels for t in tensors + pending), lengths)
        tensors.append(total)
    return tensors[0].summed(output).arranged(*output)
