"""One saddle-point solve with any blocks, for those who have no sequence of systems."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import prefers_dense
from adamodel.solvers.linsys.saddle import refined


def solve_saddle(H: Explicit, A: Explicit, D: Explicit, top: Array, bottom: Array) -> tuple[Array, Array]:
    """[[H, Aᵀ], [A, −D]] (dx, dy) = (top, bottom), for positive semidefinite H and D, which may be singular."""
    A = sp.csr_array(A)
    whole = sp.block_array([[sp.csr_array(H), A.T], [A, -sp.csr_array(D)]], format="csc")
    units = np.ones(whole.shape[0])
    for _ in range(5):
        largest = abs(whole).max(axis=0).toarray().ravel()
        factors = sp.diags_array(np.where(largest > 0, largest, 1.0) ** -0.5)
        whole, units = factors @ whole @ factors, factors @ units
    regular = sp.csc_array(whole + sp.diags_array(np.repeat([1e-11, -1e-11], (len(top), len(bottom)))))
    rhs = units * np.concatenate((top, bottom))
    if prefers_dense(regular.shape, regular.nnz):
        factor = lu_factor(regular.toarray())
        substitute = lambda vector: lu_solve(factor, vector)  # noqa: E731
    else:
        substitute = splu(regular).solve
    strictness = np.full(len(rhs), 1e13 / (np.linalg.norm(rhs) or 1.0))
    solution = units * refined(substitute, whole.__matmul__, rhs, strictness)[0]
    return solution[: len(top)], solution[len(top) :]
