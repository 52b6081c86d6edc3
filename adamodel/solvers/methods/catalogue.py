"""The methods by name: which splits and options each takes, and how it starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from math import inf

import numpy as np

from adamodel._typing import Array
from adamodel.error import SolverError
from adamodel.solvers.methods.adapdm import adapdm, largest_stepsize
from adamodel.solvers.methods.adapgm import adapgm
from adamodel.solvers.methods.anchored import anchored
from adamodel.solvers.methods.following import with_quick_prox
from adamodel.solvers.methods.restarts import restarted
from adamodel.solvers.methods.rivals.lipschitz import lipschitz_constant, unbounded_loss
from adamodel.solvers.methods.rivals.primal_dual import (
    condat_vu,
    constant_stepsizes,
    folds_into_prox,
    malitsky_pock,
    pdhg,
)
from adamodel.solvers.methods.rivals.proximal_gradient import agraal, backtracking, nesterov
from adamodel.solvers.methods.stepsizes import (
    LARGEST_STEPSIZE,
    RULES,
    constant_rule,
    first_stepsize,
    mm2020_rule,
    with_short_prehistory,
)
from adamodel.solvers.settings import METHOD_OPTIONS, Settings
from adamodel.solvers.split import Point, SplitForm

Tick = Callable[[], object] | None  # called during a long start, and may raise to give up


@dataclass(frozen=True)
class Method:
    name: str
    start: Callable[[SplitForm, Array, Array, Settings, Tick], Iterator[Point]]
    takes_h: bool
    options: tuple[str, ...] = ("gamma0",)
    needs_lipschitz: bool = False
    needs_prox_of_f: bool = False

    def check(self, split: SplitForm, settings: Settings | None = None) -> None:
        """Raise if the method cannot take the split, or does not use an option that was given."""
        if split.has_h and not self.takes_h:
            raise SolverError(
                f"{self.name} solves f + g, but this model needs a term h(Ax) with {split.h.size} rows; "
                "problem.explain() shows which. Use solver='adaPDM+' or 'auto'."
            )
        if self.needs_prox_of_f and not folds_into_prox(split):
            raise SolverError(
                f"{self.name} takes no gradient steps, and the smooth part f of this model cannot be folded into the "
                "prox of g; problem.explain() shows both. Use solver='CV', which adds those steps, or 'auto'."
            )
        if settings is None:
            return
        for option in METHOD_OPTIONS:
            if getattr(settings, option) is not None and option not in self.options:
                users = ", ".join({method.name: None for method in METHODS.values() if option in method.options})
                given = "pi" if option == "rule" and settings.pi is not None else option
                raise ValueError(f"{self.name} does not use {given}, which is an option of {users}. Leave it out.")
        if self.needs_lipschitz and settings.gamma0 is None and (loss := unbounded_loss(split.f)) is not None:
            raise SolverError(
                f"{self.name} takes its constant stepsize from a global Lipschitz constant of ∇f, and none is known "
                f"for {loss.formula}. Give the stepsize as gamma0, or use an adaptive method: solver='auto'."
            )

    def iterates(self, split: SplitForm, x: Array, y: Array, settings: Settings, tick: Tick = None) -> Iterator[Point]:
        self.check(split, settings)
        return self.start(split, x, y, settings, tick)


def _first_stepsize(split: SplitForm, x: Array, settings: Settings, guess: float = 1.0) -> float:
    """gamma0, or the paper's estimate. On a scaled problem the guess is good, and the estimate is kept near it."""
    if settings.gamma0 is not None:
        return min(settings.gamma0, LARGEST_STEPSIZE)
    return first_stepsize(split, x, guess, inf) if settings.plain else first_stepsize(split, x, guess)


def _start_adapgm(split: SplitForm, x: Array, y: Array, settings: Settings, tick: Tick) -> Iterator[Point]:
    rule = RULES[settings.rule or ("paper" if settings.plain else "qr")]
    if settings.pi is not None:
        rule = partial(rule, pi=settings.pi)
    if settings.plain and settings.gamma0 is None:
        rule = with_short_prehistory(rule)
    method = partial(adapgm, x=x, gamma=_first_stepsize(split, x, settings), rule=rule)
    return method(split) if settings.plain else with_quick_prox(split, method)


def _primal_dual_start(
    split: SplitForm, x: Array, settings: Settings, tick: Tick, linesearch: bool
) -> tuple[float, float, float]:
    """γ₀, t and η₀."""
    t = settings.t or 1.0
    if settings.plain and settings.norm_A is not None:
        eta = settings.norm_A
    else:
        eta = (rough_norm(split) or 1.0) if linesearch else split.A.norm(tick)
    largest = largest_stepsize(t, eta)
    guess = largest if settings.plain and largest < inf else min(largest, 1e3)
    return min(_first_stepsize(split, x, settings, guess), largest), t, eta


