"""perspective, suppfunc, partial_optimize and the other transforms, against closed forms and CVXPY."""

import pickle

import cvxpy
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose
from test_atoms import SAMPLES

import adamodel as am
from adamodel.atoms.base import Atom
from adamodel.atoms.conic import in_cones
from adamodel.expressions.substitution import substituted

Y = np.array([1.0, -2.0, 0.5])


def cone_samples():
    """One sample for each kind of atom, by its class and the settings that choose its cones."""
    chosen = {}
    for sample in SAMPLES:
        built = sample.build(am)[0]
        if isinstance(built, Atom) and built.is_dcp() and not (built.fixed or built.indicator or built.implicit):
            p, k = getattr(built, "p", 2), getattr(built, "k", 1)
            key = type(built), built.function_name, np.searchsorted([0, 1, 1.1, 2, 2.1, np.inf], p, "right"), k == 1
            if built.function_name not in ("loggamma", "log_normcdf") and not built.function_name.startswith("quantum"):
                chosen.setdefault(key, sample)
    return [pytest.param(sample, id=f"{sample.name}-") for sample in chosen.values()]


@pytest.mark.parametrize("sample", cone_samples())
def test_the_cones_of_an_atom_give_its_value(sample):
    atom, variables = sample.build(am)
    total = am.sum(atom) if atom.is_convex() else -am.sum(atom)
    bound, cones = in_cones(total)
    assert bound.is_affine() and all(arg.is_affine() for cone in cones for arg in cone.args)
    bound, *cones = substituted([bound, *cones], {id(x): am.Constant(x.value) for x in variables})
    assert am.Problem(am.Minimize(bound), cones).solve() == pytest.approx(total.value, rel=1e-4, abs=1e-4)


def test_an_atom_without_cones_is_named():
    x, s = am.Variable(), am.Variable(nonneg=True)
    with pytest.raises(NotImplementedError, match="loggamma"):
        am.Minimize(am.perspective(am.loggamma(x), s)).solve()


def test_a_perspective_follows_its_parameters_and_can_be_nested():
    x, s, t, shift = am.Variable(), am.Variable(nonneg=True), am.Variable(nonneg=True), am.Parameter()
    inner = am.perspective(am.square(x - shift) + 1, s)
    problem = am.Problem(am.Minimize(am.perspective(inner + 2, t)), [x == 3, t == 0.5])
    for shift.value in (0.0, 1.0, -2.0):
        root = np.hypot(shift.value, 1)
        assert problem.solve() == pytest.approx(6 * (root - shift.value) + 1, rel=1e-5)
        assert s.value == pytest.approx(3 / root, rel=1e-2) and problem.objective.value == pytest.approx(problem.value)
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value, rel=1e-5)


def test_at_zero_a_perspective_is_its_limit():
    x, s = am.Variable(value=2.0), am.Variable(value=0.0)
    limits = [(x + 1, 2), (am.huber(x), 4), (am.square(x), np.inf), (am.sqrt(x), 0), (am.entr(x), -np.inf)]
    assert_allclose([am.perspective(f, s).value for f, _ in limits], [limit for _, limit in limits], atol=1e-12)
    assert am.Problem(am.Minimize(am.perspective(am.abs(x - 1) + 3, s)), [x >= 2]).solve() == pytest.approx(2)
    assert s.value == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("describe", "expected"),
    [
        (lambda x: [am.norm(x - 1) <= 2], Y.sum() + 2 * np.linalg.norm(Y)),
        (lambda x: [am.pnorm(x, 3) <= 1], np.linalg.norm(Y, 1.5)),
        (lambda x: [x <= [1, np.inf, 2], x >= -1], 4),
        (lambda x: [x == (u := am.Variable(2, bounds=[0, 1]))[[0, 0, 1]], am.sum(u) <= 5], 0.5),
        (lambda x: [am.exp(x) <= 2, x >= -1], 1.5 * np.log(2) + 2),
        (lambda x: [am.sigma_max(am.diag(x)) <= 1], 3.5),
        (lambda x: [am.PowConeND(np.ones(3), am.sum(x), [0.2, 0.3, 0.5]), x >= 0], 1),
    ],
)
def test_a_support_function_in_a_model_and_as_a_value(describe, expected):
    x, y = am.Variable(3), am.Variable(3)
    support, fixed = am.suppfunc(x, describe(x))(y), y == Y
    assert am.Problem(am.Minimize(support), [fixed]).solve() == pytest.approx(expected, abs=1e-4)
    assert support.value == pytest.approx(expected, abs=1e-4) and x.value is None
    assert -fixed.dual_value @ Y == pytest.approx(expected, abs=1e-3)
    assert support.grad[y].toarray().ravel() @ Y == pytest.approx(expected, abs=1e-3)


def test_a_support_function_is_finite_a_rounding_off_its_domain_and_no_further():
    x = am.Variable(2)
    support = am.suppfunc(x, [x <= 1])
    assert support([2, -1e-8]).value == pytest.approx(2, rel=1e-5) and support([2, -1e-4]).value == np.inf


def test_a_support_function_counts_the_attributes_of_its_variable():
    X, Z = am.Variable((2, 2), PSD=True), am.Variable((2, 2))
    largest = am.suppfunc(X, [am.trace(X) == 1])
    assert am.Problem(am.Minimize(largest(Z)), [Z == [[1, 4], [0, 1]]]).solve() == pytest.approx(3, rel=1e-5)


