"""The line search of the Newton methods."""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite, sqrt
from typing import Any

from adamodel.error import ProxOutOfReach

SLOPE_REDUCTION = 0.1  # where the search stops


def line_search(
    slope: Callable[[float], tuple[float, Any]], first_slope: float, longest: float = inf
) -> tuple[float, Any]:
    """A length near the minimum of a convex function of it, from its slope alone; and what `slope` gave there.

    The slope is often piecewise linear, with a steep piece that starts at a tiny length. Secants through the last
    two trials find the root on such a piece at once, and bisection on a log scale finds the piece.
    """
    enough = -SLOPE_REDUCTION * first_slope
    low, low_slope, low_state = 0.0, first_slope, None
    high = high_slope = higher = higher_slope = inf
    length, same_side = 1.0, 0
    for trial in range(30):
        try:
            value, state = slope(length)
        except ProxOutOfReach:
            value, state = inf, None
        if abs(value) <= enough:
            return length, state
        if value < 0:
            if high == inf and (value > 0.3 * first_slope or trial >= 4 or 3 * length > longest):
                return length, state
            low, low_slope, low_state, same_side = length, value, state, min(same_side, 0) - 1
        else:
            higher, higher_slope, high, high_slope, same_side = high, high_slope, length, value, max(same_side, 0) + 1
        if high == inf:
            length *= 3
            continue
        if not isfinite(high_slope):
            length = max(0.1 * high, 0.5 * (low + high) if low else 0.0)
            continue
        if high - low <= 1e-9 * high:
            break
        length = low - low_slope * (high - low) / (high_slope - low_slope)
        from_right = (
            high - high_slope * (higher - high) / (higher_slope - high_slope)
            if high_slope < higher_slope < inf
            else 0.0
        )
        if length < from_right < high and same_side < 4:
            length = from_right
        elif same_side < 0 or same_side > 2 or length < 0.03 * high:
            length = sqrt(max(length, 1e-4 * high) * high) if length < 0.25 * high else 0.5 * (low + high)
    return low, low_state
