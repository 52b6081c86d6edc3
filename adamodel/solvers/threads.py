"""Keeping the thread pools of NumPy and SciPy out of each other's way.

Their wheels each bring a copy of OpenBLAS, whose threads spin for a while after every call. A Newton step alternates
between NumPy's products and SciPy's factorizations, so each pool waits for cores that the other is holding, and a solve
can take several times as long as on one thread. So SciPy's copy gets one thread while any solve is running.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.Lock()
_solves, _usual_threads = 0, 0


@cache
def scipy_openblas() -> Any:
    """The copy in SciPy's wheel, or None. NumPy's copy names its functions differently, so it is never found here."""
    try:
        from scipy.linalg import cython_lapack

        library = ctypes.CDLL(cython_lapack.__file__)
    except (ImportError, OSError):
        return None
    return library if hasattr(library, "scipy_openblas_set_num_threads") else None


@contextmanager
def one_pool() -> Iterator[None]:
    global _solves, _usual_threads
    if (library := scipy_openblas()) is None:
        yield
        return
    with _lock:
        if not _solves:
            _usual_threads = library.scipy_openblas_get_num_threads()
            library.scipy_openblas_set_num_threads(1)
        _solves += 1
    try:
        yield
    finally:
        with _lock:
            _solves -= 1
            if not _solves:
                library.scipy_openblas_set_num_threads(_usual_threads)
