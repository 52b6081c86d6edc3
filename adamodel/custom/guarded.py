"""The one place where a user's callables are called: on copies, with what they return checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.error import SolverError

_DIVERGED = 1e100  # a method that tries such a point throws it away, whatever comes back


def brief(values: Numbers) -> str:
    flat = np.ravel(values)
    entries = ", ".join(f"{entry:.4g}" for entry in flat[:4])
    return entries if flat.size == 1 else f"[{entries}{', ...' * (flat.size > 4)}]"


@dataclass(frozen=True)
class Guarded:
    """The callables as those of a convex function: the user's, or its negative if `orientation` is −1."""

    name: str
    given_value: Callable[..., Any]
    given_gradient: Callable[..., Any] | None
    given_prox: Callable[..., Any] | None
    entrywise: bool
    orientation: float

    def value(self, u: Array) -> Array:
        values = self.orientation * self._call("value", u)
        if not (values > -np.inf).all():
            failed = ~(values > -np.inf)
            if not self._overflows("value", u[failed] if self.entrywise else u):
                raise self._failure(
                    "value", u, failed, "NaN" if np.isnan(values).any() else "infinite on the wrong side"
                )
            values = np.where(failed, np.inf, values)
        return values

    def gradient(self, u: Array) -> Array:
        gradient = self.orientation * self._call("gradient", u)
        if (failed := np.isnan(gradient)).any():
            there = u[failed] if self.entrywise else u
            if not (_diverged(there) or (self.value(there) == np.inf).all()):
                raise self._failure("gradient", u, failed, "NaN")
            gradient = np.where(failed, np.copysign(np.inf, u), gradient)
        return gradient

    def prox(self, v: Array, step: Numbers) -> Array:
        prox = self._call("prox", v, step)
        if (failed := ~np.isfinite(prox)).any() and not (_diverged(v) or _diverged(step)):
            raise self._failure("prox", v, failed, "NaN" if np.isnan(prox).any() else "infinite")
        return prox

    def _call(self, role: str, u: Array, *step: Numbers) -> Array:
        shape = u.shape if self.entrywise or role != "value" else ()
        arguments: list[Any]
        if self.entrywise:
            arguments = [np.broadcast_to(argument, u.shape).flatten() for argument in (u, *step)]
        else:
            arguments = [u.copy(), *map(float, step)]
        try:
            returned = getattr(self, f"given_{role}")(*arguments)
        except OverflowError:
            return np.full(shape, self.orientation * np.inf if role == "value" else np.nan)
        except FloatingPointError:
            raise
        except Exception as error:
            error.add_note(f"This came from the {role} of the custom atom `{self.name}`. {self._contract(role)}")
            raise
        result, expected = np.array(returned), (u.size,) if self.entrywise else shape
        if result.dtype.kind not in "fiub":
            kind = type(returned).__name__ if result.dtype.kind != "c" else "complex numbers"
            raise SolverError(f"The {role} of `{self.name}` returned {kind}, not real numbers.")
        if result.shape != expected and not (result.size == 1 == np.prod(expected) and not self.entrywise):
            raise SolverError(
                f"The {role} of `{self.name}` returned shape {result.shape} for an argument of shape "
                f"{np.shape(arguments[0])}, where {expected} is needed. {self._contract(role)}"
            )
        return result.astype(float, copy=False).reshape(shape)

    def _contract(self, role: str) -> str:
        if self.entrywise:
            steps = ", and an array of steps as long" if role == "prox" else ""
            return (
                f"With entrywise=True it gets a flat array of any length{steps}, and returns an entry for each. "
                "For a function of the whole array, or one that holds data, pass entrywise=False."
            )
        if role == "value":
            return "It gets the whole array and returns one number. For a function of each entry, pass entrywise=True."
        return "It gets the whole array and returns one of the same shape."

    def _overflows(self, role: str, u: Array) -> bool:
        """Whether a failure comes from overflow, as ∞ − ∞ does far away."""
        if _diverged(u):
            return True
        try:
            with np.errstate(over="raise"):
                self._call(role, u)
        except FloatingPointError:
            return True
        return False

    def _failure(self, role: str, u: Array, failed: Array, what: str) -> SolverError:
        return SolverError(
            f"The {role} of `{self.name}` is {what} at {brief(u[failed][0] if self.entrywise else u)}. Look for 0/0 "
            "or overflow there. If the function is defined only on an interval, pass domain=(lower, upper)."
        )


def _diverged(u: Numbers) -> bool:
    return not np.all(np.abs(u) < _DIVERGED)
