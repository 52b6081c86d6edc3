"""The parts of the polish, each against a plain dense computation."""

import numpy as np
import pytest
import scipy.sparse as sp

from adamodel.linops.base import Matrix
from adamodel.oracles.blocks import Block, BlockCurvature, BlockSum
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.finish.newton.faces import Faces
from adamodel.solvers.linsys.banded import BandedSystem
from adamodel.solvers.linsys.dense import DenseSystem
from adamodel.solvers.linsys.factors import cholesky
from adamodel.solvers.linsys.iterative import IterativeSystem
from adamodel.solvers.linsys.sparse import SparseSystem


@pytest.mark.parametrize("kind", ["dense", "sparse", "banded", "iterative"])
def test_each_system_solves_the_newton_equations(kind):
    random, size = np.random.default_rng(0), 300
    bands = random.normal(size=(3, size - 3)) * (random.random((3, size - 3)) < 0.8)
    rows = sp.csr_array(sp.diags_array(list(bands), offsets=[0, 1, 3], shape=(size - 3, size)))
    rows.eliminate_zeros()
    maps = [Matrix(rows)]
    system = {
        "dense": lambda: DenseSystem(size, maps, None, []),
        "sparse": lambda: SparseSystem(size, maps, None, [], None),
        "banded": lambda: BandedSystem(size, maps, rows, None),
        "iterative": lambda: IterativeSystem(size, maps, None, [], 20, lambda: None),
    }[kind]()
    for _ in range(3):  # a system keeps buffers between steps
        own, rhs = 0.1 + random.random(size), random.normal(size=size)
        weights = random.random(size - 3) * (random.random(size - 3) < 0.6)
        step = system.solve(BlockCurvature(own), [BlockCurvature(weights)], rhs, 1e-12)
        assert own * step + rows.T @ (weights * (rows @ step)) == pytest.approx(rhs, abs=1e-9)


def test_a_singular_matrix_is_factored_with_a_lift():
    columns = np.random.default_rng(0).normal(size=(8, 3))
    matrix = columns @ columns.T
    assert matrix @ cholesky(matrix.copy())(columns[:, 0]) == pytest.approx(columns[:, 0])


@pytest.mark.parametrize("seed", range(40))
def test_the_minimum_over_faces_is_a_fixed_point_of_the_prox(seed):
    random, size = np.random.default_rng(seed), 20
    some = lambda values, otherwise: np.where(random.random(size) < 0.7, values, otherwise)  # noqa: E731
    left, lower = some(-random.random(size), 0.0), random.normal(size=size) - 1
    upper = some(lower + some(3 * random.random(size), 0.0), np.inf)
    kinks = PiecewiseLinear(
        left, left + some(2.0, 0.0), some(random.normal(size=size), lower), some(lower, -np.inf), upper
    )
    g = BlockSum(size + 2, [Block(kinks, slice(1, size + 1))])
    data = random.normal(size=(random.choice([8, 40]), size + 2))
    hessian, gradient = data.T @ data + 1e-4 * np.eye(size + 2), data.T @ random.normal(size=len(data))
    start, faces = g.prox(random.normal(size=size + 2), 1.0), Faces(g)
    with np.errstate(all="ignore"):
        x = faces.minimize(hessian, gradient, start, 1e-11, 500, lambda: None)
    assert g.prox(x - gradient - hessian @ (x - start), 1.0) == pytest.approx(x, abs=1e-8)
    assert faces.rise(start, x) == pytest.approx(g.value(x) - g.value(start))
