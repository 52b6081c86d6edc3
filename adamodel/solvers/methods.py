"""The methods by name: which splits each takes, and how it starts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from adamodel._typing import Array
from adamodel.errors import SolverError
from adamodel.solvers.adapdm import adapdm, largest_stepsize
from adamodel.solvers.adapgm import adapgm
from adamodel.solvers.restarts import restarted
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Point, SplitForm
from adamodel.solvers.stepsizes import first_stepsize, later_rule, paper_rule


@dataclass(frozen=True)
class Method:
    name: str
    iterates: Callable[[SplitForm, Array, Array, Settings], Iterator[Point]]
    takes_h: bool

    def check(self, split: SplitForm) -> None:
        if split.has_h and not self.takes_h:
            raise SolverError(
                f"{self.name} solves f + g, but this model needs a term h(Ax) with {split.h.size} rows; "
                "problem.explain() shows which. Use solver='adaPDM+' or 'auto'."
            )


def _start_adapgm(split: SplitForm, x: Array, y: Array, settings: Settings) -> Iterator[Point]:
    gamma = settings.gamma0 or first_stepsize(split, x)
    return adapgm(split, x, gamma, paper_rule if settings.plain else later_rule)


def _start_adapdm(split: SplitForm, x: Array, y: Array, settings: Settings, linesearch: bool) -> Iterator[Point]:
    t = settings.t or 1.0
    if settings.plain and settings.norm_A is not None:
        eta = settings.norm_A
    else:
        eta = (_rough_norm(split) or 1.0) if linesearch else split.A.norm()
    largest = largest_stepsize(t, eta)
    gamma = min(settings.gamma0 or first_stepsize(split, x, min(largest, 1e3)), largest)
    if settings.plain:
        return adapdm(split, x, y, gamma, t, eta, linesearch)
    return restarted(split, x, y, gamma, t, eta, linesearch, tune_t=settings.t is None)


def _rough_norm(split: SplitForm) -> float:
    """One step of power iteration; the linesearch corrects it."""
    image = split.A.forward(np.cos(np.arange(split.size)))
    return float(np.linalg.norm(split.A.adjoint(image)) / np.linalg.norm(image)) if image.any() else 0.0


ADAPGM = Method("adaPGM", _start_adapgm, takes_h=False)
ADAPDM = Method("adaPDM", partial(_start_adapdm, linesearch=False), takes_h=True)
ADAPDM_PLUS = Method("adaPDM+", partial(_start_adapdm, linesearch=True), takes_h=True)
METHODS = {method.name.lower(): method for method in (ADAPGM, ADAPDM, ADAPDM_PLUS)}


def choose_method(split: SplitForm) -> tuple[Method, str]:
    """The method for `solver="auto"`, and why."""
    if not split.has_h:
        return ADAPGM, "there is no h, so proximal gradient steps are enough"
    if not split.f.is_curved:
        return ADAPDM_PLUS, "f has no curvature to adapt to, so the steps adapt to local estimates of ‖A‖"
    if min(split.A.shape) <= 10 and split.A.sliceable:
        return ADAPDM, "f is curved and ‖A‖ is cheap to compute"
    return ADAPDM_PLUS, "‖A‖ is costly to compute, so a linesearch estimates it"
