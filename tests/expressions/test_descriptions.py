"""Domains, classes of expressions and problems, einsum, stacks of matrices, and parameters with a callback."""

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from test_atoms import SAMPLES

import adamodel as am

CURVED = [sample for sample in SAMPLES if isinstance(built := sample.build(am)[0], am.Expression) and built.is_dcp()]


def test_an_atom_is_finite_just_on_its_domain():
    for sample in CURVED:
        expression, variables = sample.build(am)
        if "indicator" in sample.name or sample.name.startswith("lambda") or expression.is_affine():
            continue
        domain, rng = expression.domain, np.random.default_rng(0)
        assert all(rule.value() for rule in domain) or not np.isfinite(expression.value).all(), sample.name
        for variable in variables:
            variable.value = variable.project(3 * rng.standard_normal(variable.shape))
        assert np.isfinite(expression.value).all() or not all(rule.value() for rule in domain), sample.name


def test_a_domain_has_each_condition_once():
    x, y = am.Variable(name="x"), am.Variable(name="y", nonneg=True)
    inner = am.log1p(x)
    assert sorted(map(str, (am.sqrt(inner) + inner + y).domain)) == ["log1p(x) >= 0", "x >= -1", "y >= 0"]
    assert (x**2).domain == am.Parameter(nonneg=True).domain == []
    assert am.Problem(am.Minimize(x), am.log(x - 2).domain).solve() == pytest.approx(2)


@pytest.mark.parametrize(
    "build",
    [
        lambda cp, x: cp.sum(x),
        lambda cp, x: cp.norm1(x) + cp.max(cp.abs(x)) - cp.min(x),
        lambda cp, x: cp.sum_largest(cp.pos(x), 2),
        lambda cp, x: cp.sum_squares(x) + x[0],
        lambda cp, x: cp.quad_form(x, np.eye(3)) + cp.norm(x, "inf"),
        lambda cp, x: cp.square(cp.pos(x[0])),
        lambda cp, x: cp.norm(x),
        lambda cp, x: cp.max(cp.square(x)),
        lambda cp, x: cp.square(cp.sum_squares(x)),
        lambda cp, x: cp.quad_over_lin(x, x[0]),
        lambda cp, x: cp.exp(x[0]),
    ],
)
def test_classes_are_cvxpys(build):
    found = []
    for cp in (am, cvxpy):
        x = cp.Variable(3)
        e = build(cp, x)
        problems = [cp.Problem(cp.Minimize(e), rules) for rules in ([x == 1], [e <= 1], [cp.diag(x) >> 0])]
        found.append([e.is_pwl(), e.is_quadratic(), e.is_qpwa(), [(p.is_lp(), p.is_qp()) for p in problems]])
    assert found[0] == found[1]


def test_the_size_of_a_problem_is_cvxpys():
    found = []
    for cp in (am, cvxpy):
        x = cp.Variable(3)
        found.append(cp.Problem(cp.Minimize(cp.sum(x)), [np.ones((5, 3)) @ x <= np.ones(5), x[0] == 1]).size_metrics)
    assert found[0]._asdict() == vars(found[1])


def test_labels_stand_for_their_parts():
    x = am.Variable(name="x")
    problem = am.Problem(am.Minimize((x**2).set_label("risk") - x), [(x <= 1).set_label("cap")])
    assert problem.format_labeled() == "minimize risk - x\nsubject to cap: x <= 1"


def test_problems_are_scaled_and_subtracted():
    x = am.Variable()
    cost, gain = am.Problem(am.Minimize(x**2), [x <= 5]), am.Problem(am.Maximize(x), [x >= 1])
    assert (2 * cost - gain / 2).solve() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("subscripts", "shapes"),
    [
        ("ii", [(3, 3)]),
        ("ji", [(2, 3)]),
        ("iji->j", [(2, 3, 2)]),
        ("i,j", [(2,), (3,)]),
        ("i,i", [(3,), (3,)]),
        (",ij->i", [(), (2, 3)]),
        ("...ij,...jk", [(4, 1, 2, 3), (5, 3, 2)]),
        ("i...,i->...", [(2, 3, 4), (2,)]),
        ("ab,bc,cd,da->", [(2, 3), (3, 4), (4, 2), (2, 2)]),
        ("bi,ij,bj->b", [(4, 2), (2, 3), (4, 3)]),
        ("ij,ij->ji", [(2, 1), (2, 3)]),
    ],
)
@pytest.mark.parametrize("optimize", ["greedy", False])
def test_einsum_is_numpys(subscripts, shapes, optimize):
    rng = np.random.default_rng(0)
    arrays = [rng.standard_normal(shape) for shape in shapes]
    expected = np.einsum(subscripts, *arrays)
    for position, array in enumerate(arrays):
        operands = [*arrays[:position], am.Variable(array.shape, value=array), *arrays[position + 1 :]]
        expression = am.einsum(subscripts, *operands, optimize=optimize)
        assert expression.is_affine() and expression.shape == expected.shape
        assert_allclose(expression.value, expected)


@pytest.mark.parametrize("subscripts", ["ij,k", "ij,jk->z", "ij,ik", "ii,jk", "ij", "i1,jk"])
def test_einsum_names_bad_subscripts(subscripts):
    with pytest.raises(ValueError, match="einsum cannot apply"):
        am.einsum(subscripts, am.Variable((2, 3)), np.ones((3, 4)))


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "NSD", "diag"])
def test_a_stack_of_matrices_has_its_attribute_matrix_by_matrix(attribute):
    targets = np.random.default_rng(0).standard_normal((2, 2, 3, 3))
    stack, one = am.Variable(targets.shape, **{attribute: True}), am.Variable((3, 3), **{attribute: True})
    am.Minimize(am.sum_squares(stack - targets)).solve(tol=1e-9)
    assert_allclose(stack.value, [[one.project(matrix) for matrix in row] for row in targets], atol=1e-6)
    assert_allclose(stack.project(targets), stack.value, atol=1e-6)


def test_a_callback_is_read_at_each_solve():
    x, p = am.Variable(), am.Parameter(value=2.0)
    squared = am.CallbackParam(lambda: p.value**2 - 1, nonneg=True)
    problem = am.Problem(am.Minimize(squared * x**2 - 2 * x))
    for p.value in (2.0, 3.0):
        assert problem.solve() == pytest.approx(-1 / (p.value**2 - 1))
    with pytest.raises(NotImplementedError, match="callback"):
        squared.value = 1.0
    p.value = 0.0
    with pytest.raises(ValueError, match="nonnegative"):
        problem.solve()
