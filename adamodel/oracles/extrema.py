"""The largest entries of a row, and their smooth counterpart."""

from __future__ import annotations

from collections.abc import Hashable
from math import ceil

import numpy as np
from scipy.special import wrightomega

from adamodel._typing import Array, Numbers
from adamodel.oracles.barriers import Barriers, diagonal_of, unit_of
from adamodel.oracles.base import Oracle, Plain
from adamodel.oracles.bracketed import EPSILON, find_root
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.norms import ceiling_of_epigraph
from adamodel.oracles.rowwise import TINY, row_dot, row_max, row_sum, water_level
from adamodel.oracles.signals import Affine

_MOST_FACTORS = 16


class SumLargest(Plain):
    """The sum of the k largest entries. A fraction in k takes that share of the next entry."""

    round = polyhedral = True

    def __init__(self, k: float = 1.0) -> None:
        self.k = float(k)
        self.formula = "max(u)" if k == 1 else f"sum of the {k:g} largest entries"
        self.prox_formula = "sort, then lower the largest entries"

    def value(self, u: Array) -> Array:
        width = u.shape[1]
        if self.k >= width:
            return row_sum(u)[:, 0]
        if self.k <= 1:
            return self.k * row_max(u)[:, 0]
        whole = int(self.k)
        ordered = np.partition(u, width - whole - 1, axis=1)
        total = ordered[:, width - whole :].sum(axis=1)
        return total if whole == self.k else total + (self.k - whole) * ordered[:, width - whole - 1]

    def prox(self, v: Array, step: Numbers) -> Array:
        if self.k >= v.shape[1]:
            return v - step
        if self.k <= 1:
            return np.minimum(v, water_level(v, self.k * step))
        return np.maximum(np.minimum(v, self._threshold(v, step)), v - step)

    def _threshold(self, v: Array, step: Numbers) -> Array:
        """The θ at which the shares clip((v − θ)/step, 0, 1) add up to k. It is within a step below the k-th entry."""
        above = ceil(self.k) - 1
        ordered = np.sort(v, axis=1)[:, ::-1]
        pivot = ordered[:, above : above + 1]
        gaps = np.minimum(np.abs(ordered - pivot) / step, 1.0)
        missing = self.k - row_sum(gaps[:, :above])
        # As θ sinks, an entry above the pivot stops counting when its share is full, and one below starts to count.
        gaps[:, :above] = 1 - gaps[:, :above]
        order = gaps.argsort(axis=1, kind="stable")
        lengths = np.diff(np.sort(gaps, axis=1), axis=1, append=1.0)
        rates = above + np.where(order < above, -1.0, 1.0).cumsum(axis=1)
        gains = rates * lengths
        needed = (missing - (gains.cumsum(axis=1) - gains)) / (rates + TINY)
        return pivot - step * row_sum(np.minimum(np.maximum(needed, 0.0), lengths))

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        if self.k >= v.shape[1]:
            return Curvature(1.0)
        # The entries that were cut off at the threshold are those tied with the k-th largest.
        place = v.shape[1] - ceil(self.k)
        threshold = row_max(prox) if self.k <= 1 else np.partition(prox, place, axis=1)[:, place : place + 1]
        shares = (prox == threshold).astype(float)
        return Curvature(1 - shares, [(shares, 1 / row_sum(shares))])

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array] | None:
        if self.k > 1:
            return None
        ceiling, multiplier = ceiling_of_epigraph(v, level, self.k * weight)
        return np.minimum(v, ceiling), multiplier

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 20.0 if self.k <= 1 else 60.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        if self.k >= u.shape[1]:
            barriers.within(level - u.sum(), 0.0)
        elif self.k <= 1:
            barriers.within(level[:, None] - u * self.k, 0.0)
        else:
            threshold, excess = barriers.slack(unit_of(u)), barriers.nonnegative_slack(u.size())
            barriers.within(excess + threshold[:, None] - u, 0.0)
            barriers.within(level - threshold * self.k - excess.sum(), 0.0)

    def as_eigenvalue_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        if self.k >= matrices.shape[1]:
            barriers.within(level - diagonal_of(matrices).sum(), 0.0)
        else:
            barriers.largest_eigenvalues_below(matrices, self.k, level)


