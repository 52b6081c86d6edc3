"""Quasiconvex programs: level sets are exact, optima are right, and an unsure solve is never read as a refutation."""

import cvxpy
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import adamodel as am
from adamodel.rewriting.quasiconvex.bracket import Bracket
from adamodel.rewriting.quasiconvex.levels import LevelSet

A, B = np.array([1.0, -0.5, 2.0]), np.array([-2.0, 1.0, 0.0])

# Of a scalar x and a vector v of any sign, a positive p and w, and a negative n.
SHARED = [
    "x / p",
    "x / n",
    "cp.square(x) / cp.sqrt(p)",
    "cp.sqrt(p) / cp.exp(x)",
    "-cp.abs(x) / cp.sqrt(p)",
    "cp.max(v / w)",
    "cp.min((v - 1) / (w + p))",
    "p * cp.sqrt(w[0])",
    "p * n",
    "n * (n - 1)",
    "2 / n",
    "3 - 0.5 * cp.ceil(x)",
    "cp.floor(x / p) / -2",
    "cp.maximum(cp.ceil(x), x / p, 1)",
    "cp.exp(x / p)",
    "cp.logistic(x / p)",
    "cp.log(cp.square(x) + 1)",
    "cp.log1p(p * w[0])",
    "cp.sqrt(cp.norm1(v))",
    "cp.inv_pos(p * w[0])",
    "cp.square(n / p)",
    "cp.power(p / w[1], 3)",
    "cp.pos(x / p)",
    "cp.huber(p / w[1])",
    "cp.sign(x)",
    "cp.length(cp.multiply(np.array([1, 1, 0]), v))",
    "cp.dist_ratio(v, A, B)",
]
OURS = ["p * w[0] * cp.sqrt(w[1])", "cp.prod(w)", "cp.ceil(v)[::-1] + A", "cp.hstack([x / p, v / w])", "1 / (p * w[0])"]
LEAVES = {"x": ((), {}), "v": (3, {}), "p": ((), {"pos": True}), "w": (3, {"pos": True}), "n": ((), {"neg": True})}


def built(text, cp):
    variables = {name: cp.Variable(shape, name=name, **signs) for name, (shape, signs) in LEAVES.items()}
    return eval(text, globals() | variables | {"cp": cp})


@pytest.mark.parametrize("text", SHARED)
def test_verdicts_include_those_of_cvxpy(text):
    ours, theirs = built(text, am), built(text, cvxpy)
    assert ours.is_quasiconvex() >= theirs.is_quasiconvex() and ours.is_quasiconcave() >= theirs.is_quasiconcave()


@pytest.mark.parametrize("text", SHARED + OURS)
def test_the_conditions_hold_just_where_the_bound_does(text):
    expression, rng = built(text, am), np.random.default_rng(0)
    senses = [1] * expression.is_quasiconvex() + [-1] * expression.is_quasiconcave()
    assert senses
    for sense in senses:
        levels = LevelSet(expression, sense)
        for trial in range(12):
            for variable in expression.variables():
                draw = 2 * rng.standard_normal(variable.shape)
                variable.value = abs(draw) if variable.is_nonneg() else -abs(draw) if variable.is_nonpos() else draw
            if not all(rule.value() for condition in levels.conditions for rule in condition.implied):
                continue
            value = sense * expression.value
            level = value + rng.normal(0.3 * expression.ndim, 1e-3 if trial % 2 else 3.0, expression.shape)
            idle = levels.set(level)
            gaps = [condition.gap.value for condition in levels.conditions] if idle is not None else []
            met = idle is not None and all(np.all((gap <= 0) | mask) for gap, mask in zip(gaps, idle, strict=True))
            assert met == np.all(value <= level)


def solved(objective, constraints=(), **options):
    problem = am.Problem(objective, list(constraints))
    problem.solve(qcp=True, **options)
    return problem


