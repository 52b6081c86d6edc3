"""The expression: its shape, sign and curvature, its value, and its operators."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from adamodel.expressions.data import as_index, densified, holds, require_finite
from adamodel.expressions.facts import Facts
from adamodel.expressions.traversal import evaluate, postorder

if TYPE_CHECKING:
    from adamodel.expressions.constraints import Constraint
    from adamodel.expressions.leaves import Constant, Parameter, Variable

Sign = tuple[bool, bool]  # known to be ≥ 0, known to be ≤ 0
UNKNOWN, NONNEGATIVE, NONPOSITIVE = (False, False), (True, False), (False, True)
INCREASING, DECREASING, NOT_MONOTONE = 1, -1, 0
SUM_LEVEL, PRODUCT_LEVEL, CALL_LEVEL = 1, 2, 3  # how tightly a node binds in print
LONGEST_TEXT = 600

# The nodes that operators build are subclasses of Expression. This package's __init__ lists them here.
NODES = SimpleNamespace()
# Operators and methods that mean an atom (`x ** 2`, `abs(x)`, `x.max()`) find it here.
# The atoms package fills this in, because imports point only from it to this one.
ATOMS: dict[str, Callable[..., Any]] = {}
# Likewise the report package puts here, under "expression" and "constraint", what gives their LaTeX for a notebook.
TYPESETTERS: dict[str, Callable[[Any], str | None]] = {}
DASK: dict[str, Callable[[Any], Any]] = {}  # and the distributed package, what handles Dask arrays
# And what answers `grad`, `is_dgp` and the like, under those names. Each takes the expression or constraint first.
HOOKS: dict[str, Callable[..., Any]] = {}
_PICKLE_STRIDE = 8  # a power of two


def lazily(module: str, name: str) -> Callable[..., Any]:
    """An entry for one of these tables that loads its module when it is first called."""
    return lambda *args, **options: getattr(import_module(module), name)(*args, **options)


class Expression(Facts):
    """An array-valued function of variables and parameters. Expressions never change once built."""

    __array_priority__ = 1000
    __pandas_priority__ = 5000

    args: tuple[Expression, ...] = ()
    distributed = False  # a leaf whose entries lie on Dask's workers
    implicit = False  # an atom whose value takes a solve or a limit, so that an answer is judged by its definition
    level = CALL_LEVEL
    uses = 0  # how many nodes have this one as an argument
    depth = 0  # the length of the longest path to a leaf
    label: str | None = None
    mismatch: str | None = None  # set on a sum of terms of unequal shapes, which only an objective can take
    _sign: Sign | None = None

    def evaluate(self, values: Sequence[Any]) -> Any:
        """The value, given those of the arguments."""
        raise NotImplementedError

    def own_sign(self) -> Sign:
        """The sign, when those of the arguments are at hand."""
        return UNKNOWN

    def text(self, *args: str) -> str:
        raise NotImplementedError

    @property
    def value(self) -> Any:
        """The value at the variables' and parameters' values, or None if one is missing."""
        if self.mismatch:
            raise ValueError(self.mismatch)
        order = postorder([self])
        if any(node.distributed for node in order):
            return as_result(DASK["value"](self))
        return as_result(evaluate(order, {})[id(self)])

    @property
    def signs(self) -> Sign:
        # Found on demand, because the sign of big data costs a pass over it and is seldom needed.
        if self._sign is None:
            for node in postorder([self], lambda node: [arg for arg in node.args if arg._sign is None]):
                node._sign = node.own_sign()
        assert self._sign is not None
        return self._sign

    def is_dgp(self, dpp: bool = False) -> bool:
        return HOOKS["is_dgp"](self)

    def is_log_log_constant(self) -> bool:
        return HOOKS["is_log_log_constant"](self)

    def is_log_log_affine(self) -> bool:
        return HOOKS["is_log_log_affine"](self)

    def is_log_log_convex(self) -> bool:
        return HOOKS["is_log_log_convex"](self)

    def is_log_log_concave(self) -> bool:
        return HOOKS["is_log_log_concave"](self)

    @property
    def log_log_curvature(self) -> str:
        return HOOKS["log_log_curvature"](self)

    def is_dqcp(self) -> bool:
        return HOOKS["is_dqcp"](self)

    def is_quasiconvex(self) -> bool:
        return HOOKS["is_quasiconvex"](self)

    def is_quasiconcave(self) -> bool:
        return HOOKS["is_quasiconcave"](self)

    def is_quasilinear(self) -> bool:
        return HOOKS["is_quasilinear"](self)

    @property
    def grad(self) -> dict[Variable, Any]:
        """For each variable, the derivative by it at the present values."""
        return HOOKS["grad"](self)

    def is_pwl(self) -> bool:
        """Whether it is piecewise linear."""
        return HOOKS["is_pwl"](self)

    def is_quadratic(self) -> bool:
        return HOOKS["is_quadratic"](self)

    def is_qpwa(self) -> bool:
        """Whether it is a quadratic function of piecewise linear ones."""
        return HOOKS["is_qpwa"](self)

    def is_imag(self) -> bool:
        """Whether it is known to be. Like the next three, it goes by data, attributes, and how they are combined."""
        return HOOKS["structure"](self).imaginary

    def is_symmetric(self) -> bool:
        return HOOKS["structure"](self).symmetric

    def is_skew_symmetric(self) -> bool:
        return HOOKS["structure"](self).skew

    def is_hermitian(self) -> bool:
        return HOOKS["structure"](self).hermitian

    def own_domain(self) -> list[Constraint]:
        """What this node alone asks of its arguments."""
        return []

    @property
    def domain(self) -> list[Constraint]:
        """Constraints for the closure of the set on which it is finite, with those that its variables declare."""
        return [rule for node in postorder([self]) if not node.fixed for rule in node.own_domain()]

    def set_label(self, label: str | None) -> Expression:
        self.label = label
        return self

    def variables(self) -> list[Variable]:
        return NODES.of_type(NODES.Variable, [self])

    def parameters(self) -> list[Parameter]:
        return NODES.of_type(NODES.Parameter, [self])

    def constants(self) -> list[Constant]:
        return NODES.of_type(NODES.Constant, [self])

    def name(self) -> str:
        return self._written(labeled=False)

    def format_labeled(self) -> str:
        """Its name, with each part that has a label written as that label."""
        return self._written(labeled=True)

    def _written(self, labeled: bool) -> str:
        texts: dict[int, str] = {}
        for node in postorder([self]):
            text = node.label if labeled and node.label else node.text(*(texts[id(arg)] for arg in node.args))
            half = LONGEST_TEXT // 2
            texts[id(node)] = text if len(text) <= LONGEST_TEXT + 5 else f"{text[:half]} ... {text[-half:]}"
        return texts[id(self)]

    def __str__(self) -> str:
        return self.name()

    def __repr__(self) -> str:
        return f"Expression({self.name()}, {self.curvature}, {self.sign}, {self.shape})"

    def __hash__(self) -> int:
        return id(self)

    def _repr_latex_(self) -> str | None:
        return TYPESETTERS["expression"](self) if "expression" in TYPESETTERS else None

    def __getstate__(self) -> dict[str, Any]:
        # pickle and deepcopy recurse along the arguments. So a node whose depth is divisible by 2ᵏ first lists
        # landmarks of the 2ᵏ levels below it, lowest first, and the recursion is logarithmic in the depth.
        reach = self.depth & -self.depth
        if reach < _PICKLE_STRIDE:
            return vars(self)
        below = postorder(self.args, lambda node: node.args if node.depth > self.depth - reach else ())
        return {"_landmarks": [node for node in below if node.depth and not node.depth % _PICKLE_STRIDE]} | vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_landmarks", None)

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError(f"`{self}` is a scalar, so it has no length and no items.")
        return self.shape[0]

    def __iter__(self) -> Iterator[Expression]:
        return (self[position] for position in range(len(self)))

    def __float__(self) -> float:
        if self.size == 1 and self.fixed and not self.complex and not self.parameters():
            return float(densified(self.value).item())
        raise TypeError(
            f"`{self}` is an expression, not a number. In a model use atoms, as in adamodel.exp for math.exp; "
            "for the number that it stands for now, take its `.value`."
        )

    def __add__(self, other: Any) -> Expression:
        return self if type(other) is int and other == 0 else NODES.Add(self, cast(other))

    def __radd__(self, other: Any) -> Expression:
        return self if type(other) is int and other == 0 else NODES.Add(cast(other), self)

    def __sub__(self, other: Any) -> Expression:
        return NODES.Add(self, cast(other), subtract=True)

    def __rsub__(self, other: Any) -> Expression:
        return NODES.Add(cast(other), self, subtract=True)

    def __neg__(self) -> Expression:
        return NODES.Negate(self)

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Expression:
        return NODES.star(self, cast(other))

    def __rmul__(self, other: Any) -> Expression:
        return NODES.star(cast(other), self)

    def __truediv__(self, other: Any) -> Expression:
        return NODES.Divide(self, cast(other))

    def __rtruediv__(self, other: Any) -> Expression:
        return NODES.Divide(cast(other), self)

    def __matmul__(self, other: Any) -> Expression:
        return _product(self, cast(other))

    def __rmatmul__(self, other: Any) -> Expression:
        return _product(cast(other), self)

    def __pow__(self, exponent: Any) -> Expression:
        return ATOMS["power"](self, exponent)

    def __rpow__(self, base: Any) -> Expression:
        return ATOMS["power"](base, self)

    def __abs__(self) -> Expression:
        return ATOMS["abs"](self)

    def __getitem__(self, key: Any) -> Expression:
        if not isinstance(key, int | slice):
            key = tuple(map(as_index, key)) if isinstance(key, tuple) else as_index(key)
        return NODES.Indexed(self, key)

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return NODES.Equality(self, cast(other))

    def __le__(self, other: Any) -> Constraint:
        return NODES.Inequality(self, cast(other))

    def __ge__(self, other: Any) -> Constraint:
        return NODES.Inequality(cast(other), self)

    def __lt__(self, other: Any) -> Constraint:
        raise NotImplementedError(
            "A strict inequality has no minimum on its edge. Write <= or >=, with a margin. In place of Python's "
            "max and min, which compare in this way, use adamodel.maximum and minimum, or adamodel.max and min."
        )

    __gt__ = __lt__

    def __ne__(self, other: Any) -> Constraint:  # type: ignore[override]
        raise NotImplementedError("`!=` is not a convex constraint. Choose a side, as in `x >= 1e-3` or `x <= -1e-3`.")

    def __rshift__(self, other: Any) -> Constraint:
        return ATOMS["PSD"](self - other)

    def __lshift__(self, other: Any) -> Constraint:
        return ATOMS["PSD"](other - self)

    __rrshift__, __rlshift__ = __lshift__, __rshift__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return NODES.apply_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
        return NODES.apply_function(function, args, options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return NODES.as_array(self, dtype, sys._getframe(1).f_globals.get("__name__", ""))

    @property
    def T(self) -> Expression:
        return self if self.ndim < 2 else NODES.Transposed(self)

    @property
    def H(self) -> Expression:
        return self.conj().T

    def conj(self) -> Expression:
        return ATOMS["conj"](self)

    conjugate = conj

    def reshape(self, shape: Any, order: str | None = None) -> Expression:
        return NODES.reshape(self, shape, order)

    def flatten(self, order: str | None = None) -> Expression:
        return NODES.reshape(self, -1, order)

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        return NODES.Sum(self, axis, keepdims)

    def mean(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        return NODES.mean(self, axis, keepdims)

    def prod(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        return ATOMS["prod"](self, axis, keepdims)

    def cumsum(self, axis: int | None = 0) -> Expression:
        return ATOMS["cumsum"](self, axis)

    def trace(self) -> Expression:
        return ATOMS["trace"](self)

    def max(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        return ATOMS["max"](self, axis, keepdims)

    def min(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        return ATOMS["min"](self, axis, keepdims)

    def ptp(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        return ATOMS["ptp"](self, axis, keepdims)

    def std(self, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Expression:
        return ATOMS["std"](self, axis=axis, keepdims=keepdims, ddof=ddof)

    def var(self, *, ddof: int = 0) -> Expression:
        return ATOMS["var"](self, ddof=ddof)


def as_result(value: Any) -> Any:
    """What users get: a float in place of an array without dimensions."""
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def cast(value: Any) -> Expression:
    """An expression from data, or from a list that holds expressions."""
    if isinstance(value, Expression):
        return value
    if type(value) is float or type(value) is int or (type(value) is np.ndarray and value.dtype.kind != "O"):
        return NODES.Constant(value)
    if type(value).__module__.startswith("dask"):
        return DASK["cast"](value)
    if isinstance(value, NODES.Constraint):
        raise TypeError(f"The constraint `{value}` stands where an expression belongs. Check the parentheses.")
    if isinstance(value, list | tuple) and _holds_expression(value):
        return NODES.stack([cast(item) for item in value])
    if isinstance(value, np.ndarray) and value.dtype == object and holds(value.flat, Expression):
        return cast(value.tolist())
    return NODES.Constant(value)


def _holds_expression(items: Sequence[Any]) -> bool:
    if holds(items, Expression):
        return True
    return holds(items, list | tuple) and any(_holds_expression(i) for i in items if isinstance(i, list | tuple))


def _product(left: Expression, right: Expression) -> Expression:
    factor, other = (left, right) if left.fixed else (right, left)
    if isinstance(factor, NODES.Constant) and not factor.finite and not other.fixed:
        require_finite(factor.data, f"The data `{factor}` that multiplies `{other}`")
    return NODES.matmul(left, right)
