"""The record of a solve, and its plots."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.report.landscape import Landscape, is_picklable, window
from adamodel.report.plotting import pyplot
from adamodel.report.progress import FINISH_NAMES
from adamodel.solvers.monitor import Progress

ADAPTIVE_STYLE: dict[str, Any] = {"color": "tab:blue", "linewidth": 1.4, "markersize": 4}
POLISH_STYLE: dict[str, Any] = {"color": "tab:red", "marker": "D", "markersize": 4, "linestyle": ":", "linewidth": 1.2}
MOST_MARKERS = 80


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Arrays of one length. `path` has a row for each entry if the problem has two unknowns, and is otherwise None."""

    iteration: Array
    objective: Array
    residual: Array
    stepsize: Array
    operator_calls: Array
    seconds: Array
    path: Array | None

    def __len__(self) -> int:
        return len(self.iteration)

    def __repr__(self) -> str:
        return f"Series({len(self)} entries)"


@dataclass(frozen=True, eq=False, repr=False)
class History(Series):
    """An entry for each iteration of the adaptive method.

    `polish` has an entry for each round of the polish; there `iteration` is the iteration that the round followed.
    `finishes` says for each of those whether it is "newton" or "barrier".
    """

    polish: Series
    method: str
    finishes: tuple[str, ...] = ()
    _landscape: Landscape | None = None

    def __repr__(self) -> str:
        return f"History({self.method}, {len(self)} iterations, {len(self.polish)} polish rounds)"

    def __getstate__(self) -> dict[str, Any]:
        # The model may hold a lambda, say. The numbers can still go.
        return vars(self) if is_picklable(self._landscape) else vars(self) | {"_landscape": None}

    def _merged(self, name: str) -> tuple[Array, Array]:
        """The entries of both stages in the order in which they came, and which of them are the polish's."""
        after = self.polish.iteration
        merged = np.insert(getattr(self, name), after, getattr(self.polish, name), axis=0)
        return merged, np.insert(np.zeros(len(self), dtype=bool), after, True)

    def _draw(self, axes: Any, xs: Array, ys: Array, polished: Array) -> None:
        """Each step has the style of the point that it leads to."""
        stages = [(~polished, ADAPTIVE_STYLE | {"marker": "o" if len(self) <= MOST_MARKERS else None}, self.method)]
        finish = ", then ".join(FINISH_NAMES[name] for name in dict.fromkeys(self.finishes))
        for own, style, label in [*stages, (polished, POLISH_STYLE, finish)]:
            if (own & np.isfinite(ys)).any():
                joined = own | np.append(own[1:], False)
                axes.plot(xs, np.where(joined, ys, np.nan), markevery=own.tolist(), label=label, **style)

    def plot(self) -> Any:
        """Draw objective, residual and stepsize against the iteration, and return the Matplotlib figure."""
        figure, panels = pyplot().subplots(3, 1, sharex=True, figsize=(6.4, 6.4), layout="constrained")
        for axes, name in zip(panels, ("objective", "residual", "stepsize"), strict=True):
            values, polished = self._merged(name)
            positive = values[values > 0]
            if name != "objective" and len(positive) and positive.max() > 10 * positive.min():
                axes.set_yscale("log")
                values = np.where(values > 0, values, np.nan)
            self._draw(axes, np.arange(1, len(values) + 1), values, polished)
            axes.set_ylabel(name)
            axes.grid(alpha=0.3)
        panels[-1].set_xlabel("iterations and polish rounds" if len(self.polish) else "iteration")
        panels[-1].xaxis.get_major_locator().set_params(integer=True)
        figure.align_ylabels(panels)
        if panels[0].lines:
            figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
        return figure

    def plot_path(self, xlim: tuple[float, float] | None = None, ylim: tuple[float, float] | None = None) -> Any:
        """For two unknowns: draw the iterates over the contours and the feasible set, and return the figure."""
        if self.path is None:
            raise ValueError("plot_path needs a problem with exactly two unknowns. For any other, use plot().")
        if self._landscape is None:
            raise ValueError("The model could not be pickled with this history. Solve it again with record=True.")
        points, polished = self._merged("path")
        if (start := self._landscape.start) is not None:
            points, polished = np.vstack([start, points]), np.append(False, polished)
        figure, axes = pyplot().subplots(figsize=(6.4, 5.6), layout="constrained")
        keys = self._landscape.draw(axes, *window(points, xlim, ylim))
        self._draw(axes, points[:, 0], points[:, 1], polished)
        if start is not None:
            axes.plot(*start, "s", color="black", markerfacecolor="white", markersize=7, label="start")
        if len(self):
            axes.plot(*points[-1], "*", color="black", markerfacecolor="gold", markersize=14, label="last point")
        handles = axes.get_legend_handles_labels()[0] + keys
        figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)
        return figure


class Recorder:
    """The observer behind `record=True`. `position` takes the split form's x to the user's two unknowns."""

    def __init__(
        self,
        method_name: str,
        direction: float,
        landscape: Landscape | None = None,
        position: Callable[[Array], Array] | None = None,
    ) -> None:
        self._name, self._direction, self._landscape, self._position = method_name, direction, landscape, position
        self._finishes: list[str] = []
        self._rows: dict[str, list[tuple[float, ...]]] = {"adaptive": [], "polish": []}

    def __call__(self, p: Progress) -> None:
        row = p.iteration, self._direction * p.objective, p.residual, p.stepsize, p.operator_calls, p.seconds
        self._finishes += [] if p.finish is None else [p.finish]
        self._rows[p.stage].append(row if self._position is None else (*row, *self._position(p.x)))

    def _columns(self, stage: str) -> tuple[Array, Array, Array, Array, Array, Array, Array | None]:
        table = np.array(self._rows[stage], dtype=float).reshape(-1, 6 if self._position is None else 8)
        iteration, objective, residual, stepsize, calls, seconds = table[:, :6].T.copy()
        path = None if self._position is None else table[:, 6:].copy()
        return iteration.astype(int), objective, residual, stepsize, calls.astype(int), seconds, path

    def history(self) -> History:
        polish = Series(*self._columns("polish"))
        return History(*self._columns("adaptive"), polish, self._name, tuple(self._finishes), self._landscape)
