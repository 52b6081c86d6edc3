"""Complex models: their real twins against NumPy, and whole solves against CVXPY and closed forms."""

import pickle

import cvxpy
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import adamodel as am
from adamodel.expressions.data import densified
from adamodel.expressions.traversal import postorder
from adamodel.rewriting.complex.atoms import twin_of_atom
from adamodel.rewriting.complex.pairs import from_pair, to_pair
from adamodel.rewriting.complex.twins import Twins

RNG = np.random.default_rng(0)


def numbers(*shape, rng=RNG):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


A, B, c, b, R = numbers(4, 3), numbers(3, 3), numbers(3), numbers(4), RNG.standard_normal((4, 3))
P = A.conj().T @ A
VALUES = {"z": numbers(3), "Z": numbers(3, 2), "T": numbers(2, 3, 3), "H": B @ B.conj().T + np.eye(3), "x": c.imag}
z0, Z0, T0, H0, x0 = VALUES.values()
EIGENVALUES, SINGULAR = np.linalg.eigvalsh(H0), np.linalg.svd(Z0)[1]


def variables():
    attributes = {"H": {"hermitian": True}, "x": {}}
    return [am.Variable(v.shape, k, value=v, **attributes.get(k, {"complex": True})) for k, v in VALUES.items()]


z, Z, T, H, x = variables()
LINEAR = [
    (z + c - 2 * x + 1j, z0 + c - 2 * x0 + 1j),
    (-z[0] + Z, -z0[0] + Z0),
    (am.multiply(c[:, None], Z) / (1 + 2j), c[:, None] * Z0 / (1 + 2j)),
    (am.multiply(x0[:2, None], z[0]) / 3, x0[:2, None] * z0[0] / 3),
    (c * x, c * x0),
    (Z.H, Z0.conj().T),
    (am.real(A @ z) + 1j * am.imag(z[1]), (A @ z0).real + 1j * z0[1].imag),
    (z[[2, 0]], z0[[2, 0]]),
    (am.vec(Z, "F"), Z0.ravel("F")),
    (Z.reshape((2, 3), "C"), Z0.reshape(2, 3)),
    (am.hstack([z, x, c, 1.0]), np.hstack([z0, x0, c, 1])),
    (am.bmat([[Z, H]]), np.hstack([Z0, H0])),
    (am.sum(T, axis=1, keepdims=True), T0.sum(axis=1, keepdims=True)),
    (am.mean(z), z0.mean()),
    (am.cumsum(Z), Z0.cumsum(0)),
    (am.diff(z), np.diff(z0)),
    (am.diag(z), np.diag(z0)),
    (am.diag(H), np.diag(H0)),
    (am.trace(H), np.trace(H0).real),
    (am.trace(B @ H), np.trace(B @ H0)),
    (am.vdot(z, c), np.vdot(z0, c)),
    (am.vdot(c, x), np.vdot(c, x0)),
    (c @ Z, c @ Z0),
    (T @ z0.real[:, None] + T0 @ Z[:, :1], T0 @ z0.real[:, None] + T0 @ Z0[:, :1]),
    (am.kron(A, Z), np.kron(A, Z0)),
    (am.outer(z, x0), np.outer(z0, x0)),
    (am.convolve(b, z), np.convolve(b, z0)),
    (am.quad_form(c, H), np.vdot(c, H0 @ c).real),
    (am.conj(aslinearoperator(A)) @ z, A.conj() @ z0),
    (am.Constant(aslinearoperator(A)).H @ (A @ z), P @ z0),
    (1j * am.Constant(aslinearoperator(R)) @ z, 1j * R @ z0),
    (pd.DataFrame(A) @ z, A @ z0),
]
for matrix in (A, R):
    for form in (np.asarray, sp.csr_array, aslinearoperator):
        data, flipped = am.Constant(form(matrix)), am.Constant(form(matrix.T))
        LINEAR += [(data @ v, matrix @ v.value) for v in (z, Z, T, x)]
        LINEAR += [(v @ flipped, v.value @ matrix.T) for v in (z, Z.T, T, x)]
