"""Every way to solve a saddle-point or Newton system, against a dense solve."""

import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from numpy.testing import assert_allclose

from adamodel.linops.base import Matrix
from adamodel.oracles.blocks import Block, BlockCurvature
from adamodel.oracles.curvature import Curvature
from adamodel.oracles.norms import Norm2
from adamodel.oracles.spectral import to_svec
from adamodel.solvers.finish.barrier.cones import SecondOrder, Semidefinite
from adamodel.solvers.finish.barrier.perspectives import Exponential
from adamodel.solvers.linsys import factors, gram, sparse
from adamodel.solvers.linsys.choice import cheapest_saddle, cheapest_system, steadiest_saddle
from adamodel.solvers.linsys.dense import DenseSystem
from adamodel.solvers.linsys.fill import Fill, bounded_fill
from adamodel.solvers.linsys.iterative import IterativeSystem
from adamodel.solvers.linsys.ldl import Ldl
from adamodel.solvers.linsys.quasidefinite import PivotedSaddle, SparseSaddle
from adamodel.solvers.linsys.reduced import DualSaddle, PrimalSaddle
from adamodel.solvers.linsys.saddle import Pattern, Weights, refined
from adamodel.solvers.linsys.whole import WholeSaddle

WAYS = {
    "whole": WholeSaddle,
    "primal": PrimalSaddle,
    "dual": DualSaddle,
    "sparse": lambda pattern: SparseSaddle(pattern, {}, 1e9),
    "pivoted": lambda pattern: PivotedSaddle(pattern, {}, 1e9),
}
SHAPES = {
    "inequalities": {},
    "equations": {"equations": 8},
    "only equations": {"equations": 8, "inequalities": 0},
    "free unknowns": {"equations": 8, "free": 5},
    "slacks": {"equations": 8, "slacks": 4},
    "sparse P": {"equations": 4, "P": sp.csr_array},
    "dense P": {"equations": 4, "P": np.asarray},
    "blocks": {"equations": 4, "blocks": True},
    "narrow cones": {"equations": 4, "cones": [(SecondOrder, 4, 3), (Semidefinite, 6, 2), (Exponential, 3)]},
    "wide second-order": {"slacks": 2, "equations": 4, "cones": [(SecondOrder, 31, 2), (SecondOrder, 12, 3)]},
    "wide semidefinite": {"equations": 4, "cones": [(Semidefinite, 36, 2), (SecondOrder, 3, 2)]},
    "dense row and column": {"width": 170, "inequalities": 150, "equations": 8, "dense": True},
    "large with cones": {"width": 170, "inequalities": 150, "dense": True, "cones": [(SecondOrder, 3, 5)]},
}


