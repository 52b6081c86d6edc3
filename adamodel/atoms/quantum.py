"""Entropies of symmetric and Hermitian matrices."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from adamodel._typing import Array
from adamodel.atoms.affine import bmat, kron, partial_trace, square_side, trace
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.entrywise import known_data, rel_entr
from adamodel.atoms.matrix import PSD, EigenvalueAtom
from adamodel.atoms.named import Shorthand
from adamodel.atoms.symmetry import symmetrized, symmetry_equations
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.constraints import Constraint, Inequality
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.operation import Operation
from adamodel.oracles.base import Oracle
from adamodel.oracles.exponential import NegEntropy
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.spectral import Eigenvalues

__all__ = ["OpRelEntrConeQuad", "RelEntrConeQuad", "quantum_cond_entr", "quantum_rel_entr", "von_neumann_entr"]

NEARLY_ZERO = 1e-6  # of the largest eigenvalue; the best matrix is often singular, and a solve meets that only so well
SINGULAR = 1e-14  # of the largest eigenvalue of data
LEAST_QUADRATURE = 6, 3  # nodes and square roots, which give log(x) to 1e-7 for x between 1e-3 and 1e3


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of the symmetric part, with 0 for those that are barely negative, and the eigenvectors."""
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.eye(len(matrix))
    values, vectors = np.linalg.eigh(symmetrized(matrix))
    return np.where(values >= -NEARLY_ZERO * values.max(initial=0.0), np.maximum(values, 0.0), values), vectors


def _applied(function: Callable[[Array], Array], matrix: Array) -> Array:
    values, vectors = _spectrum(matrix)
    return (vectors * function(values)) @ vectors.conj().T


def _hermitian_part(matrix: Expression) -> Expression:
    return matrix if matrix.is_hermitian() and not matrix.fixed else (matrix + matrix.H) / 2


class VonNeumannEntropy(EigenvalueAtom):
    function_name = "von_neumann_entr"
    convex_function, concave_function, on_nonnegatives = False, True, True

    def numeric(self, value: Any) -> Any:  # type: ignore[override]
        return special.entr(_spectrum(value)[0]).sum()

    def oracle(self) -> Oracle:
        return Eigenvalues(RowSum(NegEntropy()))


class OfData(Operation):
    """The square root or the logarithm of a fixed matrix, found each time it is evaluated."""

    def __init__(self, name: str, matrix: Expression) -> None:
        self.function_name = name
        super().__init__((matrix,), matrix.shape)

    def numeric(self, value: Any) -> Array:  # type: ignore[override]
        result = _applied(np.sqrt if self.function_name == "sqrtm" else np.log, value)
        if not np.isfinite(result).all():
            needed = "semidefinite" if self.function_name == "sqrtm" else "definite"
            raise ValueError(f"quantum_rel_entr needs `{self.args[0]}` to be positive {needed}. Check its eigenvalues.")
        return result


