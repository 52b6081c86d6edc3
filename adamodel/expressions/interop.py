"""What happens when NumPy, SciPy or pandas meets an expression."""

from __future__ import annotations

import functools
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any

from adamodel.expressions.base import ATOMS, Expression, cast

_OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "matmul": operator.matmul,
    "power": operator.pow,
    "negative": operator.neg,
    "absolute": operator.abs,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "less": operator.lt,
    "greater": operator.gt,
    "less_equal": operator.le,
    "greater_equal": operator.ge,
    "left_shift": operator.lshift,
    "right_shift": operator.rshift,
}
# These classes try to turn an unknown right operand of `@` into an array, and never give it its turn.
_GREEDY = (("scipy.sparse.linalg", "LinearOperator"), ("pandas", "DataFrame"), ("pandas", "Series"))


def apply_ufunc(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """`array + expression`, `np.exp(expression)` and the like. An `out` array is left alone."""
    function = _OPERATORS.get(ufunc.__name__) or ATOMS.get(ufunc.__name__)
    if function is None or method != "__call__" or set(options) - {"out"}:
        raise TypeError(f"np.{ufunc.__name__} cannot take an expression in this way. Use an adamodel atom.")
    return function(*map(cast, inputs))


def defer_to_expressions() -> None:
    """Make `data @ expression` reach the expression, for each such class that has been imported."""
    for module, name in _GREEDY:
        owner = getattr(sys.modules.get(module), name, None)
        if owner is not None and not hasattr(owner.__matmul__, "defers_to_expressions"):
            owner.__matmul__ = _deferring(owner.__matmul__)


def _deferring(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, other: Any) -> Any:
        return NotImplemented if isinstance(other, Expression) else method(self, other)

    wrapper.defers_to_expressions = True  # type: ignore[attr-defined]
    return wrapper
