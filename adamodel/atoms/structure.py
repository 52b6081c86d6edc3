"""Whether an expression is symmetric, Hermitian, skew or imaginary, from how it is built."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from adamodel.atoms.affine import Placed
from adamodel.atoms.bilinear import Kronecker
from adamodel.atoms.complex import Conjugate, Part
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.leaves import Constant, Leaf
from adamodel.expressions.reductions import Sum
from adamodel.expressions.shaping import Rearrangement, Transposed
from adamodel.expressions.traversal import postorder


class Structure(NamedTuple):
    symmetric: bool = False
    hermitian: bool = False
    skew: bool = False
    imaginary: bool = False


_VOUCHED = {
    "hermitian_wrap": Structure(hermitian=True),
    "psd_wrap": Structure(hermitian=True),
    "symmetric_wrap": Structure(symmetric=True),
    "skew_symmetric_wrap": Structure(skew=True),
}


def structure(expression: Expression) -> Structure:
    known: dict[int, Structure] = {}
    for node in postorder([expression], _operands):
        found = _own(node, [known[id(arg)] for arg in _operands(node)])
        square = node.ndim >= 2 and node.shape[-1] == node.shape[-2]
        symmetric = node.size == 1 or (square and (found.symmetric or (found.hermitian and not node.complex)))
        hermitian = (square or node.size == 1) and found.hermitian if node.complex else symmetric
        known[id(node)] = Structure(symmetric, hermitian, square and found.skew, found.imaginary)
    return known[id(expression)]


def _operands(node: Expression) -> Sequence[Expression]:
    """The arguments, if their structure has a bearing on the node's."""
    passes_on = isinstance(node, Add | Negate | Multiply | Kronecker | Conjugate | Part) or _is_transposed(node)
    return node.args if passes_on or getattr(node, "function_name", "").startswith("partial_tr") else ()


def _is_transposed(node: Expression) -> bool:
    return isinstance(node, Transposed) and node.ndim == 2


def _is_imaginary(node: Expression) -> bool:
    """Of a node that only moves or adds up entries."""
    moves = postorder([node], lambda part: part.args if isinstance(part, Rearrangement | Sum) else ())
    return len(moves) > 1 and moves[0].is_imag()


def _own(node: Expression, below: list[Structure]) -> Structure:
    if isinstance(node, Constant | Leaf):
        return Structure(node.is_symmetric(), node.is_hermitian(), node.is_skew_symmetric(), node.is_imag())
    if not below:
        if isinstance(node, Placed) and not (node.places % (node.shape[0] + 1)).any():
            return Structure(symmetric=True)
        return _VOUCHED.get(
            getattr(node, "function_name", ""), Structure(imaginary=node.complex and _is_imaginary(node))
        )
    if isinstance(node, Part):
        (whole,), is_real = below, node.function_name == "real"
        return Structure(whole.symmetric or (whole.hermitian and is_real), False, whole.hermitian and not is_real)
    shared = Structure(*map(all, zip(*below, strict=True)))
    if isinstance(node, Add):
        return Structure(*map(any, zip(shared, _with_its_mirror(node), strict=True)))
    if isinstance(node, Multiply | Kronecker):
        (a, b), (left, right) = below, node.args
        skew = (a.skew and b.symmetric) or (a.symmetric and b.skew and not isinstance(node, Divide))
        imaginary = (a.imaginary and not right.complex) or (b.imaginary and not left.complex)
        return shared._replace(skew=skew, imaginary=imaginary)
    return shared._replace(skew=False) if getattr(node, "function_name", "") == "partial_transpose" else shared


def _with_its_mirror(node: Add) -> Structure:
    """X + X.T, X − X.T and X + X.H."""
    for matrix, other in (node.args, node.args[::-1]):
        if isinstance(other, Transposed) and other.ndim == 2 and other.axes in (None, (1, 0)):
            inner = other.args[0]
            if inner is matrix:
                return Structure(symmetric=not node.subtract, skew=node.subtract)
            if isinstance(inner, Conjugate) and inner.args[0] is matrix:
                return Structure(hermitian=not node.subtract)
    return Structure()
