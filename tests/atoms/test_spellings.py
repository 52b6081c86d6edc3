"""Convex spellings that the rules of composition refuse, against NumPy and against the atoms that they stand for."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import adamodel as am

RNG = np.random.default_rng(0)
A, B, V = RNG.standard_normal((6, 4)), RNG.standard_normal(6), RNG.standard_normal(4)
W, P = RNG.uniform(0.5, 2.0, 4), A.T @ A
SKEWED = P + np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)
NUMPY = SimpleNamespace(**vars(np), sum_squares=lambda z: (z * z).sum(), quad_form=lambda z, M: z @ M @ z)

CONVEX = [
    lambda m, x: m.log(1 + m.exp(A @ x)),
    lambda m, x: m.log(m.exp(-x) + 1),
    lambda m, x: m.log1p(m.exp(x)),
    lambda m, x: m.log(W + 3 * m.exp(x[0])),
    lambda m, x: m.log(m.exp(x) + m.exp(-2 * x)) / 2,
    lambda m, x: m.log(m.sum(m.exp(A @ x))),
    lambda m, x: m.log(1 + m.sum(m.exp(x))),
    lambda m, x: m.log(sum(m.exp(x[k % 4] / k) for k in range(1, 20))),
    lambda m, x: m.log(m.mean(W * m.exp(x))),
    lambda m, x: m.log(m.sum(m.exp(m.vstack([x, 2 * x])), axis=0)),
    lambda m, x: m.log(m.sum(m.exp(m.vstack([x, 2 * x])), axis=1, keepdims=True)),
    lambda m, x: m.sqrt(m.sum_squares(A @ x - B)),
    lambda m, x: m.sqrt(m.sum_squares(m.vstack([x, x - V]))),
    lambda m, x: m.sqrt(m.sum(m.square(m.vstack([x, x - V])), axis=0)),
    lambda m, x: m.sum((x - V) ** 2) ** 0.5,
    lambda m, x: m.sqrt(m.mean(m.square(x - V))),
    lambda m, x: m.sqrt(m.quad_form(x - V, P)),
    lambda m, x: m.sqrt(2 * x @ P @ x),
    lambda m, x: m.sqrt(x @ x),
    lambda m, x: m.sqrt(x[:, None].T @ P @ x[:, None]),
    lambda m, x: x.T @ x,
    lambda m, x: x[:, None].T @ x[:, None],
    lambda m, x: x[None] @ P @ x[None].T,
    lambda m, x: x * x,
    lambda m, x: 3 * x[1] * x[1] / 2,
    lambda m, x: (-x) * (-2 * x),
    lambda m, x: m.multiply(W * x, x),
    lambda m, x: x @ (W * x),
    lambda m, x: 0.5 * x @ P @ x,
    lambda m, x: x.T @ (0.5 * P) @ (x / 3),
    lambda m, x: x @ (P @ x),
    lambda m, x: (P @ x) @ x,
    lambda m, x: x @ SKEWED @ x,
    lambda m, x: x @ sp.csr_array(SKEWED) @ x,
    lambda m, x: x @ A.T @ A @ x,
    lambda m, x: (A @ x) @ np.diag(np.abs(B)) @ (A @ x),
    lambda m, x: x @ A.T @ np.diag(np.abs(B)) @ A @ x,
    lambda m, x: (x - V) @ P @ (x - V),
    lambda m, x: 0.5 * (A @ x - B).T @ (A @ x - B),
    lambda m, x: x * m.log(x),
    lambda m, x: m.log(x + 1) * 2 * (x + 1),
    lambda m, x: x @ m.log(x),
    lambda m, x: x[None] @ m.log(x[None]).T,
]
CONCAVE = [
    lambda m, x: -x * m.log(x),
    lambda m, x: -x @ m.log(x),
    lambda m, x: -0.5 * x @ P @ x,
    lambda m, x: x @ -P @ x,
]
NEITHER = [
    lambda m, x: (x - V) @ (x + V),
    lambda m, x: (x - V) @ P @ (x - W),
    lambda m, x: x[:2] @ x[2:],
    lambda m, x: x[[0, 1]] * x[[1, 0]],
    lambda m, x: (A @ x) @ (A[::-1] @ x),
    lambda m, x: x[:, None] @ x[None],
    lambda m, x: m.vstack([x, x]) @ m.vstack([x, x]).T,
    lambda m, x: m.multiply(x[:, None], x[None]),
    lambda m, x: x.reshape((2, 2), order="C") * x.reshape((2, 2), order="F"),
    lambda m, x: x @ np.diag([1.0, 1, 1, -1]) @ x,
    lambda m, x: (np.array([1.0, -1, 1, 1]) * x) * x,
    lambda m, x: x * m.log(x + 1),
    lambda m, x: m.log(m.exp(x) - 1),
    lambda m, x: m.log(-1 + m.exp(x)),
    lambda m, x: m.sqrt(m.sum(x**4)),
    lambda m, x: m.sum_squares(x) ** 0.25,
]
CASES = [(s, kind) for kind, table in (("CONVEX", CONVEX), ("CONCAVE", CONCAVE), ("UNKNOWN", NEITHER)) for s in table]


@pytest.mark.parametrize(("spelling", "curvature"), CASES)
def test_curvature_shape_and_value(spelling, curvature):
    x = am.Variable(4, value=np.array([0.3, 1.7, 0.9, 2.2]))
    expression, expected = spelling(am, x), spelling(NUMPY, x.value)
    assert expression.curvature == curvature
    assert expression.shape == np.shape(expected) == np.shape(expression.value)
    assert_allclose(expression.value, expected, rtol=1e-12)
    assert_allclose(pickle.loads(pickle.dumps(expression)).value, expected, rtol=1e-12)


@pytest.mark.parametrize("spelling", CONVEX)
def test_no_nearby_point_beats_the_answer(spelling):
    x, center = am.Variable(4), 3 * W
    problem = am.Problem(am.Minimize(am.sum(spelling(am, x)) + 10 * am.sum_squares(x - center)))
    problem.solve()
    assert problem.status == "optimal"
    for point in x.value + 0.01 * np.random.default_rng(1).standard_normal((30, 4)):
        with np.errstate(invalid="ignore"):
            rival = np.sum(spelling(NUMPY, point)) + 10 * np.sum((point - center) ** 2)
        assert not rival < problem.value - 1e-6 * abs(problem.value)


def test_in_a_constraint_with_its_dual():
    x = am.Variable(4)
    reach = np.sqrt(V @ np.linalg.solve(P, V))
    for limit, dual in ((x @ P @ x <= 1, reach / 2), (am.sqrt(x @ P @ x) <= 1, reach)):
        assert_allclose(am.Problem(am.Maximize(V @ x), [limit]).solve(), reach, rtol=1e-5)
        assert_allclose(limit.dual_value, dual, rtol=1e-4)


def test_parameters_stay_parameters():
    x, weight, center, matrix = (
        am.Variable(4),
        am.Parameter(nonneg=True),
        am.Parameter(4),
        am.Parameter((4, 4), PSD=True),
    )
    problem = am.Problem(am.Minimize(weight * (x - center) @ matrix @ (x - center) + x @ x))
    for scale in (1.0, 3.0):
        weight.value, center.value, matrix.value = scale, scale * V, scale * P
        problem.solve()
        assert_allclose(x.value, np.linalg.solve(scale**2 * P + np.eye(4), scale**3 * P @ V), atol=1e-3)
    assert not ((x - center) @ (x - am.Parameter(4, value=center.value))).is_dcp()
    assert not (x @ am.Variable(4, name=x.name())).is_dcp()


def test_an_indefinite_matrix_is_reported_with_its_smallest_eigenvalue():
    x = am.Variable(2)
    with pytest.raises(am.DCPError, match="smallest eigenvalue is -2"):
        am.Minimize(0.5 * x @ np.array([[1.0, 6.0], [0.0, 1.0]]) @ x).solve()


def test_long_operands_are_compared_without_recursion():
    x = am.Variable(2)
    first, second = (sum(x * k for k in range(1, 3000)) for _ in range(2))
    assert (first @ second).is_convex()
