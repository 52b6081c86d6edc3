"""What is particular to the entrywise atoms: domains, recognised compositions, printing and bad input."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import adamodel as am
from adamodel.oracles.power import SquaredPos
from adamodel.oracles.quadratic import Square


@pytest.fixture
def x():
    return am.Variable(4, name="x", value=[-2.0, -1.0, 0.0, 2.0])


def final_oracle(atom):
    while (definition := atom.definition()) is not None:
        atom = definition.expression
    return atom.oracle()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "build",
    [
        *(lambda cp, x, name=name: getattr(cp, name)(x) for name in ("log", "log1p", "entr", "sqrt", "inv_pos")),
        *(lambda cp, x, p=p: cp.power(x, p) for p in (-2, -0.5, 0, 1.5, 3)),
        lambda cp, x: cp.kl_div(x, 1),
        lambda cp, x: cp.rel_entr(1, x),
        lambda cp, x: cp.rel_entr(x, x),
    ],
)
def test_values_outside_the_domain_match_cvxpy(x, build):
    assert_allclose(build(am, x).value, build(cvxpy, cvxpy.Variable(4, value=x.value)).value)


def test_atoms_print_as_written_and_are_entrywise(x):
    names = vars(am) | {"x": x, "y": am.Parameter(4, name="y")}
    for text in (
        *(f"{name}(x)" for name in ("abs", "neg", "log1p", "square", "sqrt", "inv_pos", "huber", "xexp")),
        *(f"{name}(x, y)" for name in ("minimum", "kl_div", "logistic_loss", "hinge_loss", "quantile_loss")),
        *("power(x, 1.5)", "power(2, x)", "huber(x, 0.5)", "scalene(x, 2, 3)", "square(pos(x))"),
    ):
        expression = eval(text, names)
        assert str(expression) == text
        assert expression.entrywise


def test_squares_of_kinks_are_recognised_as_smooth(x):
    for kinked in (
        am.pos(x),
        am.neg(x),
        am.maximum(x, 0),
        am.maximum(0, am.exp(x) - 2),
        am.hinge_loss(x, [0, 1, 1, 0]),
    ):
        assert isinstance(final_oracle(kinked**2), SquaredPos)
    assert isinstance(final_oracle(am.square(abs(x))), Square)
    assert isinstance(final_oracle(am.square(am.maximum(x, 1))), Square)


def test_only_even_powers_and_powers_of_magnitudes_lack_a_bound(x):
    assert all(final_oracle(power).smooth for power in (x**4, x**6, abs(x) ** 3, am.Variable(nonneg=True) ** 2.5))
    assert final_oracle(abs(x) ** 1.5).finite
    assert not any(final_oracle(x**p).finite for p in (-2, 0.5, 1.5, 3))


def test_an_infinite_floor_is_not_subtracted(x):
    assert am.maximum(x, [-np.inf, 0, 0, 1]).definition() is None


def test_powers_of_parameters_and_numpy_spellings(x):
    p = am.Parameter(value=3.0)
    assert (p**2).value == 9 and (p**p).value == 27 and ((-2) ** p).value == -8
    assert_allclose(np.power(x, 2).value, x.value**2)
    assert_allclose(np.maximum(x, 1).value, [1, 1, 1, 2])
    assert (am.Parameter(pos=True) ** x).is_convex()


@pytest.mark.parametrize(
    ("build", "error", "repair"),
    [
        (lambda x: x ** np.arange(4), ValueError, "one number"),
        (lambda x: x**np.inf, ValueError, "finite"),
        (lambda x: x**x, am.DCPError, "must be constant"),
        (lambda x: (-2) ** x, ValueError, "positive base"),
        (lambda x: am.huber(x, -1), ValueError, "nonnegative"),
        (lambda x: am.huber(x, np.ones(4)), ValueError, "one nonnegative number"),
        (lambda x: am.huber(x, am.Parameter()), ValueError, "nonneg=True"),
        (lambda x: am.scalene(x, x, 1), ValueError, "constant or a Parameter"),
        (lambda x: am.quantile_loss(x, 90), ValueError, r"90\. Use a fraction"),
        (lambda x: am.logistic_loss(np.ones(4), x), ValueError, "the labels second"),
        (lambda x: am.logistic_loss(x, np.ones((4, 1))), ValueError, "ravel"),
    ],
)
def test_bad_arguments_name_the_repair(x, build, error, repair):
    with pytest.raises(error, match=repair):
        build(x)


@pytest.mark.parametrize("loss", [am.logistic_loss, am.hinge_loss])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([1, 2, 2, 1], r"found 1, 2\..*y == 2"),
        ([-1, 0, 1, 1], "found -1, 0, 1"),
        (["ham", "spam", "ham", "ham"], r"found 'ham', 'spam'\..*y == 'spam'"),
        (["0", "1", "1", "0"], "found '0', '1'"),
        (pd.Series(["no", "yes", "no", "no"], dtype="category"), "found 'no', 'yes'"),
        (np.linspace(0, 1, 11), "0.5 and 5 more"),
    ],
)
def test_other_codings_of_labels_are_listed(x, loss, labels, message):
    with pytest.raises(ValueError, match=message):
        loss(x, labels)


def test_parameters_are_checked_when_they_are_read(x):
    y = am.Parameter(4)
    hinge, pinball = am.hinge_loss(x, y), am.quantile_loss(x, y)
    assert hinge.value is None
    y.value = [0, 1, 1, 0]
    assert_allclose(hinge.value, [0, 2, 1, 3])
    assert_allclose(pinball.value, [2, 0, 0, 0])
    y.value = [1, 2, 2, 1]
    for expression in (hinge, hinge.definition().expression, pinball):
        with pytest.raises(ValueError, match="found 1, 2|tau"):
            _ = expression.value


def test_special_functions_are_solved_exactly():
    t = am.Variable()
    am.Problem(am.Minimize(am.loggamma(t) - t)).solve()
    assert special.digamma(t.value) == pytest.approx(1, abs=1e-4)
    am.Problem(am.Maximize(3 * am.log_normcdf(t) + am.log_normcdf(-t))).solve()
    assert special.ndtr(t.value) == pytest.approx(0.75, abs=1e-4)


def test_what_only_other_kinds_of_program_hold_can_be_built():
    x, y, p = am.Variable(pos=True, value=2.0), am.Variable(value=4.0), am.Parameter(value=3.0)
    X, Y = (am.Variable((2, 2), value=np.full((2, 2), entry)) for entry in (1.0, 2.0))
    for expression, value in [(x * y, 8), (x / y, 0.5), ((X @ Y)[0, 0], 4), (x**p, 8), (y ** (p - 1), 16)]:
        assert expression.value == value and not expression.is_dcp()
    assert x.is_pos() and am.Constant([1, 2]).is_pos() and not (y.is_pos() or am.Constant([1, 0]).is_pos())
