"""Feedback problems at small sizes. The full sizes are in the benchmarks."""

import numpy as np
import pytest
from oracles import first_quick, problem
from scipy import optimize, special, stats
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import socpkit
from benchmarks._riccati import RandomRegulator
from socpkit.problems import Battery, Epidemic, LogCost, MeanVariance, Merton, Regulator

ESTIMATORS = ["grid", "hypercube", "local_linear", "polynomial", "voronoi"]


def walk(**members):
    """dy = u dt + dW/2 from y = 1, with feedback."""
    return problem(**{"feedback": True, "initial_state": 1.0, "diffusion": lambda t, y, u: 0.5} | members)


def solved(model, regressor=None, steps=20, paths=1024, **options):
    solution = socpkit.solve(model, regressor=regressor, steps=steps, paths=paths, **options)
    assert solution.converged
    assert solution.solver == "policy_iteration"
    return solution


def fresh_cost(model, solution, paths=2**14):
    return socpkit.evaluate(model, solution, paths=paths, noise="sobol").cost


def brute_force(model, states, controls, steps=20, multiplier=0.0):
    """The least Lagrangian of a scalar problem, by dynamic programming over every state and control of two lists."""
    dt, (points, weights) = model.horizon / steps, special.roots_hermitenorm(7)
    y, u = (grid.reshape(-1, 1) for grid in np.meshgrid(states, controls, indexing="ij"))
    value = np.zeros(len(states)) + np.ravel(model.terminal_cost(states[:, None]))

    def running(t, y):
        return np.ravel(model.running_cost(t, y, u)) + multiplier * np.ravel(model.constraint(t, y, u))

    for t in dt * np.arange(steps)[::-1]:
        total = dt / 2 * running(t, y)
        for point, weight in zip(points, weights / weights.sum(), strict=True):
            guess = y + dt * model.drift(t, y, u) + model.diffusion(t, y, u) * np.sqrt(dt) * point
            end = guess + dt / 2 * (model.drift(t + dt, guess, u) - model.drift(t, y, u))
            total = total + weight * (np.interp(end[:, 0], states, value) + dt / 2 * running(t + dt, end))
        value = total.reshape(len(states), -1).min(axis=1)
    return np.interp(model.initial_state, states, value)


def regulator_cost(steps):
    """Its Riccati recursion in discrete time, where the value is p |y|² plus a constant."""
    p = 1 / (1 / 50 + 2 * np.arange(steps + 1) / steps)
    return 18 * p[-1] + 2 * 0.4**2 * p[:-1].sum() / steps


# Known answers


@pytest.mark.parametrize(
    "regressor", [*ESTIMATORS, Ridge(), pytest.param(KNeighborsRegressor(30), marks=pytest.mark.slow)], ids=str
)
def test_the_regulator_with_every_estimator(regressor):
    solution = solved(Regulator(), regressor, steps=10)
    assert fresh_cost(Regulator(), solution, 2**12) == pytest.approx(regulator_cost(10), rel=5e-3)
    assert solution.policy(0.5, [-1.5, -1.2]) == pytest.approx(np.array([[1.5, 1.2]]) / 0.51, rel=0.02)


def test_the_same_model_without_feedback_gives_the_best_schedule():
    assert socpkit.solve(Regulator(feedback=False), steps=10).cost == pytest.approx(24.910891, rel=1e-6)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_example_4_whose_control_has_no_cost(seed):
    solution = solved("wang_liu_4", steps=40, seed=seed)
    assert fresh_cost("wang_liu_4", solution) == pytest.approx(0.2854390603, rel=0.01)
    assert solution.multiplier == pytest.approx([0.2], abs=0.005)


@pytest.mark.parametrize("seed", [0, 1])
def test_mean_variance(seed):
    solution = solved(MeanVariance(), seed=seed)
    assert fresh_cost(MeanVariance(), solution) == pytest.approx(0.110017, rel=0.02)
    assert solution.multiplier == pytest.approx([-1.592563], rel=0.02)
    fresh = socpkit.evaluate(MeanVariance(), solution, paths=20_000)
    assert fresh.constraint == pytest.approx([1.2], abs=4 * fresh.constraint_error[0])


