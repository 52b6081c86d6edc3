"""`compare`: its runs, its table and its plot."""

import matplotlib
import numpy as np
import pytest

import adamodel as am

matplotlib.use("Agg")
rng = np.random.default_rng(0)
D, b = rng.standard_normal((30, 8)), rng.standard_normal(30)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


def lasso():
    x = am.Variable(8)
    return am.Problem(am.Minimize(am.sum_squares(D @ x - b) + am.norm1(x)), [x <= 0.1])


def root_lasso():
    x = am.Variable(8)
    return am.Problem(am.Minimize(am.norm2(D @ x - b) + 0.5 * am.norm1(x)))


def test_runs_are_plain_solves():
    problem = lasso()
    comparison = am.compare(problem, ["adapgm", "PGM", "nesterov"], gamma0=0.005, tol=1e-8)
    assert list(comparison.runs) == ["adaPGM", "PGM", "Nesterov"]
    for name, run in comparison.runs.items():
        assert run.value == problem.solve(name, plain=True, gamma0=0.005, tol=1e-8)
        assert run.status == "optimal" and len(run.stepsize) == problem.solver_stats.num_iters
        assert run.stepsize[0] == 0.005 and run.operator_calls[0] <= 4
        assert set(np.diff(run.operator_calls)) == {2}
    assert comparison.optimum == pytest.approx(problem.solve(tol=1e-10), rel=1e-10)


@pytest.mark.parametrize("solved", [True, False])
def test_the_problem_is_left_as_it_was(solved):
    problem = lasso()
    if solved:
        problem.solve()

    def state():
        return [*vars(problem).values(), problem.variables()[0].value, problem.constraints[0].dual_value]

    problem.variables()
    before = state()
    am.compare(problem, ["adaPGM", "PGM-ls"], max_iters=3)
    assert all(old is new for old, new in zip(before, state(), strict=True))


def test_options_go_to_the_methods_that_use_them():
    runs = am.compare(lasso(), ["adaPGM", ("adaPGM", {"pi": 2}), "adaPDM+", "PGM"], t=3.0, max_iters=5).runs
    assert list(runs) == ["adaPGM", "adaPGM (pi=2)", "adaPDM+", "PGM"]
    assert {run.status for run in runs.values()} == {"user_limit"}
    assert not np.array_equal(runs["adaPGM"].stepsize, runs["adaPGM (pi=2)"].stepsize)
    assert runs["adaPDM+"].value != am.compare(lasso(), "adaPDM+", max_iters=5).runs["adaPDM+"].value


def test_table():
    comparison = am.compare(lasso(), ["adaPGM", "PGM-ls"])
    lines, run = str(comparison).splitlines(), comparison.runs["PGM-ls"]
    assert repr(comparison) == str(comparison) and len({len(line) for line in lines}) == 1
    assert "operator calls" in lines[0]
    assert lines[3].split()[:4] == ["PGM-ls", "optimal", str(len(run.residual)), str(run.operator_calls[-1])]
    html = comparison._repr_html_()
    assert html.count("<tr>") == 3 and ">PGM-ls</td>" in html


def test_plot_shows_the_cost_above_the_minimum():
    comparison = am.compare(lasso(), ["adaPGM", "PGM"])
    (ax,) = comparison.plot().axes
    assert [line.get_label() for line in ax.lines] == ["adaPGM", "PGM"] and ax.get_yscale() == "log"
    run = comparison.runs["PGM"]
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), run.operator_calls)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), run.objective - comparison.optimum, atol=1e-14)
    assert comparison.plot(ax) is ax.figure


def test_plot_shows_the_residual_where_there_is_an_h():
    comparison = am.compare(root_lasso(), ["adaPDM+", "PDHG", "MP-ls"])
    (ax,) = comparison.plot().axes
    assert comparison.optimum is None and ax.get_ylabel() == "least residual so far"
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), np.minimum.accumulate(comparison.runs["MP-ls"].residual))


def test_maximize_keeps_its_sign():
    x = am.Variable(8)
    comparison = am.compare(am.Problem(am.Maximize(-am.sum_squares(D @ x - b))), ["adaPGM"])
    assert comparison.optimum == pytest.approx(-np.linalg.lstsq(D, b, rcond=None)[1][0])
    assert (comparison.runs["adaPGM"].objective <= comparison.optimum).all()


def test_an_infeasible_problem_is_reported():
    x = am.Variable(2)
    comparison = am.compare(am.Problem(am.Minimize(am.sum_squares(x)), [x >= 1, x <= 0]), ["adaPGM"])
    assert "infeasible" in str(comparison) and comparison.optimum is None


@pytest.mark.parametrize(
    "build, names, options, error, message",
    [
        (lasso, [], {}, ValueError, "at least one name"),
        (lasso, ["SCS"], {}, am.SolverError, "no method 'SCS'"),
        (lasso, [("PGM", 3)], {}, ValueError, "as a pair"),
        (lasso, ["PGM"], {"polish": True}, ValueError, "no option 'polish'"),
        (lasso, ["PGM", "adaPGM"], {"t": 2}, ValueError, "None of PGM, adaPGM uses t"),
        (lasso, [("PGM", {"t": 2})], {}, ValueError, "PGM does not use t"),
        (lasso, ["PGM"], {"tol": -1}, ValueError, "tol must be"),
        (root_lasso, ["CV", "PGM"], {}, am.SolverError, "PGM solves f \\+ g"),
        (lambda: lasso().objective, ["PGM"], {}, TypeError, "takes a Problem"),
    ],
)
def test_bad_input(build, names, options, error, message):
    with pytest.raises(error, match=message):
        am.compare(build(), names, **options)
