"""The gradient solvers on smooth problems in discrete time."""

import numpy as np
import pytest
from discrete_models import LinearQuadratic, Walk, variant
from scipy import optimize, stats

import socpkit
from socpkit.measures import CVaR, Probability

ENGINES = ["compiled", "numpy"]


def assert_meets_riccati(problem, solution):
    assert solution.converged
    assert solution.cost == pytest.approx(problem.least_cost(), rel=0.01)


@pytest.mark.parametrize("n", [1, 2, 4, 7, 12])
@pytest.mark.parametrize("feedback", [True, False])
def test_random_regulators_in_awkward_units_meet_riccati(n, feedback):
    problem = LinearQuadratic(seed=n, n=n, horizon=5, feedback=feedback)
    assert_meets_riccati(problem, socpkit.solve(problem, "policy_iteration" if feedback and n < 4 else None))


@pytest.mark.parametrize("solver", ["quasi_newton", "policy_iteration", "policy_search"])
def test_differences_meet_riccati_too(solver):
    problem = LinearQuadratic(seed=0, n=3, horizon=3, feedback=solver != "quasi_newton")
    solution = socpkit.solve(problem, solver, engine="numpy", paths=1000)
    assert solution.converged
    fresh = socpkit.evaluate(problem, solution, engine="numpy", noise="sobol", paths=2**15)
    assert fresh.cost == pytest.approx(problem.least_cost(), rel=0.01)


@pytest.mark.parametrize("law", ["exponential", "rare"])
def test_a_skewed_shock_that_the_control_scales_gives_riccatis_policy(law):
    problem = LinearQuadratic(seed=5, n=3, horizon=3, spread=0.7, law=law)
    solution = socpkit.solve(problem, "policy_iteration", paths=2000)
    assert solution.converged
    assert solution.policy(0, problem.initial_state)[0] == pytest.approx(problem.first_control(), rel=0.01)


