"""Cumulative sums in constraints. As an operator a sum is cheap to apply, but a factorization sees a full triangle."""

from __future__ import annotations

from math import prod

import numpy as np

from adamodel.atoms.affine import RunningSum
from adamodel.linops.arrays import as_dense
from adamodel.linops.assembly import assemble
from adamodel.linops.base import Matrix
from adamodel.linops.forms import LIGHT_ENTRIES, Affine, Linear
from adamodel.linops.rows import Rows

LARGEST_MATRIX = 4e6  # entries


def is_long(node: RunningSum) -> bool:
    return node.size * node.shape[node.axis] > LIGHT_ENTRIES


def previous_entries(node: RunningSum) -> Rows:
    """The map that moves each entry one place on along the axis of the sum."""
    places, stride = np.arange(node.size), prod(node.shape[node.axis + 1 :])
    has_previous = places // stride % node.shape[node.axis] > 0
    return Rows.picking(np.where(has_previous, places - stride, places), has_previous.astype(float))


def multiplied_out(node: RunningSum, operand: Affine, width: int) -> Affine | None:
    """The sum as one matrix, if its operand is already about full on the few unknowns that it reads."""
    summed = assemble([operand.linear], np.arange(width), width)
    if summed.entries > LARGEST_MATRIX:
        return None
    matrix = summed.explicit()
    used, entries = np.flatnonzero(abs(matrix).sum(axis=0)), (matrix != 0).sum()
    if len(used) * node.size > 2 * entries:
        return None
    sums = np.cumsum(as_dense(matrix[:, used]).reshape(*node.shape, len(used)), node.axis).reshape(node.size, len(used))
    offset = None if operand.offset is None else node.numeric(operand.offset).ravel()
    return Affine(Linear(len(used), Rows.picking(used)).through(Matrix(sums)), offset)
