"""What a solve learns about the matrices of a split form, kept for as long as they stay the same."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.linops.base import LinOp
from adamodel.solvers.prepare import whitening
from adamodel.solvers.prepare.dependence import dependent_columns, loosened
from adamodel.solvers.prepare.scaling import (
    Scaling,
    balance,
    curvature_diagonal,
    level_ratios,
    level_slopes,
    nominal_curvature,
    normalized,
)
from adamodel.solvers.prepare.whitening import FreeColumns, Whitening
from adamodel.solvers.split import SplitForm

DRIFT = 4.0  # the factor by which the typical size of x or of y may change before a warm solve is scaled anew


def _ratio(new: Array, old: Array) -> float | None:
    """The factor that turns `old` into `new`, if one does."""
    if not old.any():
        return None if new.any() else 1.0
    factor = float(new.max() / old.max())
    return factor if factor > 0 and np.abs(new - factor * old).max() <= 1e-14 * new.max() else None


class Memory:
    """Its owner replaces it when A, B, Q or the layout of the blocks changes. Weights and offsets may change."""

    def __init__(self) -> None:
        self._balance: tuple[Array, Array, Scaling] | None = None
        self._gram: tuple[Array, Array, Array, Array] | None = None
        self._levelled: Scaling | None = None
        self._dependent: tuple[Array | None] | None = None
        self._free: FreeColumns | None = None
        self._rewritten: tuple[tuple[Any, ...], Memory] | None = None
        self._scaled: tuple[Scaling | None, Scaling, SplitForm] | None = None
        self.presolve: dict[str, Any] = {}
        self.systems: dict[str, Any] = {}  # analyses and factors, which their users check before they trust them

    def for_rewritten(self, split: SplitForm) -> Memory:
        """The memory of the problem that this one's was rewritten to."""
        layout = (
            split.A if split.has_h else split.size,
            split.f.B,
            split.f.Q,
            [b.size for b in split.g.blocks if b.ties_scales],
        )
        if self._rewritten is None or self._rewritten[0] != layout:
            self._rewritten = layout, Memory()
        return self._rewritten[1]

    def scaled(self, split: SplitForm, is_warm: bool) -> tuple[Scaling, SplitForm]:
        """A warm solve keeps the last scaling while that fits, and with it the scaled maps and their factors."""
        scaling = self.scaling(split)
        if is_warm and self._scaled is not None and self._scaled[0] is self._levelled and split.size:
            _, kept, last = self._scaled
            primal = kept.columns[0] / scaling.columns[0]
            if all(1 / DRIFT <= change <= DRIFT for change in (primal, primal * kept.gain / scaling.gain)):
                f = replace(split.f, Q=None, B=None).rescaled(kept.columns, kept.gain)
                g, h = split.g.rescaled(kept.columns, kept.gain), split.h.rescaled(1 / kept.rows, kept.gain)
                return kept, SplitForm(replace(f, Q=last.f.Q, B=last.f.B), g, h, last.A)
        self._scaled = self._levelled, scaling, scaling.apply(split)
        return scaling, replace(self._scaled[2], f=replace(self._scaled[2].f))

    def scaling(self, split: SplitForm) -> Scaling:
        """The level of an epigraph is scaled by the slope of its function at a typical point."""
        is_new = self._levelled is not self.balance(split)[0]
        balanced, diagonal = self.balance(split)
        scaling = normalized(balanced, split, diagonal)
        if is_new and any(block.oracle.level_entries for block in split.h.blocks):
            slopes = level_slopes(split.h.rescaled(1 / scaling.rows, scaling.gain))
            if (slopes != 1).any():
                assert self._balance is not None
                balanced = balance(split, diagonal, slopes * level_ratios(split.h, scaling.rows))
                self._balance, scaling = (*self._balance[:2], balanced), normalized(balanced, split, diagonal)
        self._levelled = balanced
        return scaling

    def balance(self, split: SplitForm) -> tuple[Scaling, Array]:
        """The equilibration, and the curvature diagonal of f."""
        f = split.f
        weights = np.concatenate(
            [[0.0], [] if f.curvature is None else f.curvature, [] if f.losses is None else nominal_curvature(f.losses)]
        )
        if self._balance is None or not np.array_equal(weights, self._balance[0]):
            diagonal = curvature_diagonal(f)
            self._balance = weights, diagonal, balance(split, diagonal, np.ones(split.h.size))
        return self._balance[2], self._balance[1]

    def whitening(self, split: SplitForm, may_add_h: bool) -> Whitening | None:
        """A better basis for the unknowns, if they need one."""
        if self._dependent is None:
            self._dependent = (dependent_columns(split),)
        if (columns := self._dependent[0]) is not None and (
            found := loosened(split, columns, self.balance(split)[0], may_add_h)
        ):
            return found
        balanced, free = self.balance(split)[0], whitening.free_unknowns(split)
        if not whitening.applies(split, free):
            return None
        if self._free is None or not np.array_equal(self._free.free, free):
            self._free = FreeColumns(split, balanced, free)
            if len(free) == split.size and not split.has_h:
                unscaled, every = np.ones(split.size), np.ones(split.size, dtype=bool)
                self._gram = self._free.weights**2, unscaled, every, self._free.gram
        return whitening.whiten(split, self._free)

    def gram(self, weights: Array, columns: Array, kept: Array, part: LinOp) -> Array:
        """partᵀ diag(weights) part, where `part` is the columns `kept` of the data, scaled by `columns`."""
        if self._gram is not None:
            old_weights, old_columns, old_kept, gram = self._gram
            factor = _ratio(weights, old_weights)
            if factor is not None and old_kept[kept].all():
                inside, change = np.flatnonzero(kept[old_kept]), (columns / old_columns)[kept]
                return gram[np.ix_(inside, inside)] * (factor * change) * change[:, None]
        self._gram = weights, columns, kept, part.gram(weights)
        return self._gram[3]
