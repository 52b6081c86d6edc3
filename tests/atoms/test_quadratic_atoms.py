"""What quad_form accepts and refuses, and its factored form."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import adamodel as am

RNG = np.random.default_rng(0)


def gram(side, rank, dtype=float):
    data = RNG.standard_normal((rank, side)).astype(dtype)
    weights = RNG.uniform(0.5, 2.0, rank).astype(dtype)
    return (data.T * weights) @ data


def differences(side, order):
    matrix = sp.csr_array(np.diff(np.eye(side), order, axis=0))
    return sp.csr_array(matrix.T @ matrix)


def in_other_units(matrix):
    units = sp.diags_array(np.logspace(-6, 6, matrix.shape[0]))
    return units @ matrix @ units


BASIS = np.linalg.qr(np.column_stack([RNG.standard_normal((6, 2)), np.eye(6)[:, :2]]))[0]
ACCEPTED = {
    "definite": gram(5, 20),
    "rank deficient": gram(40, 3),
    "single precision": gram(200, 10, np.float32),
    "projection with rows of rounding": np.eye(6) - BASIS @ BASIS.T,
    "zero": np.zeros((3, 3)),
    "zero row": np.pad(gram(3, 5), 1),
    "sparse diagonal": sp.diags_array(np.arange(500.0)),
    "sparse dominant": differences(300, 1),
    "sparse singular": differences(300, 2),
    "sparse single precision": sp.block_diag([gram(8, 2, np.float32) for _ in range(200)], format="csr"),
}
INDEFINITE = {
    "small": np.array([[1.0, 1.001], [1.001, 1.0]]),
    "one block": np.block([[np.array([[1.0, 2.0], [2.0, 1.0]]), np.zeros((2, 8))], [np.zeros((8, 2)), np.eye(8)]]),
    "zero diagonal": np.array([[0.0, 1.0], [1.0, 0.0]]),
    "one zero on the diagonal": np.array([[1.0, 0.01], [0.01, 0.0]]),
    "dense": gram(150, 10) - 0.1 * np.eye(150),
    "sparse": differences(300, 2) - 0.01 * sp.eye_array(300),
}


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("name", ACCEPTED)
def test_semidefinite_up_to_rounding(name, sign):
    matrix = sign * ACCEPTED[name]
    point = np.random.default_rng(1).standard_normal(matrix.shape[0])
    form, expected = am.quad_form(am.Variable(len(point), value=point), matrix), point @ (matrix @ point)
    assert name == "zero" or (form.is_convex(), form.is_concave()) == (sign > 0, sign < 0)
    assert form.value == pytest.approx(expected)
    assert form.oracle().value(point[None])[0] == pytest.approx(abs(expected))
    assert form.with_prox().value == pytest.approx(expected, rel=1e-5 if "single" in name else 1e-11)
    assert form.with_prox().curvature == form.curvature


@pytest.mark.parametrize("side", [5, 6, 20, 150])
def test_a_projection_is_accepted_however_its_zero_rows_round(side):
    for seed in range(150 if side < 100 else 10):
        rng = np.random.default_rng(seed)
        axes = np.eye(side)[:, rng.permutation(side)[: 2 + seed % (side // 3)]]
        basis = np.linalg.qr(np.column_stack([rng.standard_normal((side, 2)), axes]))[0]
        projection, point = np.eye(side) - basis @ basis.T, rng.standard_normal(side)
        for factor in (1.0, -1.0, 3e7, -3e-7):
            matrix = factor * (sp.csr_array(projection) if seed % 5 == 0 else projection)
            form = am.quad_form(am.Variable(side, value=point), matrix)
            assert (form.is_convex(), form.is_concave()) == (factor > 0, factor < 0)
            assert form.with_prox().value / factor == pytest.approx(point @ projection @ point, abs=1e-9)


def test_a_projection_by_a_pseudoinverse_is_accepted_though_its_zero_rows_are_lopsided():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        span = np.column_stack([np.eye(7)[:, :2], rng.standard_normal(7)])
        left, right = (np.linalg.qr(part)[0] for part in (span, rng.standard_normal((3, 3))))
        turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
        mixed = left @ turn * [1, 0.1, 0.01] @ right
        assert am.quad_form(am.Variable(7), np.eye(7) - mixed @ np.linalg.pinv(mixed)).is_convex()


def test_a_nearly_negative_matrix_is_refused_for_its_positive_eigenvalue():
    with pytest.raises(am.DCPError, match="largest eigenvalue is 0.001"):
        am.quad_form(am.Variable(2), -INDEFINITE["small"])


@pytest.mark.parametrize("name", ["rank deficient", "single precision", "sparse singular"])
def test_acceptance_is_free_of_units(name):
    matrix = in_other_units(ACCEPTED[name])
    point = np.random.default_rng(1).standard_normal(matrix.shape[0]) / np.sqrt(matrix.diagonal())
    form = am.quad_form(am.Variable(len(point), value=point), matrix)
    assert form.with_prox().value == pytest.approx(form.value, rel=1e-5)


@pytest.mark.parametrize("name", INDEFINITE)
def test_indefinite_is_refused_in_any_units(name):
    matrix = INDEFINITE[name]
    x, smallest = am.Variable(matrix.shape[0]), np.linalg.eigvalsh(sp.csr_array(matrix).toarray())[0]
    with pytest.raises(am.DCPError, match=f"smallest eigenvalue is {smallest:.3g}"):
        am.quad_form(x, matrix)
    for changed in (1e-20 * matrix, 1e20 * matrix, in_other_units(matrix)):
        with pytest.raises(am.DCPError, match="indefinite"):
            am.quad_form(x, changed)


def test_asymmetry_is_refused_in_any_units():
    matrix = np.array([[2.0, 0.1], [0.0, 2.0]])
    for changed in (matrix, 1e-20 * matrix, in_other_units(matrix), sp.csr_array(matrix)):
        with pytest.raises(ValueError, match="symmetric"):
            am.quad_form(am.Variable(2), changed)


def test_a_symmetric_matrix_is_not_copied_and_a_sparse_factor_stays_sparse():
    matrix = np.eye(4) + 1.0
    assert am.quad_form(am.Variable(4), matrix).oracle().matrix is matrix
    factor = am.quad_form(am.Variable(300), ACCEPTED["sparse singular"]).with_prox().args[0].args[0].value
    assert sp.issparse(factor) and factor.nnz < 1500


def test_psd_wrap_still_refuses_the_obvious():
    for matrix in (INDEFINITE["small"] - 0.1 * np.eye(2), INDEFINITE["dense"], np.diag(np.r_[np.ones(400), -1.0])):
        with pytest.raises(am.DCPError, match="not positive semidefinite"):
            am.quad_form(am.Variable(len(matrix)), am.psd_wrap(matrix))


def test_parameters_are_read_at_each_use():
    x, weight = am.Variable(3, value=np.array([1.0, -2.0, 0.5])), am.Parameter(nonneg=True, value=2.0)
    declared, plain = am.Parameter((3, 3), PSD=True), am.Parameter((3, 3))
    for matrix in (declared, am.psd_wrap(plain), weight * declared + np.eye(3), -declared):
        form = am.quad_form(x, matrix)
        factored = form.with_prox()
        for rank in (1, 5):
            declared.value = plain.value = gram(3, rank)
            expected = x.value @ matrix.value @ x.value
            assert_allclose([factored.value, form.value], expected)
            assert form.oracle().value(x.value[None])[0] == pytest.approx(abs(expected))
    for matrix in (plain, declared - weight * np.eye(3), np.ones((3, 3)) / declared):
        with pytest.raises(am.DCPError, match="PSD=True"):
            am.quad_form(x, matrix)


def test_a_product_written_out_is_a_quadratic_form():
    x = am.Variable(2, value=np.array([1.0, 2.0]))
    assert (x.T @ np.eye(2) @ x).is_convex()
    saddle = x @ np.diag([1.0, -1.0]) @ x
    assert not saddle.is_dcp() and saddle.value == -3


def test_a_fixed_denominator_must_be_positive():
    x, y = am.Variable(2, value=np.ones(2)), am.Parameter(value=4.0)
    ratio = am.quad_over_lin(x, y)
    assert ratio.is_convex() and ratio.value == 0.5
    with pytest.raises(ValueError, match="must be positive"):
        am.quad_over_lin(x, 0)
    y.value = -1.0
    with pytest.raises(ValueError, match="must be positive"):
        _ = ratio.value
