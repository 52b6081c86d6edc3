"""Functions applied to expressions, and the composition rule that gives their curvature."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

from adamodel._typing import Shape
from adamodel.expressions.base import DECREASING, INCREASING, NOT_MONOTONE, Expression, Sign
from adamodel.expressions.data import densified


class Operation(Expression):
    """A function applied to expressions. Its curvature follows from the composition rule of convex analysis."""

    function_name = ""
    convex_function = concave_function = True
    keeps_sparse = False  # `numeric` takes sparse matrices and operators as they are
    distributes = False  # may be applied to a sum of terms of unequal shapes
    takes_complex = False  # its arguments may be complex

    def __init__(self, args: Sequence[Expression], shape: Shape) -> None:
        self.args, self.shape, self.size = tuple(args), shape, prod(shape)
        fixed, convex, concave = True, self.convex_function, self.concave_function
        depth = 0
        for position, arg in enumerate(args):
            arg.uses += 1
            if arg.depth > depth:
                depth = arg.depth
            if arg.mismatch:
                if not self.distributes:
                    raise ValueError(arg.mismatch)
                self.mismatch = arg.mismatch
            if arg.holds_complex:
                self._admit(arg)
            fixed = fixed and arg.fixed
            if not (arg.convex and arg.concave):
                direction = self.monotonicity(position)
                same, opposite = (arg.convex, arg.concave) if direction == INCREASING else (arg.concave, arg.convex)
                convex = convex and direction != NOT_MONOTONE and same
                concave = concave and direction != NOT_MONOTONE and opposite
        self.fixed, self.convex, self.concave = fixed, fixed or convex, fixed or concave
        self.depth = depth + 1

    def _admit(self, arg: Expression) -> None:
        self.holds_complex = True
        if arg.complex and not self.takes_complex:
            raise ValueError(
                f"{self.function_name or 'This function'} takes real arguments, and `{arg}` is complex. "
                "Take its `abs`, `real` or `imag` first."
            )

    def numeric(self, *values: Any) -> Any:
        """The function on arrays."""
        raise NotImplementedError

    def monotonicity(self, position: int) -> int:
        """How the function moves with one argument, given the arguments' signs."""
        return NOT_MONOTONE

    def settings(self) -> list[str]:
        """What `text` prints after the arguments."""
        return []

    def evaluate(self, values: Sequence[Any]) -> Any:
        for value in values:
            if value is None:
                return None
        return self.numeric(*(values if self.keeps_sparse else map(densified, values)))

    def text(self, *args: str) -> str:
        return f"{self.function_name}({', '.join([*args, *self.settings()])})"


class LinearOperation(Operation):
    """An operation that is linear in its non-constant arguments. Unless it says otherwise, it only adds and moves."""

    takes_complex = True
    real_valued = False  # whatever its arguments are

    def _admit(self, arg: Expression) -> None:
        super()._admit(arg)
        self.complex = self.complex or (arg.complex and not self.real_valued)

    def linearize(self, *args: Any) -> Any:
        """The affine form of the result, from an affine form for each argument, or its value where it is fixed."""
        raise NotImplementedError

    def monotonicity(self, position: int) -> int:
        return INCREASING

    def own_sign(self) -> Sign:
        return all(arg.signs[0] for arg in self.args), all(arg.signs[1] for arg in self.args)


def by_sign(expression: Expression) -> int:
    """The monotonicity of a function that rises with the magnitude of `expression`, or of a product with it."""
    nonneg, nonpos = expression.signs
    return INCREASING if nonneg else DECREASING if nonpos else NOT_MONOTONE
