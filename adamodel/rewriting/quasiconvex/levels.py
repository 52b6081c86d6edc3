"""The level set of an expression as convex conditions. An expression is quasiconvex just when this finds them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array
from adamodel.expressions.base import HOOKS, Expression
from adamodel.expressions.constraints import Constraint, Inequality
from adamodel.expressions.traversal import postorder
from adamodel.rewriting.quasiconvex.conditions import Condition, condition_for
from adamodel.rewriting.quasiconvex.monotone import Passage, passages


class Bounded(NamedTuple):
    """`sense * node` is to be at most a level. Either a `kind` of condition says so, or `onward` passes it on."""

    node: Expression
    sense: int
    kind: Any
    onward: list[tuple[Passage, Bounded]]


def route(root: Expression, sense: int) -> list[Bounded]:
    """The nodes that a bound on the root passes through, each before those that it passes the bound to."""
    made: dict[tuple[int, int], Bounded] = {}

    def bounded(node: Expression, sense: int) -> Any:
        if (id(node), sense) not in made:
            made[id(node), sense] = Bounded(node, sense, condition_for(node, sense), [])
        return made[id(node), sense]

    def below(step: Any) -> list[Any]:
        if step.kind is None:
            step.onward.extend((way, bounded(way.arg, way.sense)) for way in passages(step.node, step.sense) or ())
        return [following for _, following in step.onward]

    return postorder([bounded(root, sense)], below)[::-1]  # type: ignore[return-value]


def dead_end(root: Expression, sense: int) -> Bounded | None:
    """A part of `sense * root` that is not quasiconvex by any rule."""
    return next((step for step in reversed(route(root, sense)) if step.kind is None and not step.onward), None)


class LevelSet:
    """`sense * root <= level` as `conditions`, for a quasiconvex `sense * root`.

    `unimposed` lists the parts that must be at least a number, where that is not a convex constraint.
    """

    def __init__(self, root: Expression, sense: int) -> None:
        self.root, self._route = root, route(root, sense)
        self.conditions: list[Condition] = [step.kind(step.node, step.sense) for step in self._route if step.kind]
        self.domain: list[tuple[Expression, float]] = []
        self.unimposed: list[tuple[Expression, float]] = []
        for way in (way for step in self._route for way, _ in step.onward if way.domain_start > -np.inf):
            (self.unimposed if dead_end(way.arg, -1) else self.domain).append((way.arg, way.domain_start))

    def set(self, level: Any) -> list[Array] | None:
        """Give the conditions their parameters. Returns each one's mask of idle entries, or None for an empty set."""
        levels = {id(self._route[0]): np.broadcast_to(level, self.root.shape)}
        conditions, idle = iter(self.conditions), []
        for step in self._route:
            own = _within_signs(levels[id(step)], step.node, step.sense)
            if (own == -np.inf).any():
                return None
            if step.kind:
                idle.append(np.asarray(next(conditions).set(own)))
            for way, following in step.onward:
                levels[id(following)] = np.minimum(levels.get(id(following), np.inf), way.carry(own))
        return idle


def _within_signs(level: Array, node: Expression, sense: int) -> Array:
    nonneg, nonpos = node.signs[::sense]
    return np.select([nonneg & (level < 0), nonpos & (level >= 0)], [-np.inf, np.inf], level)


def sides(constraint: Constraint) -> tuple[Expression, int, Expression] | None:
    """An inequality with a constant side, as (node, sense, limit) for `sense * node <= sense * limit`."""
    if not isinstance(constraint, Inequality):
        return None
    smaller, larger = constraint.args
    return (smaller, 1, larger) if larger.fixed else (larger, -1, smaller) if smaller.fixed else None


def is_dqcp(item: Expression | Constraint) -> bool:
    if isinstance(item, Expression):
        return not dead_end(item, 1) or not dead_end(item, -1)
    return item.is_dcp() or ((found := sides(item)) is not None and not dead_end(*found[:2]))


HOOKS.update(
    is_dqcp=is_dqcp,
    is_quasiconvex=lambda expression: not dead_end(expression, 1),
    is_quasiconcave=lambda expression: not dead_end(expression, -1),
    is_quasilinear=lambda expression: not dead_end(expression, 1) and not dead_end(expression, -1),
)
