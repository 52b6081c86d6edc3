"""What happens when NumPy, SciPy, pandas or PyLops meets an expression."""

from __future__ import annotations

import functools
import inspect
import operator
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any

import numpy as np

from adamodel.expressions.base import ATOMS, Expression, cast

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "absolute": operator.abs,
    "fabs": operator.abs,
    "conjugate": lambda a: a.conj(),
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "greater": operator.gt,
    "less_equal": operator.le,
    "greater_equal": operator.ge,
    "left_shift": operator.lshift,
    "right_shift": operator.rshift,
}
# A shared name is not enough: scipy.special.huber, for one, differs from the atom in its arguments and scale.
_SAME_AS_ATOM = ("exp", "log", "log1p", "sqrt", "square", "maximum", "minimum", "entr", "rel_entr", "kl_div")
_NEAREST_ATOM = {
    "logaddexp": "logistic or adamodel.log_sum_exp",
    "log_expit": "logistic",
    "reciprocal": "inv_pos",
    "log2": "log",
    "log10": "log",
    "exp2": "power",
    "hypot": "norm",
    "fmax": "maximum",
    "fmin": "minimum",
    "clip": "maximum or adamodel.minimum",
    "where": "multiply with a mask",
    "average": "mean",
    "block": "bmat",
    "append": "hstack",
    "column_stack": "stack",
    "inner": "vdot",
    "diagonal": "diag",
    "slogdet": "log_det",
    "det": "log_det",
    "eigvalsh": "lambda_max or adamodel.lambda_min",
    "sort": "sum_largest or adamodel.dotsort",
    "gammaln": "loggamma",
    "log_ndtr": "log_normcdf",
    "xlogy": "entr or adamodel.rel_entr",
}


def _refusal(name: str) -> TypeError:
    atom = _NEAREST_ATOM.get(name, name if name in ATOMS else None)
    advice = "an adamodel atom" if atom is None else f"adamodel.{atom}"
    return TypeError(f"`{name}` cannot take an expression in this way. Use {advice}; for numbers, pass its `.value`.")


def apply_ufunc(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """`array + expression`, `np.exp(expression)` and the like. An `out` array is left alone."""
    name = ufunc.__name__
    function = ATOMS[name] if name in _SAME_AS_ATOM else _OPERATORS.get(name)
    if function is None or method != "__call__" or set(options) - {"out"}:
        raise _refusal(name)
    if name == "equal" and not isinstance(inputs[0], Expression):
        inputs = inputs[::-1]  # as Python reads `1 == x`, so that the sign of the dual is the same for all data
    return function(*map(cast, inputs))


def _dot(a: Any, b: Any) -> Expression:
    left, right = cast(a), cast(b)
    if right.ndim > 2:
        raise _refusal("matmul")
    return left @ right if left.ndim and right.ndim else left * right


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Expression:
    if ord is None:
        return ATOMS["pnorm"](x, 2, axis, keepdims)
    if isinstance(axis, tuple) or (not isinstance(ord, str) and ord < 1) or (keepdims and axis is None):
        raise _refusal("norm")
    return ATOMS["norm"](x, ord, axis, keepdims)


def _reduction(name: str) -> Callable[..., Expression]:
    return lambda a, axis=None, *, keepdims=False: ATOMS[name](a, axis, keepdims)


def _spread(name: str) -> Callable[..., Expression]:
    return lambda a, axis=None, *, ddof=0: ATOMS[name](a, axis, ddof=ddof)


# Each has NumPy's argument names and defaults, which are not always the atom's.
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{getattr(np, name): _reduction(name) for name in ("sum", "mean", "max", "min", "ptp")},
    np.amax: _reduction("max"),
    np.amin: _reduction("min"),
    np.std: _spread("std"),
    np.var: _spread("var"),
    np.dot: _dot,
    np.linalg.norm: _norm,
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
    np.size: lambda a, axis=None: a.size if axis is None else a.shape[axis],
    np.hstack: lambda tup: ATOMS["hstack"](tup),
    np.vstack: lambda tup: ATOMS["vstack"](tup),
    np.stack: lambda arrays, axis=0: ATOMS["stack"](arrays, axis),
    np.concatenate: lambda arrays, axis=0: ATOMS["concatenate"](arrays, axis),
    np.reshape: lambda a, shape, order="C": a.reshape(shape, order),
    np.ravel: lambda a, order="C": a.flatten(order),
    np.transpose: lambda a, axes=None: ATOMS["transpose"](a, axes),
    np.squeeze: lambda a, axis=None: ATOMS["squeeze"](a, axis),
    np.diff: lambda a, n=1, axis=-1: ATOMS["diff"](a, n, axis),
    np.real: lambda val: ATOMS["real"](val),
    np.imag: lambda val: ATOMS["imag"](val),
    np.einsum: lambda *operands: ATOMS["einsum"](*operands),
    np.cumsum: lambda a, axis=None: ATOMS["cumsum"](a, axis),
}


