"""Thresholding the singular values of a matrix from its few leading vectors, which are carried from call to call."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.spectral import GRAM_SIDE, SingularValues

SPARE = 5  # vectors beyond the rank, which speed up the others and find a rank that grows
LARGEST_SHARE = 0.3  # of the shorter side; with more vectors a full decomposition is as fast
MOST_SWEEPS = 12
EXACT = 1e-14  # of the matrix's norm: a residual that a full decomposition could leave too


class Subspace:
    """About the leading right singular vectors of the last matrix, as rows; None if they were too many."""

    def __init__(self) -> None:
        self.vectors: Array | None = None
        self.random = np.random.default_rng(0)


class Following(SingularValues):
    """The prox of one matrix's nuclear norm, or of its ball, for the successive arguments of one solve.

    Each call makes one sweep of subspace iteration, so the result becomes exact as the arguments converge. If
    `verified`, it sweeps on until the vectors are exact and proves that no other singular value passes the threshold.
    Where that fails, or the rank is high, the whole matrix is decomposed.
    """

    def __init__(self, oracle: SingularValues, subspace: Subspace, verified: bool) -> None:
        super().__init__(oracle.function, *oracle.shape)
        self.subspace, self.verified = subspace, verified

    def take(self, rows: Index) -> Following:
        return self  # it has one row

    def prox(self, v: Array, step: Numbers) -> Array:
        if not np.isfinite(size := np.linalg.norm(v)):
            return super().prox(v, step)
        result = None if self.subspace.vectors is None else self._partly(self._wide(v)[0], step, EXACT * size)
        return self._flat(self._wholly(v, step) if result is None else result[None])

    def _wholly(self, v: Array, step: Numbers) -> Array:
        _, images, result = (min(self.shape) >= GRAM_SIDE and self._by_gram(v, step)) or self._by_svd(v, step)
        rank, (height, width), random = np.count_nonzero(images), result.shape[1:], self.subspace.random
        self.subspace.vectors = None
        if rank + SPARE <= LARGEST_SHARE * height:
            spanning = random.standard_normal((rank, height)) @ result[0]
            self.subspace.vectors = np.linalg.qr(np.vstack([spanning, random.standard_normal((SPARE, width))]).T)[0].T
        return result

    def _partly(self, matrix: Array, step: Numbers, exact: float) -> Array | None:
        image, before = matrix @ self.subspace.vectors.T, np.inf  # type: ignore[union-attr]
        for left_over in range(MOST_SWEEPS)[::-1]:
            basis = np.linalg.qr(image)[0]
            right, values, turn = np.linalg.svd(matrix.T @ basis, full_matrices=False)
            images = self.function.prox(values[None], step)[0]
            rank = int(np.count_nonzero(images))
            if rank >= len(values) - 1:
                return None
            left = basis @ turn[:rank].T
            if not self.verified:
                break
            image = matrix @ right
            residual = float(np.linalg.norm(image[:, :rank] - left * values[:rank]))
            if residual <= exact:
                if rank and _is_within(matrix - (left * values[:rank]) @ right[:, :rank].T, values[0] - images[0]):
                    break
                return None
            if residual * (residual / before) ** left_over > exact:  # it will not get there at this rate
                return None
            before = residual
        else:
            return None
        fresh = self.subspace.random.standard_normal((max(rank + SPARE - len(values), 0), len(right)))
        self.subspace.vectors = np.vstack([right.T[: rank + SPARE], fresh])
        return (left * images[:rank]) @ right[:, :rank].T


def _is_within(matrix: Array, bound: float) -> bool:
    """Whether no singular value reaches `bound`: then bound² − MMᵀ has a Cholesky factor."""
    gram = matrix @ matrix.T
    gram *= -1.0
    gram.flat[:: len(gram) + 1] += bound * bound
    return bool(dpotrf(gram.T, overwrite_a=True, clean=False)[1] == 0)
