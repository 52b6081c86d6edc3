"""Problems built in CVXPY mean the same here, and split as if they had been written here."""

import copy
import gc
import pickle
import subprocess
import sys
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from numpy.testing import assert_allclose
from samples import tables

import adamodel as am
from adamodel.expressions.data import densified

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore::cvxpy.utilities.warn.CvxpyDeprecationWarning")
am.register_with_cvxpy()

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((8, 4)), RNG.standard_normal(8)
COLUMN, ROW = RNG.uniform(1, 2, (3, 1)), RNG.uniform(1, 2, 3)
POSITIVE = {"domain": "positive"}
SAMPLES = {name: entries for table in tables("atoms_") for name, entries in table.items() if "indicator" not in name}
SAMPLES["cvxpy_only"] = [
    (lambda cp, x: x + COLUMN - 1, [(3,)]),
    (lambda cp, x: cp.maximum(x, COLUMN, 0), [(3,)]),
    (lambda cp, x, y: cp.multiply(COLUMN, x) / ROW - y, [(3, 3), (1, 3)]),
    (lambda cp, x: cp.hstack([x + np.zeros(2), cp.promote(x, (2,))]), [()]),
    (lambda cp, x: np.ones((4, 1)) @ x, [(1, 3)]),
    (lambda cp, x: x @ np.arange(6.0).reshape(2, 3), [(2, 3, 2)]),
    (lambda cp, x: x[::-1, [2, 0]] + x[np.eye(3, dtype=bool)][None, 1:], [(3, 3)]),
    (lambda cp, x: cp.concatenate([x, x.T], axis=None) + cp.cumsum(cp.vstack([x, x]), axis=None), [(2, 3)]),
    (lambda cp, x: cp.einsum("ij,j->i", A, x), [(4,)]),
    (lambda cp, x: cp.real(x) + cp.imag(x) + cp.conj(x), [(3,)]),
    (lambda cp, x: cp.quad_form(x, wraps.nsd_wrap(cp.Constant(-A.T @ A))), [(4,)]),
    (lambda cp, x: cp.trace(wraps.symmetric_wrap(x)) + cp.square(wraps.nonneg_wrap(cp.exp(x[0, 1]) - 0.01)), [(2, 2)]),
    (lambda cp, x: cp.prod(ROW) * x + cp.ceil(cp.Parameter(value=1.5)), [(3,)]),
    (lambda cp, x: (cp.exp(x) - 1) ** 6, [(3,)], POSITIVE),
    (lambda cp, x: cp.pnorm(x, 1.37, max_denom=3) - cp.geo_mean(x, [0.37, 0.63], max_denom=4), [(2,)], POSITIVE),
    (lambda cp, x: cp.pnorm(x, 1.37, approx=False) + cp.sum(cp.power(x, 1.37, approx=False)), [(2,)], POSITIVE),
    (lambda cp, x: x == COLUMN, [(3,)]),
    (lambda cp, x: cp.promote(x, (3,)) <= 1, [()]),
]
CASES = [pytest.param(*(*entry, {})[:3], id=f"{name}-") for name, entries in SAMPLES.items() for entry in entries]


def built_in_cvxpy(build, shapes, options):
    rng, variables = np.random.default_rng(1), []
    for shape in shapes:
        definite = options.get("domain") == "definite" and len(shape) == 2 and shape[0] == shape[1]
        value = rng.uniform(0.2, 2.0, shape) if options.get("domain") == "positive" else rng.standard_normal(shape)
        variables.append(cp.Variable(shape, symmetric=definite))
        variables[-1].value = value @ value.T + np.eye(len(value)) if definite else value
    return options.get("reference", build)(cp, *variables), variables


@pytest.mark.parametrize(("build", "shapes", "options"), CASES)
def test_every_atom_keeps_its_shape_value_and_curvature(build, shapes, options):
    theirs, _ = built_in_cvxpy(build, shapes, options)
    rule = theirs if isinstance(theirs, cp.Constraint) else cp.NonNeg(theirs)
    twin = am.from_cvxpy(cp.Problem(cp.Minimize(0), [rule])).constraints[0]
    if rule is theirs:
        assert twin.is_dcp() and twin.shape == theirs.shape
        return
    ours = twin.args[1]
    assert ours.shape == theirs.shape
    assert_allclose(densified(ours.value), np.reshape(theirs.value, ours.shape), rtol=1e-9, atol=1e-11)
    assert ours.is_convex() >= theirs.is_convex() and ours.is_concave() >= theirs.is_concave()


