"""`tradeoff`."""

import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am

matplotlib.use("Agg")


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_points_lie_on_the_curve_and_cover_it(unit):
    x = am.Variable(name="x", value=7.0)
    curve = am.tradeoff(am.square(x - 1), unit * am.square(x), points=12)
    assert len(curve) == 12 and x.value == 7
    assert_allclose(curve[x], 1 / (1 + unit * curve.weights), atol=1e-4)
    assert_allclose([curve.first, curve.second], [(curve[x] - 1) ** 2, unit * curve[x] ** 2])
    assert curve[x][0] > 0.99 and curve[x][-1] < 0.01 and np.abs(np.diff(curve[x])).max() < 0.25


def test_a_linear_program_gives_its_corners():
    x = am.Variable(2, "x")
    constraints = [x >= 0, x[0] + 3 * x[1] <= 9, x[0] + x[1] <= 5, 3 * x[0] + x[1] <= 12]
    curve = am.tradeoff(am.Maximize(x[0]), am.Maximize(x[1]), constraints)
    for corner in ([4, 0], [3.5, 1.5], [3, 2], [0, 3]):
        assert np.abs(curve[x] - corner).max(axis=1).min() < 1e-4
    assert len(curve) <= 7 and constraints[0].dual_value is None


def test_a_curve_without_an_end_is_cut_short():
    x = am.Variable()
    curve = am.tradeoff(am.Maximize(x), am.square(x))
    assert curve.first.max() == pytest.approx(5) and curve.first.min() < 0.1


def test_given_weights_the_table_and_the_plot():
    x = am.Variable(2, "x")
    curve = am.tradeoff(am.sum_squares(x - [1, 2]), am.norm1(x).set_label("size"), weights=[3, 0, 1])
    assert_allclose(curve[x], [[1, 2], [0.5, 1.5], [0, 0.5]], atol=1e-6)
    assert (
        [point.weight for point in curve.points] == [0, 1, 3] and "size" in str(curve) and "size" in curve._repr_html_()
    )
    assert_allclose(curve.plot().axes[0].lines[0].get_ydata(), curve.second)
    matplotlib.pyplot.close("all")


def test_weights_without_an_optimum_and_bad_input():
    x = am.Variable()
    with pytest.warns(UserWarning, match="0.5 .unbounded"):
        assert am.tradeoff(x, am.abs(x - 1), weights=[0.5, 2]).weights.tolist() == [2]
    with pytest.raises(am.SolverError, match="infeasible"):
        am.tradeoff(x, -x, [x >= 1, x <= 0])
    with pytest.raises(am.DCPError):
        am.tradeoff(x, am.sqrt(x))
    for options in ({"weights": [-1]}, {"weights": "many"}, {"points": 1}, {"tolerance": 1}):
        with pytest.raises(ValueError, match=next(iter(options))):
            am.tradeoff(am.square(x), am.abs(x), **options)
