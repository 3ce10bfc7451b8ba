"""Awkward open-loop problems. Each gets the right answer or an honest failure, and never a wrong answer."""

import contextlib
import warnings

import numpy as np
import pytest
from oracles import control_error, midpoints, problem, random_linear_quadratic
from scipy import special, stats
from threadpoolctl import threadpool_limits

import socpkit
from socpkit.solvers import GradientProjection, QuasiNewton

both_solvers = pytest.mark.parametrize("solver", [QuasiNewton, GradientProjection])


def solved(model, solver=QuasiNewton, steps=10, paths=64, **options):
    """A converged solution. These problems are small, so a solver that needs 300 iterations is lost."""
    solution = socpkit.solve(model, solver(max_iterations=300), steps=steps, paths=paths, **options)
    assert solution.converged
    return solution


def assert_right_or_honest(model, solver, cost, rel, steps=10):
    with warnings.catch_warnings(), contextlib.suppress(socpkit.NumericalError):
        warnings.simplefilter("ignore", socpkit.ConvergenceWarning)
        solution = socpkit.solve(model, solver(max_iterations=100), steps=steps, paths=64)
        assert not solution.converged or solution.cost == pytest.approx(cost, rel=rel)


# Units


@both_solvers
@pytest.mark.parametrize("unit", [1e6, 1e-6])
@pytest.mark.parametrize("scaled", ["cost", "state", "control", "state control", "time"])
def test_units_do_not_matter(solver, scaled, unit):
    """Example 3 with a bound of 1, whose cost is 0.8570757 and whose multiplier is 1.8949661."""
    cost, state, control, time = (unit if name in scaled else 1.0 for name in ("cost", "state", "control", "time"))
    model = problem(
        horizon=time,
        initial_state=state,
        drift=lambda t, y, u: (y + u * state / control) / time,
        diffusion=lambda t, y, u: 0.1 * np.sqrt((state**2 + y**2) / time),
        running_cost=lambda t, y, u: cost * ((y / state - 2) ** 2 + (u / control) ** 2) / (2 * time),
        constraint=lambda t, y, u: y,
        constraint_upper=state * time,
    )
    solution, rel = solved(model, solver), 4e-3 if solver is QuasiNewton else 4e-2
    assert solution.cost / cost == pytest.approx(0.8570757, rel=rel)
    assert solution.multiplier * state * time / cost == pytest.approx([1.8949661], rel=rel)


@both_solvers
def test_controls_whose_costs_differ_by_twelve_decades(solver):
    model = problem(
        control_dim=2, initial_state=[0, 0], running_cost=lambda t, y, u: (u - 1) ** 2 @ np.array([1e6, 1e-6])
    )
    assert solved(model, solver).control == pytest.approx(1, abs=1e-3)


def test_a_constant_in_the_cost_does_not_matter():
    model = problem(running_cost=lambda t, y, u: 1e6 + (u**2 + (y - 1) ** 2) / 2)
    assert control_error(solved(model, steps=20), lambda t: np.sinh(1 - t) / np.cosh(1)) < 1e-3


@both_solvers
@pytest.mark.parametrize("origin", [1e3, 1e6])
def test_a_state_far_from_zero_that_moves_little(solver, origin):
    """With no cost on the way the control is constant, and u + sinh(u - c) = 0 holds at u = 1."""
    target = origin + 1 + np.arcsinh(1)
    model = problem(initial_state=origin, terminal_cost=lambda y: np.cosh(y - target))
    assert_right_or_honest(model, solver, 0.5 + np.sqrt(2), rel=1e-3)


def test_a_stiff_penalty_on_the_final_state():
    model = problem(running_cost=lambda t, y, u: (u - t) ** 2 / 2, terminal_cost=lambda y: 1e7 * (y - 1) ** 2)
    assert control_error(solved(model), lambda t: t + 0.5) < 1e-4


@pytest.mark.parametrize("weight", [1e4, 1e6])
def test_a_stiff_penalty_that_ties_two_controls(weight):
    model = problem(
        control_dim=2,
        initial_state=[0, 0],
        running_cost=lambda t, y, u: weight * (u[:, 0] - u[:, 1]) ** 2 + ((u - 1) ** 2).sum(axis=1),
    )
    assert solved(model, steps=20).control == pytest.approx(1, abs=1e-2)


