"""What an iterate of the barrier proves about its program."""

from __future__ import annotations

from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.evidence import EXACT, NOISE, NOISE_LEVELS, Conflict, flaws, gradient_noise, largest
from adamodel.solvers.finish.barrier.path import Path


def _typical(values: Array) -> float:
    """An equation with no data of its own may have all its terms tend to zero. It then borrows a size."""
    return 0.1 * min(float(np.abs(values).sum()) / max(len(values), 1), 1e3)


class Proofs:
    def __init__(self, path: Path) -> None:
        self.path, self.program = path, path.program
        self.primal_flaw = inf  # the best so far: that there is a solution holds for every iterate, and so does a bound
        self._rough_flaw = 1e-6  # that a ray must beat to be worth refining
        self.bounds: list[tuple[float, float]] = []
        self._sizes, self._transposed_sizes = path.entry_sizes, path.entry_sizes.T
        self._curvature_sizes = None if self.program.P is None else abs(self.program.P)

    def _column_terms(self, z: Array) -> Array:
        program, sizes = self.program, self.path.magnitudes(z, dual=True)
        on_bounds = np.bincount(program.bounded, sizes[: program.bounds], program.size)
        return self._transposed_sizes @ sizes[program.bounds :] + on_bounds

    def record(self, x: Array, s: Array, z: Array) -> None:
        bound, primal_flaw, dual_flaw = self.bracket(x, s, z)
        self.primal_flaw = min(self.primal_flaw, primal_flaw)
        self.bounds.append((bound, dual_flaw))

    def bracket(self, x: Array, s: Array, z: Array) -> tuple[float, float, float]:
        """A lower bound, by weak duality at z; and the exactness with which x and z meet their equations."""
        path, program, magnitude = self.path, self.program, np.abs(x)
        image, gradient = path.forward(x) + program.offset, program.gradient(x)
        misses = image - s
        np.minimum(image[: program.signed], 0.0, out=misses[: program.signed])
        terms = np.concatenate((magnitude[program.bounded], self._sizes @ magnitude))
        terms += np.where(program.offset == 0, _typical(x), np.abs(program.offset)) + path.magnitudes(s, dual=False)
        primal_flaw = largest(flaws(misses, terms))

        residual = np.abs(gradient - path.adjoint(z))
        # The gradient of a square is a difference, which is no more exact than the rounding of x allows.
        stiff = program.hessian(x)[0] * magnitude
        if self._curvature_sizes is not None:
            stiff += self._curvature_sizes @ magnitude
        terms = (
            self._column_terms(z)
            + np.abs(gradient)
            + np.where(program.linear == 0, _typical(z), np.abs(program.linear))
        )
        errors, gains = flaws(residual, terms, gradient_noise(terms, stiff, program.linear)), residual * magnitude
        if len(curved := np.flatnonzero(program.curvature)):
            exact = 0.5 * residual[curved] ** 2 / program.curvature[curved]
            proved = curved[better := exact <= gains[curved] + 1e-16 * abs(program.value(x))]
            errors[proved], gains[proved] = 0.0, exact[better]
        bound = program.value(x) - float(z @ s) - abs(float(z @ (image - s))) - float(gains.sum())
        found = bound, primal_flaw, largest(errors)
        return found if np.isfinite(found).all() else (-inf, inf, inf)

    def conflict(self) -> Conflict | None:
        """A Farkas ray from z, if it holds one. An interior point has no zeros, so they are tried at several levels."""
        path, program = self.path, self.program
        whole, rough = path.z / largest(path.z[program.bounds :]), None
        for level in NOISE_LEVELS:
            z = whole * (np.abs(whole) > level)
            for cone, span, part in path.parts(whole):
                z[span] = cone.without_noise(part, level).ravel()
            # The bounds take up whatever has the right sign, unless it is only rounding.
            z[: program.bounds] = 0.0
            residual, terms = path.adjoint(z), self._column_terms(z)
            errors = flaws(residual, terms, 0.0)
            real = residual * (errors > 0.1 * EXACT)
            z[: program.bounds] = np.maximum(-program.signs * real[program.bounded], 0.0)
            errors[program.bounded[z[: program.bounds] > 0]] = 0.0
            margin, size = -float(program.offset @ z), float(np.abs(program.offset) @ np.abs(z))
            if largest(errors) <= 0.1 * EXACT and margin > max(100 * largest(errors), NOISE) * size:
                y, s = program.multipliers(z, with_costs=False)
                return Conflict(y, s, margin, size)
            if rough is None and not program.cones and largest(errors) < min(self._rough_flaw, 1e-2 * margin / size):
                rough, self._rough_flaw = z, 1e-2 * largest(errors)
        # A path can stall short of exactness. With no margin claimed, a ray counts only once it is refined and checked.
        return None if rough is None else Conflict(*program.multipliers(rough, with_costs=False), 0.0, 0.0)
