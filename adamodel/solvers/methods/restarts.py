"""Restarts to the average, and the choice of the stepsize ratio t, around adaPDM and adaPDM+."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.methods.adapdm import adapdm, largest_stepsize
from adamodel.solvers.split import Point, SplitForm

PERIOD = 32  # iterations between looks at the average
SUFFICIENT, NECESSARY, LONGEST_CYCLE = 0.2, 0.8, 0.36
LEAST_COUPLING = 0.1  # the smallest tγη that the tuning of t aims at; the method allows 1/(2ν)
LOPSIDED = 10.0


def restarted(
    split: SplitForm, x: Array, y: Array, gamma: float, t: float, eta: float, linesearch: bool, tune_t: bool
) -> Iterator[Point]:
    """Run the method in cycles. Each ends at the better of its last point and its stepsize-weighted average."""

    def method(x: Array, y: Array, gamma: float, eta: float) -> Iterator[Point]:
        return adapdm(split, x, y, min(gamma, largest_stepsize(t, eta)), t, eta, linesearch)

    total, at_restart = 0, inf
    while True:
        sum_x, sum_y, weight, before = np.zeros_like(x), np.zeros_like(y), 0.0, inf
        for length, point in enumerate(method(x, y, gamma, eta), 1):
            yield point
            total += 1
            sum_x += point.stepsize * point.x
            sum_y += point.stepsize * point.y
            weight += point.stepsize
            if length % PERIOD:
                continue
            average = next(method(sum_x / weight, sum_y / weight, weight / length, point.norm_estimate))
            residual, best = min((p.residual_norm(t), i, p) for i, p in enumerate((point, average)))[::2]
            stalling = before < residual <= NECESSARY * at_restart
            if residual <= SUFFICIENT * at_restart or stalling or length >= LONGEST_CYCLE * total:
                break
            before = residual
        if best is average:
            yield average
        if tune_t:
            t = _balanced(t, best, float(np.linalg.norm(best.x - x)), float(np.linalg.norm(best.y - y)))
            if split.f.is_curved and point.norm_estimate:
                # Where the curvature of f holds γ down, a smaller t only shortens the dual step. Then y moves less,
                # and the rule above would lower t again without end.
                t = max(t, min(LEAST_COUPLING * length / (weight * point.norm_estimate), 30 * t))
        x, y, gamma, eta, at_restart = best.x, best.y, weight / length, point.norm_estimate, best.residual_norm(t)


def _balanced(t: float, point: Point, primal_move: float, dual_move: float) -> float:
    """Move t halfway, on a log scale, to the ratio of how far y and x went."""
    primal, dual = np.linalg.norm(point.primal_residual()), np.linalg.norm(point.dual_residual())
    if not (0 < primal_move < inf and 0 < dual_move < inf):
        # One side stood still, so the moves say nothing: favour the side whose residual is left.
        return float(np.clip(t * (4.0 if primal > t * dual else 0.25), 1e-10, 1e10))
    factor = sqrt(dual_move / primal_move / t)
    # A side whose solution is not unique drifts as far as its steps allow, and would claim ever longer ones.
    # So it gets no more once the other side's share of the duality gap is by far the larger.
    primal_gap, dual_gap = primal * np.linalg.norm(point.y), dual * np.linalg.norm(point.x)
    if min(primal_gap, dual_gap) > 0:
        ratio = primal_gap / dual_gap
        factor = np.clip(factor, min(sqrt(ratio / LOPSIDED), 1.0), max(sqrt(ratio * LOPSIDED), 1.0))
    return float(np.clip(t * np.clip(factor, 1 / 30, 30), 1e-10, 1e10))
