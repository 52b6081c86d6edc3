"""Presolve's linear reductions, judged by the optimality conditions of the split form that was posed."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from adamodel.linops.base import Matrix, Product
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.exponential import Logistic
from adamodel.oracles.norms import Norm2
from adamodel.oracles.piecewise import PiecewiseLinear
from adamodel.solvers.engine import Engine
from adamodel.solvers.methods.catalogue import choose_method
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.prepare.presolve import presolve
from adamodel.solvers.settings import Settings
from adamodel.solvers.split import Smooth, SplitForm

INF = np.inf


def solved(split, tol=1e-9, polish=True):
    engine = Engine(split, choose_method(split)[0], Settings(tol=tol, polish=polish), Monitor(50_000))
    return engine.solve(np.zeros(split.size), np.zeros(split.h.size))


def objective(split, x):
    return split.f.value(x) + split.g.value(x) + split.h.value(split.A.forward(x))


def assert_optimal(split, x, y, s, tol=1e-6):
    """v lies in ∂φ(u) exactly if u is the prox of u + v."""
    z = split.A.forward(x)
    np.testing.assert_allclose(split.f.gradient(x) + s + split.A.adjoint(y), 0, atol=tol)
    np.testing.assert_allclose(split.g.prox(x + s, 1.0), x, atol=1e-11)
    np.testing.assert_allclose(split.h.prox(z + y, 1.0), z, atol=tol)


def intervals(bounds):
    lower, upper = np.array(bounds, dtype=float).T
    return BlockSum(len(lower), [Block(PiecewiseLinear(lower=lower, upper=upper), slice(0, len(lower)))])


def program(cost, A, rows, columns=None):
    f = Smooth(len(cost), linear=np.array(cost, dtype=float))
    g = BlockSum(len(cost)) if columns is None else intervals(columns)
    return SplitForm(f, g, intervals(rows), Matrix(A if sp.issparse(A) else np.array(A, dtype=float)))


def planted_function(rng, point, kinds):
    """A piecewise linear function with a kind for each entry, and a subgradient at the point."""
    count = len(point)
    on_lower, on_upper = np.isin(kinds, ["pinned", "lower"]), np.isin(kinds, ["pinned", "upper"])
    room = np.where((kinds == "free") | (rng.random((2, count)) < 0.4), INF, rng.uniform(0.5, 2, (2, count)))
    kinked = (kinds != "free") & (rng.random(count) < 0.25)
    left, right = kinked * -rng.random(count), kinked * rng.random(count)
    kink = point + rng.integers(-1, 2, count)
    slope = np.where(point < kink, left, np.where(point > kink, right, (left + right) / 2))
    push = on_upper * rng.random(count) - on_lower * rng.random(count)
    bounds = np.where(on_lower, point, point - room[0]), np.where(on_upper, point, point + room[1])
    return PiecewiseLinear(left, right, kink, *bounds), slope + push


def planted(seed, numbers_seed=0):
    """A program with everything to remove, and its optimum. The second seed moves only the point and the costs."""
    rng, numbers, n, m = np.random.default_rng(seed), np.random.default_rng([seed, numbers_seed]), 24, 30
    A = np.zeros((m + 3, n))
    for row in A:
        length = rng.choice([0, 1, 1, 2, 2, 2, 3, 3, 5])
        row[rng.choice(n, length, replace=False)] = rng.choice([-2, -1, -0.3, 0.7, 1, 1], length)
    A[rng.choice(m, 5)] = rng.choice([-1, 1, 0.1, 3], (5, 1)) * A[rng.choice(m, 5)]
    x = numbers.standard_normal(n)
    z, kinds = A @ x, ["free", "pinned", "lower", "upper", "inside"]
    on_x, s = planted_function(rng, x[:-2], rng.choice(kinds, n - 2, p=[0.55, 0.1, 0.1, 0.1, 0.15]))
    on_z, y = planted_function(rng, z[:m], rng.choice(kinds, m, p=[0.05, 0.3, 0.2, 0.2, 0.25]))
    shift = numbers.standard_normal((1, 3))
    g = BlockSum(n, [Block(Norm2(), slice(n - 2, n), 2), Block(on_x, slice(0, n - 2))])
    h = BlockSum(m + 3, [Block(on_z, slice(0, m)), Block(Norm2(), slice(m, m + 3), 3, 2.0, shift, 0.5)])
    inside = 2 * z[m:] + shift[0]
    s, y = np.append(s, x[-2:] / np.linalg.norm(x[-2:])), np.append(y, inside / np.linalg.norm(inside))
    f = Smooth(n, 1.5)
    if seed % 2:
        f.curvature, f.center = (rng.random(n) < 0.3) * 2.0, numbers.standard_normal(n)
    if seed % 3 == 1:
        root, data = rng.standard_normal((2, 4, n)) * (rng.random((2, 1, n)) < 0.25)
        f.Q, f.B = Matrix(root.T @ root), Matrix(data)
        f.losses = BlockSum(4, [Block(Logistic(), slice(0, 4), 1, -1.5, numbers.standard_normal(4))])
    f = replace(f, linear=-(f.gradient(x) + s + A.T @ y))
    return SplitForm(f, g, h, Matrix(sp.csr_array(A) if seed % 4 else A)), x, y, s


@pytest.mark.parametrize("seed", range(40))
def test_an_optimum_of_the_reduced_program_restores_to_one_of_the_original(seed):
    split, best, _, _ = planted(seed)
    presolved = presolve(split, {})
    result = solved(presolved.split, polish="newton")  # whose s, unlike a barrier's, is a subgradient exactly
    assert result.status == "optimal" and presolved.split.h.size < split.h.size
    x, y, s = presolved.restore(result.x, result.y, result.s)
    assert_optimal(split, x, y, s)
    bounds = split.g.blocks[1].oracle
    assert (bounds.lower <= x[:-2]).all() and (x[:-2] <= bounds.upper).all()
    assert objective(presolved.split, result.x) == pytest.approx(objective(split, best), abs=1e-6)


@pytest.mark.parametrize("seed", range(100))
def test_an_optimum_reduces_to_an_optimum_and_comes_back(seed):
    split, best, y, _ = planted(seed)
    presolved = presolve(split, {})
    reduced, (x, y) = presolved.split, presolved.reduce(best, y)
    s = -reduced.f.gradient(x) - reduced.A.adjoint(y)
    assert_optimal(reduced, x, y, s, 1e-11)
    assert objective(reduced, x) == pytest.approx(objective(split, best), abs=1e-11)
    assert_optimal(split, *presolved.restore(x, y, s), 1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_a_re_solve_keeps_the_matrices_and_takes_the_new_numbers(seed):
    memory = {}
    first = presolve(planted(seed)[0], memory).split
    split, best, y, _ = planted(seed, numbers_seed=1)
    presolved = presolve(split, memory)
    reduced, (x, y) = presolved.split, presolved.reduce(best, y)
    assert reduced.A is first.A and reduced.f.B is first.f.B and reduced.f.Q is first.f.Q
    assert_optimal(split, *presolved.restore(x, y, -reduced.f.gradient(x) - reduced.A.adjoint(y)), 1e-11)


def test_a_reduction_that_no_longer_holds_is_given_up():
    memory, A = {}, [[1, 1, 1], [1, -1, 2]]
    for first, size, optimum in ((0, 3), 3, 0), ((1, 1), 2, 1), ((0, 3), 3, 0), ((2, 2), 2, 2):
        split = program([1, 0, 0], A, [(1, 9), (-9, 9)], [first, (0, 1), (0, 1)])
        presolved = presolve(split, memory)
        reduced = split if presolved is None else presolved.split
        assert reduced.size == size
        assert objective(reduced, solved(reduced).x) == pytest.approx(optimum, abs=1e-8)


def support(function, multipliers):
    """The largest product with a point of the intervals."""
    bounds, used = function.blocks[0].oracle, np.abs(multipliers) > 1e-7 * np.abs(multipliers).max()
    return multipliers[used] @ np.where(multipliers > 0, bounds.upper, bounds.lower)[used]


FREE = (-INF, INF)
CONFLICTS = {
    "a singleton crosses a bound": ([[2, 0, 0], [1, 1, 1]], [(4, INF), (0, 9)], [(0, 1), (1, 1), (0, 1)]),
    "an emptied row": ([[1, 1, 0], [0, 1, 1]], [(3, 3), (0, 9)], [(1, 1), (1, 1), (0, 1)]),
    "parallel rows": ([[1, 1, 1], [-2, -2, -2]], [(3, INF), (-4, INF)], [(1, 1), FREE, FREE]),
    "through a definition": ([[1, -2, 0], [1, 0, 1], [0, 3, 0]], [(1, 1), (-INF, 2), (3, INF)], [FREE, FREE, (0, 1)]),
    "through a merged row": ([[1, 1, 0], [-3, -3, 0], [0, 0, 2]], [(0, 9), (-INF, -9), (0, 1)], [(0, 1), (0, 1), FREE]),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_a_conflict_stays_and_its_certificate_comes_back(name):
    split = program([1, 1, 1], *CONFLICTS[name])
    presolved = presolve(split, {})
    result = solved(presolved.split, 1e-7)
    assert result.status == "infeasible"
    y, s = presolved.restore_certificate(result.y, result.s)
    size = np.abs(y).max()
    np.testing.assert_allclose(split.A.adjoint(y) + s, 0, atol=1e-5 * size)
    assert support(split.h, y) + support(split.g, s) < -0.1 * size


def test_rounding_is_no_conflict_and_a_close_call_is_left_as_it_was_posed():
    columns = [(0.1, 0.1), (0.2, 0.2), (0, 1)]
    assert not presolve(program([1, 1, 1], [[1, 1, 0]], [(0.3, 0.3)], columns), {}).split.has_h
    assert presolve(program([1, 1, 1], [[1, 1, 0]], [(0.3 + 1e-12, INF)], columns), {}) is None
    assert presolve(program([1, 1, 1], [[1, -1, 0], [1, -1, 0]], [(0, 0), (1e-17, 1e-17)]), {}) is None


def test_a_cost_that_cancels_leaves_no_slope():
    split = program([0.1, 0.2, -0.3], [[1, 0, -1], [0, 1, -1]], [(0, 0), (0, 0)])
    assert presolve(split, {}).split.f.linear is None


def test_bounds_that_meet_by_rounding_meet_at_the_bound_of_g():
    split = program([-1, 1], [[3, 0], [1, 1]], [(-INF, 0.3), (0, 1)], [(0.1, 1), (0, 1)])
    presolved = presolve(split, {})
    assert 0.3 / 3 < 0.1 and presolved.primal(np.zeros(1))[0] == 0.1


def test_one_unknown_stays():
    split = program([1, 2], [[1, 0], [1, 1]], [(1, 1), (3, 3)])
    presolved = presolve(split, {})
    result = solved(presolved.split)
    x, y, s = presolved.restore(result.x, result.y, result.s)
    assert presolved.split.size == 1 and x == pytest.approx([1, 2]) and y == pytest.approx([1, -2]) and not s.any()


def test_a_ray_comes_back_without_the_offsets():
    split = program([-1, 0, 0], [[1, -2, 1]], [(5, 5)], [FREE, (0, INF), (3, 3)])
    presolved = presolve(split, {})
    assert presolved.restore_direction(np.ones(1)) == pytest.approx([2, 1, 0])
    assert presolved.lines == ["Removed 1 fixed unknown", "Replaced 1 unknown by what an equation defines"]


@pytest.mark.parametrize("rate", [1e-3, 0.05, 1.1, 30.0])
def test_coefficients_along_a_chain_stay_within_bounds(rate):
    steps = 300
    A = sp.hstack([sp.eye(steps, steps + 1, 1) - rate * sp.eye(steps, steps + 1), sp.eye(steps)], format="csr")
    split = program(
        np.zeros(2 * steps + 1),
        sp.csr_array(A),
        [(1, 1)] * steps,
        [(0, 1), *[FREE] * (steps - 1), *[(0, 1)] * (steps + 1)],
    )
    reduced = sp.csr_array(presolve(split, {}).split.A.explicit())
    assert reduced.nnz < A.nnz and np.abs(reduced.data).min() >= 1e-9 and np.abs(reduced.data).max() <= 1e7


def test_rows_that_are_only_nearly_parallel_and_tiny_pivots_stay():
    assert presolve(program([1, 1], [[1, 1], [1, 1 + 1e-13]], [(0, 1), (0, 1)]), {}) is None
    assert presolve(program([1, 1], [[1e-9, 1]], [(1, 1)], [FREE, (0, 2)]), {}) is None


def test_nothing_is_done_without_entries_to_look_at():
    split = program([1, 1], [[1, 0], [1, 1]], [(0, 1), (0, 1)])
    assert presolve(replace(split, A=Product(split.A, split.A)), {}) is None
    assert presolve(SplitForm.without_h(split.f, split.g), {}) is None


def test_a_big_matrix_is_not_copied_for_little():
    rng, side = np.random.default_rng(0), 4000
    A = sp.csr_array((np.ones(100 * side), rng.integers(side, size=100 * side), 100 * np.arange(side + 1)))
    split = program(np.ones(side), A, [(1, 1)] * side, [(0, 0)] * 10 + [(0, 1)] * (side - 10))
    tracemalloc.start()
    presolved, peak = presolve(split, {}), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert presolved is None and peak < A.data.nbytes / 2
