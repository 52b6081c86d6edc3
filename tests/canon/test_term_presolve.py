"""The presolve changes the split, and nothing that the user gets back."""

import warnings

import cvxpy
import numpy as np
import pytest
import scipy.sparse as sp

import adamodel as am

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.normal(size=(12, 4)), RANDOM.normal(size=12), RANDOM.normal(size=4)
W = RANDOM.uniform(0.5, 2, 12)
TALL, WAVE = RANDOM.normal(size=(1500, 8)), np.sin(np.arange(120) / 5) + RANDOM.random(120)
MODELS = {}


def model(unknowns, rows):
    """A model of x and of data b, which may be a Parameter; with the shape of its A after the presolve."""

    def register(function):
        MODELS[function.__name__] = function, (rows, unknowns)
        return function

    return register


@model(4, 12)
def absolute_value(cp, x, b):
    t = cp.Variable(12)
    return W @ t, [A @ x - b <= t, -t <= A @ x - b]


@model(4, 12)
def absolute_values_in_a_loop(cp, x, b):
    t = [cp.Variable() for _ in A]
    return sum(t), [rule for i, a in enumerate(A) for rule in (a @ x - b[i] <= t[i], b[i] - a @ x <= t[i])]


@model(4, 12)
def uneven_sides_pushed_up(cp, x, b):
    t = cp.Variable(12)
    return -W @ t, [2 * t <= A @ x - b, cp.multiply(W, t) + 3 * (A @ x) <= 1]


@model(4, 12)
def two_rising_sides(cp, x, b):
    t = cp.Variable(12)
    return cp.sum(t) + cp.sum_squares(x), [t >= A @ x - b, t >= 3 * (A @ x) + 0.2]


@model(4, 12)
def two_unrelated_sides(cp, x, b):
    t = cp.Variable(12)
    return cp.sum(t) + cp.sum_squares(x), [t >= A @ x - b, t >= A[::-1] @ x + 0.2]


@model(4, 12)
def hinge_with_slacks(cp, x, b):
    slack = cp.Variable(12, nonneg=True)
    return cp.sum_squares(x) + W @ slack, [A @ x >= b - slack]


@model(4, 0)
def one_side(cp, x, b):
    t = cp.Variable(12)
    return cp.sum_squares(x) + W @ t, [3 * t >= A @ x - b]


@model(10, 12)
def only_some_entries(cp, x, b):
    t = cp.Variable(12)
    return cp.sum(t) + cp.sum_squares(t[:6]) + cp.sum_squares(x), [t >= A @ x - b, t >= -0.5]


@model(4, 0)
def kinks_that_go_to_g(cp, x, b):
    t = cp.Variable(4)
    return cp.sum_squares(A @ x - B) + 2 * cp.sum(t) + cp.norm1(x - b[:4]), [x - b[:4] <= t, b[:4] - x <= t, x <= 0.2]


@model(7, 2)
def overlap_after_a_removed_variable(cp, x, b):
    t, y = cp.Variable(4), cp.Variable(3)
    return cp.sum(t) + cp.sum_squares(x) + cp.sum_squares(y - 3) + cp.norm1(y[[0, 0, 1, 1]] - b[:4]), [t >= x - 1]


@model(4, 0)
def total_variation(cp, x, b):
    t = cp.Variable(3)
    return cp.sum_squares(x - b[:4]) + 0.4 * cp.sum(t), [cp.diff(x) <= t, -cp.diff(x) <= t]


@model(8, 1500)
def big_data_negated(cp, x, b):
    w, t = cp.Variable(8), cp.Variable(1500)
    return cp.sum(t) / 1500 + cp.sum_squares(w - b[:8]), [TALL @ w <= t, -TALL @ w <= t]


@model(4, 12)
def two_sided(cp, x, b):
    return cp.sum_squares(x - 9 * C), [A @ x >= -1 - 0.1 * b, A @ x <= W]


@model(4, 3)
def two_sided_in_a_loop(cp, x, b):
    return cp.sum_squares(x - 9 * b[:4]), [r for i in range(3) for r in (x[i] - x[i + 1] <= 1, x[i + 1] - x[i] <= 2)]


