"""Dual values, and the certificates behind `infeasible` and `unbounded`."""

import cvxpy
import numpy as np
import pytest
from random_models import Builder

import adamodel as am

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.normal(size=(9, 6)), RANDOM.normal(size=9), 3 * RANDOM.normal(size=6)
CONSTRAINTS = {
    "rows": lambda cp, x: [A @ x <= B**2, B[:2] == A[:2] @ x[::-1], x[0] + x[1] >= 1],
    "bounds": lambda cp, x: [x >= -1, 2 * x[:3] <= 1, -x <= 5, x[5] == 0.3],
    "simplex": lambda cp, x: [x >= 0, cp.sum(x) == 5],
    "cut box": lambda cp, x: [cp.abs(x) <= 1, B[:6] @ x == 1],
    "order": lambda cp, x: [2 * cp.diff(x) >= 0],
    "ball": lambda cp, x: [3 * cp.norm(2 * x - 1) <= 2],
    "squares": lambda cp, x: [cp.sum_squares(A @ x) <= 2, cp.norm1(x) <= 1],
    "cones": lambda cp, x: [cp.norm(A @ x - B) + x[0] <= 3, cp.quad_form(x, A.T @ A) <= x[1] + 1],
    "maxima": lambda cp, x: [cp.max(A @ x) <= 1, cp.min(x) >= -1, cp.maximum(x[:3], x[3:], cp.square(x[0])) <= 0.5],
    "axes": lambda cp, x: [cp.norm(cp.reshape(x, (2, 3), "F"), "inf", axis=0) <= np.array([0.1, 0.2, 9])],
    "rows of norms": lambda cp, x: [cp.norm(cp.reshape(x, (2, 3), "F"), 2, axis=1) <= x[0] + 1],
    "concave": lambda cp, x: [cp.log(x[:3] + 2) >= 0.5, cp.sum(cp.sqrt(x + 3)) / 2 >= 6],
    "entries": lambda cp, x: [cp.pos(x - 1) <= 0.1, cp.exp(-x) + cp.norm(x) <= 4],
    "spread": lambda cp, x: [cp.norm(x) <= np.array([1.0, 2.0]), cp.sum(cp.huber(A @ x)) <= 2],
    "explicit cones": lambda cp, x: [cp.SOC(x[0], x[1:3]), cp.ExpCone(x[3], x[4] + 3, x[5])],
    "semidefinite": lambda cp, x: [cp.reshape(x[:4], (2, 2), "F") >> np.eye(2)],
}


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_duals_equal_cvxpys(name, maximize):
    duals = []
    for cp, options in ((am, {}), (cvxpy, {"solver": "CLARABEL", "tol_gap_rel": 1e-10, "tol_gap_abs": 1e-10})):
        x = cp.Variable(6)
        cost = cp.sum_squares(x - C) + (cp.norm1(x) if name == "bounds" else 0)
        problem = cp.Problem(cp.Maximize(-cost) if maximize else cp.Minimize(cost), CONSTRAINTS[name](cp, x))
        problem.solve(**options)
        duals.append(
            [
                rule.dual_value if isinstance(rule.dual_value, list) else [rule.dual_value]
                for rule in problem.constraints
            ]
        )
    for rule, ours, theirs in zip(problem.constraints, *duals, strict=True):
        for mine, expected in zip(ours, theirs, strict=True):
            assert np.shape(mine) in (np.shape(expected), rule.shape)
            assert np.ravel(mine) == pytest.approx(np.ravel(expected), abs=2e-3, rel=2e-3)


@pytest.mark.parametrize("seed", range(100, 140))
def test_duals_of_random_models_meet_the_kkt_conditions(seed):
    """Signs, complementarity, and stationarity in its general form: the answer also minimizes the Lagrangian."""
    problem = Builder(am, seed).problem()
    if problem.solve() in (np.inf, -np.inf):
        assert all(rule.dual_value is None for rule in problem.constraints)
        return
    value, direction = problem.value, problem.objective.direction
    lagrangian, kept = direction * problem.objective.expr, [am.abs(x - x.value) <= 1 for x in problem.variables()]
    for rule in problem.constraints:
        if isinstance(rule, am.PSD):
            assert np.linalg.eigvalsh(rule.dual_value)[0] > -1e-8
            term = -am.sum(am.multiply(rule.dual_value, rule.args[0]))
        else:
            inequality = "==" not in str(rule)
            assert not inequality or np.min(rule.dual_value) > -1e-9
            term = am.sum(am.multiply(np.abs(rule.dual_value) if inequality else rule.dual_value, rule.expr))
        assert abs(term.value) <= 1e-5 * (1 + abs(value))
        lagrangian = lagrangian + term
    assert am.Problem(am.Minimize(lagrangian), kept).solve() == pytest.approx(
        direction * value, abs=1e-4 * (1 + abs(value))
    )


