"""f, g, h and A as callables on plain arrays, for writing a method of one's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from adamodel._typing import Array
from adamodel.canon.canonical import Canonical
from adamodel.expressions.base import as_result
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Variable
from adamodel.oracles.blocks import BlockSum
from adamodel.solvers.methods.rivals.lipschitz import lipschitz_constant
from adamodel.solvers.settings import checked_number
from adamodel.solvers.split import SplitForm

ROUNDING = 1e-9  # a point this near a set, beside its own size, is in it


def vector(values: Any, size: int, what: str) -> Array:
    """A copy, since the caller may go on to change the array in place."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or (array.shape != (size,) and not array.size == size == 1):
        found = f"shape {array.shape}" if array.dtype.kind in "biuf" else f"{values!r:.50}"
        raise ValueError(f"{what} must be a real vector of shape ({size},), not {found}.")
    return array.astype(float).reshape(size)


def checked_start(given: Any, variables: Sequence[Variable], what: str) -> dict[int, Array]:
    """The values in a dict {variable: value}, by id. A variable may be given by its name."""
    if not isinstance(given, Mapping):
        raise ValueError(f"{what} must be a dict such as {{x: [1, 2]}}, not a {type(given).__name__}.")
    known, found = {key: v for v in variables for key in (id(v), v.name())}, {}
    for key, value in given.items():
        if (variable := known.get(key if isinstance(key, str) else id(key))) is None:
            raise ValueError(f"{what} names `{key}`, which is not a Variable of this problem.")
        array = densified(variable.as_value(value, f"The value of {variable} in {what}"))
        if (array.shape != variable.shape and array.size != 1) or not np.isfinite(array).all():
            raise ValueError(f"{what} needs finite values of shape {variable.shape} for {variable}, not {array.shape}.")
        found[id(variable)] = array.copy() if array.shape == variable.shape else np.full(variable.shape, array.item())
    return found


class SmoothPart:
    """f. Call it for its value."""

    def __init__(self, form: SplitForm) -> None:
        self._form, self._last = form, np.zeros(0)

    def _point(self, x: Any) -> Array:
        """The same array for the same point, so that a value and a gradient there share their product."""
        x = vector(x, self._form.size, "The argument of f")
        self._last = self._last if np.array_equal(x, self._last) else x
        return self._last

    def value(self, x: Any) -> float:
        return self._form.f.value(self._point(x))

    __call__ = value

    def gradient(self, x: Any) -> Array:
        return self._form.f.gradient(self._point(x)).copy()

    @cached_property
    def lipschitz(self) -> float:
        """A global Lipschitz constant of the gradient, and inf if none is known."""
        return lipschitz_constant(replace(self._form.f))


class Step(NamedTuple):
    """A prox that was taken: `slope` is a subgradient at `point`."""

    point: Array
    slope: Array
    stepsize: float


class ProxPart:
    """g or h. Call it for its value, which is inf outside its domain."""

    def __init__(self, name: str, function: BlockSum) -> None:
        self._name, self._function, self.size = name, function, function.size
        self._last: Step | None = None

    def value(self, x: Any) -> float:
        x = vector(x, self.size, f"The argument of {self._name}")
        with np.errstate(all="ignore"):
            distance = np.abs(self._function.domain().prox(x, 1.0) - x).max(initial=0.0)
            outside = distance > ROUNDING * np.abs(x).max(initial=0.0)
            return np.inf if outside else sum((block.value_near(x) for block in self._function.blocks), 0.0)

    __call__ = value

    def prox(self, v: Any, step: float) -> Array:
        """The minimizer over u of step · function(u) + ½‖u − v‖²."""
        v, step = vector(v, self.size, f"The argument of {self._name}.prox"), checked_number("The step of a prox", step)
        with np.errstate(all="ignore"):
            point = self._function.prox(v, step)
            self._last = Step(point, (v - point) / step, step)
        return point.copy()

    def prox_conjugate(self, v: Any, step: float) -> Array:
        """The prox of the conjugate, by Moreau's identity."""
        step = checked_number("The step of a prox", step)
        self.prox(vector(v, self.size, f"The argument of {self._name}.prox_conjugate") / step, 1 / step)
        assert self._last is not None
        return self._last.slope.copy()


class LinearPart(LinearOperator):
    """A, as a SciPy operator: `A @ x` and `A.T @ y`."""

    def __init__(self, form: SplitForm) -> None:
        super().__init__(np.dtype(float), (form.h.size, form.size))
        self._form = form

    def _matvec(self, x: Array) -> Array:
        return np.array(self._form.forward(x.astype(float).ravel())) if self.shape[0] else np.zeros(0)

    def _rmatvec(self, y: Array) -> Array:
        return np.array(self._form.adjoint(y.astype(float).ravel())) if self.shape[0] else np.zeros(self.shape[1])

    @cached_property
    def norm(self) -> float:
        """The largest singular value."""
        return self._form.A.norm()


class Parts:
    """Minimize f(x) + g(x) + h(Ax) over vectors of length `size`. Without `has_h`, A has no rows."""

    def __init__(self, form: SplitForm) -> None:
        self._form, self.size, self.has_h = form, form.size, form.has_h
        self.f, self.g, self.h, self.A = (
            SmoothPart(form),
            ProxPart("g", form.g),
            ProxPart("h", form.h),
            LinearPart(form),
        )

    def objective(self, x: Any) -> float:
        return self.f(x) + self.g(x) + self.h(self.A @ vector(x, self.size, "The argument of the objective"))

    @property
    def operator_calls(self) -> int:
        return self._form.operator_calls

    def __repr__(self) -> str:
        rows = f" + h(Ax), where A has {self.h.size:,} rows" if self.has_h else ""
        return f"Split of {self.size:,} unknowns: minimize f(x) + g(x){rows}"


class Split(Parts):
    """The parts, with the way to and from the user's variables."""

    def __init__(self, canonical: Canonical, variables: Sequence[Variable], explanation: Any) -> None:
        super().__init__(canonical.split)
        self._canonical, self._variables, self._explanation = canonical, variables, explanation

    def pack(self, values: Mapping[Any, Any]) -> Array:
        """The vector for {variable: value}. A variable that is left out is zero."""
        given, before = checked_start(values, self._variables, "pack"), [v.evaluate(()) for v in self._variables]
        try:
            for variable in self._variables:
                variable.save_value(given.get(id(variable), np.zeros(variable.shape)))
            with np.errstate(all="ignore"):
                return self._canonical.starting_point(self._variables, None)
        finally:
            for variable, value in zip(self._variables, before, strict=True):
                variable.save_value(value)

    def unpack(self, x: Any) -> dict[Variable, Any]:
        """{variable: value} for a vector."""
        x = vector(x, self.size, "The argument of unpack")
        return {variable: as_result(self._canonical.linearizer.unpack(variable, x)) for variable in self._variables}

    def __str__(self) -> str:
        return str(self._explanation)

    def _repr_html_(self) -> str:
        return self._explanation._repr_html_()
