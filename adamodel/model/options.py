"""The options of `solve`, checked."""

from __future__ import annotations

import difflib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from adamodel.error import SolverError
from adamodel.solvers.methods.catalogue import METHODS, Method
from adamodel.solvers.methods.stepsizes import RULES
from adamodel.solvers.settings import Settings, checked_number

CVXPY_SOLVERS = (  # noqa: SIM905  (as a list, this takes thirty lines)
    "CBC CLARABEL COPT CPLEX CUCLARABEL CUOPT CVXOPT DAQP ECOS ECOS_BB GLOP GLPK GLPK_MI GUROBI HIGHS KNITRO MOSEK "
    "MPAX NAG OSQP PDLP PIQP PROXQP QOCO QPALM SCIP SCIPY SCS SDPA XPRESS"
).split()
_REFUSED = {"nlp": "nonconvex programs"}
_IGNORED = ("ignore_dpp", "enforce_dpp", "canon_backend", "bibtex")  # they steer CVXPY, and do not change the answer
FINISHES = ("newton", "barrier")
_warned: set[str] = set()


@dataclass(frozen=True)
class Options(Settings):
    """What steers the methods, and what limits and watches them."""

    max_iters: int = 100_000
    time_limit: float | None = None
    verbose: bool = False
    warm_start: bool = True
    callback: Callable[..., Any] | None = None
    record: bool = False
    progress: bool = True
    requires_grad: bool = False
    x0: Any = None
    gp: bool = False
    qcp: bool = False
    low: float | None = None
    high: float | None = None

    @staticmethod
    def checked(given: dict[str, Any]) -> Options:
        known, chosen = [field.name for field in fields(Options)], {}
        for name, value in given.items():
            if name in _REFUSED:
                if value:
                    raise NotImplementedError(
                        f"{name}=True asks for {_REFUSED[name]}, which CVXPY handles and adamodel does not."
                    )
            elif name in known:
                if value is not None:
                    chosen[name] = _checked_value(name, value)
            elif name not in _IGNORED:
                guesses = ["tol"] if "eps" in name or "tol" in name else difflib.get_close_matches(name, known, 1)
                hint = f"Did you mean {guesses[0]!r}? " if guesses else ""
                raise ValueError(f"solve has no option {name!r}. {hint}The options are solver, {', '.join(known)}.")
        if chosen.get("rule") == "pi" and "pi" not in chosen:
            raise ValueError("rule='pi' needs a value, such as pi=1.5. With pi=1 it is the paper's rule.")
        if "pi" in chosen and chosen.setdefault("rule", "pi") != "pi":
            raise ValueError(f"pi belongs to rule='pi', not to rule={chosen['rule']!r}. Leave one of them out.")
        if chosen.get("gp") and chosen.get("qcp"):
            raise ValueError("gp=True and qcp=True ask for different rewritings. Keep one.")
        if chosen.get("qcp") and chosen.get("requires_grad"):
            raise ValueError("A bisection has no derivatives. Leave out requires_grad, or write a convex model.")
        if not chosen.get("qcp") and {"low", "high"} & set(chosen):
            raise ValueError("low and high are guesses for a bisection, so they need qcp=True.")
        if "norm_A" in chosen and not chosen.get("plain"):
            warnings.warn("norm_A has no effect without plain=True, since A is rescaled.", stacklevel=3)
        return Options(**chosen)


def _checked_value(name: str, value: Any) -> Any:
    if name == "callback":
        if not callable(value):
            raise ValueError(f"callback must be a function of one argument, not {value!r}.")
        return value
    if name == "x0":  # only the problem knows its variables
        return value
    if name == "polish" and isinstance(value, str):
        if value.lower() not in FINISHES:
            raise ValueError(f"polish must be True, False, 'newton' or 'barrier', not {value!r}.")
        return value.lower()
    if isinstance(getattr(Options, name), bool):
        if not (isinstance(value, int | np.bool_ | np.integer) and value in (0, 1)):
            raise ValueError(f"{name} must be True or False, not {value!r}.")
        return bool(value)
    if name in ("low", "high"):
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"{name} must be a finite number, not {value!r}.")
        return float(value)
    if name == "rule":
        if not (isinstance(value, str) and value.lower() in RULES):
            raise ValueError(f"rule must be one of {', '.join(map(repr, RULES))}, not {value!r}.")
        return value.lower()
    return checked_number(name, value)


def installed_solvers() -> list[str]:
    """The names of the methods that `solver=` takes, besides "auto"."""
    return list(dict.fromkeys(method.name for method in METHODS.values()))


def named_method(solver: str | None) -> Method | None:
    """None stands for "auto"."""
    if solver is None:
        return None
    if not isinstance(solver, str):
        raise ValueError(f"solver must be a name such as 'auto' or 'adaPGM', not {solver!r}.")
    if solver.upper() in CVXPY_SOLVERS:
        if solver.upper() not in _warned:
            _warned.add(solver.upper())
            warnings.warn(
                f"adamodel does not call {solver}; it uses its own methods, as with solver='auto'.", stacklevel=3
            )
        return None
    if solver.lower() != "auto" and solver.lower() not in METHODS:
        raise SolverError(f"There is no solver {solver!r}. Choose 'auto' or one of {', '.join(installed_solvers())}.")
    return METHODS.get(solver.lower())