CONFLICTS = {
    "bounds": lambda x: [x >= 1, x[1] <= 0.5],
    "an impossible bound": lambda x: [A @ x <= -np.inf],
    "rows": lambda x: [A[0] @ x >= 1, (A[1] - A[0]) @ x >= 0, A[1] @ x <= 1 - 1e-4],
    "equations": lambda x: [A @ x == B],
    "simplex": lambda x: [x >= 0, am.sum(x) == -1],
    "balls": lambda x: [am.norm(x) <= 1, am.norm(x - 2) <= 1],
    "negative radius": lambda x: [am.norm(x) <= -1],
    "semidefinite": lambda x: [am.reshape(x[:4], (2, 2), "F") >> 0, x[0] + x[3] <= -1],
}


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("name", CONFLICTS)
def test_infeasible_names_the_conflict(name, polish):
    x, other = am.Variable(6, "x"), am.Variable(2, "other")
    conflict = CONFLICTS[name](x)
    problem = am.Problem(am.Maximize(other[0] - am.norm1(x)), [other <= 1, *conflict, other[0] + other[1] >= 0])
    assert problem.solve(polish=polish) == -np.inf
    assert (problem.status, x.value, conflict[0].dual_value) == ("infeasible", None, None)
    assert all(str(rule) in problem.message for rule in conflict) and "other" not in problem.message


def test_multipliers_do_not_need_the_point_exactly_on_its_bound_or_kink():
    x, w = am.Variable(2), am.Variable(3)
    rules = [x >= -1, x <= 1, w >= 0, am.sum(w) == 1]
    canonical = am.Problem(am.Minimize(am.norm1(x) + am.sum_squares(w)), rules)._canonical()
    point, slope = np.array([1e-12, 1 - 1e-12, 1e-12, 0.5, 0.5]), np.array([0.3, 3.0, -5.0, 2.0, 2.0])
    duals = canonical.duals(point, np.zeros(0), slope)
    assert np.hstack([duals[id(rule)] for rule in rules]) == pytest.approx([0, 0, 0, 2, 7, 0, 0, 2])


def test_domains_and_attributes_are_named_too():
    x = am.Variable(2, "x", nonpos=True)
    problem = am.Problem(am.Maximize(am.sum(am.log(x - 1))))
    problem.solve()
    assert "the attributes of `x`" in problem.message and "the domain of `log(x - 1)`" in problem.message


RAYS = {
    "linear": lambda x: (C @ x, []),
    "polyhedron": lambda x: (-am.sum(x), [np.abs(A) @ x >= 1, x[0] <= 2]),
    "weak penalty": lambda x: (am.norm1(x) - 1.001 * x[2], []),
    "null space": lambda x: (am.sum_squares(A[:3] @ x - B[:3]) + C @ x, []),
    "singular form": lambda x: (am.quad_form(x, A[:3].T @ A[:3]) + C @ x, []),
    "cone": lambda x: (am.norm(x[1:]) - x[0], [am.norm(x[1:] - 1) <= x[0]]),
    "exponential": lambda x: (am.sum(am.exp(A[:, :5] @ x[:5] + x[5])) + x[5], []),
}


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("name", RAYS)
def test_unbounded(name, polish):
    x = am.Variable(6)
    cost, constraints = RAYS[name](x)
    problem = am.Problem(am.Minimize(cost), constraints)
    assert (problem.solve(polish=polish), problem.status, x.value) == (-np.inf, "unbounded", None)


def test_a_ray_without_a_feasible_point_is_infeasible():
    x = am.Variable(3)
    assert am.Problem(am.Minimize(x[2]), [x[0] + x[1] >= 1, x[0] + x[1] <= 0]).solve() == np.inf


def test_far_answers_are_not_mistaken_for_either():
    x = am.Variable(2)
    assert am.Problem(am.Minimize(x[0]), [x[0] - x[1] >= 1, x[1] >= (1 - 1e-5) * x[0]]).solve() == pytest.approx(
        1e5, rel=1e-6
    )
    assert am.Minimize(1e-9 * am.sum_squares(x) - x[0]).solve(warm_start=False) == pytest.approx(-2.5e8, rel=1e-6)
    steep = am.Problem(am.Minimize(am.square(am.exp(x[0]))), [x >= 12])
    assert steep.solve(warm_start=False) == pytest.approx(np.exp(24), rel=1e-6)