@model(4, 12)
def one_side_open(cp, x, b):
    return cp.sum_squares(x - 9 * b[:4]), [sp.csr_array(A) @ x <= np.where(B > 0, np.inf, 1), sp.csr_array(A) @ x >= -1]


@model(4, 0)
def named_residual(cp, x, b):
    r = cp.Variable(12)
    return cp.sum_squares(r) + cp.sum(cp.logistic(x)) + W @ r, [r == A @ x - b]


@model(4, 12)
def slack_of_an_equation(cp, x, b):
    s = cp.Variable(12)
    return cp.sum_squares(x - 9 * C) + W @ s, [A @ x + 2 * s == b + 5, s >= 0]


@model(4, 0)
def trades(cp, x, b):
    trade = cp.Variable(4)
    return cp.sum_squares(A @ x - B) + cp.norm1(trade), [x == b[:4] + trade, x >= -0.1]


@model(4, 0)
def defined_before_a_simplex(cp, x, b):
    r = cp.Variable(12)
    return cp.quad_form(r, np.diag(W) + 0.1) + b @ r, [r == A @ x, x >= 0, cp.sum(x) == 1]


@model(4, 6)
def slack_matrices(cp, x, b):
    G, S = cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3), symmetric=True)
    definitions = [A[:3] @ cp.diag(x) @ A[:3].T == G, 2 * G - cp.diag(3 + b[:3]) == S]
    return cp.sum_squares(x) + cp.trace(G), [*definitions, S >> 0]


@model(4, 12)
def defined_then_an_epigraph(cp, x, b):
    r, t = cp.Variable(12), cp.Variable(12)
    return cp.sum_squares(x) + W @ t, [r == A @ x - b, r <= t, t >= 0]


@model(240, 120)
def reservoir(cp, x, b):
    release = cp.Variable(120)
    level = 2 + cp.cumsum(0.5 + 0.1 * b[0] - release)
    return cp.sum_squares(release - WAVE), [level >= 0, level <= 3]


@model(240, 120)
def sums_along_an_axis(cp, x, b):
    flow = cp.Variable((1, 120))
    return cp.sum_squares(flow - WAVE[None]), [cp.cumsum(flow, axis=1) <= 5 + b[0]]


@model(8, 150)
def sums_of_a_few_columns(cp, x, b):
    w = cp.Variable(8)
    return cp.sum_squares(w - b[:8]), [cp.cumsum(TALL[:150] @ w + 0.01) <= 3]


def built(cp, name, b):
    cost, constraints = MODELS[name][0](cp, cp.Variable(4), b)
    return cp.Problem(cp.Minimize(cost), constraints)


