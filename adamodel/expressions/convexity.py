"""Why the rules cannot show a model to be convex: the smallest part at fault, the rule, and the repair.

Atoms live above this package, so they are known here only by `function_name`, their flags and their monotonicity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from adamodel.expressions.arithmetic import Add, Divide
from adamodel.expressions.base import DECREASING, INCREASING, NOT_MONOTONE, Expression
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import LinearOperation, Operation
from adamodel.expressions.repairs import Respelling, mending, name_of, restated

_LONGEST_QUOTE = 160
_OF_MAGNITUDE = ("abs", "square", "power", "huber", "sum_squares", "norm", "norm1", "norm2", "norm_inf", "pnorm")
_BY_FORMULA = "If the whole is convex or concave in one number, give its formula to elementwise(...)."


class Fault(NamedTuple):
    part: str
    rule: str
    repair: str

    def under(self, headline: str) -> str:
        return f"{headline}\n  Where:  {self.part}\n  Rule:   {self.rule}\n  Repair: {self.repair}"


def objective_fault(expression: Expression, minimize: bool) -> Fault:
    verb, needed, other = ("minimized", "convex", "Maximize") if minimize else ("maximized", "concave", "Minimize")
    return _fault_within([(expression, 1 if minimize else -1)], is_objective=True) or Fault(
        _describe(expression),
        f"Only a {needed} function can be {verb}.",
        f"If you meant the opposite, use {other} or change the sign.",
    )


def constraint_fault(constraint: Constraint) -> Fault:
    senses = (1, -1) if isinstance(constraint, Inequality) else (0,) * len(constraint.args)
    roots = list(zip(constraint.args, senses, strict=True))
    fault = _fault_within(roots) or _fault_of_constraint(constraint)
    if (found := restated(constraint)) is None:
        return fault
    how = ", by the inverse function" * any(name_of(side) in ("log", "exp", "sqrt") for side in constraint.args)
    return fault._replace(repair=f"{_if_positive(found)} `{quoted(found.new)}`{how}. That is the same set, and convex.")


def _if_positive(found: Respelling) -> str:
    unsigned = [f"`{quoted(part)}`" for part in found.provisos if not part.is_nonneg()]
    return (
        f"If {' and '.join(unsigned)} {'is' if len(unsigned) == 1 else 'are'} positive, write" if unsigned else "Write"
    )


def quoted(item: object) -> str:
    text, half = str(item), _LONGEST_QUOTE // 2
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:half]} ... {text[-half:]}"


def _bend(convex: bool) -> str:
    return "convex" if convex else "concave"


def _source(node: Expression) -> Expression:
    """The first atom that gives a convex or concave expression its curvature."""
    while isinstance(node, LinearOperation):
        node = next(arg for arg in node.args if not arg.is_affine())
    return node


def _describe(node: Expression, flipped: bool = False) -> str:
    """Of a convex or concave expression, which counts with its sign changed if `flipped`."""
    atom, convex = _source(node), node.convex != flipped
    if atom.convex == convex:
        return f"`{quoted(atom)}` is {_bend(convex)}."
    return f"`{quoted(atom)}` is {_bend(atom.convex)}, and its negative sign or weight makes it {_bend(convex)}."


def _fault_of_constraint(constraint: Constraint) -> Fault:
    if isinstance(constraint, Inequality):
        smaller, larger = constraint.args
        wrong, side = (larger, "larger") if smaller.convex else (smaller, "smaller")
        repair = "Check the direction of the inequality."
        if side == "larger" and name_of(wrong) in _OF_MAGNITUDE:
            repair += (
                " This one keeps away from a point: if you know on which side the answer lies, write that as a linear "
                "constraint."
            )
        elif name_of(wrong) in ("max", "maximum", "min", "minimum"):
            repair = "It asks that at least one entry meet the bound. Solve once for each entry, and keep the best."
        elif name_of(wrong) in ("exp", "log", "sqrt"):
            repair = f"Check the direction of the inequality, or apply the inverse of {name_of(wrong)} to both sides."
        return Fault(
            f"{_describe(wrong)} It is on the {side} side.",
            "An inequality must read convex <= concave, or concave >= convex.",
            repair,
        )
    curved = next(arg for arg in constraint.args if not arg.is_affine())
    if isinstance(constraint, Equality):
        other = constraint.args[curved is constraint.args[0]]
        relaxed = f"`{quoted(curved)} {'<=' if curved.convex else '>='} {quoted(other)}`"
        usable = other.concave if curved.convex else other.convex
        return Fault(
            _describe(curved),
            "Both sides of == must be affine, because a curved surface is seldom a convex set.",
            f"Relax it to {relaxed}, which is convex, and check that it is tight at the answer."
            if usable
            else "Equate the arguments, if that is what you mean.",
        )
    return Fault(
        _describe(curved),
        f"The arguments of {type(constraint).__name__} must be affine.",
        f"If the model allows it, put a new variable t in its place, with `{quoted(curved)} "
        f"{'<=' if curved.convex else '>='} t`.",
    )


def _fault_within(roots: Sequence[tuple[Expression, int]], is_objective: bool = False) -> Fault | None:
    """Of the first node that is neither convex nor concave, although each of its arguments is one of them.

    Each root comes with the curvature that it needs: 1 for convex, -1 for concave and 0 for affine.
    """
    root, sense = next(((root, sense) for root, sense in roots if not root.is_dcp()), (None, 0))
    if root is None:
        return None
    path = [root]
    while (below := next((arg for arg in path[-1].args if not arg.is_dcp()), None)) is not None:
        path.append(below)
    node = path[-1]
    assert isinstance(node, Operation)
    fault = _fault_of_node(node)
    if found := mending(path, sense):
        place = "" if found.old is node else f" in the place of `{quoted(found.old)}`"
        return fault._replace(repair=f"{_if_positive(found)} `{quoted(found.new)}`{place}.")
    is_increasing_whole = is_objective and node is root and name_of(node) in ("log", "log1p", "sqrt", "exp")
    if is_increasing_whole and (node.args[0].convex if sense > 0 else node.args[0].concave):
        verb = "minimize" if sense > 0 else "maximize"
        repair = f"{name_of(node)} is increasing, so go to its argument instead: {verb} `{quoted(node.args[0])}`."
        return fault._replace(repair=f"{repair} {_BY_FORMULA}")
    return fault


def _fault_of_node(node: Operation) -> Fault:
    if not (node.convex_function or node.concave_function):
        if isinstance(node, Divide):
            return _quotient(node)
        return _product(node) if isinstance(node, LinearOperation) else _unsigned_atom(node)
    curved = [position for position, arg in enumerate(node.args) if not arg.is_affine()]
    if isinstance(node, LinearOperation):
        unordered = [position for position in curved if node.monotonicity(position) == NOT_MONOTONE]
        return _weights(node, unordered[0]) if unordered else _mixture(node, curved)
    return _composition(node, next((position for position in curved if not _fits(node, position)), curved[0]))


def _quotient(node: Divide) -> Fault:
    part, (top, bottom) = f"`{quoted(node)}` divides by a variable.", node.args
    if top.fixed:
        repair = (
            f"`inv_pos({quoted(bottom)})` is convex, but a concave function is needed here. Check the signs."
            if bottom.concave
            else f"inv_pos takes only a concave argument, and `{quoted(bottom)}` is convex."
        )
        return Fault(part, "1/x is convex for x > 0 but concave for x < 0.", f"{repair} {_BY_FORMULA}")
    repair = (
        "In a constraint, multiply both sides by the denominator, if you know its sign. To optimize a ratio alone, "
        "declare the sign of its denominator and solve with qcp=True."
    )
    return Fault(part, "A denominator must be constant.", repair)


def _product(node: Operation) -> Fault:
    part, (left, right) = f"`{quoted(node)}` has variables in both factors.", node.args[:2]
    if obstacle := getattr(node, "obstacle", None):
        return Fault(part, "x @ P @ x is convex only for a positive semidefinite P.", obstacle)
    if grown := [a for a, b in ((left, right), (right, left)) if name_of(b) == "exp" and str(b.args[0]) == str(a)]:
        repair = f"Write `xexp({quoted(grown[0])})`, with an argument that is known to be nonnegative."
    elif {id(variable) for variable in left.variables()} & {id(variable) for variable in right.variables()}:
        repair = f"If it is a convex quadratic, multiply it out and use square, sum_squares or quad_form. {_BY_FORMULA}"
    else:
        repair = (
            "If one factor is data, make it a constant or a Parameter. Otherwise the usual heuristic fixes each factor "
            "in turn, as a Parameter."
        )
    return Fault(part, "One factor of a product must be constant: x * y is a saddle.", repair)


def _sign_repair(roots: Sequence[Expression]) -> str | None:
    unsigned = [parameter for root in roots for parameter in root.parameters() if not any(parameter.signs)]
    if not unsigned:
        return None
    return (
        f"Declare the sign of {', '.join(f'`{parameter}`' for parameter in unsigned[:4])}, as in "
        "`Parameter(nonneg=True)`. Its present value does not count, since it may change."
    )


def _unsigned_atom(node: Operation) -> Fault:
    """An atom such as xexp, whose own curvature depends on signs; or one that has none, and says what to do."""
    if obstacle := getattr(node, "obstacle", None):
        return Fault(f"`{quoted(node)}`.", f"The rules know no curvature for this {node.function_name}.", obstacle)
    unsigned = [arg for arg in node.args if not arg.is_nonneg()]
    culprit = next((arg for arg in unsigned if arg.fixed), (unsigned or list(node.args))[0])
    return Fault(
        f"In `{quoted(node)}`, `{quoted(culprit)}` is not known to be nonnegative.",
        f"{node.function_name} is convex only where it is.",
        _sign_repair([culprit])
        or ("Check the data." if culprit.fixed else "Declare the variable with `Variable(nonneg=True)`."),
    )


def _weights(node: Operation, position: int) -> Fault:
    curved, factors = node.args[position], [arg for arg in node.args if arg.fixed]
    atom = f"the {_bend(curved.convex)} `{quoted(curved)}`"
    rule = (
        "A weight keeps curvature if it is nonnegative and reverses it if it is nonpositive, so its sign must be known."
    )
    if not factors:
        return Fault(
            f"`{quoted(node)}` takes differences of {atom}.", rule, "Apply it to an affine expression, inside the atom."
        )
    weights = f"`{quoted(factors[0])}`"
    if factors[0].complex:
        return Fault(
            f"`{quoted(node)}` weights {atom} by the complex {weights}.", rule, "Use its `real` part or `abs`."
        )
    if repair := _sign_repair(factors):
        return Fault(f"`{quoted(node)}` weights {atom} by {weights}, whose sign is unknown.", rule, repair)
    if factors[0].parameters():
        repair = f"Put one `Parameter(nonneg=True)` in the place of {weights}, and compute its value yourself."
    elif any(hasattr(constant.data, "matvec") for constant in factors[0].constants()):
        repair = "The signs of an operator cannot be seen. Give it as a sparse or dense matrix."
    elif factors[0].args and any(Constant(factors[0].value).signs):
        repair = f"The entries have one sign, but the way {weights} is built hides it. Compute them with NumPy first."
    else:
        return Fault(
            f"`{quoted(node)}` weights {atom} by {weights}, which has entries of both signs.",
            rule,
            "Check the data. If the entries of the wrong sign are rounding errors, clip them with np.maximum(w, 0).",
        )
    return Fault(f"`{quoted(node)}` weights {atom} by {weights}, whose sign is unknown.", rule, repair)


def _mixture(node: Operation, curved: list[int]) -> Fault:
    """A sum or a stack with a convex part and a concave one."""
    parts: dict[bool, str] = {}
    for position in curved:
        arg, flipped = node.args[position], node.monotonicity(position) == DECREASING
        parts.setdefault(arg.convex != flipped, _describe(arg, flipped))
    part = f"`{quoted(node)}` mixes curvatures. {' '.join(parts.values())}"
    if not isinstance(node, Add):
        return Fault(part, "The entries of an array must be all convex or all concave.", "Treat the parts separately.")
    return Fault(
        part,
        "The terms of a sum must be all convex or all concave, and a convex minus a convex function can be neither.",
        "Check the signs. If the terms are quadratic and their sum is convex, join them in one quad_form. "
        f"{_BY_FORMULA}",
    )


def _fits(node: Operation, position: int) -> bool:
    direction = node.monotonicity(position)
    return direction != NOT_MONOTONE and (node.args[position].convex == node.convex_function) == (
        direction == INCREASING
    )


def _composition(node: Operation, position: int) -> Fault:
    arg, direction, name = node.args[position], node.monotonicity(position), node.function_name or "the function"
    outer, trend = _bend(node.convex_function), "increasing" if direction == INCREASING else "decreasing"
    if direction == NOT_MONOTONE:
        rule = f"{name} is {outer} but not known to be monotone here, so its argument must be affine."
    else:
        needed = _bend(node.convex_function == (direction == INCREASING))
        rule = f"{name} is {outer} and {trend} here, so its argument must be {needed}."
    part = f"`{quoted(node)}` has the {_bend(arg.convex)} argument `{quoted(arg)}`."
    return Fault(part, rule, _composition_repair(node, arg, direction))


def _composition_repair(node: Operation, arg: Expression, direction: int) -> str:
    name = name_of(node)
    if direction == NOT_MONOTONE and name in _OF_MAGNITUDE and not any(arg.signs):
        part = "pos" if arg.convex else "neg"
        return _sign_repair([arg]) or (
            f"The argument may take both signs. If only its {'positive' if arg.convex else 'negative'} part matters, "
            f"or it has no other, write `{part}({quoted(arg)})` in its place."
        )
    if direction == NOT_MONOTONE and hasattr(getattr(node, "function", None), "given"):
        return "If it is monotone, tell custom_atom so: monotonicity='increasing' or 'decreasing'."
    return f"Simplify the composition by hand, or use an affine argument. {_BY_FORMULA}"
