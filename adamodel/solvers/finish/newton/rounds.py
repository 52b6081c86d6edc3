"""Rounds of the proximal method of multipliers: Newton steps on one side, then a multiplier update."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from math import inf, isfinite, sqrt
from typing import Any

from adamodel._typing import Array
from adamodel.oracles.blocks import BlockCurvature
from adamodel.solvers.finish.newton.search import line_search
from adamodel.solvers.finish.newton.sides import Side
from adamodel.solvers.finish.protocol import Finish, Found
from adamodel.solvers.linsys.iterative import IterativeSystem
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point

FIRST_PENALTY, LARGEST_PENALTY = 20.0, 1e9
STIFF_PENALTY = 1e4  # for a start that is near the answer
INNER_ACCURACY = 0.3  # of the change that the round makes to the multipliers
LONGEST_STEP = 30.0  # beside the size of the unknown; the line search may go further
SOLVE_ACCURACY = 0.03  # of a system that is solved by iteration
MOST_STEPS = 40  # in one round
PROXIMAL_WEIGHT = 0.1  # of the pull towards the round's start, over the penalty


def _norm(values: Array) -> float:
    return sqrt(values @ values)


class Subproblem:
    """The augmented Lagrangian for fixed multipliers, and the current point on it."""

    def __init__(self, side: Side, u: Array, p: Array, q: Array, sigma: float, rho: float) -> None:
        self.side, self.anchor, self.p, self.q, self.sigma, self.rho = side, u, p, q, sigma, rho
        f = side.f
        self._curvature = rho if f.curvature is None else rho + f.curvature
        self._derived: list[BlockCurvature] = []
        self._derived_at: Array | None = None
        self.u, self.own_input, self.mapped_input = u, p + sigma * u, q + sigma * side.M.forward(u)
        self.has_own, self.has_mapped = not side.is_primal or bool(side.own.function.blocks), len(q) > 0
        self.quadratic_gradient = f.quadratic_gradient(u)  # of f without its losses, plus the proximal term
        self.image: Any = None if f.B is None else f.image(u)
        self.loss_gradient: Any = None if f.losses is None else f.losses.gradient(f.image(u))
        self.own, self.mapped = side.own(self.own_input, sigma), side.mapped(self.mapped_input, sigma)
        self._find_gradient()

    def _find_gradient(self) -> None:
        gradient, B = self.quadratic_gradient + self.own[0], self.side.f.B
        if self.has_mapped:
            gradient += self.side.M.adjoint(self.mapped[0])
        self.gradient = gradient if B is None else gradient + B.adjoint(self.loss_gradient)

    def progress(self, weight: float) -> float:
        """The residual that the round would leave if it were solved exactly, in the units of the gradient."""
        p, q, u = self.own[0] - self.p, self.mapped[0] - self.q, self.u - self.anchor
        return sqrt((weight / self.sigma) ** 2 * (p @ p + q @ q) + self.rho**2 * (u @ u))

    def _derivatives(self) -> list[BlockCurvature]:
        """Of the two multiplier maps, found once for each point."""
        if self._derived_at is not self.u:
            self._derived_at, self._derived = self.u, [self.side.own.derivative(self.own[1], self.sigma)]
            if self.has_mapped:
                self._derived.append(self.side.mapped.derivative(self.mapped[1], self.sigma))
        return self._derived

    def _newton_direction(self, derivatives: list[BlockCurvature], gradient: Array) -> Array:
        (own, *weights), losses = derivatives, self.side.f.losses
        if losses is not None:
            weights.append(losses.hessian(self.image))
        own = BlockCurvature(own.diagonal + self._curvature, own.extras)
        return self.side.system.solve(own, weights, -gradient, SOLVE_ACCURACY)

    def has_lost_activity(self, last: Subproblem) -> bool:
        """A larger penalty magnifies what the last round left, which can push entries off their kinks."""
        pairs = zip(self._derivatives(), last._derived, strict=True)
        return any(((now.diagonal == 0) & (then.diagonal > 0)).any() for now, then in pairs)

    def forecast(self) -> Array:
        """Where the next round would end if every entry stayed as active as in this one's last step."""
        change = self._derived[0].apply(self.own[0] - self.p)
        if self.has_mapped:
            change = change + self.side.M.adjoint(self._derived[1].apply(self.mapped[0] - self.q))
        return self.u + self._newton_direction(self._derived, self.gradient + change / self.sigma)

    def step(self) -> bool:
        """Take a Newton step. False if rounding leaves no descent."""
        side, f, sigma, curvature = self.side, self.side.f, self.sigma, self._curvature
        direction = self._newton_direction(self._derivatives(), self.gradient)
        # Before any constraint is active the step is huge, and so far out a prox by iteration is slow or fails.
        if (stretch := _norm(direction) / (_norm(self.u) + sqrt(len(direction)))) > LONGEST_STEP:
            direction = direction * (LONGEST_STEP / stretch)
        first_slope = float(self.gradient @ direction)
        if not first_slope < 0:
            return False

        mapped_move = side.M.forward(direction)
        image_move: Any = None if f.B is None else f.B.forward(direction)
        gradient_move = curvature * direction if f.Q is None else curvature * direction + f.Q.forward(direction)
        level, rise = float(self.quadratic_gradient @ direction), float(gradient_move @ direction)

        def slope(length: float) -> tuple[float, Any]:
            own_input, own, mapped_input, mapped = self.own_input, self.own, self.mapped_input, self.mapped
            total, image, loss_gradient = level + length * rise, None, None
            if self.has_own:
                own_input = own_input + (sigma * length) * direction
                own = side.own(own_input, sigma)
                total += own[0] @ direction
            if self.has_mapped:
                mapped_input = mapped_input + (sigma * length) * mapped_move
                mapped = side.mapped(mapped_input, sigma)
                total += mapped[0] @ mapped_move
            if f.losses is not None:
                image = self.image + length * image_move
                loss_gradient = f.losses.gradient(image)
                total += loss_gradient @ image_move
            return float(total), (own_input, own, mapped_input, mapped, image, loss_gradient)

        length, state = line_search(slope, first_slope)
        if state is None:
            return False
        self.own_input, self.own, self.mapped_input, self.mapped, self.image, self.loss_gradient = state
        self.u, self.quadratic_gradient = self.u + length * direction, self.quadratic_gradient + length * gradient_move
        if not self.has_own:
            self.own = side.own(sigma * self.u, sigma)
        self._find_gradient()
        return length * _norm(direction) > 1e-16 * _norm(self.u)


