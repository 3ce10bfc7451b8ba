"""What a solution from dynamic programming can do: its value, its policy, its files and its control variate."""

import functools
import pickle

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import socpkit
from benchmarks._decisions import Battery, HydroThermal, Put
from socpkit import Choice, Discount, Integers, Interval, Samples
from socpkit.regressors import Grid


class Regulator(socpkit.DiscreteTimeProblem):
    horizon = 5
    initial_state = 2.0
    shock = stats.norm(0, 0.5)
    discount = Discount(factor=0.9)

    def transition(self, t, y, u, shock):
        return y + u + shock

    def stage_cost(self, t, y, u, shock):
        return y**2 + u**2

    def terminal_cost(self, y):
        return y**2


def riccati(t):
    """Return the curvature and the constant of the regulator's value at stage t, and its gain there."""
    curvature, constant, gain = 1.0, 0.0, None
    for _ in range(5 - t):
        gain = 0.9 * curvature / (1 + 0.9 * curvature)
        constant = 0.9 * (constant + 0.25 * curvature)
        curvature = 1 + gain
    return curvature, constant, gain


class DayBattery(Battery):
    horizon = 24


class Trader(socpkit.DiscreteTimeProblem):
    horizon = 6
    feedback = False
    initial_state = 1.0
    state_space = Interval(0, 3.3)
    control_lower, control_upper = -1.4, 1.1
    prices = (3.0, 1.0, 2.0, 6.0, 4.5, 7.0)

    def transition(self, t, y, u, shock):
        return y + u

    def stage_cost(self, t, y, u, shock):
        return self.prices[t] * u


@functools.cache
def solved(model):
    return socpkit.solve(model())


@pytest.mark.parametrize("t", [0, 3])
def test_the_value_its_slope_and_the_policy_match_riccati_away_from_the_paths(t):
    solution = solved(Regulator)
    curvature, constant, gain = riccati(t)
    y = np.linspace(-4, 5, 10)
    assert solution.value(t, y) == pytest.approx(curvature * y**2 + constant, rel=1e-3)
    assert solution.marginal_value(t, y)[:, 0] == pytest.approx(-2 * curvature * y, abs=0.01)
    assert solution.policy(t, y)[:, 0] == pytest.approx(-gain * y, abs=0.01)


def test_the_value_at_the_horizon_is_the_terminal_cost():
    assert solved(Regulator).value(5, [-1.0, 2.5]) == pytest.approx([1, 6.25])


def test_water_is_worth_the_fuel_that_it_saves():
    solution = solved(HydroThermal)
    assert solution.marginal_value(2, [[20, 50], [180, 100]])[:, 0] == pytest.approx([150, 0], abs=1e-3)


def test_a_state_that_cannot_reach_the_terminal_space_has_no_value_and_no_control():
    class EndsFull(DayBattery):
        terminal_space = (Interval(4, 4), None)

    solution = socpkit.solve(EndsFull())
    assert np.isinf(solution.value(23, [[2.4, 0], [2.5, 0]])).tolist() == [True, False]
    assert solution.policy(23, [2.5, 30.0]).item() == pytest.approx(1.5)
    with pytest.raises(socpkit.InfeasibleError, match=r"t = 23, with level = 2\.4.*\[2\.5, 4\]"):
        solution.policy(23, [2.4, 0])
    with pytest.raises(socpkit.InfeasibleError, match="outside state_space"):
        solution.policy(3, [4.5, 0])


def test_a_worthless_option_is_not_exercised():
    assert not solved(Put).policy(45, np.linspace(41, 120, 80)).any()


@pytest.mark.parametrize("t", [0.5, 5])
def test_a_policy_takes_only_stages(t):
    with pytest.raises(socpkit.OptionError, match="whole number from 0 to 4"):
        solved(Regulator).policy(t, 1.0)


def test_another_solver_says_that_it_has_no_value():
    solution = socpkit.solve("wang_liu_2", steps=4, paths=16, engine="numpy")
    with pytest.raises(socpkit.OptionError, match="dynamic_programming"):
        solution.value(0, [0.0])


