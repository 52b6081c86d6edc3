"""adaPGM, adaPDM and adaPDM+ on plain callables, without the modelling language."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite, sqrt
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Numbers
from adamodel.error import SolverError
from adamodel.linops.base import LinOp, Matrix
from adamodel.linops.structured import External
from adamodel.oracles.blocks import BlockSum
from adamodel.solvers.methods.catalogue import ADAPDM, ADAPDM_PLUS, ADAPGM, Method, choose_method, rough_norm
from adamodel.solvers.methods.stepsizes import LARGEST_STEPSIZE, local_estimates
from adamodel.solvers.monitor import Stop
from adamodel.solvers.settings import Settings, checked_number
from adamodel.solvers.split import Point, Smooth, SplitForm

ROUNDING = 1e-15


@dataclass(frozen=True)
class OracleResult:
    """`status` is "optimal" or "user_limit". `stepsizes` and `residuals` hold γₖ and ‖vᵏ‖, an entry an iteration."""

    x: Array
    y: Array | None = field(repr=False)
    status: str
    iterations: int
    stepsizes: Array = field(repr=False)
    residuals: Array = field(repr=False)


def solve_oracles(
    x0: Any,
    *,
    gradient: Callable[[Array], Any] | None = None,
    prox_g: Callable[[Array, float], Any] | None = None,
    prox_h: Callable[[Array, float], Any] | None = None,
    A: Any = None,
    solver: str = "auto",
    tol: float = 1e-6,
    max_iters: int = 100_000,
    gamma0: float | None = None,
    t: float | None = None,
    norm_A: float | None = None,
    callback: Callable[[Array], Any] | None = None,
) -> OracleResult:
    """Minimize the convex function f(x) + g(x) + h(Ax) from x0, by a method as printed in arXiv 2301.04431.

    `gradient(x)` is ∇f(x). `prox_g(v, step)` minimizes step·g(u) + ½‖u − v‖², and `prox_h` likewise for h itself, not
    its conjugate. A function left out is zero. `A` is a matrix or a LinearOperator on `x.ravel()`, and the identity if
    left out. `callback(x)` is called after each iteration, and stops the run by returning True.
    """
    start = _real(x0, "x0")
    if not start.size:
        raise ValueError("x0 is empty. Give a starting point with the shape of the unknown.")
    for name, function in (("gradient", gradient), ("prox_g", prox_g), ("prox_h", prox_h), ("callback", callback)):
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function, not a {type(function).__name__}.")
    if A is not None and prox_h is None:
        raise ValueError("A was given without prox_h. Give the prox of the h in h(Ax), or leave A out.")
    given = {"gamma0": gamma0, "t": t, "norm_A": norm_A}
    numbers: dict[str, Any] = {name: checked_number(name, value) for name, value in given.items() if value is not None}
    settings = Settings(checked_number("tol", tol), plain=True, **numbers)
    max_iters = checked_number("max_iters", max_iters)

    x, y_shape = start.flatten(), start.shape
    f = Smooth(x.size) if gradient is None else _UserSmooth(gradient, start.shape)
    g = BlockSum(x.size) if prox_g is None else _UserProx(prox_g, "prox_g", start.shape)
    if prox_h is None:
        split = SplitForm.without_h(f, g)
    else:
        operator = _operator(A, x.size)
        y_shape = start.shape if A is None else (operator.shape[0],)
        split = SplitForm(f, g, _UserProx(prox_h, "prox_h", y_shape), operator)

    method, judge, stepsizes, residuals = _method(solver, split), _Judge(split, x, settings), [], []
    status, reason = "user_limit", f"max_iters = {max_iters} was reached"
    try:
        with np.errstate(all="ignore"):
            for point in method.iterates(split, x, np.zeros(split.h.size), settings):
                if not isfinite(norm(point.x) + norm(point.y)):
                    raise SolverError("The iterates overflowed. Check that the problem is convex and has a minimum.")
                stepsizes.append(point.stepsize)
                residuals.append(point.residual_norm())
                stopped = callback is not None and callback(point.x.reshape(start.shape).copy())
                if judge.passes(point):
                    status = "optimal"
                elif stopped:
                    reason = "the callback asked to stop"
                if status == "optimal" or stopped or len(stepsizes) >= max_iters:
                    break
    except Stop:
        raise SolverError("gradient returned values that overflow however short the step. Start elsewhere.") from None
    if status != "optimal":
        warnings.warn(f"The solve ended with status {status}: {reason}. The result holds the last point.", stacklevel=2)
    y = point.y.reshape(y_shape) if split.has_h else None
    return OracleResult(
        point.x.reshape(start.shape), y, status, len(stepsizes), np.array(stepsizes), np.array(residuals)
    )


def norm(values: Array) -> float:
    return float(np.linalg.norm(values))


def _method(solver: Any, split: SplitForm) -> Method:
    methods = {method.name.lower(): method for method in (ADAPGM, ADAPDM, ADAPDM_PLUS)}
    methods["auto"] = choose_method(split)[0]
    if not (isinstance(solver, str) and solver.lower() in methods):
        raise SolverError(f"solve_oracles has no solver {solver!r}. Choose 'auto', 'adaPGM', 'adaPDM' or 'adaPDM+'.")
    if split.has_h and not methods[solver.lower()].takes_h:
        raise SolverError("adaPGM solves f + g, but prox_h was given. Use solver='adaPDM+' or 'auto'.")
    return methods[solver.lower()]


def _real(values: Any, name: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold real numbers, with no NaN or inf.")
    return array.astype(float, copy=False)


def _operator(A: Any, size: int) -> LinOp:
    operator: LinOp
    if A is None:
        operator = Matrix(sp.eye_array(size, format="csr"))
    elif hasattr(A, "matvec"):
        operator = External(A, "A")
    elif sp.issparse(A):
        operator = Matrix(matrix := sp.csr_array(A))
        _real(matrix.data, "A")
    else:
        operator = Matrix(_real(A, "A"))
    if operator.shape[1:] != (size,) or not operator.shape[0]:
        raise ValueError(f"A has shape {operator.shape}, but must have rows, and a column for each of x0's {size}.")
    if isinstance(operator, External):
        operator.check_adjoint()
    return operator


def _answer(function: Callable[..., Any], name: str, shape: tuple[int, ...], v: Array, *step: float) -> Array:
    """Copies go both ways, since the function may write to its argument or reuse its buffer."""
    overflows = []
    with np.errstate(over="call", call=lambda *_: overflows.append(True)):
        returned = function(v.reshape(shape).copy(), *step)
    answer = np.asarray(returned)
    if answer.dtype.kind not in "biuf":
        raise SolverError(f"{name} must return an array of real numbers, but returned {returned!r:.60}.")
    if answer.shape != shape and not answer.size == v.size == 1:
        raise SolverError(f"{name} returned shape {answer.shape} for an argument of shape {shape}. They must agree.")
    # A NaN that follows an overflow is the fault of too long a step, which the method takes again.
    if np.isnan(answer).any() and not overflows and np.isfinite(v).all():
        raise SolverError(f"{name} returned NaN for a finite argument. It must be defined everywhere.")
    return answer.astype(float).ravel()


class _UserSmooth(Smooth):
    is_curved = True

    def __init__(self, function: Callable[[Array], Any], shape: tuple[int, ...]) -> None:
        super().__init__(int(np.prod(shape)))
        self.function, self.shape = function, shape

    def gradient(self, x: Array) -> Array:
        return _answer(self.function, "gradient", self.shape, x)


class _UserProx(BlockSum):
    def __init__(self, function: Callable[[Array, float], Any], name: str, shape: tuple[int, ...]) -> None:
        super().__init__(int(np.prod(shape)))
        self.function, self.name, self.shape = function, name, shape

    def prox(self, v: Array, step: Numbers) -> Array:
        return _answer(self.function, self.name, self.shape, v, step)


class _Judge:
    """Holds each half of the residual v = (z − Ax, ∇f(x) + s + Aᵀy) against the size of its terms.

    Terms also cancel inside ∇f(x), Ax and Aᵀy, so L‖x‖, ‖A‖‖x‖ and ‖A‖‖y‖ count among them, by lower estimates.
    """

    def __init__(self, split: SplitForm, x: Array, settings: Settings) -> None:
        self.has_h, self.tol, self.t, self.norm_A = split.has_h, settings.tol, settings.t or 1.0, rough_norm(split)
        self.x_scale, self.y_scale = norm(x), 0.0  # where a limit is zero, rounding beside these is all there is
        self.lipschitz = deque([0.0], maxlen=5)  # the least of several, since one wild step gives a wild estimate
        self.before: Point | None = None

    def passes(self, point: Point) -> bool:
        before, self.before, x_norm, y_norm = self.before, point, norm(point.x), norm(point.y)
        if before is not None and not np.array_equal(point.x, before.x):
            self.lipschitz.append(sqrt(local_estimates(point.x - before.x, point.gradient - before.gradient, 1.0)[1]))
        coupling = self.t * point.stepsize * self.norm_A  # below 1/2, and near it once the stepsize has grown
        if self.has_h:  # each step adds σAx to y, and with it the rounding of that product
            self.x_scale = max(self.x_scale, x_norm)
            self.y_scale = max(self.y_scale, y_norm, 10 * self.t * min(coupling, 0.5) * x_norm)
        x_size = max(x_norm, ROUNDING / self.tol * self.x_scale)
        y_size = max(y_norm, ROUNDING / self.tol * self.y_scale)
        dual_terms = [norm(point.gradient), norm(point.s), min(self.lipschitz) * x_size, self.norm_A * y_size]
        dual_limit = self.tol * max(dual_terms)
        primal_limit = self.tol * max(norm(point.Ax), norm(point.z), self.norm_A * x_size)
        # A step too short to change x says nothing of s or y, so such a stepsize must first finish growing.
        resolved = ROUNDING * x_norm <= point.stepsize * dual_limit
        settled = coupling > 0.1 or point.stepsize > 0.5 * LARGEST_STEPSIZE
        return bool(
            (resolved or settled)
            and norm(point.dual_residual()) <= dual_limit < inf
            and norm(point.primal_residual()) <= primal_limit < inf
        )
