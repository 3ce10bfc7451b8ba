"""The default solver for schedules, against known answers."""

import functools
import tracemalloc

import attrs
import numpy as np
import pytest
from oracles import control_error, midpoints, orders, problem, random_linear_quadratic
from scipy import integrate, optimize

import socpkit
from socpkit.problems import Epidemic, Production, WangLiu1, WangLiu2, WangLiu3
from socpkit.solvers import GradientProjection, QuasiNewton

SHARES = 1 / np.arange(1, 6)


@functools.cache
def example_3_control(multiplier):
    """The optimal control at a given multiplier, from the boundary-value problem of the mean and the costate."""

    def rates(t, z):
        mean, costate = z
        weight = np.expm1(2.01 * (1 - t)) / 2.01
        return np.array([mean - costate, -(mean - 2 + multiplier + 0.01 * weight * mean + costate)])

    mesh = np.linspace(0, 1, 50)
    path = integrate.solve_bvp(rates, lambda start, end: [start[0] - 1, end[1]], mesh, np.ones((2, 50)), tol=1e-8)
    return lambda t: -path.sol(t)[1]


# The problem, its exact control and multiplier, and the errors allowed in those at 40 steps.
EXAMPLES = {
    "1": (WangLiu1(), lambda t: (1 - t**2) * SHARES, 0.3 * SHARES, 3e-4, 5e-4),
    "2": (WangLiu2(), lambda t: (1 - t) / (1 + 0.01 * (1 - t)), 0.2, 1e-4, 3e-4),
    "3": (WangLiu3(), lambda t: example_3_control(1.0005592)(t), 1.0005592, 3e-4, 2e-4),
}


def errors(example, **options):
    model, control, multiplier = EXAMPLES[example][:3]
    solution = socpkit.solve(model, **options)
    assert solution.converged
    return np.linalg.norm(control_error(solution, control)), np.abs(solution.multiplier - multiplier).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("example", EXAMPLES)
def test_the_examples_are_accurate_at_40_steps(example, seed):
    control, multiplier = errors(example, steps=40, paths=2000, seed=seed)
    assert control < EXAMPLES[example][3]
    assert multiplier < EXAMPLES[example][4]


@pytest.mark.parametrize(("example", "seed"), [("1", 0), ("2", 0), ("3", 0), ("3", 1), ("3", 2)])
def test_the_examples_converge_at_second_order(example, seed):
    """At 40 steps the multiplier of example 3 is as accurate as 2,000 paths allow, so its order is taken earlier."""
    controls, multipliers = np.transpose([errors(example, steps=n, paths=2000, seed=seed) for n in (5, 10, 20, 40)])
    assert orders(controls) == pytest.approx(2, abs=0.2)
    assert orders(multipliers[:3] if example == "3" else multipliers) == pytest.approx(2, abs=0.2)


def test_euler_steps_converge_at_first_order():
    found = orders([errors("3", steps=steps, paths=500, scheme="euler")[0] for steps in (10, 20, 40)])
    assert found == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_example_3_under_a_tight_bound(seed):
    solution = socpkit.solve(WangLiu3(delta=0.5), steps=40, paths=2000, seed=seed)
    assert control_error(solution, example_3_control(3.2044931)) < 1e-3
    assert solution.multiplier == pytest.approx([3.2044931], rel=1e-3)
    assert solution.cost == pytest.approx(2.1319405, rel=1e-3)
    assert solution.constraint == pytest.approx([0.5], abs=1e-6)


def test_a_slack_constraint_has_no_multiplier_and_no_effect():
    solution = socpkit.solve(WangLiu3(delta=10.0), steps=40, paths=500)
    assert solution.multiplier == [0]
    assert control_error(solution, example_3_control(0.0)) < 3e-4


@pytest.mark.parametrize("seed", range(3))
def test_growth_tracking(seed):
    solution = socpkit.solve("growth_tracking", steps=40, paths=2000, seed=seed)
    assert control_error(solution, lambda t: (1 - t) / (1 - t + t**2 / 2)) < 3e-4
    assert solution.cost == pytest.approx(0.51490, rel=1e-3)


def test_rayleigh():
    solution = socpkit.solve("rayleigh", steps=200)
    assert solution.converged
    assert solution.cost == pytest.approx(29.37608, rel=1e-3)


def test_the_bounded_double_integrator():
    solution = socpkit.solve("double_integrator", steps=100)
    assert solution.cost == pytest.approx(6.045028, rel=1e-3)
    assert solution.multiplier == pytest.approx([-12.909944, 6.454972], rel=1e-3)
    assert solution.constraint == pytest.approx([0, 0], abs=1e-6)
    assert control_error(solution, lambda t: np.clip(6.454972 - 12.909944 * t, -5, 5)) < 5e-3


