"""Geometric programs: the change of variables is exact, its verdicts include CVXPY's, and the answers are right."""

import pickle

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import adamodel as am
from adamodel.rewriting.geometric.logarithms import Logarithms

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

C = np.array([[1.0, 2.0, 0.5], [0.3, 1.5, 4.0], [2.0, 0.1, 1.0]])
P = C @ C.T
ZEROS = np.array([[0.0, 2.0, 0.5], [0.3, 0.0, 0.0], [2.0, 0.1, 1.0], [0.0, 1.0, 1.0]])

# Of a scalar s, a vector v and a matrix M.
SHARED = [
    "3 * s**0.5 / v[0]",
    "1 / (s + v[1])",
    "s + v + 2",
    "cp.sum(s * (v + 1)) + s",
    "(s + 1) / v[0] + v[1] * (s + v[2])",
    "cp.sum(M + M.T, axis=0) + v",
    "cp.sum(M, axis=1, keepdims=True)",
    "M + M**2 + 1",
    "cp.mean(v)",
    "C @ v",
    "v @ M",
    "M @ M",
    "M[:, :1] @ v[:1]",
    "v @ C[0]",
    "cp.trace(M) + cp.trace(C @ M)",
    "cp.prod(M, axis=0)",
    "cp.prod([s + 1, v[0]])",
    "cp.cumprod(M, axis=1)",
    "cp.gmatmul(C - 1, v)",
    "cp.geo_mean(v, [1, 0, 2])",
    "cp.maximum(v, s + 1, 2)",
    "cp.minimum(v, 1 / (s + 1))",
    "cp.max(M, axis=0)",
    "cp.min(M, axis=1)",
    "cp.norm(v, 3) + cp.norm1(v) + cp.norm_inf(v) + cp.norm(M, 'fro')",
    "cp.norm(M, 1)",
    "cp.harmonic_mean(v)",
    "cp.inv_prod(v)",
    "cp.sum_squares(v + s)",
    "cp.quad_over_lin(v, s)",
    "cp.quad_form(v, P)",
    "cp.sqrt(cp.quad_form(v, P))",
    "cp.sqrt(cp.square(s))",
    "cp.exp(s / v)",
    "cp.xexp(v)",
    "cp.log(4 * v)",
    "2 * (9 * s) * cp.log(9 * s)",
    "cp.one_minus_pos(s / 9 + v / 9)",
    "cp.diff_pos(9 * s, v)",
    "cp.pf_eigenvalue(M + 1)",
    "cp.eye_minus_inv(M / 9)",
    "cp.resolvent(M, 8.0)",
    "cp.hstack([s, v, cp.diag(M), cp.vec(M, order='F')])",
    "cp.upper_tri(M)",
]
OURS = [
    "ZEROS @ v",
    "sp.csr_array(ZEROS) @ M",
    "M @ ZEROS.T",
    "ZEROS[0] @ v",
    "cp.cumsum(M, axis=1)",
    "cp.cumsum(M)",
    "cp.outer(v, v + 1)",
    "cp.kron(C[:2], M)",
    "cp.vdot(C, M)",
    "v @ C @ v",
    "2**v",
    "cp.stack([M, M.T]) @ M",
    "M @ cp.stack([M, M.T])",
]
CLAIMS = ("is_log_log_convex", "is_log_log_concave")


def built(text, cp):
    shapes = {"s": (), "v": 3, "M": (3, 3)}
    variables = {name: cp.Variable(shape, name=name, pos=True) for name, shape in shapes.items()}
    return eval(text, globals() | variables | {"cp": cp, "sp": sp})


@pytest.mark.parametrize("text", SHARED + OURS)
def test_the_logarithm_is_exact(text):
    expression, rng = built(text, am), np.random.default_rng(0)
    logarithms = Logarithms([expression])
    for variable, logarithm in logarithms.variables:
        variable.value = rng.uniform(0.5, 2.0, variable.shape)
        logarithm.value = np.log(variable.value)
    assert logarithms[expression].shape == expression.shape
    assert_allclose(np.exp(logarithms[expression].value), expression.value, rtol=1e-10)


@pytest.mark.parametrize("text", SHARED)
def test_curvature_includes_that_of_cvxpy(text):
    ours, theirs = built(text, am), built(text, cvxpy)
    assert [claim for claim in CLAIMS if getattr(theirs, claim)() and not getattr(ours, claim)()] == []


@pytest.mark.parametrize("text", [text for text in SHARED if built(text, cvxpy).is_dgp()])
def test_optimum_matches_cvxpy(text):
    def solve(cp, **options):
        expression = built(text, cp)
        term = expression if built(text, cvxpy).is_log_log_convex() else 1 / expression
        pull = sum(cp.sum(x**2 + 2 * x**-2) for x in expression.variables())
        problem = cp.Problem(cp.Minimize(cp.sum(term) + pull))
        problem.solve(gp=True, **options)
        return problem

    ours = solve(am)
    assert ours.status == "optimal"
    assert ours.value == pytest.approx(solve(cvxpy, solver="CLARABEL").value, rel=2e-5)


