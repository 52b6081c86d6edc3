"""What a gradient or a prox gives by itself: second-order information by differences, and a prox by Newton's method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from adamodel._typing import Array

Map = Callable[[Array], Array]
Outer = Callable[[float], tuple[float, float, float]]  # a convex increasing function, and its two derivatives

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 300, 60
_ROUNDING = 1e-15


def length(u: Array) -> float:
    return float(np.sqrt(u @ u))


def directional(function: Map, u: Array, at_u: Array, relative: float = 1e-7) -> Map:
    """d ↦ the derivative of `function` at u along d."""
    reach = relative * max(length(u), 1e-3)

    def product(direction: Array) -> Array:
        size = length(direction)
        return (function(u + reach / size * direction) - at_u) * (size / reach) if size else np.zeros(len(u))

    return product


def symmetric_matrix(product: Map, width: int, largest: float = np.inf) -> Array:
    """The matrix of a product by differences, with its eigenvalues put back into [0, largest]."""
    matrix = np.nan_to_num(np.array([product(unit) for unit in np.eye(width)]), posinf=0.0, neginf=0.0)
    eigenvalues, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.clip(eigenvalues, 0.0, largest)) @ vectors.T


def solve_shifted(product: Map, right_side: Array, accuracy: float) -> Array:
    """(I + M)⁻¹ right_side, for the product with a positive semidefinite M."""
    width = len(right_side)
    operator = LinearOperator((width, width), lambda d: d + product(d), dtype=float)
    return cg(operator, right_side, rtol=accuracy, maxiter=min(2 * width + 5, 500))[0]


def nearest_minimizer(value: Callable[[Array], float], gradient: Map, outer: Outer, v: Array) -> Array | None:
    """argmin over u of outer(value(u)) + ½‖u − v‖², or None if Newton's method does not get there."""

    def cost(u: Array) -> float:
        return outer(value(u))[0] + (u - v) @ (u - v) / 2

    def residual_at(u: Array) -> Array:
        return u - v + outer(value(u))[1] * gradient(u)

    # Newton's method comes down a steep wall slowly, so first go as far towards the origin as helps.
    u, height = v, cost(v)
    for _ in range(_MOST_HALVINGS):
        if (lower := cost(u / 2)) >= height and np.isfinite(height):
            break
        u, height = u / 2, lower
    for _ in range(_MOST_NEWTON_STEPS):
        (_, first, second), slope = outer(value(u)), gradient(u)
        residual, size = u - v + first * slope, length(u) + length(v)
        if not np.isfinite(residual).all():
            return None
        if length(residual) <= 4 * _ROUNDING * size:
            return u
        move = _newton_move(directional(gradient, u, slope), slope, first, second, residual)
        if length(move) <= 1e-11 * size:
            return u + move
        for halvings in range(_MOST_HALVINGS):
            trial = u + move / 2**halvings
            if (lower := cost(trial)) < height + 1e-4 * (residual @ (trial - u)):
                break
            # Close to the answer the cost is all rounding, but the residual still tells.
            if np.isfinite(lower) and length(residual_at(trial)) < length(residual) / 2:
                break
        else:
            return u if length(move) <= 1e-7 * size else None
        if halvings and length(move) <= 1e-9 * size:
            return trial
        u, height = trial, lower
    return None


def _newton_move(hessian: Map, slope: Array, first: float, second: float, residual: Array) -> Array:
    move = -solve_shifted(lambda d: first * hessian(d) + second * (slope @ d) * slope, residual, 1e-5)
    return move if np.isfinite(move).all() and move @ residual < 0 else -residual