class SortedDot(Plain):
    """The largest dot product of a row with any ordering of the weights."""

    round = polyhedral = True
    formula, prox_formula = "sort(u) · sort(w)", "sort, then isotonic regression"

    def __init__(self, weights: Array) -> None:
        self.weights = np.sort(weights)

    def value(self, u: Array) -> Array:
        return np.sort(u, axis=1) @ self.weights

    def prox(self, v: Array, step: Numbers) -> Array:
        from scipy.optimize import isotonic_regression

        result = np.empty(v.shape)
        for row, order, lowered in zip(result, v.argsort(axis=1), np.sort(v) - step * self.weights, strict=True):
            row[order] = isotonic_regression(lowered).x
        return result

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        """It averages over each group of entries that the prox has made equal."""
        rows, order = np.arange(len(v))[:, None], prox.argsort(axis=1)
        groups = np.empty(v.shape, int)
        groups[rows, order] = (np.diff(prox[rows, order], axis=1, prepend=-np.inf) > 0).cumsum().reshape(v.shape) - 1
        sizes = np.bincount(groups.ravel())
        pooled = np.flatnonzero(sizes > 1)
        if len(pooled) <= _MOST_FACTORS:
            factors = [((groups == group) * 1.0, np.full((len(v), 1), 1 / sizes[group])) for group in pooled]
            return Curvature((sizes[groups] == 1) * 1.0, factors)
        members = groups.ravel().argsort()

        def product(direction: Array) -> Array:
            listed = direction.reshape(*direction.shape[:-2], -1)[..., members]
            return (np.add.reduceat(listed, sizes.cumsum() - sizes, axis=-1) / sizes)[..., groups]

        return Curvature(product=product)

    def recession(self) -> Oracle:
        return self

    def cost(self, width: int) -> float:
        return 60.0

    def merge_key(self) -> Hashable:
        return SortedDot, self.weights.tobytes()

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        """Each rise in the sorted weights adds a sum of the largest entries."""
        total, rises = u.sum() * float(self.weights[0]), np.diff(self.weights)
        for place in np.flatnonzero(rises):
            part = barriers.slack(u.size().sum(axis=1))
            SumLargest(float(len(rises) - place)).as_bound(barriers, u, part)
            total = total + part * float(rises[place])
        barriers.within(level - total, 0.0)


def _drops(top_drop: Numbers, gaps: Array) -> tuple[Array, Numbers, Array]:
    """How far the prox lowers each entry, given how far it lowers the largest; their sum; their slopes.

    Each drop q is the step times a softmax weight, so q + log q − v is the same for all entries.
    """
    drops = wrightomega(gaps + (top_drop + np.log(top_drop)))
    return drops, row_sum(drops), drops / (1 + drops) * (1 + 1 / top_drop)


def _drops_add_up(top_drop: Numbers, gaps: Array, step: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    _, total, slopes = _drops(top_drop, gaps)
    return total - step, row_sum(slopes), EPSILON * step * (4 + abs(np.log(top_drop)))


def _meets_level(top_drop: Numbers, gaps: Array, level: Numbers, weight: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    drops, total, slopes = _drops(top_drop, gaps)
    rise = total / (weight * weight)
    value = level + rise - np.log(total / top_drop) + top_drop
    noise = EPSILON * (abs(level) + rise + 4 + abs(np.log(top_drop)))
    return value, row_dot(slopes, rise + drops) / total, noise


class LogSumExp(Plain):
    smooth = True
    curvature_bound = 0.5
    formula, prox_formula = "log Σ exp(u)", "Wright's omega function and a root"

    def value(self, u: Array) -> Array:
        top = row_max(u)
        gaps = u - top
        return (top + np.log(row_sum(np.exp(gaps, out=gaps))))[:, 0]

    def gradient(self, u: Array) -> Array:
        weights = u - row_max(u)
        np.exp(weights, out=weights)
        weights /= row_sum(weights)
        return weights

    def hessian(self, u: Array) -> Curvature:
        weights = self.gradient(u)
        return Curvature(weights, [(weights, np.full((len(u), 1), -1.0))])

    def prox(self, v: Array, step: Numbers) -> Array:
        gaps = v - row_max(v)
        start = step / row_sum(np.exp(gaps / (1 + step / v.shape[1])))
        top_drop = find_root(_drops_add_up, start, step / v.shape[1], step, gaps, step, on_arrays=True)
        drops, total, _ = _drops(top_drop, gaps)
        return v - drops * (step / total)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        weights = self.gradient(prox)
        diagonal = 1 / (1 + step * weights)
        vectors = weights * diagonal
        return Curvature(diagonal, [(vectors, step / row_sum(vectors))])

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        top = row_max(v)
        gaps, height = v - top, level / weight - top
        terms = np.exp(gaps)
        total = row_sum(terms)
        excess = np.maximum(np.log(total) - height, 1e-100)
        start = excess / (total / weight**2 + row_dot(terms, terms) / total)
        lower, upper = excess / (2 * v.shape[1] / weight**2 + 2), 2 * (excess + EPSILON) * weight**2
        top_drop = find_root(_meets_level, start, lower, upper, gaps, height, weight, on_arrays=True)
        drops, step, _ = _drops(top_drop, gaps)
        return v - drops, step / weight

    def recession(self) -> Oracle:
        return SumLargest(1.0)

    def cost(self, width: int) -> float:
        return 400.0

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        shares = barriers.slack(np.ones(u.shape))
        barriers.divergence_below(1.0, shares, level[:, None] - u)
        barriers.within(shares.sum(), upper=1.0)
