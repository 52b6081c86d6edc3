"""adaPDM and adaPDM+ for a quadratic f: cycles of reflected steps, each drawn back to the point where it began.

Within a cycle the stepsizes are held, and step k gives the anchor a weight between 1/2k and 1/k (Halpern's iteration).
If the stepsizes are short enough, the steps then shrink beside the way from the anchor. That is checked as the cycle
goes, so no bound on ‖A‖ or on the curvature is needed. Between cycles the stepsizes adapt.
"""

from __future__ import annotations

from collections.abc import Iterator
from math import inf, sqrt

from scipy.linalg.blas import daxpy, dscal

from adamodel._typing import Array
from adamodel.oracles.blocks import BlockSum
from adamodel.solvers.methods.following import following
from adamodel.solvers.methods.reflection import Reflection, Steps, Terms, terms_of
from adamodel.solvers.methods.screening import Screen
from adamodel.solvers.methods.tuning import Tuning
from adamodel.solvers.methods.unread import Unread
from adamodel.solvers.split import Point, SplitForm

SUFFICIENT, NECESSARY = 0.3, 0.8  # a cycle ends when its step has shrunk to the first, or to the second and grows again
LONGEST_SHARE, LONGEST_AT_FIRST = 0.15, 8  # or when it has taken this share of all iterations, and this many
LEEWAY, GROWTH = 4.0, 3.0  # the theory's norm has a term in A that ours lacks, and they can differ by about this much
RESHAPING_PERIOD = 20  # fewer iterations say too little about single entries
HEAD_START = 32  # a lighter anchor is faster over the first steps, and slower over many
ESCAPE = 1.2  # by this factor the entries that were left out may lengthen a step


def _work(terms: Terms) -> float:
    """Of one step, in dense multiply-adds; the last term is for the calls."""
    return terms.A.cost + 10 * sum(terms.A.shape) + 1e5


class Cycle:
    """The steps from one anchor. With a `screen`, the state holds only the entries that it keeps."""

    def __init__(self, split: SplitForm, terms: Terms, steps: Steps, screen: Screen | None, start: Point, w: Array):
        self.split, self.screen = split, screen
        self.whole = self.step = Reflection(terms, steps)
        self.whole_anchor = self.anchor = self.whole.state(start.x, start.y, w)
        if screen is not None:
            own = steps._replace(gamma=steps.gamma[screen.columns], sigma=steps.sigma[screen.rows])
            self.step, self.anchor = Reflection(screen.terms(start), own), self.anchor[screen.places]
        self.state = self.half = self.anchor
        self.length, self.over, self.unstable, self.escaped = 0, False, False, False
        self.first, self.last, self.noise = inf, inf, 0.0  # lengths of steps
        self.share = _work(self.step.terms) / _work(terms)

    def expanded(self, state: Array) -> Array:
        if self.screen is None:
            return state
        whole = self.whole_anchor.copy()
        whole[self.screen.places] = state
        return whole

    def advance(self) -> None:
        if self.length:
            weight = 1 / (self.length + min(self.length, HEAD_START))
            self.state = dscal(2 * (1 - weight), self.half)
            daxpy(self.anchor, self.state, len(self.state), weight)
        self.length += 1

    def quick_step(self) -> Point:
        self.advance()
        self.half = self.step.quickly(self.state)
        self.split._products += 2
        return Unread(self._work_out, self.state, self.step.steps.typical, self.share)

    def exact_step(self, g: BlockSum, h: BlockSum) -> Point:
        self.advance()
        state = self.expanded(self.state)
        self.half, point = self.whole.exactly(self.split, g, h, state)
        if self.screen is not None:
            everywhere, self.half = self.whole.length(self.half, state, 0.5), self.half[self.screen.places]
            inside = self.step.length(self.half, self.state, 0.5)
            self.escaped = everywhere > ESCAPE * inside + self.noise
        return point

    def _work_out(self, state: Array) -> Point:
        """For an observer, whose looking must not show up as the method's work."""
        split = self.split
        counts = split._products, split.f.products
        point = self.whole.exactly(split, split.g, split.h, self.expanded(state))[1]
        split._products, split.f.products = counts
        return point

    def last_step(self) -> tuple[Array, Array]:
        """Its parts in x and in y."""
        step = self.expanded(self.half + 0.5 * self.state) - self.expanded(self.state)
        return step[self.whole.x], self.whole.steps.sigma * step[self.whole.y]

    def probe(self) -> None:
        """Judge the cycle by the length of its last step."""
        now = self.step.length(self.half, self.state, 0.5)
        if self.length == 1:
            self.first, self.noise = now, 1e-13 * self.step.length(self.state, self.state, 0.0)
        elif not now <= self.noise:
            way = inf if now < NECESSARY * self.last else self.step.length(self.state, self.anchor, 1.0)
            as_promised = sqrt(self.length) * now <= LEEWAY * way
            self.unstable = not (as_promised and now <= GROWTH * self.first)
            self.over = now <= SUFFICIENT * self.first or self.last < now <= NECESSARY * self.first
        self.last = now


def anchored(split: SplitForm, x: Array, y: Array, norm: float | None) -> Iterator[Point]:
    """Yield a point for each iteration; most are `Unread`. `norm` is ‖A‖ for adaPDM, and None for adaPDM+."""
    (quick_g, g), (quick_h, h) = following(split.g), following(split.h)
    terms = terms_of(split, quick_g, quick_h)
    tuning = Tuning(split, terms, x, norm)
    first = Reflection(terms, tuning.steps())
    point = first.exactly(split, g, h, first.state(x, y, x))[1]
    del first
    yield point
    total, next_look, w, reshaped_at, reshaped = 1, 5, point.x, 1, (point.x, point.y)
    while True:
        start, next_probe = point, 1
        cycle = Cycle(split, terms, tuning.steps(), tuning.screen, start, w)
        while True:
            total += 1
            ending = cycle.over or cycle.length + 1 >= max(LONGEST_SHARE * total, LONGEST_AT_FIRST)
            looking = ending or total >= next_look
            point = cycle.exact_step(g, h) if looking else cycle.quick_step()
            if looking or cycle.length >= next_probe:
                cycle.probe()
                next_probe = cycle.length + 4 + total // 24
            if cycle.unstable and not cycle.last <= cycle.first:
                point = start  # the cycle is lost
            if looking:
                next_look = total + int(min(4 + total // 4, 100 / cycle.share))
            yield point
            if ending or cycle.unstable or cycle.escaped:
                break
        if point is not start:
            w = cycle.half[cycle.step.w] + 0.5 * cycle.state[cycle.step.w]
        length, escaped, growing = cycle.length, cycle.escaped, cycle.last_step() if cycle.unstable else None
        del cycle  # its arrays would add to the peak of memory
        if growing is not None:
            tuning.retreat(start, *growing)
            continue
        if escaped or total >= reshaped_at + RESHAPING_PERIOD:
            tuning.reshape(*reshaped, point)
            reshaped_at, reshaped = total, (point.x, point.y)
        tuning.rebalance(start, point, length)
