"""Constraints that put expressions in a cone."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.error import ParameterError
from adamodel.expressions.base import Expression, as_result, cast
from adamodel.expressions.constraints import Constraint, Equality, Inequality
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Parameter, of_type
from adamodel.expressions.shaping import Reshaped, hstack, stack, vstack
from adamodel.oracles.base import Oracle
from adamodel.oracles.cones import ExponentialCone, PowerCone
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.means import NegGeoMean
from adamodel.oracles.norms import Norm2

__all__ = ["SOC", "ExpCone", "NonNeg", "NonPos", "PowCone3D", "PowConeND", "Zero"]


class SOC(Constraint):
    """‖X‖₂ ≤ t for a vector X. For a matrix, one cone for each column (axis=0) or row (axis=1), with a vector t.

    `dual_value` is a list of the multipliers of t and of X.
    """

    takes_complex = True

    def __init__(self, t: Any, X: Any, axis: int = 0, constr_id: Any = None) -> None:
        bound, vectors = cast(t), cast(X)
        if vectors.ndim > 2 or axis not in (0, 1) or (axis == 1 and vectors.ndim < 2):
            raise ValueError(
                f"SOC takes a vector, or a matrix with axis 0 or 1, not shape {vectors.shape} with axis={axis}."
            )
        if bound.complex:
            raise ValueError(f"The bound `{bound}` of SOC is complex. Take its `real` part.")
        count = vectors.shape[1 - axis] if vectors.ndim == 2 else 1
        if bound.size != count or bound.ndim > 1:
            raise ValueError(
                f"`{vectors}` of shape {vectors.shape} with axis={axis} makes {count} cones, "
                f"so t needs shape ({count},), but `{bound}` has shape {bound.shape}."
            )
        self.axis = axis
        super().__init__((bound, vectors), (count,))

    def rows(self) -> tuple[Expression, int]:
        bound, vectors = self.args
        width = vectors.size // max(self.size, 1)
        lines = Reshaped(vectors if self.axis else vectors.T, (self.size, width))
        return hstack([lines, Reshaped(bound, (self.size, 1))]), width + 1

    def oracle(self) -> Oracle:
        return Epigraph(Norm2())

    def dual_from(self, normal: Array) -> Any:
        dual = -normal.reshape(self.size, -1)
        return [dual[:, -1], dual[:, :-1] if self.axis else dual[:, :-1].T]

    def residual_at(self, *values: Array) -> Array:
        bound, vectors = values[0], np.abs(values[1])
        rows = np.column_stack(((vectors if self.axis else vectors.T).reshape(self.size, -1), bound.ravel()))
        distances = np.linalg.norm(rows - self.oracle().prox(rows, 1.0), axis=1)
        return distances if vectors.ndim == 2 else distances.reshape(())


class _Triples(Constraint):
    """A cone for each triple of matching entries. `dual_value` is a list of the multipliers of x, y and z."""

    def __init__(self, x: Any, y: Any, z: Any) -> None:
        args = [cast(arg) for arg in (x, y, z)]
        shapes = [arg.shape for arg in args]
        if len(set(shapes)) > 1 and any(arg.size != 1 for arg in args):
            raise ValueError(f"The arguments of {type(self).__name__} must have one shape, not {shapes}.")
        super().__init__(args, (3, *shapes[0]))

    def rows(self) -> tuple[Expression, int]:
        return stack([Reshaped(arg, (arg.size,)) for arg in self.args], axis=1), 3

    def dual_from(self, normal: Array) -> Any:
        return [as_result(-normal[place::3].reshape(arg.shape)) for place, arg in enumerate(self.args)]

    def residual_at(self, *values: Array) -> Array:
        rows = np.column_stack([value.ravel() for value in values])
        return np.asarray(np.linalg.norm(rows - self.oracle().prox(rows, 1.0)))


class ExpCone(_Triples):
    """y · exp(x/y) ≤ z with y > 0, and its closure, entry by entry."""

    def __init__(self, x: Any, y: Any, z: Any, constr_id: Any = None) -> None:
        super().__init__(x, y, z)

    def oracle(self) -> Oracle:
        return ExponentialCone()


class PowCone3D(_Triples):
    """x^alpha · y^(1 − alpha) ≥ abs(z) with x, y ≥ 0, entry by entry. alpha is a scalar or has the shape of x."""

    def __init__(self, x: Any, y: Any, z: Any, alpha: Any, constr_id: Any = None) -> None:
        super().__init__(x, y, z)
        self.alpha = cast(alpha)
        if (
            not self.alpha.fixed
            or self.alpha.complex
            or (self.alpha.size != 1 and self.alpha.shape != self.args[0].shape)
        ):
            raise ValueError(f"alpha must be a number or data of shape {self.args[0].shape}, not `{self.alpha}`.")
        if self.alpha.value is not None:
            self.oracle()

    def oracle(self) -> Oracle:
        alpha = _exponents(self, self.alpha)
        return PowerCone(float(alpha.item()) if alpha.size == 1 else alpha.reshape(-1, 1))

    def parameters(self) -> list[Parameter]:
        return of_type(Parameter, (*self.args, self.alpha))

    def name(self) -> str:
        return f"PowCone3D({', '.join(map(str, (*self.args, self.alpha)))})"


class PowConeND(Constraint):
    """Π W^alpha ≥ abs(z) with W ≥ 0, for a vector W. For a matrix, one cone for each column (axis=0) or row (axis=1).

    alpha has the shape of W, is positive, and adds up to 1 in each cone. `dual_value` lists the multipliers of W and z.
    """

    def __init__(self, W: Any, z: Any, alpha: Any, axis: int = 0, constr_id: Any = None) -> None:
        entries, bound, self.alpha, self.axis = cast(W), cast(z), cast(alpha), axis
        if entries.ndim not in (1, 2) or axis not in range(entries.ndim) or entries.shape[axis] < 2:
            raise ValueError(f"PowConeND needs two or more entries along axis={axis}, but W has shape {entries.shape}.")
        width = entries.shape[axis]
        if bound.ndim > 1 or bound.size * width != entries.size:
            raise ValueError(f"W makes {entries.size // width} cones, but z, `{bound}`, has shape {bound.shape}.")
        if not self.alpha.fixed or self.alpha.complex or self.alpha.shape != entries.shape:
            raise ValueError(f"alpha must be data of shape {entries.shape}, not `{self.alpha}`.")
        super().__init__((entries, bound), (width + 1, bound.size))
        if self.alpha.value is not None:
            self.weights()

    def _by_rows(self, entries: Any) -> Any:
        return entries[None] if entries.ndim == 1 else entries if self.axis else entries.T

    def lines(self) -> tuple[Expression, Expression]:
        """W with a row for each cone, and z as a vector."""
        return self._by_rows(self.args[0]), Reshaped(self.args[1], self.shape[1:])

    def weights(self) -> Array:
        weights = self._by_rows(_exponents(self, self.alpha))
        totals = weights.sum(axis=1, keepdims=True)
        if np.abs(totals - 1).max(initial=0.0) > 1e-6:
            raise ValueError(f"alpha in `{self}` must add up to 1 along axis {self.axis}.")
        return weights / totals

    def rows(self) -> tuple[Expression, int]:
        """−geo_mean(W) is at most z, and at most −z."""
        entries, bound = self.lines()
        return vstack([hstack([entries, side[:, None]]) for side in (bound, -bound)]), self.shape[0]

    def oracle(self) -> Oracle:
        return Epigraph(NegGeoMean(np.tile(self.weights(), (2, 1))))

    def dual_from(self, normal: Array) -> Any:
        upper, lower = -normal.reshape(2, *self.shape[::-1])
        by_rows = (upper + lower)[:, :-1]
        return [(by_rows if self.axis else by_rows.T).reshape(self.args[0].shape), (upper - lower)[:, -1]]

    def residual_at(self, *values: Array) -> Array:
        rows = np.column_stack([self._by_rows(values[0]), -np.abs(values[1]).ravel()])
        return np.asarray(np.linalg.norm(rows - Epigraph(NegGeoMean(self.weights())).prox(rows, 1.0)))

    def parameters(self) -> list[Parameter]:
        return of_type(Parameter, (*self.args, self.alpha))

    def name(self) -> str:
        return f"PowConeND({', '.join(map(str, (*self.args, self.alpha)))})"


def _exponents(cone: Constraint, alpha: Expression) -> Array:
    if alpha.value is None:
        raise ParameterError(f"alpha in `{cone}` has no value. Set `{alpha}.value` before solving.")
    values = densified(alpha.value)
    if not ((values > 0) & (values < 1)).all():
        raise ValueError(f"alpha in `{cone}` must lie strictly between 0 and 1.")
    return values


class _Signed(Inequality):
    def violation(self) -> Any:
        """The 2-norm of `residual`."""
        return np.linalg.norm(np.ravel(super().violation()))


class NonNeg(_Signed):
    """The same constraint as `expr >= 0`."""

    def __init__(self, expr: Any, constr_id: Any = None) -> None:
        super().__init__(Constant(0.0), cast(expr))


class NonPos(_Signed):
    """The same constraint as `expr <= 0`."""

    def __init__(self, expr: Any, constr_id: Any = None) -> None:
        super().__init__(cast(expr), Constant(0.0))


class Zero(Equality):
    """The same constraint as `expr == 0`."""

    def __init__(self, expr: Any, constr_id: Any = None) -> None:
        super().__init__(cast(expr), Constant(0.0))
