"""Which Newton polishes suit a problem, and in what order to try them."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from adamodel.solvers.finish.newton.proximal import ProximalNewton
from adamodel.solvers.finish.newton.rounds import Multipliers
from adamodel.solvers.finish.newton.sides import DualSide, PrimalSide
from adamodel.solvers.finish.protocol import Finish
from adamodel.solvers.prepare.scaling import curvature_diagonal
from adamodel.solvers.split import Smooth, SplitForm

SMALL_MATRIX = 200  # unknowns; up to here a factorization costs less than the Python around it


def expected_steps(split: SplitForm, is_near: bool) -> int:
    """Among many constraints that are nearly active, Newton steps learn of a few at a time, and a barrier of all."""
    if is_near or not (split.has_h or split.g.blocks):
        return 5
    if not split.has_h:
        return 12
    hard = sum(block.size for block in split.h.blocks if not block.oracle.finite)
    kinks = sum(block.count for block in split.h.blocks if block.oracle.finite and not block.oracle.smooth)
    groups = sum(block.count for block in split.h.blocks if block.oracle.finite and block.ties_scales)
    # Where there is no curvature the answer is a vertex, which Newton steps find no faster than a simplex method.
    is_polyhedral = all(block.oracle.polyhedral for block in split.g.blocks + split.h.blocks)
    flat = _flat_share(split.f) if is_polyhedral and (hard or groups) else 0.0
    active = min(hard, (2 + 8 * flat) * split.size) / 2 + min(kinks / 8, 22) + min(groups, split.size) / 2
    return int(min(8 + 25 * flat + active + min(split.A.shape) / 100, 300))


def _flat_share(f: Smooth) -> float:
    """Of the unknowns, those in which f is linear."""
    if f.B is not None or not f.is_curved:
        return float(f.B is None)
    return float(np.mean(curvature_diagonal(f) == 0))


def polishes(split: SplitForm, tick: Callable[[], None]) -> Iterator[Finish]:
    """The best one first. Each is built only when it is asked for."""
    blocks = split.g.blocks + split.h.blocks + (split.f.losses.blocks if split.f.losses else [])
    if not (split.size and all(block.oracle.second_order for block in blocks)):
        return
    others = _multipliers(split, tick)
    if ProximalNewton.applies(split):
        newton = ProximalNewton(split)
        if split.size <= SMALL_MATRIX:
            yield newton
        else:
            rival = next(others)
            yield from (
                [newton, rival]
                if newton.most_steps * newton.microseconds() <= expected_steps(split, False) * rival.microseconds()
                else [rival]
            )
    yield from others


def _multipliers(split: SplitForm, tick: Callable[[], None]) -> Iterator[Finish]:
    """The smaller side first."""
    dual_size, f = DualSide.size_for(split), split.f
    sides = [PrimalSide] if not dual_size or dual_size > 3 * split.size + 100 else [PrimalSide, DualSide]
    # A strongly convex f makes the dual side smooth in one of its two parts, which is worth a few more unknowns.
    smooth_dual = f.curvature is not None and f.curvature.all()
    dual_first = dual_size and dual_size < (1.1 if smooth_dual else 0.8) * split.size
    for side in sides[::-1] if dual_first else sides:
        yield Multipliers(side(split, tick))
