"""A ray that is nearly right becomes a proof by refinement, and only if the constraints do conflict."""

import numpy as np
import pytest

import adamodel as am
from adamodel.solvers.evidence import Conflict
from adamodel.solvers.verdicts.rays import checked_conflict, refined_conflict


@pytest.mark.parametrize("gap", [1.0, -1.0])
def test_a_rough_ray_with_no_margin_of_its_own(gap):
    random = np.random.default_rng(0)
    A, ray, x = random.standard_normal((9, 5)), random.uniform(1, 2, 9), am.Variable(5)
    A[0] -= ray @ A / ray[0]
    split = am.Problem(am.Minimize(0), [A @ x <= -gap])._canonical(plain=True).split
    rough = Conflict(ray * (1 + 1e-8 * random.standard_normal(9)), np.zeros(5), 0.0, 0.0)
    assert checked_conflict(split, rough) is None
    found = checked_conflict(split, refined_conflict(split, rough))
    assert found.margin == pytest.approx(ray.sum()) if gap > 0 else found is None
