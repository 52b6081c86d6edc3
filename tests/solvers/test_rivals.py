"""The paper's rivals: each reaches the optimum where it applies, says why where it does not, and counts its work."""

from functools import cache
from itertools import islice

import cvxpy
import numpy as np
import pytest
from numpy.linalg import norm

import adamodel as am
from adamodel.solvers.methods.catalogue import METHODS
from adamodel.solvers.methods.rivals.lipschitz import lipschitz_constant
from adamodel.solvers.settings import Settings

rng = np.random.default_rng(0)
D, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
A, c = rng.standard_normal((4, 8)), rng.standard_normal(8)
P = D.T @ D / 30
LOCAL = ["PGM-ls", "aGRAAL", "adaPGM-MM", "MP-ls"]
WITHOUT_H = ["PGM", "Nesterov", "CV", *LOCAL]
WITH_H = ["PDHG", "CV", "MP-ls"]

# Each model gives its cost and constraints, and lists the rivals that apply.
MODELS = {
    "lasso": (lambda cp, x: (cp.sum_squares(D @ x - b) + 3 * cp.norm1(x), []), WITHOUT_H),
    "exact fit": (lambda cp, x: (cp.sum_squares(D @ x - D @ c) + 1, []), WITHOUT_H),
    "logistic": (lambda cp, x: (cp.sum(cp.logistic(D @ x)) + cp.norm1(x), [x >= -0.1]), WITHOUT_H),
    "huber": (lambda cp, x: (cp.sum(cp.huber(D @ x - b, 0.5)) + cp.log_sum_exp(A @ x), []), WITHOUT_H),
    "box qp": (lambda cp, x: (cp.quad_form(x, P) + c @ x, [x >= -0.2, x <= 0.2]), WITHOUT_H),
    "box lp": (lambda cp, x: (c @ x, [x >= -1, x <= 2]), [*WITHOUT_H, "PDHG"]),
    "poisson": (lambda cp, x: (cp.sum(cp.exp(D @ x)) - 3 * c @ x, []), LOCAL),
    "cubic": (lambda cp, x: (cp.quad_form(x, P) + c @ x + cp.norm2(x) ** 3, []), LOCAL),
    "lad": (lambda cp, x: (cp.norm1(D @ x - b) + 3 * cp.norm1(x), []), WITH_H),
    "root lasso": (lambda cp, x: (cp.norm2(D @ x - b) + 0.5 * cp.norm1(x), []), WITH_H),
    "projection": (lambda cp, x: (np.arange(1, 9) @ cp.square(x - c), [A @ x <= -1, x >= -1]), WITH_H),
    "ball": (lambda cp, x: (cp.sum_squares(x - c) + cp.norm1(A @ x), [cp.norm2(x) <= 0.5]), WITH_H),
    "simplex": (lambda cp, x: (cp.sum_squares(x - c) + cp.norm1(A @ x), [x >= 0, cp.sum(x) == 1]), WITH_H),
    "equality qp": (lambda cp, x: (cp.sum_squares(D @ x - b), [A @ x == 1]), ["CV", "MP-ls"]),
    "constrained poisson": (lambda cp, x: (cp.sum(cp.exp(D @ x)), [A @ x == 0.3]), ["MP-ls"]),
}


def build(name, cp=am):
    x = cp.Variable(8)
    cost, constraints = MODELS[name][0](cp, x)
    return cp.Problem(cp.Minimize(cost), constraints), x


@cache
def optimum(name):
    return build(name, cvxpy)[0].solve("CLARABEL")


def points(model, name, count, **settings):
    split = build(model)[0]._canonical(plain=True).split
    iterates = METHODS[name.lower()].iterates(
        split, np.zeros(8), np.zeros(split.h.size), Settings(plain=True, **settings)
    )
    return list(islice(iterates, count)), split.operator_calls


@pytest.mark.parametrize("options", [{"plain": True}, {"polish": False}, {}], ids=["plain", "scaled", "polished"])
@pytest.mark.parametrize("model, name", [(model, name) for model in MODELS for name in MODELS[model][1]])
def test_every_rival_reaches_the_optimum(model, name, options):
    problem, _ = build(model)
    value = problem.solve(name, **options)
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", name)
    assert value == pytest.approx(optimum(model), rel=3e-6)
    assert all(np.max(constraint.violation()) <= 1e-5 for constraint in problem.constraints)


@pytest.mark.parametrize("model", ["lasso", "exact fit", "logistic", "poisson"])
@pytest.mark.parametrize("name", ["PGM-ls", "MP-ls"])
def test_linesearches_go_on_below_the_rounding_of_the_cost(model, name):
    problem, _ = build(model)
    problem.solve(name, plain=True, tol=1e-12, max_iters=2000)
    assert problem.status == "optimal"


@pytest.mark.parametrize(
    "model, name, reason",
    [
        *[("lad", name, "needs a term h") for name in ("PGM", "PGM-ls", "Nesterov", "aGRAAL", "adaPGM-MM")],
        *[("poisson", name, "Lipschitz.*exp.*gamma0") for name in ("PGM", "Nesterov", "CV")],
        ("equality qp", "PDHG", "cannot be folded.*CV"),
    ],
)
def test_a_method_that_cannot_take_a_model_says_why(model, name, reason):
    with pytest.raises(am.SolverError, match=reason):
        build(model)[0].solve(name)


