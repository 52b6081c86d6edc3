"""Functions of the eigenvalues or singular values of a matrix.

A symmetric matrix travels as its "svec": the upper triangle by rows, with the entries off the diagonal times √2, so
that inner products are those of the matrices.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import lru_cache
from math import isqrt

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers
from adamodel.oracles.base import Oracle
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.piecewise import NONNEG
from adamodel.oracles.signals import Affine

EPSILON = float(np.finfo(float).eps)
# A Gram matrix gives a singular value σ with an error of about ε·σ_max²/σ, which from here up is under 1e-12·σ_max.
GRAM_CUTOFF = 3e-4
GRAM_SIDE = 12  # below this, the SVD is as fast


def _side(width: int) -> int:
    return (isqrt(8 * width + 1) - 1) // 2


@lru_cache(maxsize=16)
def _triangle(side: int) -> tuple[Array, Array, Array]:
    """The flat position and weight of each entry of an svec, and the place in it of each entry of the matrix."""
    rows, columns = np.triu_indices(side)
    places = np.empty((side, side), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * side + columns, np.where(rows == columns, 1.0, np.sqrt(2.0)), places


def to_svec(matrices: Array) -> Array:
    """The svec of each symmetric matrix on the last two axes."""
    side = matrices.shape[-1]
    upper, weights, _ = _triangle(side)
    return matrices.reshape(*matrices.shape[:-2], side * side).take(upper, axis=-1) * weights


def from_svec(rows: Array) -> Array:
    """The symmetric matrix of each svec on the last axis."""
    _, weights, places = _triangle(_side(rows.shape[-1]))
    return (rows / weights).take(places, axis=-1)


def _finite_rows(u: Array) -> tuple[Array, Array | None]:
    """LAPACK refuses NaN and inf, so such rows become zero. A mask marks them, if there are any."""
    finite = np.isfinite(u)
    if finite.all():
        return u, None
    broken = np.asarray(~finite.all(axis=1, keepdims=True))
    return np.where(broken, 0.0, u), broken


def _marked(result: Array, broken: Array | None) -> Array:
    return result if broken is None else np.where(broken if result.ndim == 2 else broken[:, 0], np.nan, result)


def _flipped(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _divided_differences(values: Array, images: Array, jacobian: Array) -> Array:
    """(pᵢ − pⱼ)/(λᵢ − λⱼ) for a prox λ ↦ p. Where rounding would spoil the quotient, its limit from the Jacobian."""
    gaps = values[:, :, None] - values[:, None, :]
    sizes = np.maximum(np.abs(values), np.abs(images))
    sizes = 1e-8 * sizes + 1e-14 * sizes.max(axis=1, keepdims=True)
    close = np.abs(gaps) <= sizes[:, :, None] + sizes[:, None, :]
    slopes = jacobian.diagonal(axis1=1, axis2=2)
    limits = (slopes[:, :, None] + slopes[:, None, :]) / 2 - jacobian
    quotients = (images[:, :, None] - images[:, None, :]) / np.where(close, 1.0, gaps)
    return np.clip(np.where(close, limits, quotients), 0.0, 1.0)


def _with_diagonal(result: Array, jacobian: Array, rotated: Array) -> Array:
    """Overwrite the diagonals of `result` with the Jacobian's products with those of `rotated`."""
    entries = np.arange(result.shape[-1])
    result[..., entries, entries] = (jacobian @ rotated[..., entries, entries, None])[..., 0]
    return result


