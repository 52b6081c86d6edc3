"""Whole solves: against CVXPY, in any units, and on awkward data."""

import warnings

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp
from random_models import Builder, reference, verdict
from scipy.sparse.linalg import LinearOperator

import adamodel as am

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.normal(size=(40, 8)), RANDOM.normal(size=40), RANDOM.normal(size=8)


def solved(cp, model, **options):
    problem = cp.Problem(*model(cp, np.random.default_rng(1)))
    problem.solve(**options)
    assert problem.status == "optimal"
    return problem


@pytest.mark.parametrize("seed", range(100))
def test_random_nested_models(seed):
    expected, problem = reference(seed), Builder(am, seed).problem()
    problem.solve()
    assert expected is not None, "Clarabel failed with each of its settings, so there is nothing to compare with."
    assert verdict(seed, problem, expected) == "solved"


def lasso(cp, r):
    data, x = r.normal(size=(150, 400)), cp.Variable(400)
    return cp.Minimize(cp.sum_squares(data @ x - data[:, :30].sum(axis=1)) + 30 * cp.norm1(x)), []


def sparse_logistic(cp, r):
    data, x = sp.random(1500, 200, 0.1, "csr", random_state=r, data_rvs=r.standard_normal), cp.Variable(200)
    return cp.Minimize(cp.sum(cp.logistic(data @ x)) + 8 * cp.norm1(x)), [x <= 0.1]


def group_lasso(cp, r):
    data, x = r.normal(size=(100, 300)), cp.Variable(300)
    groups = sum(cp.norm(x[i : i + 5]) for i in range(0, 300, 5))
    return cp.Minimize(cp.sum_squares(data @ x - data[:, :12].sum(axis=1)) + 60 * groups), []


def tall_simplex(cp, r):
    data, x = r.normal(size=(1000, 30)), cp.Variable(30)
    return cp.Minimize(cp.sum_squares(data @ x - r.normal(size=1000))), [x >= 0, cp.sum(x) == 1]


def dual_svm(cp, r):
    labels, a = np.sign(r.normal(size=300)), cp.Variable(300)
    data = r.normal(size=(10, 300)) + 0.3
    return cp.Minimize(cp.sum_squares(data @ a) / 2 - cp.sum(a)), [a >= 0, a <= 1, labels @ a == 0]


def transport(cp, r):
    plan = cp.Variable((25, 25), nonneg=True)
    return cp.Minimize(cp.sum(cp.multiply(r.random((25, 25)), plan))), [plan.sum(axis=0) == 1, plan.sum(axis=1) == 1]


def trend(cp, r):
    x = cp.Variable(1500)
    return cp.Minimize(cp.sum_squares(x - r.normal(size=1500).cumsum()) + 50 * cp.norm1(cp.diff(x, 2))), []


def smoothing_with_a_long_row(cp, r):
    x = cp.Variable(1500)
    return cp.Minimize(cp.norm1(x - r.normal(size=1500)) + 1e3 * cp.sum_squares(cp.diff(x))), [cp.sum(x) >= 300]


def image(cp, r):
    U = cp.Variable((30, 30))
    return cp.Minimize(cp.sum(cp.abs(U - r.random((30, 30)) - np.tri(30))) + cp.tv(U)), []


def network(cp, r):
    ends, flow = r.integers(900, size=(2, 2500)), cp.Variable(2500)
    incidence = sp.csr_array((np.repeat([1.0, -1.0], 2500), (ends.ravel(), np.tile(np.arange(2500), 2))), (900, 2500))
    return cp.Minimize(r.random(2500) @ flow), [incidence @ flow == incidence @ r.random(2500), flow >= 0]


def softmax(cp, r):
    data, W = r.normal(size=(200, 30)), cp.Variable((30, 8))
    right = cp.sum(cp.multiply(np.eye(8)[r.integers(8, size=200)], data @ W))
    return cp.Minimize(cp.sum(cp.log_sum_exp(data @ W, axis=1)) - right + 0.1 * cp.sum_squares(W)), []


def covariance(cp, r):
    K = cp.Variable((12, 12), symmetric=True)
    return cp.Minimize(cp.trace(np.cov(r.normal(size=(12, 30))) @ K) - cp.log_det(K) + 0.1 * cp.sum(cp.abs(K))), []


