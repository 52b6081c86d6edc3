"""Piecewise linear and quadratic expressions, and the linear and quadratic programs that they make."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

from adamodel.atoms import entrywise, extrema, losses
from adamodel.atoms.matrix import MatrixFraction
from adamodel.atoms.named import Shorthand
from adamodel.atoms.norms import RaisedNorm, VectorNorm
from adamodel.atoms.powers import PowerAtom
from adamodel.atoms.quadratic import QuadForm, SumOfSquares
from adamodel.expressions.arithmetic import Divide
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Comparison, Constraint
from adamodel.expressions.leaves import Variable, of_type
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.traversal import postorder

_PIECEWISE_LINEAR = (
    *(entrywise.abs, entrywise.pos, entrywise.neg, entrywise.scalene, entrywise.maximum, entrywise.minimum),
    *(extrema.SumLargest, extrema.DotSort, extrema.CumulativeMax, losses.hinge_loss, losses.quantile_loss),
)


class Degree(IntEnum):
    CONSTANT = 0
    LINEAR = 1
    QUADRATIC = 2
    OTHER = 3


def _below(node: Expression) -> Sequence[Expression]:
    return () if node.fixed else [node.meaning] if isinstance(node, Shorthand) else node.args


def _classified(expression: Expression) -> tuple[Degree, bool]:
    """The degree of its pieces, and whether it has more than one."""
    degrees: dict[int, int] = {}
    in_pieces = False
    for node in postorder([expression], _below):
        below = [degrees[id(arg)] for arg in _below(node)]
        degree = highest = max(below, default=Degree.CONSTANT if node.fixed else Degree.LINEAR)
        if not below or isinstance(node, Shorthand):
            pass
        elif isinstance(node, LinearOperation):
            is_product = not node.convex_function and not isinstance(node, Divide)
            degree = highest if node.convex_function else sum(below) if is_product else Degree.OTHER
        elif isinstance(node, PowerAtom) and node.p in (0, 1, 2):
            degree = int(node.p) * highest
        elif _is_quadratic_atom(node):
            degree, in_pieces = 2 * highest, in_pieces or isinstance(node, losses.huber)
        elif _is_piecewise_linear_atom(node) and highest <= Degree.LINEAR:
            in_pieces = True
        else:
            degree = Degree.OTHER
        degrees[id(node)] = min(degree, Degree.OTHER)
    return Degree(degrees[id(expression)]), in_pieces


def _is_quadratic_atom(node: Expression) -> bool:
    if isinstance(node, MatrixFraction):
        return node.args[1].fixed
    return isinstance(node, SumOfSquares | QuadForm | losses.huber) or (isinstance(node, RaisedNorm) and node.p == 2)


def _is_piecewise_linear_atom(node: Expression) -> bool:
    is_flat = isinstance(node, _PIECEWISE_LINEAR) or (isinstance(node, VectorNorm) and node.p in (1, float("inf")))
    return is_flat and not node.args[0].complex


def is_pwl(expression: Expression) -> bool:
    return _classified(expression)[0] <= Degree.LINEAR


def is_qpwa(expression: Expression) -> bool:
    return _classified(expression)[0] <= Degree.QUADRATIC


def is_quadratic(expression: Expression) -> bool:
    degree, in_pieces = _classified(expression)
    return degree <= Degree.QUADRATIC and not in_pieces


def is_polyhedral(objective: Expression, constraints: Sequence[Constraint]) -> bool:
    """Whether the constraints, and the attributes of the variables, can be written as linear inequalities."""
    sides = [arg for constraint in constraints for arg in constraint.args]
    if not all(isinstance(constraint, Comparison) for constraint in constraints) or not all(map(is_pwl, sides)):
        return False
    return not any(variable.has("PSD", "NSD") for variable in of_type(Variable, [objective, *sides]))
