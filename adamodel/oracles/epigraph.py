"""The epigraph of any function that has a prox.

The projection of (v, s) on {weight · φ(u) ≤ t} is (p, s + λ), where p is the prox of λ · weight · φ at v, and λ ≥ 0
makes weight · φ(p) = s + λ. An oracle that knows a shorter way offers

    project_epigraph(v, level, weight) -> (p, λ), with NaN in λ for the rows it declines, or None for all.

It is given only rows that need λ > 0. `level` and λ have shape (count, 1), and so has `weight` unless it is a float.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle
from adamodel.oracles.bracketed import EPSILON, find_root
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.curve import on_rows
from adamodel.oracles.norms import ORIGIN
from adamodel.oracles.rowwise import TINY, row_dot, row_norm, some_rows, stacked
from adamodel.oracles.signals import Affine

_SWAMPED = 1e-11  # a normal this short, beside v − p, is the rounding error of J(v − p)
_CERTAIN = 1e-14  # the residual bounds the error of the projection, so below this share of the row it needs no proof
_DIFFERENCE = 1e-6  # the relative change of λ in a secant


class Epigraph(Oracle):
    """The indicator of weight · φ(u) ≤ t, on rows (u, t). The weight is positive: a float or of shape (count, 1)."""

    indicator, finite, level_entries = True, False, 1
    prox_formula = "project on the epigraph"

    def __init__(self, oracle: Oracle, weight: Numbers = 1.0) -> None:
        self.function, self.weight = oracle, weight if np.ndim(weight) else float(weight)
        self.has_prox, self.second_order = oracle.has_prox, oracle.second_order
        self.formula = f"indicator of {oracle.formula} ≤ t"
        self.round, self.polyhedral = oracle.round, oracle.polyhedral
        self._rows = on_rows(oracle)
        domain = None if oracle.finite else oracle.domain()
        self._domain = None if domain is None else on_rows(domain)

    def reweighted(self, factor: Numbers) -> Epigraph:
        return Epigraph(self.function, self.weight * factor)

    def prox(self, v: Array, step: Numbers) -> Array:
        point, multiplier = self._project(v[:, :-1], v[:, -1:])
        return np.concatenate((point, v[:, -1:] + multiplier), axis=1)

    def _in_domain(self, v: Array) -> Array:
        return v if self._domain is None else self._domain.prox(v, 1.0)

    def _project(self, v: Array, level: Array) -> tuple[Array, Array]:
        function, weight = self._rows, self.weight
        nearest = self._in_domain(v)
        if function.indicator:
            return nearest, np.maximum(-level, 0.0)
        excess = weight * function.value(nearest)[:, None] - level
        rows = (~(excess <= 0)).nonzero()[0]
        if len(rows) == len(v):
            return _project_outside(function, v, level, weight, excess)
        multiplier = np.zeros(level.shape)
        if len(rows):
            nearest = nearest.copy()
            nearest[rows], multiplier[rows] = _project_outside(
                function.take(rows), v[rows], level[rows], some_rows(weight, rows), excess[rows]
            )
        return nearest, multiplier

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        """(J ⊕ 1) − n nᵀ/(λ² + (v − p)·J(v − p)), where n = (J(v − p), −λ) and J is the Jacobian of φ's prox."""
        given, point, level = v[:, :-1], prox[:, :-1], v[:, -1:]
        moved, multiplier = given - point, prox[:, -1:] - level
        # Where φ is steep, λ is lost in the rounding of s + λ although the point has moved.
        faint = multiplier <= 1e-9 * np.abs(level)
        if np.count_nonzero(faint) and (faint & (point != self._in_domain(given))).any():
            multiplier = self._project(given, level)[1]
        count, rows = len(v), (multiplier > 0).nonzero()[0]
        diagonal, normal = np.ones(v.shape), np.zeros(v.shape)
        jacobian = Curvature(diagonal, [])
        if len(rows) < count and self._domain is not None:
            rest = (multiplier <= 0).nonzero()[0]
            _embed(self._domain.take(rest).prox_jacobian(given[rest], 1.0, point[rest]), rest, jacobian)
        if not len(rows):
            return jacobian
        active: Index = slice(None) if len(rows) == count else rows
        function = self._rows if len(rows) == count else self._rows.take(rows)
        moved, multiplier = moved[active], multiplier[active]
        inner = function.prox_jacobian(given[active], multiplier * some_rows(self.weight, active), point[active])
        _embed(inner, active, jacobian)
        turned = inner.apply(moved)
        # J ⪯ I, so the second bound holds but for rounding; it keeps the result from gaining a negative eigenvalue.
        length = np.hypot(multiplier, np.sqrt(np.maximum(row_dot(moved, turned), row_dot(turned, turned))))
        length = np.maximum(length, _SWAMPED * row_norm(moved))
        normal[active, :-1], normal[active, -1:] = turned / length, -multiplier / length
        jacobian.factors = [*jacobian.factors, (normal, np.full((count, 1), -1.0))]
        return jacobian

    def slope(self, u: Array) -> Array:
        """The length of a subgradient of weight · φ at u, or near u where φ has none; of shape (count, 1)."""
        function, u = self._rows, u.reshape(len(u), -1)
        if function.smooth:
            return self.weight * row_norm(function.gradient(u))
        size = row_norm(u)
        u, size = np.where(size > 0, u, 1.0), np.where(size > 0, size, 1.0)  # norms have their kink at the origin
        step = 1e-3 * size
        for _ in range(3):  # seek the step that moves the point by a thousandth of its size
            inside = function.prox(u, step)
            slope = row_norm(inside - function.prox(inside, step)) / step
            step = np.where(slope > 0, np.clip(1e-3 * size / slope, 1e-4 * step, 1e4 * step), step)
        return self.weight * slope

    def recession(self) -> Oracle:
        recession = self.function.recession()
        return self if recession is self.function else Epigraph(ORIGIN if recession is None else recession, self.weight)

    def inward(self, width: int) -> Array | None:
        direction = self.function.inward(width - 1)
        return None if direction is None else np.append(direction, 0.0)

    def cost(self, width: int) -> float:
        return 10.0 + self.function.cost(width - 1) * (2 if hasattr(self.function, "project_epigraph") else 8)

    def merge_key(self) -> Hashable:
        return Epigraph, self.function.merge_key()

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> Oracle:
        functions, weights = ([vars(oracle)[name] for oracle in oracles] for name in ("function", "weight"))
        return Epigraph(self.function.merged(functions, counts), stacked(weights, counts))

    def take(self, rows: Index) -> Oracle:
        return Epigraph(self.function.take(rows), some_rows(self.weight, rows))

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        self._rows.as_bound(barriers, u[:, :-1], u[:, -1] / np.ravel(self.weight))


