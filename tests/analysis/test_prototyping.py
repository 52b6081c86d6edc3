"""prox, conjugate, split, a method of one's own, and starting points."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import adamodel as am
from adamodel.solvers.methods.catalogue import METHODS

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
D, b, V = RNG.standard_normal((12, 3)), RNG.standard_normal(12), np.array([2.0, -0.3, 0.8])


@pytest.fixture(autouse=True)
def own_registry():
    before = dict(METHODS)
    yield
    METHODS.clear()
    METHODS.update(before)


@pytest.fixture
def no_solve(monkeypatch):
    monkeypatch.delattr(am.Problem, "solve")


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (am.norm1, [1.5, 0, 0.3]),
        (lambda x: am.abs(x - 1) + am.sum_squares(x), [1, 0.1, 0.65]),
        (am.norm, V * (1 - 0.5 / np.linalg.norm(V))),
        (lambda x: am.huber(2 * x), [0, 0, 0] + np.where(np.abs(V) > 2.5, V - 2 * np.sign(V), V / 5)),
        (am.exp, V - special.wrightomega(V + np.log(0.5))),
        (lambda x: -am.log(x), (V + np.sqrt(V**2 + 2)) / 2),
        (am.indicator_simplex, [1, 0, 0]),
        (am.tv, [1.5, 0.5, 0.5]),
        (lambda x: V @ x, V / 2),
    ],
)
def test_prox_in_closed_form(build, expected, no_solve):
    assert_allclose(am.prox(build(am.Variable(3)), V, 0.5), expected, atol=1e-14)


def test_prox_by_a_solve_leaves_the_variable_alone():
    x = am.Variable(3, value=[1, 2, 3])
    exact = np.linalg.solve(np.eye(3) + D.T @ D, V + D.T @ b)
    assert_allclose(am.prox(am.sum_squares(D @ x - b), V, 0.5), exact, atol=1e-6)
    assert x.value.tolist() == [1, 2, 3]
    assert_allclose(am.prox(am.norm1(am.Variable(3, nonneg=True)), V, 0.5), [1.5, 0, 0.3])
    assert_allclose(am.prox(am.normNuc(am.Variable((3, 3))), np.diag(V)), np.diag([1.0, 0, 0]), atol=1e-14)


@pytest.mark.parametrize(
    ("build", "y", "expected"),
    [
        (am.sum_squares, V, V @ V / 4),
        (am.norm1, [1, -1, 0.5], 0),
        (am.norm1, V, np.inf),
        (lambda x: 3 * am.norm(x - 1), V, V.sum()),
        (am.exp, [1, 2, 0], 2 * np.log(2) - 3),
        (am.exp, V, np.inf),
        (lambda x: -am.log(x), [-1, -2, -1], -3 - np.log(2)),
        (lambda x: -am.log(x), V, np.inf),
        (lambda x: -am.sqrt(x), [-1, -1, -0.5], 1),
        (lambda x: -am.sqrt(x), [1, -1, -1], np.inf),
        (am.log_sum_exp, [0.5, 0.5, 0], -np.log(2)),
        (am.log_sum_exp, [0.5, 0.5, 0.1], np.inf),
        (lambda x: V @ x + 1, V, -1),
        (lambda x: am.quad_form(x, D.T @ D), V, V @ np.linalg.solve(D.T @ D, V) / 4),
    ],
)
def test_conjugate_in_closed_form(build, y, expected, no_solve):
    assert_allclose(am.conjugate(build(am.Variable(3)), y), expected, atol=1e-14)


def test_conjugate_by_a_solve_meets_fenchels_equality():
    x = am.Variable(3)
    function = am.sum(am.huber(D @ x - b)) + am.norm1(x)
    x.value = point = am.prox(function, V)
    assert_allclose(function.value + am.conjugate(function, V - point), point @ (V - point), rtol=1e-7)
    assert am.conjugate(am.norm1(D @ x), 100 * V) == np.inf
    assert am.conjugate(am.indicator_ball(x, 2), V) == pytest.approx(2 * np.linalg.norm(V))


@pytest.mark.parametrize("function", [am.prox, am.conjugate])
def test_bad_functions_and_points(function):
    x = am.Variable(3, "x")
    with pytest.raises(ValueError, match="of one variable"):
        function(am.norm1(x - am.Variable(3)), V)
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        function(am.norm1(x), [1, 2])
    with pytest.raises(am.DCPError):
        function(-am.norm1(x), V)
    with pytest.raises(TypeError, match="takes an expression"):
        function(np.abs, V)


def lasso(*more):
    x = am.Variable(3, "x")
    return x, am.Problem(am.Minimize(am.sum_squares(D @ x - b) + am.norm1(x)), [rule(x) for rule in more])


def test_split():
    x, problem = lasso(lambda x: D[:2] @ x <= 0.1)
    split = problem.split()
    point = split.pack({x: V})
    assert x.value is None and split.unpack(point)[x].tolist() == V.tolist() and split.has_h
    assert_allclose([split.f(point), split.g(point)], [np.sum((D @ V - b) ** 2), 3.1])
    assert_allclose(split.f.gradient(point), 2 * D.T @ (D @ V - b))
    assert_allclose(split.g.prox(point, 0.5), [1.5, 0, 0.3])
    assert_allclose([split.A @ point, split.A(point)], [D[:2] @ V] * 2)
    assert_allclose(split.A.T @ np.ones(2), D[:2].sum(axis=0))
    assert [split.h([0.1, 0]), split.h([0.2, 0])] == [0, np.inf]
    assert_allclose(split.h.prox_conjugate([1.0, -1], 2), [0.8, 0])
    assert_allclose([split.f.lipschitz, split.A.norm], [2 * np.linalg.norm(D, 2) ** 2, np.linalg.norm(D[:2], 2)])
    point *= 0
    assert split.objective(point) == pytest.approx(b @ b) and "norm1(x)" in str(split)
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        split.f.gradient(np.ones(4))
    with pytest.raises(ValueError, match="x >= 1.*x <= 0"):
        am.Problem(problem.objective, [x >= 1, x <= 0]).split()


def ista(split, x, gamma0=None):
    step = gamma0 or 1 / split.f.lipschitz
    while True:
        x -= step * split.f.gradient(x)
        x = split.g.prox(x, step)
        yield x


def averaged(split, x):
    step = 1 / split.f.lipschitz
    while True:
        yield (x := (x + split.g.prox(x - step * split.f.gradient(x), step)) / 2)


def condat(split, x):
    y, step = np.zeros(split.h.size), 1 / (split.f.lipschitz + split.A.norm**2)
    while True:
        new = split.g.prox(x - step * (split.f.gradient(x) + split.A.T @ y), step)
        x, y = new, split.h.prox_conjugate(y + split.A @ (2 * new - x), 1.0)
        yield x, y


def test_own_method_runs_as_the_built_in_one_does():
    am.register_method("mine", ista)
    x, problem = lasso()
    runs = am.compare(problem, ["mine", "PGM"], gamma0=0.01, x0={x: V}).runs
    assert_allclose(runs["mine"].objective, runs["PGM"].objective)
    assert runs["mine"].status == am.OPTIMAL and set(np.diff(runs["mine"].operator_calls)) == {2}
    assert problem.solve("MINE", record=True) == pytest.approx(runs["PGM"].value, rel=1e-6)
    assert problem.solver_stats.solver_name == "mine" and not problem.solver_stats.polish_iters
    assert len(problem.history) == problem.solver_stats.num_iters and "mine" in am.installed_solvers()


def damped(split, x):
    last = 0
    for point, y in condat(split, x):
        yield 0.999999 * point + 1e-6 * x, (last := (last + y) / 2)
        x = point


@pytest.mark.parametrize("method", [averaged, condat, damped])
def test_other_methods_get_the_optimum_and_the_duals(method):
    am.register_method("mine", method)
    _, problem = lasso(*[lambda x: D[:2] @ x <= -0.3] * (method is not averaged))
    value, duals = problem.solve(tol=1e-9), [constraint.dual_value for constraint in problem.constraints]
    assert problem.solve("mine") == pytest.approx(value, rel=1e-5) and problem.status == am.OPTIMAL
    assert_allclose([constraint.dual_value for constraint in problem.constraints], duals, atol=1e-2)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (lambda split, x: (x for _ in range(3)), "no more iterates"),
        (lambda split, x: iter(lambda: x.tolist(), None), "max_iters"),
        (lambda split, x: ista(split, x, 1e3), "user_limit"),
    ],
)
def test_a_method_that_fails_is_not_called_optimal(method, words):
    am.register_method("mine", method)
    _, problem = lasso()
    with pytest.warns(UserWarning, match=words):
        problem.solve("mine", max_iters=200)
    assert problem.status == am.USER_LIMIT


def test_bad_methods():
    for name in ("adaPGM", "auto", "scs", ""):
        with pytest.raises(ValueError, match="name"):
            am.register_method(name, ista)
    with pytest.raises(TypeError, match=r"\(split, x\)"):
        am.register_method("mine", lambda split: split)
    problem = lasso(lambda x: D[:2] @ x <= 0.1)[1]
    for method, words in ((ista, "no prox of h"), (lambda s, x: x, "yield"), (lambda s, x: iter([x[:1]]), "shape")):
        am.register_method("mine", method)
        with pytest.raises(am.SolverError, match=words):
            problem.solve("mine")
    problem.solve()
    assert problem.status == am.OPTIMAL


def test_x0_and_several_paths():
    x = am.Variable(2, "x", nonneg=True)
    problem = am.Problem(am.Minimize(am.quad_form(x - [1, -1], np.diag([1.0, 4]))))
    problem.solve("ISTA", plain=True, x0={"x": [3, 2]}, record=True)
    assert_allclose(problem.history.path[0], [2.5, 0])
    comparison = am.compare(problem, ["ista", "FISTA", ("adaPGM", {"x0": {x: [-1, 0]}})], x0={x: [3, 2]})
    assert_allclose(comparison.runs["ISTA"].path[:2], [[3, 2], [2.5, 0]])
    assert list(comparison.runs) == ["ISTA", "FISTA", "adaPGM (x0=[-1, 0])"]
    axes = comparison.plot_path().axes[0]
    assert axes.get_aspect() == 1 and len(axes.lines) == 5
    matplotlib.pyplot.close("all")
    for bad, words in (([1, 2], "dict"), ({am.Variable(): 1}, "not a Variable"), ({x: [1, 2, 3]}, "shape")):
        with pytest.raises(ValueError, match=words):
            problem.solve(x0=bad)