def _nodes(count: int) -> tuple[Array, Array]:
    """Gauss and Legendre's rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _entropy_bound(x: Expression, y: Expression, frame: Expression, nodes: int, roots: int) -> Definition:
    """A matrix above frameᴴ D frame, where D = −X^½ log(X^−½ Y X^−½) X^½ (as in arXiv 1705.00812).

    It takes log(z) = 2ᵏ log(z^(1/2ᵏ)), with k geometric means, and then log(1 + d) = ∫ d − t d²/(1 + t d) dt on [0, 1].
    """
    structure: dict[str, Any] = {"hermitian" if x.complex or y.complex else "symmetric": True}
    rules: list[Constraint] = [] if roots else [PSD(x), PSD(y)]
    for _ in range(roots):
        mean = Variable(x.shape, **structure)
        rules.append(PSD(bmat([[y, mean], [mean, x]])))
        y = mean
    step = (y - x) @ frame
    bound = -(frame.H @ step)
    for node, weight in zip(*_nodes(nodes), strict=True):
        fraction = Variable(bound.shape, **structure)
        rules.append(PSD(bmat([[(1 - node) * x + node * y, step], [step.H, fraction]])))
        bound = bound + node * weight * fraction
    return Definition(2.0**roots * bound, rules)


class QuantumRelativeEntropy(Atom):
    function_name, takes_complex = "quantum_rel_entr", True

    def __init__(self, x: Expression, y: Expression, quadrature: Sequence[int]) -> None:
        self.quadrature = tuple(map(max, quadrature, LEAST_QUADRATURE))
        super().__init__((x, y), ())

    def numeric(self, x: Any, y: Any) -> Any:  # type: ignore[override]
        (own, basis), (other, other_basis) = _spectrum(x), _spectrum(y)
        if min(own.min(initial=0.0), other.min(initial=0.0)) < 0:
            return np.float64(np.inf)
        weights = own @ np.abs(basis.conj().T @ other_basis) ** 2
        null = other <= SINGULAR * other.max(initial=0.0)
        if weights[null].sum() > NEARLY_ZERO * weights.sum():
            return np.float64(np.inf)
        return -special.entr(own).sum() - weights[~null] @ np.log(other[~null])

    def of_embeddings(self, x: Expression, y: Expression) -> Expression:
        return QuantumRelativeEntropy(x, y, self.quadrature) / 2

    def own_domain(self) -> list[Constraint]:
        return [PSD(arg) for arg in self.args if not arg.fixed]

    def definition(self) -> Definition:
        x, y = map(_hermitian_part, self.args)
        identity = Constant(np.eye(len(x)))
        if y.fixed:
            return _against_data(x, y)
        if x.fixed:
            bound, rules = _entropy_bound(identity, y, OfData("sqrtm", x), *self.quadrature)
            return Definition(trace(bound) - von_neumann_entr(x), rules)
        flat = Constant(identity.data.reshape(-1, 1))
        bound, rules = _entropy_bound(kron(x, identity), kron(identity, y), flat, *self.quadrature)
        return Definition(trace(bound), rules)


def _against_data(x: Expression, y: Expression) -> Definition:
    """−S(X) − tr(X log Y), where X has to vanish on the null space of Y."""
    rules = []
    if (data := known_data(y)) is not None:
        values, vectors = _spectrum(data)
        null = np.abs(values) <= SINGULAR * values.max(initial=0.0)
        if null.any():
            rules, kept = [x @ vectors[:, null] == 0], vectors[:, ~null]
            x, y = kept.T @ x @ kept, Constant(np.diag(values[~null]))
    return Definition(-von_neumann_entr(x) - trace(OfData("logm", y) @ x) if x.size else Constant(0.0), rules)


class EntropyExcess(Atom):
    """The largest eigenvalue of D(X, Y) − Z, with D by quadrature."""

    function_name, takes_complex, implicit = "entropy_excess", True, True

    def __init__(self, args: Sequence[Expression], nodes: int, roots: int) -> None:
        self.quadrature = nodes, roots
        super().__init__(args, ())

    def numeric(self, x: Any, y: Any, z: Any) -> Any:  # type: ignore[override]
        (nodes, weights), scale = _nodes(self.quadrature[0]), 2.0 ** self.quadrature[1]

        def logarithm(values: Array) -> Array:
            steps = values[:, None] ** (1 / scale) - 1
            return scale * (steps / (1 + nodes * steps)) @ weights

        root, inverse = _applied(np.sqrt, x), _applied(lambda values: np.where(values > 0, values**-0.5, 0.0), x)
        excess = -root @ _applied(logarithm, inverse @ y @ inverse) @ root - z
        return np.linalg.eigvalsh(symmetrized(excess))[-1] if np.isfinite(excess).all() else np.float64(np.inf)

    def definition(self) -> Definition:
        (x, y, z), excess, identity = self.args, Variable(), Constant(np.eye(len(self.args[0])))
        bound, rules = _entropy_bound(x, y, identity, *self.quadrature)
        symmetry = [rule for arg in self.args for rule in symmetry_equations(arg)]
        return Definition(excess, [*rules, *symmetry, z + excess * identity >> bound])


def _checked_quadrature(name: str, given: Any) -> tuple[int, int]:
    if (
        np.shape(given) != (2,)
        or not all(isinstance(n, int | np.integer) for n in given)
        or given[0] < 1
        or given[1] < 0
    ):
        raise ValueError(f"{name} takes a positive number of nodes and a number of square roots, not {given!r}.")
    return int(given[0]), int(given[1])


def _square_alike(name: str, *matrices: Any) -> list[Expression]:
    args = [cast(matrix) for matrix in matrices]
    if len({square_side(name, arg) for arg in args}) > 1:
        raise ValueError(f"The arguments of {name} must have one shape, not {[arg.shape for arg in args]}.")
    return args


class RelEntrConeQuad(Inequality):
    """The same constraint as `rel_entr(x, y) <= z`. It is exact, so CVXPY's `m` and `k` have no effect."""

    def __init__(self, x: Any, y: Any, z: Any, m: int, k: int, constr_id: Any = None) -> None:
        super().__init__(rel_entr(x, y), cast(z))


class OpRelEntrConeQuad(Inequality):
    """Z ⪰ X^½ log(X^½ Y⁻¹ X^½) X^½ for symmetric or Hermitian matrices.

    The logarithm is approximated with m nodes of a quadrature after k square roots.
    """

    def __init__(self, X: Any, Y: Any, Z: Any, m: int, k: int, constr_id: Any = None) -> None:
        name = "OpRelEntrConeQuad"
        super().__init__(EntropyExcess(_square_alike(name, X, Y, Z), *_checked_quadrature(name, (m, k))), Constant(0.0))


def von_neumann_entr(X: Any, quad_approx: Any = ()) -> Expression:
    """−tr(X log X) of the symmetric part, which it constrains to be positive semidefinite.

    It is exact, so CVXPY's `quad_approx` has no effect.
    """
    return VonNeumannEntropy(_square_alike("von_neumann_entr", X), ())


def quantum_rel_entr(X: Any, Y: Any, quad_approx: Any = (3, 3)) -> Expression:
    """tr(X (log X − log Y)) of the symmetric parts, which it constrains to be positive semidefinite.

    For a constant Y it is solved exactly. Otherwise the solve takes a quadrature with `quad_approx` nodes and square
    roots, but at least 6 and 3, and its answer is checked against the exact value.
    """
    x, y = _square_alike("quantum_rel_entr", X, Y)
    return QuantumRelativeEntropy(x, y, _checked_quadrature("quad_approx", quad_approx))


def quantum_cond_entr(rho: Any, dims: Sequence[int], sys: int = 0, quad_approx: Any = (3, 3)) -> Expression:
    """The entropy of a state on two systems of sizes `dims`, less that of its partial trace over system `sys`."""
    state = cast(rho)
    if len(dims) != 2 or sys not in (0, 1):
        raise ValueError(f"quantum_cond_entr takes two systems, and sys=0 or 1, not dims={dims} and sys={sys}.")
    factors = np.eye(dims[sys]), partial_trace(state, dims, sys)
    meaning = -quantum_rel_entr(state, kron(*factors[:: -1 if sys else 1]), quad_approx)
    return Shorthand("quantum_cond_entr", [state], meaning, [str(tuple(dims)), f"sys={sys}"], concave=True)