def saddle_pattern(random, width=30, inequalities=20, equations=0, free=0, slacks=0, cones=(), **more):
    height, cones = inequalities + equations, [kind(*sizes) for kind, *sizes in cones]
    for cone in cones:
        cone.rows = slice(height, height := height + cone.width * cone.count)
    A = random.normal(size=(height, width)) * (random.random((height, width)) < 3 / width)
    A[np.arange(height), np.arange(height) % (width - slacks)] = 2.0
    if more.get("dense"):
        A[inequalities - 1 : inequalities + 1], A[:, 0] = random.normal(size=(2, width)), random.normal(size=height)
    if slacks:  # in inequalities and in equations
        A[:, -slacks:] = -1.5 * np.eye(height)[:, inequalities - slacks // 2 :][:, :slacks]
    root = random.normal(size=(6, width)) * (np.arange(width) < 10)
    P = more["P"](root.T @ root) if "P" in more else None
    blocks = [np.array([[3, 7, 5], [12, 13, 14]])] if "blocks" in more else []
    yielding = np.arange(inequalities + equations) < inequalities
    return Pattern(sp.csr_array(A), P, np.arange(width) >= free, yielding, blocks, cones)


def interior_pair(cone, random):
    if isinstance(cone, Semidefinite):
        roots = random.normal(size=(2, cone.count, cone.side, 2 * cone.side))
        return to_svec(roots @ roots.swapaxes(2, 3)).swapaxes(1, 2)
    pair = np.array(cone.start(np.ones((cone.width, cone.count))))
    return pair + 0.3 * random.uniform(-1, 1, pair.shape) / cone.width**0.5


def weigh(pattern, random):
    """New weights, and the dense matrix that they give."""
    height, A = pattern.A.shape[0], pattern.A.toarray()
    columns, rows = (mask * 10 ** random.uniform(-2, 2, len(mask)) for mask in (pattern.held, pattern.yielding))
    H, D, blocks = np.diag(columns), np.diag(np.append(rows, np.zeros(height - len(rows)))), []
    H += 0 if pattern.P is None else sp.csr_array(pattern.P).toarray()
    for places in pattern.blocks:
        roots = random.normal(size=(*places.shape, 2))
        blocks.append(roots @ roots.swapaxes(1, 2))
        H[places[:, :, None], places[:, None, :]] += blocks[-1]
    for cone in pattern.cones:
        with np.errstate(all="ignore"):
            cone.scale(*interior_pair(cone, random))
        for entry, axis in enumerate(np.eye(cone.width)):
            D[cone.places, cone.places[entry]] = cone.apply(np.outer(axis, np.ones(cone.count)))
    return Weights(columns, rows, blocks), np.block([[H, A.T], [A, -D]])


def check_saddle(system, random):
    units = np.repeat([1.0, -1.0], (system.width, system.height))
    for _ in range(2):  # a system keeps buffers between steps
        weights, matrix = weigh(system.pattern, random)
        rhs = random.normal(size=(2, len(matrix)))
        expected, strictness = np.linalg.solve(matrix, rhs.T).T, np.full(len(matrix), 1e8)
        size = np.abs(expected).max()
        solution, miss = system.prepare(weights, units, rhs[0], strictness)
        assert miss <= 1
        assert_allclose(solution, expected[0], atol=1e-7 * size)
        assert_allclose(system.solve(rhs[1], strictness)[0], expected[1], atol=1e-7 * size)
        # Refinement would hide a factor that is only roughly right.
        assert system.factor(weights, 1e-9 * units)
        rounding = 1e-4 if type(system) is SparseSaddle else 2e-6  # it has the shifts for pivots
        assert_allclose(system.substitute(rhs[0]), expected[0], atol=rounding * size)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("way", WAYS)
def test_each_way_solves_each_saddle(way, shape):
    random = np.random.default_rng(0)
    check_saddle(WAYS[way](saddle_pattern(random, **SHAPES[shape])), random)


def test_the_shapes_reach_the_paths_that_they_are_meant_for():
    def built(way, shape):
        return WAYS[way](saddle_pattern(np.random.default_rng(0), **SHAPES[shape]))

    assert {26, 27, 28, 29} <= set(built("primal", "slacks")._slacks)
    assert len(built("primal", "equations")._equations) and built("primal", "wide semidefinite")._congruent
    assert len(built("dual", "free unknowns").kept) == 5
    assert len(built("sparse", "equations")._gone) and not len(built("sparse", "inequalities")._gone)
    assert len(built("sparse", "wide second-order")._extra) == 10
    assert 0 not in built("sparse", "dense row and column")._gone
    assert all(map(len, built("primal", "large with cones")._parts[0]._places))  # dense and sparse columns


@pytest.mark.parametrize("by_entries, chunk", [(False, 2e6), (True, 2e6), (True, 200)])
def test_a_wide_semidefinite_cone_by_matrices_and_by_entries(monkeypatch, by_entries, chunk):
    random = np.random.default_rng(1)
    system = PrimalSaddle(saddle_pattern(random, **SHAPES["wide semidefinite"]))
    monkeypatch.setattr(gram, "CHUNK", chunk)
    for part in system._congruences[0]:
        part._by_entries = by_entries
    check_saddle(system, random)


@pytest.mark.parametrize("shape", ["inequalities", "equations"])
def test_the_analysis_is_reused_only_for_the_same_pattern(shape):
    random, memory, analyses = np.random.default_rng(0), {}, []
    for seed in (1, 1, 2):
        pattern = saddle_pattern(np.random.default_rng(seed), **SHAPES[shape])
        pattern.A.data *= random.uniform(0.5, 2, pattern.A.nnz)
        check_saddle(system := SparseSaddle(pattern, memory, 1e9), random)
        analyses.append(system.ldl._solver)
    assert analyses[0] is analyses[1] is not analyses[2]


@pytest.mark.parametrize("way", WAYS)
def test_a_repeated_equation_does_no_harm(way):
    random = np.random.default_rng(0)
    pattern = saddle_pattern(random, equations=8)
    pattern.A = pattern.A[np.append(np.arange(27), 26)]
    weights, matrix = weigh(pattern, random)
    rhs, units = matrix @ random.normal(size=58), np.repeat([1.0, -1.0], (30, 28))
    assert_allclose(matrix @ WAYS[way](pattern).prepare(weights, units, rhs, np.full(58, 1e8))[0], rhs, atol=1e-7)


def test_refinement_takes_out_a_shift_that_outweighs_an_eigenvalue():
    diagonal = np.array([1.0, 2.0, -3.0, 1e-9])
    solution, miss = refined(lambda r: r / (diagonal + 1e-6), lambda v: diagonal * v, np.ones(4), np.full(4, 1e9))
    assert miss <= 1
    assert_allclose(solution, 1 / diagonal, rtol=1e-8)


def chain(size):
    return sp.csr_array(sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size))


