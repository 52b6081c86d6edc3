"""Norms of vectors and matrices, and total variation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Definition
from adamodel.atoms.extrema import max as largest
from adamodel.atoms.named import Reduction, Shorthand, fixed_number
from adamodel.expressions.base import INCREASING, NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.leaves import Constant
from adamodel.expressions.operation import by_sign
from adamodel.expressions.shaping import Reshaped, stack
from adamodel.oracles.base import Oracle
from adamodel.oracles.means import NegPNorm, PNorm
from adamodel.oracles.norms import Norm1, Norm2, Norm2Power, NormInf, SumSquares

__all__ = ["mixed_norm", "norm", "norm1", "norm2", "norm_inf", "pnorm", "tv"]


class Magnitude(Reduction):
    """A convex function that rises with the magnitude of each entry, and is zero at zero."""

    needs_entries, takes_complex = False, True

    def __init__(self, name: str, x: Any, p: float, axis: Any, keepdims: bool, options: Sequence[str] = ()) -> None:
        self.p = p
        super().__init__(name, x, axis, keepdims, options)

    def definition(self) -> Definition | None:
        return None if self.args[0].size else Definition(Constant(np.zeros(self.shape)))

    def of_rows(self, rows: Array) -> Array:
        return super().of_rows(np.abs(rows) if self.args[0].complex else rows) if rows.size else np.zeros(len(rows))

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[0])


class VectorNorm(Magnitude):
    """The p-norm, for p ≥ 1."""

    def oracle(self) -> Oracle:
        return {1.0: Norm1, 2.0: Norm2, np.inf: NormInf}.get(self.p, lambda: PNorm(self.p))()

    def pieces(self) -> list[Expression] | None:
        if self.p != np.inf:
            return None
        x = self.args[0]
        # A curved argument has a known sign, and its other side would not be convex.
        return [x, -x] if x.is_affine() else [x] if x.convex else [-x]

    def raised_to(self, p: float) -> Expression | None:
        """This norm to the power p as one smooth atom, if there is one."""
        return RaisedNorm(self, p) if self.p == 2 and p >= 2 else None


class RaisedNorm(Magnitude):
    """The 2-norm to a power p ≥ 2."""

    def __init__(self, base: VectorNorm, p: float) -> None:
        super().__init__(base.function_name, base.args[0], float(p), base.axes.axis, base.axes.keepdims, base.options)

    def oracle(self) -> Oracle:
        return SumSquares() if self.p == 2 else Norm2Power(self.p)

    def raised_to(self, p: float) -> Expression | None:
        base = VectorNorm(self.function_name, self.args[0], 2.0, self.axes.axis, self.axes.keepdims, self.options)
        return base.raised_to(self.p * p) if p >= 1 else None

    def text(self, *args: str) -> str:
        return f"power({super().text(*args)}, {self.p:g})"


class ConcaveNorm(Reduction):
    """(Σ xᵖ)^(1/p) on x ≥ 0, for p < 1."""

    convex_function, concave_function, on_nonnegatives = False, True, True

    def __init__(self, name: str, x: Any, p: float, axis: Any, keepdims: bool, options: Sequence[str] = ()) -> None:
        self.p = p
        super().__init__(name, x, axis, keepdims, options)

    def oracle(self) -> Oracle:
        return NegPNorm(self.p)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def monotonicity(self, position: int) -> int:
        return INCREASING


def exponent_of(p: Any, name: str) -> float:
    if isinstance(p, str):
        if p.lower() != "inf":
            raise ValueError(f"{name} does not take p={p!r} here. Give a number or 'inf'.")
        return np.inf
    number = fixed_number(p, f"p in {name}")
    if number == 0:
        raise ValueError(f"{name} with p=0 counts the nonzeros, which is not convex. The usual stand-in is p=1.")
    if number == -np.inf:
        raise ValueError(f"{name} does not take p=-inf. For the least entry, use min.")
    return number


def _written(p: Any) -> str:
    return repr(p) if isinstance(p, str) else f"{fixed_number(p, 'p'):g}"


def _by_entries(name: str, x: Any, p: float, axis: Any, keepdims: bool, options: Sequence[str] = ()) -> Expression:
    return (VectorNorm if p >= 1 else ConcaveNorm)(name, x, p, axis, keepdims, options)


def _matrix_norm(x: Expression, p: Any, options: Sequence[str], name: str) -> Expression:
    from adamodel.atoms.matrix import normNuc, sigma_max

    if p in (2, "nuc"):
        if 1 in x.shape:
            return VectorNorm(name, x, 2.0, None, False, options)
        return Shorthand(name, [x], sigma_max(x) if p == 2 else normNuc(x), options)
    if p not in (1, np.inf):
        raise ValueError(
            f"`{x}` is a matrix, whose norm takes p = 1, 2, 'inf', 'fro' or 'nuc'. "
            f"For the {p:g}-norm of its entries, use pnorm."
        )
    summed = 0 if p == 1 else 1
    if 1 in x.shape:
        return VectorNorm(name, x, np.inf if x.shape[summed] == 1 else 1.0, None, False, options)
    return Shorthand(name, [x], largest(norm1(x, axis=summed)), options, direction=None)


def _norm(name: str, x: Expression, p: Any, axis: Any, keepdims: bool, options: Sequence[str]) -> Expression:
    kind = p.lower() if isinstance(p, str) else None
    if kind in ("fro", "nuc"):
        if axis is not None:
            raise ValueError(f"The {p!r} norm is of a whole matrix, so it takes no axis. Use p=2 along an axis.")
        if kind == "fro":
            return VectorNorm(name, x, 2.0, None, False, options)
        if x.ndim != 2:
            raise ValueError(f"The nuclear norm needs a matrix, but `{x}` has shape {x.shape}.")
        return _matrix_norm(x, kind, options, name)
    exponent = exponent_of(p, name)
    if x.size == 1:
        return VectorNorm(name, x, exponent if exponent >= 1 else 1.0, axis, keepdims, options)
    if x.ndim == 2 and axis is None:
        return _matrix_norm(x, exponent, options, name)
    return _by_entries(name, x, exponent, axis, keepdims, options)


def norm(x: Any, p: Any = 2, axis: Any = None, keepdims: bool = False) -> Expression:
    """The p-norm of a vector, or of each line along an axis.

    For a matrix with no axis, p = 1, 2 and "inf" give the induced norms: the largest column sum, singular value and
    row sum. "fro" is the 2-norm of the entries and "nuc" the sum of the singular values.
    """
    written = _written(p)
    return _norm("norm", cast(x), p, axis, keepdims, [] if written == "2" else [written])


def norm1(expr: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The sum of the absolute values of the entries."""
    return VectorNorm("norm1", expr, 1.0, axis, keepdims)


