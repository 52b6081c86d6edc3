"""What CVXPY knows of a node and our rules do not, so that whatever it accepts as convex is accepted."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.atoms.base import Atom, Definition
from adamodel.bridge.rules import Signed
from adamodel.expressions.base import Expression, Sign
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.traversal import postorder


class Vanishing(Atom):
    """A curved expression that is 0 on its domain, as with a zero weight. It is affine, and keeps that domain."""

    def __init__(self, zero: Expression) -> None:
        super().__init__((zero,), zero.shape)
        self.convex = self.concave = True
        self.level = zero.level

    def numeric(self, *values: Any) -> Array:
        return np.zeros(self.shape)

    def own_sign(self) -> Sign:
        return True, True

    def definition(self) -> Definition:
        curved = postorder(self.args, lambda node: () if isinstance(node, Atom) or node.is_affine() else node.args)
        atoms = [node for node in curved if isinstance(node, Atom) and not node.is_affine()]
        finite = [atom <= Variable(atom.shape) if atom.convex else atom >= Variable(atom.shape) for atom in atoms]
        return Definition(Constant(np.zeros(self.shape)), finite)

    def text(self, *args: str) -> str:
        return args[0]


def with_findings(node: Any, twin: Expression) -> Expression:
    """The twin of a CVXPY expression, with the sign that CVXPY has found for it and with what follows from that."""
    if not node.args or twin.complex:
        return twin
    if not node.size:
        return Constant(np.zeros(node.shape))
    signs = node.is_nonneg(), node.is_nonpos()
    if all(signs) and not twin.is_affine() and node.is_dcp():
        return Vanishing(twin)
    if node.is_dcp() and any(theirs > ours for theirs, ours in zip(signs, twin.signs, strict=True)):
        return Signed(twin, (signs[0] or twin.signs[0], signs[1] or twin.signs[1]))
    return twin
