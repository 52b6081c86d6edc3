"""Plain mode against the algorithms and theorems of arXiv 2301.04431, transcribed here with the paper's symbols."""

from itertools import islice
from math import floor, inf, log2, sqrt

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.special import expit

import adamodel as am
from adamodel.solvers.methods.adapdm import adapdm
from adamodel.solvers.methods.adapgm import adapgm
from adamodel.solvers.methods.catalogue import METHODS
from adamodel.solvers.settings import Settings

EPSILON, NU = 1e-8, 1.2
PRIMAL_DUAL = ["adaPDM", "adaPDM+"]


class Model:
    """Σ log(1 + exp(Dx)) + ‖x‖₁/2, with ‖Ax − b‖₁ if `with_h`: in the language, and by hand."""

    def __init__(self, seed, with_h):
        rng = np.random.default_rng(seed)
        self.D = rng.standard_normal((40, 8)) * np.geomspace(0.3, 3, 8)
        self.A, self.b = rng.standard_normal((5, 8)), rng.standard_normal(5)
        self.x = am.Variable(8)
        cost = am.sum(am.logistic(self.D @ self.x)) + 0.5 * am.norm1(self.x)
        self.problem = am.Problem(am.Minimize(cost + am.norm1(self.A @ self.x - self.b) if with_h else cost))
        self.split = self.problem._canonical(plain=True).split

    def f_plus_g(self, x):
        return np.logaddexp(0, self.D @ x).sum() + 0.5 * np.abs(x).sum()

    def gradient(self, x):
        return self.D.T @ expit(self.D @ x)

    def prox_g(self, v, gamma):
        return np.sign(v) * np.maximum(np.abs(v) - 0.5 * gamma, 0)

    def prox_h_conjugate(self, v, sigma):
        return np.clip(v - sigma * self.b, -1, 1)

    def estimates(self, x, x_before):
        """ℓ and c."""
        step, change = x - x_before, self.gradient(x) - self.gradient(x_before)
        return change @ step / (step @ step), change @ change / (change @ step)

    def points(self, name, count, **settings):
        x, y = np.zeros(8), np.zeros(self.split.h.size)
        iterates = METHODS[name.lower()].iterates(self.split, x, y, Settings(plain=True, **settings))
        with np.errstate(all="ignore"):
            return list(islice(iterates, count))

    def saddle(self):
        """By Condat and Vũ's method, written out, so that it owes nothing to the code under test."""
        A = self.A if self.split.has_h else 0 * self.A
        gamma = 1 / (norm(self.D, 2) ** 2 / 4 + norm(A, 2) ** 2)
        x, y = np.zeros(8), np.zeros(5)
        for _ in range(50_000):
            x_before, y_before, x = x, y, self.prox_g(x - gamma * (self.gradient(x) + A.T @ y), gamma)
            y = self.prox_h_conjugate(y + A @ (2 * x - x_before), 1.0)
            if norm(x - x_before) + norm(y - y_before) < 1e-14:
                return x, y
        raise AssertionError("no reference solution")

    def solved_for(self, count, name, **options):
        with pytest.warns(UserWarning, match="max_iters"):
            self.problem.solve(name, plain=True, max_iters=count, tol=1e-14, **options)
        return self.x.value


def inverse_root(value):
    return 1 / sqrt(value) if value > 0 else inf


def printed_adapgm(model, gamma, count, factor):
    x_before, gamma_before = np.zeros(8), gamma
    x = model.prox_g(x_before - gamma * model.gradient(x_before), gamma)
    for _ in range(count - 1):
        ell, c = model.estimates(x, x_before)
        gamma_before, gamma = gamma, gamma * factor(gamma, gamma / gamma_before, ell, c)
        x_before, x = x, model.prox_g(x - gamma * model.gradient(x), gamma)
    return x


def printed_adapdm(model, gamma, t, eta, count, linesearch):
    A, x_before, y, gamma_before = model.A, np.zeros(8), np.zeros(5), gamma
    x = model.prox_g(x_before - gamma * model.gradient(x_before) - gamma * A.T @ y, gamma)
    for _ in range(count):
        ell, c = model.estimates(x, x_before)
        delta, xi = gamma * ell * (gamma * c - 1), (t * gamma * eta * (1 + EPSILON)) ** 2
        eta = 0.95 * eta if linesearch else eta
        while True:
            root = sqrt(delta**2 + (t * eta * gamma) ** 2 * (1 - 4 * xi))
            third = gamma * sqrt((1 - 4 * xi) / (2 * (1 + EPSILON) * (root + delta)))
            gamma_next = min(gamma * sqrt(1 + gamma / gamma_before), 1 / (2 * NU * t * eta), third)
            sigma, rho = t**2 * gamma_next, gamma_next / gamma
            y_next = model.prox_h_conjugate(y + sigma * ((1 + rho) * A @ x - rho * A @ x_before), sigma)
            if not linesearch or eta * norm(y_next - y) >= norm(A.T @ (y_next - y)):
                break
            eta *= 2
        gamma_before, gamma, y = gamma, gamma_next, y_next
        x_before, x = x, model.prox_g(x - gamma * model.gradient(x) - gamma * A.T @ y, gamma)
    return x


