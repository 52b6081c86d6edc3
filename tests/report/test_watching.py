"""The table, the progress bar, callbacks, the history and its plots."""

import io
import pickle
import sys

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import adamodel as am
from adamodel.model.options import Options
from adamodel.report import progress
from adamodel.report.plotting import pyplot
from adamodel.report.watching import Watch

matplotlib.use("Agg")
rng = np.random.default_rng(0)
D, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
ARRAYS = ("objective", "residual", "stepsize", "operator_calls", "seconds")


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot().close("all")


def lasso():
    x = am.Variable(8, "x")
    return am.Problem(am.Maximize(3 - am.sum_squares(D @ x - b) - am.norm1(x))), x


def deviations():
    x = am.Variable(8, "x")
    return am.Problem(am.Minimize(am.norm1(D @ x - b))), x


def test_verbose(capsys):
    problem, _ = deviations()
    problem.solve(verbose=True, polish="barrier")
    text = capsys.readouterr().out
    assert (
        text.isascii() and "A is 30 x 8" in text and "adaPDM+" in text and f"{problem.solver_stats.finish} 1 " in text
    )
    assert f"optimal: objective {problem.value:.10g}" in text
    assert f"at least {problem.solver_stats.bound:.10g}" in text and "barrier finish ended it" in text
    header, *rows = text.split("\n\n")[1].splitlines()[:-4]
    assert {len(row) for row in rows} == {len(header)}
    assert float(rows[-2].split()[2]) == pytest.approx(problem.value, rel=1e-4)
    assert (
        float(rows[-2].split()[3]) <= 1e-6 < max(float(row.split()[3]) for row in rows[4:-4] if "barrier" in row)
    )  # the gap closes


def test_verbose_thins_its_rows_and_ends_on_the_last(capsys, monkeypatch):
    monkeypatch.setattr(progress, "LONGEST_SILENCE", np.inf)
    with pytest.warns(UserWarning, match="max_iters"):
        deviations()[0].solve(verbose=True, plain=True, max_iters=130)
    lines = capsys.readouterr().out.splitlines()
    assert [int(line[:11]) for line in lines if line[:11].strip().isdigit()] == [1, 2, 5, 10, 20, 50, 100, 130]
    assert "max_iters" in lines[-1]


def test_a_conflict_found_before_any_iteration(capsys):
    x = am.Variable(2)
    problem = am.Problem(am.Minimize(am.sum(x)), [x >= 1, x <= 0])
    problem.solve(verbose=True, record=True)
    assert "infeasible" in capsys.readouterr().out and len(problem.history) == 0
    assert len(problem.history.plot().axes) == 3 and len(problem.history.plot_path().axes) == 1


@pytest.mark.parametrize(
    ("stream", "delay", "options", "shown"),
    [
        (Terminal, 0.0, {}, True),
        (Terminal, np.inf, {}, False),
        (Terminal, 0.0, {"progress": False}, False),
        (Terminal, 0.0, {"verbose": True}, False),
        (io.StringIO, 0.0, {}, False),
    ],
)
def test_when_the_bar_appears(monkeypatch, stream, delay, options, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "BAR_DELAY", delay)
    lasso()[0].solve(**options)
    assert "adaPGM, iteration 1" in sys.stderr.getvalue() if shown else not sys.stderr.getvalue()


@pytest.mark.parametrize("stream", [io.StringIO(), None])
def test_nothing_watches_by_default(monkeypatch, stream):
    monkeypatch.setattr(sys, "stderr", stream)
    problem, _ = lasso()
    watch = Watch(problem, problem._canonical(), "adaPGM", Options())
    assert watch.observers == [] and watch.history is None


