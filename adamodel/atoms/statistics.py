"""Measures of spread."""

from __future__ import annotations

from math import sqrt
from typing import Any

from adamodel.atoms.named import Shorthand, fixed_number
from adamodel.atoms.norms import RaisedNorm, VectorNorm
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.reductions import Axes

__all__ = ["std", "var"]


def _spread(name: str, x: Expression, axis: Any, keepdims: bool, ddof: Any) -> Expression:
    axes, lost = Axes(x.shape, axis, keepdims), fixed_number(ddof, f"ddof in {name}")
    freedom = axes.width - lost
    if freedom <= 0:
        raise ValueError(f"{name} of {axes.width} entries with ddof={ddof} divides by {freedom:g}. Lower ddof.")
    deviation = VectorNorm("pnorm", x - x.mean(axis, keepdims=axis is not None), 2.0, axis, keepdims, ["2"])
    meaning = deviation / sqrt(freedom) if name == "std" else RaisedNorm(deviation, 2.0) / freedom
    return Shorthand(name, [x], meaning, [*axes.settings(), *([f"ddof={lost:g}"] if lost else [])])


def std(x: Any, axis: Any = None, keepdims: bool = False, ddof: Any = 0) -> Expression:
    """The standard deviation: the square root of `var`."""
    return _spread("std", cast(x), axis, keepdims and axis is not None, ddof)


def var(x: Any, axis: Any = None, keepdims: bool = False, ddof: Any = 0) -> Expression:
    """The variance: the sum of squared deviations from the mean, divided by their number less `ddof`."""
    return _spread("var", cast(x), axis, keepdims, ddof)
