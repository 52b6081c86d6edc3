"""Stepsize rules for adaPGM, and the first stepsize.

With Δx and Δ∇f the last changes, the paper's local estimates are ℓ = ⟨Δ∇f, Δx⟩/‖Δx‖², L = ‖Δ∇f‖/‖Δx‖ and c = L²/ℓ.
A rule takes γℓ, (γL)² and ρ = γ/γ₋, and gives the factor from γ to the next stepsize. No rule divides by ℓ.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite, sqrt

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.split import SplitForm

Rule = Callable[[float, float, float], float]
LARGEST_STEPSIZE = 1e100  # on an unbounded problem the stepsize would otherwise overflow


def local_estimates(step: Array, change: Array, stepsize: float) -> tuple[float, float]:
    """γℓ and (γL)² from Δx and Δ∇f, with 0/0 = 0."""
    length = float(step @ step)
    if length == 0:
        return 0.0, 0.0
    return stepsize * float(change @ step) / length, stepsize * stepsize * float(change @ change) / length


def inverse_root(value: float) -> float:
    """1/√[value]₊."""
    return 1 / sqrt(value) if value > 0 else inf


def paper_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """min{√(1 + ρ), 1/(2√[δ]₊)}, with δ = γℓ(γc − 1)."""
    return min(sqrt(1 + ratio), 0.5 * inverse_root(lipschitz_squared - curvature))


def later_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """The rule of arXiv 2311.18431 with (q, r) = (3/2, 3/4)."""
    return min(sqrt(2 / 3 + ratio), inverse_root(2 * lipschitz_squared - curvature - 1))


def first_stepsize(split: SplitForm, x: Array, guess: float = 1.0) -> float:
    """The paper's initialization: 1/L between x and a trial step, taken again while it shrinks by much."""
    if not split.f.is_curved:
        return guess
    gradient = split.f.gradient(x)
    for _ in range(200):
        step = split.g.prox(x - guess * gradient, guess) - x
        estimate = sqrt(local_estimates(step, split.f.gradient(x + step) - gradient, 1.0)[1])
        if isfinite(estimate) and estimate * guess <= 10:
            return min(1 / estimate, 10 * guess) if estimate > 0 else guess
        # Far out on an exponential, 1/L is absurdly small, so shrink by at most a factor at a time.
        guess = max(1 / estimate, 1e-3 * guess) if isfinite(estimate) else 1e-3 * guess
        if not np.isfinite(gradient).all():
            break
    return guess
