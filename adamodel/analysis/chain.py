"""The chain rule over an expression graph, at given values: backwards, forwards, and as `expression.grad`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.analysis.jacobians import entrywise, jacobians
from adamodel.analysis.slopes import as_rows, subgradient
from adamodel.atoms.base import Atom
from adamodel.error import ParameterError
from adamodel.expressions.base import Expression
from adamodel.expressions.broadcasting import entry_positions, spread
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Parameter, Variable, of_type
from adamodel.expressions.traversal import postorder
from adamodel.linops.base import LinOp, Matrix
from adamodel.linops.rows import Rows


def require_plain(roots: Iterable[Expression], what: str) -> None:
    """Refuse the models that are not real arrays in this process."""
    for node in postorder(roots):
        if node.distributed:
            raise NotImplementedError(f"{what} does not take Dask data such as `{node}`. Call .compute() on it first.")
        if getattr(node, "holds_complex", False):
            raise NotImplementedError(
                f"{what} takes a real model, but `{node}` is complex. Write its real and imaginary parts apart."
            )


def orientation(atom: Atom) -> float:
    """The atom times this is convex, and is what its oracle computes."""
    return 1.0 if atom.convex_function else -1.0


class Chain:
    """The graph below `roots` at one point, with derivatives with respect to the `leaves`.

    An atom with variables is read as its entry in `stand_ins`; or else as its definition, its oracle or its pieces.
    `given` holds values, by id, that take the place of the leaves' own.
    """

    def __init__(
        self,
        roots: Sequence[Expression],
        leaves: Iterable[Expression],
        given: Mapping[int, Any] | None = None,
        stand_ins: Mapping[int, Expression] | None = None,
    ) -> None:
        self._stand_ins, self._live = dict(stand_ins or {}), {id(leaf) for leaf in leaves}
        self._variables = {id(variable) for variable in of_type(Variable, roots)}
        self._widths: dict[int, int] = {}  # of the atoms that are read as their oracles
        self._pieced: set[int] = set()
        self._children: dict[int, Sequence[Expression]] = {}
        self.constrained: set[int] = set()  # the atoms whose definitions add variables or constraints
        self.order = postorder(roots, self._find_children)
        for node in self.order:
            if any(id(child) in self._live for child in self._children[id(node)]):
                self._live.add(id(node))
        self._move_to(given or {})

    def _move_to(self, given: Mapping[int, Any]) -> None:
        self._links: dict[int, list[tuple[Expression, LinOp]]] = {}
        self.values = dict(given)
        for node in self.order:
            if id(node) not in self.values:
                below = [self.values[id(child)] for child in self._children[id(node)]]
                self.values[id(node)] = self._evaluate(node, below)

    def at(self, given: Mapping[int, Any]) -> Chain:
        """The same graph at another point."""
        moved = copy(self)
        moved._move_to(given)
        return moved

    def is_linear(self, node: Expression) -> bool:
        """Whether it is linear in its children."""
        return not isinstance(node, Atom) or id(node) in self._stand_ins

    def _find_children(self, node: Expression) -> Sequence[Expression]:
        children: Sequence[Expression] = node.args
        if id(node) in self._stand_ins:
            children = [self._stand_ins[id(node)]]
        elif isinstance(node, Atom) and not node.fixed and (node.convex_function or node.concave_function):
            definition = node.definition()
            adds_variables = definition is not None and self._adds_variables(node, definition.expression)
            if adds_variables or node.requirements() or (definition is not None and definition.constraints):
                self.constrained.add(id(node))
            if definition is not None:
                if not adds_variables:
                    children, self._stand_ins[id(node)] = [definition.expression], definition.expression
            elif node.has_oracle:
                rows, self._widths[id(node)] = node.rows()
                children = [rows]
            elif node.entrywise and (pieces := node.pieces()) is not None:
                children = pieces
                self._pieced.add(id(node))
        self._children[id(node)] = children
        return children

    def _adds_variables(self, atom: Atom, meaning: Expression) -> bool:
        known = {id(arg) for arg in atom.args}
        below = postorder([meaning], lambda node: () if id(node) in known else node.args)
        return any(isinstance(node, Variable) and id(node) not in self._variables for node in below)

    def _evaluate(self, node: Any, values: list[Any]) -> Any:
        if id(node) in self._stand_ins:
            value = densified(values[0])
            return value.reshape(node.shape) if value.size == node.size else np.broadcast_to(value, node.shape)
        if id(node) in self._widths:
            oracle = node.oracle()
            rows = as_rows(oracle, densified(values[0]), self._widths[id(node)])
            return orientation(node) * oracle.value(rows).reshape(node.shape)
        if id(node) in self._pieced:
            return np.max([spread(value, node.shape) for value in values], axis=0).reshape(node.shape)
        value = node.evaluate(values)
        if value is None and isinstance(node, Parameter):
            raise ParameterError(f"The Parameter {node} has no value. Set `{node}.value` first.")
        return np.asarray(value) if np.isscalar(value) else value

    def links(self, node: Expression) -> list[tuple[Expression, LinOp]]:
        """The children that depend on the leaves, each with the node's derivative with respect to it."""
        if id(node) not in self._links:
            self._links[id(node)] = self.links_at(node, {})
        return self._links[id(node)]

    def links_at(self, node: Expression, moved: Mapping[int, Any]) -> list[tuple[Expression, LinOp]]:
        """With other values, by id, for some of its children."""
        children = self._children[id(node)]
        wanted = [position for position, child in enumerate(children) if id(child) in self._live]
        values = [moved.get(id(child), self.values[id(child)]) for child in children]
        maps = self._jacobians(node, children, values, wanted) if wanted else []
        return [(children[position], map_) for position, map_ in zip(wanted, maps, strict=True)]

    def _jacobians(
        self, node: Any, children: Sequence[Expression], values: list[Any], wanted: list[int]
    ) -> list[LinOp]:
        first = children[0]
        if id(node) in self._stand_ins:
            return [entrywise(1.0, node.shape if first.size == node.size else first.shape, node.shape)]
        if id(node) in self._widths:
            oracle, shape = node.oracle(), (node.size, self._widths[id(node)])
            slopes = orientation(node) * subgradient(oracle, as_rows(oracle, densified(values[0]), shape[1]))
            return [Matrix(Rows(entry_positions(shape), slopes.reshape(shape)).sparse(first.size))]
        if id(node) in self._pieced:
            winner = np.argmax([spread(value, node.shape) for value in values], axis=0).reshape(node.shape)
            return [entrywise(winner == position, children[position].shape, node.shape) for position in wanted]
        return jacobians(node, values, wanted)

    def pull(
        self,
        seeds: Iterable[tuple[Expression, Any]],
        passing: Callable[[Expression, Array], Array | None] = lambda node, weight: weight,
        product: str = "adjoint",
    ) -> dict[int, Array]:
        """The flat gradient of Σ ⟨weight, node⟩ with respect to each node that it reaches, by id.

        `passing` gives the part of a node's weight that goes on to its children, or None.
        """
        weights: dict[int, Array] = {}
        for node, weight in seeds:
            weights[id(node)] = weights.get(id(node), 0.0) + np.ravel(weight)
        for node in reversed(self.order):
            reached = id(node) in weights and id(node) in self._live
            if reached and (passed := passing(node, weights[id(node)])) is not None:
                for child, map_ in self.links(node):
                    weights[id(child)] = weights.get(id(child), 0.0) + getattr(map_, product)(passed)
        return weights

    def push(self, changes: Mapping[int, Any], apply: Callable[[LinOp, Any], Any] | None = None) -> dict[int, Any]:
        """The flat change of each node that depends on the leaves, by id, given that of every one of those."""
        moved = dict(changes)
        for node in self.order:
            if id(node) in self._live and id(node) not in moved:
                parts = [
                    map_.forward(moved[id(child)]) if apply is None else apply(map_, moved[id(child)])
                    for child, map_ in self.links(node)
                ]
                moved[id(node)] = sum(parts[1:], parts[0])
        return moved


