"""Rare jumps under measures, and chances: the answer is right, or the result says that it is not."""

import warnings

import numpy as np
import pytest
from oracles import first_quick, problem
from scipy import optimize, stats

import socpkit
from socpkit.measures import CVaR, Entropic, Mean, Probability, Variance
from socpkit.measures._weighted import weighted


def bond(seed, measure, **members):
    """Hold an amount of a bond that rarely defaults, in awkward units. Gives the problem and its plain parameters."""
    rng = np.random.default_rng(seed)
    rate, loss, sigma = 10 ** rng.uniform(-6, -1.5), rng.uniform(0.3, 0.9), rng.uniform(0.01, 0.03)
    loss *= (0.01 / rate) ** 0.5  # so that defaults always make most of the variance
    premium, (money, amount, year) = rate * loss + rng.uniform(0.01, 0.03), 10 ** rng.uniform(-3, 3, 3)
    model = problem(
        horizon=year,
        jumps=socpkit.Jumps(rate / year, loss),
        drift=lambda t, y, u: premium * money / year * u / amount,
        diffusion=lambda t, y, u: sigma * money / year**0.5 * u / amount,
        jump=lambda t, y, u, size: -money * size * u / amount,
        running_cost=None,
        terminal_cost=lambda y: -y,
        cost_measure=measure(money),
        **members,
    )
    return model, (premium - rate * loss, sigma**2 + rate * loss**2), money, amount


@pytest.mark.parametrize(("seed", "engine"), first_quick(3, [(seed, ("auto", "numpy")[seed % 2]) for seed in range(8)]))
def test_a_variance_under_rare_jumps_has_its_closed_form(seed, engine):
    model, (gain, variance), money, amount = bond(seed, lambda money: Mean() + Variance() / money)
    solution = socpkit.solve(model, engine=engine)
    u, best = solution.control[:, 0] / amount, -(gain**2) / variance / 4
    assert solution.converged
    assert np.mean(variance * u**2 - gain * u) == pytest.approx(best, rel=0.02)
    assert solution.cost / money == pytest.approx(best, rel=0.05)
    fresh = socpkit.evaluate(model, solution, paths=20_000)
    assert fresh.cost / money == pytest.approx(np.mean(variance * u**2 - gain * u), abs=4 * fresh.cost_error / money)


@pytest.mark.parametrize("rate", [1e-2, 1e-5])
def test_an_entropic_measure_under_rare_jumps_has_its_closed_form(rate):
    model = problem(
        jumps=socpkit.Jumps(rate),
        drift=lambda t, y, u: 5 * rate * u,
        jump=lambda t, y, u, size: -size * u,
        running_cost=None,
        terminal_cost=lambda y: -y,
        cost_measure=Entropic(1.0),
    )
    solution = socpkit.solve(model, steps=4)
    assert solution.converged
    assert solution.cost == pytest.approx(rate * (4 - 5 * np.log(5)), rel=0.03)


@pytest.mark.parametrize("rate", [1e-3, 1e-6])
def test_a_cvar_counts_a_loss_that_is_far_rarer_than_its_tail(rate):
    """The worst tenth holds every default, so the CVaR of the loss is ten times its mean."""
    model = problem(
        jumps=socpkit.Jumps(rate, 0.1 / rate),
        drift=lambda t, y, u: 0 * u,
        jump=lambda t, y, u, size: size * u,
        running_cost=lambda t, y, u: (u - 2) ** 2,
        terminal_constraint=lambda y: y,
        constraint_measure=CVaR(0.1),
        constraint_upper=1.0,
    )
    solution = socpkit.solve(model, steps=4)
    assert solution.converged
    assert (solution.cost, solution.multiplier[0]) == pytest.approx((1, 2), rel=0.03)


