"""Assignment: each group of terms goes to f, to g, or to h∘A."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.canon.groups import Group
from adamodel.canon.separable import Home, Separable, row_block
from adamodel.canon.sharing import Remembering, common_matrices, sharing
from adamodel.canon.terms import same_linear
from adamodel.linops.arrays import compact
from adamodel.linops.assembly import assemble
from adamodel.linops.base import Framed, LinOp, Matrix, Product, Transpose, settled
from adamodel.linops.forms import Linear
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.oracles.quadratic import QuadraticForm, Square
from adamodel.solvers.split import Smooth, SplitForm


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, Linear) and isinstance(new, Linear):
        return same_linear(old, new)
    return old is new or (isinstance(old, float) and isinstance(new, float) and old == new)


class Operators:
    """The maps and other parts of the last split. One is built again only if what it was built from has changed."""

    def __init__(self) -> None:
        self._built: dict[str, tuple[Sequence[Any], Any]] = {}

    def get(self, name: str, ingredients: Sequence[Any], build: Callable[[], Any]) -> Any:
        old = self._built.get(name)
        if old is None or len(old[0]) != len(ingredients) or not all(map(_same, old[0], ingredients)):
            self._built[name] = ingredients, build()
        return self._built[name][1]


class Mapped(NamedTuple):
    operator: LinOp
    function: BlockSum
    slots: Array  # by row


class Assignment:
    """With `plain`, the paper's split: nothing goes to g that needs more than its own prox."""

    def __init__(
        self,
        linear: Array,
        constant: float,
        groups: Sequence[Group],
        renumbered: Array,
        operators: Operators,
        plain: bool,
        slots: int,
        way_back: Callable[[Array, Array, bool], None],
    ) -> None:
        self.size, self.renumbered, self.operators = len(linear), renumbered, operators
        self.way_back = way_back  # from the multipliers of `groups` to those of the terms as written
        smooth, others = [g for g in groups if g.oracle.smooth], [g for g in groups if not g.oracle.smooth]
        common = common_matrices(smooth, others)
        shared = operators.get("shared", common, lambda: {id(core.data): Remembering(core.data) for core in common})
        self._basis, self._shared = [renumbered, shared], shared  # what every map is built on
        self.separable, g, (A, h, self.h_slots) = operators.get(
            "g and h", [*self._basis, plain, float(slots), *others], lambda: self._g_and_h(others, plain, slots)
        )
        self.homes = self.separable.homes.copy()
        for group in smooth:
            self.homes[group.slots] = Home.F_SMOOTH
        curved = operators.get("f", [*self._basis, *smooth], lambda: self._smooth(smooth))
        linear = linear if curved.linear is None else linear + curved.linear
        f = replace(curved, constant=constant + curved.constant, linear=linear if np.count_nonzero(linear) else None)
        self.split = SplitForm(f, g, h, A)

    def _g_and_h(self, groups: list[Group], plain: bool, slots: int) -> tuple[Separable, BlockSum, Mapped]:
        self.homes = np.full(slots, Home.REWRITTEN, dtype=np.int8)
        self.separable = Separable(self.size, self.homes, self.renumbered)
        rest = self._fill_g(groups, plain)
        mapped = self.operators.get("h", [*self._basis, *rest], lambda: self._mapped("A", rest))
        blocks = mapped.function.blocks
        if blocks and isinstance(oracle := blocks[0].oracle, PiecewiseLinear) and not oracle.finite:
            for impossible, force in ((oracle.upper == -np.inf, 1.0), (oracle.lower == np.inf, -1.0)):
                if np.count_nonzero(impossible) and not self.separable.conflict:
                    self.separable.conflict[int(mapped.slots[np.argmax(impossible)])] = force
        return self.separable, self.separable.function(), mapped

    def _fill_g(self, groups: list[Group], plain: bool) -> list[Group]:
        """Constraints come first, so that the answer meets them exactly. Returns what is left for h."""
        g, claims = self.separable, []
        rest = [group for group in groups if group.columns is None]
        for group in rest:
            self.homes[group.slots] = Home.H_MAPPED
        for group in groups:
            if group.columns is not None:
                oracle = group.oracle
                if isinstance(oracle, PiecewiseLinear):
                    claims.append((1, g.claim_bounds, group) if oracle.indicator else (3, g.claim_kinks, group))
                else:
                    claims.append((0 if oracle.prefers_g else 2 if oracle.indicator else 4, g.claim_rows, group))
        for _, claim, group in sorted(claims, key=lambda entry: (entry[0], -entry[2].size)):
            if (left_over := claim(group)) is not None:
                self.homes[left_over.slots] = Home.H_OVERLAP
                rest.append(left_over)
        if plain or g.conflict:
            return rest
        rest = [kept for group in rest if (kept := g.claim_cut(group, alone=len(rest) == 1)) is not None]
        return [] if len(rest) == 1 and g.claim_chain(rest[0]) is None else rest

    def _assembled(self, name: str, groups: Sequence[Group]) -> LinOp:
        linears = [form for group in groups for form in group.linears]
        if not linears:
            return self.operators.get(name, self._basis, lambda: Matrix(np.zeros((0, self.size))))
        return self.operators.get(
            name,
            [*self._basis, *linears],
            lambda: assemble([sharing(form, self._shared) for form in linears], self.renumbered, self.size),
        )

    def _mapped(self, name: str, groups: list[Group]) -> Mapped:
        groups = sorted(groups, key=lambda group: not isinstance(group.oracle, PiecewiseLinear))
        slots = np.concatenate([group.slots for group in groups]) if groups else np.zeros(0, dtype=np.intp)
        blocks, start = [], 0
        for group in groups:
            blocks.append(row_block(group, slice(start, start := start + group.size)))
        piecewise = [block for block in blocks if isinstance(block.oracle, PiecewiseLinear)]
        if len(piecewise) > 1:
            oracle = piecewise[0].oracle.merged([b.oracle for b in piecewise], [b.size for b in piecewise])
            blocks[: len(piecewise)] = [Block(oracle, slice(0, sum(block.size for block in piecewise)))]
        return Mapped(self._assembled(name, groups), BlockSum(start, blocks), slots)

    def _smooth(self, groups: list[Group]) -> Smooth:
        """f, but for the objective's own linear cost and constant."""
        f = Smooth(self.size)
        squares, forms, losses = [], [], []
        for group in groups:
            if isinstance(group.oracle, QuadraticForm):
                diagonal = group.columns is not None and _diagonal(group.oracle.matrix)
                if diagonal is None or diagonal is False:
                    forms.append(group)
                else:
                    squares.append((group, group.weight * diagonal))
            elif isinstance(group.oracle, Square) and group.columns is not None:
                squares.append((group, group.weight))
            else:
                losses.append(group)
        if squares:
            self._add_squares(f, squares)
        if forms:
            self._add_forms(f, forms)
        if losses:
            f.B, f.losses, _ = self._mapped("B", losses)
        return f

    def _add_squares(self, f: Smooth, squares: list[tuple[Group, Any]]) -> None:
        """Squares of single unknowns add up to one square about a center, which avoids any cancellation."""
        curvature: Any = sum(np.bincount(g.columns, 2 * weight * g.factors**2, self.size) for g, weight in squares)
        shifted = [(g, weight) for g, weight in squares if g.offset is not None]
        f.curvature = curvature if np.any(curvature) else None
        if shifted:
            pull = sum(np.bincount(g.columns, -2 * weight * g.factors * g.offset, self.size) for g, weight in shifted)
            center = pull / np.where(curvature > 0, curvature, 1.0)
            f.center = None if f.curvature is None else center
            for group, weight in squares:
                at_center = group.factors * center[group.columns] + (0.0 if group.offset is None else group.offset)
                f.constant += float(np.sum(weight * at_center**2))

    def _add_forms(self, f: Smooth, groups: list[Group]) -> None:
        matrices = [group.oracle.matrix for group in groups]  # type: ignore[attr-defined]
        weights = [2 * float(np.ravel(group.weight)[0]) for group in groups]
        inner = self._assembled("inside Q", groups)

        def build() -> tuple[LinOp, LinOp]:
            if len(groups) > 1:
                middle: LinOp = Matrix(
                    sp.csr_array(sp.block_diag([w * P for w, P in zip(weights, matrices, strict=True)]))
                )
                return middle, settled(Product(Transpose(inner), Product(middle, inner)))
            group, core = groups[0], Matrix(matrices[0])
            middle = Framed(core, core.shape, left=np.full(group.size, weights[0]))
            if group.columns is None or np.bincount(group.columns).max() > 1:
                return middle, settled(Product(Transpose(inner), Product(middle, inner)))
            place, shape = compact(group.columns), (self.size, self.size)
            Q = Framed(core, shape, target=place, left=weights[0] * group.factors, source=place, right=group.factors)
            return middle, settled(Q)

        middle, f.Q = self.operators.get("Q", [inner, *matrices, *weights], build)
        if any(group.offset is not None for group in groups):
            offset = np.concatenate([np.zeros(g.size) if g.offset is None else g.offset for g in groups])
            pull = middle.forward(offset)
            f.linear, f.constant = inner.adjoint(pull), f.constant + 0.5 * float(offset @ pull)

    def multipliers(self, x: Array, y: Array, s: Array, with_slopes: bool = True) -> Array:
        """By slot, for the terms as written. Those of smooth terms are left at zero."""
        multipliers = np.zeros(len(self.homes))
        multipliers[self.h_slots] = y
        self.separable.share_out(x, s, multipliers, with_slopes)
        self.way_back(multipliers, x, with_slopes)
        return multipliers

    def ray(self, y: Array | None, s: Array | None) -> Array:
        """By slot, the proof of infeasibility with Aᵀy + s = 0; without y and s, that of `separable.conflict`."""
        nowhere = np.zeros(self.size)
        if y is not None and s is not None:
            return self.multipliers(nowhere, y, s, with_slopes=False)
        ray, conflict = np.zeros(len(self.homes)), self.separable.conflict
        ray[list(conflict)] = list(conflict.values())
        self.way_back(ray, nowhere, False)
        return ray


def _diagonal(matrix: Any) -> Array | None:
    """The diagonal of a matrix that has nothing else."""
    diagonal = matrix.diagonal()
    if isinstance(matrix, np.ndarray):
        only = not matrix[0, 1:].any() and np.count_nonzero(matrix) == np.count_nonzero(diagonal)
    else:
        only = np.count_nonzero(matrix.data) == np.count_nonzero(diagonal)
    return np.maximum(diagonal, 0.0) if only else None
