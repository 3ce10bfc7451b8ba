"""Frames, maps and `covers`, on a problem whose policy and value are known."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import socpkit
from socpkit import OptionError


class Sale(socpkit.DiscreteTimeProblem):
    """Up to one unit can be sold at each stage, and all must go. The price falls by 1 a stage, so it sells at once."""

    horizon = 3
    state_names = ("stock", "bonus")
    control_names = ("sold",)
    initial_state = (2.0, stats.uniform(0, 1))
    state_space = (socpkit.Interval(0, 3), None)
    terminal_space = (socpkit.Interval(0, 0), None)
    control_lower = 0.0
    control_upper = 1.0

    def transition(self, t, y, u, shock):
        return np.column_stack([y[:, 0] - u[:, 0], y[:, 1]])

    def stage_cost(self, t, y, u, shock):
        return -(10 - t + y[:, 1]) * u[:, 0]


def exact_value(t, stock, bonus):
    sales = np.clip(stock - np.arange(3 - t)[:, None], 0, 1)
    return np.where(stock <= 3 - t, -((10 - np.arange(t, 3)[:, None] + bonus) * sales).sum(axis=0), np.inf)


class Twins(socpkit.Problem):
    """Both states have the same noise and the same control, so they never differ."""

    horizon = 1.0
    initial_state = (0.0, 0.0)
    noise_dim = 1
    control_dim = 3
    feedback = True

    def drift(self, t, y, u):
        return u[:, [0, 0]]

    def diffusion(self, t, y, u):
        return np.ones((len(y), 2, 1))

    def running_cost(self, t, y, u):
        return (y**2).sum(axis=1) + (u**2).sum(axis=1)


@pytest.fixture(scope="module")
def sale():
    return socpkit.solve(Sale())


@pytest.fixture(scope="module")
def twins():
    return socpkit.solve(Twins(), regressor="polynomial", steps=4, paths=512)


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_a_frame_has_every_combination_with_its_control_and_value(sale):
    frame = sale.to_frame([0, 1], {"bonus": [0.2, 0.6], "stock": [0.5, 1.5, 2.5]})
    assert list(frame)[:5] == ["t", "stock", "bonus", "sold", "value"] and len(frame) == 12
    for t, rows in frame.groupby("t"):
        is_allowed = rows.stock <= 3 - t
        assert rows.value.to_numpy() == pytest.approx(exact_value(t, rows.stock.to_numpy(), rows.bonus.to_numpy()))
        assert rows.sold.to_numpy() == pytest.approx(np.minimum(rows.stock, 1).where(is_allowed), nan_ok=True)
        assert rows.covered.equals(is_allowed)
        worth = (10 - t - rows.stock // 1 + rows.bonus)[is_allowed]
        assert rows.marginal_value_stock[is_allowed].to_numpy() == pytest.approx(worth)


def test_a_frame_takes_states_row_by_row_or_chooses_its_own(sale):
    rows = pd.DataFrame({"bonus": [0.1, 0.9], "stock": [1.0, 0.25]})
    assert sale.to_frame(2, rows)[["stock", "bonus", "sold"]].to_numpy() == pytest.approx(
        np.array([[1, 0.1, 1], [0.25, 0.9, 0.25]])
    )
    assert sale.to_frame(0, {"stock": 1}).bonus.item() == pytest.approx(0.5, abs=0.1)
    whole = sale.to_frame()
    assert len(whole) == 3 * 11 * 11 and (whole.stock.min(), whole.stock.max()) == (0, 3)


def test_a_schedules_frame_is_its_csv_file(tmp_path):
    solution = socpkit.solve("wang_liu_2", steps=4, paths=64)
    solution.to_csv(tmp_path / "plan.csv")
    pd.testing.assert_frame_equal(solution.to_frame(), pd.read_csv(tmp_path / "plan.csv"))
    assert solution.covers(0, socpkit.create("problems", "wang_liu_2").initial_state).all()
    assert not solution.covers(0.5, np.full(len(solution.state_names), 1e3)).any()


def test_an_evaluation_and_a_sweep_become_frames():
    evaluation = socpkit.evaluate(Sale(), lambda t, y: 1.0, paths=100)
    assert evaluation.to_frame().loc["cost"].tolist() == [evaluation.cost, evaluation.cost_error]
    swept = socpkit.sweep("wang_liu_3", "delta", [1.0, 1.1], steps=4, paths=64)
    frame = swept.to_frame()
    assert frame.delta.tolist() == [1.0, 1.1] and np.array_equal(frame.iloc[:, -2], swept.multipliers[:, 0])


def test_a_curve_and_a_map_hold_the_right_numbers(sale):
    (line,) = sale.plot_policy(1, x="stock").lines
    stock = line.get_xdata()
    assert line.get_ydata() == pytest.approx(np.where(stock <= 2, np.minimum(stock, 1), np.nan), nan_ok=True)

    stock = np.array([0.5, 1.0, 1.5])
    at = {"stock": stock, "bonus": [0.2, 0.6]}
    ax = sale.plot_value(1, x="bonus", y="stock", at=at)
    expected = np.column_stack([exact_value(1, stock, bonus) for bonus in at["bonus"]])
    assert np.asarray(ax.collections[0].get_array()) == pytest.approx(expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("bonus", "stock")


@pytest.mark.parametrize("axes", [("t", "stock"), ("stock", "t")])
def test_the_time_may_be_on_either_axis(sale, axes):
    ax = sale.plot_marginal_value(None, *axes, at={"stock": [0.5, 1.5], "bonus": 0.5})
    by_stock_and_time = np.array([[10.5, 9.5, 8.5], [9.5, 8.5, np.nan]])
    expected = by_stock_and_time if axes[0] == "t" else by_stock_and_time.T
    assert ax.collections[0].get_array().filled(np.nan) == pytest.approx(expected, nan_ok=True)
    assert ax.get_title("left") == "Marginal value, with bonus = 0.5"


def test_states_that_never_occur_together_are_not_covered(twins, tmp_path):
    twins.save(tmp_path / "twins.npz")
    for solution in (twins, socpkit.load(tmp_path / "twins.npz")):
        assert solution.covers(0.75, [[1, 1], [-1, -1], [1, -1], [9, 9]]).tolist() == [True, True, False, False]
    new_paths = socpkit.simulate(Twins(), twins).states
    assert (
        np.mean([twins.covers(t, states).mean() for t, states in zip(twins.times[:-1], new_paths, strict=False)]) > 0.99
    )


def test_each_control_gets_a_panel_in_which_the_unfitted_states_are_hatched(twins):
    axes = twins.plot_policy(0.75)
    axes[0].figure.canvas.draw()
    assert len(axes) == 3 and all(ax.collections[1].get_hatch() for ax in axes)
    assert twins.plot_policy(0.75, x="y[0]", control="u[1]").get_ylabel() == "u[1]"


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda sale: sale.plot_policy(0, x="level"), r"unknown state 'level'. Use one of \['stock', 'bonus'\]"),
        (lambda sale: sale.plot_policy(0, control="buy"), "unknown control 'buy'"),
        (lambda sale: sale.plot_value(0, "stock", "stock"), "both 'stock'"),
        (lambda sale: sale.plot_value(0, "t"), "leave t out"),
        (lambda sale: sale.plot_value(0, "stock", at={"bonus": [0, 1]}), "on no axis"),
        (lambda sale: sale.plot_value(7), "t"),
        (lambda sale: sale.to_frame(0, {"level": [1]}), "unknown state 'level'"),
        (lambda sale: sale.to_frame(0, {"stock": ["many"]}), "finite number"),
        (lambda sale: sale.to_frame(0, pd.DataFrame({"a": [1], "b": [2]})), "unknown state 'a'"),
        (lambda sale: sale.covers(0, {"stock": 1, "bonsu": 0}), "'bonus' is missing"),
    ],
)
def test_an_unknown_name_or_a_bad_view_is_refused_before_a_figure_is_made(sale, use, message):
    with pytest.raises(OptionError, match=message):
        use(sale)
    assert not plt.get_fignums()
