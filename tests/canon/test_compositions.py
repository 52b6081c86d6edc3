"""Smooth costs of smooth atoms go to f."""

import cvxpy
import numpy as np
import pytest

import adamodel as am

RANDOM = np.random.default_rng(0)
A, B, TALL = RANDOM.normal(size=(12, 4)), RANDOM.normal(size=12), RANDOM.normal(size=(3000, 4))
COSTS = {
    "of a total": lambda cp, x, b: cp.exp(0.1 * cp.sum_squares(A @ x - b)),
    "entry by entry": lambda cp, x, b: cp.sum(cp.exp(0.2 * cp.huber(A @ x - b))),
    "soft maximum": lambda cp, x, b: cp.log_sum_exp(cp.square(A @ x - b) + cp.square(A[::-1] @ x)),
    "beside affine parts": lambda cp, x, b: cp.log_sum_exp(cp.hstack([cp.sum_squares(x - b[:4]), cp.exp(x[0]), x[1]])),
    "three deep": lambda cp, x, b: cp.square(cp.logistic(cp.sum_squares(x - b[:4]) - x[0]) + 1),
    "negated concave": lambda cp, x, b: cp.sum(cp.square(cp.pos(-(1 - cp.exp(x - b[:4])) + 0.7))) + cp.sum_squares(x),
    "loop": lambda cp, x, b: sum(cp.exp(0.1 * cp.square(a @ x - b[i])) for i, a in enumerate(A)),
    "big data": lambda cp, x, b: cp.exp(cp.sum_squares(TALL / 55 @ x - b[0] / 55) - x[0]),
    "a form": lambda cp, x, b: cp.exp(cp.quad_form(x - b[:4], A.T @ A / 40)) + cp.sum(x),
}


def problem_of(cp, name, b):
    x = cp.Variable(4)
    return cp.Problem(cp.Minimize(COSTS[name](cp, x, b)), [x >= -0.1, cp.sum(x) == 1])


@pytest.mark.parametrize("name", COSTS)
def test_it_needs_no_h_and_gives_the_same_answer(name):
    b = am.Parameter(12, value=B)
    problem = problem_of(am, name, b)
    first = problem._canonical().split
    assert (first.size, first.has_h) == (4, False) and not problem.explain().added_variables
    assert len(first.f.losses.blocks) == 1 and problem._canonical().rewrites_made
    for b.value in (B, B[::-1]):  # noqa: B020
        reference = problem_of(cvxpy, name, b.value)
        assert problem.solve() == pytest.approx(reference.solve("CLARABEL"), rel=2e-6)
        assert problem.status == "optimal"
        assert problem.constraints[1].dual_value == pytest.approx(reference.constraints[1].dual_value, rel=1e-2)
    assert problem._canonical().split.f.B is first.f.B


@pytest.mark.parametrize("polish", ["newton", "barrier"])
@pytest.mark.parametrize("outer", [am.log_sum_exp, lambda entries: am.square(am.sum(entries) / 300)])
def test_a_wide_row_is_finished(outer, polish):
    x = am.Variable(4)
    problem = am.Problem(am.Minimize(outer(am.square(TALL[:300] @ x - 1))), [A @ x <= 1, am.sum(x) >= 0.3])
    ours = problem.solve(polish=polish)
    assert problem.status == "optimal" and problem._canonical().split.size == 4
    problem._canonical().presolves = False
    assert ours == pytest.approx(problem.solve(), rel=2e-6)


def test_the_epigraphs_get_their_multipliers():
    found = []
    for presolves in (True, False):
        problem = problem_of(am, "three deep", B)
        canonical = problem._canonical()
        canonical.presolves = presolves
        problem.solve(tol=1e-9)
        x, y = problem._warm
        multipliers = canonical.assignment.multipliers(x, y, np.zeros(len(x)))
        found.append(np.concatenate([multipliers[t.slots] for t in canonical.terms if t.oracle.level_entries]))
    assert found[0] == pytest.approx(found[1], rel=1e-3, abs=1e-5)


def test_what_keeps_its_epigraph():
    x, far = am.Variable(4), am.Parameter(value=100.0)
    inner = am.sum_squares(x - 1)
    for cost, rules in [
        (am.exp(am.norm1(x)), []),
        (am.exp(inner) + am.square(inner), []),
        (am.exp(inner) + inner, []),
        (am.sum_squares(np.abs(TALL[:100]) @ am.exp(x)), []),
    ]:
        assert am.Problem(am.Minimize(cost), rules)._canonical().split.has_h
    steep = am.Problem(am.Minimize(am.exp(am.sum_squares(x - far))))  # it overflows at the start
    for far.value in (1.0, 100.0):  # noqa: B020
        assert steep.solve(warm_start=False) == pytest.approx(1, rel=1e-6)
        assert steep._canonical().split.has_h == (far.value == 100)
