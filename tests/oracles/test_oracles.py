"""What holds of every oracle. The samples are in samples/oracles_*.py."""

import importlib
import pickle
import pkgutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import tables

import adamodel.oracles
from adamodel.oracles.base import Oracle

SCALES = (0.03, 1.0, 8.0)
DRAWS = 4


def frozen(array):
    """Every input is read-only, so that an oracle that writes to one fails."""
    array = np.array(array, dtype=float)
    array.flags.writeable = False
    return array


class Sample:
    def __init__(self, oracle, width, count=3):
        self.oracle, self.width, self.count, self.shape = oracle, width, count, (count, width)
        with np.errstate(all="ignore"):
            if oracle.entrywise and self._broadcasts():
                self.shape = (count,)

    def _broadcasts(self):
        """Whether the oracle holds a flat array with an entry for each row."""
        ones = np.ones(self.shape)
        return (self.oracle.prox(ones, 1.0) if self.oracle.has_prox else self.oracle.value(ones)).shape != self.shape

    def value(self, u, oracle=None):
        return (oracle or self.oracle).value(frozen(u)).reshape(self.count, -1).sum(axis=1)

    def dot(self, a, b):
        return (a * b).reshape(self.count, -1).sum(axis=1)

    def prox(self, v, step):
        return frozen(self.oracle.prox(frozen(v), step))

    def points(self):
        """A generator, a magnitude, a point of that magnitude and a step."""
        rng = np.random.default_rng(0)
        for scale in SCALES:
            for _ in range(DRAWS):
                per_row = frozen(10 ** rng.uniform(-1.5, 1, (self.count, 1)[: len(self.shape)]))
                for step in (float(10 ** rng.uniform(-1.5, 1)), per_row):
                    yield rng, scale, frozen(scale * rng.standard_normal(self.shape)), step

    def inside(self, v, scale):
        """A point of the domain, away from its edge if the oracle knows the way."""
        if self.oracle.finite:
            return v
        inward = self.oracle.inward(self.width)
        return frozen(self.prox(v, scale**2) + (0.0 if inward is None else scale * inward))


SAMPLES = [Sample(*entry) for table in tables("oracles_") for entry in table]


def offers(oracle, method):
    """Whether an optional method is there. A wrapper only knows by asking the oracle inside it."""
    sample = next(sample for sample in SAMPLES if sample.oracle is oracle)
    try:
        with np.errstate(all="ignore"):
            getattr(oracle, method)(np.arange(1.0, 1 + np.prod(sample.shape)).reshape(sample.shape))
    except NotImplementedError:
        return False
    return True


def each(condition=lambda oracle: True):
    chosen = [sample for sample in SAMPLES if condition(sample.oracle)]
    return pytest.mark.parametrize("sample", chosen, ids=[f"{type(sample.oracle).__name__}-" for sample in chosen])


@pytest.fixture(autouse=True)
def silence_floating_point():
    with np.errstate(all="ignore"):
        yield


def descendants(kind):
    return {found for child in kind.__subclasses__() for found in {child} | descendants(child)}


def test_every_oracle_has_a_sample():
    for module in pkgutil.walk_packages(adamodel.oracles.__path__, "adamodel.oracles."):
        importlib.import_module(module.name)
    sampled = {type(sample.oracle) for sample in SAMPLES}
    ours = {kind for kind in descendants(Oracle) if kind.__module__.startswith("adamodel.oracles")}
    assert sorted(kind.__name__ for kind in ours - sampled if not kind.__subclasses__()) == []


@each()
def test_flags_and_descriptions(sample):
    oracle = sample.oracle
    assert oracle.smooth or oracle.has_prox
    assert oracle.finite or not oracle.smooth
    assert 0 < oracle.cost(sample.width) < np.inf
    assert oracle.formula != Oracle.formula
    assert not oracle.has_prox or oracle.prox_formula != Oracle.prox_formula
    hash(oracle.merge_key())
    assert type(pickle.loads(pickle.dumps(oracle))) is type(oracle)


