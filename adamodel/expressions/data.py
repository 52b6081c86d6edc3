"""The one place where users' data becomes float64 or complex128 arrays, CSR matrices or operators."""

from __future__ import annotations

import datetime
import sys
from decimal import Decimal
from math import isfinite, prod
from numbers import Complex
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense
from adamodel.linops.forms import LIGHT_ENTRIES
from adamodel.linops.structured import External

LARGEST_WRITTEN_OUT = 10_000_000  # entries of an operator that is used for more than a product
_FILL_IN = "Drop or fill in the missing values."


def is_operator(value: Any) -> bool:
    return hasattr(value, "matvec") and hasattr(value, "shape")


def is_complex(data: Any) -> bool:
    return (data.dtype if type(data) is np.ndarray else np.dtype(getattr(data, "dtype", None))).kind == "c"


def as_data(value: Any, what: str = "The data", repair: str = "Only real numbers can stand here: use `.real`.") -> Any:
    """A float64 array, a float64 CSR array or the operator itself. Clean float64 data is not copied."""
    data = checked_data(value, what)[0]
    if is_complex(data):
        index = None if is_operator(data) else _first(data, np.iscomplex)
        raise ValueError(f"{what} is complex{f', first at index {index}' if index else ''}. {repair}")
    return data


def checked_data(value: Any, what: str) -> tuple[Any, bool]:
    """As `as_data`, but it may be complex; and whether every entry is finite, which the same pass finds out."""
    if type(value) is float or (type(value) is int and value.bit_length() < 1000):
        if value != value:
            raise ValueError(f"{what} is NaN.")
        return np.array(float(value)), isfinite(value)
    if type(value) is np.ndarray:
        data = _from_array(value, what)
    elif sp.issparse(value):
        data = _from_sparse(value, what)
    elif _is_pandas(value):
        data = _from_pandas(value, what)
    elif type(value).__module__.startswith("dask"):
        raise ValueError(f"{what} is a Dask collection, which would be gathered. To allow that, pass its `.compute()`.")
    elif is_operator(value):
        return value, True
    else:
        data = _from_array(_as_array(value, what), what)
    if _is_finite(data):
        return data, True
    if (index := _first(data, np.isnan)) is not None:
        raise ValueError(f"{what} {_located('a NaN', index)}. {_FILL_IN}")
    return data, False


def require_finite(data: Any, what: str) -> None:
    """Raise ValueError if data that multiplies a variable has an infinite entry."""
    if not is_operator(data) and not _is_finite(data) and (index := _first(data, np.isinf)) is not None:
        raise ValueError(f"{what} {_located('an infinite entry', index)}. Only a bound may be infinite.")


def fit_for_products(data: Any) -> Any:
    """The data; or one copy of a big matrix whose strides BLAS cannot follow, which would slow every product."""
    if type(data) is not np.ndarray or data.ndim != 2 or data.size <= LIGHT_ENTRIES or 0 in data.strides:
        return data
    (short, length), (long, _) = sorted(zip(data.strides, data.shape, strict=True))
    if data.flags.aligned and (data.flags.forc or (short == data.itemsize and long >= short * length)):
        return data
    return data.copy(order="K")


def densified(value: Any) -> Array:
    if type(value) is np.ndarray:
        return value
    if isinstance(value, np.ndarray | np.generic | float | complex):
        return np.asarray(value)
    if sp.issparse(value):
        return value.toarray()
    if prod(value.shape) > LARGEST_WRITTEN_OUT:
        raise ValueError(
            f"An operator of shape {value.shape} is too big to write out, so it can only multiply: "
            "write `operator @ expression`."
        )
    if is_complex(value):
        return applied(value, np.eye(value.shape[1]))
    return as_dense(External(value, "whose entries are needed").explicit())


def applied(operator: Any, columns: Array, transposed: bool = False) -> Array:
    """An operator, or its transpose without conjugation, times each column. Either may be complex."""
    if not is_complex(operator):
        real = External(operator, "that multiplies complex numbers", transposed)
        images = [real.forward(column.real) + 1j * real.forward(column.imag) for column in columns.T]
    elif transposed:
        images = [np.ravel(operator.rmatvec(np.conj(column.astype(complex)))).conj() for column in columns.T]
    else:
        images = [np.array(operator.matvec(column.astype(complex))).ravel() for column in columns.T]
    return np.array(images, dtype=complex).reshape(columns.shape[1], operator.shape[transposed]).T


def real_embedding(matrices: Any) -> Any:
    """[[Re, −Im], [Im, Re]], which has each eigenvalue and singular value twice. A real matrix stays as it is."""
    if not is_complex(matrices):
        return matrices
    blocks = [[matrices.real, -matrices.imag], [matrices.imag, matrices.real]]
    return sp.csr_array(sp.bmat(blocks)) if sp.issparse(matrices) else np.block(blocks)


def as_index(key: Any) -> Any:
    """One part of an index, with positions or a mask in any container turned into a plain array."""
    if sp.issparse(key):
        return key.toarray()
    if not (isinstance(key, np.ndarray) or _is_pandas(key)):
        return key
    array = np.asarray(key)
    if array.dtype.kind not in "biu" or np.ma.is_masked(key):
        as_data(key, "The index")
    return np.array(array.tolist()) if array.dtype == object else array


def _is_finite(data: Any) -> bool:
    stored = data if isinstance(data, np.ndarray) else data.data if sp.issparse(data) else np.asarray(data)
    if stored.flags.forc:
        flat = stored.ravel(order="K")
        if isfinite(np.vdot(flat, flat).real):  # one BLAS pass, which only huge entries leave in doubt
            return True
    if stored.dtype.kind == "c":
        return bool(np.isfinite(stored).all())
    return isfinite(stored.min(initial=0.0)) and isfinite(stored.max(initial=0.0))


