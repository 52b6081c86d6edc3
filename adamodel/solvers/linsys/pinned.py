"""The optimality conditions of a quadratic, with some unknowns held fixed and only some rows in force.

    [ Q + diag(curvature)   Cᵀ              ] [dx]   [top   ]
    [ C                     −diag(softness) ] [dy] = [bottom]

Both diagonals are raised a little, so a solution is only nearly right and its user must refine it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import as_dense
from adamodel.solvers.linsys.factors import cholesky
from adamodel.solvers.linsys.ldl import Ldl
from adamodel.solvers.linsys.system import LARGEST_COPY, MICROSECONDS_PER_BLOCKED_OPERATION, Solve

REGULARIZATION = 1e-9
ABSENT = 1e40  # on the diagonal, it takes an unknown out of the system and leaves the pattern as it is


class PinnedSystem:
    """It keeps its last factor, which serves for as long as the diagonal and the choice of unknowns stay the same."""

    def __init__(self, C: Explicit, Q: Explicit | None, memory: dict[str, Any]) -> None:
        """`memory` keeps the symbolic analysis, for a later system with the same pattern."""
        self.height, self.size = height, size = C.shape
        self._kept: tuple[Array, Solve | None] | None = None
        self.factorizations = 0
        order = size + height
        operations = height * height * (size + height / 3) + 20 * height * size if Q is None else np.inf
        self._by_rows = operations < order**3 / 3
        self.microseconds = 40 + MICROSECONDS_PER_BLOCKED_OPERATION * min(operations, order**3 / 3)
        self._factor: Callable[[Array], Solve | None] = self._dense_factor
        stored = sum(part.size for part in (C, Q) if part is not None)
        if 150 + 0.03 * stored < self.microseconds:
            price = self._analyse(C, Q, memory)
            if price < self.microseconds or height * size > LARGEST_COPY:
                self.microseconds, self._factor = price, self._sparse_factor
        self._C, self._Q = C, Q

    def solver(self, diagonal: Array, present: Array) -> Solve | None:
        """`diagonal` is the curvature and then the softness. What is not `present` gets a zero in each solution."""
        unit = float(diagonal[: self.size].max()) if self._Q is None and diagonal[: self.size].all() else 1.0
        diagonal = diagonal.copy()
        diagonal[: self.size] += REGULARIZATION * unit
        diagonal[self.size :] += REGULARIZATION / unit
        diagonal[~present] = ABSENT
        if self._kept is None or not np.array_equal(diagonal, self._kept[0]):
            self._kept = None  # an interrupt must not leave a new sparse factor under the old diagonal
            self._kept = diagonal, self._factor(diagonal)
            self.factorizations += 1
        return self._kept[1]

    def _analyse(self, C: Explicit, Q: Explicit | None, memory: dict[str, Any]) -> float:
        order, below = self.size + self.height, sp.coo_array(C)
        corner = sp.coo_array((self.size, self.size)) if Q is None else sp.coo_array(sp.tril(Q))
        rows = np.concatenate([np.arange(order), corner.row, below.row + self.size])
        columns = np.concatenate([np.arange(order), corner.col, below.col])
        self._values = np.concatenate([np.zeros(order), corner.data, below.data])
        known = memory.get("pinned")
        if known is None or not (np.array_equal(known[0], rows) and np.array_equal(known[1], columns)):
            known = memory["pinned"] = rows, columns, Ldl(order, rows, columns)
        self._ldl: Ldl = known[2]
        return 40 + 0.01 * len(rows) + self._ldl.fill(min(self.microseconds, 1e4)).microseconds

    def _sparse_factor(self, diagonal: Array) -> Solve | None:
        shifts, present, ldl = diagonal.copy(), diagonal < ABSENT, self._ldl
        shifts[self.size :] *= -1
        return (lambda rhs: present * ldl.solve(rhs)) if ldl.factor(self._values, shifts) else None

    def _dense_factor(self, diagonal: Array) -> Solve | None:
        self._C, self._Q = as_dense(self._C), None if self._Q is None else as_dense(self._Q)
        present = (diagonal < ABSENT).nonzero()[0]
        count = int(present.searchsorted(self.size))
        free, own = present[:count], diagonal[present]
        C = self._C.take(present[count:] - self.size, 0).take(free, 1)
        if not len(present):
            return np.zeros_like
        if self._by_rows and len(C):
            inner = _by_rows(C, own[:count], own[count:])
        else:
            inner = _whole(C, None if self._Q is None else self._Q.take(free, 0).take(free, 1), own)
        if inner is None:
            return None

        def solve(rhs: Array) -> Array:
            solution = np.zeros(len(rhs))
            solution[present] = inner(rhs[present])
            return solution

        return solve


def _by_rows(C: Array, curvature: Array, softness: Array) -> Solve | None:
    """With dx eliminated."""
    weighted, count = C / curvature, len(curvature)
    matrix = weighted @ C.T
    matrix.ravel()[:: len(matrix) + 1] += softness
    if (inverse := cholesky(matrix)) is None:
        return None

    def solve(rhs: Array) -> Array:
        dy = inverse(weighted @ rhs[:count] - rhs[count:])
        return np.concatenate([(rhs[:count] - dy @ C) / curvature, dy])

    return solve


def _whole(C: Array, Q: Array | None, diagonal: Array) -> Solve | None:
    count, matrix = C.shape[1], np.diag(diagonal)
    matrix[count:] *= -1
    matrix[count:, :count], matrix[:count, count:] = C, C.T
    if Q is not None:
        matrix[:count, :count] += Q
    factor, pivots, failure = lapack.dgetrf(matrix.T, overwrite_a=True)
    return None if failure else lambda rhs: lapack.dgetrs(factor, pivots, rhs)[0]
