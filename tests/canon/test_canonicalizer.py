"""The split equals the model, and each kind of term goes where it should."""

import numpy as np
import pytest
import scipy.sparse as sp
from random_models import Builder

import adamodel as am
from adamodel.linops.base import Matrix

RANDOM = np.random.default_rng(0)
A, B = RANDOM.normal(size=(12, 6)), RANDOM.normal(size=12)
P = A.T @ A
COSTS = {
    "headline": lambda x: am.logistic(A @ x) + am.norm1(x) + am.indicator_box(x, -9, 9),
    "weights": lambda x: B**2 @ am.huber(A @ x - B) + 3 * am.sum_squares(2 * x - 1) - B[:6] @ x + 7,
    "some zero weights": lambda x: np.maximum(B, 0) @ am.abs(A @ x) + 0 * am.exp(x[0]),
    "kinks": lambda x: am.norm1(x) + am.sum(am.pos(-2 * x)) + am.norm1(x - 1) + am.sum(am.abs(A[:, :1] @ x[:1] - B)),
    "groups": lambda x: am.norm(x[:2]) + 2 * am.norm(x[2:4]) + am.norm(x[3:5]) + am.norm(A @ x, "inf"),
    "forms": lambda x: am.quad_form(x - 1, P) + am.quad_form(A[:6] @ x, P) + am.quad_form(x[:3], sp.eye_array(3)),
    "one form": lambda x: am.quad_form(2 * x[::-1] - B[:6], P),
    "barriers": lambda x: -am.sum(am.log(x + 9)) + am.sum(am.inv_pos(A @ x + 30)) - am.sum(am.entr(x + 9)),
    "variation": lambda x: am.sum_squares(x - B[:6]) + 2 * am.tv(x),
    "matrix": lambda x: am.normNuc(am.reshape(x, (2, 3), "F")) + am.sum(am.log_sum_exp(am.reshape(x, (3, 2), "C"), 0)),
    "loop": lambda x: sum(am.square(a @ x - b) + am.abs(a @ x) * b**2 for a, b in zip(A, B, strict=True)),
}


def split_of(cost, constraints=(), plain=False):
    return am.Problem(am.Minimize(cost), constraints)._canonical(plain).split


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.parametrize("name", COSTS)
def test_the_split_equals_the_objective(name, plain):
    x = am.Variable(6)
    objective = am.Minimize(COSTS[name](x))
    split = split_of(objective.expr, plain=plain)
    for x.value in np.random.default_rng(1).normal(size=(5, 6)):  # noqa: B020
        total = split.f.value(x.value) + split.g.value(x.value) + split.h.value(split.A.forward(x.value))
        assert total == pytest.approx(objective.value, rel=1e-12)
        direction = 1e-6 * np.cos(np.arange(6))
        change = split.f.value(x.value + direction) - split.f.value(x.value - direction)
        assert 2 * split.f.gradient(x.value) @ direction == pytest.approx(change, rel=1e-5, abs=1e-12)


@pytest.mark.parametrize("seed", range(25))
def test_lifting_keeps_the_objective(seed):
    """With each added variable on the atom that it bounds, a nested model's split has the model's value."""
    builder = Builder(am, seed)
    objective = am.Minimize(am.sum(builder.convex(2, 3)))
    problem = am.Problem(objective)
    canonical = problem._canonical()
    if len(canonical.lifted.variables) == len(problem.variables()) + len(canonical.lifted.bounding):
        x, split = canonical.starting_point(problem.variables(), None), canonical.split
        total = split.f.value(x) + split.g.value(x) + split.h.value(split.A.forward(x))
        assert total == pytest.approx(objective.value, rel=1e-9, abs=1e-12)
    else:  # a definition brought variables of its own, whose best values only a solve finds
        fixed = am.Problem(objective, [variable == variable.value for variable in problem.variables()])
        assert objective.value == pytest.approx(fixed.solve(), abs=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: (am.norm(A @ x - B) ** 2 + am.norm(x) ** 3, []),
        lambda x: (am.square(am.pos(1 - A @ x)) + am.norm1(x), [x >= -1, x[:3] <= 2]),
        lambda x: (am.sum_squares(A @ x - B), [am.norm(x) <= 1]),
        lambda x: (am.sum_squares(A @ x - B), [2 * am.sum_squares(x - 1) <= 1]),
        lambda x: (am.sum_squares(A @ x - B), [am.norm1(x) <= 1]),
        lambda x: (am.sum_squares(A @ x - B), [am.abs(x) <= 1, am.norm(x[:2], "inf") <= 0.5]),
        lambda x: (am.sum_squares(A @ x - B), [x >= 0, am.sum(x) == 1]),
        lambda x: (am.sum_squares(A @ x - B), [x >= 0, x <= 1, B[:6] @ x == 0.1]),
        lambda x: (am.sum_squares(A @ x - B) + sum(am.norm(x[i : i + 2]) for i in (0, 2, 4)), []),
        lambda x: (am.sum_squares(A @ x - B) - am.sum(am.entr(x)), [x >= 0]),
        lambda x: (am.sum_squares(x - B[:6]) + am.norm1(am.diff(x)), []),
        lambda x: (am.sum_squares(x - B[:6]), [x[i] <= x[i + 1] for i in range(5)]),
    ],
)
def test_recognised_models_need_no_h(model):
    split = split_of(*model(am.Variable(6)))
    assert (split.size, split.has_h, len(split.g.blocks) <= 1) == (6, False, True)


