"""An entrywise function as a curve in the plane, with a direct search for the nearest point on it."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.norms import project_paraboloid
from adamodel.oracles.signals import Affine

_MOST_STEPS = 16
_SETTLED = 1e-11  # the step after one this small is below rounding


def on_rows(oracle: Oracle) -> Oracle:
    """The oracle itself, or for an entrywise one, its view on rows of one entry."""
    return Curve(oracle) if oracle.entrywise else oracle


class Curve(Oracle):
    def __init__(self, entry: Oracle) -> None:
        self.entry = entry
        self.smooth, self.second_order, self.indicator = entry.smooth, entry.second_order, entry.indicator
        self.finite, self.formula, self.prox_formula = entry.finite, entry.formula, entry.prox_formula

    def value(self, u: Array) -> Array:
        return self.entry.value(u[:, 0])

    def gradient(self, u: Array) -> Array:
        return self.entry.gradient(u[:, 0])[:, None]

    def hessian(self, u: Array) -> Curvature:
        return _as_column(self.entry.hessian(u[:, 0]))

    def prox(self, v: Array, step: Numbers) -> Array:
        return self.entry.prox(v[:, 0], _flat(step))[:, None]

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        return _as_column(self.entry.prox_jacobian(v[:, 0], _flat(step), prox[:, 0]))

    def domain(self) -> Oracle | None:
        domain = self.entry.domain()
        return None if domain is None else on_rows(domain)

    def take(self, rows: Index) -> Oracle:
        entry = self.entry.take(rows)
        return self if entry is self.entry else Curve(entry)

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array] | None:
        entry = self.entry
        if not entry.second_order or type(entry).hessian is Oracle.hessian:
            return None
        if entry.quadratic:
            origin = np.zeros(len(v))
            bend = entry.hessian(origin).diagonal
            vertex = -entry.gradient(origin) / bend
            height = level - weight * entry.value(vertex)[:, None]
            point, multiplier = project_paraboloid(v - vertex[:, None], height, weight * (origin + bend / 2)[:, None])
            return point + vertex[:, None], multiplier
        point, multiplier = self._foot_of_normal(v[:, 0], level[:, 0], _flat(weight))
        return point[:, None], multiplier[:, None]

    def _foot_of_normal(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        """Newton's method on u − v + wφ'(u)(wφ(u) − s) = 0. Rows where it does not settle get a NaN multiplier."""
        entry, domain = self.entry, self.entry.domain()
        u, pinned = (v, False) if domain is None else self._start_inside(domain, v, level, weight)
        for _ in range(_MOST_STEPS):
            slope, gap = weight * entry.gradient(u), weight * entry.value(u) - level
            bend = weight * entry.hessian(u).diagonal
            stiffness = 1 + slope * slope + np.maximum(gap, 0.0) * bend
            move = (v - u - slope * gap) / stiffness
            if domain is not None:
                move = np.where(pinned, 0.0, move)
            moving = np.abs(move) > _SETTLED * np.abs(u)
            target = u + move
            if domain is not None:
                edge = domain.prox(target, 1.0)
                target = np.where(edge == target, target, edge + 0.1 * (u - edge))
            u = target
            if not np.count_nonzero(moving):
                break
        multiplier = np.where(np.abs(slope) > 1, (v - u) / (slope + bend * move), gap + slope * move)
        # A negative multiplier belongs to a normal that crosses the epigraph on its way to the point.
        settled = ~moving & (stiffness < np.inf) & (multiplier >= 0)
        return u, np.where(pinned, gap, np.where(settled, multiplier, np.nan))

    def _start_inside(self, domain: Oracle, v: Array, level: Array, weight: Numbers) -> tuple[Array, Numbers]:
        """A point to start from, and the rows whose answer it is, at an end of the domain."""
        nearest = domain.prox(v, 1.0)
        slope, gap = weight * self.entry.gradient(nearest), weight * self.entry.value(nearest) - level
        guess = gap / (1 + slope * slope)
        guess = np.where(guess > 0, guess, 0.1 * (np.abs(v) + np.abs(level)) / (1 + weight * weight))
        target = v - slope * gap
        pinned = (target != nearest) & (domain.prox(target, 1.0) == nearest) & (gap < np.inf)
        return np.where(pinned, nearest, self.entry.prox(v, weight * guess)), pinned

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        self.entry.as_bound(barriers, u[:, 0], level)

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        self.entry.as_set(barriers, u[:, 0])


def _as_column(curvature: Curvature) -> Curvature:
    return Curvature(np.asarray(curvature.diagonal).reshape(-1, 1))


def _flat(column: Numbers) -> Numbers:
    return column[:, 0] if isinstance(column, np.ndarray) else column
