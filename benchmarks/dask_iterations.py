"""The cost of one adaPGM iteration on Dask, beside the same iteration in memory.

    OPENBLAS_NUM_THREADS=1 python benchmarks/dask_iterations.py [--workers 2] [--iterations 30]

The model is logistic regression with a small ridge on dense data, which uses no working set or Gram matrix, so every
path multiplies by the whole matrix and by its transpose once an iteration. The output is a reStructuredText table.
"""

import argparse
import warnings
from time import perf_counter

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster

import adamodel as am

SHAPES = [(10_000, 100), (100_000, 100), (1_000_000, 100), (300_000, 1_000)]
BLOCKS_PER_WORKER = 2


def make_data(shape, blocks):
    """Lazy features and labels. A factor common to the columns keeps the solve from ending early."""
    rng, rows = da.random.default_rng(0), -(-shape[0] // blocks)
    features = rng.standard_normal(shape, chunks=(rows, -1)) + rng.standard_normal((shape[0], 1), chunks=(rows, 1))
    return features, features[:, 0] + rng.standard_normal(shape[0], chunks=rows) > 0


def seconds_per_iteration(features, labels, iterations):
    """The median time from one iteration to the next, which leaves out the set-up."""
    x, times = am.Variable(features.shape[1]), []
    objective = am.Minimize(am.logistic_loss(features @ x, labels) + am.sum_squares(x))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solve ended as user_limit")
        objective.solve(polish=False, max_iters=iterations, callback=lambda state: times.append(perf_counter()))
    return float(np.median(np.diff(times)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--iterations", type=int, default=30)
    options = parser.parse_args()
    print(".. csv-table::\n   :header: Matrix, Size, In memory, Threads / in memory, Cluster / in memory\n")
    cluster = LocalCluster(
        host="127.0.0.1", dashboard_address=None, n_workers=options.workers, threads_per_worker=1, memory_limit=0
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        for shape in SHAPES:
            data = make_data(shape, BLOCKS_PER_WORKER * options.workers)
            in_memory = seconds_per_iteration(*da.compute(*data), options.iterations)
            with dask.config.set(scheduler="threads", num_workers=options.workers):
                threads = seconds_per_iteration(*data, options.iterations)
            with dask.config.set(scheduler=client):
                workers = seconds_per_iteration(*data, options.iterations)
            print(
                f"   {shape[0]} × {shape[1]}, {8e-6 * shape[0] * shape[1]:.0f} MB, {1e3 * in_memory:.1f} ms, "
                f"{threads / in_memory:.2f}, {workers / in_memory:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
