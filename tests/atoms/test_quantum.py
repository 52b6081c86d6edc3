"""The quantum entropies, on models whose answers are known."""

import cvxpy
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm, logm, sqrtm

import adamodel as am


def state(seed, side, is_complex):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((side, side)) + (1j * rng.standard_normal((side, side)) if is_complex else 0)
    matrix = root @ root.conj().T + 0.3 * np.eye(side)
    return matrix / np.trace(matrix).real


def matrix_variable(side, is_complex):
    return am.Variable((side, side), hermitian=is_complex, symmetric=not is_complex)


either_field = pytest.mark.parametrize("is_complex", [False, True])


@either_field
def test_the_gibbs_state_has_the_least_free_energy(is_complex):
    energy, X = 4 * state(0, 3, is_complex), matrix_variable(3, is_complex)
    problem = am.Problem(am.Minimize(am.trace(energy @ X) - am.von_neumann_entr(X)), [am.trace(X) == 1])
    total = np.trace(expm(-energy)).real
    assert problem.solve(tol=1e-8) == pytest.approx(-np.log(total))
    assert_allclose(X.value, expm(-energy) / total, atol=1e-5)


@either_field
def test_the_nearest_diagonal_state_is_the_diagonal(is_complex):
    rho, p = state(1, 3, is_complex), am.Variable(3)
    problem = am.Problem(am.Minimize(am.quantum_rel_entr(rho, am.diag(p))), [am.sum(p) == 1])
    expected = np.trace(rho @ (logm(rho) - np.diag(np.log(rho.diagonal())))).real
    assert problem.solve() == pytest.approx(expected, rel=1e-5) and problem.status == "optimal"
    assert_allclose(p.value, rho.diagonal().real, atol=1e-3)


def test_both_arguments_may_be_variables():
    (rho, sigma), X, Y = (state(seed, 2, False) for seed in (2, 3)), *(matrix_variable(2, False) for _ in range(2))
    problem = am.Problem(am.Minimize(am.quantum_rel_entr(X, Y)), [rho == X, Y << sigma])
    assert problem.solve() == pytest.approx(np.trace(rho @ (logm(rho) - logm(sigma))), rel=1e-5)
    assert problem.status == "optimal"


def test_a_state_stays_in_the_range_of_a_singular_one():
    X, sigma = matrix_variable(3, False), np.diag([0.25, 0.0, 0.5])
    assert am.Problem(am.Minimize(am.quantum_rel_entr(X, sigma)), [am.trace(X) == 1]).solve() == pytest.approx(
        -np.log(0.75), rel=1e-5
    )
    assert_allclose(X.value, sigma / 0.75, atol=1e-3)
    assert am.quantum_rel_entr(np.eye(3), sigma).value == np.inf


@pytest.mark.parametrize("sys", [0, 1])
def test_conditional_entropy_is_a_difference_of_entropies(sys):
    rho = state(4, 6, True)
    expected = am.von_neumann_entr(rho) - am.von_neumann_entr(am.partial_trace(rho, (2, 3), sys))
    assert am.quantum_cond_entr(rho, (2, 3), sys).value == pytest.approx(expected.value)


@either_field
def test_the_operator_cone_bounds_the_operator_entropy(is_complex):
    (X, Y), Z = (state(seed, 2, is_complex) for seed in (5, 6)), cvxpy.Variable((2, 2), hermitian=True)
    cone = cvxpy.OpRelEntrConeQuad(cvxpy.Constant(X), cvxpy.Constant(Y), Z if is_complex else cvxpy.real(Z), 4, 2)
    twin = am.from_cvxpy(cvxpy.Problem(cvxpy.Minimize(cvxpy.real(cvxpy.trace(Z))), [cone]))
    twin.solve()
    expected = sqrtm(X) @ logm(sqrtm(X) @ np.linalg.inv(Y) @ sqrtm(X)) @ sqrtm(X)
    assert_allclose(twin.variables()[0].value, expected, atol=1e-4)
    assert twin.constraints[0].violation() < 1e-4
