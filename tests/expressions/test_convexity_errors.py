"""Each convexity error names the part at fault, the rule and the repair."""

import numpy as np
import pytest

import adamodel as am

x, y, v = am.Variable(name="x"), am.Variable(name="y"), am.Variable(3, name="v")
price, matrix = am.Parameter(name="price", value=1.0), am.Parameter((3, 3), name="M")
custom = am.custom_atom(np.exp, np.exp, entrywise=True, name="grow")

# The objective or constraint, and words of the place, the rule and the repair.
CASES = [
    (x**2 + 1 / x, "`1 / x`", "x > 0", "`inv_pos(x)`"),
    (3 / (x + 1), "`3 / (x + 1)`", "x > 0", "`3 * inv_pos(x + 1)`"),
    (x**2 / y, "/ y`", "denominator", "`quad_over_lin(x, y)`"),
    (x / y, "`x / y`", "denominator", "multiply both sides"),
    (x * am.log(x / y), "`x / y`", "denominator", "rel_entr"),
    (x**2 + price * am.norm1(v), "`price * norm1(v)`", "sign must be known", "nonneg=True"),
    (am.norm1(v) / price, "`price`", "sign must be known", "nonneg=True"),
    (np.array([1, -1, 2]) @ am.abs(v), "both signs", "sign must be known", "Check the data"),
    ((1 - am.Parameter(nonneg=True)) * am.abs(x), "sign is unknown", "sign must be known", "Put one"),
    (x**2 + y - am.abs(y), "`abs(y)` is convex, and its negative", "convex minus a convex", "signs"),
    (x**2 + am.log(y), "`log(y)` is concave", "all convex or all concave", "signs"),
    (am.sum(am.hstack([x**2, am.log(y)])), "`log(y)` is concave", "entries", "separately"),
    (x**2 + x * y, "`x * y`", "saddle", "Parameter"),
    (x * (x + 1), "`x * (x + 1)`", "constant", "multiply it out"),
    (x * am.exp(x), "`x * exp(x)`", "constant", "`xexp(x)`"),
    (-am.sqrt(x * y), "`x * y`", "constant", "geo_mean"),
    (am.vdot(v, v), "vdot", "constant", "`sum_squares(v)`"),
    (v @ matrix @ v, "`v @ M @ v`", "semidefinite", "PSD=True"),
    (am.xexp(x), "`x` is not known", "xexp", "Variable(nonneg=True)"),
    (am.sqrt(1 + am.square(x)), "`sqrt(1 + square(x))`", "must be concave", "`norm(hstack([1, x]))`"),
    (am.log(am.exp(x) + am.Parameter(nonneg=True)), "log(", "must be concave", "log_sum_exp"),
    (am.sqrt(am.square(x) - 1), "square(x) - 1", "must be concave", "to its argument"),
    (am.square(am.abs(x) - 1), "`abs(x) - 1`", "not known to be monotone", "`pos(abs(x) - 1)`"),
    (am.square(am.abs(x) + price), "`abs(x) + price`", "not known to be monotone", "nonneg=True"),
    (am.exp(am.sqrt(x)), "concave argument `sqrt(x)`", "convex and increasing", "elementwise"),
    (am.inv_pos(am.abs(x)), "convex argument", "convex and decreasing", "elementwise"),
    (custom(am.abs(x)), "`grow(abs(x))`", "monotone", "monotonicity="),
    (2 * am.log(x) + y, "`log(x)` is concave", "minimized", "Maximize"),
    (am.Maximize(am.norm1(v) + x), "`norm1(v)` is convex", "maximized", "Minimize"),
    (am.norm2(v) == 1, "`norm2(v)`", "affine", "`norm2(v) <= 1`"),
    (y == am.log(x), "`log(x)`", "affine", "`log(x) >= y`"),
    (am.abs(x) >= 1, "larger side", "convex <= concave", "which side"),
    (am.log(x) <= 1, "smaller side", "convex <= concave", "inverse"),
    (am.max(v) >= 1, "`max(v)`", "convex <= concave", "each entry"),
    (x + 1 / y <= 1, "`1 / y`", "x > 0", "`inv_pos(y)`"),
    (am.SOC(am.abs(x), v), "`abs(x)`", "SOC", "new variable"),
]


def message(item):
    objective = am.Minimize(item) if isinstance(item, am.Expression) else item
    problem = am.Problem(am.Minimize(0), [item]) if isinstance(item, am.Constraint) else am.Problem(objective)
    assert not problem.is_dcp()
    with pytest.raises(am.DCPError) as caught:
        problem.solve()
    return str(caught.value)


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case[0]))
def test_place_rule_and_repair(case):
    for line, words in zip(message(case[0]).splitlines()[1:], case[1:], strict=True):
        assert words in line


def test_a_long_model_gets_a_short_message():
    text = message(sum(am.abs(x - k) for k in range(5000)) - am.exp(y) + x)
    assert len(text) < 1000 and "`exp(y)` is convex, and its negative" in text
