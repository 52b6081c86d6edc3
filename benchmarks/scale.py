"""Sizes and re-solves: each figure is a ratio of two measurements of one run.

python benchmarks/scale.py [path] [simplex] [sparse_logistic] [deblurring] [iteration] [low_rank] [loop] [imports]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy import fft
from scipy.sparse.linalg import LinearOperator
from scipy.special import expit

import adamodel as am


def timed(function, repeats=1):
    """The last result and the best time."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def extra_bytes(function):
    """The peak of what NumPy, SciPy and Python allocate during the call. Tracing is slow, so time another call."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def solved(objective, constraints=(), **options):
    problem = am.Problem(objective, constraints)
    problem.solve(**options)
    assert problem.status == am.OPTIMAL, problem.message
    return problem


def path():
    """50 lasso problems on 200 x 500 data, through one Parameter."""
    import cvxpy

    random = np.random.default_rng(0)
    data = random.standard_normal((200, 500))
    target = data[:, :20] @ random.standard_normal(20) + 0.5 * random.standard_normal(200)
    weights = np.abs(data.T @ target).max() * np.logspace(0, -2, 50)

    def walk(cp, **options):
        x, weight = cp.Variable(500), cp.Parameter(nonneg=True)
        problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(data @ x - target) + weight * cp.norm1(x)))
        return np.array([problem.solve(**options) for weight.value in weights])  # noqa: B020

    ours, our_time = timed(lambda: walk(am), 3)
    back_ends = {"CLARABEL": {}, "OSQP": {}, "SCS": {"eps": 1e-6}, "HIGHS": {}}
    runs = {name: timed(lambda: walk(cvxpy, solver=name, **options)) for name, options in back_ends.items()}  # noqa: B023
    assert np.all(ours <= runs["CLARABEL"][0] * (1 + 1e-6))
    seconds, name = min((seconds, name) for name, (values, seconds) in runs.items() if np.allclose(values, ours, 1e-5))
    return f"{seconds / our_time:.0f}x CVXPY with {name} ({our_time:.2f} s against {seconds:.2f} s)"


def simplex():
    """Least squares on a simplex with 1,000,000 x 100 dense data."""
    random = np.random.default_rng(0)
    data = random.standard_normal((1_000_000, 100))
    target = data @ random.dirichlet(np.full(100, 0.1)) + random.standard_normal(len(data))
    x = am.Variable(100)

    def solve():
        return solved(am.Minimize(am.sum_squares(data @ x - target)), [x >= 0, am.sum(x) == 1], warm_start=False)

    problem, seconds = timed(solve)
    gradient = 2 * data.T @ (data @ x.value - target)
    assert gradient @ x.value - gradient.min() <= 1e-6 * problem.value  # the Frank-Wolfe gap
    return f"{extra_bytes(solve) / data.nbytes:.2f}x the data in extra memory ({seconds:.1f} s)"


def sparse_logistic():
    """l1 logistic regression on 1,000,000 x 100,000 sparse data with 2e7 nonzeros."""
    from sklearn.linear_model import LogisticRegression

    random, rows, columns, per_row = np.random.default_rng(0), 1_000_000, 100_000, 20
    bands = columns // per_row  # one entry in each band of columns, so that none repeats
    places = (random.integers(bands, size=(rows, per_row)) + bands * np.arange(per_row)).astype(np.int32)
    starts = per_row * np.arange(rows + 1, dtype=np.int32)
    data = sp.csr_array((random.standard_normal(places.size), places.ravel(), starts), shape=(rows, columns))
    truth = random.standard_normal(columns) * (random.random(columns) < 0.05)
    labels = np.where(random.random(rows) < expit(data @ truth), 1.0, -1.0)
    weight = 0.1 * np.abs(data.T @ labels).max() / 2

    def solve():
        x = am.Variable(columns)
        return solved(am.Minimize(am.logistic_loss(data @ x, labels) + weight * am.norm1(x)))

    def liblinear(tol):
        model = LogisticRegression(
            C=1 / weight, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tol, random_state=0
        )
        return model.fit(data, labels).coef_.ravel()

    problem, seconds = timed(solve)
    for tol in (1e-3, 1e-4, 1e-5, 1e-6):  # its loosest tolerance that is as accurate
        theirs, their_seconds = timed(lambda: liblinear(tol))  # noqa: B023
        value = np.logaddexp(0, -labels * (data @ theirs)).sum() + weight * np.abs(theirs).sum()
        assert problem.value <= value * (1 + 1e-6)
        if value <= problem.value * (1 + 1e-6):
            break
    size = data.data.nbytes + data.indices.nbytes + data.indptr.nbytes
    return (
        f"{seconds / their_seconds:.2f}x liblinear's time ({seconds:.1f} s against {their_seconds:.1f} s), "
        f"{extra_bytes(solve) / size:.2f}x the data in extra memory"
    )


def deblurring():
    """Total-variation deblurring through an FFT LinearOperator, to 1e-4."""

    def solve(side):
        random, grid = np.random.default_rng(0), np.indices((side, side)) / side
        image = sum(level * (np.abs(grid - random.random((2, 1, 1))).max(axis=0) < 0.2) for level in random.random(8))
        response = np.exp(-2 * (2 * np.pi) ** 2 * np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2))

        def blur(pixels):
            return fft.irfft2(response * fft.rfft2(pixels.reshape(side, side)), (side, side)).ravel()

        operator = LinearOperator((side * side, side * side), matvec=blur, rmatvec=blur, dtype=float)
        seen, U = blur(image) + 0.02 * random.standard_normal(side * side), am.Variable((side, side))
        fit = 0.5 * am.sum_squares(operator @ am.vec(U, order="C") - seen)
        return solved(am.Minimize(fit + 0.01 * am.tv(U)), tol=1e-4, time_limit=600)

    problem, seconds = timed(lambda: solve(512))
    small, large = (extra_bytes(lambda: solve(side)) / side**2 for side in (256, 512))  # noqa: B023
    iterations = problem.solver_stats.num_iters
    return (
        f"{large:.0f} bytes a pixel at 512 x 512, {small:.0f} at 256 x 256 ({seconds:.1f} s, {iterations} iterations)"
    )


def iteration():
    """Sparse programs too large to factor, to 1e-4: the whole solve per iteration, beside A @ x and A.T @ y."""
    random = np.random.default_rng(0)

    def scattered(rows, columns, per_row, values):
        places = np.arange(rows).repeat(per_row), random.integers(columns, size=rows * per_row)
        return sp.csr_array((values(rows * per_row), places), shape=(rows, columns))

    def flow():
        A = scattered(150_000, 30_000, 2, lambda count: np.resize([1.0, -1.0], count)).T.tocsr()
        x, cost, supply = am.Variable(A.shape[1]), random.random(A.shape[1]), A @ random.random(A.shape[1])
        return A, [cost, supply], lambda: (am.Minimize(cost @ x), [A @ x == supply, x >= 0, x <= 2])

    def quadratic_flow():
        A, vectors, _ = flow()
        x = am.Variable(A.shape[1])
        return A, vectors, lambda: (am.Minimize((1 + vectors[0]) @ am.square(x)), [A @ x == vectors[1], x >= 0, x <= 1])

    def cover():
        A = scattered(20_000, 60_000, 25, np.ones)
        x, cost = am.Variable(A.shape[1]), random.uniform(1, 10, A.shape[1])
        return A, [cost], lambda: (am.Minimize(cost @ x), [A @ x >= 1, x >= 0])

    def deviations():
        A = scattered(50_000, 10_000, 8, random.standard_normal)
        x, seen = am.Variable(A.shape[1]), A @ random.standard_normal(A.shape[1]) + random.standard_t(2, A.shape[0])
        return A, [seen], lambda: (am.Minimize(am.norm1(A @ x - seen)), [])

    def measure(A, vectors, model):
        def solve():
            return solved(*model(), tol=1e-4, polish=False, warm_start=False)

        (problem, seconds), x = timed(solve), np.ones(A.shape[1])
        products, count = timed(lambda: A.T @ (A @ x), 50)[1], problem.solver_stats.num_iters
        size = sum(part.nbytes for part in (A.data, A.indices, A.indptr, *vectors))
        return (
            f"{seconds / count / products:.2f}x its products ({count} iterations, {seconds:.1f} s), "
            f"{extra_bytes(solve) / size:.1f}x the data in extra memory"
        )

    return "".join(f"\n  {kind.__name__:14} {measure(*kind())}" for kind in (flow, quadratic_flow, cover, deviations))


def low_rank():
    """Robust PCA of a 400 x 400 matrix of rank 5, with and without following the leading singular vectors."""
    from adamodel.solvers.methods import following

    random, L = np.random.default_rng(0), am.Variable((400, 400))
    seen = random.standard_normal((400, 5)) @ random.standard_normal((5, 400))
    seen += 10 * random.standard_normal(L.shape) * (random.random(L.shape) < 0.05)

    def solve():
        return solved(am.Minimize(am.normNuc(L) + am.sum(am.abs(seen - L)) / 20), warm_start=False)

    partly, seconds = timed(solve)
    with mock.patch.object(following, "LEAST_SIDE", np.inf):
        wholly, full = timed(solve)
    assert abs(partly.value - wholly.value) <= 2e-6 * wholly.value
    counts = partly.solver_stats.num_iters, wholly.solver_stats.num_iters
    return (
        f"{full / seconds:.1f}x full decompositions ({seconds:.1f} s against {full:.1f} s), "
        f"{full / seconds * counts[0] / counts[1]:.1f}x in each iteration ({counts[0]} against {counts[1]})"
    )


def loop():
    """A model of n terms and n constraints, built in a Python loop."""

    def solve(count):
        targets, x = np.random.default_rng(0).standard_normal(count), am.Variable(count + 1)
        cost, constraints = 0, []
        for i in range(count):
            cost += am.square(x[i] - targets[i])
            constraints.append(x[i] + x[i + 1] <= 1)
        return solved(am.Minimize(cost), constraints)

    # Ten small models to one large, in turn, so that both meet the same noise and their share of garbage collections.
    runs = [
        (timed(lambda: [solve(1000).value for _ in range(10)])[1], timed(lambda: solve(10_000))[1]) for _ in range(5)
    ]
    small, large = np.median(runs, axis=0) / (10, 1)
    return f"10,000 take {large / small:.1f}x the time of 1,000 ({large:.2f} s against {small:.3f} s)"


def imports():
    """`import adamodel` beside the SciPy parts that it loads."""

    def seconds(modules, folder):
        program = f"import time; start = time.perf_counter(); import {modules}; print(time.perf_counter() - start)"
        cached = {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}  # with bytecode, as pip leaves both
        return float(subprocess.check_output([sys.executable, "-c", program], env=os.environ | cached))

    with tempfile.TemporaryDirectory() as folder:
        both = "adamodel", "scipy.linalg, scipy.sparse.linalg, scipy.special"
        ours, theirs = np.min([[seconds(modules, folder) for modules in both] for _ in range(15)], axis=0)
    return f"{ours / theirs:.2f}x SciPy's ({ours:.3f} s against {theirs:.3f} s)"


BENCHMARKS = {
    function.__name__: function
    for function in (path, simplex, sparse_logistic, deblurring, iteration, low_rank, loop, imports)
}

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        print(f"{name:16} {BENCHMARKS[name]()}", flush=True)