def test_it_is_the_default_and_reports_its_residuals():
    solution = socpkit.solve("wang_liu_3", steps=10, paths=100)
    assert (solution.solver, solution.regressor, solution.scheme) == ("quasi_newton", None, "platen")
    assert set(solution.residuals) == {"stationarity", "feasibility", "complementarity"}
    assert max(solution.residuals.values()) <= QuasiNewton().tolerance < solution.history[0].residual


KINDS = [("upper",), ("lower",), ("two-sided",), ("equality",), ("upper", "lower"), ("equality", "upper", "slack")]
random_problems = pytest.mark.parametrize(
    ("seed", "kinds", "boxed"),
    [
        pytest.param(2 * index + boxed, kinds, boxed, id="+".join(kinds) + "+box" * boxed)
        for index, kinds in enumerate(KINDS)
        for boxed in (False, True)
    ],
)


def assert_agrees(solution, answer, tolerance):
    assert solution.converged
    assert np.sqrt(np.mean((solution.control - answer.control) ** 2)) < tolerance
    assert solution.cost == pytest.approx(answer.cost, rel=tolerance)
    assert solution.multiplier == pytest.approx(answer.multiplier, abs=tolerance)
    binding = answer.multiplier != 0
    assert np.array_equal(np.sign(solution.multiplier), np.sign(answer.multiplier))
    assert solution.constraint[binding] == pytest.approx(answer.constraint[binding], abs=1e-5)


@random_problems
def test_random_linear_quadratic_problems(seed, kinds, boxed):
    model = random_linear_quadratic(seed, kinds, boxed)
    answer = model.answer(20)
    assert np.count_nonzero(answer.multiplier) == len(kinds) - kinds.count("slack")
    assert np.isclose(answer.control, model.control_upper).any() == boxed
    assert_agrees(socpkit.solve(model, steps=20, paths=128), answer, 20**-2)


@random_problems
def test_gradient_projection_on_random_linear_quadratic_problems(seed, kinds, boxed):
    """It is of first order. Coupled constraints magnify that error in the multipliers."""
    model = random_linear_quadratic(seed, kinds, boxed)
    answer, solution = model.answer(20), socpkit.solve(model, "gradient_projection", steps=20, paths=64)
    assert np.sqrt(np.mean((solution.control - answer.control) ** 2)) < 1 / 20
    assert solution.cost == pytest.approx(answer.cost, rel=1 / 20)
    assert solution.multiplier == pytest.approx(answer.multiplier, abs=len(kinds) * 1.5 / 20)
    binding = answer.multiplier != 0
    assert solution.constraint[binding] == pytest.approx(answer.constraint[binding], abs=1e-5)
    assert not solution.multiplier[~binding].any()


@pytest.mark.parametrize(
    ("solver", "tolerance", "kinds"),
    [
        ("quasi_newton", 1e-4, ("upper", "lower")),
        ("quasi_newton", 1e-4, ("equality", "two-sided")),
        ("gradient_projection", 0.1, ("upper", "lower")),
    ],
)
def test_the_multiplier_is_minus_the_slope_of_the_cost_in_the_bound(solver, tolerance, kinds):
    model = random_linear_quadratic(100, kinds)

    def solved(shift):
        bounds = {name: getattr(model, name) + shift for name in ("constraint_lower", "constraint_upper")}
        return socpkit.solve(attrs.evolve(model, **bounds), solver, steps=20, paths=64)

    slopes = [(solved(shift).cost - solved(-shift).cost) / 0.1 for shift in 0.05 * np.eye(2)]
    assert solved(0).multiplier == pytest.approx(-np.array(slopes), abs=tolerance)


@pytest.mark.parametrize("boxed", [False, True], ids=["free", "box"])
@pytest.mark.parametrize("kinds", [("slack",), ("equality", "upper", "slack")], ids="+".join)
def test_many_variables(kinds, boxed):
    model = random_linear_quadratic(200, kinds, boxed, n=3, m=11)
    assert_agrees(socpkit.solve(model, steps=30, paths=128), model.answer(30), 2 * 30**-2)


def test_many_variables_need_no_dense_matrix():
    steps, m = 40, 100
    targets = np.linspace(1, 2, m)
    model = problem(
        control_dim=m,
        drift=lambda t, y, u: u.mean(axis=1),
        running_cost=lambda t, y, u: ((u - targets) ** 2).mean(axis=1) / 2,
        terminal_constraint=lambda y: y,
        constraint_upper=1.0,
    )
    tracemalloc.start()
    try:
        solution = socpkit.solve(model, steps=steps)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solution.control == pytest.approx(np.tile(targets - 0.5, (steps, 1)), abs=1e-4)
    assert peak < 8 * (steps * m) ** 2 / 4


