"""Constraints: equations, inequalities, and the interface of cones."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from adamodel._typing import Array, Shape
from adamodel.expressions import leaves
from adamodel.expressions.base import HOOKS, TYPESETTERS, Expression, as_result
from adamodel.expressions.broadcasting import common_shape
from adamodel.expressions.data import densified
from adamodel.oracles.base import Oracle
from adamodel.oracles.piecewise import NONPOS, ZERO

if TYPE_CHECKING:
    from adamodel.expressions.leaves import Constant, Parameter, Variable


class Constraint:
    """A condition on expressions. After a solve, `dual_value` holds its multiplier."""

    label: str | None = None
    takes_complex = False

    def __init__(self, args: Sequence[Expression], shape: Shape) -> None:
        for arg in args:
            if arg.mismatch:
                raise ValueError(arg.mismatch)
            if arg.complex and not self.takes_complex:
                raise ValueError(
                    f"`{arg}` is complex, and complex numbers have no order. Constrain its `real`, `imag` or `abs`."
                )
        self.args, self.shape, self.id = tuple(args), shape, next(leaves.identifiers)
        self.dual_value: Any = None

    def rows(self) -> tuple[Expression, int]:
        """The expression whose entries, in C order and `width` at a time, lie in the set; and that width."""
        raise NotImplementedError

    def oracle(self) -> Oracle:
        """The indicator of the set."""
        raise NotImplementedError

    def dual_from(self, normal: Array) -> Any:
        """`dual_value`, from the flat vector y that puts y · rows into the Lagrangian."""
        return as_result(normal.reshape(self.shape))

    def residual_at(self, *values: Array) -> Array:
        """How far the arguments' values are from meeting the constraint."""
        raise NotImplementedError

    def is_dcp(self, dpp: bool = False) -> bool:
        return all(arg.is_affine() for arg in self.args)

    def is_dgp(self, dpp: bool = False) -> bool:
        return HOOKS["is_dgp"](self)

    def is_dpp(self, context: str = "dcp") -> bool:
        return self.is_dcp()

    def is_complex(self) -> bool:
        return any(arg.complex for arg in self.args)

    def is_real(self) -> bool:
        return not self.is_complex()

    def is_dqcp(self) -> bool:
        return HOOKS["is_dqcp"](self)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dual_variables(self) -> list[Variable]:
        """A variable for each part of the present `dual_value`, which is its value."""
        parts = self.dual_value if isinstance(self.dual_value, list) else [self.dual_value]
        shapes = [self.shape if part is None else np.shape(part) for part in parts]
        return [leaves.Variable(s, value=p, complex=np.iscomplexobj(p)) for s, p in zip(shapes, parts, strict=True)]

    @property
    def residual(self) -> Any:
        values = [arg.value for arg in self.args]
        if any(value is None for value in values):
            return None
        with np.errstate(all="ignore"):
            return as_result(self.residual_at(*map(densified, values)))

    def violation(self) -> Any:
        """How far the variables' values are from meeting the constraint; zero where they meet it."""
        residual = self.residual
        if residual is None:
            raise ValueError(f"`{self}` has a variable or parameter without a value. Solve the problem first.")
        return residual

    def value(self, tolerance: float = 1e-8) -> bool:
        return bool(np.all(self.violation() <= tolerance))

    def variables(self) -> list[Variable]:
        return leaves.of_type(leaves.Variable, self.args)

    def parameters(self) -> list[Parameter]:
        return leaves.of_type(leaves.Parameter, self.args)

    def constants(self) -> list[Constant]:
        return leaves.of_type(leaves.Constant, self.args)

    def set_label(self, label: str | None) -> Constraint:
        """Name it in print and in messages."""
        self.label = label
        return self

    def name(self) -> str:
        return f"{type(self).__name__}({', '.join(map(str, self.args))})"

    def __str__(self) -> str:
        return self.name() if self.label is None else f"{self.label}: {self.name()}"

    def format_labeled(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str | None:
        return TYPESETTERS["constraint"](self) if "constraint" in TYPESETTERS else None

    def __repr__(self) -> str:
        return f"Constraint({self}, {self.shape})"

    def __bool__(self) -> bool:
        raise TypeError(
            f"The constraint `{self}` has no truth value, so Python cannot chain it or join it with `and` or `or`. "
            "List the parts: write [0 <= x, x <= 1] for 0 <= x <= 1. To test it at a solution, use .violation()."
        )

    def __and__(self, other: Any) -> Constraint:
        raise TypeError("Constraints cannot be joined with & or |. For both to hold, list them: [0 <= x, x <= 1].")

    __or__ = __rand__ = __ror__ = __and__


class Comparison(Constraint):
    def __init__(self, left: Expression, right: Expression) -> None:
        super().__init__((left, right), common_shape(left, right))

    @property
    def expr(self) -> Expression:
        return self.args[0] - self.args[1]

    def rows(self) -> tuple[Expression, int]:
        return self.expr, 1


class Equality(Comparison):
    takes_complex = True

    def oracle(self) -> Oracle:
        return ZERO

    def residual_at(self, *values: Array) -> Array:
        return np.abs(values[0] - values[1])

    def name(self) -> str:
        return f"{self.args[0]} == {self.args[1]}"


class Inequality(Comparison):
    def oracle(self) -> Oracle:
        return NONPOS

    def residual_at(self, *values: Array) -> Array:
        return np.where(values[0] <= values[1], 0.0, values[0] - values[1])

    def is_dcp(self, dpp: bool = False) -> bool:
        return self.args[0].convex and self.args[1].concave

    def name(self) -> str:
        left, right = self.args
        return f"{right} >= {left}" if left.fixed and not right.fixed else f"{left} <= {right}"
