"""Projections on epigraphs and cones, and the proxes of functions of a row, at every magnitude."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from adamodel.oracles.base import Oracle
from adamodel.oracles.cones import ExponentialCone, PowerCone
from adamodel.oracles.curve import on_rows
from adamodel.oracles.epigraph import Epigraph
from adamodel.oracles.exponential import Exp, Logistic, NegEntropy, NegLog, RelativeEntropy, XExp
from adamodel.oracles.extrema import LogSumExp, SortedDot, SumLargest
from adamodel.oracles.means import NegGeoMean, NegPNorm, PNorm
from adamodel.oracles.norms import Ball, L1Ball, Norm1, Norm2, Norm2Power, NormInf, SumSquares
from adamodel.oracles.piecewise import ABS, PiecewiseLinear
from adamodel.oracles.power import Huber, Power
from adamodel.oracles.quadratic import Square
from adamodel.oracles.rowsum import RowSum

OF_ROWS = [
    *(Norm2(), Norm1(), NormInf(), SumSquares(), Norm2Power(3), PNorm(1.5), PNorm(3.7)),
    *(SumLargest(1), SumLargest(2), SumLargest(2.5), SortedDot(np.array([2.0, 1.0, 0.0, -1.0])), LogSumExp()),
    *(NegGeoMean(np.array([0.1, 0.2, 0.3, 0.4])), NegPNorm(0.5), NegPNorm(-1), RowSum(NegLog())),
]
OF_ENTRIES = [
    *(Square(), ABS, PiecewiseLinear(-1.0, 2.0, 0.5, -1.0, 3.0), Exp(), Logistic(), NegLog(), NegEntropy(), XExp()),
    *(Huber(), Power(0.5), Power(-1), Power(1.5), Power(3), Power(4), Power(1.3, symmetric=True)),
]
FUNCTIONS = [(f, 4) for f in OF_ROWS] + [(f, 1) for f in OF_ENTRIES] + [(RelativeEntropy(), 2)]
each_function = pytest.mark.parametrize(("function", "width"), FUNCTIONS, ids=[f.formula for f, _ in FUNCTIONS])
each_spread = pytest.mark.parametrize("decades", [1, 4, 10])
COUNT = 300


@pytest.fixture(autouse=True)
def silence_floating_point():
    with np.errstate(all="ignore"):
        yield


class ProxOnly(Oracle):
    """The same function without its shortcut, and without a Jacobian if asked."""

    def __init__(self, function, second_order=True):
        rows = on_rows(function)
        self.value, self.prox, self.finite, self.second_order = rows.value, rows.prox, function.finite, second_order
        self.domain = function.domain
        if second_order:
            self.prox_jacobian = rows.prox_jacobian


def lengths(rows):
    return np.linalg.norm(rows, axis=1)


def magnitudes(rng, decades, width=1):
    return 10 ** rng.uniform(-decades, decades, (COUNT, width))


def draw(width, decades):
    """Rows (v, s), half of them with units of their own for s, and weights."""
    rng = np.random.default_rng(decades)
    rows = rng.standard_normal((COUNT, width + 1)) * magnitudes(rng, decades)
    rows[::2, -1:] = (rng.standard_normal((COUNT, 1)) * magnitudes(rng, decades))[::2]
    rows[rng.random(rows.shape) < 0.03] = 0.0
    return rows, magnitudes(rng, decades)


def assert_near(points, expected, size, tolerance=1e-13):
    assert np.isfinite(points).all()
    assert (lengths(points - expected) / (size + lengths(expected) + 1e-30)).max() <= tolerance


@each_function
@each_spread
def test_no_point_of_the_epigraph_is_nearer(function, width, decades):
    rows, weight = draw(width, decades)
    epigraph, inner, rng = Epigraph(function, weight), on_rows(function), np.random.default_rng(0)
    point = epigraph.prox(rows, 1.0)
    size = lengths(rows) + lengths(point)
    assert_near(epigraph.prox(point, 1.0), point, size)
    for share in (1e-6, 1e-3, 0.3):
        u = point[:, :-1] + share * size[:, None] * rng.standard_normal((COUNT, width))
        u = u if function.finite else on_rows(function.domain()).prox(u, 1.0)
        toward = np.column_stack((u, np.maximum(weight[:, 0] * inner.value(u), point[:, -1]))) - point
        reachable = np.isfinite(lengths(toward))
        angle = ((rows - point) * toward).sum(axis=1)
        assert (angle <= 1e-12 * size * (lengths(toward) + size))[reachable].all()


@each_function
def test_the_projection_is_in_the_epigraph(function, width):
    rows, weight = draw(width, 1)
    point = Epigraph(function, weight).prox(rows, 1.0)
    inward = function.inward(width)
    nudged = point[:, :-1] + (0.0 if inward is None else 1e-14 * inward)
    assert (weight[:, 0] * on_rows(function).value(nudged) <= point[:, -1] + 1e-10 * (1 + lengths(rows))).all()


@each_function
@each_spread
def test_shortcuts_agree_with_the_search_for_the_multiplier(function, width, decades):
    rows, weight = draw(width, decades)
    expected = Epigraph(ProxOnly(function), weight).prox(rows, 1.0)
    assert_near(Epigraph(function, weight).prox(rows, 1.0), expected, lengths(rows))


@each_function
def test_without_second_order(function, width):
    rows, weight = draw(width, 4)
    epigraph = Epigraph(ProxOnly(function, second_order=False), weight)
    assert not epigraph.second_order
    assert_near(epigraph.prox(rows, 1.0), Epigraph(function, weight).prox(rows, 1.0), lengths(rows))


@each_function
@each_spread
def test_one_row_alone_gives_the_same(function, width, decades):
    rows, weight = (part[:25] for part in draw(width, decades))
    alone = [Epigraph(function, w.item()).prox(row[None], 1.0)[0] for row, w in zip(rows, weight, strict=True)]
    assert_near(np.array(alone), Epigraph(function, weight).prox(rows, 1.0), lengths(rows))


def check_jacobian(oracle, rows, step=1.0, against_differences=True):
    jacobian = oracle.prox_jacobian(rows, step, oracle.prox(rows, step))
    eigenvalues = np.linalg.eigvalsh(jacobian.dense(*rows.shape))
    assert eigenvalues.min() >= -1e-7 and eigenvalues.max() <= 1 + 1e-7
    if against_differences:
        direction, length = np.random.default_rng(0).standard_normal(rows.shape), 1e-7 * lengths(rows)[:, None]
        ahead, behind = (oracle.prox(rows + sign * length * direction, step) for sign in (1, -1))
        off_kinks = (rows != 0).all(axis=1)
        assert_allclose(jacobian.apply(direction)[off_kinks], ((ahead - behind) / (2 * length))[off_kinks], atol=1e-4)


@each_function
@each_spread
def test_jacobian(function, width, decades):
    rows, weight = draw(width, decades)
    check_jacobian(Epigraph(function, weight), rows, against_differences=decades == 1)


def test_jacobian_where_the_multiplier_is_lost_in_rounding():
    epigraph, rows = Epigraph(Norm2(), 1e10), np.array([[3.0, 4.0, 1e10]])
    jacobian = epigraph.prox_jacobian(rows, 1.0, epigraph.prox(rows, 1.0)).dense(1, 3)[0]
    assert_allclose(jacobian[:2, :2], 0.2 * np.outer([-0.8, 0.6], [-0.8, 0.6]), atol=1e-9)


@pytest.mark.parametrize("function", OF_ROWS, ids=lambda function: function.formula)
def test_prox_at_extreme_steps(function):
    rng = np.random.default_rng(0)
    v, step = rng.standard_normal((COUNT, 4)) * magnitudes(rng, 10), magnitudes(rng, 12)
    prox = function.prox(v, step)
    assert np.isfinite(function.value(prox)).all()
    assert_near(function.prox((v + prox) / 2, step / 2), prox, lengths(v))
    check_jacobian(function, v, step, against_differences=False)


@pytest.mark.parametrize(("ball", "order"), [(Ball, 2), (L1Ball, 1)])
def test_a_ball_keeps_its_radius_from_any_distance(ball, order):
    rng = np.random.default_rng(0)
    v, radius = rng.standard_normal((COUNT, 4)) * magnitudes(rng, 10), magnitudes(rng, 10)
    expected = np.minimum(np.linalg.norm(v, order, axis=1), radius[:, 0])
    assert_allclose(np.linalg.norm(ball(radius).prox(v, 1.0), order, axis=1), expected, rtol=1e-14)


def cone_points(decades):
    rng = np.random.default_rng(decades)
    rows = rng.standard_normal((COUNT, 3)) * magnitudes(rng, decades, 3)
    rows[rng.random(rows.shape) < 0.03] = 0.0
    return rows


def check_moreau(cone, rows, in_cone, in_polar):
    """A point is the sum of orthogonal parts in the cone and its polar, each tested after a nudge to the inside."""
    point, size = cone.prox(rows, 1.0), lengths(rows)
    assert in_cone(*point.T, 1e-13 * size + 1e-100).all()
    assert in_polar(*(rows - point).T, 1e-13 * size + 1e-100).all()
    assert (np.abs((point * (rows - point)).sum(axis=1)) <= 1e-13 * size**2).all()
    assert_near(np.array([cone.prox(row[None], 1.0)[0] for row in rows[:60]]), point[:60], size[:60])


@each_spread
def test_exponential_cone(decades):
    def in_cone(x, y, z, nudge):
        return x - nudge <= (y + nudge) * np.log((z + nudge) / (y + nudge))

    def in_polar(x, y, z, nudge):
        return y - nudge <= (x + nudge) * (1 + np.log((nudge - z) / (x + nudge)))

    check_moreau(ExponentialCone(), cone_points(decades), in_cone, in_polar)
    check_jacobian(ExponentialCone(), cone_points(decades), against_differences=decades == 1)


@each_spread
@pytest.mark.parametrize("alpha", [0.02, 0.3, 0.5])
def test_power_cone(decades, alpha):
    def in_cone(x, y, z, nudge):
        return (x + nudge) ** alpha * (y + nudge) ** (1 - alpha) >= np.abs(z) - nudge

    def in_polar(x, y, z, nudge):
        return in_cone(-x / alpha, -y / (1 - alpha), z, nudge / alpha)

    check_moreau(PowerCone(alpha), cone_points(decades), in_cone, in_polar)
    check_jacobian(PowerCone(alpha), cone_points(decades), against_differences=decades == 1)


def test_weights_follow_their_rows():
    rows = np.random.default_rng(0).standard_normal((5, 3))
    parts = [Epigraph(Norm2(), 2.0), Epigraph(Norm2(), np.array([[1.0], [2.0], [3.0]])).reweighted(0.5)]
    assert parts[0].merge_key() == parts[1].merge_key() != Epigraph(Norm1()).merge_key()
    merged = parts[0].merged(parts, [2, 3])
    assert_array_equal(merged.weight[:, 0], [2, 2, 0.5, 1, 1.5])
    assert_allclose(merged.take(slice(2, 5)).prox(rows[2:], 1.0), merged.prox(rows, 1.0)[2:])


def test_recession_of_a_function_without_one_is_the_upward_ray():
    ray = Epigraph(ProxOnly(Norm2())).recession()
    assert_array_equal(ray.prox(np.array([[1.0, -2.0, 3.0], [1.0, 0.0, -3.0]]), 1.0), [[0, 0, 3], [0, 0, 0]])


def test_slope():
    assert_allclose(Epigraph(SumSquares(), 2.0).slope(np.array([[3.0, 4.0]])), [[20.0]])
    assert_allclose(Epigraph(Norm2(), 2.0).slope(np.array([[3e6, 4e6], [1e-7, 0.0], [0.0, 0.0]])), 2.0, rtol=1e-6)
    slopes = Epigraph(NegLog()).slope(np.array([[1e-6], [1e6], [-1.0], [0.0]]))[:, 0]
    assert_allclose(slopes[:2], [1e6, 1e-6], rtol=0.01)
    assert ((slopes > 0) & (slopes < 1e7)).all()


@pytest.mark.parametrize("function", [Norm1(), Norm2(), SumSquares(), Norm2Power(3)], ids=lambda f: f.formula)
def test_sublevel_sets_and_their_multipliers(function):
    v, level = 3 * np.random.default_rng(0).standard_normal((3, 4)), np.array([[0.1], [0.5], [1.0]])
    point = function.sublevel(level).prox(v, 1.0)
    assert_allclose(function.value(point), level[:, 0])
    assert_allclose(function.prox(v, function.level_multiplier(point, v - point)[:, None]), point, atol=1e-12)
    assert function.sublevel(-level) is None and function.sublevel(np.inf * level) is None
