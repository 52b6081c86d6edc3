"""Restarts to the average, and the choice of the stepsize ratio t, around adaPDM and adaPDM+."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, sqrt

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.adapdm import adapdm, largest_stepsize
from adamodel.solvers.split import Point, SplitForm

PERIOD = 32  # iterations between looks at the average
SUFFICIENT, NECESSARY, LONGEST_CYCLE = 0.2, 0.8, 0.36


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
        x, y, gamma, eta, at_restart = best.x, best.y, weight / length, point.norm_estimate, best.residual_norm(t)


def _balanced(t: float, point: Point, primal_move: float, dual_move: float) -> float:
    """Move t halfway, on a log scale, to the ratio of how far y and x went."""
    if not (0 < primal_move < inf and 0 < dual_move < inf):
        # One side stood still, so the moves say nothing: favour the side whose residual is left.
        primal, dual = np.linalg.norm(point.primal_residual()), np.linalg.norm(point.dual_residual())
        return float(np.clip(t * (4.0 if primal > t * dual else 0.25), 1e-10, 1e10))
    return float(np.clip(sqrt(t * dual_move / primal_move), max(t / 30, 1e-10), min(t * 30, 1e10)))