def paper_factor(gamma, rho, ell, c):
    return min(sqrt(1 + rho), inverse_root(gamma * ell * (gamma * c - 1)) / 2)


def pi_factor(gamma, rho, ell, c, pi=1.4):
    return min(sqrt(1 / pi + rho), inverse_root(gamma * ell * (gamma * c - 2 + pi) + 1 - pi) / 2)


def mm2020_factor(gamma, rho, ell, c):
    return min(sqrt(1 + rho), 1 / (2 * gamma * sqrt(c * ell)))


def mm2023_factor(gamma, rho, ell, c):
    return min(sqrt(2 / 3 + rho), inverse_root(2 * gamma**2 * c * ell - 1))


def qr_factor(gamma, rho, ell, c, q=1.5, r=0.75):
    bracket = gamma**2 * c * ell + 2 * (r - 1) * gamma * ell - (2 * r - 1)
    return min(sqrt(1 / q + rho), sqrt(1 - r / q) * inverse_root(bracket))


@pytest.mark.parametrize(
    "name, options, factor",
    [
        ("adaPGM", {}, paper_factor),
        ("adaPGM", {"rule": "paper"}, paper_factor),
        ("adaPGM", {"pi": 1}, paper_factor),
        ("adaPGM", {"rule": "pi", "pi": 1.4}, pi_factor),
        ("adaPGM", {"rule": "MM2023"}, mm2023_factor),
        ("adaPGM", {"rule": "qr"}, qr_factor),
        ("adaPGM-MM", {}, mm2020_factor),
        ("PGM", {}, lambda *_: 1.0),
    ],
)
@pytest.mark.parametrize("gamma0", [1e-3, 0.02])
def test_solve_reproduces_the_printed_adapgm(name, options, factor, gamma0):
    model = Model(0, with_h=False)
    model.x.value = np.ones(8)  # plain mode starts at zero all the same
    expected = printed_adapgm(model, gamma0, 25, factor)
    np.testing.assert_allclose(model.solved_for(25, name, gamma0=gamma0, **options), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", PRIMAL_DUAL)
@pytest.mark.parametrize("t", [0.5, 4.0])
@pytest.mark.parametrize("gamma0", [1e-3, 1e10])
def test_solve_reproduces_the_printed_adapdm(name, t, gamma0):
    model = Model(1, with_h=True)
    linesearch = name == "adaPDM+"
    eta = 0.5 if linesearch else norm(model.A, 2)
    expected = printed_adapdm(model, min(gamma0, 1 / (2 * NU * t * eta)), t, eta, 30, linesearch)
    reached = model.solved_for(30, name, gamma0=gamma0, t=t, norm_A=eta if linesearch else None)
    np.testing.assert_allclose(reached, expected, rtol=1e-7, atol=1e-11)


def assert_never_rises(values):
    assert np.diff(values).max() <= 1e-11 * values[0]
    assert values[-1] < 1e-2 * values[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gamma0", [None, 1e-6, 10.0])
def test_lyapunov_function_of_adapgm_never_rises(seed, gamma0):
    model = Model(seed, with_h=False)
    x_star, points = model.saddle()[0], model.points("adaPGM", 150, gamma0=gamma0)
    values = []
    for before, now in zip(points, points[1:], strict=False):
        P = model.f_plus_g(before.x) - model.f_plus_g(x_star)
        weight = now.stepsize * (1 + now.stepsize / before.stepsize)
        values.append(norm(now.x - x_star) ** 2 / 2 + norm(now.x - before.x) ** 2 / 4 + weight * P)
        if P < 1e-10:
            break
    assert_never_rises(values)


@pytest.mark.parametrize("name", PRIMAL_DUAL)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("t", [1.0, 5.0])
def test_lyapunov_function_of_adapdm_never_rises(name, seed, t):
    model = Model(seed, with_h=True)
    (x_star, y_star), points = model.saddle(), model.points(name, 600, t=t)
    values = []
    for before, now in zip(points, points[1:], strict=False):
        P = model.f_plus_g(before.x) - model.f_plus_g(x_star) + (before.x - x_star) @ model.A.T @ y_star
        xi = (t * now.norm_estimate * now.stepsize) ** 2
        values.append(
            norm(now.x - x_star) ** 2 / 2
            + (1 - 4 * xi * (1 + EPSILON)) / 4 * norm(now.x - before.x) ** 2
            + norm(now.y - y_star) ** 2 / (2 * t**2)
            + now.stepsize * (1 + now.stepsize / before.stepsize) * P
        )
    assert_never_rises(values)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gamma0", [1e-10, 1e-3, 1e10])
def test_stepsize_of_adapgm_obeys_the_lower_bound(seed, gamma0):
    model = Model(seed, with_h=False)
    L = norm(model.D, 2) ** 2 / 4
    k0 = max(floor(2 * log2(1 / (2 * gamma0 * L))), 0)
    points = model.points("adaPGM", k0 + 40, gamma0=gamma0)
    assert points[0].stepsize == gamma0
    assert min(point.stepsize for point in points[k0:]) > 1 / (2 * L)


def test_initialization_makes_the_second_stepsize_large_enough():
    """From zero this f is steep at the end of the trial step, and nearly flat where the first step ends."""
    x = am.Variable()
    split = am.Problem(am.Minimize(am.power(x, 4) - x))._canonical(plain=True).split
    first, second = islice(METHODS["adapgm"].iterates(split, np.zeros(1), np.zeros(0), Settings(plain=True)), 2)
    assert first.stepsize == pytest.approx(1 / 4)
    L0 = 4 * first.x[0] ** 2
    assert sqrt(2) * first.stepsize < 1 / (2 * L0) <= second.stepsize * (1 + 1e-12)


def test_adapdm_without_A_and_epsilon_is_adapgm():
    split = Model(0, with_h=False).split
    primal = list(islice(adapgm(split, np.zeros(8), 0.01), 1, 31))
    both = islice(adapdm(split, np.zeros(8), np.zeros(0), 0.01, 1.0, 0.0, False, epsilon=0.0), 30)
    for one, other in zip(primal, both, strict=True):
        assert other.stepsize == pytest.approx(one.stepsize, rel=1e-8)
        np.testing.assert_allclose(other.x, one.x, rtol=1e-8, atol=1e-13)


@pytest.mark.parametrize("name", ["adaPGM", *PRIMAL_DUAL])
@pytest.mark.parametrize("gamma0", [1e-10, 1e10])
def test_plain_runs_recover(name, gamma0):
    model = Model(2, with_h=False)
    x, target = model.x, model.D @ np.arange(8)
    cost = am.sum_squares(model.D @ x - target) + am.norm1(x)
    problem = am.Problem(am.Minimize(cost if name == "adaPGM" else cost + am.norm1(model.A @ x)))
    expected = problem.solve(tol=1e-10)
    assert problem.solve(name, plain=True, gamma0=gamma0, max_iters=3000) == pytest.approx(expected, rel=1e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize("gamma0", [1e-10, 1e10])
def test_stepsizes_recover_on_a_loss_that_flattens_out(gamma0):
    """From 1e10 only the stepsize recovers. The first step throws x out to where the cost is piecewise linear, and
    the printed method crawls back, as Section 2.1.1 warns. An ordinary solve does come back."""
    model = Model(2, with_h=False)
    L = norm(model.D, 2) ** 2 / 4
    last = [point.stepsize for point in model.points("adaPGM", 200 if gamma0 < 1 else 3000, gamma0=gamma0)[-50:]]
    assert 1 / (2 * L) < min(last) < 100 / L
    model.problem.solve(gamma0=gamma0, max_iters=3000)
    np.testing.assert_allclose(model.x.value, model.saddle()[0], atol=1e-4)


@pytest.mark.parametrize("name", ["adaPGM", *PRIMAL_DUAL, "PGM-ls", "aGRAAL", "adaPGM-MM", "MP-ls"])
@pytest.mark.parametrize("gamma0", [None, 1e-10, 1.0, 1e10])
def test_a_first_step_that_overflows_exp_is_survived(name, gamma0):
    x, counts = am.Variable(3), np.array([3000.0, 5000.0, 2000.0])
    problem = am.Problem(am.Minimize(am.sum(am.exp(x)) - counts @ x))
    problem.solve(name, plain=True, gamma0=gamma0, max_iters=20_000)
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, np.log(counts), atol=1e-4)


def test_linesearch_of_adapdm_plus_evaluates_no_gradient(monkeypatch):
    model, calls = Model(0, with_h=True), {"gradient": 0, "prox": 0}

    def count(owner, name):
        function = getattr(owner, name)

        def counted(*args):
            calls[name] += 1
            return function(*args)

        monkeypatch.setattr(owner, name, counted)

    count(model.split.f, "gradient")
    count(model.split.h, "prox")
    model.points("adaPDM+", 50, gamma0=1e-3, norm_A=1e-3)
    assert calls["prox"] > 60
    assert calls["gradient"] == 50 + 2  # one an iteration, and those at x⁻¹ and x⁰


@pytest.mark.parametrize("name", PRIMAL_DUAL)
def test_residual_is_the_papers(name):
    model, t = Model(0, with_h=True), 2.0
    earlier, before, now = model.points(name, 12, t=t)[-3:]
    gamma, A = now.stepsize, model.A
    v1 = (before.y - now.y) / (t * t * gamma) + gamma / before.stepsize * A @ (before.x - earlier.x)
    v2 = (before.x - now.x) / gamma + model.gradient(now.x) - model.gradient(before.x)
    assert now.residual_norm() == pytest.approx(np.hypot(norm(v1 + A @ (before.x - now.x)), norm(v2)), rel=1e-9)