def agree(problem):
    """Solve with Clarabel and through the bridge, and compare."""
    expected = problem.solve(solver="CLARABEL")
    status, duals = problem.status, [copy.deepcopy(rule.dual_value) for rule in problem.constraints]
    values = [variable.value for variable in problem.variables()]
    for variable in problem.variables():
        variable.save_value(None)
    assert problem.solve(method="adamodel", tol=1e-8) == problem.value == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert problem.status == status
    for variable, value in zip(problem.variables(), values, strict=True):
        assert sp.issparse(variable.value) == sp.issparse(value)
        assert_allclose(densified(variable.value), densified(value), atol=2e-3)
    for rule, dual in zip(problem.constraints, duals, strict=True):
        pairs = zip(rule.dual_value, dual, strict=True) if isinstance(dual, list) else [(rule.dual_value, dual)]
        for ours, theirs in pairs:
            assert np.shape(ours) == np.shape(theirs)
            assert_allclose(ours, theirs, atol=2e-3)


@pytest.mark.parametrize(
    "rule",
    [
        lambda X: cp.sum(X, axis=0) == 1,
        lambda X: X <= ROW - 1.5,
        lambda X: X[0] <= COLUMN - 1.5,
        lambda X: cp.norm(X, "fro") <= 1,
        lambda X: cp.NonNeg(X),
        lambda X: cp.NonPos(X),
        lambda X: cp.Zero(X[0]),
        lambda X: X >> np.eye(3),
        lambda X: cp.SOC(X[0, 0], X[1]),
        lambda X: cp.SOC(X[0, :2], X[1:], axis=1),
        lambda X: cp.ExpCone(X[0], X[1] + 2, X[2]),
        lambda X: cp.PowCone3D(X[0], X[1], X[2] + 3, 0.3),
        lambda X: cp.sum((X[0] + 5) ** 6) / 1e4 <= 1,
    ],
)
def test_constraints_give_cvxpys_values_and_duals(rule):
    X = cp.Variable((3, 3))
    agree(cp.Problem(cp.Maximize(-cp.sum_squares(X - A[:3, :3])), [rule(X)]))


@pytest.mark.parametrize(
    "attributes",
    [
        *({name: True} for name in ("nonneg", "nonpos", "symmetric", "diag", "PSD", "NSD")),
        {"bounds": [0, None]},
        {"bounds": [-np.inf, np.eye(3)]},
        {"bounds": [cp.Parameter(value=-0.1), 2 * cp.Parameter(value=0.2)]},
        {"sparsity": ([0, 2], [1, 0])},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_attributes(attributes):
    agree(cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable((3, 3), **attributes) - A[:3, :3]))))


def test_a_sixth_power_has_cvxpys_domain():
    x = cp.Variable()
    agree(cp.Problem(cp.Minimize(x**6 + (x + 1) ** 2)))


def shape_of_split(problem):
    split = problem._canonical().split
    oracles = [sorted(type(block.oracle).__name__ for block in part.blocks) for part in (split.g, split.h)]
    return split.size, split.h.size, oracles


@pytest.mark.parametrize(
    "model",
    [
        lambda cp, x, X: (cp.norm(A @ x - B) ** 2 + 0.1 * cp.norm1(x), [x >= -1, x <= 1]),
        lambda cp, x, X: (cp.sum(cp.square(cp.pos(A @ x - B))) + cp.sum(cp.neg(x) ** 2), []),
        lambda cp, x, X: (cp.norm(x) ** 3 + cp.sum(cp.logistic(A @ x)) / 8, [2 * cp.norm(x) <= 1]),
        lambda cp, x, X: (cp.sum_squares(X - A) + cp.mixed_norm(X, 2, 1), []),
        lambda cp, x, X: (cp.norm(X - A, "fro") ** 2 + cp.tv(X), []),
        lambda cp, x, X: (cp.sum_squares(x - B[:4]) + cp.tv(x), []),
        lambda cp, x, X: (cp.quad_form(x, A.T @ A), [x >= 0, cp.sum(x) == 1]),
    ],
)
def test_the_split_is_that_of_the_same_text_written_here(model):
    def problem(library):
        cost, rules = model(library, library.Variable(4), library.Variable((8, 4)))
        return library.Problem(library.Minimize(cost), rules)

    assert shape_of_split(am.from_cvxpy(problem(cp))) == shape_of_split(problem(am))


def lasso():
    x, weight = cp.Variable(4, name="x"), cp.Parameter(nonneg=True, name="weight", value=1.0)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) + weight * cp.norm1(x)), [x <= 0.1]), x, weight


def test_parameters_are_honoured_and_a_second_solve_is_warm():
    problem, x, weight = lasso()
    for weight.value in (0.1, 3.0):
        agree(problem)
    problem.solve(method="adamodel", warm_start=False, polish=False)
    cold = problem.solver_stats
    problem.solve(method="adamodel", polish=False, record=True)
    assert problem.solver_stats.num_iters < cold.num_iters and cold.solver_name == "adaPGM"
    assert problem.solver_stats.extra_stats["history"] is not None
    assert problem.solution.primal_vars[x.id] is x.value


