"""Sparse semidefinite cones, split by cliques and judged by the optimality conditions of the whole cone."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from test_presolve import assert_optimal, objective, solved

from adamodel.atoms.matrix import SEMIDEFINITE_CONE
from adamodel.linops.base import Matrix
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.exponential import Logistic
from adamodel.oracles.piecewise import box
from adamodel.oracles.spectral import from_svec, to_svec
from adamodel.solvers.prepare.presolve import presolve
from adamodel.solvers.prepare.presolve.cliques import CliqueTree
from adamodel.solvers.split import Smooth, SplitForm


def pattern(kind, side, rng):
    i, j = np.indices((side, side))
    upper = {
        "band": j - i <= 2,
        "arrow": j >= side - 2,
        "random": rng.random((side, side)) < 2 / side,
        "parts": (i // 4 == j // 4) & (i < side // 2),
        "diagonal": i == j,
        "dense": i < j,
    }[kind]
    return np.triu(upper, 1)


def symmetric(kind, side, rng):
    upper = pattern(kind, side, rng) * rng.uniform(0.5, 1, (side, side)) * rng.choice([-1, 1], (side, side))
    return upper + upper.T


def cut_bound(matrices, scale=1.0):
    """The least sum of x with scale · diag(x) + matrix semidefinite, for each of the matrices."""
    count, side, _ = np.shape(matrices)
    diagonal = np.flatnonzero(np.tile(to_svec(np.eye(side)), count))
    height = count * side * (side + 1) // 2
    A = sp.csr_array((np.ones(count * side), (diagonal, np.arange(count * side))), shape=(height, count * side))
    h = Block(SEMIDEFINITE_CONE, slice(0, height), height // count, scale, to_svec(np.array(matrices)))
    f = Smooth(count * side, linear=np.repeat(np.sign(scale) * np.ones((count, 1)), side))
    return SplitForm(f, BlockSum(count * side), BlockSum(height, [h]), Matrix(A))


KINDS = ["band", "arrow", "random", "parts", "diagonal"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_pieces_solve_the_whole_cone(kind):
    split = cut_bound([symmetric(kind, 100, np.random.default_rng(0))])
    presolved = presolve(split, {})
    assert len(presolved.split.h.blocks) <= 3 and presolved.lines[0].startswith(
        "Split a semidefinite matrix of side 100"
    )
    result = solved(presolved.split, 1e-8)
    assert result.status == "optimal"
    assert_optimal(split, *presolved.restore(result.x, result.y, result.s), 1e-5)


def test_several_cones_with_scales_and_the_rest_of_a_model():
    rng, side, scales = np.random.default_rng(1), 80, np.array([[2.0], [1.0], [-0.5]])
    x, matrices, normals = rng.standard_normal((3, side)), [], []
    for kind, scale, point in zip(("band", "dense", "parts"), scales, x, strict=True):
        matrix = symmetric(kind, side, rng)
        values, vectors = np.linalg.eigh(matrix)
        matrices.append(matrix - np.diag(values[0] + scale * point))
        normals.append(-scale * to_svec(np.outer(vectors[:, 0], vectors[:, 0])))
    cones, x, y = cut_bound(matrices, scales), x.ravel(), np.concatenate([[0.7], *normals])
    n, data = cones.size, rng.standard_normal((3, cones.size)) / 10
    f = Smooth(n, 2.0, None, np.ones(n), rng.random(n), Matrix(data.T @ data), Matrix(data))
    f.losses = BlockSum(3, [Block(Logistic(), slice(0, 3))])
    g = BlockSum(n, [Block(box(x[:2], x[:2] + np.arange(2)), slice(0, 2))])
    equation = sp.csr_array(([1.0, 1.0, -1.0], [2, 3, 4], [0, 3]), shape=(1, n))
    h = BlockSum(1, [Block(box(equation @ x, equation @ x), slice(0, 1))]).followed_by(cones.h)
    A = sp.vstack([equation, cones.A.data], format="csr")
    split = SplitForm(replace(f, linear=-f.gradient(x) - A.T @ y), g, h, Matrix(A))

    presolved = presolve(split, {})
    reduced, (start, multipliers) = presolved.split, presolved.reduce(x, y)
    assert len(presolved.lines) == 3 and objective(reduced, start) == pytest.approx(objective(split, x), rel=1e-12)
    np.testing.assert_allclose(reduced.f.gradient(start) + reduced.A.adjoint(multipliers), 0, atol=1e-12)
    slack = 0.0
    for block in reduced.h.blocks[1:]:
        duals = -multipliers[block.place].reshape(block.shape) / block.scale
        assert np.linalg.eigvalsh(from_svec(duals)).min() > -1e-12
        slack += np.vdot(duals, block.argument(reduced.A.forward(start)))
    assert slack == pytest.approx(0, abs=1e-12)
    assert_optimal(split, *presolved.restore(start, multipliers, np.zeros(reduced.size)), 1e-9)


def test_a_re_solve_keeps_the_matrix_until_the_pattern_grows_and_starts_warm():
    matrix, memory = symmetric("band", 100, np.random.default_rng(2)), {}
    split = cut_bound([matrix])
    first = presolve(split, memory)
    result = solved(first.split, 1e-8)
    x, y, _ = first.restore(result.x, result.y, result.s)
    again = presolve(replace(split), memory)
    assert_optimal(again.split, *again.reduce(x, y), result.s, 1e-5)
    assert presolve(replace(split, h=cut_bound([2 * matrix]).h), memory).split.A is first.split.A
    matrix[0, -1] = matrix[-1, 0] = 1.0
    grown = presolve(replace(split, h=cut_bound([matrix]).h), memory).split
    assert sum(np.square(block.shift).sum() for block in grown.h.blocks) == pytest.approx(np.square(matrix).sum())


def test_a_certificate_comes_back_semidefinite():
    matrix = symmetric("band", 100, np.random.default_rng(3))
    split = replace(cut_bound([matrix]), g=BlockSum(100, [Block(box(upper=0.5), slice(0, 100))]))
    presolved = presolve(split, {})
    result = solved(presolved.split, 1e-6)
    assert result.status == "infeasible"
    y, s = presolved.restore_certificate(result.y, result.s)
    size = np.abs(y).max()
    assert np.linalg.eigvalsh(from_svec(y))[-1] <= 1e-9 * size and s.min() >= 0
    np.testing.assert_allclose(split.A.adjoint(y) + s, 0, atol=1e-4 * size)
    assert 0.5 * s.sum() - y @ to_svec(matrix) < -0.1 * size


def test_cones_that_are_small_or_fill_in_stay_whole():
    rng = np.random.default_rng(4)
    upper = np.triu(rng.random((100, 100)) < 0.15, 1) * 1.0
    for matrix in symmetric("band", 20, rng), symmetric("dense", 60, rng), upper + upper.T:
        assert presolve(cut_bound([matrix]), {}) is None


@pytest.mark.parametrize("rank", [0, 1, 3, 40])
@pytest.mark.parametrize("error", [0.0, 1e-7])
@pytest.mark.parametrize("kind", KINDS)
def test_a_completion_is_semidefinite_and_keeps_what_was_known(kind, error, rank):
    rng, side = np.random.default_rng(rank), 40
    known = pattern(kind, side, rng)
    tree = CliqueTree.of(side, *np.nonzero(known)).merged((50 + np.arange(side + 1.0) ** 3).tolist())
    covered = np.zeros((side, side), dtype=bool)
    for members, separator, parent in zip(tree.members, tree.separators, tree.parents, strict=True):
        covered[np.ix_(members, members)] = True
        assert set(separator) <= set(tree.members[parent])
    assert covered[known].all()
    root = rng.standard_normal((side, rank)) * (rng.random((side, 1)) < 0.8)
    partial = covered * (root @ root.T + error * symmetric("dense", side, rng))
    matrix = tree.completed(partial)
    assert np.linalg.eigvalsh(matrix)[0] >= -1e-10
    np.testing.assert_allclose(covered * matrix, partial, rtol=0, atol=10 * error + 1e-9)
