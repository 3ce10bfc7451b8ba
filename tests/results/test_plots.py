import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from oracles import Steered

import socpkit

SMALL = {"steps": 4, "paths": 40}


class Brake(Steered):
    """The best control is -0.75, so the state is normal with mean 1 - 0.75 t and deviation 0.3 √t."""

    constraint_upper = 0.25
    control_lower = -1.0

    def terminal_constraint(self, y):
        return y


class Named(Brake):
    initial_state = (1.0, 1.0)
    control_dim = 2
    state_names = (r"$\nonsense$", "_hidden")
    control_names = ("$ in, $ out", "_private")
    constraint_names = ("$a^^b$", "50% & more")


@pytest.fixture(autouse=True)
def no_screen(monkeypatch):
    plt.switch_backend("agg")
    for owner in (plt, plt.Figure):
        monkeypatch.setattr(owner, "show", lambda *_, **__: pytest.fail("show was called"))
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def results():
    return {
        4: socpkit.solve(Brake, steps=4, paths=1000),
        1: socpkit.study("wang_liu_2", steps=[4, 8, 16], paths=200),
        2: socpkit.sweep(Brake, "constraint_upper", [0.75, -1, 0.25], **SMALL),
    }


def texts(axes):
    return {text.get_text() for ax in np.ravel(axes) for text in ax.findobj(Text)}


def edges(band, time):
    x, y = band.get_paths()[0].vertices.T
    return y[x == time].min(), y[x == time].max()


@pytest.mark.parametrize("count", [1, 2, 4])
def test_plots_accept_and_return_axes(count, results):
    figure, axes = plt.subplots(count)
    assert results[count].plot(axes) is axes
    assert plt.get_fignums() == [figure.number]
    assert all(ax.lines for ax in np.ravel(axes))

    made = np.ravel(results[count].plot())
    assert len(made) == count
    assert made[0].figure is plt.gcf() is not figure

    with pytest.raises(socpkit.OptionError, match=f"needs {count} matplotlib axes"):
        results[count].plot(plt.subplots(3)[1])


def test_a_schedule(results):
    control, states, constraints, history = results[4].plot().ravel()
    assert control.lines[0].get_xydata() == pytest.approx(np.c_[np.linspace(0, 1, 5), np.full(5, -0.75)])
    assert control.lines[0].get_drawstyle() == "steps-post"
    assert states.lines[0].get_ydata() == pytest.approx(1 - 0.75 * np.linspace(0, 1, 5), abs=0.05)
    for band, quantile in zip(states.collections, (1.645, 0.674), strict=True):
        assert edges(band, 1) == pytest.approx((0.25 - 0.3 * quantile, 0.25 + 0.3 * quantile), abs=0.08)
    assert "at 0.25, multiplier 0.75" in texts(constraints)
    assert "converged" in history.get_title("left")


def test_a_policy_is_drawn_from_a_file_without_its_problem(tmp_path):
    socpkit.solve("regulator", steps=4, paths=400).save(tmp_path / "p.npz")
    axes = socpkit.load(tmp_path / "p.npz").plot()
    first, second = axes[0, 0].lines
    assert first.get_ydata() == pytest.approx(np.full(5, 3 / 1.01), abs=0.3)
    assert first.get_linestyle() != second.get_linestyle()  # they coincide
    assert "No constraints" in texts(axes)


def test_many_components_are_cut_short_and_say_so():
    axes = socpkit.solve(socpkit.create("problems", "wang_liu_1", dim=13), steps=2, paths=60).plot()
    assert len(axes[0, 0].lines) == 8
    assert "the first 8 of 13" in axes[0, 0].get_title("left")
    assert "the tightest 12 of 13" in axes[1, 0].get_title("left")


def test_an_iterate_can_be_drawn():
    iterates = []
    socpkit.solve(Brake, callback=iterates.append, **SMALL)
    assert "No paths were kept" in texts(iterates[0].plot())


def test_a_study_is_log_log_with_a_guide_of_its_order(results):
    ax = results[1].plot()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    for line in (ax.lines[0], ax.lines[-1]):
        assert np.polyfit(*np.log(line.get_xydata().T), 1)[0] == pytest.approx(-2, abs=0.2)
    assert "slope of order 2" in texts(ax)


def test_a_sweep_is_drawn_in_order_and_marks_what_is_infeasible(results):
    cost, multiplier = results[2].plot()
    np.testing.assert_allclose(cost.lines[0].get_xydata(), [[-1, np.nan], [0.25, 9 / 32], [0.75, 1 / 32]], atol=1e-6)
    np.testing.assert_allclose(multiplier.lines[0].get_ydata(), [np.nan, 0.75, 0.25], atol=1e-5)
    assert multiplier.get_ylabel() == "multiplier"
    assert list(cost.lines[1].get_xdata()) == [-1, -1]
    assert "infeasible" in texts(cost)


def test_names_stay_text():
    solution, sweep = socpkit.solve(Named, **SMALL), socpkit.sweep(Named, "initial_state", [[1, 1], [1, 0.5]], **SMALL)
    for result, names in (
        (solution, Named.state_names + Named.control_names + Named.constraint_names),
        (sweep, (*Named.constraint_names, "[1, 0.5]")),
    ):
        picture = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            result.plot().flat[0].figure.savefig(picture, format="svg")
        for name in names:
            assert f">{name.replace('&', '&amp;')}</text>" in picture.getvalue()


def test_without_matplotlib_the_error_names_the_extra(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        results[4].plot()
