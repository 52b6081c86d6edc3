"""Atoms from formulas and from callables, against the built-in atoms that they imitate."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from scipy import special

import adamodel as am

RNG = np.random.default_rng(0)
A, B, WEIGHTS = RNG.standard_normal((12, 5)), RNG.standard_normal(12), RNG.uniform(0.5, 2.0, 12)
C = RNG.standard_normal(5)


def softplus(t):
    return np.logaddexp(0.0, t)


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0.0)


def shrink_length(v, step):
    return v * max(1 - step / max(np.linalg.norm(v), 1e-300), 0.0)


def by_entry(*callables, **options):
    return am.custom_atom(*callables, entrywise=True, **options)


FINITE = {
    "softplus": (lambda: am.elementwise("log(1 + exp(t))"), am.logistic),
    "huber": (lambda: am.elementwise("t^2 if abs(t) <= 1 else 2*abs(t) - 1"), am.huber),
    "dead zone": (lambda: am.elementwise("max(abs(t) - 0.3, 0)"), lambda z: am.pos(am.abs(z) - 0.3)),
    "power": (lambda: am.elementwise("abs(t)**1.5"), lambda z: am.abs(z) ** 1.5),
    "entry gradient": (lambda: by_entry(softplus, special.expit), am.logistic),
    "entry prox": (lambda: by_entry(np.abs, prox=shrink), am.abs),
    "whole gradient": (lambda: am.custom_atom(special.logsumexp, special.softmax), am.log_sum_exp),
    "whole prox": (lambda: am.custom_atom(np.linalg.norm, prox=shrink_length), am.norm2),
}
MODELS = {
    "direct": lambda f, x: (am.sum(f(x)) + am.sum_squares(A @ x - B), []),
    "through a matrix": lambda f, x: (3 * am.sum(f(A @ x - B)) + am.sum_squares(x), [am.sum(x) == 1]),
    "constraint": lambda f, x: (am.sum_squares(x - 5 * C), [am.sum(f(A @ x - B)) <= 1 + am.sum(f(-B)).value]),
    "nested": lambda f, x: (am.max(f(A @ x - B)) + am.square(am.pos(am.sum(f(x)) - 1)) + am.sum_squares(x - C), []),
}


def solved(model, function, sense=am.Minimize):
    x = am.Variable(5)
    objective, constraints = model(function, x)
    problem = am.Problem(sense(objective), constraints)
    problem.solve()
    assert problem.status == "optimal"
    return problem.value, x.value, [constraint.dual_value for constraint in constraints]


def assert_same_answer(model, custom, built_in, sense=am.Minimize):
    ours, theirs = solved(model, custom, sense), solved(model, built_in, sense)
    assert_allclose(ours[0], theirs[0], rtol=3e-6)
    assert_allclose(ours[1], theirs[1], atol=3e-3)
    assert_allclose(ours[2], theirs[2], rtol=3e-3, atol=1e-5)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("atom", FINITE)
def test_works_where_a_built_in_atom_does(atom, model):
    make, built_in = FINITE[atom]
    assert_same_answer(MODELS[model], make(), built_in)


def test_weights_and_the_implicit_sum():
    def model(f, x):
        return am.multiply(WEIGHTS, f(A @ x - B)) + 0.1 * f(x), []

    assert_same_answer(model, am.elementwise("log(1 + exp(t))"), am.logistic)


def log_prox(v, step):
    return (v + np.sqrt(v * v + 4 * step)) / 2


CONCAVE = {
    "log": (lambda: am.elementwise("log(t)"), am.log),
    "sqrt": (lambda: am.elementwise("sqrt(t)"), am.sqrt),
    "entropy": (lambda: am.elementwise("-t*log(t)"), am.entr),
    "gradient": (
        lambda: by_entry(lambda t: -t * np.log(t), lambda t: -np.log(t) - 1, concave=True, domain=(0, None)),
        am.entr,
    ),
    "prox": (lambda: by_entry(np.log, prox=log_prox, concave=True, domain=(0, None)), am.log),
    "whole": (
        lambda: am.custom_atom(lambda x: np.log(x).sum(), prox=log_prox, concave=True, domain=(0, None)),
        am.log,
    ),
}


@pytest.mark.parametrize("atom", CONCAVE)
def test_concave_atoms_with_a_domain(atom):
    make, built_in = CONCAVE[atom]
    for model in (
        lambda f, x: (am.sum(f(x)) + C @ x, [am.sum(x) == 1]),
        lambda f, x: (am.sum(f(A @ x + 1)) - am.sum_squares(x - C), []),
        lambda f, x: (-am.sum_squares(x - C), [am.sum(f(x)) >= 1]),
    ):
        assert_same_answer(model, make(), built_in, am.Maximize)


def test_a_given_domain_is_a_constraint():
    boxed = am.elementwise("t**2", domain=(-0.2, 0.3))
    ours = solved(lambda f, x: (am.sum(f(A @ x)) + 20 * C @ x, []), boxed)
    theirs = solved(lambda f, x: (am.sum(f(A @ x)) + 20 * C @ x, [A @ x >= -0.2, A @ x <= 0.3]), am.square)
    assert_allclose(ours[0], theirs[0], rtol=3e-6)


def test_a_prox_alone_may_be_that_of_a_set():
    ball = am.custom_atom(
        lambda x: 0.0 if np.linalg.norm(x) <= 1 else np.inf, prox=lambda v, step: v / max(np.linalg.norm(v), 1.0)
    )
    assert_same_answer(lambda f, x: (f(x) + am.sum_squares(x - 5 * C), []), ball, am.indicator_ball)
    assert_same_answer(lambda f, x: (f(A @ x) + am.sum_squares(x - 5 * C), []), ball, am.indicator_ball)


def test_a_matrix_argument_keeps_its_shape():
    target, X = RNG.standard_normal((2, 3)), am.Variable((2, 3))
    am.Minimize(am.custom_atom(lambda M: ((M - target) ** 2).sum(), lambda M: 2 * (M - target))(X)).solve()
    assert_allclose(X.value, target, atol=1e-5)


def test_unbounded_and_infeasible():
    x = am.Variable()
    problem = am.Problem(am.Minimize(am.elementwise("sqrt(1 + t**2)")(x) + 2 * x))
    assert problem.solve() == -np.inf
    assert am.Problem(am.Minimize(am.elementwise("-log(t)")(x)), [x <= -1]).solve() == np.inf


@pytest.mark.parametrize(
    ("formula", "facts"),
    [
        ("sqrt(1 + t**2)", "convex (proved), nonnegative, smooth"),
        ("log(1 + exp(t))", "convex (proved), increasing, nonnegative, smooth"),
        ("t**2 + sin(t)", "convex (sampled, not proved), smooth"),
        ("abs(t)**1.5", "convex (proved), nonnegative, used by its prox"),
        ("sqrt(t**2 + 2*t + 1)", "convex (proved), nonnegative, used by its prox"),
        ("max(t, 0)**2", "convex (proved), increasing, nonnegative, smooth"),
        ("t**2 - 1e-9", "convex (proved), smooth"),
        ("1000 - log(t)", "convex (proved), decreasing, defined from 0 to inf, used by its prox"),
        ("t**1.5", "convex (proved), nonnegative, defined from 0 to inf, used by its prox"),
        ("sqrt(1 - x^2)", "concave (proved), nonnegative, defined from -1 to 1, used by its prox"),
    ],
)
def test_what_is_derived(formula, facts):
    function = am.elementwise(formula, name="f")
    assert repr(function) == f"f: {facts}"
    assert am.check_atom(function)


def test_monotonicity_follows_the_sign_of_the_argument():
    x, hyperbola = am.Variable(), am.elementwise("sqrt(1 + t**2)")
    assert hyperbola(am.abs(x)).is_convex() and hyperbola(-am.abs(x)).is_convex()
    assert not hyperbola(am.abs(x) - 1).is_dcp() and not hyperbola(am.sqrt(x)).is_dcp()
    assert not am.elementwise("(t - 1)**2")(am.abs(x)).is_dcp()
    assert not am.elementwise("t**2", domain=(1, None))(am.abs(x)).is_dcp()
    assert am.elementwise("log(1 + t)")(am.sqrt(x)).is_nonneg()


@pytest.mark.parametrize("formula", ["t**3", "log(1 + t**2)", "t**4 - t**2/1e6", "t**2 + exp(-1000*(t - 37)**2)"])
def test_the_witnesses_are_true(formula):
    with pytest.raises(am.DCPError, match="neither convex nor concave") as caught:
        am.elementwise(formula)
    bend = sympy.sympify(formula).diff("t", 2)
    up, down = (bend.subs("t", float(point)) for point in re.findall(r"at t = (-?[\d.e-]*\d)", str(caught.value)))
    assert down < 0 < up


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("1/t**2", "infinite at t = 0"),
        ("min(t**2, 1)", "slope drops"),
        ("t**2 + sign(t - 2)", "jumps at t = 2"),
        ("sqrt(t**2 - 1)", "undefined between"),
        ("sqrt(abs(t))", "infinite at t = 0"),
    ],
)
def test_poles_jumps_and_concave_kinks(formula, reason):
    with pytest.raises(am.DCPError, match=reason):
        am.elementwise(formula)


@pytest.mark.parametrize(
    "text",
    [
        *("t.real", "np.exp(t)", "[t]", "lambda t: t", "'t'", "t if t else 1", "exp", "2t", "", "3", "a*t", "1j*t"),
        *("9**9**9*t", "exp(1e300*log(2*t))", "((9*t)**99)**99", "1e999*t", "t/0", "-" * 1500 + "t", "(exp(t)-1)/t"),
    ],
    ids=lambda text: text[:20],
)
def test_text_that_is_refused(text):
    with pytest.raises(ValueError, match="formula|condition|cancel"):
        am.elementwise(text)


def test_text_is_never_run(tmp_path):
    with pytest.raises(ValueError, match="not allowed"):
        am.elementwise(f"t + len(open({str(tmp_path / 'made')!r}, 'w').name)")
    assert not list(tmp_path.iterdir())


def test_sympy_expressions_and_carets():
    s = sympy.Symbol("s")
    function = am.elementwise(sympy.Piecewise((0, s < 0), (s**2 / 2, s < 1), (s - 0.5, True)))
    assert_allclose(function(np.array([-1, 0.5, 3])).value, [0, 0.125, 2.5])
    assert am.elementwise("1 + 2*t^2")(3.0).value == 19
    with pytest.raises(ValueError, match="cannot use `besseli`"):
        am.elementwise(sympy.besseli(0, s))


def test_overflow_inside_a_formula():
    t = np.array([-1e200, -800.0, 0.5, 400.0, 800.0, 1e200])
    assert_allclose(am.elementwise("log(1 + exp(t))")(t).value, softplus(t), rtol=1e-13)
    assert_allclose(am.elementwise("sqrt(1 + t**2)")(t).value, np.hypot(1, t), rtol=1e-13)
    assert_allclose(am.elementwise("log(cosh(t))")(t).value, np.logaddexp(t, -t) - np.log(2), rtol=1e-13)
    x = am.Variable()
    am.Minimize(am.elementwise("log(1 + exp(t))")(x) + (x - 2000) ** 2).solve()
    assert_allclose(x.value, 1999.5, rtol=1e-5)


def test_a_solved_problem_pickles():
    x = am.Variable(5)
    fit = am.elementwise("abs(t) + t**2")(A @ x - B) + by_entry(softplus, special.expit)(x)
    problem = am.Problem(am.Minimize(fit))
    value = problem.solve()
    assert_allclose(pickle.loads(pickle.dumps(problem)).solve(warm_start=False), value, rtol=2e-6)


def test_sympy_is_not_imported_with_the_package():
    subprocess.run([sys.executable, "-c", "import sys, adamodel; assert 'sympy' not in sys.modules"], check=True)


def squares(x):
    return (x * x).sum()


FAULTS = {
    "2 times too large": lambda: am.custom_atom(squares, lambda x: 4 * x),
    "2 times too small": lambda: by_entry(np.square, lambda t: t),
    "wrong sign": lambda: by_entry(softplus, lambda t: -special.expit(t)),
    "its entry 2": lambda: am.custom_atom(squares, lambda x: 2 * x + (np.arange(5) == 2)),
    "kink needs a prox": lambda: by_entry(np.abs, np.sign),
    "ignores its step": lambda: by_entry(np.abs, prox=lambda v, step: shrink(v, 1.0)),
    "uses 1/step": lambda: by_entry(np.abs, prox=lambda v, step: shrink(v, 1 / step)),
    "step that is 2 times too small": lambda: am.custom_atom(squares, prox=lambda v, step: v / (1 + step)),
    "prox disagrees": lambda: am.custom_atom(np.linalg.norm, prox=shrink),
    "not convex": lambda: by_entry(np.sin, np.cos),
    "not increasing": lambda: by_entry(np.square, lambda t: 2 * t, monotonicity="increasing"),
    "not nonnegative": lambda: by_entry(lambda t: t * t - 1, lambda t: 2 * t, sign="nonneg"),
    "value of `custom` is NaN": lambda: by_entry(lambda t: -np.log(t), lambda t: -1 / t),
    "gradient of `squares` is NaN": lambda: am.custom_atom(squares, lambda x: x * np.nan),
    "prox of `squares` is NaN": lambda: am.custom_atom(squares, prox=lambda v, step: v * np.nan),
    "pass entrywise=True": lambda: am.custom_atom(np.square, lambda t: 2 * t),
    r"returned shape \(5, 1\)": lambda: am.custom_atom(squares, lambda x: 2 * x[:, None]),
    "returned NoneType": lambda: am.custom_atom(squares, lambda x: None),
    "depends on the other entries": lambda: by_entry(lambda t: (t - t.mean()) ** 2, lambda t: 2 * (t - t.mean())),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_atom_is_named_by_the_check_and_stops_a_solve(fault):
    report = am.check_atom(FAULTS[fault]())
    assert not report and re.search(fault, str(report))
    x = am.Variable(5)
    problem = am.Problem(am.Minimize(am.sum(FAULTS[fault]()(x)) + am.sum_squares(x - C)))
    with pytest.raises((am.SolverError, am.DCPError), match=fault):
        problem.solve()
    assert problem.status is None


@pytest.mark.parametrize("make", [make for make, _ in (FINITE | CONCAVE).values()])
def test_sound_atoms_pass_with_any_seed(make):
    function = make()
    for seed in range(3):
        assert "passed" in str(am.check_atom(function, seed=seed))


def test_a_gradient_that_is_wrong_only_near_the_answer():
    function, x = by_entry(np.square, lambda t: 2 * t + np.maximum(t - 5e3, 0.0)), am.Variable()
    assert am.check_atom(function)
    with pytest.raises(am.SolverError, match="gradient disagrees"):
        am.Minimize(function(x) - 2e4 * x).solve()


def test_overflow_in_a_callable_is_no_error():
    function, x = by_entry(lambda t: np.exp(20 * t), lambda t: 20 * np.exp(20 * t)), am.Variable()
    am.Minimize(function(x) - 2e4 * x).solve()
    assert_allclose(x.value, np.log(1e3) / 20, rtol=1e-3)


def test_an_answer_is_not_held_in_place_by_overflow():
    function, x = by_entry(lambda t: np.log(1 + np.exp(t)), special.expit), am.Variable()
    applied = function(x)
    am.Minimize(applied + x**2).solve()
    x.value = 709.78
    with pytest.raises(am.SolverError, match="overflows just beyond"):
        _ = applied.value


def test_a_value_whose_terms_cancel():
    gram, y = A.T @ A, A @ (1e3 * C)
    expanded, x = (
        am.custom_atom(lambda z: z @ gram @ z - 2 * y @ A @ z + y @ y, lambda z: 2 * (gram @ z - y @ A)),
        am.Variable(5),
    )
    am.Problem(am.Minimize(am.sum(x)), [expanded(x) <= 100]).solve()
    assert_allclose(np.sum((A @ x.value - y) ** 2), 100, rtol=1e-3)


def test_callables_may_write_to_their_arguments():
    def doubled(x):
        x *= 2
        return x

    assert_same_answer(MODELS["direct"], am.custom_atom(squares, doubled), am.sum_squares)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": None}, "gradient or a prox"),
        ({"domain": (1, 0)}, "empty"),
        ({"domain": 3}, "pair"),
        ({"domain": (0, None)}, "needs a prox"),
        ({"sign": "positive"}, "nonneg"),
        ({"domain": (0, None), "entrywise": True, "monotonicity": "increasing"}, "outside its domain"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(ValueError, match=message):
        am.custom_atom(squares, **{"gradient": np.negative} | options)


def test_a_warm_start_does_not_send_the_prox_of_a_constraint_far_away():
    calls, times = [], np.linspace(0, 10, 60)
    readings = 1 + 0.5 * times + 0.3 * np.random.default_rng(0).standard_normal(60)

    def gradient(r):
        calls.append(r)
        return np.tanh(r)

    loss, line = am.custom_atom(lambda r: np.sum(np.logaddexp(r, -r)), gradient=gradient), am.Variable(2)
    residual = line[0] + line[1] * times - readings
    budget = 1.05 * am.Minimize(loss(residual)).solve()
    problem = am.Problem(am.Minimize(line[1]), [loss(residual) <= budget])
    problem.solve()
    assert problem.status == "optimal" and loss(residual).value == pytest.approx(budget, rel=1e-6)
    assert len(calls) < 10_000