class Spectral(Oracle):
    """What the two kinds share: sets and limits pass through to the function of the spectrum."""

    round = True
    spectrum_name = decomposition_name = ""

    def __init__(self, function: Oracle) -> None:
        self.function = function
        self.indicator, self.finite, self.second_order = function.indicator, function.finite, function.second_order
        self.prefers_g, self.nonnegative = not function.finite, function.nonnegative
        self.formula = f"{function.formula}, on the {self.spectrum_name}"
        self.prox_formula = f"{self.decomposition_name}, then {function.prox_formula}"

    def around(self, function: Oracle) -> Spectral:
        """Another function of the same spectrum."""
        raise NotImplementedError

    def spectrum(self, u: Array) -> Array:
        """The sorted spectrum of each finite row."""
        raise NotImplementedError

    def _around_any(self, function: Oracle | None) -> Oracle | None:
        return None if function is None else self.around(function)

    def value(self, u: Array) -> Array:
        if self.indicator:
            return np.zeros(len(u))
        u, broken = _finite_rows(u)
        return _marked(self.function.value(self.spectrum(u)), broken)

    def _on_epigraph(self, values: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        """The search for an epigraph's multiplier runs on the spectrum, so that one decomposition serves it all."""
        projected = Epigraph(self.function, weight).prox(np.concatenate([values, level], axis=1), 1.0)
        return projected[:, :-1], projected[:, -1:] - level

    def domain(self) -> Oracle | None:
        return self if self.indicator else self._around_any(self.function.domain())

    def recession(self) -> Oracle | None:
        return self._around_any(self.function.recession())

    def sublevel(self, level: Array) -> Oracle | None:
        return self._around_any(self.function.sublevel(level))

    def level_multiplier(self, u: Array, normal: Array) -> Array:
        # A matrix and its subgradients share their vectors, with the spectra in the same order.
        return self.function.level_multiplier(*(self.spectrum(_finite_rows(rows)[0]) for rows in (u, normal)))

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> Oracle:
        functions = [oracle.function for oracle in oracles if isinstance(oracle, Spectral)]
        return self.around(self.function.merged(functions, counts))

    def take(self, rows: Index) -> Oracle:
        return self.around(self.function.take(rows))

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        self.as_bound(barriers, u, Affine.constant(np.zeros(u.shape[0])))


class Eigenvalues(Spectral):
    """A function, unchanged by permutations, of the eigenvalues of the matrix whose svec is the row."""

    spectrum_name, decomposition_name = "eigenvalues", "an eigendecomposition"

    def __init__(self, function: Oracle) -> None:
        super().__init__(function)
        entry = function.entries()
        self.keeps_congruence = entry is NONNEG
        self._is_barrier = function.inward(1) is not None

    def around(self, function: Oracle) -> Spectral:
        return Eigenvalues(function)

    def spectrum(self, u: Array) -> Array:
        return np.linalg.eigvalsh(from_svec(u))

    def gradient(self, u: Array) -> Array:
        u, broken = _finite_rows(u)
        values, vectors = np.linalg.eigh(from_svec(u))
        return _marked(to_svec((vectors * self.function.gradient(values)[:, None, :]) @ _flipped(vectors)), broken)

    def _rebuilt(self, vectors: Array, values: Array) -> Array:
        if self._is_barrier:
            # Putting the matrix together blurs its eigenvalues by this much, and they have to stay positive.
            values = np.maximum(values, (16 + values.shape[1]) * EPSILON * values.max(axis=1, keepdims=True))
        return to_svec((vectors * values[:, None, :]) @ _flipped(vectors))

    def prox(self, v: Array, step: Numbers) -> Array:
        v, broken = _finite_rows(v)
        values, vectors = np.linalg.eigh(from_svec(v))
        images = self.function.prox(values, step)
        if self._is_barrier:
            return _marked(self._rebuilt(vectors, images), broken)
        unmoved = (images == values).all(axis=1, keepdims=True)
        return _marked(np.where(unmoved, v, self._rebuilt(vectors, images)), broken)

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        v, broken = _finite_rows(v)
        values, vectors = np.linalg.eigh(from_svec(v))
        images, multiplier = self._on_epigraph(values, level, weight)
        return _marked(self._rebuilt(vectors, images), broken), multiplier

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        v, broken = _finite_rows(v)
        values, vectors = np.linalg.eigh(from_svec(v))
        images = self.function.prox(values, step)
        jacobian = self.function.prox_jacobian(values, step, images).dense(*values.shape)
        quotients = _divided_differences(values, images, jacobian)

        def product(direction: Array) -> Array:
            rotated = _flipped(vectors) @ from_svec(direction) @ vectors
            return to_svec(vectors @ _with_diagonal(quotients * rotated, jacobian, rotated) @ _flipped(vectors))

        return Curvature(_marked(np.zeros((len(v), 1)), broken), product=product)

    def inward(self, width: int) -> Array | None:
        direction = self.function.inward(_side(width))
        return None if direction is None else to_svec(np.diag(direction))

    def cost(self, width: int) -> float:
        return 200.0 + 2.0 * _side(width)

    def merge_key(self) -> Hashable:
        return Eigenvalues, self.function.merge_key()

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        _, weights, places = _triangle(_side(u.shape[1]))
        self.function.as_eigenvalue_bound(barriers, (u / weights)[:, places], level)
        if self.indicator:
            barriers.within(level, 0.0)


class SingularValues(Spectral):
    """A function, unchanged by permutations and signs, of the singular values of the row as a matrix in C order."""

    spectrum_name, decomposition_name = "singular values", "a singular value decomposition"

    def __init__(self, function: Oracle, rows: int, columns: int) -> None:
        super().__init__(function)
        self.shape = (rows, columns)

    def around(self, function: Oracle) -> Spectral:
        return SingularValues(function, *self.shape)

    def _wide(self, u: Array) -> Array:
        """The matrices, transposed if they are tall."""
        matrices = u.reshape(*u.shape[:-1], *self.shape)
        return _flipped(matrices) if self.shape[0] > self.shape[1] else matrices

    def _flat(self, wide: Array) -> Array:
        matrices = _flipped(wide) if self.shape[0] > self.shape[1] else wide
        return matrices.reshape(*wide.shape[:-2], self.shape[0] * self.shape[1])

    def spectrum(self, u: Array) -> Array:
        return np.linalg.svd(self._wide(u), compute_uv=False)

    def gradient(self, u: Array) -> Array:
        u, broken = _finite_rows(u)
        left, values, right = np.linalg.svd(self._wide(u), full_matrices=False)
        return _marked(self._flat((left * self.function.gradient(values)[:, None, :]) @ right), broken)

    def prox(self, v: Array, step: Numbers) -> Array:
        v, broken = _finite_rows(v)
        values, images, result = (min(self.shape) >= GRAM_SIDE and self._by_gram(v, step)) or self._by_svd(v, step)
        return _marked(np.where((images == values).all(axis=1, keepdims=True), v, self._flat(result)), broken)

    def project_epigraph(self, v: Array, level: Array, weight: Numbers) -> tuple[Array, Array]:
        v, broken = _finite_rows(v)
        left, values, right = np.linalg.svd(self._wide(v), full_matrices=False)
        images, multiplier = self._on_epigraph(values, level, weight)
        return _marked(self._flat((left * images[:, None, :]) @ right), broken), multiplier

    def _by_svd(self, v: Array, step: Numbers) -> tuple[Array, Array, Array]:
        left, values, right = np.linalg.svd(self._wide(v), full_matrices=False)
        images = self.function.prox(values, step)
        return values, images, (left * images[:, None, :]) @ right

    def _by_gram(self, v: Array, step: Numbers) -> tuple[Array, Array, Array] | None:
        """As `_by_svd` in half the time. None unless the prox drops all the values under the cutoff, or keeps them."""
        cutoff = GRAM_CUTOFF * np.sqrt(np.einsum("ij,ij->i", v, v))[:, None]
        entry = self.function.entries()
        if not ((cutoff > 1e-130) & (cutoff < 1e130)).all() or (entry is not None and entry.prox(cutoff, step).any()):
            return None
        wide = self._wide(v)
        squares, left = np.linalg.eigh(wide @ _flipped(wide))
        values = np.sqrt(np.maximum(squares, EPSILON * cutoff**2))
        images = self.function.prox(values, step)
        if entry is None:
            # Whether the values are coupled through a threshold shows only now, on the first that is accurate.
            inaccurate = values < cutoff
            judged = np.arange(values.shape[1]) <= inaccurate.sum(axis=1, keepdims=True)
            dropped, kept = (((images == image) | ~judged).all(axis=1) for image in (0.0, values))
            if not (dropped | kept | ~inaccurate[:, 0]).all():
                return None
        used = int(images.any(axis=0).argmax())
        left, ratios = left[:, :, used:], (images / values)[:, None, used:]
        return values, images, (left * ratios) @ (_flipped(left) @ wide)

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        v, broken = _finite_rows(v)
        left, values, right = np.linalg.svd(self._wide(v), full_matrices=False)
        values = np.maximum(values, EPSILON * values[:, :1] + 1e-150)  # so that p/σ is its own limit at zero
        images = self.function.prox(values, step)
        jacobian = self.function.prox_jacobian(values, step, images).dense(*values.shape)
        on_symmetric = _divided_differences(values, images, jacobian)
        on_skew = np.clip((images[:, :, None] + images[:, None, :]) / (values[:, :, None] + values[:, None, :]), 0, 1)
        on_rest = np.clip(images / values, 0.0, 1.0)[:, :, None]
        same, mirrored = (on_symmetric + on_skew) / 2, (on_symmetric - on_skew) / 2

        def product(direction: Array) -> Array:
            half_rotated = _flipped(left) @ self._wide(direction)
            rotated = half_rotated @ _flipped(right)
            core = _with_diagonal(same * rotated + mirrored * _flipped(rotated), jacobian, rotated)
            return self._flat(left @ ((core - on_rest * rotated) @ right + on_rest * half_rotated))

        return Curvature(_marked(np.zeros((len(v), 1)), broken), product=product)

    def cost(self, width: int) -> float:
        return 200.0 + 2.0 * min(self.shape)

    def merge_key(self) -> Hashable:
        return SingularValues, self.shape, self.function.merge_key()

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        self.function.as_singular_value_bound(barriers, u.reshape(-1, *self.shape), level)
