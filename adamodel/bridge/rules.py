"""What each of CVXPY's nodes is here, by the name of its class. A rule takes the node and its translated operands.

CVXPY expands many atoms as it builds them. Where the expansion would split less well than the atom, a rule undoes it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from adamodel.atoms import entrywise
from adamodel.atoms.symmetry import symmetrized
from adamodel.error import DCPError
from adamodel.expressions.arithmetic import Divide, Multiply
from adamodel.expressions.base import ATOMS, NONNEGATIVE, NONPOSITIVE, Expression, Sign
from adamodel.expressions.constraints import Equality, Inequality
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import LinearOperation
from adamodel.expressions.shaping import Reshaped
from adamodel.oracles.semidefinite import LARGEST_DENSIFIED

Rule = Callable[..., Any]


class Signed(LinearOperation):
    """An expression whose sign is vouched for."""

    def __init__(self, operand: Expression, sign: Sign) -> None:
        self.function_name, self._vouched = "nonneg_wrap" if sign[0] else "nonpos_wrap", sign
        super().__init__((operand,), operand.shape)

    def own_sign(self) -> Sign:
        return self._vouched

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return value

    def linearize(self, form: Any) -> Any:  # type: ignore[override]
        return form


def _is_number(expression: Expression, number: float) -> bool:
    return isinstance(expression, Constant) and not expression.shape and expression.data == number


def _called(name: str, *settings: str) -> Rule:
    """The atom of that name, of the operands and then of the node's attributes `settings`."""
    return lambda node, *operands: ATOMS[name](*operands, *(getattr(node, setting) for setting in settings))


def _axes(node: Any) -> tuple[Any, bool]:
    """Its axis and keepdims, which some atoms of CVXPY 1.8 lack."""
    return getattr(node, "axis", None), getattr(node, "keepdims", False)


def _unordered(node: Any, operand: Expression) -> Expression:
    """For a symmetric function of all the entries, the operand before CVXPY flattened it column by column."""
    return operand.args[0] if _axes(node)[0] is None and isinstance(operand, Reshaped) else operand


def _reduction(name: str, *settings: str) -> Rule:
    return lambda node, x: ATOMS[name](_unordered(node, x), *(getattr(node, key) for key in settings), *_axes(node))


def _norm(name: str, of_nonnegative: str) -> Rule:
    """Of norms, as in `mixed_norm`, it is a plain sum or maximum, which needs no epigraphs."""
    norm, plain = _reduction(name), _reduction(of_nonnegative)
    return lambda node, x: (plain if x.convex and not x.concave and x.size and x.is_nonneg() else norm)(node, x)


def _pnorm(node: Any, operand: Expression) -> Expression:
    return ATOMS["pnorm"](_unordered(node, operand), float(node.p), node.axis, node.keepdims)


def _quad_over_lin(node: Any, x: Expression, y: Expression) -> Expression:
    if _is_number(y, 1):
        return ATOMS["sum_squares"](_unordered(node, x), node.axis, node.keepdims)
    return ATOMS["quad_over_lin"](x, y, node.axis, node.keepdims)


def _quad_form(node: Any, x: Expression, matrix: Expression) -> Expression:
    """CVXPY takes eigenvalues under a fixed size for zeros, whatever the units. Where that decides, they become so."""
    try:
        return ATOMS["quad_form"](x, matrix)
    except (DCPError, ValueError):
        if not (isinstance(matrix, Constant) and len(matrix) <= LARGEST_DENSIFIED and node.is_dcp()):
            raise
    sign = 1.0 if node.args[1].is_psd() else -1.0
    values, vectors = np.linalg.eigh(sign * symmetrized(densified(matrix.data)))
    root = vectors * np.sqrt(np.maximum(values, 0.0))
    return ATOMS["quad_form"](x, sign * root @ root.conj().T)


def _power(node: Any, base: Expression, exponent: Expression) -> Expression:
    p = float(exponent) if isinstance(exponent, Constant) else 0.0
    if p > 2 and p % 2 == 0 and not base.fixed and not base.is_nonneg():
        # To CVXPY x⁶ implies x ≥ 0, as an odd power does here; only the powers of two are even functions there.
        twos = int(p) & -int(p)
        if twos != p:
            return (base ** (p / twos)) ** twos
    return base**exponent


def _geo_mean(node: Any, operand: Expression) -> Expression:
    weights = np.array(node.w, dtype=float)
    kept = getattr(node, "_keep", None)  # CVXPY leaves out the weights that are zero
    if kept is not None:
        weights, nonzero = np.zeros(len(kept)), weights
        weights[kept] = nonzero
    axis, keepdims = _axes(node)
    return ATOMS["geo_mean"](operand, weights if np.ptp(weights) else None, axis=axis, keepdims=keepdims)


