"""What `Problem.explain` returns."""

from __future__ import annotations

from adamodel.canon.canonical import Canonical
from adamodel.solvers.methods import choose_method


class Explanation:
    def __init__(self, direction: float, canonical: Canonical) -> None:
        self.method = choose_method(canonical.split)[0].name
