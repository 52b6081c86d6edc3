"""The rivals for f + g. PGM and adaPGM-MM differ from adaPGM only in the rule, and so are in `stepsizes`."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, sqrt

from adamodel._typing import Array
from adamodel.solvers.methods.rivals.linesearch import accepted
from adamodel.solvers.methods.stepsizes import (
    LARGEST_STEPSIZE,
    SMALLEST_STEPSIZE,
    local_estimates,
    overflowed,
    shortened,
)
from adamodel.solvers.split import Point, SplitForm

GROWTH = 1.5  # the paper's r, which it found best of 1, 1.5 and 2 on most problems
PHI, GRAAL_CEILING = 1.5, 1e6  # aGRAAL's φ and largest stepsize


def backtracking(split: SplitForm, x: Array, gamma: float) -> Iterator[Point]:
    """PGM-ls: halve γ until f lies below its quadratic model, and start the next search from rγ."""
    f, g = split.f, split.g
    value, gradient = f.value(x), f.gradient(x)
    while True:
        forward = x - gamma * gradient
        x_next = g.prox(forward, gamma)
        step = x_next - x
        if (found := accepted(f, x, value, gradient, x_next, float(step @ step) / (2 * gamma))) is None:
            gamma = shortened(gamma, 0.5)
            continue
        x, (value, gradient) = x_next, found
        yield Point(x, forward, gamma, gradient)
        gamma = min(GROWTH * gamma, LARGEST_STEPSIZE)


def nesterov(split: SplitForm, x: Array, gamma: float) -> Iterator[Point]:
    """Nesterov's acceleration with a constant stepsize, in the form known as FISTA."""
    f, g = split.f, split.g
    ahead, theta = x, 1.0
    while True:
        forward = ahead - gamma * f.gradient(ahead)
        x_next = g.prox(forward, gamma)
        counted = f.products
        gradient = f.gradient(x_next)
        f.products = counted  # only the stopping test needs this gradient, so it is not the method's work
        yield Point(x_next, forward, gamma, gradient)
        theta_next = (1 + sqrt(1 + 4 * theta * theta)) / 2
        ahead = x_next + (theta - 1) / theta_next * (x_next - x)
        x, theta = x_next, theta_next


def agraal(split: SplitForm, x: Array, gamma: float) -> Iterator[Point]:
    """Malitsky's adaptive golden ratio algorithm. It needs two points, so it opens with a proximal gradient step."""
    f, g = split.f, split.g
    gradient, average, gamma_before = f.gradient(x), x, None
    while True:
        forward = average - gamma * gradient
        x_next = g.prox(forward, gamma)
        gradient_next = f.gradient(x_next)
        lipschitz_squared = local_estimates(x_next - x, gradient_next - gradient, gamma)[1]
        if overflowed(lipschitz_squared):
            gamma = shortened(gamma)
            continue
        yield Point(x_next, forward, gamma, gradient_next)
        theta = 1.0 if gamma_before is None else PHI * gamma / gamma_before
        average = x_next if gamma_before is None else ((PHI - 1) * x_next + average) / PHI
        factor = min(1 / PHI + 1 / PHI**2, PHI * theta / (4 * lipschitz_squared) if lipschitz_squared else inf)
        gamma_before, gamma = gamma, min(max(factor * gamma, SMALLEST_STEPSIZE), GRAAL_CEILING)
        x, gradient = x_next, gradient_next
