"""The optimality conditions at the current values of the variables and the duals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.analysis import multipliers
from adamodel.analysis.chain import Chain
from adamodel.analysis.slopes import as_rows
from adamodel.analysis.stationarity import Minimizing, Stationarity
from adamodel.atoms.base import Atom
from adamodel.expressions.base import Expression, as_result
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable
from adamodel.report.tables import html_table, text_table

NAMES = {
    "stationarity": "stationarity",
    "primal": "primal feasibility",
    "dual": "dual feasibility",
    "complementarity": "complementary slackness",
}
EDGE = 0.1  # of `tol`: a constraint this near its edge is active
MOST_ROWS, MOST_ENTRIES, WIDEST = 30, 6, 44


@dataclass(eq=False)
class Condition:
    """One constraint. Its `source` is itself, or the variable or indicator term that it comes from.

    `active` has an entry for each entry of an equation or inequality, and is one flag for a cone.
    """

    constraint: Constraint
    source: Any = field(repr=False)
    multiplier: Any = None
    active: Any = False
    primal: float = 0.0
    dual: float = 0.0
    complementarity: float = 0.0
    size: float = field(default=1.0, repr=False)  # of its terms


class KKT:
    """The four residuals, each the largest over all entries, and `satisfied` if all are small beside their terms."""

    def __init__(
        self,
        direction: float,
        objective: Expression,
        constraints: Sequence[Constraint],
        variables: Sequence[Variable],
        minimizing: Minimizing,
        tol: float,
        origins: Mapping[int, Any] | None = None,
    ) -> None:
        """For the convex form of a geometric program, `origins` has the user's constraint or variable, by id."""
        self._origins = origins or {}
        if unset := [variable for variable in variables if variable.value is None]:
            name = self._own(unset[0])
            raise ValueError(f"kkt() judges a point, but {name} has no value. Solve, or set `{name}.value`.")
        self._direction, self._tol = direction, tol
        roots = [objective, *(arg for constraint in constraints for arg in constraint.args)]
        indicators = [node for node in Chain(roots, ()).order if isinstance(node, Atom) and node.indicator]
        self.conditions = [Condition(constraint, constraint, constraint.dual_value) for constraint in constraints]
        self.conditions += [Condition(c, atom) for atom in indicators for c in atom.definition().constraints]  # type: ignore[union-attr]
        self.conditions += [Condition(constraint, variable) for variable in variables for constraint in variable.domain]
        self._parts = {id(row): multipliers.pairings(row.constraint) for row in self.conditions}
        chain = Chain([objective, *(part.expression for parts in self._parts.values() for part in parts)], variables)
        seeds = [(objective, np.array(direction))]
        for row in self.conditions:
            if row.multiplier is not None:
                seeds += [(part.expression, part.sign * value) for part, value in self._paired(row)]
        point = Stationarity(chain, variables, seeds, nearby=min(max(tol, 1e-6), 1e-2))
        self._measure_primal(chain, point)
        defined = all(np.isfinite(row.primal) for row in self.conditions) and np.isfinite(chain.values[id(objective)])
        if defined:
            self._find_multipliers(point, minimizing)
        for row in self.conditions:
            self._measure_dual(row, chain)
        self.gradient = {self._own(v): as_result(point.gradient.get(id(v), np.zeros(v.shape))) for v in variables}
        self.stationarity = _largest(*point.gradient.values()) if defined else np.inf
        self.primal = _largest(*(row.primal for row in self.conditions)) if defined else np.inf
        self.dual = _largest(*(row.dual for row in self.conditions))
        self.complementarity = _largest(*(row.complementarity for row in self.conditions))
        limit, slopes = tol * point.scale, [point.units[key] * slope for key, slope in point.gradient.items()]
        self._noise = 1e-4 * limit
        self._holds = {
            "stationarity": defined and _largest(*slopes) <= limit,
            "primal": defined and not any(map(self._violated, self.conditions)),
            "dual": all(row.dual * row.size <= limit for row in self.conditions),
            "complementarity": self.complementarity <= limit,
        }
        self._holds = {name: bool(holds) for name, holds in self._holds.items()}
        self.satisfied = all(self._holds.values())
        for row in self.conditions:
            row.constraint, row.source = self._own(row.constraint), self._own(row.source)

    def _own(self, item: Any) -> Any:
        return self._origins.get(id(item), item)

    @property
    def active(self) -> list[Constraint]:
        """The constraints that hold with equality in at least one entry."""
        return [row.constraint for row in self.conditions if np.any(row.active)]

    def __getitem__(self, source: Any) -> Any:
        """The Condition of a constraint or a label. A variable or an indicator term gives a list of them."""
        rows = [row for row in self.conditions if source is row.source or source is row.constraint]
        if isinstance(source, str):
            rows = [row for row in self.conditions if row.constraint.label == source]
        if not rows:
            raise KeyError(f"`{source}` is not a constraint, a variable with bounds or an indicator of this problem.")
        return rows if isinstance(source, Expression) else rows[0]

    def _paired(self, row: Condition) -> list[tuple[multipliers.Pairing, Array]]:
        parts = self._parts[id(row)]
        return list(zip(parts, multipliers.values_of(row.constraint, row.multiplier, parts), strict=True))

    def _violated(self, row: Condition) -> bool:
        return not row.primal <= EDGE * self._tol * row.size

    def _measure_primal(self, chain: Chain, point: Stationarity) -> None:
        squares = {key: np.ravel(unit) ** 2 for key, unit in point.units.items()}
        reach = chain.push(squares, lambda map_, inner: map_.squared_forward(inner))
        for row in self.conditions:
            constraint, parts = row.constraint, self._parts[id(row)]
            sizes = [np.sqrt(reach.get(id(part.expression), np.zeros(1))) for part in parts]
            sizes = [np.nan_to_num(size, posinf=0.0) for size in sizes]
            row.primal, row.size = _largest(constraint.residual), _largest(*sizes) or 1.0
            if isinstance(constraint, Equality | Inequality):
                slack = np.abs(densified(chain.values[id(parts[0].expression)]))
                own = sizes[0].reshape(slack.shape) if sizes[0].size == slack.size else 0.0
                row.active = as_result(np.asarray(slack <= EDGE * self._tol * np.where(own > 0, own, row.size)))
            else:
                row.active = _on_the_edge(constraint, EDGE * self._tol * row.size)

    def _find_multipliers(self, point: Stationarity, minimizing: Minimizing) -> None:
        """A constraint that is violated cannot help to hold the point still, so it gets zero."""
        open_rows = [row for row in self.conditions if row.multiplier is None]
        helping = [r.constraint for r in open_rows if not (isinstance(r.source, Variable) or self._violated(r))]
        point.complete(helping, minimizing)
        for row in open_rows:
            found = point.of_attributes.get(id(row.source))
            row.multiplier = found.pop(0) if found else point.duals.get(id(row.constraint))
            if row.multiplier is None:
                row.multiplier = row.constraint.dual_from(np.zeros(row.constraint.rows()[0].size))

    def _measure_dual(self, row: Condition, chain: Chain) -> None:
        if row.multiplier is None or isinstance(row.constraint, Equality):
            return
        paired, constraint = self._paired(row), row.constraint
        products = [np.where(value, value * densified(chain.values[id(p.expression)]), 0.0) for p, value in paired]
        if multipliers.has_rule(constraint):
            cone = multipliers.dual_cone(constraint, [Constant(value) for _, value in paired])
            row.dual = _largest(*(condition.residual for condition in cone))
            whole = products[0] if isinstance(constraint, Inequality) else sum(map(np.sum, products))
            row.complementarity = _largest(whole)
        else:  # the multiplier is normal to the set just when the projection undoes a step along it
            oracle, (part, value) = constraint.oracle(), paired[0]
            rows = as_rows(oracle, densified(chain.values[id(part.expression)]), part.shape[1])
            step = row.size / (_largest(value) or 1.0)
            row.dual = _largest(oracle.prox(rows + step * value.reshape(rows.shape), 1.0) - rows) / step

    def _verdict(self) -> str:
        if self.satisfied:
            return f"The KKT conditions hold, to a relative tolerance of {self._tol:g}."
        return f"The KKT conditions do not hold: see {' and '.join(NAMES[k] for k, h in self._holds.items() if not h)}."

    def _residual_rows(self) -> list[tuple[str, ...]]:
        rows = [(name, f"{getattr(self, k):.1e}", "holds" if self._holds[k] else "fails") for k, name in NAMES.items()]
        return [("condition", "residual", ""), *rows]

    def _constraint_rows(self) -> list[tuple[str, ...]]:
        rows: list[tuple[str, ...]] = [("constraint", "state", "multiplier", "as a price")]
        for row in self.conditions[:MOST_ROWS]:
            name = str(row.constraint)
            name = name if len(name) <= WIDEST else name[: WIDEST - 3] + "..."
            if row.source is not row.constraint:
                name += " (attribute)" if isinstance(row.source, Variable) else f" ({row.source.function_name})"
            rows.append((name, self._state(row), _shown(row.multiplier, self._noise / row.size), self._price(row)))
        more = len(self.conditions) - MOST_ROWS
        return rows + [(f"... and {more} more, in .conditions", "", "", "")] * (more > 0)

    def _state(self, row: Condition) -> str:
        if self._violated(row):
            return f"violated by {row.primal:.3g}"
        count, size = np.count_nonzero(row.active), np.size(row.active)
        return "inactive" if not count else "active" if count == size else f"{count} of {size} active"

    def _price(self, row: Condition) -> str:
        """What the largest multiplier says of a change of its constraint."""
        if row.multiplier is None or not isinstance(row.constraint, Equality | Inequality):
            return "" if row.multiplier is None else "the prices of its arguments' entries"
        values = np.asarray(row.multiplier, dtype=float)
        if not values.size or not np.any(row.active) and not self._violated(row) and self._holds["complementarity"]:
            return "loosening it gains nothing"
        if row.dual > 0 and not self._holds["dual"]:
            return "a price cannot be negative"
        index = np.unravel_index(np.abs(values).argmax(), values.shape)
        price, unit = float(values[index]), "%" if self._origins else ""
        entry = f"entry {', '.join(map(str, index))}" if values.size > 1 else "it"
        if isinstance(row.constraint, Equality):
            change = f"1{unit} more on the right" + f" of {entry}" * (values.size > 1)
        else:
            change = f"loosening {entry} by 1{unit}"
        verb = "raises" if price * self._direction < 0 else "lowers"
        return f"{change} {verb} the optimum by {abs(price):.4g}{unit}" if price else f"{change} gains nothing"

    def __repr__(self) -> str:
        tables = [self._residual_rows(), *[self._constraint_rows()] * bool(self.conditions)]
        return "\n\n".join([self._verdict(), *(text_table(rows, left=4) for rows in tables)])

    def _repr_html_(self) -> str:
        tables = [self._residual_rows(), *[self._constraint_rows()] * bool(self.conditions)]
        return f"<p><b>{self._verdict()}</b></p>" + "".join(html_table(rows, left=4) for rows in tables)


