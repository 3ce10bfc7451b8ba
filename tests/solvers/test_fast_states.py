"""What fast states do between the ends of the steps counts, or else the result says that it does not."""

import warnings
from inspect import isfunction

import numpy as np
import pytest
from oracles import first_quick, problem
from scipy import integrate

import socpkit
from socpkit.measures import Mean, Variance


def assert_right_or_says_so(model, exact, rel=0.03, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        solution = socpkit.solve(model, **options)
    assert bool(said) == ("too long" in solution.message)
    assert said or solution.cost == pytest.approx(exact, rel=rel)
    assert solution.converged or said


def draws(seed):
    """A fast rate, and units of the state, the cost and the time."""
    rng = np.random.default_rng(seed)
    return 10 ** rng.uniform(3.5, 6), *10 ** rng.uniform(-3, 3, 3), rng


# Given steps are held to a fifth of the answer. The default ones are refined, which takes longer.
CASES = first_quick(2, [(seed, 20 if seed < 4 else None) for seed in range(6)])


@pytest.mark.parametrize(("seed", "steps"), CASES)
def test_an_overshoot_after_a_tables_row(seed, steps):
    rate, size, money, time, rng = draws(seed)
    damping, when = rng.uniform(0.05, 0.2), rng.uniform(0.3, 0.7)
    load = socpkit.Table([0, when * time], [0, size])

    def drift(t, y, u):
        fast = [y[:, 1], load(t) - y[:, 0] - 2 * damping * y[:, 1]]
        return np.column_stack([rate * fast[0], rate * fast[1], size * u[:, 0]]) / time

    model = problem(
        horizon=time,
        initial_state=[0, 0, 0],
        drift=drift,
        running_cost=lambda t, y, u: money / time * u**2,
        path_constraint=lambda t, y, u: y[:, 0] - y[:, 2],
        path_upper=1.1 * size,
    )
    overshoot = np.exp(-damping * np.pi / np.sqrt(1 - damping**2)) - 0.1
    assert_right_or_says_so(model, money * overshoot**2 / when, steps=steps)


@pytest.mark.parametrize(("seed", "steps"), CASES)
def test_a_cost_that_is_run_up_in_the_swings_after_a_tables_row(seed, steps):
    """After a unit step, the square of a damped oscillator's speed integrates to 1 / (4 damping rate)."""
    rate, size, money, time, rng = draws(seed)
    damping, load = rng.uniform(0.2, 0.7), socpkit.Table([0, 0.5 * time], [0, size])
    model = problem(
        horizon=time,
        initial_state=[0, 0],
        drift=lambda t, y, u: rate / time * np.column_stack([y[:, 1], load(t) - y[:, 0] - 2 * damping * y[:, 1]]),
        running_cost=lambda t, y, u: money / time * ((u[:, 0] - 1) ** 2 + 4 * damping * rate * (y[:, 1] / size) ** 2),
    )
    assert_right_or_says_so(model, money, steps=steps)


@pytest.mark.parametrize(("seed", "steps"), CASES)
def test_the_variance_of_a_total_over_fast_noise(seed, steps):
    """y dt is dW, so the total's variance is the integral of u²."""
    rate, size, money, time, _ = draws(seed)
    model = problem(
        horizon=time,
        drift=lambda t, y, u: -rate / time * y,
        diffusion=lambda t, y, u: size * rate / time**0.5,
        running_cost=lambda t, y, u: money / time * ((1 - u) ** 2 + u * y / size),
        cost_measure=Mean() + Variance() / money,
    )
    assert_right_or_says_so(model, money / 2, steps=steps)


def test_a_total_that_is_linear_in_fast_noise_has_its_true_variance():
    model = problem(
        drift=lambda t, y, u: 1e5 * (u - y),
        diffusion=lambda t, y, u: 1e5,
        running_cost=lambda t, y, u: u**2 / 2 + y,
        cost_measure=Mean() + Variance(),
    )
    solution = socpkit.solve(model, steps=10)
    assert solution.converged
    assert solution.cost == pytest.approx(0.5, rel=0.01)


def spiking(seed, **members):
    """The first state jumps and decays fast, so that its mean square is the second state's square."""
    decay, size, money, time, rng = draws(seed)
    rate = 10 ** rng.uniform(-6, 1)
    members = {name: member(size, money, time) if isfunction(member) else member for name, member in members.items()}
    model = problem(
        horizon=time,
        initial_state=[0, 1],
        jumps=socpkit.Jumps(rate / time, size * np.sqrt(2 * decay / rate)),
        drift=lambda t, y, u: np.column_stack([-decay * y[:, 0], -u[:, 0]]) / time,
        jump=lambda t, y, u, size: size * y[:, 1:] * [1, 0],
        **{"running_cost": lambda t, y, u: money / time * u**2} | members,
    )
    return model, money


@pytest.mark.parametrize(("seed", "steps"), CASES)
def test_the_running_cost_of_a_fast_state_after_jumps(seed, steps):
    def running_cost(size, money, time):
        return lambda t, y, u: money / time * ((y[:, 0] / size) ** 2 + u[:, 0] ** 2)

    model, money = spiking(seed, running_cost=running_cost)
    assert_right_or_says_so(model, money * np.tanh(1), steps=steps)


@pytest.mark.parametrize("measured", [False, True], ids=["mean square", "variance"])
@pytest.mark.parametrize(("seed", "steps"), CASES)
def test_a_final_bound_on_a_fast_state_that_jumps(seed, steps, measured):
    model, money = spiking(
        seed,
        terminal_constraint=lambda size, *_: lambda y: (y[:, 0] / size) ** (1 if measured else 2),
        constraint_measure=Variance() if measured else None,
        constraint_upper=0.25,
    )
    assert_right_or_says_so(model, money / 4, rel=0.1, steps=steps)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_relaxation_oscillator_is_followed_through_its_turns(seed):
    rng = np.random.default_rng(seed)
    mu, (size, time) = rng.uniform(5, 20), 10 ** rng.uniform(-3, 3, 2)

    def slopes(t, y):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]

    model = problem(
        horizon=2 * mu * time,
        initial_state=[2 * size, 0],
        drift=lambda t, y, u: size / time * np.column_stack(slopes(t, y.T / size)),
        terminal_cost=lambda y: y[:, 0] / size,
    )
    right = integrate.solve_ivp(slopes, (0, 2 * mu), [2, 0], method="LSODA", rtol=1e-9, atol=1e-11).y[0, -1]
    assert socpkit.evaluate(model, lambda t, y: 0.0, paths=2).cost == pytest.approx(right, abs=0.05)


@pytest.mark.parametrize("lag", [1e-3, 1 / 3600, 1e-5])
def test_the_lag_behind_a_step_in_a_set_point_is_paid_for(lag):
    target = socpkit.Table([0, 7], [50.0, 80.0])
    model = problem(
        horizon=24.0,
        initial_state=50.0,
        drift=lambda t, y, u: (target(t) + u - y) / lag,
        running_cost=lambda t, y, u: (y - target(t)) ** 2 + 1e6 * u**2,
    )
    assert_right_or_says_so(model, 30**2 * lag / 2)
