"""Oracles placed on parts of one long vector, shifted, scaled and weighted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.linops.arrays import compact, positions
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.piecewise import PiecewiseLinear


def _part(values: Numbers, rows: Index) -> Numbers:
    return values if values is None or isinstance(values, float) else values[rows]


class Block:
    """z ↦ Σ weight · φ(scale · z[place] + shift), over `count` rows of `width` entries.

    For an entrywise φ everything is flat. Otherwise `scale` and `weight` are floats or of shape (count, 1), and
    `shift` is None or of shape (count, width).
    """

    def __init__(
        self,
        oracle: Oracle,
        place: Index,
        width: int = 1,
        scale: Numbers = 1.0,
        shift: Numbers = None,
        weight: Numbers = 1.0,
    ) -> None:
        self.size = place.stop - place.start if isinstance(place, slice) else len(place)
        self.place, self.width, self.count = place, width, self.size // width
        self.shape = (self.size,) if oracle.entrywise else (self.count, width)
        self.untouched = shift is None and isinstance(scale, float) and scale == 1.0
        if isinstance(oracle, PiecewiseLinear) and not (self.untouched and isinstance(weight, float) and weight == 1.0):
            oracle = oracle.composed(scale, 0.0 if shift is None else shift, weight)
            scale, shift, weight, self.untouched = 1.0, None, 1.0, True
        self.oracle, self.scale, self.shift, self.weight = oracle, scale, shift, weight
        # NumPy is several times slower at broadcasting a column along short rows.
        narrow = not (oracle.entrywise or isinstance(scale, float)) and width <= 8 and self.count > 64
        self._entry_scale = np.broadcast_to(scale, self.shape).copy() if narrow else scale
        self.slope_factor = weight * scale
        self.curvature_factor = self.slope_factor * scale

    @property
    def ties_scales(self) -> bool:
        """Whether the entries of a row can only be scaled together."""
        return not (self.oracle.entrywise or isinstance(self.oracle, CutBox))

    def with_oracle(self, oracle: Oracle, keep_shift: bool = True) -> Block:
        """Another function of the same argument. An entrywise one may stand for one that was row-wise."""
        scale, shift, weight = self.scale, self.shift if keep_shift else None, self.weight
        if oracle.entrywise and not self.oracle.entrywise:
            scale, shift, weight = (self.flat(values) for values in (scale, shift, weight))
        return Block(oracle, self.place, 1 if oracle.entrywise else self.width, scale, shift, weight)

    def moved(self, place: Index) -> Block:
        return Block(self.oracle, place, self.width, self.scale, self.shift, self.weight)

    def flat(self, values: Numbers) -> Numbers:
        """Values that broadcast against this block, with one for each entry. A float stays a float."""
        if values is None or isinstance(values, float):
            return values
        return values.ravel() if values.size == self.size else np.broadcast_to(values, self.shape).ravel()

    def argument(self, z: Array) -> Array:
        u = z[self.place].reshape(self.shape)
        if self.untouched:
            return u
        return self._entry_scale * u if self.shift is None else self._entry_scale * u + self.shift

    def value(self, z: Array) -> float:
        return 0.0 if self.oracle.indicator else self._total(self.argument(z))

    def value_near(self, z: Array) -> float:
        """The value at a prox, which mapping back and forth may have rounded to just outside the domain."""
        value = self.value(z)
        return value if self.oracle.finite or value < np.inf else self._total(self.oracle.prox(self.argument(z), 1e-30))

    def _total(self, u: Array) -> float:
        values = self.oracle.value(u)
        return float(self.weight * values.sum() if isinstance(self.weight, float) else values @ self.weight.ravel())

    def gradient(self, z: Array) -> Array:
        return (self.slope_factor * self.oracle.gradient(self.argument(z))).ravel()

    def hessian(self, z: Array) -> Curvature:
        return self.oracle.hessian(self.argument(z)).affine(self.curvature_factor)

    def row_step(self, step: Numbers) -> Numbers:
        """This block's part of a flat step, which is equal along each row that is not entrywise."""
        if isinstance(step, float):
            return step
        return step[self.place] if self.oracle.entrywise else step[self.place][:: self.width, None]

    def prox(self, v: Array, step: Numbers) -> tuple[Array, tuple[Any, ...]]:
        """This block's entries of the prox, and the arguments that give its Jacobian."""
        u, inner_step = self.argument(v), self.row_step(step) * self.curvature_factor
        inner = self.oracle.prox(u, inner_step)
        outer = inner if self.untouched else (inner if self.shift is None else inner - self.shift) / self._entry_scale
        return outer.ravel(), (u, inner_step, inner)

    def rescaled(self, factors: Array | None, gain: float) -> Block:
        """z ↦ gain · self(factors · z)."""
        oracle, weight = self.oracle, 1.0 if self.oracle.indicator else self.weight * gain
        if factors is None:
            return Block(oracle, self.place, self.width, self.scale, self.shift, weight)
        own = factors[self.place].reshape(self.shape)
        if isinstance(oracle, CutBox):
            return Block(oracle.composed(own.ravel()), self.place, self.width)
        if oracle.entrywise:
            return Block(oracle, self.place, 1, self.scale * own, self.shift, weight)
        shift = self.shift
        if oracle.keeps_congruence and shift is not None:
            shift = shift * (own[:, :1] / own)
        if oracle.level_entries:
            # φ(α·u) ≤ β·t says (α/β)·φ(α·u) ≤ α·t, so the level can have its own scale.
            ratio = own[:, :1] / own[:, -1:]
            oracle = oracle.reweighted(ratio)  # type: ignore[attr-defined]
            shift = None if shift is None else np.concatenate([shift[:, :-1], shift[:, -1:] * ratio], axis=1)
        return Block(oracle, self.place, self.width, self.scale * own[:, :1], shift, weight)

    def take(self, rows: Array, place: Index) -> Block:
        """Some of the rows, at a new place."""
        parts = (_part(values, rows) for values in (self.scale, self.shift, self.weight))
        return Block(self.oracle.take(rows), place, self.width, *parts)

    def microseconds(self, gradient: bool = False) -> float:
        """A rough price of one prox or gradient, from structure alone so that solves are deterministic."""
        passes = self.oracle.cost(self.width)
        if gradient and self.oracle.entrywise:  # a formula, where the prox may be a root finding
            passes = min(passes, 8.0)
        return 3 + passes * (0.7 + 7e-4 * self.size)