def test_iterations_do_not_grow_with_the_steps():
    coarse, fine = (socpkit.solve("wang_liu_3", steps=steps, paths=64).iterations for steps in (10, 160))
    assert fine <= coarse + 3


def test_a_problem_with_no_noise_costs_one_path():
    rows = []

    def drift(t, y, u):
        rows.append(len(y))
        return u

    solution = socpkit.solve(problem(drift=drift, terminal_cost=lambda y: (y - 1) ** 2 / 2), steps=10, paths=10**6)
    assert solution.paths == 1
    assert max(rows) < 1000
    assert solution.control == pytest.approx(0.5)


def test_didos_problem_has_a_circular_arc():
    """A nonlinear equality: the most area under a curve of given length and ends."""
    model = problem(
        running_cost=lambda t, y, u: -y,
        constraint=lambda t, y, u: np.hstack([u, np.sqrt(1 + u**2)]),
        constraint_lower=[0, np.pi / 3],
        constraint_upper=[0, np.pi / 3],
    )
    solution = socpkit.solve(model, steps=30)
    assert control_error(solution, lambda t: (0.5 - t) / np.sqrt(1 - (0.5 - t) ** 2)) < 1e-3
    assert solution.multiplier == pytest.approx([0.5, 1.0], abs=2e-3)


def test_production_meets_its_storage_budget_at_the_least_cost():
    """The stock is normal, so quadrature gives the cost and the constraint with no sampling."""
    steps, (nodes, weights) = 12, np.polynomial.hermite_e.hermegauss(60)
    times, weights = np.linspace(0, 1, steps + 1), weights / weights.sum()
    demand = 100 - 60 * np.sin(2 * np.pi * times)

    def outputs(rates):
        means = 5 + np.r_[0, np.cumsum(rates - (demand[1:] + demand[:-1]) / 2)] / steps
        stock = means[:, None] + 6 * np.sqrt(times)[:, None] * nodes
        backlog, stored = np.trapezoid([np.logaddexp(0, -stock) ** 2 / 2, np.logaddexp(0, stock)] @ weights, times)
        return 0.01 * np.mean(rates**2) + backlog + (stock[-1] - 5) ** 2 @ weights / 2, stored

    best = optimize.minimize(
        lambda rates: outputs(rates)[0],
        np.full(steps, 100.0),
        method="SLSQP",
        bounds=[(0, 130)] * steps,
        constraints={"type": "ineq", "fun": lambda rates: 8 - outputs(rates)[1]},
        options={"ftol": 1e-11, "maxiter": 500},
    )
    solution = socpkit.solve(Production(), steps=steps, paths=4000)
    assert solution.constraint == pytest.approx([8.0], abs=1e-5)
    assert solution.multiplier[0] > 0.1
    assert solution.cost == pytest.approx(best.fun, rel=2e-3)
    assert solution.control[:, 0] == pytest.approx(best.x, abs=1.0)