def _maximum(node: Any, *operands: Expression) -> Expression:
    if len(operands) == 2 and _is_number(operands[1], 0):
        return entrywise.pos(operands[0])
    return entrywise.maximum(*operands)


def negated(operand: Expression) -> Expression:
    if isinstance(operand, entrywise.minimum) and len(operand.args) == 2 and _is_number(operand.args[1], 0):
        return entrywise.neg(operand.args[0])
    return -operand


def _same(node: Any, operand: Expression) -> Expression:
    return operand


# These broadcast their operands, so they get them as they were before CVXPY spread them out.
ENTRYWISE: dict[str, Rule] = {
    **dict.fromkeys(("Promote", "broadcast_to"), _same),
    **{name: _called(name) for name in ("minimum", "kl_div", "rel_entr")},
    "NegExpression": lambda node, operand: negated(operand),
    "multiply": lambda node, left, right: Multiply(left, right),
    "DivExpression": lambda node, left, right: Divide(left, right),
    "maximum": _maximum,
}
COMPARISONS: dict[str, Callable[[Expression, Expression], Any]] = {"Equality": Equality, "Inequality": Inequality}

_PLAIN = (
    "abs conv convolve dotsort entr exp huber kron lambda_max log log1p log_det logistic normNuc psd_wrap sigma_max "
    "tr_inv upper_tri xexp ExpCone NonNeg NonPos PSD Zero conj real imag symmetric_wrap hermitian_wrap "
    "skew_symmetric_wrap "
    "ceil condition_number dist_ratio eye_minus_inv floor gen_lambda_max length one_minus_pos pf_eigenvalue sign"
)
RULES: dict[str, Rule] = {
    **{name: _called(name) for name in _PLAIN.split()},
    **{name: _reduction(name) for name in ("max", "min", "log_sum_exp")},
    **dict.fromkeys(("Pnorm", "PnormApprox"), _pnorm),
    **dict.fromkeys(("Power", "PowerApprox"), _power),
    **dict.fromkeys(("GeoMean", "GeoMeanApprox"), _geo_mean),
    **dict.fromkeys(("diag_vec", "diag_mat"), _called("diag", "k")),
    **dict.fromkeys(("PowCone3D", "PowCone3DApprox"), _called("PowCone3D")),
    "nsd_wrap": lambda node, operand: -ATOMS["psd_wrap"](-operand),
    "nonneg_wrap": lambda node, operand: Signed(operand, NONNEGATIVE),
    "nonpos_wrap": lambda node, operand: Signed(operand, NONPOSITIVE),
    "MulExpression": lambda node, left, right: left @ right if left.shape and right.shape else left * right,
    "index": lambda node, operand: operand[node.get_data()[1]],
    "special_index": lambda node, operand: operand[node.key],
    "reshape": _called("reshape", "shape", "order"),
    "transpose": _called("transpose", "axes"),
    "Hstack": lambda node, *operands: ATOMS["hstack"](operands),
    "Vstack": lambda node, *operands: ATOMS["vstack"](operands),
    "Concatenate": lambda node, *operands: ATOMS["concatenate"](operands, node.axis),
    "Trace": _called("trace"),
    "Sum": _reduction("sum"),
    "cumsum": _called("cumsum", "axis"),
    "cumprod": _called("cumprod", "axis"),
    "Prod": _reduction("prod"),
    "gmatmul": lambda node, base, exponents: ATOMS["gmatmul"](exponents, base),
    "cummax": _called("cummax", "axis"),
    "sum_largest": _reduction("sum_largest", "k"),
    "lambda_sum_largest": _called("lambda_sum_largest", "k"),
    "norm1": _norm("norm1", "sum"),
    "norm_inf": _norm("norm_inf", "max"),
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "MatrixFrac": _called("matrix_frac"),
    "SOC": _called("SOC", "axis"),
    "PowConeND": _called("PowConeND", "axis"),
    "quantum_rel_entr": _called("quantum_rel_entr", "quad_approx"),
    "von_neumann_entr": _called("von_neumann_entr"),
    **{name: _called(name, "m", "k") for name in ("RelEntrConeQuad", "OpRelEntrConeQuad")},
}
# The attribute in which a node keeps an operand apart from its arguments.
FURTHER_OPERAND = {
    "gmatmul": "A",
    "huber": "M",
    "Power": "p",
    "PowerApprox": "p",
    "PowConeND": "alpha",
    "PowCone3D": "alpha",
    "PowCone3DApprox": "alpha",
}