CURVED = [
    (am.abs(Z), abs(Z0)),
    (am.norm1(Z, axis=0), abs(Z0).sum(0)),
    (am.norm(z - c), np.linalg.norm(z0 - c)),
    (am.norm(Z, 2, axis=1, keepdims=True), np.linalg.norm(Z0, axis=1, keepdims=True)),
    (am.norm(z, "inf"), abs(z0).max()),
    (am.pnorm(z, 3), np.linalg.norm(z0, 3)),
    (am.norm(Z, 1), np.linalg.norm(Z0, 1)),
    (am.norm(Z, "nuc"), SINGULAR.sum()),
    (am.norm(Z), SINGULAR[0]),
    (am.var(z), z0.var()),
    (am.tv(z), abs(np.diff(z0)).sum()),
    (am.min(am.real(z)) - abs(c[0]) * am.max(am.abs(z)), z0.real.min() - abs(c[0]) * abs(z0).max()),
    (am.abs(am.Constant(c)) @ am.square(x), abs(c) @ x0**2),
    (am.real(am.sum_squares(Z) + z[0]), (abs(Z0) ** 2).sum() + z0[0].real),
    (am.quad_over_lin(Z, am.trace(H), axis=0), (abs(Z0) ** 2).sum(0) / np.trace(H0).real),
    (am.quad_form(z, P), np.linalg.norm(A @ z0) ** 2),
    (am.quad_form(x, -P), -(np.linalg.norm(A @ x0) ** 2)),
    (am.quad_form(z, R.T @ R), np.linalg.norm(R @ z0) ** 2),
    (z.H @ P @ z, np.linalg.norm(A @ z0) ** 2),
    (z.H @ z + z.conj() * z, np.vdot(z0, z0).real + abs(z0) ** 2),
    (am.matrix_frac(Z, H), np.trace(Z0.conj().T @ np.linalg.solve(H0, Z0)).real),
    (am.matrix_frac(z, R.T @ R), np.vdot(z0, np.linalg.solve(R.T @ R, z0)).real),
    (am.lambda_max(H), EIGENVALUES[-1]),
    (am.lambda_sum_smallest(H, 1.5), EIGENVALUES[0] + EIGENVALUES[1] / 2),
    (am.log_det(H), np.log(EIGENVALUES).sum()),
    (am.tr_inv(H), (1 / EIGENVALUES).sum()),
]


@pytest.mark.parametrize(("expression", "expected"), LINEAR + CURVED)
def test_an_expression_and_its_real_twin_have_numpys_value(expression, expected):
    assert expression.is_dcp() and expression.is_complex() == np.iscomplexobj(expected)
    assert_allclose(expression.value, expected, atol=1e-12)
    twins = Twins([expression], twin_of_atom)
    twin = twins[expression]
    for derived in twins.derived.values():
        derived.refresh()
    for pair in twins.variables:
        pair.value = to_pair(pair.source.value)
    assert twin.curvature == expression.curvature and not any(node.complex for node in postorder([twin]))
    value = densified(twin.value)
    assert_allclose(from_pair(value) if expression.complex else value, expected, atol=1e-12)
    assert expression.shape == np.shape(expected) == twin.shape[: expression.ndim]


@pytest.mark.parametrize(("expression", "expected"), LINEAR)
def test_the_linear_form_has_that_value_too(expression, expected):
    """The start is the only minimum's value, so a right form has no gradient there."""
    problem = am.Problem(am.Minimize(am.sum_squares(expression - expected)))
    try:
        problem.solve()
        assert problem.value < 1e-20 and problem.solver_stats.num_iters <= 1
    finally:
        for variable in (z, Z, T, H, x):
            variable.value = VALUES[variable.name()]


def regression(cp):
    z = cp.Variable(3, complex=True)
    return cp.sum_squares(A @ z - b) + cp.norm1(z), [cp.sum(z) == 1j, cp.real(z[0]) >= 0.5]


def ground_state(cp):
    X = cp.Variable((3, 3), hermitian=True)
    return cp.real(cp.trace(P @ X)) + cp.sum_squares(X), [X >> 0, cp.trace(X) == 1, X[0, 1] == 0.1 + 0.2j]


def filter_design(cp):
    h = cp.Variable(3)
    return cp.norm(A @ h - b, "inf") + cp.quad_form(h, P), [cp.abs(c @ h) <= 0.05]


def low_rank(cp):
    Z = cp.Variable((4, 3), complex=True)
    return cp.sum_squares(Z - A) + 3 * cp.normNuc(Z), [Z[0] == c]