@pytest.mark.parametrize("measure", [Mean() + Variance(), Entropic(0.7), Entropic(-2.0), CVaR(0.3)], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_whole_weights_count_as_repeated_paths(seed, measure):
    rng = np.random.default_rng(seed)
    values, counts = rng.normal(size=30).round(1), rng.integers(1, 6, 30)
    value, slopes = measure.weigh(values.repeat(counts))
    found, found_slopes = weighted(measure, counts / 7).weigh(values)
    assert found == pytest.approx(value)
    assert found_slopes == pytest.approx(np.bincount(np.arange(30).repeat(counts), slopes))


class OwnVariance(socpkit.Measure):
    def weigh(self, values):
        return Variance().weigh(values)


def test_a_schedule_that_bets_on_the_steps_without_a_jump_is_not_called_converged():
    model = problem(
        jumps=socpkit.Jumps(0.01, 0.6),
        drift=lambda t, y, u: 0.03 * u,
        diffusion=lambda t, y, u: 0.02 * u,
        jump=lambda t, y, u, size: -u * size,
        running_cost=None,
        terminal_cost=lambda y: -y,
        cost_measure=Mean() + OwnVariance(),
    )
    with pytest.warns(socpkit.ConvergenceWarning, match="fitted to the accidents of its 6,000 paths"):
        assert socpkit.solve(model, steps=50, paths=6000).status == "stalled"


@pytest.mark.parametrize("seed", first_quick(3, range(12)))
def test_a_chance_between_two_bounds_is_met_from_far_away_in_any_units(seed):
    rng = np.random.default_rng(seed)
    time, length, effort, money, gauge = 10 ** rng.uniform(-3, 3, 5)
    spread, low = 10 ** rng.uniform(-2, -0.7), rng.uniform(0.2, 0.6)
    model = problem(
        horizon=time,
        initial_state=30 * length,
        drift=lambda t, y, u: u / effort * length / time,
        diffusion=lambda t, y, u: spread * length / time**0.5,
        running_cost=lambda t, y, u: money / time * (u / effort) ** 2,
        terminal_constraint=lambda y: gauge * (y / length - 31),
        constraint_measure=Probability(),
        constraint_lower=low,
        constraint_upper=low + rng.uniform(0.05, 0.3),
    )
    solution = socpkit.solve(model, steps=10)
    assert solution.converged
    assert solution.cost == pytest.approx(money * (1 + spread * stats.norm.ppf(low)) ** 2, rel=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_a_chance_over_a_few_scenarios_is_their_count(seed):
    rng = np.random.default_rng(seed)
    count, unit = rng.integers(5, 40), 10 ** rng.uniform(-3, 3)
    demands, uncovered = np.sort(rng.uniform(1, 2, count)) * unit, seed % 3
    model = problem(
        initial_state=socpkit.Samples(demands),
        control_lower=0.0,
        drift=lambda t, y, u: -u,
        running_cost=lambda t, y, u: u,
        terminal_constraint=lambda y: y,
        constraint_measure=Probability(),
        constraint_upper=(uncovered + 0.5) / count,
    )
    solution = socpkit.solve(model, steps=1)
    assert solution.converged
    assert solution.control[0, 0] == pytest.approx(demands[-1 - uncovered], rel=1e-3)
    assert solution.constraint[0] == pytest.approx(np.mean(demands > solution.control[0, 0]), abs=1e-3)


def price_of_chance(sigma, limit, chance, steps):
    """By dynamic programming, for dy = u dt + σ dW at the cost u²/2, with P(y_T > limit) ≤ chance."""
    y, gap = np.linspace(-4, 4, 801, retstep=True)
    moves = (y[:, None] - y) ** 2 * steps / 2
    spread = stats.norm.pdf(y[:, None], y, sigma / steps**0.5)
    spread /= spread.sum(axis=1, keepdims=True)

    def dual(price):
        value = price * np.clip((y - limit) / gap + 0.5, 0, 1)
        for _ in range(steps):
            value = (moves + spread @ value).min(axis=1)
        return value[len(y) // 2] - price * chance

    return optimize.minimize_scalar(lambda price: -dual(price), bounds=(0, 30), options={"xatol": 1e-2}).x


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_policys_price_of_a_chance_is_near_the_truth_or_is_called_rough(seed):
    rng = np.random.default_rng(seed)
    limit, chance, steps = rng.uniform(-1.5, 0), rng.uniform(0.05, 0.15), 3 + 6 * seed
    model = problem(
        feedback=True,
        diffusion=lambda t, y, u: 0.5,
        terminal_constraint=lambda y: y - limit,
        constraint_measure=Probability(),
        constraint_upper=chance,
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        solution = socpkit.solve(model, steps=steps)
    assert ("rough guide" in solution.message) == bool(said)
    assert said or solution.multiplier[0] == pytest.approx(price_of_chance(0.5, limit, chance, steps), rel=0.3)


@pytest.mark.slow
def test_a_policy_that_heaps_its_paths_at_the_limit_says_so():
    """Only the first step is noisy, and the others can take any path to just inside the limit."""
    model = problem(
        feedback=True,
        diffusion=lambda t, y, u: 1.0 if t < 0.25 else 0.02,
        terminal_constraint=lambda y: y + 1,
        constraint_measure=Probability(),
        constraint_upper=0.1,
    )
    with pytest.warns(socpkit.ConvergenceWarning, match="heaps paths up at the limit of 'constraint'"):
        socpkit.solve(model, steps=4)


@pytest.mark.slow
def test_a_policy_that_only_stabilises_is_not_said_to_heap_its_paths():
    model = problem(
        horizon=3.0,
        feedback=True,
        drift=lambda t, y, u: y + u,
        diffusion=lambda t, y, u: 0.3,
        terminal_cost=lambda y: 2.5 * y**2,
        terminal_constraint=lambda y: y,
        constraint_measure=Probability(),
        constraint_upper=0.4,
    )
    solution = socpkit.solve(model, steps=20)
    assert solution.converged and solution.multiplier[0] > 0


def thinned(chance, **members):
    return problem(
        control_lower=0.0,
        drift=lambda t, y, u: 0 * u,
        jumps=socpkit.Jumps(2.0, stats.uniform()),
        jump=chance,
        running_cost=lambda t, y, u: 2 * u**2,
        terminal_cost=lambda y: -y,
        **members,
    )


@pytest.mark.parametrize("engine", ["auto", "numpy"])
@pytest.mark.parametrize("upper", [0.02, 1.0, None])
def test_arrivals_that_the_control_thins_are_refused(upper, engine):
    model = thinned(lambda t, y, u, size: 1.0 * (size < u), control_upper=upper)
    with pytest.raises(socpkit.ProblemError, match=r"jump .*expit"):
        socpkit.solve(model, steps=1, paths=500, engine=engine)


def test_the_cure_for_thinned_arrivals_finds_the_best_effort():
    from scipy.special import expit

    solution = socpkit.solve(thinned(lambda t, y, u, size: expit((u - size) / 0.02), control_upper=1.0), steps=1)
    assert solution.control[0, 0] == pytest.approx(0.5, abs=0.02)


def test_arrivals_that_only_the_time_thins_are_taken():
    solution = socpkit.solve(thinned(lambda t, y, u, size: u * (size < 0.5)), steps=1)
    assert solution.control[0, 0] == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_narrow_band_of_small_chances_is_met_after_a_step_that_overshoots_it(unit):
    model = problem(
        initial_state=5000 * unit,
        drift=lambda t, y, u: -u,
        diffusion=lambda t, y, u: 300 * unit,
        running_cost=lambda t, y, u: u**2,
        terminal_constraint=lambda y: y,
        constraint_measure=Probability(),
        constraint_lower=0.02,
        constraint_upper=0.05,
    )
    needed = (5000 + 300 * stats.norm.isf(0.05)) * unit
    assert socpkit.solve(model, steps=2).cost == pytest.approx(needed**2, rel=0.01)


@pytest.mark.parametrize(("chance", "needed"), [(0.2, 700), (0.4, 400)])
def test_a_chance_may_allow_a_whole_number_of_scenarios(chance, needed):
    model = problem(
        initial_state=socpkit.Samples([100.0, 200.0, 400.0, 700.0, 1100.0]),
        control_lower=0.0,
        drift=lambda t, y, u: -u,
        running_cost=lambda t, y, u: u,
        terminal_constraint=lambda y: y,
        constraint_measure=Probability(),
        constraint_upper=chance,
    )
    assert socpkit.solve(model, steps=2).cost == pytest.approx(needed, rel=1e-3)
