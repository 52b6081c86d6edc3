"""The observers that the options of a solve ask for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from adamodel.canon.canonical import Canonical
from adamodel.expressions.base import as_result
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.report.history import History, Recorder
from adamodel.report.landscape import Landscape
from adamodel.report.progress import Bar, Table, live_stream
from adamodel.solvers.monitor import Observer, Progress


class Watched(Protocol):
    """What is needed of a problem."""

    message: str
    value: float | None

    @property
    def objective(self) -> Any: ...

    @property
    def constraints(self) -> list[Constraint]: ...

    def variables(self) -> list[Variable]: ...


class State:
    """What a callback is given. `state[x]` is the iterate of the variable x, as a new array."""

    def __init__(self, progress: Progress, callback: _Callback) -> None:
        self._progress, self._callback = progress, callback
        self.iteration, self.stage, self.stepsize = progress.iteration, progress.stage, progress.stepsize
        self.operator_calls, self.seconds, self.finish = progress.operator_calls, progress.seconds, progress.finish

    @property
    def objective(self) -> float:
        with np.errstate(all="ignore"):
            return self._callback.direction * self._progress.objective

    @property
    def residual(self) -> float:
        with np.errstate(all="ignore"):
            return self._progress.residual

    def __getitem__(self, variable: Variable) -> Any:
        if id(variable) not in self._callback.variables:
            raise KeyError(
                f"`{variable}` is not a Variable of this problem. Index the state with the variable itself, "
                "as in state[x]; for an expression, read its .value."
            )
        with np.errstate(all="ignore"):
            return as_result(self._callback.unpack(variable, self._progress.x))

    def __repr__(self) -> str:
        return (
            f"State(iteration={self.iteration}, stage={self.stage!r}, objective={self.objective:.8g}, "
            f"residual={self.residual:.2e}, stepsize={self.stepsize:.2e})"
        )


class _Callback:
    """Calls the user's function with the iterate in the variables, and puts their values back afterwards."""

    def __init__(
        self, function: Callable[[State], object], direction: float, variables: Sequence[Variable], canonical: Canonical
    ) -> None:
        self.function, self.direction, self.unpack = function, direction, canonical.linearizer.unpack
        self.variables = {id(variable): variable for variable in variables}
        self._error_handling: Any = np.geterr()  # the solver silences NumPy's warnings, but the user's code keeps them

    def __call__(self, progress: Progress) -> bool:
        before = [(variable, variable.evaluate(())) for variable in self.variables.values()]
        try:
            for variable, _ in before:
                variable.save_value(self.unpack(variable, progress.x))
            with np.errstate(**self._error_handling):
                answer = self.function(State(progress, self))
        finally:
            for variable, value in before:
                variable.save_value(value)
        return answer is True or answer is np.True_


class Watch:
    """Everything that watches one solve. With nothing to watch, `observers` is empty."""

    def __init__(self, problem: Watched, canonical: Canonical, method_name: str, options: Any) -> None:
        self._problem, direction = problem, problem.objective.direction
        self._recorder = self._table = self._bar = callback = None
        if options.record:
            self._recorder = _recorder(
                problem, canonical, method_name, options.x0 is not None or (options.warm_start and not options.plain)
            )
        if options.verbose:
            self._table = Table(canonical.split, direction, method_name, _settings(options))
        elif options.progress and (stream := live_stream()) is not None:
            self._bar = Bar(stream, method_name, options.tol, options.max_iters, options.time_limit)
        if options.callback is not None:
            callback = _Callback(options.callback, direction, problem.variables(), canonical)
        # The callback is last, so that an iteration in which it raises has been recorded.
        self.observers: list[Observer] = [
            o for o in (self._recorder, self._table, self._bar, callback) if o is not None
        ]

    @property
    def history(self) -> History | None:
        return None if self._recorder is None else self._recorder.history()

    def close(self, status: str | None, value: float | None, stats: Any) -> None:
        """The solve has ended; the status is None if it failed."""
        if self._bar is not None:
            self._bar.close()
        if self._table is not None:
            self._table.close(status, value, stats, self._problem.message)


def _settings(options: Any) -> str:
    settings = ["plain"] * options.plain + [f"tol {options.tol:g}", f"at most {options.max_iters:,} iterations"]
    settings += [] if options.time_limit is None else [f"at most {options.time_limit:g} s"]
    return ", ".join(settings + ["no polish"] * (not options.polish and not options.plain))


def _recorder(problem: Watched, canonical: Canonical, method_name: str, warm: bool) -> Recorder:
    variables, direction = [v for v in problem.variables() if v.size], problem.objective.direction
    if sum(variable.size for variable in variables) != 2:
        return Recorder(method_name, direction)

    def position(x: Any) -> Any:
        return np.concatenate([canonical.linearizer.unpack(variable, x).ravel() for variable in variables])

    start = position(canonical.starting_point(variables, None)) if warm else np.zeros(2)
    if warm and problem.value is not None and any(variable.value is None for variable in variables):
        start = None  # the solve may go on from a point that only the problem remembers
    landscape = Landscape(problem.objective.expr, problem.constraints, variables, canonical, start)
    return Recorder(method_name, direction, landscape, position)