@pytest.mark.slow
def test_merton_stays_solvent_on_fresh_paths():
    solution = solved(Merton(), steps=50, paths=4096)
    assert fresh_cost(Merton(), solution, 2**16) == pytest.approx(-1.547756, rel=5e-3)
    assert solution.policy(0.5, [0.1, 0.5, 2.0])[:, 0] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize(
    ("dim", "gap", "share"),
    [(2, 0.647738 - 0.399817, 0.9), pytest.param(10, 2.259349 - 2.157022, 0.85, marks=pytest.mark.slow)],
)
def test_log_cost_closes_most_of_the_gap(dim, gap, share):
    solution = solved(LogCost(dim=dim), solver="policy_iteration", paths=2048)
    saved = socpkit.evaluate(LogCost(dim=dim), solution, paths=2**14, noise="sobol", baseline=lambda t, y: 0.0)
    assert share < -saved.cost / gap < 1.03
    assert solution.regressor == ("grid" if dim == 2 else "polynomial")


@pytest.mark.parametrize(("n", "on_energy"), [(1, True), (2, False), (3, True), (6, False)])
def test_random_regulators_agree_with_riccati(n, on_energy):
    model = RandomRegulator(n, seed=n, on_energy=on_energy)
    solution, exact = solved(model), model.exact_solution()
    assert fresh_cost(model, solution) == pytest.approx(exact.cost, rel=0.02)
    assert solution.multiplier == pytest.approx(exact.multiplier, rel=0.06)


def test_a_mean_and_a_variance_held_together():
    """With prices a y + b y² on the final state, its mean and variance obey linear recursions."""
    model = walk(
        terminal_constraint=lambda y: np.hstack([y, y**2]), constraint_lower=[0, -np.inf], constraint_upper=[0, 0.1]
    )
    solution, left = solved(model), np.arange(20) / 20

    def variance(b):
        return 0.25 / 20 * (1 / (1 + 2 * b * left) ** 2).sum()

    assert solution.multiplier == pytest.approx([1, optimize.brentq(lambda b: variance(b) - 0.1, 0, 9)], rel=0.1)
    assert solution.constraint == pytest.approx([0, 0.1], abs=1e-3)


def test_a_problem_with_no_noise_finds_the_schedule_along_its_path():
    model = walk(diffusion=lambda t, y, u: 0.0, running_cost=lambda t, y, u: (y**2 + u**2) / 2)
    assert solved(model).cost == pytest.approx(np.tanh(1) / 2, rel=2e-3)


# Awkward problems, against brute force


@pytest.mark.parametrize(
    ("members", "controls"),
    [
        ({"running_cost": lambda t, y, u: y**2, "control_lower": -1, "control_upper": 1}, np.linspace(-1, 1, 21)),
        ({"running_cost": lambda t, y, u: abs(y) + 0.2 * abs(u) + 0.1 * u**2}, np.linspace(-6, 6, 61)),
        (
            {"drift": lambda t, y, u: u - 2 * y * (y**2 - 1), "terminal_cost": lambda y: 3 * (y + 1) ** 2},
            np.linspace(-6, 6, 61),
        ),
    ],
    ids=["bang-bang", "kinks", "a well that the first guess never visits"],
)
def test_against_dynamic_programming(members, controls):
    model = walk(**members)
    best = brute_force(model, np.linspace(-3, 3, 601), controls)
    assert fresh_cost(model, solved(model)) == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_control_with_only_a_budget(unit):
    def budgeted(unit):
        return walk(
            initial_state=unit,
            diffusion=lambda t, y, u: unit / 2,
            running_cost=lambda t, y, u: (y / unit) ** 2,
            constraint=lambda t, y, u: u**2,
            constraint_upper=unit**2 / 2,
        )

    solution = solved(budgeted(unit))
    price = solution.multiplier[0] * unit**2
    bound = brute_force(budgeted(1.0), np.linspace(-3, 3, 601), np.linspace(-4, 4, 81), multiplier=price) - price / 2
    assert solution.cost == pytest.approx(bound, rel=5e-3)  # the dual bound is tight only at the right price
    assert solution.constraint == pytest.approx([unit**2 / 2], rel=1e-3)


