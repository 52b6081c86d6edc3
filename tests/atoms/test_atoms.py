"""What holds of every public atom, with CVXPY as the reference. The samples are in samples/atoms_*.py."""

import pickle
from functools import reduce

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import tables

import adamodel as am
from adamodel.atoms.base import Atom
from adamodel.expressions.base import ATOMS
from adamodel.expressions.broadcasting import sum_to_shape
from adamodel.expressions.data import densified
from adamodel.expressions.traversal import postorder

pytestmark = pytest.mark.filterwarnings(
    "ignore:::cvxpy", "ignore::cvxpy.utilities.warn.CvxpyDeprecationWarning", "ignore:.*SCIPY backend"
)

# Arguments of each curvature and sign, to try an atom's monotonicity.
INNER_FUNCTIONS = (
    lambda cp, x: cp.abs(x),
    lambda cp, x: -cp.abs(x),
    lambda cp, x: cp.exp(x) - 0.9,
    lambda cp, x: cp.minimum(x, 1.0),
)


class Sample:
    def __init__(self, name, build, shapes, options=None):
        self.name, self.own_build, self.shapes, self.options = name, build, shapes, options or {}
        self.domain = self.options.get("domain")

    def is_definite(self, shape):
        return self.domain == "definite" and np.size(shape) == 2 and shape[0] == shape[1]

    def values(self, seed):
        rng, values = np.random.default_rng(seed), []
        for shape in self.shapes:
            value = rng.uniform(0.2, 2.0, shape) if self.domain == "positive" else 1.5 * rng.standard_normal(shape)
            values.append(value @ value.T / len(value) + np.eye(len(value)) / 2 if self.is_definite(shape) else value)
        return values

    def build(self, cp, seed=0, inner=lambda cp, x: x):
        """The expression or constraint, and its variables, which have values."""
        variables = []
        for position, (shape, value) in enumerate(zip(self.shapes, self.values(seed), strict=True)):
            variables.append(cp.Variable(shape, name=f"x{position}", symmetric=self.is_definite(shape)))
            variables[-1].value = value
        build = self.own_build if cp is am else self.options.get("reference", self.own_build)
        return build(cp, *(inner(cp, variable) for variable in variables)), variables


SAMPLES = [Sample(name, *entry) for table in tables("atoms_") for name, entries in table.items() for entry in entries]


def each(condition=lambda sample, built: True):
    chosen = [sample for sample in SAMPLES if condition(sample, sample.build(am)[0])]
    return pytest.mark.parametrize("sample", chosen, ids=[f"{sample.name}-" for sample in chosen])


def is_expression(sample, built):
    return isinstance(built, am.Expression)


def is_solvable(sample, built):
    return built.is_dcp() and bool(built.variables()) and "values" not in sample.options


def has_indicator(expression):
    return any(isinstance(node, Atom) and node.indicator for node in postorder([expression]))


def value_of(expression):
    with np.errstate(all="ignore"):
        return densified(np.float64(expression.value) if np.isscalar(expression.value) else expression.value)


def test_every_atom_has_a_sample_and_is_exported():
    sampled = {sample.name for sample in SAMPLES}
    assert sorted(set(ATOMS) - sampled) == []
    assert [name for name, atom in ATOMS.items() if getattr(am, name) is not atom] == []
    assert [name for name, atom in ATOMS.items() if not atom.__doc__] == []


@each(is_expression)
def test_shape_and_value_match_cvxpy(sample):
    for seed in range(3):
        ours, theirs = sample.build(am, seed)[0], sample.build(cvxpy, seed)[0]
        expected = sample.options["values"](*sample.values(seed)) if "values" in sample.options else value_of(theirs)
        assert ours.shape == theirs.shape == value_of(ours).shape
        assert_allclose(value_of(ours), expected.reshape(ours.shape), rtol=1e-9, atol=1e-11)


def claims(expression):
    return {claim for claim in ("convex", "concave", "nonneg", "nonpos") if getattr(expression, f"is_{claim}")()}


def check_claims(sample, inner):
    """Whatever is claimed of sign and curvature holds at random points where the value is finite."""
    expression, variables = sample.build(am, inner=inner)
    claimed = claims(expression)
    for seed in range(0, 12, 2):
        ends, values = (sample.values(seed), sample.values(seed + 1)), []
        for point in (*ends, [(a + b) / 2 for a, b in zip(*ends, strict=True)]):
            for variable, value in zip(variables, point, strict=True):
                variable.value = value
            values.append(value_of(expression).ravel())
        finite = np.isfinite(values).all(axis=0)
        first, second, middle = (value[finite] for value in values)
        margins = {"convex": first + second - 2 * middle, "nonneg": middle}
        margins |= {"concave": -margins["convex"], "nonpos": -middle}
        assert [claim for claim in claimed if (margins[claim] < -1e-9 * (1 + np.abs(middle))).any()] == []


