"""What a finish can offer besides a point: a bound on the optimum, or a ray.

In floating point a proof is exact only for data that is a little different. Its `exactness` is how different: the
largest error in any of its equations, beside the terms of that same equation. So it is the same in any units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.solvers.split import Point

EXACT = 1e-11  # what a proof aims at
SETTLED = 1e-8  # what it may end at, once the finishes can do no better and show no sign of diverging
FORGIVEN = 0.1  # of the tolerance: constraints that miss each other by less, in the user's units too, are taken to meet
NOISE = 1e-13  # of a typical scaled size: an equation whose terms all tend to zero never gets below this
NOISE_LEVELS = (1e-4, 1e-7, 1e-10, 1e-13, 0.0)  # a ray is tried with its entries below each of these set to zero


def flaws(misses: Array, terms: Array, noise: Numbers = NOISE) -> Array:
    """The exactness of each equation."""
    return np.maximum(np.abs(misses) - noise, 0.0) / np.maximum(terms, 1e-300)


def largest(values: Array) -> float:
    return float(np.maximum.reduce(np.abs(values), axis=None, initial=0.0))


def gradient_noise(terms: Array, stiffness: Array, linear: Array | None) -> Array:
    """What may be left of a gradient. `stiffness` is its change when x doubles, by which x's rounding shows.

    Far enough out that rounding would swallow a linear cost, which may be all that shows the way down.
    """
    rounding = 1e-15 * stiffness
    if linear is not None and linear.any():
        rounding = np.minimum(rounding, 1e-10 * largest(linear))
    return NOISE * min(largest(terms), 1.0) + rounding


class Bracketed(Point):
    """A point whose s and y are only nearly subgradients, and which brings its own bound instead.

    `primal_flaw` is how exactly it shows that the constraints have a solution, and `bounds` are lower bounds on the
    optimum, each with its exactness.
    """

    __slots__ = ("bounds", "primal_flaw")
    bounds: list[tuple[float, float]]
    primal_flaw: float


@dataclass
class Conflict:
    """Aᵀy + s = 0, yet y·z + s·x ≤ −margin for every z in dom h and x in dom g. `terms` is the size of that sum."""

    y: Array
    s: Array
    margin: float
    terms: float


@dataclass
class Descent:
    """A direction along which the objective seems to fall without end."""

    direction: Array
