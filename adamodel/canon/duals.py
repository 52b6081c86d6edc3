"""From the multipliers of the terms to the dual values of the constraints."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.canon.lifting import Credit, Rule
from adamodel.canon.terms import Term
from adamodel.expressions.base import as_result
from adamodel.expressions.broadcasting import sum_to_shape


def dual_values(terms: Sequence[Term], multipliers: Array, touched: Callable[[Term, Array], Array]) -> dict[int, Any]:
    """By the id of the constraint. `touched` gives the point of a term's set at which it has these normals."""
    duals: dict[int, Any] = {}
    for term in terms:
        rule = term.source
        if not isinstance(rule, Rule):
            continue
        normal = multipliers[term.slots]
        if rule.atom is None:
            value, key = rule.constraint.dual_from(normal), id(rule.constraint)
            duals[key] = duals[key] + value if key in duals else value
        elif term.bounded is None:
            value = -normal.reshape(-1, term.width)[:, -1].reshape(rule.atom.shape) + 0.0
        else:
            normal = normal.reshape(-1, term.width)
            value = term.bounded.level_multiplier(touched(term, normal).reshape(normal.shape), normal)
            value = value.reshape(rule.atom.shape)
        _pass_up(value, rule.credit, duals)
    return duals


def farthest_along(term: Term, normal: Array) -> Array:
    """For a ray, which comes with no point: project one from far out along it."""
    far = normal / (np.abs(normal).max(axis=1, keepdims=True) + 1e-300)
    return term.oracle.prox(1e30 * far, 1.0)


def _pass_up(value: Any, credit: Credit | None, duals: dict[int, Any]) -> None:
    while credit is not None:
        value, parent = np.asarray(value), credit.parent
        size = parent.size
        if value.size < size:  # a constant piece, such as the 0 of pos, that is not spread over the entries
            return
        value = value if value.size == size else sum_to_shape(value, credit.shape)
        value = credit.factor * value.reshape(parent.shape)
        duals[id(parent)] = as_result(duals[id(parent)] + value if id(parent) in duals else value + 0.0)
        credit = credit.above
