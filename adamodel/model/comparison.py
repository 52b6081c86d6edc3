"""Several methods on one problem, run as the paper runs them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.analysis.keeping import solve_quietly, values_kept
from adamodel.analysis.own_methods import register
from adamodel.analysis.split import checked_start
from adamodel.error import SolverError
from adamodel.model.options import CVXPY_SOLVERS, Options, installed_solvers
from adamodel.model.problem import Problem
from adamodel.report.comparison import Comparison, Run
from adamodel.report.landscape import Landscape
from adamodel.solvers.methods.catalogue import METHODS, Method
from adamodel.solvers.monitor import Monitor, Progress
from adamodel.solvers.settings import METHOD_OPTIONS

SHARED_OPTIONS = ("tol", "max_iters", "time_limit", "x0")
MAX_ITERS = 10_000
REFERENCE_TOL = 1e-11


def compare(problem: Problem, names: Iterable[str | tuple[str, dict[str, Any]]], **options: Any) -> Comparison:
    """Run each named method in plain mode. The problem, its variables and its duals are left as they were.

    The options are `tol`, `max_iters`, `time_limit`, `x0`, `gamma0`, `t`, `norm_A`, `rule` and `pi`; each goes to the
    methods that use it. In place of a name, a pair such as `("adaPDM", {"t": 0.1})` gives one method its own options.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"compare takes a Problem, not a {type(problem).__name__}. Wrap an objective in Problem(...).")
    plans = _plans([names] if isinstance(names, str) else list(names), options)
    canonical, variables = _twin(problem)._canonical(plain=True), [v for v in problem.variables() if v.size]
    for method, chosen in plans.values():
        method.check(canonical.split, chosen)

    def position(x: Array) -> Array:
        return np.concatenate([canonical.linearizer.unpack(variable, x).ravel() for variable in variables])

    flat = sum(variable.size for variable in variables) == 2
    with values_kept(problem):
        runs = {label: _run(_twin(problem), *plan, position if flat else None) for label, plan in plans.items()}
        optimum = None if canonical.split.has_h else _optimum(problem, runs.values())
    landscape = Landscape(problem.objective.expr, problem.constraints, variables, canonical, None) if flat else None
    return Comparison(runs, optimum, landscape)


def _plans(entries: list[Any], shared: dict[str, Any]) -> dict[str, tuple[Method, Options]]:
    """Each run's method and options, by its label."""
    if not entries:
        raise ValueError("compare needs at least one name, such as ['adaPGM', 'PGM'].")
    plans = {}
    for entry in entries:
        name, own = entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, {})
        if not (isinstance(name, str) and isinstance(own, dict)):
            raise ValueError(f"Give a method as a name, or as a pair such as ('adaPDM', {{'t': 0.1}}), not {entry!r}.")
        if (method := METHODS.get(name.lower())) is None:
            raise SolverError(f"There is no method {name!r}. Choose of {', '.join(installed_solvers())}.")
        if unknown := [key for key in shared | own if key not in SHARED_OPTIONS + METHOD_OPTIONS]:
            known = ", ".join(SHARED_OPTIONS + METHOD_OPTIONS)
            raise ValueError(f"compare has no option {unknown[0]!r}. The options are {known}.")
        used = {key: value for key, value in shared.items() if key in SHARED_OPTIONS + method.options}
        details = ", ".join(f"{key}={_shown(value)}" for key, value in own.items())
        called = method.name if method.name.lower() == name.lower() else name.upper()  # as with ISTA
        label = f"{called} ({details})" if own else called
        plans[label] = method, Options.checked({"max_iters": MAX_ITERS, **used, **own, "plain": True})
    for key, value in shared.items():
        if value is not None and not any(key in SHARED_OPTIONS + method.options for method, _ in plans.values()):
            raise ValueError(f"None of {', '.join(plans)} uses {key}. Leave it out.")
    return plans


def _shown(value: Any) -> str:
    return ", ".join(str(np.asarray(v).tolist()) for v in value.values()) if isinstance(value, dict) else str(value)


def _twin(problem: Problem) -> Problem:
    """The same model with a status, a warm start and counters of its own."""
    return Problem(problem.objective, problem.constraints)


def _run(problem: Problem, method: Method, options: Options, position: Callable[[Array], Array] | None) -> Run:
    rows: list[tuple[float, ...]] = []

    def record(progress: Progress) -> None:
        objective = problem.objective.direction * progress.objective
        row = progress.operator_calls, objective, progress.residual, progress.stepsize
        rows.append(row if position is None else (*row, *position(progress.x)))

    canonical, options = problem._canonical(plain=True), problem._before_solve(method, options)
    status = problem._run(canonical, method, options, Monitor(options.max_iters, options.time_limit, [record]))
    assert status is not None and problem.value is not None
    table = np.array(rows).reshape(-1, 4 if position is None else 6)
    calls, objective, residual, stepsize = table[:, :4].T
    if position is None:
        return Run(status, problem.value, calls.astype(int), objective, residual, stepsize)
    start = checked_start(options.x0 or {}, problem.variables(), "x0")
    first = np.concatenate([start.get(id(v), np.zeros(v.shape)).ravel() for v in problem.variables()])
    return Run(
        status, problem.value, calls.astype(int), objective, residual, stepsize, np.vstack([first, table[:, 4:]])
    )


def register_method(name: str, generator: Callable[..., Any]) -> None:
    """Make `generator(split, x)` a method that `solve` and `compare` know by this name. It always runs in plain mode.

    `split` has f, g, h and A, as `Problem.split` gives them, and x is the starting vector. The generator yields each
    iterate x, or a pair (x, y) with the multiplier of h, and need never end: the stopping test is adamodel's.
    """
    if not isinstance(name, str) or not name.strip() or name.lower() == "auto" or name.upper() in CVXPY_SOLVERS:
        raise ValueError(f"The name of a method must be a string that no solver has yet, not {name!r}.")
    register(name, generator)


def _optimum(problem: Problem, runs: Iterable[Run]) -> float | None:
    """The best value that any run or an accurate solve reaches. None if that solve finds no optimum."""
    reference, direction = _twin(problem), problem.objective.direction
    if (
        not solve_quietly(reference, tol=REFERENCE_TOL, max_iters=MAX_ITERS, warm_start=False)
        or reference.value is None
    ):
        return None
    reached = [np.nanmin(direction * run.objective, initial=np.inf) for run in runs]
    return float(direction * min(direction * reference.value, *reached))
