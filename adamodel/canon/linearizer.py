"""The affine form of each expression of a lifted model, kept up to date as its data changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from adamodel._typing import Array
from adamodel.atoms.affine import RunningSum
from adamodel.canon.lifting import Lifted
from adamodel.canon.recurrences import is_long, multiplied_out, previous_entries
from adamodel.canon.unknowns import Unknowns
from adamodel.error import ParameterError
from adamodel.expressions.arithmetic import Add
from adamodel.expressions.base import Expression
from adamodel.expressions.broadcasting import as_form
from adamodel.expressions.data import as_data, is_operator
from adamodel.expressions.leaves import Constant, Parameter, Variable
from adamodel.expressions.shaping import Joined
from adamodel.expressions.traversal import postorder
from adamodel.linops.assembly import assemble
from adamodel.linops.base import Matrix
from adamodel.linops.forms import Affine, Linear, add_affine
from adamodel.linops.rows import Rows

# A chain of big products, as from simulating dynamics in a loop, is multiplied out or cut past these limits.
DEEPEST_FORM, MOST_REPEATED_WORK = 30, 8
LARGEST_PRODUCT = 4e6  # entries
_SUMS = Add, Joined  # whose fixed operands only add to the offset


def fingerprint(data: Any) -> Any:
    """Something that changes when data held by reference is written to. One pass, and no copy of big data."""
    if type(data) is np.ndarray and data.size <= 20_000:
        return data.tobytes()
    if data is None or is_operator(data):
        return id(data)
    if sp.issparse(data):
        return fingerprint(data.data), int(data.indices.sum()), int(data.indptr.sum())
    if data.size <= 20_000:
        return data.tobytes()
    if data.ndim == 1 and data.flags.c_contiguous:  # as a matrix, so that the probe stays short
        whole = len(data) // 1024 * 1024
        return fingerprint(data[:whole].reshape(-1, 1024)), data[whole:].tobytes()
    image = data @ (2 + np.cos(np.arange(data.shape[-1])))
    return hash(image.tobytes()) if np.isfinite(image).all() else hash(data.tobytes())


class Linearizer:
    """Unknowns are numbered: the variables, then the stand-ins of the costs, then any variables that cut deep forms."""

    def __init__(self, lifted: Lifted, also_read: Sequence[Expression] = ()) -> None:
        self.lifted = lifted
        self.layouts: dict[int, tuple[int, int, Rows]] = {}  # by variable: its first unknown, their count, and its map
        self.count = 0
        for variable in lifted.variables:
            self._allot(variable)
        self.variable_count = self.count
        for cost in lifted.costs:
            self._allot(cost.stand_in)
        self.cuts: dict[int, tuple[Affine, Affine]] = {}  # by node: the unknowns that replace it, and what they equal
        self._first_cut = self.count
        self.unknowns: Unknowns | None = None
        self._summands: dict[int, list[tuple[bool, Expression]]] = {}
        self._children: dict[int, Sequence[Expression]] = {}
        roots = [lifted.objective, *(cost.rows for cost in lifted.costs), *also_read]
        constrained = [part for rule in lifted.rules for part in (rule.rows, rule.level) if part is not None]
        self._order = postorder(roots + constrained, self._find_children)
        self._constrained_sums: dict[int, RunningSum] = {}
        if RunningSum in set(map(type, self._order)):
            below = postorder(constrained, lambda node: self._children[id(node)])
            self._constrained_sums = {id(node): node for node in below if type(node) is RunningSum and is_long(node)}
        self._recurring: dict[int, RunningSum] = {}
        self._dependent: tuple[frozenset[int], list[Expression]] = frozenset(), []
        self._data = [
            node
            for node in self._order
            if node.fixed and (isinstance(node, Parameter) or (node.shape and isinstance(node, Constant)))
        ]
        self._fingerprints: dict[int, Any] = {}
        self._constant_forms: dict[int, Affine] = {}
        self.changed: frozenset[int] | None = None  # the leaves that the last refresh followed; None for all
        self.results: dict[int, Any] = {}  # by node: its value if it is fixed, else its affine form

    def _allot(self, variable: Variable) -> None:
        count, layout = variable.layout()
        self.layouts[id(variable)] = self.count, count, layout
        self.count += count

    def _find_children(self, node: Expression) -> Sequence[Expression]:
        children: Sequence[Expression] = node.args
        if node.fixed:
            pass
        elif id(node) in self.lifted.stand_ins:
            children = [self.lifted.stand_ins[id(node)]]
        elif isinstance(node, Add):
            self._summands[id(node)] = node.summands()
            children = [term for _, term in self._summands[id(node)]]
        self._children[id(node)] = children
        return children

    def _start_over(self) -> None:
        self.results, self._fingerprints, self.cuts, self.count = {}, {}, {}, self._first_cut
        self._constant_forms, self.changed = {}, None

    def unroll_sums(self, wanted: bool) -> None:
        """Whether a long cumulative sum in a constraint becomes a recurrence, whose matrix is sparse."""
        if self._constrained_sums and wanted != bool(self._recurring):
            self._recurring = self._constrained_sums if wanted else {}
            self._start_over()

    @property
    def recurrences(self) -> list[Expression]:
        return [node for key, node in self._recurring.items() if key in self.cuts]

    def refresh(self, tick: Callable[[], None]) -> bool:
        """Bring the forms up to date, redoing only what depends on changed data. Returns whether any had changed."""
        fingerprints, changed = self._changed_data()
        if self.results and not changed:
            return False
        try:
            with np.errstate(all="ignore"):
                if self.results:
                    self.changed = changed
                    self._follow(changed, tick)
                else:
                    results, children, compute = self.results, self._children, self._compute
                    for node in self._order:
                        if below := children[key := id(node)]:
                            results[key] = compute(node, [results[id(child)] for child in below])
                            tick()
                        else:
                            results[key] = compute(node, [])
        except BaseException:
            self._start_over()
            raise
        self._fingerprints = fingerprints
        return True

    def _changed_data(self) -> tuple[dict[int, Any], frozenset[int]]:
        """The fingerprints by leaf, and the leaves whose fingerprints are new."""
        changed, fingerprints, by_array = [], {}, dict[int, Any]()
        for leaf in self._data:
            data = leaf.evaluate(())
            if data is None:
                raise ParameterError(f"The Parameter {leaf} has no value. Set `{leaf}.value` before solving.")
            if (mark := by_array.get(id(data))) is None:  # a loop wraps one array many times
                mark = by_array[id(data)] = (id(data) if isinstance(leaf, Constant) else None), fingerprint(data)
            fingerprints[id(leaf)] = mark
            if self._fingerprints and mark != self._fingerprints[id(leaf)]:
                changed.append(id(leaf))
                self._recheck(leaf, data)  # it may have been written to in place, past the checks
        return fingerprints, frozenset(changed)

    def above(self, leaves: frozenset[int]) -> list[Expression]:
        """The nodes that depend on these, in order. A loop of solves changes the same ones each time."""
        if self._dependent[0] != leaves:
            reached, nodes = set(leaves), []
            for node in self._order:
                if id(node) in leaves or not reached.isdisjoint(map(id, self._children[id(node)])):
                    reached.add(id(node))
                    nodes.append(node)
            self._dependent = leaves, nodes
        return self._dependent[1]

    def _follow(self, leaves: frozenset[int], tick: Callable[[], None]) -> None:
        """Data that is only added moves offsets. Linear parts then stay the same objects, and so do the maps."""
        results, tilted = self.results, set[int]()  # the changed data, and the forms whose linear parts change
        for node in self.above(leaves):
            key, children = id(node), self._children[id(node)]
            operands = [results[id(child)] for child in children]
            factors = [child for child in children if not child.fixed] if isinstance(node, _SUMS) else children
            if node.fixed or not tilted.isdisjoint(map(id, factors)):
                tilted |= set() if key in self.cuts else {key}
                results[key] = self._compute(node, operands)
                self._constant_forms.pop(key, None)
            elif key in self.cuts:
                unknowns, form = self.cuts[key]
                self.cuts[key] = unknowns, Affine(form.linear, self._offset(node, operands, key in self._recurring))
            else:
                results[key] = Affine(results[key].linear, self._offset(node, operands))
            tick()

    def _offset(self, node: Expression, operands: list[Any], recurs: bool = False) -> Array | None:
        bare = [Affine(Linear(item.size), item.offset) if isinstance(item, Affine) else item for item in operands]
        return bare[0].offset if recurs else self._applied(node, bare).offset

    def _applied(self, node: Any, operands: list[Any]) -> Affine:
        if (summands := self._summands.get(id(node))) is not None:
            return node.linearize_summands(summands, operands)
        if id(node) in self.lifted.stand_ins:
            return as_form(operands[0], self._children[id(node)][0].shape, node.shape)
        return node.linearize(*operands)

    @staticmethod
    def _recheck(leaf: Constant | Parameter, data: Any) -> None:
        as_data(data, f"`{leaf}`")
        if isinstance(leaf, Parameter):
            leaf.check(data)
        elif leaf._sign is not None and any(
            was and not now for was, now in zip(leaf._sign, leaf.own_sign(), strict=True)
        ):
            raise ValueError(f"The data `{leaf}` changed sign after convexity was checked. Build the model again.")

    def _compute(self, node: Any, operands: list[Any]) -> Any:
        if node.fixed:
            if type(node) is Constant:
                return node.data
            value = node.evaluate(operands)
            if isinstance(node, Parameter) and not is_operator(value):
                return value.copy()  # forms hold it by reference, and must not see later writes
            if operands and not is_operator(value):
                as_data(value, f"`{node}`")
            return value
        if isinstance(node, Variable):
            first, count, layout = self.layouts[id(node)]
            return Affine(Linear(node.size, Rows(layout.columns + first, layout.values) if count else None))
        if id(node) in self._recurring:
            if id(node) not in self.cuts and (form := multiplied_out(node, operands[0], self.count)) is not None:
                return form
            sums = self._cut(node, operands[0])
            return self._cut(node, add_affine([sums.mapped(previous_entries(node)), operands[0]]))
        form = self._applied(node, operands)
        linear = form.linear
        if not (linear.pieces or self.cuts) or id(node) in self.lifted.stand_ins:
            return form
        tangled = linear.depth > DEEPEST_FORM or (
            linear.depth > 1 and linear.work > MOST_REPEATED_WORK and node.uses > 1
        )
        if id(node) not in self.cuts and not (tangled and node.is_affine()):
            return form
        if form.size * self.variable_count > LARGEST_PRODUCT or self.cuts:
            return self._cut(node, form)
        unknowns = np.arange(self.variable_count)
        matrix = assemble([linear], unknowns, len(unknowns)).explicit()
        return Affine(Linear(len(unknowns), Rows.picking(unknowns)).through(Matrix(matrix)), form.offset)

    def _cut(self, node: Expression, form: Affine) -> Affine:
        """New unknowns for the node, which an equation ties to its form."""
        if id(node) in self.cuts:
            unknowns = self.cuts[id(node)][0]
        else:
            unknowns = Affine(Linear(form.size, Rows.picking(np.arange(self.count, self.count + form.size))))
            self.count += form.size
        self.cuts[id(node)] = unknowns, form
        return unknowns

    def form(self, node: Expression) -> Affine:
        """The same object for as long as the node's data is the same."""
        if not node.fixed:
            return self.results[id(node)]
        if id(node) not in self._constant_forms:
            self._constant_forms[id(node)] = as_form(self.results[id(node)], node.shape, node.shape)
        return self._constant_forms[id(node)]

    def renumber(self, removed: Sequence[Array], restore: Callable[[Array], None]) -> Unknowns:
        """Set which unknowns the split form has. It is the same object for as long as they are the same."""
        present = Unknowns.mask(self.count, slice(self.variable_count, self._first_cut), removed)
        if self.unknowns is None or present.tobytes() != self.unknowns.present.tobytes():
            self.unknowns = Unknowns(present, restore if removed else None)
        self.unknowns.forget()
        return self.unknowns

    def values(self, variables: Iterable[Variable], x: Array) -> list[Array]:
        """The variables' values at a point of the split form."""
        x, values = x if self.unknowns is None else self.unknowns.of_variables(x), []
        for variable in variables:
            first, count, layout = self.layouts[id(variable)]
            if count == variable.size:  # each entry is an unknown of its own
                entries = x[first : first + count]
            else:
                entries = layout.values[:, 0] * x[first + layout.columns[:, 0]] if count else np.zeros(variable.size)
            values.append((entries + 0.0).reshape(variable.shape))  # adding 0 turns −0 into 0
        return values

    def unpack(self, variable: Variable, x: Array) -> Array:
        return self.values([variable], x)[0]

    def pack(self, variable: Variable, value: Array, x: Array) -> None:
        first, count, layout = self.layouts[id(variable)]
        if count:
            span, packed = slice(first, first + count), np.ravel(value)
            packed = packed if count == variable.size else layout.adjoint(packed, count)
            if self.unknowns is None or self.unknowns.restore is None:
                x[span] = packed
            else:
                present = self.unknowns.present[span]
                x[self.unknowns.renumbered[span][present]] = packed[present]
