"""Each repair that a convexity error suggests is taken from the message, applied, and solved.

The optimum is compared with a local search on the model as it was first written.
"""

import re

import cvxpy
import numpy as np
import pytest
from scipy.optimize import minimize

import adamodel as am

x, y, z = am.Variable(name="x"), am.Variable(name="y", nonneg=True), am.Variable(name="z", nonneg=True)
v, price = am.Variable(2, name="v"), am.Parameter(name="price", nonneg=True, value=3.0)
NAMES = {name: getattr(am, name) for name in am.__all__} | {"x": x, "y": y, "z": z, "v": v, "price": price}
PULL = am.square(x - 0.8) + am.square(y - 0.6) + am.square(z - 0.7) + am.sum_squares(v - 0.9)


def repair_of(objective, constraints=()):
    with pytest.raises(am.DCPError) as caught:
        am.Problem(am.Minimize(objective), list(constraints)).solve()
    assert not re.search("not (a )?convex (problem|set|by)|nonconvex", str(caught.value))
    return str(caught.value).splitlines()[3]


def searched(cost, constraints=()):
    def at(point, expression):
        x.value, y.value, z.value, v.value = *point[:3], point[3:]
        return expression.value

    rules = [{"type": "ineq", "fun": at, "args": (rule.args[1] - rule.args[0],)} for rule in constraints]
    return minimize(at, np.full(5, 1.1), (cost,), bounds=[(0.01, 9)] * 5, constraints=rules, tol=1e-12).fun


def solved(cost, constraints=(), **options):
    problem = am.Problem(am.Minimize(cost), list(constraints))
    problem.solve(**options)
    assert problem.status == "optimal"
    return pytest.approx(problem.value, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(
    ("text", "atom"),
    [
        ("3 / (x + 1)", "inv_pos"),
        ("square(1 / y)", "inv_pos"),
        ("-2 / -y", "inv_pos"),
        ("sum(1 / v)", "inv_pos"),
        ("2 / (y * z)", "inv_prod"),
        ("2 * square(x) / y", "quad_over_lin"),
        ("sum_squares(v) / y", "quad_over_lin"),
        ("-sqrt(x * y)", "geo_mean"),
        ("-(sqrt(y) * sqrt(z))", "geo_mean"),
        ("-sum(sqrt(v * (v + x)))", "geo_mean"),
        ("-log(y * z)", "log"),
        ("y * log(y / z)", "rel_entr"),
        ("-(y * log(z / y))", "rel_entr"),
        ("y * exp(y)", "xexp"),
        ("vdot(v, v)", "sum_squares"),
        ("sqrt(4 + 3 * square(x) + sum_squares(v))", "norm"),
        ("sum(sqrt(1 + square(v)))", "norm"),
        ("log(1 + inv_pos(y)) + y", "logistic"),
        ("log1p(2 / y)", "logistic"),
        ("log(1 + price * exp(x))", "logistic"),
        ("log(1 + exp(x) + power(y, -2))", "log_sum_exp"),
        ("log(price + exp(x))", "log_sum_exp"),
        ("sum(log(price + exp(v)))", "log_sum_exp"),
    ],
)
def test_a_respelling_solves_to_the_optimum(text, atom):
    written = eval(text, NAMES)
    repair = repair_of(written + PULL)
    new, old = re.search(r"[Ww]rite `(.*?)`(?: in the place of `(.*?)`)?", repair).groups()
    if old is None:
        with pytest.raises(am.DCPError) as caught:
            am.Minimize(written + PULL).solve()
        old = re.search(r"Where: +`(.*?)`", str(caught.value))[1]
    assert atom in new and old in str(written)
    assert solved(eval(str(written).replace(old, f"({new})"), NAMES) + PULL) == searched(written + PULL)


@pytest.mark.parametrize(
    "text",
    [
        "y * z >= 1",
        "x * y >= price",
        "sum_squares(v) <= y * z",
        "v * (v + y) >= 2",
        "x / y <= 0.5",
        "x / y >= price",
        "x / -y <= -2",
        "log(x) <= -1",
        "exp(x) >= 4",
        "sqrt(y) <= 0.5",
        "square(y) >= 2",
        "log(1 + square(x)) <= 0.1",
    ],
)
def test_a_restated_constraint_solves_to_the_optimum(text):
    written = eval(text, NAMES)
    restated = eval(re.search(r"[Ww]rite `(.*?)`", repair_of(PULL, [written]))[1], NAMES)
    assert solved(PULL, [restated]) == searched(PULL, [written])


def test_no_respelling_is_offered_that_leaves_the_model_refused():
    for cost in (x - 1 / y, am.sqrt(y * z), am.sqrt(1 / y) + x, am.log(1 + am.square(x)) + y):
        assert not re.search("[Ww]rite `|its argument", repair_of(cost))


def test_repairs_in_words():
    outer = am.log(1 + am.square(x - 2) + y)
    assert "minimize `1 + square(x - 2) + y`" in repair_of(outer) and solved(outer.args[0]) == 1

    assert "`pos(abs(x) - 1)`" in repair_of(am.square(am.abs(x) - 1))
    assert solved(am.square(am.pos(am.abs(x) - 1)) - x) == -1.25

    assert "`norm2(v) <= 1`" in repair_of(v[0], [am.norm2(v) == 1])
    assert solved(v[0], [am.norm2(v) <= 1]) == -1

    assert "multiply it out" in repair_of(x * (x + 1)) and solved(am.square(x) + x) == -0.25

    assert "nonneg=True" in repair_of(am.Parameter(value=3.0) * am.abs(x) - x)
    assert solved(price * am.abs(x) - x) == 0

    assert "new variable t" in repair_of(x, [am.SOC(am.sqrt(x), v + 1), v == 1])
    t = am.Variable()
    assert solved(x, [am.SOC(t, v + 1), am.sqrt(x) >= t, v == 1]) == 8

    assert "elementwise" in repair_of(am.square(x) + am.sqrt(1 + am.square(x)) - am.square(x) / 2)
    assert solved(am.elementwise("t**2 / 2 + sqrt(1 + t**2)")(x)) == 1


def test_a_model_that_passes_other_rules_is_told_so():
    p, q = am.Variable(pos=True), am.Variable(pos=True)
    assert "solve(gp=True)" in repair_of(p / q + q / p)
    assert solved(p / q + q / p, gp=True) == 2
    assert "solve(qcp=True)" in repair_of((1 + am.square(x)) / y, [y <= x])
    assert solved((1 + am.square(x)) / y, [y <= x], qcp=True) == 2
    assert "solve(" not in repair_of(x * y)


def test_the_logistic_spelling_is_understood_through_the_bridge_too():
    am.register_with_cvxpy()
    w = cvxpy.Variable(2)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum(cvxpy.log(1 + cvxpy.exp(w))) - cvxpy.sum(w) / 2))
    assert problem.solve(solver="adamodel") == pytest.approx(2 * np.log(2), rel=1e-5)
