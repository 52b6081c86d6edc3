"""Diagonal scaling, so that neither the methods nor the stopping test depend on the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Numbers
from adamodel.linops.base import LinOp, Matrix
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.prepare.congruence import congruence_units
from adamodel.solvers.split import Point, Smooth, SplitForm

PASSES = 4
STALE_SLOPE = 30.0


@dataclass
class Scaling:
    """The scaled problem has x = columns · x̃, z̃ = rows · z, and `gain` times the objective."""

    columns: Array
    rows: Array
    gain: float = 1.0
    empty_rows: Numbers = False  # constant rows say nothing about x, so they stay in the user's units

    @staticmethod
    def identity(split: SplitForm) -> Scaling:
        return Scaling(np.ones(split.size), np.ones(split.h.size))

    def inverse(self) -> Scaling:
        return Scaling(1 / self.columns, 1 / self.rows, 1 / self.gain)

    def apply(self, split: SplitForm) -> SplitForm:
        return SplitForm(
            split.f.rescaled(self.columns, self.gain),
            split.g.rescaled(self.columns, self.gain),
            split.h.rescaled(1 / self.rows, self.gain),
            split.A.scaled(self.rows, self.columns) if split.has_h else split.A,
        )

    def scaled_start(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x / self.columns, self.gain * y / self.rows

    def primal(self, x: Array, split: SplitForm, scaled: SplitForm) -> Array:
        """x in the user's units. An entry on a bound or a kink lands on it exactly."""
        result = self.columns * x
        for block, scaled_block in zip(split.g.blocks, scaled.g.blocks, strict=True):
            oracle = block.oracle
            if isinstance(oracle, PiecewiseLinear | CutBox):
                part, entries = result[block.place], x[block.place]
                for name in ("lower", "upper") if oracle.indicator else ("kink", "lower", "upper"):
                    part = np.where(entries == getattr(scaled_block.oracle, name), getattr(oracle, name), part)
                result[block.place] = np.minimum(np.maximum(part, oracle.lower), oracle.upper)
        return result

    def duals(self, point: Point) -> tuple[Array, Array]:
        """y and s in the user's units."""
        return self.rows * point.y / self.gain, point.s / (self.columns * self.gain)

    def unscaled(self, point: Point) -> Point:
        """The same evidence in the user's units."""
        back = 1 / (self.columns * self.gain)
        return Point(
            self.columns * point.x,
            self.columns * point.origin,
            point.stepsize * self.columns / back,
            back * point.gradient,
            self.rows * point.y / self.gain,
            point.z / self.rows,
            point.Ax / self.rows,
            None if point.Aty is None else back * point.Aty,
        )


def nominal_curvature(losses: BlockSum) -> Array:
    """For each row of B, the curvature that its weight alone gives it."""
    weights = np.zeros(losses.size)
    for block in losses.blocks:
        weights[block.place] = block.flat(block.curvature_factor)
    return weights


def curvature_diagonal(f: Smooth, loss_curvature: Array | None = None) -> Array:
    """About the diagonal of the Hessian of f."""
    diagonal = np.zeros(f.size) if f.curvature is None else f.curvature
    if f.Q is not None:
        explicit = isinstance(f.Q, Matrix) or f.Q.sliceable
        diagonal = diagonal + (
            np.abs(f.Q.explicit().diagonal()) if explicit else np.sqrt(f.Q.squared_forward(np.ones(f.size)))
        )
    if f.B is not None and f.losses is not None:
        diagonal = diagonal + f.B.squared_adjoint(
            nominal_curvature(f.losses) if loss_curvature is None else loss_curvature
        )
    return diagonal


def level_slopes(h: BlockSum) -> Array:
    """For each row of a scaled h, 1; but on the level of an epigraph that is badly scaled near zero, the slope there.

    A barrier is steep at its edge and a square is flat at its bottom, whatever the units. So a slope counts only as
    far as it also holds at a distance 1 to either side.
    """
    slopes = np.ones(h.size)
    for block in h.blocks:
        if not block.oracle.level_entries:
            continue
        u, own = block.argument(np.zeros(h.size))[:, :-1], np.ones(block.shape)
        logs = np.log(block.oracle.slope(u))  # type: ignore[attr-defined]
        if not (np.abs(logs) < np.log(STALE_SLOPE)).all():
            probes = [logs, *(np.log(block.oracle.slope(u + side * block.scale)) for side in (1, -1))]  # type: ignore[attr-defined]
            # An exponential's tail is flat in any units, so a small slope must hold near the origin too.
            central = np.log(block.oracle.slope(np.broadcast_to(np.abs(block.scale), u.shape)))  # type: ignore[attr-defined]
            agreed = np.clip(0.0, np.fmin.reduce(probes), np.fmax.reduce([*probes, central]))
            own[:, -1:] = np.where((np.abs(agreed) > np.log(STALE_SLOPE)) & (np.abs(agreed) < 200), np.exp(agreed), 1.0)
            slopes[block.place] = own.ravel()
    return slopes


