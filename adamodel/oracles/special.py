"""Logarithms of the normal distribution function and of the gamma function."""

from __future__ import annotations

import numpy as np
from scipy import special

from adamodel._typing import Array
from adamodel.oracles.base import Oracle
from adamodel.oracles.piecewise import NONNEG, ZERO
from adamodel.oracles.scalar import ScalarOracle

_FAR_TAIL = -200.0  # below this, the series for the second derivative is more accurate than the difference


class NegLogNormalCdf(ScalarOracle):
    nonnegative = True
    smooth = True
    formula = "−log Φ(u)"

    def function(self, u: Array) -> Array:
        return -special.log_ndtr(u)

    def gradient(self, u: Array) -> Array:
        return -np.sqrt(2 / np.pi) / special.erfcx(-np.sqrt(0.5) * u)

    def second_derivative(self, u: Array) -> Array:
        slope, inverse_square = self.gradient(u), 1 / (u * u)
        return np.where(u < _FAR_TAIL, 1 - inverse_square * (1 - 6 * inverse_square), slope * (slope - u))

    def recession(self) -> Oracle:
        return NONNEG


class LogGamma(ScalarOracle):
    lower = 0.0
    formula = "log Γ(u)"

    def function(self, u: Array) -> Array:
        return special.gammaln(u)

    def gradient(self, u: Array) -> Array:
        return special.digamma(u)

    def second_derivative(self, u: Array) -> Array:
        return special.zeta(2, u)

    def recession(self) -> Oracle:
        return ZERO
