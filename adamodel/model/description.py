"""The kind and the size of a problem as it is written."""

from __future__ import annotations

from typing import Any, NamedTuple

from adamodel.expressions.constraints import Equality, Inequality


class SizeMetrics(NamedTuple):
    num_scalar_variables: int
    num_scalar_data: int
    num_scalar_eq_constr: int
    num_scalar_leq_constr: int
    max_data_dimension: int
    max_big_small_squared: float  # the longest side of some data, times the square of its shortest


class Description:
    """The part of `Problem` that describes the model."""

    def is_lp(self: Any) -> bool:
        """Whether it can be written as a linear program."""
        return self._has_linear_constraints() and self.objective.expr.is_pwl()

    def is_qp(self: Any) -> bool:
        """Whether it can be written as a convex quadratic program with linear constraints."""
        return self._has_linear_constraints() and self.objective.expr.is_qpwa()

    def _has_linear_constraints(self: Any) -> bool:
        from adamodel.atoms.classes import is_polyhedral

        return self.is_dcp() and is_polyhedral(self.objective.expr, self.constraints)

    def format_labeled(self: Any) -> str:
        """As it prints, with the labels that the parts of the objective have."""
        rest = str(self).removeprefix(str(self.objective))
        return f"{type(self.objective).__name__.lower()} {self.objective.expr.format_labeled()}{rest}"

    def is_mixed_integer(self) -> bool:
        return False

    @property
    def size_metrics(self: Any) -> SizeMetrics:
        data = self.constants() + self.parameters()
        sides = [leaf.shape or (1,) for leaf in data]
        return SizeMetrics(
            sum(variable.size for variable in self.variables()),
            sum(leaf.size for leaf in data),
            sum(rule.size for rule in self.constraints if isinstance(rule, Equality)),
            sum(rule.size for rule in self.constraints if isinstance(rule, Inequality)),
            max(map(max, sides), default=0),
            max((float(max(shape)) * min(shape) ** 2 for shape in sides), default=0.0),
        )

    @property
    def compilation_time(self: Any) -> float | None:
        """The seconds that the last solve took before its first iteration."""
        return None if self.solver_stats is None else self.solver_stats.setup_time
