"""Convex functions in spellings that the rules of composition refuse, such as x @ x and log(1 + exp(z)).

Each rule gets a node that is neither convex nor concave as written, and gives an equal expression or None.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel.atoms import entrywise
from adamodel.atoms.complex import Conjugate
from adamodel.atoms.entrywise import broadcast, known_data
from adamodel.atoms.extrema import log_sum_exp
from adamodel.atoms.norms import VectorNorm
from adamodel.atoms.powers import PowerAtom, sqrt, square
from adamodel.atoms.quadratic import QuadForm, SumOfSquares, quad_form
from adamodel.error import DCPError
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.data import is_operator
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import Operation
from adamodel.expressions.products import MatMul
from adamodel.expressions.reductions import Axes, Sum
from adamodel.expressions.shaping import Reshaped, Transposed, stack
from adamodel.oracles.semidefinite import symmetric_part

_DEEPEST = 8  # layers of factors that are looked through
_BOOKKEEPING = {"uses", "_sign"}


def same(first: Expression, second: Expression) -> bool:
    """Whether they are built alike, from the same variables and parameters and from equal data."""
    pending: list[tuple[Any, Any]] = [(first, second)]
    seen: set[tuple[int, int]] = set()
    while pending:
        a, b = pending.pop()
        if a is b or (id(a), id(b)) in seen:
            continue
        seen.add((id(a), id(b)))
        if type(a) is not type(b) or getattr(a, "shape", None) != getattr(b, "shape", None):
            return False
        if isinstance(a, Constant):
            pending.append((a.data, b.data))
        elif isinstance(a, Operation | Axes):
            names = (vars(a).keys() | vars(b).keys()) - _BOOKKEEPING
            pending += [(getattr(a, name, None), getattr(b, name, None)) for name in sorted(names)]
        elif isinstance(a, tuple | list) and len(a) == len(b):
            pending += zip(a, b, strict=True)
        elif not _equal_data(a, b):
            return False
    return True


def _equal_data(a: Any, b: Any) -> bool:
    if isinstance(a, np.ndarray):
        return a.dtype == b.dtype and np.array_equal(a, b)
    if sp.issparse(a):
        return not (a != b).nnz
    return isinstance(a, int | float | str | slice | np.generic) and bool(a == b)


class Peeled(NamedTuple):
    """An expression as `core` under `factors`, which are its negations and products with data, outermost first.

    In a matrix product there are `matrices` too, each with whether it acts transposed on the entries of `core`.
    """

    core: Expression
    factors: tuple[Expression, ...] = ()
    matrices: tuple[tuple[Expression, bool], ...] = ()


def _operand(node: Expression, scalar: bool) -> Expression | None:
    """What it negates, or multiplies by data without a change of shape."""
    if isinstance(node, Negate):
        return node.args[0]
    if not (isinstance(node, Multiply) and node.convex_function) or node.fixed:
        return None
    operand, factor = node.args[node.operand_position], node.args[1 - node.operand_position]
    return operand if operand.shape == node.shape and (factor.size == 1 or not scalar) else None


def _peelings(node: Expression, scalar: bool = False) -> Iterator[Peeled]:
    peeled = Peeled(node)
    yield peeled
    while len(peeled.factors) < _DEEPEST and (operand := _operand(peeled.core, scalar)) is not None:
        peeled = Peeled(operand, (*peeled.factors, peeled.core))
        yield peeled


def _vector_peelings(node: Expression) -> Iterator[Peeled]:
    """Ways to see the entries of a vector as scalars times matrices times those of another."""
    peeled = Peeled(node)
    while True:
        yield peeled
        core, factors, matrices = peeled
        if (operand := _operand(core, scalar=True)) is not None:
            peeled = Peeled(operand, (*factors, core), matrices)
        elif isinstance(core, Transposed):
            peeled = Peeled(core.args[0], factors, matrices)
        elif isinstance(core, MatMul) and core.convex_function:
            on_right = core.args[1].fixed
            vector, matrix = core.args if on_right else core.args[::-1]
            if matrix.ndim != 2 or vector.ndim > 2 or vector.size != matrix.shape[0 if on_right else 1]:
                return
            peeled = Peeled(vector, factors, (*matrices, (matrix, on_right)))
        else:
            return


def _weighted(core: Expression, factors: tuple[Expression, ...], negative: bool = False) -> Expression:
    for factor in reversed(factors):
        if isinstance(factor, Multiply):
            core = factor.with_operand(core)
        else:
            negative = not negative
    return -core if negative else core


def _times_its_conjugate(left: Expression, right: Expression) -> Expression | None:
    """`right`, if `left` is its conjugate, which a real expression is itself."""
    if right.complex:
        return right if isinstance(left, Conjugate) and same(left.args[0], right) else None
    return left if same(left, right) else None


def _entrywise_product(left: Expression, right: Expression) -> Expression | None:
    """x * x and x * log(x)."""
    if left.fixed or right.fixed:
        return None
    for a, b in product(_peelings(left), _peelings(right)):
        if (z := _times_its_conjugate(a.core, b.core) or _times_its_conjugate(b.core, a.core)) is not None:
            return _weighted(square(entrywise.abs(z) if z.complex else z), a.factors + b.factors)
        for x, logarithm in ((a.core, b.core), (b.core, a.core)):
            if isinstance(logarithm, entrywise.Log) and same(x, logarithm.args[0]):
                return _weighted(entrywise.entr(x), a.factors + b.factors, negative=True)
    return None


def _inner_product(node: Expression) -> Expression | None:
    """x @ x, x @ P @ x and x @ log(x), for vectors, rows and columns."""
    assert isinstance(node, MatMul)
    if node.convex_function or node.size != 1 or max(arg.ndim for arg in node.args) > 2:
        return None
    pairs = list(product(*(islice(_vector_peelings(arg), _DEEPEST) for arg in node.args)))
    for a, b in sorted(pairs, key=lambda pair: len(pair[0].matrices) + len(pair[1].matrices)):
        found: Expression | None = None
        if (vector := _times_its_conjugate(a.core, b.core)) is not None:
            found = _quadratic(node, a._replace(core=vector), b)
        elif not (a.matrices or b.matrices) and a.core.shape == b.core.shape:
            entries = _entrywise_product(a.core, b.core)
            found = None if entries is None else Sum(entries)
        if found is not None:
            return _weighted(found, a.factors + b.factors)
        if node.obstacle:
            break
    return None


def _quadratic(node: MatMul, left: Peeled, right: Peeled) -> Expression | None:
    chain = [(matrix, not transposed) for matrix, transposed in reversed(left.matrices)] + list(right.matrices)
    if not chain:
        return SumOfSquares(left.core)
    matrices = [matrix.T if transposed else matrix for matrix, transposed in chain]
    if (
        len(chain) == 2 and not matrices[0].complex and _is_transpose(*matrices)
    ):  # x @ A.T @ A @ x needs no product of the matrices
        return SumOfSquares(matrices[1] @ Reshaped(left.core, (left.core.size,)))
    matrix = chain[0][0] if len(chain) == 1 else reduce(MatMul, matrices)
    try:
        is_known = not (node.complex or matrix.parameters())
        if is_known and not is_operator(value := matrix.value) and symmetric_part(value) is not value:
            matrix = (matrix + matrix.T) / 2
        return quad_form(left.core, matrix)
    except (DCPError, ValueError) as error:
        node.obstacle = str(error)  # it is still a product with a value, and an error only in a problem
        return None


def _is_transpose(a: Expression, b: Expression) -> bool:
    if any(isinstance(x, Transposed) and x.axes is None and same(x.args[0], y) for x, y in ((a, b), (b, a))):
        return True
    dense = [x.data for x in (a, b) if isinstance(x, Constant) and isinstance(x.data, np.ndarray)]
    return len(dense) == 2 and np.array_equal(dense[0].T, dense[1])


def _positive_multiple(node: Expression) -> tuple[Expression, Any]:
    """What it is a multiple of, by positive data; and the logarithm of that multiple."""
    logarithm: Any = 0.0
    while isinstance(node, Multiply) and (operand := _operand(node, scalar=False)) is not None:
        factor = _positive_data(node.args[1 - node.operand_position])
        if factor is None:
            break
        node, logarithm = operand, logarithm + (-1 if isinstance(node, Divide) else 1) * np.log(factor)
    return node, logarithm


def _positive_data(node: Expression) -> Any:
    data = known_data(node)
    return data if data is not None and ((data > 0) & (data < np.inf)).all() else None


def _plus(expression: Expression, shift: Any) -> Expression:
    return expression + shift if np.any(shift) else expression


def _exponent(node: Expression, depth: int = 0) -> Expression | None:
    """The logarithm of positive data, of exp(z), or of their sums and positive multiples."""
    if node.fixed:
        data = _positive_data(node)
        return None if data is None else Constant(np.log(data))
    node, shift = _positive_multiple(node)
    if isinstance(node, entrywise.exp):
        return _plus(node.args[0], shift)
    if depth > _DEEPEST or not isinstance(node, Sum | Add):
        return None
    terms = node.summands() if isinstance(node, Add) else [(False, node.args[0])]
    parts = [part for negative, term in terms if not negative and (part := _exponent(term, depth + 1)) is not None]
    if len(parts) < len(terms):
        return None
    if isinstance(node, Sum):
        return _plus(log_sum_exp(parts[0], node.axes.axis, node.axes.keepdims), shift) if node.axes.width else None
    moving, other = sorted(parts, key=lambda part: part.fixed)[:2]
    if len(parts) == 2 and isinstance(other, Constant):
        return _plus(broadcast(entrywise.logistic(_plus(moving, -other.data)), node.shape), shift + other.data)
    return _plus(log_sum_exp(stack([broadcast(part, node.shape) for part in parts]), axis=0), shift)


def _root(node: Expression) -> Expression | None:
    """The square root of a square, a sum of squares or a quadratic form, or of a nonnegative multiple of one."""
    while isinstance(node, Reshaped) and node.size == 1:
        node = node.args[0]
    if isinstance(node, Multiply) and (operand := _operand(node, scalar=False)) is not None:
        factor, root = node.args[1 - node.operand_position], _root(operand)
        if root is None or not factor.is_nonneg():
            return None
        return root / sqrt(factor) if isinstance(node, Divide) else Multiply(sqrt(factor), root)
    if isinstance(node, QuadForm) and node.convex_function and node.args[0].is_affine():
        node = node.with_prox()
    if isinstance(node, SumOfSquares):
        return VectorNorm("norm2", node.args[0], 2.0, node.axes.axis, node.axes.keepdims)
    if isinstance(node, Sum) and _is_square(node.args[0]):
        return VectorNorm("norm2", node.args[0].args[0], 2.0, node.axes.axis, node.axes.keepdims)
    return entrywise.abs(node.args[0]) if _is_square(node) else None


def _is_square(node: Expression) -> bool:
    return isinstance(node, PowerAtom) and node.p == 2


def _keeping_shape(rule: Callable[[Expression], Expression | None]) -> Callable[[Expression], Expression]:
    def respell(node: Expression) -> Expression:
        found = rule(node)
        if found is None:
            return node
        return found if found.shape == node.shape else Reshaped(found, node.shape)

    return respell


RULES = {
    "multiply": _keeping_shape(lambda node: _entrywise_product(*node.args)),
    "matmul": _keeping_shape(_inner_product),
    "log": _keeping_shape(lambda node: _exponent(node.args[0])),
    "log1p": _keeping_shape(lambda node: _exponent(1.0 + node.args[0])),
    "sqrt": _keeping_shape(lambda node: _root(node.args[0])),
}
