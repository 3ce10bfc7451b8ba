import copy
import sys
from types import ModuleType

import pytest

import socpkit
from socpkit._core import registry


def set_default_engine(patch, engine):
    for function in (socpkit.solve, socpkit.simulate, socpkit.evaluate):
        patch.setitem(function.__kwdefaults__, "engine", engine)


@pytest.fixture(scope="module", params=["auto", "numpy"])
def each_engine(request):
    """Runs a module's tests twice: as they are, and with the NumPy engine as the default."""
    with pytest.MonkeyPatch.context() as patch:
        set_default_engine(patch, request.param)
        yield request.param


@pytest.fixture(autouse=True)
def usual_engine(request):
    """Keeps `each_engine`, which lasts until its module ends, from reaching the tests that do not ask for it."""
    with pytest.MonkeyPatch.context() as patch:
        if "each_engine" not in request.fixturenames:
            set_default_engine(patch, "auto")
        yield


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """Give the globals of a reader of the manual, who works in an empty folder and may register classes."""
    import matplotlib.pyplot as plt  # slow to import, and few tests need it

    module = ModuleType("reader")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setitem(sys.modules, "reader", module)  # dataclasses look their module up
    monkeypatch.setattr(registry, "_registered", copy.deepcopy(registry._registered))
    plt.switch_backend("agg")
    yield vars(module)
    plt.close("all")
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)
