"""The logarithm of each node, from the logarithms of its operands.

These are all the rules of geometric programming: a node is log-log convex just when its logarithm here is convex.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel.atoms import affine, bilinear, entrywise, extrema, geometric, norms, powers, quadratic
from adamodel.atoms.means import GeoMean
from adamodel.atoms.named import Shorthand
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.data import is_operator
from adamodel.expressions.products import MatMul
from adamodel.expressions.reductions import Sum
from adamodel.expressions.repairs import is_one
from adamodel.expressions.shaping import Joined, Rearrangement
from adamodel.expressions.substitution import with_args
from adamodel.expressions.traversal import postorder
from adamodel.rewriting.geometric import sums
from adamodel.rewriting.geometric.sums import flat, shaped

Rule = tuple[list[Expression], Callable[..., Expression]]  # the operands, and the logarithm from theirs

_OF_POSITIVE_ITSELF = ("abs", "pos", "nonneg_wrap", "psd_wrap")


def rule_for(node: Expression) -> Rule | None:
    """For a node that holds variables. None if its logarithm is of no use."""
    if any(arg.complex for arg in node.args):
        return None
    if (meaning := _in_simpler_terms(node)) is not None:
        return [meaning], lambda u: shaped(u, node.shape)
    args = list(node.args)
    # What only picks entries commutes with the logarithm.
    if isinstance(node, Rearrangement | Joined | entrywise.maximum | entrywise.minimum | extrema.CumulativeMax):
        return args, lambda *logarithms: with_args(node, logarithms)
    if isinstance(node, extrema.SumLargest) and node.k == 1:
        return args, lambda u: with_args(node, (u,))
    if isinstance(node, Shorthand) and node.function_name == "min":
        axes = node.meaning.args[0].axes  # type: ignore[attr-defined]
        return args, lambda u: extrema.min(u, axes.axis, axes.keepdims)
    return _arithmetic(node) or _reduction(node) or _function(node)


def _arithmetic(node: Expression) -> Rule | None:
    args = list(node.args)
    if isinstance(node, Add):
        terms = [(minus, term) for minus, term in node.summands() if not (term.fixed and term.is_zero())]
        if any(minus for minus, _ in terms):
            return None
        return [term for _, term in terms], lambda *logarithms: sums.added(logarithms, node.shape)
    if isinstance(node, Multiply):
        if isinstance(node, Divide) and is_one(args[0]):
            return args[1:], Negate
        return args, lambda u, v: Add(u, v, subtract=isinstance(node, Divide))
    if isinstance(node, MatMul):
        if (matrix := _matrix_with_zeros(node)) is not None:
            before = 1 if args[0].fixed else args[0].size // matrix.shape[1]
            return [args[args[0].fixed]], lambda u: _along(matrix, before, u, node.shape)
        return args, lambda u, v: sums.multiplied(u, v, node.shape)
    if isinstance(node, powers.PowerAtom):
        return args, lambda u: Negate(u) if node.p == -1 else node.p * u
    if isinstance(node, powers.ParameterPower):
        return args[:1], lambda u: Multiply(args[1], u)
    if isinstance(node, powers.FixedBasePower):
        return args[1:], lambda u: Multiply(node.rate, entrywise.exp(u))
    if isinstance(node, geometric.gmatmul):
        return args[1:], lambda u: MatMul(args[0], u)
    return None


def is_local(data: Expression) -> bool:
    """Whether its entries can be read here, without a cluster."""
    return not any(node.distributed for node in postorder([data]))


def _matrix_with_zeros(product: MatMul) -> sp.csr_array | None:
    """A factor, with a row for each sum, if it is nonnegative data with zeros that leave each sum a term."""
    on_left = product.args[0].fixed
    data, other = product.args if on_left else product.args[::-1]
    if not data.fixed or data.parameters() or max(data.ndim, other.ndim) > 2 or not is_local(data):
        return None
    if data.complex or is_operator(value := data.value) or value.min() != 0:
        return None
    matrix = sp.csr_array(value[None] if data.ndim == 1 else value if on_left else value.T, copy=True)
    matrix.eliminate_zeros()
    return matrix if np.diff(matrix.indptr).all() else None


def _along(matrix: Any, before: int, logarithm: Expression, shape: tuple[int, ...]) -> Expression:
    """Sums with the weights in each row of a matrix, along the axis that has `before` entries before it."""
    after = logarithm.size // (before * matrix.shape[1])
    weights = sp.kron(sp.eye_array(before), sp.kron(matrix, sp.eye_array(after), format="csr"), format="csr")
    weights.eliminate_zeros()
    return sums.weighted(weights, logarithm, shape)


def _reduction(node: Expression) -> Rule | None:
    args = list(node.args)
    if isinstance(node, Sum) and node.axes.width:
        return args, lambda u: sums.summed(u, node.axes.axis, node.axes.keepdims)
    if isinstance(node, geometric.Product):
        return args, lambda u: Sum(u, node.axes.axis, node.axes.keepdims)
    if isinstance(node, geometric.RunningProduct):
        return args, lambda u: affine.RunningSum(shaped(u, node.shape), node.axis)
    if isinstance(node, affine.PickedSums):
        return args, lambda u: sums.summed(flat(u)[node.pick(entry_positions(u.shape))], -1)
    if isinstance(node, affine.RunningSum):
        before, length = int(np.prod(node.shape[: node.axis])), node.shape[node.axis]
        return args, lambda u: _along(np.tri(length), before, u, node.shape)
    if isinstance(node, GeoMean):
        entries, width = node.rows()
        lines = entries if entries.shape == (width,) else shaped(entries, (node.size, width))
        return [lines], lambda u: shaped(u @ node.weights, node.shape)
    return None


def _function(node: Expression) -> Rule | None:
    builds: dict[type, Any] = {
        entrywise.exp: entrywise.exp,
        entrywise.Log: entrywise.Log,
        entrywise.xexp: lambda u: u + entrywise.exp(u),
        geometric.one_minus_pos: lambda u: entrywise.Log(1.0 - entrywise.exp(u)),
        geometric.pf_eigenvalue: lambda u: sums.LogSpectralRadius((u,), ()),
        geometric.eye_minus_inv: lambda u: sums.LogNeumannSeries((u,), u.shape),
    }
    return (list(node.args), builds[type(node)]) if type(node) in builds else None


def _in_simpler_terms(node: Expression) -> Expression | None:
    """An expression that equals the node wherever its arguments are positive."""
    x, name = node.args[0], getattr(node, "function_name", "")
    if name in _OF_POSITIVE_ITSELF or (isinstance(node, affine.Placed) and node.size == x.size):
        return x
    if isinstance(node, Shorthand) and name != "min":
        return node.meaning
    if isinstance(node, Negate):
        return _x_log_x(x)
    if isinstance(node, norms.VectorNorm) and isinstance(x, MatMul) and isinstance(x.args[0], quadratic.SquareRoot):
        return powers.PowerAtom(_quadratic(x.args[1], x.args[0].args[0]), 0.5)  # sqrt(quad_form) was read as this
    if isinstance(node, norms.VectorNorm | norms.ConcaveNorm):
        return _norm(x, node.p, node.axes.axis, node.axes.keepdims)
    if isinstance(node, quadratic.SumOfSquares | quadratic.SquaresOverLinear):
        squares = Sum(powers.square(x), node.axes.axis, node.axes.keepdims)
        return squares if len(node.args) == 1 else Divide(squares, shaped(node.args[1], ()))
    if isinstance(node, quadratic.QuadForm):
        return _quadratic(*node.args)
    return _bilinear(node) if isinstance(node, bilinear.Bilinear) else None


def _norm(x: Expression, p: float, axis: Any, keepdims: bool) -> Expression:
    if p == np.inf:
        return extrema.max(x, axis, keepdims)
    if p == 1:
        return Sum(x, axis, keepdims)
    return powers.PowerAtom(Sum(powers.PowerAtom(x, p), axis, keepdims), 1 / p)


def _quadratic(x: Expression, matrix: Expression) -> Expression:
    return MatMul(flat(x), MatMul(matrix, flat(x)))


def _bilinear(node: bilinear.Bilinear) -> Expression | None:
    left, right = node.args
    if isinstance(node, bilinear.InnerProduct):
        left, right = left.flatten("F"), right.flatten("F")
        return MatMul(left, right) if left.size == right.size else Sum(Multiply(left, right))
    if isinstance(node, bilinear.TraceOfProduct):
        return MatMul(flat(left), flat(right.T))
    if isinstance(node, bilinear.Outer):
        return Multiply(flat(left)[:, None], flat(right)[None, :])
    if isinstance(node, bilinear.Kronecker):
        return Multiply(left[:, None, :, None], right[None, :, None, :])
    return None


def _x_log_x(negated: Expression) -> Expression | None:
    """The language reads c * x * log(x) as -(c * entr(x)). This undoes that."""
    if isinstance(negated, entrywise.entr):
        return Multiply(negated.args[0], entrywise.Log(negated.args[0]))
    if isinstance(negated, Multiply) and negated.convex_function:
        core = _x_log_x(negated.args[negated.operand_position])
        return None if core is None else negated.with_operand(core)
    return None
