"""Small models in the units that people really use, each with an answer in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am

RATES = np.array([0.6, 1.1, 1.5, 1.9])


def check(objective, constraints, expected):
    """The status, or the value to a relative 1e-6 however small it is, with a bound that does not pass it."""
    problem = am.Problem(objective, constraints)
    problem.solve(max_iters=5000)
    if isinstance(expected, str):
        assert problem.status == expected
        return
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(expected, rel=1e-6, abs=0)
    if (bound := problem.solver_stats.bound) is not None:
        assert objective.direction * (bound - expected) <= 1e-7 * abs(expected)


@pytest.mark.parametrize("origin, span", [(1.7e9, 59), (1.7e9, 86400), (1.7e12, 6e4)])
@pytest.mark.parametrize("kind", ["bounded", "binding", "boxed", "lasso", "ridge", "norm"])
def test_a_line_through_timestamps(kind, origin, span):
    times = origin + np.linspace(0, span, 60)
    y = 20 + np.linspace(0, 3, 60) + 0.1 * np.random.default_rng(0).standard_normal(60)
    u, v = (times - origin) - (times - origin).mean(), y - y.mean()
    slope, intercept = am.Variable(), am.Variable()
    line, price, least = slope * times + intercept, 0.1 * (u @ v), v @ v - (u @ v) ** 2 / (u @ u)
    squares = am.sum_squares(line - y)
    cost, constraints, expected = {
        "bounded": (squares, [slope >= 0], least),
        "binding": (squares, [slope <= 0], v @ v),
        "boxed": (squares, [intercept >= -1e13, intercept <= 1e13], least),
        "lasso": (squares + price * am.abs(slope), [], v @ v - (u @ v - price / 2) ** 2 / (u @ u)),
        "ridge": (squares + (u @ u) * am.square(slope), [], v @ v - (u @ v) ** 2 / (2 * u @ u)),
        "norm": (am.norm(line - y), [slope >= 0], least**0.5),
    }[kind]
    check(am.Minimize(cost), constraints, expected)


@pytest.mark.parametrize("slope", [1e-7, 1e-10, 1e-12])
def test_a_tiny_slope_over_a_long_way(slope):
    x, far = am.Variable(3), 10 / slope
    cost = am.Minimize(x[0] - slope * x[1])
    check(cost, [x >= 1, x[1] <= far], -9)
    check(cost, [x >= 1, am.sum(x) <= far], 1 - slope * (far - 2))
    check(cost, [x >= 1], "unbounded")


@pytest.mark.filterwarnings("ignore:The solve ended")
@pytest.mark.parametrize("polish", [True, "newton"])
def test_the_far_end_of_a_curve_is_not_taken_for_a_wall(polish):
    x, t = am.Variable(4, nonneg=True), am.Variable()
    flat = am.Problem(am.Minimize(am.sum(x)), [am.sum(am.exp(-x)) <= 4e-15]), -4 * np.log(1e-15)
    steep = am.Problem(am.Minimize(t), [am.exp(x[0]) <= t, x[0] >= 20]), np.exp(20)
    for problem, optimum in (flat, steep):
        problem.solve(polish=polish, warm_start=False, max_iters=2000)
        if problem.status != "user_limit" or polish is True:
            assert problem.value == pytest.approx(optimum, rel=1e-6 if problem.status == "optimal" else 1e-3)


@pytest.mark.parametrize("growth, periods", [(1.1, 200), (1.5, 100), (0.8, 100)])
def test_growth_chains(growth, periods):
    w = am.Variable(periods + 1)
    check(am.Minimize(w[-1]), [w[0] == 1, w[1:] >= growth * w[:-1]], growth**periods)
    w = am.Variable(periods + 1)
    check(am.Maximize(w[-1]), [w[0] == 1, w[1:] <= growth * w[:-1], w >= 0], growth**periods)


@pytest.mark.parametrize("shortfall", [600, 1, 0.1, -1])
def test_a_small_conflict_between_unix_times(shortfall):
    durations, starts = np.random.default_rng(0).uniform(100, 300, 10), am.Variable(11)
    end = 1.7e9 + durations.sum()
    rules = [starts[0] >= 1.7e9, starts[-1] <= end - shortfall, starts[1:] >= starts[:-1] + durations]
    check(am.Minimize(starts[-1] - 1.7e9), rules, "infeasible" if shortfall > 0 else durations.sum())


@pytest.mark.parametrize("size", [1.0, 1e9])
@pytest.mark.parametrize("imbalance", [0.0, 1e-3])
def test_rounding_in_redundant_equations_is_no_conflict(size, imbalance):
    """Supplies and demands add up to the same total only up to rounding. The cost is the same for every plan."""
    random = np.random.default_rng(0)
    plan, (out, into) = size * random.random((5, 6)), (random.random(5), random.random(6))
    supply, demand, flow = plan.sum(axis=1), plan.sum(axis=0), am.Variable((5, 6), nonneg=True)
    demand[0] *= 1 + 1e-15
    rules = [am.sum(flow, axis=1) == supply, am.sum(flow, axis=0) == demand + imbalance * size**0.5]
    cost = am.Minimize(am.sum(am.multiply(out[:, None] + into, flow)))
    check(cost, rules, "infeasible" if imbalance else out @ supply + into @ demand)


@pytest.mark.parametrize("level", [1e-6, 1e-9, 1e-14])
@pytest.mark.parametrize("kind", ["failure", "small ball", "far square", "far exponential"])
def test_a_level_far_from_one(kind, level):
    x, t = am.Variable(4), am.Variable()
    if kind == "failure":
        expected = np.sum(-np.log(level / RATES / (1 / RATES).sum()) / RATES)
        check(am.Minimize(am.sum(x)), [am.sum(am.exp(-am.multiply(RATES, x))) <= level, x >= 0], expected)
    elif kind == "small ball":
        check(am.Maximize(RATES @ x), [am.sum_squares(x) <= level], (level * RATES @ RATES) ** 0.5)
    elif kind == "far square":
        check(am.Minimize(t), [x[0] ** 2 <= t, x >= 1 / level], level**-2)
    else:
        check(am.Minimize(t), [am.exp(x[0]) <= t, x >= -np.log(level)], 1 / level)


@pytest.mark.parametrize("spread", [1e3, 1e6])
def test_a_semidefinite_model_in_uneven_units(spread):
    """Two correlations of 0.9 leave the third at least 0.62."""
    units = np.array([spread, 1.0, 1 / spread])
    for cap, expected in ((1.0, 0.62), (0.6, "infeasible")):
        X = am.Variable((3, 3), symmetric=True)
        known = [am.diag(X) == units**2, X[0, 1] == 0.9 * spread, X[1, 2] == 0.9 / spread]
        check(am.Minimize(X[0, 2]), [X >> 0, X[0, 2] <= cap, *known], expected)


@pytest.mark.parametrize("decades", [6, 12])
def test_variances_over_many_decades(decades):
    variances, w = np.logspace(-decades, 0, 12), am.Variable(12)
    check(am.Minimize(variances @ am.square(w)), [am.sum(w) == 1, w >= 0], 1 / (1 / variances).sum())


@pytest.mark.parametrize("price", [1e-6, 1e-9, 1e-12])
def test_a_tiny_optimum_is_right_relatively(price):
    x = am.Variable(4)
    check(am.Minimize(am.sum_squares(x - RATES) + price * am.norm1(x)), [], price * RATES.sum() - price**2)
    x = am.Variable(4)
    check(am.Minimize(am.norm1(x - RATES) + price * am.sum(x)), [am.sum(x) <= 100], price * RATES.sum())


@pytest.mark.parametrize("loss", [am.sum_squares, am.norm1, am.norm2, am.norm_inf, lambda e: am.sum(am.huber(e))])
def test_an_optimum_of_zero_is_optimal(loss):
    random, x = np.random.default_rng(0), am.Variable(30)
    A = random.normal(size=(20, 30))
    b = A @ random.random(30)
    problem = am.Problem(am.Minimize(loss(A @ x - b)), [x >= 0])
    assert problem.solve() == pytest.approx(0, abs=1e-9) and problem.status == "optimal"
    assert_allclose(A @ x.value, b, atol=1e-5)


@pytest.mark.parametrize("capacity", [7.5e2, 7.5e8, 7.5e11])
def test_a_warm_solve_is_as_right_as_a_cold_one(capacity):
    made, short, demand = am.Variable(), am.Variable(), am.Parameter()
    met = made + short >= demand
    problem = am.Problem(am.Minimize(short), [made <= capacity, met, short >= 0])
    for excess in (-1, 10, 11, -5, 2):
        demand.value = capacity + excess
        assert problem.solve() == pytest.approx(max(excess, 0), rel=1e-6, abs=1e-9 + 1e-15 * capacity)
        assert problem.status == "optimal" and met.dual_value == pytest.approx(float(excess > 0), abs=1e-6)
