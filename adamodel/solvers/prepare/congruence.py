"""Units for a semidefinite matrix whose diagonal entries are of very different sizes, as variances may be.

Scaling entry (i, j) by √(dᵢdⱼ) keeps the cone. Norms of rows and columns cannot find d, so it is read from the data:
from the constant on the diagonal, or from a constraint that holds a diagonal entry alone.
"""

from __future__ import annotations

from math import isqrt

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.split import SplitForm

UNEVEN = 1e4


def congruence_units(split: SplitForm) -> tuple[Array, Array]:
    """The size of each unknown and of each row, beside the others of its matrix. It is 1 outside such matrices."""
    in_g = any(block.oracle.keeps_congruence for block in split.g.blocks)
    return _units(split.g, _pinned_sizes(split) if in_g else None), _units(split.h, None)


def _pinned_sizes(split: SplitForm) -> Array:
    """For each unknown, the largest size that a row of its own gives it."""
    sizes, targets = np.zeros(split.size), np.zeros(split.h.size)
    for block in split.h.blocks:
        if isinstance(oracle := block.oracle, PiecewiseLinear):
            targets[block.place] = np.maximum(
                *(np.nan_to_num(abs(end), posinf=0.0) for end in (oracle.lower, oracle.upper))
            )
    if split.A.sliceable and targets.any():
        matrix = split.A.rows(np.flatnonzero(targets)).explicit()
        rows, columns = matrix.nonzero()
        alone = np.bincount(rows)[rows] == 1
        if alone.any():
            rows, columns = rows[alone], columns[alone]
            np.maximum.at(sizes, columns, targets[targets > 0][rows] / np.abs(np.ravel(matrix[rows, columns])))
    return sizes


def _units(function: BlockSum, sizes: Array | None) -> Array:
    units = np.ones(function.size)
    for block in function.blocks:
        if not block.oracle.keeps_congruence or (sizes is None and block.shift is None):
            continue
        first, second = np.triu_indices((isqrt(8 * block.width + 1) - 1) // 2)
        known = np.abs(block.shift / block.scale) if sizes is None else sizes[block.place].reshape(block.shape)
        known = known[:, first == second]
        logs = np.log(np.where(known > 0, known, 1.0))
        logs = (logs - logs.sum(axis=1, keepdims=True) / np.maximum((known > 0).sum(axis=1, keepdims=True), 1)) * (
            known > 0
        )
        # A constant on the diagonal may be a mere margin, so it is believed only where the whole diagonal has one.
        believed = (np.ptp(logs, axis=1) > np.log(UNEVEN)) & ((known > 0).all(axis=1) | (sizes is not None))
        units[block.place] = np.exp(believed[:, None] * (logs[:, first] + logs[:, second]) / 2).ravel()
    return units
