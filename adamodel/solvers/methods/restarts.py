"""Restarts to the average, and the choice of the stepsize ratio t, around adaPDM and adaPDM+."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.methods.adapdm import adapdm, largest_stepsize
from adamodel.solvers.methods.tuning import Balance
from adamodel.solvers.split import Point, SplitForm

PERIOD = 32  # iterations between looks at the average
SUFFICIENT, NECESSARY, LONGEST_CYCLE = 0.2, 0.8, 0.36
LEAST_COUPLING = 0.1  # the smallest tγη that the tuning of t aims at; the method allows 1/(2ν)


def restarted(
    split: SplitForm, x: Array, y: Array, gamma: float, t: float, eta: float, linesearch: bool, tune_t: bool
) -> Iterator[Point]:
    """Run the method in cycles. Each ends at the better of its last point and its stepsize-weighted average."""

    def method(x: Array, y: Array, gamma: float, eta: float) -> Iterator[Point]:
        return adapdm(split, x, y, min(gamma, largest_stepsize(t, eta)), t, eta, linesearch)

    total, at_restart, balance = 0, inf, Balance(t)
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
            # Where the curvature of f holds γ down, a smaller t only shortens the dual step. Then y moves less, and t
            # would fall again without end.
            least = LEAST_COUPLING * length / (weight * point.norm_estimate) if point.norm_estimate else 0.0
            balance.update(best, float(np.linalg.norm(best.x - x)), float(np.linalg.norm(best.y - y)), least)
            t = balance.t
        x, y, gamma, eta, at_restart = best.x, best.y, weight / length, point.norm_estimate, best.residual_norm(t)
