"""Constants, parameters and variables."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from math import prod
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Shape
from adamodel.expressions.attributes import SIGNS, STRUCTURES, Declared
from adamodel.expressions.base import (
    ATOMS,
    CALL_LEVEL,
    PRODUCT_LEVEL,
    SUM_LEVEL,
    UNKNOWN,
    Expression,
    Sign,
    as_result,
)
from adamodel.expressions.data import (
    checked_data,
    densified,
    fit_for_products,
    is_complex,
    is_operator,
    real_embedding,
)
from adamodel.expressions.traversal import postorder
from adamodel.linops.rows import Rows
from adamodel.oracles import semidefinite

Kind = TypeVar("Kind", bound=Expression)
identifiers = itertools.count(1)


def of_type(kind: type[Kind], roots: Iterable[Expression]) -> list[Kind]:
    return [node for node in postorder(roots) if isinstance(node, kind)]


class Constant(Expression):
    """Fixed data: a number, an array, a sparse matrix or a linear operator. It is held by reference."""

    fixed = True

    def __init__(self, value: Any, name: str | None = None) -> None:
        data, self.finite = checked_data(value, "The data" if name is None else f"The constant {name}")
        self.data = fit_for_products(data)
        self.shape, self._name = tuple(map(int, data.shape)), name
        self.size = prod(self.shape)
        if is_complex(data):
            self.complex = self.holds_complex = True
            self.level = CALL_LEVEL if self.shape or name else SUM_LEVEL if data.real else PRODUCT_LEVEL
        elif not self.shape and name is None and self.data < 0:
            self.level = PRODUCT_LEVEL

    def evaluate(self, values: Sequence[Any]) -> Any:
        return self.data

    def own_sign(self) -> Sign:
        if is_operator(self.data) or self.complex:
            return UNKNOWN
        stored = self.data.data if sp.issparse(self.data) else self.data
        return bool(stored.min(initial=0) >= 0), bool(stored.max(initial=0) <= 0)

    def is_pos(self) -> bool:
        return not (is_operator(self.data) or self.complex) and bool(not self.size or self.data.min() > 0)

    def is_imag(self) -> bool:
        return self.complex and not is_operator(self.data) and not abs(self.data.real).sum()

    def _is_finite_square(self) -> bool:
        return self.ndim == 2 and self.shape[0] == self.shape[1] and self.finite and not is_operator(self.data)

    def is_symmetric(self) -> bool:
        if self.size == 1 or not self._is_finite_square():
            return self.size == 1
        parts = (self.data.real, self.data.imag) if self.complex else (self.data,)
        return all(map(semidefinite.is_nearly_symmetric, parts))

    def is_skew_symmetric(self) -> bool:
        return self._is_finite_square() and not abs(self.data + self.data.T).sum()

    def is_hermitian(self) -> bool:
        if not self.complex:
            return self.is_symmetric()
        return self._is_finite_square() and bool(semidefinite.is_nearly_symmetric(real_embedding(self.data)))

    def is_psd(self) -> bool:
        return self._is_semidefinite(1.0) if self.size > 1 else super().is_psd()

    def is_nsd(self) -> bool:
        return self._is_semidefinite(-1.0) if self.size > 1 else super().is_nsd()

    def _is_semidefinite(self, sign: float) -> bool:
        if not self.is_hermitian():
            return False
        return bool(semidefinite.is_semidefinite(semidefinite.symmetric_part(real_embedding(self.data)), sign))

    def text(self, *args: str) -> str:
        if self._name is not None:
            return self._name
        if not isinstance(self.data, np.ndarray) or self.size > 4 or self.ndim > 1:
            kind = "operator" if is_operator(self.data) else "sparse" if sp.issparse(self.data) else "data"
            return f"<{'x'.join(map(str, self.shape))} {kind}>"
        return f"[{', '.join(map(_number, self.data))}]" if self.shape else _number(self.data)

    def __repr__(self) -> str:
        return f"Constant({self}, {self.sign}, {self.shape})"


def _number(entry: Any) -> str:
    return f"{entry.real:g}" if not entry.imag else f"{entry:g}" if entry.real else f"{entry.imag:g}j"


class Leaf(Declared):
    """A named array with attributes, whose value can be set."""

    prefix = ""
    _value: Any = None
    gradient: Any = None  # what `Problem.backward` reads of a variable, and sets for a parameter
    delta: Any = None  # what `Problem.derivative` reads of a parameter, and sets for a variable

    def __init__(self, shape: Any, name: str | None, value: Any, attributes: dict[str, Any]) -> None:
        self.shape, self.id = _checked_shape(shape), next(identifiers)
        if name is not None and not isinstance(name, str):
            raise TypeError(f"The name {name!r} is not a string. For a matrix, pass the shape as a tuple: (m, n).")
        self.size, self._name = prod(self.shape), f"{self.prefix}{self.id}" if name is None else name
        self.declare(attributes)
        if value is not None:
            self.value = value

    def evaluate(self, values: Sequence[Any]) -> Any:
        return self._value

    @property
    def value(self) -> Any:
        return as_result(self._value)

    @value.setter
    def value(self, value: Any) -> None:
        self._value = self._checked_value(value)

    def _checked_value(self, value: Any) -> Any:
        if value is None:
            return None
        data = self.as_value(value, f"The value of {self._name}")
        data = densified(data).copy() if not self.fixed else data if is_operator(data) else data.copy()
        if data.shape != self.shape:
            if self.size != 1 or prod(data.shape) != 1:
                raise ValueError(f"{self._name} has shape {self.shape}, but the value given has shape {data.shape}.")
            data = densified(data).reshape(self.shape)
        self.check(data)
        return data

    @property
    def value_sparse(self) -> Any:
        """The value as a sparse array."""
        return None if self._value is None else sp.coo_array(self._value)

    @value_sparse.setter
    def value_sparse(self, value: Any) -> None:
        self.value = value

    def project_and_assign(self, value: Any) -> None:
        self.value = self.project(value)

    def save_value(self, value: Any) -> None:
        """Set the value without checks."""
        self._value = value

    def text(self, *args: str) -> str:
        return self._name

    def __repr__(self) -> str:
        flags = "".join(f", {key}=True" for key in (*SIGNS, *STRUCTURES, "complex", "imag") if self.attributes[key])
        return f"{type(self).__name__}({self.shape}, name={self._name!r}{flags})"


def _checked_shape(shape: Any) -> Shape:
    try:
        lengths = tuple(map(operator.index, shape if type(shape) is tuple or isinstance(shape, Iterable) else (shape,)))
    except TypeError:
        raise ValueError(f"The shape {shape!r} must be an integer or a tuple of integers.") from None
    if any(length < 0 for length in lengths):
        raise ValueError(f"The shape {shape!r} has a negative length.")
    return lengths


class Parameter(Leaf):
    """Data that can change between solves. It keeps a copy of its value.

    It takes the attributes of a Variable, and also `integer=True` or `boolean=True`.
    """

    prefix, fixed = "param", True

    def __init__(self, shape: Any = (), name: str | None = None, value: Any = None, **attributes: Any) -> None:
        self._discrete = [key for key in ("integer", "boolean") if attributes.get(key) is True]
        others = {key: setting for key, setting in attributes.items() if key not in self._discrete}
        if "boolean" in self._discrete:
            others["nonneg"] = True
        super().__init__(shape, name, value, others)

    def check(self, data: Any) -> None:
        for key in self._discrete:
            entries = densified(data)
            if (entries != (np.round(entries) if key == "integer" else entries != 0)).any():
                raise ValueError(f"The value of {self._name} must be {key}, as it was declared.")
        super().check(data)


class CallbackParam(Parameter):
    """A Parameter whose value is what `callback()` returns each time it is read."""

    def __init__(self, callback: Callable[[], Any], shape: Any = (), **attributes: Any) -> None:
        if not callable(callback):
            raise TypeError(f"CallbackParam takes a function without arguments, not {callback!r}. Use Parameter.")
        self._callback = callback
        super().__init__(shape, **attributes)

    @property
    def _value(self) -> Any:
        return self._checked_value(self._callback())

    @_value.setter
    def _value(self, value: Any) -> None:
        raise NotImplementedError(f"{self._name} gets its value from its callback. To set one, use a Parameter.")


class Variable(Leaf):
    """An unknown array. Its `value` is the answer after a solve, and the starting point before one.

    The attributes are `nonneg`, `nonpos`, `pos`, `neg`, `bounds=[lower, upper]`, `sparsity=(rows, columns)`,
    `complex` and `imag`; and, for square matrices or stacks of them, `symmetric`, `hermitian`, `diag`, `PSD` and `NSD`.
    """

    prefix = "var"

    def __init__(self, shape: Any = (), name: str | None = None, *, value: Any = None, **attributes: Any) -> None:
        super().__init__(shape, name, value, attributes)

    def own_domain(self) -> list[Any]:
        """The attributes, as constraints."""
        lower, upper = self.bounds
        rules = [self >= 0] if self.has("nonneg", "pos") else []
        rules += [self <= 0] if self.has("nonpos", "neg") else []
        rules += [] if lower is None else [self >= lower]
        rules += [] if upper is None else [self <= upper]
        rules += [ATOMS["PSD"](self)] if self.has("PSD") else []
        return rules + ([ATOMS["PSD"](-self)] if self.has("NSD") else [])

    def layout(self) -> tuple[int, Rows]:
        """The number of unknowns, and the map from them to the entries. Its columns are orthonormal."""
        places: Array
        if (free := self._free_entries()) is not None:
            return int(free.sum()), Rows.picking(np.maximum(np.cumsum(free) - 1, 0), free.astype(float))
        if not self.has(*STRUCTURES):
            return self.size, Rows.picking(np.arange(self.size))
        rows, columns = np.triu_indices(self.shape[-1])
        counted = np.arange(prod(self.shape[:-2]) * len(rows)).reshape(*self.shape[:-2], len(rows))
        places = np.zeros(self.shape, dtype=np.intp)
        places[..., rows, columns] = places[..., columns, rows] = counted
        weights = np.where(np.eye(self.shape[-1], dtype=bool), 1.0, np.sqrt(0.5))
        return counted.size, Rows.picking(places, np.broadcast_to(weights, self.shape).copy())