def test_the_epidemic_is_capped_more_cheaply_than_by_steady_distancing():
    model, sizes = Epidemic(), {"steps": 40, "paths": 1000}
    solution = socpkit.solve(model, **sizes)
    assert solution.constraint == pytest.approx([0.3], abs=1e-6)
    assert solution.multiplier[0] > 0
    fresh = socpkit.evaluate(model, solution, **sizes)
    assert fresh.constraint == pytest.approx([0.3], abs=5 * fresh.constraint_error[0])
    steady = optimize.brentq(
        lambda level: socpkit.evaluate(model, lambda t, y: level, **sizes).constraint[0] - 0.3, 0, 0.8, xtol=1e-3
    )
    assert solution.cost < 0.95 * 12 * steady**2


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient_projection"])
class TestInitial:
    """The cost has a well about u = 1 and another about u = -1, so each step's answer shows where it began."""

    wells = problem(
        control_dim=2, drift=lambda t, y, u: u[:, 0], running_cost=lambda t, y, u: ((u**2 - 1) ** 2).sum(axis=1)
    )
    halves = np.repeat([[1.0, -1.0], [-1.0, 1.0]], 2, axis=0)

    @pytest.mark.parametrize(
        ("initial", "expected"),
        [
            (-0.9, -1.0),
            (np.float32(1.1), 1.0),
            ([0.9, -0.9], [1.0, -1.0]),
            ((-0.9, 0.9), [-1.0, 1.0]),
            (0.9 * halves, halves),
            ((0.9 * halves).tolist(), halves),
            (lambda t: -0.9, -1.0),
            (lambda t: [0.9, -0.9] if t < 0.5 else [-0.9, 0.9], halves),
        ],
        ids=["number", "scalar", "list", "tuple", "array", "nested list", "function", "vector function"],
    )
    def test_each_form(self, solver, initial, expected):
        solution = socpkit.solve(self.wells, solver, steps=4, initial=initial)
        assert solution.control == pytest.approx(np.broadcast_to(expected, (4, 2)), abs=1e-3)

    @pytest.mark.parametrize("steps", [2, 4])
    def test_a_solution_of_any_step_count(self, solver, steps):
        earlier = socpkit.solve(self.wells, initial=0.9 * self.halves)
        solution = socpkit.solve(self.wells, solver, steps=steps, initial=earlier)
        assert solution.control == pytest.approx(self.halves[:: 4 // steps], abs=1e-3)

    def test_a_coarse_solution_is_a_good_start(self, solver):
        coarse = socpkit.solve("rayleigh", solver, steps=30)
        cold, warm = (
            socpkit.solve("rayleigh", solver, steps=60, initial=initial, callback=lambda _: True)
            for initial in (None, coarse)
        )
        assert warm.cost < 1.1 * 29.37608 < cold.cost

    @pytest.mark.parametrize(
        ("initial", "message"),
        [(np.zeros((3, 2)), "shape"), (np.nan, "NaN"), ("zero", "number"), (lambda t, y: 0.0, "function of t alone")],
    )
    def test_a_wrong_form_is_refused(self, solver, initial, message):
        with pytest.raises(socpkit.OptionError, match=message):
            socpkit.solve(self.wells, solver, steps=4, initial=initial)


def test_a_flat_array_is_a_schedule_for_one_control():
    wells = problem(running_cost=lambda t, y, u: (u**2 - 1) ** 2)
    solution = socpkit.solve(wells, initial=np.array([0.9, -0.9, 0.9]))
    assert solution.control[:, 0] == pytest.approx([1, -1, 1], abs=1e-4)
    assert midpoints(solution) == pytest.approx([1 / 6, 1 / 2, 5 / 6])


@pytest.mark.parametrize("solver", [QuasiNewton, GradientProjection])
class TestProgress:
    sizes = {"steps": 10, "paths": 64}

    def test_the_callback_sees_every_iterate(self, solver):
        seen = []
        solution = socpkit.solve("wang_liu_3", solver, callback=seen.append, **self.sizes)
        assert [iterate.iterations for iterate in seen] == list(range(1, solution.iterations + 1))
        assert [iterate.cost for iterate in seen] == [entry.cost for entry in solution.history]
        assert not seen[0].converged
        assert not np.array_equal(seen[0].control, solution.control)
        assert np.array_equal(seen[-1].control, solution.control)

    def test_the_callback_can_stop_a_solve_that_then_resumes(self, solver):
        stopped = socpkit.solve("wang_liu_3", solver, callback=lambda now: now.iterations == 2, **self.sizes)
        assert (stopped.status, stopped.iterations, stopped.converged) == ("stopped", 2, False)
        resumed = socpkit.solve("wang_liu_3", solver, initial=stopped, **self.sizes)
        assert resumed.converged
        assert resumed.cost == pytest.approx(0.3626647, rel=0.1)

    def test_an_exception_in_the_callback_passes_through(self, solver):
        with pytest.raises(ZeroDivisionError):
            socpkit.solve("wang_liu_3", solver, callback=lambda _: 1 / 0, **self.sizes)

    def test_running_out_of_iterations_warns(self, solver):
        with pytest.warns(socpkit.ConvergenceWarning, match="max_iterations"):
            solution = socpkit.solve("wang_liu_3", solver(max_iterations=2), **self.sizes)
        assert (solution.converged, solution.iterations) == (False, 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_receding_horizon_compiles_nothing_anew_and_gains_from_its_warm_start(seed, monkeypatch):
    hours = 48
    prices = np.random.default_rng(seed).uniform(20, 80, hours + 2)

    def pump(now):
        price = socpkit.Table(np.arange(hours), prices[now : now + hours])
        return problem(
            horizon=float(hours),
            initial_state=5 + now / 10,
            control_lower=0.0,
            drift=lambda t, y, u: u - 0.2 * y,
            diffusion=lambda t, y, u: 0.1,
            running_cost=lambda t, y, u: price(t) * u + 10 * u**2 + 20 * (y - 6) ** 2,
        )

    plan = None
    for now in range(2):
        plan = socpkit.solve(pump(now), steps=2 * hours, paths=64, initial=plan)
    monkeypatch.setattr("socpkit._engines.compiled.routines._GraphBuilder", None)
    warm = socpkit.solve(pump(2), steps=2 * hours, paths=64, initial=np.roll(plan.control, -2))
    cold = socpkit.solve(pump(2), steps=2 * hours, paths=64)
    assert warm.converged and 4 * warm.iterations < cold.iterations
    assert warm.control == pytest.approx(cold.control, abs=1e-4)
