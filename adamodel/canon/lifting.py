"""Lifting: rewrite a convex model so that every nonlinear atom has affine arguments.

Each atom gets a stand-in, which the linearizer reads in its place. An atom that only the objective adds up is a term;
its stand-in's cost is the term's weight. Any other atom becomes a variable that bounds it. This pass looks at
structure alone, so it holds for any values of the parameters.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from adamodel._typing import Shape
from adamodel.atoms.base import Atom, Definition, Total
from adamodel.canon.resources import MOST_ENTRIES, too_large
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Inequality
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Broadcast, Reshaped


class Credit(NamedTuple):
    """A derived inequality's multiplier, summed to `shape` and times `factor`, is part of its parent's."""

    parent: Constraint
    factor: float
    shape: Shape
    above: Credit | None


class Rule(NamedTuple):
    """`rows` lies in the set of `constraint`; or, with an `atom`, that atom of `rows` is at most `level`."""

    constraint: Constraint
    origin: Any  # the constraint, variable or atom of the user's model that it comes from
    credit: Credit | None
    rows: Expression
    width: int
    atom: Atom | None = None
    level: Expression | None = None


class Cost(NamedTuple):
    atom: Atom
    rows: Expression
    width: int
    stand_in: Variable


class Lifted:
    def __init__(
        self,
        objective: Expression,
        constraints: Sequence[Constraint],
        variables: Sequence[Variable],
        tick: Callable[[], None],
    ) -> None:
        self.objective, self._tick = objective, tick
        self.stand_ins: dict[int, Expression] = {}
        self.variables: list[Variable] = []  # the user's and the added ones
        self.rules: list[Rule] = []
        self.bounding: list[tuple[Atom, Variable]] = []  # each nested atom, and the variable added to bound it
        self.rewrites: list[tuple[Atom, Definition]] = []
        self._costs: dict[int, Cost] = {}
        self._definitions: dict[int, tuple[Atom, Definition | None]] = {}
        self._nested: dict[int, bool] = {}
        self._nodes: list[tuple[Expression, bool]] = [(objective, False), *((v, True) for v in reversed(variables))]
        self._constraints: deque[tuple[Constraint, Any, Credit | None]] = deque((c, c, None) for c in constraints)
        while self._nodes or self._constraints:
            while self._nodes:
                self._visit(*self._nodes.pop())
            if self._constraints:
                self._impose(*self._constraints.popleft())
        self.costs = list(self._costs.values())
        del self._tick  # it belongs to one solve

    def _definition(self, atom: Atom) -> Definition | None:
        if id(atom) not in self._definitions:
            definition = atom.definition()
            self._definitions[id(atom)] = atom, definition
            if definition is not None:
                self.rewrites.append((atom, definition))
            extra = [*atom.requirements(), *(definition.constraints if definition else ())]
            self._constraints.extend((constraint, atom, None) for constraint in extra)
        return self._definitions[id(atom)][1]

    def _visit(self, node: Expression, nested: bool) -> None:
        seen = self._nested.get(id(node))
        if node.fixed or seen or (seen is not None and not nested):
            return
        if not len(self._nested) % 64:
            self._tick()
        if node.size > MOST_ENTRIES:
            raise too_large(node)
        self._nested[id(node)] = nested
        if isinstance(node, Variable):
            if seen is None:
                self.variables.append(node)
                self._constraints.extend((constraint, node, None) for constraint in node.domain)
        elif not isinstance(node, Atom):
            for arg in reversed(node.args):
                if not arg.fixed:
                    self._nodes.append((arg, nested))
        elif (definition := self._definition(node)) is not None:
            self.stand_ins[id(node)] = definition.expression
            self._nodes.append((definition.expression, nested))
        else:
            self._stand_in(node, nested or not node.has_oracle)

    def _stand_in(self, atom: Atom, nested: bool) -> None:
        variable = self.stand_ins.get(id(atom))
        if not isinstance(variable, Variable):
            variable = self.stand_ins[id(atom)] = Variable(atom.shape)
        if nested:
            self._nested[id(atom)] = True
            self._costs.pop(id(atom), None)
            self.bounding.append((atom, variable))
            variable._name = f"t{len(self.bounding)}"
            self._nodes.append((variable, True))
            self._constraints.append((atom <= variable if atom.convex_function else variable <= atom, atom, None))
        else:
            rows, width = atom.rows()
            self._costs[id(atom)] = Cost(atom, rows, width, variable)
            self._nodes.append((rows, True))

    def _impose(self, constraint: Constraint, origin: Any, credit: Credit | None) -> None:
        nonlinear = isinstance(constraint, Inequality) and not (
            constraint.args[0].is_affine() and constraint.args[1].is_affine()
        )
        isolated = self._isolate(constraint) if nonlinear else None
        if isolated is None:
            rows, width = constraint.rows()
            self.rules.append(Rule(constraint, origin, credit, rows, width))
            self._nodes.append((rows, True))
            return
        atom, factor, level = isolated
        if level.size != atom.size:
            level = Broadcast(level, constraint.shape)
        if (pieces := atom.pieces()) is not None:
            bound = (
                level
                if level.shape == atom.bound_shape
                else Reshaped(level, atom.bound_shape if level.size > 1 else ())
            )
            share = Credit(constraint, 1 / factor, atom.bound_shape, credit)
            self._constraints.extend((Inequality(piece, bound), origin, share) for piece in pieces)
        else:
            rows, width = atom.rows()
            share = Credit(constraint, 1 / factor, atom.shape, credit)
            self.rules.append(Rule(constraint, origin, share, rows, width, atom, level))
            self._nodes += [(level, True), (rows, True)]

    def _isolate(self, inequality: Constraint) -> tuple[Atom, float, Expression] | None:
        """Read it as factor · (±atom − level) ≤ 0 with factor > 0, which needs no variable for that atom."""
        pending, rest = [(-1.0, inequality.args[1]), (1.0, inequality.args[0])], []
        while pending:
            factor, node = pending.pop()
            if node.is_affine() or node.size != inequality.size:
                rest.append((factor, node))
            elif isinstance(node, Add) and node.uses <= 1:
                pending += [(-factor if node.subtract else factor, node.args[1]), (factor, node.args[0])]
            elif isinstance(node, Negate):
                pending.append((-factor, node.args[0]))
            elif isinstance(node, Multiply) and (number := _plain_factor(node)):
                pending.append((factor * number, node.args[node.operand_position]))
            elif isinstance(node, Sum) and node.size == 1 and (opened := self._open_sum(node.args[0])) is not None:
                pending.append((factor, opened))
            elif not isinstance(node, Atom) or node.convex_function != (factor > 0):
                rest.append((factor, node))
            elif (definition := self._definition(node)) is not None and node.pieces() is None:
                pending.append((factor, definition.expression))
            elif hasattr(node, "with_prox"):
                pending.append((factor, node.with_prox()))
            else:
                return node, abs(factor), _combination([(-k / abs(factor), term) for k, term in rest + pending])
        return None

    def _open_sum(self, node: Expression) -> Expression | None:
        """sum(node), with the sum one level nearer the atoms. A whole sum needs one bound, not one for each entry."""
        if (
            isinstance(node, Add)
            and node.uses <= 2
            and all(arg.size == node.size or arg.is_affine() for arg in node.args)
        ):
            left, right = (Sum(arg if arg.size == node.size else Broadcast(arg, node.shape)) for arg in node.args)
            return Add(left, right, node.subtract)
        if isinstance(node, Negate):
            return -Sum(node.args[0])
        if isinstance(node, Multiply) and _plain_factor(node):
            return node.with_operand(Sum(node.args[node.operand_position]))
        if not isinstance(node, Atom) or not node.entrywise or not node.size:
            return None
        if (definition := self._definition(node)) is not None:
            return Sum(definition.expression) if definition.expression.size == node.size else None
        return Total(node) if node.has_oracle and node.rows()[1] == 1 else None


def _plain_factor(product: Multiply) -> float:
    """The number that it multiplies by, if that is written out; else 0."""
    factor = product.args[1 - product.operand_position]
    if not isinstance(factor, Constant) or factor.shape or not 0 < abs(factor.data) < float("inf"):
        return 0.0
    return 1 / float(factor.data) if isinstance(product, Divide) else float(factor.data)


def _combination(terms: list[tuple[float, Expression]]) -> Expression:
    scaled = [term if factor == 1 else -term if factor == -1 else factor * term for factor, term in terms]
    return sum(scaled[1:], scaled[0])
