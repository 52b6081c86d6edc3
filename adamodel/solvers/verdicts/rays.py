"""Whether a ray proves a problem infeasible or unbounded.

Along a chain such as w⁺ ≥ 1.1·w, a false ray fades until its one flaw is tiny beside its largest entry. So each of its
equations must hold beside its own terms. That is the same in any units, and it is checked on the data as posed.
"""

from __future__ import annotations

from dataclasses import replace
from math import inf

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.linops.arrays import scale_explicit
from adamodel.linops.base import LinOp, selection
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import ZERO, PiecewiseLinear
from adamodel.solvers.evidence import EXACT, NOISE, Conflict, flaws, largest
from adamodel.solvers.linsys.once import solve_saddle
from adamodel.solvers.split import Smooth, SplitForm, stacked
from adamodel.solvers.verdicts.bound import independence

LARGEST_REFINED = 5e4  # entries of A


def _extent(function: BlockSum) -> tuple[Array, Array, Array]:
    """The ends of its domain on the entries where that is a box, and which entries those are."""
    lower, upper, boxed = np.full(function.size, -inf), np.full(function.size, inf), np.ones(function.size, dtype=bool)
    for block in function.domain().blocks:
        if isinstance(block.oracle, PiecewiseLinear):
            lower[block.place], upper[block.place] = block.oracle.lower, block.oracle.upper
        else:
            boxed[block.place] = False
    return lower, upper, boxed


def _pooled(function: BlockSum, values: Array) -> Array:
    """Averaged over each row of a set that is round, so that its entries share one size. An exponential's do not."""
    return BlockSum(function.size, [block for block in function.domain().blocks if block.oracle.round]).row_means(
        values
    )


def checked_conflict(split: SplitForm, conflict: Conflict) -> Conflict | None:
    """The conflict, if it is one. Where a domain is a box, its part of the ray and of the margin is found anew."""
    (low, high, boxed_rows), (lower, upper, boxed) = _extent(split.h), _extent(split.g)
    y = np.where(boxed_rows & np.isinf(np.where(conflict.y > 0, high, low)), 0.0, conflict.y)
    push = split.A.adjoint(y)
    terms = np.sqrt(split.A.squared_adjoint(_pooled(split.h, y * y)))
    real = push * (np.abs(push) > EXACT * terms)
    s = np.where(boxed, np.where(np.isinf(np.where(real < 0, upper, lower)), 0.0, -real), conflict.s)
    flaw = largest(flaws(push + s, _pooled(split.g, terms + np.abs(s)), 0.0))
    margin, size = conflict.margin, conflict.terms
    if boxed.all() and boxed_rows.all():
        parts = np.concatenate(
            [v[v != 0] * np.where(v > 0, top, bottom)[v != 0] for v, bottom, top in ((y, low, high), (s, lower, upper))]
        )
        margin, size = -float(parts.sum()), float(np.abs(parts).sum())
    # Nearly dependent columns let x be so large that the rounding of Aᵀy alone could make up the margin.
    rounding = 1e-15 / independence(SplitForm(Smooth(split.size), split.g, split.h, split.A)) if flaw <= EXACT else 0.0
    return Conflict(y, s, margin, size) if flaw <= EXACT and margin > max(10 * flaw, NOISE, rounding) * size else None


def refined_conflict(split: SplitForm, conflict: Conflict) -> Conflict:
    """With the least relative change of y that balances the entries of Aᵀy which no bound takes up."""
    y, A = conflict.y, split.A
    if A.entries > LARGEST_REFINED or not _extent(split.h)[2].all():
        return conflict
    terms = np.sqrt(A.squared_adjoint(y * y))
    rows, columns = np.flatnonzero(y), np.flatnonzero((np.abs(conflict.s) <= 1e-6 * terms) & (terms > 0))
    if not len(columns):
        return conflict
    part = scale_explicit(A.explicit()[rows][:, columns], y[rows], 1 / terms[columns]).T
    ones, none = np.ones(len(rows)), sp.csr_array((len(columns),) * 2)
    change = np.zeros(len(y))
    change[rows] = solve_saddle(sp.diags_array(ones), part, none, 0 * ones, -(part @ ones))[0]
    margin = conflict.margin - largest(change) * conflict.terms
    return replace(conflict, y=y * (1 + change), margin=margin) if largest(change) < 1e-3 else conflict


def _recession(function: BlockSum) -> BlockSum:
    blocks = [block.with_oracle(block.oracle.recession() or ZERO, keep_shift=False) for block in function.blocks]
    return BlockSum(function.size, blocks)


def far_away(split: SplitForm) -> SplitForm:
    """The problem whose objective at d is the slope of this one's at infinity along d."""
    f = split.f
    operators, h = [split.A], _recession(split.h)
    if f.B is not None and f.losses is not None:
        operators.append(f.B)
        h = h.followed_by(_recession(f.losses))
    flat: list[LinOp] = [] if f.Q is None else [f.Q]
    if f.curvature is not None:
        flat.append(selection(np.flatnonzero(f.curvature), f.size))
    for operator in flat:
        operators.append(operator)
        h = h.followed_by(BlockSum(operator.shape[0], [Block(ZERO, slice(0, operator.shape[0]))]))
    return SplitForm(Smooth(f.size, linear=f.linear), _recession(split.g), h, stacked(operators))


def is_descent(far: SplitForm, direction: Array) -> bool:
    """Whether the objective falls without end along the direction, given the problem `far_away`."""
    direction = far.g.domain().prox(direction, 1.0)
    image = far.A.forward(direction)
    nearest = far.h.domain().prox(image, 1.0)
    flaw = largest(flaws(image - nearest, far.h.row_means(np.sqrt(far.A.squared_forward(direction**2))), 0.0))
    linear = np.zeros(1) if far.f.linear is None else far.f.linear * direction
    parts = [
        block.value_near(at) for function, at in ((far.g, direction), (far.h, nearest)) for block in function.blocks
    ]
    slope, size = float(linear.sum()) + sum(parts), float(np.abs(linear).sum()) + sum(map(abs, parts))
    if not (flaw <= EXACT and -slope > max(100 * flaw, NOISE) * size):
        return False
    # Along a curved edge, such as that of t ≤ log(s), a slope that is tiny beside the ray is no slope at all.
    curved = any(block.ties_scales for block in far.g.blocks + far.h.blocks)
    return not curved or far.f.linear is None or -slope > 1e-8 * largest(far.f.linear) * largest(direction)
