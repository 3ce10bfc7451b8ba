"""A flow that fills a store is the flow that is paid for, so no time step makes a profit out of nothing."""

import numpy as np
import pytest
from oracles import first_quick, problem
from scipy import stats

import socpkit

SCHEMES = ["platen", "euler", "exponential"]


def store(seed, **members):
    """A store in awkward units, whose net flow is paid for at the price that also values what is left.

    So every plan costs the same, but for `wear`. The constraint is what has flowed in, less what is there.
    """
    rng = np.random.default_rng(seed)
    energy, money, hour = 10 ** rng.uniform(-3, 3, 3)
    capacity, leak = energy * rng.uniform(2, 5), rng.uniform(0, 0.3)
    start, wear = rng.uniform(0.2, 0.8) * capacity, members.pop("wear", 0)
    room = [np.positive, lambda x: np.minimum(x, energy), lambda x: energy * np.tanh(x / energy)][seed % 3]

    def net(t, y, u):
        return (u[:, :1] * room(capacity - y) - u[:, 1:] * room(y) - leak * y) / hour

    members = {
        "horizon": 12 * hour,
        "initial_state": start,
        "control_dim": 2,
        "control_lower": 0.0,
        "control_upper": 0.7,
        "drift": net,
        "running_cost": lambda t, y, u: money * (net(t, y, u)[:, 0] + wear * energy / hour * (u**2).sum(axis=1)),
        "terminal_cost": lambda y: money * (start - y[:, 0]),
        "constraint": net,
        "terminal_constraint": lambda y: start - y,
        "constraint_upper": 1e6 * energy,
    } | members
    return problem(**members), money * energy, energy, hour


def churning(hour):
    return lambda t, *_: [0.7, 0.0] if t / hour % 4 < 1.99 else [0.0, 0.7]


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", range(6))
def test_any_plan_for_a_store_at_a_flat_price_earns_nothing(seed, scheme, engine):
    model, worth, energy, hour = store(seed)
    found = socpkit.evaluate(model, churning(hour), steps=12, paths=2, scheme=scheme, engine=engine)
    assert found.cost / worth == pytest.approx(0, abs=1e-8)
    assert found.constraint / energy == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("seed", "feedback"), first_quick(3, [(seed, seed >= 6) for seed in range(9)]))
def test_a_solver_finds_no_profit_in_a_store_that_wears(seed, feedback, scheme):
    """Whatever the noise brings in, its mean is zero."""
    _, _, energy, hour = store(seed)
    noise = {"diffusion": lambda t, y, u: 0.02 * energy / hour**0.5, "feedback": feedback}
    model, worth, _, _ = store(seed, wear=0.01, **noise)
    plan = churning(hour)
    solution = socpkit.solve(model, steps=12, paths=256, scheme=scheme, initial=lambda t: plan(t))
    assert solution.converged
    assert solution.cost / worth == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("seed", range(4))
def test_a_fast_buffer_passes_on_all_that_its_jumps_and_its_control_bring(seed, engine):
    rng = np.random.default_rng(seed)
    rate, size, price = 10 ** rng.uniform([1, -3, -3], [6, 3, 3])
    model = problem(
        initial_state=[size, 0.0],  # what is in the buffer, and what has arrived
        jumps=socpkit.Jumps(3.0, stats.expon(scale=size)),
        jump=lambda t, y, u, size: size * [1, 1],
        drift=lambda t, y, u: np.column_stack([size * u[:, 0] - rate * y[:, 0], size * u[:, 0]]),
        running_cost=lambda t, y, u: price * rate * y[:, 0],
        terminal_cost=lambda y: price * (y[:, 0] - y[:, 1]),
    )
    found = socpkit.evaluate(model, lambda t, y: np.sign(np.sin(20 * t)), steps=5, paths=50, engine=engine)
    assert found.cost == pytest.approx(price * size, rel=1e-7)


