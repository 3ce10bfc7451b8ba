"""Policy search against known policies, in awkward units and from the default start. Costs are on fresh paths."""

import functools

import numpy as np
import pytest
from oracles import first_quick, problem, task_of
from scipy import stats

import socpkit
from benchmarks import _policies as known
from benchmarks._riccati import RandomRegulator
from socpkit.problems import FactorPortfolio, LogCost
from socpkit.solvers import PolicySearch
from socpkit.solvers._policy_search.architecture import NetworkArchitecture
from socpkit.solvers._policy_search.tape import NetworkTape

search = functools.partial(socpkit.solve, solver="policy_search")


def excess_cost(model, solution, best, paths=2**14):
    """Over that of the best policy, as a share of it."""
    gap = socpkit.evaluate(model, solution, baseline=best, paths=paths).cost
    return gap / abs(socpkit.evaluate(model, best, steps=solution.steps, paths=paths).cost)


def held_regulator(rates, prices, volatility, dt):
    """The least cost of dy = (rate y + u) dt + volatility dW from 0, at y² + price u², with u held over each step.

    It is Riccati's recursion for Platen's scheme as the manual states it, which reads the cost at the first correction
    of Euler's step, and moves on from the second.
    """
    curvature = total = 0.0  # The value is curvature y² + total.
    state = np.array([1.0, 0.0, 0.0])  # Each vector holds the coefficients of y, u and the noise.
    for rate, price in zip(rates[::-1], prices[::-1], strict=True):
        euler_move = np.array([rate * dt, dt, 1.0])
        first_correction = state + euler_move * (1 + rate * dt / 2)
        second_correction = state + euler_move + (first_correction - state) * rate * dt / 2
        step_cost = np.diag([dt / 2, price * dt, 0.0]) + dt / 2 * np.outer(first_correction, first_correction)
        form = step_cost + curvature * np.outer(second_correction, second_correction)
        total += form[2, 2] * volatility**2 * dt
        curvature = form[0, 0] - form[0, 1] ** 2 / form[1, 1]  # This is the minimum over u.
    return total


class Saver(socpkit.Problem):
    """Consume, and hold an amount of stock, with power utility and an income. Merton's closed form solves it."""

    feedback, control_dim, control_lower = True, 2, (-np.inf, 0.0)
    rate, premium, volatility = 0.02, 0.05, 0.2

    def __init__(self, seed, income):
        rng = np.random.default_rng(seed)
        self.initial_state, self.horizon = 10 ** rng.uniform(3, 7), rng.uniform(5, 15)
        self.aversion, self.income = rng.uniform(2, 4), income * self.initial_state

    def utility(self, amount):
        return amount ** (1 - self.aversion) / (self.aversion - 1)

    def drift(self, t, y, u):
        return self.rate * y[:, 0] + self.premium * u[:, 0] - u[:, 1] + self.income

    def diffusion(self, t, y, u):
        return self.volatility * u[:, 0]

    def running_cost(self, t, y, u):
        return self.utility(u[:, 1])

    def terminal_cost(self, y):
        return self.utility(y)

    def best(self, t, y):
        share, left = self.premium / self.aversion / self.volatility**2, self.horizon - t
        nu = (1 - 1 / self.aversion) * (self.rate + self.premium * share / 2)
        worth = y - self.income * np.expm1(-self.rate * left) / self.rate
        return worth * [share, nu / (1 + (nu - 1) * np.exp(-nu * left))]


# Known answers


@pytest.mark.slow
@pytest.mark.parametrize("name", known.PROBLEMS)
def test_the_default_closes_the_gap_on_the_hard_problems(name):
    model = known.PROBLEMS[name]()
    solution = socpkit.solve(model, steps=model.steps)
    assert solution.converged
    assert known.gap_closer(model)(solution) >= 0.98
    assert solution.multiplier == pytest.approx([model.multiplier] * len(solution.multiplier), rel=0.05)


@pytest.mark.parametrize("seed", first_quick(1, range(3)))
def test_random_markets_in_dollars(seed):
    model = known.RandomFactors(factors=2 + seed, seed=10 + seed, wealth=10.0 ** (7 - 4 * seed))
    model.steps = 16
    solution = socpkit.solve(model, steps=model.steps, seed=seed)
    assert (solution.solver, solution.status) == ("policy_search", "converged")
    assert known.gap_closer(model)(solution) >= 0.98


