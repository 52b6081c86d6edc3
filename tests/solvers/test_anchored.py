"""The anchored cycles of adaPDM+: their points are true evidence, and they need few iterations."""

from itertools import islice

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import adamodel as am
from adamodel.linops.base import Matrix
from adamodel.linops.spectrum import largest_eigenvalue
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.cutbox import CutBox
from adamodel.oracles.norms import Ball, Norm2
from adamodel.oracles.piecewise import ABS, NONNEG, NONPOS, POS, ZERO, PiecewiseLinear, box
from adamodel.oracles.quadratic import Square
from adamodel.solvers.methods import screening, tuning
from adamodel.solvers.methods.anchored import anchored
from adamodel.solvers.methods.proxes import prox_in_place, remainder_in_place, tied
from adamodel.solvers.split import Smooth, SplitForm
from adamodel.solvers.verdicts.optimality import Optimality

SIZE = 24


def functions(random):
    """Each way that a prox is prepared, on a slice, on scattered places, and beside another block."""
    whole, scale, shift = slice(0, SIZE), random.choice([-2.0, 0.5], SIZE), random.normal(size=SIZE)
    entrywise = [ABS, POS, ZERO, NONNEG, NONPOS, box(-1.0, 1.0), PiecewiseLinear(-1.0, 2.0, 0.0, -1.0, 3.0), Square()]
    blocks = [[Block(oracle, whole, 1, factor, shift, 1.5)] for oracle in entrywise for factor in (1.0, scale)]
    blocks += [[Block(oracle, whole, 2, scale[:12, None], shift.reshape(12, 2), 0.7)] for oracle in (Norm2(), Ball())]
    blocks += [[Block(Norm2(), np.arange(0, SIZE, 2), 3), Block(ABS, np.arange(1, 12, 2))]]
    blocks += [[Block(CutBox(np.ones(SIZE), 1.0, 0.0, np.inf), whole, SIZE)]]
    return [BlockSum(SIZE, own) for own in blocks]


EACH = pytest.mark.parametrize("function", functions(np.random.default_rng(0)))


def points(split):
    return anchored(split, np.zeros(split.size), np.zeros(split.h.size), None)


def solved(split, tol, most):
    judge = Optimality(split, tol)
    for point in islice(points(split), most):
        if point.ready and judge.error(point) <= tol:
            return judge.objective
    pytest.fail(f"not solved in {most} iterations")


@EACH
def test_prepared_proxes_are_the_proxes(function):
    random = np.random.default_rng(1)
    v, step = 3 * random.normal(size=SIZE), tied(function, random.uniform(0.2, 2, SIZE))
    prox, remainder = v.copy(), v.copy()
    prox_in_place(function, step)(prox)
    remainder_in_place(function, step)(remainder)
    assert_allclose(prox, function.prox(v, step), atol=1e-12)
    assert_allclose(remainder, v - prox, atol=1e-12)


@EACH
@pytest.mark.parametrize("smooth", ["linear", "separable", "coupled"])
def test_every_point_holds_subgradients_and_products(function, smooth):
    """Under a step for each entry, too. s is in ∂g(x) exactly if x is the prox of x + s."""
    random = np.random.default_rng(2)
    A, root, center = random.normal(size=(3, SIZE, SIZE))
    f = Smooth(SIZE, linear=center[0], curvature=None if smooth == "linear" else random.random(SIZE))
    f.Q = Matrix(root.T @ root) if smooth == "coupled" else None
    split = SplitForm(f, function, function, Matrix(A * random.uniform(0.1, 1, SIZE)))
    for point in list(islice(points(split), 70))[::7]:
        assert_allclose(function.prox(point.x + point.s, 1.0), point.x, rtol=1e-6, atol=1e-6)
        assert_allclose(function.prox(point.z + point.y, 1.0), point.z, rtol=1e-6, atol=1e-6)
        assert_allclose(point.Ax, split.A.forward(point.x))
        assert_allclose(point.Aty, split.A.adjoint(point.y))
        assert_allclose(point.gradient, f.gradient(point.x))


def covering(rows=300, columns=900):
    random = np.random.default_rng(3)
    places = np.arange(rows).repeat(12), random.integers(columns, size=12 * rows)
    A, cost = sp.csr_array((np.full(12 * rows, 0.3), places), (rows, columns)), random.uniform(0.3, 3, columns)
    g, h = (BlockSum(size, [Block(box(lower), slice(0, size))]) for size, lower in ((columns, 0.0), (rows, 1.0)))
    return SplitForm(Smooth(columns, linear=cost), g, h, Matrix(A)), linprog(cost, -A, -np.ones(rows)).fun


@pytest.mark.parametrize("margin", [screening.MARGIN, 0.0])
def test_leaving_out_settled_entries_keeps_the_answer_even_if_the_guesses_are_rash(monkeypatch, margin):
    shapes, terms = [], screening.Screen.terms
    monkeypatch.setattr(screening, "LEAST_COST", 0)
    monkeypatch.setattr(screening, "MARGIN", margin)
    monkeypatch.setattr(screening, "RESERVE", margin / 10)
    monkeypatch.setattr(
        screening.Screen, "terms", lambda self, point: shapes.append(self.A.shape) or terms(self, point)
    )
    split, optimum = covering()
    assert solved(split, 1e-6, 3000) == pytest.approx(optimum, rel=1e-6)
    assert shapes[-1][0] < 250 and shapes[-1][1] < 300


def test_steps_that_are_too_long_are_noticed(monkeypatch):
    monkeypatch.setattr(tuning, "SAFETY", 0.3)
    split, optimum = covering()
    assert solved(split, 1e-4, 4000) == pytest.approx(optimum, rel=1e-4)
    assert max(np.abs(point.x).max() for point in islice(points(split), 0, 300, 3)) < 1e6


def test_the_largest_eigenvalue_is_approached_from_below():
    values = np.linspace(0, 2, 10_000)
    assert 1.85 < largest_eigenvalue(lambda v: values * v, len(values), 6) <= 2
    assert largest_eigenvalue(lambda v: values[-3:] * v, 3, 6) == pytest.approx(2)
    assert largest_eigenvalue(lambda v: 0 * v, 5, 6) == 0


def test_the_norm_can_be_given_up():
    def tick():
        raise TimeoutError

    with pytest.raises(TimeoutError):
        covering()[0].A.norm(tick)


def test_a_cost_that_is_tiny_beside_a_penalty_gets_long_steps():
    """Once no row is violated y stands still, and x has a long way to go."""
    random = np.random.default_rng(0)
    A, needs, cost = np.abs(random.normal(size=(40, 8))), random.normal(size=40), np.abs(random.normal(size=8))
    x = am.Variable(8, nonneg=True)
    problem = am.Problem(am.Minimize(cost @ x + 1e6 * am.sum(am.pos(needs - A @ x))))
    assert problem.solve(polish=False, max_iters=5000) == pytest.approx(linprog(cost, -A, -needs).fun, rel=1e-6)
    assert problem.status == am.OPTIMAL
