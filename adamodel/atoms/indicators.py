"""Sets as terms of an objective: zero on the set and +inf off it."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.norms import exponent_of, pnorm
from adamodel.expressions.base import NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.broadcasting import common_shape
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant

__all__ = ["indicator_ball", "indicator_box", "indicator_nonneg", "indicator_simplex", "indicator_zero"]

_TOLERANCE = 1e-6


class Indicator(Atom):
    """The first argument is the point. The others describe the set, and print after their `labels`."""

    indicator = True

    def __init__(self, x: Any, **described: Any) -> None:
        self.labels = tuple(described)
        super().__init__([cast(arg) for arg in (x, *described.values())], ())

    def constraints(self) -> list[Constraint]:
        raise NotImplementedError

    def violation_at(self, *values: Array) -> Any:
        raise NotImplementedError

    def definition(self) -> Definition:
        return Definition(Constant(0.0), self.constraints())

    def numeric(self, *values: Any) -> Array:
        point, *data = (np.abs(value[np.isfinite(value)]).max(initial=0.0) for value in values)
        # A point near the origin has no size of its own to compare with: the set's counts, or 1 for a cone.
        size = max(point, min(max(data, default=0.0) or 1.0, 1.0))
        with np.errstate(all="ignore"):
            return np.array(0.0 if self.violation_at(*values) <= _TOLERANCE * size else np.inf)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def text(self, *args: str) -> str:
        return super().text(args[0], *(f"{label}={arg}" for label, arg in zip(self.labels, args[1:], strict=True)))

    def _check_size(self) -> None:
        size, label = self.args[1], self.labels[0]
        if size.size != 1:
            raise ValueError(f"The {label} of {self.function_name} must be a scalar, not of shape {size.shape}.")
        if isinstance(size, Constant) and densified(size.data) < 0:
            raise ValueError(f"`{self}` is an empty set. Give a {label} that is not negative.")


class Box(Indicator):
    function_name = "indicator_box"

    def __init__(self, x: Any, **bounds: Any) -> None:
        super().__init__(x, **bounds)
        point, *ends = self.args
        if common_shape(*self.args) != point.shape and any(end.size > 1 for end in ends):
            raise ValueError(f"The bounds in `{self}` must be scalars or broadcast to the shape {point.shape}.")
        data = [densified(end.data) for end in ends if isinstance(end, Constant)]
        if len(data) == 2 and np.any(data[0] > data[1]):
            raise ValueError(f"`{self}` is an empty set: a lower bound is above its upper bound.")

    def constraints(self) -> list[Constraint]:
        x, ends = self.args[0], zip(self.labels, self.args[1:], strict=True)
        return [x >= end if label == "lower" else x <= end for label, end in ends]

    def violation_at(self, *values: Array) -> Any:
        x, ends = values[0], zip(self.labels, values[1:], strict=True)
        return max(np.max(end - x if label == "lower" else x - end, initial=0.0) for label, end in ends)


class Ball(Indicator):
    function_name = "indicator_ball"

    def __init__(self, x: Any, radius: Any, p: Any) -> None:
        super().__init__(x, radius=radius)
        self.p = exponent_of(p, "indicator_ball")
        if self.p < 1:
            raise ValueError(f"A ball is convex only for p ≥ 1, not p={p}.")
        self._check_size()

    def constraints(self) -> list[Constraint]:
        return [pnorm(self.args[0], self.p) <= self.args[1]]

    def violation_at(self, *values: Array) -> Any:
        x, radius = values
        return np.linalg.norm(x.ravel(), self.p) - radius.item() * (1 + _TOLERANCE)

    def settings(self) -> list[str]:
        return [] if self.p == 2 else [f"p={self.p:g}"]


class Simplex(Indicator):
    function_name = "indicator_simplex"

    def __init__(self, x: Any, total: Any) -> None:
        super().__init__(x, total=total)
        self._check_size()

    def constraints(self) -> list[Constraint]:
        return [self.args[0] >= 0, self.args[0].sum() == self.args[1]]

    def violation_at(self, *values: Array) -> Any:
        x, total = values[0], values[1].item()
        return max(abs(x.sum() - total) - _TOLERANCE * total, -x.min(initial=0.0))


class Nonnegative(Indicator):
    function_name = "indicator_nonneg"

    def constraints(self) -> list[Constraint]:
        return [self.args[0] >= 0]

    def violation_at(self, *values: Array) -> Any:
        return -values[0].min(initial=0.0)


class Origin(Indicator):
    function_name = "indicator_zero"

    def constraints(self) -> list[Constraint]:
        return [self.args[0] == 0]

    def violation_at(self, *values: Array) -> Any:
        return np.abs(values[0]).max(initial=0.0)


def indicator_box(x: Any, lower: Any = None, upper: Any = None) -> Expression:
    """Zero where lower ≤ x ≤ upper. With neither bound the box is [−1, 1]; with one, the other side is open."""
    given = {label: end for label, end in (("lower", lower), ("upper", upper)) if end is not None}
    return Box(x, **(given or {"lower": -1.0, "upper": 1.0}))


def indicator_ball(x: Any, radius: Any = 1.0, p: Any = 2) -> Expression:
    """Zero where the p-norm of the entries of x is at most `radius`."""
    return Ball(x, radius, p)


def indicator_simplex(x: Any, total: Any = 1.0) -> Expression:
    """Zero where the entries of x are nonnegative and add up to `total`."""
    return Simplex(x, total)


def indicator_nonneg(x: Any) -> Expression:
    """Zero where x ≥ 0."""
    return Nonnegative(x)


def indicator_zero(x: Any) -> Expression:
    """Zero where x = 0."""
    return Origin(x)
