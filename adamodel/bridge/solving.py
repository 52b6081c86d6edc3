"""`problem.solve(method="adamodel")` for a CVXPY problem, and the way back for its answer."""

from __future__ import annotations

from time import perf_counter
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from adamodel.bridge.translation import Translation, import_cvxpy
from adamodel.error import DCPError, DGPError, DQCPError, ParameterError, SolverError
from adamodel.model.problem import Problem

# Kept beside the CVXPY problem and not on it, so that it pickles as before, and dropped when that problem is.
_translations: WeakKeyDictionary[Any, Translation] = WeakKeyDictionary()


def from_cvxpy(problem: Any) -> Problem:
    """The adamodel Problem that means the same as a CVXPY problem.

    Its variables are new and have the same names, so `var_dict` finds them; its constraints are in the same order.
    Its parameters are views of CVXPY's: setting either sets both. Solving it leaves CVXPY's variables alone.
    """
    return Translation(problem).problem


def register_with_cvxpy() -> None:
    """Let a CVXPY problem be solved by `problem.solve(method="adamodel", ...)`, with adamodel's options."""
    import_cvxpy().Problem.register_solve("adamodel", _solve)


def _solve(source: Any, *args: Any, **options: Any) -> float:
    try:
        return _solve_twin(source, args, options)
    except (
        DCPError,
        DGPError,
        DQCPError,
        ParameterError,
        SolverError,
    ) as error:  # the caller's `except` clauses name CVXPY's classes
        raise getattr(import_cvxpy().error, type(error).__name__)(*error.args) from error


def _solve_twin(source: Any, args: tuple[Any, ...], options: dict[str, Any]) -> float:
    started = perf_counter()
    if (translation := _translations.get(source)) is None:
        translation = _translations[source] = Translation(source)
    else:
        translation.read_values()
    twin, translating = translation.problem, perf_counter() - started
    twin.status = twin.solver_stats = None
    try:
        return twin.solve(*args, **options)
    finally:
        if twin.status is not None and twin.solver_stats is not None:  # as after Ctrl-C, which keeps the last point
            _hand_back(translation, source, translating)


def _hand_back(translation: Translation, source: Any, translating: float) -> None:
    from cvxpy.problems.problem import SolverStats
    from cvxpy.reductions.solution import Solution

    twin, stats, primal, dual = translation.problem, translation.problem.solver_stats, {}, {}
    assert stats is not None
    for variable, ours in translation.variables:
        value = None if ours.value is None else np.array(ours.value)
        if value is not None:
            primal[variable.id] = value = sp.dia_array(value) if ours.has("diag") else value
        variable.save_value(value)
    for constraint, rule in zip(source.constraints, twin.constraints, strict=True):
        holders, value = constraint.dual_variables, rule.dual_value
        for holder, part in zip(holders, value if isinstance(value, list) else [value] * len(holders), strict=True):
            holder.save_value(part)
        if value is not None:
            dual[constraint.id] = value
    # CVXPY's `unpack` would evaluate the objective again, by recursion, and has no place for the statistics.
    setup_time = translating + stats.setup_time
    extra = {"polish_iters": stats.polish_iters, "message": twin.message, "history": twin.history}
    source._status, source._value = twin.status, twin.value
    source._solution = Solution(twin.status, twin.value, primal, dual, {})
    source._solver_stats = SolverStats(stats.solver_name, stats.solve_time, setup_time, stats.num_iters, extra)
    source._compilation_time, source._solve_time = setup_time, stats.solve_time
