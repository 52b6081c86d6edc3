"""A rewriting in front of the canonicalizer: the model that it gives, and the way back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable

MOST_SHOWN = 12


class Rewriting:
    """Built once for a problem. `objective` and `constraints` are the inner model, which keeps the direction.

    The inner model may share variables, parameters and constraints with the user's where it leaves them as they are.
    A solve calls `refresh`, solves the inner model, and then calls the three methods that lead back.
    """

    objective: Expression
    constraints: list[Constraint]

    def __init__(self, objective: Expression, constraints: Sequence[Constraint], variables: Sequence[Variable]) -> None:
        """These are the user's, and each constraint is listed once."""
        # The user's constraint or variable by the id of an inner one, so that a conflict is told in the user's names.
        self.origins: dict[int, Any] = {}

    @staticmethod
    def applies(leaves: Sequence[Expression]) -> bool:
        """Whether a convex model with these leaves and implicit atoms needs this rewriting, without being asked."""
        return False

    def refresh(self) -> None:
        """Bring the inner parameters up to date, and start the inner variables from the values of the user's."""
        raise NotImplementedError

    def values_back(self) -> None:
        """Set the user's variables from the inner ones, to None where those are None."""
        raise NotImplementedError

    def duals_back(self) -> None:
        """Set the `dual_value` of the user's constraints from the inner ones, to None where those are None."""
        raise NotImplementedError

    def value_back(self, value: float) -> float:
        """The user's objective, from the inner one. It may be infinite or nan."""
        return value

    def notes(self) -> list[str]:
        """The lines that `explain` prints before the split of the inner model."""
        raise NotImplementedError


def some(lines: list[str], indent: str = "") -> list[str]:
    """The first few lines for `notes`, and a count of the rest."""
    shown = lines[:MOST_SHOWN] + [f"and {len(lines) - MOST_SHOWN:,} more"] * (len(lines) > MOST_SHOWN)
    return [indent + line for line in shown]