@pytest.mark.parametrize("seed", range(2))
def test_capped_shares_rest_on_their_bounds(seed):
    model = known.NoShort(5, cap=0.3, seed=20 + seed, wealth=1e6)
    model.steps = 10
    solution = search(model, steps=model.steps, seed=seed)
    assert solution.converged
    assert known.gap_closer(model)(solution) >= 0.98
    shares = solution.policy(0.5, 1e6 * np.geomspace(1e-9, 1e9, 50))
    assert 0 <= shares.min() <= shares.max() <= 0.3


@pytest.mark.parametrize(("seed", "income"), first_quick(1, [(0, 0.0), (1, 0.2), (2, -0.02)]))
def test_what_is_spent_runs_out_with_wealth_so_no_path_is_ruined(seed, income):
    model = Saver(seed, income)
    solution = search(model, steps=20, seed=seed)
    assert solution.converged
    assert excess_cost(model, solution, model.best, paths=2**16) < 0.01


@pytest.mark.parametrize("aversion", [3, 4])
def test_a_whole_power_of_wealth_is_no_way_past_its_pole(aversion):
    model = Saver(aversion, 0.0)
    model.aversion = aversion
    solution = socpkit.solve(model, steps=12)
    assert solution.converged
    assert abs(excess_cost(model, solution, model.best)) < 0.03  # held steps make the continuous rule a little worse


class Store(socpkit.Problem):
    """Make goods at a capped rate for a random demand, within a budget for storage. Production is often on a bound."""

    feedback, horizon, initial_state = True, 4.0, (10.0, 100.0)
    control_lower, control_upper, constraint_upper = 0.0, 130.0, 30.0

    def drift(self, t, y, u):
        return np.column_stack([u[:, 0] - y[:, 1], 100 + 30 * np.sin(np.pi * t / 2) - y[:, 1]])

    def diffusion(self, t, y, u):
        return [5.0, 20.0]

    def running_cost(self, t, y, u):
        return 2 * u[:, 0] + 0.002 * u[:, 0] ** 2 + 20 * np.logaddexp(0, -y[:, 0] / 2)

    def terminal_cost(self, y):
        return 10 * np.logaddexp(0, -y[:, 0] / 2)

    def constraint(self, t, y, u):
        return 2 * np.logaddexp(0, y[:, 0] / 2)


def test_both_solvers_price_a_budget_at_the_slope_of_the_cost_where_the_control_is_often_clipped():
    less, middle, more = socpkit.sweep(
        Store(), "constraint_upper", [29, 30, 31], "policy_iteration", steps=20
    ).solutions
    for solution in (middle, search(Store(), steps=20)):
        assert solution.multiplier[0] == pytest.approx((less.cost - more.cost) / 2, rel=0.04)


def test_a_control_that_is_clipped_on_every_path_comes_back():
    members = {"diffusion": lambda t, y, u: 1.0, "running_cost": lambda t, y, u: (u - 0.5 - 0.1 * np.tanh(y)) ** 2}
    solution = search(problem(feedback=True, control_lower=0.0, **members), steps=4, initial=lambda t, y: -(y**2))
    assert solution.cost < 1e-3


@pytest.mark.parametrize(("n", "on_energy"), first_quick(1, [(2, True), (3, False), (4, True)]))
def test_random_constrained_regulators_with_control_in_the_noise(n, on_energy):
    model = RandomRegulator(n, seed=30 + n, on_energy=on_energy)
    exact, solution = model.exact_solution(), search(model, steps=30)
    fresh = socpkit.evaluate(model, solution, paths=2**14)
    assert solution.converged
    assert solution.multiplier == pytest.approx(exact.multiplier, rel=0.05)
    assert fresh.cost == pytest.approx(exact.cost, rel=0.04)  # holding the control over 30 steps costs most of that
    assert abs(fresh.constraint[0] - model.constraint_upper) <= 4 * fresh.constraint_error[0]


