"""The conjugate of each atom, in the language itself.

For a convex atom φ and a weight w ≥ 0, w·φ(u) is the largest ⟨z, u⟩ − cost(z, w) over the slopes z that meet some
conditions; the cost is w·φ*(z/w). For a concave atom, −w·φ(u) is the largest −⟨z, u⟩ − cost(z, w). So z is always w
times a slope of φ. The weight is a variable where the atom stands in a constraint or inside another atom, and then
the conditions imply w ≥ 0.

An atom with a definition needs no rule here, and one with neither is served by `support`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from adamodel._typing import Shape
from adamodel.analysis.adjoints import Weight, inner, product, reshaped, total
from adamodel.atoms import entrywise, extrema, losses, matrix, means, norms, powers, quadratic
from adamodel.atoms.affine import bmat, diag, trace, vec_to_upper_tri
from adamodel.atoms.base import Atom, AxisAtom
from adamodel.atoms.cones import ExpCone, PowCone3D
from adamodel.atoms.entrywise import broadcast, entr, exp, log, rel_entr
from adamodel.expressions.arithmetic import Negate
from adamodel.expressions.base import Expression
from adamodel.expressions.constraints import Constraint
from adamodel.expressions.data import densified
from adamodel.expressions.leaves import Constant, Variable
from adamodel.expressions.reductions import Sum

WELL_CONDITIONED = 1e8  # up to this ratio of eigenvalues, a quadratic form's conjugate is written with the inverse


class Conjugate:
    """One atom's share of the dual, which its rule fills in. `new` makes a variable of the dual."""

    def __init__(self, weight: Weight, new: Callable[..., Variable]) -> None:
        self.weight, self.w, self.new = weight, weight.written(), new
        self.costs: list[Weight] = []
        self.conditions: list[Constraint] = []

    @property
    def known(self) -> bool:
        """Whether the weight is positive data, by which a formula may divide."""
        return self.w.fixed and self.w.value is not None and bool((densified(self.w.value) > 0).all())

    def pay(self, cost: Expression, factor: float = 1.0) -> None:
        """Add the sum of its entries."""
        self.costs.append(inner(Weight(factor), cost))

    def pay_weighted(self, cost: Expression, factor: float = 1.0) -> None:
        self.costs.append(inner(self.weight.times(factor), cost))

    def pay_weight(self, shape: Shape, factor: float) -> None:
        """Add the sum of the weights of an atom of that shape."""
        if self.weight.uniform:
            self.costs.append(self.weight.times(factor * np.prod(shape)))
        else:
            self.pay(self.w, factor)

    def pay_over_weight(self, cost: Expression, factor: float) -> None:
        """For a known weight: add the sum of cost / w."""
        array = self.weight.array
        if array is not None and self.weight.uniform:
            cost = Sum(cost) if cost.shape else cost
        if array is not None and not (array.is_nonneg() and self.weight.factor > 0):
            self.pay(cost / entrywise.abs(self.w), factor)  # the rules of convexity need a sign that they can see
        else:
            self.pay(cost if array is None else cost / array, factor / self.weight.factor)

    def per_weight(self, z: Expression, factor: float = 1.0) -> Expression:
        """For a known weight: z / (factor · w)."""
        divisor = self.weight.times(factor)
        return z if divisor.array is None and divisor.factor == 1 else z / divisor.written()

    def times(self, factor: Any) -> Expression:
        """The weight times a number or data."""
        return (product(self.weight, factor) if isinstance(factor, Expression) else self.weight.times(factor)).written()

    def require(self, *conditions: Constraint) -> None:
        self.conditions += conditions

    def require_sign(self) -> None:
        if not self.w.fixed:
            self.require(self.w >= 0)

    def along(self, atom: AxisAtom) -> Conjugate:
        """The same share, with the weight spread over the entries that the atom reduces."""
        array, spread = self.weight.array, self.weight
        if array is not None and array.shape:
            spread = Weight(spread.factor, broadcast(reshaped(array, atom.axes.kept_shape), atom.args[0].shape))
        twin = Conjugate(spread, self.new)
        twin.costs, twin.conditions = self.costs, self.conditions
        return twin