def smooth_constraint(cp, r):
    x = cp.Variable(20)
    return cp.Minimize(r.normal(size=20) @ x), [cp.sum(cp.logistic(r.normal(size=(150, 20)) @ x)) <= 200]


MEDIUM = [lasso, sparse_logistic, group_lasso, tall_simplex, dual_svm, transport, trend, smoothing_with_a_long_row]
MEDIUM += [image, network, softmax, covariance, smooth_constraint]


@pytest.mark.parametrize("model", MEDIUM)
def test_structured_models_agree_with_clarabel(model):
    optimum, ours = solved(cvxpy, model, solver="CLARABEL").value, solved(am, model)
    assert ours.value == pytest.approx(optimum, rel=1.5e-6)
    assert 1 <= ours.solver_stats.num_iters < 5000 and ours.solver_stats.polish_iters < 500
    first_order = solved(am, model, polish=False, tol=1e-2)
    assert first_order.value == pytest.approx(optimum, rel=1e-2)
    assert first_order.solver_stats.polish_iters == 0


def test_the_headline_model_is_exact_where_it_can_be():
    data, x = RANDOM.normal(size=(200, 20)) * np.logspace(-2, 3, 20) - 0.05, am.Variable(20)
    problem = am.Problem(am.Minimize(am.logistic(data @ x) + am.norm1(x) + am.indicator_box(x)))
    problem.solve()
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "adaPGM")
    assert np.abs(x.value).max() == 1
    assert problem.value == problem.objective.value
    sparse = am.Problem(am.Minimize(am.logistic(data @ x) + 30 * am.norm1(x) + am.indicator_box(x)))
    sparse.solve()
    assert np.array_equal(x.value == 0, np.abs(data.T @ (1 / (1 + np.exp(-data @ x.value)))) < 29.99) and 0 in x.value


# Each is a function of (x, data, target, unit of x) whose value is multiplied by k**degree when the units are by k.
HOMOGENEOUS = {
    "least squares": (2, lambda x, a, b, k: (am.sum_squares(a @ x - b), [])),
    "lasso": (2, lambda x, a, b, k: (am.sum_squares(a @ x - b) + 5 * k * am.norm1(x), [])),
    "deviations": (1, lambda x, a, b, k: (am.norm1(a @ x - b), [x >= -0.1 * k])),
    "linear": (1, lambda x, a, b, k: (C @ x, [a @ x <= np.abs(b), am.sum(x) == 0.1 * k])),
    "cone": (1, lambda x, a, b, k: (C @ x, [am.norm(a @ x - b) <= 9 * k + x[0]])),
    "ellipsoid": (1, lambda x, a, b, k: (C @ x, [am.sum_squares(a @ x - b) <= k * (80 * k + x[0])])),
    "nested": (2, lambda x, a, b, k: (am.max(am.square(a @ x - b)), [])),
    "roots": (0.5, lambda x, a, b, k: (-am.sum(am.sqrt(x)), [np.abs(a) @ x <= k + np.abs(b)])),
}


@pytest.mark.parametrize("factor", [1e-8, 1e10])
@pytest.mark.parametrize("change", ["data", "column", "objective", "constraint"])
@pytest.mark.parametrize("name", HOMOGENEOUS)
def test_units_do_not_matter(name, change, factor):
    degree, model = HOMOGENEOUS[name]
    x = am.Variable(8)
    cost, constraints = model(x, A, B, 1)
    optimum, answer = am.Problem(am.Minimize(cost), constraints).solve(), x.value
    x = am.Variable(8)
    unit = factor if change == "data" else 1
    point = am.multiply(np.where(np.arange(8) == 3, factor, 1), x) if change == "column" else x
    cost, constraints = model(point, A, unit * B, unit)
    gain = factor if change == "objective" else 1
    if change == "constraint":
        constraints[:1] = [factor * rule.args[0] <= factor * rule.args[1] for rule in constraints[:1]]
    problem = am.Problem(am.Minimize(gain * cost), constraints)
    assert problem.solve() / gain / unit**degree == pytest.approx(optimum, rel=2e-6)
    assert problem.status == "optimal"
    assert point.value / unit == pytest.approx(answer, abs=2e-3)


