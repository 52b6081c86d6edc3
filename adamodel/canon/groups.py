"""Like terms merge into groups, so that loops cost nothing at solve time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from operator import is_
from typing import Any

import numpy as np

from adamodel._typing import Array, Numbers
from adamodel.canon.terms import Term
from adamodel.linops.arrays import positions
from adamodel.linops.forms import Linear
from adamodel.linops.rows import Rows
from adamodel.oracles.base import Oracle
from adamodel.oracles.piecewise import PiecewiseLinear


@dataclass(eq=False)
class Group:
    """Merged terms. Where each entry is one unknown times a factor, `columns` and `factors` say so."""

    oracle: Oracle
    width: int
    linears: Sequence[Linear]
    offset: Array | None
    weight: Numbers
    slots: Array
    columns: Any = None
    factors: Any = None
    unknowns: Any = None  # the columns as the forms number them

    @property
    def size(self) -> int:
        return len(self.slots)

    def take(self, chosen: Array) -> Group:
        """The rows where the mask `chosen` is set. Only for a group with `columns`."""
        if chosen.all():
            return self
        rows, entries = np.flatnonzero(chosen), chosen.repeat(self.width)
        columns, factors = self.columns[entries], self.factors[entries]
        return Group(
            self.oracle.take(rows),
            self.width,
            [Linear(len(columns), Rows.picking(self.unknowns[entries], factors))],
            None if self.offset is None else self.offset[entries],
            self.weight if isinstance(self.weight, float) else self.weight[rows],
            self.slots[entries],
            columns,
            factors,
            self.unknowns[entries],
        )

    def piecewise(self) -> PiecewiseLinear:
        """The group as a function of its columns. Only for a piecewise linear oracle with nonzero `factors`."""
        assert isinstance(self.oracle, PiecewiseLinear)
        return self.oracle.composed(self.factors, 0.0 if self.offset is None else self.offset, self.weight)


class Merger:
    """A group whose terms are those of the last solve is the same object, so that what was built from it can stay."""

    def __init__(self, renumbered: Array) -> None:
        self.renumbered = renumbered
        self._last: dict[Hashable, tuple[list[Term], Group]] = {}

    def groups(self, terms: Sequence[Term]) -> list[Group]:
        alike: dict[Hashable, list[Term]] = {}
        for term in terms:
            if term.form.size:
                alike.setdefault(term.kind, []).append(term)
        self._last = {kind: (members, self._group(kind, members)) for kind, members in alike.items()}
        return [group for _, group in self._last.values()]

    def _group(self, kind: Hashable, terms: list[Term]) -> Group:
        old, group = self._last.get(kind, ((), None))
        if group is not None and len(old) == len(terms):
            if all(map(is_, old, terms)):
                return group
            if all(map(_same_but_for_numbers, old, terms)):
                return replace(group, offset=_offset(terms), weight=_weight(terms))
        first, counts = terms[0], [term.form.size // term.width for term in terms]
        oracle = first.oracle if len(terms) == 1 else first.oracle.merged([term.oracle for term in terms], counts)
        linears, slots = [term.form.linear for term in terms], _joined([positions(term.slots) for term in terms])
        group = Group(oracle, first.width, linears, _offset(terms), _weight(terms), slots)
        if first.picked is not None:
            group.unknowns, group.factors = (_joined(part) for part in zip(*[t.picked for t in terms], strict=True))
            group.columns = self.renumbered[group.unknowns]
        return group


def _same_but_for_numbers(old: Term, new: Term) -> bool:
    return old is new or (old.oracle is new.oracle and old.form.linear is new.form.linear and old.slots is new.slots)


def _joined(parts: Sequence[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _offset(terms: list[Term]) -> Array | None:
    shifted = any(term.form.offset is not None for term in terms)
    return _joined([term.form.full_offset() for term in terms]) if shifted else None


def _weight(terms: list[Term]) -> Numbers:
    weights = [term.weight for term in terms]
    if all(isinstance(weight, float) for weight in weights):
        same = min(weights) == max(weights)
        return weights[0] if same else np.repeat(weights, [term.form.size // term.width for term in terms])
    return _joined([np.broadcast_to(term.weight, term.form.size // term.width) for term in terms])
