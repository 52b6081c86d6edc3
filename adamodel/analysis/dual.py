"""The Lagrange dual, written in the language itself.

Weights flow from the objective and the multipliers down to the leaves, as in reverse differentiation but as
expressions. A linear node hands on the adjoint of its weight. An atom hands on a new variable, its slope, and pays its
conjugate. What reaches data makes up the dual objective, and what reaches a variable must cancel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Shape
from adamodel.analysis import multipliers
from adamodel.analysis.adjoints import (
    Weight,
    inner,
    is_always_symmetric,
    plain_number,
    pulled,
    reshaped,
    symmetric_part,
    total,
    unbroadcast,
)
from adamodel.analysis.chain import orientation
from adamodel.analysis.conjugates import RULES, Conjugate, Rule, rewritten
from adamodel.analysis.support import SupportAtom
from adamodel.atoms.affine import diag
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.symmetry import Asymmetry
from adamodel.expressions.arithmetic import Add, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.shaping import hstack
from adamodel.expressions.traversal import postorder
from adamodel.oracles.curve import on_rows
from adamodel.oracles.epigraph import Epigraph


class Dual:
    """The dual of minimizing direction · objective: maximize direction · `objective` subject to `constraints`.

    With `solves_slopes`, a slope that stationarity fixes at a number is put in as that number.
    """

    def __init__(
        self, direction: float, objective: Expression, constraints: Sequence[Constraint], solves_slopes: bool = False
    ) -> None:
        self._solves_slopes = solves_slopes
        self._namer = multipliers.Namer(objective, constraints)
        self._weights: dict[int, list[Weight]] = defaultdict(list)
        self._gains: list[Weight] = []
        self._signs: list[Constraint] = []  # on the multipliers
        self._conditions: list[Constraint] = []  # on the slopes
        self._stationarity: list[Constraint] = []
        self._definitions: dict[int, Definition | None] = {}
        self._waiting: dict[int, list[tuple[Atom, Conjugate]]] = defaultdict(list)  # by the variable that they act on
        self._roots = [objective]
        self._give(objective, Weight(direction))
        for constraint, names in zip(constraints, self._namer.multipliers(constraints), strict=True):
            self._impose(constraint, names)
        for node in self._unfolded():
            if not isinstance(node, Variable) and id(node) in self._weights:
                self._pass_on(node, total(self._weights.pop(id(node))))
        for variable in self._variables:
            self._balance(variable)
        gains = sorted((gain.times(direction) for gain in self._gains), key=lambda gain: gain.factor < 0)
        self.objective = total(gains, in_order=True).written()
        self.constraints = self._stationarity + self._conditions + self._signs

    def _new(self, shape: Shape, name: str = "s", **attributes: Any) -> Variable:
        return Variable(shape, self._namer.fresh(name), **attributes)

    def _impose(self, constraint: Constraint, names: Sequence[str] | None = None) -> None:
        variables = []
        for position, part in enumerate(multipliers.pairings(constraint)):
            symmetric = part.letter == "Lambda"
            name = self._namer.fresh(part.letter) if names is None else names[position]
            variables.append(variable := Variable(part.shape, name, symmetric=symmetric and len(part.shape) == 2))
            self._roots.append(part.expression)
            self._give(part.expression, Weight(part.sign, symmetric_part(variable) if symmetric else variable))
        if multipliers.has_rule(constraint):
            self._signs += multipliers.dual_cone(constraint, variables)
        else:
            support = SupportAtom(f"{type(constraint).__name__}_support", on_rows(constraint.oracle()), variables[0])
            self._gains.append(inner(Weight(-1.0), support))

    def _unfolded(self) -> list[Expression]:
        """Every node before those that it hands weights to. On the way, the conditions of atoms get multipliers."""

        def below(node: Expression) -> Sequence[Expression]:
            if node.fixed:
                return ()
            if not isinstance(node, Atom):
                return node.args
            if id(node) not in self._definitions:
                definition = self._definitions[id(node)] = node.definition()
                for constraint in [*node.requirements(), *(definition.constraints if definition else ())]:
                    side = constraint.args[0]
                    if not (isinstance(side, Asymmetry) and is_always_symmetric(side.args[0])):
                        self._impose(constraint)
            definition = self._definitions[id(node)]
            return node.args if definition is None else [definition.expression]

        self._variables = [node for node in postorder(self._roots, below) if isinstance(node, Variable)]
        # That walk has added roots. This one puts what was written first at the front, for the sake of the reader.
        return postorder(self._roots[::-1], lambda node: below(node)[::-1])[::-1]

    def _give(self, node: Expression, weight: Weight) -> None:
        if not node.fixed:
            self._weights[id(node)].append(weight)
            return
        if isinstance(node, Constant) and not node.finite or node.args and not _is_finite(node):
            # An infinite bound never binds, so its multiplier is zero.
            values = densified(node.value)
            open_ended, array = np.isinf(values), weight.filled(node.shape)
            self._signs.append((array[open_ended] if node.shape else array) == 0)
            node = Constant(np.where(open_ended, 0.0, values))
        self._gains.append(inner(weight, node))

    def _give_through(self, expression: Expression, weight: Weight, known: Sequence[Expression]) -> None:
        """To an expression that was built just now on the `known` ones."""
        stops = {id(node) for node in known}
        order = postorder([expression], lambda node: () if node.fixed or id(node) in stops else node.args)
        self._give(expression, weight)
        for node in reversed(order):
            if id(node) not in stops and id(node) in self._weights and not isinstance(node, Variable):
                self._pass_on(node, total(self._weights.pop(id(node))))

    def _pass_on(self, node: Expression, weight: Weight) -> None:
        if not node.size:
            return None
        if isinstance(node, LinearOperation):
            for arg, part in pulled(node, weight):
                self._give(arg, part)
            return None
        if not isinstance(node, Atom):
            raise NotImplementedError(f"dual() has no rule for `{node}`. Write it with other atoms.")
        if (definition := self._definitions.get(id(node))) is not None:
            return self._give(definition.expression, _fitted(weight, node, definition.expression))
        share = Conjugate(weight.times(orientation(node)), self._new)
        if (equal := rewritten(node, share)) is not None:
            return self._give_through(equal, weight, node.args)
        rule = RULES.get(type(node))
        arguments = rule.arguments(node) if rule else ()
        if len(arguments) == 1 and (peeled := _peeled(arguments[0])) is not None:
            return self._waiting[id(peeled[0])].append((node, share))
        return self._conjugate(node, share) if rule else self._support(node, share)

    def _conjugate(self, atom: Atom, share: Conjugate) -> None:
        rule, slopes = RULES[type(atom)], []
        for argument in rule.arguments(atom):
            slopes.append(self._slope(argument.shape, rule))
            self._give_through(argument, Weight(orientation(atom), slopes[-1]), atom.args)
        self._write(atom, share, slopes)

    def _slope(self, shape: Shape, rule: Rule) -> Expression:
        slope = self._new(shape, "Z" if len(shape) > 1 else "z", symmetric=rule.symmetric and len(shape) == 2)
        return symmetric_part(slope) if rule.symmetric else slope

    def _write(self, atom: Atom, share: Conjugate, slopes: Sequence[Expression]) -> None:
        RULES[type(atom)].write(atom, share, *slopes)
        self._gains += [cost.times(-1.0) for cost in share.costs]
        self._conditions += share.conditions

    def _support(self, atom: Atom, share: Conjugate) -> None:
        """w·φ*(z/w) is the largest ⟨z, u⟩ − w·t over the epigraph."""
        if not atom.has_oracle or not (oracle := atom.oracle()).has_prox:
            raise NotImplementedError(f"dual() needs the conjugate of `{atom}`, which has neither a rule nor a prox.")
        rows, width = atom.rows()
        slope = self._new(rows.shape, "z")
        self._give_through(rows, Weight(1.0, slope), atom.args)
        level = Weight(-share.weight.factor, share.weight.filled(atom.shape)).written()
        pairs = hstack([reshaped(slope, (atom.size, width)), reshaped(level, (atom.size, 1))])
        self._gains.append(inner(Weight(-1.0), SupportAtom(f"{atom.function_name}_support", Epigraph(oracle), pairs)))

    def _balance(self, variable: Variable) -> None:
        """Stationarity in one variable. Where it can, it gives an atom's slope instead of becoming a constraint."""
        waiting = self._waiting.pop(id(variable), [])
        last = waiting.pop(0) if waiting and _is_free(variable, RULES[type(waiting[0][0])]) else None
        for atom, share in waiting:
            self._conjugate_of_variable(atom, share, None)
        for end, sign, word in zip(variable.bounds, (-1.0, 1.0), ("lower", "upper"), strict=True):
            if end is not None and not (plain_number(end) == 0 and _sign_of(variable) == -sign):
                self._signs.append((multiplier := self._new(variable.shape, f"{variable}_{word}")) >= 0)
                self._give(variable, Weight(sign, multiplier))
                self._give(end, unbroadcast(Weight(-sign, multiplier), variable.shape, end.shape))
        weights = self._weights[id(variable)]
        if last is not None and (self._solves_slopes or not all(weight.fixed for weight in weights)):
            return self._conjugate_of_variable(*last, total(weights))
        if last is not None:
            self._conjugate_of_variable(*last, None)
        if variable.size:
            self._stationarity += [rule.set_label(variable.name()) for rule in self._cancelling(variable, weights)]
        return None

    def _conjugate_of_variable(self, atom: Atom, share: Conjugate, others: Weight | None) -> None:
        """The atom's argument is factor · variable + offsets. Its slope cancels the `others`, if those are given."""
        rule = RULES[type(atom)]
        argument = rule.arguments(atom)[0]
        variable, factor, offsets = _peeled(argument)  # type: ignore[misc]
        if others is None:
            weight = Weight(1.0, self._slope(argument.shape, rule))
            self._give(variable, weight.times(factor * orientation(atom)))
        else:
            array = others.filled(variable.shape)
            weight = Weight(
                -others.factor * orientation(atom) / factor, symmetric_part(array) if rule.symmetric else array
            )
        for offset, scale in offsets:
            self._give(offset, unbroadcast(weight.times(scale * orientation(atom)), variable.shape, offset.shape))
        self._write(atom, share, [(Weight(abs(weight.factor), weight.array) if rule.even else weight).written()])

    def _cancelling(self, variable: Variable, weights: list[Weight]) -> list[Constraint]:
        """The weight of a variable must lie in the dual of the cone that its attributes describe."""
        cones = [s for s, name in ((1.0, "PSD"), (-1.0, "NSD")) if variable.has(name)]
        signs = [s for s, names in ((1.0, ("nonneg", "pos")), (-1.0, ("nonpos", "neg"))) if variable.has(*names)]
        signs = signs or [sign for sign in [_sign_of(variable)] if sign]
        if len(signs) > 1 or len(cones) > 1:
            return []  # the variable is zero
        if cones and variable.has("diag"):
            signs, cones = ([] if signs and signs != cones else cones), []
            if not signs:
                return []
        if cones and signs:
            self._signs.append((multiplier := self._new(variable.shape, f"{variable}_sign", symmetric=True)) >= 0)
            weights = [*weights, Weight(-signs[0], multiplier)]
        weight = total(weights)
        array = weight.filled(variable.shape)
        if cones:
            return [Weight(cones[0] * weight.factor, array).written() >> 0]
        if variable.has("diag"):
            weight = Weight(weight.factor, diag(array))
        elif (free := variable._free_entries()) is not None:
            weight = Weight(weight.factor, array[free])
        elif variable.has("symmetric"):
            weight = Weight(weight.factor, symmetric_part(array))
        side = Weight(1.0, weight.array).written() if weight.factor and weight.array is not None else weight.written()
        if not signs:
            return [side == 0]
        return [side >= 0 if signs[0] * (weight.factor if weight.array is not None else 1) >= 0 else side <= 0]


