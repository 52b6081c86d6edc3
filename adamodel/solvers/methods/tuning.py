"""The stepsizes of a cycle, from what the cycles before it showed.

Entry j of x has the step columns[j]/(tη) and entry i of y has rows[i]·t/η. The shares `columns` and `rows` follow how
far each entry has been moving, t balances the two sides, and η is a local estimate of the norm of A under those
shares: it counts only the entries that move, as the linesearch of adaPDM+ does.
"""

from __future__ import annotations

from math import exp, inf, log, sqrt

import numpy as np

from adamodel._typing import Array
from adamodel.linops.spectrum import largest_eigenvalue
from adamodel.solvers.methods.proxes import tied
from adamodel.solvers.methods.reflection import Steps, Terms
from adamodel.solvers.methods.screening import Screen, screen
from adamodel.solvers.split import Point, SplitForm

LANCZOS_STEPS, SAFETY = 6, 1.06  # so few steps fall short of a norm by about this factor
REST = 0.3  # the pace that an entry at rest is given, where the typical moving one has 1
LAG_WEIGHT, LOPSIDED = 0.25, 10.0
LEAST_SHARE = 0.03  # of 1/γ that A gets where Q claims the rest


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


class Balance:
    """The ratio t of the dual to the primal stepsize, which the paper leaves open."""

    def __init__(self, t: float = 1.0, curvature: Array | None = None) -> None:
        self.t, self._miss = t, 0.0
        self._curvature = curvature if curvature is not None and curvature.min() > 0 else None

    def update(self, point: Point, primal_move: float, dual_move: float, least: float = 0.0) -> None:
        """Move t towards the ratio of how far y and x went, and in favour of the side that has more of the gap left."""
        primal, dual, t = np.abs(point.primal_residual()), point.dual_residual(), self.t
        if 0 < primal_move < inf and 0 < dual_move < inf:
            gaps = float(primal @ np.abs(point.y)), self._dual_gap(point.x, dual)
            lag = log(_clip(gaps[0] / gaps[1], 1e-3, 1e3)) if 0 < min(gaps) <= max(gaps) < inf else 0.0
            miss = log(dual_move) - log(primal_move) - log(t) + LAG_WEIGHT * lag
            change, self._miss = miss if miss * self._miss > 0 else miss / 2, miss
            # A side whose solution is not unique drifts as far as its steps allow, and would claim ever longer ones.
            # So it gets no more once the other side's share of the gap is by far the larger.
            change = _clip(change, min((lag - log(LOPSIDED)) / 2, 0), max((lag + log(LOPSIDED)) / 2, 0))
        elif min(primal_move, dual_move) == 0 < max(primal_move, dual_move):
            change = log(4.0 if dual_move else 0.25)  # one side drifts and nothing pushes back, so it can go faster
        else:  # the moves say nothing: favour the side whose residual is left
            change = log(4.0 if primal @ primal > t * t * (dual @ dual) else 0.25)
        self.t = _clip(max(t * exp(change), t / 30, least), 1e-10, min(30 * t, 1e10))

    def _dual_gap(self, x: Array, residual: Array) -> float:
        """About as the stopping test sees it: many terms partly cancel, and a curvature of f bounds them."""
        terms = residual * x
        plain = float(np.abs(terms).sum())
        gap = _clip(abs(float(terms.sum())) + 4 * sqrt(terms @ terms), plain / 4, plain)
        return gap if self._curvature is None else min(gap, 5 * float(residual @ (residual / self._curvature)))


