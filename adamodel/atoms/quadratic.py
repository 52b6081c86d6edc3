"""Sums of squares and quadratic forms."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array, Explicit
from adamodel.atoms.affine import Placed, square_side
from adamodel.atoms.base import Atom, AxisAtom, Definition
from adamodel.atoms.complex import conj, real
from adamodel.atoms.symmetry import asymmetry_error
from adamodel.error import DCPError
from adamodel.expressions.arithmetic import Add, Multiply, Negate
from adamodel.expressions.base import DECREASING, NONNEGATIVE, NOT_MONOTONE, UNKNOWN, Expression, Sign, cast
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import is_operator, real_embedding
from adamodel.expressions.leaves import Constant, Leaf, Variable
from adamodel.expressions.operation import LinearOperation, Operation, by_sign
from adamodel.expressions.reductions import Axes
from adamodel.expressions.shaping import Broadcast, Reshaped, Transposed, hstack
from adamodel.expressions.traversal import postorder
from adamodel.oracles import semidefinite
from adamodel.oracles.base import Oracle
from adamodel.oracles.norms import SumSquares
from adamodel.oracles.perspective import QuadOverLin
from adamodel.oracles.quadratic import QuadraticForm

__all__ = ["psd_wrap", "quad_form", "quad_over_lin", "sum_squares"]


class SumOfSquares(AxisAtom):
    function_name, takes_complex = "sum_squares", True

    def of_rows(self, rows: Array) -> Array:
        return np.einsum("ij,ij->i", rows.conj(), rows).real

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[0])

    def oracle(self) -> Oracle:
        return SumSquares()


class Denominator(Operation):
    """A fixed scalar that has to be positive, which for a parameter is known only once it has a value."""

    def __init__(self, operand: Expression) -> None:
        super().__init__((operand,), ())
        self.level = operand.level

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        if not value.item() > 0:
            raise ValueError(f"The denominator `{self}` of quad_over_lin is {value.item():g}. It must be positive.")
        return value.reshape(())

    def text(self, *args: str) -> str:
        return args[0]


class SquaresOverLinear(Atom):
    function_name, takes_complex = "quad_over_lin", True

    def __init__(self, x: Expression, y: Expression, axis: Any, keepdims: bool) -> None:
        self.axes = Axes(x.shape, axis, keepdims)
        super().__init__((x, y), self.axes.shape)

    def numeric(self, x: Any, y: Any) -> Array:  # type: ignore[override]
        rows = np.column_stack([self.axes.as_rows(np.abs(x)), np.full(self.size, y.item())])
        return QuadOverLin().value(rows).reshape(self.shape)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def monotonicity(self, position: int) -> int:
        return DECREASING if position else by_sign(self.args[0])

    def oracle(self) -> Oracle:
        return QuadOverLin()

    def own_domain(self) -> list[Constraint]:
        return [self.args[1] >= 0]

    def rows(self) -> tuple[Expression, int]:
        (x, y), count, width = self.args, self.axes.count, self.axes.width
        lines = Reshaped(Transposed(x, self.axes.permutation), (count, width))
        return hstack([lines, Broadcast(Reshaped(y, ()), (count, 1))]), width + 1

    def settings(self) -> list[str]:
        return self.axes.settings()


class AssumedPSD(LinearOperation):
    function_name, keeps_sparse = "psd_wrap", True

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return value

    def linearize(self, form: Any) -> Any:  # type: ignore[override]
        return form


def _entries(matrix: Expression, value: Any) -> Explicit:
    if is_operator(value):
        raise ValueError(f"quad_form needs the entries of `{matrix}`. For P = AᵀA, write sum_squares(A @ x).")
    if not np.isfinite(value if isinstance(value, np.ndarray) else value.data).all():
        raise ValueError(f"The matrix `{matrix}` of a quadratic form has an infinite entry. Check the data.")
    return real_embedding(value)


def _indefinite(matrix: Expression, value: Explicit, claim: str, sign: float = 1.0) -> DCPError:
    """It names the eigenvalue that keeps sign · value from being positive semidefinite."""
    end, wrong = ("smallest", "negative") if sign > 0 else ("largest", "positive")
    smallest = semidefinite.smallest_eigenvalue(sign * value)
    detail = wrong if smallest is None or smallest >= 0 else f"{sign * smallest:.3g}"
    return DCPError(
        f"The matrix `{matrix}` is {claim}: its {end} eigenvalue is {detail}, which is more than rounding. "
        f"Check the data, or set its {wrong} eigenvalues to zero."
    )


def _trusted(matrix: Expression, value: Any, sign: float) -> Explicit:
    """The symmetric part of sign · value, which is declared semidefinite, after the checks that cost little."""
    symmetric = semidefinite.symmetric_part(_entries(matrix, value if sign > 0 else -value))
    if not semidefinite.is_semidefinite(symmetric, trusted=True):
        raise _indefinite(matrix if sign > 0 else -matrix, symmetric, "not positive semidefinite")
    return symmetric


def _declared(matrix: Expression) -> Sign:
    """Whether a matrix with parameters is known to be positive, and negative, semidefinite from how it is built."""
    known: dict[int, Sign] = {}
    for node in postorder([matrix], lambda node: () if isinstance(node, AssumedPSD) else node.args):
        below, signs = [known.get(id(arg), UNKNOWN) for arg in node.args], UNKNOWN
        if isinstance(node, AssumedPSD):
            signs = NONNEGATIVE
        elif node.size == 1 or (isinstance(node, Placed) and not (node.places % (node.shape[0] + 1)).any()):
            signs = node.signs
        elif isinstance(node, Leaf):
            signs = node.signs if node.has("diag") and any(node.signs) else (node.is_psd(), node.is_nsd())
        elif isinstance(node, Constant) and node.shape == matrix.shape and not is_operator(node.data):
            symmetric = semidefinite.symmetric_part(real_embedding(node.data))
            signs = semidefinite.is_semidefinite(symmetric), semidefinite.is_semidefinite(symmetric, -1.0)
        elif isinstance(node, Negate | Transposed):
            signs = (below[0][1], below[0][0]) if isinstance(node, Negate) else below[0]
        elif isinstance(node, Add):
            (a, b), (c, d) = below[0], below[1][:: -1 if node.subtract else 1]
            signs = a and c, b and d
        elif isinstance(node, Multiply) and (type(node) is Multiply or node.args[1].size == 1):
            (a, b), (c, d) = below  # Schur's theorem, which leaves out entrywise quotients
            signs = (a and c) or (b and d), (a and d) or (b and c)
        known[id(node)] = signs
    return known[id(matrix)]


class SquareRoot(Operation):
    """A square R with RᵀR = sign · P, found from the value of P each time it is evaluated."""

    function_name, keeps_sparse = "factor", True

    def __init__(self, matrix: Expression, sign: float) -> None:
        self.orientation = sign
        super().__init__((matrix,), matrix.shape)

    def numeric(self, value: Any) -> Explicit:  # type: ignore[override]
        symmetric = _trusted(self.args[0], value, self.orientation)
        factor = semidefinite.square_root(symmetric)
        if factor is None:
            raise _indefinite(self.args[0], symmetric, "not positive semidefinite")
        return factor


class QuadForm(Atom):
    """xᵀPx for a fixed P such that sign · P is positive semidefinite."""

    function_name, keeps_sparse, takes_complex = "quad_form", True, True

    def __init__(self, x: Expression, matrix: Expression, sign: float, checked: Explicit | None = None) -> None:
        self.orientation, self.checked = sign, checked
        self.convex_function, self.concave_function = sign > 0, sign < 0
        super().__init__((x, matrix), ())

    def numeric(self, x: Any, matrix: Any) -> Any:  # type: ignore[override]
        return np.vdot(x, matrix @ x.ravel()).real

    def own_sign(self) -> Sign:
        return self.convex_function, self.concave_function

    def monotonicity(self, position: int) -> int:
        return NOT_MONOTONE if position else by_sign(self.args[0]) * by_sign(self.args[1])

    def definition(self) -> Definition | None:
        # The factor of P has entries of both signs, so a nonlinear x has to be set apart before `with_prox`.
        x, matrix = self.args
        if x.is_affine():
            return None
        bound = Variable(x.shape)
        form = QuadForm(bound, matrix, self.orientation, self.checked)
        return Definition(form, [x <= bound if x.convex else x >= bound])

    def oracle(self) -> Oracle:
        matrix = self.args[1]
        return QuadraticForm(_trusted(matrix, matrix.value, self.orientation) if self.checked is None else self.checked)

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], self.args[0].size

    def with_prox(self) -> Expression:
        """The same function as a sum of squares, for where a gradient is not enough."""
        x, matrix = self.args
        squares = SumOfSquares(SquareRoot(matrix, self.orientation) @ (x if x.ndim == 1 else Reshaped(x, (x.size,))))
        return squares if self.convex_function else -squares


def sum_squares(expr: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the squares of the entries, or along an axis. There is no factor ½."""
    return SumOfSquares(expr, axis, keepdims)