def _start_adapdm(
    split: SplitForm, x: Array, y: Array, settings: Settings, tick: Tick, linesearch: bool
) -> Iterator[Point]:
    chosen = settings.plain or settings.t is not None or settings.gamma0 is not None
    if not chosen and split.has_h and split.size and split.f.is_quadratic:
        return anchored(split, x, y, None if linesearch else split.A.norm(tick))
    gamma, t, eta = _primal_dual_start(split, x, settings, tick, linesearch)
    if settings.plain:
        return adapdm(split, x, y, gamma, t, eta, linesearch)
    return restarted(split, x, y, gamma, t, eta, linesearch, tune_t=settings.t is None)


def rough_norm(split: SplitForm) -> float:
    """A lower estimate of ‖A‖, from one step of power iteration."""
    image = split.A.forward(np.cos(np.arange(split.size)))
    return float(np.linalg.norm(split.A.adjoint(image)) / np.linalg.norm(image)) if image.any() else 0.0


def _proximal_gradient_rival(
    name: str, method: Callable[[SplitForm, Array, float], Iterator[Point]], constant: bool = False
) -> Method:
    def start(split: SplitForm, x: Array, y: Array, settings: Settings, tick: Tick) -> Iterator[Point]:
        if constant and settings.gamma0 is None:
            return method(split, x, 1 / (lipschitz_constant(split.f, tick) or 1.0))
        return method(split, x, _first_stepsize(split, x, settings))

    return Method(name, start, takes_h=False, needs_lipschitz=constant)


def _start_constant(
    split: SplitForm, x: Array, y: Array, settings: Settings, tick: Tick, gradient_steps: bool
) -> Iterator[Point]:
    """CV, or PDHG, whose stepsize f does not limit."""
    lipschitz = lipschitz_constant(split.f, tick) if gradient_steps else 0.0
    if lipschitz == inf and settings.gamma0 is not None:
        lipschitz = 1 / settings.gamma0
    norm = settings.norm_A if settings.plain and settings.norm_A is not None else split.A.norm(tick)
    gamma, t = constant_stepsizes(lipschitz, norm, settings.t)
    gamma = min(gamma, settings.gamma0 or inf)
    return (condat_vu if gradient_steps else pdhg)(split, x, y, gamma if gamma < inf else 1.0, t)


def _start_malitsky_pock(split: SplitForm, x: Array, y: Array, settings: Settings, tick: Tick) -> Iterator[Point]:
    gamma, t, _ = _primal_dual_start(split, x, settings, tick, linesearch=True)
    return malitsky_pock(split, x, y, gamma, t)


_PRIMAL_DUAL = ("gamma0", "t", "norm_A")
ADAPGM = Method("adaPGM", _start_adapgm, False, ("gamma0", "rule", "pi"))
ADAPDM = Method("adaPDM", partial(_start_adapdm, linesearch=False), True, _PRIMAL_DUAL)
ADAPDM_PLUS = Method("adaPDM+", partial(_start_adapdm, linesearch=True), True, _PRIMAL_DUAL)
RIVALS = (
    _proximal_gradient_rival("PGM", partial(adapgm, rule=constant_rule), constant=True),
    _proximal_gradient_rival("PGM-ls", backtracking),
    _proximal_gradient_rival("Nesterov", nesterov, constant=True),
    _proximal_gradient_rival("aGRAAL", agraal),
    _proximal_gradient_rival("adaPGM-MM", partial(adapgm, rule=mm2020_rule)),
    Method("PDHG", partial(_start_constant, gradient_steps=False), True, _PRIMAL_DUAL, needs_prox_of_f=True),
    Method("CV", partial(_start_constant, gradient_steps=True), True, _PRIMAL_DUAL, needs_lipschitz=True),
    Method("MP-ls", _start_malitsky_pock, True, _PRIMAL_DUAL),
)
METHODS = {method.name.lower(): method for method in (ADAPGM, ADAPDM, ADAPDM_PLUS, *RIVALS)}
METHODS |= {"ista": METHODS["pgm"], "fista": METHODS["nesterov"]}


def choose_method(split: SplitForm) -> tuple[Method, str]:
    """The method for `solver="auto"`, and why."""
    if not split.has_h:
        return ADAPGM, "there is no h, so proximal gradient steps are enough"
    if not split.f.is_curved:
        return ADAPDM_PLUS, "f has no curvature to adapt to, so the steps adapt to local estimates of ‖A‖"
    if min(split.A.shape) <= 10 and split.A.sliceable:
        return ADAPDM, "f is curved and ‖A‖ is cheap to compute"
    return ADAPDM_PLUS, "‖A‖ is costly to compute, so a linesearch estimates it"
