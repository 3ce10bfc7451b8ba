"""When the methods are read, and whether the steps resolve the data and the dynamics."""

import re

import numpy as np
import pytest
from oracles import first_quick, problem
from scipy import integrate, interpolate

import socpkit
from benchmarks._policies import Hedge

pytestmark = pytest.mark.usefixtures("each_engine")

METHODS = [{}, {"solver": "gradient_projection"}, {"feedback": True}]


def purchase(seed, rows, horizon, **members):
    """Buy at full rate for half of the time, at a price from a table. Gives the problem and its least cost."""
    price = np.random.default_rng(seed).uniform(1, 3, rows)
    model = problem(
        horizon=horizon,
        control_lower=0,
        control_upper=1,
        constraint_lower=horizon / 2,
        running_cost=lambda t, y, u: u * price[int(t / horizon * rows)],
        terminal_constraint=lambda y: y,
        **members,
    )
    return model, np.sort(price)[: rows // 2].sum() * horizon / rows


def daily_demand(days):
    """Meet a demand by day, whose mean is 1/π, at a steady rate."""
    return problem(
        horizon=24 * days,
        constraint_lower=0,
        drift=lambda t, y, u: u - max(0.0, -np.cos(2 * np.pi * t / 24)),
        running_cost=lambda t, y, u: u**2,
        terminal_constraint=lambda y: y,
    )


def fast_at_the_optimum(target):
    return problem(
        horizon=4.0,
        drift=lambda t, y, u: u - y**3,
        running_cost=lambda t, y, u: (y - target) ** 2 + 0.01 * (u - target**3) ** 2,
    )


@pytest.mark.parametrize("horizon", [1.0, 0.7, 1e-6 / 3, 1e6 / 7])
@pytest.mark.parametrize("options", METHODS, ids=str)
def test_methods_are_read_only_within_the_horizon(options, horizon):
    target = interpolate.interp1d([0, horizon], [0, 1])  # which refuses any other time
    model = problem(
        horizon=horizon,
        feedback="feedback" in options,
        drift=lambda t, y, u: u * target(t) / horizon,
        diffusion=lambda t, y, u: 0.1 * target(t) / horizon**0.5,
        running_cost=lambda t, y, u: (u - 1) ** 2 + target(t),
    )
    solution = socpkit.solve(model, options.get("solver"), steps=10, paths=32)
    assert socpkit.evaluate(model, solution, steps=70, paths=32).cost == pytest.approx(horizon / 2, rel=1e-4)


@pytest.mark.parametrize("horizon", [24, 1.0, 86400, 0.1])
@pytest.mark.parametrize("options", METHODS, ids=str)
def test_a_table_with_a_row_for_each_step_is_exact(options, horizon):
    model, cost = purchase(0, 24, horizon, feedback="feedback" in options)
    assert socpkit.solve(model, options.get("solver"), steps=24).cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("method", ["drift", "diffusion"])
def test_the_dynamics_read_their_own_side_of_a_jump(method):
    model = problem(**{"drift": lambda t, y, u: 0.0, method: lambda t, y, u: [1.0, 10.0, 100.0][int(3 * t)]})
    run = socpkit.simulate(model, lambda t, y: 0.0, noise=np.full((3, 1, 1), 1 / 3))
    assert np.diff(run.states[:, 0, 0]) == pytest.approx([1 / 3, 10 / 3, 100 / 3])


@pytest.mark.parametrize(("seed", "rows", "horizon"), [(0, 24, 24), (1, 14, 1.0), (2, 168, 604800), (3, 96, 1e-3)])
def test_default_steps_keep_to_the_rows_of_a_table(seed, rows, horizon):
    model, cost = purchase(seed, rows, horizon)
    solution = socpkit.solve(model)
    assert solution.steps % rows == 0
    assert solution.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("days", [pytest.param(25, marks=pytest.mark.slow), 50])
def test_default_steps_see_a_cycle_that_fifty_would_alias(days):
    assert socpkit.solve(daily_demand(days)).cost == pytest.approx(24 * days / np.pi**2, rel=0.01)


@pytest.mark.slow
def test_default_steps_see_a_pulse_between_the_ticks():
    model = problem(
        horizon=100.0,
        drift=lambda t, y, u: u - np.exp(-(((t - 37.1) / 0.2) ** 2)),
        terminal_constraint=lambda y: y,
        constraint_lower=0,
    )
    assert socpkit.solve(model).cost == pytest.approx(0.04 * np.pi / 200, rel=0.01)
    assert socpkit.evaluate(model, lambda t, y: 0.0, paths=2).constraint == pytest.approx(-0.2 * np.pi**0.5, rel=0.01)


@pytest.mark.slow
def test_default_steps_follow_a_drift_that_is_fast_only_at_the_answer():
    solution = socpkit.solve(fast_at_the_optimum(2.0))

    def rates(t, z):
        y, p = z
        return np.array([8 - 50 * p - y**3, -2 * (y - 2) + 3 * y**2 * p])

    mesh = np.linspace(0, 4, 200)
    best = integrate.solve_bvp(rates, lambda a, b: [a[0], b[1]], mesh, np.outer([2, 0], mesh > 0), tol=1e-6).sol
    cost = integrate.quad(lambda t: (best(t)[0] - 2) ** 2 + 25 * best(t)[1] ** 2, 0, 4, points=[0.5])[0]
    assert solution.cost == pytest.approx(cost, rel=0.01)


def test_default_steps_follow_a_control_that_changes_fast():
    """The trapezoid rule is exact here, so only a finer control can show the error."""
    model = problem(
        control_lower=0,
        running_cost=lambda t, y, u: u * np.log(u) + 60 * t * u,
        terminal_constraint=lambda y: y,
        constraint_lower=1,
    )
    assert socpkit.solve(model).cost == pytest.approx(np.log(60), abs=0.02)


def test_default_steps_are_split_where_the_start_explodes_on_them():
    """With no control the state settles at 4, where the drift's rate is 48."""
    model = problem(horizon=5.0, drift=lambda t, y, u: 64 - y**3 + 0 * u, terminal_cost=lambda y: y)
    assert socpkit.solve(model).cost == pytest.approx(4, rel=1e-3)


def test_a_smooth_problem_keeps_the_usual_steps():
    assert [socpkit.solve(name, paths=128).steps for name in ("wang_liu_2", "wang_liu_3")] == [50, 50]


def test_data_beyond_the_finest_default_grid_is_not_called_converged():
    with pytest.warns(socpkit.ConvergenceWarning, match="too long.*Set steps above 2,000"):
        assert socpkit.solve(daily_demand(500)).status == "stalled"


@pytest.mark.parametrize(("model", "steps"), [(daily_demand(50), 50), (fast_at_the_optimum(3.0), 10)])
def test_given_steps_are_kept_with_a_warning_where_they_change_the_story(model, steps):
    with pytest.warns(socpkit.ConvergenceWarning, match="steps are too long.*Use more steps") as caught:
        solution = socpkit.solve(model, steps=steps)
    assert (solution.steps, solution.converged, caught[0].filename) == (steps, True, __file__)
    assert "too long" in solution.message


@pytest.mark.parametrize("rate", [42, 50, 60, 500])
def test_unstable_steps_always_get_a_warning(rate):
    model = problem(initial_state=1.0, drift=lambda t, y, u: u - rate * y, running_cost=lambda t, y, u: u**2 + y**2)
    with pytest.warns(socpkit.ConvergenceWarning, match="fastest mode"):
        assert socpkit.solve(model, steps=20, scheme="platen").iterations < 100


def test_a_tank_that_runs_dry_is_not_taken_for_unstable():
    """With no inflow the level is (1 - t / 2)² until it is empty."""
    model = problem(
        horizon=4.0,
        initial_state=1.0,
        control_lower=0,
        drift=lambda t, y, u: u - np.sqrt(np.maximum(y, 0)),
        running_cost=lambda t, y, u: y**2 + u,
    )
    assert socpkit.solve(model).cost == pytest.approx(2 / 5, rel=5e-3)


def test_steps_that_miss_the_rows_of_a_table_are_told_its_count():
    with pytest.warns(socpkit.ConvergenceWarning, match="a multiple of 168 suits"):
        socpkit.solve(purchase(0, 168, 24)[0], steps=50)


def test_given_steps_that_are_merely_coarse_get_no_warning():
    assert 0.01 < socpkit.solve("wang_liu_3", steps=3, paths=64).cost / 0.3626647 - 1 < 0.1


def test_a_study_never_warns_of_its_steps_and_a_sweep_does():
    assert socpkit.study(daily_demand(4), steps=[2, 4]).converged
    with pytest.warns(socpkit.ConvergenceWarning, match="with constraint_lower = 0 is in doubt.*too long"):
        socpkit.sweep(daily_demand(4), "constraint_lower", [0], steps=4)


@pytest.mark.parametrize(
    "cost",
    [
        lambda *arguments: (arguments[2] - arguments[0]) ** 2,
        lambda t, y, u: (lambda: (u - t) ** 2)(),
        lambda t, y, u: eval("(u - t) ** 2"),
    ],
    ids=["star", "closure", "eval"],
)
def test_a_method_that_reads_the_time_indirectly_is_not_taken_for_steady(cost):
    assert socpkit.solve(problem(running_cost=cost), steps=8).control[:, 0] == pytest.approx(np.arange(0.5, 8) / 8)


@pytest.mark.parametrize("seed", first_quick(1, range(2)))
def test_a_perfect_hedge_is_not_refined_for_ever_and_says_where_its_cost_comes_from(seed):
    solution = socpkit.solve(Hedge(), "policy_iteration", paths=512, seed=seed)
    assert solution.converged and len(solution.times) == 101
    share = re.search(r"only 100 times.*about (\d+)% of it", solution.message)
    assert int(share[1]) == pytest.approx(50, abs=12)  # The variance of a delta hedge is proportional to the step.
