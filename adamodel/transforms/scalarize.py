"""One objective out of several. A `Maximize` among `Minimize`s needs a negative weight."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adamodel.atoms import extrema
from adamodel.atoms.entrywise import pos
from adamodel.error import DCPError
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.shaping import hstack
from adamodel.model.objectives import Maximize, Minimize, Objective
from adamodel.transforms.indicator import indicator

__all__ = ["log_sum_exp", "max", "targets_and_priorities", "weighted_sum"]


def _checked(objectives: Sequence[Objective], **lists: Any) -> None:
    if not len(objectives) or not all(isinstance(objective, Objective) for objective in objectives):
        raise TypeError("Give a list of objectives, each in Minimize(...) or Maximize(...).")
    for name, given in lists.items():
        if len(given) != len(objectives):
            raise ValueError(f"There are {len(objectives)} objectives but {len(given)} {name}. Give one for each.")


def _terms(objectives: Sequence[Objective], weights: Any) -> list[Expression]:
    _checked(objectives, weights=weights)
    return [weight * objective.expr for objective, weight in zip(objectives, weights, strict=True)]


def weighted_sum(objectives: Sequence[Objective], weights: Any) -> Objective:
    """The weighted sum. The weights may be Parameters."""
    terms = _terms(objectives, weights)
    signs = [cast(weight).signs for weight in weights]
    directions = {
        -objective.direction if nonpos else objective.direction
        for objective, (nonneg, nonpos) in zip(objectives, signs, strict=True)
        if not (nonneg and nonpos)
    }
    if len(directions) > 1:
        raise DCPError("Some objectives are minimized and some maximized. Give one kind negative weights.")
    return (Minimize if min(directions, default=objectives[0].direction) > 0 else Maximize)(sum(terms))


def max(objectives: Sequence[Objective], weights: Any) -> Objective:
    """Minimize the largest weighted objective."""
    return Minimize(extrema.max(hstack(_terms(objectives, weights))))


def log_sum_exp(objectives: Sequence[Objective], weights: Any, gamma: float = 1.0) -> Objective:
    """Minimize log Σ exp(gamma · weight · objective) / gamma, which nears the largest as gamma grows."""
    if not gamma > 0:
        raise ValueError(f"gamma must be positive, not {gamma}.")
    return Minimize(extrema.log_sum_exp(gamma * hstack(_terms(objectives, weights))) / gamma)


def targets_and_priorities(
    objectives: Sequence[Objective], priorities: Any, targets: Any, limits: Any = None, off_target: float = 1e-5
) -> Objective:
    """Each objective has the weight `off_target` until it misses its target, and then its priority, up to its limit.

    A negative priority stands for the negated objective, target and limit.
    """
    limits = [None] * len(objectives) if limits is None else limits
    _checked(objectives, priorities=priorities, targets=targets, limits=limits)
    if off_target < 0:
        raise ValueError(f"off_target must not be negative, and is {off_target}.")
    total, directions = cast(0.0), set()
    for objective, priority, target, limit in zip(objectives, priorities, targets, limits, strict=True):
        sign, direction = objective.direction, -objective.direction if priority < 0 else objective.direction
        cost = off_target * sign * objective.expr + (abs(priority) - off_target) * pos(sign * (objective.expr - target))
        cost = cost if limit is None else cost + indicator([sign * objective.expr <= sign * limit])
        total = total + direction * cost
        directions.add(direction)
    if total.convex and 1.0 in directions:
        return Minimize(total)
    if total.concave and -1.0 in directions:
        return Maximize(total)
    raise ValueError(
        "The combined objective is not convex. Give each priority a size of at least off_target, and either every "
        "Maximize or every Minimize a negative one."
    )