@each(is_expression)
def test_sign_and_curvature_are_true_and_include_those_of_cvxpy(sample):
    assert claims(sample.build(am)[0]) >= claims(sample.build(cvxpy)[0])
    check_claims(sample, lambda cp, x: x)


@each(lambda sample, built: is_expression(sample, built) and sample.domain != "definite")
def test_monotonicity_is_true_and_includes_that_of_cvxpy(sample):
    for inner in INNER_FUNCTIONS:
        if not {"reference", "values"} & set(sample.options):
            assert claims(sample.build(am, inner=inner)[0]) >= claims(sample.build(cvxpy, inner=inner)[0])
        if sample.domain is None or inner is not INNER_FUNCTIONS[1]:  # that one would leave the domain
            check_claims(sample, inner)


def check_atom(atom):
    """The definition, the oracle and the pieces all give the atom's value. Returns the definition's expression."""
    expected, definition, pieces = value_of(atom), atom.definition(), atom.pieces()
    assert definition is not None or atom.has_oracle or pieces
    if pieces is not None:
        assert all(piece.is_convex() for piece in pieces)
        largest = reduce(np.maximum, map(value_of, pieces), np.full(atom.bound_shape, -np.inf))
        bound = expected.reshape(atom.bound_shape)
        assert (largest <= bound + 1e-10).all()
        assert (sum_to_shape(np.abs(largest - bound) <= 1e-10, atom.bound_shape) > 0).all()
    if definition is not None:
        assert claims(definition.expression) >= claims(atom) & {"convex", "concave"}
        assert all(constraint.is_dcp() for constraint in definition.constraints)
        if definition.expression.value is None:  # it has variables of its own, and only a solve can test it
            return None
        assert definition.expression.shape == atom.shape
        assert_allclose(value_of(definition.expression), expected, rtol=1e-9, atol=1e-11)
        return definition.expression
    if atom.has_oracle:
        rows, width = atom.rows()
        with np.errstate(all="ignore"):
            values = atom.oracle().value(value_of(rows).reshape(-1, width)).reshape(atom.shape)
        assert_allclose(values if atom.convex_function else -values, expected, rtol=1e-9, atol=1e-11)
    return None


@each(lambda sample, built: is_expression(sample, built) and built.is_dcp())
def test_definitions_oracles_and_pieces_give_the_value(sample):
    for seed in range(3):
        pending, seen = [sample.build(am, seed)[0]], {}
        while pending:
            for node in postorder([pending.pop()]):
                if isinstance(node, Atom) and not (node.fixed or node.indicator or id(node) in seen):
                    seen[id(node)] = node
                    defined = check_atom(node)
                    pending += [] if defined is None else [defined]


@each()
def test_prints_and_pickles(sample):
    built = sample.build(am)[0]
    copy = pickle.loads(pickle.dumps(built))
    assert str(copy) == str(built)
    assert all(variable.name() in str(built) for variable in built.variables())
    assert " object at " not in repr(built)
    if is_expression(sample, built):
        assert_allclose(value_of(copy), value_of(built))
    else:
        assert_allclose(copy.violation(), built.violation())


def solved(cp, sample, as_constraint):
    """The problem of finding the point nearest to a random one, with the sample as a cost or as a constraint."""
    built, variables = sample.build(cp)
    rng = np.random.default_rng(7)
    cost = sum(cp.sum(cp.square(x - 0.5 - 2 * rng.standard_normal(x.shape))) for x in variables)
    ours = sample.build(am)[0]
    if not is_expression(sample, ours):
        constraints = built if isinstance(built, list) else [built]
    elif as_constraint:
        level = value_of(ours)
        constraints = [built <= level + 0.1 if ours.is_convex() else built >= level - 0.1]
    else:
        weighted = cp.sum(cp.multiply(rng.uniform(0.5, 2.0, ours.shape), built)) if ours.shape else 1.5 * built
        cost, constraints = cost + weighted if ours.is_convex() else cost - weighted, []
    for variable in variables:
        variable.value = None
    problem = cp.Problem(cp.Minimize(cost), constraints)
    problem.solve(**({} if cp is am else {"solver": "CLARABEL"}))
    return problem, np.concatenate([np.ravel(variable.value) for variable in variables])


def check_solve(sample, as_constraint):
    (ours, point), (theirs, expected) = solved(am, sample, as_constraint), solved(cvxpy, sample, as_constraint)
    assert ours.status == "optimal"
    assert_allclose(point, expected, atol=5e-3)
    # CVXPY evaluates its objective at a point that may lie just outside the domain; the solver's own value is finite.
    assert ours.value == pytest.approx(theirs.solution.opt_val, rel=1e-5, abs=1e-6)


@each(lambda sample, built: is_expression(sample, built) and is_solvable(sample, built))
def test_solves_in_an_objective(sample):
    check_solve(sample, as_constraint=False)


@each(lambda sample, built: is_solvable(sample, built) and not (is_expression(sample, built) and has_indicator(built)))
def test_solves_in_a_constraint(sample):
    check_solve(sample, as_constraint=True)