def test_the_plain_split_is_the_papers():
    x = am.Variable(6)
    split = split_of(am.sum_squares(A @ x) - am.sum(x), [x >= 0, x <= 1, B[:6] @ x == 0], plain=True)
    assert split.A.explicit() == pytest.approx(B[None, :6])


def test_a_loop_gives_the_split_of_its_vectorised_form():
    x = am.Variable(6)
    cost = sum(am.logistic(a @ x) + am.abs(a @ x - b) for a, b in zip(A, B, strict=True))
    split = split_of(cost, [a @ x <= 5 for a in A])
    assert [len(part.blocks) for part in (split.f.losses, split.g, split.h)] == [1, 0, 1]
    assert isinstance(split.A, Matrix) and split.A.shape == (24, 6)


def test_a_bound_on_a_whole_sum_adds_no_variables():
    x = am.Variable(6)
    assert split_of(B[:6] @ x, [am.sum(am.logistic(A @ x) + A @ x) / 2 <= 9]).size == 6


def test_big_data_is_held_by_reference_and_shared_between_terms():
    data, x = RANDOM.normal(size=(4000, 1000)), am.Variable(1000)
    assert split_of(am.sum_squares(data @ x - 1)).f.B.data is data
    assert split_of(am.logistic(data @ x) + am.huber(data @ x - 1)).f.B.cost < 1.1 * data.size


def test_f_and_h_share_the_products_of_one_matrix(monkeypatch):
    data, x, products, forward = RANDOM.normal(size=(600, 100)), am.Variable(100), [], Matrix.forward
    problem = am.Problem(am.Minimize(am.logistic(data @ x) + am.norm1(data @ x - 1)))
    monkeypatch.setattr(Matrix, "forward", lambda self, v: products.append(self.data is data) or forward(self, v))
    for _ in range(2):
        split, point = problem._canonical().split, np.cos(np.arange(100))
        products.clear()
        assert split.f.B.forward(point) == pytest.approx(data @ point)
        assert split.A.forward(point) == pytest.approx(data @ point)
        assert sum(products) == 1
        data *= 2


def test_a_product_on_both_sides_forms_no_kronecker_product():
    left, right, X = RANDOM.normal(size=(300, 200)), RANDOM.normal(size=(200, 300)), am.Variable((200, 200))
    assert split_of(am.sum_squares(left @ X @ right - 1)).f.B.cost < 300**3


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda x: am.Minimize(am.sum(am.sqrt(x))), am.DCPError, r"sqrt\(x\)"),
        (lambda x: am.Minimize(am.sum_squares(x - am.Parameter(6, "target"))), am.ParameterError, "target"),
        (lambda x: am.Minimize(am.sum_squares(x - np.inf)), ValueError, "infinite"),
        (lambda x: am.Minimize(am.norm1(x) / am.Parameter(nonneg=True, value=0)), ValueError, "zero"),
        (lambda x: am.Minimize(am.abs(x) + x), ValueError, r"`x` has shape \(6,\)"),
        (lambda x: am.Problem(am.norm1(x)), TypeError, "Minimize"),
        (lambda x: am.Problem(am.Minimize(0), [[x >= 0]]), TypeError, "append"),
    ],
)
def test_bad_models_name_the_cause(build, error, words):
    with pytest.raises(error, match=words):
        build(am.Variable(6, "x")).solve()


def test_the_implicit_sum_counts_each_term_once():
    x = am.Variable(6, value=B[:6])
    objective = am.Minimize(
        2 * (am.logistic(A @ x) + am.abs(x)) + am.norm1(x) - am.multiply(B**2, am.sqrt(A @ x + 20)) + 1
    )
    z = A @ x.value
    assert objective.value == pytest.approx(
        2 * np.logaddexp(0, z).sum() + 3 * np.abs(x.value).sum() - B**2 @ np.sqrt(z + 20) + 1
    )
