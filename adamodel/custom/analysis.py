"""What a formula is: convex or concave, smooth or kinked, and its monotonicity and sign."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple, NoReturn

import numpy as np

from adamodel._typing import Array
from adamodel.custom import symbolic
from adamodel.custom.function import Behaviour, CustomFunction
from adamodel.custom.parsing import read_formula
from adamodel.custom.pieces import Formula, Piece
from adamodel.custom.splitting import roots, samples, stretches
from adamodel.error import DCPError
from adamodel.expressions.base import NONNEGATIVE, NONPOSITIVE, UNKNOWN, Sign
from adamodel.oracles.base import Oracle
from adamodel.oracles.piecewise import PiecewiseLinear

_FAR = np.array([1e12, 1e100, 1e200])


class FormulaFunction(CustomFunction):
    """A function made by `elementwise`. `convexity` is "proved" or "sampled", and `formula` is its text."""

    entrywise = True

    def __init__(
        self,
        formula: Any,
        domain: tuple[float, float],
        name: str | None,
        values: Mapping[str, float],
        concave_if_flat: bool = False,
        proves: bool = True,
    ) -> None:
        expression, self.variable = read_formula(formula, values)
        self.formula = " ".join(str(formula).split())
        text = ", ".join([self.formula, *(f"{key} = {value:g}" for key, value in values.items())])
        with np.errstate(all="ignore"):
            study = _Study(symbolic.prepared(expression), domain, text, self.variable, concave_if_flat)
            self._oracle = study.oracle()
            behaviour = {signs: study.behaviour(signs) for signs in (UNKNOWN, NONNEGATIVE, NONPOSITIVE)}
        self.convexity = "proved" if proves and study.is_proved() else "sampled"
        ends = self._oracle.lower, self._oracle.upper
        super().__init__(name or f"[{self.variable} -> {text}]", study.concave, ends, behaviour)

    def oracle(self, shape: tuple[int, ...]) -> Oracle:
        return self._oracle

    def facts(self) -> list[str]:
        curvature, *rest = super().facts()
        how = "proved" if self.convexity == "proved" else "sampled, not proved"
        return [f"{curvature} ({how})", *rest, "smooth" if self._oracle.smooth else "used by its prox"]


class _Witness(NamedTuple):
    point: float
    evidence: str


def _derivatives(expression: Any) -> list[Any]:
    slope = symbolic.derivative(expression)
    return [expression, slope, symbolic.derivative(slope)]


def _awkwardness(point: float) -> tuple[int, float]:
    """Ranks points by how easy they are to check by hand."""
    return len(f"{abs(point):.12g}"), abs(point)


def _at(method: Any, point: float) -> float:
    return float(method(np.array([point]))[0])


class _Study:
    """Once the curvature is known, `pieces` are those of the convex function: the formula, or its negative."""

    def __init__(
        self, expression: Any, domain: tuple[float, float], text: str, variable: str, concave_if_flat: bool
    ) -> None:
        self.text, self.variable, self.landmarks = text, variable, symbolic.landmarks(expression)
        self.stretches = stretches(expression, *domain, self.landmarks)
        if not self.stretches:
            raise ValueError(f"The formula `{text}` has no real value on the domain {domain}.")
        for left, right in pairwise(self.stretches):
            if left.upper < right.lower:
                self._refuse(f"it is undefined between {self._where(left.upper)} and {self._where(right.lower)}")
        self.points = [samples(stretch.lower, stretch.upper, self.landmarks) for stretch in self.stretches]
        self._compile(1)
        for piece, points in zip(self.pieces, self.points, strict=True):
            self._check_accuracy(piece, points)
        self.kinks: list[float] = []
        up, down = self._witness(1), self._witness(-1)
        if up and down:
            self._refuse(f"{up.evidence}, but {down.evidence}")
        self.concave = down is not None or (concave_if_flat and up is None)
        if self.concave:
            self._compile(-1)

    def _compile(self, sign: int) -> None:
        self.derivatives = [_derivatives(sign * stretch.expression) for stretch in self.stretches]
        self.pieces = [
            Piece([symbolic.compiled(part) for part in parts], stretch.lower, stretch.upper)
            for parts, stretch in zip(self.derivatives, self.stretches, strict=True)
        ]

    def _where(self, point: float) -> str:
        return f"{self.variable} = {point + 0.0:.6g}"

    def _refuse(self, reason: str) -> NoReturn:
        raise DCPError(
            f"`{self.text}` is neither convex nor concave: {reason}. "
            "If the model needs only an interval on which it is one of them, pass domain=(lower, upper)."
        )

    def _check_accuracy(self, piece: Piece, points: Array) -> None:
        """Refuse a formula whose digits cancel away, as those of (exp(t) − 1)/t do at 0."""
        values, noise = piece.programs[0].with_noise(points)
        moderate = np.abs(points) <= 1e3
        typical = np.median(np.abs(values[np.isfinite(values)])) if np.isfinite(values).any() else 0.0
        lost = points[np.isnan(values) | (moderate & (noise > 0.1 * (np.abs(values) + typical + 1)))].tolist()
        for end, inward in ((piece.lower, 1), (piece.upper, -1)):
            if np.isfinite(end) and np.isnan(_at(piece.programs[0], end)):
                value, error = piece.programs[0].with_noise(np.array([end + inward * (2e-15 * abs(end) + 1e-300)]))
                lost += [end] if error[0] > 10 * (1 + typical + abs(value[0])) else []
        if lost:
            raise ValueError(
                f"`{self.text}` cannot be computed near {self._where(min(lost, key=abs))}, where its terms cancel. "
                "Write it in another way, or keep away from there with domain=(lower, upper)."
            )

    def _jump(self, left: Piece, right: Piece, order: int) -> float:
        """How much the function (order 0) or its slope (order 1) rises where two pieces meet, beyond rounding."""
        point = np.array([left.upper])
        before, after = (float(piece.one_sided(order, point)[0]) for piece in (left, right))
        if not np.isfinite([before, after]).all():
            self._refuse(f"{'its slope' if order else 'it'} is infinite at {self._where(left.upper)}")
        noise = sum(np.nan_to_num(piece.programs[order].with_noise(point)[1][0]) for piece in (left, right))
        # The point itself is rounded, and so are decimals such as 0.333333333333 in the formula.
        shift = 1e-14 * abs(left.upper)
        drift = abs(left.one_sided(order, point - shift)[0] - before) + abs(
            right.one_sided(order, point + shift)[0] - after
        )
        return after - before if abs(after - before) > noise + drift + 1e-11 * abs(before) + 1e-100 else 0.0

    def _witness(self, sign: int) -> _Witness | None:
        """A point at which the formula bends upwards (sign 1) or downwards (sign −1)."""
        found = []
        for left, right in pairwise(self.pieces):
            if self._jump(left, right, 0):
                self._refuse(f"it jumps at {self._where(left.upper)}")
            if sign * (jump := self._jump(left, right, 1)) > 0:
                self.kinks.append(left.upper)
                verb = "rises" if sign > 0 else "drops"
                found.append(_Witness(left.upper, f"its slope {verb} by {abs(jump):.3g} at {self._where(left.upper)}"))
        for piece, points in zip(self.pieces, self.points, strict=True):
            bends, noise = piece.programs[2].with_noise(points)
            if len(bent := np.flatnonzero(sign * bends > noise)):
                i = min(bent, key=lambda i: _awkwardness(float(points[i])))
                found.append(
                    _Witness(points[i], f"its second derivative is {bends[i]:.3g} at {self._where(points[i])}")
                )
                continue
            # A bend that is narrower than the samples still shows in the slopes on its two sides.
            slopes, noise = piece.programs[1].with_noise(points)
            slack = noise[1:] + noise[:-1] + 1e-12 * np.abs(slopes[1:]) + 1e-300
            for i in np.flatnonzero(sign * np.diff(slopes) > slack)[:1]:
                verb = "rises" if sign > 0 else "drops"
                found.append(_Witness(points[i], f"its slope {verb} just after {self._where(points[i])}"))
        return found[0] if found else None

    def is_proved(self) -> bool:
        return all(
            symbolic.proves_nonnegative(parts[2], stretch.lower, stretch.upper)
            for parts, stretch in zip(self.derivatives, self.stretches, strict=True)
        )

    def oracle(self) -> Formula:
        whole = self.pieces[0].lower == -np.inf and self.pieces[-1].upper == np.inf
        smooth = whole and not self.kinks and all(_bends_boundedly(*pair) for pair in pairwise(self.pieces))
        text = f"−({self.text})" if self.concave else self.text
        return Formula(text, self.pieces, self.kinks, smooth, _recession(self.pieces))

    def behaviour(self, signs: Sign) -> Behaviour:
        """Of the convex function, for an argument with these signs."""
        lower, upper = (0.0 if signs[0] else -np.inf), (0.0 if signs[1] else np.inf)
        # Outside its domain the function is +∞, so it cannot be said to rise from a lower end that is within reach.
        rises = self.pieces[0].lower <= lower and self._keeps_sign(1, 1, lower, upper)
        falls = self.pieces[-1].upper >= upper and self._keeps_sign(1, -1, lower, upper)
        return Behaviour(rises, falls, self._keeps_sign(0, 1, lower, upper), self._keeps_sign(0, -1, lower, upper))

    def _keeps_sign(self, order: int, sign: int, lower: float, upper: float) -> bool:
        """Whether sign times the function (order 0) or its slope (order 1) is nonnegative on the interval."""
        reached = False
        for piece, points in zip(self.pieces, self.points, strict=True):
            low, high = max(lower, piece.lower), min(upper, piece.upper)
            if low >= high:
                continue
            reached = True
            extremes = [end for end in (low, high) if np.isfinite(end)] + roots(piece.programs[1], points)
            points = np.concatenate([points, extremes])
            points = points[(low <= points) & (points <= high)]
            values, noise = sign * piece.one_sided(order, points), piece.programs[order].with_noise(points)[1]
            slack = 1e-15 * min(float(np.median(np.abs(values))), 1.0) + 1e-200
            if not (values >= -np.where(np.isfinite(noise), noise, 0.0) - slack).all():
                return False
            for end in (end for end in (low, high) if np.isinf(end)):
                # 1000 − log(t) is positive at every float, but it has not settled there.
                far = sign * piece.one_sided(order, np.sign(end) * _FAR)
                if not ((far >= -slack).all() and far[2] >= far[1] * (1 - 1e-12) - max(slack, 1e-30)):
                    return False
        return reached


def _bends_boundedly(left: Piece, right: Piece) -> bool:
    """Whether the second derivative stays bounded where two pieces meet, which that of |t|^1.5 does not."""
    offsets = np.array([0.0, 1e-6, 1e-3, 1.0]) * max(abs(left.upper), 1.0)
    sides = left.second_derivative(left.upper - offsets), right.second_derivative(left.upper + offsets)
    return all(np.isfinite(bends[0]) and bends[0] <= 1.5 * bends[1:].max() for bends in sides)


def _recession(pieces: Sequence[Piece]) -> Oracle | None:
    """From the slopes at infinity, on each side where they have settled."""
    rates = []
    for piece, end, side in ((pieces[0], pieces[0].lower, -1), (pieces[-1], pieces[-1].upper, 1)):
        slopes = side * piece.gradient(side * _FAR)
        settled = np.isinf(end) and np.ptp(slopes) <= 1e-11 * np.abs(slopes).max() + 1e-11 * (slopes.max() <= 0)
        rates.append(side * float(slopes.max()) if settled and np.isfinite(slopes).all() else None)
    left, right = rates
    if left is not None and right is not None:
        return PiecewiseLinear(min(left, right), right)
    if left is not None:
        return PiecewiseLinear(left, left, 0.0, -np.inf, 0.0)
    return None if right is None else PiecewiseLinear(right, right, 0.0, 0.0, np.inf)
