"""Several methods on one problem, run as the paper runs them."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from adamodel.error import SolverError
from adamodel.model.options import Options
from adamodel.model.outcome import OPTIMAL, OPTIMAL_INACCURATE
from adamodel.model.problem import Problem
from adamodel.report.comparison import Comparison, Run
from adamodel.solvers.methods.catalogue import METHODS, Method
from adamodel.solvers.monitor import Monitor, Progress
from adamodel.solvers.settings import METHOD_OPTIONS

SHARED_OPTIONS = ("tol", "max_iters", "time_limit")
MAX_ITERS = 10_000
REFERENCE_TOL = 1e-11


def compare(problem: Problem, names: Iterable[str | tuple[str, dict[str, Any]]], **options: Any) -> Comparison:
    """Run each named method in plain mode. The problem, its variables and its duals are left as they were.

    The options are `tol`, `max_iters`, `time_limit`, `gamma0`, `t`, `norm_A`, `rule` and `pi`; each goes to the
    methods that use it. In place of a name, a pair such as `("adaPDM", {"t": 0.1})` gives one method its own options.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"compare takes a Problem, not a {type(problem).__name__}. Wrap an objective in Problem(...).")
    plans = _plans([names] if isinstance(names, str) else list(names), options)
    split = _twin(problem)._canonical(plain=True).split
    for method, chosen in plans.values():
        method.check(split, chosen)
    with _values_kept(problem):
        runs = {label: _run(_twin(problem), method, chosen) for label, (method, chosen) in plans.items()}
        optimum = None if split.has_h else _optimum(problem, runs.values())
    return Comparison(runs, optimum)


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
            raise SolverError(f"There is no method {name!r}. Choose of {', '.join(m.name for m in METHODS.values())}.")
        if unknown := [key for key in shared | own if key not in SHARED_OPTIONS + METHOD_OPTIONS]:
            known = ", ".join(SHARED_OPTIONS + METHOD_OPTIONS)
            raise ValueError(f"compare has no option {unknown[0]!r}. The options are {known}.")
        used = {key: value for key, value in shared.items() if key in SHARED_OPTIONS + method.options}
        details = ", ".join(f"{key}={value}" for key, value in own.items())
        label = f"{method.name} ({details})" if own else method.name
        plans[label] = method, Options.checked({"max_iters": MAX_ITERS, **used, **own, "plain": True})
    for key, value in shared.items():
        if value is not None and not any(key in SHARED_OPTIONS + method.options for method, _ in plans.values()):
            raise ValueError(f"None of {', '.join(plans)} uses {key}. Leave it out.")
    return plans


def _twin(problem: Problem) -> Problem:
    """The same model with a status, a warm start and counters of its own."""
    return Problem(problem.objective, problem.constraints)


@contextmanager
def _values_kept(problem: Problem) -> Iterator[None]:
    values = [(variable, variable._value) for variable in problem.variables()]
    duals = [(constraint, constraint.dual_value) for constraint in problem.constraints]
    try:
        yield
    finally:
        for variable, value in values:
            variable.save_value(value)
        for constraint, dual in duals:
            constraint.dual_value = dual


def _run(problem: Problem, method: Method, options: Options) -> Run:
    rows: list[tuple[float, ...]] = []

    def record(progress: Progress) -> None:
        objective = problem.objective.direction * progress.objective
        rows.append((progress.operator_calls, objective, progress.residual, progress.stepsize))

    canonical = problem._canonical(plain=True)
    status = problem._run(canonical, method, options, Monitor(options.max_iters, options.time_limit, [record]))
    assert status is not None and problem.value is not None
    calls, objective, residual, stepsize = np.array(rows).reshape(-1, 4).T
    return Run(status, problem.value, calls.astype(int), objective, residual, stepsize)


def _optimum(problem: Problem, runs: Iterable[Run]) -> float | None:
    """The best value that any run or an accurate solve reaches. None if that solve finds no optimum."""
    reference, direction = _twin(problem), problem.objective.direction
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its status is read below
        value = reference.solve(tol=REFERENCE_TOL, max_iters=MAX_ITERS, warm_start=False, progress=False)
    if reference.status not in (OPTIMAL, OPTIMAL_INACCURATE):
        return None
    reached = [np.nanmin(direction * run.objective, initial=np.inf) for run in runs]
    return float(direction * min(direction * value, *reached))
