"""Compressed sensing of a complex signal through an FFT, beside CVXPY, which needs the rows of the Fourier matrix.

    OPENBLAS_NUM_THREADS=1 python benchmarks/compressed_sensing.py [--largest-for-cvxpy 1024]

A signal of n entries, one in 64 of them nonzero, is recovered from n/4 of its Fourier coefficients with noise, by
minimizing sum_squares(F @ z - b) + weight * norm1(z). Each time runs from building the model to its answer, and is
processor time. The error is the objective's, relative to a lower bound from duality. The output is a
reStructuredText table.
"""

import argparse
from time import process_time

import cvxpy
import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import adamodel as am

SIZES = [256, 1024, 2**14, 2**17, 2**20]
PEERS = ["CLARABEL", "SCS"]


def make_data(n):
    """The operator, the measurements and the weight."""
    rng = np.random.default_rng(n)
    rows, signal = np.sort(rng.permutation(n)[: n // 4]), np.zeros(n, dtype=complex)
    signal[rng.permutation(n)[: n // 64]] = rng.uniform(1, 3, n // 64) * np.exp(2j * np.pi * rng.random(n // 64))

    def adjoint(y):
        spectrum = np.zeros(n, dtype=complex)
        spectrum[rows] = y.ravel()
        return fft.ifft(spectrum, norm="ortho")

    operator = LinearOperator((len(rows), n), lambda z: fft.fft(z.ravel(), norm="ortho")[rows], adjoint, dtype=complex)
    return operator, operator @ signal + 0.01 * rng.standard_normal(2 * len(rows)).view(complex), 0.05


def timed(cp, matrix, measured, weight, **options):
    started = process_time()
    z = cp.Variable(matrix.shape[1], complex=True)
    cp.Problem(cp.Minimize(cp.sum_squares(matrix @ z - measured) + weight * cp.norm1(z))).solve(**options)
    return process_time() - started, z.value


def bounds(operator, measured, weight, z):
    """The objective at z, and the dual's at the residual, scaled until it is feasible."""
    residual = operator @ z - measured
    y = 2 * residual * min(1.0, weight / np.abs(operator.H @ (2 * residual)).max())
    dual = -np.vdot(y, y).real / 4 - np.vdot(y, measured).real
    return np.vdot(residual, residual).real + weight * np.abs(z).sum(), dual


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--largest-for-cvxpy", type=int, default=1024)
    options = parser.parse_args()
    timed(am, *make_data(64))  # so that no time holds the imports
    timed(cvxpy, np.eye(2, dtype=complex), np.ones(2), 1.0, solver=PEERS[0])
    print(
        f".. csv-table::\n   :header: n, adamodel, Error, {', '.join(f'{peer} / adamodel, Error' for peer in PEERS)}\n"
    )
    for n in SIZES:
        operator, *rest = data = make_data(n)
        runs = [timed(am, *data, progress=False)]
        if n <= options.largest_for_cvxpy:
            runs += [timed(cvxpy, operator @ np.eye(n), *rest, solver=peer) for peer in PEERS]
        values, duals = zip(*(bounds(*data, z) for _, z in runs), strict=True)
        times = [f"{runs[0][0]:.2g} s", *(f"{seconds / runs[0][0]:.0f}" for seconds, _ in runs[1:])]
        cells = [f"{time}, {value / max(duals) - 1:.0e}" for time, value in zip(times, values, strict=True)]
        print(f"   {n}, {', '.join(cells + [', '] * (1 + len(PEERS) - len(runs)))}", flush=True)


if __name__ == "__main__":
    main()
