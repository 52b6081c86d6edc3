"""What a user sees of a presolved model: values, multipliers and conflicts for the constraints as written."""

import numpy as np
import pytest
import scipy.sparse as sp

import adamodel as am


def test_multipliers_of_rows_that_were_removed():
    x, cap = am.Variable(4), am.Parameter()
    rules = [x[0] == 1, x[0] + 2 * x[1] <= cap, x[2] == 3 * x[1] + x[0], x[2] + x[3] <= 12, 2 * x[2] + 2 * x[3] <= 20]
    problem = am.Problem(am.Maximize(2 * x[2] + x[3]), rules)
    for cap.value, point in (5.0, [1, 2, 7, 3]), (3.0, [1, 1, 4, 6]):
        problem.solve()
        assert problem.status == "optimal" and x.value == pytest.approx(point, abs=1e-5) and x.value[0] == 1
        assert [float(rule.dual_value) for rule in rules] == pytest.approx([-0.5, 1.5, 1, 0, 0.5], abs=1e-5)


def test_a_conflict_names_the_constraints_that_were_removed():
    x = am.Variable(4)
    rules = [x[0] == 1, x[1] == 2 * x[0], x[1] + x[2] <= 1, x[2] >= 0, x[2] + x[3] <= 7]
    problem = am.Problem(am.Minimize(x[2]), [rule.set_label(f"rule{k}") for k, rule in enumerate(rules)])
    problem.solve()
    assert problem.status == "infeasible"
    assert [f"rule{k}" in problem.message for k in range(5)] == [True, True, True, True, False]


def test_a_long_banded_cone_has_its_whole_dual_matrix():
    side = 300
    weights = np.random.default_rng(0).uniform(1, 2, side - 1)
    edges, y = sp.diags_array([weights, weights], offsets=[1, -1]).tocsr(), am.Variable(side)
    rule = am.diag(y) - edges >> 0
    problem = am.Problem(am.Minimize(am.sum(y)), [rule])
    problem.solve()
    # The optimum is the Laplacian of the path, and the dual matrix is all ones.
    assert problem.status == "optimal" and problem.value == pytest.approx(2 * weights.sum(), rel=1e-6)
    assert np.linalg.eigvalsh(rule.dual_value)[0] > -1e-8
    np.testing.assert_allclose(rule.dual_value, 1, atol=1e-2)
