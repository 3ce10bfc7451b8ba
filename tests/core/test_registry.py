import copy
import shutil
import sys

import pytest

import socpkit
from socpkit import OptionError, RegistryError
from socpkit._core import registry as _registry

MEAN = """
import socpkit

class Mean(socpkit.Regression):
    def __init__(self, shift=0):
        self.shift = shift

    def fit(self, states, targets):
        return lambda y: 0 * y[:, :1] + targets.mean(axis=0)
"""


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", copy.deepcopy(_registry._registered))


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Lay out a package as pip would, with one module of its own name and one estimator."""
    packages = []

    def install(package, name, source=MEAN):
        record = tmp_path / package / f"{package}-1.0.dist-info"
        record.mkdir(parents=True)
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1.0\n")
        (record / "entry_points.txt").write_text(f"[socpkit.regressors]\n{name} = {package}:Mean\n")
        (record.parent / f"{package}.py").write_text(source)
        monkeypatch.syspath_prepend(record.parent)
        packages.append(package)

    yield install
    for package in packages:
        sys.modules.pop(package, None)


def regression(name):
    return type(name, (socpkit.Regression,), {"fit": lambda self, states, targets: None})


def test_a_plugin_is_listed_without_import_and_imported_when_asked_for(install):
    install("acme", "mean")
    names = socpkit.available("regressors")
    assert {"mean", "grid"} <= set(names)
    assert names == sorted(names)
    assert "mean" not in socpkit.available("solvers")
    assert "acme" in _registry.describe("regressors", "mean")
    socpkit.create("regressors", "grid")
    assert "acme" not in sys.modules
    estimator = socpkit.create("regressors", "mean", shift=2)
    assert (type(estimator), estimator.shift) == (sys.modules["acme"].Mean, 2)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import a_missing_dependency", "a_missing_dependency"),
        ("def (", "SyntaxError"),
        ("", "AttributeError"),
        ("class Mean: pass", "must subclass ConditionalExpectation"),
        ("from socpkit.solvers import QuasiNewton as Mean", "must subclass ConditionalExpectation"),
    ],
)
def test_a_broken_plugin_fails_only_when_asked_for_and_names_its_package(install, source, cause):
    install("shaky", "broken", source)
    install("acme", "mean")
    assert "broken" in socpkit.available("regressors")
    assert socpkit.create("regressors", "mean").shift == 0
    with pytest.raises(RegistryError, match=rf"'broken'.*package shaky.*{cause}"):
        socpkit.solve("wang_liu_2", regressor="broken")


def test_a_clash_of_two_packages_names_both(install):
    install("acme", "mean")
    install("rival", "mean")
    assert socpkit.available("regressors").count("mean") == 1
    with pytest.raises(RegistryError, match="claimed by both") as caught:
        socpkit.create("regressors", "mean")
    assert "package acme" in str(caught.value)
    assert "package rival" in str(caught.value)


@pytest.mark.parametrize("source", [MEAN, "raise ImportError"])
def test_a_plugin_cannot_take_a_built_in_name(install, source):
    install("acme", "grid", source)
    with pytest.raises(RegistryError, match=r"both socpkit\..*Grid and the package acme"):
        socpkit.create("regressors", "grid")


def test_a_class_may_have_both_an_entry_point_and_the_decorator(install):
    install("acme", "mean", MEAN + "socpkit.register('mean')(Mean)")
    assert [type(socpkit.create("regressors", "mean")).__name__ for _ in range(2)] == ["Mean", "Mean"]


def test_a_clash_of_two_registered_classes_names_both_and_keeps_the_first():
    first = socpkit.register("mine")(regression("First"))
    with pytest.raises(RegistryError, match=r"both .*First and .*Second"):
        socpkit.register("mine")(regression("Second"))
    assert type(socpkit.create("regressors", "mine")) is first


def test_a_class_that_is_defined_again_replaces_itself():
    socpkit.register("mine")(regression("Mine"))
    again = socpkit.register("mine")(regression("Mine"))
    assert type(socpkit.create("regressors", "mine")) is again


def test_register_refuses_what_is_no_component_or_has_no_name():
    with pytest.raises(RegistryError, match="Only a subclass"):
        socpkit.register("mine")(dict)
    with pytest.raises(RegistryError, match="needs a name"):
        socpkit.register(regression("Mine"))


@pytest.mark.parametrize(
    ("kind", "typed", "meant"),
    [
        ("problems", "mertn", "merton"),
        ("regressors", "Voronoy", "voronoi"),
        ("solvers", "quasi-newton", "quasi_newton"),
        ("regressors", "runing_mean", "running_mean"),
    ],
)
def test_a_mistyped_name_gets_the_nearest(install, kind, typed, meant):
    install("acme", "running_mean")
    with pytest.raises(RegistryError, match=f"Did you mean '{meant}'"):
        socpkit.create(kind, typed)
    assert "acme" not in sys.modules


def test_a_mistyped_kind_or_option_gets_the_nearest():
    with pytest.raises(OptionError, match="Did you mean 'solvers'"):
        socpkit.available("solver")
    with pytest.raises(OptionError, match="Did you mean 'degree'"):
        socpkit.create("regressors", "polynomial", degre=2)


@pytest.mark.parametrize("text", [b"[console_scripts]\nno equals sign\n", b"[console_scripts]\nx = \xff\n"])
def test_another_packages_broken_entry_points_are_not_our_concern(text, install, tmp_path):
    install("sound", "mean")
    install("broken", "other")
    (tmp_path / "broken" / "broken-1.0.dist-info" / "entry_points.txt").write_bytes(text)
    assert {"grid", "mean"} <= set(socpkit.available("regressors"))


def test_a_plugins_broken_entry_points_are_named_and_harm_no_other(install, tmp_path):
    install("broken", "other")
    (tmp_path / "broken" / "broken-1.0.dist-info" / "entry_points.txt").write_text("[socpkit.regressors]\nother\n")
    with pytest.warns(UserWarning, match="entry points of broken"):
        assert isinstance(socpkit.create("regressors", "grid"), socpkit.regressors.Grid)


def test_a_package_that_is_on_the_path_twice_does_not_clash_with_itself(install, tmp_path, monkeypatch):
    install("twice", "mean")
    monkeypatch.syspath_prepend(shutil.copytree(tmp_path / "twice", tmp_path / "again"))
    assert socpkit.create("regressors", "mean", shift=2).shift == 2


def test_a_name_that_only_this_process_knows_serves_its_workers():
    @socpkit.register("flat")
    class Flat(socpkit.Regression):
        def fit(self, states, targets):
            return lambda y: 0 * y[:, :1] + targets.mean(axis=0)

    one, two = (socpkit.study("wang_liu_3", regressor="flat", steps=[2, 3], paths=16, n_jobs=jobs) for jobs in (1, 2))
    assert [(each.regressor, each.cost) for each in two.solutions] == [("flat", each.cost) for each in one.solutions]
