"""Why a model is not convex: the smallest part at fault, the rule that it breaks, and the repair.

Atoms live above this package, so they are known here only by `function_name`, their flags and their monotonicity.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from adamodel.error import DCPError
from adamodel.expressions.arithmetic import Add, Divide, Multiply
from adamodel.expressions.base import DECREASING, INCREASING, NOT_MONOTONE, Expression
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import LinearOperation, Operation
from adamodel.expressions.traversal import postorder

_LONGEST_QUOTE = 160
_OF_MAGNITUDE = ("abs", "square", "power", "huber", "sum_squares", "norm", "norm1", "norm2", "norm_inf", "pnorm")
_BY_FORMULA = "If the whole is convex or concave in one number, give its formula to elementwise(...)."


class Fault(NamedTuple):
    part: str
    rule: str
    repair: str


def objective_error(expression: Expression, minimize: bool) -> DCPError:
    verb, needed, other = ("minimized", "convex", "Maximize") if minimize else ("maximized", "concave", "Minimize")
    fault = _fault_within([expression]) or Fault(
        _describe(expression),
        f"Only a {needed} function can be {verb}.",
        f"If you meant the opposite, use {other} or change the sign. Otherwise this is not a convex problem.",
    )
    return _error(f"The objective `{_quote(expression)}` is not {needed} by the rules of composition.", fault)


def constraint_error(constraint: Constraint) -> DCPError:
    fault = _fault_within(constraint.args) or _fault_of_constraint(constraint)
    return _error(f"The constraint `{_quote(constraint)}` is not convex by the rules of composition.", fault)


def _error(headline: str, fault: Fault) -> DCPError:
    return DCPError(f"{headline}\n  Where:  {fault.part}\n  Rule:   {fault.rule}\n  Repair: {fault.repair}")


def _quote(item: object) -> str:
    text, half = str(item), _LONGEST_QUOTE // 2
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:half]} ... {text[-half:]}"


def _name(node: Expression | None) -> str:
    names: dict[float, str] = {2: "square", 0.5: "sqrt"}
    name = getattr(node, "function_name", "")
    return names.get(getattr(node, "p", 0), name) if name == "power" else name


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
        return f"`{_quote(atom)}` is {_bend(convex)}."
    return f"`{_quote(atom)}` is {_bend(atom.convex)}, and its negative sign or weight makes it {_bend(convex)}."


def _fault_of_constraint(constraint: Constraint) -> Fault:
    if isinstance(constraint, Inequality):
        smaller, larger = constraint.args
        wrong, side = (larger, "larger") if smaller.convex else (smaller, "smaller")
        repair = "Check the direction of the inequality. As written, it does not describe a convex set in general."
        if side == "larger" and _name(wrong) in _OF_MAGNITUDE:
            repair = (
                "Check the direction of the inequality. Keeping away from a point is not convex: if you know on which "
                "side the answer lies, write that as a linear constraint."
            )
        elif _name(wrong) in ("max", "maximum", "min", "minimum"):
            repair = "It asks that at least one entry meet the bound. Solve once for each entry, and keep the best."
        elif _name(wrong) in ("exp", "log", "sqrt"):
            repair = f"Check the direction of the inequality, or apply the inverse of {_name(wrong)} to both sides."
        return Fault(
            f"{_describe(wrong)} It is on the {side} side.",
            "An inequality must read convex <= concave, or concave >= convex.",
            repair,
        )
    curved = next(arg for arg in constraint.args if not arg.is_affine())
    if isinstance(constraint, Equality):
        other = constraint.args[curved is constraint.args[0]]
        relaxed = f"`{_quote(curved)} {'<=' if curved.convex else '>='} {_quote(other)}`"
        usable = other.concave if curved.convex else other.convex
        return Fault(
            _describe(curved),
            "Both sides of == must be affine, because a curved surface is not a convex set.",
            f"Relax it to {relaxed}, which is convex, and check that it is tight at the answer."
            if usable
            else "Equate the arguments, if that is what you mean. Otherwise this is not a convex problem.",
        )
    return Fault(
        _describe(curved),
        f"The arguments of {type(constraint).__name__} must be affine.",
        f"If the model allows it, put a new variable t in its place, with `{_quote(curved)} "
        f"{'<=' if curved.convex else '>='} t`.",
    )


def _fault_within(roots: Sequence[Expression]) -> Fault | None:
    """Of the first node that is neither convex nor concave, although each of its arguments is one of them."""
    order = postorder(roots)
    node = next((node for node in order if not node.is_dcp()), None)
    if not isinstance(node, Operation):
        return None
    parent = next((other for other in order if any(arg is node for arg in other.args)), None)
    if not (node.convex_function or node.concave_function):
        if isinstance(node, Divide):
            return _quotient(node, parent)
        return _product(node, parent) if isinstance(node, LinearOperation) else _unsigned_atom(node)
    curved = [position for position, arg in enumerate(node.args) if not arg.is_affine()]
    if isinstance(node, LinearOperation):
        unordered = [position for position in curved if node.monotonicity(position) == NOT_MONOTONE]
        return _weights(node, unordered[0]) if unordered else _mixture(node, curved)
    return _composition(node, next((position for position in curved if not _fits(node, position)), curved[0]))


def _quotient(node: Divide, parent: Expression | None) -> Fault:
    (top, bottom), atom = node.args, None if node.args[0].is_affine() else _source(node.args[0])
    below = _quote(bottom)
    if top.fixed:
        factor = "" if str(top) == "1" else f"{_quote(top)} * " if not top.args else f"({_quote(top)}) * "
        repair = f"If `{below}` is positive, write `{factor}inv_pos({below})`, which is convex and implies that."
        if not bottom.concave:
            repair = f"inv_pos takes only a concave argument, and `{below}` is convex. {_BY_FORMULA}"
        return Fault(
            f"`{_quote(node)}` divides by a variable.", "1/x is convex for x > 0 but concave for x < 0.", repair
        )
    if atom is not None and _name(atom) in ("square", "sum_squares"):
        repair = f"For a positive scalar denominator, write `quad_over_lin({_quote(atom.args[0])}, {below})`."
    elif _name(parent) == "log":
        repair = "For x * log(x / y), write `rel_entr(x, y)`. For the logarithm alone, write `log(x) - log(y)`."
    else:
        repair = (
            "In a constraint, multiply both sides by the denominator, if you know its sign. To minimize a ratio, "
            "bisect on a Parameter r in `numerator <= r * denominator`."
        )
    return Fault(f"`{_quote(node)}` divides by a variable.", "A denominator must be constant.", repair)


def _product(node: Operation, parent: Expression | None) -> Fault:
    part, (left, right) = f"`{_quote(node)}` has variables in both factors.", node.args[:2]
    if obstacle := getattr(node, "obstacle", None):
        return Fault(part, "x @ P @ x is convex only for a positive semidefinite P.", obstacle)
    pairs = ((left, right), (right, left))
    if grown := [a for a, b in pairs if _name(b) == "exp" and str(b.args[0]) == str(a)]:
        repair = f"Write `xexp({_quote(grown[0])})`, with an argument that is known to be nonnegative."
    elif _name(parent) == "sqrt" or _name(left) == _name(right) == "sqrt":
        repair = "For the square root of a product of nonnegative numbers, write `geo_mean(hstack([x, y]))`."
    elif _name(parent) == "log":
        repair = f"Write `log({_quote(left)}) + log({_quote(right)})`."
    elif isinstance(parent, Divide) and parent.args[1] is node:
        repair = "For one over a product of positive numbers, write `inv_prod(hstack([x, y]))`."
    elif left is right and node.size == 1:
        repair = f"For the sum of the squares of its entries, write `sum_squares({_quote(left)})`."
    elif {id(variable) for variable in left.variables()} & {id(variable) for variable in right.variables()}:
        repair = f"If it is a convex quadratic, multiply it out and use square, sum_squares or quad_form. {_BY_FORMULA}"
    else:
        repair = (
            "If one factor is data, make it a constant or a Parameter. Otherwise the problem is not convex: the usual "
            "heuristic fixes each factor in turn, as a Parameter."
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
    """An atom such as xexp, whose own curvature depends on signs."""
    unsigned = [arg for arg in node.args if not arg.is_nonneg()]
    culprit = next((arg for arg in unsigned if arg.fixed), (unsigned or list(node.args))[0])
    return Fault(
        f"In `{_quote(node)}`, `{_quote(culprit)}` is not known to be nonnegative.",
        f"{node.function_name} is convex only where it is.",
        _sign_repair([culprit])
        or ("Check the data." if culprit.fixed else "Declare the variable with `Variable(nonneg=True)`."),
    )


def _weights(node: Operation, position: int) -> Fault:
    curved, factors = node.args[position], [arg for arg in node.args if arg.fixed]
    atom = f"the {_bend(curved.convex)} `{_quote(curved)}`"
    rule = (
        "A weight keeps curvature if it is nonnegative and reverses it if it is nonpositive, so its sign must be known."
    )
    if not factors:
        return Fault(
            f"`{_quote(node)}` takes differences of {atom}.", rule, "Apply it to an affine expression, inside the atom."
        )
    weights = f"`{_quote(factors[0])}`"
    if repair := _sign_repair(factors):
        return Fault(f"`{_quote(node)}` weights {atom} by {weights}, whose sign is unknown.", rule, repair)
    if factors[0].parameters():
        repair = f"Put one `Parameter(nonneg=True)` in the place of {weights}, and compute its value yourself."
    elif any(hasattr(constant.data, "matvec") for constant in factors[0].constants()):
        repair = "The signs of an operator cannot be seen. Give it as a sparse or dense matrix."
    elif factors[0].args and any(Constant(factors[0].value).signs):
        repair = f"The entries have one sign, but the way {weights} is built hides it. Compute them with NumPy first."
    else:
        return Fault(
            f"`{_quote(node)}` weights {atom} by {weights}, which has entries of both signs.",
            rule,
            "Check the data. If the entries of the wrong sign are rounding errors, clip them with np.maximum(w, 0).",
        )
    return Fault(f"`{_quote(node)}` weights {atom} by {weights}, whose sign is unknown.", rule, repair)


def _mixture(node: Operation, curved: list[int]) -> Fault:
    """A sum or a stack with a convex part and a concave one."""
    parts: dict[bool, str] = {}
    for position in curved:
        arg, flipped = node.args[position], node.monotonicity(position) == DECREASING
        parts.setdefault(arg.convex != flipped, _describe(arg, flipped))
    part = f"`{_quote(node)}` mixes curvatures. {' '.join(parts.values())}"
    if not isinstance(node, Add):
        return Fault(part, "The entries of an array must be all convex or all concave.", "Treat the parts separately.")
    return Fault(
        part,
        "The terms of a sum must be all convex or all concave, and a convex minus a convex function is neither.",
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
    part = f"`{_quote(node)}` has the {_bend(arg.convex)} argument `{_quote(arg)}`."
    return Fault(part, rule, _composition_repair(node, arg, direction))


def _terms(node: Expression) -> list[Expression]:
    """The terms of a sum, without their weights."""

    def below(node: Expression) -> list[Expression]:
        opens = isinstance(node, Add | Multiply) or _name(node) == "sum"
        return [arg for arg in node.args if isinstance(node, Add) or not arg.fixed] if opens and not node.fixed else []

    return [part for part in postorder([node], below) if not below(part)]


def _composition_repair(node: Operation, arg: Expression, direction: int) -> str:
    name, terms = _name(node), _terms(arg)
    inner = {_name(term) for term in terms if not term.fixed}
    if name == "sqrt" and inner <= {"square", "sum_squares"} and arg.is_nonneg():
        roots = [f"sqrt({term})".replace("sqrt(1)", "1") if term.fixed else str(term.args[0]) for term in terms]
        repair = f"The root of a sum of squares is a norm: `norm(hstack([{_quote(', '.join(roots))}]))`"
        repair += ", with the root of each weight on its term." if "*" in str(arg) or "/" in str(arg) else "."
        return repair + (" For each entry on its own, use `norm(vstack([...]), axis=0)`." if node.size > 1 else "")
    if name in ("log", "log1p") and inner == {"exp"} and (arg.is_nonneg() or arg.parameters()):
        return "Write `log_sum_exp(hstack([...]))` of the exponents. A constant or a weight c enters them as log(c)."
    if name in ("log", "sqrt") and arg.convex:
        return f"{name} is increasing, so to minimize or bound it, do so to its argument instead. {_BY_FORMULA}"
    if direction == NOT_MONOTONE and name in _OF_MAGNITUDE and not any(arg.signs):
        part = "pos" if arg.convex else "neg"
        return _sign_repair([arg]) or (
            f"The argument may take both signs. If only its {'positive' if arg.convex else 'negative'} part matters, "
            f"or it has no other, write `{part}({_quote(arg)})` in its place."
        )
    if direction == NOT_MONOTONE and hasattr(getattr(node, "function", None), "given"):
        return "If it is monotone, tell custom_atom so: monotonicity='increasing' or 'decreasing'."
    return f"Simplify the composition by hand, or use an affine argument. {_BY_FORMULA}"
