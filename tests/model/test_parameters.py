"""Re-solves: they see every new value, and repeat no work that still holds."""

import numpy as np
import pytest
import scipy.sparse as sp

import adamodel as am
from adamodel.canon import assignment, canonical
from adamodel.linops.base import LinOp
from adamodel.solvers.prepare import memory

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(15, 6)), RANDOM.normal(size=15)


def normal(*shape):
    return lambda r: r.normal(size=shape)


def positive(*shape):
    return lambda r: r.uniform(0.1, 2, shape)


def fit(x):
    return am.sum_squares(A @ x - B)


PLACES = {
    "weight": (positive(), lambda x, p: (fit(x) + p * am.norm1(x), [])),
    "weights, some zero": (lambda r: r.integers(2, size=15) * 1.0, lambda x, p: (fit(x) + p @ am.abs(A @ x), [])),
    "not DPP": (positive(), lambda x, p: (p * p * fit(x) / am.sqrt(p) + am.norm1(p * (x - p)), [])),
    "target": (normal(15), lambda x, p: (am.norm1(A @ x - p), [])),
    "matrix": (normal(15, 6), lambda x, p: (am.sum_squares(p @ x - B), [p[:2] @ x <= -1])),
    "sparse": (
        lambda r: sp.random(15, 6, 0.5, "csr", random_state=r),
        lambda x, p: (am.norm(p @ x - B) + am.norm(x), []),
    ),
    "form": (lambda r: np.cov(r.normal(size=(6, 9))), lambda x, p: (am.quad_form(x - 1, am.psd_wrap(p)) + fit(x), [])),
    "bounds": (lambda r: np.where(r.random(6) < 0.3, np.inf, r.normal(size=6)), lambda x, p: (fit(x), [x <= p])),
    "radius": (positive(), lambda x, p: (fit(x), [am.norm(x - 1) <= p, am.sum(x) >= p])),
    "inside an atom": (positive(), lambda x, p: (am.huber(A @ x - B, p) + am.indicator_ball(x, p / 5), [])),
    "feasible or not": (normal(), lambda x, p: (fit(x), [x >= 0, am.sum(x) == p])),
}


@pytest.mark.parametrize("name", PLACES)
def test_a_re_solve_equals_a_fresh_model(name):
    (draw, model), random = PLACES[name], np.random.default_rng(1)

    def problem_with(data):
        cost, constraints = model(am.Variable(6), data)
        return am.Problem(am.Minimize(cost), constraints)

    parameter = am.Parameter(
        np.shape(draw(random)), nonneg=name in ("weight", "weights, some zero", "not DPP", "inside an atom", "radius")
    )
    problem = problem_with(parameter)
    for _ in range(6):
        parameter.value = value = draw(random)
        assert problem.solve() == pytest.approx(problem_with(value).solve(), rel=2e-6)


def test_parameters_as_bounds_of_a_variable():
    upper = am.Parameter(value=1)
    problem = am.Problem(am.Maximize(am.sum(am.Variable(3, bounds=[None, upper]))))
    assert [problem.solve() for upper.value in (2, -1)] == [6, -3]  # noqa: B020


@pytest.mark.parametrize("rows", [15, 6000])
def test_writing_in_place_is_seen(rows):
    data, x = RANDOM.normal(size=(rows, 6)), am.Variable(6)
    target = am.Parameter(rows, value=RANDOM.normal(size=rows))
    problem = am.Problem(am.Minimize(am.sum_squares(data @ x - target)))
    for array in (data, target.value, data):
        array[3] += 10
        problem.solve()
        assert x.value == pytest.approx(np.linalg.lstsq(data, target.value, rcond=None)[0], abs=1e-5)
    data[0, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        problem.solve()


def test_a_failed_solve_leaves_the_problem_usable():
    x, divisor = am.Variable(6), am.Parameter(nonneg=True)
    problem = am.Problem(am.Minimize(fit(x) + am.norm1(x) / divisor))
    with pytest.raises(am.ParameterError):
        problem.solve()
    divisor.value = 1
    value = problem.solve()
    divisor.value = 0
    with pytest.raises(ValueError, match="zero"):
        problem.solve()
    divisor.value = 1
    assert problem.solve() == pytest.approx(value)


def test_a_path_lifts_assembles_scales_and_forms_its_gram_matrix_once(monkeypatch):
    calls = []
    for owner, name in ((canonical, "Lifted"), (assignment, "assemble"), (memory, "balance"), (LinOp, "gram")):
        original = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *args, name=name, original=original: calls.append(name) or original(*args)
        )
    data, x = RANDOM.normal(size=(800, 40)), am.Variable(40)
    weight, target = am.Parameter(nonneg=True), am.Parameter(800)
    problem = am.Problem(am.Minimize(am.sum_squares(data @ x - target) + weight * am.norm1(x)))
    for step, weight.value in enumerate((50, 20, 5)):  # noqa: B020
        target.value = RANDOM.normal(size=800)
        calls.clear()
        problem.solve()
        assert set(calls) == (set() if step else {"Lifted", "assemble", "balance", "gram"})


