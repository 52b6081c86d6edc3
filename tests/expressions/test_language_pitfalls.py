"""Slips that would change a model in silence."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import adamodel as am


@pytest.mark.parametrize("m", [2, 3, 50])
@pytest.mark.parametrize("hold", [np.array, np.ndarray.tolist, pd.DataFrame, sp.csr_array, am.Constant])
def test_a_column_never_makes_a_vector_square(m, hold):
    fit, b = np.ones((m, 3)) @ am.Variable(3), hold(np.ones((m, 1)))
    for slip in (
        lambda: fit - b,
        lambda: b - fit,
        lambda: fit / b,
        lambda: fit == b,
        lambda: abs(fit) <= b,
        lambda: abs(fit) - b,
        lambda: am.multiply(b, fit),
        lambda: am.maximum(fit, 0, b),
        lambda: am.kl_div(fit, b),
        lambda: am.logistic_loss(fit, b),
        lambda: am.sum(abs(fit) + abs(am.Variable((m, 1)))),
        lambda: am.Variable((m, 1)) - np.ones(m),
    ):
        with pytest.raises(ValueError, match=rf"{m} x {m} matrix.*\[:, 0\]"):
            slip()


def test_broadcasts_that_cannot_be_that_slip_are_numpys():
    assert (am.Variable(1) - np.ones((1, 1))).shape == (1, 1)
    assert (am.Variable(3) - np.ones((2, 1))).shape == (2, 3)
    assert (am.Variable(3)[None, :] - np.ones((3, 1))).shape == (3, 3)


@pytest.mark.parametrize(
    "slip",
    [
        lambda x: 0 <= x <= 1,
        lambda x: np.zeros(2) <= x <= np.ones(2),
        lambda x: x[0] == x[1] == 1,
        lambda x: x >= 0 and x <= 1,
        lambda x: x <= 0 or x >= 1,
        lambda x: not x >= 0,
        lambda x: all(entry >= 0 for entry in x),
        lambda x: (x >= 0) & (x <= 1),
        lambda x: (x <= 0) | (x >= 1),
    ],
)
def test_chained_or_joined_constraints_show_the_list_to_write(slip):
    with pytest.raises(TypeError, match=r"\[0 <= x, x <= 1\]"):
        slip(am.Variable(2))


@pytest.mark.parametrize("bound", [1, np.ones(2), pd.Series([1, 1])], ids=type)
def test_strict_inequalities_and_not_equal_show_the_repair(bound):
    x = am.Variable(2)
    for slip in (lambda: x < bound, lambda: x > bound, lambda: bound < x):
        with pytest.raises(NotImplementedError, match="<= or >="):
            slip()
    for slip in (lambda: x != bound, lambda: bound != x):
        with pytest.raises(NotImplementedError, match="Choose a side"):
            slip()


@pytest.mark.parametrize("kind", [bool, np.bool_])
def test_true_is_no_constraint_and_false_is_infeasible(kind):
    cost = am.Minimize(am.square(am.Variable() - 1) + 2)
    assert am.Problem(cost, [kind(True)]).solve() == pytest.approx(2)
    impossible = am.Problem(cost, [kind(False)])
    assert impossible.solve() == np.inf and impossible.status == "infeasible"


def test_a_constraint_is_not_an_expression_nor_the_reverse():
    x = am.Variable()
    with pytest.raises(TypeError, match="parentheses"):
        x + (x <= 1)
    with pytest.raises(TypeError, match="Compare an expression"):
        am.Problem(am.Minimize(x), [x - 1])


@pytest.mark.parametrize("hold", [np.array, np.ndarray.tolist, pd.DataFrame, sp.csr_array, sp.csr_matrix])
@pytest.mark.parametrize("height", [2, 3])
def test_star_between_a_matrix_and_a_vector_names_both_products(hold, height):
    matrix, x = hold(np.ones((height, 3))), am.Variable(3)
    for slip in (lambda: matrix * x, lambda: x * matrix):
        with pytest.raises(ValueError, match="`@`.*`multiply`"):
            slip()
