"""The dual problem and the Lagrangian."""

import pickle

import numpy as np
import pytest
from models import USABLE, covering, each, model_around, nodes_reached, oracle_of
from numpy.testing import assert_allclose

import adamodel as am
from adamodel.analysis.conjugates import RULES

RNG = np.random.default_rng(0)
A, b, c = (
    am.Constant(RNG.standard_normal((12, 5)), "A"),
    am.Constant(RNG.uniform(1, 2, 12), "b"),
    am.Constant(RNG.standard_normal(5), "c"),
)


def lines(problem):
    return [line.removeprefix("subject to").strip() for line in str(problem).splitlines()]


def assert_no_gap(problem):
    dual = problem.dual()
    assert_allclose(dual.solve(), problem.solve(), rtol=1e-5, atol=1e-5)
    assert dual.status == problem.status == am.OPTIMAL
    return dual


def branch_of(node):
    """What picks the branch of a rule."""
    p = getattr(node, "p", 0)
    return oracle_of(node), np.digitize(p, [0, 1]), getattr(node, "symmetric", None), getattr(node, "k", 1) > 1


DISTINCT = covering(USABLE, branch_of)


@each(DISTINCT)
def test_every_atom_closes_the_gap(sample):
    built = sample.build(am)[0]
    for role in ("cost",) if isinstance(built, am.Expression) and built.is_affine() else ("cost", "bound"):
        if (problem := model_around(sample, role)) is not None:
            assert_no_gap(problem)


def test_every_rule_has_a_sample():
    built = [sample.build(am)[0] for sample in DISTINCT]
    assert set(RULES) <= {type(node) for item in built for node in nodes_reached(item)}


def test_linear_program():
    x = am.Variable(5, "x")
    dual = assert_no_gap(problem := am.Problem(am.Minimize(c @ x), [A @ x <= b, x >= -1]))
    assert lines(dual) == [
        "maximize -b @ lambda_0 - sum(lambda_1)",
        "x: c + A.T @ lambda_0 - lambda_1 == 0",
        "lambda_0 >= 0",
        "lambda_1 >= 0",
    ]
    assert_allclose(dual.var_dict["lambda_0"].value, problem.constraints[0].dual_value, atol=1e-4)


def test_labels_name_the_variables_and_a_sign_gives_an_inequality():
    x = am.Variable(5, "x", nonneg=True)
    dual = assert_no_gap(am.Problem(am.Maximize(c @ x), [(A @ x <= b).set_label("stock")]))
    assert lines(dual) == ["minimize b @ stock", "x: A.T @ stock - c >= 0", "stock >= 0"]
    assert_no_gap(dual)


def test_lasso_keeps_its_parameter():
    x, weight = am.Variable(5, "x"), am.Parameter(name="w", nonneg=True)
    problem = am.Problem(am.Minimize(0.5 * am.sum_squares(A @ x - b) + weight * am.norm1(x)))
    dual = problem.dual()
    assert lines(dual) == ["maximize -0.5 * sum_squares(z) - b @ z", "norm_inf(A.T @ z) <= w"]
    for weight.value in (0.0, 0.5, 3.0):
        assert_allclose(dual.solve(), problem.solve(), rtol=1e-5)


def test_support_vector_machine():
    w, bias, y = am.Variable(5, "w"), am.Variable(name="bias"), am.Constant(np.sign(RNG.standard_normal(12)), "y")
    loss = am.sum(am.pos(1 - am.multiply(y, A @ w + bias)))
    dual = assert_no_gap(am.Problem(am.Minimize(0.5 * am.sum_squares(w) + 3 * loss)))
    assert lines(dual) == [
        "maximize sum(z) - 0.5 * sum_squares(A.T @ (y * z))",
        "bias: sum(y * z) == 0",
        "z >= 0",
        "z <= 3",
    ]