def _by_columns(expression: Expression) -> Array:
    return entry_positions(expression.shape).ravel("F")


def grad(expression: Expression) -> dict[Variable, Any]:
    """For each variable a (sub)gradient, as in CVXPY: a row for each of its entries, and a column for each of the
    expression's, both counted by columns. It is None without values, or outside the domain.
    """
    require_plain([expression], "grad")
    variables, value = expression.variables(), expression.value
    if value is None or not variables or not np.isfinite(densified(value)).all():
        return dict.fromkeys(variables)
    ends = np.cumsum([0, *(variable.size for variable in variables)])
    with np.errstate(all="ignore"):
        chain = Chain([expression], variables)
        if expression.size == 1:
            weights = chain.pull([(expression, np.ones(1))])
            whole = sp.csr_array(np.concatenate([weights.get(id(v), np.zeros(v.size)) for v in variables])[None])
        else:
            units = sp.eye_array(ends[-1], format="csr")
            starts = {id(variable): units[ends[i] : ends[i + 1]] for i, variable in enumerate(variables)}
            moved = chain.push(starts, lambda map_, inner: sp.csr_array(map_.explicit()) @ inner)
            whole = moved.get(id(expression), sp.csr_array((expression.size, ends[-1])))
    transposed, found = sp.csr_array(whole[_by_columns(expression)].T), {}
    for variable, start in zip(variables, ends, strict=False):
        part = sp.csc_array(transposed[start + _by_columns(variable)])
        found[variable] = None if not np.isfinite(part.data).all() else part[0, 0] if part.shape == (1, 1) else part
    return found