def test_an_exponential_step_conserves_a_flow_beside_a_penalty_on_the_level():
    def net(t, y, u):
        return u * np.tanh(2 - y)

    def totals(running_cost):
        model = problem(horizon=6.0, drift=net, running_cost=running_cost, terminal_cost=lambda y: -3 * y)
        return socpkit.evaluate(model, lambda t, y: 0.8, steps=6, paths=2, scheme="exponential").cost

    penalty = totals(lambda t, y, u: (y - 1) ** 2)
    both = totals(lambda t, y, u: 3 * net(t, y, u) + (y - 1) ** 2)
    final = socpkit.simulate(problem(horizon=6.0, drift=net), lambda t, y: 0.8, steps=6, scheme="exponential")
    assert both - penalty == pytest.approx(3 * final.states[-1, 0, 0], rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_method_warns_of_a_profit_that_its_trapezoids_make(seed):
    energy, money, hour = 10 ** np.random.default_rng(seed).uniform(-3, 3, 3)
    model = problem(
        horizon=2 * hour,
        control_lower=0.0,
        control_upper=1.0,
        drift=lambda t, y, u: u * (energy - y) / hour,
        running_cost=lambda t, y, u: money / hour * (u * (energy - y) + energy * (u - 0.3) ** 2),
        terminal_cost=lambda y: -money * y,
    )
    with pytest.warns(socpkit.ConvergenceWarning, match="trapezoid rule"):
        solution = socpkit.solve(model, "gradient_projection", steps=2)
    assert solution.cost < -0.01 * money * energy
    with pytest.warns(socpkit.ConvergenceWarning, match="trapezoid rule"):
        assert socpkit.evaluate(model, solution, paths=2).cost == pytest.approx(solution.cost)
    assert socpkit.evaluate(model, solution, paths=2, scheme="platen").cost > -1e-9 * money * energy


def test_the_papers_method_warns_of_a_cost_that_is_all_error():
    model, *_ = store(0, wear=3.0)
    with pytest.warns(socpkit.ConvergenceWarning, match="trapezoid rule.*of a cost of"):
        socpkit.solve(model, "gradient_projection", steps=12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_solution_is_evaluated_and_simulated_by_its_own_scheme(scheme):
    model = problem(initial_state=1.0, drift=lambda t, y, u: u - y**2, terminal_cost=lambda y: (y - 1) ** 2)
    solution = socpkit.solve(model, steps=6, scheme=scheme)
    assert socpkit.evaluate(model, solution, paths=2).cost == pytest.approx(solution.cost, rel=1e-6)
    final = socpkit.simulate(model, solution, paths=1).states[-1, 0, 0]
    assert (final - 1) ** 2 + np.mean(solution.control**2) / 2 == pytest.approx(solution.cost, rel=1e-6)


def quick_trader(rate):
    """A store that fills and empties within minutes. The best plan, which it also gives, is all or nothing."""
    capacity, start, efficiency = 13500.0, 4000.0, 0.9
    price = socpkit.Table(np.arange(6) * 4.0, [0.04, 0.02, 0.09, 0.03, 0.12, 0.06])
    model = problem(
        horizon=24.0,
        initial_state=start,
        control_dim=2,
        control_lower=0.0,
        control_upper=rate,
        drift=lambda t, y, u: efficiency * u[:, :1] * (capacity - y) - u[:, 1:] * y,
        running_cost=lambda t, y, u: price(t) * (u[:, :1] * (capacity - y) - efficiency * u[:, 1:] * y),
    )
    sales, purchases = start * 0.04 + capacity * (0.09 + 0.12), capacity * (0.02 + 0.03)
    return model, purchases / efficiency - efficiency * sales


@pytest.mark.slow
def test_a_store_whose_control_makes_it_stiff_earns_what_it_can():
    model, least = quick_trader(10.0)
    assert socpkit.solve(model).cost == pytest.approx(least, rel=1e-3)


def test_a_profit_that_only_long_steps_make_is_called_that():
    with pytest.warns(socpkit.ConvergenceWarning, match="vanishes on shorter ones"):
        socpkit.solve(quick_trader(2.0)[0], steps=24)
