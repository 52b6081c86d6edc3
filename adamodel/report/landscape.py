"""The contours and the feasible set of a model with two unknowns."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.canon.canonical import Canonical
from adamodel.canon.lifting import Cost, Rule
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Parameter, Variable
from adamodel.expressions.traversal import evaluate, postorder
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.report.plotting import pyplot

GRID, CONTOURS, MOST_EQUATIONS = 101, 12, 8
FEASIBLE_FILL, FEASIBLE_EDGE = "#d9f0d3", "#1b7837"


class Landscape:
    """The model with the values that its parameters had. It never reads or sets the values of the variables."""

    def __init__(
        self,
        objective: Expression,
        constraints: Sequence[Constraint],
        variables: Sequence[Variable],
        canonical: Canonical,
        start: Array | None,
    ) -> None:
        indicators = [(atom, definition) for atom, definition in canonical.lifted.rewrites if atom.indicator]
        implied = [c for _, definition in indicators for c in definition.constraints]
        constraints = [*constraints, *implied, *(c for variable in variables for c in variable.domain)]
        roots = [objective, *(arg for constraint in constraints for arg in constraint.args)]
        self._order = postorder(roots)  # set first, so that pickle meets children before parents and need not recurse
        self._objective, self._constraints, self._variables, self.start = objective, constraints, variables, start
        self._given: list[tuple[Expression, Any]] = [(atom, np.zeros(())) for atom, _ in indicators]
        self._given += [(node, node.evaluate(())) for node in self._order if isinstance(node, Parameter)]
        self._domains = _domains(canonical, {id(node) for node in self._order})

    def _sample(self, xs: Array, ys: Array) -> tuple[Array, Array, Array]:
        """On the grid: the objective, the worst inequality (negative inside), and each equation's gap."""
        constant = evaluate((n for n in self._order if n.fixed), {id(node): value for node, value in self._given})
        varying = [node for node in self._order if not node.fixed]
        heights, excesses, gaps = [], [], []
        for point in np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2):
            parts = [point] if len(self._variables) == 1 else point[:, None]
            own = {id(v): part.reshape(v.shape) for v, part in zip(self._variables, parts, strict=True)}
            values = evaluate(varying, constant | own)
            excess = [np.maximum(lower - values[id(u)], values[id(u)] - upper) for u, lower, upper in self._domains]
            defined, gap = not any(np.any(part > 0) for part in excess), [np.zeros(0)]
            for constraint in self._constraints:
                sides = [densified(values[id(arg)]) for arg in constraint.args]
                if isinstance(constraint, Equality):
                    gap.append(np.ravel(sides[0] - sides[1]))
                elif isinstance(constraint, Inequality):
                    excess.append(sides[0] - sides[1])
                else:
                    excess.append(constraint.residual_at(*sides) - 1e-9)
            heights.append(densified(values[id(self._objective)]).item() if defined else np.nan)
            excesses.append(np.concatenate([[-np.inf], *map(np.ravel, excess)]).max())
            gaps.append(np.concatenate(gap)[:MOST_EQUATIONS])
        grid = len(ys), len(xs)
        return np.reshape(heights, grid), np.reshape(excesses, grid), np.transpose(gaps).reshape(-1, *grid)

    def draw(self, axes: Any, xlim: Array, ylim: Array) -> list[Any]:
        """Draw on Matplotlib axes. Returns the keys for a legend."""
        plt, xs, ys = pyplot(), np.linspace(xlim[0], xlim[1], GRID), np.linspace(ylim[0], ylim[1], GRID)
        with np.errstate(all="ignore"):
            heights, excess, gaps = self._sample(xs, ys)
        keys = []
        if (excess != -np.inf).any():
            finite = np.abs(excess[np.isfinite(excess)])
            far = 2 * finite.max(initial=0.0) + 1
            excess = np.nan_to_num(excess, nan=far, posinf=far, neginf=-far)
            axes.contourf(xs, ys, excess, levels=[-2 * far, 0], colors=[FEASIBLE_FILL])
            if excess.min() < 0 < excess.max():
                axes.contour(xs, ys, excess, levels=[0], colors=FEASIBLE_EDGE, linewidths=1)
            label = "inequalities hold" if len(gaps) else "feasible set"
            keys.append(plt.Rectangle((0, 0), 1, 1, facecolor=FEASIBLE_FILL, edgecolor=FEASIBLE_EDGE, label=label))
        crossing = [gap for gap in gaps if gap.min() < 0 < gap.max()]
        for gap in crossing:
            axes.contour(xs, ys, gap, levels=[0], colors=FEASIBLE_EDGE, linewidths=2.5)
        keys += [plt.Line2D([], [], color=FEASIBLE_EDGE, linewidth=2.5, label="equation holds")] * bool(crossing)
        self._draw_contours(axes, xs, ys, heights)
        names = [f"{v}{list(index) if index else ''}" for v in self._variables for index in np.ndindex(v.shape)]
        axes.set(xlim=xlim, ylim=ylim)
        if 0.1 < np.ptp(xlim) / np.ptp(ylim) < 10:  # angles are then true; a window that asks for more would be a slit
            axes.set_aspect("equal")
        axes.set_xlabel(names[0], parse_math=False)
        axes.set_ylabel(names[1], parse_math=False)
        return keys

    @staticmethod
    def _draw_contours(axes: Any, xs: Array, ys: Array, heights: Array) -> None:
        """Levels at quantiles, which spread the lines evenly however steep the objective is."""
        finite = heights[np.isfinite(heights)]
        if len(finite) and finite.min() < finite.max():
            levels = np.unique(np.quantile(finite, np.linspace(0.1, 0.97, CONTOURS) ** 1.7))
            lines = axes.contour(
                xs, ys, np.ma.masked_invalid(heights), levels=levels, colors="0.5", linewidths=0.7, linestyles="solid"
            )
            digits = 3 + int(np.log10(max(np.abs(levels).max() / np.ptp(finite), 1.0)))
            axes.clabel(lines, fmt=f"%.{digits}g", fontsize=7)