def mesh(side):
    return sp.csr_array(sp.vstack([sp.kron(chain(side), sp.eye_array(side)), sp.kron(sp.eye_array(side), chain(side))]))


def scattered(height, width, length):
    random = np.random.default_rng(0)
    places = np.repeat(np.arange(height), length), random.integers(width, size=height * length)
    return sp.csr_array((random.normal(size=height * length), places), shape=(height, width))


def star(size):
    return sp.csr_array(sp.hstack([np.ones((size - 1, 1)), sp.eye_array(size - 1)]))


def inequalities_of(A):
    return Pattern(sp.csr_array(A), None, np.ones(A.shape[1], dtype=bool), np.ones(A.shape[0], dtype=bool))


@pytest.mark.parametrize(
    "A, cheapest, steadiest",
    [
        (np.ones((5, 4)), WholeSaddle, WholeSaddle),
        (np.ones((400, 20)), PrimalSaddle, WholeSaddle),
        (np.ones((20, 400)), DualSaddle, WholeSaddle),
        (chain(2000), SparseSaddle, PivotedSaddle),
    ],
)
def test_the_choice_follows_the_shape(A, cheapest, steadiest):
    assert type(cheapest_saddle(inequalities_of(A), {})) is cheapest
    assert type(steadiest_saddle(inequalities_of(A))) is steadiest


@pytest.fixture
def calls(monkeypatch):
    """The names of the factorizations and corrections that ran."""
    seen = []
    for owner, name in ((Ldl, "solve"), (factors, "banded_cholesky"), (sparse, "_woodbury")):

        def spy(*arguments, name=name, original=getattr(owner, name)):  # noqa: B008
            seen.append(name)
            return original(*arguments)

        monkeypatch.setattr(owner, name, spy)
    return seen


def with_long_rows(rows):
    return sp.csr_array(sp.vstack([rows, np.random.default_rng(0).normal(size=(2, rows.shape[1]))]))


NEWTON = {
    "shuffled band": (chain(200)[:, np.random.default_rng(0).permutation(200)], 0, {"banded_cholesky"}),
    "star": (star(400), 0, {"solve"}),
    "band and long rows": (with_long_rows(chain(200)), 0, {"banded_cholesky", "_woodbury"}),
    "star and long rows": (with_long_rows(star(400)), 0, {"solve", "_woodbury"}),
    "narrow blocks": (chain(201), 4, {"banded_cholesky"}),
    "wide blocks": (chain(201), 50, {"banded_cholesky", "_woodbury"}),
}


