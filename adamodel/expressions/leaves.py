"""Constants, parameters and variables."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterable, Sequence
from math import prod
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Shape
from adamodel.expressions.base import ATOMS, PRODUCT_LEVEL, UNKNOWN, Expression, Sign, as_result, cast
from adamodel.expressions.data import as_data, checked_data, densified, fit_for_products, is_operator
from adamodel.expressions.traversal import postorder
from adamodel.linops.rows import Rows
from adamodel.oracles import semidefinite

Kind = TypeVar("Kind", bound=Expression)
_SIGNS, _STRUCTURES = ("nonneg", "nonpos", "pos", "neg"), ("symmetric", "diag", "PSD", "NSD")
_REFUSED = {
    "integer": "a mixed-integer solver, such as HiGHS or SCIP through CVXPY",
    "boolean": "a mixed-integer solver, such as HiGHS or SCIP through CVXPY",
    "complex": "CVXPY, or two real variables for the real and imaginary parts",
    "imag": "CVXPY, or a real variable for the imaginary part",
    "hermitian": "CVXPY, or a real symmetric variable of twice the size",
}
_ROUNDING = 1e-8  # relative slack when a value is checked against an attribute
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
        if not self.shape and name is None and self.data < 0:
            self.level = PRODUCT_LEVEL

    def evaluate(self, values: Sequence[Any]) -> Any:
        return self.data

    def own_sign(self) -> Sign:
        if is_operator(self.data):
            return UNKNOWN
        stored = self.data.data if sp.issparse(self.data) else self.data
        return bool(stored.min(initial=0) >= 0), bool(stored.max(initial=0) <= 0)

    def is_pos(self) -> bool:
        return not is_operator(self.data) and bool(not self.size or self.data.min() > 0)

    def is_symmetric(self) -> bool:
        if self.size == 1 or self.ndim != 2 or self.shape[0] != self.shape[1] or is_operator(self.data):
            return self.size == 1
        return self.finite and bool(semidefinite.is_nearly_symmetric(self.data))

    def is_psd(self) -> bool:
        return self._is_semidefinite(1.0) if self.size > 1 else super().is_psd()

    def is_nsd(self) -> bool:
        return self._is_semidefinite(-1.0) if self.size > 1 else super().is_nsd()

    def _is_semidefinite(self, sign: float) -> bool:
        return self.is_symmetric() and bool(semidefinite.is_semidefinite(semidefinite.symmetric_part(self.data), sign))

    def text(self, *args: str) -> str:
        if self._name is not None:
            return self._name
        if not isinstance(self.data, np.ndarray) or self.size > 4 or self.ndim > 1:
            kind = "operator" if is_operator(self.data) else "sparse" if sp.issparse(self.data) else "data"
            return f"<{'x'.join(map(str, self.shape))} {kind}>"
        return f"[{', '.join(f'{entry:g}' for entry in self.data)}]" if self.shape else f"{self.data:g}"

    def __repr__(self) -> str:
        return f"Constant({self}, {self.sign}, {self.shape})"


class Leaf(Expression):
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
        self.attributes = self._checked_attributes(attributes)
        self.bounds = self._checked_bounds(attributes.get("bounds"))
        if value is not None:
            self.value = value

    def _checked_attributes(self, given: dict[str, Any]) -> dict[str, Any]:
        attributes: dict[str, Any] = dict.fromkeys(_SIGNS + _STRUCTURES, False) | {"bounds": None, "sparsity": None}
        for key, setting in given.items():
            if key in _REFUSED:
                if setting is not False and setting is not None:
                    raise NotImplementedError(
                        f"adamodel solves continuous real models, so {key}=... is refused. Use {_REFUSED[key]}."
                    )
            elif key not in attributes:
                raise TypeError(f"Unknown attribute {key!r}. The attributes are {', '.join(attributes)}.")
            elif setting is not False:
                attributes[key] = setting
        if any(attributes[key] for key in _STRUCTURES) and (self.ndim != 2 or self.shape[0] != self.shape[1]):
            raise ValueError(
                f"{self._name} has shape {self.shape}, but symmetric, diag, PSD and NSD need a square matrix."
            )
        if attributes["sparsity"] is not None:
            if any(attributes[key] for key in _STRUCTURES):
                raise ValueError(
                    f"{self._name} cannot have sparsity as well as symmetric, diag, PSD or NSD. "
                    "Keep one, and write the other as a constraint."
                )
            attributes["sparsity"] = self._checked_sparsity(attributes["sparsity"])
        return attributes

    def _checked_sparsity(self, pattern: Any) -> tuple[Array, ...]:
        try:
            places = tuple(np.array(axis) if len(axis) else np.zeros(0, dtype=int) for axis in pattern)
            np.ravel_multi_index(places, self.shape)
        except (TypeError, ValueError):
            raise ValueError(
                f"The sparsity of {self._name} must list positions within its shape {self.shape}, "
                "an array for each axis, as np.nonzero returns them."
            ) from None
        return places

    def _free_entries(self) -> Array | None:
        """The mask of the entries that may be nonzero, unless all may."""
        if not self.has("diag") and self.attributes["sparsity"] is None:
            return None
        free = np.zeros(self.shape, dtype=bool)
        free[np.diag_indices(len(free)) if self.has("diag") else self.attributes["sparsity"]] = True
        return free

    def _checked_bounds(self, bounds: Any) -> tuple[Expression | None, Expression | None]:
        if bounds is None:
            return None, None
        if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
            raise ValueError(f"The bounds of {self._name} must be a pair [lower, upper], with None for an open side.")
        lower, upper = (None if end is None else cast(end) for end in bounds)
        for end, unmet in ((lower, np.inf), (upper, -np.inf)):
            if isinstance(end, Constant) and not end.finite and np.any(densified(end.data) == unmet):
                raise ValueError(f"No number meets the bound {unmet} of {self._name}. Give them as [lower, upper].")
            if end is not None and (not end.fixed or end.shape not in ((), self.shape)):
                raise ValueError(
                    f"A bound of {self._name} must be a scalar or data of shape {self.shape}, not `{end}`."
                )
        if (
            isinstance(lower, Constant)
            and isinstance(upper, Constant)
            and np.any(densified(lower.data) > densified(upper.data))
        ):
            raise ValueError(f"A lower bound of {self._name} is above its upper bound. Give them as [lower, upper].")
        return lower, upper

    def has(self, *names: str) -> bool:
        return any(self.attributes[name] for name in names)

    def is_pos(self) -> bool:
        return self.has("pos")

    def is_symmetric(self) -> bool:
        return self.size == 1 or self.has(*_STRUCTURES)

    def is_psd(self) -> bool:
        return self.has("PSD") or super().is_psd()

    def is_nsd(self) -> bool:
        return self.has("NSD") or super().is_nsd()

    def project(self, value: Any) -> Any:
        """The nearest array that has this leaf's attributes."""
        point = densified(as_data(value, f"The value to project for {self._name}"))
        if point.shape != self.shape:
            raise ValueError(f"{self._name} has shape {self.shape}, but the value given has shape {point.shape}.")
        lower, upper = self._box()
        if self.has(*_STRUCTURES):
            point, lower, upper = (point + point.T) / 2, np.maximum(lower, lower.T), np.minimum(upper, upper.T)
        if not self.has("PSD", "NSD"):
            return as_result(np.clip(point, lower, upper))
        if np.isfinite([lower, upper]).any():
            raise NotImplementedError(f"{self._name} is semidefinite and has bounds too, which takes a solve to meet.")
        eigenvalues, vectors = np.linalg.eigh(point)
        kept = np.clip(eigenvalues, 0 if self.has("PSD") else None, 0 if self.has("NSD") else None)
        return (vectors * kept) @ vectors.T

    def _box(self) -> tuple[Array, Array]:
        """The least and the greatest value that the attributes allow each entry."""
        lower = np.full(self.shape, 0.0 if self.has("nonneg", "pos") else -np.inf)
        upper = np.full(self.shape, 0.0 if self.has("nonpos", "neg") else np.inf)
        for side, end, tighter in zip((lower, upper), self.bounds, (np.maximum, np.minimum), strict=True):
            if end is not None and end.value is not None:
                tighter(side, densified(end.value), out=side)
        if (free := self._free_entries()) is not None:
            lower[~free] = upper[~free] = 0.0
        return lower, upper

    def own_sign(self) -> Sign:
        lower, upper = self.bounds
        return (
            self.has("nonneg", "pos") or (lower is not None and lower.is_nonneg()),
            self.has("nonpos", "neg") or (upper is not None and upper.is_nonpos()),
        )

    def evaluate(self, values: Sequence[Any]) -> Any:
        return self._value

    @property
    def value(self) -> Any:
        return as_result(self._value)

    @value.setter
    def value(self, value: Any) -> None:
        if value is None:
            self._value = None
            return
        data = as_data(value, f"The value of {self._name}")
        data = densified(data).copy() if not self.fixed else data if is_operator(data) else data.copy()
        if data.shape != self.shape:
            if self.size != 1 or prod(data.shape) != 1:
                raise ValueError(f"{self._name} has shape {self.shape}, but the value given has shape {data.shape}.")
            data = densified(data).reshape(self.shape)
        self.check(data)
        self._value = data

    def save_value(self, value: Any) -> None:
        """Set the value without checks."""
        self._value = value

    def check(self, data: Any) -> None:
        """Raise ValueError unless `data` has this leaf's attributes, up to rounding."""
        pattern = self.attributes["sparsity"]
        declared = self.has(*_SIGNS, *_STRUCTURES) or any(item is not None for item in (*self.bounds, pattern))
        if not declared or not self.size or is_operator(data):
            return
        slack = _ROUNDING * np.nan_to_num(abs(data).max(), posinf=0.0)
        lower, upper = (None if end is None else end.value for end in self.bounds)
        broken = {
            "nonnegative": self.has("nonneg", "pos") and data.min() < -slack,
            "nonpositive": self.has("nonpos", "neg") and data.max() > slack,
            "symmetric": self.has(*_STRUCTURES) and abs(data - data.T).max() > slack,
            "diagonal": self.has("diag") and abs(data).sum() - abs(data.diagonal()).sum() > slack * self.shape[0],
            "zero outside its sparsity": pattern is not None
            and abs(data).sum() - abs(data * self._free_entries()).sum() > slack * self.size**0.5,
            "above its lower bound": lower is not None and np.any(densified(data) < densified(lower) - slack),
            "below its upper bound": upper is not None and np.any(densified(data) > densified(upper) + slack),
        }
        if self.has("PSD", "NSD"):
            eigenvalues = np.linalg.eigvalsh(densified(data)) * (1 if self.has("PSD") else -1)
            broken["semidefinite"] = eigenvalues.min() < -slack * self.shape[0]
        for requirement, failed in broken.items():
            if failed:
                raise ValueError(f"The value of {self._name} must be {requirement}, as it was declared.")

    def text(self, *args: str) -> str:
        return self._name

    def __repr__(self) -> str:
        flags = "".join(f", {key}=True" for key in _SIGNS + _STRUCTURES if self.attributes[key])
        return f"{type(self).__name__}({self.shape}, name={self._name!r}{flags})"


def _checked_shape(shape: Any) -> Shape:
    try:
        lengths = tuple(map(operator.index, shape if isinstance(shape, Iterable) else (shape,)))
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


class Variable(Leaf):
    """An unknown array. Its `value` is the answer after a solve, and the starting point before one.

    The attributes are `nonneg`, `nonpos`, `pos`, `neg`, `bounds=[lower, upper]`, `sparsity=(rows, columns)` and,
    for square matrices, `symmetric`, `diag`, `PSD` and `NSD`.
    """

    prefix = "var"

    def __init__(self, shape: Any = (), name: str | None = None, *, value: Any = None, **attributes: Any) -> None:
        super().__init__(shape, name, value, attributes)

    @property
    def domain(self) -> list[Any]:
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
        if not self.has(*_STRUCTURES):
            return self.size, Rows.picking(np.arange(self.size))
        side = self.shape[0]
        upper, count = np.triu_indices(side), side * (side + 1) // 2
        places = np.zeros(self.shape, dtype=np.intp)
        places[upper] = places[upper[::-1]] = np.arange(count)
        return count, Rows.picking(places, np.where(np.eye(side, dtype=bool), 1.0, np.sqrt(0.5)))
