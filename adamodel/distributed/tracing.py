"""From sums over the rows of Dask data to the steps of a program, and what those steps read."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom
from adamodel.atoms.losses import Labels
from adamodel.distributed.data import DaskData, refusal
from adamodel.distributed.program import Kind, Program, Step
from adamodel.expressions.arithmetic import Add, Divide, Multiply, Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.leaves import Constant
from adamodel.expressions.products import MatMul
from adamodel.expressions.reductions import Sum
from adamodel.expressions.traversal import postorder
from adamodel.oracles.base import Oracle


class Reader:
    """Knows which nodes hold Dask data, and asks each atom for its definition once."""

    def __init__(self, roots: Sequence[Expression]) -> None:
        self._distributed: dict[int, tuple[Expression, bool]] = {}  # with the node, so that its id is not reused
        self._meanings: dict[int, Expression | None] = {}
        self._read(roots)

    def _read(self, roots: Sequence[Expression]) -> None:
        for node in postorder(roots, lambda node: () if id(node) in self._distributed else node.args):
            holds = isinstance(node, DaskData) or any(self.is_distributed(arg) for arg in node.args)
            self._distributed[id(node)] = node, holds

    def is_distributed(self, node: Expression) -> bool:
        if id(node) not in self._distributed:
            self._read([node])
        return self._distributed[id(node)][1]

    def meaning(self, node: Expression) -> Expression | None:
        """What an atom is in terms of others, where that takes no constraint."""
        if isinstance(node, Atom) and self.is_distributed(node) and id(node) not in self._meanings:
            definition = node.definition()
            self._meanings[id(node)] = None if definition is None or definition.constraints else definition.expression
        return self._meanings.get(id(node))


class Trace:
    """The steps for data of `height` rows.

    They read `inputs`, which are affine expressions in memory; `settings`, which are fixed expressions in memory; and
    `sources`, which have a row for each observation and are Dask data or among the settings.
    """

    def __init__(self, height: int, reader: Reader) -> None:
        self.height, self.reader = height, reader
        self.inputs: list[Expression] = []
        self.settings: list[Expression] = []
        self.sources: list[Expression] = []
        self.labels: list[Labels] = []
        self._steps: list[Step] = []  # with expressions as details, where a program has their values
        self._outputs: list[int] = []
        self._traced: dict[int, tuple[Expression, int]] = {}
        self._numbers: dict[tuple[Any, ...], int] = {}

    @property
    def size(self) -> int:
        return sum(node.size for node in self.inputs)

    @property
    def is_affine(self) -> bool:
        return all(self._steps[output].affine for output in self._outputs)

    def add(self, factor: Expression, summands: Expression, loss: Atom | None = None) -> None:
        """Add `factor` times the sum of the entries of `summands`, or times an atom `loss` that is a sum over them."""
        for node in postorder([summands], self._children):
            if id(node) not in self._traced:
                self._traced[id(node)] = node, self._trace(node)
        number = self._traced[id(summands)][1]
        if loss is not None:
            number = self._loss(loss, number)
        self._outputs.append(self._step(Kind.MULTIPLY, self._shared(factor), number))

    def program(self, settings: Sequence[Array], smooth: bool) -> Program:
        """For the given values of the settings."""
        values = {id(node): value for node, value in zip(self.settings, settings, strict=True)}
        steps = []
        for step in self._steps:
            if step.kind is Kind.SMALL:
                step = step._replace(detail=values[id(step.detail)])
            elif step.kind is Kind.LOSS:
                oracle = self._oracle(step.detail, smooth and not step.fixed)
                step = step._replace(detail=(oracle, step.detail.ndim == 2))
            steps.append(step)
        return Program(steps, self._outputs, self.size)

    def _oracle(self, atom: Atom, smooth: bool) -> Oracle:
        oracle = atom.oracle()
        if not (oracle.smooth if smooth else oracle.finite):
            raise refusal(f"`{atom}` is not smooth{'' if oracle.finite else ' and finite'} everywhere.")
        entry = oracle if oracle.entrywise or atom.size > 1 else oracle.entries()
        if entry is None:
            raise refusal(f"`{atom}` is not a sum over the rows.")
        return entry

    def _children(self, node: Expression) -> list[Expression]:
        if (meaning := self.reader.meaning(node)) is not None:
            return [meaning]
        return [] if isinstance(node, MatMul) else [arg for arg in node.args if self.reader.is_distributed(arg)]

    def _trace(self, node: Expression) -> int:
        if node.shape[:1] != (self.height,) or node.ndim > 2:
            raise refusal(f"`{node}` has shape {node.shape}, and not one row for each of {self.height} observations.")
        if (meaning := self.reader.meaning(node)) is not None:
            return self._operand(meaning, node)
        if not self.reader.is_distributed(node):
            return self._in_memory(node, node)
        if isinstance(node, DaskData):
            return self._source(Kind.ROWS, node)
        if isinstance(node, MatMul):
            matrix, vector = node.args
            if not isinstance(matrix, DaskData) or matrix.ndim != 2 or self.reader.is_distributed(vector):
                raise refusal(f"In `{node}`, a Dask matrix must stand on the left, by itself, and only there.")
            return self._step(Kind.PRODUCT, self._source(Kind.MATRIX, matrix), self._shared(vector))
        if isinstance(node, Labels) and isinstance(node.args[0], DaskData):
            self.labels.append(node)
            return self._step(Kind.LABELS, self._operand(node.args[0], node))
        if isinstance(node, Negate | Add):
            *others, last = (self._operand(arg, node) for arg in node.args)
            last = self._negated(last) if isinstance(node, Negate) or node.subtract else last
            return self._step(Kind.ADD, *others, last) if others else last
        if isinstance(node, Multiply) and node.convex_function:
            left, right = (self._operand(arg, node) for arg in node.args)
            right = self._step(Kind.RECIPROCAL, right) if isinstance(node, Divide) else right
            return self._step(Kind.MULTIPLY, *((left, right) if self._steps[left].fixed else (right, left)))
        by_rows = hasattr(node, "axes") and node.args[0].ndim == 2 and getattr(node.axes, "reduced", ()) == (1,)
        if isinstance(node, Sum) and by_rows:
            return self._step(Kind.ROW_SUM, self._traced[id(node.args[0])][1], detail=node.axes.keepdims)
        if isinstance(node, Atom) and (node.entrywise or by_rows) and self.is_loss(node):
            return self._loss(node, self._traced[id(node.args[0])][1])
        raise refusal(f"`{node}` cannot be computed on the workers.")

    def is_loss(self, atom: Atom) -> bool:
        """Whether its oracle takes the first argument as it is, and any others are numbers in memory."""
        first, *others = atom.args
        plain = all(arg.fixed and arg.size == 1 and not self.reader.is_distributed(arg) for arg in others)
        return plain and atom.has_oracle and atom.rows()[0] is first and not atom.requirements()

    def _loss(self, atom: Atom, operand: int) -> int:
        for setting in atom.args[1:]:
            _position(self.settings, setting)
        number = self._step(Kind.LOSS, operand, detail=atom)
        return number if atom.convex_function else self._negated(number)

    def _operand(self, node: Expression, parent: Expression) -> int:
        if not self.reader.is_distributed(node):
            return self._in_memory(node, parent)
        if node.ndim != parent.ndim:
            raise refusal(f"In `{parent}`, the rows of `{node}` would be broadcast as columns.")
        return self._traced[id(node)][1]

    def _in_memory(self, node: Expression, parent: Expression) -> int:
        if node.ndim < parent.ndim or node.shape[0] != self.height:
            return self._shared(node)
        if not node.fixed:
            raise refusal(f"In `{parent}`, `{node}` is in memory and has an unknown entry for each row of Dask data.")
        _position(self.settings, node)
        return self._source(Kind.ROWS, node)

    def _source(self, kind: Kind, node: Expression) -> int:
        return self._step(kind, detail=_position(self.sources, node))

    def _shared(self, node: Expression) -> int:
        """An expression in memory that every row reads in full."""
        if node.fixed:
            _position(self.settings, node)
            return self._step(Kind.SMALL, detail=node)
        if not node.is_affine():
            raise refusal(f"`{node}` meets Dask data, but is not affine.")
        start = sum(earlier.size for earlier in self.inputs[: _position(self.inputs, node)])
        return self._numbered(Step(Kind.INPUT, (), (slice(start, start + node.size), node.shape), False), id(node))

    def _negated(self, operand: int) -> int:
        return self._step(Kind.MULTIPLY, self._shared(_MINUS_ONE), operand)

    def _step(self, kind: Kind, *operands: int, detail: Any = None) -> int:
        fixed = all(self._steps[operand].fixed for operand in operands)
        affine = fixed or (kind is not Kind.LOSS and all(self._steps[operand].affine for operand in operands))
        identity = id(detail) if isinstance(detail, Expression) else detail
        return self._numbered(Step(kind, operands, detail, fixed, affine), identity)

    def _numbered(self, step: Step, identity: Any) -> int:
        """Equal steps are one, so a product that is written twice is computed once."""
        number = self._numbers.setdefault((step.kind, step.operands, identity), len(self._steps))
        if number == len(self._steps):
            self._steps.append(step)
        return number


_MINUS_ONE = Constant(np.array(-1.0))


def _position(nodes: list[Expression], node: Expression) -> int:
    """Where the node is in the list, to which it is added if it is new."""
    for position, known in enumerate(nodes):
        if known is node:
            return position
    nodes.append(node)
    return len(nodes) - 1
