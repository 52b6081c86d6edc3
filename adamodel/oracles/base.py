"""The interface of an oracle."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from adamodel._typing import Array, Index, Numbers
from adamodel.oracles.barriers import Barriers, NoBarrier, diagonal_of, unit_of
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.signals import Affine

WIDEST_HESSIAN = 200  # a smooth function of longer rows meets the barrier finish as cones, not as dense blocks


class Oracle:
    """A closed convex function φ, applied to each row of an array of shape (count, width).

    A `step` is a positive float or an array of shape (count, 1). An entrywise oracle is a function of one number:
    it takes arrays of any shape, with any step that broadcasts, and its `value` keeps the shape.

    No method writes to its arguments or keeps state between calls. Callers silence floating-point warnings.
    """

    entrywise = False
    smooth = False  # finite everywhere with a locally Lipschitz gradient, so that it may go in f
    has_prox = True
    second_order = True  # offers `hessian` if smooth, and `prox_jacobian` if it has a prox
    indicator = False  # takes only the values 0 and +inf
    finite = True  # never +inf
    nonnegative = False  # known never to be below zero; an indicator need not say so
    round = False  # a norm, its ball or its cone, or the like: the entries of a row share one size
    keeps_congruence = False  # the semidefinite cone: scaling a row and a column of its matrix alike changes nothing
    polyhedral = False  # made of finitely many linear pieces
    quadratic = False  # the Hessian is constant
    curvature_bound = np.inf  # a global Lipschitz constant of the gradient, where one is known
    prefers_g = False  # its variable should satisfy it exactly, even at the price of moving bounds to h
    level_entries = 0  # 1 if the last entry of a row bounds a function of the others, and so has units of its own
    formula = "φ(u)"  # for explain()
    prox_formula = "a prox"

    def value(self, u: Array) -> Array:
        """φ of each row, +inf outside the domain. An indicator gives zeros: its prox tells who is a member."""
        if self.indicator:
            return np.zeros(u.shape if self.entrywise else len(u))
        raise NotImplementedError

    def gradient(self, u: Array) -> Array:
        """Required of smooth oracles. Others may offer it where they are differentiable."""
        raise NotImplementedError

    def hessian(self, u: Array) -> Curvature:
        raise NotImplementedError

    def prox(self, v: Array, step: Numbers) -> Array:
        """argmin over u of step · φ(u) + ½‖u − v‖². It lies in the domain, so that `value` is finite there."""
        raise NotImplementedError

    def prox_jacobian(self, v: Array, step: Numbers, prox: Array) -> Curvature:
        """A generalized Jacobian of the prox at v, given the prox itself."""
        raise NotImplementedError

    def domain(self) -> Oracle | None:
        """The indicator of the closure of the domain, or of a set that holds it. None is the whole space."""
        return self if self.indicator else None

    def enclosure(self) -> tuple[Numbers, Numbers] | None:
        """The ends of a box that holds the domain, if one is known."""
        domain = None if self.indicator else self.domain()
        return None if domain is None else domain.enclosure()

    def recession(self) -> Oracle | None:
        """d ↦ lim φ(u + s·d)/s as s grows, or a function above it. None is the indicator of d = 0."""
        return None

    def inward(self, width: int) -> Array | None:
        """A direction, of shape (width,), that leads from the edge of the domain to its inside.

        Only for functions whose formula is undefined outside, as the logarithm's is; None for the others.
        """
        return None

    def sublevel(self, level: Array) -> Oracle | None:
        """The indicator of φ(u) ≤ level, with `level` of shape (count, 1), where its projection is direct."""
        return None

    def level_multiplier(self, u: Array, normal: Array) -> Array:
        """On a set from `sublevel`: for each row the λ with `normal` in λ·∂φ(u)."""
        raise NotImplementedError

    def entries(self) -> Oracle | None:
        """The entrywise oracle whose sum over a row is φ, if there is one."""
        return None

    def cost(self, width: int) -> float:
        """About how many passes over a row one prox takes."""
        return 10.0

    def merge_key(self) -> Hashable:
        """Oracles with equal keys, on rows of equal width, can be evaluated as one."""
        return id(self)

    def merged(self, oracles: Sequence[Oracle], counts: Sequence[int]) -> Oracle:
        """One oracle for the stacked rows of `oracles`, which share this one's key."""
        return self

    def take(self, rows: Index) -> Oracle:
        """The oracle for some of the rows. Only an oracle with data for each row has anything to do."""
        return self

    def as_cost(self, barriers: Barriers, u: Affine, weight: Numbers) -> None:
        """Tell the barrier finish how to minimize Σ weight · φ(u). The weight has the shape of `value`."""
        if self.indicator:
            self.as_set(barriers, u)
        elif self.smooth and self.second_order and (self.entrywise or u.shape[1] <= WIDEST_HESSIAN):
            barriers.minimize_smooth(self, u, weight)
        else:
            level = barriers.slack(np.ones(u.shape[:1]) / weight)
            self.as_bound(barriers, u, level)
            barriers.minimize(level * weight)

    def as_bound(self, barriers: Barriers, u: Affine, level: Affine) -> None:
        """Tell it how to keep φ(u) ≤ level, where `level` has the shape of `value`."""
        if not self.indicator:
            raise NoBarrier(f"{self.formula} has no barrier")
        self.as_set(barriers, u)
        barriers.within(level, 0.0)

    def as_set(self, barriers: Barriers, u: Affine) -> None:
        """For an indicator: tell it how to keep u in the set."""
        raise NoBarrier(f"{self.formula} has no barrier")

    def as_eigenvalue_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        """The same for φ of the eigenvalues. This holds for any symmetric φ, at the price of a cone for each.

        Such a φ keeps its bound at the eigenvalues if it does at a sorted vector that majorizes them.
        """
        side = matrices.shape[1]
        spectrum = barriers.slack(np.repeat(unit_of(diagonal_of(matrices))[:, None], side, axis=1))
        barriers.within(spectrum[:, :-1] - spectrum[:, 1:], 0.0)
        barriers.within(spectrum.sum() - diagonal_of(matrices).sum(), 0.0, 0.0)
        for count in range(1, side):
            barriers.largest_eigenvalues_below(matrices, count, spectrum[:, :count].sum())
        self.as_bound(barriers, spectrum, level)

    def as_singular_value_bound(self, barriers: Barriers, matrices: Affine, level: Affine) -> None:
        raise NoBarrier(f"{self.formula} of singular values has no barrier")

    def as_eigenvalue_sum(self, barriers: Barriers, matrices: Affine, level: Affine) -> bool:
        """For an entrywise φ: bound its sum over the eigenvalues, and say so, if it knows a way with few cones."""
        return False


class Plain(Oracle):
    """An oracle whose attributes are all hashable constants, and so equal for every row."""

    def merge_key(self) -> Hashable:
        parts: list[object] = [type(self), *vars(self).values()]
        return tuple(part.merge_key() if isinstance(part, Oracle) else part for part in parts)
