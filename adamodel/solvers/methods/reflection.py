"""The step of adaPDM with its stepsizes held, for a quadratic f.

With γ₊ = γ, the paper's steps 4 and 3 are

    x̄ = prox_{γg}(x − γ∇f − γAᵀy),    ȳ = prox_{σh*}(y + σA(2x̄ − x)),

and γ and σ may be diagonal. The separable part of f joins the prox of g. The rest, with Hessian Q, is treated as one
more dual block, which comes to taking its gradient at a running mean: w̄ = (w + τ(2x̄ − x))/(1 + τ). If
γ⁻¹ ⪰ AᵀσA + τQ, the step is firmly nonexpansive, so its reflection, which goes twice as far, is still nonexpansive.

A state is one array that holds x, y/σ and, if there is a Q, w. No state is ever written to.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from adamodel._typing import Array
from adamodel.linops.base import LinOp
from adamodel.oracles.blocks import BlockSum
from adamodel.solvers.methods.proxes import prox_in_place, remainder_in_place, tied
from adamodel.solvers.split import Point, SplitForm


class Steps(NamedTuple):
    gamma: Array
    sigma: Array
    tau: float
    typical: float  # of gamma


class Terms(NamedTuple):
    """What a step works on: ∇f(x) = linear + curvature · x + coupled(x), g, and h(Ax + offset). None is absent."""

    linear: Array | None
    curvature: Array | None
    coupled: Callable[[Array], Array] | None
    g: BlockSum
    h: BlockSum
    A: LinOp
    offset: Array | None = None


def terms_of(split: SplitForm, g: BlockSum, h: BlockSum) -> Terms:
    """`g` and `h` stand in for those of the split."""
    f, others = split.f, (g, h, split.A)
    linear, curvature, separable = f.linear, f.curvature, f.Q is None and f.B is None
    if curvature is None:
        return Terms(linear, None, None, *others) if separable else Terms(None, None, f.gradient, *others)
    means = tied(split.g, curvature)
    if means is not curvature and (np.abs(means - curvature) > 1e-13 * means).any():
        return Terms(None, None, f.gradient, *others)
    if f.center is not None:
        linear = -curvature * f.center if linear is None else linear - curvature * f.center
    rest = replace(f, linear=None, curvature=None, center=None)

    def coupled(x: Array) -> Array:
        gradient = rest.gradient(x)
        f.products, rest.products = f.products + rest.products, 0
        return gradient

    return Terms(linear, curvature, None if separable else coupled, *others)


class Reflection:
    """Gives (x̄, ȳ/σ, w̄) − state/2, since half the reflection takes fewer passes than all of it."""

    def __init__(self, terms: Terms, steps: Steps) -> None:
        self.terms, self.steps = terms, steps
        gamma, sigma = steps.gamma, steps.sigma
        self.x, self.y = slice(0, len(gamma)), slice(len(gamma), len(gamma) + len(sigma))
        self.w = slice(self.y.stop, None)
        self.shrink = None if terms.curvature is None else 1 / (1 + gamma * terms.curvature)
        self.step = gamma if self.shrink is None else gamma * self.shrink
        self.drift = None if terms.linear is None else -self.step * terms.linear
        self._quick: tuple[Any, ...] | None = None

    def state(self, x: Array, y: Array, w: Array) -> Array:
        return np.concatenate([x, y / self.steps.sigma] + ([] if self.terms.coupled is None else [w]))

    def length(self, state: Array, other: Array, factor: float) -> float:
        """Of state − factor · other, in the norm that the stepsizes define."""
        squares = daxpy(other, state.copy(), len(state), -factor)
        squares *= squares
        squares[self.x] /= self.steps.gamma
        return sqrt(squares[self.x].sum() + squares[self.y].dot(self.steps.sigma))

    def _descend(self, state: Array, pull: Array, out: Array) -> None:
        """Write the argument of the prox of g to `out`. `pull` is Aᵀy times the step."""
        x = state[self.x]
        np.subtract(x if self.shrink is None else np.multiply(x, self.shrink, out=out), pull, out=out)
        if self.drift is not None:
            out += self.drift
        if self.terms.coupled is not None:
            out -= self.step * self.terms.coupled(state[self.w])

    def _average(self, state: Array, half: Array) -> Array:
        if self.terms.coupled is not None:
            share = self.steps.tau / (1 + self.steps.tau)
            daxpy(half, np.multiply(state[self.w], 0.5 - share, out=half[self.w]), self.x.stop, 2 * share)
        return half

    def quickly(self, state: Array) -> Array:
        """Two products and about a dozen passes. The proxes need not be exact."""
        terms, half = self.terms, np.empty(len(state))
        if self._quick is None:
            back = terms.A.scaled(self.steps.sigma, self.step).adjoint
            self._quick = back, prox_in_place(terms.g, self.step), remainder_in_place(terms.h, 1 / self.steps.sigma)
        back, primal_prox, dual_prox = self._quick
        x, y, before = half[self.x], half[self.y], state[self.y]
        self._descend(state, back(before), x)
        primal_prox(x)
        daxpy(state, x, len(x), -0.5)
        if terms.offset is None:
            y[:] = before
        else:
            np.add(before, terms.offset, out=y)
        daxpy(terms.A.forward(x), y, len(y), 2.0)
        dual_prox(y)
        daxpy(before, y, len(y), -0.5)
        return self._average(state, half)

    def exactly(self, split: SplitForm, g: BlockSum, h: BlockSum, state: Array) -> tuple[Array, Point]:
        """The same from the exact proxes of `g` and `h`, with the two further products that make a `Point` of it."""
        half, origin, (_, sigma, _, typical) = np.empty(len(state)), np.empty(split.size), self.steps
        self._descend(state, self.step * split.adjoint(sigma * state[self.y]), origin)
        x = g.prox(origin, self.step)
        ahead = state[self.y] + 2 * split.forward(np.subtract(x, 0.5 * state[self.x], out=half[self.x]))
        z = h.prox(ahead, 1 / sigma)
        y = ahead - z
        np.subtract(y, 0.5 * state[self.y], out=half[self.y])
        y *= sigma
        origin = daxpy((origin - x) / self.step, x.copy(), len(x), typical)  # the same subgradient, for one stepsize
        point = Point(x, origin, typical, split.f.gradient(x), y, z, split.forward(x), split.adjoint(y))
        return self._average(state, half), point
