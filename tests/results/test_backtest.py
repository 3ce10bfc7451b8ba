import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import socpkit
from benchmarks._histories import HistoryBattery, Market
from socpkit import DiscreteTimeProblem, ProblemError, Scenarios
from socpkit.measures import CVaR

PRICES = Market.of().days(40, seed=0)
DATES = pd.date_range("2025-01-01", periods=40)
DAYS = Scenarios(pd.DataFrame(PRICES, DATES)).seen_as("price")


def threshold(t, y):
    return np.where(y[:, 1] < 45, 3.0, -0.7)


class Valued(HistoryBattery):
    discount = socpkit.Discount(factor=0.99)
    constraint_names = ("charged",)
    constraint_upper = 10.0

    def terminal_cost(self, y):
        return -30 * y[:, 0]

    def stage_constraint(self, t, y, u, shock):
        return np.maximum(u, 0)


def plain_loop(prices, rule):
    """Return the discounted cash flows `(25, days)` of `Valued`, and what it charges on each day."""
    flows = np.zeros((25, len(prices)))
    charged = np.zeros(len(prices))
    for day, hours in enumerate(prices):
        level = 0.0
        for hour, price in enumerate(hours):
            charge = np.clip(np.ravel(rule(hour, np.array([[level, price]])))[0], max(-1, -level), min(1, 4 - level))
            flows[hour, day] = 0.99**hour * price * (charge / 0.92 if charge > 0 else charge * 0.92)
            charged[day] += max(charge, 0)
            level += charge
        flows[24, day] = -30 * level * 0.99**24
    return flows, charged


@pytest.mark.parametrize("engine", ["auto", "numpy"])
@pytest.mark.parametrize("own_shock", [DAYS[:10], stats.norm(50, 10), None])
def test_it_agrees_with_a_plain_loop_whatever_the_problems_own_shock(engine, own_shock):
    result = socpkit.backtest(Valued(own_shock), threshold, DAYS, engine=engine)
    flows, charged = plain_loop(PRICES, threshold)
    assert result.simulation.step_costs == pytest.approx(flows[:-1], abs=1e-9)
    assert result.simulation.terminal_costs == pytest.approx(flows[-1], abs=1e-9)
    assert result.costs == pytest.approx(flows.sum(axis=0), abs=1e-9)
    assert (result.cost, result.cost_error) == pytest.approx((flows.sum(axis=0).mean(), stats.sem(flows.sum(axis=0))))
    assert (result.constraint[0], result.constraint_error[0]) == pytest.approx((charged.mean(), stats.sem(charged)))
    assert result.to_frame().to_dict("list") == {"cost": list(result.costs), "charged": pytest.approx(charged)}


def test_a_solution_of_a_model_is_replayed_as_its_policy_would_act():
    solution = socpkit.solve(Valued(stats.norm(50, 10)))
    wild = PRICES[:3].copy()
    wild[1, 5] = 5000
    result = socpkit.backtest(Valued(stats.norm(50, 10)), solution, Scenarios(wild).seen_as("price"))
    assert result.costs == pytest.approx(plain_loop(wild, solution.policy)[0].sum(axis=0), abs=1e-8)
    assert not result.covered[5, 1] and not result.fitted.any() and "not fitted near" in str(result)


def test_no_decision_depends_on_a_later_price():
    solution = socpkit.solve(HistoryBattery(DAYS))
    changed = PRICES.copy()
    changed[:, 12:] = PRICES[::-1, 12:]
    before, after = (
        socpkit.backtest(HistoryBattery(DAYS), solution, Scenarios(prices).seen_as("price"))
        for prices in (PRICES, changed)
    )
    assert np.array_equal(before.simulation.controls[:12], after.simulation.controls[:12])
    assert not np.array_equal(before.simulation.controls, after.simulation.controls)
    assert "fitted to 40 of them" in str(before) and "fitted to" not in str(after)


def test_the_frames_and_the_report_keep_the_labels():
    result = socpkit.backtest(Valued(None), threshold, DAYS)
    tidy = result.simulation.to_frame()
    assert list(tidy) == ["history", "t", "level", "price", "charge", "cost", "alive"]
    assert tidy.query("t < 24").pivot(index="history", columns="t", values="price").to_numpy() == pytest.approx(PRICES)
    assert tidy.groupby("history")["cost"].sum().to_numpy() == pytest.approx(result.costs)
    assert result.to_frame().index.equals(DATES) and tidy.query("t == 24")["charge"].isna().all()
    assert f"dearest is {DATES[result.costs.argmax()]:%Y-%m-%d}." in str(result)
    assert "<td>charged</td>" in result._repr_html_() and "<td>cost, in all</td>" in result.simulation._repr_html_()


def test_the_cost_is_the_problems_own_measure():
    result = socpkit.backtest(type("Averse", (Valued,), {"cost_measure": CVaR(0.25)})(None), threshold, DAYS)
    assert result.cost == pytest.approx(np.sort(result.costs)[-10:].mean())


