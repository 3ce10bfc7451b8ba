"""A status can be believed: steep costs, poor starts, saddles, and the evidence for a failure."""

import warnings
from types import SimpleNamespace

import attrs
import numpy as np
import pytest
from oracles import problem
from scipy import integrate

import socpkit
from socpkit.solvers import GradientProjection, PolicyIteration
from socpkit.testing import check_derivatives

pytestmark = pytest.mark.usefixtures("each_engine")


def retirement(aversion=3.0, fortune=1.0, spent=lambda u: u, **members):
    """Spend a fortune over 30 years. Gives the problem, and its cost by Euler's equation."""
    rate = 0.03 - (0.03 - 0.04) / aversion
    model = {
        "horizon": 30.0,
        "initial_state": fortune,
        "control_lower": 1e-6,
        "constraint_lower": 0.0,
        "drift": lambda t, y, u: 0.03 * y - spent(u),
        "running_cost": lambda t, y, u: np.exp(-0.04 * t) * spent(u) ** (1 - aversion) / (aversion - 1),
        "terminal_constraint": lambda y: y,
    }
    return problem(**model | members), (-np.expm1(-30 * rate) / rate) ** aversion * fortune ** (1 - aversion) / (
        aversion - 1
    )


# Steep costs and poor starts


@pytest.mark.parametrize(
    ("members", "initial"),
    [
        ({}, None),
        ({}, 1e-6),
        ({"aversion": 4.0, "fortune": 1e6}, 1e9),
        ({"aversion": 10.0, "fortune": 1e9}, None),
        ({"control_lower": None}, None),
        ({"control_lower": None, "spent": lambda u: np.maximum(u, 1e-6)}, None),
        ({"control_lower": None, "control_upper": -1e-6, "spent": lambda u: -u}, None),
        ({"control_lower": None, "control_upper": 5 - 1e-9, "spent": lambda u: 5 - u}, None),
        ({"control_lower": 2 + 1e-6, "spent": lambda u: u - 2}, None),
    ],
    ids=["floor", "from the floor", "from afar", "steepest", "no floor", "plateau", "negative", "ceiling", "offset"],
)
def test_a_steep_cost_is_minimised(members, initial):
    model, cost = retirement(**members)
    assert socpkit.solve(model, steps=20, initial=initial).cost == pytest.approx(cost, rel=3e-3)


@pytest.mark.parametrize("initial", [None, 1e-6])
def test_gradient_projection_minimises_it_too(initial):
    model, cost = retirement()
    assert socpkit.solve(model, GradientProjection, steps=20, initial=initial).cost == pytest.approx(cost, rel=1 / 20)


@pytest.mark.parametrize("initial", [None, 4e4, lambda t, y: 0.04 * y], ids=["default", "constant", "rule"])
def test_so_does_a_policy(initial):
    model, cost = retirement(4.0, 1e6, feedback=True)
    assert socpkit.solve(model, steps=10, initial=initial).cost == pytest.approx(cost, rel=0.01)


def test_a_constraint_with_a_cliff_is_not_walked_over():
    """Ramsey's economy collapses if it eats too much. Its best path solves a boundary-value problem."""
    model = problem(
        horizon=50.0,
        initial_state=1.0,
        control_lower=1e-8,
        constraint_lower=1.0,
        drift=lambda t, y, u: np.maximum(y, 0) ** 0.33 - 0.08 * y - u,
        running_cost=lambda t, y, u: np.exp(-0.04 * t) / u,
        terminal_constraint=lambda y: y,
    )

    def rates(t, z):
        capital, eaten = np.exp(z)
        return np.array([capital**-0.67 - 0.08 - eaten / capital, (0.33 * capital**-0.67 - 0.12) / 2])

    mesh = np.linspace(0, 50, 100)
    guess = np.array([1.4 * np.sin(np.pi * mesh / 50) ** 2, 0 * mesh])
    best = integrate.solve_bvp(rates, lambda a, b: [a[0], b[0]], mesh, guess, tol=1e-6).sol
    cost = integrate.quad(lambda t: np.exp(-0.04 * t - best(t)[1]), 0, 50)[0]
    solution = socpkit.solve(model)
    assert solution.iterations < 100 and solution.cost == pytest.approx(cost, rel=2e-3)