def test_known_optima():
    x, y, p = am.Variable(), am.Variable(), am.Variable(nonneg=True)
    cases = [
        (am.Maximize(am.sqrt(p) / am.exp(p)), [], np.sqrt(0.5 / np.e)),
        (am.Minimize((am.square(x) + 1) / p), [p <= x], 2.0),
        (am.Maximize(p * am.sqrt(y)), [p + y <= 3], 2.0),
        (am.Minimize(am.sqrt(am.square(x - 3) + 4)), [], 2.0),
        (am.Minimize(am.log(x)), [x >= 0.5], np.log(0.5)),
        (am.Minimize(x / p), [x >= 3e4, p <= 1e-3], 3e7),
        (am.Maximize(x / p), [x <= -2e4, p <= 1e5], -0.2),
        (am.Minimize(am.floor(x)), [x >= -2.5], -3.0),
        (am.Maximize(0.1 * am.ceil(x)), [x <= 2.5], 0.3),
        (am.Minimize(am.ceil(x)), [x >= 12345.5], 12346.0),
        (am.Minimize(am.maximum(x / p, 1)), [x >= -1, p <= 1], 1.0),
        (am.Maximize(x), [am.floor(x) <= 3], 4 - 1e-4),
        (am.Minimize(x + p), [p * am.sqrt(x) >= 2], 3.0),
    ]
    for objective, constraints, expected in cases:
        problem = solved(objective, constraints)
        assert (problem.status, problem.value) == ("optimal", pytest.approx(expected, rel=3e-6, abs=3e-6)), objective
        assert objective.value == pytest.approx(problem.value, rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_fractional_program_equals_its_linear_program(seed):
    rng, x = np.random.default_rng(seed), am.Variable(8, nonneg=True)
    G, c, e = rng.uniform(0.1, 1, (5, 8)), rng.standard_normal(8), rng.uniform(0, 2, 8)
    problem = solved(am.Minimize((c @ x + 1) / (e @ x + 0.5)), [G @ x <= 1])
    rows = {"A_ub": np.column_stack([G, -np.ones(5)]), "b_ub": np.zeros(5), "A_eq": [[*e, 0.5]], "b_eq": [1]}
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(scipy.optimize.linprog([*c, 1], **rows).fun, abs=3e-6)


def test_a_small_value_has_digits_too():
    x = am.Variable(2, nonneg=True)
    problem = solved(am.Maximize(1e-9 * (x[0] + 3 * x[1]) / (1 + am.sum_squares(x))), [x[1] <= 0.1])
    assert problem.value == pytest.approx(1e-9 / (2 * (np.sqrt(1.1) - 0.3)), rel=1e-4, abs=0)


def test_matrix_atoms():
    t, S, T = am.Variable(), np.array([[2.0, 1.0], [1.0, 3.0]]), np.diag([1.0, 4.0])
    problem = solved(am.Minimize(am.gen_lambda_max(S + t * np.eye(2), T)), [t >= 1])
    assert problem.value == pytest.approx(scipy.linalg.eigvalsh(S + np.eye(2), T)[-1], rel=1e-5)
    problem = solved(am.Minimize(am.condition_number(S + t * np.eye(2))), [t <= 1])
    assert problem.status == "optimal" and problem.value == pytest.approx(np.linalg.cond(S + np.eye(2)), rel=1e-5)


def test_the_shortest_fit():
    rng, x = np.random.default_rng(0), am.Variable(12)
    D = rng.standard_normal((20, 12))
    problem = solved(am.Minimize(am.length(x)), [am.norm(D @ x - D[:, :7].sum(axis=1)) <= 0.01])
    assert (problem.status, problem.value) == ("optimal", 7) and abs(x.value[7:]).max() < 1e-6


def test_parameters_and_wrong_guesses():
    x, y, cap = am.Variable(nonneg=True), am.Variable(nonneg=True), am.Parameter()
    problem = am.Problem(am.Maximize(x * y), [x + y <= 4, x / y <= cap])
    with pytest.raises(am.ParameterError):
        problem.solve(qcp=True)
    for cap.value, guesses, expected in [(2.0, {}, 4.0), (1 / 3, {"low": 10, "high": 20}, 3.0), (1, {"high": -5}, 4.0)]:
        assert problem.solve(qcp=True, **guesses) == pytest.approx(expected, rel=1e-5)
    cap.value = -1.0
    assert problem.solve(qcp=True) == -np.inf and problem.status == "infeasible" and "/" in problem.message


def test_an_infeasible_model_names_the_users_constraints():
    x = am.Variable(name="x")
    problem = solved(am.Minimize(am.floor(x)), [am.ceil(x) >= 3, x <= 1])
    assert problem.status == "infeasible" and "`ceil(x) >= 3`" in problem.message and x.value is None


def test_what_cannot_be_settled_is_not_optimal():
    x, p = am.Variable(name="x"), am.Variable(nonneg=True)
    with pytest.warns(UserWarning, match="bisection ended as user_limit"):
        assert solved(am.Maximize(am.floor(x))).status == "user_limit"
    with pytest.warns(UserWarning, match="bisection ended as user_limit"):
        assert not solved(am.Minimize(x / p), [x >= 2 * p]).value < 2 - 1e-4  # 0 / 0 meets every level
    with pytest.warns(UserWarning, match="probably unbounded"):
        solved(am.Maximize(x / p), [x <= 1])
    with pytest.warns(UserWarning, match="implies `square.x. - 1 >= 0`"):
        assert solved(am.Minimize(am.abs(x)), [am.sqrt(am.square(x) - 1) <= 1]).status == "user_limit"


def test_unfinished_solves_refute_nothing():
    rng, x = np.random.default_rng(0), am.Variable(30, nonneg=True)
    problem = am.Problem(am.Maximize(am.min((rng.random((20, 30)) @ x) / (rng.random((20, 30)) @ x + 1))), [x <= 1])
    with pytest.warns(UserWarning, match=r"The optimum is in \[.*, inf\]"):
        problem.solve(qcp=True, max_iters=2, polish=False)
    assert problem.status == "user_limit"
    with pytest.warns(UserWarning, match="callback"):
        problem.solve(qcp=True, callback=lambda state: True)
    problem.solve(qcp=True)
    assert problem.status == "optimal"


@pytest.mark.parametrize("blind", [0.0, 1e-7, 1e-2])
@pytest.mark.parametrize("optimum", [-3e5, 0.0, 0.7, 1e9])
def test_the_bracket_always_holds_the_optimum(optimum, blind):
    """A solver that only just reaches each level, and is unsure near the optimum."""
    bracket = Bracket(-np.inf, 1e-6)
    while (level := bracket.next_level()) is not None:
        sure = abs(level - optimum) >= blind * (1 + abs(optimum))
        bracket.record(level, sure and level < optimum, level if sure and level >= optimum else np.inf)
        assert bracket.low <= optimum <= bracket.high
    assert bracket.is_closed == (blind < 1e-6) and bracket.tried < 100


x, y, p = am.Variable(name="x"), am.Variable(name="y"), am.Variable(name="p", nonneg=True)
FAULTS = [
    (am.Minimize(am.exp(x / y)), "In `x / y`, the sign of `y` is unknown", "Declare `y`"),
    (am.Maximize(p * (x + 1)), "the sign of `x + 1` is unknown", "in the place of `x + 1`"),
    (am.Minimize(x / p + y / p), "adds up terms", "one denominator"),
    (am.Minimize(p * am.sqrt(x)), "is quasiconcave", "direction"),
    (am.Minimize(x / am.sqrt(p)), "`sqrt(p)` is concave", "Declare the signs"),
    (x / p <= y, "Both sides hold variables", "Divide"),
    (am.ceil(x) == 1, "`ceil(x)`", "compare it with a constant"),
]


@pytest.mark.parametrize(("item", "where", "repair"), FAULTS, ids=[case[1] for case in FAULTS])
def test_a_fault_is_placed_and_repaired(item, where, repair):
    problem = am.Problem(am.Minimize(0), [item]) if isinstance(item, am.Constraint) else am.Problem(item)
    assert not item.is_dqcp() and not problem.is_dqcp()
    with pytest.raises(am.DQCPError) as caught:
        problem.solve(qcp=True)
    lines = str(caught.value).splitlines()
    assert where in lines[1] and repair in lines[3]


def test_explain_shows_a_member_of_the_family():
    text = str(am.Problem(am.Minimize(x / p), [x >= 1, p <= 2]).explain())
    assert "x - level * p <= weight * slack   from: x / p" in text and "Method" in text