# Long horizons


def test_a_long_horizon():
    """The regulator's cost tends to (√2 - 1)/2, and its control to (1 - √2) exp(-√2 t)."""
    model = problem(
        horizon=50.0, initial_state=1.0, drift=lambda t, y, u: u - y, running_cost=lambda t, y, u: (u**2 + y**2) / 2
    )
    solution = solved(model, steps=400)
    assert solution.cost == pytest.approx((np.sqrt(2) - 1) / 2, rel=0.02)
    assert control_error(solution, lambda t: (1 - np.sqrt(2)) * np.exp(-np.sqrt(2) * t)) < 5e-3


def unstable(horizon):
    return problem(
        horizon=horizon, initial_state=1.0, drift=lambda t, y, u: y + u, running_cost=lambda t, y, u: (u**2 + y**2) / 2
    )


def test_an_unstable_state_is_steadied():
    assert solved(unstable(5.0), steps=50).cost == pytest.approx((1 + np.sqrt(2)) / 2, rel=5e-3)


@pytest.mark.slow
def test_a_state_too_unstable_to_steady_is_not_reported_as_solved():
    """For Euler steps of 0.2, the Riccati equation is P² - 2.4 P - 1 = 0, and the trapezoid rule takes 0.1 off P."""
    assert_right_or_honest(unstable(20.0), GradientProjection, (1.2 + np.sqrt(2.44) - 0.1) / 2, rel=0.015, steps=100)


@pytest.mark.parametrize("rate", [0.3, 0.6])
def test_a_heavily_discounted_control_is_still_found(rate):
    model = problem(horizon=40.0, running_cost=lambda t, y, u: np.exp(-rate * t) * (u - 1) ** 2)
    assert solved(model, steps=20).control[:10] == pytest.approx(1, abs=1e-3)


# Controls that enter linearly, and kinks


@pytest.mark.parametrize("volatility", [0.0, 0.2])
@pytest.mark.parametrize("steps", [20, 40])
def test_a_singular_arc(steps, volatility):
    """Full speed to the origin, and then no control at all."""
    model = problem(
        horizon=2.0,
        initial_state=1.0,
        control_lower=-1,
        control_upper=1,
        diffusion=lambda t, y, u: volatility,
        running_cost=lambda t, y, u: y**2,
    )
    solution = solved(model, steps=steps, paths=128)
    assert solution.cost == pytest.approx(1 / 3 + 2 * volatility**2, abs=1 / steps**2)
    assert control_error(solution, lambda t: -1.0 * (t < 1)) < 0.02


def test_a_fishery_holds_its_stock_at_the_greatest_sustainable_yield():
    """Full effort until the stock is 1/2, a yield of 1/4 from then on, and full effort for the last two years."""
    model = problem(
        horizon=10.0,
        initial_state=0.9,
        control_lower=0,
        control_upper=1,
        drift=lambda t, y, u: y * (1 - y - u),
        running_cost=lambda t, y, u: -u * y,
    )
    assert solved(model, steps=40).cost == pytest.approx(-np.log(1.8) - (8 - 8 / 9) / 4 - np.log(2), rel=0.01)


@both_solvers
def test_bang_bang(solver):
    """Reinvest everything until one unit of time is left, and then consume everything."""
    model = problem(
        horizon=2.0,
        initial_state=1.0,
        control_lower=0,
        control_upper=1,
        drift=lambda t, y, u: u * y,
        running_cost=lambda t, y, u: (u - 1) * y,
    )
    solution = solved(model, solver, steps=40)
    clear = np.abs(midpoints(solution) - 1) > 0.1
    assert solution.control[clear, 0] == pytest.approx(1.0 * (midpoints(solution) < 1)[clear], abs=1e-6)
    assert solution.cost == pytest.approx(-np.e, rel=1e-3 if solver is QuasiNewton else 0.03)


