"""The statuses of a solve, its statistics, and the words for what happened."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable

OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT = "optimal", "optimal_inaccurate", "user_limit"
INFEASIBLE, UNBOUNDED = "infeasible", "unbounded"

UNBOUNDED_MESSAGE = "The objective improves without limit along a feasible ray. A bound or a constraint may be missing."
UNATTAINED_MESSAGE = (
    "The minimum is not attained: the objective keeps falling as the variables grow without limit, as a logistic loss "
    "does on separable data. The value is right, but the size of the answer is arbitrary. Add a regularizer or bounds."
)
MOST_NAMED = 12


@dataclass(frozen=True)
class SolverStats:
    """`num_iters` counts iterations of the method `solver_name`, and `polish_iters` steps of the finishes.

    `finish` names the last finish that ran, and `polish_time` is their part of `solve_time`. Times are seconds.
    `bound` is the best bound on the optimum that was proved: a lower one for Minimize, an upper one for Maximize.
    """

    solver_name: str
    num_iters: int
    polish_iters: int
    setup_time: float
    solve_time: float
    finish: str | None = None
    polish_time: float = 0.0
    bound: float | None = None


def unfinished_message(status: str, reason: str, advice: str) -> str:
    advice = advice or "The variables hold its last point, and solving again goes on from it."
    return f"The solve ended as {status}: {reason}. {advice}"


def conflict_message(origins: list[Any]) -> str:
    names = [_name(origin) for origin in origins[:MOST_NAMED]]
    more = [f"and {len(origins) - MOST_NAMED} more"] if len(origins) > MOST_NAMED else []
    return f"No point meets all of these: {'; '.join(names + more)}."


def _name(origin: Any) -> str:
    if isinstance(origin, Constraint) or getattr(origin, "indicator", False):
        return f"`{origin}`"
    return f"the {'attributes' if isinstance(origin, Variable) else 'domain'} of `{origin}`"
