"""Formulas with numbers and Parameters for their other names."""

import pickle

import numpy as np
import pytest
import sympy

import adamodel as am

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 3)), RNG.standard_normal(12)
HUBER = "t^2 if abs(t) <= M else 2*M*abs(t) - M^2"


def test_numbers_are_written_into_the_formula():
    d, e, u = sympy.symbols("d e u")
    for formula in ("sqrt(d**2 + t**2) - e", sympy.sqrt(d**2 + u**2) - e):
        atom = am.elementwise(formula, d=np.float64(0.1), e=2)
        assert atom(B).value == pytest.approx(np.hypot(0.1, B) - 2)
        assert atom.convexity == "proved" and "d = 0.1, e = 2" in atom.name


@pytest.mark.parametrize("constrained", [False, True])
def test_a_parameter_moves_the_kinks_between_solves(constrained):
    x, half = am.Variable(3), am.Parameter(nonneg=True)
    losses = am.sum(am.elementwise(HUBER, M=2 * half)(A @ x - B)), am.sum(am.huber(A @ x - B, 2 * half))
    ours, built_in = (
        am.Problem(am.Minimize(am.sum(x)), [loss <= 20]) if constrained else am.Problem(am.Minimize(loss))
        for loss in losses
    )
    assert ours.parameters() == [half]
    with pytest.raises(am.ParameterError):
        ours.solve()
    for half.value in (0.5,) if constrained else (0.5, 0.1):  # noqa: B020
        assert ours.solve() == pytest.approx(built_in.solve(), rel=1e-5)
    assert pickle.loads(pickle.dumps(ours)).solve() == pytest.approx(ours.value, rel=1e-5)


def test_smoothness_and_the_domain_follow_the_value():
    x, d = am.Variable(3), am.Parameter(value=1.0)
    atom = am.elementwise("sqrt(d**2 + t**2)", d=d, name="soft")
    problem = am.Problem(am.Minimize(atom(A @ x - B)))
    assert not problem.explain().h and repr(atom) == "soft: convex (proved), nonnegative, smooth"
    d.value = 0.0
    assert problem.solve() == pytest.approx(am.Minimize(am.norm1(A @ x - B)).solve(), rel=1e-5)
    assert problem.explain().h and am.check_atom(atom)
    s, shifted = am.Variable(), am.elementwise("d * log(t - d)", d=d, domain=(-5, None))
    d.value = 2.0
    problem = am.Problem(am.Maximize(shifted(s) - s))
    assert (problem.solve(), shifted.domain) == (pytest.approx(2 * np.log(2) - 4), (2, np.inf))
    d.value = 0.0  # flat, and so still concave
    assert problem.solve() == pytest.approx(5)


def test_a_value_may_not_take_away_what_the_model_relies_on():
    x, c = am.Variable(), am.Parameter(value=-1.0, name="c")
    atom = am.elementwise("(t - c)**2", c=c)
    affine, nested = (am.Problem(am.Minimize(atom(argument))) for argument in (x, am.abs(x)))
    bent = am.Problem(am.Minimize(am.elementwise("-c * t**2", c=c)(x)))
    assert [problem.solve() for problem in (affine, nested, bent)] == pytest.approx([0, 1, 0], abs=1e-6)
    c.value = 1.0
    assert affine.solve() == pytest.approx(0, abs=1e-6)
    for problem, lost in ((nested, "increasing"), (bent, "convex")):
        with pytest.raises(am.DCPError, match=f"With c = 1, .* no longer {lost}"):
            problem.solve()
    c.value = -2.0
    assert nested.solve() == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "given", "error", "words"),
    [
        ("sqrt(d**2 + t**2)", {}, ValueError, r"elementwise\(formula, d=0.1\)"),
        ("t**2", {"d": 1}, TypeError, "no parameter d"),
        ("d**2", {"d": 1}, ValueError, "does not depend on a variable"),
        ("d * t**2", {"d": [1, 2]}, ValueError, "one real number"),
        ("d * t**2", {"d": "wide"}, ValueError, "one real number"),
        ("d * t**2", {"d": am.Variable()}, ValueError, "in the argument"),
        ("d * t**2", {"d": np.inf}, ValueError, "finite"),
        ("2**d * t**2", {"d": 1e12}, ValueError, "too large"),
        (sympy.sympify("2**d * t**2"), {"d": 1e12}, ValueError, "too large"),
        ("abs(t)**p", {"p": 0.5}, am.DCPError, "p = 0.5"),
        ("abs(t)**(p - 1)", {"p": am.Parameter(name="p")}, am.DCPError, "typical value"),
    ],
)
def test_bad_parameters_name_the_cause(formula, given, error, words):
    with pytest.raises(error, match=words):
        am.elementwise(formula, **given)