@both_solvers
def test_a_linear_programme_spends_its_budget_first(solver):
    model = problem(
        control_lower=0,
        control_upper=1,
        running_cost=lambda t, y, u: -y,
        constraint=lambda t, y, u: u,
        constraint_upper=0.35,
    )
    solution = solved(model, solver)
    assert solution.control[:, 0] == pytest.approx([1, 1, 1, 0.5, 0, 0, 0, 0, 0, 0], abs=1e-5)
    assert solution.multiplier == pytest.approx([0.65], abs=0.06)


def test_a_kink_in_the_control_cost_gives_a_dead_band():
    model = problem(running_cost=lambda t, y, u: np.abs(u) / 2 + u**2 / 2 - y)
    assert control_error(solved(model, steps=4), lambda t: max(0.5 - t, 0)) < 1e-3


def test_a_saturating_actuator():
    model = problem(drift=lambda t, y, u: np.clip(u, -1, 1), terminal_cost=lambda y: 5 * (y - 3) ** 2)
    assert solved(model, steps=2).control == pytest.approx(1, abs=1e-3)


def test_a_kink_in_the_state_that_the_first_paths_never_reach():
    """The state comes to rest at zero at the time τ = √(1/2), at a cost of τ³/3."""
    model = problem(initial_state=0.25, running_cost=lambda t, y, u: np.abs(y) + u**2 / 2)
    assert solved(model).cost == pytest.approx(0.5**1.5 / 3, rel=0.01)


def test_the_newsvendor_orders_a_quantile():
    model = problem(
        diffusion=lambda t, y, u: 1.0, running_cost=None, terminal_cost=lambda y: np.where(y > 0, y, -3 * y)
    )
    solution = solved(model, steps=4, paths=4096, noise="sobol")
    assert solution.control.mean() == pytest.approx(stats.norm.ppf(0.75), abs=0.01)


# Nonlinear models


def test_a_trial_step_that_overflows_is_shortened():
    """The state blows up within the horizon for any constant control above (π/2)², and ends at 20 for 2.2382."""
    failures = []

    def drift(t, y, u):
        failures.append(not np.isfinite(y).all())
        return y**2 + u

    model = problem(drift=drift, running_cost=lambda t, y, u: (u - 2.2382) ** 2, terminal_cost=lambda y: (y - 20) ** 2)
    assert solved(model, steps=60).control == pytest.approx(2.2382, rel=0.01)
    assert any(failures)


