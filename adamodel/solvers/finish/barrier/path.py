"""Mehrotra's predictor and corrector on the homogeneous embedding of a program.

The unknowns are x, s, z, τ and κ. With τ > 0, (x, z)/τ tends to an optimum; otherwise x or z tends to a ray. With
ξ = x/τ the equations are τ∇f(ξ) = Gᵀz, Gx + τ·offset = s, and one for κ that follows from those two at s·z + τκ = 0.

The embedding is the same along any multiple of the iterate. So a step is sought as such a multiple plus a remainder,
and then every right-hand side is as small as the residuals, which keeps digits that the textbook form loses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array, Explicit, Numbers
from adamodel.solvers.evidence import largest
from adamodel.solvers.finish.barrier.program import Program
from adamodel.solvers.linsys.saddle import Saddle, Weights

LOOSE = 1e-5  # a bound so far off that this share of it is large starts as far inside, and not at a distance of 1
MOST_STEPS, PATIENCE = 300, 15
SOLVE_ACCURACY = 1e-2  # of the residuals that a step is to remove


class Move(NamedTuple):
    x: Array
    s: Array
    z: Array
    tau: float = 0.0
    kappa: float = 0.0


class Path:
    def __init__(self, program: Program, system: Saddle, careful: bool) -> None:
        self.program, self.system, self.careful = program, system, careful
        self._sizes: Numbers = 10.0
        self._A, self._transposed = system.pattern.products
        first = program.bounds
        # Symmetric cones come first: they find their longest step exactly, which shortens the others' search.
        ordered = sorted(program.cones, key=lambda cone: not cone.symmetric)
        self._cones = [(cone, slice(first + cone.rows.start, first + cone.rows.stop)) for cone in ordered]
        self.x, self.tau, self.kappa = np.zeros(program.size), 1.0, 1.0
        self.s, self.z = np.zeros((2, len(program.offset)))
        self.s[: program.signed] = np.maximum(program.offset[: program.signed] * LOOSE, 1.0)
        self.z[: program.signed] = 1 / self.s[: program.signed]
        if program.cones:
            lengths = np.sqrt(np.bincount(system.pattern.lines, program.A.data**2, program.A.shape[0]))
            sizes = lengths + np.abs(program.offset[first:])
            sizes[sizes == 0] = 1.0
            for cone, span in self._cones:
                self.s[span], self.z[span] = (v.ravel() for v in cone.start(cone.part(sizes)))
        # Each costs a solve, so they pay where a factor costs many.
        self._extra_correctors = 0 if program.cones else sum(int(system.microseconds > price) for price in (1200, 8000))
        self.length = 1.0  # of the last step

    def forward(self, x: Array) -> Array:
        """Gx."""
        return np.concatenate((self.program.signs * x[self.program.bounded], self._A @ x))

    def adjoint(self, z: Array) -> Array:
        program = self.program
        return self._transposed @ z[program.bounds :] + self._onto_columns(program.signs * z[: program.bounds])

    def _onto_columns(self, values: Array) -> Array:
        return np.bincount(self.program.bounded, values, self.program.size)

    def parts(self, *vectors: Array) -> list[tuple[Any, ...]]:
        return [
            (cone, span, *[vector[span].reshape(cone.width, cone.count) for vector in vectors])
            for cone, span in self._cones
        ]

    def steps(self) -> Iterator[None]:
        """Yields at each iterate once `correction` is known, and ends when it can go no further."""
        try:
            least, idle, farthest = np.inf, 0, 0.0
            for count in range(MOST_STEPS):
                if not self._linearize():
                    return
                if not count and self._restart() and not self._linearize():
                    return
                yield
                merit = self.gap / self._extent
                grown = self.largest_x > 10 * farthest * self.tau  # on the way to a solution that is far off
                farthest = self.largest_x / self.tau if grown else farthest
                least, idle = (min(merit, least), 0) if merit < 0.5 * least or grown else (least, idle + 1)
                if idle > PATIENCE or merit < 1e-60 or self.tau < 1e-100 or not self._advance():
                    return
        except np.linalg.LinAlgError:  # rounding has put a matrix on the edge of its cone
            return

    def _linearize(self) -> bool:
        program, signed = self.program, self.program.signed
        self.point = self.x / self.tau
        self.gradient = program.gradient(self.point)
        self.push = self.adjoint(self.z)
        self.dual_residual = self.tau * self.gradient - self.push
        self.primal_residual = self.forward(self.x) + self.tau * program.offset - self.s
        self.gap = float(self.s @ self.z) + self.tau * self.kappa
        self.mu = self.gap / (program.degree + 1)
        if not 0 < self.gap < np.inf:
            return False
        self._give = np.zeros(program.bounds + program.simple)  # the diagonal part of D
        np.divide(self.s[:signed], self.z[:signed], out=self._give[:signed])
        self._stiffness = 1 / self._give[: program.bounds]
        for cone, _, s, z in self.parts(self.s, self.z):
            cone.scale(s, z)
        self._curvature, self._blocks = program.hessian(self.point)
        weights = Weights(
            self._curvature + self._onto_columns(self._stiffness), self._give[program.bounds :], self._blocks
        )
        units = self._weigh()
        self._no_push = np.zeros(program.size)
        prepare = partial(self.system.prepare, weights, units)
        both = self._solve(-self.dual_residual, -self.primal_residual - self.s, prepare)
        if not self.miss < np.inf:
            return False
        self.correction = self._solve(-self.dual_residual, -self.primal_residual, self.system.solve)
        self._descent, self._residual = (
            both - self.correction,
            np.concatenate((self.dual_residual, self.primal_residual)),
        )
        self._basis = np.array([self.correction, self._descent, np.concatenate((self.x, self.z))])
        self._works = (self._basis[:2] @ self._residual).tolist()
        return True

    def _weigh(self) -> Array:
        """Set how exact a solve must be, and return the units of the regularization.

        Both follow the iterate, so no poor guess at the scale can make them matter. If `careful`, they follow each of
        its entries, though only at a tenth a step downwards, since an entry can pass through zero by chance.
        """
        program, tau, count = self.program, self.tau, self.program.bounds
        magnitude = np.abs(self.x)
        self.largest_x = float(magnitude.max())
        primal: Numbers = float(magnitude.sum()) / len(magnitude) + 1e-3 * tau
        dual: Numbers = float(np.abs(self.z).sum()) / max(len(self.z), 1) + 1e-3 * tau
        whole, row_units = primal * dual, dual
        self._extent = whole
        if self.careful:
            sizes = np.concatenate((np.abs(self.x), self.magnitudes(self.z, dual=True))) / tau
            self._sizes = np.maximum(sizes, np.maximum(0.1 * self._sizes, 1e-2 * min(whole / tau**2, 1.0) ** 0.5))
            primal, dual = tau * self._sizes[: program.size], tau * self._sizes[program.size :]
            images = self.entry_sizes @ primal
            whole, row_units = (
                float(dual[count:] @ images + tau * np.abs(self.gradient) @ primal) / program.size,
                dual[count:],
            )
            whole = whole or self.gap
        self._strictness = np.empty(program.size + self.system.height)
        self._strictness[: program.size], self._strictness[program.size :] = primal, row_units
        units = whole / self._strictness**2
        units[program.size :] *= -1
        for part, residual in (
            (slice(program.size), primal * self.dual_residual),
            (slice(program.size, None), dual * self.primal_residual),
        ):
            self._strictness[part] /= max(SOLVE_ACCURACY * max(largest(residual), 1e-3 * self.mu), 1e-14 * whole)
        return units

    @cached_property
    def entry_sizes(self) -> Explicit:
        return abs(self._A)

    def magnitudes(self, vector: Array, dual: bool) -> Array:
        """For s or z: the size beside which an error in each entry is to be judged."""
        sizes = np.abs(vector)
        for cone, span, part in self.parts(vector):
            sizes[span] = cone.magnitudes(part, dual).ravel()
        return sizes

    def _solve(self, top: Array, bottom: Array, solve: Callable[[Array, Array], tuple[Array, float]]) -> Array:
        """dx above dz, with ∇²f dx − Gᵀdz = top and G dx + D dz = bottom."""
        program, count = self.program, self.program.bounds
        pull = bottom[:count] * self._stiffness
        rhs = np.concatenate((top + self._onto_columns(program.signs * pull), bottom[count:]))
        solution, self.miss = solve(rhs, self._strictness)
        dx = solution[: program.size]
        on_bounds = pull - program.signs * dx[program.bounded] * self._stiffness
        return np.concatenate((dx, on_bounds, -solution[program.size :]))

    def _slack_move(self, wanted: Array, dx: Array, dz: Array, share: float, dtau: float) -> Array:
        ds, count = wanted.copy(), len(self._give)
        ds[:count] -= self._give * dz[:count]
        image = None
        for cone, span, part in self.parts(dz):
            if cone.congruent:  # a product with this D loses more digits than one with G
                image = self.forward(dx) + dtau * self.program.offset if image is None else image
                ds[span] = image[span] + share * self.primal_residual[span]
            else:
                ds[span] -= cone.apply(part).ravel()
        return ds

    def _direction(self, share: float, wanted: Array, wanted_kappa: float, own: Array) -> Move:
        """The move that removes `share` of the residuals, with ds + D dz = wanted. `own` solves for (0, wanted)."""
        (work, fall), extra = self._works, float(self._residual @ own)
        growth = (wanted_kappa + float(self.z @ wanted) + extra + share * (work + self.gap)) / (
            self.gap - work - 2 * fall
        )
        factors = np.array([share + growth, 2 * growth, growth])
        both = factors @ self._basis + own
        dx, dz = both[: len(self.x)], both[len(self.x) :]
        dtau = growth * self.tau
        ds = self._slack_move(wanted, dx, dz, share, dtau)
        return Move(dx, ds, dz, dtau, wanted_kappa / self.tau - growth * self.kappa)

    def longest_step(self, move: Move, limit: float = 1.0) -> float:
        signed = self.program.signed
        worst = min(-1 / limit, move.tau / self.tau, move.kappa / self.kappa)
        if signed:
            worst = min(worst, (move.s[:signed] / self.s[:signed]).min(), (move.z[:signed] / self.z[:signed]).min())
        length = -1 / float(worst)
        for cone, _, ds, dz in self.parts(move.s, move.z):
            length = cone.longest_step(ds, dz, length)
        return length

    def _corrector(self, predictor: Move, centring: float) -> Move:
        mu, signed, wanted = centring * self.mu, self.program.signed, -self.s
        wanted[:signed] += (mu - predictor.s[:signed] * predictor.z[:signed]) / self.z[:signed]
        for cone, span, ds, dz in self.parts(predictor.s, predictor.z):
            wanted[span] += cone.target(mu, ds, dz).ravel()
        wanted_kappa = mu - self.tau * self.kappa - predictor.tau * predictor.kappa
        return self._direction(
            1 - centring, wanted, wanted_kappa, self._solve(self._no_push, wanted, self.system.solve)
        )

    def _advance(self) -> bool:
        predictor = self._direction(1.0, -self.s, -self.tau * self.kappa, self._descent)
        reach = self.longest_step(predictor)
        centring = (1 - reach) ** 3
        move = self._corrector(predictor, centring)
        # Near the edge of a large matrix cone, centrality is soon lost and slow to regain.
        fraction = 0.9 + 0.09 * reach if any(cone.congruent for cone in self.program.cones) else 0.99
        fraction = fraction if self.program.cones else min(max(reach, fraction), 0.9995)
        length = fraction * self.longest_step(move, 1 / fraction)
        if length < max(0.1, 0.5 * reach):  # the second-order term misleads where the predictor's own step was short
            other = self._corrector(Move(0 * self.x, 0 * self.s, 0 * self.z), other_centring := max(centring, 0.3))
            if (other_length := fraction * self.longest_step(other, 1 / fraction)) > length:
                move, length, centring = other, other_length, other_centring
        for _ in range(self._extra_correctors):
            if length > 0.9 or (better := self._recentred(move, length, centring)) is None:
                break
            move, length = better
        if self.program.losses:
            length = self._trusted(move, length)
        self.length = length
        if not length > 1e-8:
            return False
        self.x, self.s, self.z = self.x + length * move.x, self.s + length * move.s, self.z + length * move.z
        self.tau, self.kappa = self.tau + length * move.tau, self.kappa + length * move.kappa
        return True

    def _recentred(self, move: Move, length: float, centring: float) -> tuple[Move, float] | None:
        """Gondzio's corrector: push the products that would end a longer step back towards μ, if that lengthens it."""
        signed, further, mu = self.program.signed, min(1.5 * length + 0.2, 1.0), max(centring, 0.01) * self.mu
        products = (self.s[:signed] + further * move.s[:signed]) * (self.z[:signed] + further * move.z[:signed])
        wanted = np.zeros(len(self.s))
        wanted[:signed] = np.maximum(np.clip(products, 0.1 * mu, 10 * mu) - products, -10 * mu) / self.z[:signed]
        product = (self.tau + further * move.tau) * (self.kappa + further * move.kappa)
        wanted_kappa = max(min(max(product, 0.1 * mu), 10 * mu) - product, -10 * mu)
        extra = self._direction(0.0, wanted, wanted_kappa, self._solve(self._no_push, wanted, self.system.solve))
        move = Move(*map(add, move, extra))
        longer = 0.99 * self.longest_step(move, 1 / 0.99)
        return (move, longer) if longer > 1.02 * length else None

    def _trusted(self, move: Move, length: float) -> float:
        """Shorten the step until the losses' gradients stay near what their Hessians predict."""
        allowed = max(np.abs(self.dual_residual).max(), np.sqrt(self.mu * self.tau) * 1e-3)
        while length > 1e-8:
            tau = self.tau + length * move.tau
            change = (self.x + length * move.x) / tau - self.point
            predicted = self._curvature * change + (0.0 if self.program.P is None else self.program.P @ change)
            for places, blocks in zip(self.system.pattern.blocks, self._blocks, strict=True):
                predicted[places] += (blocks @ change[places][:, :, None])[:, :, 0]
            surprise = self.program.gradient(self.point + change) - self.gradient - predicted
            if np.abs(surprise).max() <= 0.5 * max(np.abs(predicted).max(), length * allowed / tau):
                break
            length *= 0.6
        return length

    def _restart(self) -> bool:
        """Mehrotra's start: take the whole Newton step, and then shift s and z back inside by as much as it needs."""
        program = self.program
        if program.losses or not all(cone.symmetric for cone in program.cones):
            return False
        dx, dz = np.split(self.correction + self._descent, [program.size])
        if program.degree and largest(dx) > 1e6 * (1 + largest(program.offset)):  # along a chain it overshoots wildly
            return False
        s, z, still = self.s + self._slack_move(-self.s, dx, dz, 1.0, 0.0), self.z + dz, 0 * dz
        if program.degree and not program.cones:
            for new, old in ((s[: program.signed], self.s), (z[: program.signed], self.z)):
                # A shift by the worst entry would start all the others far too deep inside.
                sizes = np.abs(new) / old[: program.signed]
                new[:] = old[: program.signed] * (sizes + max(np.sqrt(sizes @ sizes / len(sizes)), 1.0))
            self.kappa = float(s @ z) / program.degree
        elif program.degree:
            s = s + 1.5 / self.longest_step(Move(dx, s, still), 1e3) * self.s
            z = z + 1.5 / self.longest_step(Move(dx, still, z), 1e3) * self.z
            product = float(s @ z)
            if not 0 < product < np.inf:
                return False
            s, z = s + 0.5 * product / (z @ self.s) * self.s, z + 0.5 * product / (s @ self.z) * self.z
            self.kappa = float(s @ z) / program.degree
        else:
            self.kappa = 1 + abs(float(self.gradient @ dx))
        self.x, self.s, self.z = self.x + dx, s, z
        return True

    def relative_gaps(self, tol: float, aim: float) -> tuple[float, float]:
        """Beside the objective; and beside a size that stands in for it if that is about zero, so never larger."""
        program = self.program
        if program.is_constant:  # any feasible point is optimal
            return (largest(self.primal_residual) / self.tau * tol,) * 2
        gap, value = self.gap / self.tau**2, program.value(self.point)
        size, rounding = min(abs(value), max(abs(value - program.constant), 1.0)), 1e-14 / tol / aim
        if size >= rounding:
            return gap / size, gap / size
        terms = float(np.abs(self.gradient) @ np.abs(self.point)) + abs(program.constant)
        return gap / max(size, rounding * min(max(terms, 1e-7), 1.0)), gap / rounding

    def corrected(self) -> tuple[Array, Array, Array]:
        """(x, s, z)/τ, moved as far towards meeting the equations exactly as the cones allow."""
        dx, dz = self.correction[: len(self.x)], self.correction[len(self.x) :]
        move = Move(dx, self._slack_move(np.zeros(len(dz)), dx, dz, 1.0, 0.0), dz)
        length = 0.9999 * self.longest_step(move, 1 / 0.9999)
        x, s, z = (
            (now + length * step) / self.tau for now, step in zip((self.x, self.s, self.z), move[:3], strict=True)
        )
        return x, s, z
