"""Workers run the model as it is in the caller's process, whatever is on the disk or was sent to them before."""

import importlib
import os
import pickle
import sys
import textwrap

import cloudpickle
import joblib
import numpy as np
import pytest
from test_parallel import run_script

import socpkit
from socpkit.problems import WangLiu3

HELPER = """
    import threading
    from pathlib import Path

    from numpy import zeros

    LEVEL = float(Path(__file__).with_name("level.txt").read_text())
    WEIGHTS = zeros(2)
    UNUSED = threading.Lock()

    def shifted(y):
        result = zeros(y.shape)
        result[:] = y + WEIGHTS[0]
        return result
"""

MODEL = """
    import dataclasses, enum, functools, importlib, os, sys, threading, typing
    import attrs, socpkit
    import copied_helper
    from copied_helper import shifted

    T = typing.TypeVar("T")
    TARGET = 2.0
    PRICES = {"effort": 1.0}
    LOCK = threading.Lock()

    class Refused(Exception):
        pass

    class Mode(enum.Enum):
        LOW = 1.0

    class Pair(typing.NamedTuple):
        first: float = 1.0

    @functools.cache
    def cached():
        return TARGET

    class Base(socpkit.Problem):
        horizon = initial_state = scale = 1.0

        def drift(self, t, y, u): return shifted(y) + u
        def diffusion(self, t, y, u): return 0.1 * copied_helper.LEVEL
        def running_cost(self, t, y, u): return self.scale * (y - self.target()) ** 2 + PRICES["effort"] * u**2
        def target(self): return TARGET

    class Stock(Base):
        scale = 3.0

    @attrs.frozen
    class Slotted(Base):
        mode: Mode = Mode.LOW

        @functools.cached_property
        def gain(self): return self.mode.value
        def target(self): return super().target() * self.gain

    @dataclasses.dataclass(frozen=True)
    class Data(Base, typing.Generic[T]):
        pair: Pair = Pair()

        @functools.cached_property
        def gain(self): return self.pair.first
        def target(self): return TARGET * self.gain

    class Locked(Base):
        def target(self):
            with LOCK:
                return TARGET

    class Cached(Base):
        def target(self): return cached()

    class Importing(Base):
        def target(self):
            from copied_model import TARGET
            return TARGET

    class ByGlobals(Base):
        def target(self): return globals().get("TARGET", 0.0)

    class ByModules(Base):
        def target(self): return sys.modules[__name__].TARGET

    class ByImportlib(Base):
        def target(self): return importlib.import_module(__name__).TARGET

    class Homebound(Base):
        def __init__(self): self.home = os.getpid()
        def __setstate__(self, state):
            assert state["home"] == os.getpid()

    class Failing(Base):
        home = os.getpid()

        def target(self):
            if os.getpid() != self.home:
                raise Refused("not here")
            return TARGET

    class Constant:
        def __init__(self, values): self.values = values
        def __call__(self, y): return self.values + 0 * TARGET * y[:, :1]

    @socpkit.register("copied_means")
    class Means(socpkit.Regression):
        def fit(self, states, targets): return Constant(targets.mean(axis=0))
"""


def write_modules(folder):
    folder.mkdir(exist_ok=True)
    (folder / "level.txt").write_text("1.0")
    (folder / "copied_helper.py").write_text(textwrap.dedent(HELPER))
    (folder / "copied_model.py").write_text(textwrap.dedent(MODEL))


