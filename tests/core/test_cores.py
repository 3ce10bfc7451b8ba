"""Work is shared among the cores without an option, changes no bit, and leaves no thread behind."""

import threading

import numpy as np
import pytest

import socpkit
from socpkit._core import cores
from socpkit.solvers import PolicySearch


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda process: {0, 1, 2}, raising=False)


def test_the_usual_variable_limits_the_threads(three_cores, monkeypatch):
    assert cores.thread_count() == 3
    for setting, count in {"1": 1, "2": 2, "64": 3, "0": 1, "many": 3}.items():
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert cores.thread_count() == count


def test_shared_work_keeps_its_order_and_starts_no_threads_of_its_own(three_cores):
    results = list(cores.map_on_cores(lambda item: (item, cores.thread_count()), range(20)))
    assert results == [(item, 1) for item in range(20)]


@pytest.mark.parametrize("mapper", [cores.map_on_cores, cores.map_ahead])
def test_an_error_reaches_the_caller_and_ends_the_threads(mapper, three_cores):
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        list(mapper(lambda item: 1 / (item - 3), range(20)))
    assert threading.active_count() == before


def test_a_search_gives_the_same_bits_on_one_core_and_on_several(three_cores, monkeypatch):
    def solved():
        solution = socpkit.solve("mean_variance", PolicySearch(tolerance=0.05), steps=20, paths=10_000)
        return solution.cost, solution.policy(0.5, np.array([[1.1]])).tobytes()

    shared = solved()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert solved() == shared