def box(cp, wall):
    h, w, d = (cp.Variable(name=name, pos=True) for name in "hwd")
    rules = [2 * (h * w + h * d) <= wall, w * d <= 10, h / w >= 0.5, d == 2 * w]
    return cp.Problem(cp.Maximize(h * w * d), rules)


def test_values_and_duals_match_cvxpy():
    ours, theirs = box(am, 100), box(cvxpy, 100)
    assert ours.is_dgp() and ours.is_dpp("dgp") and not ours.is_dcp()
    assert ours.solve(gp=True) == pytest.approx(theirs.solve(gp=True), rel=1e-5)
    assert ours.solver_stats.bound is None or ours.solver_stats.bound == pytest.approx(ours.value, rel=1e-4)
    for name, variable in ours.var_dict.items():
        assert variable.value == pytest.approx(theirs.var_dict[name].value, rel=1e-4)
    assert_allclose([c.dual_value for c in ours.constraints], [c.dual_value for c in theirs.constraints], atol=1e-4)


def test_parameters_as_coefficients_exponents_and_bounds():
    c, a, top = am.Parameter(pos=True), am.Parameter(), am.Parameter(pos=True, name="top")
    x = am.Variable(pos=True, bounds=[0, top])
    problem = am.Problem(am.Minimize(x**a + c / x))
    for c.value, a.value, top.value in [(2.0, 2.0, 9.0), (8.0, 0.5, 9.0), (8.0, 0.5, 3.0), (1.0, -1.0, 4.0)]:
        best = min((c.value / a.value) ** (1 / (a.value + 1)), top.value) if a.value > 0 else top.value
        assert problem.solve(gp=True) == pytest.approx(best**a.value + c.value / best, rel=1e-5)
    top.value = 0.0
    with pytest.raises(ValueError, match="`top` has the entry 0"):
        problem.solve(gp=True)
    top.value = 2.0
    assert problem.solve(gp=True) == pytest.approx(1.0, rel=1e-5)
    assert pickle.loads(pickle.dumps(problem)).solve(gp=True) == pytest.approx(1.0, rel=1e-5)


def test_no_answer():
    x, y = am.Variable(name="x", pos=True), am.Variable(name="y", pos=True)
    problem = am.Problem(am.Minimize(x * y), [x * y >= 2, x <= 1, y <= 1])
    assert problem.solve(gp=True) == np.inf and problem.status == "infeasible"
    assert "`x * y >= 2`" in problem.message and x.value is None
    problem = am.Problem(am.Minimize(x / y), [x <= 1])
    assert problem.solve(gp=True) == 0 and problem.status == "unbounded"


def test_a_callback_sees_the_users_variables():
    problem, seen = box(am, 100), []
    h = problem.var_dict["h"]
    problem.solve(gp=True, callback=lambda state: seen.append((state[h], h.value, state.objective)))
    assert all(a == b > 0 for a, b, _ in seen)
    assert seen[-1][2] == pytest.approx(problem.value, rel=1e-2)


def test_explain_shows_the_convex_model():
    text = str(box(am, 100).explain())
    assert "log_h = log(h)" in text and "log_w + log_d <= log(10)   from: w * d <= 10" in text and "Method" in text


x, y, free = am.Variable(name="x", pos=True), am.Variable(name="y", pos=True), am.Variable(name="free", nonneg=True)
FAULTS = [
    (am.Minimize(x * free), "`free` is not declared positive", "Variable(pos=True)"),
    (am.Minimize(x * am.Parameter(name="p", value=1.0)), "`p` is not declared positive", "Parameter(pos=True)"),
    (am.Minimize(x * (x - y)), "`x - y` has a minus sign", "diff_pos"),
    (am.Minimize(x / (x + y) + y), "`x / (x + y)` is log-log concave", "new positive variable"),
    (am.Minimize(am.norm(1 / (x + am.hstack([x, y])))), "In `norm(1 / (x + hstack([x, y])))`", "new positive variable"),
    (am.Minimize(am.huber(x) * y), "`huber(x)` has no log-log curvature", "Write it"),
    (am.Maximize(x + y), "`x + y` is log-log convex", "Minimize"),
    (x + y == 1, "`x + y` is log-log convex", "`x + y <= 1`"),
    (x + y >= 1, "larger side", "`solve()` takes it"),
    (x * y >= 0, "`0` has an entry that is not positive", "needs no `>= 0`"),
]


@pytest.mark.parametrize(("item", "where", "repair"), FAULTS, ids=[case[1] for case in FAULTS])
def test_a_fault_is_placed_and_repaired(item, where, repair):
    problem = am.Problem(am.Minimize(1), [item]) if isinstance(item, am.Constraint) else am.Problem(item)
    assert not item.is_dgp() and not problem.is_dgp()
    with pytest.raises(am.DGPError) as caught:
        problem.solve(gp=True)
    lines = str(caught.value).splitlines()
    assert where in lines[1] and repair in lines[3]


def test_a_long_sum_is_one_atom():
    terms = am.Variable(1200, pos=True)
    total = sum(2 * terms[i] for i in range(1200))
    assert total.log_log_curvature == "LOG-LOG CONVEX"
    assert Logarithms([total])[total].depth < 6
