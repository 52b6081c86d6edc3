"""Losses for regression and classification. Each gives one number for each observation."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.atoms.base import Definition, EntrywiseAtom
from adamodel.atoms.entrywise import broadcast, known_data, logistic, pos
from adamodel.expressions.arithmetic import multiply
from adamodel.expressions.base import NONNEGATIVE, Expression, Sign, cast
from adamodel.expressions.data import densified
from adamodel.expressions.operation import Operation, by_sign
from adamodel.oracles.base import Oracle
from adamodel.oracles.exponential import Logistic
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.oracles.power import Huber

__all__ = ["hinge_loss", "huber", "logistic_loss", "quantile_loss"]

_LABELS_SHOWN = 6


class Loss(EntrywiseAtom):
    def own_sign(self) -> Sign:
        return NONNEGATIVE


class huber(Loss):
    """x² where |x| ≤ M and 2M|x| − M² beyond, entry by entry. M is a nonnegative number or Parameter."""

    function_name = "huber"

    def __init__(self, x: Any, M: Any = 1) -> None:
        threshold = cast(M)
        if not (threshold.fixed and threshold.size == 1 and threshold.is_nonneg()):
            raise ValueError(
                f"The threshold M of huber is `{threshold}`. "
                "Use one nonnegative number, or a scalar Parameter with nonneg=True."
            )
        super().__init__(x, threshold.flatten("C")[0] if threshold.shape else threshold)

    def numeric(self, *values: Any) -> Array:
        return Huber(values[1].item()).value(values[0])

    def monotonicity(self, position: int) -> int:
        return by_sign(self.args[0])

    def oracle(self) -> Oracle:
        return Huber(self.args[1].value)

    def text(self, *args: str) -> str:
        return super().text(*(args[:1] if args[1] == "1" else args))


class CheckedData(Operation):
    """Data or a Parameter that `numeric` checks: at once if its value is known, and whenever it is read."""

    role = ""

    def __init__(self, data: Expression, owner: str) -> None:
        if not data.fixed:
            raise ValueError(
                f"The second argument of {owner}, `{data}`, holds a variable. "
                f"Give the expression first and {self.role} second, as data or a Parameter."
            )
        self.owner = owner
        super().__init__((data,), data.shape)
        if not data.distributed:  # that is checked on the workers, at the first solve
            known_data(self)

    def text(self, *args: str) -> str:
        return args[0]


class Labels(CheckedData):
    """Two classes as −1 and 1."""

    role = "the labels"

    def __init__(self, labels: Any, owner: str) -> None:
        if not (isinstance(labels, Expression) or sp.issparse(labels) or type(labels).__module__.startswith("dask")):
            array = np.asarray(labels)
            # Checked before the cast, which would read "1" as a number and fail on other text without a repair.
            if array.dtype.kind in "US" or (array.dtype == object and any(isinstance(i, str) for i in array.flat)):
                raise ValueError(_wrong_labels(owner, sorted(set(array.ravel().tolist()), key=str)))
        super().__init__(cast(labels), owner)

    def numeric(self, *values: Any) -> Array:
        labels = values[0]
        positive = labels == 1
        if not ((positive | (labels == -1)).all() or (positive | (labels == 0)).all()):
            found = [int(label) if label.is_integer() else label for label in np.unique(labels).tolist()]
            raise ValueError(_wrong_labels(self.owner, found))
        return 2.0 * positive - 1.0


def _wrong_labels(owner: str, found: list[Any]) -> str:
    listed = ", ".join(map(repr, found[:_LABELS_SHOWN]))
    rest = f" and {len(found) - _LABELS_SHOWN} more" if len(found) > _LABELS_SHOWN else ""
    return (
        f"{owner} takes labels coded 0/1, -1/1 or False/True, but found {listed}{rest}. "
        f"Say which class is the positive one, as in `{owner}(z, y == {found[-1]!r})`."
    )


class MarginLoss(Loss):
    """A decreasing function of the margin: the score z times its label as ±1."""

    def __init__(self, z: Any, y: Any) -> None:
        super().__init__(z, Labels(y, self.function_name))


class logistic_loss(MarginLoss):
    """log(1 + exp(−y z)) for scores z and labels y, entry by entry.

    The labels are coded −1/1, 0/1 or False/True; 0 and False count as −1.
    """

    function_name = "logistic_loss"

    def numeric(self, *values: Any) -> Array:
        return Logistic().value(-values[1] * values[0])

    def definition(self) -> Definition:
        scores, labels = self.args
        return Definition(logistic(multiply(-labels, scores)))


class hinge_loss(MarginLoss):
    """max(1 − y z, 0) for scores z and labels y, entry by entry.

    The labels are coded −1/1, 0/1 or False/True; 0 and False count as −1.
    """

    function_name = "hinge_loss"

    def numeric(self, *values: Any) -> Array:
        return np.maximum(1 - values[1] * values[0], 0.0)

    def definition(self) -> Definition:
        scores, labels = self.args
        return Definition(pos(multiply(-labels, scores) + 1.0))


class QuantileLevel(CheckedData):
    role = "the level tau"

    def numeric(self, *values: Any) -> Array:
        outside = values[0][(values[0] < 0) | (values[0] > 1)]
        if outside.size:
            raise ValueError(f"The level tau of {self.owner} is {outside[0]:g}. Use a fraction in [0, 1], such as 0.9.")
        return values[0]


class quantile_loss(Loss):
    """max(tau z, (tau − 1) z), entry by entry. With z = observed − predicted, it fits the quantile tau in [0, 1]."""

    function_name = "quantile_loss"

    def __init__(self, z: Any, tau: Any) -> None:
        super().__init__(z, QuantileLevel(cast(tau), self.function_name))

    def numeric(self, *values: Any) -> Array:
        z, tau = values
        return np.maximum(tau * z, (tau - 1) * z)

    def definition(self) -> Definition | None:
        z, tau = broadcast(self.args[0], self.shape), self.args[1]
        return None if tau.size == 1 else Definition(pos(z) + multiply(tau - 1.0, z))

    def oracle(self) -> Oracle:
        tau = densified(self.args[1].value).item()
        return PiecewiseLinear(tau - 1, tau)

    def pieces(self) -> list[Expression]:
        z, tau = self.args
        return [multiply(tau, z), multiply(tau - 1.0, z)]
