"""What `tradeoff` returns: its points, a table and a plot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.expressions.leaves import Variable
from adamodel.report.plotting import pyplot
from adamodel.report.tables import html_table, text_table

LONGEST_NAME = 50


@dataclass(frozen=True, eq=False)
class TradeoffPoint:
    """The two objectives at the optimum for one weight. `point[x]` is the value of the variable x there."""

    weight: float
    first: float
    second: float
    status: str
    values: dict[Variable, Any] = field(repr=False)

    def __getitem__(self, variable: Variable) -> Any:
        if not any(variable is own for own in self.values):
            raise KeyError(f"`{variable}` is not a Variable of this trade-off.")
        return self.values[variable]


class Tradeoff:
    """`points`, by rising weight; and the same as the arrays `weights`, `first`, `second` and `curve[x]`."""

    def __init__(self, points: Sequence[TradeoffPoint], names: Sequence[str]) -> None:
        self.points = list(points)
        self.weights, self.first, self.second = np.array([(p.weight, p.first, p.second) for p in points]).T
        self._names = [name if len(name) <= LONGEST_NAME else name[: LONGEST_NAME - 3] + "..." for name in names]

    def __getitem__(self, variable: Variable) -> Array:
        return np.array([point[variable] for point in self.points])

    def __iter__(self) -> Iterator[TradeoffPoint]:
        return iter(self.points)

    def __len__(self) -> int:
        return len(self.points)

    def _rows(self) -> list[tuple[str, ...]]:
        return [
            ("weight", *self._names),
            *((f"{p.weight:.4g}", f"{p.first:.6g}", f"{p.second:.6g}") for p in self.points),
        ]

    def __repr__(self) -> str:
        return text_table(self._rows(), left=0)

    def _repr_html_(self) -> str:
        return html_table(self._rows(), left=0)

    def plot(self, ax: Any = None) -> Any:
        """Draw the second objective against the first, on `ax` if given, and return the figure."""
        if ax is None:
            ax = pyplot().subplots(figsize=(6.4, 4.6), layout="constrained")[1]
        ax.plot(self.first, self.second, "o-", markersize=4, linewidth=1.4)
        # The labels go on the side where both objectives are worse, which the curve bends away from.
        right, up = self.first[-1] >= self.first[0], self.second[0] >= self.second[-1]
        for index in {0, len(self) // 2, len(self) - 1}:
            point, side = self.points[index], right != (0 < index == len(self) - 1)
            place = {"ha": "left" if side else "right", "va": "bottom" if up else "top", "textcoords": "offset points"}
            offset = ((8 if side else -8) * (side == right), (4 if up else -4) * (1 if side == right else 3))
            ax.annotate(f"weight {point.weight:.3g}", (point.first, point.second), offset, fontsize="small", **place)
        ax.set_xlabel(self._names[0], parse_math=False)
        ax.set_ylabel(self._names[1], parse_math=False)
        ax.margins(0.08)
        ax.grid(alpha=0.3)
        return ax.figure
