"""What an atom tells the canonicalizer. One class holds all of an atom's mathematics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from adamodel._typing import Array
from adamodel.expressions.base import INCREASING, Expression, cast
from adamodel.expressions.broadcasting import common_shape
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.operation import Operation
from adamodel.expressions.reductions import Axes
from adamodel.expressions.shaping import Transposed
from adamodel.oracles.base import Oracle
from adamodel.oracles.rowsum import RowSum


class Definition(NamedTuple):
    """The atom equals the best value of `expression`, over any new variables in it, subject to `constraints`."""

    expression: Expression
    constraints: Sequence[Constraint] = ()


class Atom(Operation):
    """A nonlinear function. Besides `numeric`, `own_sign` and `monotonicity`, it gives at least one of

    - `definition`: itself in terms of other atoms;
    - `oracle` with `rows`: its value, gradient or prox on arrays;
    - `pieces`: the expressions of which it is the largest.

    The structure that `definition`, `rows` and `pieces` return is kept between solves, so it must not depend on
    the values of parameters. `oracle` is asked again at each solve and may read them.
    """

    convex_function, concave_function = True, False
    entrywise = False  # an objective sums it without being told
    has_oracle = True  # False for an atom that has only `pieces`
    indicator = False  # 0 where the constraints of its definition hold, and +inf elsewhere
    on_nonnegatives = False  # its domain is where the arguments are nonnegative

    def definition(self) -> Definition | None:
        """Asked first. Also the place to recognise a composition, such as a squared 2-norm."""
        return None

    def oracle(self) -> Oracle:
        """The function as an oracle; for a concave atom, its negative."""
        raise NotImplementedError

    def rows(self) -> tuple[Expression, int]:
        """The oracle's argument and its width: entry i of the atom is φ of the i-th `width` entries, in C order."""
        raise NotImplementedError

    def pieces(self) -> list[Expression] | None:
        """For a convex atom that is a maximum: expressions such that atom ≤ t just when each is ≤ t.

        There t has the shape `bound_shape` and broadcasts against each piece.
        """
        return None

    @property
    def bound_shape(self) -> tuple[int, ...]:
        return self.shape

    def requirements(self) -> list[Constraint]:
        """Conditions on the arguments that the oracle does not impose, such as symmetry."""
        return []

    def own_domain(self) -> list[Constraint]:
        definition = self.definition() if self.indicator else None
        signs = [arg >= 0 for arg in self.args if not arg.fixed] if self.on_nonnegatives else []
        return [*signs, *(definition.constraints if definition else ())]


class EntrywiseAtom(Atom):
    """A function of each entry, or of matching entries of several arguments after broadcasting."""

    entrywise = True

    def __init__(self, *args: Any) -> None:
        operands = [cast(arg) for arg in args]
        super().__init__(operands, common_shape(*operands))

    def rows(self) -> tuple[Expression, int]:
        return self.args[0], 1


class AxisAtom(Atom):
    """A function of all the entries, or of each line along an axis."""

    def __init__(self, x: Any, axis: Any = None, keepdims: bool = False) -> None:
        operand = cast(x)
        self.axes = Axes(operand.shape, axis, keepdims)
        super().__init__((operand,), self.axes.shape)

    def of_rows(self, rows: Array) -> Array:
        """The function of each row of a matrix."""
        raise NotImplementedError

    def numeric(self, *values: Any) -> Array:
        return self.of_rows(self.axes.as_rows(values[0])).reshape(self.shape)

    def rows(self) -> tuple[Expression, int]:
        order = self.axes.permutation
        in_place = order == tuple(range(len(order)))
        return self.args[0] if in_place else Transposed(self.args[0], order), self.axes.width

    @property
    def bound_shape(self) -> tuple[int, ...]:
        return self.axes.kept_shape

    def settings(self) -> list[str]:
        return self.axes.settings()


class Total(Atom):
    """The sum of an entrywise atom as one function, for a constraint to bound as a whole."""

    function_name = "sum"

    def __init__(self, entrywise: Atom) -> None:
        self.convex_function, self.concave_function = entrywise.convex_function, entrywise.concave_function
        self.entries = entrywise
        super().__init__((entrywise,), ())

    def numeric(self, *values: Any) -> Array:
        return values[0].sum()

    def monotonicity(self, position: int) -> int:
        return INCREASING

    def oracle(self) -> Oracle:
        return RowSum(self.entries.oracle())

    def rows(self) -> tuple[Expression, int]:
        return self.entries.rows()[0], self.entries.size
