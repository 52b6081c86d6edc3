"""`expression.grad`."""

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp
from models import each
from numpy.testing import assert_allclose
from test_atoms import SAMPLES

import adamodel as am


def dense(value):
    return value.toarray() if sp.issparse(value) else np.reshape(value, (1, 1))


def has_gradient(sample):
    built = sample.build(am)[0]
    if not isinstance(built, am.Expression) or getattr(built, "holds_complex", False) or built.value is None:
        return False
    return "indicator" not in sample.name and np.isfinite(built.value).all()


@each(list({sample.name: sample for sample in SAMPLES if has_gradient(sample)}.values()))
def test_against_differences(sample):
    built, variables = sample.build(am)
    gradients, random = built.grad, np.random.default_rng(1)
    for variable in built.variables():
        start, move = variable.value, random.standard_normal(variable.shape)
        move = move + move.T if variable.attributes["symmetric"] else move
        ends = []
        for variable.value in (start + 1e-6 * move, start - 1e-6 * move):
            ends.append(np.ravel(built.value, "F"))
        variable.value = start
        change = dense(gradients[variable]).T @ np.ravel(move, "F")
        assert_allclose(change, (ends[0] - ends[1]) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda cp, X, s: cp.exp(X).T * s,
        lambda cp, X, s: cp.norm(X, axis=0) + cp.abs(s),
        lambda cp, X, s: cp.sum(cp.maximum(X, s, 0.3)),
        lambda cp, X, s: X @ X.T + s,
    ],
)
def test_layout_is_cvxpys(build):
    found = []
    for cp in (am, cvxpy):
        X, s = cp.Variable((2, 3)), cp.Variable()
        X.value, s.value = np.arange(-2.0, 4).reshape(2, 3) + 0.25, 0.5
        gradients = build(cp, X, s).grad
        found.append([gradients[X], gradients[s]])
    for ours, theirs in zip(*found, strict=True):
        assert sp.issparse(ours) == sp.issparse(theirs)
        assert_allclose(dense(ours), dense(theirs), atol=1e-9)


def test_kinks_missing_values_and_domains():
    x = am.Variable(3)
    assert am.norm1(x).grad == {x: None} and am.Constant(2).grad == {}
    x.value = [0.0, -2, 1e-9]
    assert am.norm1(x).grad[x].toarray().ravel().tolist() == [0, -1, 1]
    assert am.sum(am.log(x)).grad == am.sqrt(x[0]).grad == {x: None}
    x.value = [1.0, 1, 0]
    slope = am.max(x).grad[x].toarray().ravel()
    assert slope.min() >= 0 and slope[2] == 0 and np.isclose(slope.sum(), 1)
