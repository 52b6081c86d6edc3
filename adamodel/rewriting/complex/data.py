"""Real data that stands for complex data, and follows it from solve to solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.canon.linearizer import fingerprint
from adamodel.error import ParameterError
from adamodel.expressions.base import Expression
from adamodel.expressions.data import applied, checked_data, is_operator
from adamodel.expressions.leaves import Parameter
from adamodel.expressions.traversal import evaluate, postorder


class Derived(Parameter):
    """`convert` of the value of a fixed expression."""

    def __init__(self, source: Expression, convert: Callable[[Any], Any], shape: Any, name: str) -> None:
        super().__init__(shape, name)
        self.source, self._convert, self.level = source, convert, source.level
        self._order = postorder([source])
        self._seen: list[Any] | None = None

    def own_sign(self) -> tuple[bool, bool]:
        return self.source.signs

    def refresh(self) -> None:
        values, seen = {}, []
        for leaf in (node for node in self._order if not node.args):
            values[id(leaf)] = data = leaf.evaluate(())
            if data is None:
                raise ParameterError(f"The Parameter {leaf} has no value. Set `{leaf}.value` before solving.")
            seen.append(fingerprint(data))
        if seen != self._seen:
            value = checked_data(evaluate(self._order, values)[id(self.source)], f"`{self.source}`")[0]
            self._value, self._seen = self._convert(value), seen


class RealOperator:
    """A complex operator on pairs; or, if `from_real`, from real vectors to pairs."""

    def __init__(self, operator: Any, from_real: bool) -> None:
        self.operator, self.from_real = operator, from_real
        self.shape = (2 * operator.shape[0], operator.shape[1] * (1 if from_real else 2))
        self.dtype = np.dtype(np.float32 if operator.dtype == np.complex64 else float)

    def matvec(self, x: Array) -> Array:
        return _floats(self.operator.matvec(x.astype(complex) if self.from_real else _numbers(x)))

    def rmatvec(self, y: Array) -> Array:
        image = self.operator.rmatvec(_numbers(y))
        return np.real(image) if self.from_real else _floats(image)


def _numbers(flat_pair: Array) -> Array:
    return np.ascontiguousarray(flat_pair, dtype=float).view(complex)


def _floats(numbers: Any) -> Array:
    return np.ascontiguousarray(np.ravel(numbers), dtype=complex).view(float)


def on_pairs(matrix: Any, from_real: bool, transposed: bool) -> Any:
    """The real matrix, or operator, that acts on pairs as the complex one, or its transpose, does on numbers."""
    if is_operator(matrix):
        return RealOperator(_Transpose(matrix) if transposed else matrix, from_real)
    matrix = matrix.T if transposed else matrix
    columns = 1 if from_real else 2
    one, i = np.eye(2)[:, :columns], np.array([[0.0, -1.0], [1.0, 0.0]])[:, :columns]
    if sp.issparse(matrix):
        real = sp.csr_array(sp.kron(matrix.real, one, "csr") + sp.kron(matrix.imag, i, "csr"))
        real.eliminate_zeros()
        return real
    blocks = np.empty((matrix.shape[0], 2, matrix.shape[1], columns))
    blocks[:, 0, :, 0], blocks[:, 1, :, 0] = matrix.real, matrix.imag
    if not from_real:
        blocks[:, 0, :, 1], blocks[:, 1, :, 1] = -matrix.imag, matrix.real
    return blocks.reshape(2 * matrix.shape[0], columns * matrix.shape[1])


class _Transpose:
    """Without conjugation."""

    def __init__(self, operator: Any) -> None:
        self.operator, self.shape, self.dtype = operator, operator.shape[::-1], operator.dtype

    def matvec(self, x: Array) -> Array:
        return applied(self.operator, x[:, None], transposed=True)

    def rmatvec(self, y: Array) -> Array:
        return applied(self.operator, y.conj()[:, None]).conj()
