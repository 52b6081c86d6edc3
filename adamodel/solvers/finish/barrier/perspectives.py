"""The cones y·φ(u/y) ≤ t of a function of one number: exponential for −log, power for −uᵅ, and any other smooth φ.

The barrier is −log(t − y·φ(u/y)) − log y, less the logarithm of y times the distance from u/y to each end of φ's
domain. These cones are not self-dual, so D and the corrector are those of Dahl and Andersen (Math. Program. 2022).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import wrightomega

from adamodel._typing import Array, Index
from adamodel.solvers.finish.barrier.cones import Cones, column_dot

EVERY = slice(None)
FEW = 60  # cones, for which trying every length at once costs less than finding those that need it
_AROUND = np.array([1, 2, 0, 1])
_SHORTER = np.array([1.0, 0.99, 0.97, 0.94, 0.9, 0.85, 0.8, 0.73, 0.65, 0.57, 0.5, 0.4, 0.3, 0.2, 0.1])[:, None]


def _cross(u: Array, v: Array) -> Array:
    u, v = u.take(_AROUND, axis=0), v.take(_AROUND, axis=0)
    return u[:3] * v[1:] - u[1:] * v[:3]


class Perspectives(Cones):
    """Rows are (u, y, t), and r is u/y. For z = (a, b, c), m(r) = a·r + b + c·φ(r) is positive in the dual cone."""

    symmetric = False
    ends: tuple[tuple[float, float], ...] = ((0.0, 1.0),)  # each end of the domain, and the direction inwards

    def __init__(self, count: int) -> None:
        super().__init__(3, count)
        self.degree = 2 + len(self.ends)

    def function(self, r: Array, some: Index = EVERY) -> Array:
        raise NotImplementedError

    def derivatives(self, r: Array, value: Array) -> tuple[Array, Array, Array]:
        """The first three, given the value."""
        raise NotImplementedError

    def in_dual(self, z: Array, some: Index) -> Array:
        raise NotImplementedError

    def shadow_ratio(self, z: Array) -> Array:
        """The r of the point at which the barrier's gradient is −z."""
        raise NotImplementedError

    def in_cone(self, s: Array, some: Index) -> Array:
        inside = (s[1] > 0) & (s[2] > s[1] * self.function(s[0] / s[1], some))
        for end, inwards in self.ends:
            inside &= inwards * (s[0] - end * s[1]) > 0
        return inside

    def start(self, sizes: Array) -> tuple[Array, Array]:
        y, r = sizes[1], sizes[0] / sizes[1]
        value = self.function(r)
        s = np.array([r * y, y, y * value + np.maximum(sizes[2], np.abs(y * r * self.derivatives(r, value)[0]))])
        self._at(s)
        return s, self._pull

    def _at(self, s: Array) -> None:
        """The barrier's derivatives at s. Its Hessian is Σ weight · line lineᵀ, and `_pull` is minus its gradient."""
        y, r = s[1], s[0] / s[1]
        value = self.function(r)
        slope, bend, self._twist = self.derivatives(r, value)
        self._room = room = s[2] - y * value
        self._y, self._r, self._bend = y, r, bend
        self._normal = np.array([-slope, r * slope - value, np.ones(self.count)])
        self._pull = self._normal / room
        self._pull[1] += 1 / y
        # Without t, each line is (1, −place), but for that of y.
        self._lines = [(r, bend / (y * room))]
        for end, _ in self.ends:
            distance = s[0] - end * y
            self._pull[0] += 1 / distance
            self._pull[1] -= end / distance
            self._lines.append((end, distance**-2))
        # That 2 × 2 part is total · (1, −mean)(1, −mean)ᵀ + spread · (0, 1)(0, 1)ᵀ, in which nothing cancels.
        self._total = np.maximum(sum(weight for _, weight in self._lines), 1e-12 / (1 + r * r) / (y * y))
        self._mean = sum(place * weight for place, weight in self._lines) / self._total
        self._spread = y**-2 + sum(weight * (place - self._mean) ** 2 for place, weight in self._lines)

    def _hessian_roots(self) -> tuple[Array, Array]:
        """Three vectors whose outer products add up to the inverse Hessian, and three for the Hessian."""
        normal, zero, one = self._normal, np.zeros(self.count), self._normal[2]
        columns = np.array(
            [[zero, zero, one], [one, zero, -normal[0]], [self._mean, one, -normal[0] * self._mean - normal[1]]]
        )
        lengths = np.array([self._room, self._total**-0.5, self._spread**-0.5])[:, None]
        return columns * lengths, np.array([normal, [one, -self._mean, zero], [zero, one, zero]]) / lengths

    def scale(self, s: Array, z: Array) -> None:
        self._s, self._z = s, z
        self._at(s)
        r = self.shadow_ratio(z)
        value = self.function(r)
        y = (self.degree - 1) / (z[0] * r + z[1] + z[2] * value)
        self._shadow = np.array([r * y, y, y * value + 1 / z[2]])
        gap = column_dot(s, z)
        mu = gap / self.degree
        self._plain, plain_inverse = self._hessian_roots()
        off_s, off_z = s - mu * self._shadow, z - mu * self._pull
        off = column_dot(off_s, off_z)
        across_z, across_s = _cross(z, off_z), _cross(s, off_s)
        across_s /= column_dot(across_z, across_s)
        third = np.sqrt((np.einsum("kij,ij->kj", self._plain, across_s) ** 2).sum(axis=0) / mu)
        lengths = np.array([np.sqrt(gap), np.sqrt(off)])
        self._root = np.array([s / lengths[0], off_s / lengths[1], across_z * third])
        self._inverse_root = np.array([z / lengths[0], off_z / lengths[1], across_s / third])
        central = ~((off > 1e-7 * gap) & (third < np.inf))
        if central.any():  # there the two pairs coincide, and the Hessian alone is right
            self._root[..., central] = self._plain[..., central] / np.sqrt(mu[central])
            self._inverse_root[..., central] = plain_inverse[..., central] * np.sqrt(mu[central])

    @staticmethod
    def _through(roots: Array, v: Array) -> Array:
        return np.einsum("kij,kj->ij", roots, np.einsum("kij,ij->kj", roots, v))

    def apply(self, v: Array) -> Array:
        return self._through(self._root, v)

    def apply_inverse(self, v: Array) -> Array:
        return self._through(self._inverse_root, v)

    def matrices(self) -> Array:
        return np.einsum("kij,klj->ilj", self._root, self._root)

    def inverse_roots(self) -> Array:
        return self._inverse_root

    def target(self, mu: float, ds: Array, dz: Array) -> Array:
        """The corrector is −½ of the barrier's third derivative along ds and (its Hessian)⁻¹dz."""
        if not ds.any():
            return mu * self._shadow
        p, q = ds, self._through(self._plain, dz)
        y, r, room, bend = self._y, self._r, self._room, self._bend / self._y
        rise_p, rise_q = column_dot(self._normal, p) / room, column_dot(self._normal, q) / room
        turn_p, turn_q = p[0] - r * p[1], q[0] - r * q[1]
        both = turn_p * turn_q
        corrector = ((rise_p * rise_q + 0.5 * bend * both / room) / room) * self._normal
        sideways = bend * (turn_p * (rise_q + q[1] / y) + turn_q * (rise_p + p[1] / y)) - self._twist * both / y**2
        sideways /= 2 * room
        corrector[0] += sideways
        corrector[1] += 0.5 * bend * both / (y * room) - r * sideways + p[1] * q[1] / y**3
        for end, _ in self.ends:
            part = (p[0] - end * p[1]) * (q[0] - end * q[1]) / (self._s[0] - end * y) ** 3
            corrector[0] += part
            corrector[1] -= end * part
        return mu * self._shadow - self.apply(corrector)

    def longest_step(self, ds: Array, dz: Array, limit: float) -> float:
        while self.count <= FEW and limit > 1e-10:
            lengths = limit * _SHORTER
            passed = self.in_cone(self._s[:, None] + lengths * ds[:, None], EVERY)
            passed &= self.in_dual(self._z[:, None] + lengths * dz[:, None], EVERY)
            if passed[first := passed.all(axis=1).argmax()].all():
                return float(lengths[first, 0])
            limit = float(lengths[-1, 0])
        for inside, point, move in ((self.in_cone, self._s, ds), (self.in_dual, self._z, dz)):
            some = np.flatnonzero(~inside(point + limit * move, EVERY))
            while len(some) and limit > 1e-10:
                lengths = limit * _SHORTER
                passed = inside(point[:, None, some] + lengths * move[:, None, some], some)
                whole = passed.all(axis=1)
                limit, some = float(lengths[whole.argmax() if whole.any() else -1, 0]), some[~passed[-1]]
        return limit

    def magnitudes(self, v: Array, dual: bool) -> Array:
        return np.abs(v)

    def without_noise(self, z: Array, noise: float) -> Array:
        """With c at zero, what is left only keeps u and y nonnegative."""
        if self.ends != ((0.0, 1.0),):
            return z * (np.abs(z).max(axis=0) > noise)
        return np.where(z[2] > noise, z, z * (z > noise))


