"""Why a model is not a geometric program: the smallest part at fault, the rule that it breaks, and the repair."""

from __future__ import annotations

from adamodel.expressions.arithmetic import Add, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Equality
from adamodel.expressions.convexity import Fault, quoted
from adamodel.expressions.leaves import Parameter, Variable
from adamodel.rewriting.geometric.logarithms import Logarithms, Refusal, curvature_name

_POSITIVE = "A geometric program takes the logarithm of each part, so each must be positive."
_NEW_VARIABLE = (
    "Put a new positive variable t in the place of one operand, with `operand <= t` if it is log-log convex or "
    "`t <= operand` if it is log-log concave, and check that this is tight at the answer."
)


def _is(node: Expression, logarithm: Expression | Refusal) -> str:
    return f"`{quoted(node)}` is {curvature_name(logarithm).lower()}."


def of_refusal(refusal: Refusal) -> Fault:
    node, part = refusal.node, f"`{quoted(refusal.node)}`"
    if isinstance(node, Variable) and node.is_pos():
        return Fault(f"{part} is diagonal, sparse or semidefinite.", _POSITIVE, "Keep only pos, symmetric and bounds.")
    if isinstance(node, Variable | Parameter):
        return Fault(
            f"{part} is not declared positive.", _POSITIVE, f"Declare it as `{type(node).__name__}(pos=True)`."
        )
    if node.fixed:
        repair = (
            "Leave out the terms that are zero, and move those that are negative to the other side. "
            "A positive variable needs no `>= 0`."
        )
        return Fault(f"{part} has an entry that is not positive.", _POSITIVE, repair)
    if refusal.operands:
        curved = " ".join(_is(*pair) for pair in refusal.operands[:40] if not pair[1].is_affine())
        rule = (
            "Sums, maxima, norms and exp take log-log convex operands; minima and log take log-log concave ones. "
            "A product takes one kind only, and a denominator or a negative power swaps the kinds."
        )
        return Fault(f"In {part}, {quoted(curved)}", rule, _NEW_VARIABLE)
    if isinstance(node, Add | Negate):
        repair = (
            "In a constraint, move what is subtracted to the other side. To minimize -e, maximize e. For a difference "
            "that is meant to be positive, write `diff_pos(a, b)` or `one_minus_pos(b)`."
        )
        return Fault(f"{part} has a minus sign.", _POSITIVE, repair)
    return Fault(
        f"{part} has no log-log curvature.",
        "Sums, products, quotients, powers, maxima, minima, norms, exp, log and the geometric atoms have one.",
        "Write it with those.",
    )


def of_objective(objective: Expression, logarithms: Logarithms, minimize: bool) -> Fault | None:
    logarithm = logarithms[objective]
    if isinstance(logarithm, Refusal):
        return of_refusal(logarithm)
    if logarithm.convex if minimize else logarithm.concave:
        return None
    needed, verb, other = ("convex", "minimized", "Maximize") if minimize else ("concave", "maximized", "Minimize")
    return Fault(
        _is(objective, logarithm),
        f"Only a log-log {needed} function can be {verb}. A posynomial is log-log convex, and a monomial is both.",
        f"If you meant the opposite, use {other}. Otherwise the usual heuristic replaces it by the monomial that "
        "fits it at the last answer, and solves again.",
    )


def of_constraint(constraint: Constraint, logarithms: Logarithms) -> Fault | None:
    inner = logarithms.constraint(constraint)
    if inner is None:
        kind = type(constraint).__name__
        return Fault(f"It is a {kind} constraint.", "Only <=, >= and == have logarithms.", "Write it with those.")
    if isinstance(inner, Refusal):
        return of_refusal(inner)
    if inner.is_dcp():
        return None
    if isinstance(constraint, Equality):
        side = int(inner.args[0].is_affine())
        relaxed = "<=" if inner.args[side].convex else ">="
        return Fault(
            _is(constraint.args[side], inner.args[side]),
            "Both sides of == must be log-log affine, as monomials are.",
            f"Relax it to `{quoted(constraint.args[side])} {relaxed} {quoted(constraint.args[1 - side])}`, "
            "and check that it is tight at the answer.",
        )
    side = int(inner.args[0].convex)
    return Fault(
        f"{_is(constraint.args[side], inner.args[side])} It is on the {('smaller', 'larger')[side]} side.",
        "An inequality must read log-log convex <= log-log concave, as posynomial <= monomial does.",
        "Check the direction. Otherwise the usual heuristic replaces that side by the monomial that fits it at the "
        "last answer, and solves again.",
    )
