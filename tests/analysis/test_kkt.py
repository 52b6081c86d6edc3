"""`problem.kkt()`."""

import numpy as np
import pytest
from models import EVERY_ORACLE, each, model_around
from numpy.testing import assert_allclose

import adamodel as am


def residuals(report):
    return [report.stationarity, report.primal, report.dual, report.complementarity]


@each(EVERY_ORACLE)
def test_holds_at_the_optimum_and_fails_beside_it(sample):
    problem = model_around(sample, "cost") or model_around(sample, "bound")
    problem.solve(tol=1e-9)
    assert problem.kkt().satisfied
    for variable in problem.variables():
        variable.value = 1.05 * variable.value + 0.05 * (
            np.eye(len(variable)) if variable.attributes["symmetric"] else 1
        )
    assert not problem.kkt().satisfied


def by_hand():
    x = am.Variable(2, "x")
    budget, cap = (am.sum(x) >= 2).set_label("budget"), x[0] <= 5
    return x, budget, cap, am.Problem(am.Minimize(am.sum_squares(x)), [budget, cap])


@pytest.mark.parametrize(
    ("point", "duals", "expected"),
    [
        ([1, 1], (2, 0), [0, 0, 0, 0]),
        ([1, 1], (3, 0), [1, 0, 0, 0]),
        ([0.5, 0.5], (1, 0), [0, 1, 0, 1]),
        ([2, 2], (4, 0), [0, 0, 0, 8]),
        ([1.5, 0.5], (1, -2), [0, 0, 2, 7]),
    ],
)
def test_an_answer_found_by_hand(point, duals, expected):
    x, budget, cap, problem = by_hand()
    x.value, (budget.dual_value, cap.dual_value) = point, duals
    report = problem.kkt()
    assert residuals(report) == expected and report.satisfied == (not any(expected))
    assert x.value.tolist() == point and (budget.dual_value, cap.dual_value) == duals and problem.status is None


def test_missing_multipliers_are_found():
    x, budget, cap, problem = by_hand()
    x.value = [1, 1]
    report = problem.kkt()
    assert report.satisfied and report.active == [budget] and budget.dual_value is None
    assert_allclose([report["budget"].multiplier, report[cap].multiplier], [2, 0], atol=1e-6)
    assert "loosening it by 1 lowers the optimum by 2" in str(report) and "budget" in report._repr_html_()
    x.value = [2, 0]
    assert_allclose(problem.kkt().gradient[x], [2, -2], atol=1e-4)


def test_smallest_subgradient_at_a_kink():
    x = am.Variable(3, value=[0, 0, 0.01])
    report = am.Problem(am.Minimize(am.sum_squares(x - [0.25, 3, 0]) + am.norm1(x))).kkt()
    assert_allclose(report.gradient[x], [0, -5, 1.02], atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_verdict_does_not_depend_on_units(unit):
    x = am.Variable(2, nonneg=True)
    problem = am.Problem(am.Minimize(unit * am.sum_squares(x - [1, -1])))
    for x.value, verdict in (([1 + 1e-7, 0], True), ([1.01, 0], False), ([1, 0.01], False)):
        assert problem.kkt().satisfied == verdict


def test_rounding_in_the_point_and_in_the_multipliers():
    x = am.Variable(2, value=[-1e-15, 1e-15])
    loose, curved = am.abs(x) <= 1, am.geo_mean(x + 1) >= 0.5
    loose.dual_value, curved.dual_value = np.array([-1e-17, 0]), 0.0
    assert am.Problem(am.Minimize(am.tv(x) + am.sum_squares(x)), [loose, curved]).kkt().satisfied
    assert not am.Problem(am.Minimize(am.sum_squares(x - 1e-13))).kkt().satisfied


def test_a_kink_above_a_kink():
    x = am.Variable(2, value=[0, 0])
    assert am.Problem(am.Minimize(am.maximum(am.abs(x[0]) + 2 * x[1] + 1e-12, 1.9 * x[1], -x[1]))).kkt().satisfied


def test_prices_of_attributes_indicators_and_equations():
    x, limit, total = am.Variable(3, "x", nonneg=True), am.Parameter(value=1.0), am.Parameter(value=1.5)
    box, equation = am.indicator_box(x, upper=limit), am.sum(x) == total
    problem = am.Problem(am.Maximize([5, 2, -1] @ x - box), [equation])
    best, report = problem.solve(), problem.kkt()
    assert report.satisfied and "raises the optimum by 2" in str(report)
    assert_allclose(report[x][0].multiplier, [0, 0, 3], atol=1e-4)
    assert_allclose(report[box][0].multiplier, [3, 0, 0], atol=1e-4)
    assert report[x][0].active.tolist() == [False, False, True]
    total.value, limit.value = 1.6, 1.1
    assert_allclose(problem.solve() - best, 0.1 * 2 + 0.1 * 3, atol=1e-4)


def test_geometric_program_has_prices_in_percent():
    x, y = am.Variable(name="x", pos=True), am.Variable(name="y", pos=True)
    problem = am.Problem(am.Minimize(x + y), [area := (x * y >= 4).set_label("area")])
    problem.solve(gp=True)
    report = problem.kkt()
    assert report.satisfied and report.active == [area] and "by 1% lowers the optimum by 0.5%" in str(report)
    assert_allclose([report[area].multiplier, problem.dual().solve()], [0.5, np.log(4)], rtol=1e-4)
    x.value, y.value = 1, 4
    assert not problem.kkt().satisfied


def test_bad_input():
    x, budget, _, problem = by_hand()
    with pytest.raises(ValueError, match="x has no value"):
        problem.kkt()
    x.value, budget.dual_value = [-1, 1], [1, 2, 3]
    with pytest.raises(ValueError, match="dual value of `budget"):
        problem.kkt()
    outside = am.Problem(am.Maximize(am.sum(am.log(x)))).kkt()
    assert not outside.satisfied and outside.primal == np.inf