def test_a_re_solve_starts_from_the_last_primal_and_dual_point():
    x, target = am.Variable(6), am.Parameter(15, value=B)
    problem = am.Problem(am.Minimize(am.norm1(A @ x - target)), [x[0] + x[1] <= -1])
    problem.solve(polish=False)
    cold = problem.solver_stats.num_iters
    target.value = B + 1e-7
    problem.solve(polish=False)
    assert problem.solver_stats.num_iters < cold / 4
    problem.solve(polish=False, warm_start=False)
    assert problem.solver_stats.num_iters > cold / 2


def test_a_boolean_parameter_switches_terms_on_and_off():
    x, chosen = am.Variable(), am.Parameter(2, boolean=True, value=[1, 0])
    problem = am.Problem(am.Minimize(chosen @ am.square(x - np.array([1.0, 3.0]))))
    assert problem.is_dpp() and problem.solve() == pytest.approx(0, abs=1e-9)
    chosen.value = [True, True]
    assert problem.solve() == pytest.approx(2)
    for parameter, value in ((chosen, [2, 0]), (am.Parameter(integer=True), 0.5)):
        with pytest.raises(ValueError, match="as it was declared"):
            parameter.value = value


def _tracking(kind):
    random, size = np.random.default_rng(1), 120 if kind == "chain" else 30
    x, target, data = am.Variable(size), am.Parameter(size), random.normal(size=(6, size))
    cost, rules = am.sum_squares(x) - target @ x, [x >= -0.3, x <= 0.4]
    if kind == "chain":
        rules += [am.diff(x) <= 0.3, am.diff(x) >= -0.3]
    elif kind == "factors":
        cost, rules = cost + am.sum_squares(data @ x - 1) + 0.1 * am.norm1(x - 0.1), [*rules, data[0] ** 2 @ x <= -1]
    else:
        cost, rules = am.quad_form(x, data.T @ data + np.eye(size)) - target @ x, [*rules, am.sum(x) == 1]
    return am.Problem(am.Minimize(cost), rules), target, x


@pytest.mark.parametrize("kind", ["chain", "factors", "cut"])
def test_a_warm_solve_is_as_right_as_a_cold_one_and_keeps_its_factor(kind, monkeypatch):
    from adamodel.solvers.linsys.pinned import PinnedSystem

    used, solver = [], PinnedSystem.solver
    monkeypatch.setattr(PinnedSystem, "solver", lambda self, *args: used.append(self) or solver(self, *args))
    (warm, target, x), (cold, twin, other), random = _tracking(kind), _tracking(kind), np.random.default_rng(2)
    value = random.normal(size=target.size)
    for change in (0.0, 0.05, 0.05, 1.0, 1e3, 0.05, 1e-7):
        target.value = twin.value = value = value + change * random.normal(size=target.size)
        assert warm.solve() == pytest.approx(cold.solve(warm_start=False, tol=1e-9), rel=1e-6)
        assert warm.status == "optimal" and warm.solver_stats.num_iters >= 1
        np.testing.assert_allclose(x.value, other.value, atol=1e-3)
        if kind == "chain" and change == 0.05 and np.abs(value).max() < 10:
            assert warm.solver_stats.num_iters == 1 and len(set(used)) == 1
            target.value = value + 1e-5
            before = used[-1].factorizations
            warm.solve()
            assert used[-1].factorizations == before