def _largest(*values: Any) -> float:
    """The largest magnitude, and infinity if any is not a number."""
    sizes = [np.abs(np.asarray(value, dtype=float)).max(initial=0.0) for value in values]
    return float(np.max(np.nan_to_num(sizes, nan=np.inf, posinf=np.inf), initial=0.0))


def _on_the_edge(constraint: Constraint, margin: float) -> bool:
    """Whether a small move one way or the other leaves the set."""
    (rows, width), oracle = constraint.rows(), constraint.oracle()
    point = as_rows(oracle, densified(rows.value), width)
    if not np.isfinite(point).all():
        return False
    moves = margin * np.random.default_rng(0).standard_normal((3, *point.shape))
    return any(
        _largest(oracle.prox(p, 1.0) - p) > 1e-3 * margin for move in moves for p in (point + move, point - move)
    )


def _shown(value: Any, noise: float) -> str:
    if value is None or isinstance(value, list):
        return "" if value is None else "; ".join(_shown(part, noise) for part in value)
    array = np.asarray(value, dtype=float)
    if array.size > MOST_ENTRIES or array.ndim > 1:
        return f"{'×'.join(map(str, array.shape))} entries, up to {_largest(array):.4g} in size"
    entries = np.where(np.abs(array) > noise, array, 0.0).ravel()
    text = ", ".join(f"{entry:.4g}" for entry in entries)
    return f"[{text}]" if array.shape else text