@each()
def test_value_is_convex_and_has_an_entry_for_each_row(sample):
    oracle = sample.oracle
    for rng, scale, v, _ in sample.points():
        assert oracle.value(v).shape == (sample.shape if oracle.entrywise else (sample.count,))
        assert (np.isfinite(oracle.value(v)) if oracle.finite else oracle.value(v) > -np.inf).all()
        a, b = sample.inside(v, scale), sample.inside(scale * rng.standard_normal(sample.shape), scale)
        ends = sample.value(a), sample.value(b)
        assert (sample.value((a + b) / 2) <= sum(ends) / 2 + 1e-9 * (1 + sum(map(np.abs, ends)))).all()


def differentiable_points(sample):
    """A point, a short move from it, and the rows in which the function is smooth along that move."""
    for rng, scale, v, _ in sample.points():
        u, move = sample.inside(v, scale), frozen(1e-6 * scale * rng.standard_normal(sample.shape))
        rows = np.isfinite(sample.value(u + 1e3 * move) + sample.value(u - 1e3 * move))
        if rows.any():
            yield u, move, rows


@each(lambda oracle: oracle.smooth or offers(oracle, "gradient"))
def test_gradient_matches_differences(sample):
    points = list(differentiable_points(sample))
    assert points
    for u, move, rows in points:
        gradient = sample.oracle.gradient(u)
        assert gradient.shape == sample.shape
        difference = (sample.value(u + move) - sample.value(u - move)) / 2
        size = np.sqrt(sample.dot(gradient, gradient) * sample.dot(move, move))
        slack = 1e-5 * size + 1e-14 * (1 + np.abs(sample.value(u)))
        assert (np.abs(sample.dot(gradient, move) - difference) <= slack)[rows].all()


def check_curvature(sample, curvature, direction):
    """The product and the matrices agree, and the matrices are symmetric. Gives their eigenvalues."""
    product = np.broadcast_to(curvature.apply(direction), sample.shape)
    assert_allclose(
        curvature.apply(frozen([direction, 2 * direction]))[1], 2 * product, atol=1e-12 * abs(product).max()
    )
    if len(sample.shape) == 1:
        assert curvature.is_diagonal
        return np.asarray(curvature.diagonal)
    matrices = curvature.dense(*sample.shape)
    rounding = 1e-10 * max(np.abs(matrices).max(), 1.0)
    assert_allclose(np.einsum("rij,rj->ri", matrices, direction), product, atol=rounding * np.abs(direction).max())
    assert_allclose(matrices, matrices.transpose(0, 2, 1), atol=rounding)
    return np.linalg.eigvalsh(matrices)


@each(lambda oracle: (oracle.smooth and oracle.second_order) or offers(oracle, "hessian"))
def test_hessian_matches_differences(sample):
    oracle = sample.oracle
    for u, move, rows in differentiable_points(sample):
        hessian = oracle.hessian(u)
        difference = (oracle.gradient(frozen(u + move)) - oracle.gradient(frozen(u - move)))[rows] / 2
        slack = 1e-5 * np.abs(difference).max() + 1e-13 * np.abs(oracle.gradient(u)[rows]).max()
        assert_allclose(hessian.apply(move)[rows], difference, atol=slack)
        if rows.all():
            eigenvalues = check_curvature(sample, hessian, move)
            assert eigenvalues.min() >= -1e-10 * max(eigenvalues.max(), 1.0)
        if oracle.quadratic:
            assert_allclose(oracle.hessian(frozen(3 * u + 1)).apply(move), hessian.apply(move))


@each(lambda oracle: oracle.has_prox)
def test_prox_beats_other_points_and_leaves_a_subgradient(sample):
    for rng, scale, v, step in sample.points():
        prox = sample.prox(v, step)
        value, subgradient = sample.value(prox), (v - prox) / step
        assert prox.shape == sample.shape
        assert np.isfinite(prox).all() and np.isfinite(value).all()
        for distance in (1e-3, 0.1, 3.0):
            shifted = frozen(prox + distance * scale * rng.standard_normal(sample.shape))
            rivals = [sample.prox(shifted, 1e-3 * step), sample.prox(shifted + v - prox, step)]
            for rival in rivals + ([shifted] if sample.oracle.finite else []):
                gain = sample.value(rival) - value
                slack = 1e-9 * (1 + np.abs(value) + sample.dot(np.abs(v) / step, np.abs(v) + np.abs(rival)))
                assert (gain >= sample.dot(subgradient, rival - prox) - slack).all()
                assert (
                    sample.dot((v - prox) / step, v - prox)
                    <= sample.dot((v - rival) / step, v - rival) + 2 * (gain + slack)
                ).all()


