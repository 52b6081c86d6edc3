"""The oracles of a formula: one for each interval on which it is smooth, and one that joins them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.custom.program import Program
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.scalar import TINY, ScalarOracle


class Piece(ScalarOracle):
    """`programs` are the function and its first two derivatives."""

    def __init__(self, programs: Sequence[Program], lower: float, upper: float) -> None:
        self.programs, self.lower, self.upper = programs, lower, upper

    def one_sided(self, order: int, u: Array) -> Array:
        """The derivative of that order. At an end, where the formula may read 0 · ∞, it is the limit from inside."""
        u = np.minimum(np.maximum(u, self.lower), self.upper)
        values = self.programs[order](u)
        for nudge in (2e-15, 1e-7):
            if not (missing := np.isnan(values)).any():
                break
            inward = np.where(u - self.lower < self.upper - u, 1.0, -1.0)
            values = np.where(missing, self.programs[order](u + inward * (nudge * np.abs(u) + TINY)), values)
        return values

    def function(self, u: Array) -> Array:
        return self.one_sided(0, u)

    def gradient(self, u: Array) -> Array:
        slopes = self.one_sided(1, u)
        if (steep := np.isinf(slopes)).any():  # division by zero does not tell from which side
            slopes = np.where(steep & (u <= self.lower), -np.inf, np.where(steep & (u >= self.upper), np.inf, slopes))
        return slopes

    def second_derivative(self, u: Array) -> Array:
        bends = self.one_sided(2, u)
        return np.where(bends == -np.inf, np.inf, np.fmax(bends, 0.0))


class Formula(ScalarOracle):
    """A convex function made of pieces that meet end to end. At the `kinks` its slope jumps."""

    def __init__(
        self, text: str, pieces: Sequence[Piece], kinks: Sequence[float], smooth: bool, far: Oracle | None
    ) -> None:
        self.formula, self.pieces, self.kinks, self.smooth, self._far = text, pieces, kinks, smooth, far
        self.lower, self.upper = pieces[0].lower, pieces[-1].upper

    def _joined(self, method: str, u: Array) -> Array:
        result = getattr(self.pieces[0], method)(u)
        for piece in self.pieces[1:]:
            result = np.where(u >= piece.lower, getattr(piece, method)(u), result)
        return result

    def function(self, u: Array) -> Array:
        return self._joined("function", u)

    def gradient(self, u: Array) -> Array:
        return self._joined("gradient", u)

    def second_derivative(self, u: Array) -> Array:
        return self._joined("second_derivative", u)

    def prox(self, v: Array, step: Numbers) -> Array:
        """The answer lies in the last piece whose own prox is not held at its lower end."""
        result = self.pieces[0].prox(v, step)
        for piece in self.pieces[1:]:
            own = piece.prox(v, step)
            result = np.where(own > piece.lower, own, result)
        return result

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        slopes = super().prox_jacobian(v, step, prox).diagonal
        return Curvature(np.where(np.isin(prox, self.kinks), 0.0, slopes) if self.kinks else slopes)

    def recession(self) -> Oracle | None:
        return self._far

    def cost(self, width: int) -> float:
        return super().cost(width) * len(self.pieces)

    def merge_key(self) -> Hashable:
        return id(self)
