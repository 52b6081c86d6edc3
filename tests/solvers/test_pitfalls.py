"""Traps that users of other tools have fallen into, at solve time."""

import copy
import gc
import multiprocessing
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator

import adamodel as am
from adamodel.solvers import monitor

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(60, 10)), RANDOM.normal(size=60)
MODELS = {
    "lasso": lambda x: (am.sum_squares(A @ x - B) + 5 * am.norm1(x), []),
    "logistic": lambda x: (am.logistic(A @ x) + am.norm1(x) + am.indicator_box(x), []),
    "deviations": lambda x: (am.norm1(A @ x - B), []),
    "linear": lambda x: (B[:10] @ x, [A @ x <= 1 + B**2]),
    "nested": lambda x: (am.exp(am.norm(A @ x - B) / 10), [am.norm1(x) <= 0.5, x[0] + x[1] == 0.1]),
}


def build(name):
    x = am.Variable(10, name="x")
    cost, constraints = MODELS[name](x)
    return am.Problem(am.Minimize(cost), constraints), x


def work(problem):
    return problem.solver_stats.num_iters + problem.solver_stats.polish_iters


@pytest.mark.parametrize("name", MODELS)
def test_starting_at_the_optimum_is_nearly_free(name):
    cold, x = build(name)
    cold.solve()
    warm, start = build(name)
    start.value = x.value
    assert warm.solve() == pytest.approx(cold.value, rel=1e-6)
    assert warm.solver_stats.num_iters <= 4
    assert work(warm) <= (2 if name in ("lasso", "logistic") else 12)  # only the multipliers are left to find
    assert work(warm) < work(cold)


@pytest.mark.parametrize("name", MODELS)
def test_a_poor_start_does_no_harm(name):
    cold, _ = build(name)
    warm, x = build(name)
    x.value = 1e4 * B[:10]
    assert warm.solve() == pytest.approx(cold.solve(), rel=1e-6)
    assert warm.status == "optimal"


def labelled(noise, extra_column=None):
    labels = np.sign(A @ np.arange(1, 11) + noise * B)
    data = A if extra_column is None else np.column_stack([A, extra_column(labels)])
    w = am.Variable(data.shape[1])
    return am.logistic_loss(data @ w, labels), w


@pytest.mark.parametrize("polish", [True, False])
def test_separable_data_warns(polish):
    with pytest.warns(UserWarning, match="not attained"):
        assert am.Minimize(labelled(0)[0]).solve(polish=polish) < 1e-6


def test_partly_separable_data_warns():
    loss, _ = labelled(100, lambda labels: (labels > 0) & (np.arange(60) < 10))
    with pytest.warns(UserWarning, match="not attained"):
        am.Minimize(loss).solve()


def test_attained_minima_do_not_warn():
    (separable, w), (overlapping, _) = labelled(0), labelled(30)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for cost in (separable + 1e-3 * am.norm1(w), separable + 1e-6 * am.sum_squares(w), overlapping):
            assert am.Minimize(cost).solve() > 0


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_copies_solve_on_their_own(clone, solved):
    problem, x = build("nested")
    if solved:
        problem.solve()
    before, twin = x.value, clone(problem)
    assert twin.status == problem.status
    value = twin.solve()
    assert x.value is before
    assert value == pytest.approx(problem.solve(), rel=1e-6)
    assert twin.var_dict["x"].value == pytest.approx(x.value, abs=1e-4)


def test_a_process_pool_solves_problems():
    problems = [build(name)[0] for name in MODELS]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        values = list(pool.map(am.Problem.solve, problems))
    assert values == pytest.approx([problem.solve() for problem in problems], rel=1e-9)


def test_threads_give_the_very_same_answers():
    def answer(name):
        problem, x = build(name)
        return problem.solve(), x.value.tobytes(), work(problem)

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, 3 * list(MODELS))) == 3 * [answer(name) for name in MODELS]
    assert gc.isenabled()


@pytest.mark.parametrize("name", MODELS)
def test_global_state_and_data_are_left_alone(name):
    state, data = pickle.dumps(np.random.get_state()), A.copy()
    with np.errstate(all="raise"):
        problem, _ = build(name)
        problem.solve()
        assert set(np.geterr().values()) == {"raise"}
    assert problem.status == "optimal"
    assert pickle.dumps(np.random.get_state()) == state
    assert np.array_equal(A, data)


