"""The options that reach the solvers."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from numbers import Integral, Real
from typing import Any

METHOD_OPTIONS = ("gamma0", "t", "norm_A", "rule", "pi")  # those that only some methods use


@dataclass(frozen=True)
class Settings:
    tol: float = 1e-6
    polish: bool | str = True
    plain: bool = False
    gamma0: float | None = None
    t: float | None = None
    norm_A: float | None = None
    rule: str | None = None
    pi: float | None = None


def checked_number(name: str, value: Any) -> Any:
    """The value of a numeric option."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if name == "max_iters":
        if not (number and value >= 1 and (isinstance(value, Integral) or float(value).is_integer())):
            raise ValueError(f"max_iters must be a positive integer, not {value!r}.")
        return int(value)
    if not (number and value > 0 and (value < (1 if name == "tol" else inf) or name == "time_limit")):
        raise ValueError(f"{name} must be a positive number{' below 1' if name == 'tol' else ''}, not {value!r}.")
    if name == "pi" and value <= 0.75:
        raise ValueError(f"pi must be above 0.75, not {value!r}: otherwise a small stepsize can never grow again.")
    return float(value)