class Exponential(Perspectives):
    def function(self, r: Array, some: Index = EVERY) -> Array:
        return -np.log(r)

    def derivatives(self, r: Array, value: Array) -> tuple[Array, Array, Array]:
        inverse = 1 / r
        bend = inverse * inverse
        return -inverse, bend, -2 * bend * inverse

    def in_dual(self, z: Array, some: Index) -> Array:
        return (z[2] > 0) & (z[1] / z[2] + np.log(z[0] / z[2]) > -1)

    def shadow_ratio(self, z: Array) -> Array:
        ratio = z[0] / z[2]
        return wrightomega(2 + z[1] / z[2] + np.log(ratio)) / ratio

    def magnitudes(self, v: Array, dual: bool) -> Array:
        sizes = np.abs(v)
        sizes[2 - dual] += sizes[1 + dual]  # the entry that stands beside a logarithm can be zero by chance
        return sizes


class Power(Perspectives):
    def __init__(self, shares: Array) -> None:
        super().__init__(len(shares))
        self.shares = shares

    def function(self, r: Array, some: Index = EVERY) -> Array:
        return -(r ** self.shares[some])

    def derivatives(self, r: Array, value: Array) -> tuple[Array, Array, Array]:
        slope = self.shares * value / r
        bend = (self.shares - 1) * slope / r
        return slope, bend, (self.shares - 2) * bend / r

    def in_dual(self, z: Array, some: Index) -> Array:
        share = self.shares[some]
        return (z[2] > 0) & ((z[0] / share) ** share * (z[1] / (1 - share)) ** (1 - share) > z[2])

    def shadow_ratio(self, z: Array) -> Array:
        """a·r + (1 − 2α)·c·rᵅ = b. The logarithms of its positive and negative parts are nearly linear in log r."""
        share = self.shares
        r, middle = z[1] * share / (z[0] * (1 - share)), (1 - 2 * share) * z[2]
        rising, falling = np.maximum(middle, 0.0), np.maximum(-middle, 0.0)
        for _ in range(30):
            linear, power = z[0] * r, r**share
            above, below = linear + rising * power, z[1] + falling * power
            change = np.log(above / below) / (
                (linear + share * rising * power) / above - share * falling * power / below
            )
            r = r * np.exp(-change)
            if not np.abs(change).max() > 1e-8:
                break
        return r


