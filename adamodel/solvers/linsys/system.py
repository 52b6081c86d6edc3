"""The Newton system  (D + Q + Σ MᵀWM) d = r.

D and each W are block-diagonal. Rows of M whose weight is zero are inactive and cost nothing.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.linops.base import LinOp
from adamodel.oracles.blocks import Block, BlockCurvature

Solve = Callable[[Array], Array]
MICROSECONDS_PER_BLOCKED_OPERATION = 5e-5  # a multiply-add inside a matrix product or factorization
LARGEST_DENSE = 4000  # unknowns; one factorization cannot be interrupted, so it must stay under a second
LARGEST_COPY = 2e7  # entries of M that may be copied to make it explicit
NARROW = 12  # blocks up to this width enter a sparse system entry by entry


class System:
    """What stays fixed while the weights change."""

    microseconds: float  # the predicted price of one solve

    def __init__(self, size: int, maps: Sequence[LinOp], Q: LinOp | None) -> None:
        self.size, self.maps, self.Q = size, maps, Q

    def solve(self, own: BlockCurvature, weights: Sequence[BlockCurvature], rhs: Array, accuracy: float) -> Array:
        raise NotImplementedError

    def product(self, own: BlockCurvature, weights: Sequence[BlockCurvature]) -> Solve:
        def apply(direction: Array) -> Array:
            result = own.apply(direction)
            for operator, weight in zip(self.maps, weights, strict=True):
                result += operator.adjoint(weight.apply(operator.forward(direction)))
            return result if self.Q is None else result + self.Q.forward(direction)

        return apply


def offers_only_products(block: Block) -> bool:
    """Wide blocks with a costly prox, such as spectral ones, have Jacobians without a cheap matrix."""
    return block.width > NARROW and block.oracle.cost(block.width) > 30


def factor_rows(vectors: Array, places: Array, size: int) -> Explicit:
    count, width = vectors.shape
    return sp.csr_array((vectors.ravel(), places, width * np.arange(count + 1)), shape=(count, size))