def investor(utility):
    return problem(
        horizon=5.0,
        initial_state=1.0,
        drift=lambda t, y, u: y * (0.02 + 0.06 * u),
        diffusion=lambda t, y, u: 0.2 * u * y,
        running_cost=None,
        terminal_cost=lambda y: -utility(np.maximum(y, 1e-6)),
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_first_step_of_a_control_in_the_noise_stays_in_the_range_of_the_scheme(seed):
    """Kelly's share is 1.5. At shares in the hundreds, a time step's error looks like endless growth."""
    solution = socpkit.solve(investor(np.log), steps=20, paths=256, seed=seed)
    assert solution.cost == pytest.approx(-5 * (0.02 + 0.06 * 1.5 / 2), rel=0.01)


@pytest.mark.parametrize("initial", [250, 299, 300, 300.00001, 301, 400])
def test_growth_that_is_only_the_error_of_the_steps_is_not_called_unbounded(initial):
    with pytest.raises(socpkit.NumericalError, match="error passes for a gain"):
        socpkit.solve(investor(np.sqrt), steps=20, paths=16, initial=initial)


@pytest.mark.parametrize("capacity", [1e-3, 1.0, 1e3, 2e3, 1e6])
def test_a_queue_whose_delay_is_infinite_at_its_capacity(capacity):
    model = problem(
        control_lower=0,
        control_upper=capacity,
        running_cost=lambda t, y, u: 1 / (capacity - u),
        terminal_constraint=lambda y: y,
        constraint_lower=capacity / 2,
    )
    assert socpkit.solve(model, steps=4).cost == pytest.approx(2 / capacity)


@pytest.mark.parametrize("centre", [20, 28, 50, 700])
def test_a_narrow_target_far_away_is_not_called_infeasible(centre):
    model = problem(terminal_constraint=lambda y: np.exp(-((25 * (y / centre - 1)) ** 2)), constraint_lower=1 / np.e)
    assert socpkit.solve(model, steps=4).control == pytest.approx(0.96 * centre, rel=1e-4)


@pytest.mark.parametrize("cost", [lambda t, y, u: np.log(u), lambda t, y, u: -1 / u], ids=["log", "power"])
def test_a_utility_with_its_sign_forgotten_is_unbounded(cost):
    with pytest.raises(socpkit.NumericalError, match=r"unbounded.*signs"):
        socpkit.solve(retirement(control_lower=0, running_cost=cost)[0], steps=4)


class Spy(socpkit.Solver):
    """Keeps what it is handed, and claims that it is the answer."""

    finds_policies = True

    def run(self, task):
        self.start, self.slopes = task.initial, task.gradients(task.initial)[1]
        task.report(task.initial, np.zeros(len(task.constraint_bounds[0])), residual=0, converged=True)


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("pole", [0.0, 2.0])
def test_differences_are_accurate_next_to_a_singularity(pole, distance):
    model = problem(initial_state=100.0, control_lower=pole, running_cost=lambda t, y, u: (u - pole) ** -2)
    socpkit.solve(model, spy := Spy(), steps=4, initial=pole + distance)
    assert spy.slopes[0] == pytest.approx(-2 * (spy.start - pole) ** -3 / 4, rel=1e-4)


def test_a_right_derivative_of_a_steep_cost_is_not_accused():
    model, cost = retirement(fortune=1e6, running_cost_du=lambda t, y, u: -np.exp(-0.04 * t) / u**3)
    assert check_derivatives(model)
    assert socpkit.solve(model, steps=20).cost == pytest.approx(cost, rel=3e-3)


@pytest.mark.parametrize(("lower", "upper"), [(0, None), (None, -1), (0, 1e-9), (1e6, 1e20)])
def test_the_first_guess_lies_inside_the_bounds(lower, upper):
    socpkit.solve(problem(control_lower=lower, control_upper=upper), spy := Spy(), steps=4)
    assert ((-np.inf if lower is None else lower) < spy.start).all() and (spy.start < (upper or np.inf)).all()


def test_a_start_is_found_where_doing_nothing_leaves_the_domain():
    """The control is constant, and u (u - 1) = 1."""
    model = problem(initial_state=1.0, drift=lambda t, y, u: u - 2, terminal_cost=lambda y: -np.log(y))
    assert socpkit.solve(model, steps=4).control == pytest.approx((1 + 5**0.5) / 2, rel=1e-5)


@pytest.mark.parametrize("size", [1e-11, 1e15])
def test_a_control_far_from_any_guess_of_its_size(size):
    model = problem(running_cost=lambda t, y, u: u**2 / 2 - size * u)
    assert socpkit.solve(model, steps=4).control / size == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("power", [2, 4])
def test_scales_that_follow_a_control_to_zero_come_to_rest(power):
    model = problem(running_cost=lambda t, y, u: u**power + y**power)
    assert socpkit.solve(model, steps=4, initial=1.0).control == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("stiffness", [1e6, 1e9])
def test_a_stiff_tie_between_controls_hides_no_flat_direction(stiffness):
    def running_cost(t, y, u):
        return stiffness * (u[:, 0] - u[:, 1]) ** 2 + (u.sum(axis=1) - 2 - 2 * t) ** 2

    model = problem(control_dim=2, drift=lambda t, y, u: u[:, 0], running_cost=running_cost)
    assert socpkit.solve(model, steps=8, initial=0.9).control[:, 0] == pytest.approx(
        1 + np.arange(0.5, 8) / 8, rel=1e-4
    )


def test_controls_of_unlike_sizes_each_get_a_first_guess():
    sizes = np.array([1e-6, 1e6])
    model = problem(
        control_dim=2,
        control_lower=0,
        drift=lambda t, y, u: u[:, 0],
        running_cost=lambda t, y, u: ((u / sizes) ** -3 / 3 + u / sizes).sum(axis=1),
    )
    solution = socpkit.solve(model, steps=8)
    assert solution.iterations < 50 and solution.control / sizes == pytest.approx(1, rel=1e-5)


def test_a_steep_cost_whose_best_control_lies_far_beyond_the_start():
    model = problem(running_cost=lambda t, y, u: (u / 1e3) ** 4 / 4 - (1 + t) * u / 1e3)
    best = 1e3 * np.cbrt(1 + np.arange(0.5, 8) / 8)
    assert socpkit.solve(model, steps=8, initial=1.0).control[:, 0] == pytest.approx(best, rel=1e-5)


def test_a_constant_that_drowns_all_but_three_digits_of_the_cost():
    model = problem(initial_state=1.0, running_cost=lambda t, y, u: 1e13 + np.cosh(u) + np.cosh(y))
    plain = problem(initial_state=1.0, running_cost=lambda t, y, u: np.cosh(u) + np.cosh(y))
    unseen = np.sqrt(2 * np.spacing(1e13))  # an error in u that changes the cost by one unit in its last place
    assert socpkit.solve(model, steps=20).control == pytest.approx(socpkit.solve(plain, steps=20).control, abs=unseen)


# Saddles and equilibria


def test_one_control_leaves_a_shallow_pit_where_the_other_must_stay():
    model = problem(
        control_dim=2,
        control_lower=0,
        control_upper=1,
        drift=lambda t, y, u: u[:, 0],
        running_cost=lambda t, y, u: 0.3 * u[:, 0] - u[:, 0] ** 2 + 5 * u[:, 1],
    )
    assert socpkit.solve(model, steps=4, initial=0.0).cost == pytest.approx(-0.7)


@pytest.mark.parametrize("metre", [1e-4, 1.0, 1e4])
def test_a_unicycle_parks_sideways(metre):
    """Standing still costs 100. To turn, drive and turn back costs (π + 1)²."""
    model = problem(
        initial_state=[0, 0, 0],
        control_dim=2,
        drift=lambda t, y, u: np.column_stack([u[:, 0] * np.cos(y[:, 2]), u[:, 0] * np.sin(y[:, 2]), u[:, 1]]),
        running_cost=lambda t, y, u: ((u / [metre, 1]) ** 2).sum(axis=1),
        terminal_cost=lambda y: 100 * ((y / [metre, metre, 1] - [0, 1, 0]) ** 2).sum(axis=1),
    )
    assert socpkit.solve(model, steps=12).cost < (np.pi + 1) ** 2


@pytest.mark.parametrize("budget", [False, True])
def test_a_saddle_that_symmetry_leads_to_is_left(budget):
    """Two like controls with rising returns. Sharing the effort is stationary, and giving it all to one is best."""
    model = problem(
        control_dim=2,
        control_lower=0,
        control_upper=1,
        drift=lambda t, y, u: u.sum(axis=1),
        running_cost=lambda t, y, u: u.sum(axis=1) ** 2 / 2 - u.sum(axis=1) - (u**2).sum(axis=1) / 4,
        **({"terminal_constraint": lambda y: y, "constraint_upper": 1} if budget else {}),
    )
    assert socpkit.solve(model, steps=3, initial=0.3).cost == pytest.approx(-0.75, rel=1e-6)


@pytest.mark.parametrize("initial", [None, 0.0])
def test_an_empty_tank_is_filled(initial):
    """On these steps a trickle drains at once, so no inflow is a local optimum. It costs 5."""
    model = problem(
        horizon=5.0,
        control_lower=0,
        drift=lambda t, y, u: u - np.sqrt(np.maximum(y, 0)),
        running_cost=lambda t, y, u: (y - 1) ** 2 + 0.1 * u**2,
    )
    steady = integrate.solve_ivp(
        lambda t, z: [1 - max(z[0], 0) ** 0.5, (z[0] - 1) ** 2 + 0.1], (0, 5), [0, 0], rtol=1e-8
    )
    assert socpkit.solve(model, steps=25, initial=initial).cost < steady.y[1, -1]


def test_a_policy_midway_between_two_goals_picks_one():
    """To reach either takes the energy 3 / T³."""
    model = problem(
        feedback=True,
        horizon=2.0,
        initial_state=[0, 0],
        drift=lambda t, y, u: np.column_stack([y[:, 1], u[:, 0]]),
        running_cost=lambda t, y, u: u**2,
        terminal_cost=lambda y: 10 * (1 + np.cos(np.pi * y[:, 0])),
    )
    assert socpkit.solve(model, PolicyIteration(max_iterations=8), steps=5).cost == pytest.approx(3 / 8, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_an_energy_budget_with_no_slope_at_the_start_does_not_slow_a_large_schedule(seed):
    """Each control is constant, at -w y₀ / (w + 1 + μ). In the units of the start, the search can crawl."""
    rng = np.random.default_rng(seed)
    weights, start, price = 10 ** rng.uniform(0, 1, 4), rng.normal(size=4), rng.uniform(1, 3)
    best = -weights * start / (weights + 1 + price)
    model = problem(
        control_dim=4,
        initial_state=start,
        running_cost=lambda t, y, u: (u**2).sum(axis=1),
        terminal_cost=lambda y: y**2 @ weights,
        constraint=lambda t, y, u: (u**2).sum(axis=1),
        constraint_upper=best @ best,
    )
    solution = socpkit.solve(model, steps=80)
    assert solution.control == pytest.approx(np.tile(best, (80, 1)), abs=1e-4)
    assert solution.multiplier == pytest.approx([price], rel=1e-4)
    assert solution.iterations < 60


# Policies under constraints


@pytest.mark.parametrize("upper", [100.0, 1e20])
@pytest.mark.parametrize("solver", [PolicyIteration, GradientProjection])
def test_a_wide_band_is_no_obstacle(solver, upper):
    model = problem(
        feedback=True,
        diffusion=lambda t, y, u: 0.1,
        terminal_constraint=lambda y: y,
        constraint_lower=1.0,
        constraint_upper=upper,
    )
    assert socpkit.solve(model, solver, steps=10, paths=128).cost == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize(
    ("steps", "volatility", "floor"),
    [(10, 0.1, 1.0), pytest.param(20, 0.1, 1.0, marks=pytest.mark.slow), (10, 0.3, 4.0)],
)
def test_a_floor_on_the_second_moment(steps, volatility, floor):
    """At the multiplier -1 Riccati's recursion is the harmonic series, and the first step's Hamiltonian is flat."""
    model = problem(
        feedback=True,
        diffusion=lambda t, y, u: volatility,
        running_cost=lambda t, y, u: u**2,
        terminal_constraint=lambda y: y**2,
        constraint_lower=floor,
    )
    cost = floor - volatility**2 * (1 / np.arange(1, steps + 1)).sum()
    assert socpkit.solve(model, steps=steps, paths=256).cost == pytest.approx(cost, rel=2e-3)


def fishery(volatility, feedback):
    return problem(
        feedback=feedback,
        horizon=10.0,
        initial_state=2e5,
        control_lower=0,
        control_upper=1,
        constraint_lower=5e5,
        drift=lambda t, y, u: 0.5 * y * (1 - y / 1e6) - u * y,
        diffusion=lambda t, y, u: volatility * y,
        running_cost=lambda t, y, u: -np.exp(-0.05 * t) * 1000 * u * y,
        terminal_constraint=lambda y: y,
    )


@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
@pytest.mark.parametrize("volatility", [0.0, pytest.param(0.2, marks=pytest.mark.slow)])
def test_a_policy_that_enters_linearly_meets_its_floor(volatility):
    """With no noise the best cost is -6.67e8, by dynamic programming on a grid."""
    policy = socpkit.solve(fishery(volatility, True), steps=20 if volatility else 30, paths=256)
    assert policy.constraint == pytest.approx([5e5], rel=2e-3)
    assert policy.status != "max_iterations"  # as when its multiplier goes round in a cycle
    if volatility:
        assert policy.cost < socpkit.solve(fishery(volatility, False), steps=20, paths=256).cost
    else:
        assert policy.converged and policy.cost == pytest.approx(-6.67e8, rel=0.02)


def test_a_policy_with_no_noise_still_reads_the_state():
    model = problem(feedback=True, initial_state=1.0, running_cost=lambda t, y, u: y**2 + u**2)
    assert socpkit.solve(model, steps=20).policy(0.0, [2.0]) == pytest.approx(-2 * np.tanh(1), rel=0.05)


def test_a_policy_with_no_noise_need_not_beat_its_schedule():
    """Next to zero this is the regulator above, whose gain is tanh(1). No policy can gain on a path that rests."""
    model = problem(feedback=True, running_cost=lambda t, y, u: np.cosh(y) + np.cosh(u))
    assert socpkit.solve(model, steps=20).policy(0.0, [0.1]) == pytest.approx(-0.1 * np.tanh(1), rel=0.05)


# What a plug-in may ask for


@attrs.frozen
class Idle(socpkit.Solver):
    """Claims that its start is the answer."""

    check: float | None = None
    claim: str = "converged"

    finds_policies = True

    def run(self, task):
        task.report(
            task.initial
            if not task.feedback or callable(task.initial[0])
            else [lambda y, u=u: u + 0 * y for u in task.initial],
            np.zeros(len(task.constraint_bounds[0])),
            residual=0,
            converged=self.claim == "converged",
            check=self.check,
        )
        raise socpkit.InfeasibleError("It cannot be done.")


@pytest.mark.parametrize("feedback", [False, True])
def test_a_plug_in_has_its_own_word_unless_it_asks_for_the_verdict(feedback):
    model = problem(feedback=feedback, diffusion=lambda t, y, u: 0.1, running_cost=lambda t, y, u: 1 + (u - 1.2) ** 2)
    assert socpkit.solve(model, Idle(), steps=4, paths=64).cost == pytest.approx(2.44)
    assert socpkit.solve(model, Idle(check=0.01), steps=4, paths=64).cost == pytest.approx(1, abs=0.01)


def test_the_verdict_does_not_pass_a_broken_constraint():
    model = problem(control_upper=1, terminal_constraint=lambda y: y, constraint_lower=2)
    with pytest.warns(socpkit.ConvergenceWarning, match="a constraint is not met"):
        assert socpkit.solve(model, Idle(check=0.01), steps=4).status == "stalled"


def test_a_policy_is_not_called_infeasible_where_a_schedule_is_feasible():
    model = problem(feedback=True, terminal_constraint=lambda y: y, constraint_lower=2)
    with pytest.warns(socpkit.ConvergenceWarning, match="though a schedule does"):
        assert socpkit.solve(model, Idle(check=0.01, claim="infeasible"), steps=4).constraint == pytest.approx([2])


class WarmSpy(Spy):
    starts_from_schedule = True


def test_a_plug_in_may_start_a_policy_from_the_best_schedule():
    socpkit.solve(problem(feedback=True, terminal_cost=lambda y: (y - 1) ** 2 / 2), spy := WarmSpy(), steps=4)
    assert spy.start == pytest.approx(0.5, rel=1e-3)


def test_the_schedule_that_starts_a_policy_is_not_fitted_to_a_few_paths():
    """The least variance of a schedule is the squared shortfall over the squared Sharpe ratio."""
    start = socpkit.solve("mean_variance", WarmSpy(), steps=100)
    assert start.constraint == pytest.approx([1.2], rel=1e-3)
    assert start.cost == pytest.approx(((1.2 - np.exp(0.06)) / 0.4) ** 2, rel=0.2)


def test_a_policy_does_not_start_next_to_ruin():
    start = socpkit.solve("merton", WarmSpy(), steps=25)
    assert socpkit.simulate("merton", start, paths=4096).states.min() > 0.2


def test_a_policy_that_the_verdict_has_adjusted_is_saved_without_pickle(tmp_path):
    """This estimator's fits are all zero, so only the verdict can move the policy."""

    class Blank(socpkit.regressors.Polynomial):
        def prepare(self, *arguments):
            inner = super().prepare(*arguments)
            return SimpleNamespace(nodes=inner.nodes, quadrature=None, approximate=lambda v: inner.approximate(0 * v))

    model = problem(feedback=True, diffusion=lambda t, y, u: 0.1, running_cost=lambda t, y, u: 1 + (u - 1) ** 2)
    start = socpkit.solve(problem(feedback=True, running_cost=lambda t, y, u: (u - 2) ** 2), steps=4)
    with warnings.catch_warnings(action="ignore", category=socpkit.ConvergenceWarning):
        socpkit.solve(model, regressor=Blank(), steps=4, paths=64, initial=start).save(tmp_path / "policy.npz")
    assert socpkit.load(tmp_path / "policy.npz").policy(0.5, [0.5]) == pytest.approx(1, abs=0.2)


# Messages


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda t, y, u: -np.log(u), "at that control.*control_lower"),
        (lambda t, y, u: np.sqrt(y - 99.5) + u, "state has left"),
        (lambda t, y, u: u + (np.nan if t > 0.5 else 0), "at that time"),
        (lambda t, y, u: u * np.nan, "its parameters"),
    ],
    ids=["control", "state", "time", "parameter"],
)
def test_a_non_finite_value_is_blamed_on_its_cause(cost, cause):
    model = problem(initial_state=100.0, drift=lambda t, y, u: -1.0, running_cost=cost)
    with pytest.raises(socpkit.NumericalError, match=cause) as caught:
        socpkit.evaluate(model, lambda t, y: 0.0, steps=4, paths=2)
    assert "explodes" not in str(caught.value)