class Rule(NamedTuple):
    """`write(atom, share, *slopes)` gets a slope for each of the `arguments(atom)`."""

    write: Callable[..., None]
    arguments: Callable[[Any], Sequence[Expression]]
    even: bool = False  # the sign of the slope makes no difference
    symmetric: bool = False  # the slope is a symmetric matrix
    definite: bool = False  # the atom is finite only for a positive definite argument


RULES: dict[type[Atom], Rule] = {}


def _first(atom: Atom) -> Sequence[Expression]:
    return atom.args[:1]


def _every(atom: Atom) -> Sequence[Expression]:
    return [broadcast(arg, atom.shape) for arg in atom.args]


def _rule(*kinds: type[Atom], arguments: Any = _first, **traits: bool) -> Callable[[Any], Any]:
    def register(write: Any) -> Any:
        RULES.update(dict.fromkeys(kinds, Rule(write, arguments, **traits)))
        return write

    return register


def _axes(atom: Any) -> dict[str, Any]:
    return {"axis": atom.axes.axis, "keepdims": atom.axes.keepdims}


# Straight pieces: the slope lies in a polytope, at no cost.


@_rule(entrywise.abs, even=True)
def _abs(atom: Atom, share: Conjugate, z: Expression) -> None:
    share.require(entrywise.abs(z) <= share.w)


@_rule(entrywise.pos)
def _pos(atom: Atom, share: Conjugate, z: Expression) -> None:
    share.require(z >= 0, z <= share.w)


@_rule(entrywise.scalene, losses.quantile_loss, arguments=lambda atom: _every(atom)[:1])
def _kinked(atom: Atom, share: Conjugate, z: Expression) -> None:
    right = reshaped(atom.args[1], ())
    left = -reshaped(atom.args[2], ()) if isinstance(atom, entrywise.scalene) else right - 1.0
    share.require(z >= share.times(left), z <= share.times(right))
    share.require_sign()


@_rule(entrywise.maximum, arguments=_every)
def _maximum(atom: Atom, share: Conjugate, *slopes: Expression) -> None:
    share.require(*(z >= 0 for z in slopes), total([Weight(1.0, z) for z in slopes]).written() == share.w)


@_rule(extrema.SumLargest)
def _sum_largest(atom: extrema.SumLargest, share: Conjugate, z: Expression) -> None:
    share.require(z >= 0, Sum(z, **_axes(atom)) == share.times(atom.k))
    if atom.k > 1:
        share.require(z <= share.along(atom).w)


@_rule(extrema.DotSort)
def _dotsort(atom: Atom, share: Conjugate, z: Expression) -> None:
    weights = reshaped(atom.args[1], (atom.args[1].size,))
    matching = share.new((z.size, weights.size))  # how much of each weight goes to each entry
    share.require(matching >= 0, Sum(matching, 0) == share.w, Sum(matching, 1) <= share.w)
    share.require(reshaped(z, (z.size,)) == matching @ weights)


# Exponentials and logarithms.


def _entropy(share: Conjugate, z: Expression) -> None:
    """Pay z log(z/w)."""
    if share.weight.array is None and share.weight.factor == 1:
        share.pay(entr(z), -1.0)
    else:
        share.pay(rel_entr(z, share.w))


@_rule(entrywise.exp)
def _exp(atom: Atom, share: Conjugate, z: Expression) -> None:
    _entropy(share, z)
    share.pay(z, -1.0)


@_rule(entrywise.logistic)
def _logistic(atom: Atom, share: Conjugate, z: Expression) -> None:
    _entropy(share, z)
    _entropy(share, share.w + z.args[0] if isinstance(z, Negate) else share.w - z)


@_rule(extrema.LogSumExp)
def _log_sum_exp(atom: AxisAtom, share: Conjugate, z: Expression) -> None:
    _entropy(share.along(atom), z)
    share.require(Sum(z, **_axes(atom)) == share.w)


@_rule(entrywise.Log)
def _log(atom: Atom, share: Conjugate, z: Expression) -> None:
    if share.known and share.w.is_nonneg():
        share.pay_weighted(log(share.per_weight(z)), -1.0)
    else:
        share.pay(rel_entr(share.w, z))
    share.pay_weight(atom.shape, -1.0)


def _under_exponential(share: Conjugate, z: Expression, bound: Expression) -> None:
    """Require w · exp(z/w − 1) ≤ bound."""
    share.require(ExpCone(z - share.w, broadcast(share.w, z.shape), bound))