@pytest.mark.parametrize(
    "attributes",
    [
        {"nonpos": True},
        {"bounds": [-0.1, np.array([[np.inf, 0.2, 0.1]] * 3)]},
        {"bounds": [0, 0.3]},
        {"bounds": [0, 0]},
        {"bounds": [-0.2, 0], "nonneg": True},
        {"symmetric": True},
        {"symmetric": True, "nonneg": True},
        {"diag": True},
        {"diag": True, "PSD": True},
        {"PSD": True},
        {"PSD": True, "nonneg": True},
        {"NSD": True},
        {"sparsity": ([0, 2], [1, 2])},
    ],
    ids=str,
)
def test_attributes(attributes):
    X = am.Variable((3, 3), **attributes)
    assert_no_gap(am.Problem(am.Minimize(am.sum_squares(X - A.value[:3, :3]) + am.sum(X))))


def test_open_bounds_zero_weights_and_shared_nodes():
    x = am.Variable(3)
    shared = am.abs(x - 1)
    objective = np.array([0.0, 1, 2]) @ am.square(x) - np.array([1.0, 0, 1]) @ am.log(x) + am.sum(shared)
    assert_no_gap(am.Problem(am.Minimize(objective), [x <= np.array([np.inf, 0.5, 2]), am.max(shared) <= 0.9]))


def test_an_inactive_curved_constraint_puts_its_conjugate_at_the_apex():
    x = am.Variable(5)
    constraints = [am.log_sum_exp(A[i : i + 3] @ x - 1.5) <= level for i, level in ((0, 0), (3, 20), (6, 20))]
    assert_no_gap(am.Problem(am.Minimize(am.log_sum_exp(A @ x + b)), [*constraints, am.abs(x) <= 1]))


def test_own_atoms_need_no_rule():
    x, cosh = am.Variable(5), am.elementwise("cosh(t)")
    assert_no_gap(am.Problem(am.Minimize(am.sum(cosh(x - 1)) + am.norm1(x)), [cosh(x[0] + 1) <= 1.5]))


def test_infeasible_and_unbounded_swap():
    x = am.Variable(2)
    for constraints, status in (([x >= 1, am.sum(x) <= 1], am.UNBOUNDED), ([x <= 1], am.INFEASIBLE)):
        dual = am.Problem(am.Minimize(am.sum(x)), constraints).dual()
        dual.solve()
        assert dual.status == status


def test_dual_pickles_and_refuses_what_is_not_convex():
    x = am.Variable(6)
    problem = am.Problem(am.Minimize(am.sum_squares(x - np.arange(6) % 3)), [am.diff(x) >= 0])
    assert_allclose(pickle.loads(pickle.dumps(problem.dual())).solve(), problem.solve(), rtol=1e-5)
    with pytest.raises(am.DCPError):
        am.Problem(am.Maximize(am.norm1(x))).dual()


@pytest.mark.parametrize("kind", [am.Minimize, am.Maximize])
def test_lagrangian_at_the_multipliers_has_the_same_optimum(kind):
    x, sign = am.Variable(5, "x"), 1 if kind is am.Minimize else -1
    constraints = [(am.sum(x) == 1).set_label("budget"), am.norm1(x) <= 1.2, am.SOC(0.8, x), am.diag(x) + 0.1 >> 0]
    problem = am.Problem(kind(sign * am.sum_squares(A @ x - b)), constraints)
    assert problem.lagrangian().value is None
    best, lagrangian = problem.solve(tol=1e-9), problem.lagrangian()
    assert list(lagrangian.multipliers) == ["budget", "lambda_1", "lambda_2", "mu_2", "Lambda_3"]
    assert_allclose([lagrangian.value, kind(lagrangian).solve()], best, rtol=1e-5)
    lagrangian.multipliers["budget"].value += 1
    assert sign * kind(lagrangian).solve() < sign * best
    assert lagrangian._repr_latex_().startswith(r"$L(x, \mathrm{budget}, \lambda_{1}")