class Curves(Perspectives):
    """Any φ with two derivatives, such as a user's own."""

    def __init__(self, oracle: Any, count: int) -> None:
        self.oracle = oracle
        self.ends = tuple((end, way) for end, way in ((oracle.lower, 1.0), (oracle.upper, -1.0)) if np.isfinite(end))
        super().__init__(count)

    def function(self, r: Array, some: Index = EVERY) -> Array:
        inside = (r > self.oracle.lower) & (r < self.oracle.upper)
        return np.where(inside, self.oracle.function(np.where(inside, r, self._centre)), np.nan)

    @property
    def _centre(self) -> float:
        return float(np.mean([end + way for end, way in self.ends])) if self.ends else 0.0

    def derivatives(self, r: Array, value: Array) -> tuple[Array, Array, Array]:
        bend, step = self.oracle.second_derivative(r), 1e-6 * self._reach(r)
        return self.oracle.gradient(r), bend, (self.oracle.second_derivative(r + step) - bend) / step

    def _reach(self, r: Array) -> Array:
        return np.minimum(1 + np.abs(r), np.minimum(r - self.oracle.lower, self.oracle.upper - r))

    def start(self, sizes: Array) -> tuple[Array, Array]:
        y, r = sizes[1], np.full(self.count, self._centre)
        s = np.array([r * y, y, y * self.function(r) + np.maximum(sizes[2], y)])
        self._at(s)
        return s, self._pull

    def _search(self, z: Array, r: Array) -> tuple[Array, Array]:
        """Newton steps in a bracket on (degree − 1)·m′ = m·Σ 1/(r − end), and where they found a root with m > 0."""
        oracle, weight = self.oracle, self.degree - 1
        low, high, alive = np.full(r.shape, oracle.lower), np.full(r.shape, oracle.upper), z[2] > 0
        for _ in range(60):
            m, rise = z[0] * r + z[1] + z[2] * oracle.function(r), z[0] + z[2] * oracle.gradient(r)
            push, stiffness = (sum(((r - end) ** -power for end, _ in self.ends), 0.0) for power in (1, 2))
            excess, alive = weight * rise - push * m, alive & (m > 0)
            step = -excess / np.maximum(
                weight * z[2] * oracle.second_derivative(r) - push * rise + stiffness * m, 1e-300
            )
            found = alive & (np.abs(step) <= 1e-9 * self._reach(r))
            if (found | ~alive).all():
                break
            low, high = np.where(excess < 0, r, low), np.where(excess > 0, r, high)
            trial = r + np.clip(step, -4 - 4 * np.abs(r), 4 + 4 * np.abs(r))
            r = np.where(found | ~alive, r, np.where((trial > low) & (trial < high), trial, (low + high) / 2))
        return r, found

    def in_dual(self, z: Array, some: Index) -> Array:
        return self._search(z, np.broadcast_to(self._r[some], z[0].shape))[1]

    def shadow_ratio(self, z: Array) -> Array:
        return self._search(z, self._r)[0]