def test_a_chance_constraint_costs_less_with_feedback():
    model = walk(terminal_constraint=lambda y: special.ndtr((y - 1.2) / 0.1), constraint_upper=0.05)
    solution, schedule = solved(model), 0.2 - stats.norm.ppf(0.95) * np.hypot(0.5, 0.1)
    assert solution.cost < 0.6 * schedule**2 / 2
    assert socpkit.evaluate(model, solution, paths=2**14).constraint == pytest.approx([0.05], abs=0.01)


@pytest.mark.slow
def test_the_multiplier_of_a_non_convex_problem_does_not_cycle():
    """With little noise, the best policy gains little on the best schedule, which another solver finds."""
    schedule = socpkit.solve(Epidemic(), steps=24, paths=256)
    policy = solved(type("Reactive", (Epidemic,), {"feedback": True})(), steps=24, paths=256)
    assert policy.cost == pytest.approx(schedule.cost, rel=0.01)
    assert policy.multiplier == pytest.approx(schedule.multiplier, rel=0.05)


@pytest.mark.slow
def test_the_battery_spends_its_budget_and_beats_a_schedule():
    model = Battery(throughput_budget=2.0)
    solution = solved(model, steps=24, paths=512)
    schedule = socpkit.solve(type("Planned", (Battery,), {"feedback": False})(throughput_budget=2.0), steps=24)
    gain = socpkit.evaluate(model, solution, paths=4096, baseline=schedule)
    assert gain.cost < -5 * gain.cost_error
    assert solution.constraint == pytest.approx([2.0], rel=1e-3)
    assert solution.multiplier[0] > 0


# Failures


def test_an_unreachable_constraint_is_named():
    model = walk(control_lower=-1, control_upper=1, terminal_constraint=lambda y: y, constraint_lower=3)
    with pytest.raises(socpkit.InfeasibleError, match="nearest value") as caught:
        solved(model, steps=5)
    assert caught.value.solution.constraint == pytest.approx([2], rel=1e-3)


@pytest.mark.parametrize("cost", [lambda t, y, u: y, lambda t, y, u: u**2 - 9 * y**2], ids=["linear", "indefinite"])
def test_an_unbounded_problem_is_an_error(cost):
    with pytest.raises(socpkit.NumericalError, match="unbounded"):
        solved(walk(running_cost=cost), steps=8)


# The policy as a function


@pytest.mark.parametrize("regressor", ESTIMATORS)
def test_a_policy_is_bounded_and_finite_everywhere(regressor):
    model = walk(control_lower=-1.0, terminal_cost=lambda y: np.sqrt(1 + y**2))
    solution = solved(model, regressor, steps=4)
    for t in (0.0, 0.37, 1.0):
        control = solution.policy(t, np.array([[-1e12], [-50.0], [1.0], [1e12]]))
        assert control.shape == (4, 1)
        assert np.isfinite(control).all()
        assert (control >= -1).all()
        assert solution.policy(t, [1.0]) == pytest.approx(control[2:3])


def test_a_policy_does_not_grow_with_the_iterations(tmp_path):
    sizes = []

    def note(iterate):
        iterate.save(tmp_path / "iterate.npz")
        with np.load(tmp_path / "iterate.npz") as arrays:
            sizes.append(sum(array.size for array in arrays.values() if array.dtype == float))

    solved(RandomRegulator(2, seed=0, on_energy=True), steps=10, callback=note)
    assert len(sizes) > 2
    assert sizes[-1] < 1.05 * sizes[0]


def test_a_warm_start_from_another_step_count_begins_near_the_answer():
    model = RandomRegulator(1, seed=1, on_energy=True)
    first = solved(model, initial=solved(model, steps=10)).history[0]
    assert first.multiplier == pytest.approx(model.exact_solution().multiplier, rel=0.05)


# Where the edge of a fit can mislead the sweep


