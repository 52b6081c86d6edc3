"""The symmetric and skew parts of a square expression, or of each in a stack."""

from __future__ import annotations

from typing import Any

import numpy as np

from adamodel._typing import Array
from adamodel.expressions.base import NOT_MONOTONE, UNKNOWN, Expression, Sign
from adamodel.expressions.broadcasting import entry_positions
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Leaf
from adamodel.expressions.operation import LinearOperation
from adamodel.linops.forms import Affine, Linear
from adamodel.linops.rows import Rows
from adamodel.oracles.spectral import to_svec

ROUNDING = 1e-10  # relative asymmetry that counts as none
OFF_DIAGONAL = 0.5 / np.sqrt(0.5)  # √½, rounded so that on a symmetric variable the svec's entries are exactly 1


def symmetrized(matrices: Array) -> Array:
    """The symmetric part; of complex matrices, the Hermitian part."""
    return (matrices + matrices.swapaxes(-1, -2).conj()) / 2


def asymmetry_error(name: str, matrix: Expression) -> ValueError:
    kind, mirror = ("Hermitian", "P.conj().T") if matrix.complex else ("symmetric", "P.T")
    return ValueError(f"{name} needs a {kind} matrix, and `{matrix}` is not. Pass (P + {mirror}) / 2.")


def _mirror_pairs(matrix: Expression, gap: int) -> Array:
    """The positions of (i, j) and (j, i), side by side, for j ≥ i + gap."""
    places, counted = entry_positions(matrix.shape), np.arange(matrix.shape[-1])
    upper = counted[:, None] + gap <= counted
    return np.column_stack([places[..., upper].ravel(), places.swapaxes(-1, -2)[..., upper].ravel()])


class Svec(LinearOperation):
    """The symmetric part, in the form that oracles.spectral takes."""

    function_name = "svec"

    def __init__(self, matrix: Expression) -> None:
        side = matrix.shape[-1]
        super().__init__((matrix,), (*matrix.shape[:-2], side * (side + 1) // 2))

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        return to_svec(symmetrized(value))

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        pairs = _mirror_pairs(self.args[0], 0)
        return form.mapped(Rows(pairs, np.where(pairs == pairs[:, ::-1], 0.5, OFF_DIAGONAL)))


class Asymmetry(LinearOperation):
    """The entries above the diagonal minus their mirror images."""

    function_name = "asymmetry"

    def __init__(self, matrix: Expression) -> None:
        self.pairs = _mirror_pairs(matrix, 1)
        super().__init__((matrix,), (len(self.pairs),))

    def monotonicity(self, position: int) -> int:
        return NOT_MONOTONE

    def own_sign(self) -> Sign:
        return UNKNOWN

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        entries = value.ravel()[self.pairs]
        gaps = entries[:, 0] - entries[:, 1]
        return np.where(np.abs(gaps) <= ROUNDING * np.abs(value).max(), 0.0, gaps)

    def linearize(self, form: Affine) -> Affine:  # type: ignore[override]
        # Data such as Q @ D @ Q.T is symmetric only up to rounding. Scaled up, its errors would pass for equations.
        differences = Rows(self.pairs, np.tile([1.0, -1.0], (self.size, 1)))
        linear = Linear(self.size) if self._cancels(form.linear, differences) else form.linear.mapped(differences)
        return Affine(linear, None if form.offset is None else self.numeric(form.offset))

    def _cancels(self, linear: Linear, differences: Rows) -> bool:
        """Whether each unknown multiplies a symmetric matrix, judged on random combinations of the entries."""
        random = np.random.default_rng(0)
        probes = [differences.adjoint(weights, linear.size) for weights in random.standard_normal((2, self.size))]
        rows = [linear.pullback(probe) for probe in (*probes, *random.standard_normal((2, linear.size)))]
        present = [row for row in rows if row is not None]
        if not present:
            return True
        sizes = np.abs(Rows.stacking(present).condensed()[1])
        return bool((sizes[:2].sum(axis=0) <= ROUNDING * sizes[2:].sum(axis=0)).all())


def symmetry_equations(matrix: Expression) -> list[Constraint]:
    """What makes the matrix symmetric: nothing if it is declared so."""
    if matrix.shape[-1] < 2 or (isinstance(matrix, Leaf) and matrix.is_hermitian()):
        return []
    return [matrix == matrix.H] if matrix.complex else [Asymmetry(matrix) == 0]
