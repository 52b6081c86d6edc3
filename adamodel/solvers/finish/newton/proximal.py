"""The proximal Newton method, for f + g with a piecewise linear g and few unknowns.

Each step minimizes g plus a quadratic model of f. The search for the right kinks then runs on a small dense matrix,
where the method of multipliers would pass over the data for each guess.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import BlockCurvature
from adamodel.solvers.finish.newton.faces import Faces
from adamodel.solvers.finish.newton.search import line_search
from adamodel.solvers.finish.protocol import Finish, Found
from adamodel.solvers.linsys.dense import DenseSystem
from adamodel.solvers.linsys.system import LARGEST_DENSE, MICROSECONDS_PER_BLOCKED_OPERATION
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point, SplitForm

MODEL_ACCURACY = 0.02  # the factor by which a step lowers the residual of its model
DAMPING = 1e-3  # the ridge on the Hessian, as a share of the residual over the size of x
MOST_FACTORIZATIONS = 60  # for one model


class ProximalNewton(Finish):
    name = "newton"

    @staticmethod
    def applies(split: SplitForm) -> bool:
        f = split.f
        operators = [operator for operator in (f.B, f.Q) if operator is not None]
        fits = f.size <= LARGEST_DENSE / 2 and DenseSystem.applies(f.size, operators)
        return not split.has_h and f.is_curved and fits and Faces.describe(split.g)

    def __init__(self, split: SplitForm) -> None:
        f = self.f = split.f
        self.faces = Faces(split.g)
        self.system = DenseSystem(f.size, [] if f.B is None else [f.B], f.Q, f.losses.blocks if f.losses else [])
        self.most_steps = 2 if split.f.is_quadratic else 4

    def microseconds(self) -> float:
        """The predicted price of a step."""
        free = self.f.size / 2
        factorizations = 8 * (30 + 4e-3 * free**2 + MICROSECONDS_PER_BLOCKED_OPERATION * free**3 / 3)
        return 100 + self.system.matrix_microseconds / 2 + 2 * self.f.microseconds() + factorizations

    def run(self, start: Point, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        """Yield the point after each step."""
        f, faces, point = self.f, self.faces, start
        while faces.factorizations < 5 * MOST_FACTORIZATIONS:
            monitor.polish_iterations += 1
            x, gradient = point.x, point.gradient
            end = faces.minimize(
                self._hessian(point), gradient, x, MODEL_ACCURACY, MOST_FACTORIZATIONS, monitor.check_time
            )
            if (reached := self._towards(x, gradient, end)) is None:
                return
            x, gradient = reached, f.gradient(reached)
            least, most = faces.subgradients(x)
            point = Point(x, x + np.minimum(np.maximum(-gradient, least), most), 1.0, gradient)
            yield Found(point, 1)

    def _hessian(self, point: Point) -> Array:
        """With a ridge that vanishes with the residual, since the data may have dependent columns."""
        f = self.f
        own = BlockCurvature(np.zeros(f.size) if f.curvature is None else f.curvature)
        hessian = self.system.matrix(own, [] if f.losses is None else [f.losses.hessian(f.image(point.x))])
        ridge = DAMPING * point.residual_norm() / max(float(np.linalg.norm(point.x)), 1.0)
        diagonal = hessian.ravel()[:: f.size + 1]
        diagonal += ridge + 1e-12 * diagonal
        return hessian

    def _towards(self, x: Array, gradient: Array, end: Array) -> Array | None:
        """A good point between x and `end`, with g replaced by its chord, which lies above it."""
        f, direction, rise = self.f, end - x, self.faces.rise(x, end)
        first_slope = float(gradient @ direction) + rise
        if not first_slope < 0:
            return None
        if f.is_quadratic:
            return end
        assert f.losses is not None
        losses, image, level = f.losses, f.image(x), float(f.quadratic_gradient(x) @ direction) + rise
        move, climb = f.image(end) - image, float(f.quadratic_gradient(end) @ direction) + rise - level

        def slope(length: float) -> tuple[float, float]:
            return level + length * climb + float(losses.gradient(image + length * move) @ move), length

        length = line_search(slope, first_slope, longest=1.0)[0]
        if length in (0, 1):
            return end if length else None
        return np.minimum(np.maximum(x + length * direction, self.faces.lower), self.faces.upper)