def _embed(part: Curvature, rows: Index, whole: Curvature) -> None:
    """Write matrices for u, on some of the rows, into those for (u, t) on all of them."""
    count, width = whole.diagonal.shape
    whole.diagonal[rows, :-1] = part.diagonal
    for vectors, coefficients in part.factors:
        padded, column = np.zeros((count, width)), np.zeros((count, 1))
        padded[rows, :-1], column[rows] = vectors, coefficients
        whole.factors = [*whole.factors, (padded, column)]
    own, other = part.product, whole.product
    if own is not None:

        def product(direction: Array) -> Array:
            result = np.zeros(direction.shape) if other is None else other(direction)
            result[..., rows, :-1] = part.gain * own(direction[..., rows, :-1])
            return result

        whole.product = product


def _project_outside(function: Oracle, v: Array, level: Array, weight: Numbers, excess: Array) -> tuple[Array, Array]:
    shortcut = getattr(function, "project_epigraph", None)
    found = None if shortcut is None else shortcut(v, level, weight)
    if found is None:
        return _search_multiplier(function, v, level, weight, excess)
    point, multiplier = found
    rows = np.isnan(multiplier).nonzero()[0]
    if len(rows):
        point[rows], multiplier[rows] = _search_multiplier(
            function.take(rows), v[rows], level[rows], some_rows(weight, rows), excess[rows]
        )
    return point, np.maximum(multiplier, 0.0)


def _search_multiplier(function: Oracle, v: Array, level: Array, weight: Numbers, excess: Array) -> tuple[Array, Array]:
    """Solve s + λ = weight · φ(p(λ)). The difference rises with slope 1 + d·Jd, where d = (v − p)/λ."""
    points, multipliers = np.empty(v.shape), np.empty(level.shape)
    size, domain = row_norm(v) + np.abs(level), None if function.finite else function.domain()
    nearest = v if domain is None else on_rows(domain).prox(v, 1.0)

    def equation(multiplier: Numbers, places: Numbers) -> tuple[Array, Array, Array]:
        rows = places.reshape(-1)
        part, given, own_level, own_weight = function.take(rows), v[rows], level[rows], some_rows(weight, rows)
        multiplier = multiplier.reshape(-1, 1)
        step = multiplier * own_weight
        point = part.prox(given, step)
        points[rows], multipliers[rows] = point, multiplier
        subgradient = (given - point) / multiplier
        if part.second_order:
            velocity = part.prox_jacobian(given, step, point).apply(subgradient)
        else:
            velocity = (point - part.prox(given, step * (1 + _DIFFERENCE))) / (_DIFFERENCE * multiplier)
        residual = own_level + multiplier - own_weight * part.value(point)[:, None]
        slope, certain = 1 + np.maximum(row_dot(subgradient, velocity), 0.0), _CERTAIN * size[rows]
        # Beside a kink, a steep slope says nothing of where the root is: step far enough to see the sign change.
        slope = np.fmin(
            slope, np.where(np.abs(residual) > certain, np.abs(residual) / (16 * EPSILON * multiplier), slope)
        )
        noise = EPSILON * (np.abs(own_level) + multiplier + row_dot(np.abs(subgradient), np.abs(point)))
        if domain is not None:
            # The root may be too small for a float. Once the point is the domain's nearest, to rounding, it is found.
            gap = row_norm(point - nearest[rows]) + multiplier
            residual = np.where((residual > 0) & (gap <= EPSILON * row_norm(given)), 0.0, residual)
        return residual, slope, np.minimum(noise, certain)

    start = np.fmin(excess, np.where(size > 0, size, 1.0)) / (1 + weight * weight)
    find_root(equation, start, 1e-80 * start + TINY, np.fmin(excess, 1e100), np.arange(len(v))[:, None], on_arrays=True)
    return points, multipliers