@pytest.mark.parametrize("seed", range(3))
def test_several_constraints_in_unlike_units(seed):
    """Each of three states is steered to an end, so each mean has the multiplier of its own quadratic cost."""
    rng = np.random.default_rng(seed)
    units, goals = 10.0 ** rng.uniform(-6, 6, 3), rng.uniform(0.5, 2, 3)
    model = problem(
        feedback=True,
        initial_state=np.zeros(3),
        control_dim=3,
        diffusion=lambda t, y, u: 0.3,
        terminal_cost=lambda y: (y**2).sum(axis=1) / 2,
        terminal_constraint=lambda y: y * units,
        constraint_lower=units * [goals[0], -np.inf, -goals[2]],
        constraint_upper=units * [np.inf, goals[1], -goals[2]],
    )
    solution = search(model, steps=8, seed=seed)
    assert solution.converged
    assert solution.multiplier * units == pytest.approx(2 * goals * [-1, 0, 1], rel=0.03)
    assert solution.constraint / units == pytest.approx(goals * [1, 0, -1], abs=0.05)
    assert (solution.slack >= -1e-4 * units).all()


@pytest.mark.slow
def test_a_cap_on_scatter_that_no_schedule_meets():
    """With the multiplier μ on y², the gain is μ / (1 + μ (1 - t)), and the final variance is 1 / (1 + μ)."""
    members = {"diffusion": lambda t, y, u: 1.0, "running_cost": lambda t, y, u: u**2}
    model = problem(feedback=True, constraint_upper=0.5, terminal_constraint=lambda y: y**2, **members)
    solution = search(model, steps=40)
    assert solution.converged
    assert solution.multiplier[0] == pytest.approx(1, rel=0.08)  # 5% is the step's
    assert solution.cost == pytest.approx(np.log(2) - 0.5, rel=0.1)


@pytest.mark.slow
def test_unstable_dynamics_get_new_units_once_they_are_tamed():
    model = problem(
        feedback=True,
        horizon=4.0,
        drift=lambda t, y, u: 2 * y + u,
        diffusion=lambda t, y, u: 0.3,
        running_cost=lambda t, y, u: y**2 + u**2,
    )
    solution = search(model, solver=PolicySearch(max_iterations=20), steps=40)
    assert solution.cost == pytest.approx(held_regulator([2.0] * 40, [1.0] * 40, 0.3, 0.1), rel=0.015)


def test_gains_follow_a_table_of_prices():
    prices = np.random.default_rng(0).choice([1.0, 4.0, 25.0], 24)
    model = problem(
        feedback=True,
        horizon=12.0,
        diffusion=lambda t, y, u: 0.5,
        running_cost=lambda t, y, u: y**2 + prices[int(2 * t)] * u**2,
    )
    solution = search(model, solver=PolicySearch(max_iterations=15), steps=24)
    assert solution.cost == pytest.approx(held_regulator([0.0] * 24, prices, 0.5, 0.5), rel=0.015)


@pytest.mark.slow
def test_a_gain_that_varies_with_the_distance_in_many_dimensions():
    """The best control is minus the mean slope of the terminal cost, under the weights of Cole and Hopf's transform."""
    model, squares = LogCost(dim=8), np.linspace(0, 120, 61)

    @functools.cache
    def gains(t):
        def value(square, dim):
            spread = 2 * (1 - t)
            grid = stats.ncx2.ppf(np.linspace(0.005, 0.995, 100), dim, square / spread + 1e-9)
            return np.mean(1 / (1 + spread * grid))

        return [(value(square, 10) / value(square, 8) - 1) / (2 * (1 - t)) for square in squares]

    def best(t, y):
        return y * np.interp((y**2).sum(axis=1), squares, gains(t))[:, None]

    solution = search(model, steps=10)
    saved, most = (-socpkit.evaluate(model, one, steps=10, baseline=lambda t, y: 0.0).cost for one in (solution, best))
    assert saved >= 0.98 * most > 0


def test_the_library_portfolio_has_the_answer_that_it_states():
    model = FactorPortfolio(factors=2, wealth=1e5, aversion=4)
    exact = model.exact_solution()
    fresh = socpkit.evaluate(model, exact.policy, steps=100, paths=2**15, noise="sobol")
    assert fresh.cost == pytest.approx(exact.cost, rel=3e-3)
    assert abs(excess_cost(model, socpkit.solve(model, steps=20), exact.policy)) < 4e-3


