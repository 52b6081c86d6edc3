"""What `compare` returns: a table, and the paper's plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.report.landscape import Landscape, is_picklable, window
from adamodel.report.plotting import pyplot
from adamodel.report.tables import html_table, text_table

HEADER = ("method", "status", "iterations", "operator calls", "value", "residual")
TEXT_COLUMNS = 2  # these are aligned left, and the numbers after them right
MARKERS, MOST_MARKERS = "o^Dvs<>", 40


@dataclass(frozen=True, eq=False)
class Run:
    """One method's outcome. The arrays have an entry an iteration."""

    status: str
    value: float
    operator_calls: Array
    objective: Array
    residual: Array
    stepsize: Array
    path: Array | None = None  # with two unknowns: the start, and then each iterate

    def __repr__(self) -> str:
        return f"Run({self.status}, value {self.value:.8g}, {len(self.objective)} iterations)"


class Comparison:
    """`runs` maps each method's label to its Run. `optimum` is the optimal value of an f + g, and otherwise None."""

    def __init__(self, runs: dict[str, Run], optimum: float | None, landscape: Landscape | None = None) -> None:
        self.runs, self.optimum, self._landscape = runs, optimum, landscape

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_landscape": None} if not is_picklable(self._landscape) else vars(self)

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [HEADER]
        for label, run in self.runs.items():
            count = len(run.residual)
            calls, residual = (run.operator_calls[-1], f"{run.residual[-1]:.1e}") if count else (0, "")
            rows.append((label, run.status, f"{count:,}", f"{calls:,}", f"{run.value:#.8g}", residual))
        return rows

    def __repr__(self) -> str:
        return text_table(self._rows(), TEXT_COLUMNS)

    def _repr_html_(self) -> str:
        return html_table(self._rows(), TEXT_COLUMNS)

    def plot_path(self, xlim: tuple[float, float] | None = None, ylim: tuple[float, float] | None = None) -> Any:
        """For two unknowns: draw every method's iterates over the contours and the feasible set; return the figure."""
        if self._landscape is None:
            raise ValueError("plot_path needs a problem with exactly two unknowns. For any other, use plot().")
        paths = {label: run.path for label, run in self.runs.items() if run.path is not None}
        ends = np.array([path[-1] for label, path in paths.items() if self.runs[label].status == "optimal"])
        starts = np.array([path[0] for path in paths.values()])
        # A method that diverges must not set the scale for those that do not.
        seen = [path for label, path in paths.items() if not len(ends) or self.runs[label].status == "optimal"]
        figure, axes = pyplot().subplots(figsize=(6.4, 6.0), layout="constrained")
        keys = self._landscape.draw(axes, *window(np.vstack([starts, *seen]), xlim, ylim))
        for index, (label, path) in enumerate(paths.items()):
            style = {"marker": MARKERS[index % len(MARKERS)], "markevery": slice(1, MOST_MARKERS), "markersize": 3.5}
            width = 1.0 + 0.7 * min(len(paths) - 1 - index, 3)  # a later path that runs along it leaves it in sight
            shown = np.where(np.abs(path) < 1e100, path, np.nan)
            axes.plot(*shown.T, label=f"{label}: {len(path) - 1:,} iterations", linewidth=width, alpha=0.85, **style)
        axes.plot(*starts.T, "s", color="black", markerfacecolor="white", markersize=7, label="start")
        if len(ends):
            axes.plot(*ends.T, "*", color="black", markerfacecolor="gold", markersize=14, label="optimum")
        handles = axes.get_legend_handles_labels()[0] + keys
        figure.legend(handles=handles, loc="outside upper center", ncols=2, frameon=False)
        return figure

    def plot(self, ax: Any = None) -> Any:
        """Draw progress against operator calls, on `ax` if given, and return the figure.

        Progress is the cost's distance from the optimum for f + g, and the least ‖vᵏ‖ so far where there is an h.
        """
        if ax is None:
            ax = pyplot().subplots(figsize=(6.4, 4.6), layout="constrained")[1]
        has_products = any(run.operator_calls.any() for run in self.runs.values())
        for index, (label, run) in enumerate(self.runs.items()):
            if self.optimum is None:
                progress = np.fmin.accumulate(run.residual)  # its swings would hide the other curves
            else:  # below the rounding of the cost there is nothing to see
                progress = np.maximum(np.abs(run.objective - self.optimum), 1e-16 * abs(self.optimum))
            work = run.operator_calls if has_products else np.arange(1, len(progress) + 1)
            ax.plot(work, progress, label=label, linewidth=1.2, zorder=3 - index / len(self.runs))
        ax.set_yscale("log")
        ax.set_xlabel("operator calls" if has_products else "iterations")
        ax.set_ylabel("least residual so far" if self.optimum is None else "distance of the cost from the optimum")
        ax.grid(alpha=0.3)
        ax.locator_params(axis="x", nbins=6)
        ax.legend(fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False)
        return ax.figure
