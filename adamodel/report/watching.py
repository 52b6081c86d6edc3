"""The observers that the options of a solve ask for."""

from __future__ import annotations

from typing import Any

from adamodel.solvers.monitor import Observer


class Watch:
    """Everything that watches one solve."""

    def __init__(self, problem: Any, canonical: Any, method_name: str, options: Any) -> None:
        self.observers: list[Observer] = []
        self.history: Any = None

    def close(self, status: str | None, value: float | None, stats: Any) -> None:
        """The solve has ended; the status is None if it failed."""
