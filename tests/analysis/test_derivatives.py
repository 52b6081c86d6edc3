"""Derivatives of the solution, against differences of solves."""

import pickle
import warnings

import cvxpy
import numpy as np
import pytest
from models import EVERY_ORACLE, each, model_around
from numpy.testing import assert_allclose

import adamodel as am
from adamodel.analysis.sensitivity import within

RNG = np.random.default_rng(0)
D, TARGET, SPD = RNG.standard_normal((8, 4)), RNG.standard_normal(8), np.eye(4) + 0.3 * np.ones((4, 4))


def assert_matches_differences(problem, step=1e-3, **options):
    random, parameters, variables = np.random.default_rng(1), problem.parameters(), problem.variables()
    problem.solve(requires_grad=True, **options)
    for parameter in parameters:
        parameter.delta = within(parameter, random.uniform(-1, 1, parameter.shape))
    for variable in variables:
        variable.gradient = random.standard_normal(variable.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem.derivative()
        problem.backward()
    starts, ends = [parameter.value for parameter in parameters], []
    for side in (step, -step):
        for parameter, start in zip(parameters, starts, strict=True):
            parameter.value = start + side * parameter.delta
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # so tight a tolerance may be missed; the comparison below would tell
            problem.solve(tol=1e-11, **options)
        ends.append(np.concatenate([np.ravel(variable.value) for variable in variables]))
    found = np.concatenate([np.ravel(variable.delta) for variable in variables])
    assert_allclose(found, (ends[0] - ends[1]) / (2 * step), atol=2e-3 * max(np.abs(found).max(), 1e-2))
    forward, backward = (sum(np.sum(leaf.gradient * leaf.delta) for leaf in side) for side in (variables, parameters))
    assert_allclose(backward, forward, rtol=1e-5, atol=1e-7)


@each(EVERY_ORACLE)
def test_every_atom(sample):
    def centre(value):
        return am.Parameter(np.shape(value), value=value)

    assert_matches_differences(model_around(sample, "cost", centre) or model_around(sample, "bound", centre))


def given(value, **attributes):
    return am.Parameter(np.shape(value), value=value, **attributes)


def fit(x):
    return am.sum_squares(D @ x - TARGET)


MODELS = {
    "lasso": lambda x: (am.sum_squares(given(D) @ x - given(TARGET)) + given(2.0, nonneg=True) * am.norm1(x), []),
    "linear program": lambda x: (given(D[0]) @ x, [given(D) @ x <= given(1 + TARGET**2), am.abs(x) <= given(3.0)]),
    "equations": lambda x: (am.sum(am.exp(x) + am.square(x)), [given(D[:2]) @ x == given(TARGET[:2])]),
    "not DPP": lambda x: (fit(x) / am.exp(p := given(0.3)) + am.norm(am.square(p) * (p * x) - 1), []),
    "radius": lambda x: (fit(x), [am.norm(x) <= given(0.2), am.sum_squares(x - 0.1) <= given(0.08)]),
    "nested": lambda x: (fit(x) + am.square(am.pos(am.norm1(x - given(D[1])) - given(1.0))), []),
    "weights": lambda x: (fit(x) + given(np.arange(1.0, 5), nonneg=True) @ am.abs(x) - am.log(x[0] + given(1.0)), []),
    "huber": lambda x: (am.sum(am.huber(D @ x - TARGET, given(0.3, nonneg=True))), []),
    "huber bound": lambda x: (fit(x), [am.sum(am.huber(x - 1, given(0.3, nonneg=True))) <= 1]),
    "quantile": lambda x: (am.sum(am.quantile_loss(D @ x - TARGET, given(0.7))) + am.sum_squares(x), []),
    "dotsort": lambda x: (fit(x) + am.dotsort(x, given([1.0, 0.5])), []),
    "quadratic form": lambda x: (fit(x) + am.quad_form(x - 1, given(SPD, PSD=True)), []),
    "ellipsoid": lambda x: (D[0] @ x, [am.quad_form(x, given(SPD, PSD=True)) <= 1]),
    "inverse": lambda x: (fit(x) + am.matrix_frac(x - 1, given(SPD, PSD=True)), []),
    "power cone": lambda x: (am.sum_squares(x - [1, 2, 3, 0]), [am.PowCone3D(x[0], x[1], x[2], given(0.3))]),
    "semidefinite": lambda x: (am.sum(x), [am.diag(x) >> given(D[:4] + D[:4].T, symmetric=True)]),
    "simplex": lambda x: (fit(x) + am.indicator_simplex(x, given(0.5)), []),
    "total variation": lambda x: (am.sum_squares(x - given([0, 0.1, 2, 5])) + given(1.0, nonneg=True) * am.tv(x), []),
    "own atom": lambda x: (
        fit(x) + am.sum(am.elementwise("sqrt(d**2 + t**2)", d=given(0.5, pos=True))(x - given(D[2]))),
        [],
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_parameters_wherever_they_stand(name):
    objective, constraints = MODELS[name](am.Variable(4))
    assert_matches_differences(am.Problem(am.Minimize(objective), constraints))


def test_bounds_and_maximizing():
    x = am.Variable(4, bounds=[given(-0.1), given([0.2, 0.01, 0.3, 0.05])])
    assert_matches_differences(am.Problem(am.Maximize(given(TARGET[:4]) @ x - fit(x))))


def test_geometric_program():
    x, y, area, price = am.Variable(2, pos=True), am.Variable(pos=True), given(2.0, pos=True), given([1.0, 3], pos=True)
    problem = am.Problem(am.Minimize(price @ x + y**2), [area <= x[0] * x[1] * y, x[0] <= price[1] * 0.5])
    assert_matches_differences(problem, gp=True)


def test_through_cvxpy():
    am.register_with_cvxpy()
    x, p = cvxpy.Variable(2), cvxpy.Parameter(2, value=np.array([3.0, -1]))
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - 2 * p)), [x >= 0])
    problem.solve(method="adamodel", requires_grad=True)
    p.delta = np.array([0.5, 1])
    problem.backward()
    problem.derivative()
    assert_allclose([p.gradient, x.delta], [[2, 0], [1, 0]], atol=1e-7)


