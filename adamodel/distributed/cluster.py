"""The one place where work is handed to Dask, an optional dependency."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

FAN_IN = 16  # results that one task combines; also the most that reach the client


def dask_array() -> Any:
    """The module `dask.array`."""
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            'Distributed data needs Dask. Install it by running  pip install ".[dask]"  in your clone of adamodel.'
        ) from error
    return dask.array


def scheduler() -> Callable[..., Any]:
    """What would compute a Dask array now: the `get` of the current client, or of a local scheduler."""
    from dask.base import get_scheduler

    return get_scheduler(cls=dask_array().Array)


class Blocks:
    """Persisted arrays that have the same row chunks, and one chunk along any other axis."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self.arrays = arrays  # the workers keep the blocks for as long as these are referenced
        self.keys = [
            [(array.name, index, *(0,) * (array.ndim - 1)) for array in arrays]
            for index, length in enumerate(arrays[0].chunks[0])
            if length
        ]
        self._graph = {key: block for array in arrays for key, block in array.__dask_graph__().items()}

    def reduce(self, function: Callable[..., Any], combine: Callable[[list[Any]], Any]) -> Any:
        """One pass: `function` of each row of blocks, combined in a fixed order so that rounding is repeatable."""
        token, graph = uuid4().hex, dict(self._graph)
        tasks = {(f"adamodel_pass-{token}", index): (function, *keys) for index, keys in enumerate(self.keys)}
        level = 0
        while len(tasks) > FAN_IN:
            graph |= tasks
            below, level = list(tasks), level + 1
            tasks = {
                (f"adamodel_combine{level}-{token}", start): (combine, below[start : start + FAN_IN])
                for start in range(0, len(below), FAN_IN)
            }
        return combine(list(scheduler()(graph | tasks, list(tasks))))
