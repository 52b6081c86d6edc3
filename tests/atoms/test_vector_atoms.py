"""Norms, extrema, means, indicators and cones: printing, edge cases and refusals."""

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

import adamodel as am

x, X, t = am.Variable(4, name="x"), am.Variable((3, 4), name="X"), am.Variable(name="t")


@pytest.mark.parametrize(
    "text",
    [
        *("norm(x)", "norm(x, 1)", "norm(X)", "norm(X, 'fro')", "norm(X, 'nuc')", "norm(X, 'inf')", "norm1(X, axis=0)"),
        *("norm2(x)", "pnorm(x, 0.5)", "mixed_norm(X, 2, 1)", "tv(X, X)", "min(X, axis=1, keepdims=True)", "ptp(x)"),
        *("sum_smallest(x, 2)", "cvar(x, 0.9)", "dotsort(x, [1, 2])", "cummax(X, axis=1)", "std(x, ddof=1)", "var(x)"),
        *("geo_mean(x, [1, 2, 3, 4])", "harmonic_mean(x)", "inv_prod(x)", "indicator_box(x, upper=2)", "SOC(t, x)"),
        *("indicator_ball(x, radius=2, p=1)", "PowCone3D(x, x, x, 0.3)"),
    ],
)
def test_prints_as_written(text):
    assert str(eval(text, vars(am) | {"x": x, "X": X, "t": t})) == text


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: am.norm(x, 0), "not convex"),
        (lambda: am.norm(x, "two"), "Give a number"),
        (lambda: am.norm(x, am.Parameter(value=2)), "plain number"),
        (lambda: am.norm(X, 3), "use pnorm"),
        (lambda: am.norm(x, "nuc"), "needs a matrix"),
        (lambda: am.norm(X, "fro", axis=0), "takes no axis"),
        (lambda: am.norm1(x, axis=1), "out of range"),
        (lambda: am.mixed_norm(x), "needs a matrix"),
        (lambda: am.tv(t), "vector or a matrix"),
        (lambda: am.tv(X, X.T), "one shape"),
        (lambda: am.tv(x, x), "only for matrices"),
        (lambda: am.max(x, x), "use maximum"),
        (lambda: am.min(x, x), "argument of min"),
        (lambda: am.max(x[:0]), "no entries"),
        (lambda: am.sum_largest(x, 0), "positive"),
        (lambda: am.cvar(x, 1), "use max"),
        (lambda: am.cvar(X, 0.5), "Flatten"),
        (lambda: am.dotsort(x, x), "data or a Parameter"),
        (lambda: am.dotsort(x, np.ones(5)), "Give fewer"),
        (lambda: am.std(x, ddof=4), "Lower ddof"),
        (lambda: am.geo_mean(x, [1, 2]), "4 weights"),
        (lambda: am.geo_mean(x, [1, 2, -1, 1]), "nonnegative"),
        (lambda: am.indicator_box(x, 1, 0), "empty set"),
        (lambda: am.indicator_box(x, np.zeros((3, 4))), "broadcast to the shape"),
        (lambda: am.indicator_ball(x, -1), "empty set"),
        (lambda: am.indicator_ball(x, np.ones(4)), "scalar"),
        (lambda: am.indicator_ball(x, p=0.5), "convex only"),
        (lambda: am.SOC(t, X), "makes 4 cones"),
        (lambda: am.ExpCone(x, 1, x), "one shape"),
        (lambda: am.PowCone3D(x, x, x, 1.0), "between 0 and 1"),
    ],
)
def test_refusals_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("indicator", "member", "outsider"),
    [
        (am.indicator_box, [1 + 1e-7, -1], [1 + 1e-5, 0]),
        (lambda v: am.indicator_box(v, lower=0), [1e9, 0], [1, -1e-5]),
        (lambda v: am.indicator_box(v, [0, -np.inf], [np.inf, 1]), [-1e-9, -5], [0, 2]),
        (lambda v: am.indicator_ball(v, 5e-8), [3e-8, 4e-8], [3e-8, 4.1e-8]),
        (lambda v: am.indicator_ball(v, am.Parameter(value=2), 1), [[1, 0], [0, -1]], [[1, 0], [0.1, -1]]),
        (am.indicator_simplex, [0.3, 0.7 + 1e-7], [1.1, -0.1]),
        (am.indicator_nonneg, [-1e-9, 0], [-1e-3, 1]),
        (am.indicator_zero, [1e-9, 0], [1e-3, 0]),
    ],
)
def test_indicator_values(indicator, member, outsider):
    assert indicator(member).value == 0
    assert indicator(outsider).value == np.inf