@pytest.fixture
def model(tmp_path, monkeypatch):
    write_modules(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield importlib.import_module("copied_model")
    del sys.modules["copied_model"], sys.modules["copied_helper"]
    del socpkit._core.registry._registered["regressors"]["copied_means"]


def cost(problem, n_jobs, engine="numpy"):
    return socpkit.evaluate(problem, lambda t, y: -y, steps=2, paths=20_000, n_jobs=n_jobs, engine=engine).cost


def edit_source(model):
    with open(model.__file__, "a") as file:
        file.write("\nTARGET = 7.0\n")


def edit_data(model):
    with open(os.path.join(os.path.dirname(model.__file__), "level.txt"), "w") as file:
        file.write("4.0")


CHANGES = {
    "a global": lambda model: setattr(model, "TARGET", 5.0),
    "a dict in place": lambda model: model.PRICES.update(effort=4.0),
    "a helper's global": lambda model: setattr(model.copied_helper, "LEVEL", 3.0),
    "a helper's array in place": lambda model: model.copied_helper.WEIGHTS.fill(0.5),
    "a class attribute": lambda model: setattr(model.Stock, "scale", 9.0),
    "a deleted class attribute": lambda model: delattr(model.Stock, "scale"),
    "an inherited method": lambda model: setattr(model.Base, "target", lambda self: -1.0),
    "reloaded source": lambda model: (edit_source(model), importlib.reload(model)),
    "reloaded data": lambda model: (edit_data(model), importlib.reload(model.copied_helper)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_workers_see_a_change(model, change):
    before = cost(model.Stock(), 2)
    CHANGES[change](model)
    assert cost(model.Stock(), 2) == cost(model.Stock(), 1) != before


@pytest.mark.parametrize("edit", [edit_source, edit_data])
def test_workers_do_not_see_a_file_that_the_caller_has_not_read(model, edit):
    edit(model)
    assert cost(model.Stock(), 2) == cost(model.Stock(), 1)


@pytest.mark.parametrize("name", ["Stock", "Slotted", "Data"])
def test_workers_compile_a_copy_of_any_kind_of_class(model, name):
    problem = getattr(model, name)()
    for model.TARGET in (3.0, 4.0):
        assert cost(problem, 2, "compiled") == cost(problem, 1, "compiled")


def test_workers_see_a_change_to_a_problem_of_the_library(monkeypatch):
    before = cost(WangLiu3(), 2)
    monkeypatch.setattr(WangLiu3, "diffusion", lambda self, t, y, u: 0.7)
    assert cost(WangLiu3(), 2) == cost(WangLiu3(), 1) != before


def test_workers_see_a_change_to_an_installed_model(model, tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "installed_model.py").write_text(textwrap.dedent(MODEL).replace('@socpkit.register("copied_means")', ""))
    monkeypatch.syspath_prepend(folder)
    installed = importlib.import_module("installed_model")
    installed.TARGET = 5.0
    try:
        assert cost(installed.Stock(), 2) == cost(installed.Stock(), 1)
    finally:
        del sys.modules["installed_model"]


def test_whole_solves_on_workers_see_a_change(model):
    def costs(n_jobs):
        sweep = socpkit.sweep(model.Stock(), "scale", [1.0, 2.0], steps=2, paths=16, n_jobs=n_jobs)
        study = socpkit.study(model.Stock(), steps=[2, 4], paths=16, n_jobs=n_jobs)
        return [solution.cost for solution in (*sweep.solutions, *study.solutions)]

    before = costs(2)
    model.TARGET = 5.0
    assert costs(2) == costs(1) != before


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Locked", "lock"),
        ("Cached", "cached is pickled by its name"),
        ("Importing", "imports copied_model"),
        ("ByGlobals", "through globals"),
        ("ByModules", "through sys.modules"),
        ("ByImportlib", "through import_module"),
        ("Homebound", "failed to rebuild"),
    ],
)
def test_a_model_that_cannot_be_copied_runs_in_the_callers_process(model, name, cause):
    model.TARGET = 5.0
    problem = getattr(model, name)()
    with pytest.warns(UserWarning, match=f"in this process alone.*{cause}"):
        assert cost(problem, 2) == cost(problem, 1)


def test_an_exception_from_a_worker_has_the_callers_own_class(model):
    with pytest.raises(model.Refused, match=r"(?s)not here.*copied_model\.py"):
        cost(model.Failing(), 2)


def test_a_result_holds_the_callers_own_classes_and_leaves_them_as_they_were(model):
    method = model.Constant.__call__
    study = socpkit.study("regulator", None, "copied_means", steps=[2, 3], paths=64, n_jobs=2)
    assert model.Constant.__call__ is method
    assert b"copied_model" in pickle.dumps(study.solutions)  # pickle refuses a class that is only a copy
    assert np.isfinite(study.solutions[0].policy(0.5, [1.0, 1.0])).all()


def test_the_callers_own_pickles_are_left_as_they_were(model):
    before = cloudpickle.dumps(model.Stock())
    cost(model.Stock(), 2)
    assert cloudpickle.dumps(model.Stock()) == before
    assert not cloudpickle.list_registry_pickle_by_value()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_see_a_change(model):
    model.TARGET = 5.0
    with joblib.parallel_config(backend="multiprocessing"):
        assert cost(model.Stock(), 2) == cost(model.Stock(), 1)


ON_A_CLUSTER = """
import json, os

import copied_model, joblib, socpkit
from distributed import Client, LocalCluster


def cost(n_jobs):
    return socpkit.evaluate(copied_model.Stock(), lambda t, y: -y, steps=2, paths=20_000, n_jobs=n_jobs).cost


if __name__ == "__main__":
    costs = []
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=os.environ["PROCESSES"] == "True",
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=dict(dashboard_address="127.0.0.1:0"),
        local_directory=os.getcwd(),
    )
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        for copied_model.TARGET in (3.0, 4.0):
            costs.append([cost(2), cost(1)])
    print(json.dumps(costs))
"""


@pytest.mark.slow
@pytest.mark.parametrize("processes", [True, False])
def test_a_dask_cluster_sees_each_change(tmp_path, processes):
    write_modules(tmp_path)
    first, second = run_script(tmp_path, ON_A_CLUSTER, PROCESSES=str(processes))
    assert first[0] == first[1] != second[0] == second[1]
