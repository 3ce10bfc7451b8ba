"""The panels of path constraints and tails."""

import io

import attrs
import numpy as np
import pytest
from matplotlib import pyplot as plt
from oracles import Steered
from scipy import stats

import socpkit
from socpkit._results.risk import AlongPath, Tail
from socpkit.measures import CVaR, Entropic, Probability, Quantile
from socpkit.problems._settings import Bounds

SCORES = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)


class Floored(Steered):
    """The mean falls evenly to its floor, with a mass of -0.5 at the end. The cost is normal, about 0.625."""

    path_lower, path_names = 0.5, [r"$\level$"]
    cost_measure = CVaR(0.1)

    def terminal_cost(self, y):
        return y

    def path_constraint(self, t, y, u):
        return y


@pytest.fixture(autouse=True)
def no_screen():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def solution(tmp_path_factory):
    socpkit.solve(Floored, steps=4, paths=2000).save(file := tmp_path_factory.mktemp("plots") / "s.npz")
    return socpkit.load(file)


def twins(ax):
    return [other for other in ax.get_shared_x_axes().get_siblings(ax) if other is not ax]


def shaded(ax):
    """The share of the paths, and the ends of what is shaded."""
    whole, shade = (patch.get_data() for patch in ax.patches)
    return shade.values @ (np.diff(shade.edges) / np.diff(whole.edges)) / 100, shade.edges[0], shade.edges[-1]


def test_a_loaded_solution_shows_its_path_constraint_and_its_tail(solution):
    axes = solution.plot()
    (path, tail), times = axes[2], np.linspace(0, 1, 5)
    assert axes.shape == (3, 2)
    curve, bound = path.lines
    assert curve.get_xydata() == pytest.approx(np.c_[times, 1 - times / 2], abs=1e-4)
    assert bound.get_ydata() == [0.5, 0.5] and path.get_title("left") == r"$\level$ >= 0.5"
    (twin,) = twins(path)
    assert np.array(twin.collections[0].get_segments()) == pytest.approx(np.array([[[1, 0], [1, -0.5]]]), abs=1e-3)

    threshold, (name, value) = stats.norm.ppf(0.9, 0.625, 0.3), tail.get_title("left").split(" = ")
    assert shaded(tail)[:2] == pytest.approx((0.1, threshold), abs=0.03)
    assert tail.lines[0].get_xdata()[0] == shaded(tail)[1]
    assert (name, float(value)) == ("CVaR(tail=0.1)", pytest.approx(0.625 + 3 * stats.norm.pdf(1.28155), abs=0.01))
    path.figure.savefig(io.BytesIO(), dpi=20)  # the name is not read as mathematics


def test_four_axes_still_do_and_show_the_path_constraint_at_its_worst(solution):
    figure, axes = plt.subplots(2, 2)
    assert solution.plot(axes) is axes and len(figure.axes) == 4
    assert [text.get_text() for text in axes[1, 0].texts] == ["at 0.5, multiplier -0.5"]
    with pytest.raises(socpkit.OptionError, match=r"needs 4 .* With 6 it also shows"):
        solution.plot(plt.subplots(7)[1])


def test_an_odd_panel_fills_its_row_and_takes_a_second_solution(solution):
    plain = attrs.evolve(solution, tails=())
    axes = plain.plot(plain.plot())
    assert axes[2, 0] is axes[2, 1] and axes[2, 0].get_subplotspec().colspan == range(2)
    assert [len(twin.collections) for twin in twins(axes[2, 0])] == [2]


def test_each_tail_is_shaded_on_its_own_side_or_not_at_all(solution):
    low, tails = stats.norm.ppf(0.2), {Quantile(0.2): (0.2, 2), CVaR(0.8): (0.8, 1)}
    made = [Tail.of("x", measure, 0, SCORES) for measure in tails]
    made += [
        Tail.of("x", Entropic(1), 0.5, SCORES),
        Tail.of("x", Probability(), 0, 0 * SCORES - 1),
    ]
    *first, last = attrs.evolve(solution, path=None, measures=(), tails=tuple(made)).plot().ravel()[4:7]
    for ax, (share, end) in zip(first, tails.values(), strict=True):
        assert (shaded(ax)[0], shaded(ax)[end]) == pytest.approx((share, low), abs=0.002)
    assert (len(last.patches), len(last.lines), last.get_title("left")) == (1, 0, "Entropic(aversion=1) = 0.5")
    assert len(last.figure.axes) == 7  # outcomes that are all the same have no tail


def test_of_many_columns_the_tightest_are_shown_with_their_tails(solution):
    names, room = [f"c{at}" for at in range(30)], np.arange(30.0)[::-1]
    values, binds = solution.times[:, None] - room, np.outer(solution.times == 1, room == 0)
    path = AlongPath(Bounds(tuple(names), np.full(30, -1e6), np.ones(30)), values, 1.0 * binds, binds)
    tails = [Tail.of(name, CVaR(0.1), 0, SCORES) for name in ["cost", *(f"{c}, at t = 1" for c in names)]]
    axes = attrs.evolve(solution, path=path, measures=(), tails=tuple(tails)).plot().ravel()
    titles = [ax.get_title("left") for ax in axes[4:10]]
    assert titles[0].startswith("6 of 30 path constraints")
    assert [title.splitlines()[-1].split()[0] for title in titles] == names[-6:]
    assert [title.endswith("never binds") for title in titles] == [True] * 5 + [False]
    assert all(-10 < ax.get_ylim()[0] < 1 < ax.get_ylim()[1] for ax in axes[4:10])  # the far bound is left out
    assert [ax.get_xlabel().split(",")[0] for ax in axes[10:]] == ["cost", *names[-5:]]
