"""Each oracle's part of the barrier finish describes the same function as its prox does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import tables

import adamodel as am
from adamodel.linops.base import Matrix
from adamodel.oracles.barriers import NoBarrier
from adamodel.oracles.blocks import Block, BlockSum
from adamodel.oracles.epigraph import Epigraph
from adamodel.solvers.finish.barrier.finish import Barrier
from adamodel.solvers.finish.barrier.program import requests
from adamodel.solvers.monitor import Monitor
from adamodel.solvers.split import Point, Smooth, SplitForm

SAMPLES = [(*entry, 3)[:3] for table in tables("oracles_") for entry in table]
# Users' formulas without a second derivative somewhere.
WITHOUT_BARRIER = ("abs(t)**1.5", "max(abs(t) - 0.3, 0, 2*t - 3)", "t*log(t) + abs(t - 1)")
# These stand only in costs. In a constraint their atoms are written with others, as the last test shows.
ONLY_COSTS = ("½ dist(u, C)²", "uᵀPu", "Σ|u[i+1] − u[i]|", "log Σ exp(u) of ‖u‖₂² and log(1 + exp(u))")
WEIGHT = 0.6


each = pytest.mark.parametrize("oracle, width, count", SAMPLES, ids=[f"{type(s[0]).__name__}-" for s in SAMPLES])


@pytest.fixture(autouse=True)
def silence_floating_point():
    with np.errstate(all="ignore"):
        yield


def by_barrier(block, center):
    """The minimizer of the block plus ½‖x − center‖². The block is in h, so no prox helps."""
    size = len(center)
    f = Smooth(size, curvature=np.ones(size), center=center)
    barrier = Barrier(SplitForm(f, BlockSum(size), BlockSum(size, [block]), Matrix(np.eye(size))), {})
    requests(barrier.split, careful=False)
    for found in barrier.run(None, Monitor(1), lambda point: 0.0, 1e-8):
        assert isinstance(found.evidence, Point), "a ray was claimed"
        if found.evidence.ready:
            return found.evidence.x
    pytest.fail("the barrier offered no point")


def check_prox(block, oracle, refused):
    center = 1.5 * np.random.default_rng(0).standard_normal(block.size)
    if oracle.formula in refused:
        with pytest.raises(NoBarrier):
            by_barrier(block, center)
        return
    x = by_barrier(block, center)
    if block.oracle.has_prox:
        assert_allclose(x, block.prox(center, 1.0)[0], atol=2e-4)
    elif block.oracle.smooth:
        assert_allclose(center - x, block.gradient(x), atol=2e-4)
    else:
        check_projection(oracle, block, center, x)


def check_projection(oracle, block, center, x):
    """On the epigraph of a smooth function without a prox, by the optimality conditions."""
    rows, moves = x.reshape(block.shape), (center - x).reshape(block.shape)
    u = rows[:, 0] if oracle.entrywise else rows[:, :-1]
    excess, multipliers = WEIGHT * oracle.value(u) - rows[:, -1], -moves[:, -1:]
    assert_allclose(np.minimum(-excess, multipliers[:, 0]), 0.0, atol=2e-4)
    assert_allclose(moves[:, :-1], WEIGHT * multipliers * oracle.gradient(u).reshape(len(rows), -1), atol=2e-4)


@each
def test_as_a_cost(oracle, width, count):
    width = 1 if oracle.entrywise else width
    check_prox(Block(oracle, slice(0, count * width), width, scale=0.8, weight=1.7), oracle, WITHOUT_BARRIER)


@each
def test_through_the_epigraph(oracle, width, count):
    width = 2 if oracle.entrywise else width + 1
    check_prox(Block(Epigraph(oracle, WEIGHT), slice(0, count * width), width), oracle, WITHOUT_BARRIER + ONLY_COSTS)


ATOM_SAMPLES = [
    pytest.param(*(*entry, {})[:3], id=f"{name}-")
    for table in tables("atoms_")
    for name in table
    for entry in table[name]
]


@pytest.mark.parametrize("build, shapes, options", ATOM_SAMPLES)
def test_every_atom_has_a_barrier(build, shapes, options):
    definite = options.get("domain") == "definite"
    variables = [am.Variable(s, symmetric=definite and np.size(s) == 2 and s[0] == s[1]) for s in shapes]
    built = build(am, *variables)
    if not (built.variables() and built.is_dcp()) or getattr(built, "complex", False):
        return
    squares = sum(am.sum_squares(variable - 1) for variable in variables)
    if isinstance(built, am.Expression):
        convex = built if built.is_convex() else -built
        models = [(squares + am.sum(convex), []), (squares, [convex <= am.Variable(convex.shape, bounds=[-9, 9])])]
    else:
        models = [(squares, [built])]
    for cost, constraints in models:
        split = am.Problem(am.Minimize(cost), constraints)._canonical().split
        assert Barrier(split, {}).microseconds() < np.inf
