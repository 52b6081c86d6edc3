"""Functions of one number that are twice differentiable inside an interval."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers, NoBarrier
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import box
from adamodel.oracles.signals import Affine

TINY = 1e-300  # stands for a positive result that would underflow; its reciprocal is still finite
_HUGE = 1e300
_ROUNDING = 4 * np.finfo(float).eps
_SETTLED = 1e-9  # a Newton step this small leaves an error of about its square
_MOST_NEWTON_STEPS = 60
_PLAIN_BISECTIONS = 8  # the plain midpoint is the better guess until the root proves to be of another magnitude
_MOST_SAFEGUARDED_STEPS = 200  # 64 bisections exhaust the floats, and Newton steps between them must keep halving


class ScalarOracle(Plain):
    """A convex function on [lower, upper], given by three formulas that need only hold inside the interval.

    A subclass gives `function`, `gradient` and `second_derivative`, and sets `smooth` if that is true.
    It gets a prox by safeguarded Newton steps, and overrides it where there is a faster way.
    """

    entrywise = True
    lower, upper = -np.inf, np.inf
    has_derivatives = True  # False where `gradient` and `second_derivative` are not to be called
    prox_formula = "safeguarded Newton steps"

    def function(self, u: Array) -> Array:
        """The formula. At an end of the interval it gives the limit, which may be +inf."""
        raise NotImplementedError

    def second_derivative(self, u: Array) -> Array:
        raise NotImplementedError

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return self.lower == -np.inf and self.upper == np.inf

    def value(self, u: Array) -> Array:
        values = self.function(u)
        if self.lower > -np.inf:
            values = np.where(u < self.lower, np.inf, values)
        return np.where(u > self.upper, np.inf, values) if self.upper < np.inf else values

    def hessian(self, u: Array) -> Curvature:
        return Curvature(self.second_derivative(u))

    def prox(self, v: Array, step: Numbers) -> Array:
        def residual(u: Array) -> Array:
            return u - v + step * self.gradient(u)

        first, last = _just_inside(self.lower, 1.0), _just_inside(self.upper, -1.0)
        low, high = np.full(v.shape, first), np.full(v.shape, last)
        at_lower = self.lower > -np.inf and residual(low) >= 0
        at_upper = self.upper < np.inf and residual(high) <= 0
        u = self._bracketed_root(v, step, np.where(at_upper, last, low), np.where(at_lower, first, high))
        for pinned, end in ((at_lower, self.lower), (at_upper, self.upper)):
            if np.any(pinned) and np.isfinite(self.function(np.array([end]))).all():
                u = np.where(pinned, end, u)
        return u

    def _bracketed_root(self, v: Array, step: Numbers, low: Array, high: Array) -> Array:
        """The u in [low, high] with u + step · φ′(u) = v."""
        # Newton's method creeps away from a steep end, so start about where a logarithmic barrier would push v.
        margin = np.minimum(np.sqrt(step), (self.upper - self.lower) / 4)
        u = np.minimum(np.maximum(v, self.lower + margin), self.upper - margin)
        u = np.minimum(np.maximum(u, low), high)
        previous = before_previous = np.full(v.shape, np.inf)
        for count in range(_MOST_SAFEGUARDED_STEPS):
            residual = u - v + step * self.gradient(u)
            # A formula such as ∞/∞ fails far from the origin, so the root lies back towards it.
            residual = np.where(np.isnan(residual), np.copysign(np.inf, u), residual)
            # The residual has a slope of at least 1, which bounds the root on the far side too.
            far = u - 2 * residual
            low, high = np.maximum(low, np.minimum(u, far)), np.minimum(high, np.maximum(u, far))
            done = (np.abs(residual) <= _ROUNDING * (np.abs(u) + np.abs(v))) | (np.nextafter(low, high) >= high)
            if done.all():
                break
            newton = u - residual / (1 + step * self.second_derivative(u))
            newton = np.where(newton == u, np.nextafter(u, far), newton)
            trusted = (low < newton) & (newton < high) & (2 * np.abs(newton - u) <= before_previous)
            following = newton
            if not (trusted | done).all():
                middle = (low + high) / 2 if count < _PLAIN_BISECTIONS else _middle_float(low, high)
                following = np.where(trusted, newton, middle)
            before_previous, previous = previous, np.abs(following - u)
            u = np.where(done, u, following)
        return u

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        slope = 1 / (1 + step * self.second_derivative(prox))
        if self.lower > -np.inf:
            slope = np.where(prox > self.lower, slope, 0.0)
        return Curvature(np.where(prox < self.upper, slope, 0.0) if self.upper < np.inf else slope)

    def domain(self) -> Oracle | None:
        return None if self.finite else box(self.lower, self.upper)

    def inward(self, width: int) -> Array | None:
        """No one direction leads inside from both ends of a bounded interval."""
        if (self.lower > -np.inf) == (self.upper < np.inf):
            return None
        return np.full(width, 1.0 if self.lower > -np.inf else -1.0)

    def cost(self, width: int) -> float:
        return 1000.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        if (
            not (self.second_order and self.has_derivatives)
            or getattr(self, "kinks", None)
            or self.finite > self.smooth
        ):
            raise NoBarrier(f"{self.formula} has no second derivative, and so no barrier")
        barriers.curve_below(self, u, level)


def _just_inside(end: float, direction: float) -> float:
    if np.isinf(end):
        return -direction * _HUGE
    return float(np.nextafter(end, direction * np.inf)) if end else direction * TINY


def _middle_float(low: Array, high: Array) -> Array:
    """The point with as many floats on either side, so that bisection is as quick at every magnitude."""
    low_rank, high_rank = (np.where(end < 0, -1, 1) * np.abs(end).view(np.int64) for end in (low, high))
    rank = (low_rank >> 1) + (high_rank >> 1) + (low_rank & high_rank & 1)
    return np.copysign(np.abs(rank).view(float), rank)


def descend(start: Array, relative_step: Callable[[Array], Array]) -> Array:
    """Newton's method in log u, for an equation that is convex and increasing in log u, from above its root.

    `relative_step(u)` is F(u) / (u F′(u)). The iterates fall monotonically, so they need no safeguard.
    """
    u = start
    for _ in range(_MOST_NEWTON_STEPS):
        change = relative_step(u)
        u = u * np.exp(-change)
        if not (np.abs(change) > _SETTLED).any():
            break
    return u
