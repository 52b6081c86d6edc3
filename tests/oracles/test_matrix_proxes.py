"""The hard cases of the spectral proxes, the chains and the cut box: ties, extreme steps and long rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am
from adamodel.atoms.symmetry import Asymmetry, Svec
from adamodel.linops.forms import Affine, Linear
from adamodel.oracles.chains import TotalVariation, denoise_by_active_set, denoise_by_sweeps
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.exponential import NegLog
from adamodel.oracles.extrema import SumLargest
from adamodel.oracles.norms import L1Ball, Norm1, NormInf
from adamodel.oracles.perspective import QuadOverLin
from adamodel.oracles.piecewise import NONNEG
from adamodel.oracles.power import Power
from adamodel.oracles.rowsum import RowSum
from adamodel.oracles.spectral import Eigenvalues, SingularValues, to_svec

STEPS = 10.0 ** np.arange(-12, 13, 2)
OF_EIGENVALUES = [Eigenvalues(f) for f in (RowSum(NONNEG), RowSum(NegLog()), RowSum(Power(-1.0)), SumLargest(2))]


@pytest.fixture(autouse=True)
def silence_floating_point():
    with np.errstate(all="ignore"):
        yield


def orthonormal(rows, columns, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((rows, columns)))[0]


def with_eigenvalues(values):
    vectors = orthonormal(len(values), len(values))
    return to_svec(vectors * values @ vectors.T)[None]


def with_singular_values(values, rows, columns):
    return (orthonormal(rows, len(values)) * values @ orthonormal(columns, len(values), 1).T).reshape(1, -1)


def assert_jacobian(oracle, v, step):
    direction = np.random.default_rng(1).standard_normal(v.shape)
    difference = (oracle.prox(v + 1e-6 * direction, step) - oracle.prox(v - 1e-6 * direction, step)) / 2e-6
    assert_allclose(oracle.prox_jacobian(v, step, oracle.prox(v, step)).apply(direction), difference, atol=1e-6)


@pytest.mark.parametrize("gap", [0.0, 1e-13, 1e-8])
def test_jacobians_at_repeated_values(gap):
    for oracle in OF_EIGENVALUES:
        assert_jacobian(oracle, with_eigenvalues(np.array([-1, -1 + gap, 2, 2 + gap, 2 - gap])), 0.5)
    for function in (Norm1(), NormInf(), L1Ball(1.0)):
        for shape in ((4, 4), (4, 6), (7, 4)):
            v = with_singular_values(np.array([2, 2 + gap, gap, 0]), *shape)
            assert_jacobian(SingularValues(function, *shape), v, 0.5)


@pytest.mark.parametrize("side", [2, 6, 40])
def test_the_prox_of_a_barrier_is_strictly_inside(side):
    for oracle in OF_EIGENVALUES[1:3]:
        for scale in (1e-8, 1.0, 1e8):
            v = with_eigenvalues(scale * np.linspace(-1, 1, side))
            for step in STEPS:
                prox = oracle.prox(v, step)
                assert np.isfinite(oracle.value(prox)).all()
                assert np.isfinite(oracle.prox_jacobian(v, step, prox).apply(v)).all()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_row_that_is_not_finite_spoils_only_itself(bad):
    for oracle in [*OF_EIGENVALUES, SingularValues(Norm1(), 2, 3), SingularValues(NormInf(), 3, 2)]:
        v = np.random.default_rng(0).standard_normal((2, 6))
        v[1, 2] = bad
        prox = oracle.prox(v, 1.0)
        assert_allclose(prox[:1], oracle.prox(v[:1], 1.0))
        assert np.isnan(prox[1]).all() and np.isnan(oracle.prox_jacobian(v, 1.0, prox).apply(np.ones((2, 6)))[1]).all()
        assert oracle.indicator or np.isnan(oracle.value(v)[1])


@pytest.mark.parametrize("function", [Norm1(), NormInf(), L1Ball(0.5), L1Ball(1.9)])
def test_singular_values_are_accurate_at_every_step(function):
    for values in (np.logspace(0, -12, 30), np.linspace(1, 0, 30), np.r_[1.0, 0.9, np.full(28, 1e-8)]):
        for shape in ((30, 45), (45, 30)):
            for step in (*STEPS, 7e-4, 1.9, values.sum() - 1e-7):
                prox = SingularValues(function, *shape).prox(with_singular_values(values, *shape), step)
                expected = with_singular_values(function.prox(values[None], step)[0], *shape)
                assert np.linalg.norm(prox - expected) < 2e-12


def test_the_perspective_meets_its_conditions_at_every_step():
    v = np.random.default_rng(0).standard_normal((200, 3)) * np.logspace(-6, 6, 200)[:, None]
    for step in STEPS:
        prox = QuadOverLin().prox(v, step)
        moved, y = prox[:, -1] > 0, prox[:, -1]
        pull = step * (v[:, :-1] ** 2).sum(axis=1) / (y + 2 * step) ** 2
        assert np.isfinite(QuadOverLin().value(prox)).all()
        assert (np.abs(y - v[:, -1] - pull) <= 1e-13 * (y + pull))[moved].all()
        assert (v[:, -1] + pull <= 0)[~moved].all()


def form_of(variable):
    return Affine(Linear(variable.size, variable.layout()[1]))


def test_the_svec_of_a_symmetric_variable_is_its_unknowns():
    x = am.Variable((4, 4), symmetric=True)
    columns, values = Svec(x).linearize(form_of(x)).linear.single_entries()
    assert columns.tolist() == list(range(10)) and (values == 1).all()
    assert am.lambda_max(x).requirements() == []


def test_rounding_in_symmetric_data_makes_no_equation():
    x, vectors = am.Variable(), orthonormal(4, 4)
    data = vectors * np.arange(4.0) @ vectors.T
    assert (data != data.T).any()
    for matrix, is_symmetric in ((data, True), (data + 1e-6 * np.tri(4), False)):
        product = am.multiply(matrix, x)
        form = Asymmetry(product).linearize(product.linearize(matrix, form_of(x)))
        assert form.linear.is_zero == is_symmetric


def test_bad_matrices_are_explained():
    with pytest.raises(ValueError, match="square"):
        _ = am.Variable((2, 3)) >> 0
    with pytest.raises(ValueError, match="symmetric"):
        _ = am.lambda_max(np.tri(3)).value
    with pytest.raises(ValueError, match="positive number"):
        am.lambda_sum_largest(am.Variable((2, 2)), 0)


def signals(length):
    random, grid = np.random.default_rng(length), np.linspace(0, 1, length)
    noise = random.standard_normal(length)
    return [noise, noise.cumsum(), np.sin(20 * grid), grid, np.round(noise), np.floor(9 * grid) + noise / 5]


def assert_taut(signal, weight, answer):
    """The running sum of the change stays within the weight, ends at zero, and is at its limit at each jump."""
    dual, jumps, slack = np.cumsum(answer - signal), np.diff(answer), 1e-9 * np.abs(signal).max()
    assert np.abs(dual).max() <= weight + slack and abs(dual[-1]) <= slack
    assert_allclose(dual[:-1][np.abs(jumps) > slack], weight * np.sign(jumps[np.abs(jumps) > slack]), atol=slack)


@pytest.mark.parametrize("length", [2, 30, 3000])
def test_total_variation_is_optimal_by_either_method(length):
    for signal in signals(length):
        for weight in (1e-3, 0.5, 20.0):
            assert_taut(signal, weight, denoise_by_sweeps(signal, weight))
            assert_taut(signal, weight, denoise_by_active_set(signal, weight))
        for step in STEPS:
            assert_taut(signal, step, TotalVariation().prox(signal[None], step)[0])


def test_the_cut_box_is_exact():
    for seed in range(400):
        random = np.random.default_rng(seed)
        size = int(random.choice([1, 2, 5, 300]))
        normal = random.choice([-1.0, 1.0], size) * 10 ** (random.uniform(-3, 3, size) * (seed % 2))
        inside = random.standard_normal(size)
        lower, upper = (inside + side * random.choice([0.0, 0.5, np.inf][: 2 + seed % 3], size) for side in (-1, 1))
        if seed % 7 == 0:  # the hyperplane touches only a corner
            lower, upper = np.where(normal > 0, inside, lower), np.where(normal > 0, upper, inside)
        v, scale = 10 ** random.uniform(-3, 12) * random.standard_normal(size), random.uniform(0.5, 2.0, size)
        box = CutBox(normal, normal @ inside, lower, upper)
        u = box.prox(v[None], 1.0)[0]
        assert (lower <= u).all() and (u <= upper).all()
        assert abs(normal @ (u - inside)) <= 1e-14 * (np.abs(normal) @ (np.abs(u) + np.abs(inside)))
        # One multiplier has to explain every entry: each that can move bounds it on one side.
        ratios, slack = (v - u) / normal, 1e-13 * (np.abs(v) + np.abs(u) + 1) / np.abs(normal)
        can_rise, can_fall = (np.where(normal * side > 0, u < upper, u > lower) for side in (1, -1))
        assert (ratios - slack)[can_rise].max(initial=-np.inf) <= (ratios + slack)[can_fall].min(initial=np.inf)
        assert_allclose(box.composed(scale).prox((inside / scale)[None], 1.0)[0], inside / scale, atol=1e-8)
