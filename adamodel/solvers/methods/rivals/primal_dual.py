"""The rivals for f + g + h∘A. As in adaPDM, the dual stepsize is σ = t²γ."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from math import inf, sqrt

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.methods.rivals.linesearch import accepted
from adamodel.solvers.methods.stepsizes import LARGEST_STEPSIZE, shortened
from adamodel.solvers.split import Point, SplitForm

SAFETY = 0.99  # the condition γσ‖A‖² + γL/2 < 1 is strict
DESCENT = 0.95  # the δ in Malitsky and Pock's linesearch

# From x, ∇f(x) and Aᵀy⁺: the next x, and the origin that gives its subgradient of g, as in Point.
PrimalStep = Callable[[Array, Array, Array], tuple[Array, Array]]


def constant_stepsizes(lipschitz: float, norm: float, t: float | None) -> tuple[float, float]:
    """γ and t for CV and PDHG. Without a given t, by the heuristic of the paper's experiments."""
    if norm == 0:
        return 1 / lipschitz if lipschitz else inf, t or 1.0
    if t is not None:
        return 2 * SAFETY / (lipschitz / 2 + sqrt(lipschitz**2 / 4 + 4 * SAFETY * (t * norm) ** 2)), t
    alpha = 1.0 if norm > 5 * lipschitz else 100 * norm / lipschitz
    gamma, sigma = 1 / (lipschitz / 2 + norm / alpha), SAFETY / (alpha * norm)
    return gamma, sqrt(sigma / gamma)


def _dual_step(split: SplitForm, y: Array, Ax: Array, sigma: float) -> tuple[Array, Array]:
    """y⁺ = prox_{σh*}(y + σAx) by Moreau's identity, and the z with y⁺ ∈ ∂h(z)."""
    ahead = y / sigma + Ax
    z = split.h.prox(ahead, 1 / sigma)
    return sigma * (ahead - z), z


def _constant_steps(split: SplitForm, x: Array, y: Array, gamma: float, t: float, step: PrimalStep) -> Iterator[Point]:
    Ax_before = split.forward(x)
    x = step(x, split.f.gradient(x), split.adjoint(y))[0]
    gradient, Ax = split.f.gradient(x), split.forward(x)
    while True:
        y, z = _dual_step(split, y, 2 * Ax - Ax_before, t * t * gamma)
        Aty = split.adjoint(y)
        x, origin = step(x, gradient, Aty)
        gradient, Ax_before, Ax = split.f.gradient(x), Ax, split.forward(x)
        yield Point(x, origin, gamma, gradient, y, z, Ax, Aty)


def condat_vu(split: SplitForm, x: Array, y: Array, gamma: float, t: float) -> Iterator[Point]:
    """CV: the steps of adaPDM with constant stepsizes."""

    def step(x: Array, gradient: Array, Aty: Array) -> tuple[Array, Array]:
        forward = x - gamma * (gradient + Aty)
        return split.g.prox(forward, gamma), forward

    return _constant_steps(split, x, y, gamma, t, step)


def folds_into_prox(split: SplitForm) -> bool:
    """Whether f + g has a prox: f is a sum of squares of single unknowns, equally curved where g ties them."""
    f = split.f
    if f.Q is not None or f.B is not None:
        return False
    return f.curvature is None or np.allclose(split.g.row_means(f.curvature), f.curvature, rtol=1e-12, atol=0)


def pdhg(split: SplitForm, x: Array, y: Array, gamma: float, t: float) -> Iterator[Point]:
    """Chambolle and Pock's method, which takes the prox of f + g and no gradient step."""
    if split.f.curvature is None:
        return condat_vu(split, x, y, gamma, t)
    # The prox of f + g is that of g in the metric I + γ∇²f, which a change of variables makes Euclidean.
    metric = 1 + gamma * split.f.curvature
    units = 1 / np.sqrt(metric)
    g = split.g.rescaled(units, 1.0)

    def step(x: Array, gradient: Array, Aty: Array) -> tuple[Array, Array]:
        forward = (x - gamma * (gradient + Aty) / metric) / units
        inner = g.prox(forward, gamma)
        return units * inner, units * inner + (forward - inner) / units

    return _constant_steps(split, x, y, gamma, t, step)


def malitsky_pock(split: SplitForm, x: Array, y: Array, gamma: float, t: float) -> Iterator[Point]:
    """MP-ls: Malitsky and Pock's Algorithm 4, with x and y exchanged so that the linesearch covers f."""
    f, g = split.f, split.g
    value, gradient, Ax, Aty, theta = f.value(x), f.gradient(x), split.forward(x), split.adjoint(y), 1.0
    while True:
        y, z = _dual_step(split, y, Ax, t * t * gamma)
        Aty_before, Aty = Aty, split.adjoint(y)
        trial = min(gamma * sqrt(1 + theta), LARGEST_STEPSIZE)
        while True:
            theta = trial / gamma
            forward = x - trial * (gradient + Aty + theta * (Aty - Aty_before))
            x_next = g.prox(forward, trial)
            Ax_next = split.forward(x_next)
            step, image = x_next - x, t * trial * (Ax_next - Ax)
            allowance = float(DESCENT * (step @ step) - image @ image) / (2 * trial)
            if (found := accepted(f, x, value, gradient, x_next, allowance)) is not None:
                break
            trial = shortened(trial, 0.5)
        x, Ax, gamma, (value, gradient) = x_next, Ax_next, trial, found
        yield Point(x, forward, gamma, gradient, y, z, Ax, Aty)
