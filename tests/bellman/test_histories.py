"""Policies that are fitted to histories, against the optima of the models that drew them."""

import attrs
import numpy as np
import pytest
from scipy import stats

import socpkit
from benchmarks._histories import BatteryOptimum, BlindBattery, HistoryBattery, Market, share_of_optimum
from socpkit import Choice, ConvergenceWarning, DiscreteTimeProblem, Integers, OptionError, Scenarios
from socpkit.measures import CVaR

MARKET = Market.of()


def days_of(market, days, seed):
    return Scenarios(market.days(days, seed)).seen_as("price")


def autoregression(rng, histories, stages, memory):
    """Stationary, with a variance of 1."""
    values = rng.standard_normal((histories, stages))
    for stage in range(1, stages):
        values[:, stage] = memory * values[:, stage - 1] + np.sqrt(1 - memory**2) * values[:, stage]
    return values


@pytest.fixture(scope="module")
def fitted():
    battery = HistoryBattery(days_of(MARKET, 365, seed=0))
    return battery, socpkit.solve(battery)


def test_a_battery_fitted_to_a_year_earns_99_percent_of_the_optimum(fitted):
    battery, solution = fitted
    assert solution.converged and solution.regressor == "shrunk_polynomial"
    assert share_of_optimum(MARKET, battery, solution, 4000, seed=1) >= 0.99


def test_the_error_is_that_of_so_few_histories(fitted):
    battery, solution = fitted
    optimum = BatteryOptimum.of(MARKET, battery)
    profits = (MARKET.days(4000, 1) * battery.bought(optimum.charges(battery, MARKET.nodes(4000, 1)))).sum(axis=1)
    assert solution.cost_error == pytest.approx(profits.std() / np.sqrt(365), rel=0.15)
    assert abs(solution.cost - optimum.cost) < 3 * solution.cost_error
    assert "365 histories" in str(solution) and "cross-validated" in str(solution)


def test_the_water_values_are_those_of_the_model(fitted):
    battery, solution = fitted
    exact = BatteryOptimum.of(MARKET, battery).values
    nodes = [160, 200, 240]  # the usual price, and one deviation to each side
    for hour in (4, 10, 16):
        worth = solution.marginal_value(hour, {"level": 1.5, "price": MARKET.prices[hour, nodes]})[:, 0]
        assert worth == pytest.approx(exact[hour, 1, nodes] - exact[hour, 2, nodes], abs=3)


def test_it_covers_every_level_but_only_the_prices_that_it_has_seen(fitted):
    _, solution = fitted
    states = {"level": [0, 4, 4, 2, 2, 4.1], "price": [30, 30, 60, 300, -300, 30]}
    assert solution.covers(2, states).tolist() == [True, True, True, False, False, False]
    assert solution.policy(2, {"level": 2, "price": [300, -300]})[:, 0] == pytest.approx([-1, 1])


def test_a_saved_policy_needs_the_problem_but_not_its_histories(fitted, tmp_path):
    battery, solution = fitted
    solution.save(tmp_path / "battery.npz")
    loaded = socpkit.load(tmp_path / "battery.npz", problem=HistoryBattery(None))
    days = battery.shock[:20]
    replays = [socpkit.backtest(HistoryBattery(None), each, days) for each in (solution, loaded)]
    assert np.array_equal(replays[0].costs, replays[1].costs) and replays[1].fitted.all()
    assert (loaded.cost, loaded.cost_error) == (solution.cost, solution.cost_error)