def imaginary(cp):
    y = cp.Variable(3, imag=True)
    return cp.sum_squares(A @ y - b), [cp.imag(y) <= 0.1]


@pytest.mark.parametrize("through_bridge", [False, True])
@pytest.mark.parametrize("model", [regression, ground_state, filter_design, low_rank, imaginary])
def test_values_and_duals_are_cvxpys(model, through_bridge):
    def problem(cp):
        cost, constraints = model(cp)
        return cp.Problem(cp.Minimize(cost), constraints)

    am.register_with_cvxpy()
    ours, theirs = problem(cvxpy if through_bridge else am), problem(cvxpy)
    ours.solve(tol=1e-8, **({"method": "adamodel"} if through_bridge else {}))
    theirs.solve(solver="SCS", eps=1e-9)
    assert ours.status == "optimal" and ours.value == pytest.approx(theirs.value, rel=1e-6)
    assert_allclose(ours.variables()[0].value, theirs.variables()[0].value, atol=1e-4)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert_allclose(mine.dual_value, other.dual_value, atol=1e-3)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_dual_of_a_cone_balances_the_gradient(axis):
    Z, bounds = am.Variable((4, 3), complex=True), np.full(A.shape[1 - axis], 0.5)
    cone = am.SOC(bounds, Z, axis)
    am.Problem(am.Minimize(am.sum_squares(Z - A)), [cone]).solve(tol=1e-9)
    assert_allclose(Z.value, 0.5 * A / np.linalg.norm(A, axis=axis, keepdims=True), atol=1e-6)
    assert_allclose(cone.dual_value[1], 2 * (Z.value - A), atol=1e-5)
    assert cone.violation().max() < 1e-7


@pytest.mark.parametrize(
    "attributes",
    [
        {"hermitian": True},
        {"imag": True},
        {"imag": True, "hermitian": True},
        {"complex": True, "symmetric": True},
        {"complex": True, "diag": True},
        {"hermitian": True, "diag": True},
        {"complex": True, "PSD": True},
        {"hermitian": True, "NSD": True},
    ],
    ids=" ".join,
)
@pytest.mark.parametrize("target", [B, T0], ids=["one", "stack"])
def test_the_nearest_point_with_the_attributes_is_the_projection(attributes, target):
    X = am.Variable(target.shape, **attributes)
    am.Problem(am.Minimize(am.sum_squares(X - target))).solve(tol=1e-9)
    assert_allclose(X.value, X.project(target), atol=1e-6)
    X.value = X.project(target)
    with pytest.raises(ValueError, match="as it was declared"):
        X.value = target


@pytest.mark.parametrize("seed", range(5))
def test_rounding_in_hermitian_data_makes_no_constraint(seed):
    basis = np.linalg.qr(numbers(3, 3, rng=np.random.default_rng(seed)))[0]
    M = (basis * [1.0, 2.0, 3.0]) @ basis.conj().T
    X = am.Variable((3, 3), hermitian=True)
    total = am.sum(am.multiply(M.T, X))
    for constraints in ([total == 14], [am.real(total) == 14, am.imag(total) == 0]):
        am.Problem(am.Minimize(am.sum_squares(X - H0)), constraints).solve(tol=1e-9)
        assert_allclose(X.value, H0 + M * (1 - np.trace(M @ H0) / 14), atol=1e-6)


def test_compressed_sensing_applies_the_fft_once_an_iteration_and_has_exact_zeros():
    n, rng, calls = 2048, np.random.default_rng(1), []
    rows, signal = rng.permutation(n)[:512], np.zeros(n, dtype=complex)
    signal[rng.permutation(n)[:20]] = 3 * np.exp(2j * np.pi * rng.random(20))

    def forward(v):
        calls.append(1)
        return np.fft.fft(v, norm="ortho")

    fft = LinearOperator((n, n), forward, lambda v: np.fft.ifft(v, norm="ortho"), dtype=complex)
    z, measured = am.Variable(n, complex=True), forward(signal)[rows]
    problem = am.Problem(am.Minimize(am.sum_squares((fft @ z)[rows] - measured) + 0.05 * am.norm1(z)))
    problem.solve(polish=False)
    assert problem.status == "optimal" and np.array_equal(z.value != 0, signal != 0)
    assert len(calls) < 1.5 * problem.solver_stats.num_iters + 100
    assert "complex" in str(problem.explain())


