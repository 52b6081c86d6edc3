"""A user's generator of iterates, as a method that `solve` and `compare` can run and judge."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.analysis.split import Parts, Step, vector
from adamodel.error import SolverError
from adamodel.solvers.methods.catalogue import METHODS, Method
from adamodel.solvers.methods.stepsizes import first_stepsize
from adamodel.solvers.monitor import Stop
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm

OPTIONS = ("gamma0", "t", "norm_A")  # of `solve`, which a generator gets if it has arguments of these names
SHORT = 0.01  # of a natural stepsize: the length of the step that stands in for a prox which the method did not take


@dataclass(frozen=True)
class OwnMethod(Method):
    always_plain = True  # no scaling or finish comes between the user and what their method does


def register(name: str, generator: Callable[..., Any]) -> None:
    if not callable(generator):
        raise TypeError(f"The method must be a generator function of (split, x), not a {type(generator).__name__}.")
    if not isinstance(METHODS.get(name.lower(), OwnMethod(name, generator, True)), OwnMethod):
        raise ValueError(f"{name!r} is the name of a built-in method. Choose another.")
    try:
        (arguments := signature(generator)).bind("split", "x")
    except TypeError as error:
        raise TypeError(
            f"{name} must take the two arguments (split, x), with defaults for any others: {error}"
        ) from None
    options = tuple(option for option in OPTIONS if option in arguments.parameters)
    METHODS[name.lower()] = OwnMethod(name, partial(_points, name, generator, options), True, options)


def _points(
    name: str,
    generator: Any,
    options: tuple[str, ...],
    form: SplitForm,
    x: Array,
    y: Array,
    settings: Settings,
    tick: Any,
) -> Iterator[Point]:
    parts, given = Parts(form), {key: value for key in options if (value := getattr(settings, key)) is not None}
    iterates = generator(parts, x.copy(), **given)
    if not isinstance(iterates, Iterator):
        raise SolverError(f"{name} returned a {type(iterates).__name__}. It must `yield` each iterate.")
    judge = _Evidence(name, parts, x)
    for iterate in iterates:
        yield judge.point(iterate)
    raise Stop(f"{name} yielded no more iterates")


class _Evidence:
    """The stopping test needs subgradients of g and h. They come from the method's own last proxes if those gave the
    iterate, and otherwise from short steps. None of this work counts as the method's.
    """

    def __init__(self, name: str, parts: Parts, start: Array) -> None:
        self.name, self.parts, self.start = name, parts, start
        self.form = replace(parts._form, f=replace(parts._form.f))
        self.short: float | None = None

    def _short_step(self) -> float:
        if self.short is None:
            natural = first_stepsize(self.form, self.start, 1.0, np.inf) if self.form.f.is_curved else np.inf
            self.short = SHORT * min(natural, 1 / (self.parts.A.norm or 1e-6 if self.form.has_h else 1e-6))
            self.short = self.short if self.form.f.is_curved or self.form.has_h else SHORT
        return self.short

    def _unpacked(self, iterate: Any) -> tuple[Array, Array | None]:
        x, y = iterate if isinstance(iterate, tuple) and len(iterate) == 2 else (iterate, None)
        try:
            x = vector(x, self.form.size, "x")
            y = None if y is None else vector(y, self.form.h.size, "y")
        except ValueError as error:
            raise SolverError(f"{self.name} must yield x, or a pair (x, y), and there {error}") from None
        if not (np.isfinite(x).all() and (y is None or np.isfinite(y).all())):
            raise Stop(f"the iterates of {self.name} are no longer finite, so its stepsize may be too long")
        return x, y

    def point(self, iterate: Any) -> Point:
        (x, y), form = self._unpacked(iterate), self.form
        of_h = self._subgradient_of_h(x, y) if form.has_h else None
        Aty = None if of_h is None else form.A.adjoint(of_h.slope)
        of_g = self.parts.g._last
        if of_g is None or not np.array_equal(of_g.point, x):
            of_g = Step(x, np.zeros(form.size), self._short_step())
            if form.g.blocks:
                v = x - of_g.stepsize * (form.f.gradient(x) + (0.0 if Aty is None else Aty))
                of_g = Step(x := form.g.prox(v, of_g.stepsize), (v - x) / of_g.stepsize, of_g.stepsize)
        primal = x, x + of_g.stepsize * of_g.slope, of_g.stepsize, form.f.gradient(x)
        return Point(*primal) if of_h is None else Point(*primal, of_h.slope, of_h.point, form.A.forward(x), Aty)

    def _subgradient_of_h(self, x: Array, y: Array | None) -> Step:
        last = self.parts.h._last
        if last is not None and (y is None or np.allclose(y, last.slope, rtol=0, atol=1e-12 * np.abs(y).max())):
            return last
        if y is None:
            raise SolverError(
                f"This model has a term h(Ax), but {self.name} takes no prox of h and yields no multiplier. "
                "Yield pairs (x, y), or give it a model of the form f + g; problem.explain() shows the split."
            )
        step = 1 / (self.parts.A.norm or 1.0)
        v = self.form.A.forward(x) + step * y
        return Step(z := self.form.h.prox(v, step), (v - z) / step, step)
