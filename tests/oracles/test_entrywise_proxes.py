"""The entrywise proxes keep their relative accuracy at every magnitude of the point and of the step."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from adamodel.oracles.exponential import Exp, Logistic, NegEntropy, NegLog, RelativeEntropy, XExp
from adamodel.oracles.power import Huber, Power, SquaredPos
from adamodel.oracles.scalar import ScalarOracle
from adamodel.oracles.special import LogGamma, NegLogNormalCdf

POWERS = (-20.0, -2.0, -1.0, -0.01, 0.01, 0.3, 0.5, 0.99, 1.01, 1.5, 2.0, 2.01, 2.5, 3.0, 4.0, 7.0, 20.0)
BARRIERS = [NegLog(), NegEntropy(), LogGamma(), *(Power(p) for p in POWERS if p < 1)]


class BinaryEntropy(ScalarOracle):
    """Steep at both ends of a bounded interval."""

    lower, upper = 1.0, 2.0

    def function(self, u):
        return -special.entr(u - 1) - special.entr(2 - u)

    def gradient(self, u):
        return np.log((u - 1) / (2 - u))

    def second_derivative(self, u):
        return 1 / ((u - 1) * (2 - u))


class NaiveSoftplus(ScalarOracle):
    """Its derivatives overflow to NaN."""

    def function(self, u):
        return np.log(1 + np.exp(u))

    def gradient(self, u):
        return np.exp(u) / (1 + np.exp(u))

    def second_derivative(self, u):
        return np.exp(u) / (1 + np.exp(u)) ** 2


ORACLES = [
    *BARRIERS,
    *(Exp(), Logistic(), XExp(), NegLogNormalCdf(), SquaredPos(), Huber(0.5), BinaryEntropy()),
    *(Power(p, symmetric) for p in POWERS if p > 1 for symmetric in (False, True)),
]


@pytest.fixture(autouse=True)
def silence_floating_point():
    with np.errstate(all="ignore"):
        yield


def wide_inputs(width=1):
    """Points of both signs, some of them zero, and steps; half span 24 decades and half are near 1."""
    rng = np.random.default_rng(0)
    decades = np.repeat([12.0, 2.0], 2000)[:, None]
    v = rng.choice([-1.0, 0.0, 1.0], (4000, width), p=[0.48, 0.04, 0.48]) * 10 ** (
        decades * rng.uniform(-1, 1, (4000, width))
    )
    return v, 10 ** (decades * rng.uniform(-1, 1, (4000, 1)))


def check_root(oracle, v, step, prox):
    """u + step · φ′(u) − v changes sign within a relative 1e-13 of the prox, up to the rounding of v."""
    assert np.isfinite(prox).all() and (prox >= oracle.lower).all() and (prox <= oracle.upper).all()
    for side, end in ((-1, oracle.lower), (1, oracle.upper)):
        u = prox + side * (1e-13 * np.abs(prox) + 1e-299)
        residual = u - v + step * oracle.gradient(u)
        rounding = 1e-14 * (np.abs(v) + (step if isinstance(oracle, NegEntropy | LogGamma) else 0.0))
        assert ((side * residual >= -rounding) | (side * (u - end) >= 0)).all()


@pytest.mark.parametrize("oracle", ORACLES, ids=lambda oracle: f"{type(oracle).__name__}{getattr(oracle, 'p', '')}-")
def test_prox_solves_its_equation(oracle):
    v, step = wide_inputs()
    prox = oracle.prox(v, step)
    check_root(oracle, v, step, prox)
    check_root(oracle, v[::20], step[::20], oracle.prox(v[::20], step[::20]))  # short arrays may take another path
    check_root(oracle, v, step, ScalarOracle.prox(oracle, v, step))
    assert np.isfinite(oracle.value(prox)).all()
    assert oracle not in BARRIERS or (prox > 0).all()
    slope = oracle.prox_jacobian(v, step, prox).diagonal
    assert ((slope >= 0) & (slope <= 1)).all()


@pytest.mark.parametrize("oracle", ORACLES, ids=lambda oracle: f"{type(oracle).__name__}{getattr(oracle, 'p', '')}-")
def test_prox_takes_any_shape(oracle):
    for shape in ((), (0,), (2, 1, 2)):
        prox = oracle.prox(np.full(shape, 1.7), 0.5)
        assert prox.shape == oracle.value(prox).shape == shape


def test_generic_prox_survives_a_formula_that_overflows():
    v, step = np.array([-1e3, 0.0, 900.0, 1e5]), 1e6
    assert_allclose(NaiveSoftplus().prox(v, step), Logistic().prox(v, step), rtol=1e-13)


def test_relative_entropy_prox_meets_the_optimality_conditions():
    v, step = wide_inputs(2)
    oracle = RelativeEntropy()
    prox = oracle.prox(v, step)
    assert np.isfinite(oracle.value(prox)).all()
    assert np.isfinite(oracle.prox_jacobian(v, step, prox).dense(*v.shape)).all()
    (x, y), (a, b), step = prox.T, v.T, step[:, 0]
    assert ((y == 0) == ((b < 0) & (a / step - 1 <= np.log(-b / step)))).all()
    ratio = x / y
    inside = (ratio > 1e-250) & (x > 1e-290)
    assert inside.sum() > 2000
    assert (np.abs(y - b - step * ratio) <= 1e-13 * (y + np.abs(b)))[inside].all()
    assert (np.abs(x - a + step * (np.log(ratio) + 1)) <= 1e-13 * (x + np.abs(a) + step))[inside].all()
    underflowed = (y > 0) & ~inside
    assert (a / step < -300)[underflowed].all()
    assert_allclose(
        y[underflowed], np.maximum(b[underflowed], 0), rtol=1e-13, atol=1e-139
    )  # where b is 0, y² = step · x


def test_logistic_formulas_are_accurate_in_both_tails():
    u = np.concatenate([np.linspace(-700, 700, 2001), [-1e300, -1e-9, 1e-9, 39.9, 40.1, 1e300]])
    assert_allclose(Logistic().value(u), np.logaddexp(0, u), rtol=1e-15)
    assert_allclose(Logistic().gradient(u), special.expit(u), rtol=1e-15)
    assert_allclose(Logistic().hessian(u).diagonal, special.expit(u) * special.expit(-u), rtol=2e-15)
