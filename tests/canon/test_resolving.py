"""After any change of data, the split is that of a new problem; and what did not change is the same object."""

import numpy as np
import pytest
import scipy.sparse as sp

import adamodel as am

RANDOM = np.random.default_rng(0)
BIG, SMALL = RANDOM.normal(size=(2000, 6)), RANDOM.normal(size=(5, 6))
P, STEP = SMALL.T @ SMALL, np.linalg.qr(RANDOM.normal(size=(110, 110)))[0]


def simulated(x, p, w):
    state = STEP[:, :6] @ p
    for _ in range(32):
        state = STEP @ state + STEP[:, :6] @ x
    return w * am.sum_squares(state), [state <= 100]


# p only shifts, and w only weighs.
MODELS = {
    "subtracted data": lambda x, p, w: (w * am.norm1(BIG @ p - BIG @ x), [x >= p]),
    "shifted inside": lambda x, p, w: (am.sum(am.logistic(-(BIG @ (x - p)))) + w * am.norm1(x - p), []),
    "sparse on the right": lambda x, p, w: (am.huber((x - p) @ sp.csr_array(BIG.T)) + p @ x, [am.sum(x) == w]),
    "stacked": lambda x, p, w: (am.norm(am.hstack([BIG @ x, p])), [am.norm(x) <= w]),
    "epigraph": lambda x, p, w: (w * x[0], [am.norm(BIG @ x - p[0]) <= x[1] + 2000 * w]),
    "loop": lambda x, p, w: (sum(w * am.square(x[i] - p[i]) + am.abs(x[i]) for i in range(6)), [x[0] == p[0]]),
    "forms": lambda x, p, w: (am.quad_form(x - p, P) + am.quad_form(x[:2] - p[0], np.eye(2)), [SMALL @ x <= w]),
    "threshold": lambda x, p, w: (am.sum(am.huber(SMALL @ x, w)), [am.sum(am.huber(x - p, w)) <= 9]),
    "recurrence": lambda x, p, w: (am.sum_squares(x), [am.cumsum(x[np.arange(120) // 20] - p[0]) <= w]),
    "simulated": simulated,
    "cone": lambda x, p, w: (p @ x, [am.PowCone3D(x[0], x[1], x[2], w / 4), am.norm(x) <= 1]),
}


def numbers(split):
    """What the split does at one point."""
    x = np.cos(np.arange(split.size))
    image = split.A.forward(x)
    parts = [[split.f.value(x)], split.f.gradient(x), split.g.prox(x, 0.7), image, split.h.prox(image, 0.7)]
    return np.concatenate(parts)


def problem_of(model, *data):
    cost, rules = model(am.Variable(6), *data)
    return am.Problem(am.Minimize(cost), rules)


@pytest.mark.parametrize("name", MODELS)
def test_shifts_and_weights_keep_the_maps(name):
    p, w = am.Parameter(6, value=np.ones(6)), am.Parameter(nonneg=True, value=1.0)
    problem = problem_of(MODELS[name], p, w)
    memory = problem._canonical().memory
    for parameter, value in [(p, SMALL[0]), (w, 2.0), (p, np.zeros(6))]:
        parameter.value = value
        expected = numbers(problem_of(MODELS[name], p, w)._canonical().split)
        assert numbers(problem._canonical().split) == pytest.approx(expected, rel=1e-11, abs=1e-11)
    assert problem._canonical().memory is memory


@pytest.mark.parametrize("seed", range(5))
def test_any_change_gives_the_split_of_a_new_problem(seed):
    random, data, diagonal = np.random.default_rng(seed), BIG.copy(), np.eye(6)
    factors, weights = am.Parameter(6, value=np.ones(6)), am.Parameter(6, nonneg=True, value=np.ones(6))
    matrix, levels = am.Parameter((6, 6), PSD=True, value=P), am.Parameter(5, value=np.ones(5))

    def model(x):
        cost = am.norm1(data @ am.multiply(factors, x)) + weights @ am.abs(x) - weights[:2] @ am.log(x[:2] + 9)
        cost += am.quad_form(x, matrix) + am.quad_form(x - factors, diagonal)
        return cost, [am.exp(SMALL @ x) <= levels + x[0], am.multiply(factors, x) <= 3]

    changes = [
        lambda: setattr(factors, "value", random.integers(-1, 3, 6).astype(float)),
        lambda: setattr(weights, "value", random.integers(0, 3, 6).astype(float)),
        lambda: setattr(levels, "value", np.where(random.permutation(5) < 2, np.inf, 1.0)),
        lambda: setattr(matrix, "value", random.random() * P),
        lambda: np.multiply(data, 1.5, out=data),
        lambda: np.multiply(factors.value, 2, out=factors.value),
    ]
    problem = problem_of(model)
    for index in random.integers(len(changes), size=15):
        problem._canonical(plain=random.random() < 0.2)
        changes[index]()
        assert numbers(problem._canonical().split) == pytest.approx(numbers(problem_of(model)._canonical().split))


def test_a_new_start_leaves_f_and_h_as_they_are():
    x, start = am.Variable((6, 4)), am.Parameter(6, value=np.ones(6))
    cost = sum(am.quad_form(x[:, t], P) for t in range(4))
    problem = am.Problem(am.Minimize(cost), [x[:, 0] == start, x[:, 1:] == P @ x[:, :-1]])
    before = problem._canonical().split
    start.value = SMALL[0]
    after = problem._canonical().split
    assert after.h is before.h and after.f.Q is before.f.Q and after.g is not before.g


def test_an_update_that_fails_leaves_nothing_half_done():
    x, scale, target = am.Variable(), am.Parameter(value=1.0), am.Parameter(value=1.0)
    problem = am.Problem(am.Minimize((x - target) ** 2 + (x / scale) ** 2))
    assert problem.solve() == pytest.approx(0.5)
    scale.value, target.value = 0.0, 2.0
    with pytest.raises(ValueError, match="zero"):
        problem.solve()
    scale.value, target.value = 1.0, 1.0
    assert problem.solve() == pytest.approx(0.5)


def test_a_parameter_that_only_a_cone_holds():
    z, alpha = am.Variable(), am.Parameter(value=0.5)
    problem = am.Problem(am.Maximize(z), [am.PowCone3D(16, 1, z, alpha)])
    assert problem.solve() == pytest.approx(4, rel=1e-5)
    alpha.value = 0.25
    assert problem.solve() == pytest.approx(2, rel=1e-5)