def test_a_partial_problem_of_cvxpy_is_translated():
    x, nearest = cvxpy.Variable(3), cvxpy.Variable(3)
    inner = cvxpy.Problem(cvxpy.Maximize(-cvxpy.sum_squares(x - nearest)), [cvxpy.abs(nearest) <= 1])
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - 2 * Y) - partial_optimize(inner, [nearest])))
    am.register_with_cvxpy()
    assert problem.solve(method="adamodel") == pytest.approx(5, rel=1e-5)
    assert_allclose(x.value, [1.5, -2.5, 1], atol=1e-3)


def models(cp):
    x, s = cp.Variable(3), cp.Variable(nonneg=True)
    objectives = [cp.Minimize(cp.sum_squares(x - Y)), cp.Minimize(cp.norm1(x)), cp.Maximize(cp.min(x))]
    scalarize = cp.transforms.scalarize
    return x, [
        cp.Minimize(cp.sum_squares(x - Y) + cp.transforms.indicator([cp.norm(x) <= 1, x[0] == 0.1])),
        cp.Minimize(cp.sum_squares(x - Y) + cp.perspective(cp.log_sum_exp(x) + 1, s) + cp.square(s - 3)),
        cp.Minimize(cp.sum_squares(x - Y) + cp.suppfunc(u := cp.Variable(3), [cp.norm1(u) <= 1])(x)),
        scalarize.weighted_sum(objectives, [1, 0.5, -0.5]),
        scalarize.max(objectives[:2], [1, 2]),
        scalarize.log_sum_exp(objectives[:2], [1, 2], 0.5),
        scalarize.targets_and_priorities(objectives, [1, 2, -3], [0.1, 1, 0], [9, 9, -0.2], off_target=0.1),
    ]


@pytest.mark.filterwarnings("ignore:::cvxpy")
@pytest.mark.parametrize("case", range(7))
def test_the_answer_is_cvxpys_natively_and_through_the_bridge(case):
    (x, ours), (other, theirs) = models(am), models(cvxpy)
    reference = cvxpy.Problem(theirs[case])
    expected, point = reference.solve(solver="CLARABEL"), other.value
    assert ours[case].solve() == pytest.approx(expected, rel=1e-5)
    assert_allclose(x.value, point, atol=3e-3)
    other.value = None
    assert am.from_cvxpy(reference).solve() == pytest.approx(expected, rel=1e-5)


def test_a_partial_problem_has_a_value_a_gradient_and_variables_of_its_own_in_each_use():
    x, y, top = am.Variable(3, value=Y), am.Variable(3, value=-Y), am.Parameter(value=1.0)
    nearest = am.Variable(3, bounds=[-1, top])
    parts = [am.partial_optimize(am.Problem(am.Minimize(am.sum_squares(v - nearest))), [nearest]) for v in (x, y)]
    assert parts[0].variables() == [x] and parts[0].value == pytest.approx(1) and nearest.value is None
    assert_allclose(parts[0].grad[x].toarray().ravel(), [0, -2, 0], atol=1e-4)
    problem = am.Problem(am.Minimize(sum(parts)), [x == Y, y == -Y])
    for top.value, expected in [(1.0, 2), (0.0, 6.25)]:
        assert problem.solve() == pytest.approx(expected, rel=1e-5)
    assert "partial_optimize" in str(problem.explain())


def test_transforms_take_complex_models():
    z, t = am.Variable(complex=True), am.Variable()
    modulus = am.partial_optimize(am.Problem(am.Minimize(t), [am.abs(z) <= t]), dont_opt_vars=[z])
    assert am.Minimize(modulus + am.transforms.indicator([z == 3 + 4j])).solve() == pytest.approx(5, rel=1e-5)


def test_a_tangent_touches_and_stays_below():
    rng = np.random.default_rng(0)
    X, s = am.Variable((2, 3), value=rng.standard_normal((2, 3))), am.Variable(value=0.5)
    curved = am.exp(X.T + s) + am.sum_squares(X)
    tangent = am.linearize(curved)
    assert tangent.is_affine()
    assert_allclose(tangent.value, curved.value)
    X.value, s.value = X.value + 1e-3 * rng.standard_normal((2, 3)), 0.501
    assert (curved.value - tangent.value).min() > 0 and (curved.value - tangent.value).max() < 1e-4
    assert am.linearize(am.log(-s)) is None


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda x: am.perspective(am.exp(x), x[0]), ValueError, "scalars"),
        (lambda x: am.suppfunc(2 * x, []), ValueError, "whole Variable"),
        (lambda x: am.suppfunc(x, [x <= am.Parameter(name="top")]), ValueError, "top"),
        (lambda x: am.suppfunc(x, [am.norm(x) >= 1]), am.DCPError, "larger side"),
        (lambda x: am.suppfunc(x, [])(x[:2]), ValueError, "shape"),
        (lambda x: am.transforms.indicator([x]), TypeError, "constraints"),
        (lambda x: am.partial_optimize(am.Problem(am.Minimize(x[0]))), ValueError, "opt_vars"),
        (lambda x: am.partial_optimize(am.Problem(am.Minimize(x[0])), [], []), ValueError, "exactly one"),
        (
            lambda x: am.Minimize(am.partial_optimize(am.Problem(am.Minimize(-am.norm(x))), [])).solve(),
            am.DCPError,
            "needs a convex problem",
        ),
        (lambda x: am.linearize(am.exp(x)), ValueError, "needs a value"),
        (lambda x: am.transforms.weighted_sum([am.Minimize(x[0]), am.Maximize(x[1])], [1, 1]), am.DCPError, "negative"),
        (lambda x: am.transforms.max([am.Minimize(x[0])], [1, 1]), ValueError, "one for each"),
    ],
)
def test_misuse_is_named(build, error, message):
    with pytest.raises(error, match=message):
        build(am.Variable(3))
