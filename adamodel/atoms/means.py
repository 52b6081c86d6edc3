"""The geometric and harmonic means, and the reciprocal of a product."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Definition
from adamodel.atoms.named import Reduction, Shorthand
from adamodel.atoms.norms import pnorm
from adamodel.expressions.base import ATOMS, DECREASING, INCREASING, NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.reductions import Axes
from adamodel.expressions.shaping import Reshaped
from adamodel.oracles.base import Oracle
from adamodel.oracles.means import NegGeoMean

__all__ = ["geo_mean", "harmonic_mean", "inv_prod"]


class GeoMean(Reduction):
    convex_function, concave_function = False, True

    def __init__(self, x: Expression, p: Any, axis: Any, keepdims: bool) -> None:
        axes = Axes(x.shape, axis, keepdims)
        weights = np.ones(axes.width) if p is None else _checked_weights(cast(p), axes.width)
        if axis is None:  # the weights follow the entries column by column
            weights = weights.reshape(x.shape, order="F").ravel()
        self._used = np.flatnonzero(weights)
        self.weights = weights[self._used] / weights.sum()
        self.convex_function = len(self._used) == 1 and x.is_affine()
        super().__init__("geo_mean", x, axis, keepdims, [] if p is None else [str(cast(p))])

    def definition(self) -> Definition | None:
        if len(self._used) > 1:
            return None
        entry = Reshaped(self.rows()[0], self.shape)
        return Definition(entry, [entry >= 0])

    def oracle(self) -> Oracle:
        return NegGeoMean(self.weights)

    def own_domain(self) -> list[Constraint]:
        return [self.rows()[0] >= 0]

    def rows(self) -> tuple[Expression, int]:
        entries, width = super().rows()
        if len(self._used) < width:
            entries = Reshaped(entries, (self.axes.count, width))[:, self._used]
        return entries, len(self._used)

    def of_rows(self, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            return (rows[:, self._used] ** self.weights).prod(axis=1)

    def own_sign(self) -> Sign:
        return NONNEGATIVE

    def monotonicity(self, position: int) -> int:
        return INCREASING


def _checked_weights(p: Expression, width: int) -> Array:
    if not p.fixed or p.complex or p.parameters():
        raise ValueError(f"The weights of geo_mean must be plain numbers, not `{p}`.")
    weights = densified(p.value)
    if weights.size != width or not p.is_vector():
        raise ValueError(f"geo_mean needs a vector of {width} weights, one for each entry, not shape {p.shape}.")
    if weights.min() < 0 or not 0 < weights.sum() < np.inf:
        raise ValueError("The weights of geo_mean must be finite, nonnegative and not all zero.")
    return weights.ravel()


def geo_mean(
    x: Any, p: Any = None, max_denom: int = 1024, approx: bool = True, axis: Any = None, keepdims: bool = False
) -> Expression:
    """The geometric mean Π xᵢ^wᵢ, where w is p scaled to add up to 1. Entries with a positive weight must be ≥ 0.

    The weights are used exactly, so `max_denom` and `approx` have no effect.
    """
    return GeoMean(cast(x), p, axis, keepdims)


def harmonic_mean(x: Any) -> Expression:
    """n / Σ(1/x) over the n entries. It implies x ≥ 0."""
    operand = cast(x)
    return Shorthand("harmonic_mean", [operand], operand.size * pnorm(operand, -1), direction=INCREASING, concave=True)


def inv_prod(value: Any, approx: bool = True) -> Expression:
    """The reciprocal of the product of the entries. It implies that they are positive. `approx` has no effect."""
    operand = cast(value)
    return Shorthand("inv_prod", [operand], ATOMS["power"](geo_mean(operand), -operand.size), direction=DECREASING)
