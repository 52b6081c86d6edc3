"""The way back: the twin's answer, stored in the CVXPY problem in CVXPY's layout."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel.bridge.translation import Translation
from adamodel.model.outcome import INFEASIBLE, UNBOUNDED


def hand_back(translation: Translation, source: Any, translating: float) -> None:
    from cvxpy import settings
    from cvxpy.problems.problem import SolverStats
    from cvxpy.reductions.solution import Solution

    twin, stats = translation.problem, translation.problem.solver_stats
    assert stats is not None
    attributes = {
        settings.SOLVE_TIME: stats.solve_time,
        settings.SETUP_TIME: translating + stats.setup_time,
        settings.NUM_ITERS: stats.num_iters,
        settings.EXTRA_STATS: {name: getattr(stats, name) for name in ("polish_iters", "finish", "bound")}
        | {"message": twin.message, "history": twin.history},
    }
    primal = {} if twin.status in (INFEASIBLE, UNBOUNDED) else _primal(translation, source)
    solution = translation.solution = Solution(twin.status, twin.value, primal, _dual(translation, source), attributes)
    # `unpack` ends by evaluating the objective, which a point that is a rounding outside its domain may fail.
    with warnings.catch_warnings(), suppress(np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        source.unpack(solution)
    if twin.status == INFEASIBLE:  # CVXPY 1.8 drops a certificate
        for constraint in (constraint for constraint in source.constraints if constraint.id in solution.dual_vars):
            constraint.save_dual_value(solution.dual_vars[constraint.id])
    # CVXPY has no public way to set these.
    source._status, source._value, source._solution = twin.status, twin.value, solution
    source._solver_stats = SolverStats.from_dict(attributes, stats.solver_name)
    source._compilation_time, source._solve_time = attributes[settings.SETUP_TIME], stats.solve_time


def _primal(translation: Translation, source: Any) -> dict[int, Any]:
    primal: dict[int, Any] = {variable.id: None for variable in source.variables()}
    for variable, ours in translation.variables:
        if ours.value is not None:
            primal[variable.id] = sp.dia_array(ours.value) if ours.has("diag") else np.array(ours.value)
    return primal


def _dual(translation: Translation, source: Any) -> dict[int, Any]:
    """For an infeasible problem, the certificate."""
    twin, dual = translation.problem, {}
    for constraint, rule in zip(source.constraints, twin.constraints, strict=True):
        value = twin._certificate.get(id(rule)) if twin.status == INFEASIBLE else rule.dual_value
        if value is not None:
            dual[constraint.id] = _packed(constraint, value) if isinstance(value, list) else value
        else:
            for holder in constraint.dual_variables:  # `unpack` would leave those of the last solve
                holder.save_value(None)
    return dual


def _packed(constraint: Any, parts: list[Any]) -> Any:
    """The multipliers of a cone's arguments as the one array that its `save_dual_value` takes apart."""
    kind = type(constraint).__name__
    if kind == "SOC":
        bound, vectors = parts
        return np.column_stack([bound, vectors if constraint.axis else np.transpose(vectors)]).ravel()
    if kind == "ExpCone":
        return np.column_stack([np.ravel(part, "F") for part in parts]).ravel()
    if kind == "PowConeND":
        weighted, count = parts[0], np.size(parts[1])
        return np.vstack([np.reshape(np.transpose(weighted) if constraint.axis else weighted, (-1, count)), parts[1]])
    return np.stack([np.reshape(part, constraint.args[0].shape) for part in parts])
