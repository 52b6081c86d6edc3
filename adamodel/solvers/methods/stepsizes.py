"""Stepsize rules for adaPGM, and the first stepsize.

With Δx and Δ∇f the last changes, the paper's local estimates are ℓ = ⟨Δ∇f, Δx⟩/‖Δx‖², L = ‖Δ∇f‖/‖Δx‖ and c = L²/ℓ.
A rule takes γℓ, (γL)² and ρ = γ/γ₋, and gives the factor from γ to the next stepsize. No rule divides by ℓ.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite, sqrt

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.monitor import Stop
from adamodel.solvers.split import SplitForm

Rule = Callable[[float, float, float], float]
LARGEST_STEPSIZE = 1e100  # on an unbounded problem the stepsize would otherwise overflow
SMALLEST_STEPSIZE = 1e-300


def local_estimates(step: Array, change: Array, stepsize: float) -> tuple[float, float]:
    """γℓ and (γL)² from Δx and Δ∇f, with 0/0 = 0."""
    length = float(step @ step)
    if length == 0:
        return 0.0, 0.0
    return stepsize * float(change @ step) / length, stepsize * stepsize * float(change @ change) / length


def overflowed(estimate: float) -> bool:
    """Whether a step went so far that its local estimate is NaN, or too large to compute with."""
    return not estimate < 1e300


def shortened(stepsize: float, factor: float = 0.1) -> float:
    """The stepsize with which to take a failed step again."""
    if not stepsize > SMALLEST_STEPSIZE:
        raise Stop("f or its gradient overflows however short the step, so rescale the data or start elsewhere")
    return factor * stepsize


def inverse_root(value: float) -> float:
    """1/√[value]₊."""
    return 1 / sqrt(value) if value > 0 else inf


def paper_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """min{√(1 + ρ), 1/(2√[δ]₊)}, with δ = γℓ(γc − 1)."""
    return min(sqrt(1 + ratio), 0.5 * inverse_root(lipschitz_squared - curvature))


def pi_rule(curvature: float, lipschitz_squared: float, ratio: float, pi: float) -> float:
    """min{√(1/π + ρ), 1/(2√[γℓ(γc − 2 + π) + 1 − π]₊)}, from the paper's remark on alternative stepsizes."""
    return min(sqrt(1 / pi + ratio), 0.5 * inverse_root(lipschitz_squared + (pi - 2) * curvature + 1 - pi))


def mm2020_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """min{√(1 + ρ), 1/(2γL)}: Malitsky and Mishchenko's first rule, which makes adaPGM-MM."""
    return min(sqrt(1 + ratio), 0.5 * inverse_root(lipschitz_squared))


def mm2023_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """min{√(2/3 + ρ), 1/√[2γ²L² − 1]₊}: their second rule, as the same remark gives it."""
    return min(sqrt(2 / 3 + ratio), inverse_root(2 * lipschitz_squared - 1))


def constant_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """The rule that makes PGM."""
    return 1.0


def later_rule(curvature: float, lipschitz_squared: float, ratio: float) -> float:
    """The rule of arXiv 2311.18431 with (q, r) = (3/2, 3/4)."""
    return min(sqrt(2 / 3 + ratio), inverse_root(2 * lipschitz_squared - curvature - 1))


RULES: dict[str, Callable[..., float]] = {"paper": paper_rule, "pi": pi_rule, "mm2023": mm2023_rule, "qr": later_rule}


def with_short_prehistory(rule: Rule) -> Rule:
    """`rule` for one run, with γ₋₁ ≤ γ₀ so small that γ₀√(1 + γ₀/γ₋₁) ≥ 1/(2L₀), as Section 2.1.1 suggests."""
    first = True

    def started(curvature: float, lipschitz_squared: float, ratio: float) -> float:
        nonlocal first
        if first and lipschitz_squared > 0:
            ratio = max(ratio, 0.25 / lipschitz_squared - 1)
        first = False
        return rule(curvature, lipschitz_squared, ratio)

    return started


def first_stepsize(split: SplitForm, x: Array, guess: float = 1.0, growth: float = 10.0) -> float:
    """The paper's initialization: 1/L between x and a trial step, taken again while it shrinks by much.

    The result is at most `growth` times the trial stepsize.
    """
    if not split.f.is_curved:
        return guess
    gradient = split.f.gradient(x)
    for _ in range(200):
        step = split.g.prox(x - guess * gradient, guess) - x
        estimate = sqrt(local_estimates(step, split.f.gradient(x + step) - gradient, 1.0)[1])
        if isfinite(estimate) and estimate * guess <= 10:
            return min(1 / estimate, growth * guess, LARGEST_STEPSIZE) if estimate > 0 else guess
        # Far out on an exponential, 1/L is absurdly small, so shrink by at most a factor at a time.
        guess = max(1 / estimate, 1e-3 * guess) if isfinite(estimate) else 1e-3 * guess
        if not np.isfinite(gradient).all():
            break
    return guess
