"""What the estimate of the error lets pass in a large model, and what it does not."""

import numpy as np
import pytest
import scipy.sparse as sp

from adamodel.linops.base import Matrix
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.piecewise import ABS
from adamodel.solvers.split import Point, Smooth, SplitForm
from adamodel.solvers.verdicts.optimality import Optimality

SIZE, TOL = 10_000, 1e-4
ONES, SIGNS = np.ones(SIZE), np.random.default_rng(0).choice([-1.0, 1.0], SIZE)


def passes(residuals, objective, moves=0.0):
    """Whether the last of some points passes, with the objective as given, terms of 1, and x ending at 1."""
    f = Smooth(SIZE, constant=0.0, linear=np.full(SIZE, objective / SIZE - 1))
    split = SplitForm(
        f, BlockSum(SIZE), BlockSum(SIZE, [Block(ABS, slice(0, SIZE))]), Matrix(sp.eye_array(SIZE).tocsr())
    )
    judge = Optimality(split, TOL)
    for left, residual in zip(range(len(residuals))[::-1], residuals, strict=True):
        x = ONES + left * moves
        error = judge.error(Point(x, x, 1.0, f.linear, ONES, x, x, residual - f.linear))
    return error <= TOL


@pytest.mark.parametrize(("count", "lag", "expected"), [(3, 20, True), (3, 500, False), (300, 4, False)])
def test_only_a_few_entries_may_lag_and_only_by_a_little(count, lag, expected):
    residual = np.zeros(SIZE)
    residual[:count] = lag * TOL
    assert passes([residual], objective=1000) == expected


def test_terms_of_the_gap_that_cancel_get_no_credit():
    """Σ|r|·|x| ends at five times what the tolerance allows."""
    sizes = 0.5 * TOL * np.array([125, 25, 5, 1])[:, None]
    assert not passes(sizes * SIGNS, objective=1000)
    assert not passes(sizes * ONES, objective=1000)
    assert not passes(sizes * SIGNS, objective=1000, moves=0.2)
    assert not passes(sizes[[-1, -1, -1]] * SIGNS, objective=1000)  # a residual that has not fallen shows nothing
    assert not passes(sizes * SIGNS, objective=100)
