"""What a solve changes for the whole process is put back, also when solves overlap in threads."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import permutations
from types import SimpleNamespace

import pytest
import threadpoolctl

import adamodel as am
from adamodel.canon import resources
from adamodel.solvers import threads


def counts():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}


@pytest.fixture
def two_threads():
    """The counts outside a solve, and inside one."""
    if not threads.rival_pools():
        pytest.skip("NumPy and SciPy share one BLAS here")
    with threadpoolctl.threadpool_limits(2, "blas"):
        yield counts(), counts() | {pool.filepath: 1 for pool in threads.rival_pools()}


def solve(callback):
    am.Minimize(am.square(am.Variable() - 1)).solve(callback=callback)


def test_an_interrupted_solve_gives_the_threads_back(two_threads):
    during = []

    def interrupt(state):
        during.append(counts())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(interrupt)
    assert (counts(), *during) == two_threads
    assert 2 in during[0].values()  # NumPy keeps its own


def test_the_first_solve_to_start_may_end_first(two_threads):
    first_runs, second_runs, during = threading.Event(), threading.Event(), []

    def wait_for_the_second(state):
        first_runs.set()
        assert second_runs.wait(30)

    def outlast_the_first(state):
        second_runs.set()
        first.result(30)
        during.append(counts())

    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(solve, wait_for_the_second)
        assert first_runs.wait(30)
        solve(outlast_the_first)
    assert (counts(), during[0]) == two_threads


@pytest.mark.parametrize(
    ("folders", "rivals"),
    [
        (["site/numpy.libs", "site/scipy.libs"], [1]),
        (["site/scipy/.dylibs", "site/numpy/.dylibs"], [0]),
        (["site/numpy.libs", "conda/lib"], [1]),
        (["conda/lib", "site/scipy.libs"], [1]),
        (["conda/lib"], []),
    ],
)
def test_which_pools_are_held_back(monkeypatch, folders, rivals):
    pools = [SimpleNamespace(filepath=f"{folder}/blas.so") for folder in folders]
    found = SimpleNamespace(select=lambda user_api: SimpleNamespace(lib_controllers=pools))
    monkeypatch.setattr(threads, "ThreadpoolController", lambda: found)
    assert threads.rival_pools.__wrapped__() == [pools[index] for index in rivals]


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("enabled", [True, False])
def test_overlapping_pauses_leave_the_collector_as_it_was(order, enabled):
    pauses = [ExitStack() for _ in order]
    (gc.enable if enabled else gc.disable)()
    try:
        for pause in pauses:
            pause.enter_context(resources.collector_paused())
            assert not gc.isenabled()
        for index in order:
            pauses[index].close()
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_a_pause_that_ends_while_another_begins(monkeypatch):
    first = ExitStack()
    first.enter_context(resources.collector_paused())

    def look_and_be_overtaken():
        enabled = gc.isenabled()
        first.close()
        return enabled

    racing = SimpleNamespace(isenabled=look_and_be_overtaken, enable=gc.enable, disable=gc.disable)
    monkeypatch.setattr(resources, "gc", racing)
    try:
        with resources.collector_paused():
            pass
        assert gc.isenabled()
    finally:
        gc.enable()
