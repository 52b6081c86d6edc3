"""Expressions, leaves and constraints, and what Python and NumPy make of them."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import adamodel as am
from adamodel.expressions.base import TYPESETTERS

POINT = np.random.default_rng(0).uniform(1, 2, (2, 3))


@pytest.mark.parametrize(
    ("build", "curvature", "sign"),
    [
        (lambda x, p: x, "AFFINE", "UNKNOWN"),
        (lambda x, p: 0 * p, "CONSTANT", "ZERO"),
        (lambda x, p: p + 1, "CONSTANT", "NONNEGATIVE"),
        (lambda x, p: p * abs(x), "CONVEX", "NONNEGATIVE"),
        (lambda x, p: abs(x) / -2, "CONCAVE", "NONPOSITIVE"),
        (lambda x, p: (p - 1) * abs(x), "UNKNOWN", "UNKNOWN"),
        (lambda x, p: np.ones(2) @ x**2 - 1, "CONVEX", "UNKNOWN"),
        (lambda x, p: np.array([1, -1]) @ x**2, "UNKNOWN", "UNKNOWN"),
        (lambda x, p: (-abs(x)) ** 2, "CONVEX", "NONNEGATIVE"),
        (lambda x, p: (abs(x) - 1) ** 2, "UNKNOWN", "NONNEGATIVE"),
        (lambda x, p: x * x[::-1], "UNKNOWN", "UNKNOWN"),
    ],
)
def test_curvature_and_sign(build, curvature, sign):
    expression = build(am.Variable(2), am.Parameter(nonneg=True))
    assert (expression.curvature, expression.sign) == (curvature, sign)
    assert expression.is_dcp() == (curvature != "UNKNOWN")


def test_values_follow_the_leaves():
    x, p = am.Variable(2), am.Parameter()
    total, given = am.sum(p * x), np.array([1.0, 2.0])
    x.value = given
    assert total.value is None
    p.value, given[0] = 2, 100
    assert total.value == 6 and isinstance(total.value, float)
    assert total.variables()[0] is x and total.parameters()[0] is p


def test_text():
    x, y = am.Variable(3, name="x", nonneg=True), am.Variable(name="y")
    assert str(2 * (x - y) - (x + 1)[0]) == "2 * (x - y) - (x + 1)[0]"
    assert str(np.ones((5, 3)) @ x >= 0) == "<5x3 data> @ x >= 0"
    assert repr(x) == "Variable((3,), name='x', nonneg=True)"
    assert repr(abs(y)) == "Expression(abs(y), CONVEX, NONNEGATIVE, ())"
    assert str((y <= 1).set_label("budget")) == "budget: y <= 1"
    assert len(str(sum(y for _ in range(5000)))) < 700


def test_notebooks_get_latex_from_the_typesetters(monkeypatch):
    x = am.Variable(name="x")
    for key, shown in (("expression", x + 1), ("constraint", x <= 1)):
        monkeypatch.delitem(TYPESETTERS, key, raising=False)
        assert shown._repr_latex_() is None
        monkeypatch.setitem(TYPESETTERS, key, lambda item: f"${item}$")
        assert shown._repr_latex_() == f"${shown}$"


ATTRIBUTES = [
    ({"nonneg": True}, "nonnegative"),
    ({"neg": True}, "nonpositive"),
    ({"symmetric": True}, "symmetric"),
    ({"diag": True}, "symmetric"),
    ({"PSD": True}, "symmetric"),
    ({"NSD": True}, "symmetric"),
    ({"bounds": [0, None]}, "lower bound"),
    ({"bounds": [-5, np.eye(2)]}, "upper bound"),
    ({"symmetric": True, "bounds": [-5, [[9, 9], [0.5, 9]]]}, "symmetric"),
    ({"sparsity": ([0, 1], [1, 1])}, "sparsity"),
]


@pytest.mark.parametrize(("attributes", "requirement"), ATTRIBUTES)
def test_an_attribute_refuses_a_value_and_project_finds_the_nearest(attributes, requirement):
    X, target = am.Variable((2, 2), **attributes), np.array([[1.0, 3.0], [2.0, -2.0]])
    with pytest.raises(ValueError, match=requirement):
        X.value = target
    am.Minimize(am.sum_squares(X - target)).solve(tol=1e-9)
    assert_allclose(X.project(target), X.value, atol=1e-5)
    X.value = X.project(target)


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: am.Variable(2, integer=True), NotImplementedError, "mixed-integer"),
        (lambda: am.Variable(2, boolean=[(0,)]), NotImplementedError, "mixed-integer"),
        (lambda: am.Variable(2, positive=True), TypeError, "Unknown attribute 'positive'"),
        (lambda: am.Variable(2, 3), TypeError, "as a tuple"),
        (lambda: am.Variable(2.5), ValueError, "integer"),
        (lambda: am.Variable(-1), ValueError, "negative"),
        (lambda: am.Variable((2, 3), PSD=True), ValueError, "square"),
        (lambda: am.Variable(2, bounds=[1, 0]), ValueError, "above its upper"),
        (lambda: am.Variable(2, bounds=[np.inf, None]), ValueError, "No number meets"),
        (lambda: am.Variable(2, bounds=[np.zeros(3), 1]), ValueError, "shape"),
        (lambda: am.Variable(2, bounds=[am.Variable(), 1]), ValueError, "scalar or data"),
        (lambda: am.Variable(2, bounds=0), ValueError, "pair"),
        (lambda: am.Variable((2, 2), sparsity=([0], [2])), ValueError, "within its shape"),
        (lambda: am.Variable((2, 2), sparsity=([0], [1]), symmetric=True), ValueError, "as well as"),
        (lambda: am.Parameter(2, value=np.ones((2, 1))), ValueError, r"shape \(2, 1\)"),
        (lambda: am.Parameter((2, 2), PSD=True, value=-np.eye(2)), ValueError, "semidefinite"),
        (lambda: am.Parameter((2, 2), diag=True, value=np.ones((2, 2))), ValueError, "diagonal"),
    ],
)
def test_a_bad_leaf_is_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_what_is_known_of_matrices():
    def known(expression):
        return expression.is_symmetric(), expression.is_psd(), expression.is_nsd()

    assert known(am.Constant(POINT.T @ POINT)) == known(am.Variable((2, 2), PSD=True)) == (True, True, False)
    assert known(am.Constant(-sp.eye(3))) == known(-abs(am.Variable())) == (True, False, True)
    assert known(am.Constant([[0, 1], [1, 0]])) == (True, False, False)
    assert known(am.Constant([[1, 1], [0, 1]])) == known(am.Variable((2, 2)) + 1) == (False, False, False)


def test_a_constraint_reports_its_violation_and_duals():
    x = am.Variable(2, value=[3.0, 0.0])
    rule, other = x <= 1, x <= 5
    assert_array_equal(rule.violation(), [2, 0])
    assert not rule.value() and other.value() and rule.id != other.id
    assert rule.dual_variables[0].value is None
    am.Problem(am.Minimize(am.sum_squares(x - 2)), [rule]).solve()
    assert_allclose(rule.dual_variables[0].value, [2, 2], atol=1e-5)


def test_pythons_sum_abs_len_and_iteration():
    X = am.Variable((2, 3), value=-POINT)
    assert len(X) == 2 and [row.shape for row in X] == [(3,), (3,)]
    assert_allclose(sum(abs(X)).value, POINT.sum(axis=0))
    assert am.Variable(0) and X[0, 0]
    assert float(am.Constant(2) * 3) == 6


@pytest.mark.parametrize(
    ("use", "error", "message"),
    [
        (lambda x: max(x), NotImplementedError, "adamodel.max"),
        (lambda x: min(x[0], 0), NotImplementedError, "minimum"),
        (lambda x: float(x[0]), TypeError, r"\.value"),
        (lambda x: float(am.Parameter(value=1.0)), TypeError, r"\.value"),
        (lambda x: math.exp(x[0]), TypeError, "adamodel.exp"),
        (lambda x: len(x[0]), TypeError, "scalar"),
        (lambda x: sum(x[0]), TypeError, "scalar"),
        (lambda x: np.array(x), TypeError, "hstack"),
        (lambda x: np.array([x[0], x[1]]), TypeError, "hstack"),
        (lambda x: np.sum([x[0], x[1]]), TypeError, "atoms"),
        (lambda x: POINT.dot(x), TypeError, "A @ x"),
        (lambda x: np.diag(x), TypeError, "adamodel.diag"),
        (lambda x: np.sum(x, where=True), TypeError, "adamodel.sum"),
        (lambda x: np.linalg.norm(x, 0), TypeError, "adamodel.norm"),
        (lambda x: np.logaddexp(0, x), TypeError, "adamodel.logistic"),
        (lambda x: special.huber(1.0, x), TypeError, "adamodel.huber"),
        (lambda x: np.sin(x), TypeError, "atom"),
    ],
)
def test_what_needs_numbers_names_the_repair(use, error, message):
    with pytest.raises(error, match=message):
        use(am.Variable(3, value=POINT[0]))


@pytest.mark.parametrize(
    "function",
    [
        *(np.sum, np.mean, np.max, np.min, np.ptp, np.std, np.var, np.abs, np.exp, np.log, np.sqrt, np.square),
        *(np.linalg.norm, np.ravel, np.transpose, np.diff, np.cumsum, np.negative, special.entr),
        lambda X: np.sum(X, axis=1, keepdims=True),
        lambda X: np.std(X, axis=0, ddof=1),
        lambda X: np.linalg.norm(X, 2),
        lambda X: np.linalg.norm(X, ord=1, axis=1),
        lambda X: np.linalg.norm(X[0], np.inf),
        lambda X: np.reshape(X, (3, 2)),
        lambda X: np.squeeze(X[:1]),
        lambda X: np.dot(POINT, X[0]),
        lambda X: np.dot(2, X),
        lambda X: np.maximum(X, 1.5),
        lambda X: np.hstack([POINT, X]),
        lambda X: np.vstack((X, POINT[0])),
        lambda X: np.stack([X, X], axis=-1),
        lambda X: np.concatenate([X, POINT], axis=1),
        lambda X: X * np.size(X) * np.ndim(X) * np.shape(X)[1],
    ],
)
def test_numpy_functions_mean_what_they_mean_on_arrays(function):
    expression = function(am.Variable((2, 3), value=POINT))
    assert expression.shape == np.shape(function(POINT))
    assert_allclose(expression.value, function(POINT))


def test_lists_and_object_arrays_of_expressions_are_stacked():
    x = am.Variable(2, value=[1.0, 2.0])
    nested = [[x[0], 5], [x[1], x[0]]]
    for items in (nested, np.array(nested, dtype=object)):
        assert_array_equal((am.Constant(0) + items).value, [[1, 5], [2, 1]])


def test_an_update_in_place_leaves_the_array_alone():
    total = held = np.ones(2)
    total += am.Variable(2)
    assert isinstance(total, am.Expression) and (held == 1).all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))])
@pytest.mark.parametrize(
    "step", [lambda e, x: e + x, lambda e, x: am.maximum(x, e) / 2 + e / 2, lambda e, x: am.min(e)]
)
def test_a_deep_expression_or_constraint_is_copied_without_recursion(clone, step):
    x = deep = am.Variable(value=1.0)
    for _ in range(3000):
        deep = step(deep, x)
    twin, rule = clone(deep), clone(deep <= 0)
    assert twin.value == rule.violation() == deep.value
    assert len(twin.variables()) == 1 and twin.variables()[0] is not x
