"""Expressions and constraints as affine expressions in cones, for the transforms that need to see all of a set.

A solve never does this: it keeps each atom whole.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import singledispatch
from typing import Any

import numpy as np

from adamodel.atoms import entrywise, extrema, matrix
from adamodel.atoms.affine import bmat, diag, outer, trace, vec_to_upper_tri
from adamodel.atoms.base import Atom, Definition
from adamodel.atoms.cones import SOC, ExpCone, PowCone3D, PowConeND
from adamodel.atoms.entrywise import broadcast, rel_entr
from adamodel.atoms.losses import huber
from adamodel.atoms.means import GeoMean
from adamodel.atoms.norms import ConcaveNorm, RaisedNorm, VectorNorm
from adamodel.atoms.powers import PowerAtom, SquaredPosAtom, square
from adamodel.atoms.quadratic import QuadForm, SquaresOverLinear, SumOfSquares
from adamodel.atoms.quantum import VonNeumannEntropy
from adamodel.expressions.arithmetic import Multiply
from adamodel.expressions.base import Expression, cast
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.leaves import Variable
from adamodel.expressions.shaping import Reshaped, hstack
from adamodel.expressions.substitution import with_args
from adamodel.expressions.traversal import postorder


def in_cones(expression: Expression, constraints: Sequence[Constraint] = ()) -> Definition:
    """An affine expression whose best value over the new variables is `expression`, and cones with affine arguments."""
    cones: list[Constraint] = []
    return Definition(_flattened([expression, *constraints], cones)[0], cones)


def _flattened(roots: Sequence[Any], cones: list[Constraint]) -> list[Any]:
    twins: dict[int, Any] = {}
    for node in postorder(roots, lambda node: () if getattr(node, "fixed", False) else node.args):
        if getattr(node, "fixed", False):
            twins[id(node)] = node
            continue
        twin = with_args(node, [twins[id(arg)] for arg in node.args])
        if isinstance(twin, PowConeND):
            _flattened(_by_entropies(twin), cones)
        elif isinstance(twin, Constraint):
            cones.append(twin)
        elif isinstance(twin, Atom):
            bound, rules = twin.definition() or _by_pieces(twin) or _graph(twin)
            bound = _flattened([bound, *rules, *twin.requirements()], cones)[0]
            twin = Reshaped(bound, node.shape) if bound.size == node.size else broadcast(bound, node.shape)
        twins[id(node)] = twin
    return [twins[id(root)] for root in roots]


def _by_pieces(atom: Atom) -> Definition | None:
    pieces, t = atom.pieces(), Variable(atom.bound_shape)
    return None if pieces is None else Definition(t, [piece <= t for piece in pieces])


def _by_entropies(cone: PowConeND) -> list[Constraint]:
    entries, z = cone.lines()
    mean, rules = _weighted_mean(entries, cone.weights())
    return [entrywise.abs(z) <= mean, *rules]


def _weighted_mean(rows: Expression, weights: Any) -> Definition:
    """t ≤ Π xʷ just when Σ w · t log(t / x) ≤ 0."""
    t = Variable(len(rows))
    return Definition(t, [Multiply(cast(weights), rel_entr(t[:, None], rows)).sum(axis=1) <= 0])


def _triples(*parts: Any) -> list[Expression]:
    operands = [cast(part) for part in parts]
    shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    return [broadcast(operand, shape) for operand in operands]


def _rows(atom: Atom) -> Expression:
    entries, width = atom.rows()
    return Reshaped(entries, (atom.size, width))


def _rotated(x: Expression, y: Any) -> Definition:
    """‖x‖² ≤ t y, for each row."""
    t = Variable((len(x), 1))
    return Definition(t, [SOC((t + y)[:, 0], hstack([2 * x, t - y]), axis=1)])


def _symmetric(atom: Atom) -> Expression:
    x = atom.args[0]
    return (x + x.T) / 2


@singledispatch
def _graph(atom: Any) -> Definition:
    """The atom, of affine arguments, through cones and simpler atoms."""
    raise NotImplementedError(
        f"`{atom}` cannot be written with cones, which perspective and suppfunc need. Use other atoms there."
    )


@_graph.register
def _exp(atom: entrywise.exp) -> Definition:
    return Definition(t := Variable(atom.shape), [ExpCone(*_triples(atom.args[0], 1.0, t))])


@_graph.register
def _log(atom: entrywise.Log) -> Definition:
    return Definition(t := Variable(atom.shape), [ExpCone(*_triples(t, 1.0, atom.args[0]))])


@_graph.register
def _entr(atom: entrywise.entr) -> Definition:
    return Definition(t := Variable(atom.shape), [ExpCone(*_triples(t, atom.args[0], 1.0))])


@_graph.register
def _rel_entr(atom: entrywise.rel_entr) -> Definition:
    return Definition(t := Variable(atom.shape), [ExpCone(*_triples(-t, *atom.args))])


@_graph.register
def _logistic(atom: entrywise.logistic) -> Definition:
    return Definition(t := Variable(atom.shape), [entrywise.exp(-t) + entrywise.exp(atom.args[0] - t) <= 1])


@_graph.register
def _log_sum_exp(atom: extrema.LogSumExp) -> Definition:
    return Definition(t := Variable((atom.size, 1)), [entrywise.exp(_rows(atom) - t).sum(axis=1) <= 1])


@_graph.register
def _xexp(atom: entrywise.xexp) -> Definition:
    x = atom.args[0]
    return Definition(t := Variable(atom.shape), [square(x) + rel_entr(x, t) <= 0])


@_graph.register
def _huber(atom: huber) -> Definition:
    (x, threshold), inner = atom.args, Variable(atom.shape)
    return Definition(square(inner) + 2 * threshold * entrywise.abs(x - inner))


@_graph.register
def _squared_pos(atom: SquaredPosAtom) -> Definition:
    return Definition(square(above := Variable(atom.shape)), [atom.args[0] <= above])


@_graph.register
def _power(atom: PowerAtom) -> Definition:
    x, p, t = atom.args[0], atom.p, Variable(atom.shape)
    if p == 2:
        return _rotated(Reshaped(x, (x.size, 1)), 1.0)
    parts, alpha = ((t, 1.0, x), 1 / p) if p > 1 else ((x, 1.0, t), p) if p > 0 else ((t, x, 1.0), 1 / (1 - p))
    return Definition(t, [PowCone3D(*_triples(*parts), alpha), *(atom.own_domain() if p > 1 else ())])  # type: ignore[call-arg]


@_graph.register
def _norm(atom: VectorNorm | ConcaveNorm) -> Definition:
    x, p, t = _rows(atom), atom.p, Variable((atom.size, 1))
    if p == 1:
        return Definition(entrywise.abs(x).sum(axis=1))
    if p == 2:
        return Definition(t, [SOC(t[:, 0], x, axis=1)])
    shares = Variable(x.shape)
    parts, alpha = ((shares, t, x), 1 / p) if p > 1 else ((x, t, shares), p) if p > 0 else ((shares, x, t), 1 / (1 - p))
    return Definition(t, [PowCone3D(*_triples(*parts), alpha), shares.sum(axis=1) == t[:, 0]])  # type: ignore[call-arg]


@_graph.register
def _raised_norm(atom: RaisedNorm) -> Definition:
    return Definition(PowerAtom(VectorNorm("norm2", _rows(atom), 2.0, 1, False), atom.p))


@_graph.register
def _squares(atom: SumOfSquares) -> Definition:
    return _rotated(_rows(atom), 1.0)


@_graph.register
def _squares_over_linear(atom: SquaresOverLinear) -> Definition:
    return _rotated(_rows(atom)[:, :-1], Reshaped(atom.args[1], ()))


@_graph.register
def _quadratic_form(atom: QuadForm) -> Definition:
    return Definition(atom.with_prox())


@_graph.register
def _sum_largest(atom: extrema.SumLargest) -> Definition:
    level = Variable((atom.size, 1))
    return Definition(atom.k * level[:, 0] + entrywise.pos(_rows(atom) - level).sum(axis=1))


@_graph.register
def _dotsort(atom: extrema.DotSort) -> Definition:
    """The dual of the best assignment of entries to weights."""
    x, weights = (Reshaped(arg, (arg.size,)) for arg in atom.args)
    by_entry, by_weight = Variable((x.size, 1), nonneg=weights.size < x.size), Variable((1, weights.size))
    return Definition(by_entry.sum() + by_weight.sum(), [outer(x, weights) <= by_entry + by_weight])


@_graph.register
def _geo_mean(atom: GeoMean) -> Definition:
    return _weighted_mean(_rows(atom), atom.weights[None])


@_graph.register
def _singular_values(atom: matrix.SingularValueNorm) -> Definition:
    x = atom.args[0]
    if atom.function_name == "sigma_max":
        t: Expression = Variable()
        left, right = (t * np.eye(side) for side in x.shape)
    else:
        left, right = (Variable((side, side), symmetric=True) for side in x.shape)
        t = (trace(left) + trace(right)) / 2
    return Definition(t, [bmat([[left, x], [x.T, right]]) >> 0])


@_graph.register
def _extreme_eigenvalues(atom: matrix.ExtremeEigenvalues) -> Definition:
    x, sign = atom.args[0], 1.0 if atom.convex_function else -1.0
    level = Variable(atom.shape)
    shifted = sign * x - Multiply(Reshaped(level, (*atom.shape, 1, 1)), cast(np.eye(x.shape[-1])))
    if atom.k == 1:
        return Definition(sign * level, [shifted << 0])
    excess = Variable(x.shape, PSD=True)
    return Definition(sign * (atom.k * level + trace(excess)), [excess >> shifted])


@_graph.register
def _log_det(atom: matrix.LogDet) -> Definition:
    side = len(atom.args[0])
    factor = vec_to_upper_tri(Variable(side * (side + 1) // 2))
    pivots = factor[np.diag_indices(side)]
    schur = bmat([[diag(pivots), factor], [factor.T, _symmetric(atom)]])
    return Definition(entrywise.log(pivots).sum(), [schur >> 0])


@_graph.register
def _trace_of_inverse(atom: matrix.TraceOfInverse) -> Definition:
    return Definition(matrix.matrix_frac(np.eye(len(atom.args[0])), _symmetric(atom)))


@_graph.register
def _von_neumann(atom: VonNeumannEntropy) -> Definition:
    """The entropy of any sorted vector that majorizes the eigenvalues is at most theirs."""
    x, spectrum = _symmetric(atom), Variable(len(atom.args[0]))
    sums = [matrix.lambda_sum_largest(x, k) <= spectrum[:k].sum() for k in range(1, len(x))]
    return Definition(
        entrywise.entr(spectrum).sum(), [*sums, trace(x) == spectrum.sum(), spectrum[1:] <= spectrum[:-1]]
    )