def _is_finite(node: Expression) -> bool:
    return all(constant.finite for constant in node.constants())


def _sign_of(variable: Variable) -> float:
    """1 or −1 if a sign attribute, or else a bound of exactly zero, holds the variable to that side."""
    lower, upper = (None if end is None else plain_number(end) for end in variable.bounds)
    if variable.has("nonneg", "pos", "nonpos", "neg"):
        return 1.0 if variable.has("nonneg", "pos") else -1.0
    return 1.0 if lower == 0 else -1.0 if upper == 0 else 0.0


def _is_free(variable: Variable, rule: Rule) -> bool:
    """Whether stationarity in the variable is an equation for just the entries that the rule's slope has."""
    # A function that is finite only on definite matrices makes the attribute PSD needless.
    if _sign_of(variable) or variable._free_entries() is not None or variable.has("NSD"):
        return False
    if variable.has("PSD"):
        return rule.definite
    return variable.has("symmetric") == rule.symmetric


def _fitted(weight: Weight, node: Expression, meaning: Expression) -> Weight:
    if meaning.size != node.size:
        return unbroadcast(weight, node.shape, meaning.shape)
    return weight if weight.uniform else Weight(weight.factor, reshaped(weight.filled(node.shape), meaning.shape))


def _peeled(node: Expression) -> tuple[Variable, float, list[tuple[Expression, float]]] | None:
    """The node as factor · variable + Σ scale · data, if it is that plain."""
    factor, offsets, shape = 1.0, [], node.shape
    while not isinstance(node, Variable):
        moving = [position for position, arg in enumerate(node.args) if not arg.fixed]
        if len(moving) != 1:
            return None
        position, other = moving[0], node.args[-1 - moving[0]]
        if isinstance(node, Add):
            signs = (1.0, -1.0 if node.subtract else 1.0)
            offsets.append((other, factor * signs[1 - position]))
            factor *= signs[position]
        elif isinstance(node, Negate) or type(node) is Multiply and plain_number(other):
            factor *= -1.0 if isinstance(node, Negate) else plain_number(other) or 0.0
        else:
            return None
        node = node.args[position]
    return (node, factor, offsets) if node.shape == shape else None
