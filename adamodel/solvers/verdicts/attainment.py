"""Noticing that a minimum is approached but never reached, as for logistic loss on separable data."""

from __future__ import annotations

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.prepare.whitening import MOST_UNKNOWNS, free_unknowns
from adamodel.solvers.split import SplitForm, stacked

TAIL = -6.0  # a loss with its argument below this is well on its way to zero


def _tail_depths(split: SplitForm, x: Array) -> tuple[Array, Array]:
    """For each row of B with a loss that only tends to its infimum: its argument, and the way that Bx raises it."""
    f = split.f
    assert f.losses is not None
    arguments, directions = np.zeros(f.losses.size), np.zeros(f.losses.size)
    for block in f.losses.blocks:
        if (
            block.oracle.entrywise
            and not block.oracle.quadratic
            and 0 < abs(block.oracle.gradient(np.array([-30.0]))[0]) < 1e-9
        ):
            arguments[block.place], directions[block.place] = block.argument(f.image(x)), block.scale
    return arguments, directions


def is_unattained(split: SplitForm, x: Array) -> bool:
    """Whether some ray from x lowers such losses for ever, and changes nothing else."""
    f = split.f
    if f.B is None or f.is_quadratic or not len(free := free_unknowns(split)):
        return False
    arguments, directions = _tail_depths(split, x)
    if not (arguments < TAIL).any():
        return False
    M, rays = stacked([f.B, split.A]), [np.zeros(split.size)]
    rays[0][free] = x[free]
    directions = np.append(directions, np.zeros(split.h.size))
    if len(free) <= MOST_UNKNOWNS and M.sliceable:
        # Where only some rows can be separated, the ray is the part of x that the other rows cannot see.
        others = np.append(arguments >= TAIL, np.ones(split.h.size))
        curvatures, axes = np.linalg.eigh(M.columns(free).gram(others))
        unseen = axes[:, curvatures <= 1e-12 * curvatures[-1]]
        rays.append(np.zeros(split.size))
        rays[1][free] = unseen @ (unseen.T @ x[free])
    for ray in rays:
        moves = M.forward(ray)
        rises = np.where(directions != 0, directions * moves, np.abs(moves))
        if rises.min() < -1 and rises.max() <= -1e-9 * rises.min() and (f.linear is None or f.linear @ ray <= 0):
            return True
    return False
