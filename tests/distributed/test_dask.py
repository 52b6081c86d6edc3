"""Dask arrays as data: the same answers as in memory, with the blocks left where they are."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp

import adamodel as am
from adamodel.distributed import cluster, loss

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")
from dask.callbacks import Callback  # noqa: E402

M, N, CLASSES = 1200, 6, 3
_rng = np.random.default_rng(0)
MATRIX = _rng.standard_normal((M, N)) * (_rng.random((M, N)) < 0.5)
_scores = MATRIX @ _rng.standard_normal(N)
ARRAYS = {
    "b": _scores + 1 + _rng.standard_normal(M),
    "y": np.sign(_scores + _rng.logistic(size=M)),
    "w": _rng.random(M),
    "counts": _rng.poisson(np.exp(0.3 * _scores)),
    "Y": np.eye(CLASSES)[np.argmax(MATRIX[:, :CLASSES] + _rng.gumbel(size=(M, CLASSES)), axis=1)],
}
B, LABELS = ARRAYS["b"], ARRAYS["y"]


class Model:
    """Variables, and data in memory or on Dask."""

    def __init__(self, matrix=MATRIX, convert=lambda array: array):
        self.D = matrix
        self.x, self.c, self.X, self.C = (am.Variable(shape) for shape in (N, (), (N, CLASSES), CLASSES))
        vars(self).update({name: convert(array) for name, array in ARRAYS.items()})


def chunked(array, rows=400):
    return da.from_array(array, chunks=(rows, *array.shape[1:]))


def as_dask(matrix=MATRIX):
    return Model(chunked(matrix), lambda array: chunked(array, 500))


def multinomial(m):
    scores, ridge = m.D @ m.X + m.C, am.sum_squares(m.C) + am.sum_squares(m.X)
    return am.sum(am.log_sum_exp(scores, axis=1)) - am.sum(am.multiply(m.Y, scores)) + ridge


MODELS = {
    "lasso": lambda m: 0.5 * am.sum_squares(m.D @ m.x + m.c - m.b) + 200 * am.norm1(m.x),
    "data on the left": lambda m: am.mean(am.square(m.b - m.D @ m.x)),
    "squared norm": lambda m: am.norm(m.D @ m.x - m.b) ** 2 / M + am.indicator_box(m.x, -0.5, 0.5),
    "inner product": lambda m: (m.D @ m.x - m.b) @ (m.D @ m.x - m.b),
    "row weights": lambda m: m.w @ am.huber(m.D @ m.x - m.b, 0.7),
    "implicit sum": lambda m: m.w * am.square(m.D @ m.x - m.b) + 30 * am.abs(m.x),
    "divided": lambda m: am.sum_squares((m.D @ m.x - m.b) / (m.w + 1)),
    "logistic": lambda m: am.logistic(-am.multiply(m.y, m.D @ m.x + m.c)) + 5 * am.norm2(m.x),
    "labels": lambda m: am.mean(am.logistic_loss(m.D @ m.x, m.y > 0)) + 0.01 * am.norm1(m.x),
    "spelled out": lambda m: np.sum(np.log(1 + np.exp(-m.y * (m.D @ m.x)))),
    "probit": lambda m: -am.sum(am.log_normcdf(m.y * (m.D @ m.x))),
    "squared hinge": lambda m: am.square(am.pos(1 - m.y * (m.D @ m.x + m.c))) + am.sum_squares(m.x),
    "squared hinge_loss": lambda m: am.sum(am.hinge_loss(m.D @ m.x, m.y) ** 2),
    "poisson": lambda m: am.sum(am.exp(m.D @ m.x + m.c)) - m.counts @ (m.D @ m.x + m.c),
    "poisson from the left": lambda m: am.sum(am.exp(m.D @ m.x)) - m.counts @ m.D @ m.x,
    "poisson by rows": lambda m: am.sum(am.exp(m.D @ m.x + m.c) - 1e5 * m.counts * (m.D @ m.x + m.c)),
    "vdot": lambda m: am.vdot(m.w, am.logistic(m.D @ m.x)) - am.vdot(m.y > 0, m.D @ m.x) / 2,
    "linear only": lambda m: m.y @ (m.D @ m.x - m.b) + am.indicator_ball(m.x),
    "nested": lambda m: am.sum(am.exp(0.05 * am.huber(m.D @ m.x - m.b))),
    "affine inside": lambda m: am.sum_squares(m.D @ (2 * am.cumsum(m.x) - 1) + m.x[0] - m.b),
    "two data sets": lambda m: am.sum_squares(m.D[:900] @ m.x - m.b[:900]) + am.huber(m.D[900:] @ m.x - m.y[900:]),
    "several targets": lambda m: am.sum_squares(m.D @ m.X - m.Y) + 50 * am.mixed_norm(m.X, 2, 1),
    "multinomial": multinomial,
}


def assert_same_answer(build, model, reference=None, constraints=lambda m: []):
    problems = [am.Problem(am.Minimize(build(m)), constraints(m)) for m in (model, reference or Model())]
    problems[0].solve()
    problems[1].solve(tol=1e-8)
    assert [problem.status for problem in problems] == ["optimal"] * 2
    assert problems[0].value == pytest.approx(problems[1].value, rel=1e-6)
    for found, expected in zip(*(problem.variables() for problem in problems), strict=True):
        assert np.allclose(found.value, expected.value, rtol=1e-3, atol=1e-4 * np.abs(expected.value).max())
    return problems


@pytest.fixture
def passes(monkeypatch):
    """The functions that have been run over all blocks."""
    made, reduce = [], cluster.Blocks.reduce
    monkeypatch.setattr(cluster.Blocks, "reduce", lambda self, f, combine: made.append(f) or reduce(self, f, combine))
    return made


@pytest.mark.parametrize("name", MODELS)
def test_the_answer_is_that_in_memory(name):
    problem, _ = assert_same_answer(MODELS[name], as_dask())
    assert problem.objective.value == pytest.approx(problem.value, rel=1e-9) or "indicator" in str(problem)


@pytest.mark.parametrize(
    "matrix",
    [
        lambda: chunked(MATRIX).map_blocks(sp.csr_matrix),
        lambda: chunked(MATRIX).map_blocks(sp.coo_array),
        lambda: da.from_array(MATRIX, chunks=(700, 2)),
        lambda: da.from_array(MATRIX, chunks=(700, 4)).map_blocks(sp.csr_matrix),
        lambda: da.from_array(MATRIX, chunks=((1, 0, M - 1), N)),
        lambda: chunked(MATRIX, 30),
    ],
    ids=["csr", "coo", "column chunks", "sparse column chunks", "empty block", "many blocks"],
)
def test_any_blocks_go_with_targets_in_memory(matrix):
    assert_same_answer(MODELS["lasso"], Model(matrix()))


def test_small_integers_do_not_wrap_around():
    matrix = np.random.default_rng(1).integers(0, 256, (M, N), dtype=np.uint8)
    assert_same_answer(MODELS["data on the left"], as_dask(matrix), Model(matrix))


def test_constraints_in_memory_and_their_duals():
    def constraints(m):
        return [am.sum(m.x) == 1, m.x[:3] - m.x[3:] <= -0.2, am.norm(m.x) <= 1]

    found, expected = assert_same_answer(MODELS["labels"], as_dask(), constraints=constraints)
    for ours, theirs in zip(found.constraints, expected.constraints, strict=True):
        assert np.allclose(ours.dual_value, theirs.dual_value, atol=1e-4)


def test_infeasible_constraints_and_maximizing():
    m = as_dask()
    objective = am.Maximize(-am.sum_squares(m.D @ m.x - m.b))
    assert objective.solve() == pytest.approx(-np.linalg.lstsq(MATRIX, B, rcond=None)[1][0], rel=1e-6)
    problem = am.Problem(objective, [m.x[0] + m.x[1] >= 1, m.x[0] + m.x[1] + m.x[2] <= 0, m.x[2] >= 0])
    problem.solve()
    assert problem.status == "infeasible"


@pytest.mark.parametrize(("target_unit", "factor"), [(1e-7, 1.0), (1e8, 1e-9), (1.0, 1e12)])
def test_units_do_not_matter(target_unit, factor):
    def solved(columns, unit, weight):
        x = am.Variable(N)
        problem = am.Problem(am.Minimize(weight * am.sum_squares(chunked(MATRIX * columns) @ x - unit * B)))
        problem.solve()
        assert problem.status == "optimal"
        return x.value * columns / unit, problem.solver_stats.num_iters

    x, iterations = solved(np.logspace(-6, 6, N), target_unit, factor)
    assert np.allclose(x, np.linalg.lstsq(MATRIX, B, rcond=None)[0], atol=1e-6)
    assert iterations <= solved(1.0, 1.0, 1.0)[1] + 5


@pytest.mark.parametrize("name", ["lasso", "logistic", "multinomial"])
def test_the_polish_copes_with_nearly_parallel_columns(name):
    problem, _ = assert_same_answer(MODELS[name], as_dask(MATRIX + 30), Model(MATRIX + 30))
    assert problem.solver_stats.num_iters < 500


@pytest.mark.parametrize("name", sorted(set(MODELS) - {"linear only"}))
def test_derivatives_match_differences(name):
    problem = am.Problem(am.Minimize(MODELS[name](as_dask())))
    block = problem._canonical().split.f.losses.blocks[0]
    oracle, rng, step = block.oracle, np.random.default_rng(2), 1e-6
    point, directions = 0.3 * rng.standard_normal(block.shape), rng.standard_normal((18, *block.shape))
    after, before = point + step * directions[-1], point - step * directions[-1]
    slope = (oracle.value(after) - oracle.value(before)).item() / (2 * step)
    assert np.vdot(oracle.gradient(point), directions[-1]) == pytest.approx(slope, rel=1e-5)
    bend = (oracle.gradient(after) - oracle.gradient(before)) / (2 * step)
    assert np.allclose(oracle.hessian(point).apply(directions)[-1], bend, rtol=1e-4, atol=1e-7)


def test_an_unbounded_model_is_never_optimal():
    m = as_dask()
    problem = am.Problem(am.Minimize(am.sum(am.exp(m.D @ m.x + m.c)) + m.c))
    with pytest.warns(UserWarning, match="user_limit"):
        problem.solve(max_iters=1000)


def test_a_limit_with_an_indicator_gives_the_value_at_the_last_point():
    m = as_dask()
    with pytest.warns(UserWarning, match="max_iters"):
        value = am.Minimize(MODELS["squared norm"](m)).solve(max_iters=2)
    assert value == pytest.approx(np.mean((MATRIX @ m.x.value - B) ** 2))


def tree_sum(count):
    """The blocks in the order in which the tree combines them."""
    blocks = cluster.Blocks([da.from_array(np.arange(count), chunks=1)])
    return blocks.reduce(np.ndarray.tolist, lambda parts: sum(parts, []))


def test_the_reduction_tree_takes_each_block_once_for_any_count(monkeypatch):
    monkeypatch.setattr(cluster, "FAN_IN", 3)  # so that few blocks make trees of up to four levels
    with dask.config.set(scheduler="synchronous"):
        for count in range(1, 100):
            assert tree_sum(count) == list(range(count))


@pytest.mark.parametrize("count", [16, 17, 256, 257, 497, 512, 768, 1024])
def test_the_reduction_tree_at_its_own_width(count):
    with dask.config.set(scheduler="synchronous"):
        assert tree_sum(count) == list(range(count))


def test_a_zero_column():
    matrix = MATRIX * (np.arange(N) > 0)
    assert_same_answer(MODELS["lasso"], as_dask(matrix), Model(matrix))


def test_parameters_and_solving_again(passes):
    penalty, weight, threshold = (am.Parameter(nonneg=True, value=1.0) for _ in range(3))
    targets = am.Parameter(M, value=B)

    def problem_for(matrix):
        x = am.Variable(N)
        return am.Problem(am.Minimize(weight * am.huber(matrix @ x - targets, threshold) + penalty * am.norm1(x)))

    ours, theirs = problem_for(chunked(MATRIX)), problem_for(MATRIX)
    ours.solve()
    for parameter, value in ((penalty, 90.0), (weight, 3.0), (threshold, 0.2), (targets, LABELS), (weight, 0.0)):
        parameter.value = value
        passes.clear()
        assert ours.solve() == pytest.approx(theirs.solve(), rel=2e-6, abs=1e-9)
        assert ours.status == "optimal"
        surveys = sum(getattr(function, "__name__", "") == "survey" for function in passes)
        assert surveys == (parameter is not penalty)


def test_targets_that_are_written_to_are_sent_again():
    targets, x = B.copy(), am.Variable(N)
    problem = am.Problem(am.Minimize(am.sum_squares(chunked(MATRIX) @ x - targets)))
    first = problem.solve()
    targets *= 3
    assert problem.solve() == pytest.approx(9 * first, rel=1e-6)


def test_an_iteration_is_one_pass_and_the_source_is_read_once(passes):
    reads, seen = [], []
    m = Model(chunked(MATRIX).map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0))))
    problem = am.Problem(am.Minimize(MODELS["poisson"](m)))
    problem.solve(polish=False, record=True, callback=lambda state: seen.append((len(passes), state.objective)))
    assert len(seen) > 10
    assert set(np.diff([count for count, _ in seen])) == {1}
    assert len(reads) == 3


def test_printing_computes_nothing_and_explain_names_the_terms():
    m, runs = as_dask(), []
    with Callback(start=runs.append):
        problem = am.Problem(am.Minimize(am.logistic_loss(m.D @ m.x, m.y) + am.norm1(m.x)))
        assert "<1200x6 dask>" in str(problem)
        assert "dask" in problem._repr_latex_()
    assert not runs
    explanation = problem.explain()
    assert [term.term for term in explanation.f] == [f"sum(logistic_loss(<1200x6 dask> @ {m.x}, <1200 dask>))"]
    assert explanation.method == "adaPGM"
    assert "one pass" in explanation._repr_html_()


def test_values_of_sums_and_of_rows():
    m = as_dask()
    error = am.sqrt(am.mean(am.abs(m.D @ m.x - m.b)))
    assert error.value is None
    m.x.value = np.ones(N)
    assert error.value == pytest.approx(np.abs(MATRIX.sum(axis=1) - B).mean() ** 0.5)
    with pytest.raises(ValueError, match="gathered in memory"):
        _ = (m.D @ m.x).value


def test_a_problem_survives_pickle_and_deepcopy():
    problem = am.Problem(am.Minimize(MODELS["lasso"](as_dask())))
    value = problem.solve()
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert twin.solve(warm_start=False) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda m: (am.norm1(m.D @ m.x - m.b), []), "not smooth"),
        (lambda m: (am.hinge_loss(m.D @ m.x, m.y), []), "not smooth"),
        (lambda m: (-am.log(m.D @ m.x + 9), []), "not smooth and finite"),
        (lambda m: (am.norm(m.D @ m.x - m.b), []), "not smooth"),
        (lambda m: (am.log_sum_exp(m.D @ m.x), []), "not a sum over the rows"),
        (lambda m: (am.norm(m.D @ m.x - m.b) ** 3, []), "not a sum over the rows"),
        (lambda m: (am.sum_squares(m.x), [m.D @ m.x <= m.b]), "constraint"),
        (lambda m: (am.sum_squares(am.Variable(M, bounds=[m.b, None])), []), "bound"),
        (lambda m: (am.sum_squares(m.D @ m.x - am.Variable(M)), []), "unknown entry for each row"),
        (lambda m: (am.sum_squares(m.x @ m.D.T), []), "on the left"),
        (lambda m: (am.sum_squares((m.D @ m.x)[::-1]), []), "cannot be computed"),
        (lambda m: (am.sum_squares(am.cumsum(m.D @ m.x)), []), "cannot be computed"),
        (lambda m: (am.sum(am.log_sum_exp(m.D @ m.X, axis=0)), []), "shape"),
        (lambda m: (am.exp(abs(m.D) @ am.square(m.x)), []), "not affine"),
    ],
)
def test_other_uses_are_refused_with_what_is_covered(build, cause):
    objective, constraints = build(as_dask())
    with pytest.raises(ValueError, match=f"{cause}.*smooth losses"):
        am.Problem(am.Minimize(objective), constraints).solve()


def spoiled(array, value):
    array = array.copy()
    array[-1] = value
    return chunked(array)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: am.square(spoiled(MATRIX, np.nan) @ m.x), "NaN at index"),
        (lambda m: am.square(m.D @ m.x - spoiled(B, np.inf)), "infinite entry"),
        (lambda m: am.square(m.D @ m.x / spoiled(B, 0)), "division by zero"),
        (lambda m: am.logistic_loss(m.D @ m.x, (m.y > 0) + 1), "found 1, 2"),
        (lambda m: am.logistic_loss(m.D @ m.x, chunked(np.repeat([-1, 1, 0], 400))), "found -1, 0, 1"),
        (lambda m: am.logistic_loss(m.D @ m.x, m.y.astype(str)), "which class"),
        (lambda m: am.square(m.D.astype(complex) @ m.x), "real numbers"),
        (lambda m: am.square(m.D[m.D[:, 0] > 0] @ m.x), "compute_chunk_sizes"),
        (lambda m: am.square(m.D @ m.x - m.b[:, None]), "seldom meant"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        am.Minimize(build(as_dask())).solve()


def test_negative_row_weights_are_not_convex():
    m = as_dask()
    with pytest.raises(am.DCPError, match="both signs"):
        am.Minimize(m.b @ am.square(m.D @ m.x)).solve()


def test_dask_is_imported_only_when_needed(monkeypatch):
    subprocess.run([sys.executable, "-c", "import sys, adamodel; sys.exit('dask' in sys.modules)"], check=True)
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[dask\]"'):
        cluster.dask_array()


def test_a_problem_outlives_its_client():
    problem = am.Problem(am.Minimize(MODELS["lasso"](as_dask())))
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "threads_per_worker": 1}
    with distributed.LocalCluster(**options) as local, distributed.Client(local):
        value = problem.solve()
    assert problem.solve(warm_start=False) == pytest.approx(value, rel=1e-12)


class TestOnACluster:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 2, "threads_per_worker": 1}
        with distributed.LocalCluster(**options) as local, distributed.Client(local) as client:
            yield client

    @pytest.mark.parametrize("name", ["labels", "multinomial"])
    def test_the_answer_is_that_in_memory(self, client, name):
        assert_same_answer(MODELS[name], as_dask())

    def test_only_vectors_of_the_size_of_x_travel(self, client, monkeypatch):
        rows, x = 40_000, am.Variable(N)
        matrix = da.random.default_rng(0).standard_normal((rows, N), chunks=(10_000, N)).map_blocks(sp.csr_matrix)
        labels, weights = da.arange(rows, chunks=15_000) % 3 == 0, np.linspace(0, 1, rows)
        sent, received, send, gather = [], [], client._send_to_scheduler, client.gather

        def recording_send(message):
            if message["op"] == "update-graph":
                sent.append(sum(memoryview(frame).nbytes for frame in distributed.protocol.dumps(message)))
            send(message)

        def recording_gather(*args, **options):
            results = gather(*args, **options)
            received.extend(len(pickle.dumps(result)) for result in results)
            return results

        monkeypatch.setattr(client, "_send_to_scheduler", recording_send)
        monkeypatch.setattr(client, "gather", recording_gather)
        problem = am.Problem(am.Minimize(weights @ am.logistic_loss(matrix @ x, labels) + am.norm1(x)))
        problem.solve()
        assert str(problem.explain())
        assert am.sum_squares(matrix @ x - labels).value > 0
        assert problem.status == "optimal"
        assert len(received) > problem.solver_stats.num_iters
        assert max(received) < 300 + 8 * N * loss.MOST_DIRECTIONS
        assert sum(size > 40_000 for size in sent) == 1  # the weights, once; one block of a vector has 80,000 bytes

    def test_an_interrupt_and_a_time_limit_leave_it_usable(self, client):
        m, reference = as_dask(), Model()
        problem = am.Problem(am.Minimize(MODELS["poisson"](m)))

        def interrupt_soon(state):
            if state.iteration == 2:  # the signal most likely arrives while a pass is under way
                threading.Timer(0.005, os.kill, (os.getpid(), signal.SIGINT)).start()

        with pytest.raises(KeyboardInterrupt):
            problem.solve(callback=interrupt_soon)
        assert problem.status == "user_limit"
        assert np.isfinite(m.x.value).all()
        with pytest.warns(UserWarning, match="time_limit"):
            problem.solve(time_limit=1e-6)
        assert problem.solve() == pytest.approx(am.Minimize(MODELS["poisson"](reference)).solve(), rel=1e-6)

    def test_a_worker_killed_mid_solve(self, client, monkeypatch):
        monkeypatch.setattr(cluster, "FAN_IN", 3)  # so that partial sums lie on the workers too
        m, killed = Model(chunked(MATRIX, 200)), []
        problem = am.Problem(am.Minimize(MODELS["logistic"](m)))

        def kill_the_fullest_worker(state):
            if state.iteration == 3:
                held = client.has_what()
                address = max(held, key=lambda worker: len(held[worker]))
                killed.extend([address, *held[address]])
                os.kill(client.run(os.getpid, workers=[address])[address], getattr(signal, "SIGKILL", signal.SIGTERM))

        problem.solve(callback=kill_the_fullest_worker)
        assert len(killed) > 1
        assert killed[0] not in client.nthreads()
        assert problem.status == "optimal"
        assert problem.value == pytest.approx(am.Minimize(MODELS["logistic"](Model())).solve(), rel=1e-6)
