"""adaPGM, the adaptive proximal gradient method for f + g (Algorithm 2.1 of arXiv 2301.04431)."""

from __future__ import annotations

from collections.abc import Iterator

from adamodel._typing import Array
from adamodel.solvers.methods.stepsizes import (
    LARGEST_STEPSIZE,
    Rule,
    local_estimates,
    overflowed,
    paper_rule,
    shortened,
)
from adamodel.solvers.split import Point, SplitForm


def adapgm(split: SplitForm, x: Array, gamma: float, rule: Rule = paper_rule) -> Iterator[Point]:
    """Yield x⁰, x¹, … from x = x⁻¹ and gamma = γ₀ = γ₋₁. `rho` is the paper's ρₖ = γₖ/γₖ₋₁."""
    f, g = split.f, split.g
    gradient, rho = f.gradient(x), 1.0
    while True:
        # Step 2: xᵏ⁺¹ = prox_{γg}(xᵏ − γ∇f(xᵏ)).
        forward = x - gamma * gradient
        x_next = g.prox(forward, gamma)
        gradient_next = f.gradient(x_next)
        curvature, lipschitz_squared = local_estimates(x_next - x, gradient_next - gradient, gamma)  # γℓ and (γL)²
        if overflowed(lipschitz_squared):  # only floating point needs this, and the theory allows a shorter step
            gamma, rho = shortened(gamma), rho * (shortened(gamma) / gamma)
            continue
        yield Point(x_next, forward, gamma, gradient_next)

        # Step 1: the next stepsize, from how much the gradient changed along the last step.
        rho = min(rule(curvature, lipschitz_squared, rho), LARGEST_STEPSIZE / gamma)
        x, gradient, gamma = x_next, gradient_next, rho * gamma