class Tuning:
    """With `norm`, η is held at that bound on ‖A‖ and all shares at 1, as in adaPDM."""

    def __init__(self, split: SplitForm, terms: Terms, x: Array, norm: float | None) -> None:
        self.split, self.terms, self.local, self.balance = split, terms, norm is None, Balance(1.0, terms.curvature)
        self.eta, self.lipschitz, self.flatness, self.caution = norm or 1.0, 0.0, 1.0, 1.0
        self.columns, self.rows = np.ones(split.size), np.ones(split.h.size)
        self.paces, self.moving = (self.columns, self.rows), (self.columns > 0, self.rows > 0)
        self.screen: Screen | None = None
        self._estimate_norm()
        self._estimate_curvature(x)

    def steps(self) -> Steps:
        safety, t = SAFETY * self.caution, self.balance.t
        eta, lipschitz = safety * self.eta, safety * safety * self.lipschitz
        # τ = √(ℓ/L) is Nesterov's momentum for the curvature ℓ that was met. More costs nothing where Q is slight.
        tau = _clip(0.1 * t * eta / lipschitz, self.flatness, 1e3) if lipschitz else 1.0
        gamma = 1 / (t * eta / self.columns + tau * lipschitz) if lipschitz else self.columns / (t * eta)
        return Steps(gamma, t / eta * self.rows, tau, 1 / (t * eta + tau * lipschitz))

    def rebalance(self, start: Point, end: Point, length: int) -> None:
        """After a cycle of `length` steps."""
        dx, dy, least = end.x - start.x, end.y - start.y, 0.0
        if self.lipschitz and 0 < (squares := float(dx @ dx)) < inf:
            curvature = max(float(dx @ (end.gradient - start.gradient)), 0.0) / squares
            self.flatness = sqrt(self.flatness * _clip(sqrt(curvature / self.lipschitz), 0.1 / length, 1.0))
            # Where Q holds γ down, a smaller t only shortens the dual step. Then y moves less, and t would fall again.
            least = LEAST_SHARE * self.flatness * self.lipschitz / self.eta
        self.balance.update(end, sqrt(dx @ (dx / self.columns)), sqrt(dy @ (dy / self.rows)), least)
        self.caution **= 0.8

    def reshape(self, x: Array, y: Array, end: Point) -> None:
        """Share the steps out by the moves Δ since x and y. Σ Δ²/step is least if each step is Δ over its pull."""
        g, h, A = self.split.g, self.split.h, self.split.A
        squares = tied(g, (end.x - x) ** 2), tied(h, (end.y - y) ** 2)
        moving, self.screen = (squares[0] > 0, squares[1] > 1e-26 * tied(h, end.y * end.y)), None
        sizes = [sqrt(side.sum() / max(np.count_nonzero(mask), 1)) for side, mask in zip(squares, moving, strict=True)]
        if not (moving[0].any() and moving[1].any() and 0 < min(sizes) <= sum(sizes) < inf):
            return
        primal, dual = (np.sqrt(self.paces[k] * (np.sqrt(squares[k]) / sizes[k] + REST)) for k in (0, 1))
        pull, shift = (
            np.sqrt(tied(g, A.squared_adjoint(dual**2))),
            np.sqrt(tied(h, A.squared_forward(primal**2))),
        )
        self.paces, self.moving = (primal, dual), moving
        del squares
        self.screen = screen(self.terms, end, moving, sizes[1] * pull, sizes[0] * shift)
        if self.local:
            self.columns, self.rows = _shares(primal, pull, moving[0]), _shares(dual, shift, moving[1])
        self._estimate_norm()
        if not moving[0].all():
            self._estimate_curvature(end.x)

    def retreat(self, start: Point, primal_step: Array, dual_step: Array) -> None:
        """After a cycle whose steps were too long. Its last step points along what was growing."""
        eta, lipschitz = self.eta, self.lipschitz
        self.moving = (
            self.moving[0] | (primal_step != 0),
            self.moving[1] | (np.abs(dual_step) > 1e-13 * np.abs(start.y)),
        )
        self._estimate_norm(dual_step / np.sqrt(self.rows))
        self._estimate_curvature(start.x, primal_step)
        if not (self.eta > 1.1 * eta or self.lipschitz > 1.2 * lipschitz):
            self.caution = min(1.2 * self.caution, 1e6)
        self.eta, self.lipschitz = max(self.eta, eta), max(self.lipschitz, lipschitz)

    def _estimate_norm(self, start: Array | None = None) -> None:
        if not self.local:
            return
        A, columns, rows = self.split.A, self.columns * self.moving[0], np.sqrt(self.rows) * self.moving[1]
        if self.screen is not None:
            A, columns, rows = self.screen.A, columns[self.screen.columns], rows[self.screen.rows]
            start = None if start is None else start[self.screen.rows]

        def product(v: Array) -> Array:
            self.split._products += 2
            return rows * A.forward(columns * A.adjoint(rows * v))

        self.eta = sqrt(largest_eigenvalue(product, len(rows), LANCZOS_STEPS, start)) or self.eta

    def _estimate_curvature(self, x: Array, start: Array | None = None) -> None:
        if (gradient := self.terms.coupled) is None:
            return
        here, reach, mask = gradient(x), 1 + sqrt(x @ x), self.moving[0]

        def product(v: Array) -> Array:
            return mask * (gradient(x + reach * mask * v) - here) / reach

        self.lipschitz = largest_eigenvalue(product, len(x), LANCZOS_STEPS, start) or self.lipschitz


def _shares(pace: Array, pull: Array, moving: Array) -> Array:
    """With a mean of 1 over the entries that move, so that t keeps its meaning."""
    shares = pace / np.maximum(pull, 1e-3 * pull.mean() or 1.0)
    return shares / exp(np.log(shares[moving]).mean())