def level_ratios(h: BlockSum, rows: Array) -> Array:
    """For each row, 1; but on the level of an epigraph, the slope that the row scales `rows` were chosen for."""
    ratios = np.ones(h.size)
    for block in h.blocks:
        if block.oracle.level_entries:
            own = rows[block.place].reshape(block.shape)
            ratios[block.place] = (own[:, :1] / own).ravel()
    return ratios


def balance(split: SplitForm, diagonal: Array, slopes: Array) -> Scaling:
    """Equilibrate A and the curvature `diagonal` of f. This is the part that reads the data."""
    if split.has_h:
        return _equilibrate(split, diagonal, slopes)
    return Scaling(_inverse_roots(split.g.row_means(diagonal), None), np.ones(0))


def normalized(balanced: Scaling, split: SplitForm, diagonal: Array) -> Scaling:
    """Bring typical entries of x and y near 1."""
    primal = _typical_primal(split, np.where(balanced.empty_rows, 0.0, balanced.rows), balanced.columns, diagonal)
    rows, columns = np.where(balanced.empty_rows, 1.0, balanced.rows / primal), balanced.columns * primal
    return Scaling(columns, rows, 1 / _typical_slope(split, rows, columns, diagonal))


def _inverse_roots(squares: Array, otherwise: float | None = 1.0) -> Array:
    """1/√squares. Where there is nothing to normalize: `otherwise`, or a typical value for None."""
    if squares.min(initial=1.0) > 0:
        return 1 / np.sqrt(squares)
    present = squares > 0
    filler = otherwise if otherwise is not None else _middle([squares]) or 1.0
    return 1 / np.sqrt(np.where(present, squares, filler))


def _equilibrate(split: SplitForm, diagonal: Array, slopes: Array) -> Scaling:
    """Alternate between unit rows and unit columns, in the 2-norm, which needs only products with the squares."""
    A, curved = split.A, bool(diagonal.any())
    columns, row_units = congruence_units(split)
    rows, inside_cones = 1 / (slopes * row_units), columns
    column_squares = A.squared_adjoint(rows * rows)
    if _is_uneven(column_squares) or _is_uneven(rows * rows * A.squared_forward(columns)):
        columns = _log_balanced_columns(split, diagonal, 100)
        columns = np.exp(split.g.row_means(np.log(columns / inside_cones))) * inside_cones
    for _ in range(PASSES if A.entries < 1e6 else 2):
        rows = rows * _inverse_roots(split.h.row_means(rows * rows * A.squared_forward(columns * columns)))
        squares = columns * columns * A.squared_adjoint(rows * rows)
        if curved:
            own = columns * columns * diagonal
            squares = squares + own * ((_middle([squares]) or 1.0) / _middle([own]))
        squares = split.g.row_means(squares)
        columns = columns * _inverse_roots(squares / (_middle([squares]) or 1.0))
    squares = split.h.row_means(rows * rows * A.squared_forward(columns * columns))
    return Scaling(columns, rows * _inverse_roots(squares), empty_rows=squares == 0)


def _is_uneven(squares: Array) -> bool:
    largest = squares.max(initial=0.0)
    return bool(((squares < 1e-4 * largest) & (squares > 0)).any())


def _log_balanced_columns(split: SplitForm, diagonal: Array, steps: int) -> Array:
    """The column scales that bring the logarithms of A's entries nearest zero (Curtis and Reid, 1972).

    Norms alone can settle with a badly scaled row still hiding its columns from the others. This least-squares
    problem has one answer whatever the units. Offsets and costs join in weakly, to tie separate parts together.
    """
    A: LinOp = split.A
    height, width = A.shape
    if A.entries > 2e6 or not A.sliceable:
        return np.ones(width)
    entries = sp.coo_array(A.explicit())
    stored = entries.data != 0
    # The unknowns: log column scales, minus log row scales, minus log gain, and 0 for the offsets' own column.
    gain, unit = width + height, width + height + 1
    edges = [(entries.col[stored], width + entries.row[stored], np.abs(entries.data[stored]), 1.0)]
    costs = _slopes(split.g) + (0.0 if split.f.linear is None else np.abs(split.f.linear))
    for first, second, sizes in (
        (unit, width + np.arange(height), _offsets(split.h, violated_only=False)),
        (unit, np.arange(width), _offsets(split.g, violated_only=False)),
        (np.arange(width), gain, costs),
        (width + np.arange(height), gain, _slopes(split.h)),
        (np.arange(width), gain + 2, np.sqrt(diagonal)),
    ):
        finite = sizes < 1e15  # anything larger stands in for inf
        known = finite & (sizes > 1e-11 * sizes.max(initial=0.0, where=finite))
        tail, head = (np.broadcast_to(end, known.shape)[known] for end in (first, second))
        edges.append((tail, head, sizes[known], 0.02))
    tails, heads, sizes = (np.concatenate([edge[i] for edge in edges]) for i in range(3))
    weights = np.concatenate([np.full(len(edge[0]), edge[3]) for edge in edges])
    potentials = _fit_potentials(tails, heads, -np.log(sizes), weights, unit + 2, steps)
    return np.exp(potentials[:width] - potentials[unit])


