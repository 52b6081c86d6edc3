"""The tangent of an expression."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel.expressions.base import Expression, cast
from adamodel.expressions.shaping import Reshaped


def linearize(expr: Any) -> Expression | None:
    """The affine expression that has the value and gradient of `expr` at the present values of its variables.

    It is None where there is no gradient.
    """
    expression = cast(expr)
    if expression.is_affine():
        return expression
    if (value := expression.value) is None:
        raise ValueError(f"linearize needs a value for each variable and parameter of `{expression}`. Set them first.")
    if not np.isfinite(value).all():
        return None
    tangent = cast(np.array(value))
    for variable, gradient in expression.grad.items():
        if gradient is None:
            return None
        jacobian = gradient.T if sp.issparse(gradient) else np.reshape(gradient, (variable.size, expression.size)).T
        move = Reshaped(variable - np.array(variable.value), (variable.size,), "F")
        tangent = tangent + Reshaped(cast(jacobian) @ move, expression.shape, "F")
    return tangent
