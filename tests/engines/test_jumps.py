"""Jumps arrive as a Poisson process says, keep the step's order, and are not missed where they are rare."""

import numpy as np
import pytest
from oracles import first_quick, orders, problem
from scipy import optimize, stats

import socpkit
from benchmarks._dynamics import Shocked, Shocks, Swinging
from socpkit import Jumps
from socpkit.problems import CrashPortfolio


def idle(t, y):
    return 0.0


def jumping(jumps, jump, **members):
    return problem(**{"jumps": jumps, "jump": jump, "drift": lambda t, y, u: 0.0} | members)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("noise", ["plain", "antithetic", "matched", "sobol"])
def test_each_source_arrives_at_its_rate_with_its_own_column(noise):
    def jump(t, y, u, size):
        return np.column_stack([size[:, 0], size[:, 1], size[:, 0] * size[:, 1], 1 + 0 * size[:, 0]])

    model = jumping([Jumps(0.05), Jumps(3, stats.expon(scale=2))], jump, initial_state=np.zeros(4), horizon=2.0)
    first, second, both, calls = socpkit.simulate(model, idle, steps=2, paths=20_000, noise=noise).states[-1].T
    assert (first.mean(), first.var()) == pytest.approx((0.1, 0.1), rel=0.1)
    assert (second.mean(), second.var()) == pytest.approx((12, 48), rel=0.05)
    assert (calls.mean(), calls.var()) == pytest.approx((6.1, 6.1), rel=0.05)
    assert not both.any()


@pytest.mark.usefixtures("each_engine")
def test_arrivals_in_one_step_are_taken_in_turn():
    model = jumping(Jumps(5), lambda t, y, u, size: np.column_stack([y[:, 0], size]), initial_state=[1.0, 0.0])
    doubled, count = socpkit.simulate(model, idle, steps=1, paths=200).states[-1].T
    assert count.max() > 8
    assert np.array_equal(doubled, 2**count)


@pytest.mark.parametrize(
    ("scheme", "order", "steps"), [("platen", 2, 16), pytest.param("euler", 1, 32, marks=pytest.mark.slow)]
)
def test_jumps_keep_the_order_of_the_step(scheme, order, steps):
    """The sampling error is the same on all the grids, so it drops out of the differences."""
    errors = Swinging().errors(scheme, (steps, 2 * steps, 4 * steps, 8 * steps), 2**17)
    assert orders(np.diff(errors)) == pytest.approx(order, abs=0.2)
    assert abs(errors[-1]) < abs(errors[0]) / 4**order


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("rate", [1e-2, 1e-5, 1e-9])
def test_a_rare_large_jump_is_insured_against(rate):
    """The loss has variance (1 - u)² whatever its rate, so u = 2/3. A constant must add no noise."""
    model = jumping(
        Jumps(rate),
        lambda t, y, u, size: (1 - u) / rate**0.5,
        drift=lambda t, y, u: (u - 1) * rate**0.5,
        terminal_cost=lambda y: y**2 + 1e6,
    )
    solution = socpkit.solve(model, steps=4)
    assert solution.control == pytest.approx(2 / 3, abs=0.01)
    fresh = socpkit.evaluate(model, solution, paths=20_000)
    assert fresh.cost - 1e6 == pytest.approx(1 / 3, abs=4 * fresh.cost_error)
    assert fresh.cost_error < 0.003


def test_rare_losses_that_compound_are_not_missed():
    """The mean is exp(rate × size), of which single jumps give only 1 + rate × size."""
    model = jumping(Jumps(1e-4, 5000), lambda t, y, u, size: size * y, initial_state=1.0, terminal_cost=lambda y: y)
    assert socpkit.solve(model, steps=2).cost == pytest.approx(np.exp(0.5), rel=0.005)


def test_a_policy_learns_what_to_do_after_a_rare_jump():
    """From then on it should track 1, at a weight that makes that as dear as all the rest."""
    model = jumping(
        Jumps(1e-4),
        lambda t, y, u, size: 1 - y,
        feedback=True,
        running_cost=lambda t, y, u: (1 + 1e4 * y) * (u - y) ** 2 + u**2,
    )
    solution = socpkit.solve(model, steps=10)
    before, after = solution.policy(0.75, [0, 1])[:, 0]
    assert (before, after) == pytest.approx((0.05 / 2.05, 1), abs=0.03)