@pytest.mark.parametrize(
    "law",
    [socpkit.Samples([1.0, -5.0], weights=[99, 1]), stats.poisson(3, loc=-1), stats.lognorm(1, loc=-0.6)],
    ids=["rare", "poisson", "lognormal"],
)
def test_policy_iteration_averages_over_the_true_shock(law):
    problem = variant(
        feedback=True,
        shock=lambda self, t: law if t == 1 else stats.norm(1, 1),
        transition=lambda self, t, y, u, shock: y / 2 + shock,
        stage_cost=lambda self, t, y, u, shock: np.exp(-u * shock),
    )
    levels = (np.arange(10**5) + 0.5) / 10**5
    draws = np.where(levels < 0.01, -5.0, 1.0) if isinstance(law, socpkit.Samples) else law.ppf(levels)
    best = optimize.minimize_scalar(lambda u: np.exp(-u * draws).mean(), bounds=(0, 10), method="bounded").x
    solution = socpkit.solve(problem, "policy_iteration")
    assert solution.converged
    assert [solution.policy(t, [2.0]).item() for t in (0, 1)] == pytest.approx([1.0, best], rel=0.02)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_discount_weighs_the_cost_and_not_the_constraint(engine):
    problem = variant(
        discount=socpkit.Discount(factor=0.5),
        terminal_cost=lambda self, y: 0 * y,
        stage_constraint=lambda self, t, y, u, shock: u,
        constraint_lower=7.0,
    )
    solution = socpkit.solve(problem, engine=engine)
    assert solution.control[:, 0] == pytest.approx([1, 2, 4], rel=1e-4)
    assert solution.multiplier[0] == pytest.approx(-1, rel=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_path_constraint_on_the_state_holds_at_the_final_time_too(engine):
    floors = [0.0, 0.0, 0.0, 1.5]
    problem = variant(path_constraint=lambda self, t, y, u: y - floors[t], path_lower=0.0)
    solution = socpkit.solve(problem, engine=engine)
    assert solution.control[:, 0] == pytest.approx([-0.5] * 3, rel=1e-3)
    assert solution.path_constraint[:, 0] == pytest.approx([3, 2.5, 2, 0], abs=1e-3)
    assert solution.path_multiplier[:, 0] == pytest.approx([0, 0, 0, -1], abs=1e-3)


def test_data_that_end_before_the_final_time_are_refused():
    problem = variant(path_constraint=lambda self, t, y, u: y - [0, 0, 1][t], path_lower=0.0)
    with pytest.raises(socpkit.ProblemError, match="Give its data 4 entries"):
        socpkit.solve(problem)


@pytest.mark.parametrize("solver", ["quasi_newton", "policy_search"])
def test_a_path_constraint_on_the_control_holds_at_the_stages_alone(solver, tmp_path):
    # It keeps the mean of the next state above the floor. Imposed once more at the end, it would bind harder.
    floors = [0.0, 0.0, 1.5]
    problem = variant(
        path_constraint=lambda self, t, y, u: y + u - floors[t], path_lower=0.0, feedback=solver == "policy_search"
    )
    solution = socpkit.solve(problem, solver)
    assert solution.converged
    assert solution.path_constraint[:, 0] == pytest.approx([2.5, 2, 0, 0], abs=0.03)
    assert solution.path_multiplier[:, 0] == pytest.approx([0, 0, -1, 0], abs=0.05)
    solution.save(tmp_path / "solution.npz")
    fresh = socpkit.evaluate(problem, socpkit.load(tmp_path / "solution.npz"), paths=4000)
    assert fresh.path_constraint[:, 0] == pytest.approx([2.5, 2, 0, 0], abs=0.03)


@pytest.mark.parametrize(
    ("measure", "bound", "margin"),
    [(Probability(), 0.1, stats.norm.isf(0.1)), (CVaR(tail=0.1), 0.0, stats.norm.pdf(stats.norm.isf(0.1)) / 0.1)],
)
def test_a_measure_of_risk_from_a_random_start(measure, bound, margin):
    problem = variant(
        initial_state=stats.norm(3, 0.5),  # So the final state has a standard deviation of 1.
        terminal_constraint=lambda self, y: y,
        constraint_measure=measure,
        constraint_upper=bound,
    )
    solution = socpkit.solve(problem)
    assert solution.converged
    assert 3 + solution.control.sum() == pytest.approx(-margin, abs=0.05)


def test_a_policy_does_not_read_a_hidden_state():
    problem = variant(
        feedback=True,
        horizon=1,
        initial_state=[stats.norm(1, 1), stats.norm(2, 1)],
        policy_reads=[0],
        terminal_cost=lambda self, y: y.sum(axis=1) ** 2 / 2,
        transition=lambda self, t, y, u, shock: y + u / 2,
    )
    controls = socpkit.solve(problem).policy(0, [[1.0, 0.0], [1.0, 4.0], [2.0, 2.0]])
    assert controls[:, 0] == pytest.approx([-1.5, -1.5, -2], abs=0.06)


def test_workers_give_the_same_answer():
    problem = LinearQuadratic(seed=1, n=2, horizon=3, feedback=False)
    alone, shared = (socpkit.solve(problem, paths=9000, n_jobs=jobs) for jobs in (1, 2))
    assert np.array_equal(alone.control, shared.control)


def test_a_schedule_is_fitted_to_given_shocks_and_a_policy_refuses_them():
    shocks = np.random.default_rng(0).exponential(size=(3, 50, 1))
    solution = socpkit.solve(Walk(), noise=shocks)
    assert solution.control[:, 0] == pytest.approx([-(3 + shocks.sum() / 50) / 4] * 3, rel=1e-5)
    for solver in ("policy_iteration", "policy_search"):
        with pytest.raises(socpkit.OptionError, match="takes no array of shocks"):
            socpkit.solve(variant(feedback=True), solver, noise=shocks)


JUMPS = {
    "fixed cost": {"stage_cost": lambda self, t, y, u, shock: u**2 / 2 + 5 * (u != 0)},
    "fixed cost of one stage": {"stage_cost": lambda self, t, y, u, shock: u**2 / 2 + (t == 1) * (u < -0.2)},
    "penalty under a shock": {"stage_cost": lambda self, t, y, u, shock: u**2 / 2 + (y + shock < 2)},
    "rounded move": {"transition": lambda self, t, y, u, shock: y + np.floor(u) + shock},
    "met only by the answer": {"terminal_cost": lambda self, y: y**2 / 2 + (y < -0.5)},
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", JUMPS)
def test_a_model_that_jumps_is_sent_to_dynamic_programming(name, engine):
    with pytest.raises(socpkit.ProblemError, match=r'jumps at .*solver="dynamic_programming"'):
        socpkit.solve(variant(**JUMPS[name]), "quasi_newton", engine=engine)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_jump_in_what_no_control_moves_is_no_obstacle(engine):
    problem = variant(
        initial_state=(3.0, 0.0),
        transition=lambda self, t, y, u, shock: np.column_stack([y[:, 0] + u[:, 0], np.sign(shock[:, 0])]),
        stage_cost=lambda self, t, y, u, shock: u[:, 0] ** 2 / 2 + (y[:, 1] > 0) + (shock[:, 0] > 0),
        terminal_cost=lambda self, y: y[:, 0] ** 2 / 2,
    )
    assert socpkit.solve(problem, engine=engine).control[:, 0] == pytest.approx([-0.75] * 3, rel=1e-5)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("utility", "best"), [(lambda c: c**0.1 / 0.1, 0.5 ** (1 / 0.9)), (np.log, 0.5), (lambda c: -1 / c, 0.5**0.5)]
)
def test_a_steep_utility_is_not_taken_for_a_jump(utility, best, engine):
    problem = variant(
        control_lower=0.0, stage_cost=lambda self, t, y, u, shock: -utility(u), terminal_cost=lambda self, y: 2 * y
    )
    assert socpkit.solve(problem, engine=engine).control[:, 0] == pytest.approx([best] * 3, rel=1e-3)


def test_a_failure_names_the_method_and_the_stage():
    problem = variant(stage_cost=lambda self, t, y, u, shock: u**2 + np.sqrt(shock + 9 * (t != 1)))
    with pytest.raises(socpkit.NumericalError, match="stage_cost returned nan at t = 1"):
        socpkit.solve(problem)


def test_the_papers_method_names_a_solver_that_takes_stages():
    with pytest.raises(socpkit.OptionError, match=r'takes no DiscreteTimeProblem. Use solver="quasi_newton"'):
        socpkit.solve(Walk(), "gradient_projection")


class Discounted(socpkit.Problem):
    """Each unit of control costs exp(-t) u² / 2, and lowers a cost of exp(-1) y(1). So the best is -exp(t - 1)."""

    horizon = 1.0
    initial_state = 0.0
    discount = socpkit.Discount(rate=1.0)

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return 0.3

    def running_cost(self, t, y, u):
        return u**2 / 2

    def terminal_cost(self, y):
        return y


class WithDerivatives(Discounted):
    def running_cost_du(self, t, y, u):
        return u

    def terminal_cost_dy(self, y):
        return np.ones_like(y)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("problem", [Discounted, WithDerivatives])
def test_a_discount_in_continuous_time_meets_its_closed_form(problem, engine):
    solution = socpkit.solve(problem, steps=20, paths=100, engine=engine)
    middles = solution.times[:-1] + 0.025
    assert solution.control[:, 0] == pytest.approx(-np.exp(middles - 1), rel=1e-3)
    assert solution.cost == pytest.approx(-(np.e - 1) / (2 * np.e**2), rel=1e-3)
