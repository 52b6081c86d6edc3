"""Total-variation models beside scikit-image and PyProximal, and beside an earlier release.

python benchmarks/images.py [denoising] [deblurring] [inpainting] [release] [--side N]

adamodel solves to tol=1e-4 and has to find out by itself when to stop. Each peer is timed for just the iterations that
bring it to the objective that adamodel returned. PyProximal gets its best stepsize, from a search on a small image
that is refined on the real one. Chambolle's method only denoises. Times are processor seconds: use one BLAS thread.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import adamodel as am

TOL, SEARCH_SIDE, RELEASE = 1e-4, 64, "1ab16f2"


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


class Task:
    """fit(U) + weight · TV(U) for overlapping squares. As in the peers, TV counts the last row and column."""

    def __init__(self, side):
        self.side, self.random, grid = side, np.random.default_rng(0), np.indices((side, side)) / side
        levels = self.random.random(8)
        self.image = sum(level * (np.abs(grid - self.random.random((2, 1, 1))).max(axis=0) < 0.2) for level in levels)

    def noise(self, size):
        return size * self.random.standard_normal(self.image.shape)

    def solve(self, edges=True):
        U = am.Variable(self.image.shape)
        tv = am.tv(U) + am.norm1(am.diff(U[-1])) + am.norm1(am.diff(U[:, -1])) if edges else am.tv(U)
        fit, constraints = self.model(U)
        problem = am.Problem(am.Minimize(fit + self.weight * tv), constraints)
        problem.solve(tol=TOL)
        assert problem.status == am.OPTIMAL, problem.message
        return self.objective(U.value) if edges else problem.value

    def objective(self, U):
        U = U.reshape(self.image.shape)
        tv = np.hypot(np.diff(U, axis=0, append=U[-1:]), np.diff(U, axis=1, append=U[:, -1:])).sum()
        return self.fit(U) + self.weight * tv

    def primal_dual(self, step, iterations, callback=None):
        import pylops
        import pyproximal

        gradient = pylops.Gradient(self.image.shape, kind="forward")
        f, g, A, norm_squared = self.proxes(pyproximal.L21(ndim=2, sigma=self.weight), gradient)
        solver = pyproximal.optimization.primaldual.PrimalDual
        return solver(f, g, A, self.seen.ravel(), step, 1 / (step * norm_squared), niter=iterations, callback=callback)


class Denoising(Task):
    weight = 0.1

    def __init__(self, side):
        super().__init__(side)
        self.seen = self.image + self.noise(0.1)

    def fit(self, U):
        return 0.5 * ((U - self.seen) ** 2).sum()

    def model(self, U):
        return 0.5 * am.sum_squares(U - self.seen), []

    def proxes(self, tv, gradient):
        from pyproximal import L2

        return L2(b=self.seen.ravel()), tv, gradient, 8


class Deblurring(Task):
    """Both solvers get the blur as an operator that they cannot see into."""

    weight = 0.01

    def __init__(self, side):
        super().__init__(side)
        self.response = np.exp(-2 * (2 * np.pi) ** 2 * np.add.outer(fft.fftfreq(side) ** 2, fft.rfftfreq(side) ** 2))
        self.seen = self.blur(self.image) + self.noise(0.02).ravel()

    def blur(self, pixels):
        return fft.irfft2(self.response * fft.rfft2(pixels.reshape(self.image.shape)), self.image.shape).ravel()

    def fit(self, U):
        return 0.5 * ((self.blur(U) - self.seen) ** 2).sum()

    def model(self, U):
        operator = LinearOperator((U.size, U.size), matvec=self.blur, rmatvec=self.blur, dtype=float)
        return 0.5 * am.sum_squares(operator @ am.vec(U, order="C") - self.seen), []

    def proxes(self, tv, gradient):
        import pylops
        from pyproximal import L2, Box, VStack

        size = self.image.size
        A = pylops.VStack([pylops.FunctionOperator(self.blur, self.blur, size, size), gradient])
        return Box(), VStack([L2(b=self.seen), tv], nn=[size, 2 * size]), A, 8.01  # their norms peak far apart


class Inpainting(Task):
    """Four pixels in ten are known."""

    weight = 1.0

    def __init__(self, side):
        super().__init__(side)
        self.known = self.random.random(self.image.shape) < 0.4
        self.seen = self.known * (self.image + self.noise(0.02))

    def fit(self, U):
        return 0.0 if np.abs(U - self.seen)[self.known].max() < 1e-12 else np.inf

    def model(self, U):
        return 0.0, [U[self.known] == self.seen[self.known]]

    def proxes(self, tv, gradient):
        from pyproximal import Box

        return Box(*(np.where(self.known, self.seen, end).ravel() for end in (-np.inf, np.inf))), tv, gradient, 8


def iterations_to(task, target, step, most):
    """How many PyProximal needs, to the next ten, or `most`."""
    count = 0

    class Reached(Exception):
        pass

    def look(x):
        nonlocal count
        count += 1
        if count % 10 == 0 and task.objective(x) <= target:
            raise Reached

    with suppress(Reached):
        task.primal_dual(step, most, look)
    return count


def chambolle_seconds(task, target, most_seconds):
    """It has no callback, so it runs with ever more iterations. The last run that falls short is what counts."""
    from skimage.restoration import denoise_tv_chambolle

    iterations, short = 100, 0.0
    while short < most_seconds:
        U, seconds = timed(lambda: denoise_tv_chambolle(task.seen, task.weight, eps=0, max_num_iter=iterations))  # noqa: B023
        if task.objective(U) <= target:
            break
        iterations, short = 2 * iterations, seconds
    return short


def fastest(task, target, steps):
    """The stepsize with which PyProximal needs the fewest iterations, and how many."""
    best, most = steps[0], 20_000
    for step in steps:
        if (count := iterations_to(task, target, step, most)) < most:
            best, most = step, count
    return best, most


def beside_peers(kind, side):
    small, task = kind(SEARCH_SIDE), kind(side)
    step = fastest(small, small.solve(), 10 ** np.r_[-1:0.6:0.25, -1.25:-3.1:-0.25])[0]
    target, ours = min((timed(task.solve) for _ in range(2)), key=lambda run: run[1])
    step, count = fastest(task, target, step * np.array([1, 3, 1 / 3]))
    theirs = min(timed(lambda: task.primal_dual(step, 200))[1] for _ in range(2)) * count / 200
    result = f"{theirs / ours:.1f}x PyProximal ({ours:.2f} s against {theirs:.2f} s, {count} steps of {step:.2g})"
    if kind is Denoising:
        result += f", over {chambolle_seconds(task, target, 10 * ours) / ours:.1f}x scikit-image"
    return result


def deblur(side):
    return timed(lambda: Deblurring(side).solve(edges=False))


def beside_release(side):
    """Deblurring with `tv` alone, by this very file, with the package as git has it for the release."""
    here = Path(__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "adamodel"], cwd=here.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        program = f"from images import *; assert {folder!r} in am.__file__; print(*deblur({side}))"
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(here)])}
        output = subprocess.check_output([sys.executable, "-c", program], env=environment, cwd=folder)
    (their_value, theirs), (value, ours) = map(float, output.split()), deblur(side)
    assert value <= their_value * (1 + TOL)
    return f"{theirs / ours:.1f}x release {RELEASE} ({ours:.1f} s against {theirs:.1f} s)"


if __name__ == "__main__":
    kinds = {kind.__name__.lower(): kind for kind in (Denoising, Deblurring, Inpainting)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=[*kinds, "release"])
    parser.add_argument("--side", type=int, help="of the image; 256, and 512 beside the release")
    options = parser.parse_args()
    for name in options.parts:
        result = (
            beside_release(options.side or 512) if name == "release" else beside_peers(kinds[name], options.side or 256)
        )
        print(f"{name:12} {result}", flush=True)