def test_a_function_of_parameters_that_only_cvxpy_has_stays_up_to_date():
    x, sides = cp.Variable(), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.square(x - cp.prod(sides))))
    for sides.value in ([2.0, 3.0], [4.0, -1.0]):
        problem.solve(method="adamodel")
        assert x.value == pytest.approx(np.prod(sides.value))


def test_the_twin_shares_parameters_and_data_but_not_variables():
    problem, x, weight = lasso()
    twin = am.from_cvxpy(problem)
    weight.value = 2.0
    assert twin.param_dict["weight"].value == 2.0
    twin.param_dict["weight"].value = 0.5
    value = twin.solve()
    assert weight.value == 0.5 and x.value is None
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)
    assert_allclose(twin.var_dict["x"].value, x.value, atol=1e-4)
    ours, theirs = (next(c.value for c in p.constants() if c.shape == A.shape) for p in (twin, problem))
    assert np.shares_memory(ours, theirs)
    assert pickle.loads(pickle.dumps(twin)).solve() == pytest.approx(value)


def test_a_solved_problem_pickles_and_is_freed():
    problem = lasso()[0]
    value = problem.solve(method="adamodel")
    assert b"adamodel" not in (pickled := pickle.dumps(problem))
    assert pickle.loads(pickled).solve(method="adamodel") == pytest.approx(value)
    twin = weakref.ref(am.bridge.solving._translations[problem].problem)
    del problem
    gc.collect(), gc.collect()
    assert twin() is None


def test_infeasible_and_unbounded_clear_the_last_answer():
    x, top, slope = cp.Variable(2), cp.Parameter(value=1.0), cp.Parameter(value=-1.0)
    problem = cp.Problem(cp.Maximize(x[0] + slope * x[1]), [x >= 0, x[0] <= top])
    assert problem.solve(method="adamodel") == pytest.approx(1.0)
    for top.value, slope.value, status, value in ((-1.0, -1.0, "infeasible", -np.inf), (1.0, 1.0, "unbounded", np.inf)):
        assert problem.solve(method="adamodel") == problem.value == value
        assert problem.status == status and x.value is None
    assert problem.constraints[0].dual_value is None


def test_an_interrupt_keeps_the_last_point():
    def interrupt(state):
        raise KeyboardInterrupt

    problem, x, _ = lasso()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="adamodel", callback=interrupt)
    assert problem.status == "user_limit" and x.value.shape == (4,)


def test_a_long_sum_is_translated_without_recursion_and_a_shared_node_once():
    x = cp.Variable()
    shared = cp.square(x - 1)
    twin = am.from_cvxpy(cp.Problem(cp.Minimize(sum([shared] * 1500) + x)))
    assert len(twin.constants()) == 1
    assert twin.solve() == pytest.approx(1 - 1 / 6000)


class exp(cp.exp):
    """A user's atom with the name of one of CVXPY's."""


@pytest.mark.parametrize(
    ("rule", "name"),
    [
        (lambda x: cp.Variable(integer=True) >= 0, "integer"),
        (lambda x: cp.Variable(2, boolean=[(0,)]) >= 0, "boolean"),
        (lambda x: cp.FiniteSet(x, [0, 1]), "FiniteSet"),
        (lambda x: exp(x) <= 1, "test_bridge.exp"),
    ],
)
def test_the_rest_is_refused_by_name(rule, name):
    with pytest.raises(NotImplementedError, match=name):
        cp.Problem(cp.Minimize(0), [rule(cp.Variable(2))]).solve(method="adamodel")


def test_errors_are_of_cvxpys_classes():
    x = cp.Variable()
    with pytest.raises(cp.error.DCPError):
        cp.Problem(cp.Maximize(x**2)).solve(method="adamodel")
    with pytest.raises(cp.error.ParameterError, match="target"):
        cp.Problem(cp.Minimize((x - cp.Parameter(name="target")) ** 2)).solve(method="adamodel")
    with pytest.raises(TypeError, match="cvxpy.Problem"):
        am.from_cvxpy(am.Problem(am.Minimize(0)))


def test_cvxpy_is_imported_on_demand_and_its_absence_gives_the_command():
    script = "import sys, adamodel; assert 'cvxpy' not in sys.modules; sys.modules['cvxpy'] = None"
    result = subprocess.run([sys.executable, "-c", f"{script}; adamodel.register_with_cvxpy()"], capture_output=True)
    assert b'pip install ".[cvxpy]"' in result.stderr
