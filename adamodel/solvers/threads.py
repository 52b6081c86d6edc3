"""Keeping the thread pools of NumPy and SciPy out of each other's way.

Their wheels each bring a BLAS, whose threads spin for a while after every call. A Newton step alternates between
NumPy's products and SciPy's factorizations, so each pool waits for cores that the other is holding, and a solve can
take several times as long as on one thread. So only NumPy's pool keeps its threads while any solve is running.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the one search finds it)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_solves: set[object] = set()
_usual_threads: list[int] = []


def _is_bundled(pool: Any, package: str) -> bool:
    """Wheels keep their libraries in `package.libs`, or on macOS in `package/.dylibs`."""
    folder = Path(pool.filepath).parent
    return folder.name == f"{package}.libs" or folder.parts[-2:] == (package, ".dylibs")


@cache  # the search of the loaded libraries takes milliseconds, which is longer than a small solve
def rival_pools() -> list[Any]:
    """The BLAS libraries that compete with NumPy's. Where NumPy and SciPy share one, there are none."""
    pools = ThreadpoolController().select(user_api="blas").lib_controllers
    if any(_is_bundled(pool, "numpy") for pool in pools):
        rivals = [pool for pool in pools if not _is_bundled(pool, "numpy")]
    else:
        rivals = [pool for pool in pools if _is_bundled(pool, "scipy") and len(pools) > 1]
    # Under OpenMP the count belongs to the calling thread, so the last solve to end could not put it back.
    return [pool for pool in rivals if getattr(pool, "threading_layer", None) != "openmp"]


@contextmanager
def one_pool() -> Iterator[None]:
    """Solves may overlap in threads: the first to start notes the counts, and the last to end puts them back."""
    pools, solve = rival_pools(), object()
    try:
        with _lock:
            if not _solves:
                _usual_threads[:] = [pool.num_threads for pool in pools]
            _solves.add(solve)
            for pool in pools:
                pool.set_num_threads(1)
        yield
    finally:
        with _lock:
            if _solves == {solve}:
                for pool, count in zip(pools, _usual_threads, strict=True):
                    pool.set_num_threads(count)
            _solves.discard(solve)
