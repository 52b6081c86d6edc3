"""What a step of the presolve works on, and what it offers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from adamodel._typing import Array, Index
from adamodel.canon.terms import Term
from adamodel.oracles.piecewise import NONPOS

Naming = Callable[[Index], str]  # the user's words for some slots, or for some unknowns


@dataclass
class Draft:
    """The model between two steps. A term keeps its position in the list, and None is one that is gone.

    A new term takes over slots of those that it replaces, so that one vector holds the multipliers of every stage.
    """

    cost: Array
    constant: float
    terms: list[Term | None]

    def term(self, position: int) -> Term:
        term = self.terms[position]
        assert term is not None
        return term

    def present(self) -> list[tuple[int, Term]]:
        return [(position, term) for position, term in enumerate(self.terms) if term is not None and term.form.size]

    def inequalities(self) -> Iterator[tuple[int, Term]]:
        """The terms form ≤ 0 that are more than bounds."""
        for position, term in enumerate(self.terms):
            if term is not None and term.oracle is NONPOS and term.form.size and term.picked is None:
                yield position, term


class Step:
    """It is planned from the linear parts alone. So it serves every solve that changes only offsets and weights."""

    removed: Array = np.zeros(0, dtype=np.intp)  # unknowns
    loosened: Sequence[
        Term
    ] = ()  # terms that the way back may move, so that their constraints need a look of their own

    def apply(self, draft: Draft) -> bool:
        """Rewrite the draft. Returns False, and leaves it alone, if the step does not hold for these numbers."""
        raise NotImplementedError

    def restore(self, x: Array) -> None:
        """Fill in the removed unknowns."""

    def share(self, multipliers: Array, x: Array, with_slopes: bool) -> None:
        """Turn the multipliers of the new terms into those of the old. Without slopes, they prove infeasibility."""
        raise NotImplementedError

    def describe(self, constraints: Naming, variables: Naming) -> str:
        raise NotImplementedError
