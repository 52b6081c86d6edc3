"""`solve_oracles`: the three methods on plain callables."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import adamodel as am

rng = np.random.default_rng(0)
D, b, A = rng.standard_normal((30, 8)), rng.standard_normal(30), rng.standard_normal((3, 8))
ZERO = np.zeros(8)


def gradient(x):
    return D.T @ (D @ x - b)


def soft(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def onto_ones(v, step):
    return np.ones_like(v)


def modelled(constrained, **options):
    x = am.Variable(8)
    constraints = [A @ x == 1] if constrained else []
    am.Problem(am.Minimize(0.5 * am.sum_squares(D @ x - b) + am.norm1(x)), constraints).solve(**options)
    return x.value, constraints[0].dual_value if constrained else None


@pytest.mark.parametrize("gamma0", [None, 1e-10, 1e10])
@pytest.mark.parametrize("solver", ["auto", "ADAPGM", "adaPDM", "adaPDM+"])
def test_lasso(solver, gamma0):
    result = am.solve_oracles(ZERO, gradient=gradient, prox_g=soft, solver=solver, gamma0=gamma0, tol=1e-9)
    assert result.status == "optimal" and result.y is None
    assert len(result.stepsizes) == len(result.residuals) == result.iterations < 300
    np.testing.assert_allclose(result.x, modelled(False, tol=1e-10)[0], atol=1e-7)


@pytest.mark.parametrize("wrap", [np.array, np.ndarray.tolist, sp.coo_matrix, aslinearoperator])
@pytest.mark.parametrize("solver", ["auto", "adaPDM", "adaPDM+"])
def test_equality_constraint_and_its_multiplier(solver, wrap):
    result = am.solve_oracles(ZERO, gradient=gradient, prox_g=soft, prox_h=onto_ones, A=wrap(A), solver=solver, t=5)
    x, y = modelled(True, tol=1e-10)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x, x, atol=1e-4)
    np.testing.assert_allclose(result.y, y, atol=1e-3)


@pytest.mark.parametrize("solver", ["adaPGM", "adaPDM", "adaPDM+"])
def test_iterates_are_those_of_plain_mode(solver):
    h = {} if solver == "adaPGM" else {"prox_h": onto_ones, "A": A}
    with pytest.warns(UserWarning, match="max_iters = 12 was reached"):
        result = am.solve_oracles(ZERO, gradient=gradient, prox_g=soft, solver=solver, max_iters=12, **h)
        x, _ = modelled(bool(h), solver=solver, plain=True, max_iters=12)
    assert result.status == "user_limit"
    np.testing.assert_allclose(result.x, x, atol=1e-10)


@pytest.mark.parametrize("cost_unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("x_unit", [1e-8, 1.0, 1e8])
def test_stopping_does_not_depend_on_units(cost_unit, x_unit):
    result = am.solve_oracles(ZERO, gradient=lambda x: cost_unit * gradient(x / x_unit) / x_unit)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.x / x_unit, np.linalg.lstsq(D, b, rcond=None)[0], atol=1e-5)


@pytest.mark.parametrize("start", [0.0, 50.0, -50.0])
@pytest.mark.parametrize("gamma0", [None, 1e-30, 1e10])
def test_steep_starts_and_overflows_do_not_fool_it(start, gamma0):
    counts = np.exp(D @ np.full(8, 0.5)) + 3
    result = am.solve_oracles(np.full(8, start / 8), gradient=lambda x: D.T @ (np.exp(D @ x) - counts), gamma0=gamma0)
    assert result.status == "optimal"
    assert np.linalg.norm(D.T @ (np.exp(D @ result.x) - counts)) < 1e-5 * np.linalg.norm(D.T @ counts)


def test_a_step_lost_in_rounding_is_not_a_solution():
    result = am.solve_oracles(5.0, gradient=lambda x: x - 5, prox_g=soft, gamma0=1e-30)
    assert result.status == "optimal" and result.x == pytest.approx(4, rel=1e-5)


def test_solutions_where_every_term_vanishes():
    results = [
        am.solve_oracles(np.ones(8), gradient=lambda x: D.T @ (D @ x)),
        am.solve_oracles(ZERO, gradient=lambda x: x),
        am.solve_oracles(np.ones(8), prox_g=soft),
        am.solve_oracles(np.ones(8), prox_h=soft, A=D),
        am.solve_oracles(np.ones(8), gradient=lambda x: x, prox_h=lambda v, step: 0 * v, A=A),
    ]
    for result in results:
        assert result.status == "optimal" and np.abs(result.x).max() < 1e-10
    assert am.solve_oracles(np.ones(8), gradient=lambda x: x - 1).status == "optimal"
    feasible = am.solve_oracles(ZERO, prox_g=lambda v, step: np.clip(v, -9, 9), prox_h=onto_ones, A=A)
    assert feasible.status == "optimal"
    np.testing.assert_allclose(A @ feasible.x, 1, atol=1e-5)


def test_shapes_are_kept_and_arrays_are_not_shared():
    target, start, buffer = 3 * D[:2, :3], np.zeros((2, 3)), np.zeros((2, 3))

    def careless_gradient(x):
        x -= target
        buffer[:] = x
        return buffer

    result = am.solve_oracles(start, gradient=careless_gradient, prox_h=soft)
    np.testing.assert_allclose(result.x, soft(target, 1), atol=1e-4)
    assert result.y.shape == (2, 3) and not start.any()


def test_callback_sees_each_iterate_and_can_stop():
    seen = []
    with pytest.warns(UserWarning, match="callback"):
        result = am.solve_oracles(ZERO, gradient=gradient, callback=lambda x: seen.append(x) or len(seen) == 3)
    assert (result.status, result.iterations) == ("user_limit", 3)
    np.testing.assert_array_equal(seen[-1], result.x)


def test_an_unbounded_problem_is_not_optimal():
    with pytest.warns(UserWarning, match="max_iters"):
        assert am.solve_oracles(ZERO, gradient=np.ones_like, max_iters=1000).status == "user_limit"


@pytest.mark.parametrize("name", ["gradient", "prox_g", "prox_h"])
@pytest.mark.parametrize(
    "broken, message",
    [
        (lambda v, *_: v * np.nan, "returned NaN"),
        (lambda v, *_: v[:, None], "returned shape"),
        (lambda *_: None, "must return an array"),
    ],
)
def test_a_broken_oracle_is_named(name, broken, message):
    with pytest.raises(am.SolverError, match=f"{name} {message}"):
        am.solve_oracles(ZERO, **{"gradient": gradient, "prox_g": soft, "prox_h": soft, name: broken})


@pytest.mark.parametrize(
    "given, error, message",
    [
        ({"x0": [np.nan]}, ValueError, "x0 must hold real numbers"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"gradient": ZERO}, ValueError, "gradient must be a function"),
        ({"gradient": lambda x: np.exp(x + 1e3)}, am.SolverError, "gradient returned values that overflow"),
        ({"A": A}, ValueError, "without prox_h"),
        ({"A": A.T, "prox_h": soft}, ValueError, r"A has shape \(8, 3\)"),
        ({"A": A * np.nan, "prox_h": soft}, ValueError, "A must hold real numbers"),
        ({"solver": "PGM"}, am.SolverError, "no solver 'PGM'"),
        ({"solver": "adaPGM", "prox_h": soft}, am.SolverError, "prox_h was given"),
        ({"t": 2}, ValueError, "adaPGM does not use t"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"max_iters": 0}, ValueError, "max_iters must be"),
    ],
)
def test_bad_input(given, error, message):
    with pytest.raises(error, match=message):
        am.solve_oracles(**{"x0": ZERO, "gradient": gradient, **given})