@pytest.mark.parametrize(
    ("members", "bounded"), [({"control_upper": 1}, True), ({"drift": lambda t, y, u: np.tanh(u)}, False)]
)
def test_advice_on_bounds_is_for_the_bounds_that_there_are(members, bounded):
    with pytest.raises(socpkit.InfeasibleError) as caught:
        socpkit.solve(problem(terminal_constraint=lambda y: y, constraint_lower=2, **members), steps=4)
    assert ("on the controls" in str(caught.value)) == bounded
    assert "more steps" not in str(caught.value)


def test_too_long_a_step_is_not_called_unbounded():
    with pytest.raises(socpkit.NumericalError, match=r"diverged.*step_size is too large") as caught:
        socpkit.solve(problem(running_cost=lambda t, y, u: (u - 1) ** 2), GradientProjection(step_size=10.0), steps=4)
    assert "unbounded" not in str(caught.value)


def test_a_policy_that_never_leaves_a_riskless_first_guess_gets_a_warning():
    class Gamble(socpkit.DiscreteTimeProblem):
        horizon, initial_state, control_lower, control_upper = 1, 0.0, 0.0, 1.0
        shock = socpkit.Samples([-3.0, 1.0])
        cost_measure = socpkit.measures.CVaR(0.25)

        def transition(self, t, y, u, shock):
            return y

        def stage_cost(self, t, y, u, shock):
            return u * shock

    with pytest.warns(socpkit.ConvergenceWarning, match="may be only a local optimum"):
        solution = socpkit.solve(Gamble(), paths=512)
    assert solution.cost == 0
