import pytest

import socpkit


@pytest.fixture(scope="module", params=["auto", "numpy"])
def each_engine(request):
    """Runs a module's tests twice: as they are, and with the NumPy engine as the default."""
    with pytest.MonkeyPatch.context() as patch:
        for function in (socpkit.solve, socpkit.simulate, socpkit.evaluate):
            patch.setitem(function.__kwdefaults__, "engine", request.param)
        yield request.param
