"""Pickle names each class by its module. Files of an earlier release must open wherever those classes have gone."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import socpkit
from socpkit._storage import foreign
from socpkit._storage.tags import CLASSES

FIXTURES = Path(__file__).parents[1] / "fixtures"
its_python = pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="a closure holds the bytecode of Python 3.11")


@pytest.fixture
def plugin(monkeypatch):
    monkeypatch.syspath_prepend(FIXTURES)
    return importlib.import_module("old_plugin")


@pytest.mark.parametrize("kind", ["task", "solution", "fit", "estimators", pytest.param("closure", marks=its_python)])
def test_a_policy_of_the_first_release_gives_what_it_gave_and_is_saved_again(kind, plugin, tmp_path):
    expected = json.loads((FIXTURES / "pickled_0_1_0" / "expected.json").read_text())[kind]
    socpkit.load(FIXTURES / "pickled_0_1_0" / f"{kind}.npz", allow_pickle=True).save(tmp_path / "a", allow_pickle=True)
    for file in (FIXTURES / "pickled_0_1_0" / f"{kind}.npz", tmp_path / "a"):
        assert socpkit.load(file, allow_pickle=True).policy(0.5, plugin.STATES) == pytest.approx(np.array(expected))


def test_a_policy_that_holds_its_task_does_not_take_the_callback_along(plugin, tmp_path):
    unpicklable = (each for each in ())
    solution = socpkit.solve("log_cost", plugin.Holder("task"), steps=3, paths=64, callback=lambda _: unpicklable)
    solution.save(tmp_path / "a", allow_pickle=True)
    loaded = socpkit.load(tmp_path / "a", allow_pickle=True)
    assert np.array_equal(loaded.policy(0.5, plugin.STATES), solution.policy(0.5, plugin.STATES))


def test_a_renamed_saved_class_is_found_under_its_released_name():
    only_the_class = b"csocpkit.regressors._veiled\nVeiled\n."  # pickle's opcodes GLOBAL and STOP
    assert foreign.unpickled("old.npz", np.frombuffer(only_the_class, dtype=np.uint8)) is CLASSES["veiled"]


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_polynomial", "Basis"),
        ("_polynomial", "Series"),
        ("_polynomial", "_BasisFit"),
        ("_polynomial", "_Design"),
        ("_local_linear", "_Design"),
        ("_cloud", "Cloud"),
        ("_cells", "CellDesign"),
        ("_regression", "_OnPaths"),
        ("_grid", "_OnGrid"),
    ],
)
def test_the_parts_of_a_prepared_estimator_are_found_under_their_released_names(module, name):
    only_the_class = f"csocpkit.regressors.{module}\n{name}\n.".encode()
    found = foreign.unpickled("old.npz", np.frombuffer(only_the_class, dtype=np.uint8))
    assert found.__module__.startswith("socpkit.regressors.")


@pytest.mark.parametrize("name", ["saver", "saver_numpy", "insurer"])
def test_a_policy_of_the_second_release_that_holds_its_task_gives_what_it_gave(name, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(FIXTURES)
    states = importlib.import_module("second_plugin").STATES
    old_file = FIXTURES / "pickled_ef9d523" / f"{name}.npz"
    expected = json.loads((old_file.parent / "expected.json").read_text())[name]
    socpkit.load(old_file, allow_pickle=True).save(tmp_path / "again", allow_pickle=True)
    for file in (old_file, tmp_path / "again"):
        assert socpkit.load(file, allow_pickle=True).policy(0.5, states) == pytest.approx(np.array(expected))
