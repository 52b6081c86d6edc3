"""Cut a formula at its kinks, its poles and the ends of its domain, into stretches on which it is smooth."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Array
from adamodel.custom import symbolic
from adamodel.custom.program import Program

_MOST_STRETCHES = 40
_DISTANCES = np.concatenate([np.logspace(-8, 8, 641), np.arange(1, 400) / 40, np.arange(20, 200) / 2])
_FAR_DISTANCES = np.logspace(-100, 100, 41)  # only roots are sought here, since rounding spoils much else


class Stretch(NamedTuple):
    expression: Any
    lower: float
    upper: float


def samples(lower: float, upper: float, landmarks: Sequence[float], far: bool = False) -> Array:
    """Sorted points strictly inside the interval, at every scale around 0, the ends and the landmarks."""
    distances = np.concatenate([_DISTANCES, _FAR_DISTANCES]) if far else _DISTANCES
    centers = np.array([center for center in {0.0, lower, upper, *landmarks} if np.isfinite(center)])
    points = (centers[:, None] + np.concatenate([-distances, [0.0], distances])).ravel()
    if np.isfinite(upper - lower):
        points = np.concatenate([points, np.linspace(lower, upper, 501)])
    return np.unique(points[(lower + 1e-9 * _size(lower) < points) & (points < upper - 1e-9 * _size(upper))])


def _size(end: float) -> float:
    return abs(end) if np.isfinite(end) else 0.0


def roots(program: Program, points: Array) -> list[float]:
    """Where the sign changes between points at which it is more than rounding."""
    values, noise = program.with_noise(points)
    certain = np.abs(values) > noise
    points, signs = points[certain], np.sign(values[certain])
    changes = np.flatnonzero(signs[1:] != signs[:-1])[: _MOST_STRETCHES + 1]
    return [_root(program, points[i], points[i + 1], signs[i]) for i in changes]


def _root(program: Program, low: float, high: float, sign_at_low: float) -> float:
    if low < 0 < high and program(np.zeros(1))[0] == 0:
        return 0.0
    for _ in range(60):
        points = np.linspace(low, high, 257)
        first = max(int(np.argmax(np.sign(program(points)) != sign_at_low)), 1)
        low, high = points[first - 1], points[first]
        if np.nextafter(low, high) >= high:
            break
    rounded = float(f"{high:.14g}")  # 0.3 rather than its neighbour, so that proofs see the exact end
    return rounded if program(np.array([rounded]))[0] == 0 else float(high)


def _touches(guard: Any, points: Array) -> list[float]:
    """Where it reaches zero without crossing, as the argument of sqrt(t**2 + t**4) does."""
    turns = np.array(roots(symbolic.compiled(symbolic.derivative(guard)), points))
    values, noise = symbolic.compiled(guard).with_noise(turns)
    return turns[np.abs(values) <= noise].tolist()


def _prevailing_sign(points: Array, guard: Any) -> float:
    values, noise = symbolic.compiled(guard).with_noise(points)
    if np.isnan(values).mean() > 0.5:
        return np.nan
    return float(np.sign(np.sign(values[np.abs(values) > noise]).sum()))


def _cuts(stretch: Stretch, guards: list[Any], points: Array, edges: list[Any]) -> list[float]:
    found = [root for guard in (*guards, *edges) for root in roots(symbolic.compiled(guard), points)]
    found += [root for guard in edges for root in _touches(guard, points)]
    cuts = [stretch.lower]
    for cut in sorted(found):
        if cut - cuts[-1] > 1e-8 * _size(cut) and stretch.upper - cut > 1e-8 * _size(cut):
            cuts.append(cut)
    return cuts[1:]


def stretches(expression: Any, lower: float, upper: float, landmarks: Sequence[float]) -> list[Stretch]:
    """In order, leaving out those on which the formula is undefined."""
    pending, finished, count = [Stretch(expression, lower, upper)], [], 1
    while pending:
        stretch = pending.pop()
        points = samples(stretch.lower, stretch.upper, landmarks, far=True)
        switch = symbolic.innermost_switch(stretch.expression)
        guards = [] if switch is None else symbolic.switch_guards(switch)
        edges = [edge for part in guards or [stretch.expression] for edge in symbolic.edge_guards(part)]
        if cuts := _cuts(stretch, guards, points, edges):
            if (count := count + len(cuts)) > _MOST_STRETCHES:
                raise ValueError("The formula has too many kinks or poles. Choose an interval with domain=(a, b).")
            ends = zip([stretch.lower, *cuts], [*cuts, stretch.upper], strict=True)
            pending += [Stretch(stretch.expression, *pair) for pair in ends]
        elif switch is not None:
            chosen = symbolic.branch(switch, partial(_prevailing_sign, points))
            pending.append(stretch._replace(expression=stretch.expression.xreplace({switch: chosen})))
        elif np.isfinite(symbolic.compiled(stretch.expression)(points)).any():
            finished.append(stretch)
    return sorted(finished, key=lambda stretch: stretch.lower)
