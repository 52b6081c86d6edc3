"""The one place where users' data becomes float64 arrays, CSR matrices or operators."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def as_data(value: Any, what: str = "The data") -> Any:
    """A float64 array, a float64 CSR array or the operator itself. Clean float64 data is not copied."""
    if type(value) in (float, int):
        if value != value:
            raise ValueError(f"{what} is NaN.")
        return np.array(float(value))
    if sp.issparse(value):
        if value.ndim == 1:
            return as_data(value.toarray(), what)
        matrix = sp.csr_array(value, dtype=float)
        if not matrix.has_canonical_format:  # SciPy would sort it in place, and the arrays may be the user's
            matrix = matrix.copy()
            matrix.sum_duplicates()
        if _has_nan(matrix.data):
            listed = matrix.tocoo()
            first = int(np.isnan(listed.data).argmax())
            raise ValueError(_nan_message(what, (int(listed.row[first]), int(listed.col[first]))))
        return matrix
    if is_operator(value):
        return value
    array = np.asarray(value)
    if np.iscomplexobj(array):
        raise ValueError(f"{what} is complex. adamodel takes real numbers: use `.real`, or CVXPY.")
    array = array.astype(float, copy=False)
    if _has_nan(array):
        raise ValueError(_nan_message(what, tuple(int(i) for i in np.argwhere(np.isnan(array))[0])))
    return array


def _has_nan(array: Array) -> bool:
    if array.flags.c_contiguous or array.flags.f_contiguous:
        flat = array.ravel(order="K")
        return bool(np.isnan(np.vdot(flat, flat)))  # one BLAS pass; squares cannot cancel to NaN
    return bool(array.size and np.isnan(array.min()))


def _nan_message(what: str, where: tuple[int, ...]) -> str:
    return f"{what} has a NaN at index {where}. Drop or fill in the missing values."


def densified(value: Any) -> Array:
    if isinstance(value, np.ndarray | np.generic | float):
        return np.asarray(value)
    if sp.issparse(value):
        return value.toarray()
    raise ValueError("A LinearOperator can only multiply: write `operator @ expression`.")