class BlockCurvature:
    """A block-diagonal symmetric matrix: a flat diagonal, plus whatever some blocks have beyond theirs."""

    def __init__(self, diagonal: Array, extras: Sequence[tuple[Block, Curvature]] = ()) -> None:
        self.diagonal, self.extras = diagonal, extras

    @staticmethod
    def of(size: int, elsewhere: float, parts: Sequence[tuple[Block, Curvature]]) -> BlockCurvature:
        diagonal, extras = np.full(size, elsewhere), []
        for block, curvature in parts:
            diagonal[block.place] = block.flat(curvature.diagonal)
            if not curvature.is_diagonal:
                extras.append((block, Curvature(0.0, curvature.factors, curvature.product, curvature.gain)))
        return BlockCurvature(diagonal, extras)

    def affine(self, factor: Numbers, shift: Numbers = 0.0) -> BlockCurvature:
        """factor · self + shift · I, where a flat factor is equal along each row that is not entrywise."""
        extras = [(block, extra.affine(block.row_step(factor))) for block, extra in self.extras]
        return BlockCurvature(factor * self.diagonal + shift, extras)

    def apply(self, direction: Array) -> Array:
        result = self.diagonal * direction
        for block, extra in self.extras:
            result[block.place] += extra.apply(direction[block.place].reshape(block.shape)).ravel()
        return result


class BlockSum:
    """A sum of blocks on disjoint parts of a vector of length `size`. It is zero on the entries no block holds."""

    def __init__(self, size: int, blocks: Sequence[Block] = ()) -> None:
        self.size, self.blocks = size, list(blocks)
        self._single = len(blocks) == 1 and isinstance(blocks[0].place, slice) and blocks[0].size == size

    def value(self, z: Array) -> float:
        """Indicators and bounds count as zero."""
        return sum((block.value(z) for block in self.blocks), 0.0)

    def gradient(self, z: Array) -> Array:
        if self._single:
            return self.blocks[0].gradient(z)
        gradient = np.zeros(self.size)
        for block in self.blocks:
            gradient[block.place] = block.gradient(z)
        return gradient

    def hessian(self, z: Array) -> BlockCurvature:
        return BlockCurvature.of(self.size, 0.0, [(block, block.hessian(z)) for block in self.blocks])

    def prox(self, v: Array, step: Numbers) -> Array:
        return self.traced_prox(v, step)[0]

    def traced_prox(self, v: Array, step: Numbers) -> tuple[Array, list[Any]]:
        """The prox, and a trace from which `prox_jacobian` needs no second prox."""
        if self._single:
            result, trace = self.blocks[0].prox(v, step)
            return result, [trace]
        result, traces = v.copy() if self.blocks else v, []
        for block in self.blocks:
            result[block.place], trace = block.prox(v, step)
            traces.append(trace)
        return result, traces

    def prox_jacobian(self, traces: list[Any]) -> BlockCurvature:
        parts = [(block, block.oracle.prox_jacobian(*trace)) for block, trace in zip(self.blocks, traces, strict=True)]
        return BlockCurvature.of(self.size, 1.0, parts)

    def rescaled(self, factors: Array | None, gain: float) -> BlockSum:
        return BlockSum(self.size, [block.rescaled(factors, gain) for block in self.blocks])

    def domain(self) -> BlockSum:
        pairs = [(block, block.oracle.domain()) for block in self.blocks]
        return BlockSum(self.size, [block.with_oracle(domain) for block, domain in pairs if domain is not None])

    def followed_by(self, other: BlockSum) -> BlockSum:
        """The function of this one's argument and the other's, stacked."""
        moved = [block.moved(compact(positions(block.place) + self.size)) for block in other.blocks]
        return BlockSum(self.size + other.size, self.blocks + moved)

    def restricted(self, kept: Array) -> BlockSum:
        """The function of the entries where the mask `kept` is set, which must hold whole rows."""
        renumbered, blocks = np.cumsum(kept) - 1, []
        for block in self.blocks:
            places = positions(block.place).reshape(block.count, block.width)
            rows = np.flatnonzero(kept[places[:, 0]])
            if len(rows):
                blocks.append(block.take(rows, compact(renumbered[places[rows]].ravel())))
        return BlockSum(int(renumbered[-1]) + 1, blocks)

    def row_means(self, values: Array) -> Array:
        """Flat values, averaged over each row whose entries can only be scaled together."""
        tied = [block for block in self.blocks if block.ties_scales]
        values = values.copy() if tied else values
        for block in tied:
            values[block.place] = (values[block.place].reshape(block.shape).sum(axis=1) / block.width).repeat(
                block.width
            )
        return values

    def microseconds(self, gradient: bool = False) -> float:
        return sum(block.microseconds(gradient) for block in self.blocks)