def test_the_callback_sees_the_users_variables():
    (problem, x), states = lasso(), []

    def look(state):
        assert_array_equal(state[x], x.value)
        assert state.objective == pytest.approx(problem.objective.value)
        state[x][:] = x.value[:] = np.nan  # both are copies
        states.append(state)
        return state.iteration  # truthy, but not True

    problem.solve(callback=look, record=True)
    adaptive = [state for state in states if state.stage == "adaptive"]
    assert problem.status == "optimal"
    assert [state.iteration for state in adaptive] == list(range(1, problem.solver_stats.num_iters + 1))
    assert len(states) - len(adaptive) == len(problem.history.polish)
    assert_array_equal([state.residual for state in adaptive], problem.history.residual)
    assert_allclose(states[-1][x], x.value)
    with pytest.raises(KeyError, match="not a Variable of this problem"):
        states[0][x + 1]


@pytest.mark.parametrize("true", [True, np.True_])
def test_the_callback_stops_the_run(true):
    (problem, x), seen = deviations(), []
    with pytest.warns(UserWarning, match="callback"):
        problem.solve(callback=lambda state: seen.append(state[x]) or (state.iteration == 3 and true))
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 3
    assert_array_equal(x.value, seen[-1])


def test_an_exception_in_the_callback_leaves_the_problem_usable(capsys):
    problem, x = lasso()
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda state: 1 / (state.iteration - 2), record=True, verbose=True)
    assert x.value is None and len(problem.history) == 2 and "exception" in capsys.readouterr().out
    assert problem.solve() == pytest.approx(lasso()[0].solve())


@pytest.mark.parametrize("model", [lasso, deviations])
def test_history(model):
    (problem, x), (unwatched, y) = model(), model()
    problem.solve(record=True)
    unwatched.solve()
    assert_array_equal(x.value, y.value)
    history = pickle.loads(pickle.dumps(problem.history))
    for name in ARRAYS:
        assert getattr(history, name).shape == (problem.solver_stats.num_iters,)
    assert (np.diff(history.operator_calls) > 0).all() and (history.stepsize > 0).all()
    last = history.polish if len(history.polish) else history
    assert last.objective[-1] == pytest.approx(problem.value, rel=1e-4)
    assert unwatched.history is None


def test_plot_keeps_the_polish_apart():
    problem, _ = deviations()
    problem.solve(record=True)
    history = problem.history
    panels = history.plot().axes
    assert [axes.get_ylabel() for axes in panels] == ["objective", "residual", "stepsize"]
    for line, series in zip(panels[0].lines, (history, history.polish), strict=True):
        assert_array_equal(line.get_ydata()[line.get_markevery()], series.objective)
    with pytest.raises(ValueError, match="two unknowns"):
        history.plot_path()


def test_plot_path():
    u, v, radius = am.Variable(name="$u_", value=-1.0), am.Variable(name="v"), am.Parameter(value=1.0)
    problem = am.Problem(am.Minimize(am.square(u - 2) + am.square(v - 2)), [am.norm(am.hstack([u, v])) <= radius])
    problem.solve(record=True)
    answer, radius.value = (u.value, v.value), 0.1
    for history in (problem.history, pickle.loads(pickle.dumps(problem.history))):
        figure = history.plot_path(xlim=(-2, 2), ylim=(-2, 2))
        figure.savefig(io.BytesIO())
        axes = figure.axes[0]
        marks = {line.get_label(): line.get_xydata()[0] for line in axes.lines}
        assert_allclose([marks["start"], marks["last point"]], [(-1, 0), answer])
        edge = axes.collections[0].get_paths()[0].vertices
        assert_allclose(np.linalg.norm(edge, axis=1), 1.0, atol=1e-2)
    assert (u.value, v.value) == answer and axes.get_xlabel() == "$u_"
    with pytest.raises(ValueError, match="xlim"):
        problem.history.plot_path(xlim=(1, 1))


def test_history_pickles_where_its_model_does_not():
    x = am.Variable(2)
    double = LinearOperator((2, 2), matvec=lambda v: 2 * v, rmatvec=lambda v: 2 * v, dtype=float)
    problem = am.Problem(am.Minimize(am.sum_squares(double @ x - 1)))
    problem.solve(record=True)
    history = pickle.loads(pickle.dumps(problem.history))
    assert_array_equal(history.path, problem.history.path)
    with pytest.raises(ValueError, match="pickled"):
        history.plot_path()


def test_without_matplotlib(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
            pyplot()
