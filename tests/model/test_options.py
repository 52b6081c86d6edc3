"""The options of `solve`: what is accepted, and what each error says."""

import numpy as np
import pytest

import adamodel as am
from adamodel.model import options
from adamodel.solvers.methods.catalogue import METHODS


@pytest.fixture
def problem():
    rng, x = np.random.default_rng(0), am.Variable(3)
    return am.Problem(am.Minimize(am.sum_squares(rng.standard_normal((9, 3)) @ x - 1) + am.norm1(x)))


@pytest.mark.parametrize(
    "given, message",
    [
        ({"max_iter": 5}, "no option 'max_iter'. Did you mean 'max_iters'"),
        ({"eps_abs": 1e-3}, "Did you mean 'tol'"),
        ({"tol": 0}, "tol must be a positive number below 1"),
        ({"tol": 1.0}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_iters": 2.5}, "max_iters must be a positive integer"),
        ({"max_iters": np.inf}, "max_iters must be"),
        ({"max_iters": True}, "max_iters must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"gamma0": np.inf}, "gamma0 must be"),
        ({"t": "1"}, "t must be"),
        ({"plain": "yes"}, "plain must be True or False"),
        ({"verbose": np.ones(2)}, "verbose must be True or False"),
        ({"polish": "simplex"}, "polish must be True, False, 'newton' or 'barrier'"),
        ({"gp": True, "qcp": True}, "Keep one"),
        ({"low": 0}, "need qcp=True"),
        ({"high": np.inf, "qcp": True}, "high must be a finite number"),
        ({"qcp": True, "requires_grad": True}, "no derivatives"),
        ({"callback": 3}, "callback must be a function"),
        ({"rule": "fast"}, "rule must be one of 'paper', 'pi', 'mm2023', 'qr'"),
        ({"rule": 1}, "rule must be one of"),
        ({"rule": "pi"}, "needs a value"),
        ({"rule": "paper", "pi": 2}, "pi belongs to rule='pi'"),
        ({"pi": 0.5}, "pi must be above 0.75"),
        ({"solver": 3}, "solver must be a name"),
        ({"t": 2}, "adaPGM does not use t, .* adaPDM"),
        ({"solver": "PGM", "norm_A": 2, "plain": True}, "PGM does not use norm_A"),
        ({"solver": "adaPDM", "rule": "paper"}, "adaPDM does not use rule, which is an option of adaPGM"),
        ({"solver": "adaPGM-MM", "pi": 2}, "adaPGM-MM does not use pi"),
    ],
)
def test_a_bad_option_is_named(problem, given, message):
    with pytest.raises(ValueError, match=message):
        problem.solve(**given)
    assert problem.status is None and problem.variables()[0].value is None


def test_an_unknown_solver_lists_the_known_ones(problem):
    with pytest.raises(am.SolverError, match="no solver 'simplex'.*adaPGM.*Nesterov.*MP-ls"):
        problem.solve("simplex")


@pytest.mark.parametrize("method", METHODS.values(), ids=list(METHODS))
def test_names_are_read_in_any_case(method):
    assert options.named_method(method.name.upper()) is options.named_method(method.name.lower()) is method


def test_a_solver_of_cvxpy_warns_once_and_means_auto(problem, monkeypatch, recwarn):
    monkeypatch.setattr(options, "_warned", set())
    problem.solve("SCS")
    problem.solve("scs")
    assert ["does not call SCS" in str(warning.message) for warning in recwarn] == [True]
    assert problem.solver_stats.solver_name == "adaPGM"


def test_other_kinds_of_program_are_refused(problem):
    with pytest.raises(NotImplementedError, match="nonconvex"):
        problem.solve(nlp=True)
    problem.solve(gp=False, ignore_dpp=True, max_iters=1e4, gamma0=None, polish=np.False_)
    assert problem.status == "optimal"


def test_norm_A_outside_plain_mode_warns(problem):
    with pytest.warns(UserWarning, match="norm_A has no effect without plain=True"):
        problem.solve("adaPDM", norm_A=2.0)


@pytest.mark.parametrize("plain", [True, False])
@pytest.mark.parametrize("given", [{"rule": "Paper"}, {"pi": 0.8}, {"pi": 2}, {"rule": "MM2023"}, {"rule": "qr"}])
def test_every_rule_reaches_the_optimum(problem, given, plain):
    expected = problem.solve(tol=1e-10)
    assert problem.solve(plain=plain, warm_start=False, polish=False, **given) == pytest.approx(expected, rel=1e-6)
    assert problem.status == "optimal"


def test_the_default_rule_outside_plain_mode_is_qr(problem):
    def point(**given):
        with pytest.warns(UserWarning, match="max_iters"):
            problem.solve(max_iters=5, warm_start=False, tol=1e-12, **given)
        return problem.variables()[0].value

    assert np.array_equal(point(), point(rule="qr"))
    assert not np.array_equal(point(), point(rule="paper"))


def test_every_installed_solver_can_be_named():
    assert {"adaPGM", "adaPDM", "adaPDM+"} <= set(am.installed_solvers())
    for name in am.installed_solvers():
        assert am.Minimize(am.square(am.Variable() - 1) + 1).solve(name) == pytest.approx(1)
    with pytest.raises(am.error.SolverError):
        am.Minimize(0).solve("no such method")
