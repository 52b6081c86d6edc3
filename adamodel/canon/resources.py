"""Limits on what canonicalization may take."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

from adamodel.expressions.base import Expression

BYTES_PER_ENTRY = 100  # an entry's share of the forms and of the solver's vectors, at the least


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 64e9


MOST_ENTRIES = _physical_memory() / BYTES_PER_ENTRY


def too_large(node: Expression) -> MemoryError:
    return MemoryError(
        f"`{node}` has shape {node.shape}, which needs about {node.size * BYTES_PER_ENTRY / 1e9:.3g} GB; this machine "
        f"has {_physical_memory() / 1e9:.3g} GB. Look for unintended broadcasting, or write `multiply(d, x)` for "
        "`diag(d) @ x`, and `A @ X @ B` for a Kronecker product."
    )


@contextmanager
def collector_paused() -> Iterator[None]:
    """A long model makes millions of objects and no garbage, and Python's collector would scan them over and over.

    Only a thread that finds it running touches it, so threads that overlap can never leave it off.
    """
    if not gc.isenabled():
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        gc.enable()
