"""Formulas with Parameters. Each new value is studied as a formula of its own, and must keep what a model relies on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import isfinite
from typing import Any

import numpy as np

from adamodel._typing import Shape
from adamodel.custom.analysis import FormulaFunction
from adamodel.custom.function import Behaviour, CustomAtom, CustomFunction
from adamodel.error import DCPError, ParameterError
from adamodel.expressions.base import DECREASING, INCREASING, UNKNOWN, Expression, Sign, cast
from adamodel.expressions.data import densified
from adamodel.expressions.traversal import evaluate, postorder
from adamodel.oracles.base import Oracle

TRIAL_VALUE = 1.5  # for a Parameter that has none yet; as an exponent it is convex, and not a special case
MOST_KEPT = 64  # studies
_WORDS = dict(zip(Behaviour._fields, ("increasing", "decreasing", "nonnegative", "nonpositive"), strict=True))


def from_formula(
    formula: Any, domain: tuple[float, float], name: str | None, given: Mapping[str, Any]
) -> CustomFunction:
    settings = {key: _setting(key, value) for key, value in given.items()}
    if any(setting.parameters() for setting in settings.values()):
        return ParametricFormula(formula, domain, name, settings)
    return FormulaFunction(formula, domain, name, {key: _number(key, s.value) for key, s in settings.items()})


def _setting(key: str, value: Any) -> Expression:
    try:
        setting = cast(value)
    except (TypeError, ValueError):
        setting = None
    if setting is None or not setting.fixed or setting.size != 1 or setting.complex:
        raise ValueError(
            f"The parameter {key} of the formula is `{value if setting is None else setting}`, but must be one real "
            "number or a scalar Parameter. Put variables, and data for each entry, in the argument: atom((x - b) / s)."
        )
    return setting


def _number(key: str, value: Any) -> float:
    if not isfinite(number := float(densified(value).item())):
        raise ValueError(f"The parameter {key} of the formula is {number}, but must be finite.")
    return number


def _present_or_trial(setting: Expression) -> Any:
    trials = {
        id(leaf): np.asarray(leaf.project(np.full(leaf.shape, -TRIAL_VALUE if leaf.is_nonpos() else TRIAL_VALUE)))
        for leaf in setting.parameters()
        if leaf.value is None
    }
    return evaluate(postorder([setting]), trials)[id(setting)]


class ParametricFormula(CustomFunction):
    """A function made by `elementwise`. Its attributes describe it at the present values of its Parameters."""

    entrywise = True

    def __init__(
        self, formula: Any, domain: tuple[float, float], name: str | None, settings: Mapping[str, Expression]
    ) -> None:
        self._written, self._limits, self.settings = formula, domain, settings
        self._studied: dict[tuple[Any, ...], FormulaFunction] = {}
        first = self.current()
        self.formula, self.name = first.formula, name or f"[{first.variable}, {', '.join(settings)} -> {first.formula}]"

    def at(self, values: Sequence[Any], concave_if_flat: bool = False, proves: bool = False) -> FormulaFunction:
        numbers = {key: _number(key, value) for key, value in zip(self.settings, values, strict=True)}
        key = *numbers.values(), concave_if_flat, proves
        if (function := self._studied.get(key)) is None:
            name = getattr(self, "name", None)
            function = FormulaFunction(self._written, self._limits, name, numbers, concave_if_flat, proves)
            self._studied = dict(list(self._studied.items())[-MOST_KEPT:]) | {key: function}
        return function

    def current(self, proves: bool = False) -> FormulaFunction:
        try:
            return self.at([_present_or_trial(setting) for setting in self.settings.values()], proves=proves)
        except (DCPError, ValueError) as error:
            if unset := [leaf for s in self.settings.values() for leaf in s.parameters() if leaf.value is None]:
                error.add_note(f"That is for a trial value. Give `{unset[0]}` a typical value before this step.")
            raise

    def __call__(self, x: Any) -> Expression:
        return ParametricAtom(self, cast(x))

    @property
    def concave(self) -> bool:  # type: ignore[override]
        return self.current().concave

    @property
    def domain(self) -> tuple[float, float]:  # type: ignore[override]
        return self.current().domain

    @property
    def convexity(self) -> str:
        return self.current(proves=True).convexity

    def behaviour(self, signs: Sign = UNKNOWN) -> Behaviour:
        return self.current().behaviour(signs)

    def oracle(self, shape: Shape) -> Oracle:
        return self.current().oracle(shape)

    def facts(self) -> list[str]:
        return self.current(proves=True).facts()


class ParametricAtom(CustomAtom):
    """Convexity is checked once, with the function as it was when this was built."""

    def __init__(self, family: ParametricFormula, x: Expression) -> None:
        self.family, self._relied_on = family, set[str]()
        super().__init__(family.current(), x, *family.settings.values())
        self.function_name = family.name

    def function_at(self, values: Sequence[Any]) -> CustomFunction:
        return self.family.at(values, concave_if_flat=self.concave_function)

    def own_sign(self) -> Sign:
        sign = super().own_sign()
        self._relied_on |= {fact for fact, holds in zip(("nonneg", "nonpos"), sign, strict=True) if holds}
        return sign

    def monotonicity(self, position: int) -> int:
        direction = super().monotonicity(position)
        self._relied_on |= {INCREASING: {"rises"}, DECREASING: {"falls"}}.get(direction, set())
        return direction

    def oracle(self) -> Oracle:
        for leaf in (leaf for setting in self.args[1:] for leaf in setting.parameters() if leaf.value is None):
            raise ParameterError(f"The Parameter {leaf} has no value. Set `{leaf}.value` before solving.")
        values = [setting.value for setting in self.args[1:]]
        function = self.function_at(values)
        lost = [self.function.curvature.lower()] * (function.concave != self.function.concave)
        lost += [_WORDS[f] for f in sorted(self._relied_on) if not getattr(function.behaviour(self.args[0].signs), f)]
        if lost:
            present = ", ".join(f"{k} = {_number(k, v):g}" for k, v in zip(self.family.settings, values, strict=True))
            raise DCPError(
                f"With {present}, `{self}` is no longer {lost[0]}, as it was when the model was built. "
                "Build the model again, with its Parameters at these values."
            )
        return function.oracle(self.args[0].shape)