def investor(utility, **members):
    """Wealth over five years, with the share u in a stock of premium 0.06 and volatility 0.2."""
    return walk(
        horizon=5.0,
        drift=lambda t, y, u: y * (0.02 + 0.06 * u),
        diffusion=lambda t, y, u: 0.2 * u * y,
        running_cost=None,
        terminal_cost=lambda y: -utility(np.maximum(y, 1e-6)),
        **members,
    )


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("model", "share"),
    [
        (investor(np.log), 1.5),
        (investor(lambda y: -(y**-2)), 0.5),
        (investor(np.sqrt, control_lower=0, control_upper=5), 3),
    ],
    ids=["Kelly", "cautious", "bold"],
)
def test_a_constant_share_in_stock_from_a_start_with_no_noise(model, share, seed):
    solution = solved(model, paths=4096, seed=seed)
    assert solution.policy(0.0, [1.0]) == pytest.approx(share, rel=0.03)
    assert solution.policy(2.5, [0.7, 1.0, 1.5]) == pytest.approx(share, rel=0.03)


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_one_freak_path_does_not_pass_for_a_better_policy(seed):
    solution = socpkit.solve(investor(np.sqrt), steps=20, seed=seed)
    assert solution.cost == pytest.approx(-np.exp(0.275), rel=0.02)


@pytest.mark.slow
def test_a_hamiltonian_that_is_not_convex():
    """By the Cole-Hopf transform the least Lagrangian is -ln E exp(-μ g(W_1))."""

    def chance(y):
        return special.expit((y - 0.5) / 0.15)

    model = walk(initial_state=0.0, diffusion=lambda t, y, u: 1.0, terminal_constraint=chance, constraint_upper=0.02)
    dual = optimize.minimize_scalar(
        lambda mu: np.log(stats.norm.expect(lambda y: np.exp(-mu * chance(y)))) + 0.02 * mu, (1, 10)
    )
    solution = solved(model, steps=60, paths=4096)
    assert solution.cost == pytest.approx(-dual.fun, rel=0.05)
    assert solution.multiplier == pytest.approx([dual.x], rel=0.1)


def test_a_variance_that_touches_zero_leaves_the_control_idle_there():
    """Heston's model with no correlation, in log wealth: the best share is the premium over the risk aversion."""

    def drift(t, y, u):
        return np.column_stack([np.maximum(y[:, 1], 0) * (2 * u[:, 0] - u[:, 0] ** 2 / 2), 2 * (0.04 - y[:, 1])])

    def diffusion(t, y, u):
        return np.sqrt(np.maximum(y[:, 1:], 0)) * np.column_stack([u, np.full(len(y), 0.3)])

    model = walk(
        initial_state=[0, 0.04],
        drift=drift,
        diffusion=diffusion,
        running_cost=None,
        terminal_cost=lambda y: np.exp(-2 * y[:, 0]),
    )
    assert solved(model).policy(0.0, [0, 0.04]) == pytest.approx(2 / 3, rel=0.03)


@pytest.mark.slow
def test_rounding_at_the_edge_of_the_grid_does_not_grow_over_many_steps():
    """Wealth stays just above zero here, by chance, though its noise does not vanish there."""
    solution = solved(MeanVariance(), steps=150, paths=1024, initial=lambda t, y: 8 / 3 * (1.5 - y))
    assert solution.iterations <= 4
    assert solution.multiplier == pytest.approx([-1.592563], rel=2e-3)


@pytest.mark.parametrize("seed", first_quick(1, range(8)))
def test_a_polynomial_spends_shares_of_wealth_and_so_ruins_no_fresh_path(seed):
    rng = np.random.default_rng(seed)
    model = socpkit.problems.Merton(power=rng.uniform(0.3, 0.7), premium=rng.uniform(0.03, 0.06))
    solution = socpkit.solve(model, regressor="polynomial", steps=16, paths=2048, seed=seed)
    assert solution.converged
    assert socpkit.evaluate(model, solution, baseline=model.exact_solution().policy).cost < 0.005


def test_a_subclass_that_overrides_prepare_is_given_the_previous_estimator():
    given = []

    class Watchful(socpkit.regressors.Polynomial):
        def prepare(self, states, increments, dt, previous=None):
            given.append(previous is not None)
            return super().prepare(states, increments, dt, previous)

    socpkit.solve(Regulator(), "policy_iteration", regressor=Watchful(), steps=5, paths=256)
    assert given[:6] == [False] + [True] * 5