def test_a_file_opens_without_its_problem_and_chooses_controls_with_it(tmp_path):
    solution = solved(DayBattery)
    solution.save(tmp_path / "battery.npz")
    states = [[0.3, -20.0], [3.9, 11.0]]

    bare = socpkit.load(tmp_path / "battery.npz")
    assert (bare.cost, bare.cost_error) == (solution.cost, solution.cost_error)
    assert bare.value(7, states).tolist() == solution.value(7, states).tolist()
    with pytest.raises(socpkit.OptionError, match=r"problem=\.\.\."):
        bare.policy(7, states)
    assert (
        socpkit.evaluate(DayBattery(), bare, paths=64).cost == socpkit.evaluate(DayBattery(), solution, paths=64).cost
    )

    for whole in (socpkit.load(tmp_path / "battery.npz", problem=DayBattery), pickle.loads(pickle.dumps(solution))):
        assert whole.policy(7, states).tolist() == solution.policy(7, states).tolist()
    with pytest.raises(socpkit.OptionError, match="horizon"):
        socpkit.load(tmp_path / "battery.npz", problem=Battery())


def test_the_engines_and_any_number_of_threads_agree():
    solution = solved(DayBattery)
    assert solution.engine == "compiled"
    assert socpkit.solve(DayBattery(), n_jobs=2).cost == solution.cost
    uncompiled = socpkit.solve(DayBattery(), engine="numpy")
    assert uncompiled.engine == "numpy"
    assert uncompiled.cost == pytest.approx(solution.cost, rel=1e-6)


def test_with_no_noise_the_schedule_is_the_path_of_the_policy(tmp_path):
    levels = np.tril(np.ones((6, 6)))
    best = optimize.linprog(Trader.prices, np.vstack([levels, -levels]), [2.3] * 6 + [1] * 6, bounds=(-1.4, 1.1))
    solution = socpkit.solve(Trader(), "dynamic_programming")
    assert solution.cost == pytest.approx(best.fun, rel=1e-3)
    assert solution.control[:, 0] == pytest.approx(best.x, abs=0.01)
    solution.save(tmp_path / "trader.npz")
    assert socpkit.load(tmp_path / "trader.npz").value(0, 1.0) == pytest.approx(best.fun, rel=1e-3)


def test_a_tie_between_real_controls_is_broken_so_as_to_meet_the_constraint():
    class Capped(Trader):
        constraint_upper = 2.0

        def stage_constraint(self, t, y, u, shock):
            return np.maximum(-u, 0)

    # The unit in store, and one more bought at 1, are sold at 7 as far as the rate allows and then at 6.
    solution = socpkit.solve(Capped(), "dynamic_programming")
    assert solution.converged
    assert solution.cost == pytest.approx(1 - 1.4 * 7 - 0.6 * 6, rel=1e-3)
    assert solution.multiplier == pytest.approx([5], rel=0.02)


def test_a_random_start_gives_the_mean_of_the_value():
    class RandomStart(Regulator):
        initial_state = stats.uniform(1, 2)

    curvature, constant, _ = riccati(0)
    assert socpkit.solve(RandomStart()).cost == pytest.approx(curvature * 13 / 3 + constant, rel=1e-4)


def test_many_observed_shocks_give_their_own_variance():
    draws = np.random.default_rng(0).standard_t(5, 3000)
    draws = 0.5 * (draws - draws.mean()) / draws.std()

    class Observed(Regulator):
        shock = Samples(draws)

    curvature, constant, _ = riccati(0)
    assert socpkit.solve(Observed()).cost == pytest.approx(4 * curvature + constant, rel=1e-3)


def test_a_cost_of_change_is_avoided_exactly():
    class Sticky(socpkit.DiscreteTimeProblem):
        horizon = 3
        initial_state = 0.3712
        state_space = control_space = Interval(0, 1)

        def transition(self, t, y, u, shock):
            return u

        def stage_cost(self, t, y, u, shock):
            return (u - 0.5) ** 2 + (u != y)

    assert socpkit.solve(Sticky()).cost == pytest.approx(3 * (0.5 - 0.3712) ** 2, rel=1e-3)


def test_an_on_off_control_in_continuous_time_switches_at_the_right_time():
    class Pump(socpkit.Problem):
        horizon = 1.0
        initial_state = 0.0
        feedback = True
        state_space = Interval(0, 0.25)
        control_space = Choice([0, 1])

        def drift(self, t, y, u):
            assert np.isin(np.asarray(u), [0, 1]).all()
            return u

        def diffusion(self, t, y, u):
            return 0.0

        def running_cost(self, t, y, u):
            return -t * u

    assert socpkit.solve(Pump(), steps=20, engine="numpy").cost == pytest.approx(-(1 - 0.75**2) / 2, rel=1e-6)