@pytest.mark.parametrize("unit", [1e-8, 1, 1e10])
@pytest.mark.parametrize("loss", [am.sum_squares, am.norm1, am.norm])
def test_an_optimum_of_zero_in_any_units(loss, unit):
    x = am.Variable(8)
    problem = am.Problem(am.Minimize(loss(A @ x - unit * (A @ C))))
    problem.solve()
    assert problem.status == "optimal"
    assert x.value / unit == pytest.approx(C, abs=1e-7)


def least_squares(data, target):
    lengths = np.linalg.norm(data, axis=0)
    return np.sum((data / lengths @ np.linalg.lstsq(data / lengths, target, rcond=1e-13)[0] - target) ** 2)


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize(
    "data",
    [
        np.column_stack([A, A[:, 0] + 1e-7 * (B + A[::-1, 0])]),
        np.column_stack([A, A[:, :2], A[:, 2] + A[:, 3]]),
        np.vander(np.linspace(0, 10, 40), 11),
        np.vander(np.linspace(2000, 2020, 40), 4),
    ],
)
def test_nearly_and_exactly_dependent_columns(data, polish):
    x = am.Variable(data.shape[1])
    problem = am.Problem(am.Minimize(am.sum_squares(data @ x - B)))
    assert problem.solve(polish=polish) == pytest.approx(least_squares(data, B), rel=1e-6)
    assert problem.status == "optimal"


def test_a_huge_common_offset():
    x, bias = am.Variable(8), am.Variable()
    optimum = am.Minimize(am.norm1(A @ x + bias - B)).solve()
    assert am.Minimize(am.norm1(A @ x + bias - (B + 1e7))).solve(warm_start=False) == pytest.approx(optimum, rel=2e-6)


def test_empty_columns_repeated_constraints_and_infinite_bounds():
    x, padded = am.Variable(8), am.Variable(9)
    optimum = am.Problem(am.Minimize(C @ x), [A @ x <= 1, am.sum(x) == 0]).solve()
    wide, rule = np.column_stack([A, np.zeros(40)]), am.sum(padded[:8]) == 0
    rules = [wide @ padded <= 1, wide @ padded <= np.where(B > 0, np.inf, 1), rule, rule, 2 * am.sum(padded[:8]) == 0]
    rules += [padded >= -np.inf, padded <= 1e20, am.norm(padded) <= np.inf]
    assert am.Problem(am.Minimize(C @ padded[:8]), rules).solve() == pytest.approx(optimum, rel=1e-6)


def test_a_penalty_of_1e9_does_not_hide_the_other_costs():
    x, slack = am.Variable(8, nonneg=True), am.Variable(40, nonneg=True)
    optimum = am.Problem(am.Minimize(np.abs(C) @ x), [np.abs(A) @ x >= B]).solve()
    soft = am.Problem(am.Minimize(np.abs(C) @ x + 1e9 * am.sum(slack)), [np.abs(A) @ x + slack >= B])
    assert soft.solve(warm_start=False) == pytest.approx(optimum, rel=1e-6)


def test_a_start_so_far_out_that_a_step_rounds_to_nothing():
    x = am.Variable(2, value=[1e30, -1e30])
    problem = am.Problem(am.Minimize(am.norm1(x - 1) + am.norm(x)))
    assert problem.solve() == pytest.approx(np.sqrt(2))


def test_a_start_where_exp_overflows():
    x, near = am.Variable(3), am.Variable()
    optimum = am.Minimize(am.exp(near) + am.square(near)).solve()
    assert am.Minimize(am.exp(x + 1000) + am.square(x + 1000)).solve() == pytest.approx(3 * optimum, rel=1e-6)


def test_an_optimum_on_the_edge_of_a_domain_has_a_finite_value():
    x = am.Variable(8)
    problem = am.Problem(am.Minimize(am.sum(am.power(A @ x + 1, 1.5)) + 50 * C @ x))
    assert problem.solve() == problem.objective.value
    assert problem.status == "optimal" and 0 <= (A @ x.value + 1).min() < 1e-5


