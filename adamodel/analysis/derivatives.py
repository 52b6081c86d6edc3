"""`backward` and `derivative`: from the leaves' `gradient` and `delta` to the sensitivity of one solve, and back."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.analysis.chain import require_plain
from adamodel.analysis.keeping import primal_dual_point, solve_quietly, values_kept
from adamodel.analysis.sensitivity import Sensitivity, within
from adamodel.error import SolverError
from adamodel.expressions.base import as_result
from adamodel.expressions.data import as_data, densified
from adamodel.expressions.leaves import Variable

TOLERANCES = (1e-10, 1e-8, 1e-6)  # the first that is met counts; telling what is active takes more digits than a value


class Derivatives:
    """Of the solve that has just ended. It keeps the values, so that later changes to the leaves do not matter."""

    def __init__(self, problem: Any, logarithms: Sequence[tuple[Variable, Variable]] | None = None) -> None:
        """For the convex form of a geometric program, `logarithms` pairs the user's variables with the problem's."""
        self._problem = problem
        self._variables = [(v, v, 1.0) for v in problem.variables()]  # the user's, the problem's, and the slope between
        if logarithms is not None:
            self._variables = [(own, inner, own.value) for own, inner in logarithms]
        self._values = [(leaf, leaf.evaluate(())) for leaf in (*problem.variables(), *problem.parameters())]

    @contextmanager
    def _as_solved(self) -> Iterator[None]:
        problem = self._problem
        state, now = dict(vars(problem)), [(parameter, parameter.evaluate(())) for parameter in problem.parameters()]
        try:
            with values_kept(problem):
                _restore(self._values)
                yield
        finally:
            vars(problem).update(state)
            _restore(now)

    @cached_property
    def _sensitivity(self) -> tuple[Sensitivity, str]:
        problem = self._problem
        require_plain(problem._roots(), "A derivative of the solution")
        with self._as_solved():
            if not any(solve_quietly(problem, tol=tol, max_iters=20_000) for tol in TOLERANCES):
                raise SolverError(f"The solution could not be refined for its derivative: {problem.message}")
            sensitivity = Sensitivity(problem._prepared[0], primal_dual_point(problem), problem.parameters())
            return sensitivity, sensitivity.doubt(problem.variables())

    def _checked(self) -> Sensitivity:
        sensitivity, doubt = self._sensitivity
        if doubt:
            message = f"The solution is not differentiable here: {doubt}. The result may hold on one side only."
            warnings.warn(message, stacklevel=4)
        return sensitivity

    def backward(self) -> None:
        gradients = {id(inner): slope * _given(own, "gradient", 1.0) for own, inner, slope in self._variables}
        with np.errstate(all="ignore"):
            found = self._checked().backward(gradients) if self._is_needed() else {}
        for parameter in self._problem.parameters():
            parameter.gradient = as_result(within(parameter, found.get(id(parameter), np.zeros(parameter.shape))) + 0.0)

    def derivative(self) -> None:
        deltas = {id(parameter): _given(parameter, "delta", 0.0) for parameter in self._problem.parameters()}
        with np.errstate(all="ignore"):
            found = self._checked().forward(deltas) if self._is_needed() else {}
        for own, inner, slope in self._variables:
            own.delta = as_result(slope * found.get(id(inner), np.zeros(own.shape)) + 0.0)

    def _is_needed(self) -> bool:
        return bool(self._problem.parameters()) and any(v.layout()[0] for v in self._problem.variables())


def _restore(values: list[tuple[Any, Any]]) -> None:
    for leaf, value in values:
        now = leaf.evaluate(())
        if now is not value and (now is None or value is None or not np.array_equal(densified(now), densified(value))):
            leaf.save_value(value)


def _given(leaf: Any, name: str, default: float) -> Array:
    if (value := getattr(leaf, name)) is None:
        return np.full(leaf.shape, default)
    array = densified(as_data(value, f"{leaf}.{name}"))
    if (array.shape != leaf.shape and array.size != 1) or not np.isfinite(array).all():
        raise ValueError(f"{leaf}.{name} must be finite and of shape {leaf.shape}, but has shape {array.shape}.")
    return array if array.shape == leaf.shape else np.full(leaf.shape, array.item())