def test_what_needs_new_paths_refuses_or_warns(fitted):
    battery, solution = fitted
    for analyse in (socpkit.assess, socpkit.lower_bound):
        with pytest.raises(OptionError, match=r"Scenarios give none.*backtest"):
            analyse(battery, solution)
    with pytest.warns(ConvergenceWarning, match="fitted to these same histories"):
        evaluation = socpkit.evaluate(battery, solution, paths=100_000)
    assert evaluation.paths == 365 and evaluation.cost_error == pytest.approx(solution.cost_error, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "policy_iteration"}, "takes no Scenarios"),
        ({"regressor": "grid"}, "regresses on the histories"),
        ({"paths": 5000}, "leave paths and noise out"),
    ],
)
def test_options_that_cannot_work_on_histories_are_refused(fitted, options, message):
    with pytest.raises(OptionError, match=message):
        socpkit.solve(fitted[0], **options)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_batteries_in_awkward_units_earn_99_percent(seed):
    rng = np.random.default_rng(seed)
    market = Market.of("normal", memory=rng.uniform(0.6, 0.92), spread=rng.uniform(8, 18), swing=rng.uniform(15, 25))
    market = market._replace(prices=market.prices * 10 ** rng.uniform(-6, 6))
    kind = (HistoryBattery, BlindBattery)[seed % 2]
    battery = kind(days_of(market, 365, seed), capacity=10 ** rng.uniform(-5, 5), efficiency=rng.uniform(0.88, 0.98))
    solution = socpkit.solve(battery, engine=("auto", "numpy")[seed // 2])
    assert solution.converged and share_of_optimum(market, battery, solution, 4000, seed=100) >= 0.99


@pytest.mark.slow
def test_a_cap_on_charging_has_the_multiplier_of_the_model():
    toll = 20.0
    plain = HistoryBattery(None)
    tolled = [BatteryOptimum.of(MARKET, plain, toll + change).cost for change in (-0.1, 0.1)]

    class Capped(HistoryBattery):
        constraint_upper = (tolled[1] - tolled[0]) / 0.2  # what the best policy charges under that toll

        def stage_constraint(self, t, y, u, shock):
            return np.maximum(u, 0)

    solution = socpkit.solve(Capped(days_of(MARKET, 365, seed=0)))
    assert solution.converged and 0.1 < solution.multiplier_error[0] < 3
    assert abs(solution.multiplier[0] - toll) < 4 * solution.multiplier_error[0]
    new = socpkit.backtest(Capped(None), solution, days_of(MARKET, 365, seed=1))
    assert abs(new.constraint[0] - Capped.constraint_upper) < 3 * np.sqrt(2) * new.constraint_error[0]


@attrs.frozen
class Bet(DiscreteTimeProblem):
    """A stake on each next shock, by a policy that remembers the last few."""

    shock: object
    horizon = 6
    initial_state = (0.0, 0.0, 0.0)
    control_space = Choice([-1, 0, 1])

    def transition(self, t, y, u, shock):
        return np.column_stack([shock[:, 0], y[:, :2]])

    def stage_cost(self, t, y, u, shock):
        return -u * shock


def test_a_policy_that_has_memorised_fair_coins_reports_no_profit():
    from sklearn.tree import DecisionTreeRegressor

    class Hold(Bet):  # The stake pays a stage later, so that the value's own estimator must predict it.
        initial_state = (0.0, 0.0)
        state_space = (Choice([-1, 0, 1]), None)

        def transition(self, t, y, u, shock):
            return np.column_stack([u[:, 0], shock[:, 0]])

        def stage_cost(self, t, y, u, shock):
            return -y[:, 0] * y[:, 1]

    coins = Scenarios(np.random.default_rng(0).standard_normal((100, 6)))
    with pytest.warns(ConvergenceWarning, match="fitted to the noise"):
        solution = socpkit.solve(Hold(coins), regressor=DecisionTreeRegressor())
    assert socpkit.backtest(Hold(coins), solution, coins).cost < -2
    assert abs(solution.cost) < 3 * solution.cost_error


def test_it_finds_the_one_state_that_predicts_the_shock():
    rng = np.random.default_rng(0)
    histories, others = (Scenarios(autoregression(rng, count, 6, 0.7)) for count in (400, 5000))
    solution = socpkit.solve(Bet(histories))
    best = socpkit.backtest(Bet(histories), lambda t, y: np.sign(y[:, 0]), others)
    assert socpkit.backtest(Bet(histories), solution, others).cost < 0.97 * best.cost


def test_correlated_neighbours_widen_the_error():
    rng = np.random.default_rng(0)
    seasons = autoregression(rng, 1, 400, 0.8).T
    problem = type("Paid", (Bet,), {"stage_cost": lambda self, t, y, u, shock: shock + u**2})
    solution = socpkit.solve(problem(Scenarios(seasons.repeat(6, axis=1))))
    assert solution.cost_error == pytest.approx(6 * np.sqrt(1.8 / 0.2 / 400), rel=0.3)
    assert "correlated" in solution.message


@attrs.frozen
class Newsvendor(DiscreteTimeProblem):
    shock: object
    horizon = 3
    state_names = ("last",)
    control_lower = 0.0

    def transition(self, t, y, u, shock):
        return shock

    def stage_cost(self, t, y, u, shock):
        return np.maximum(u - shock, 0) + 9 * np.maximum(shock - u, 0)


@pytest.mark.parametrize("unit", [1e-4, 1e7])
def test_a_newsvendor_orders_the_conditional_quantile(unit):
    demands = unit * (100 + 20 * autoregression(np.random.default_rng(0), 1000, 4, 0.8))
    solution = socpkit.solve(Newsvendor(Scenarios(demands[:, 1:], demands[:, 0])))
    last = np.array([80.0, 120.0])
    best = 100 + 0.8 * (last - 100) + 12 * stats.norm.ppf(0.9)
    assert solution.policy(1, unit * last)[:, 0] / unit == pytest.approx(best, abs=3)
    assert abs(solution.cost - unit * 3 * 120 * stats.norm.pdf(stats.norm.ppf(0.9))) < 3 * solution.cost_error


@attrs.frozen
class Warehouse(DiscreteTimeProblem):
    """The stock may never run out, which forbids any order that the largest demand would exceed."""

    shock: object
    horizon = 4
    initial_state = 0
    state_space = Integers(0, 50)
    control_space = Integers(0, 30)

    def transition(self, t, y, u, shock):
        return y + u - shock

    def stage_cost(self, t, y, u, shock):
        return y + u - shock


@pytest.mark.parametrize("largest", [3, 19])
def test_a_limit_on_a_state_that_the_shock_moves_holds_on_every_history(largest):
    demands = np.random.default_rng(0).integers(largest + 1, size=(200, 4))
    solution = socpkit.solve(Warehouse(Scenarios(demands)))
    assert solution.converged and solution.cost == pytest.approx((largest - demands).sum(axis=1).mean())


def test_a_put_is_exercised_as_well_as_on_its_model():
    class Put(DiscreteTimeProblem):
        horizon = 11
        state_names = ("spot",)
        control_space = Choice([0, 1])
        discount = socpkit.Discount(rate=0.006)

        def transition(self, t, y, u, shock):
            return shock

        def stage_cost(self, t, y, u, shock):
            return -u * np.maximum(40 - y, 0)

        def ends(self, t, y, u, shock):
            return u == 1

    up = np.exp(0.2 * np.sqrt(0.1))
    chance = (np.exp(0.006) - 1 / up) / (up - 1 / up)
    values = np.zeros(12)
    for stage in reversed(range(11)):  # a binomial tree
        waiting = np.exp(-0.006) * (chance * values[1:] + (1 - chance) * values[:-1])
        values = np.maximum(waiting, 40 - 36 * up ** np.arange(-stage, stage + 1, 2))

    moves = np.where(np.random.default_rng(0).random((22_000, 11)) < chance, 1, -1)
    moves[:, 0] = 0
    spots = Scenarios(36 * up ** moves.cumsum(axis=1)).seen_as("spot")
    Put.shock = spots[:2000]
    result = socpkit.backtest(Put(), socpkit.solve(Put()), spots[2000:])
    assert abs(result.cost + values[0]) < 0.005 * values[0] + 3 * result.cost_error
    assert not result.simulation.alive[-1].all()


@attrs.frozen
class Reserve(DiscreteTimeProblem):
    """The best reserve is the mean demand, and a cap b on it has the multiplier 2 (mean - b)."""

    shock: object
    horizon = 1
    initial_state = 0.0
    feedback = False
    constraint_upper = 1.0

    def transition(self, t, y, u, shock):
        return y

    def stage_cost(self, t, y, u, shock):
        return (u - shock) ** 2

    def stage_constraint(self, t, y, u, shock):
        return u


def test_a_schedule_has_the_sampling_error_of_its_multiplier():
    demands = np.random.default_rng(0).normal(3, 1, (200, 1))
    solution = socpkit.solve(Reserve(Scenarios(demands)))
    fold_means = demands.reshape(5, 40).mean(axis=1)
    assert solution.multiplier[0] == pytest.approx(2 * (demands.mean() - 1), rel=1e-5)
    assert solution.multiplier_error[0] == pytest.approx(
        2 * max(stats.sem(fold_means), stats.sem(demands)[0]), rel=0.01
    )
    assert solution.cost == pytest.approx(np.mean((demands - 1) ** 2), rel=1e-5)


def test_a_measure_of_risk_is_taken_over_the_costs_out_of_sample():
    class Averse(Reserve):
        constraint_upper = 100.0
        cost_measure = CVaR(0.25)

    demands = np.random.default_rng(0).normal(3, 1, (400, 1))
    solution = socpkit.solve(Averse(Scenarios(demands)))
    edge = stats.norm.ppf(0.875)
    assert abs(solution.cost - (1 + 8 * edge * stats.norm.pdf(edge))) < 3 * solution.cost_error
    assert solution.control.item() == pytest.approx(3, abs=0.2)


def test_a_constraint_that_holds_only_in_sample_is_not_called_converged():
    class Fitted(Reserve):
        """Each stage can match its own mean, so the misfit on ten histories is less than on others."""

        horizon = 400
        constraint_upper = 375.0

        def stage_cost(self, t, y, u, shock):
            return u**2

        def stage_constraint(self, t, y, u, shock):
            return (u - shock) ** 2

    noise = np.random.default_rng(0).choice([-1.0, 1.0], (10, 400))
    with pytest.warns(ConvergenceWarning, match="breaks its bound"):
        solution = socpkit.solve(Fitted(Scenarios(noise)))
    assert solution.status == "stalled" and solution.constraint[0] > 400


def test_a_limit_that_holds_only_for_the_shocks_seen_so_far_gives_a_warning():
    demands = np.random.default_rng(0).integers(5, 16, size=(50, 4))
    demands[3] = 25
    with pytest.warns(ConvergenceWarning, match="kept only for shocks like those of the histories"):
        socpkit.solve(Warehouse(Scenarios(demands)))


def test_no_fold_starts_from_a_control_that_has_seen_its_histories():
    class Keeper(socpkit.Solver):
        takes_discrete_time = takes_scenarios = True

        def run(self, task):
            task.report(task.initial, [0.0], residual=0, converged=True)

    demands = np.random.default_rng(0).normal(0.2, 1, (50, 1))
    problem = Reserve(Scenarios(demands))
    kept = socpkit.solve(problem, Keeper(), initial=socpkit.solve(problem))
    assert kept.control.item() == pytest.approx(demands.mean(), abs=1e-5) and "did not start from" in kept.message
    assert kept.cost == pytest.approx(np.mean(demands**2))


def test_a_constraint_on_its_bound_has_the_error_by_which_new_histories_may_miss_it():
    problem = type("Net", (Reserve,), {"stage_constraint": lambda self, t, y, u, shock: u - shock + 2})
    solution = socpkit.solve(problem(Scenarios(np.random.default_rng(0).normal(3, 1, (400, 1)))))
    assert solution.constraint == pytest.approx([1], abs=1e-3)
    assert solution.constraint_error == pytest.approx([0.05], rel=0.1)
    assert f"± {solution.constraint_error[0]:.2g}  " in str(solution)


def test_a_solve_that_the_callback_stops_says_that_it_is_not_cross_validated():
    settings = {"constraint_upper": 100.0, "stage_cost": lambda self, t, y, u, shock: (u - shock) ** 4}
    problem = type("Quartic", (Reserve,), settings)(Scenarios(np.random.default_rng(0).normal(3, 1, (20, 1))))
    solution = socpkit.solve(problem, callback=lambda latest: True)
    assert solution.status == "stopped" and "not cross-validated" in solution.message
    assert ", cross-validated" not in str(solution)
