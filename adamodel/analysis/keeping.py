"""Solves on the side, which leave the user's values as they were."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from adamodel._typing import Array


@contextmanager
def values_kept(problem: Any) -> Iterator[None]:
    values = [(variable, variable._value) for variable in problem.variables()]
    duals = [(constraint, constraint.dual_value) for constraint in problem.constraints]
    try:
        yield
    finally:
        for variable, value in values:
            variable.save_value(value)
        for constraint, dual in duals:
            constraint.dual_value = dual


def solve_quietly(problem: Any, **options: Any) -> bool:
    """Whether it ended at an optimum, if only an inaccurate one. The caller reads the status, so nothing warns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(progress=False, **options)
    return problem.status in ("optimal", "optimal_inaccurate")


def primal_dual_point(problem: Any) -> tuple[Array, Array, Array]:
    """The last solve's x and y on its split, with the subgradient s of g that stationarity asks for."""
    (x, y), split = problem._warm, problem._prepared[0].split
    return x, y, -split.f.gradient(x) - (split.A.adjoint(y) if split.has_h else 0.0)