@each(lambda oracle: oracle.has_prox)
def test_moreau_decomposition(sample):
    """v = prox + step · y with y a subgradient at the prox, so the same pair decomposes prox + s · y for any s."""
    for _, scale, v, step in sample.points():
        prox = sample.prox(v, step)
        subgradient = (v - prox) / step
        for other in (0.3 * step, 4.0 * step):
            assert_allclose(sample.prox(prox + other * subgradient, other), prox, rtol=1e-8, atol=1e-8 * scale)
        if sample.oracle.smooth:
            assert_allclose(prox + step * sample.oracle.gradient(prox), v, atol=1e-9 * scale)


@each(lambda oracle: oracle.has_prox and oracle.second_order)
def test_prox_jacobian_matches_differences(sample):
    for rng, scale, v, step in sample.points():
        jacobian = sample.oracle.prox_jacobian(v, step, sample.prox(v, step))
        direction, length = frozen(rng.standard_normal(sample.shape)), 1e-6 * scale
        ahead, behind = sample.prox(v + length * direction, step), sample.prox(v - length * direction, step)
        assert_allclose(jacobian.apply(direction), (ahead - behind) / (2 * length), atol=2e-5)
        eigenvalues = check_curvature(sample, jacobian, direction)
        assert eigenvalues.min() >= -1e-9 and eigenvalues.max() <= 1 + 1e-9


@each(lambda oracle: oracle.has_prox)
def test_a_step_for_each_row_acts_on_that_row(sample):
    for _, scale, v, step in sample.points():
        together = sample.prox(v, step)
        for row, own_step in enumerate(np.broadcast_to(np.ravel(step), sample.count)):
            assert_allclose(sample.prox(v, float(own_step))[row], together[row], rtol=1e-9, atol=1e-9 * scale)


@each(lambda oracle: oracle.has_prox)
def test_domain_holds_the_prox(sample):
    oracle, domain = sample.oracle, sample.oracle.domain()
    assert domain is None or (domain.indicator and not oracle.smooth)
    for _, scale, v, step in sample.points():
        prox = sample.prox(v, step)
        if domain is not None:
            assert_allclose(domain.prox(prox, 1.0), prox, atol=1e-9 * max(scale, np.abs(prox).max()))
        inward = oracle.inward(sample.width)
        if inward is not None:
            assert inward.shape == (sample.width,)
            edge = v if domain is None else domain.prox(v, 1.0)
            outside = sample.dot(v - edge, v - edge) > 1e-12 * scale**2
            assert np.isfinite(sample.value(prox + 1e-3 * scale * inward)).all()
            assert oracle.indicator or np.isinf(sample.value(v)[outside]).all()


@each(lambda oracle: oracle.recession() is not None)
def test_recession_bounds_the_growth(sample):
    oracle, recession = sample.oracle, sample.oracle.recession()
    for rng, scale, v, _ in sample.points():
        u, direction = sample.inside(v, scale), frozen(rng.standard_normal(sample.shape))
        direction = direction if recession.finite else recession.prox(direction, 1.0)
        rate = sample.value(direction, recession)
        assert_allclose(sample.value(4 * direction, recession), 4 * rate, atol=1e-9)
        for length in (1.0, 1e3):
            far = u + length * direction
            slack = 1e-9 * (length + np.abs(sample.value(u)))
            assert (sample.value(far) <= sample.value(u) + length * rate + slack).all()
            if oracle.domain() is not None:
                assert_allclose(oracle.domain().prox(frozen(far), 1.0), far, atol=1e-8 * (length + scale))


@each(lambda oracle: oracle.entries() is not None)
def test_entries_add_up_to_the_value(sample):
    for _, scale, v, _ in sample.points():
        u = sample.inside(v, scale)
        assert_allclose(sample.value(u, sample.oracle.entries()), sample.value(u), atol=1e-12)
