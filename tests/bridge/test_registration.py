"""adamodel as a solver that CVXPY programs name, and what it stores. Some of that leans on CVXPY's private parts."""

import copy
import sys
import types
import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:.*SCIPY backend")
TARGET = np.random.default_rng(0).standard_normal((4, 6))


@pytest.fixture(autouse=True)
def registered():
    am.register_with_cvxpy()
    yield
    am.register_with_cvxpy()


def small():
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [x <= 1])


def is_ours(problem):
    return problem.solver_stats.solver_name in am.installed_solvers()


@pytest.mark.parametrize("name", ["adamodel", "ADAMODEL", "AdaModel"])
def test_the_name_works_in_any_case(name):
    assert name in cp.installed_solvers()
    for call in ({"solver": name}, {"solver_path": [name]}, {"solver": name, "method": "adamodel"}):
        assert (problem := small()).solve(**call) == pytest.approx(2) and is_ours(problem)


def test_the_arguments_of_cvxpys_solve_are_accepted(capsys):
    problem = small()
    problem.solve("adamodel", False, True, True, ignore_dpp=True, canon_backend="SCIPY", gp=False, tol=1e-9)
    printed = capsys.readouterr().out
    assert "2301.04431" in printed and "optimal" in printed
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(x * y), [x + y <= 4])
    assert problem.solve(solver="adamodel", gp=True) == pytest.approx(4, rel=1e-5)
    assert problem.constraints[0].dual_value == pytest.approx(2, rel=1e-4)
    assert problem.solve(solver="adamodel", qcp=True, eps=1e-4, low=0) == pytest.approx(4, rel=1e-3)
    assert problem.constraints[0].dual_value is None
    with pytest.raises(cp.error.DCPError, match="(?s)gp=True.*CVXPY says: .*DCP"):
        problem.solve(solver="adamodel")
    with pytest.raises(cp.error.DGPError):
        small().solve(solver="adamodel", gp=True)


def test_other_solves_are_left_alone_and_all_can_be_undone(monkeypatch):
    am.unregister_from_cvxpy()
    before, methods = dict(vars(cp.Problem)), dict(cp.Problem.REGISTERED_SOLVE_METHODS)
    library = types.ModuleType("library")
    library.INSTALLED_SOLVERS = cp.installed_solvers()
    monkeypatch.setitem(sys.modules, "library", library)
    am.register_with_cvxpy(), am.register_with_cvxpy()
    assert library.INSTALLED_SOLVERS.count("adamodel") == cp.installed_solvers().count("adamodel") == 1
    (problem := small()).solve()
    assert not is_ours(problem)
    am.register_with_cvxpy(default=True)
    am.unregister_from_cvxpy(), am.unregister_from_cvxpy()
    assert dict(vars(cp.Problem)) == before and methods == cp.Problem.REGISTERED_SOLVE_METHODS
    assert "adamodel" not in cp.installed_solvers() + library.INSTALLED_SOLVERS
    with pytest.raises(cp.SolverError):
        small().solve(solver="adamodel")


def test_as_the_default():
    am.register_with_cvxpy(default=True)
    problem, whole = small(), cp.Variable(integer=True)
    assert problem.solve() == pytest.approx(2) and is_ours(problem)
    problem.solve(solver="CLARABEL")
    assert not is_ours(problem)
    with pytest.warns(UserWarning, match="leaves this problem to CVXPY.*eps_abs"):
        assert problem.solve(eps_abs=1e-7) == pytest.approx(2) and not is_ours(problem)
    refused = cp.Problem(cp.Minimize(whole), [whole >= 0.5])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert refused.solve(tol=1e-7) == refused.solve() == 1
    assert ["integer" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(NotImplementedError, match="integer"):
        refused.solve(solver="adamodel")
    with warnings.catch_warnings(), pytest.raises(cp.error.DCPError, match="Repair"):
        warnings.simplefilter("error")
        cp.Problem(cp.Maximize(cp.Variable() ** 2)).solve()


CONES = [
    lambda X: cp.SOC(X[0, 0], X[1] + 2),
    lambda X: cp.SOC(X[0], X[1:]),
    lambda X: cp.SOC(X[:, 0], X[:, 1:], axis=1),
    lambda X: cp.ExpCone(X[0], X[1], X[2]),
    lambda X: cp.ExpCone(X[:, :2], X[:, 2:4], X[:, 4:]),
    lambda X: cp.ExpCone(X[0, 0], X[1, 0], X[2, 0] - 3),
    lambda X: cp.PowCone3D(X[0], X[1], X[2] + 3, 0.3),
    lambda X: cp.PowCone3D(X[0, 0], X[1, 0], X[2, 0] + 3, 0.3),
    lambda X: cp.PowConeND(X[:3], X[3] + 2, np.full((3, 6), 1 / 3)),
    lambda X: cp.PowConeND(X[:, :5], X[:, 5] + 2, np.full((4, 5), 0.2), axis=1),
    lambda X: cp.PowConeND(X[0], X[1, 0] + 2, np.full(6, 1 / 6)),
    lambda X: X[:, :4] >> 0,
    lambda X: X <= 0,
    lambda X: cp.sum(X) == 9,
]


def flat(dual):
    return np.concatenate([np.ravel(part) for part in (dual if isinstance(dual, list) else [dual])])


@pytest.mark.parametrize("rule", CONES)
def test_the_solution_has_cvxpys_layout(rule):
    X = cp.Variable((4, 6))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - TARGET)), [constraint := rule(X)])
    problem.solve(solver="CLARABEL")
    theirs, dual = problem.solution, copy.deepcopy(constraint.dual_value)
    problem.solve(solver="adamodel", tol=1e-8)
    ours = problem.solution
    assert np.shape(ours.dual_vars[constraint.id]) == np.shape(theirs.dual_vars[constraint.id])
    assert_allclose(ours.dual_vars[constraint.id], theirs.dual_vars[constraint.id], atol=2e-3)
    problem.unpack(ours)
    assert_allclose(flat(constraint.dual_value), flat(dual), atol=2e-3)
    assert_allclose(X.value, theirs.primal_vars[X.id], atol=2e-3)


