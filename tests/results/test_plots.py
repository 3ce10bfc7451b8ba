import io
import pickle
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from oracles import Steered

import socpkit
from socpkit._results import plots
from socpkit.problems._settings import Bounds

SMALL = {"steps": 4, "paths": 40}
GRADED = np.array([0, 0.01, 0.1, 0.5, 0.9, 0.99, 1])
MESH = np.arange(1, 16) / 16
HEAT = np.exp(-GRADED[:, None]) * np.sin(np.pi * MESH)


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


def indexed(count):
    return [f"y[{at}]" for at in range(count)]


def draw_states(names, medians, times=GRADED, spread=0.0, ax=None):
    ax = ax or Figure().subplots()
    plots.states(ax, times, names, medians[..., None] + spread * np.arange(-2, 3))
    return ax


def draw_schedule(names, schedule, lower=-np.inf, upper=np.inf, times=GRADED):
    ax, ends = Figure().subplots(), np.broadcast_arrays(lower, upper, schedule[0])[:2]
    plots.control(ax, times, Bounds(tuple(names), *ends), schedule, None)
    return ax


def fields(ax):
    return [image for strip in ax.child_axes for image in strip.collections if image.colorbar]


def legends(ax):
    return [[text.get_text() for text in strip.legend_.texts] for strip in ax.child_axes if strip.legend_]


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


def test_many_components_make_a_field_and_many_constraints_are_cut_short():
    axes = socpkit.solve(socpkit.create("problems", "wang_liu_1", dim=13), steps=2, paths=60).plot()
    assert [fields(ax)[0].get_array().shape for ax in axes[0]] == [(13, 2), (13, 3)]
    assert "the tightest 12 of 13" in axes[1, 0].get_title("left")


def test_a_field_shows_the_median_around_each_time_and_point():
    points = MESH**2
    ax = draw_states([f"y({x})" for x in points], HEAT, spread=0.1)
    (image,) = fields(ax)
    corners = image.get_coordinates()
    np.testing.assert_allclose(image.get_array(), HEAT.T)
    np.testing.assert_allclose(corners[0, :, 0], [0, 0.005, 0.055, 0.3, 0.7, 0.945, 0.995, 1])
    np.testing.assert_allclose(corners[1:-1, 0, 1], (points[1:] + points[:-1]) / 2)
    assert image.get_clim() == pytest.approx((HEAT.min(), 1))
    assert "y(x)" in texts(ax)
    assert ax.get_title("left") == "States: median"


def test_a_schedule_as_a_field_holds_over_each_step_and_is_coloured_by_sign():
    ax = draw_schedule(indexed(15), HEAT[:-1] - 0.75, -1.0, 2.0)
    (image,) = fields(ax)
    np.testing.assert_allclose(image.get_coordinates()[0, :, 0], GRADED)
    assert image.norm(0) == 0.5
    assert "y[i]\nbounds: [-1, 2]" in texts(ax)


@pytest.mark.parametrize(
    ("names", "sizes", "rows"),
    [
        (indexed(15), np.sin(2 * np.pi * MESH) + 1e-6, [15]),
        (indexed(15), MESH > 0.7, [15]),
        (indexed(15), 0 * MESH, [15]),
        (indexed(100), np.exp(-(np.linspace(-10, 10, 100) ** 2)), [100]),
        (indexed(20), np.repeat([0.01, 1e6], 10), [10, 10]),
        (indexed(16), np.r_[1e6, MESH], [15]),
        (["wealth", *indexed(15)], np.ones(16), [15]),
        ([f"y({x})" for x in MESH], np.logspace(0, -9, 15), [15]),
        ([f"T[{i}, {j}]" for i in range(3) for j in range(3)], np.ones(9), [9]),
        (indexed(8), np.ones(8), []),
        (indexed(20), np.logspace(-3, 6, 20), []),
        (indexed(20), np.tile([0.01, 1e6], 10), []),
        (indexed(60), 10 ** np.random.default_rng(0).uniform(-3, 6, 60), []),
        (list("abcdefghij"), np.ones(10), []),
    ],
)
def test_only_many_quantities_of_one_kind_make_a_field(names, sizes, rows):
    ax = draw_states(names, np.outer(1 + GRADED, sizes))
    assert [len(image.get_array()) for image in fields(ax)] == rows
    assert (f"the first 8 of {len(names)}" in ax.get_title("left")) == (not rows and len(names) > 8)


