"""Every atom meets the geometric and quasiconvex rules, if only on the way to a convexity error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import tables

import adamodel as am
from adamodel.rewriting.geometric.logarithms import Logarithms

CASES = [
    pytest.param(*entry[:2], id=f"{name}-") for table in tables("atoms_") for name in table for entry in table[name]
]


@pytest.mark.parametrize(("build", "shapes"), CASES)
def test_a_refusal_is_an_error_of_the_rules_and_a_logarithm_is_exact(build, shapes):
    rng = np.random.default_rng(0)
    built = build(am, *(am.Variable(shape, pos=True) for shape in shapes))
    if not isinstance(built, am.Expression) or built.fixed or built.complex:
        return
    for whole in (built, am.ceil(built), am.sqrt(built), 1 / built):
        for constraint in (whole <= 1, whole >= 1):
            problem = am.Problem(am.Minimize(0), [constraint])
            for option, passes in ((None, problem.is_dcp), ("gp", problem.is_dgp), ("qcp", problem.is_dqcp)):
                if not passes():
                    with pytest.raises((am.DCPError, am.DGPError, am.DQCPError), match="Repair"):
                        problem.solve(**({option: True} if option else {}))
    if built.is_dgp():
        logarithms = Logarithms([built])
        for variable, logarithm in logarithms.variables:
            variable.value = rng.uniform(1.1, 2.0, variable.shape)
            logarithm.value = np.log(variable.value)
        assert_allclose(np.exp(logarithms[built].value), built.value, rtol=1e-9)