@_rule(entrywise.entr)
def _entr(atom: Atom, share: Conjugate, z: Expression) -> None:
    if share.known and share.w.is_nonneg():
        share.pay_weighted(exp(-share.per_weight(z) - 1.0))
    else:
        _under_exponential(share, -z, bound := share.new(z.shape))
        share.pay(bound)


@_rule(rel_entr, arguments=_every)
def _rel_entr(atom: Atom, share: Conjugate, z: Expression, other: Expression) -> None:
    _under_exponential(share, z, -other)


# Powers.


def _squares(share: Conjugate, z: Expression) -> None:
    """Pay z²/(4w)."""
    if share.known:
        share.pay_over_weight(quadratic.sum_squares(z) if share.weight.uniform and z.shape else powers.square(z), 0.25)
    elif share.weight.uniform and not share.w.fixed:
        share.pay(quadratic.quad_over_lin(z, share.w), 0.25)
    else:
        _large_power(share, z, 2.0)


def _large_power(share: Conjugate, z: Expression, p: float) -> None:
    """Pay the conjugate of |u|ᵖ, for p > 1."""
    if share.known and share.w.is_nonneg():
        share.pay_weighted(powers.power(entrywise.abs(share.per_weight(z, p)), p / (p - 1)), p - 1)
    else:
        bound = share.new(z.shape)
        share.require(PowCone3D(bound, broadcast(share.w, z.shape), z / p, 1 - 1 / p))
        share.pay(bound, p - 1)


@_rule(powers.PowerAtom)
def _power(atom: powers.PowerAtom, share: Conjugate, z: Expression) -> None:
    p = atom.p
    if p == 2:
        return _squares(share, z)
    if p > 1:
        if not atom.symmetric:  # on u ≥ 0, a negative slope costs nothing
            share.require((above := share.new(z.shape)) >= z)
            z = above
        return _large_power(share, z, p)
    factor = 1 - p if p > 0 else p - 1
    if share.known and share.w.is_nonneg():
        return share.pay_weighted(powers.power(share.per_weight(z, p), p / (p - 1)), factor)
    bound, w = share.new(z.shape), broadcast(share.w, z.shape)
    share.require(PowCone3D(bound, z / p, w, 1 - p) if p > 0 else PowCone3D(z / p, w, bound, p / (p - 1)))
    share.require_sign()
    return share.pay(bound, factor)


@_rule(powers.SquaredPosAtom)
def _squared_pos(atom: Atom, share: Conjugate, z: Expression) -> None:
    _squares(share, z)
    share.require(z >= 0)


@_rule(losses.huber, even=True)
def _huber(atom: Atom, share: Conjugate, z: Expression) -> None:
    _squares(share, z)
    share.require(entrywise.abs(z) <= product(share.weight.times(2.0), atom.args[1]).written())


@_rule(quadratic.SumOfSquares, even=True)
def _sum_squares(atom: AxisAtom, share: Conjugate, z: Expression) -> None:
    _squares(share.along(atom), z)


@_rule(
    quadratic.SquaresOverLinear,
    arguments=lambda atom: [atom.args[0], broadcast(reshaped(atom.args[1], ()), atom.shape)],
)
def _quad_over_lin(atom: Any, share: Conjugate, z: Expression, other: Expression) -> None:
    if share.weight.uniform and (share.known or not share.w.fixed):
        share.require(quadratic.quad_over_lin(z, share.times(4.0), **_axes(atom)) + other <= 0)
    else:
        share.require(norms.pnorm(z, 2, **_axes(atom)) <= (length := share.new(atom.shape)))
        share.require(PowCone3D(-other, broadcast(share.w, atom.shape), length / 2, 0.5))


@_rule(quadratic.QuadForm)
def _quad_form(atom: quadratic.QuadForm, share: Conjugate, z: Expression) -> None:
    """The weight is known: `rewritten` sees to the other cases."""
    form, flat = atom.args[1], reshaped(z, (z.size,))
    if isinstance(atom.checked, np.ndarray) and np.linalg.cond(atom.checked) < WELL_CONDITIONED:
        share.pay_over_weight(matrix.matrix_frac(flat, form if atom.orientation > 0 else -form), 0.25)
    else:  # Dorn's dual, which needs no inverse
        point = share.new(flat.shape)
        share.require(flat == share.times(2.0) * (form @ point))
        cost = quadratic.QuadForm(point, form, atom.orientation, atom.checked)
        share.costs.append(inner(Weight(atom.orientation, entrywise.abs(share.w)), cost))


