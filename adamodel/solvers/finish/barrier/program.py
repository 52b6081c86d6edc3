"""What the oracles of a split form ask of the barrier, gathered into matrices.

    minimize    linear·x + ½ Σ curvature·(x − center)² + ½ xᵀPx + smooth losses
    subject to  s = Gx + offset,  with s ≥ 0 on bounds and inequalities, 0 on equations, and in the cones.

x holds the split's unknowns and then the slacks. G is a signed selection for the bounds, above the matrix A.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.arrays import as_dense, positions, prefers_dense
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.blocks import BlockSum
from adamodel.oracles.signals import Affine
from adamodel.solvers.finish.barrier.cones import Cones, SecondOrder, Semidefinite
from adamodel.solvers.finish.barrier.perspectives import Curves, Exponential, Power
from adamodel.solvers.linsys.saddle import Pattern
from adamodel.solvers.split import SplitForm


class Loss(NamedTuple):
    oracle: Any
    places: Array
    units: Array
    weight: Any


def requests(split: SplitForm, careful: bool) -> Barriers:
    """Raises NoBarrier if an oracle has none."""
    losses = split.f.losses or BlockSum(0)
    mapped = split.h.size + losses.size
    barriers = Barriers(mapped, mapped + split.size, careful)
    for function, first in ((split.h, 0), (losses, split.h.size), (split.g, mapped)):
        for block in function.blocks:
            u = Affine.of((first + positions(block.place)).reshape(block.shape)) * block.scale
            weight = block.weight if isinstance(block.weight, float) else block.weight.ravel()
            block.oracle.as_cost(barriers, u if block.shift is None else u + block.shift, weight)
    return barriers


def _cones(kind: str, width: int, count: int, data: list[Any]) -> Cones:
    if kind == "second-order":
        return SecondOrder(width, count)
    if kind == "semidefinite":
        return Semidefinite(width, count)
    if kind == "power":
        return Power(np.concatenate(data))
    return Exponential(count) if kind == "exponential" else Curves(data[0], count)


class _Rows:
    """Rows of a matrix on the signals, as they come."""

    def __init__(self) -> None:
        self.count = 0
        self.lines, self.ids, self.factors, self.offsets = [], [], [], []  # type: list[Array], list[Array], list[Array], list[Array]

    def add(self, ids: Array, factors: Array, offset: Array) -> None:
        self.put(np.arange(self.count, self.count + len(offset)), ids, factors)
        self.offsets.append(offset)
        self.count += len(offset)

    def put(self, lines: Array, ids: Array, factors: Array) -> None:
        self.lines.append(np.repeat(lines.ravel(), ids.shape[-1]))
        self.ids.append(ids.ravel())
        self.factors.append(factors.ravel())

    def entries(self) -> tuple[Array, Array, Array]:
        none = np.zeros(0, dtype=np.intp)
        lines, ids, factors = (np.concatenate([none, *parts]) for parts in (self.lines, self.ids, self.factors))
        stored = factors != 0
        return lines[stored], ids[stored], factors[stored].astype(float)


class Program:
    """Rows are ordered as bounds, inequalities, equations, cones. The first `signed` of them have s ≥ 0."""

    def __init__(self, split: SplitForm, careful: bool = False) -> None:
        barriers = requests(split, careful)
        self.split, self.mapped = split, barriers.mapped
        rows, lower, upper = self._linear_rows(barriers)
        self.size, self.simple = len(lower), rows.count
        self.cones = [self._add_cones(rows, key[0], members) for key, members in barriers.cones.items()]
        below, above = np.flatnonzero(lower > -np.inf), np.flatnonzero(upper < np.inf)
        self.bounded, self.signs = np.concatenate((below, above)), np.repeat([1.0, -1.0], (len(below), len(above)))
        self.bounds, self.signed = len(self.bounded), len(self.bounded) + self._inequalities
        self.offset = np.concatenate([-lower[below], upper[above], *rows.offsets])
        self._entries = rows.entries()
        self.A = self._matrix(rows.count)
        self._objective(barriers)
        self.has_rotated_cones = barriers.rotated
        self.is_constant = not (self.linear.any() or self.curvature.any() or self.losses or self.P is not None)
        self.degree = self.signed + sum(cone.degree * cone.count for cone in self.cones)

    def _linear_rows(self, barriers: Barriers) -> tuple[_Rows, Array, Array]:
        """A range on one unknown is a bound. A row with two ends becomes an equation with a bounded slack."""
        mapped, size = self.mapped, barriers.count - self.mapped
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        rows, equations = _Rows(), []
        for u, low, high in barriers.ranges:
            ids, factors = u.ids, u.factors
            if u.terms == 1 and ids.min() >= mapped and factors.all():
                ends = low / factors[:, 0], high / factors[:, 0]
                np.maximum.at(lower, ids[:, 0] - mapped, np.where(factors[:, 0] > 0, *ends))
                np.minimum.at(upper, ids[:, 0] - mapped, np.where(factors[:, 0] > 0, *ends[::-1]))
                continue
            has_low, has_high = low > -np.inf, high < np.inf
            for chosen, sign, end in ((has_low & ~has_high, 1.0, low), (has_high & ~has_low, -1.0, high)):
                if chosen.any():
                    rows.add(ids[chosen], sign * factors[chosen], -sign * end[chosen])
            if (chosen := has_low & has_high).any():
                equations.append((ids[chosen], factors[chosen], low[chosen], high[chosen]))
        self._inequalities = rows.count
        if len(fixed := np.flatnonzero(lower == upper)):
            rows.add(mapped + fixed[:, None], np.ones((len(fixed), 1)), -lower[fixed])
            lower[fixed], upper[fixed] = -np.inf, np.inf
        for ids, factors, low, high in equations:
            ranged, first = np.flatnonzero(low != high), rows.count
            rows.add(ids, factors, np.where(low == high, -low, 0.0))
            if len(ranged):
                units = np.abs(factors[ranged]).sum(axis=1) + ~factors[ranged].any(axis=1)
                rows.put(first + ranged, mapped + len(lower) + np.arange(len(ranged))[:, None], -units)
                lower, upper = np.append(lower, low[ranged] / units), np.append(upper, high[ranged] / units)
        return rows, lower, upper

    @staticmethod
    def _add_cones(rows: _Rows, kind: str, members: list[tuple[Affine, Any]]) -> Cones:
        """A group is stored entry by entry, so that NumPy's inner loops run over the cones."""
        offsets = np.concatenate([u.offset for u, _ in members])
        cones = _cones(kind, offsets.shape[1], len(offsets), [data for _, data in members])
        cones.rows, first = slice(rows.count, rows.count + offsets.size), 0
        for u, _ in members:
            rows.put(cones.places.T[first : (first := first + u.shape[0])], u.ids, u.factors)
        rows.offsets.append(offsets.T.ravel())
        rows.count += offsets.size
        return cones

    def _maps(self) -> list[Explicit]:
        return [op.explicit() for op in (self.split.A, self.split.f.B) if op is not None and op.shape[0]]

    def _matrix(self, height: int) -> Explicit:
        lines, ids, factors = self._entries
        count = self.mapped + self.size
        if height * count <= 20_000:  # then SciPy's overhead would be all the work
            rows = np.bincount(lines * count + ids, factors, height * count).reshape(height, count) + 0.0
            dense = rows[:, self.mapped :]
            if self.mapped:
                dense[:, : self.split.size] += rows[:, : self.mapped] @ np.concatenate(
                    list(map(as_dense, self._maps()))
                )
            stored = dense != 0
            starts = np.append(0, np.cumsum(stored.sum(axis=1)))
            return sp.csr_array((dense[stored], stored.nonzero()[1], starts), shape=dense.shape)
        maps = [sp.csr_array(matrix) for matrix in self._maps()]
        lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in maps), np.ones(self.size, dtype=int)])
        values = np.concatenate([*(matrix.data for matrix in maps), np.ones(self.size)])
        indices = np.concatenate([*(matrix.indices for matrix in maps), np.arange(self.size)])
        signals = sp.csr_array((values, indices, np.cumsum(lengths)), shape=(self.mapped + self.size, self.size))
        matrix = sp.csr_array((factors, (lines, ids)), shape=(height, signals.shape[0])) @ signals
        matrix.sort_indices()
        return matrix

    def _objective(self, barriers: Barriers) -> None:
        split, mapped, size = self.split, self.mapped, self.size
        f, count = split.f, split.size
        self._costs = np.zeros(mapped + size)
        for u in barriers.costs:
            np.add.at(self._costs, u.ids.ravel(), u.factors.ravel())
        self.constant = f.constant + sum(float(u.offset.sum()) for u in barriers.costs)
        self.linear = self._costs[mapped:].copy()
        for operator, costs in ((split.A, self._costs[: split.h.size]), (f.B, self._costs[split.h.size : mapped])):
            if operator is not None and costs.any():
                self.linear[:count] += operator.adjoint(costs)
        self.curvature, self.center = np.zeros((2, size))
        for own, given in ((self.linear, f.linear), (self.curvature, f.curvature), (self.center, f.center)):
            own[:count] += 0.0 if given is None else given
        for u, weight in barriers.squares:  # two squares of one unknown are one about their weighted mean
            places, factors = u.ids.ravel() - mapped, u.factors.ravel()
            old, new, center = self.curvature[places], 2 * weight.ravel() * factors**2, -u.offset.ravel() / factors
            share, apart = new / (old + new), center - self.center[places]
            self.constant += 0.5 * float((old * share) @ apart**2)
            self.curvature[places], self.center[places] = old + new, self.center[places] + share * apart
        self.losses = [Loss(oracle, u.ids[..., 0] - mapped, u.factors[..., 0], w) for oracle, u, w in barriers.losses]
        self.P: Explicit | None = None
        if f.Q is not None:
            self.P = sp.csr_array(f.Q.explicit(), copy=True)
            self.P.resize((size, size))
            if prefers_dense(self.P.shape, self.P.nnz) and 4 * self.P.nnz > size * size:
                self.P = self.P.toarray()

    def pattern(self) -> Pattern:
        held = self.curvature > 0
        held[self.bounded] = True
        for loss in self.losses:
            held[loss.places] = True
        blocks = [loss.places for loss in self.losses if not loss.oracle.entrywise]
        return Pattern(self.A, self.P, held, np.arange(self.simple) < self._inequalities, blocks, self.cones)

    def value(self, x: Array) -> float:
        total = self.constant + self.linear @ x + 0.5 * (self.curvature @ (x - self.center) ** 2)
        for oracle, places, units, weight in self.losses:
            total += np.sum(weight * oracle.value(units * x[places]))
        return float(total if self.P is None else total + 0.5 * (x @ (self.P @ x)))

    def gradient(self, x: Array) -> Array:
        gradient = self.linear + self.curvature * (x - self.center)
        for oracle, places, units, weight in self.losses:
            gradient[places] += (weight * (units * oracle.gradient(units * x[places])).T).T
        return gradient if self.P is None else gradient + self.P @ x

    def hessian(self, x: Array) -> tuple[Array, list[Array]]:
        """Apart from P: its diagonal, and its dense blocks."""
        diagonal, blocks = self.curvature.copy(), []
        for oracle, places, units, weight in self.losses:
            curvature = oracle.hessian(units * x[places])
            if oracle.entrywise:
                diagonal[places] += weight * units**2 * curvature.diagonal + 1e-30
            else:
                factors = np.reshape(weight, (-1, 1, 1)) * units[:, :, None] * units[:, None, :]
                blocks.append(curvature.dense(*places.shape) * factors)
        return diagonal, blocks

    def multipliers(self, z: Array, with_costs: bool = True) -> tuple[Array, Array]:
        """The multipliers of the split's Ax and x, for the multipliers z of the program."""
        lines, ids, factors = self._entries
        pushes = factors * z[self.bounds :][lines]
        total = 0.0 - np.bincount(ids, pushes, len(self._costs))
        total[self.mapped :] -= np.bincount(self.bounded, self.signs * z[: self.bounds], self.size)
        if with_costs:
            total += self._costs
        else:  # in a ray, a multiplier that is only the rounding of its parts is none
            total *= np.abs(total) > 1e-11 * np.bincount(ids, np.abs(pushes), len(total))
        return total[: self.split.h.size], total[self.mapped : self.mapped + self.split.size]