@pytest.mark.parametrize("stage", ["adaptive", "polish"])
def test_ctrl_c_keeps_the_last_point(stage):
    problem, x = build("deviations")
    seen = []

    def interrupt(state):
        seen.append(state[x])
        if state.stage == stage and len(seen) > 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert problem.status == "user_limit"
    assert np.array_equal(x.value, seen[-1])
    assert problem.solve() == pytest.approx(build("deviations")[0].solve(), rel=1e-6)


def test_the_time_limit_holds_at_every_stage(monkeypatch):
    """On a clock that moves one second each time it is read."""
    optimum, stages = build("nested")[0].solve(), set()
    for limit in range(1, 400, 7):
        clock = count()
        monkeypatch.setattr(monitor, "perf_counter", lambda clock=clock: next(clock))
        problem, _ = build("nested")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            problem.solve(time_limit=limit)
        if problem.status == "optimal":
            break
        assert problem.status == "user_limit" and "time_limit" in str(caught[0].message)
        assert next(clock) <= limit + 6
        stages.add((problem.solver_stats.num_iters > 0, problem.solver_stats.polish_iters > 0))
        assert problem.solve() == pytest.approx(optimum, rel=1e-6)
    assert stages == {(False, False), (True, False), (True, True)}


def test_running_out_of_iterations_warns_and_keeps_the_point():
    problem, x = build("deviations")
    with pytest.warns(UserWarning, match="max_iters"):
        value = problem.solve(max_iters=5)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 5)
    assert value == pytest.approx(np.abs(A @ x.value - B).sum())


def test_a_solve_inside_its_own_callback_is_refused():
    problem, _ = build("lasso")
    with pytest.raises(RuntimeError, match="already being solved"):
        problem.solve(callback=lambda state: problem.solve())
    problem.solve(callback=lambda state: problem.explain(plain=True))
    assert problem.status == "optimal"


def test_empty_and_constant_models():
    empty, x = am.Variable(0), am.Variable(2)
    problem = am.Problem(am.Minimize(am.sum_squares(x - 1) + am.norm1(empty) + am.sum(empty)), [empty >= 1, x <= 0])
    assert problem.solve() == pytest.approx(2)
    assert empty.value.shape == problem.constraints[0].dual_value.shape == (0,)
    assert am.Minimize(am.sum_squares(empty)).solve() == 0
    assert am.Maximize(3).solve() == 3
    assert am.Problem(am.Minimize(3), [am.Constant(0.1) + 0.2 == 0.3]).solve() == 3
    assert am.Problem(am.Minimize(3), [am.Constant(1) <= 0]).solve() == np.inf


def test_a_variable_that_only_constraints_hold():
    x, y = am.Variable(), am.Variable(3)
    assert am.Problem(am.Minimize(x), [x >= am.sum(y), y >= 1, am.norm(y) <= 5]).solve() == pytest.approx(3)
    assert y.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("functions", "error", "words"),
    [
        ({}, ValueError, "no adjoint"),
        ({"rmatvec": lambda y: 2 * A.T @ y}, ValueError, "not the adjoint"),
        ({"rmatvec": lambda y: np.nan * A.T @ y}, am.SolverError, "rmatvec .* NaN"),
    ],
)
def test_a_faulty_operator_is_named(functions, error, words):
    operator, x = LinearOperator(A.shape, matvec=lambda x: A @ x, dtype=float, **functions), am.Variable(10)
    with pytest.raises(error, match=words):
        am.Minimize(am.sum_squares(operator @ x - B)).solve()


def test_a_model_too_large_for_memory_is_refused():
    x = am.Variable((1_000_000, 1))
    with pytest.raises(MemoryError, match=r"\(1000000, 1000000\).*broadcasting"):
        am.Minimize(am.sum_squares(x - x.T)).solve()


def test_depth_has_no_limit():
    x = am.Variable()
    chain = nest = x
    for _ in range(3000):
        chain = 1.0001 * chain - 0.001
    for _ in range(1100):
        nest = am.pos(nest) / 2 if nest is x else am.maximum(nest, -1)
    problem = pickle.loads(pickle.dumps(am.Problem(am.Minimize(am.square(chain) + 0 * nest))))
    assert problem.solve() == pytest.approx(0, abs=1e-8)


def test_a_long_chain_of_big_products():
    """Each state is used twice, so following the products without sharing would take exponential time."""
    step, x = RANDOM.normal(size=(110, 110)) / 300, am.Variable(110)
    state, whole = x, np.eye(110)
    for _ in range(25):
        state, whole = state + step @ state, whole + step @ whole
    assert am.Problem(am.Minimize(am.sum_squares(x)), [state == 1]).solve() == pytest.approx(
        np.sum(np.linalg.solve(whole, np.ones(110)) ** 2), rel=1e-6
    )
