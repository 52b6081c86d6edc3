"""The smallest subgradient of the Lagrangian at a point, and the multipliers that were not given.

Where every atom is differentiable, this is the chain rule. What is left (kinks, attributes, indicators and constraints
without a dual value) goes into a proximal step, whose move divided by its length is the smallest subgradient nearby.
The step is kept near the point, so that an answer which just misses a kink still counts as on it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.analysis.chain import Chain, orientation
from adamodel.analysis.keeping import primal_dual_point, solve_quietly, values_kept
from adamodel.analysis.units import units_of
from adamodel.atoms.base import Atom
from adamodel.atoms.quadratic import sum_squares
from adamodel.error import SolverError
from adamodel.expressions.arithmetic import multiply
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.expressions.reductions import Sum

KINK = 0.02  # a slope that changes by this share nearby is taken to jump
MOST_STEPS, ROUNDING = 8, 1e-12

Minimizing = Callable[[Expression, Sequence[Constraint]], Any]  # makes a Problem


class Stationarity:
    """For the Lagrangian Σ ⟨weight, node⟩ over the `seeds`.

    `units` is the size of each entry of each variable, by id. `scale` is how much the Lagrangian's largest term
    changes over such a distance, and is what the residuals are small beside. `nearby` is a distance in units.
    """

    def __init__(
        self, chain: Chain, variables: Sequence[Variable], seeds: Sequence[tuple[Expression, Any]], nearby: float
    ) -> None:
        self.nearby = nearby
        self.chain, self.variables = chain, [variable for variable in variables if variable.size]
        self.point = {id(v): np.array(v.value, dtype=float) for v in variables}
        self.units = units_of(chain, self.point)
        self._random = random = np.random.default_rng(0)
        self._around = [
            chain.at(
                {
                    k: self.point[k] + self.nearby * unit * random.uniform(-1, 1, unit.shape)
                    for k, unit in self.units.items()
                }
            )
            for _ in range(3)
        ]
        self._kinks: list[Expression] = []
        self._masks: dict[int, Array] = {}  # by atom, its kinked entries
        self.gradient = self._by_variable(chain.pull(seeds, self._smooth_part))
        self.scale = self._scale(seeds)
        self.duals: dict[int, Any] = {}
        self.of_attributes: dict[int, list[Any]] = {}

    def _by_variable(self, weights: dict[int, Array]) -> dict[int, Array]:
        """Of a symmetric or sparse variable, only the part along which it can move."""
        found = {}
        for variable in self.variables:
            (count, layout), weight = variable.layout(), weights.get(id(variable), np.zeros(variable.size))
            found[id(variable)] = layout.forward(layout.adjoint(weight, max(count, 1))).reshape(variable.shape)
        return found

    def _smooth_part(self, node: Expression, weight: Array) -> Array | None:
        """Set the kinked entries of an atom aside. With a weight of the wrong sign, any subgradient has to do."""
        if not isinstance(node, Atom) or node.indicator:
            return weight
        kinked = self._masks[id(node)] = self._kinked(node)
        if kinked.any():
            share = np.maximum(orientation(node) * weight * kinked, 0.0).reshape(node.shape)
            self._kinks.append(Sum(multiply(share, node if node.convex_function else -node)))
        passed = weight * (~kinked | (orientation(node) * weight < -ROUNDING * np.abs(weight).max(initial=1.0)))
        return passed if passed.any() else None

    def _unkinked(self, node: Expression, weight: Array) -> Array | None:
        passed = weight * ~self._masks[id(node)] if id(node) in self._masks else weight
        return passed if passed.any() else None

    def _kinked(self, atom: Atom) -> Array:
        kinked = np.full(atom.size, id(atom) in self.chain.constrained)
        if kinked.all() or self.chain.is_linear(atom) or (atom.has_oracle and atom.oracle().smooth):
            return kinked
        # Its arguments are moved, and not the variables, since a kink below could hide every way to this one.
        links, values = self.chain.links(atom), self.chain.values
        reach = {
            id(child): np.max([np.abs(other.values[id(child)] - values[id(child)]) for other in self._around], axis=0)
            for child, _ in links
        }
        probes = [np.cos(np.arange(child.size)) + 2 for child, _ in links]
        slopes = [map_.forward(probe) for (_, map_), probe in zip(links, probes, strict=True)]
        if not all(np.isfinite(part).all() for part in (*slopes, *reach.values())):
            return np.full(atom.size, True)
        for _ in range(2):
            move = {key: size * self._random.uniform(-2, 2, size.shape) for key, size in reach.items()}
            for side in (1.0, -1.0):
                others = self.chain.links_at(atom, {key: values[key] + side * move[key] for key in move})
                for (_, here), (_, there), probe, slope in zip(links, others, probes, slopes, strict=True):
                    allowed = KINK * np.sqrt(here.squared_forward(probe**2)) * atom.size / max(len(probe), atom.size)
                    kinked |= ~(np.abs(there.forward(probe) - slope) <= allowed)
        return kinked

    def _scale(self, seeds: Sequence[tuple[Expression, Any]]) -> float:
        def reachable(node: Expression, weight: Array) -> Array | None:
            return None if id(node) in self.chain.constrained and not self.chain.is_linear(node) else weight

        squares = self.chain.pull([(node, np.square(weight)) for node, weight in seeds], reachable, "squared_adjoint")
        here, near = (self._by_variable(chain.pull(seeds, self._unkinked)) for chain in (self.chain, self._around[0]))
        sizes = [abs(float(np.sum(weight * self.chain.values[id(node)]))) for node, weight in seeds[:1]]
        for key, square in self._by_variable(squares).items():
            # Terms also cancel inside one gradient, as at an exact fit, and then curvature is all there is to see.
            bending = np.abs(near[key] - here[key]) / self.nearby
            sizes.append(np.nan_to_num(self.units[key] * np.fmax(np.sqrt(square), bending), posinf=0.0).max())
        # Where the objective is flat, the multipliers are rounding errors and say nothing of what is small.
        slopes = self._by_variable(self.chain.pull(seeds[:1], self._unkinked))
        flat = not (any(slope.any() for slope in slopes.values()) or sizes[0])
        return max(size for size in [*sizes, float(flat)] if np.isfinite(size)) or 1.0

    def complete(self, unpriced: Sequence[Constraint], minimizing: Minimizing) -> None:
        """Choose the subgradients, and the multipliers of `unpriced` and of the attributes, to shorten `gradient`."""
        if not (self._kinks or unpriced or any(v.domain for v in self.variables)):
            return
        moves = [(v - self.point[id(v)], self.gradient[id(v)]) for v in self.variables]
        lagrangian = sum([*self._kinks, *(Sum(multiply(slope, move)) for move, slope in moves)])
        step = max(self.units[id(v)].max() for v in self.variables) ** 2 / self.scale
        for _ in range(MOST_STEPS):
            problem = minimizing(lagrangian + sum(sum_squares(move) for move, _ in moves) / (2 * step), unpriced)
            with values_kept(problem):
                if not any(solve_quietly(problem, tol=tol, max_iters=20_000) for tol in (1e-10, 1e-7)):
                    raise SolverError(
                        f"kkt() could not find the smallest subgradient: that solve ended as {problem.status}. "
                        "Check that the values lie in the domain of every atom."
                    )
                moved = {id(v): v.value - self.point[id(v)] for v in self.variables}
            reach = max(np.abs(move / self.units[key]).max() for key, move in moved.items())
            if reach <= self.nearby:
                break
            step *= 0.5 * self.nearby / reach
        else:
            step /= 0.5 * self.nearby / reach
        self.gradient = {key: 0.0 - move / step for key, move in moved.items()}
        canonical = problem._prepared[0]
        self.duals = canonical.duals(*primal_dual_point(problem))
        for rule in canonical.lifted.rules:
            if isinstance(rule.origin, Variable):
                self.of_attributes.setdefault(id(rule.origin), []).append(self.duals.get(id(rule.constraint)))