def test_a_level_that_a_random_inflow_feeds_is_kept_within_its_limits():
    class Lake(socpkit.Problem):
        horizon = 1.0
        feedback = True
        initial_state = (0.9, 1.0)
        state_space = (Interval(0, 1), None)

        def drift(self, t, y, u):
            return np.column_stack([y[:, 1] - u[:, 0], 1 - y[:, 1]])

        def diffusion(self, t, y, u):
            return [0.0, 0.5]

        def running_cost(self, t, y, u):
            return u[:, 0] ** 2

    levels = socpkit.simulate(Lake(), lambda t, y: 0.0, steps=10, paths=50).states[..., 0]
    assert levels.max() == 1


def test_a_dependence_that_only_the_policy_meets_is_found_on_its_paths():
    class Hidden(socpkit.DiscreteTimeProblem):
        horizon = 2
        initial_state = (777, 0.0)
        state_space = (Integers(0, 5000), None)
        control_space = Choice([0, 1])

        def transition(self, t, y, u, shock):
            return np.column_stack([y[:, 0], y[:, 1] + (y[:, 0] == 777) * u[:, 0]])

        def terminal_cost(self, y):
            return -y[:, 1]

    assert socpkit.solve(Hidden(), engine="numpy").cost == pytest.approx(-2)


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
@pytest.mark.parametrize(
    "regressor", ["polynomial", "local_linear", make_pipeline(PolynomialFeatures(2), LinearRegression())]
)
def test_any_estimator_gives_a_good_policy_and_an_honest_cost(regressor):
    solution = socpkit.solve(Regulator(), "dynamic_programming", regressor)
    curvature, constant, _ = riccati(0)
    optimum = 4 * curvature + constant
    assert optimum - 4 * solution.cost_error - 1e-6 <= solution.cost <= 1.01 * optimum


def test_a_grid_with_too_few_nodes_does_not_pass_as_converged():
    with pytest.warns(socpkit.ConvergenceWarning, match="has not settled"):
        solution = socpkit.solve(Put(), regressor=Grid(nodes=9))
    assert solution.status == "stalled"
    assert solution.cost > Put.optimum - 4 * solution.cost_error


@pytest.mark.slow
def test_the_value_cuts_the_error_of_evaluate_twentyfold():
    solution = solved(Battery)
    plain = socpkit.evaluate(Battery(), solution.policy, paths=512)
    assert socpkit.evaluate(Battery(), solution, paths=512).cost_error < plain.cost_error / 20


@pytest.mark.slow
def test_the_control_variate_has_no_bias_even_if_its_value_function_is_for_another_problem():
    class Skewed(Regulator):
        shock = stats.expon(-0.2, 0.9)

    solution = solved(Regulator)
    mean, variance, exact = 2.0, 0.0, 0.0
    for t in range(5):
        gain = riccati(t)[2]
        exact += 0.9**t * (1 + gain**2) * (mean**2 + variance)
        mean, variance = (1 - gain) * mean + 0.7, (1 - gain) ** 2 * variance + 0.81
    exact += 0.9**5 * (mean**2 + variance)

    results = [socpkit.evaluate(Skewed(), solution, paths=200, seed=seed) for seed in range(100)]
    scores = np.array([(result.cost - exact) / result.cost_error for result in results])
    assert np.mean(np.abs(scores) < 1.96) >= 0.88  # 95%, less three standard errors of a hundred runs
    assert abs(np.mean([result.cost for result in results]) - exact) < 0.4 * results[0].cost_error


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
def test_a_fit_over_the_real_states_beside_discrete_ones_saves_without_pickle(tmp_path):
    solution = socpkit.solve(HydroThermal(), "dynamic_programming", "polynomial")
    solution.save(tmp_path / "hydro.npz")
    loaded = socpkit.load(tmp_path / "hydro.npz", problem=HydroThermal())
    assert loaded.policy(1, [120, 50]).tolist() == solution.policy(1, [120, 50]).tolist()


def test_loading_with_another_problem_of_the_same_size_gives_a_warning(tmp_path):
    class Dearer(Regulator):
        def stage_cost(self, t, y, u, shock):
            return y**2 + 2 * u**2

    solved(Regulator).save(tmp_path / "regulator.npz")
    with pytest.warns(UserWarning, match="not the one that was solved"):
        socpkit.load(tmp_path / "regulator.npz", problem=Dearer())
