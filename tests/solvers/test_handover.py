"""The handover to a finish: how it is chosen, what is reported of it, and how it is cut short."""

import io
import re
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator

import adamodel as am
from adamodel.report import progress
from adamodel.solvers import monitor
from adamodel.solvers.finish.barrier.finish import Barrier
from adamodel.solvers.linsys.saddle import Saddle

NAMES = {"newton": "Newton polish", "barrier": "barrier finish"}
each_finish = pytest.mark.parametrize("finish", NAMES)

random = np.random.default_rng(0)
A = random.normal(size=(25, 12))
ANSWER = np.array([0, 0, 0, 0, 1, 1, -1, 0.3, -0.6, 0.5, 0.2, -0.4])
MULTIPLIERS = np.where(np.arange(25) < 5, random.uniform(1, 2, 25), 0.0)
LIMITS = A @ ANSWER + (MULTIPLIERS == 0)
# The slope of norm1 and the push of the bounds, each strictly inside its range.
COSTS = -A.T @ MULTIPLIERS - np.sign(ANSWER) * (1 + (np.abs(ANSWER) == 1)) - 0.3 * (ANSWER == 0)
OPTIMUM = COSTS @ ANSWER + np.abs(ANSWER).sum()


def model(sense=1):
    x = am.Variable(12)
    cost = COSTS @ x + am.norm1(x)
    return am.Problem(am.Minimize(cost) if sense > 0 else am.Maximize(-cost), [A @ x <= LIMITS, x >= -1, x <= 1]), x


def check_solves(problem):
    assert problem.solve() == pytest.approx(OPTIMUM, rel=1e-6) and problem.status == "optimal"


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Clock:
    """Stands still unless a test moves it."""

    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(monitor, "perf_counter", clock := Clock())
    return clock


@each_finish
@pytest.mark.parametrize("sense", [1, -1])
def test_the_statistics_of_a_finish(clock, finish, sense):
    def tick(state):
        clock.now += 1.0 if state.finish else 1000.0

    problem, _ = model(sense)
    assert problem.solve(polish=finish, callback=tick) == pytest.approx(sense * OPTIMUM, rel=1e-6)
    stats = problem.solver_stats
    assert (problem.status, stats.finish) == ("optimal", finish) and stats.solver_name.startswith("adaPDM")
    assert stats.num_iters >= 1 and stats.polish_iters >= 1
    assert stats.polish_time == clock.now % 1000 > 0 and stats.solve_time == clock.now
    assert -1e-12 <= (OPTIMUM - sense * stats.bound) / abs(OPTIMUM) <= 1e-6
    assert_allclose(problem.constraints[0].dual_value, MULTIPLIERS, atol=1e-4)


def test_no_finish_is_reported_where_none_ran():
    problem, _ = model()
    assert problem.solve(polish=False, tol=1e-4, record=True) == pytest.approx(OPTIMUM, rel=1e-4)
    stats = problem.solver_stats
    assert (stats.finish, stats.polish_iters, stats.polish_time, problem.history.finishes) == (None, 0, 0.0, ())


def test_an_unknown_finish_is_refused_with_the_choices():
    with pytest.raises((ValueError, TypeError), match="newton.*barrier"):
        model()[0].solve(polish="simplex")


@each_finish
def test_bounds_and_zeros_are_exact_after_a_finish(finish):
    problem, x = model()
    problem.solve(polish=finish)
    assert problem.solver_stats.finish == finish
    assert_array_equal(x.value[:7], ANSWER[:7])
    assert_allclose(x.value, ANSWER, atol=1e-5)


@each_finish
def test_the_history_and_the_table_show_the_handover(capsys, finish):
    problem, _ = model()
    problem.solve(polish=finish, record=True, verbose=True)
    history, stats, text = problem.history, problem.solver_stats, capsys.readouterr().out
    assert set(history.finishes) == {finish} and len(history.finishes) == len(history.polish.objective)
    assert len(history.objective) == stats.num_iters
    assert re.search(rf"^ *{stats.num_iters} .*\n *{finish} \d", text, re.MULTILINE)
    assert f"{stats.polish_iters} second-order steps" in text and f"The {NAMES[finish]} ended it" in text
    assert f"proved to be at least {stats.bound:.10g}" in text
    gaps = [float(gap) for gap in re.findall(rf"^ *{finish} \d+ +\S+ +(\d\S+)", text, re.MULTILINE)]
    assert gaps[-1] <= 1e-6 < gaps[0]


@each_finish
def test_the_bar_shows_the_handover(monkeypatch, finish):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "BAR_DELAY", 0.0)
    monkeypatch.setattr(progress, "BAR_INTERVAL", 0.0)
    model()[0].solve(polish=finish, progress=True)
    assert re.search(rf"iteration \d+, then {NAMES[finish]} step \d", sys.stderr.getvalue())


