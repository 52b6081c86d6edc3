"""Numerical tests of an oracle against its own value.

A gradient, and the (v − prox)/step of a prox, must each be a subgradient: φ(u + d) ≥ φ(u) + g·d for every d. A right
one meets that for moves of any length, so the tests need no differences and allow only for rounding. Differences
come in afterwards, to name what is off.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.custom.function import EDGE_ROUNDING, Behaviour
from adamodel.custom.guarded import brief
from adamodel.oracles.base import Oracle
from adamodel.oracles.curve import on_rows
from adamodel.oracles.rowwise import row_dot, row_norm

_SCALES = (1.0, 0.1, 10.0, 0.01, 100.0)
_MOVES = (1e-1, -1e-1, 1e-3, -1e-3, 1e-5, -1e-5)


class Finding(NamedTuple):
    text: str
    about_convexity: bool = False


@dataclass(frozen=True)
class AtomCheck:
    """True if nothing was found to be off. `problems` has a sentence for each thing that was."""

    name: str
    tested: tuple[str, ...]
    problems: tuple[str, ...]

    def __bool__(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        if self:
            return f"{self.name} passed the tests of its {', '.join(self.tested[:-1])} and {self.tested[-1]}."
        return "\n".join([f"{self.name} failed:", *(f"- {problem}" for problem in self.problems)])

    __repr__ = __str__


def _times(ratio: float) -> str:
    size = abs(ratio)
    if abs(size - 1) < 1e-3:
        return "has the wrong sign" if ratio < 0 else f"is {ratio:.6g} times what it should be"
    text = f"is {size:.4g} times too large" if size > 1 else f"is {1 / size:.4g} times too small"
    return text if ratio > 0 else f"has the wrong sign and {text}"


def _common_ratio(claimed: Array, measured: Array) -> float | None:
    """The factor by which nearly all of `claimed` is off, if there is one."""
    ratios = (claimed / measured)[np.isfinite(claimed / measured) & (claimed != 0) & (measured != 0)]
    if len(ratios) < 2:
        return None
    ratio = float(np.median(ratios))
    return ratio if np.mean(np.abs(ratios / ratio - 1) < 1e-3) > 0.8 and abs(ratio - 1) > 1e-5 else None


class Examiner:
    """Tests an oracle on rows of `width` entries. `concave` says that it is the negative of what the user wrote."""

    def __init__(self, oracle: Oracle, width: int, domain: tuple[float, float], concave: bool, seed: int = 0) -> None:
        self.oracle, self.width, self.domain, self.concave = on_rows(oracle), width, domain, concave
        self.rng = np.random.default_rng(seed)
        # Terms of about this size may cancel inside the value, as in sqrt(1 + t²) − 1.
        values = np.abs(self._value(self.points(3)[::2]))
        self.floor = 1e-11 * float(values[np.isfinite(values)].min(initial=1e3)) + 1e-14

    def points(self, count: int) -> Array:
        """Rows of several magnitudes, inside the declared domain."""
        rows = np.resize(_SCALES, count)[:, None] * self.rng.standard_normal((count, self.width))
        lower, upper = self.domain
        if np.isfinite(upper - lower):
            return lower + (upper - lower) * self.rng.uniform(0.001, 0.999, rows.shape)
        return lower + np.abs(rows) if np.isfinite(lower) else upper - np.abs(rows) if np.isfinite(upper) else rows

    def _value(self, u: Array) -> Array:
        return self.oracle.value(u)[:, None]

    def convexity(self, u: Array) -> Iterator[Finding]:
        """The value midway between two points is at most the mean of the values there."""
        if not self.oracle.finite:
            u = self.oracle.prox(u, 1e-3)
        shuffled = np.roll(u, 1, axis=0)
        for other in (shuffled, -u, u + 0.1 * (shuffled - u), u * self.rng.uniform(0.5, 1.0, u.shape)):
            first, second, middle = self._value(u), self._value(other), self._value((u + other) / 2)
            excess = middle - (first + second) / 2 - 1e-9 * (np.abs(first) + np.abs(second)) - self.floor
            for i in np.flatnonzero(excess > 0)[:1]:
                kind, side, repair = ("concave", "below", False) if self.concave else ("convex", "above", True)
                yield Finding(
                    f"The function is not {kind}: midway between {brief(u[i])} and {brief(other[i])}, its value is "
                    f"{side} the chord. If it curves the other way, pass concave={repair}.",
                    about_convexity=True,
                )
                return

    def claims(self, u: Array, claimed: Behaviour) -> Iterator[Finding]:
        """`claimed` is the monotonicity and sign of the user's function."""
        if not any(claimed):
            return
        rise = np.abs(u * self.rng.standard_normal(u.shape))
        single = rise * (np.arange(self.width) == self.rng.integers(self.width, size=(len(u), 1)))
        u = np.concatenate([u, u, np.abs(u), -np.abs(u), 0 * u])
        higher = u + np.concatenate([rise, single, rise, single, rise])
        here, there = (self._value(points) * (-1 if self.concave else 1) for points in (u, higher))
        slack = 1e-9 * np.nan_to_num(np.abs(here), posinf=0.0) + self.floor
        inside = np.isfinite(here)
        broken = there < here - slack, there > here + slack, inside & (here < -slack), inside & (here > slack)
        words = ("increasing", "decreasing", "nonnegative", "nonpositive")
        for word, holds, failed in zip(words, claimed, broken, strict=True):
            for i in np.flatnonzero(failed & holds)[:1]:
                values = f"{here[i, 0]:.4g} at {brief(u[i])}"
                values += f" and {there[i, 0]:.4g} at {brief(higher[i])}" if word.endswith("creasing") else ""
                yield Finding(f"The function is not {word}, as it was declared: its value is {values}.", True)

    def _not_subgradients(self, u: Array, slope: Array, error: Numbers, others: list[Array]) -> Array:
        """The rows where the inequality fails. `error` bounds that of `slope`, and `others` are more moves to try."""
        value, size = self._value(u), np.maximum(row_norm(u), 1e-3)
        failed = np.zeros(value.shape, dtype=bool)
        directions = [self.rng.standard_normal(u.shape)]
        if self.width > 1:
            unit = np.arange(self.width) == self.rng.integers(self.width, size=(len(u), 1))
            directions += [slope, u * directions[0], unit.astype(float)]
        directions = [direction * np.nan_to_num(size / row_norm(direction), posinf=0.0) for direction in directions]
        sway = np.abs(slope).sum(axis=1, keepdims=True) * np.maximum(np.abs(u).max(axis=1, keepdims=True), 1e-3)
        rounding = 1e-10 * np.abs(value) + 2 * EDGE_ROUNDING * sway + self.floor
        for direction in directions + others:
            for fraction in _MOVES:
                move = np.nan_to_num(fraction * direction)
                predicted = row_dot(slope, move)
                slack = rounding + 1e-5 * np.abs(predicted) + error * row_norm(move)
                failed |= self._value(u + move) - value < predicted - slack
        return np.flatnonzero(failed & np.isfinite(value) & np.isfinite(row_norm(slope)))

    def _measured(self, u: Array, direction: Array) -> Array:
        """The derivative along `direction`, by central differences."""
        reach = 1e-5 * np.maximum(row_norm(u), 1e-3) / np.maximum(row_norm(direction), 1e-300)
        return (self._value(u + reach * direction) - self._value(u - reach * direction)) / (2 * reach)

    def gradient(self, u: Array) -> Iterator[Finding]:
        slope = self.oracle.gradient(u)
        if not len(failed := self._not_subgradients(u, slope, 0.0, [])):
            return
        direction = self.rng.standard_normal(u.shape)
        if ratio := _common_ratio(row_dot(slope, direction), self._measured(u, direction)):
            yield Finding(f"The gradient {_times(ratio)}.")
            return
        row, entries = failed[0], self.rng.permutation(self.width)[:50]
        units = (np.arange(self.width) == entries[:, None]).astype(float)
        measured = self._measured(np.broadcast_to(u[row], units.shape), units)[:, 0]
        worst, sign = np.argmax(np.abs(measured - slope[row, entries])), -1 if self.concave else 1
        yield Finding(
            f"The gradient disagrees with the value at {brief(u[row])}: "
            f"{f'its entry {entries[worst]}' if self.width > 1 else 'it'} is {sign * slope[row, entries[worst]]:.6g}, "
            f"but differences of the value give {sign * measured[worst]:.6g}."
        )

    def overflow(self, u: Array) -> Iterator[Finding]:
        """Where the value overflows, it acts as a wall that the function does not have."""
        for i in np.flatnonzero(self._value(u * (1 + 1e-4)) == np.inf)[:1]:
            yield Finding(
                f"The value overflows just beyond {brief(u[i])}, which may be what holds the answer there. "
                "Write it in a form that does not, as np.logaddexp(0, t) is for log(1 + exp(t))."
            )

    def kink(self, u: Array) -> Iterator[Finding]:
        """Halve a segment, keeping the half in which the slope changes more. Only at a kink does the change last."""
        start, direction = u, -1.7 * u + 0.3 * np.roll(u, 1, axis=0)
        low, high = (row_dot(self.oracle.gradient(end), direction) for end in (start, start + direction))
        changes, share = [high - low], 1.0
        for _ in range(36):
            share /= 2
            middle = row_dot(self.oracle.gradient(start + share * direction), direction)
            later = high - middle > middle - low
            start, low, high = (
                start + later * share * direction,
                np.where(later, middle, low),
                np.where(later, high, middle),
            )
            changes.append(high - low)
        for i in np.flatnonzero(
            (changes[-1] > 1e-6 * changes[0]) & (changes[-1] > 0.9 * changes[-8]) & (changes[0] > 0)
        )[:1]:
            yield Finding(
                f"The gradient jumps near {brief(np.round(start[i], 8) + 0.0)}. A function with a kink needs a prox "
                "in place of a gradient."
            )

    def prox(self, v: Array) -> Iterator[Finding]:
        step = 10 ** self.rng.uniform(-2, 1, (len(v), 1)) * np.maximum(np.abs(v).max(axis=1, keepdims=True), 0.1)
        prox = self.oracle.prox(v, step)
        for i in np.flatnonzero(self._value(prox) == np.inf)[:1]:
            if np.abs(prox[i]).max() < 30 or not self.oracle.finite and np.isfinite(self._value(v)[i]):
                yield Finding(f"The prox of {brief(v[i])} is {brief(prox[i])}, where the value is infinite.")
                return
        nearby = self.oracle.prox(v * self.rng.uniform(0.5, 1.5, v.shape), step)
        others = [nearby - prox, self.oracle.prox(v, 3 * step) - prox, np.roll(prox, 1, axis=0) - prox]

        def failures(true_step: Numbers) -> Array:
            return self._not_subgradients(prox, (v - prox) / true_step, 1e-7 * row_norm(v) / true_step, others)

        if not len(failed := failures(step)):
            return
        hint = "It must minimize step * value(u) + ||u - v||^2 / 2" + ", with the value negated" * self.concave
        ratio = _common_ratio(row_dot(v - prox, prox) / step, self._measured(prox, prox))
        if np.array_equal(prox, self.oracle.prox(v, 3 * step)):
            yield Finding(f"The prox ignores its step. {hint}.")
        elif not len(failures(1 / step)):
            yield Finding(f"The prox uses 1/step in place of the step. {hint}.")
        elif ratio and not len(failures(ratio * step)):
            yield Finding(f"The prox acts with a step that {_times(ratio)}. {hint}.")
        else:
            i = failed[0]
            yield Finding(
                f"The prox disagrees with the value: for {brief(v[i])} and step {step[i, 0]:.3g} it gives "
                f"{brief(prox[i])}, but a point beside that does better. {hint}."
            )