def test_an_indicator_needs_an_affine_argument():
    assert am.indicator_nonneg(2 * x).is_convex() and not am.indicator_nonneg(am.abs(x)).is_dcp()


def test_only_smooth_powers_of_the_2_norm_are_fused():
    assert am.norm(X, "fro").raised_to(2).oracle().quadratic
    assert am.norm(X, axis=0).raised_to(3).oracle().smooth
    assert am.norm(x).raised_to(1.5) is None and am.norm(x, 1).raised_to(2) is None


def test_edge_values():
    assert am.tv([3.0]).value == 0
    assert am.log_sum_exp([1000.0, 1000.0]).value == pytest.approx(1000 + np.log(2))
    assert am.pnorm([1e200, 1e200], 3).value == pytest.approx(2 ** (1 / 3) * 1e200)
    assert am.harmonic_mean([0.0, 1.0]).value == 0
    assert am.pnorm([-1.0, 1.0], 0.5).value == -np.inf


def test_dotsort_reads_its_parameter_again():
    weights = am.Parameter(2, value=[1.0, 0.0])
    atom, row = am.dotsort(x, weights), np.array([[1.0, 4.0, 2.0, 3.0]])
    assert atom.oracle().value(row) == 4
    weights.value = [1.0, 2.0]
    assert atom.oracle().value(row) == 11


CONES = [
    (lambda cp, *args: cp.SOC(*args), [(), (3,)]),
    (lambda cp, *args: cp.SOC(*args), [(2,), (3, 2)]),
    (lambda cp, *args: cp.SOC(*args, axis=1), [(3,), (3, 2)]),
    (lambda cp, *args: cp.ExpCone(*args), 3 * [()]),
    (lambda cp, *args: cp.ExpCone(*args), 3 * [(4,)]),
    (lambda cp, *args: cp.ExpCone(*args), 3 * [(2, 2)]),
    (lambda cp, *args: cp.PowCone3D(*args, np.array([0.2, 0.5, 0.75])), 3 * [(3,)]),
    (lambda cp, arg: cp.NonNeg(arg), [(5,)]),
    (lambda cp, arg: cp.NonPos(arg), [(5,)]),
    (lambda cp, arg: cp.Zero(arg), [(5,)]),
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("build", "shapes"), CONES)
def test_violations_and_duals_of_cones_match_cvxpy(build, shapes):
    rng = np.random.default_rng(3)
    targets = [rng.standard_normal(shape) for shape in shapes]
    variables = {cp: [cp.Variable(np.shape(target), value=target) for target in targets] for cp in (am, cvxpy)}
    ours, theirs = (build(cp, *variables[cp]) for cp in (am, cvxpy))
    assert ours.shape == theirs.shape
    assert np.shape(ours.violation()) == np.shape(theirs.violation())
    if ours.ndim < 3:  # for cones on matrices CVXPY gives the spectral norm of the residual, not the distance
        assert_allclose(ours.violation(), theirs.violation(), atol=1e-3)

    distance = sum(cvxpy.sum_squares(v - target) for v, target in zip(variables[cvxpy], targets, strict=True))
    cvxpy.Problem(cvxpy.Minimize(distance / 2), [theirs]).solve(solver="CLARABEL")
    expression, width = ours.rows()
    rows = expression.value.reshape(-1, width)
    duals = ours.dual_from((rows - ours.oracle().prox(rows, 1.0)).ravel())
    for dual, expected in zip(duals, theirs.dual_value, strict=True):
        assert np.shape(dual) == np.shape(expected)
        assert_allclose(dual, expected, atol=1e-3)