def quad_over_lin(x: Any, y: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """sum_squares(x) / y for a scalar y > 0. It is convex in x and y together."""
    denominator = cast(y)
    if denominator.size != 1:
        raise ValueError(f"quad_over_lin needs a scalar denominator, but `{y}` has shape {denominator.shape}.")
    if denominator.complex:
        raise ValueError(f"quad_over_lin needs a real denominator, and `{y}` is complex.")
    if not denominator.fixed:
        return SquaresOverLinear(cast(x), denominator, axis, keepdims)
    positive = Denominator(denominator)
    return SumOfSquares(x, axis, keepdims) / (positive if positive.parameters() else positive.value)


def psd_wrap(arg: Any) -> Expression:
    """Vouch that a matrix is positive semidefinite, so that `quad_form` makes only the checks that cost little."""
    matrix = cast(arg)
    square_side("psd_wrap", matrix)
    return AssumedPSD((matrix,), matrix.shape)


def quad_form(x: Any, P: Any, assume_PSD: bool = False) -> Expression:
    """xᵀPx: convex in x for a positive semidefinite P, concave for a negative one, and affine in P for a fixed x.

    Asymmetry and negative eigenvalues of the size of rounding, in single precision too, are accepted. For complex
    arguments it is xᴴPx, with a Hermitian P.
    """
    vector, matrix = cast(x), cast(P)
    side = square_side("quad_form", matrix)
    if not vector.is_vector() or vector.size != side:
        raise ValueError(f"quad_form needs a vector of {side} entries, but `{vector}` has shape {vector.shape}.")
    if vector.fixed:
        flat = vector if vector.ndim == 1 else Reshaped(vector, (side,))
        form = conj(flat) @ (matrix @ flat)
        return real(form) if form.complex and matrix.is_hermitian() else form
    if not matrix.fixed:
        raise DCPError(f"quad_form({vector}, {matrix}) has variables in both arguments. One must be constant.")
    if assume_PSD:
        matrix = psd_wrap(matrix)
    if matrix.parameters():
        positive, negative = _declared(matrix)
        if not (positive or negative):
            raise DCPError(
                f"quad_form cannot tell whether `{matrix}` is semidefinite. "
                "Declare the parameter with PSD=True or NSD=True, or vouch for the matrix with psd_wrap."
            )
        return QuadForm(vector, matrix, 1.0 if positive else -1.0)
    if any(isinstance(node, AssumedPSD) for node in postorder([matrix])) and any(signs := _declared(matrix)):
        sign = 1.0 if signs[0] else -1.0
        return QuadForm(vector, matrix, sign, _trusted(matrix, matrix.value, sign))
    value = _entries(matrix, matrix.value)
    symmetric = semidefinite.symmetric_part(value)
    if symmetric is not value and not semidefinite.is_nearly_symmetric(value):
        raise asymmetry_error("quad_form", matrix)
    sign = -1.0 if symmetric.diagonal().sum() < 0 else 1.0
    if not semidefinite.is_semidefinite(symmetric, sign):
        raise _indefinite(matrix, symmetric, "indefinite, so its quadratic form is neither convex nor concave", sign)
    return QuadForm(vector, matrix, sign, symmetric if sign > 0 else -symmetric)