def test_pdhg_refuses_unequal_curvature_under_a_ball():
    x = am.Variable(8)
    problem = am.Problem(am.Minimize(np.arange(1, 9) @ am.square(x - c)), [am.norm2(x) <= 0.5])
    with pytest.raises(am.SolverError, match="cannot be folded"):
        problem.solve("PDHG")


@pytest.mark.parametrize("model, name", [("poisson", "PGM"), ("poisson", "Nesterov"), ("constrained poisson", "CV")])
def test_gamma0_stands_in_for_a_lipschitz_constant(model, name):
    assert build(model)[0].solve(name, plain=True, gamma0=3e-3) == pytest.approx(optimum(model), rel=3e-6)


def test_too_long_a_constant_step_is_not_called_optimal():
    for name in ("PGM", "Nesterov"):
        problem, _ = build("lasso")
        with pytest.warns(UserWarning, match="user_limit"):
            problem.solve(name, plain=True, gamma0=1.0, max_iters=500)


@pytest.mark.parametrize(
    "cost, expected",
    [
        (lambda x: am.sum_squares(3 * D @ x - b), 18 * norm(D, 2) ** 2),
        (lambda x: am.sum(am.logistic(D @ x)) / 30, norm(D, 2) ** 2 / 120),
        (lambda x: am.sum(am.huber(D @ x)) + am.sum_squares(x), 2 * norm(D, 2) ** 2 + 2),
        (lambda x: am.sum(am.square(am.pos(D @ x))), 2 * norm(D, 2) ** 2),
        (lambda x: am.log_sum_exp(D @ x), norm(D, 2) ** 2 / 2),
        (lambda x: am.quad_form(x, P) + c @ x, 2 * norm(P, 2)),
        (lambda x: c @ x, 0.0),
        (lambda x: am.sum(am.power(D @ x, 4)), np.inf),
    ],
)
def test_lipschitz_constant(cost, expected):
    split = am.Problem(am.Minimize(cost(am.Variable(8))))._canonical(plain=True).split
    assert lipschitz_constant(split.f) == pytest.approx(expected)
    assert split.operator_calls == 0


@pytest.mark.parametrize(
    "model, name, calls",
    [("lasso", "PGM", 22), ("lasso", "Nesterov", 20), ("lad", "PDHG", 23), ("lad", "CV", 23), ("lad", "adaPDM", 23)],
)
def test_ten_iterations_cost_two_products_each_and_the_start(model, name, calls):
    assert points(model, name, 10)[1] == calls


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def cost(x):
    return norm(D @ x - b) ** 2


def gradient(x):
    return 2 * D.T @ (D @ x - b)


def test_pgm_ls_backtracks_and_pays_for_each_trial():
    x, gamma, trials = np.zeros(8), 1.0, 0
    reached, calls = points("lasso", "PGM-ls", 8, gamma0=gamma)
    for point in reached:
        while True:
            trial, trials = soft(x - gamma * gradient(x), 3 * gamma), trials + 1
            if cost(trial) <= cost(x) + gradient(x) @ (trial - x) + norm(trial - x) ** 2 / (2 * gamma):
                break
            gamma /= 2
        np.testing.assert_allclose(point.x, trial, atol=1e-12)
        x, gamma = trial, 1.5 * gamma
    assert calls == 2 + trials + 8  # the start, Dx for each trial, and Dᵀ for each accepted one


def test_nesterov_is_fista():
    x = ahead = np.zeros(8)
    gamma, theta = 1 / (2 * norm(D, 2) ** 2), 1.0
    for point in points("lasso", "Nesterov", 15)[0]:
        x, x_before = soft(ahead - gamma * gradient(ahead), 3 * gamma), x
        theta, theta_before = (1 + np.sqrt(1 + 4 * theta**2)) / 2, theta
        ahead = x + (theta_before - 1) / theta * (x - x_before)
        np.testing.assert_allclose(point.x, x, atol=1e-12)
        np.testing.assert_allclose(point.gradient, gradient(x), atol=1e-10)


def test_agraal_is_the_golden_ratio_algorithm():
    first, *rest = points("lasso", "aGRAAL", 15, gamma0=0.01)[0]
    x_before, x, average, gamma, theta, phi = np.zeros(8), first.x, first.x, 0.01, 1.0, 1.5
    for point in rest:
        ratio = (norm(x - x_before) / norm(gradient(x) - gradient(x_before))) ** 2
        gamma_next = min((1 / phi + 1 / phi**2) * gamma, phi * theta / (4 * gamma) * ratio)
        theta, gamma, average = phi * gamma_next / gamma, gamma_next, ((phi - 1) * x + average) / phi
        x_before, x = x, soft(average - gamma * gradient(x), 3 * gamma)
        np.testing.assert_allclose(point.x, x, atol=1e-12)


@pytest.mark.parametrize("t", [None, 0.1, 10.0])
@pytest.mark.parametrize("gamma0", [None, 1e10])
def test_cv_meets_its_stepsize_condition(t, gamma0):
    before, now, after = points("equality qp", "CV", 3, t=t, gamma0=gamma0)[0]
    sigma = norm(after.y - now.y) / norm(2 * now.Ax - before.Ax - 1)
    assert 0.98 < now.stepsize * (sigma * norm(A, 2) ** 2 + norm(D, 2) ** 2) < 1
    assert t is None or sigma == pytest.approx(t * t * now.stepsize)
