"""Work is shared among the cores without an option, changes no bit, and leaves no thread behind."""

import signal
import threading
import time

import numpy as np
import pytest
from oracles import problem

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


def test_an_error_reaches_the_caller_and_ends_the_threads(three_cores):
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        list(cores.map_on_cores(lambda item: 1 / (item - 3), range(20)))
    assert threading.active_count() == before


def test_a_search_gives_the_same_bits_on_one_core_and_on_several(three_cores, monkeypatch):
    def solved():
        solution = socpkit.solve("mean_variance", PolicySearch(tolerance=0.05), steps=20, paths=10_000)
        return solution.cost, solution.policy(0.5, np.array([[1.1]])).tobytes()

    shared = solved()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert solved() == shared


@pytest.mark.parametrize("setting", ["jumps", "initial_state"])
def test_a_distribution_of_the_users_is_called_from_one_thread(setting, three_cores):
    threads = set()

    class Own:
        def ppf(self, levels):
            threads.add(threading.get_ident())
            return np.asarray(levels) - 0.5

    members = {"initial_state": Own()}
    if setting == "jumps":
        members = {"jumps": socpkit.Jumps(1.0, Own()), "jump": lambda t, y, u, size: size}
    model = problem(feedback=True, terminal_cost=lambda y: y**2, **members)
    socpkit.solve(model, PolicySearch(tolerance=0.1), steps=3, paths=20_000)
    assert threads == {threading.get_ident()}


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="sends a signal to one thread")
def test_no_part_is_still_running_when_an_interrupt_gets_through(three_cores, monkeypatch):
    caller = threading.get_ident()
    has_started = threading.Event()
    finished = []

    def work(part):
        if threading.get_ident() == caller:
            has_started.wait()
            return
        has_started.set()
        time.sleep(0.05)
        signal.pthread_kill(caller, signal.SIGUSR1)
        time.sleep(0.05)
        finished.append(part)

    def interrupt(number, frame):
        raise TimeoutError

    before = signal.signal(signal.SIGUSR1, interrupt)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    try:
        with pytest.raises(TimeoutError):
            cores.run_on_cores(work, 2)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert len(finished) == 1