def test_with_no_noise_it_keeps_the_best_schedule():
    model = problem(feedback=True, constraint_lower=2.0, terminal_constraint=lambda y: y)
    solution = search(model, steps=5)
    assert solution.converged
    assert (solution.cost, solution.multiplier[0]) == pytest.approx((2, -2), rel=0.01)


# An honest end


@pytest.fixture(scope="module")
def markowitz():
    model = known.MeanVariance(wealth=1e6)
    return model, socpkit.solve(model, steps=model.steps)


def test_the_cost_and_the_constraint_hold_on_fresh_paths(markowitz):
    model, solution = markowitz
    fresh = socpkit.evaluate(model, solution, paths=2**15)
    assert solution.converged
    assert abs(fresh.constraint[0] - model.constraint_lower) <= 4 * fresh.constraint_error[0]
    assert abs(fresh.cost - solution.cost) <= 4 * fresh.cost_error
    assert solution.multiplier[0] == pytest.approx(model.multiplier, rel=0.05)
    assert known.gap_closer(model)(solution) >= 0.98


def test_a_few_paths_do_not_flatter_the_cost():
    model = known.NoShort(4)
    solution = search(model, steps=8, paths=16)
    assert solution.cost == pytest.approx(socpkit.evaluate(model, model.best, steps=8).cost, rel=3e-3)


def test_it_says_when_it_runs_out_of_iterations_and_resumes():
    model = known.Wells(3)
    with pytest.warns(socpkit.ConvergenceWarning, match="ran out"):
        first = socpkit.solve(model, PolicySearch(max_iterations=1), steps=25)
    resumed = search(model, steps=25, initial=first)
    assert (first.status, resumed.status) == ("max_iterations", "converged")
    assert excess_cost(model, resumed, model.best) < 0.015 < excess_cost(model, first, model.best)


def test_a_constraint_out_of_reach_is_infeasible():
    members = {"diffusion": lambda t, y, u: 0.3, "terminal_constraint": lambda y: y}
    with pytest.raises(socpkit.InfeasibleError, match="misses that by 1"):
        search(problem(feedback=True, control_upper=1.0, constraint_lower=2.0, **members), steps=5)


def test_a_gain_without_end_is_never_converged():
    members = {"diffusion": lambda t, y, u: 1.0, "running_cost": lambda t, y, u: u * y, "drift": lambda t, y, u: 0.0}
    with pytest.raises(socpkit.NumericalError, match="unbounded"):
        search(problem(feedback=True, **members), steps=5)


def test_a_start_that_ruins_some_paths_is_survived():
    model = Saver(3, 0.0)
    reckless = model.initial_state * np.array([0.5, 0.5 / model.horizon])
    with pytest.raises(socpkit.NumericalError):
        socpkit.evaluate(model, lambda t, y: reckless, steps=20)
    solution = search(model, steps=20, initial=lambda t, y: reckless)
    assert excess_cost(model, solution, model.best) < 0.01


def test_a_rate_that_is_far_too_bold_is_cut_back():
    """The control is near 3,000, and must be right to a hundredth."""
    model = problem(
        feedback=True,
        drift=lambda t, y, u: u - 3000,
        diffusion=lambda t, y, u: 1.0,
        running_cost=lambda t, y, u: y**2 + (u - 3000) ** 2,
    )
    solution = search(model, steps=10)
    assert solution.cost == pytest.approx(held_regulator([0.0] * 10, [1.0] * 10, 1.0, 0.1), rel=0.01)


# Like any other policy

SMALL = {"steps": 6, "paths": 256}


def test_one_seed_gives_one_answer_on_any_number_of_workers():
    options = [{}, {"n_jobs": 2}, {"seed": 1}]
    first, again, other = (search("mean_variance", steps=6, **each).policy(0.5, [0.8, 1.3]) for each in options)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_the_numpy_engine_finds_the_same_policy(n_jobs):
    solution = search("mean_variance", steps=10, engine="numpy", n_jobs=n_jobs)
    exact = socpkit.create("problems", "mean_variance").exact_solution()
    assert (solution.engine, solution.status) == ("numpy", "converged")
    assert solution.multiplier == pytest.approx(exact.multiplier, rel=0.05)
    assert solution.policy(0.5, [0.8, 1.3]) == pytest.approx(exact.policy(0.5, np.array([[0.8], [1.3]])), rel=0.1)


