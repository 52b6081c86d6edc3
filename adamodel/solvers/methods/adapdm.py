"""adaPDM and adaPDM+, the adaptive primal-dual methods (Algorithms 3.1 and 3.2 of arXiv 2301.04431).

adaPDM is adaPDM+ with η held at ‖A‖, so one generator is both. Steps are numbered as in Algorithm 3.1.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import hypot, inf, sqrt

from adamodel._typing import Array
from adamodel.solvers.methods.stepsizes import LARGEST_STEPSIZE, inverse_root, local_estimates, overflowed, shortened
from adamodel.solvers.split import Point, SplitForm

EPSILON, NU = 1e-8, 1.2  # the paper's ε and ν
SHRINK, BACKTRACK = 0.95, 2.0  # how adaPDM+ lowers η at each iteration, and raises it at each failed trial
ETA_FLOOR = 1e-6  # of η₀: while y stands still nothing else stops η from decaying


def largest_stepsize(t: float, eta: float) -> float:
    """1/(2νtη)."""
    return 1 / (2 * NU * t * eta) if eta > 0 else inf


def _next_stepsize(gamma: float, rho: float, delta: float, slack: float, t: float, eta: float, epsilon: float) -> float:
    """The three-way minimum of step 2. `slack` is 1 − 4ξ(1 + ε)²."""
    coupling = (t * eta * gamma) ** 2 * slack
    root = hypot(delta, sqrt(coupling))
    total = root + delta if delta >= 0 else coupling / (root - delta)  # root + δ cancels for δ < 0
    third = gamma * inverse_root(2 * (1 + epsilon) * total / slack)
    return min(gamma * sqrt(1 + rho), largest_stepsize(t, eta), third)


def adapdm(
    split: SplitForm, x: Array, y: Array, gamma: float, t: float, eta: float, linesearch: bool, epsilon: float = EPSILON
) -> Iterator[Point]:
    """Yield (x¹, y¹), (x², y²), … from x = x⁻¹, y = y⁰ and gamma = γ₀ = γ₋₁ ≤ 1/(2νtη).

    The dual stepsize is σ = t²γ. `eta` is ‖A‖, or with `linesearch` the first estimate η₀ of it.
    """
    f, g, h = split.f, split.g, split.h
    curved, eta_floor, rho = f.is_curved, ETA_FLOOR * eta, 1.0

    def primal_step(x: Array, gradient: Array, Aty: Array, gamma: float) -> tuple[Array, Array, Array, float]:
        """Step 4, x⁺ = prox_{γg}(x − γ∇f(x) − γAᵀy⁺), and from it the δ = γℓ(γc − 1) of the next step 1."""
        forward = x - gamma * (gradient + Aty)
        x_next = g.prox(forward, gamma)
        gradient_next = f.gradient(x_next)
        if not curved:
            return x_next, forward, gradient_next, 0.0
        curvature, lipschitz_squared = local_estimates(x_next - x, gradient_next - gradient, gamma)
        return x_next, forward, gradient_next, lipschitz_squared - curvature

    gradient, Ax_before, Aty = f.gradient(x), split.forward(x), split.adjoint(y)
    while overflowed((taken := primal_step(x, gradient, Aty, gamma))[-1]):
        gamma = shortened(gamma)
    x, _, gradient, delta = taken
    Ax = split.forward(x)
    while True:
        slack = 1 - 4 * (t * gamma * eta * (1 + epsilon)) ** 2  # with ξ = (tγη)² from step 1
        eta = max(SHRINK * eta, eta_floor) if linesearch else eta
        movement, ceiling = Ax - Ax_before, LARGEST_STEPSIZE
        while True:
            # Steps 2 and 3: the stepsizes, then y⁺ = prox_{σh*}(·) by Moreau's identity.
            gamma_next = min(_next_stepsize(gamma, rho, delta, slack, t, eta, epsilon), ceiling)
            sigma = t * t * gamma_next
            ahead = y / sigma + Ax + (gamma_next / gamma) * movement
            z = h.prox(ahead, 1 / sigma)
            y_next = sigma * (ahead - z)
            Aty_next = split.adjoint(y_next)
            if linesearch and _stretches_more(y_next - y, Aty_next - Aty, Aty, eta):
                eta *= BACKTRACK  # a failed trial has cost no gradient
            elif overflowed((taken := primal_step(x, gradient, Aty_next, gamma_next))[-1]):
                ceiling = shortened(gamma_next)  # only floating point needs this
            else:
                break
        x, forward, gradient, delta = taken
        rho, gamma, y, Aty = gamma_next / gamma, gamma_next, y_next, Aty_next
        Ax_before, Ax = Ax, split.forward(x)
        yield Point(x, forward, gamma, gradient, y, z, Ax, Aty, eta)


def _stretches_more(change: Array, image: Array, reference: Array, eta: float) -> bool:
    """Whether ‖AᵀΔy‖ > η‖Δy‖. AᵀΔy is a difference of products, so what is only their rounding does not count."""
    excess = float(image @ image) - eta * eta * float(change @ change)
    return excess > 0 and excess > 1e-30 * float(reference @ reference)