def test_what_is_stored_privately_shows_in_public():
    problem = small()
    names = set(vars(problem))
    problem.solve(solver="adamodel")
    assert {name for name in vars(problem) if not name.endswith("__cache__")} <= names
    assert (problem.status, problem.value, problem.solution.opt_val) == ("optimal", pytest.approx(2), problem.value)
    assert problem.compilation_time == problem.solver_stats.setup_time > 0
    assert problem.solver_stats.num_iters == problem.solution.attr["num_iters"] > 0


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (0 * cp.log(x[0] - 3), []),
        lambda x: (cp.Constant(0) * -cp.sum_squares(x), []),
        lambda x: (np.zeros(2) @ cp.sqrt(x - 2.5), []),
        lambda x: (cp.sum(cp.multiply(cp.entr(x), np.zeros(2))), []),
        lambda x: (-cp.Parameter(nonneg=True, nonpos=True, value=0.0) * cp.norm1(x), []),
        lambda x: (0, [0 * cp.square(x[0]) + x[1] == 1]),
        lambda x: (cp.sum(cp.log(x[:0] + 1)), []),
        lambda x: (cp.square(cp.trace(cp.Variable((2, 2), PSD=True)) + cp.abs(x[0])), []),
    ],
)
def test_what_cvxpy_takes_for_convex_is_accepted(model):
    x = cp.Variable(2)
    try:
        term, rules = model(x)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 2) + term), rules)
        expected = problem.solve(solver="CLARABEL") and problem.solution.opt_val
    except ValueError as error:
        pytest.skip(f"CVXPY refuses it: {error}")
    assert problem.solve(solver="adamodel") == pytest.approx(expected, abs=1e-5) and problem.status == "optimal"


def test_a_posynomial_quadratic_form_may_be_indefinite():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, np.array([[1.0, 3.0], [3.0, 1.0]]))), [x[0] * x[1] >= 1])
    assert problem.solve(solver="adamodel", gp=True) == pytest.approx(8, rel=1e-5)


def test_derivatives():
    x, p = cp.Variable(), cp.Parameter(pos=True, value=3.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - 2 * p)), [x >= 0])
    problem.solve(solver="adamodel", requires_grad=True)
    problem.backward()
    p.delta = 0.5
    problem.derivative()
    assert (p.gradient, x.delta) == (pytest.approx(2, rel=1e-4), pytest.approx(1, rel=1e-4))
    y = cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(y + p**2 / y))
    problem.solve(solver="adamodel", gp=True, requires_grad=True)
    y.gradient = 4.0
    problem.backward()
    assert p.gradient == pytest.approx(4, rel=1e-3)


@pytest.mark.parametrize(
    "rules",
    [
        lambda x: [x >= 1, 2 * x <= 1],
        lambda x: [x >= 1, cp.sum(x) <= 1],
        lambda x: [x >= 0, cp.sum(x) == -1],
        lambda x: [x[0] + x[1] >= 3, x[1] + x[2] <= 1, x[0] - x[2] == 0],
    ],
)
def test_an_infeasible_problem_gets_its_certificate(rules):
    """The duals add the constraints up to `positive number <= 0`."""
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rules(x))
    assert problem.solve(solver="adamodel") == np.inf and problem.status == "infeasible"
    assert set(problem.solution.dual_vars) == {rule.id for rule in problem.constraints}
    totals = []
    for x.value in TARGET[:, :3]:
        totals.append(sum(np.sum(rule.dual_value * rule.expr.value) for rule in problem.constraints))
    assert totals[0] > 0 and np.ptp(totals) <= 1e-6 * totals[0]
    assert all(np.all(rule.dual_value >= 0) for rule in problem.constraints if "<=" in str(rule))