def test_the_explanation_lists_the_presolve():
    x, fixed = am.Variable(12), am.Variable()
    rules = [A @ x <= LIMITS + fixed - 2, 3 * A[:2] @ x <= 3 * LIMITS[:2] + 3 * fixed, fixed == 2, am.abs(x) <= 1]
    problem = am.Problem(am.Minimize(COSTS @ x + am.norm1(x)), rules)
    explanation = problem.explain()
    listed = str(explanation).partition("Presolve")[2]
    assert "fixed" in listed and all(line.split()[0] in listed for line in explanation.presolve)
    assert "Presolve" not in str(model()[0].explain())
    check_solves(problem)
    assert fixed.value == 2 and rules[2].dual_value == pytest.approx(MULTIPLIERS.sum(), rel=1e-4)


@pytest.mark.parametrize("stage", ["adaptive", "polish"])
def test_a_callback_that_raises_leaves_no_stale_status(stage):
    def fail(state):
        if state.stage == stage:
            raise ZeroDivisionError

    problem, _ = model()
    check_solves(problem)
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=fail, warm_start=False, polish="barrier")
    assert problem.status not in ("optimal", "optimal_inaccurate")
    check_solves(problem)


def before_each_factor(monkeypatch, action):
    prepare = Saddle.prepare

    def delayed(*arguments):
        action()
        return prepare(*arguments)

    monkeypatch.setattr(Saddle, "prepare", delayed)


def cut_short(monkeypatch, clock, how, factors):
    """Solve with room for so many factorizations. Returns the iterates that were shown too."""
    (problem, x), shown = model(), []

    def spend():
        clock.now += 1.0
        if how == "Ctrl-C" and clock.now > factors:
            raise KeyboardInterrupt

    ending = pytest.warns(UserWarning, match="time_limit") if how == "time" else pytest.raises(KeyboardInterrupt)
    with monkeypatch.context() as patch, ending:
        before_each_factor(patch, spend)
        limit = factors - 0.5 if how == "time" else None
        problem.solve(polish="barrier", time_limit=limit, callback=lambda state: shown.append(state[x]))
    assert (problem.status, problem.solver_stats.finish) == ("user_limit", "barrier")
    return problem, x, shown


@pytest.mark.parametrize("how", ["time", "Ctrl-C"])
def test_a_barrier_that_is_cut_short_late_keeps_its_progress(monkeypatch, clock, how):
    problem, x, shown = cut_short(monkeypatch, clock, how, 7)
    assert clock.now == (7 if how == "time" else 8)
    assert_allclose(x.value, shown[-1])
    assert problem.value == pytest.approx(OPTIMUM, rel=1e-2) and np.abs(x.value).max() <= 1
    check_solves(problem)


@pytest.mark.parametrize("how", ["time", "Ctrl-C"])
def test_a_barrier_that_is_cut_short_early_keeps_the_better_point_before_it(monkeypatch, clock, how):
    monkeypatch.setattr("adamodel.solvers.driver.WARM_UP", 200)
    problem, x, shown = cut_short(monkeypatch, clock, how, 2)
    assert np.abs(x.value - ANSWER).max() < 0.2 * np.abs(shown[-1] - ANSWER).max()


@pytest.mark.filterwarnings("ignore:The solve ended")
@pytest.mark.parametrize("limit, expected", [(0.5, 0), (4.5, 4)])
def test_no_step_starts_that_would_outlast_the_limit(monkeypatch, clock, limit, expected):
    def spend():
        clock.now += 1.0

    monkeypatch.setattr(Barrier, "_price", 1e6)
    monkeypatch.setattr(Barrier, "is_priced", True)
    before_each_factor(monkeypatch, spend)
    problem, _ = model()
    problem.solve(polish="barrier", time_limit=limit, max_iters=30)
    assert problem.status == "user_limit" and clock.now == expected


def test_the_estimate_of_a_norm_looks_at_the_clock(clock):
    def slowly(matrix):
        def product(v):
            clock.now += 1.0
            return matrix @ v

        return product

    wide = np.random.default_rng(0).normal(size=(400, 500))
    operator, x = LinearOperator(wide.shape, slowly(wide), slowly(wide.T), dtype=float), am.Variable(500)
    problem = am.Problem(am.Minimize(am.norm1(x)), [am.matmul(operator, x) == 1])
    with pytest.warns(UserWarning, match="time_limit"):
        problem.solve("adaPDM", plain=True, time_limit=60)
    assert problem.solver_stats.solve_time <= 64


def test_a_solve_that_passes_on_the_estimate_still_reports_its_bound():
    random = np.random.default_rng(0)
    A, x = random.standard_normal((20, 60)), am.Variable(60)
    problem = am.Problem(am.Minimize(random.random(60) @ x), [A @ x == A @ random.random(60), x >= 0, x <= 2])
    optimum = problem.solve()
    problem.solve(polish=False, tol=1e-4, warm_start=False)
    assert problem.status == "optimal" and optimum * (1 - 1e-3) < problem.solver_stats.bound <= optimum * (1 + 1e-6)