def _fit_potentials(tails: Array, heads: Array, differences: Array, weights: Array, size: int, steps: int) -> Array:
    """Weighted least squares for p[tail] − p[head] = difference."""
    degree = np.bincount(tails, weights, size) + np.bincount(heads, weights, size) + 1e-9
    pull = np.bincount(tails, weights * differences, size) - np.bincount(heads, weights * differences, size)
    if size <= 300:
        links = np.bincount(tails * size + heads, weights, size * size).reshape(size, size)
        return np.linalg.solve(np.diag(degree) - links - links.T, pull)
    from scipy.sparse.linalg import cg

    links = sp.csr_array((weights, (tails, heads)), shape=(size, size))
    laplacian = sp.diags_array(degree) - links - links.T
    return cg(laplacian, pull, rtol=1e-2, maxiter=steps, M=sp.diags_array(1 / degree))[0]


def _middle(groups: list[Array], noise: float = 0.0) -> float:
    """The median of the positive finite entries, or 0 if there are none. One huge cost or bound cannot move it.

    Entries below `noise` times the largest are taken for zeros with rounding in them.
    """
    values = groups[0] if len(groups) == 1 else np.concatenate(groups)
    values = values[(values > 0) & (values < np.inf)]
    if not len(values):
        return 0.0
    if noise:
        values = values[values > noise * values.max()]
    sample = values[:: 1 + len(values) // 2000]
    sample.sort()
    return float(sample[(len(sample) - 1) // 2])


def _block_offsets(block: Block, violated_only: bool) -> Numbers:
    oracle = block.oracle
    if isinstance(oracle, CutBox):
        return (
            abs(oracle.total) / np.abs(oracle.normal).sum()
            if violated_only
            else _finite_size(oracle.lower, oracle.upper)
        )
    if isinstance(oracle, PiecewiseLinear):
        nearest = np.abs(np.minimum(np.maximum(oracle.kink, oracle.lower), oracle.upper))
        return nearest if violated_only else np.where(nearest > 0, nearest, _finite_size(oracle.lower, oracle.upper))
    if block.shift is None:
        return 0.0
    offsets = np.abs(block.shift / block.scale)
    if oracle.level_entries and violated_only:
        offsets[:, -1] = 0.0  # its units are not settled yet
    return offsets.ravel()


def _finite_size(lower: Numbers, upper: Numbers) -> Array:
    return np.maximum(*(np.where(np.isfinite(end), np.abs(end), 0.0) for end in (lower, upper)))


def _offsets(function: BlockSum, violated_only: bool) -> Array:
    """For each entry, how far from zero the function wants it, or failing that lets it be."""
    offsets = np.zeros(function.size)
    for block in function.blocks:
        offsets[block.place] = _block_offsets(block, violated_only)
    return offsets


def _slopes(function: BlockSum) -> Array:
    slopes = np.zeros(function.size)
    for block in function.blocks:
        oracle = block.oracle
        if isinstance(oracle, PiecewiseLinear):
            slopes[block.place] = np.maximum(np.abs(oracle.left), np.abs(oracle.right))
        elif not oracle.indicator:
            slopes[block.place] = block.flat(abs(block.slope_factor))
    return slopes


def _typical_primal(split: SplitForm, rows: Array, columns: Array, diagonal: Array) -> float:
    """A guess at the size of an entry of x̃, from whatever pulls x away from zero."""
    f, own = split.f, columns * columns * diagonal
    violated = _offsets(split.h, True)
    if 0 < violated.max(initial=0.0) < 1e-5:  # may be zeros that were computed, among bounds that are not violated
        bounds = np.concatenate([_offsets(split.h, False), _offsets(split.g, False)])
        violated[violated < 1e-14 * bounds.max(initial=0.0, where=bounds < 1e9)] = 0.0
    pulls = [_offsets(split.g, True) / columns, violated * rows]
    if f.center is not None:
        pulls.append(np.abs(f.center) / columns)
    if f.losses is not None and own.any():
        reach = 0.0
        for block in f.losses.blocks:
            shift = 0.0 if block.shift is None else block.shift
            reach += float((block.weight * (shift * shift + (not block.oracle.quadratic)) * np.ones(block.shape)).sum())
        pulls.append(np.full(min(f.size, 2000), np.sqrt(reach / own.sum())))
    typical = _middle(pulls, noise=1e-9)
    if not typical:
        limits = [_offsets(split.g, False) / columns, _offsets(split.h, False) * rows]
        free = _middle([np.abs(f.linear) * columns / own]) if f.linear is not None else 0.0
        typical = min(filter(None, (_middle(limits), free)), default=0.0)
    return typical or _middle([1 / columns]) or 1.0


def _typical_slope(split: SplitForm, rows: Array, columns: Array, diagonal: Array) -> float:
    """A guess at how much the objective changes when an entry of x̃ moves by 1."""
    slopes = [_slopes(split.g) * columns, _slopes(split.h) / rows, diagonal * columns * columns]
    return (
        _middle(slopes if split.f.linear is None else [*slopes, np.abs(split.f.linear) * columns], noise=1e-13) or 1.0
    )