def rewritten(atom: Atom, share: Conjugate) -> Expression | None:
    """An equal expression to take the conjugate of instead, where the atom's rule does not fit its weight."""
    return atom.with_prox() if isinstance(atom, quadratic.QuadForm) and not share.known else None


# Norms and means: the slope is bounded in the dual norm.


@_rule(norms.VectorNorm, even=True)
def _norm(atom: norms.VectorNorm, share: Conjugate, z: Expression) -> None:
    p = atom.p
    if p in (1, np.inf):
        share.require((norms.norm_inf if p == 1 else norms.norm1)(z, **_axes(atom)) <= share.w)
    elif p == 2 and (z.ndim < 2 or atom.axes.axis is not None):
        share.require(norms.norm(z, 2, **_axes(atom)) <= share.w)
    else:
        share.require(norms.pnorm(z, p / (p - 1), **_axes(atom)) <= share.w)


@_rule(norms.RaisedNorm, even=True)
def _raised_norm(atom: norms.RaisedNorm, share: Conjugate, z: Expression) -> None:
    if atom.p == 2:
        return _squares(share.along(atom), z)
    share.require(norms.pnorm(z, 2, **_axes(atom)) <= (length := share.new(atom.shape)))
    return _large_power(share, length, atom.p)


@_rule(norms.ConcaveNorm)
def _concave_norm(atom: norms.ConcaveNorm, share: Conjugate, z: Expression) -> None:
    share.require(norms.pnorm(z, atom.p / (atom.p - 1), **_axes(atom)) >= share.w)
    share.require_sign()


@_rule(means.GeoMean, arguments=lambda atom: [reshaped(atom.rows()[0], (*atom.shape, len(atom.weights)))])
def _geo_mean(atom: means.GeoMean, share: Conjugate, z: Expression) -> None:
    weights, axis = atom.weights, -1 if atom.shape else None
    mean = means.geo_mean(z, None if np.ptp(weights) == 0 else weights, axis=axis)
    share.require(mean >= share.times(float(np.prod(weights**weights))))
    share.require_sign()


# Functions of a spectrum.


def _identity(z: Expression) -> Expression:
    return Constant(np.eye(z.shape[-1]), "I")


@_rule(matrix.SingularValueNorm, even=True)
def _spectral_norm(atom: Atom, share: Conjugate, z: Expression) -> None:
    share.require((matrix.sigma_max if atom.function_name == "normNuc" else matrix.normNuc)(z) <= share.w)


@_rule(matrix.ExtremeEigenvalues, symmetric=True)
def _eigenvalues(atom: matrix.ExtremeEigenvalues, share: Conjugate, z: Expression) -> None:
    share.require(z >> 0, trace(z) == share.times(atom.k))
    if atom.k > 1:
        w = share.w if share.weight.uniform else reshaped(share.w, (*atom.shape, 1, 1))
        share.require(entrywise.multiply(w, _identity(z)) - z >> 0)


@_rule(matrix.LogDet, symmetric=True, definite=True)
def _log_det(atom: Atom, share: Conjugate, z: Expression) -> None:
    side = z.shape[0]
    if share.known and share.w.is_nonneg():
        share.pay_weighted(matrix.log_det(share.per_weight(z)), -1.0)
    else:  # det(z) is the largest product of the diagonal of such a triangle
        triangle = vec_to_upper_tri(share.new((side * (side + 1) // 2,)))
        share.require(bmat([[diag(diag(triangle)), triangle], [triangle.T, z]]) >> 0)
        share.pay(rel_entr(share.w, diag(triangle)))
    share.pay_weight((), -side)


@_rule(matrix.TraceOfInverse, symmetric=True, definite=True)
def _tr_inv(atom: Atom, share: Conjugate, z: Expression) -> None:
    root = share.new(z.shape, symmetric=True)  # at its best, the square root of −w·z
    share.require(bmat([[-z, root], [root, share.times(_identity(z))]]) >> 0)
    share.pay(trace(root), -2.0)
