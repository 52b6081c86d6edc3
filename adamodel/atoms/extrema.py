"""The largest and smallest entries, their sums, and log-sum-exp."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.named import Reduction, Shorthand, fixed_number
from adamodel.expressions.arithmetic import product_sign
from adamodel.expressions.base import INCREASING, NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Variable
from adamodel.expressions.operation import by_sign
from adamodel.expressions.reductions import Axes
from adamodel.oracles import extrema as oracles
from adamodel.oracles.base import Oracle

__all__ = ["cummax", "cvar", "dotsort", "log_sum_exp", "max", "min", "ptp", "sum_largest", "sum_smallest"]


class SumLargest(Reduction):
    def __init__(self, name: str, x: Any, k: float, axis: Any, keepdims: bool) -> None:
        self.k = k
        super().__init__(name, x, axis, keepdims, [] if name == "max" else [f"{k:g}"])

    def definition(self) -> Definition | None:
        if self.k < self.axes.width:
            return None
        return Definition(self.args[0].sum(self.axes.axis, keepdims=self.axes.keepdims))

    def oracle(self) -> Oracle:
        return oracles.SumLargest(self.k)

    def pieces(self) -> list[Expression] | None:
        return [self.args[0]] if self.k == 1 else None

    def own_sign(self) -> Sign:
        return self.args[0].signs

    def monotonicity(self, position: int) -> int:
        return INCREASING


class LogSumExp(Reduction):
    def oracle(self) -> Oracle:
        return oracles.LogSumExp()

    def of_rows(self, rows: Array) -> Array:
        top = rows.max(axis=1)
        return np.where(np.isinf(top), top, super().of_rows(rows))

    def own_sign(self) -> Sign:
        return self.args[0].signs[0], False

    def monotonicity(self, position: int) -> int:
        return INCREASING


class DotSort(Atom):
    function_name = "dotsort"

    def __init__(self, x: Expression, weights: Expression) -> None:
        if not weights.fixed:
            raise ValueError(f"The weights of dotsort must be data or a Parameter, not `{weights}`.")
        if weights.size > x.size:
            raise ValueError(f"dotsort has {weights.size} weights for the {x.size} entries of `{x}`. Give fewer.")
        super().__init__((x, weights), ())

    def _with_weights(self, weights: Array) -> Oracle:
        return oracles.SortedDot(np.pad(weights.ravel(), (0, self.args[0].size - weights.size)))

    def numeric(self, *values: Any) -> Array:
        return self._with_weights(values[1]).value(values[0].reshape(1, -1)).reshape(())

    def oracle(self) -> Oracle:
        return self._with_weights(densified(self.args[1].value))

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], self.args[0].size

    def own_sign(self) -> Sign:
        return product_sign(*self.args)

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[1 - position])


class CumulativeMax(Atom):
    function_name = "cummax"

    def __init__(self, x: Expression, axis: int) -> None:
        if not isinstance(axis, int | np.integer):
            raise ValueError(f"cummax runs along one axis, given as an integer, not {axis!r}.")
        (self.axis,) = Axes(x.shape, axis).reduced
        super().__init__((x,), x.shape)

    def numeric(self, *values: Any) -> Array:
        return np.maximum.accumulate(values[0], axis=self.axis)

    def definition(self) -> Definition:
        if self.shape[self.axis] <= 1:
            return Definition(self.args[0])
        record, before = Variable(self.shape), (slice(None),) * self.axis
        rising = record[(*before, slice(None, -1))] <= record[(*before, slice(1, None))]
        return Definition(record, [self.args[0] <= record, rising])

    def own_sign(self) -> Sign:
        return self.args[0].signs

    def monotonicity(self, position: int) -> int:
        return INCREASING

    def settings(self) -> list[str]:
        return [f"axis={self.axis}"] if self.axis else []


def _checked_count(k: Any, name: str) -> float:
    count = fixed_number(k, f"k in {name}")
    if count <= 0:
        raise ValueError(f"{name} needs a positive number of entries, not k={k}.")
    return count


def _smallest(name: str, x: Any, k: float, axis: Any, keepdims: bool) -> Expression:
    operand = cast(x)
    if isinstance(axis, Expression) or not operand.size:
        Reduction(name, operand, axis, keepdims)  # raises the error under this name
    mirrored = SumLargest("max" if name == "min" else "sum_largest", -operand, k, axis, keepdims)
    return Shorthand(name, [operand], -mirrored, mirrored.settings(), direction=INCREASING, concave=True)


def max(x: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The largest entry, or the largest along an axis."""
    return SumLargest("max", x, 1.0, axis, keepdims)


def min(x: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The smallest entry, or the smallest along an axis."""
    return _smallest("min", x, 1.0, axis, keepdims)


def sum_largest(x: Any, k: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the k largest entries. A fraction in k takes that share of the next entry."""
    return SumLargest("sum_largest", x, _checked_count(k, "sum_largest"), axis, keepdims)


def sum_smallest(x: Any, k: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the k smallest entries. A fraction in k takes that share of the next entry."""
    return _smallest("sum_smallest", x, _checked_count(k, "sum_smallest"), axis, keepdims)


def cvar(x: Any, beta: Any) -> Expression:
    """Conditional value at risk: the mean of the largest 1 − beta share of the entries of a vector."""
    samples, confidence = cast(x), fixed_number(beta, "beta in cvar")
    if not 0 <= confidence < 1:
        raise ValueError(f"cvar needs 0 ≤ beta < 1, not {beta}. For the worst case, use max.")
    if samples.ndim != 1 or not samples.size:
        raise ValueError(f"cvar takes a vector of samples, but `{samples}` has shape {samples.shape}. Flatten it.")
    k = (1 - confidence) * samples.size
    return Shorthand("cvar", [samples], sum_largest(samples, k) / k, [f"{confidence:g}"], direction=INCREASING)


def dotsort(X: Any, W: Any) -> Expression:
    """The dot product of the sorted entries of X with the sorted weights W, which are padded with zeros."""
    return DotSort(cast(X), cast(W))


def cummax(x: Any, axis: int = 0) -> Expression:
    """The running maximum along an axis."""
    return CumulativeMax(cast(x), axis)


def ptp(x: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The range, peak to peak: the largest entry minus the smallest."""
    operand = cast(x)
    spread = max(operand, axis, keepdims) - min(operand, axis, keepdims)
    return Shorthand("ptp", [operand], spread, Axes(operand.shape, axis, keepdims).settings(), sign=NONNEGATIVE)


def log_sum_exp(x: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """log Σ exp(x), over all the entries or along an axis."""
    return LogSumExp("log_sum_exp", x, axis, keepdims)