def test_paths_that_are_shown_meet_rare_jumps_no_more_often_than_they_come():
    model = jumping(Jumps(1e-3), lambda t, y, u, size: size, terminal_cost=lambda y: y)
    assert socpkit.simulate(model, idle, steps=2, paths=10_000).states[-1].sum() == pytest.approx(10, abs=10)
    solution = socpkit.solve(model, steps=2)
    assert solution.cost == pytest.approx(1e-3, rel=0.01)
    assert not solution._fan.states.any()


@pytest.mark.parametrize("noise", ["plain", "antithetic", pytest.param("sobol", marks=pytest.mark.slow)])
def test_standard_errors_are_honest_with_a_random_start_and_jumps(noise):
    sources = [Jumps(2, stats.norm(0.2, 0.5)), Jumps(1e-4, stats.expon(scale=100))]
    members = {"initial_state": stats.expon(), "diffusion": lambda t, y, u: 0.5, "terminal_cost": lambda y: y**2}
    model = jumping(sources, lambda t, y, u, size: size.sum(axis=1), **members)
    exact = (1 + 0.4 + 0.01) ** 2 + 1 + 0.25 + 2 * 0.29 + 2
    options = {"steps": 1, "paths": 4096, "noise": noise, "engine": "numpy", "scheme": "euler"}
    runs = [socpkit.evaluate(model, idle, seed=seed, **options) for seed in range(40)]
    scores = np.array([(run.cost - exact) / run.cost_error for run in runs])
    assert abs(scores.mean()) < 0.6
    assert scores.std() == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("seed", first_quick(3, range(8)))
def test_random_schedules_in_awkward_units(seed):
    model = Shocked(np.random.default_rng(seed))
    solution = socpkit.solve(model)
    assert solution.converged
    assert solution.cost == pytest.approx(model.exact_solution().cost, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_policies_in_awkward_units(seed):
    model = Shocked(np.random.default_rng(seed), feedback=True)
    solution = socpkit.solve(model, steps=40)
    assert solution.converged
    assert socpkit.evaluate(model, solution, paths=400_000).cost == pytest.approx(model.exact_solution().cost, rel=0.02)


@pytest.mark.parametrize("steps", [20, pytest.param(None, marks=pytest.mark.slow)])
def test_a_constrained_policy_under_shocks(steps):
    solution, exact = socpkit.solve(Shocks(), steps=steps), Shocks().exact_solution()
    assert (solution.solver, solution.converged) == ("policy_search", True)
    assert solution.cost == pytest.approx(exact.cost, rel=0.02)
    assert solution.multiplier == pytest.approx(exact.multiplier, rel=0.05)


def test_crashes_halve_the_share_in_the_stock():
    losses = np.linspace(0.2, 0.4, 10_001)
    share = optimize.brentq(lambda u: 0.08 - 0.12 * u - 0.1 * np.mean(losses / (1 - u * losses) ** 3), 0, 1)
    assert CrashPortfolio().exact_solution().control(0) == pytest.approx([share], rel=1e-4)
    control = socpkit.solve("crash_portfolio", steps=10).control
    assert control.mean() == pytest.approx(share, rel=0.01)
    assert control.std() < 0.03 * share, "mirrored paths must share their jumps"


@pytest.mark.usefixtures("each_engine")
def test_a_regime_may_switch_abruptly_but_a_controlled_jump_may_not():
    def switch(t, y, u, size):
        return np.column_stack([0 * size[:, 0], np.where(y[:, 1] > 0.5, -1.0, 1.0)])

    members = {"initial_state": [0.0, 0.0], "drift": lambda t, y, u: u * [1, 0]}
    model = jumping(Jumps(1), switch, terminal_cost=lambda y: y[:, 0] * (y[:, 1] > 0.5), **members)
    assert socpkit.solve(model, steps=2).control == pytest.approx(-(1 - np.exp(-2)) / 2, abs=0.005)
    broken = jumping(
        Jumps(1), lambda t, y, u, size: 1.0 * (y > 0.1), drift=lambda t, y, u: u, diffusion=lambda t, y, u: 1.0
    )
    with pytest.raises(socpkit.ProblemError, match="jump jumps at"):
        socpkit.solve(broken, steps=4, paths=200)


def test_a_jump_that_fails_is_named_with_its_size():
    model = jumping(Jumps(9, stats.norm(2.5)), lambda t, y, u, size: np.sqrt(size))
    with pytest.raises(socpkit.NumericalError, match=r"jump returned nan at .* size = \[-.*every size"):
        socpkit.evaluate(model, idle, steps=2, paths=2000)


def test_jumps_too_frequent_for_memory_are_refused():
    with pytest.raises(socpkit.OptionError, match="replace such frequent jumps"):
        socpkit.solve(jumping(Jumps(1e12), lambda t, y, u, size: size))