@pytest.mark.parametrize("name", ["log_cost", "merton"])
def test_its_policy_is_vectorised_tame_and_saved_without_pickle(name, tmp_path):
    solution = search(name, steps=12, paths=256)
    solution.save(tmp_path / "policy.npz")
    loaded, n = socpkit.load(tmp_path / "policy.npz"), len(solution.state_names)
    y = np.random.default_rng(0).normal(size=(40, n)) * np.geomspace(1, 1e200, 40)[:, None]
    controls = solution.policy(0.5, y)
    assert np.array_equal(loaded.policy(0.5, y), controls)
    assert controls == pytest.approx(np.vstack([solution.policy(0.5, row) for row in y]), rel=1e-9)
    assert (np.abs(controls) <= 1e3 * (1 + np.abs(y).max(axis=1, keepdims=True))).all()
    assert len(loaded.plot()) > 0


@pytest.mark.parametrize("other", ["policy_iteration", "gradient_projection"])
def test_it_starts_any_solver_and_the_reverse(other):
    found = search("log_cost", **SMALL)
    onward = socpkit.solve("log_cost", other, initial=found, steps=6)
    back = search("log_cost", initial=onward, steps=12, paths=256)
    assert onward.converged
    assert back.converged
    assert socpkit.evaluate("log_cost", back, baseline=found, paths=2**14).cost < 0


def test_a_better_initial_policy_is_never_lost():
    exact = socpkit.solve("regulator", steps=10)
    after = socpkit.solve("regulator", PolicySearch(network=(2,)), initial=exact, steps=10)
    assert socpkit.evaluate("regulator", after, baseline=exact, paths=2**14).cost <= 1e-3


@pytest.mark.parametrize(("given", "widths"), [(8, (8, 8)), ([5], (5,)), ((4, 6, 3), (4, 6, 3))])
def test_network_sets_the_widths(given, widths):
    solution = socpkit.solve("regulator", PolicySearch(network=given), **SMALL)
    assert tuple(map(len, solution._rule.functions[0].biases)) == widths


@pytest.mark.parametrize("network", [0, (), "big", (8, 2.5), True, {"width": 8}])
def test_a_bad_network_is_refused(network):
    with pytest.raises(socpkit.OptionError, match="network"):
        PolicySearch(network=network)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("regulator", {"solver": PolicySearch(network=10**6), "steps": 2}, "memory.*narrower network"),
        ("regulator", {"noise": np.zeros((2, 8, 2))}, "draws its own paths.*policy_iteration"),
        ("regulator", {"regressor": "grid"}, "uses no regressor.*policy_iteration"),
        ("wang_liu_3", {}, "does not find open-loop"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_cure(name, options, words):
    with pytest.raises(socpkit.OptionError, match=words):
        search(name, **options)


# The backward pass


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize("model", [known.MeanVariance(), Saver(0, 0.1)], ids=["plain", "tapered"])
@np.errstate(all="ignore")  # as within a solve
def test_the_tape_gives_the_slope_of_the_lagrangian(model, engine):
    start = [0.3, 0.1] if isinstance(model, known.Known) else model.initial_state * np.array([0.2, 0.1])
    task = task_of(model, steps=5, paths=64, initial=start, engine=engine)
    architecture = NetworkArchitecture.for_paths(task, task.simulate(task.initial), (5, 4))
    rng = np.random.default_rng(0)
    multiplier, scale = np.full(len(task.initial_multiplier), -0.7), abs(task.values(task.initial)[0])
    parameters = [part + 0.01 * rng.normal(size=part.shape) for part in architecture.initial_parameters()]
    parameters[-1] *= 0.01
    tape = functools.partial(NetworkTape, architecture, architecture.stack(parameters), None, scale, None)
    totals, means = task.backward(tape, multiplier)
    assert totals == pytest.approx(task.totals(architecture.policy(parameters)), rel=1e-4)
    for at, own in enumerate(parameters):
        move = 1e-3 * np.abs(own).mean() * np.sign(means[at])
        moved = ([*parameters[:at], own + side * move, *parameters[at + 1 :]] for side in (1, -1))
        ahead, behind = (task.values(architecture.policy(each)) @ np.r_[1, multiplier] for each in moved)
        assert np.vdot(means[at], move) == pytest.approx((ahead - behind) / 2 / scale, rel=5e-3)
