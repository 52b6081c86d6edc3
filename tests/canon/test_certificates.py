"""The multipliers of an infeasible model prove it, for the constraints as they were written."""

import cvxpy
import numpy as np
import pytest

import adamodel as am

A = np.random.default_rng(0).normal(size=(6, 3))
CONFLICTS = {
    "bounds": lambda cp, x, y: [2 * x >= 1, -3 * x[1] >= 0, x <= 9],
    "rows and bounds": lambda cp, x, y: [x >= 0, x <= 5, np.abs(A) @ x <= -1, x >= -1],
    "a cut box": lambda cp, x, y: [x >= 0, x <= 0.7, x @ np.array([1, 2, 1]) == 2, x[0] + 3 * x[1] - x[2] <= 0.1],
    "a simplex": lambda cp, x, y: [x >= 0, cp.sum(x) == 1, np.abs(A) @ x >= 9],
    "balls": lambda cp, x, y: [cp.sum_squares(x) <= 4, cp.norm(x - 3) <= 1],
    "an epigraph": lambda cp, x, y: [cp.exp(x) <= y[:3], cp.sum(y[:3]) <= 1, x >= 0],
    "pieces": lambda cp, x, y: [cp.abs(A @ x) <= 1, x[0] >= 50],
    "a range": lambda cp, x, y: [A @ x <= 2, A @ x >= 1.9],
    "a definition": lambda cp, x, y: [y == A @ x, y >= 1, A.sum(axis=0) @ x <= 0],
    "bounds through a definition": lambda cp, x, y: [x == 2 * (z := cp.Variable(3)) + 1, x >= 2, z <= 0],
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_the_weighted_constraints_are_positive_everywhere(name):
    ours, theirs = (CONFLICTS[name](cp, cp.Variable(3), cp.Variable(6)) for cp in (am, cvxpy))
    problem = am.Problem(am.Minimize(0), ours)
    assert problem.solve() == np.inf
    weights = [problem._certificate[id(rule)] for rule in ours]
    scale, total = max(np.abs(weight).max() for weight in weights), 0
    for weight, rule in zip(weights, theirs, strict=True):
        assert isinstance(rule, cvxpy.constraints.Equality) or np.min(weight) >= 0
        total += cvxpy.sum(cvxpy.multiply(weight / scale, rule.expr))
    least = cvxpy.Problem(cvxpy.Minimize(total), [cvxpy.abs(v) <= 1e3 for v in total.variables()]).solve("CLARABEL")
    assert least > 1e-3


def test_an_infinite_bound_is_its_own_conflict():
    x = am.Variable(3)
    for rule in (x >= np.inf, x <= -np.inf, A @ x <= -np.inf):
        problem = am.Problem(am.Minimize(0), [rule, x[0] >= 0, x[0] <= 1])
        assert (problem.solve(), problem._conflict) == (np.inf, [rule])