def small():
    x, p = am.Variable(name="x"), am.Parameter(name="p", value=3.0)
    return x, p, am.Problem(am.Minimize(am.square(x - 2 * p)), [x >= 0])


def test_defaults_and_the_values_of_the_solve():
    x, p, problem = small()
    problem.solve(requires_grad=True)
    p.value, x.value, before = -1.0, 5.0, problem.solver_stats
    problem.backward()
    problem.derivative()
    assert_allclose([p.gradient, x.delta], [2, 0], atol=1e-8)
    assert (p.value, x.value) == (-1, 5) and problem.solver_stats is before
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(4)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units(unit):
    x, p = am.Variable(2), given(unit * np.array([1.0, -1]))
    problem = am.Problem(am.Minimize(am.sum_squares(x - p) / unit), [x >= 0])
    problem.solve(requires_grad=True)
    problem.backward()
    assert_allclose(p.gradient, [1, 0], atol=1e-6)


def test_labels_have_no_gradient():
    x, labels, centre = am.Variable(), given(1.0), given(3.0)
    problem = am.Problem(am.Minimize(am.hinge_loss(x, labels) + am.square(x - centre)))
    problem.solve(requires_grad=True)
    problem.backward()
    assert_allclose([labels.gradient, centre.gradient], [0, 1], atol=1e-8)


def test_a_weight_of_zero():
    x, weight = am.Variable(2), given(0.0, nonneg=True)
    problem = am.Problem(am.Minimize(am.sum_squares(x - [1, -2]) + weight * am.norm1(x)))
    problem.solve(requires_grad=True)
    weight.delta = 1
    problem.derivative()
    assert_allclose(x.delta, [-0.5, 0.5], atol=1e-6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda x, p: (am.sum_squares(x - p), [x >= 1]), "two sides"),
        (lambda x, p: (am.sum_squares(x - p) + 2 * am.norm1(x), []), "two sides"),
        (lambda x, p: (am.square(am.sum(x) - p), []), "not unique. A small"),
        (lambda x, p: (am.sum(x), [x >= p, x >= 1]), "differentiable here"),
    ],
)
def test_warns_where_there_is_no_derivative(build, words):
    objective, constraints = build(am.Variable(2), given(1.0))
    problem = am.Problem(am.Minimize(objective), constraints)
    problem.solve(requires_grad=True)
    with pytest.warns(UserWarning, match=words):
        problem.backward()


def test_bad_input():
    x, p, problem = small()
    problem.solve(requires_grad=True)
    x.gradient = [1, 2]
    with pytest.raises(ValueError, match=r"x.gradient must be finite and of shape \(\)"):
        problem.backward()
    problem.solve()
    with pytest.raises(ValueError, match="requires_grad=True"):
        problem.derivative()
    (problem := am.Problem(problem.objective, [x >= 1, x <= 0])).solve(requires_grad=True)
    with pytest.raises(am.SolverError, match="infeasible"):
        problem.backward()