@pytest.mark.parametrize("shape", NEWTON)
def test_each_path_of_the_newton_system(calls, shape):
    (rows, width, expected_calls), random = NEWTON[shape], np.random.default_rng(0)
    (height, size), blocks = rows.shape, [Block(Norm2(), slice(0, rows.shape[0]), width)] if width else []
    Q = sp.csr_array(sp.diags_array(random.random(size)))
    parts = size, [Matrix(sp.csr_array(rows))], Matrix(Q), blocks
    systems = sparse.SparseSystem(*parts, None, [blocks]), IterativeSystem(*parts, 20, lambda: None)
    for active in (1.0, 0.8, 0.3, 1.0):
        own, rhs = 0.1 + random.random(size), random.normal(size=size)
        diagonal = random.random(height) * (random.random(height) < active)
        W, extras = np.diag(diagonal), []
        for block in blocks:
            vectors, coefficients = random.normal(size=block.shape) / width, random.random((block.count, 1))
            W += sp.block_diag([c * np.outer(v, v) for v, c in zip(vectors, coefficients, strict=True)]).toarray()
            extras.append((block, Curvature(0.0, [(vectors, coefficients)])))
        expected = np.linalg.solve(np.diag(own) + Q + rows.T @ W @ rows, rhs)
        for system in (*systems, DenseSystem(*parts)):
            step = system.solve(BlockCurvature(own), [BlockCurvature(diagonal, extras)], rhs, 1e-12)
            assert_allclose(step, expected, atol=1e-8)
    assert set(calls) >= expected_calls


@pytest.mark.parametrize("rows", [chain(2000), star(2000), mesh(40), scattered(800, 800, 3)])
def test_the_bound_on_the_fill_is_near_the_real_fill(rows):
    size = rows.shape[1]
    upper = sp.csc_matrix(sp.triu(abs(rows).T @ abs(rows) + sp.eye_array(size)))
    real, bound = Fill.of(np.diff(qdldl.Solver(upper, upper=True).factors()[0].indptr)), bounded_fill(upper, 0.0)
    assert 0.9 * real.entries <= bound.entries <= 4 * real.entries
    assert 0.8 * real.microseconds <= bound.microseconds <= 8 * real.microseconds
    entries = upper.tocoo()
    ldl = Ldl(size, entries.row, entries.col)
    assert ldl.factor(entries.data, 0.0) and ldl.fill() == real


def test_a_factor_that_would_fill_in_is_never_started(monkeypatch):
    monkeypatch.setattr(qdldl, "Solver", lambda *_, **__: pytest.fail("a factorization was started"))
    rows = scattered(15_000, 12_000, 6)
    assert cheapest_saddle(inequalities_of(rows), {}) is None
    blocks = [Block(Norm2(), slice(0, 15_000))]
    system = cheapest_system(12_000, [Matrix(rows)], None, [], [blocks], lambda: None)
    assert isinstance(system, IterativeSystem) and system.direct is None


def test_the_regularization_keeps_rising_while_factors_are_broken():
    class Fragile(WholeSaddle):
        """Its factor is ever worse nonsense until the shift is large enough."""

        def factor(self, weights, shifts):
            self.shift = shifts.max()
            return super().factor(weights, shifts)

        def substitute(self, rhs):
            return super().substitute(rhs) if self.shift > 1e-11 else np.full(len(rhs), 1e40 * self.shift)

    A, rhs = np.random.default_rng(0).standard_normal((3, 5)), np.arange(8.0)
    system = Fragile(Pattern(sp.csr_array(A), None, np.ones(5, dtype=bool), np.ones(3, dtype=bool)))
    solution, miss = system.prepare(Weights(np.ones(5), np.ones(3)), np.repeat([1.0, -1.0], (5, 3)), rhs, 1e9 + 0 * rhs)
    assert miss <= 1
    assert np.block([[np.eye(5), A.T], [A, -np.eye(3)]]) @ solution == pytest.approx(rhs, abs=1e-7)