def assert_as_clarabel(problem, name, b):
    reference = built(cvxpy, name, b)
    reference.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-9)
    assert problem.solve(tol=1e-8) == pytest.approx(reference.value, rel=1e-7, abs=1e-7)
    assert (problem.status, reference.status) == ("optimal", "optimal")
    for ours, theirs in zip(*(sorted(p.variables(), key=lambda v: v.id) for p in (problem, reference)), strict=True):
        assert ours.value == pytest.approx(theirs.value, rel=1e-4, abs=1e-4)
    for ours, theirs in zip(problem.constraints, reference.constraints, strict=True):
        assert np.max(ours.violation()) <= 1e-7
        if name not in ("kinks_that_go_to_g", "big_data_negated"):  # theirs are not unique, or not as accurate
            duals = [rule.dual_value for rule in (ours, theirs)]
            duals = [dual + dual.T for dual in duals] if ours.shape == (3, 3) else duals  # a skew part is arbitrary
            assert duals[0] == pytest.approx(duals[1], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_come_back_at_each_solve(name):
    b = am.Parameter(12, value=B)
    problem = built(am, name, b)
    canonical = problem._canonical()
    split, memory = canonical.split, canonical.memory
    assert split.A.shape == MODELS[name][1]
    assert str(problem.explain())
    for b.value in (B, B[::-1]):  # noqa: B020
        assert_as_clarabel(problem, name, b.value)
    assert canonical.split.A is split.A and canonical.memory is memory


@pytest.mark.parametrize("name", MODELS)
def test_the_plain_split_is_as_written(name):
    problem = built(am, name, B)
    shape = problem._canonical().split.A.shape
    plain = problem._canonical(plain=True)
    assert plain.split.size == sum(variable.layout()[0] for variable in problem.variables())
    assert plain.rewrites_made == []
    assert problem._canonical().split.A.shape == shape


def test_two_kinks_on_one_unknown_share_its_slope():
    x, t, s = am.Variable(), am.Variable(), am.Variable()
    rules = [x <= t, -x <= t, x <= s, s >= 0]
    am.Problem(am.Minimize((x - 1) ** 2 + t + 3 * s), rules).solve()
    up, down, above, floor = (rule.dual_value for rule in rules)
    assert (x.value, up + down, above + floor, up - down + above) == pytest.approx((0, 1, 3, 2))


def test_the_lines_name_what_was_written():
    x, t, r = am.Variable(4, "x"), am.Variable(4, "t"), am.Variable(3, "r")
    rules = [r == am.diff(x), x <= t, -x <= t, am.sum(x) <= 2, am.sum(x) >= 1]
    assert am.Problem(am.Minimize(am.sum_squares(r) + am.sum(t)), rules)._canonical().rewrites_made == [
        "r == diff(x): solved for r, which is then substituted",
        "x <= t and -x <= t: an epigraph, taken as a cost in place of 4 unknowns of t",
        "sum(x) <= 2 and sum(x) >= 1: one set of rows, between two bounds",
    ]


def test_a_parameter_can_make_a_step_fail_and_hold_again():
    x, t = am.Variable(), am.Variable()
    price, floor, least = am.Parameter(value=1.0), am.Parameter(value=0.0), am.Parameter(value=0.0)
    y = am.Variable(2)
    rules = [t >= x, t >= floor, am.sum(y) <= 1, am.sum(y) >= least]
    problem = am.Problem(am.Minimize((x - 2) ** 2 + price * t + am.sum_squares(y)), rules)
    for parameter, value, expected in [(price, -1.0, -np.inf), (floor, -np.inf, 1.75), (least, 2.0, np.inf)]:
        usual, parameter.value = parameter.value, value
        assert problem.solve() == pytest.approx(expected, abs=1e-6)
        parameter.value = usual
        assert problem.solve() == pytest.approx(1.75, abs=1e-6)


def test_a_matrix_that_changes_is_read_again():
    data, x, t, r = A.copy(), am.Variable(4), am.Variable(12), am.Variable(12)
    problem = am.Problem(am.Minimize(am.sum(t) + am.sum_squares(r)), [r == data @ x - 1, data @ x - B <= t, t >= 0])
    for _ in range(2):
        expected = am.Minimize(am.sum(am.pos(data @ x - B)) + am.sum_squares(data @ x - 1)).solve()
        assert problem.solve() == pytest.approx(expected, rel=1e-6)
        data[:6] *= 2


@pytest.mark.parametrize(
    ("rules", "named"),
    [
        (lambda x, s, t: [s == A @ x, s >= 1, A.sum(axis=0) @ x <= 0, t >= x[0], t >= 0], 3),
        (lambda x, s, t: [s[:4] >= 0, s[:4] == x + 1, x <= -2, t >= x[0]], 3),
        (lambda x, s, t: [(y := am.Variable(4)) == x + 1, y >= 0, x <= -2, t >= x[0]], 3),
        (lambda x, s, t: [am.sum(x) >= 1, x <= 0, am.sum(x) <= 2, t >= x[0]], 2),
        (lambda x, s, t: [am.sum(x) >= 2, am.sum(x) <= 1, t >= x[0]], 2),
    ],
)
def test_a_conflict_names_the_constraints_as_written(rules, named):
    x, s, t = am.Variable(4), am.Variable(12), am.Variable()
    problem = am.Problem(am.Minimize(t + am.sum_squares(x)), rules(x, s, t))
    problem.solve()
    assert problem.status == "infeasible"
    found = [f"`{rule}`" in problem.message for rule in problem.constraints]
    assert found == [index < named for index in range(len(found))]


def test_a_substituted_variable_keeps_its_attributes_exactly():
    x, s, S = am.Variable(4), am.Variable(12, nonneg=True), am.Variable((3, 3), PSD=True)
    rules = [s == 1 - A @ x, A[:3] @ am.diag(x) @ A[:3].T + 0.1 * np.eye(3) == S]
    problem = am.Problem(am.Minimize(am.sum_squares(x - 9 * C)), rules)
    problem.solve(tol=1e-3, polish=False)
    assert problem._canonical().split.size == 4
    assert s.value.min() >= 0 and np.linalg.eigvalsh(S.value).min() >= -1e-14


@pytest.mark.parametrize(
    "build",
    [
        lambda x, y: (am.norm1(y) + am.sum_squares(x - C), [y == A @ x]),  # g gives y exact zeros
        lambda x, y: (am.norm(y) + am.norm1(z := am.Variable(12)), [y + z == B]),  # g holds both only while apart
        lambda x, y: (am.sum_squares(A.T @ y), [y == A @ x - B]),  # it would be denser
        lambda x, y: (am.sum_squares(x), [y == 0.1 * x[np.arange(12) % 4], 3 * y[0] <= 0.3 * x[0]]),  # only rounding
        lambda x, y: (am.sum(y) + am.sum(x), [y[:4] + x >= 1, x >= 0, y >= 0]),  # two slacks in a row
        lambda x, y: (am.sum(y) + am.sum_squares(x), [y >= A @ x, y >= 0, y <= 5]),
    ],
)
def test_what_is_left_alone(build):
    cost, rules = build(am.Variable(4), am.Variable(12))
    assert am.Problem(am.Minimize(cost), rules)._canonical().rewrites_made == []


def test_an_asymmetric_definition_still_constrains():
    x, S = am.Variable(2), am.Variable((2, 2), symmetric=True)
    offset = am.Parameter((2, 2), value=np.eye(2))
    assert am.Problem(am.Minimize(am.sum_squares(x - [0, 2])), [am.bmat([[1, x[0]], [x[1], 1]]) == S]).solve() == (
        pytest.approx(2)
    )
    problem = am.Problem(am.Minimize(am.sum_squares(S)), [am.diag(x) + offset == S])
    assert problem.solve() == pytest.approx(0, abs=1e-9)
    offset.value = np.tri(2)
    assert problem.solve() == np.inf


@pytest.mark.parametrize("size", [1.0, 1e-9])
@pytest.mark.parametrize(
    "loose", [lambda x: -1e20, lambda x: -1e6, lambda x: 1e12 * (x[1] - 9), lambda x: 2 * x[0] - 1e15]
)
def test_a_loose_side_costs_no_digits(loose, size):
    x, t = am.Variable(2), am.Variable()
    cost = t + size * am.sum_squares(x - 1)
    problem = am.Problem(am.Minimize(cost), [t >= size * (x[0] + 0.3), t >= loose(x)])
    x.value, t.value = np.array([0.5, 1.0]), 0.8 * size
    split, point = problem._canonical().split, problem._canonical().starting_point([x, t], None)
    total = split.f.value(point) + split.g.value(point) + split.h.value(split.A.forward(point))
    assert total == pytest.approx(1.05 * size, rel=1e-10, abs=0)


def test_a_form_of_a_centred_variable_is_not_multiplied_out():
    time, since = am.Variable(2), am.Variable(2)
    cost = am.quad_form(since, np.array([[2.0, 1.0], [1.0, 2.0]]))
    problem = am.Problem(am.Minimize(cost), [since == time - 1.7e9, time[0] >= 1.7e9 + 2])
    assert (problem.solve(), problem.status) == (pytest.approx(6, rel=1e-6), "optimal")


def test_costs_that_cancel_leave_no_slope():
    x, t = am.Variable(), am.Variable()
    for rule in (3 * t >= 0.3 * x + 6, 3 * t == 0.3 * x + 6):
        assert am.Problem(am.Minimize(t - 0.1 * x), [rule]).solve() == pytest.approx(2)


def test_a_recurrence_is_judged_by_its_sums():
    release = am.Variable(400)
    level = am.cumsum(1 - release)
    problem = am.Problem(am.Minimize(am.sum_squares(release - 2)), [level >= -1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(tol=1e-3, polish=False, max_iters=2000)
    assert problem.status != "optimal" or level.value.min() >= -1 - 2e-3 * (1 + np.abs(level.value).max())
