"""Thresholding singular values from a subspace that is carried along."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am
from adamodel.oracles.norms import L1Ball, Norm1
from adamodel.oracles.spectral import SingularValues
from adamodel.solvers.methods import following
from adamodel.solvers.methods.low_rank import Following, Subspace


def low_rank(random, shape, rank):
    return random.normal(size=(shape[0], rank)) @ random.normal(size=(rank, shape[1]))


@pytest.fixture
def whole(monkeypatch):
    """Has an entry for each full decomposition."""
    calls, wholly = [], Following._wholly
    monkeypatch.setattr(Following, "_wholly", lambda *args: calls.append(1) or wholly(*args))
    return calls


@pytest.mark.parametrize("shape", [(50, 70), (70, 50)])
@pytest.mark.parametrize("function", [Norm1(), L1Ball(100.0)])
def test_the_verified_prox_is_exact_while_the_matrix_drifts_and_its_rank_changes(shape, function, whole):
    random, oracle = np.random.default_rng(0), SingularValues(function, *shape)
    verified, signal = Following(oracle, Subspace(), True), low_rank(random, shape, 3)
    for added in (0, 0, 0, 1, 0, 2, 0, 0, 30, 0):
        signal = signal + low_rank(random, shape, added)
        v = (signal + 0.05 * random.normal(size=shape)).reshape(1, -1)
        assert_allclose(verified.prox(v, 2.0), oracle.prox(v, 2.0), atol=1e-10)
    assert len(whole) <= 5


def test_a_singular_value_that_the_subspace_cannot_see_is_found():
    oracle, subspace = SingularValues(Norm1(), 40, 40), Subspace()
    subspace.vectors, values = np.eye(40)[:6], np.r_[9.0, np.full(38, 0.1), 1.001]
    prox = Following(oracle, subspace, True).prox(np.diag(values).reshape(1, -1), 1.0)
    assert_allclose(prox.reshape(40, 40), np.diag(np.maximum(values - 1, 0)), atol=1e-12)


@pytest.mark.parametrize("kind", ["robust", "completion", "ball"])
def test_models_end_where_full_decompositions_take_them(kind, whole, monkeypatch):
    random, X = np.random.default_rng(1), am.Variable((48, 60))
    signal, mask = low_rank(random, X.shape, 2), random.random(X.shape)
    misfit = am.sum_squares(am.multiply(mask < 0.6, X - signal))
    problem = {
        "robust": lambda: am.Problem(am.Minimize(am.normNuc(X) + am.sum(am.abs(X - signal - 5 * (mask < 0.05))) / 8)),
        "completion": lambda: am.Problem(am.Minimize(misfit + 4 * am.normNuc(X))),
        "ball": lambda: am.Problem(am.Minimize(misfit), [am.normNuc(X) <= 80]),
    }[kind]()
    value = problem.solve(polish=False)
    assert problem.status == am.OPTIMAL and 0 < len(whole) < 0.7 * problem.solver_stats.num_iters
    monkeypatch.setattr(following, "LEAST_SIDE", 1000)
    assert value == pytest.approx(problem.solve(polish=False, warm_start=False), rel=1e-6)
