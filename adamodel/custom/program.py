"""A formula as a list of NumPy steps that survives overflow in its intermediate results.

log(1 + exp(t)) and t / sqrt(1 + t²) are ordinary numbers where their parts are not. When a step overflows or
underflows, the program runs again on numbers whose exponents are floats of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from adamodel._typing import Array

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "multiply": np.multiply,
    "power": np.power,
    **{name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "erf": special.erf,
    "loggamma": lambda u: np.where(u < 0, np.nan, special.gammaln(u)),
    "polygamma0": special.digamma,
    "polygamma1": partial(special.polygamma, 1),
}
_LOG_2 = np.log(2.0)
_JITTER, _JITTERED_RUNS = 2e-14, 4


class Step(NamedTuple):
    """A function of the results of earlier steps, where result 0 is t; or, with no operands, a number."""

    function: str
    operands: tuple[int, ...] = ()
    number: float = 0.0


class Wide(NamedTuple):
    """mantissa · 2^exponent."""

    mantissa: Any
    exponent: Any


def _wide(mantissa: Any, exponent: Any = 0.0) -> Wide:
    fraction, shift = np.frexp(mantissa)
    return Wide(fraction, np.where(fraction == 0, -1e305, exponent + shift))


def _narrow(mantissa: Any, exponent: Any) -> Array:
    return np.ldexp(mantissa, np.fmin(np.fmax(exponent, -3000), 3000).astype(np.int32))


def _wide_exp(argument: Array, factor: Any = 1.0) -> Wide:
    bounded = np.clip(argument, -1e300, 1e300)
    exponent = np.rint(bounded / _LOG_2)
    return _wide(factor * np.exp(np.where(np.abs(bounded) > 1e15, 0.0, bounded - exponent * _LOG_2)), exponent)


def _wide_step(function: str, a: Wide, b: Wide | None = None) -> Wide:
    if b is not None:
        if function == "add":
            top = np.maximum(a.exponent, b.exponent)
            return _wide(_narrow(a.mantissa, a.exponent - top) + _narrow(b.mantissa, b.exponent - top), top)
        if function == "multiply":
            return _wide(a.mantissa * b.mantissa, a.exponent + b.exponent)
        power = _narrow(*b)
        exponent = np.where(a.mantissa == 0, 0.0, a.exponent * power)
        return _wide(a.mantissa**power * np.exp2(exponent - np.floor(exponent)), np.floor(exponent))
    argument = _narrow(*a)
    if function == "exp":
        return _wide_exp(argument)
    plain = FUNCTIONS[function](argument)
    if function == "log":
        return _wide(np.where(np.abs(a.exponent) < 1000, plain, np.log(a.mantissa) + a.exponent * _LOG_2))
    if function in ("sinh", "cosh"):
        far, near = _wide_exp(np.abs(argument), np.sign(plain) / 2), _wide(plain)
        return Wide(*(np.where(np.isinf(plain), *parts) for parts in zip(far, near, strict=True)))
    return _wide(plain)


class Program:
    """Plain data, so that it pickles and runs without SymPy."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps = tuple(steps)

    def __call__(self, t: Array) -> Array:
        results: list[Any] = [t]
        try:
            with np.errstate(all="ignore", over="raise", under="raise"):
                for function, operands, number in self.steps:
                    results.append(FUNCTIONS[function](*[results[i] for i in operands]) if operands else number)
        except FloatingPointError:
            return self._widely(t)
        return results[-1] + np.zeros(np.shape(t))

    def _widely(self, t: Array, rng: np.random.Generator | None = None) -> Array:
        with np.errstate(all="ignore"):
            results = [_wide(t)]
            for function, operands, number in self.steps:
                result = _wide_step(function, *[results[i] for i in operands]) if operands else _wide(number)
                if rng is not None and operands:
                    result = Wide(result.mantissa * rng.uniform(1 - _JITTER, 1 + _JITTER, t.shape), result.exponent)
                results.append(result)
            return _narrow(*results[-1]) + np.zeros(np.shape(t))

    def with_noise(self, t: Array) -> tuple[Array, Array]:
        """The values, and a generous bound on their rounding errors, found by disturbing every step."""
        values, rng = self(t), np.random.default_rng(0)
        runs = self._widely(np.broadcast_to(t, (_JITTERED_RUNS, *t.shape)), rng)
        with np.errstate(all="ignore"):
            return values, 30 * np.where(runs == values, 0.0, np.abs(runs - values)).max(axis=0)
