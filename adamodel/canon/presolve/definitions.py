"""A variable that one whole equation defines, as `S == affine`, is replaced by its definition."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array, Explicit
from adamodel.canon.lifting import Rule
from adamodel.canon.presolve.algebra import (
    as_linear,
    cancelled,
    heavy_columns,
    plus_pullback,
    stored_columns,
    stored_entries,
    value_at,
    without,
)
from adamodel.canon.presolve.step import Draft, Naming, Step
from adamodel.canon.terms import Term
from adamodel.expressions.arithmetic import Add, Multiply, Negate
from adamodel.expressions.constraints import Equality
from adamodel.expressions.leaves import Variable
from adamodel.linops.assembly import assemble
from adamodel.linops.forms import Affine, Linear, add_linear
from adamodel.linops.rows import Rows
from adamodel.oracles.base import Oracle
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.oracles.quadratic import QuadraticForm

LEAST_SHARE = 0.02  # of the unknowns; a smaller variable saves less than the search for its uses costs
DEEPEST_CHAIN = 2  # of definitions within definitions; along a longer one, factors grow out of scale
LARGEST_MATRIX = 2e6  # entries of a definition that is multiplied out
ASYMMETRY = 1e-13  # relative; two equations for one unknown of a symmetric variable must agree to this
CANCELLATION = 1e-6  # a sum that falls below this share of its parts may be a row of nothing but rounding


def defined_by(rule: Rule) -> list[Variable]:
    """The variables that are whole summands of an equation, the least deeply nested first."""
    found, level = [], list(rule.constraint.args) if isinstance(rule.constraint, Equality) else []
    for _ in range(4):
        level = [node for node in level if node.size == rule.rows.size and not node.fixed]
        if not level:
            break
        found += [node for node in level if isinstance(node, Variable)]
        level = [arg for node in level if isinstance(node, Add | Negate | Multiply) for arg in node.args]
    return found


class Use(NamedTuple):
    """A term that reads the variable."""

    position: int
    reading: Rows  # its entries on the variable's unknowns, which are counted from the first
    linear: Linear  # with the definition in their place
    is_direct: bool  # each entry is one unknown of the variable, times a factor


def _matrix(linear: Linear, width: int) -> Explicit:
    if linear.rows is not None and not linear.pieces and linear.size * width <= 100_000:
        return linear.rows.dense(width)
    return assemble([linear], np.arange(width), width).explicit()


def _agree(first: Explicit, second: Explicit) -> bool:
    return bool((abs(first - second) - ASYMMETRY * abs(first)).max() <= 0)


class Substitution(Step):
    """Row i of the equation says pivots[i] · (unknown number own[i]) + the rest = 0. `leading` has a row for each."""

    def __init__(
        self, place: int, span: slice, own: Array, pivots: Array, leading: Array, linear: Linear, uses: list[Use]
    ) -> None:
        self.place, self.span, self.own, self.pivots, self.leading = place, span, own, pivots, leading
        self.linear, self.uses, self.removed = linear, uses, np.arange(span.start, span.stop)

    def apply(self, draft: Draft) -> bool:
        self.equation, offset = draft.term(self.place), None
        if self.equation.form.offset is not None:
            by_row = -self.equation.form.offset / self.pivots
            offset = by_row[self.leading]
            if not _agree(by_row, offset[self.own]):  # nor does infinite data, which is then reported as usual
                return False
        self.terms = [draft.term(use.position) for use in self.uses]
        if offset is not None and offset.any() and any(isinstance(t.oracle, QuadraticForm) for t in self.terms):
            return False  # f multiplies a shifted form out, which would undo the user's centring
        self.form, self.cost = Affine(self.linear, offset), draft.cost[self.span]
        for use, term in zip(self.uses, self.terms, strict=True):
            shift = term.form.offset
            if offset is not None:
                shift = use.reading.forward(offset) if shift is None else cancelled(shift, use.reading.forward(offset))
            draft.terms[use.position] = replace(term, form=Affine(use.linear, shift))
        if self.cost.any():
            draft.cost = plus_pullback(draft.cost, self.linear, self.cost).copy()
            draft.cost[self.span] = 0.0
            draft.constant += 0.0 if offset is None else float(self.cost @ offset)
        draft.terms[self.place] = None
        direct = (term for use, term in zip(self.uses, self.terms, strict=True) if use.is_direct)
        self.sets = [term for term in direct if term.oracle.indicator and not term.oracle.level_entries]
        self.loosened = [self.equation, *self.terms] if self.sets else []
        return True

    def restore(self, x: Array) -> None:
        """g would have kept the variable exactly in its bounds or its cone, and so does this."""
        x[self.span] = value_at(self.form, x)
        for term in sorted(self.sets, key=lambda term: term.oracle.prefers_g):
            assert term.picked is not None
            (columns, factors), offset = term.picked, term.form.full_offset()
            if isinstance(term.oracle, PiecewiseLinear):
                region = term.oracle.composed(factors, offset, 1.0)
                np.maximum.at(x, columns, region.lower)
                np.minimum.at(x, columns, region.upper)
            elif np.isfinite(rows := (factors * x[columns] + offset).reshape(-1, term.width)).all():
                x[columns] = (term.oracle.prox(rows, 1.0).ravel() - offset) / factors

    def share(self, multipliers: Array, x: Array, with_slopes: bool) -> None:
        """The equation takes up all that pulls on the variable."""
        pull = self.cost * with_slopes
        for use, term in zip(self.uses, self.terms, strict=True):
            if not term.oracle.smooth:
                pull = pull + use.reading.adjoint(multipliers[term.slots], len(pull))
            elif with_slopes:
                slopes = term.oracle.gradient(value_at(term.form, x).reshape(-1, term.width))
                pull = pull + use.reading.adjoint((np.reshape(term.weight, (-1, 1)) * slopes).ravel(), len(pull))
        multipliers[self.equation.slots] = 0.0 - self.pivots * (pull / np.bincount(self.own, self.pivots**2))[self.own]

    def describe(self, constraints: Naming, variables: Naming) -> str:
        return f"{constraints(self.equation.slots)}: solved for {variables(self.removed)}, which is then substituted"


class Census:
    """Where each unknown is read."""

    def __init__(self, draft: Draft) -> None:
        present, seen = draft.present(), set[int]()
        light = [
            (position, stored_columns(rows) if term.picked is None else term.picked[0][term.picked[1] != 0])
            for position, term in present
            if (rows := term.form.linear.rows)
        ]
        self.columns = np.concatenate([columns for _, columns in light])
        self.positions = np.repeat([position for position, _ in light], [len(columns) for _, columns in light])
        self.heavy = np.zeros(len(draft.cost), dtype=bool)
        for _, term in present:
            for columns in heavy_columns(term.form.linear, seen):
                self.heavy[columns] = True


def _substitution(draft: Draft, place: int, span: slice, census: Census) -> Substitution | None:
    """None if it would add entries, or lose what g gives the variable."""
    equation, width, count = draft.term(place).form.linear, len(draft.cost), span.stop - span.start
    if equation.rows is None or census.heavy[span].any():
        return None
    dropped = np.zeros(width, dtype=bool)
    dropped[span] = True
    mine = dropped[equation.rows.columns] & (equation.rows.values != 0)
    readers = census.positions[dropped[census.columns]]
    readers, rest = readers[readers != place], without(equation, dropped)
    if rest.is_zero or not (mine.sum(axis=1) == 1).all():
        return None
    if not rest.pieces and _is_denser(stored_entries(rest), equation.size, len(readers)):
        return None
    own, pivots = equation.rows.columns[mine] - span.start, equation.rows.values[mine]
    reached, leading = np.unique(own, return_index=True)
    if len(reached) < count:
        return None
    linear, matrix = rest.times(-1 / pivots), None
    terms = {position: draft.term(position) for position in np.unique(readers).tolist()}
    direct = {
        position: term.picked is not None and bool(dropped[term.picked[0]].all() and term.picked[1].all())
        for position, term in terms.items()
    }
    if count < equation.size or not all(direct.values()):
        if min(stored_entries(linear), equation.size * width) > LARGEST_MATRIX:
            return None
        by_row = _matrix(linear, width)
        if not _agree(by_row, (matrix := by_row[leading])[own]):
            return None
        linear = as_linear(matrix)
    elif (leading != np.arange(count)).any():
        linear = Affine(linear).take(leading).linear
    if linear.is_zero or _is_denser(stored_entries(linear), count, len(readers)):
        return None
    held = [term.oracle for position, term in terms.items() if direct[position] and not term.oracle.smooth]
    if held and _is_better_in_g(held, linear, draft, census):
        return None
    uses = []
    for position, term in terms.items():
        if (use := _use(position, term, dropped, span, linear, None if direct[position] else matrix)) is None:
            return None
        uses.append(use)
    return Substitution(place, span, own, pivots, leading, linear, uses)


def _is_better_in_g(held: list[Oracle], linear: Linear, draft: Draft, census: Census) -> bool:
    """Whether g would lose a term that gives exact zeros, a low rank or a point inside a domain."""
    if (picked := linear.single_entries()) is None:  # one equation shares a projection with its bounds
        return linear.size == 1 or not all(oracle.indicator for oracle in held)
    target = np.zeros(len(draft.cost), dtype=bool)
    target[picked[0]] = True
    terms = map(draft.term, np.unique(census.positions[target[census.columns]]).tolist())
    there = [term.oracle for term in terms if term.picked is not None and not term.oracle.smooth]
    both = held + there  # only bounds and one kink have a prox together
    joint = all(isinstance(oracle, PiecewiseLinear) for oracle in both) and sum(not o.indicator for o in both) <= 1
    return bool(there) and not joint


def _is_denser(entries: float, rows: int, readings: int) -> bool:
    """Each reading grows to a row of the definition, and the equation goes."""
    return readings * entries / rows > readings + entries + rows


def _use(position: int, term: Term, dropped: Array, span: slice, linear: Linear, matrix: Explicit | None) -> Use | None:
    if matrix is None:
        assert term.picked is not None
        reading = Rows.picking(term.picked[0] - span.start, term.picked[1])
        in_order = term.form.size == linear.size and (reading.columns[:, 0] == np.arange(linear.size)).all()
        return Use(position, reading, linear.times(term.picked[1]) if in_order else linear.mapped(reading), True)
    old = term.form.linear
    assert old.rows is not None
    mine, width = dropped[old.rows.columns], len(dropped)
    reading = Rows(np.where(mine, old.rows.columns - span.start, 0), np.where(mine, old.rows.values, 0.0))
    others = Rows(old.rows.columns, np.where(mine, 0.0, old.rows.values))
    if isinstance(matrix, np.ndarray) and old.size * width <= 100_000:
        outer, kept = reading.dense(linear.size), others.dense(width)
    else:
        outer, kept, matrix = reading.sparse(linear.size), others.sparse(width), sp.csr_array(matrix)
    total = outer @ matrix + kept
    if (CANCELLATION * (abs(outer) @ abs(matrix) + abs(kept)) - abs(total)).max() > 0:
        return None
    # The entries of heavy maps are out of sight, so they must not meet the definition's.
    if any(abs(matrix[:, columns]).sum() for columns in heavy_columns(old, set())):
        return None
    return Use(position, reading, add_linear([as_linear(total), Linear(old.size, None, old.pieces)]), False)


def find_definitions(draft: Draft, candidates: dict[int, Sequence[slice]]) -> Iterator[Step]:
    """`candidates` has, by the id of an equation's rule, the unknowns of each variable that it may define."""
    census, depths, gone = None, dict[int, int](), set[int]()
    for position, term in draft.present() if candidates else ():
        for span in candidates.get(id(term.source), ()):
            if span.start in gone or depths.get(position, 0) > DEEPEST_CHAIN or draft.term(position).picked is not None:
                continue
            census = census or Census(draft)
            if (step := _substitution(draft, position, span, census)) is not None:
                yield step
                if draft.terms[position] is None:
                    gone.add(span.start)
                    for use in step.uses:
                        depths[use.position] = max(depths.get(use.position, 0), depths.get(position, 0) + 1)
                    census = None
                    break
