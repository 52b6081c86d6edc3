"""Second-order information: Hessians and prox Jacobians, kept in the form that makes them cheap."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from adamodel._typing import Array, Explicit, Numbers


class Curvature:
    """One symmetric matrix for each row of an array of shape (count, width). It is the sum of

    - `diagonal`, which broadcasts against (count, width);
    - for each (vectors, coefficients) in `factors`, of shapes (count, width) and (count, 1), coefficient · v vᵀ;
    - `gain` (a float or (count, 1)) times `product`, a function of arrays of shape (..., count, width).
      Where count is 1 and the matrix of that product is at hand, `matrix` holds it.
    """

    __slots__ = ("diagonal", "factors", "gain", "matrix", "product")

    def __init__(
        self,
        diagonal: Numbers = 0.0,
        factors: Sequence[tuple[Array, Array]] = (),
        product: Callable[[Array], Array] | None = None,
        gain: Numbers = 1.0,
        matrix: Explicit | None = None,
    ) -> None:
        self.diagonal, self.factors, self.product, self.gain, self.matrix = diagonal, factors, product, gain, matrix

    @property
    def is_diagonal(self) -> bool:
        return not self.factors and self.product is None

    def apply(self, direction: Array) -> Array:
        """The product with `direction`, of shape (..., count, width)."""
        result = self.diagonal * direction
        for vectors, coefficients in self.factors:
            result = result + (coefficients * (vectors * direction).sum(axis=-1, keepdims=True)) * vectors
        return result if self.product is None else result + self.gain * self.product(direction)

    def affine(self, factor: Numbers, shift: Numbers = 0.0) -> Curvature:
        """factor · self + shift · I, for floats or arrays of shape (count, 1)."""
        factors = [(vectors, factor * coefficients) for vectors, coefficients in self.factors]
        gain = 1.0 if self.product is None else factor * self.gain
        return Curvature(factor * self.diagonal + shift, factors, self.product, gain, self.matrix)

    def dense(self, count: int, width: int) -> Array:
        """The matrices, as an array of shape (count, width, width)."""
        if self.product is None:
            blocks = np.zeros((count, width, width))
        elif self.matrix is not None:
            blocks = (self.gain * (self.matrix if isinstance(self.matrix, np.ndarray) else self.matrix.toarray()))[None]
        else:
            units = np.broadcast_to(np.eye(width)[:, None, :], (width, count, width))
            blocks = np.ascontiguousarray((self.gain * self.product(units)).transpose(1, 0, 2))
        for vectors, coefficients in self.factors:
            blocks += (coefficients * vectors)[:, :, None] * vectors[:, None, :]
        entries = np.arange(width)
        blocks[:, entries, entries] += self.diagonal
        return blocks