@pytest.mark.parametrize(
    ("levels", "moves", "groups"),
    [
        ([0.01, 1e6, 0.02], [0.01, 1e6, 0.01], [["a", "c"], ["b"]]),
        ([300, 0, 1], [0.1, 300, 200], [["a"], ["b", "c"]]),
        ([0.01, 1e6, 2e6], [0, 0, 0], [["a"], ["b", "c"]]),
        ([1, 2, 1e-17], [1, 0, 1e-17], []),
    ],
)
def test_states_of_like_size_share_a_scale(levels, moves, groups):
    ax = draw_states("abc", levels + np.outer(GRADED, moves))
    assert legends(ax) == groups
    assert len(ax.lines) == (0 if groups else 3)


def test_each_control_is_drawn_with_its_own_bounds():
    ax = draw_schedule("abc", np.outer(GRADED[1:], [0.02, 1e6, 0.03]), 0.0, [0.02, 1e6, 0.03])
    small, large = ax.child_axes
    first, second, *bounds = small.lines
    marked = {line.get_ydata()[0]: line.get_color() for line in bounds}
    assert marked == {0: "0.4", 0.02: first.get_color(), 0.03: second.get_color()}
    assert [line.get_ydata()[0] for line in large.lines[1:]] == [0, 1e6]
    np.testing.assert_allclose(first.get_xydata(), np.c_[GRADED, 0.02 * np.r_[GRADED[1:], 1]])


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_strips_and_colour_bars_stay_inside_their_panel_and_apart(layout):
    figure = Figure(figsize=(5, 3.4), layout=layout)
    names = [r"$\nonsense$", *(rf"$\nonsense_{at}$" for at in range(15))]
    ax = draw_states(names, np.c_[1e6 * GRADED, HEAT], ax=figure.subplots())
    ax.set_xlim(0, 0.5)
    figure.draw_without_rendering()
    curves, field, bar = ax.child_axes
    assert figure.axes == [ax]
    assert curves.get_xlim() == field.get_xlim() == (0, 0.5)
    for box in (curves.bbox, field.bbox, curves.legend_.get_window_extent(), bar.get_tightbbox()):
        assert all(ax.bbox.padded(1).contains(*corner) for corner in box.corners())
    assert field.bbox.y1 <= bar.xaxis.get_tightbbox().y0 < bar.bbox.y1 <= curves.bbox.y0


def test_a_second_plot_is_drawn_on_the_scales_of_the_first():
    names, medians = ["stock", *indexed(15)], np.c_[1e6 * GRADED, HEAT]
    ax = pickle.loads(pickle.dumps(draw_states(names, medians)))
    curves, _, bar = draw_states(names, 2 * medians, ax=ax).child_axes
    assert [line.get_ydata()[-1] for line in curves.lines] == [1e6, 2e6]
    assert bar.get_xlim()[1] == pytest.approx(2)

    ax = Figure().subplots()
    ax.plot([0, 1], [0, 1e6])
    assert len(draw_states("ab", medians[:, :2], ax=ax).lines) == 3


def test_a_field_of_very_many_steps_shows_means_over_time_and_keeps_its_graded_ends():
    times = (1 - np.cos(np.linspace(0, np.pi, 8761))) / 2
    schedule = np.random.default_rng(0).uniform(size=(8760, 15))
    (image,) = fields(draw_schedule(indexed(15), schedule, times=times))
    widths = np.diff(image.get_coordinates()[0, :, 0])
    assert len(widths) <= 500
    assert widths[0] < 1e-4
    np.testing.assert_allclose(image.get_array().data @ widths, np.diff(times) @ schedule)


def test_a_band_of_very_many_steps_keeps_its_peaks():
    times, medians = np.linspace(0, 1, 8761) ** 2, np.zeros((8761, 1))
    medians[4001] = 5
    ax = draw_states("y", medians, times, spread=1.0)
    outline = ax.collections[0].get_paths()[0].vertices
    assert len(outline) < 1100
    assert outline[outline[:, 1].argmax()] == pytest.approx((times[4001], 7), abs=0.003)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[times, medians])


def test_values_that_are_not_finite_are_left_out():
    medians = np.c_[1e6 * GRADED, HEAT]
    medians[-2:] = [[np.inf], [np.nan]]
    ax = draw_states(["stock", *indexed(15)], medians)
    assert fields(ax)[0].get_array().mask.sum() == 2 * 15
    assert ax.child_axes[0].get_ylim()[1] < 1.1e6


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
