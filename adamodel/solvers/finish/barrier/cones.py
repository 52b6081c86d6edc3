"""Second-order and semidefinite cones under Nesterov-Todd scaling. All cones of one size are handled in one call."""

from __future__ import annotations

from math import isqrt

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.spectral import from_svec, to_svec
from adamodel.solvers.linsys.saddle import ConeWeights


class Cones(ConeWeights):
    """s lies in the cones and z in their duals. `scale` finds a D with Dz = s, and the other methods refer to that."""

    degree: int  # of the barrier of one cone
    symmetric = True

    def __init__(self, width: int, count: int) -> None:
        self.width, self.count = width, count

    def microseconds(self) -> float:
        """The price of its part of a step."""
        return (250 + 0.2 * self.width * self.count) * (1 if self.symmetric else 2)

    def start(self, sizes: Array) -> tuple[Array, Array]:
        """s and z on the central path at μ = 1, for rows of about these sizes."""
        raise NotImplementedError

    def scale(self, s: Array, z: Array) -> None:
        raise NotImplementedError

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        """What s + Δs + DΔz should be, to reach the central path at `mu` despite the curvature along (ds, dz)."""
        raise NotImplementedError

    def longest_step(self, ds: Array, dz: Array, limit: float) -> float:
        raise NotImplementedError

    def magnitudes(self, v: Array, dual: bool) -> Array:
        """For each entry of a member of the cone or its dual, the size beside which an error in it is to be judged."""
        raise NotImplementedError

    def without_noise(self, z: Array, noise: float) -> Array:
        """A member of the dual cone, with what is below `noise` set to zero as far as that keeps it one."""
        raise NotImplementedError


