"""A starting point for a problem whose gradient overflows at the given one."""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from adamodel._typing import Array
from adamodel.solvers.methods.catalogue import ADAPDM_PLUS
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import SplitForm, stacked

HUGE = 1e50


def tame_start(split: SplitForm, x: Array) -> Array:
    """x, unless the losses are huge there. A prox never overflows, so they go into h until they have come down."""
    f = split.f
    if f.B is None or f.losses is None or f.is_quadratic or not all(block.oracle.has_prox for block in f.losses.blocks):
        return x
    losses = f.losses

    def is_tame(x: Array) -> bool:
        return bool(np.abs(losses.gradient(f.image(x))).max() < HUGE)

    if is_tame(x):
        return x
    moved = SplitForm(replace(f, B=None, losses=None), split.g, split.h.followed_by(losses), stacked([split.A, f.B]))
    points = ADAPDM_PLUS.iterates(moved, x, np.zeros(moved.h.size), Settings())
    return next((point.x for point in islice(points, 2000) if is_tame(point.x)), x)
