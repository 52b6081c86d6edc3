"""A Dask array as a leaf of an expression. Its blocks are checked and converted where they lie."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf, prod
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.distributed.cluster import Blocks, dask_array, scheduler
from adamodel.expressions.base import Expression, Sign
from adamodel.expressions.data import as_data, densified, require_finite
from adamodel.expressions.leaves import Constant

MOST_DISTINCT = 50  # values that are collected to check labels


def refusal(problem: str) -> ValueError:
    return ValueError(
        f"{problem} Dask data may appear only in the objective, in sums or means of smooth losses of `D @ x + bias - "
        "b`, such as sum_squares, huber, logistic_loss, exp, square(pos(...)) and log_sum_exp(..., axis=1), with row "
        "weights and linear terms. For any other use, pass the array's `.compute()` if it fits in memory."
    )


class Summary(NamedTuple):
    least: float
    most: float
    entries: int  # that are stored
    converted: bool  # whether the blocks are float64 arrays or CSR matrices already
    fault: str = ""


class DaskData(Expression):
    """Data with a row for each observation, of which this process never holds more than a summary."""

    fixed = distributed = True

    def __init__(self, array: Any) -> None:
        self.given, self.array = array, array.copy()  # assigning to entries of the user's array would change its graph
        self.shape = tuple(map(int, array.shape))
        self.size = prod(self.shape)
        self._loaded: tuple[Any, Any, Summary] | None = None

    def evaluate(self, values: Sequence[Any]) -> Any:
        raise refusal(f"`{self}` would have to be gathered in memory.")

    def own_sign(self) -> Sign:
        summary = self.load()[1]
        return summary.least >= 0, summary.most <= 0

    def text(self, *args: str) -> str:
        return f"<{'x'.join(map(str, self.shape))} dask>"

    def load(self) -> tuple[Any, Summary]:
        """The array, persisted as checked float64 blocks of whole rows. This happens once for each scheduler."""
        if self._loaded is None or self._loaded[0] != scheduler():
            array = _with_whole_rows(self.array).persist()
            summary = Blocks([array]).reduce(_summary, _joint_summary)
            if summary.fault:
                raise ValueError(f"In the Dask array `{self}`, {summary.fault}")
            if not summary.converted:
                array = array.map_blocks(as_data, meta=np.empty((0,) * array.ndim)).persist()
            self._loaded = scheduler(), array, summary
        return self._loaded[1:]

    def distinct(self) -> Array:
        """Its distinct values, or the least of them if there are many."""
        return Blocks([self.load()[0]]).reduce(_distinct, _joint_distinct)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loaded": None}


# One leaf for each array in use, so that an array that is written twice is persisted and multiplied once.
_LEAVES: WeakValueDictionary[tuple[int, str], DaskData] = WeakValueDictionary()


def from_dask(array: Any) -> Expression:
    if not isinstance(array, dask_array().Array):
        raise ValueError(
            f"A Dask {type(array).__name__} is not an array. Convert a table with `.to_dask_array(lengths=True)`, "
            "or pass its `.compute()` if it fits in memory."
        )
    if array.dtype.kind not in "fiub":
        raise ValueError(
            f"A Dask array has dtype {array.dtype}, but adamodel takes real numbers. Convert it, as with "
            "`.astype(float)`; for labels, say which class is the positive one, as in `y == 'spam'`."
        )
    if np.isnan(array.shape).any():
        raise ValueError(
            f"A Dask array has unknown chunk sizes, so its shape is {array.shape}. Call its `.compute_chunk_sizes()`, "
            "or make it with `.to_dask_array(lengths=True)`."
        )
    if array.size <= 1:
        return Constant(array.compute())
    if array.ndim > 2:
        raise refusal(f"A Dask array has shape {array.shape}, but must be a vector or a matrix.")
    return _LEAVES.setdefault((id(array), array.name), DaskData(array))


def _with_whole_rows(array: Any) -> Any:
    if array.ndim == 1 or array.numblocks[1] == 1:
        return array
    rows = max(array.chunksize[0] // array.numblocks[1], 1)  # so that the blocks do not grow
    return array.rechunk((rows, -1), method="tasks")


def _summary(block: Any) -> Summary:
    try:
        data = as_data(block, what := f"a block of shape {block.shape}")
        require_finite(data, what)
    except (ValueError, TypeError, RuntimeError) as error:
        return Summary(inf, -inf, 0, False, str(error))
    if sp.issparse(data):
        stored, converted = data.data, block.format == "csr" and block.dtype == float and block.has_canonical_format
    else:
        stored, converted = data, data is block
    return Summary(float(stored.min(initial=0.0)), float(stored.max(initial=0.0)), stored.size, converted)


def _joint_summary(parts: list[Summary]) -> Summary:
    least, most, entries, converted, faults = zip(*parts, strict=True)
    return Summary(min(least), max(most), sum(entries), all(converted), next(filter(None, faults), ""))


def _distinct(block: Any) -> Array:
    return np.unique(densified(block))[:MOST_DISTINCT]


def _joint_distinct(parts: list[Array]) -> Array:
    return _distinct(np.concatenate(parts))