def apply_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    """`np.sum(expression)` and the like: what NumPy would compute from its value, or an error that names the atom."""
    if function not in _FUNCTIONS:
        raise _refusal(function.__name__)
    try:
        inspect.signature(_FUNCTIONS[function]).bind(*args, **options)
    except TypeError:
        raise _refusal(function.__name__) from None
    return _FUNCTIONS[function](*args, **options)


def as_array(expression: Expression, dtype: Any, caller: str) -> Any:
    """`np.array(expression)` is refused, unless the expression is wanted as one opaque object."""
    # SciPy's sparse matrices give the right operand its turn only if it converts to such an object.
    if not (caller.startswith("scipy.sparse._") or (dtype is not None and np.dtype(dtype) == object)):
        raise TypeError(
            f"The expression `{expression}` cannot become an array. Write `A @ x` for `A.dot(x)`, join expressions "
            "with adamodel.hstack or adamodel.vstack, use atoms in place of other functions, or pass its `.value`."
        )
    box = np.empty((), dtype=object)
    box[()] = expression
    return box


def _decline(data: Any, expression: Expression) -> Any:
    return NotImplemented


def _apply(data: Any, expression: Expression) -> Expression:
    """To an operator `*`, `@` and `dot` are one product; and PyLops's take an array of the shape `dims`."""
    if not expression.shape:
        return cast(data) * expression
    if expression.shape == getattr(data, "dims", None) and not getattr(data, "forceflat", False):
        flat = expression if expression.ndim == 1 else expression.flatten("C")
        image = cast(data) @ flat
        return image if image.shape == tuple(data.dimsd) else image.reshape(data.dimsd, "C")
    return cast(data) @ expression


# These methods try to turn an unknown right operand into an array, and never give it its turn.
_OF_OPERATOR = {"__matmul__": _apply, "__mul__": _apply, "dot": _apply, "__truediv__": _decline}
_OF_TABLE = {"__matmul__": _decline, "dot": _dot}
_OF_MASKED = {f"__{name}__": _decline for name in ("add", "sub", "mul", "truediv", "pow", "eq", "le", "ge")}
_GREEDY: dict[str, dict[str, dict[str, Any]]] = {
    "scipy.sparse.linalg": {"LinearOperator": _OF_OPERATOR},
    "pylops": {"LinearOperator": _OF_OPERATOR},
    "pandas": {"DataFrame": _OF_TABLE, "Series": _OF_TABLE},
    "numpy.ma": {"MaskedArray": _OF_MASKED},
}


def _deferring(method: Callable[..., Any], instead: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **options: Any) -> Any:
        if args and isinstance(args[0], Expression):
            return instead(self, *args, **options)
        return method(self, *args, **options)

    return wrapper


def _wrap_classes(module: Any) -> None:
    for class_name, methods in _GREEDY[module.__name__].items():
        owner = getattr(module, class_name, None)
        for name, instead in methods.items():
            if hasattr(owner, name):
                setattr(owner, name, _deferring(getattr(owner, name), instead))


class _WrappingLoader:
    """Stands in for a module's own loader until the module runs, which then sees only its own."""

    def __init__(self, own: Any) -> None:
        self.own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "own"), name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self.own
        self.own.exec_module(module)
        _wrap_classes(module)


class _LaterImports:
    """Between `import pandas` and `frame @ x` no code of ours runs, so the import itself has to do the wrapping."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target) if name in _GREEDY else None
        if spec is not None and hasattr(spec.loader, "exec_module"):
            spec.loader = _WrappingLoader(spec.loader)  # type: ignore[assignment]
        return spec


def _defer_to_expressions() -> None:
    """Make `data @ expression` reach the expression, whether the data's library is imported before or after."""
    for name in _GREEDY:
        if sys.modules.get(name) is not None:
            _wrap_classes(sys.modules[name])
    if PathFinder in sys.meta_path:
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _LaterImports)


_defer_to_expressions()
