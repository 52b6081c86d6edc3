"""What `compare` returns: a table, and the paper's plot."""

from __future__ import annotations

from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.report.plotting import pyplot

HEADER = ("method", "status", "iterations", "operator calls", "value", "residual")
TEXT_COLUMNS = 2  # these are aligned left, and the numbers after them right


@dataclass(frozen=True, eq=False)
class Run:
    """One method's outcome. The arrays have an entry an iteration."""

    status: str
    value: float
    operator_calls: Array
    objective: Array
    residual: Array
    stepsize: Array

    def __repr__(self) -> str:
        return f"Run({self.status}, value {self.value:.8g}, {len(self.objective)} iterations)"


class Comparison:
    """`runs` maps each method's label to its Run. `optimum` is the optimal value of an f + g, and otherwise None."""

    def __init__(self, runs: dict[str, Run], optimum: float | None) -> None:
        self.runs, self.optimum = runs, optimum

    def _rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [HEADER]
        for label, run in self.runs.items():
            count = len(run.residual)
            calls, residual = (run.operator_calls[-1], f"{run.residual[-1]:.1e}") if count else (0, "")
            rows.append((label, run.status, f"{count:,}", f"{calls:,}", f"{run.value:#.8g}", residual))
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, tuple("-" * width for width in widths))
        return "\n".join(
            "  ".join(f"{cell:{'<' if i < TEXT_COLUMNS else '>'}{widths[i]}}" for i, cell in enumerate(row))
            for row in rows
        )

    def _repr_html_(self) -> str:
        def line(row: tuple[str, ...], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {"left" if i < TEXT_COLUMNS else "right"}">{escape(cell)}</{tag}>'
                for i, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        header, *rows = self._rows()
        body = "".join(line(row, "td") for row in rows)
        return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"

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