class Sale(DiscreteTimeProblem):
    horizon = 3
    initial_state = 0.0
    state_names = ("cost",)
    control_space = socpkit.Choice([0, 1])

    def transition(self, t, y, u, shock):
        return shock

    def stage_cost(self, t, y, u, shock):
        return 1 - u * y

    def terminal_cost(self, y):
        return 100

    def ends(self, t, y, u, shock):
        return u == 1


@pytest.mark.parametrize("horizon", [3, np.inf])
def test_a_path_that_has_ended_pays_nothing_more(horizon):
    settings = {} if horizon == 3 else {"horizon": horizon, "terminal_cost": DiscreteTimeProblem.terminal_cost}
    offers = Scenarios([[7, 0, 0], [1, 8, 0], [1, 1, 1]]).seen_as("cost")
    run = socpkit.backtest(type("Sold", (Sale,), settings)(), lambda t, y: y > 5, offers).simulation
    assert run.step_costs.T.tolist() == [[-6, 0, 0], [1, -7, 0], [1, 1, 1]]
    assert run.alive.T.tolist() == [[True, False, False], [True, True, False], [True, True, True]]
    assert run.terminal_costs.tolist() == [0, 0, 100 if horizon == 3 else 0]
    assert run.to_frame()["cost_"].sum() == run.step_costs.sum() + run.terminal_costs.sum()


def test_a_problem_with_no_end_runs_for_as_long_as_one_history_lasts():
    settings = {"horizon": np.inf, "period": 24, "discount": socpkit.Discount(factor=0.99)}
    problem = type("Endless", (HistoryBattery,), settings)(stats.norm(50, 10))
    week = PRICES[:7].reshape(1, -1)
    result = socpkit.backtest(problem, threshold, Scenarios(week).seen_as("price"))
    run = result.simulation
    assert np.array_equal(run.states[:-1, 0, 1], week[0]) and result.cost_error == np.inf
    assert result.cost == pytest.approx(0.99 ** np.arange(168) @ (week[0] * problem.bought(run.controls.ravel())))


class Drifting(socpkit.Problem):
    horizon = 2.0
    initial_state = 1.0

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.5

    def running_cost(self, t, y, u):
        return u**2

    def terminal_cost(self, y):
        return y


@pytest.mark.usefixtures("each_engine")
def test_in_continuous_time_the_steps_costs_add_up_and_the_shocks_are_increments():
    schedule = socpkit.solve(Drifting(), steps=4)
    run = socpkit.simulate(Drifting(), schedule, paths=6)
    assert run.step_costs == pytest.approx(np.full((4, 6), 0.125), rel=1e-4) and run.alive.all()
    assert run.terminal_costs == pytest.approx(run.states[-1, :, 0])
    increments = np.random.default_rng(0).normal(0, np.sqrt(0.5), (30, 4))
    result = socpkit.backtest(Drifting(), schedule, Scenarios(increments, np.arange(30.0)))
    assert result.costs == pytest.approx(np.arange(30) - 0.5 + increments.sum(axis=1) / 2, abs=1e-4)


@pytest.mark.parametrize(
    ("scenarios", "message"),
    [
        (PRICES, "initial 'price', and these do not"),
        (PRICES[:, :5], "5 stage"),
        (np.dstack([PRICES, PRICES]), "2 column"),
        (Scenarios(PRICES, {"price": 1, "charge": 0}), "'charge'"),
    ],
)
def test_scenarios_that_do_not_suit_the_problem_are_refused(scenarios, message):
    with pytest.raises(ProblemError, match=message):
        socpkit.backtest(HistoryBattery(DAYS), threshold, scenarios)


@pytest.mark.parametrize("days", [DAYS, DAYS[:1], Scenarios(np.ones((3, 24))).seen_as("price")])
def test_the_picture_shows_the_running_total(days):
    plt.switch_backend("agg")
    result = socpkit.backtest(Valued(None), threshold, days)
    axes = result.plot()
    axes[0, 0].figure.canvas.draw()
    plt.close("all")
    assert axes[0, 0].lines[0].get_ydata() == pytest.approx(result.costs.cumsum())
    assert sum(bar.get_height() for bar in axes[0, 1].patches) == len(days)


def test_it_says_where_the_limits_overrode_a_rule():
    result = socpkit.backtest(HistoryBattery(None), lambda t, y: 0.5 if t else 3.0, DAYS)
    assert result.moved.T.tolist() == [[True] + [False] * 6 + [True] * 17] * 40
    assert "changed 720 of the rule's 960 decisions" in str(result)


def test_a_picture_of_histories_that_end_shows_how_many_go_on():
    plt.switch_backend("agg")
    offers = Scenarios([[7, 0, 0], [1, 8, 0], [1, 1, 1], [1, 1, 1]]).seen_as("cost")
    axes = socpkit.backtest(Sale(), lambda t, y: y > 5, offers).plot()
    plt.close("all")
    assert axes[1, 0].lines[0].get_ydata().tolist() == [100, 75, 50, 50]


def test_a_simulation_needs_no_finite_path_constraint():
    class Logged(Drifting):
        path_upper = 9.0

        def path_constraint(self, t, y, u):
            return np.log(y)

    assert socpkit.simulate(Logged(), lambda t, y: -2.0, steps=4, paths=8).states.min() < 0
