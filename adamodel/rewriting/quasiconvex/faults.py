"""Why a model is not a quasiconvex program: the smallest part at fault, the rule that it breaks, and the repair."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from adamodel.atoms.quasiconvex import QuasiAtom
from adamodel.expressions import convexity
from adamodel.expressions.arithmetic import Add, Divide, Multiply
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint, Inequality
from adamodel.expressions.convexity import Fault, quoted
from adamodel.expressions.reductions import Sum
from adamodel.rewriting.quasiconvex.levels import dead_end, sides


def first_fault(objective: Expression, minimize: bool, constraints: Sequence[Constraint]) -> tuple[Any, Fault] | None:
    """The objective or the first constraint that breaks the rules, and how."""
    if end := dead_end(objective, 1 if minimize else -1):
        return objective, _of_part(end.node, end.sense)
    for constraint in constraints:
        if constraint.is_dcp():
            continue
        if (found := sides(constraint)) is None:
            return constraint, _of_sides(constraint)
        if end := dead_end(*found[:2]):
            return constraint, _of_part(end.node, end.sense)
    return None


def _of_sides(constraint: Constraint) -> Fault:
    convex = convexity.constraint_fault(constraint)
    if not isinstance(constraint, Inequality):
        return convex
    return Fault(
        f"Both sides hold variables. {convex.part}",
        "An inequality that is not convex must read quasiconvex <= constant, or quasiconcave >= constant.",
        f"Divide by one side, if its sign is known. Or make it convex: {convex.repair}",
    )


def _of_part(node: Expression, sense: int) -> Fault:
    part, needed = f"`{quoted(node)}`", "quasiconvex" if sense > 0 else "quasiconcave"
    if not dead_end(node, -sense):
        return Fault(
            f"{part} is {'quasiconcave' if sense > 0 else 'quasiconvex'}, where a {needed} function is needed.",
            "A quasiconvex function is minimized or bounded above; a quasiconcave one is maximized or bounded below.",
            "Check the direction of the objective or of the inequality.",
        )
    if isinstance(node, Multiply) and not node.convex_function:
        return _of_product(node)
    if isinstance(node, Add | Sum) and not all(arg.is_dcp() for arg in node.args):
        return Fault(
            f"{part} adds up terms that are not all convex or all concave.",
            "A sum of quasiconvex functions need not be quasiconvex, unless all terms but one are constant.",
            "Bring ratios over one denominator, take the maximum for the sum, or bound each term by a constant.",
        )
    if isinstance(node, QuasiAtom):
        return Fault(
            f"{part} has an argument that is not affine.",
            f"{node.function_name} is quasiconvex in affine arguments.",
            "Use affine arguments.",
        )
    return convexity.objective_fault(node, sense > 0)


def _of_product(node: Multiply) -> Fault:
    part, is_ratio = f"`{quoted(node)}`", isinstance(node, Divide)
    if unsigned := [arg for arg in node.args[is_ratio:] if not any(arg.signs)]:
        name = f"`{quoted(unsigned[0])}`"
        declare = f"Declare {name} with `nonneg=True` or `nonpos=True`."
        substitute = f"Put a variable t with `nonneg=True` in the place of {name}, and tie it with a constraint."
        return Fault(
            f"In {part}, the sign of {name} is unknown.",
            f"The sign of {'a denominator' if is_ratio else 'each factor'} must follow from the declared signs.",
            substitute if unsigned[0].args else declare,
        )
    curvatures = " and ".join(f"`{quoted(arg)}` is {arg.curvature.lower()}" for arg in node.args)
    rule = (
        "With a nonnegative denominator, convex / affine and nonnegative convex / concave are quasiconvex, and "
        "concave / affine and nonnegative concave / convex are quasiconcave."
        if is_ratio
        else "A product of nonnegative concave factors is quasiconcave, and each nonpositive convex one swaps the kind."
    )
    repair = "Declare the signs that you know, or put a nonnegative variable in the place of one part, with a bound."
    return Fault(f"In {part}, {curvatures.replace('is unknown', 'is neither convex nor concave')}.", rule, repair)