def window(points: Array, *given: tuple[float, float] | None) -> list[Array]:
    """The range of each axis: as given, or around the points with room to see what they lie in."""
    points = points[(np.abs(points) < 1e150).all(axis=1)]
    low, high = (points.min(axis=0), points.max(axis=0)) if len(points) else (np.zeros(2), np.zeros(2))
    middle, spans = (low + high) / 2, high - low
    if spans.max() <= 1e-4 * np.abs(middle).max():  # it started at the answer
        spans = np.full(2, np.abs(middle).max() or 1.0)
    spans = np.maximum(spans, 0.7 * spans.max())
    ranges = []
    for name, limits, centre, span in zip(("xlim", "ylim"), given, middle, spans, strict=True):
        ends = np.array([centre - span, centre + span] if limits is None else limits, dtype=float)
        if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
            raise ValueError(f"{name} must be a pair (low, high) of finite numbers with low < high, not {limits!r}.")
        ranges.append(ends)
    return ranges


def is_picklable(landscape: Landscape | None) -> bool:
    """A model may hold a lambda, say. The numbers of a run can still go without it."""
    try:
        pickle.dumps(landscape)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _domains(canonical: Canonical, known: set[int]) -> list[tuple[Expression, float, float]]:
    """The intervals to which atoms such as `log` confine their arguments."""
    found = []
    sources: list[Cost | Rule] = [*canonical.lifted.costs, *canonical.lifted.rules]
    for source in sources:
        if source.atom is not None and id(source.rows) in known:
            domain = source.atom.oracle().domain()
            if isinstance(domain, PiecewiseLinear) and np.ndim(domain.lower) == np.ndim(domain.upper) == 0:
                found.append((source.rows, domain.lower, domain.upper))
    return found
