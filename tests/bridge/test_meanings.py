"""Where the bridge has to keep a meaning of CVXPY's that adamodel's own language does not have."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am


def test_variables_with_one_id_are_one_variable():
    am.register_with_cvxpy()
    x = cp.Variable(2)
    alias = cp.Variable(2, var_id=x.id)
    assert cp.Problem(cp.Minimize(cp.sum(alias)), [x >= [1, 2]]).solve(method="adamodel") == pytest.approx(3)
    assert_allclose(alias.value, [1, 2])


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_an_eigenvalue_that_cvxpy_takes_for_zero_is_zero(sign):
    x, matrix = cp.Variable(2), sign * np.diag([-5e-11, 3.0])
    twin = am.from_cvxpy(cp.Problem(cp.Minimize(sign * cp.quad_form(x, matrix)), [x[1] == 2]))
    assert twin.solve() == pytest.approx(12)
    with pytest.raises(am.DCPError, match="indefinite"):
        am.quad_form(am.Variable(2), matrix)
