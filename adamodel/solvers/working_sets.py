"""For f + g with much data: solve on the columns that matter, through a Gram matrix where that is smaller."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from adamodel._typing import Array
from adamodel.oracles.blocks import BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.driver import Checked, Driver
from adamodel.solvers.monitor import View
from adamodel.solvers.prepare.memory import Memory
from adamodel.solvers.prepare.scaling import Scaling
from adamodel.solvers.split import Point, Smooth, SplitForm
from adamodel.solvers.verdicts.optimality import Optimality

LEAST_WORK = 2e4  # below this many entries of data, a product costs less than the bookkeeping
FIRST_SET = 30
ROUGHNESS = 0.1  # a guessed set is solved to this fraction of the violation that is left outside it
LARGEST_GRAM = 2000

AMPLIFIER = 1e4
PROBE = 1e-12  # a step so short that only the kink at zero can act on it


def resting_entries(g: BlockSum) -> Array:
    """The entries that g can hold at exactly zero against a range of gradients."""
    resting = np.zeros(g.size, dtype=bool)
    for block in g.blocks:
        oracle = block.oracle
        if isinstance(oracle, PiecewiseLinear):
            kinked = (oracle.left < oracle.right) & (oracle.kink == 0)
            allowed = (oracle.lower <= 0) & (oracle.upper >= 0)
            resting[block.place] = allowed & (kinked | (oracle.lower == 0) | (oracle.upper == 0))
        elif block.shift is None and oracle.finite and type(oracle.recession()) is type(oracle) and block.count > 1:
            resting[block.place] = True  # its own slope at infinity, as a norm is
    return resting


def _gram_pays(f: Smooth) -> bool:
    return (
        f.B is not None and f.is_quadratic and f.B.sliceable and f.size <= LARGEST_GRAM and f.size**2 < 1.5 * f.B.cost
    )


def applies(split: SplitForm) -> bool:
    B = split.f.B
    if split.has_h or B is None or not B.sliceable or B.entries < LEAST_WORK:
        return False
    return _gram_pays(split.f) or 2 * resting_entries(split.g).sum() > split.size > 2 * FIRST_SET


class WorkingSets:
    """Gives checked points of the whole problem, as `driver` would, each from a solve of a smaller one."""

    def __init__(self, driver: Driver, memory: Memory) -> None:
        assert driver.view is not None
        self.driver, self.memory, self.view, self.split = driver, memory, driver.view, driver.split
        self.resting, self._on_sets, self._urged = resting_entries(self.split.g), True, 0

    def urge(self, at_any_price: bool = False) -> bool:
        """A proof needs more digits, which are cheap on a small problem."""
        self._urged += 1
        return self._on_sets or self.driver.urge(at_any_price)

    def points(self, x: Array, y: Array) -> Iterator[Checked]:
        split, driver, tol = self.split, self.driver, self.driver.settings.tol
        assert split.f.B is not None
        kept, size = np.zeros(split.size, dtype=bool), max(FIRST_SET, min(split.f.B.shape) // 20)
        gradient, error, target, spent, setbacks = split.f.gradient(x), 1.0, 1.0, 0.0, 0
        while setbacks < 4:
            violation = self._violation(gradient)
            if violation[~kept].any() or not kept.any():
                needed = (split.g.row_means(np.abs(x)) > 0) | ~self.resting
                count = int(needed.sum())
                size = max(int(1.2 * size) if kept.any() else size, 2 * count)
                kept = self._select(np.where(needed, np.inf, self._rank(gradient)), size)
                # While violators are left outside, the set is a guess that deserves only a rough solve.
                missing = violation[~kept].max(initial=0.0) / max(np.abs(gradient).max(), 1e-300)
                small, target = self._subproblem(kept), max(ROUGHNESS * min(missing, 1.0), 0.5 * tol)
            elif target > 0.5 * tol:
                target = 0.5 * tol
            else:  # the small problem passed and the whole did not, by rounding or by a different idea of size
                target, setbacks = target * min(1e-3 if self._urged else 0.1, 0.5 * tol / error), setbacks + 1
            checked = self._solve(small, kept, x[kept], target)
            spent += checked.microseconds + split.microseconds()
            if checked.error > target:
                break
            assert isinstance(checked.evidence, Point)
            point = self._whole_point(checked.evidence, kept)
            x, gradient, error = point.x, point.gradient, driver.check(point)
            yield Checked(point, error, None, spent)
            driver.monitor.check_limits()
        self._on_sets, driver.spent = False, spent
        yield from driver.points(x, y)

    def _rank(self, gradient: Array) -> Array:
        """By how much the gradient exceeds what g can hold at zero, or falls short of it.

        Only an excess shows in a prox, so the gradient is amplified first and the difference taken off again.
        """
        push, amplified = self.split.g.row_means(np.abs(gradient)), self._violation(AMPLIFIER * gradient)
        return np.where(push > 0, amplified - (AMPLIFIER - 1) * push, -np.inf)

    def _violation(self, gradient: Array) -> Array:
        return self.split.g.row_means(np.abs(self.split.g.prox(-PROBE * gradient, PROBE))) / PROBE

    def _select(self, priority: Array, size: int) -> Array:
        if size > 0.7 * len(priority):
            return np.ones(len(priority), dtype=bool)
        threshold = np.partition(priority, -size)[-size]  # entries of one row tie, so they stay together
        return priority >= threshold

    def _subproblem(self, kept: Array) -> SplitForm:
        whole, f, g = kept.all(), self.split.f, self.split.g
        if not whole:
            f, g = f.restricted(np.flatnonzero(kept)), g.restricted(kept)
        if _gram_pays(f):
            assert f.B is not None and f.losses is not None
            weights = f.losses.hessian(np.zeros(f.losses.size)).diagonal
            f = f.condensed(self.memory.gram(weights, self.view.scaling.columns, kept, f.B))
        return SplitForm.without_h(f, g)

    def _solve(self, small: SplitForm, kept: Array, x: Array, target: float) -> Checked:
        driver, scaling = self.driver, self.view.scaling
        view = View(
            small,
            lambda x: self.view.primal(_padded(x, kept)),
            Scaling(scaling.columns[kept], scaling.rows, scaling.gain),
        )
        judge = Optimality(small, target, scaling.gain)
        inner = Driver(small, driver.method, replace(driver.settings, tol=target), judge.error, driver.monitor, view)
        inner.finishes.barrier = None  # its points have no exact subgradients to carry over
        if (
            driver.monitor.polish_iterations or self._urged
        ):  # the last set needed the polish, and this one starts near its answer
            inner.warm_up = 1
        for checked in inner.points(x, np.zeros(0)):
            assert isinstance(checked.evidence, Point)
            diverging = not np.abs(checked.evidence.x).max() < 1e12
            if checked.error <= target or inner.finishes.failures or diverging:
                break
        return checked

    def _whole_point(self, part: Point, kept: Array) -> Point:
        x = _padded(part.x, kept)
        gradient = self.split.f.gradient(x)
        s = -gradient - self.split.g.prox(-PROBE * gradient, PROBE) / PROBE  # the nearest subgradient at zero
        s[kept] = part.s
        return Point(x, x + s, 1.0, gradient)


def _padded(values: Array, kept: Array) -> Array:
    full = np.zeros(len(kept))
    full[kept] = values
    return full
