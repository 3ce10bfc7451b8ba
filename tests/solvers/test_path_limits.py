"""Path constraints at single instants, and those that start on their bounds or stay there."""

import numpy as np
import pytest
from oracles import first_quick, problem

import socpkit

SPELLINGS = {
    "equal": lambda t, deadline: t == deadline,
    "close": lambda t, deadline: np.isclose(t, deadline),
    "set": lambda t, deadline: t in {deadline},
    "rounded": lambda t, deadline: abs(t - deadline) < 1e-9,
}


def car(deadline, is_due, horizon=24.0, need=6.0):
    return problem(
        horizon=horizon,
        running_cost=lambda t, y, u: u**2,
        path_constraint=lambda t, y, u: y - (need if is_due(t, deadline) else 0.0),
        path_lower=0.0,
    )


@pytest.mark.parametrize(("deadline", "steps"), [(7.0, 24), (7.3, None), (7.25, 5), (24.0, 6)])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_constraint_at_one_instant_holds_there(spelling, deadline, steps):
    solution = socpkit.solve(car(deadline, SPELLINGS[spelling]), steps=steps)
    assert solution.converged
    assert solution.cost == pytest.approx(36 / deadline, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_an_instant_may_be_any_number_in_any_units(seed):
    rng = np.random.default_rng(seed)
    horizon, need = 10 ** rng.uniform(-3, 3, 2)
    deadline = rng.uniform(0.1, 0.9) * horizon
    model = car(deadline, SPELLINGS["equal"], horizon, need)
    solution = socpkit.solve(model, steps=8, engine=("auto", "numpy")[seed % 2])
    assert solution.cost == pytest.approx(need**2 / deadline, rel=1e-4)
    assert socpkit.evaluate(model, lambda t, y: 0.0, paths=2).path_constraint.min() == pytest.approx(-need)


@pytest.mark.parametrize("is_due", [lambda t: np.array([102.345])[0] == t, lambda t: 90 < t < 200 and t == 102.345])
def test_an_instant_is_found_beside_a_limit_that_varies_quickly(is_due):
    model = problem(
        horizon=8760.0,
        running_cost=lambda t, y, u: u**2,
        path_constraint=lambda t, y, u: y + 1 - np.cos(2 * np.pi * t / 24) - (6 if is_due(t) else 0),
        path_lower=0.0,
    )
    need = 5 + np.cos(2 * np.pi * 102.345 / 24)
    assert socpkit.solve(model, steps=20).cost == pytest.approx(need**2 / 102.345, rel=1e-4)


def test_a_deadline_on_every_day_holds_on_each():
    model = problem(
        horizon=72.0,
        running_cost=lambda t, y, u: u**2,
        path_constraint=lambda t, y, u: y - (t if t % 24 == 7 else 0.0) ** 0.5,
        path_lower=0.0,
    )
    times = np.array([0, 7, 31, 55])
    assert socpkit.solve(model).cost == pytest.approx((np.diff(times**0.5) ** 2 / np.diff(times)).sum(), rel=1e-4)


def test_times_that_miss_an_instant_are_refused():
    with pytest.raises(socpkit.OptionError, match=r"t = 7, where no step ends\. Add that to times"):
        socpkit.solve(car(7.0, SPELLINGS["equal"]), times=[0, 12, 24])


def trader(seed, start, bounded):
    """Buy cheap and sell dear, from a store that starts nearly empty. The best plan earns 5 units of money."""
    energy, money, hour = 10 ** np.random.default_rng(seed).uniform(-6, 6, 3)
    price = socpkit.Table([0, hour], [-10.0, 0.0])
    model = problem(
        horizon=2 * hour,
        initial_state=start * energy,
        drift=lambda t, y, u: energy / hour * u,
        running_cost=lambda t, y, u: money / hour * (price(t) * u + 5 * u**2),
        path_constraint=lambda t, y, u: y,
        path_lower=0.0,
        **({"control_lower": -2.0, "control_upper": 2.0} if bounded else {}),
    )
    return model, money


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_start_a_rounding_error_past_its_bound_counts_as_on_it(seed, bounded):
    model, money = trader(seed, -(10.0 ** (2 * seed - 13)), bounded)
    solution = socpkit.solve(model, steps=2)
    assert solution.converged
    assert solution.cost == pytest.approx(-5 * money, rel=1e-5)


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize("seed", range(2))
def test_a_start_well_past_its_bound_is_infeasible_in_any_units(seed, bounded):
    with pytest.raises(socpkit.InfeasibleError, match="which no control can change"):
        socpkit.solve(trader(seed, -0.01, bounded)[0], steps=2)


@pytest.mark.parametrize("seed", first_quick(2, range(12)))
def test_a_bound_of_zero_may_bind_throughout(seed):
    """A room is held at its start, which takes just the heat that it loses."""
    rng = np.random.default_rng(seed)
    degree, money, hour = 10 ** rng.uniform(-3, 3, 3)
    inside, gaps, leak = 20 * (seed % 2), rng.uniform(5, 20, 3), rng.uniform(0.05, 0.3)
    outside = socpkit.Table(np.array([0, 2, 4]) * hour, (inside - gaps) * degree)
    model = problem(
        horizon=6 * hour,
        initial_state=inside * degree,
        control_lower=0.0,
        drift=lambda t, y, u: (leak * (outside(t) - y) + degree * u) / hour,
        running_cost=lambda t, y, u: money / hour * u,
        path_constraint=lambda t, y, u: y - inside * degree,
        path_lower=0.0,
    )
    solution = socpkit.solve(model, steps=[4, None][seed // 2 % 2])
    assert solution.converged
    assert solution.cost == pytest.approx(2 * money * leak * gaps.sum(), rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_lone_deadline_pulls_a_control_off_its_bound(seed):
    horizon, need = 10 ** np.random.default_rng(seed).uniform(-3, 3, 2)
    deadline = 0.29 * horizon
    model = problem(
        horizon=horizon,
        control_lower=0.0,
        running_cost=lambda t, y, u: u**2,
        path_constraint=lambda t, y, u: np.where(t == deadline, y - need, need * (seed % 2)),
        path_lower=0.0,
    )
    assert socpkit.solve(model).cost == pytest.approx(need**2 / deadline, rel=1e-4)


@pytest.mark.parametrize("times", [None, [0, 25200, 86400]])
def test_an_instant_in_hours_is_found_on_a_clock_in_seconds(times):
    model = car(7.0, lambda t, deadline: t / 3600 == deadline, horizon=86400.0)
    assert socpkit.solve(model, times=times).cost == pytest.approx(36 / 25200, rel=1e-4)