@pytest.mark.slow
def test_gradient_projection_does_not_settle_above_the_cost_that_it_began_with():
    model = problem(
        drift=lambda t, y, u: y**2 + u, running_cost=lambda t, y, u: 1e-3 * u**2, terminal_cost=lambda y: (y - 20) ** 2
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", socpkit.ConvergenceWarning)
        solution = socpkit.solve(model, GradientProjection(max_iterations=400), steps=20)
    assert solution.cost < 20**2


@both_solvers
def test_a_cost_that_is_nearly_linear_at_the_start(solver):
    model = problem(running_cost=lambda t, y, u: np.exp(u) - 1000 * u)
    assert solved(model, solver).control == pytest.approx(np.log(1000), rel=1e-4)


def test_the_brachistochrone():
    """The farthest that a bead can slide in unit time is g/π, with an angle that turns steadily."""
    model = problem(
        initial_state=[0, 0],
        drift=lambda t, y, u: np.column_stack([y[:, 1] * np.sin(u[:, 0]), 9.81 * np.cos(u[:, 0])]),
        running_cost=None,
        terminal_cost=lambda y: -y[:, 0],
    )
    assert solved(model).cost == pytest.approx(-9.81 / np.pi, rel=0.01)


def test_brocketts_integrator_starts_where_its_constraint_has_no_slope():
    model = problem(
        initial_state=[0, 0, 0],
        control_dim=2,
        drift=lambda t, y, u: np.column_stack([u, y[:, 0] * u[:, 1] - y[:, 1] * u[:, 0]]),
        terminal_constraint=lambda y: y,
        constraint_lower=[0, 0, 1],
        constraint_upper=[0, 0, 1],
    )
    assert solved(model, steps=20).cost == pytest.approx(20 * np.tan(np.pi / 20), rel=1e-4)  # a regular polygon


@both_solvers
@pytest.mark.parametrize(
    ("members", "cost"),
    [
        ({"terminal_cost": lambda y: (y**2 - 1) ** 2}, 7 / 16),
        ({"terminal_constraint": lambda y: y**2, "constraint_lower": 1.0}, 1 / 2),
        ({"control_dim": 2, "drift": lambda t, y, u: u.prod(axis=1), "terminal_cost": lambda y: (y + 2) ** 2}, 7 / 4),
        ({"running_cost": lambda t, y, u: 1 + ((u - 1) ** 2 if t < 0.45 else (u**2 - 1) ** 2)}, 1.0),
    ],
    ids=["double well", "ring", "product of controls", "late double well"],
)
def test_a_start_on_a_saddle_is_left(solver, members, cost):
    assert solved(problem(**members), solver).cost == pytest.approx(cost, rel=1e-4)


# Structure that changes with time or region, where the first guesses of sparsity and degree are false


@both_solvers
@pytest.mark.parametrize(
    ("members", "control"),
    [
        ({"terminal_cost": lambda y: np.maximum(y - 3, 0) ** 2}, 11 / 3),
        ({"terminal_constraint": lambda y: np.maximum(y - 3, 0) ** 2, "constraint_upper": 1.0}, 4.0),
        ({"drift": lambda t, y, u: np.maximum(u - 3, 0) ** 2, "terminal_cost": lambda y: y}, 11 / 3),
    ],
    ids=["cost", "constraint", "drift"],
)
def test_a_term_that_wakes_far_from_the_start(solver, members, control):
    model = problem(running_cost=lambda t, y, u: (u - 5) ** 2 / 2, **members)
    assert solved(model, solver).control == pytest.approx(control, rel=1e-3)


def test_noise_that_wakes_far_from_the_start():
    model = problem(
        diffusion=lambda t, y, u: np.maximum(u - 3, 0),
        running_cost=lambda t, y, u: (u - 5) ** 2 / 2,
        terminal_cost=lambda y: (y - 5) ** 2,
    )
    assert solved(model).control == pytest.approx(4.2, rel=1e-4)


def pulse(t):
    """A bump of unit area on (0.5, 0.8), whose square has area 5."""
    return np.sin(np.pi * (t - 0.5) / 0.3) ** 2 / 0.15 * (0.5 < t < 0.8)


@both_solvers
@pytest.mark.parametrize(
    ("members", "cost"),
    [
        ({"running_cost": lambda t, y, u: u**2 / 2 - pulse(t) * u}, -5 / 2),
        ({"drift": lambda t, y, u: pulse(t) * u, "terminal_cost": lambda y: -y}, -5 / 2),
        ({"constraint": lambda t, y, u: pulse(t) * u, "constraint_lower": 1.0}, 1 / 10),
        ({"diffusion": lambda t, y, u: pulse(t), "terminal_cost": lambda y: (y - 1) ** 2 / 2}, 5 / 2 + 1 / 4),
    ],
    ids=["cost", "drift", "constraint", "noise"],
)
def test_a_term_that_acts_only_for_a_while(solver, members, cost):
    assert solved(problem(**members), solver, steps=60, paths=256).cost == pytest.approx(cost, rel=0.03)


def test_a_cost_that_only_rare_paths_meet():
    """The control u solves u + 100 E max(u + Z - 2, 0) = 0."""
    model = problem(diffusion=lambda t, y, u: 1.0, terminal_cost=lambda y: 50 * np.maximum(y - 2, 0) ** 2)
    u = solved(model, steps=4, paths=8192, noise="sobol").control.mean()
    assert u == pytest.approx(-100 * (stats.norm.pdf(2 - u) - (2 - u) * stats.norm.sf(2 - u)), rel=0.05)


# Constraints that cannot be met, need not be, or say nothing new


@both_solvers
@pytest.mark.parametrize(
    ("members", "nearest"),
    [
        ({"control_upper": 1, "constraint_lower": 2}, 1),
        ({"control_upper": 1, "constraint_lower": 1.0005}, 1),
        ({"control_lower": -1, "constraint_lower": -3, "constraint_upper": -3}, -1),
        ({"drift": lambda t, y, u: np.tanh(u), "constraint_lower": 1.1}, 1),
        ({"terminal_constraint": lambda y: 0 * y + 2, "constraint_upper": 1}, 2),
        ({"terminal_constraint": lambda y: (y - 1) ** 2, "diffusion": lambda t, y, u: 1, "constraint_upper": 0.5}, 1),
    ],
    ids=["bounded control", "barely", "equality", "saturating", "immovable", "variance"],
)
def test_an_unreachable_constraint_is_named_with_its_nearest_value(solver, members, nearest):
    model = problem(**{"terminal_constraint": lambda y: y, "constraint_names": ["goal"]} | members)
    with pytest.raises(socpkit.InfeasibleError, match=r"'goal'.*nearest value") as caught:
        solved(model, solver, steps=4)
    assert float(str(caught.value).split("reached is ")[1].split(". ")[0]) == pytest.approx(nearest, rel=1e-4)
    assert caught.value.solution.constraint == pytest.approx([nearest], rel=1e-4)
    assert not caught.value.solution.converged


@both_solvers
def test_contradictory_constraints_are_named_and_others_are_not(solver):
    model = problem(
        terminal_constraint=lambda y: np.hstack([y, y, y]),
        constraint_lower=[2, -np.inf, -9],
        constraint_upper=[np.inf, 1, 9],
        constraint_names=["floor", "ceiling", "loose"],
    )
    with pytest.raises(socpkit.InfeasibleError, match=r"floor.*ceiling") as caught:
        solved(model, solver)
    assert "loose'" not in str(caught.value)


@both_solvers
def test_a_constraint_that_can_only_just_be_met(solver):
    model = problem(control_upper=1, terminal_constraint=lambda y: y, constraint_lower=1)
    assert solved(model, solver).control == pytest.approx(1)


@both_solvers
def test_a_smoothed_chance_constraint_that_is_flat_at_the_start_is_not_called_infeasible(solver):
    """P(y_T > 3) ≥ 0.9, smoothed by a normal kernel, for a y_T of variance 0.09 about the control."""
    model = problem(
        diffusion=lambda t, y, u: 0.3, terminal_constraint=lambda y: special.ndtr((y - 3) / 0.1), constraint_lower=0.9
    )
    solution = solved(model, solver, steps=4, paths=512, noise="sobol")
    assert solution.control.mean() == pytest.approx(3 + special.ndtri(0.9) * np.sqrt(0.1), abs=0.02)


@both_solvers
def test_a_dead_zone_is_not_called_infeasible(solver):
    model = problem(drift=lambda t, y, u: np.maximum(u - 1, 0), terminal_constraint=lambda y: y, constraint_lower=2)
    assert solved(model, solver, steps=4).control == pytest.approx(3, rel=1e-4)


@both_solvers
@pytest.mark.parametrize(
    "members",
    [
        {"running_cost": lambda t, y, u: y},
        {"running_cost": lambda t, y, u: -(u**2)},
        {"terminal_cost": lambda y: -(y**2), "diffusion": lambda t, y, u: 0.1},
        {"running_cost": lambda t, y, u: -np.log(u), "control_lower": 1},
        {"running_cost": lambda t, y, u: y, "constraint": lambda t, y, u: u, "constraint_upper": 1},
    ],
    ids=["linear", "concave", "indefinite", "logarithmic", "constrained"],
)
def test_an_unbounded_problem_is_an_error(solver, members):
    with pytest.raises(socpkit.NumericalError, match="unbounded") as caught:
        socpkit.solve(problem(**members), solver, steps=4, paths=16)
    assert not caught.value.solution.converged
    assert np.isfinite(caught.value.solution.control).all()


@both_solvers
@pytest.mark.parametrize("upper", [[1, 2, np.inf], np.inf], ids=["equalities", "inequalities"])
def test_redundant_constraints_share_one_price(solver, upper):
    model = problem(
        terminal_constraint=lambda y: np.hstack([y, 2 * y, y]), constraint_lower=[1, 2, 0.5], constraint_upper=upper
    )
    solution = solved(model, solver)
    assert solution.control == pytest.approx(1, abs=1e-5)
    assert solution.multiplier @ [1, 2, 1] == pytest.approx(-1, abs=1e-4)
    assert solution.multiplier[2] == 0


@both_solvers
@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, 1), (-np.inf, 0.5), (0.5, 0.5)])
def test_an_immovable_constraint_that_holds_is_harmless(solver, lower, upper):
    model = problem(
        constraint=lambda t, y, u: np.hstack([u, t + 0 * u]),
        constraint_lower=[1, lower],
        constraint_upper=[np.inf, upper],
    )
    solution = solved(model, solver)
    assert solution.control == pytest.approx(1, abs=1e-5)
    assert solution.multiplier == pytest.approx([-1, 0], abs=1e-4)


