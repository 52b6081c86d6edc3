"""A solved model as terms φ(rows), each with its multiplier, in units in which all of them are near 1."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.analysis.chain import orientation
from adamodel.analysis.jacobians import difference_steps
from adamodel.analysis.slopes import as_rows, subgradient
from adamodel.atoms.base import Total
from adamodel.atoms.quadratic import QuadForm
from adamodel.canon.canonical import Canonical
from adamodel.canon.lifting import Cost, Rule
from adamodel.expressions.base import Expression
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.constraints import Comparison
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.shaping import Reshaped, hstack
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.rowsum import RowSum

NO_WEIGHT = 1e-100  # in place of zero, so that a prox still keeps to the domain


@dataclass
class Piece:
    """weight · φ(rows), where `make(owner)` is φ and the owner is an atom or a constraint.

    `u` is the value of the rows, `y` their multiplier, and `reach` how far they move when the variables move by
    their own size. All are in the shape that the oracle takes.
    """

    owner: Any
    make: Callable[[Any], Oracle]
    rows: Expression
    width: int
    stand_in: Variable | None  # of a cost
    terms: list[Any]
    u: Any = None
    y: Any = None
    weight: Any = 1.0
    reach: Any = None
    step: Any = None

    def __post_init__(self) -> None:
        self.oracle = self.make(self.owner)
        if not self.oracle.second_order:
            raise NotImplementedError(
                f"`{self.owner}` has no second derivatives, which a derivative of the solution needs."
            )

    def shaped(self, flat: Array) -> Array:
        return as_rows(self.oracle, flat, self.width)

    def by_row(self, values: Array) -> Array:
        """From a number for each entry of the atom."""
        return np.ravel(values).repeat(self.width) if self.oracle.entrywise else np.reshape(values, (-1, 1))

    def slope(self) -> Array:
        """Of a cost, without its weight."""
        if (weighted := self.weight > NO_WEIGHT).all():
            return self.y / self.weight
        return np.where(weighted, self.y / self.weight, np.nan_to_num(subgradient(self.oracle, self.u)))

    def curvature(self, nudge: Any = 0.0) -> Curvature:
        """The Hessian of a smooth piece; of another, the Jacobian of the prox that has the solution for its result."""
        if self.oracle.smooth:
            return self.oracle.hessian(self.u + nudge).affine(self.weight)
        v, step = self.u + self.step * self.y + nudge, self.step * self.weight
        return self.oracle.prox_jacobian(v, step, self.oracle.prox(v, step))

    def settings(self) -> list[Expression]:
        """The data with Parameters that the oracle may read for itself, such as the threshold of `huber`."""
        held = [*self.owner.args, *vars(self.owner).values()]
        found = {id(item): item for item in held if isinstance(item, Expression) and item.fixed and item.parameters()}
        return [] if isinstance(self.owner, Comparison) else list(found.values())

    def _fixed_point(self, setting: Expression, value: Array) -> Array:
        owner, data = copy(self.owner), Constant(value)
        vars(owner).update({name: data for name, item in vars(owner).items() if item is setting})
        owner.args = tuple(data if arg is setting else arg for arg in owner.args)
        oracle = self.make(owner)
        if self.oracle.smooth:
            return -self.step * self.weight * oracle.gradient(self.u)
        return oracle.prox(self.u + self.step * self.y, self.step * self.weight)

    def shift(self, setting: Expression, value: Array, change: Array) -> Array:
        """How the prox, or the gradient step of a smooth piece, moves with a setting."""
        if isinstance(self.owner, QuadForm):
            return -self.step * self.weight * orientation(self.owner) * (self.u @ (change + change.T))
        if not change.any():
            return np.zeros(self.u.shape)
        length = float((difference_steps(value) / np.abs(change)).min())
        ends = [self._fixed_point(setting, value + side * length * change) for side in (1.0, -1.0)]
        return (ends[0] - ends[1]) / (2 * length)

    def shift_adjoint(self, setting: Expression, value: Array, weight: Array) -> Array:
        if isinstance(self.owner, QuadForm):
            product = (-self.step * self.weight * orientation(self.owner) * self.u).T @ weight
            return product + product.T
        if not self.shift(setting, value, 2 + np.cos(entry_positions(value.shape))).any():
            return np.zeros(value.shape)
        units = (1.0 * (entry_positions(value.shape) == entry) for entry in range(value.size))
        return np.array([np.sum(weight * self.shift(setting, value, unit)) for unit in units])


def _of_cost(atom: Any) -> Oracle:
    oracle = atom.oracle()
    return oracle.entries() or oracle


def _of_bound(atom: Any) -> Oracle:
    return Epigraph(atom.oracle())


def _of_total(entries: Any) -> Oracle:
    return Epigraph(RowSum(entries.oracle()))


def _of_constraint(constraint: Any) -> Oracle:
    return constraint.oracle()


def pieces_of(canonical: Canonical) -> Iterator[Piece]:
    terms = defaultdict(list)
    for term in canonical.terms:
        terms[id(term.source)].append(term)
    sources: list[Cost | Rule] = [*canonical.lifted.costs, *canonical.lifted.rules]
    for source in sources:
        rows, width, own = source.rows, source.width, terms[id(source)]
        if not rows.size:
            continue
        if isinstance(source, Cost):
            yield Piece(source.atom, _of_cost, rows, width, source.stand_in, own)
        elif source.atom is None or source.level is None:
            yield Piece(source.constraint, _of_constraint, rows, width, None, own)
        elif not own:
            raise NotImplementedError(
                f"`{source.origin}` has infinite bounds. For derivatives, leave those entries out."
            )
        else:
            count = source.level.size
            joined = hstack([Reshaped(rows, (count, width)), Reshaped(source.level, (count, 1))])
            owner, make = (
                (source.atom.entries, _of_total) if isinstance(source.atom, Total) else (source.atom, _of_bound)
            )
            yield Piece(owner, make, joined, width + 1, None, own)


def multiplier(piece: Piece, by_slot: Array) -> Array:
    """From the solver's, which follow the terms: those leave out rows without weight, and levels that are numbers."""
    if piece.oracle.smooth:
        return piece.weight * piece.oracle.gradient(piece.u)
    found = np.zeros(piece.u.size)
    weighted = np.broadcast_to(piece.weight > NO_WEIGHT, piece.u.shape).ravel()
    for position, term in enumerate(piece.terms):
        values = by_slot[term.slots]
        if term.bounded is not None:
            normal = values.reshape(len(piece.u), -1)
            return np.column_stack([normal, -np.ravel(term.bounded.level_multiplier(piece.u[:, :-1], normal))])
        found[
            slice(None) if values.size == found.size else weighted if weighted.any() and not position else ~weighted
        ] = values
    return piece.shaped(found)