def norm2(x: Any, axis: Any = None) -> Expression:
    """The same as `norm(x, 2, axis)`: the Euclidean length of a vector, the largest singular value of a matrix."""
    return _norm("norm2", cast(x), 2, axis, False, [])


def norm_inf(expr: Any, axis: Any = None, keepdims: bool = False) -> Expression:
    """The largest absolute value of an entry."""
    return VectorNorm("norm_inf", expr, np.inf, axis, keepdims)


def pnorm(
    x: Any, p: Any = 2, axis: Any = None, keepdims: bool = False, max_denom: int = 1024, approx: bool = True
) -> Expression:
    """(Σ abs(x)ᵖ)^(1/p) over the entries. For p < 1 it is concave and implies x ≥ 0.

    p is used exactly, so `max_denom` and `approx` have no effect.
    """
    return _by_entries("pnorm", x, exponent_of(p, "pnorm"), axis, keepdims, [_written(p)])


def mixed_norm(X: Any, p: Any = 2, q: Any = 1) -> Expression:
    """The q-norm of the p-norms of the rows of a matrix."""
    matrix, inner, outer = cast(X), exponent_of(p, "mixed_norm"), exponent_of(q, "mixed_norm")
    if matrix.ndim != 2:
        raise ValueError(f"mixed_norm needs a matrix, but `{matrix}` has shape {matrix.shape}. Use norm for a vector.")
    if min(inner, outer) < 1:
        raise ValueError(f"mixed_norm needs p ≥ 1 and q ≥ 1, not p={p} and q={q}. For other powers, nest two pnorms.")
    if inner == outer:
        meaning = pnorm(matrix, inner)
    else:
        of_rows = pnorm(matrix, inner, axis=1)
        meaning = of_rows.sum() if outer == 1 else largest(of_rows) if outer == np.inf else pnorm(of_rows, outer)
    return Shorthand("mixed_norm", [matrix], meaning, [_written(p), _written(q)], direction=None)


def tv(value: Any, *args: Any) -> Expression:
    """Total variation. Of a vector, or a single row or column: the sum of the absolute differences of neighbours.

    Of an m × n matrix: the sum, over the (m − 1) × (n − 1) grid, of the 2-norm of the differences to the right and
    downward. Further matrices are channels of the same image, whose differences share that 2-norm.
    """
    channels = [cast(channel) for channel in (value, *args)]
    first = channels[0]
    if first.ndim not in (1, 2):
        raise ValueError(f"tv takes a vector or a matrix, but `{first}` has shape {first.shape}. Pass channels apart.")
    if any(channel.shape != first.shape for channel in channels):
        raise ValueError(f"The channels of tv must have one shape, not {[channel.shape for channel in channels]}.")
    if first.is_vector():
        if args:
            raise ValueError(
                "tv takes further channels only for matrices. For vectors, add up tv of each, "
                "or couple them with sum(norm(diff(vstack(channels), axis=1), axis=0))."
            )
        line = first if first.ndim == 1 else Reshaped(first, (first.size,))
        return Shorthand("tv", channels, norm1(line[1:] - line[:-1]))
    differences = []
    for channel in channels:
        corner = channel[:-1, :-1]
        differences += [channel[:-1, 1:] - corner, channel[1:, :-1] - corner]
    return Shorthand("tv", channels, pnorm(stack(differences, axis=2), 2, axis=2).sum())