@both_solvers
def test_a_control_whose_only_limit_is_a_budget(solver):
    model = problem(running_cost=None, terminal_cost=lambda y: -y, constraint=lambda t, y, u: u**2, constraint_upper=4)
    solution = solved(model, solver)
    assert solution.control == pytest.approx(2, rel=1e-3)
    assert solution.multiplier == pytest.approx([0.25], rel=1e-3)


# Control bounds


@both_solvers
@pytest.mark.parametrize("initial", [None, 100.0])
@pytest.mark.parametrize(
    ("lower", "upper"), [(0.0, 1.0), (0.3, 0.3 + 1e-7), (0.7, 0.7), (-np.inf, -0.1), (2.0, np.inf)]
)
def test_the_model_is_never_called_outside_the_control_bounds(solver, lower, upper, initial):
    def guarded(function):
        def method(t, y, u):
            assert ((lower <= u) & (u <= upper)).all()
            return function(t, y, u)

        return method

    model = problem(
        control_lower=lower,
        control_upper=upper,
        drift=guarded(lambda t, y, u: np.sin(u) - y),
        diffusion=guarded(lambda t, y, u: 0.1 * np.cos(u + y)),
        running_cost=guarded(lambda t, y, u: (u - 3 * t + 1) ** 2),
        constraint=guarded(lambda t, y, u: np.tanh(u)),
        constraint_upper=2.0,
    )
    solution = solved(model, solver, steps=6, paths=16, initial=initial)
    best = np.clip(3 * midpoints(solution) - 1, lower, upper)
    assert solution.control[:, 0] == pytest.approx(best, abs=1e-4 if solver is QuasiNewton else 0.26)


