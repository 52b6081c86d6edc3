"""A change of basis for unknowns that nothing constrains or penalizes.

Nearly dependent columns, as in a polynomial fit, leave directions so flat that a small residual says nothing about
the distance to the optimum. No diagonal scaling helps. Free unknowns can be mixed at will, though, so they are
replaced by ones whose columns are orthonormal. They are also moved to take up any huge common offset.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from adamodel._typing import Array
from adamodel.linops.arrays import as_dense, compact, positions
from adamodel.linops.base import CHUNK_ENTRIES, Framed, LinOp, Matrix, Sum, settled
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.prepare.scaling import Scaling, nominal_curvature
from adamodel.solvers.split import SplitForm, stacked

MOST_UNKNOWNS = 600
MOST_OPERATIONS = 3e10
ILL_CONDITIONED = 1e6  # of the Gram matrix with unit diagonal
RANK_TOLERANCE = 1e-13  # smaller singular values are rounding, as numpy.linalg.lstsq also takes them to be


@dataclass
class Whitening:
    """x[free] = origin + basis @ w, and `split` is the problem in w."""

    free: Array
    origin: Array
    basis: Array
    split: SplitForm

    def primal(self, w: Array) -> Array:
        x = w.copy()
        x[self.free] = self.origin + self.basis @ w[self.free]
        return x

    def direction(self, w: Array) -> Array:
        x = w.copy()
        x[self.free] = self.basis @ w[self.free]
        return x

    def reduce(self, x: Array, y: Array) -> tuple[Array, Array]:
        w = x.copy()
        if x[self.free].any():
            lengths = np.linalg.norm(self.basis, axis=1)
            w[self.free] = np.linalg.solve(self.basis / lengths[:, None], (x[self.free] - self.origin) / lengths)
        return w, y

    def multipliers(self, y: Array, s: Array) -> tuple[Array, Array]:
        s = s.copy()
        s[self.free] = 0.0
        return y, s


def cancelling_product(left: Array, right: Array) -> Array:
    """left @ right with about six more digits, since it cancels as many as the columns of `left` have in common.

    Plain rounding would change the problem by far more than a proof allows, and could give an infeasible one a
    solution. The leading bits of the two factors multiply without any rounding (Ozaki and others, 2012).
    """
    units = np.ldexp(1.0, np.frexp(np.abs(right).max(axis=1))[1])
    left, right, bits = left * units, right / units[:, None], (53 - len(right).bit_length()) // 2

    def leading(matrix: Array, axis: int) -> Array:
        places = bits - np.frexp(np.abs(matrix).max(axis=axis, keepdims=True))[1]
        return np.ldexp(np.round(np.ldexp(matrix, places)), -places)

    left_head, right_head = leading(left, 1), leading(right, 0)
    return left_head @ right_head + (left_head @ (right - right_head) + (left - left_head) @ right)


def free_unknowns(split: SplitForm) -> Array:
    free = np.ones(split.size, dtype=bool)
    for block in split.g.blocks:
        oracle = block.oracle
        if isinstance(oracle, PiecewiseLinear):
            flat = (oracle.left == 0) & (oracle.right == 0)
            free[block.place] = flat & (oracle.lower == -np.inf) & (oracle.upper == np.inf)
        else:
            free[block.place] = False
    if split.f.curvature is not None:
        free &= split.f.curvature == 0
    if split.f.Q is not None and free.any():
        free &= split.f.Q.squared_forward(np.ones(split.size)) == 0
    return np.flatnonzero(free)


class FreeColumns:
    """The free columns of A and B, with rows weighted as the solver will see them; and their factor, found once."""

    def __init__(self, split: SplitForm, balanced: Scaling, free: Array) -> None:
        f, self.free = split.f, free
        self.operators = [op for op in (split.A, f.B) if op is not None and op.shape[0]]
        # The scale of an epigraph's level is not settled yet. So it has no say in the origin, and no basis is chosen.
        levels = _level_rows(split.h)
        weights = [balanced.rows * ~levels]
        if f.B is not None and f.losses is not None:
            roots = np.sqrt(nominal_curvature(f.losses))
            if split.has_h:  # on a par with the rows of A, which have unit length
                roots *= np.sqrt(f.losses.size / (roots * roots @ f.B.squared_forward(balanced.columns**2)))
            weights.append(roots)
        self.weights = np.concatenate(weights)
        whole = len(free) == split.size
        self.columns = stacked([op if whole else settled(op.columns(compact(free))) for op in self.operators])
        self.gram = self.columns.gram(self.weights**2)
        lengths = np.sqrt(self.gram.diagonal())
        self.units = 1 / np.where(lengths > 0, lengths, 1.0)
        normalized = self.gram * self.units * self.units[:, None]
        normalized.ravel()[:: len(free) + 1] = 1.0
        self.factor, failure = lapack.dpotrf(normalized, lower=True)
        self.basis: Array | None = None
        if failure or lapack.dpocon(self.factor, np.abs(normalized).sum(axis=0).max(), "L")[0] < 1 / ILL_CONDITIONED:
            self.basis, self.rank = (None, 0) if levels.any() else self._orthonormalizer()
            if self.basis is None:
                self.factor = lapack.dpotrf(normalized + 1e-12 * np.eye(len(free)), lower=True)[0]
        self._whitened: list[LinOp] | None = None

    def _orthonormalizer(self) -> tuple[Array | None, int]:
        """From a QR factorization, a chunk of rows at a time. None if exact dependence is all that is wrong."""
        height, width = self.columns.shape
        triangle, step = np.zeros((width, width)), max(CHUNK_ENTRIES // width, 4 * width)
        for start in range(0, height, step):
            span = slice(start, min(start + step, height))
            chunk = as_dense(self.columns.rows(span).explicit()) * self.weights[span, None] * self.units
            triangle = np.asarray(np.linalg.qr(np.concatenate([triangle, chunk]), mode="r"))
        _, singular, rotation = np.linalg.svd(triangle)
        rank = int((singular > RANK_TOLERANCE * singular[0]).sum())
        if not rank or (singular[0] / singular[rank - 1]) ** 2 < ILL_CONDITIONED:
            return None, rank
        singular[rank:] = singular[0]
        return self.units[:, None] * rotation.T / singular, rank

    def fit(self, targets: Array) -> Array:
        """The free unknowns that bring the rows nearest their targets."""
        pull = self.columns.adjoint(self.weights**2 * targets)
        if self.basis is not None:
            return self.basis[:, : self.rank] @ (self.basis[:, : self.rank].T @ pull)
        return self.units * lapack.dpotrs(self.factor, self.units * pull, lower=True)[0]

    def whitened(self) -> list[LinOp]:
        if self._whitened is None:
            self._whitened = (
                self.operators if self.basis is None else [self._replaced(op, self.basis) for op in self.operators]
            )
        return self._whitened

    def _replaced(self, operator: LinOp, basis: Array) -> LinOp:
        free, (height, step) = operator.columns(compact(self.free)), (operator.shape[0], CHUNK_ENTRIES // len(basis))
        chunks = (free.rows(slice(start, min(start + step, height))) for start in range(0, height, step))
        product = np.concatenate([cancelling_product(as_dense(chunk.explicit()), basis) for chunk in chunks])
        product[:, self.rank :] = 0.0  # or scaling would blow the rounding there up to full size
        others = np.setdiff1d(np.arange(operator.shape[1]), self.free)
        if not len(others):
            return Matrix(product)
        parts = [(Matrix(product), self.free), (operator.columns(others), others)]
        return settled(Sum([Framed(part, operator.shape, source=compact(place)) for part, place in parts]))


def applies(split: SplitForm, free: Array) -> bool:
    operators = [op for op in (split.A, split.f.B) if op is not None]
    height = sum(op.shape[0] for op in operators)
    # The Gram matrix must be a small part of the work, which rules out a few free unknowns in a sparse program.
    dense_enough = height * len(free) <= 30 * sum(op.entries for op in operators) + 1e4
    fits = 0 < len(free) <= min(MOST_UNKNOWNS, height) and height * len(free) ** 2 <= MOST_OPERATIONS
    return fits and dense_enough and all(op.sliceable for op in operators)


def _level_rows(h: BlockSum) -> Array:
    levels = np.zeros(h.size, dtype=bool)
    for block in h.blocks:
        if block.oracle.level_entries:
            levels[positions(block.place)[block.width - 1 :: block.width]] = True
    return levels


def _targets(function: BlockSum) -> Array:
    """For each row, where its function has its kink, its bound or its origin."""
    targets = np.zeros(function.size)
    for block in function.blocks:
        oracle = block.oracle
        if isinstance(oracle, PiecewiseLinear):
            bound = np.where(oracle.lower > -np.inf, oracle.lower, np.where(oracle.upper < np.inf, oracle.upper, 0.0))
            targets[block.place] = np.where(oracle.left < oracle.right, oracle.kink, bound)
        elif block.shift is not None:
            targets[block.place] = (-block.shift / block.scale).ravel()
    return targets


def _translated(function: BlockSum, offset: Array) -> BlockSum:
    """z ↦ function(z + offset)."""
    blocks = [Block(b.oracle, b.place, b.width, b.scale, b.argument(offset), b.weight) for b in function.blocks]
    return BlockSum(function.size, blocks)


def whiten(split: SplitForm, columns: FreeColumns) -> Whitening | None:
    """None if the problem is as good as it is."""
    f, h, free = split.f, split.h, columns.free
    origin = np.zeros(len(free))
    targets = _targets(h) if f.losses is None else np.concatenate([_targets(h), _targets(f.losses)])
    if targets.any():
        fitted = columns.fit(targets)
        image = columns.columns.forward(fitted)
        left = np.linalg.norm(columns.weights * (targets - image)) / np.linalg.norm(columns.weights * targets)
        if 1e-9 < left < 1e-3:  # a smaller remainder is lost in the rounding of the user's own expression
            origin, h = fitted, _translated(h, image[: h.size])
            constant = f.constant + (0.0 if f.linear is None else float(f.linear[free] @ origin))
            f = replace(
                f, constant=constant, losses=None if f.losses is None else _translated(f.losses, image[h.size :])
            )
    if columns.basis is None:
        return Whitening(free, origin, np.eye(len(free)), SplitForm(f, split.g, h, split.A)) if origin.any() else None
    operators, linear = columns.whitened(), None if f.linear is None else f.linear.copy()
    if linear is not None:
        cost = cancelling_product(linear[None, free], columns.basis)[0]
        cost[columns.rank :] *= np.abs(cost[columns.rank :]) > 1e-10 * (
            np.abs(linear[free]) @ np.abs(columns.basis[:, columns.rank :])
        )
        linear[free] = cost
    f = replace(f, linear=linear, B=None if f.B is None else operators[-1])
    return Whitening(free, origin, columns.basis, SplitForm(f, split.g, h, operators[0] if split.has_h else split.A))