class Multipliers(Finish):
    """The method on one side, as the driver sees it."""

    name = "newton"

    def __init__(self, side: Side) -> None:
        self.side, self.factors = side, not isinstance(side.system, IterativeSystem)

    def microseconds(self) -> float:
        return self.side.microseconds()

    def run(self, start: Point, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        return rounds(self.side, start, monitor, STIFF_PENALTY if self.is_near else FIRST_PENALTY)


class Completion(Multipliers):
    """Finds the multipliers of a given x, and gives up if x has to move."""

    def run(self, start: Point, monitor: Monitor, measure: Callable[[Point], float], tol: float) -> Iterator[Found]:
        return islice(rounds(self.side, start, monitor, STIFF_PENALTY, leash=1e-2), 6)


def rounds(
    side: Side, start: Point, monitor: Monitor, penalty: float = FIRST_PENALTY, leash: float = inf
) -> Iterator[Found]:
    """Yield the point after each round, and the Newton steps that the round took.

    It gives up once the unknown is further from its start than `leash` times its size.
    """
    u, p, q = side.start(start)
    last: Subproblem | None = None
    origin, leash = u, leash * _norm(u)
    weight, ceiling, gentleness = 1.0, LARGEST_PENALTY, penalty
    while True:
        sizes = sqrt(p @ p + q @ q), _norm(u)
        if min(sizes) > 0 and isfinite(max(sizes)):
            weight = min(max(sizes[0] / sizes[1], 1e-6), 1e6)
        problem = Subproblem(side, u, p, q, penalty * weight, PROXIMAL_WEIGHT * weight / gentleness)
        if foreseen := last is not None and problem.has_lost_activity(last):
            assert last is not None
            monitor.check_time(side.system.microseconds)
            monitor.polish_iterations += 1
            ahead = Subproblem(side, last.forecast(), p, q, problem.sigma, problem.rho)
            problem = min(problem, ahead, key=lambda start: _norm(start.gradient))
        steps, stuck, before = 0, False, _norm(problem.gradient)
        while steps < MOST_STEPS:
            monitor.check_time(side.system.microseconds)
            steps += 1
            monitor.polish_iterations += 1
            stuck = not problem.step()
            if leash < inf and _norm(problem.u - origin) > leash:
                return
            size = _norm(problem.gradient)
            noise = 1e-15 * (problem.sigma * _norm(problem.u) + sizes[0])
            stuck = stuck or (size <= 10 * noise and size > 0.5 * before)
            if stuck or size <= max(INNER_ACCURACY * problem.progress(weight), noise):
                break
            before = size
        yield Found(side.point(problem.u, problem.own, problem.mapped, problem.sigma), steps + foreseen)
        u, last = problem.u, problem if steps < MOST_STEPS else None
        if steps < MOST_STEPS:
            p, q = problem.own[0], problem.mapped[0]
        growth = 10 if steps <= 2 else 5 if steps <= 6 else 3 if steps < MOST_STEPS else 0.3
        gentleness = min(gentleness * growth, 1e13)
        # Once rounding in the multipliers, which grows with σ, is all that is left, σ must come down.
        if problem.progress(weight) < size < 100 * noise:
            ceiling = max(penalty / 10, 100.0)
        elif size < 0.01 * problem.progress(weight):
            ceiling = min(10 * ceiling, LARGEST_PENALTY)
        penalty = min(penalty * growth, ceiling)