def test_parameters_and_data_are_read_at_each_solve():
    z, target, matrix = am.Variable(3, complex=True), am.Parameter(4, "target", complex=True), A.copy()
    problem = am.Problem(am.Minimize(am.sum_squares(matrix @ z - target)))
    with pytest.raises(am.ParameterError, match="target"):
        problem.solve()
    for target.value in (b, b.real, 1j * b):
        matrix[0] *= 1j
        problem.solve(tol=1e-10)
        assert_allclose(z.value, np.linalg.lstsq(matrix, target.value, rcond=None)[0], atol=1e-6)
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value)


def test_an_infeasible_model_leaves_no_values():
    z = am.Variable(complex=True, value=1j)
    problem = am.Problem(am.Minimize(am.abs(z)), [z == 2j, am.imag(z) <= 1])
    assert problem.solve() == np.inf and problem.status == "infeasible" and z.value is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: z <= 1, "no order"),
        (lambda: am.square(z), "`abs`, `real` or `imag`"),
        (lambda: am.max(z), "real arguments"),
        (lambda: am.pnorm(z, 0.5), "real arguments"),
        (lambda: x**1j, "exponent"),
        (lambda: am.quad_form(z, B), "Hermitian"),
        (lambda: am.quad_over_lin(x, z[0]), "real denominator"),
        (lambda: am.SOC(z[0], x), "real"),
        (lambda: am.Variable(complex=True, nonneg=True), "no sign"),
        (lambda: am.Variable(bounds=[1j, None]), "real scalar"),
        (lambda: am.Parameter(2, value=[1, 2j]), r"index \(1,\).*complex=True"),
        (lambda: am.Problem(am.Minimize(am.sum(z))).solve(), "`real` part"),
        (lambda: z + [1j, np.nan, 0], "NaN at index"),
        (lambda: am.Minimize(am.norm(LinearOperator((4, 3), A.dot, A.T.dot, dtype=complex) @ z)).solve(), "adjoint"),
    ],
)
def test_what_has_no_complex_meaning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_product_without_the_conjugate_is_not_convex():
    assert not any(e.is_dcp() for e in (z @ z, z * z, z @ P @ z, z.H @ B @ z, z.H @ B.real @ z, 1j * am.abs(z)))


def test_structure_follows_from_how_a_matrix_is_built():
    S = am.Variable((3, 3))
    assert (2 * H + P - 1).is_hermitian() and (T[0] + 1).is_hermitian() is False and not (1j * H).is_hermitian()
    assert am.real(H).is_symmetric() and am.imag(H).is_skew_symmetric() and not H.is_symmetric()
    assert (S + S.T).is_symmetric() and (S - S.T).is_skew_symmetric() and not (S - S.T).is_symmetric()
    assert ((1j * x)[0] * 2j).is_real() and ((1j * x)[0] * 2j).value == -2 * x0[0]
    assert (1j * x).is_imag() and not (1j * z).is_imag()


def test_explain_shows_the_terms_as_they_were_written():
    problem = am.Problem(am.Minimize(am.sum_squares(A @ z - (1 + 2j))), [am.real(z[0]) >= 1])
    text = str(problem.explain())
    assert "sum_squares(<4x3 data> @ z - (1+2j))" in text and "real(z[0]) >= 1" in text


def test_a_model_that_is_not_convex_is_told_so():
    with pytest.raises(am.DCPError, match="Only a concave function"):
        am.Maximize(am.norm(z)).solve()
    with pytest.raises(am.DCPError, match="by the complex `1j`"):
        am.Minimize(am.real(1j * am.norm(z))).solve()
    assert not am.Problem(am.Minimize(am.sum_squares(z))).is_dgp()


def test_a_start_numpys_functions_and_latex_take_complex_numbers():
    w = am.Variable(2, "w", complex=True)
    problem = am.Problem(am.Minimize(am.sum_squares(np.conj(w) - (1 + 2j))), [np.real(w) <= 0, np.imag(w) <= 0])
    assert problem.solve(x0={w: [1j, -1j]}) == pytest.approx(2)
    assert_allclose(w.value, -2j, atol=1e-4)
    assert r"2\mathrm{i}" in problem._repr_latex_()