@pytest.mark.parametrize("cost", [lambda x: -am.log(x), lambda x: -am.sqrt(x)])
def test_a_problem_unbounded_without_a_ray_is_never_optimal(cost):
    problem = am.Problem(am.Minimize(cost(am.Variable())))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(max_iters=3000)
    assert problem.status in ("user_limit", "unbounded")


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("factor", [1.0, 1e10])
def test_an_equation_with_everything_on_one_side_is_met_relative_to_that_side(polish, factor):
    x, rows, targets = am.Variable(8), A[:3], 1e4 * B[:3]
    problem = am.Problem(am.Minimize(am.norm1(x)), [factor * (rows @ x - targets) == 0])
    problem.solve(polish=polish)
    assert problem.status == "optimal"
    assert np.abs(rows @ x.value - targets).max() <= 1.1e-6


@pytest.mark.parametrize(("rate", "periods"), [(1.4, 60), (1.4, 80), (2.0, 40), (2.0, 60)])
def test_compound_growth_is_not_taken_for_infeasible_or_unbounded(rate, periods):
    w = am.Variable(periods + 1, nonneg=True)
    for objective, growth in ((am.Minimize, w[1:] >= rate * w[:-1]), (am.Maximize, w[1:] <= rate * w[:-1])):
        problem = am.Problem(objective(w[-1]), [w[0] == 1, growth])
        problem.solve(warm_start=False)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(rate**periods, rel=2e-6))


def test_points_at_map_coordinates():
    points, center, radius = A[:, :2], am.Variable(2), am.Variable()
    near, far = (
        am.Problem(am.Minimize(radius), [am.norm(center - point) <= radius for point in points + offset]).solve()
        for offset in (0.0, np.array([4e5, 5e6]))
    )
    assert far == pytest.approx(near, rel=2e-6)


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        (lambda counts, x: -counts @ am.log(x), -0.75 * np.log(0.75) - 0.25 * np.log(0.25)),
        (lambda counts, x: counts @ am.inv_pos(x), (np.sqrt(0.75) + 0.5) ** 2),
        (lambda counts, x: 1 + x[1] - 0 * am.sum(am.log(x)), 1.0),
        (lambda counts, x: am.sum(am.kl_div(counts, x)) + 1, 1.0),
        (lambda counts, x: am.sum(am.rel_entr(x, counts)) + 1, 1.0),
    ],
)
def test_a_count_of_zero_leaves_the_value_finite(cost, optimum):
    x = am.Variable(3)
    problem = am.Problem(am.Minimize(cost(np.array([0.75, 0.0, 0.25]), x)), [am.sum(x) == 1])
    assert problem.solve() == pytest.approx(optimum, rel=2e-6) == problem.objective.value
    assert problem.status == "optimal"


def test_a_count_of_zero_on_a_mixture_of_unknowns():
    def model(cp, r):
        mixing, x = r.standard_normal((30, 4)), cp.Variable(4)
        rates = mixing @ x + 1
        return cp.Minimize(cp.sum(rates) - r.poisson(0.5, 30) @ cp.log(rates)), []

    assert solved(am, model).value == pytest.approx(solved(cvxpy, model, solver="CLARABEL").value, rel=2e-6)


@pytest.mark.parametrize(("width", "weight"), [(2.0, 0.01), (1.0, 0.1)])
def test_the_balance_of_stepsizes_does_not_run_away_in_deblurring(width, weight):
    """A blur makes f stiff, which pulls t down; the dual solution of `tv` is not unique, which pulls it up."""
    side = 32
    response = np.exp(-2 * (np.pi * width) ** 2 * np.add.outer(np.fft.fftfreq(side) ** 2, np.fft.rfftfreq(side) ** 2))

    def blurred(pixels):
        return np.fft.irfft2(response * np.fft.rfft2(pixels.reshape(side, side))).ravel()

    random, image = np.random.default_rng(0), am.Variable((side, side))
    seen = blurred(np.kron(random.random((4, 4)), np.ones((8, 8)))) + 0.02 * random.standard_normal(side**2)
    blur = LinearOperator((side**2, side**2), matvec=blurred, rmatvec=blurred, dtype=float)
    misfit = am.sum_squares(blur @ am.vec(image, order="C") - seen) / 2
    problem = am.Problem(am.Minimize(misfit + weight * am.tv(image)))
    problem.solve(tol=1e-4, polish=False, max_iters=8000)
    assert problem.status == "optimal"