def _first(data: Any, test: Any) -> tuple[int, ...] | None:
    """The index of the first entry that passes the test."""
    found = test(data.data if sp.issparse(data) else data)
    if not found.any():
        return None
    if sp.issparse(data):
        listed = data.tocoo()
        return int(listed.row[found.argmax()]), int(listed.col[found.argmax()])
    return tuple(map(int, np.unravel_index(found.argmax(), found.shape)))


def _located(thing: str, index: tuple[int, ...]) -> str:
    return f"has {thing} at index {index}" if index else f"is {thing}"


def _as_array(value: Any, what: str) -> Array:
    _refuse_masked(value, what, ())
    try:
        array = np.asarray(value)
    except ValueError as error:
        if not isinstance(value, list | tuple):
            raise
        raise ValueError(f"{what} is ragged: {_uneven(value) or error}. Give every row the same length.") from None
    # NumPy turns all the numbers of a list into text if one item is, which would hide the culprit.
    return np.array(value, dtype=object) if array.dtype.kind in "US" and isinstance(value, list | tuple) else array


def _refuse_masked(value: Any, what: str, at: tuple[int, ...]) -> None:
    if isinstance(value, np.ma.MaskedArray):
        if not value.dtype.names and (index := _first(np.ma.getmaskarray(value), np.asarray)) is not None:
            raise ValueError(f"{what} {_located('a masked value', at + index)}. {_FILL_IN}")
    elif isinstance(value, list | tuple) and holds(value, list | tuple | np.ma.MaskedArray):
        for position, item in enumerate(value):
            _refuse_masked(item, what, (*at, position))


def holds(items: Any, kind: Any) -> bool:
    """Whether an item is of that kind. Much quicker on a long list than `isinstance` of each."""
    return any(issubclass(found, kind) for found in set(map(type, items)))


def _uneven(items: Any, at: str = "") -> str:
    shapes = []
    for position, item in enumerate(items):
        try:
            shapes.append(np.shape(item))
        except ValueError:
            return _uneven(item, f"{at}[{position}]")
        if shapes[-1] != shapes[0]:
            return f"item {at}[{position}] has shape {shapes[-1]}, but item {at}[0] has shape {shapes[0]}"
    return ""


def _from_array(array: Array, what: str) -> Array:
    kind = array.dtype.kind
    if kind in "fiub" or not array.size:
        return array.astype(float, copy=False) if kind in "fiub" else np.zeros(array.shape)
    if kind == "c":
        return array.astype(complex, copy=False)
    if array.dtype.names:
        raise ValueError(f"{what} has the named fields {array.dtype.names}. Pick one, or stack them as columns.")
    kinds = set(map(type, array.flat)) if kind == "O" else {object}
    if not all(map(_is_number, kinds)):
        for index, item in np.ndenumerate(array):
            if fault := _fault(item):
                raise ValueError(f"{what} {_located(fault[0], index)}. {fault[1]}")
    try:
        return array.astype(complex if any(issubclass(k, complex | np.complexfloating) for k in kinds) else float)
    except OverflowError:
        raise ValueError(f"{what} has a number too big for float64. Change its units.") from None


def _is_number(kind: type) -> bool:
    return issubclass(kind, Complex | np.bool_ | Decimal) and not issubclass(kind, np.timedelta64)


def _fault(item: Any) -> tuple[str, str] | None:
    """What an item that is no number is, and the repair."""
    if item is np.ma.masked:
        return "a masked value", _FILL_IN
    if isinstance(item, np.ndarray) and not item.ndim:
        item = item[()]
    if _is_number(type(item)):
        return None
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return f"a missing value ({item})", _FILL_IN
    if isinstance(item, str | bytes):
        text = item.item() if isinstance(item, np.generic) else item
        return f"the text {text[:40]!r}", "Convert it to numbers, as with `.astype(float)`, or leave it out."
    if isinstance(item, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64):
        return f"a date or time ({item})", "Convert it to a number in a unit of your choice, such as days."
    return f"an object of type {type(item).__name__}", "Give numbers, in a list or an array."


def _from_sparse(value: Any, what: str) -> Any:
    if value.ndim != 2:
        return _from_array(value.toarray(), what)
    dtype = complex if is_complex(value) else float
    if value.format == "coo" and value.dtype not in (dtype, bool):  # repeated entries are added, and could wrap around
        value = sp.coo_array((value.data.astype(dtype), (value.row, value.col)), shape=value.shape)
    matrix = sp.csr_array(value, dtype=dtype)
    if not matrix.has_canonical_format:  # SciPy would sort it in place, and the arrays may be the user's
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return isinstance(value, (getattr(pandas, "DataFrame", ()), getattr(pandas, "Series", ())))


def _from_pandas(table: Any, what: str) -> Any:
    """By position. Labels serve only to say where a fault is."""
    if table.ndim == 1:
        return _from_column(table, what if table.name is None else f"{what}, in column {table.name!r},")
    dtypes, whole = set(table.dtypes), None
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
        whole = table.to_numpy(dtype=float)
    elif all(dtype.kind in "fiub" and getattr(dtype, "fill_value", None) == 0 for dtype in dtypes):
        whole = _from_sparse(table.sparse.to_coo(), what)
    if whole is not None and _is_finite(whole):
        return whole
    return np.array([_from_column(column, f"{what}, in column {name!r},") for name, column in table.items()]).T


def _from_column(column: Any, what: str) -> Array:
    if (index := _first(np.asarray(column.isna()), np.asarray)) is not None:
        label = column.index[index[0]]
        raise ValueError(f"{what} has a NaN or missing value at position {index[0]} (row {label}). {_FILL_IN}")
    return _from_array(np.asarray(column), what)
