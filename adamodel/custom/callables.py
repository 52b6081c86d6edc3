"""Oracles from a user's value, with a gradient or a prox."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from adamodel._typing import Array, Numbers, Shape
from adamodel.custom import differences
from adamodel.custom.differences import Map
from adamodel.custom.function import EDGE_ROUNDING
from adamodel.custom.guarded import Guarded, brief
from adamodel.error import ProxOutOfReach, SolverError
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.piecewise import box
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.scalar import TINY, ScalarOracle


def _value_at_edge(value: Map, prox: Callable[[Array, float], Array], u: Array, entrywise: bool) -> Array:
    """For points where the value is +inf: that at the edge of the domain, if they are outside by rounding alone."""
    edge = prox(u, 1e-30)
    distance, size = (np.abs(part) if entrywise else np.abs(part).max() for part in (edge - u, u))
    values = value(edge)
    for shrink in (1 - 1e-15, 1 - 1e-13):  # a projection on a ball may itself round to just outside
        values = values if np.isfinite(values).all() else np.where(values < np.inf, values, value(shrink * edge))
    deeper = value(prox(u, 1e-24))
    is_barrier = np.isfinite(deeper) & (np.abs(values - deeper) > 1e-6 * (1 + np.abs(values)))
    return np.where((distance <= EDGE_ROUNDING * size + 1e-14) & ~is_barrier, values, np.inf)


class EachEntry(ScalarOracle):
    """A function of one number. Without a prox of its own it takes Newton steps on the gradient."""

    def __init__(self, given: Guarded, domain: tuple[float, float], finite: bool) -> None:
        self.given, (self.lower, self.upper), self._finite = given, domain, finite
        self.smooth, self.formula = finite and given.given_gradient is not None, given.name
        self._unknown_domain = not finite and given.given_prox is not None
        self.has_derivatives = given.given_gradient is not None and not self._unknown_domain
        if given.given_prox is not None:
            self.prox_formula = "its own prox"

    @property
    def finite(self) -> bool:  # type: ignore[override]
        return self._finite

    def _inside(self, u: Array) -> Array:
        """A formula such as t · log(t) fails at the very end of its domain."""
        lower, upper = np.nextafter([self.lower, self.upper], [np.inf, -np.inf])
        return np.minimum(np.maximum(u, lower if self.lower else TINY), upper if self.upper else -TINY)

    def function(self, u: Array) -> Array:
        if self.finite:
            return self.given.value(u)
        nearest = np.clip(u, self.lower, self.upper)
        try:
            values = self.given.value(nearest)
        except SolverError:
            values = self.given.value(self._inside(nearest))
        if self._unknown_domain and (outside := values == np.inf).any():
            values[outside] = _value_at_edge(self.given.value, self.prox, nearest[outside], True)
        return values

    def gradient(self, u: Array) -> Array:
        if self.given.given_gradient is None:
            raise NotImplementedError
        return self.given.gradient(u if self.finite else self._inside(u))

    def second_derivative(self, u: Array) -> Array:
        reach = 1e-5 * np.minimum(np.abs(u) + 1e-3, np.minimum(u - self.lower, self.upper - u))
        ahead, behind = self.gradient(np.stack([u + reach, u - reach]))
        return np.fmax((ahead - behind) / (2 * reach), 0.0)

    def prox(self, v: Array, step: Numbers) -> Array:
        if self.given.given_prox is None:
            return super().prox(v, step)
        return np.clip(self.given.prox(v, step), self.lower, self.upper)  # in one dimension, that is exact

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        if self.given.given_prox is None:
            return super().prox_jacobian(v, step, prox)
        reach = 1e-7 * (np.abs(v) + np.abs(prox)) + 1e-30
        ahead, behind = self.prox(np.stack([v + reach, v - reach]), step)
        return Curvature(np.clip((ahead - behind) / (2 * reach), 0.0, 1.0))

    def domain(self) -> Oracle | None:
        return box(self.lower, self.upper) if np.isfinite([self.lower, self.upper]).any() else None

    def cost(self, width: int) -> float:
        return super().cost(width) if self.given.given_prox is None else 30.0

    def merge_key(self) -> Hashable:
        return id(self)


class EachEntryByProx(EachEntry):
    """It has no derivatives, and callers tell so by `hessian` being the one that it inherits."""

    hessian = Oracle.hessian  # type: ignore[assignment]


class WholeArray(Oracle):
    """A function of an array of one shape, which is a row."""

    def __init__(self, given: Guarded, shape: Shape, domain: tuple[float, float], finite: bool) -> None:
        self.given, self.shape, (self.lower, self.upper), self.finite = given, shape, domain, finite
        self.smooth, self.formula = finite and given.given_gradient is not None, given.name
        self.prox_formula = "Newton steps on its gradient" if given.given_prox is None else "its own prox"

    def _plain_value(self, row: Array) -> Array:
        if not self.finite and (row.min() < self.lower or row.max() > self.upper):
            return np.array(np.inf)
        return self.given.value(row.reshape(self.shape))

    def _value(self, row: Array) -> float:
        value = self._plain_value(row)
        if value == np.inf and not self.finite:
            value = _value_at_edge(self._plain_value, self._prox, row, False)
        return float(value)

    def _gradient(self, row: Array) -> Array:
        if self.given.given_gradient is None:
            raise NotImplementedError
        return self.given.gradient(row.reshape(self.shape)).ravel()

    def _prox(self, row: Array, step: float) -> Array:
        if self.given.given_prox is not None:
            return self.given.prox(row.reshape(self.shape), step).ravel()
        if not np.isfinite(row).all():
            return row
        prox = differences.nearest_minimizer(self._value, self._gradient, lambda f: (step * f, step, 0.0), row)
        if prox is None:
            raise ProxOutOfReach(
                f"Cannot compute the prox of `{self.given.name}` from its gradient, at {brief(row)} with step "
                f"{step:.3g}. It may have a kink or overflow there. Give custom_atom a prox."
            )
        return prox

    def value(self, u: Array) -> Array:
        return np.array([self._value(row) for row in u])

    def gradient(self, u: Array) -> Array:
        return np.array([self._gradient(row) for row in u])

    def prox(self, v: Array, step: Numbers) -> Array:
        return np.array([self._prox(row, own) for row, own in zip(v, _by_row(step, v), strict=True)])

    def _hessian(self, row: Array) -> Map:
        return differences.directional(self._gradient, row, self._gradient(row))

    def hessian(self, u: Array) -> Curvature:
        return Curvature(product=_RowProducts([self._hessian(row) for row in u], np.inf))

    def _jacobian(self, row: Array, step: float, prox: Array) -> Map:
        if self.given.given_prox is not None:
            return differences.directional(partial(self._prox, step=step), row, prox)
        hessian = self._hessian(prox)
        return lambda direction: differences.solve_shifted(lambda d: step * hessian(d), direction, 1e-6)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        rows = zip(v, _by_row(step, v), prox, strict=True)
        return Curvature(product=_RowProducts([self._jacobian(*row) for row in rows], 1.0))

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array] | None:
        """One Newton iteration on the squared distance, in place of one for each prox of a search."""
        if self.given.given_prox is not None:
            return None
        points, multipliers = v.copy(), np.full(level.shape, np.nan)
        for i, (row, bound, factor) in enumerate(zip(v, level[:, 0], _by_row(weight, v), strict=True)):
            excess = partial(_squared_excess, factor, bound)
            if (point := differences.nearest_minimizer(self._value, self._gradient, excess, row)) is not None:
                slope = factor * self._gradient(point)
                steep = slope @ slope > 1  # then the excess is a small difference of large numbers
                multipliers[i] = (
                    (row - point) @ slope / (slope @ slope) if steep else factor * self._value(point) - bound
                )
                points[i] = point
        return points, multipliers

    def domain(self) -> Oracle | None:
        return RowSum(box(self.lower, self.upper)) if np.isfinite([self.lower, self.upper]).any() else None

    def inward(self, width: int) -> Array | None:
        if (self.lower > -np.inf) == (self.upper < np.inf):
            return None
        return np.full(width, 1.0 if self.lower > -np.inf else -1.0)

    def cost(self, width: int) -> float:
        return 2000.0 if self.given.given_prox is None else 40.0


def _by_row(values: Numbers, rows: Array) -> Array:
    return np.broadcast_to(np.ravel(values), len(rows))


def _squared_excess(weight: float, level: float, value: float) -> tuple[float, float, float]:
    excess = max(weight * value - level, 0.0)
    return excess * excess / 2, weight * excess, weight * weight * (excess > 0)


class _RowProducts:
    """A product for each row. Once the directions outnumber the entries of a row, its matrix is cheaper."""

    def __init__(self, products: Sequence[Map], largest: float) -> None:
        self.products, self.largest, self.uses = products, largest, 0
        self.matrices: Array | None = None

    def __call__(self, direction: Array) -> Array:
        count, width = direction.shape[-2:]
        stacked = direction.reshape(-1, count, width)
        self.uses += len(stacked)
        if self.matrices is None and width <= min(self.uses, 1000):
            self.matrices = np.array([differences.symmetric_matrix(p, width, self.largest) for p in self.products])
        if self.matrices is not None:
            return (stacked.swapaxes(0, 1) @ self.matrices).swapaxes(0, 1).reshape(direction.shape)
        rows = [[product(row) for product, row in zip(self.products, layer, strict=True)] for layer in stacked]
        return np.array(rows).reshape(direction.shape)