def _tail_norm(v: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", v[1:], v[1:]))


def column_dot(u: Array, v: Array) -> Array:
    return np.einsum("ij,ij->j", u, v)


def _boost(w: Array, v: Array, sign: float) -> Array:
    """The hyperbolic rotation that takes (1, 0) to the unit vector w, or with sign −1 its inverse."""
    inner = sign * column_dot(w[1:], v[1:])
    result = v + (sign * (v[0] + inner / (1 + w[0]))) * w
    result[0] = w[0] * v[0] + inner
    return result


class SecondOrder(Cones):
    """‖v[1:]‖ ≤ v[0]."""

    degree, spiked = 1, True

    def start(self, sizes: Array) -> tuple[Array, Array]:
        s, z = np.zeros((2, *sizes.shape))
        s[0] = sizes.max(axis=0)
        z[0] = 1 / s[0]
        return s, z

    def scale(self, s: Array, z: Array) -> None:
        pair, count = np.concatenate((s, z), axis=1), self.count
        tail = _tail_norm(pair)
        self._roots = roots = np.sqrt((pair[0] - tail) * (pair[0] + tail))
        self._units = units = pair / roots
        w = units[:, :count] - units[:, count:]
        w /= np.sqrt(2 + 2 * column_dot(units[:, :count], units[:, count:]))
        self._tail = _tail_norm(w)
        w[0] = np.sqrt(1 + self._tail**2)
        self._w, self._size, self._z = w, roots[:count] / roots[count:], z
        self._determinant = roots[:count] * roots[count:]

    def apply(self, v: Array) -> Array:
        result = v + (2 * column_dot(self._w, v)) * self._w
        result[0] -= 2 * v[0]
        return self._size * result

    def apply_inverse(self, v: Array) -> Array:
        return _boost(self._w, _boost(self._w, v, -1.0), -1.0) / self._size

    def matrices(self) -> Array:
        blocks = (2 * self._size * self._w)[:, None] * self._w
        diagonal = blocks.reshape(-1, self.count)[:: self.width + 1]
        diagonal[0] -= self._size
        diagonal[1:] += self._size
        return blocks

    def inverse_roots(self) -> Array:
        w = self._w
        roots = (w / (1 + w[0]))[:, None] * w
        roots.reshape(-1, self.count)[:: self.width + 1] += 1.0
        roots[0], roots[:, 0], roots[0, 0] = -w, -w, w[0]
        return roots / np.sqrt(self._size)

    def spikes(self) -> tuple[Array, Array, Array, Array]:
        long = self._w / np.where(self._tail > 0, self._tail * 2**0.5, 1.0)
        long[0] = 0.5**0.5
        short = -long
        short[0] = long[0]
        return self._size, (self._w[0] + self._tail) ** 2, long, short

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        w, root = self._w, np.sqrt(self._size)
        middle, first, second = root * _boost(w, self._z, 1.0), _boost(w, ds, -1.0), _boost(w, dz, 1.0)
        wanted = -(first[0] * second + second[0] * first)
        wanted[0] = mu - column_dot(first, second)
        head = (middle[0] * wanted[0] - column_dot(middle[1:], wanted[1:])) / self._determinant
        quotient = (wanted - head * middle) / middle[0]
        quotient[0] = head
        return root * _boost(w, quotient, 1.0)

    def longest_step(self, ds: Array, dz: Array, limit: float) -> float:
        move = _boost(self._units, np.concatenate((ds, dz), axis=1), -1.0)
        return 1 / max(float(((_tail_norm(move) - move[0]) / self._roots).max()), 1 / limit)

    def magnitudes(self, v: Array, dual: bool) -> Array:
        return np.broadcast_to(np.abs(v[0]), v.shape)

    def without_noise(self, z: Array, noise: float) -> Array:
        return z * (np.abs(z) > noise)


def _flipped(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


class Semidefinite(Cones):
    """Symmetric matrices as their svec. D is X ↦ R Rᵀ X R Rᵀ, where R⁻¹ S R⁻ᵀ = Rᵀ Z R is diagonal."""

    congruent = True

    def __init__(self, width: int, count: int) -> None:
        super().__init__(width, count)
        self.degree = self.side = (isqrt(8 * width + 1) - 1) // 2
        self._first, self._second = np.triu_indices(self.side)
        self._diagonal = np.flatnonzero(self._first == self._second)
        self._halves = np.where(self._first == self._second, 0.5**0.5, 1.0)

    def microseconds(self) -> float:
        return 400 + self.count * (10 + 0.4 * self.side**2 + 2e-3 * self.side**3)

    def start(self, sizes: Array) -> tuple[Array, Array]:
        s, z = np.zeros((2, *sizes.shape))
        s[self._diagonal] = sizes[self._diagonal]
        z[self._diagonal] = 1 / sizes[self._diagonal]
        return s, z

    def scale(self, s: Array, z: Array) -> None:
        primal, dual = np.linalg.cholesky(from_svec(np.stack((s.T, z.T))))
        product = _flipped(dual) @ primal
        squares, axes = np.linalg.eigh(_flipped(product) @ product)
        self._middle = np.sqrt(squares)
        roots = np.sqrt(self._middle)[:, None, :]
        self._root = primal @ axes / roots
        self._inverse_root = _flipped(dual @ (product @ axes) / roots**3)

    @staticmethod
    def _between(factor: Array, matrices: Array) -> Array:
        """Exactly symmetric: a second congruence would blow any skew rounding up, and one triangle would keep it."""
        product = factor @ matrices @ _flipped(factor)
        return 0.5 * (product + _flipped(product))

    def apply(self, v: Array) -> Array:
        return to_svec(self._between(self._root, self._between(_flipped(self._root), from_svec(v.T)))).T

    def apply_inverse(self, v: Array) -> Array:
        factor = self._inverse_root
        return to_svec(self._between(_flipped(factor), self._between(factor, from_svec(v.T)))).T

    def _kronecker(self, factor: Array) -> Array:
        """The matrix of X ↦ factor X factorᵀ."""
        factor = np.ascontiguousarray(factor.transpose(1, 2, 0))
        left, right = factor.take(self._first, 1), factor.take(self._second, 1)
        total = left[self._first] * right[self._second] + right[self._first] * left[self._second]
        total *= (self._halves[:, None] * self._halves)[:, :, None]
        return total

    def matrices(self) -> Array:
        return self._kronecker(self._root @ _flipped(self._root))

    def inverse_roots(self) -> Array:
        return self._kronecker(self._inverse_root)

    def inverse_factors(self) -> Array:
        return self._inverse_root

    def _scaled(self, ds: Array, dz: Array) -> Array:
        return self._between(np.stack((self._inverse_root, _flipped(self._root))), from_svec(np.stack((ds.T, dz.T))))

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        first, second = self._scaled(ds, dz)
        product = first @ second
        wanted = 2 * mu * np.eye(self.side) - product - _flipped(product)
        return to_svec(self._between(self._root, wanted / (self._middle[:, :, None] + self._middle[:, None, :]))).T

    def longest_step(self, ds: Array, dz: Array, limit: float) -> float:
        roots = np.sqrt(self._middle)
        moves = self._scaled(ds, dz) / (roots[:, :, None] * roots[:, None, :])
        return 1 / max(-float(np.linalg.eigvalsh(moves).min()), 1 / limit)

    def magnitudes(self, v: Array, dual: bool) -> Array:
        roots = np.sqrt(np.abs(v[self._diagonal]))
        return roots[self._first] * roots[self._second]

    def without_noise(self, z: Array, noise: float) -> Array:
        kept = z[self._diagonal] > noise
        return z * (kept[self._first] & kept[self._second])