@both_solvers
def test_a_cost_that_is_infinite_on_the_bound(solver):
    model = problem(
        control_lower=0, running_cost=lambda t, y, u: -np.log(u), constraint=lambda t, y, u: u, constraint_upper=2
    )
    solution = solved(model, solver)
    assert solution.control == pytest.approx(2, rel=1e-4)
    assert solution.multiplier == pytest.approx([0.5], rel=1e-4)


# One seed, one answer


@both_solvers
def test_one_seed_gives_one_answer_and_leaves_the_global_state_alone(solver):
    model, before = random_linear_quadratic(0, ("upper",), n=3), np.random.get_state()  # noqa: NPY002

    def control(threads, seed):
        with threadpool_limits(threads):
            return solved(model, solver, steps=2, paths=3000, seed=seed, noise="plain").control

    first = control(1, seed=1)
    assert np.array_equal(first, control(4, seed=1))
    assert not np.array_equal(first, control(1, seed=2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_one_automatic_step_suits_controls_of_unlike_curvature():
    """Both controls are as far below their own best as the adjoint y_T is over their curvature, so y_T = 3 / 2.001."""
    model = problem(
        control_dim=2,
        drift=lambda t, y, u: u.sum(axis=1),
        running_cost=lambda t, y, u: 500 * (u[:, 0] - 1 - np.cos(np.pi * t)) ** 2 + (u[:, 1] - 4 * t) ** 2 / 2,
        terminal_cost=lambda y: y**2 / 2,
    )
    solution = solved(model, GradientProjection, steps=50)
    assert solution.iterations <= 10 and solution.control.mean(axis=0).sum() == pytest.approx(3 / 2.001, rel=0.02)
