"""A smooth function of smooth functions, by the chain rule."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers, NoBarrier
from adamodel.oracles.base import WIDEST_HESSIAN, Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.signals import Affine


def _own_shape(oracle: Oracle, rows: Array) -> Array:
    """An entrywise oracle may hold a flat array with an entry for each row."""
    return rows.reshape(-1) if oracle.entrywise else rows


def value_of(oracle: Oracle, rows: Array) -> Array:
    return oracle.value(_own_shape(oracle, rows))


def gradient_of(oracle: Oracle, rows: Array) -> Array:
    return oracle.gradient(_own_shape(oracle, rows)).reshape(rows.shape)


def hessian_of(oracle: Oracle, rows: Array) -> Curvature:
    hessian = oracle.hessian(_own_shape(oracle, rows))
    return Curvature(np.reshape(hessian.diagonal, (-1, 1))) if oracle.entrywise else hessian


class Inner(NamedTuple):
    """Entry j of the outer argument of row i holds Σₖ factors[i, j, k] · oracle(`width` entries of u)."""

    oracle: Oracle
    width: int
    factors: Array


class Composition(Oracle):
    """outer(shift + the inner functions + a last part of the row, if `has_rest`).

    A row holds the arguments of each inner function in turn, in the order of its factors. The caller vouches that
    the whole is convex.
    """

    smooth, has_prox = True, False

    def __init__(self, outer: Oracle, inners: Sequence[Inner], shift: Array, has_rest: bool) -> None:
        self.outer, self.inners, self.shift, self.has_rest = outer, inners, shift, has_rest
        self.second_order = outer.second_order and all(inner.oracle.second_order for inner in inners)
        self.formula = f"{outer.formula} of {' and '.join(inner.oracle.formula for inner in inners)}"
        ends = np.cumsum([0, *(inner.factors[0].size * inner.width for inner in inners)]).tolist()
        self._spans, self._rest = [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)], ends[-1]
        self.width = self._rest + has_rest * shift.shape[1]

    @property
    def has_light_hessian(self) -> bool:
        """Whether the chain rule adds only a diagonal and a few factors to the parts' own Hessians."""
        return self.shift.shape[1] in (1, self.width)

    def _rows(self, u: Array) -> list[Array]:
        return [u[:, span].reshape(-1, inner.width) for inner, span in zip(self.inners, self._spans, strict=True)]

    def _inner_sum(self, u: Array) -> Array:
        pairs = zip(self.inners, self._rows(u), strict=True)
        parts = [(i.factors * value_of(i.oracle, rows).reshape(i.factors.shape)).sum(axis=2) for i, rows in pairs]
        return sum(parts[1:], parts[0])

    def _argument(self, u: Array) -> Array:
        return self._inner_sum(u) + (self.shift + u[:, self._rest :] if self.has_rest else self.shift)

    def _jacobians(self, u: Array) -> list[Array]:
        """Of the outer argument in each part of the row, with the shape (count, outer width, entries read)."""
        parts = [
            (inner.factors.reshape(-1, 1) * gradient_of(inner.oracle, rows)).reshape(*self.shift.shape, -1)
            for inner, rows in zip(self.inners, self._rows(u), strict=True)
        ]
        return [*parts, np.ones((*self.shift.shape, 1))] if self.has_rest else parts

    @staticmethod
    def _pulled(jacobians: list[Array], slopes: Array) -> Array:
        parts = [(slopes[..., None] * jacobian).reshape(*slopes.shape[:-1], -1) for jacobian in jacobians]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def value(self, u: Array) -> Array:
        return value_of(self.outer, self._argument(u))

    def gradient(self, u: Array) -> Array:
        return self._pulled(self._jacobians(u), gradient_of(self.outer, self._argument(u)))

    def hessian(self, u: Array) -> Curvature:
        """Jᵀ ∇²outer J, plus each inner Hessian times the outer slope. What is not diagonal or a factor is applied."""
        (count, entries), argument, jacobians = self.shift.shape, self._argument(u), self._jacobians(u)
        slopes, outer = gradient_of(self.outer, argument), hessian_of(self.outer, argument)
        diagonal, factors, applied = np.zeros(u.shape), [], []
        for inner, rows, span in zip(self.inners, self._rows(u), self._spans, strict=True):
            own = hessian_of(inner.oracle, rows).affine((slopes[..., None] * inner.factors).reshape(-1, 1))
            diagonal[:, span] = np.broadcast_to(own.diagonal, rows.shape).reshape(count, -1)
            if own.product is None and len(rows) == count:
                margins = (0, 0), (span.start, self.width - span.stop)
                factors += [(np.pad(vectors, margins), weights) for vectors, weights in own.factors]
            elif not own.is_diagonal:
                applied.append((span, inner.width, Curvature(0.0, own.factors, own.product, own.gain)))
        factors += [(self._pulled(jacobians, vectors), weights) for vectors, weights in outer.factors]
        left = Curvature(outer.diagonal, (), outer.product, outer.gain)
        if self.has_light_hessian:
            slope, left.diagonal = self._pulled(jacobians, np.ones((count, entries))), 0.0
            if entries == self.width:
                diagonal += outer.diagonal * slope**2
            else:
                factors.append((slope, outer.diagonal * np.ones((count, 1))))
            if left.product is None and not applied:
                return Curvature(diagonal, factors)

        def product(direction: Array) -> Array:
            lead, spans = direction.shape[:-2], [*self._spans, slice(self._rest, None)]
            moves = zip(jacobians, spans, strict=False)
            moved = [(J * direction[..., span].reshape(*lead, *J.shape)).sum(axis=-1) for J, span in moves]
            result = self._pulled(jacobians, left.apply(sum(moved[1:], moved[0])))
            for span, width, own in applied:
                result[..., span] += own.apply(direction[..., span].reshape(*lead, -1, width)).reshape(*lead, count, -1)
            return result

        return Curvature(diagonal, factors, product)

    def steepness(self, u: Array) -> float:
        """The most that the logarithm of the outer slope grows as the inner functions grow by their own size.

        It is p − 1 for a power and the whole exponent for exp: about how many Newton steps it takes to come down.
        """
        argument, inside = self._argument(u), self._inner_sum(u)
        rise = np.abs((gradient_of(self.outer, argument) * inside).sum(axis=1))
        bend = (hessian_of(self.outer, argument).apply(inside) * inside).sum(axis=1) if self.second_order else 0 * rise
        return float(np.nan_to_num(np.max(bend / (rise + 1e-300) + 0 * rise), nan=np.inf))

    def cost(self, width: int) -> float:
        return 8 + self.outer.cost(self.shift.shape[1]) + sum(i.oracle.cost(i.width) for i in self.inners)

    def merge_key(self) -> Hashable:
        inners = [(inner.oracle.merge_key(), inner.width, inner.factors.shape[1:]) for inner in self.inners]
        return Composition, self.outer.merge_key(), self.has_rest, *inners

    def merged(self, oracles: Sequence[Composition], counts: Sequence[int]) -> Composition:  # type: ignore[override]
        inners = []
        for alike in zip(*(oracle.inners for oracle in oracles), strict=True):
            oracle = alike[0].oracle.merged([inner.oracle for inner in alike], [inner.factors.size for inner in alike])
            inners.append(Inner(oracle, alike[0].width, np.concatenate([inner.factors for inner in alike])))
        outer = self.outer.merged([oracle.outer for oracle in oracles], counts)
        return Composition(outer, inners, np.concatenate([oracle.shift for oracle in oracles]), self.has_rest)

    def take(self, rows: Index) -> Composition:
        inners = [
            Inner(oracle.take(np.arange(factors.size).reshape(factors.shape)[rows].ravel()), width, factors[rows])
            for oracle, width, factors in self.inners
        ]
        return Composition(self.outer.take(rows), inners, self.shift[rows], self.has_rest)

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        if self.second_order and self.width <= WIDEST_HESSIAN:
            barriers.minimize_smooth(self, u, weight)
        elif self.shift.shape[1] > WIDEST_HESSIAN:
            raise NoBarrier(f"{self.formula} would take cones inside cones, where Newton steps need none")
        else:
            self.outer.as_cost(barriers, self._bounded_argument(barriers, u), weight)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        self.outer.as_bound(barriers, self._bounded_argument(barriers, u), level)

    def _bounded_argument(self, barriers: Barriers, u: Affine) -> Affine:
        """The outer argument, with a slack above each inner function."""
        argument = u[:, self._rest :] + self.shift if self.has_rest else Affine.constant(self.shift)
        for (oracle, width, factors), span in zip(self.inners, self._spans, strict=True):
            if not factors.all():
                raise NoBarrier(f"{self.formula} has an inner function without weight, whose slack nothing would hold")
            levels = barriers.slack(np.ones(factors.size))
            oracle.as_bound(barriers, u[:, span].reshape(*((-1,) if oracle.entrywise else (-1, width))), levels)
            argument = argument + (levels.reshape(*factors.shape) * factors).sum()
        return argument.reshape(-1) if self.outer.entrywise else argument
