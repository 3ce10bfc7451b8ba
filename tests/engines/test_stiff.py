"""The exponential scheme: when it is chosen, and that it is right where explicit steps blow up."""

import numpy as np
import pytest
from oracles import first_quick, orders, problem, task_of
from scipy import integrate, optimize, stats

import socpkit
from benchmarks._dynamics import Stiff
from socpkit.problems import Heat


def decaying(rate, **members):
    squares = {"running_cost": lambda t, y, u: y**2 + u**2}
    return problem(**{"initial_state": 1.0, "drift": lambda t, y, u: u - rate * y} | squares | members)


@pytest.mark.parametrize(
    ("rate", "steps", "scheme"),
    [(20, 20, "platen"), (42, 20, "exponential"), (300, None, "platen"), (1000, None, "exponential")],
)
def test_it_is_chosen_where_explicit_steps_would_not_do(rate, steps, scheme):
    solution = socpkit.solve(decaying(rate), steps=steps)
    assert solution.scheme == scheme
    assert ("exponential" in str(solution)) == (scheme == "exponential")


@pytest.mark.usefixtures("each_engine")
def test_a_simulation_chooses_it_too():
    states = socpkit.simulate(decaying(1e6), lambda t, y: 2e6, steps=5, paths=2).states
    assert states[1:] == pytest.approx(2)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("turn", [0, 40])
@pytest.mark.parametrize("rate", [3, 50, 1e6])
def test_a_fast_state_has_its_variance_and_passes_its_noise_on(rate, turn):
    """In one long step. The third state sums the first, which forgets the increment that the sum remembers."""
    matrix = np.array([[-rate, turn, 0], [-turn, -rate, 0], [rate, 0, 0]])
    noise = np.sqrt(2 * rate) * np.array([1, 1, 0])
    model = problem(initial_state=np.zeros(3), drift=lambda t, y, u: y @ matrix.T, diffusion=lambda t, y, u: noise)

    def growth(t, flat):
        return (matrix @ flat.reshape(3, 3) + flat.reshape(3, 3) @ matrix.T + np.diag(noise**2)).ravel()

    exact = integrate.solve_ivp(growth, (0, 1), np.zeros(9), "LSODA", rtol=1e-6).y[:, -1].reshape(3, 3)
    ends = task_of(model, steps=1, paths=400).simulate([[0.0]]).states[-1]
    sizes = np.sqrt(exact.diagonal())
    assert (ends.T @ ends / 400 - exact) / np.outer(sizes, sizes) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("seed", first_quick(3, range(8)))
def test_random_schedules_in_awkward_units(seed):
    model = Stiff(np.random.default_rng(seed))
    solution = socpkit.solve(model)
    assert (solution.converged, solution.scheme) == (True, "exponential")
    assert solution.cost == pytest.approx(model.exact_solution().cost, rel=0.005)


@pytest.mark.parametrize("solver", ["policy_iteration", "policy_search"])
def test_a_policy_acts_through_a_fast_actuator(solver):
    model = problem(
        feedback=True,
        initial_state=[1.0, 0.0],
        drift=lambda t, y, u: np.column_stack([y[:, 1], 1e6 * (u[:, 0] - y[:, 1])]),
        diffusion=lambda t, y, u: [1.0, 0.0],
        running_cost=lambda t, y, u: (y[:, 0] ** 2 + u[:, 0] ** 2) / 2,
    )
    solution = socpkit.solve(model, solver, steps=20)
    assert (solution.converged, solution.scheme) == (True, "exponential")
    assert solution.cost == pytest.approx((np.tanh(1) + np.log(np.cosh(1))) / 2, rel=0.015)


@pytest.mark.parametrize(
    ("points", "cost", "multiplier"), [(15, 0.812229, 0.610056), (31, 0.813416, 0.608879), (63, 0.813711, 0.608585)]
)
def test_the_heat_equation_knows_its_answer(points, cost, multiplier):
    exact = Heat(points=points).exact_solution()
    assert (exact.cost, *exact.multiplier) == pytest.approx((cost, multiplier), abs=1e-6)


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
@pytest.mark.parametrize(
    ("points", "steps", "paths"), [(20, 30, 128), pytest.param(63, 100, None, marks=pytest.mark.slow)]
)
def test_the_heat_equation(points, steps, paths, engine):
    solution, exact = (
        socpkit.solve(Heat(points=points), steps=steps, paths=paths, engine=engine),
        Heat(points=points).exact_solution(),
    )
    assert (solution.converged, solution.engine) == (True, engine)
    assert (solution.cost, *solution.multiplier) == pytest.approx((exact.cost, *exact.multiplier), rel=0.01)


@pytest.mark.parametrize("engine", ["compiled", pytest.param("numpy", marks=pytest.mark.slow)])
def test_a_nonlinear_actuator_agrees_with_its_slow_limit(engine):
    """There v + v³ = u, and the best control makes the actuator many times as stiff as it is at rest."""
    model = problem(
        initial_state=[0.0, 0.0],
        drift=lambda t, y, u: np.column_stack([y[:, 1], 1e6 * (u[:, 0] - y[:, 1] - y[:, 1] ** 3)]),
        running_cost=lambda t, y, u: (y[:, 0] - 2) ** 2 + 0.01 * u[:, 0] ** 2,
    )

    def cost(v):
        return np.mean(((v.cumsum() - v / 2) / len(v) - 2) ** 2 + 0.01 * (v + v**3) ** 2)

    solution = socpkit.solve(model, engine=engine)
    assert solution.converged
    assert solution.cost == pytest.approx(optimize.minimize(cost, np.ones(60), method="L-BFGS-B").fun, rel=0.005)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("steps", [None, 100])
def test_reactions_that_turn_stiff_on_the_way(steps):
    """Robertson's, with a control on the first rate. The best constant one is a cost to beat."""

    def rates(y, u):
        first, second, third = 0.04 * (1 + u) * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [second - first, first - second - third, third]

    def true_cost(control):
        y = [1, 0, 0]
        for u in control:
            y = integrate.solve_ivp(
                lambda t, y, u=u: rates(y, u), (0, 10 / len(control)), y, "LSODA", rtol=1e-7, atol=1e-12
            ).y[:, -1]
        return 5 * np.mean(np.square(control)) + 100 * y[0]

    model = problem(
        horizon=10.0,
        initial_state=[1.0, 0, 0],
        control_lower=-0.9,
        drift=lambda t, y, u: np.column_stack(rates(y.T, u[:, 0])),
        terminal_cost=lambda y: 100 * y[:, 0],
    )
    solution = socpkit.solve(model, steps=steps)
    assert (solution.converged, solution.scheme) == (True, "exponential")
    true = true_cost(solution.control[:, 0])
    assert solution.cost == pytest.approx(true, rel=1e-3)
    assert true < optimize.minimize_scalar(lambda u: true_cost([u]), bounds=(0, 3)).fun
    assert socpkit.evaluate(model, solution.policy, paths=2).cost == pytest.approx(true, rel=2e-3)


def test_it_is_of_second_order_on_a_nonlinear_drift():
    """With this forcing, y = cos t."""
    model = problem(
        initial_state=1.0,
        drift=lambda t, y, u: np.cos(t) ** 3 - y**3 - 5 * (y - np.cos(t)) - np.sin(t),
        terminal_cost=lambda y: y,
    )
    costs = [
        socpkit.evaluate(model, lambda t, y: 0.0, steps=n, paths=2, scheme="exponential").cost for n in (40, 80, 160)
    ]
    assert orders(np.array(costs) - np.cos(1)) == pytest.approx(2, abs=0.25)


def kicked(rate, running_cost):
    members = {"jumps": socpkit.Jumps(2.0), "jump": lambda t, y, u, size: 1 - u, "running_cost": running_cost}
    return problem(drift=lambda t, y, u: -rate * y, control_lower=0, control_upper=1, **members)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("rate", [1e3, 1e6])
def test_a_jump_in_a_fast_state_counts_for_as_long_as_it_lasts(rate):
    """Each adds 1 - u to the integral of rate · y."""
    solution = socpkit.solve(kicked(rate, lambda t, y, u: rate * y + 2 * u**2), paths=1000)
    assert solution.converged
    assert (solution.cost, np.median(solution.control)) == pytest.approx((1.5, 0.5), rel=0.01)


def test_a_cost_that_runs_up_only_just_after_jumps_is_not_lost_in_silence():
    with pytest.warns(socpkit.ConvergenceWarning, match="which fast states run up after jumps"):
        socpkit.solve(kicked(1e6, lambda t, y, u: 2e6 * y**2 + u**2), steps=20, paths=200)


@pytest.mark.slow
def test_fast_noise_that_a_slow_state_reads_nonlinearly_is_refined_or_told():
    """The square of the fast state has mean 1/2, and its noise averages out."""
    model = problem(
        initial_state=[0, 0],
        drift=lambda t, y, u: np.column_stack([y[:, 1] ** 2 - 0.5 + u[:, 0], -1e6 * y[:, 1]]),
        diffusion=lambda t, y, u: [0, 1e3],
        running_cost=lambda t, y, u: u**2,
        terminal_cost=lambda y: (y[:, 0] - 0.2) ** 2,
    )
    with pytest.warns(socpkit.ConvergenceWarning, match="reads a fast state's noise"):
        solution = socpkit.solve(model, paths=200)
    assert (solution.converged, solution.cost) == (False, pytest.approx(0.02, rel=0.06))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::socpkit.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_growth_that_long_steps_turn_negative_is_not_called_unbounded(seed):
    model = problem(
        initial_state=[1, 0],
        drift=lambda t, y, u: np.column_stack([y[:, 0] * (50 * y[:, 1] + u[:, 0]), -1e4 * y[:, 1]]),
        diffusion=lambda t, y, u: [0, 100],
        running_cost=lambda t, y, u: u**2,
        terminal_cost=lambda y: y[:, 0],
    )
    try:
        message = socpkit.solve(model, seed=seed).message
    except socpkit.NumericalError as error:
        message = str(error)
    assert "diverged" in message or "steps are too long" in message


def test_an_uncertain_rate_is_stable_on_its_stiffest_paths():
    model = problem(
        initial_state=[1, 0, stats.lognorm(0.3, scale=1e4)],
        drift=lambda t, y, u: np.column_stack([y[:, 1], y[:, 2] * (u[:, 0] - y[:, 1]), 0 * y[:, 2]]),
        running_cost=lambda t, y, u: u[:, 0] ** 2 + y[:, 0] ** 2,
    )
    solution = socpkit.solve(model, steps=100, paths=500)
    assert (solution.converged, solution.cost) == (True, pytest.approx(np.tanh(1), rel=0.02))


def test_paths_far_stiffer_than_the_one_without_noise_are_named():
    model = decaying(1e4, drift=lambda t, y, u: u - 1e4 * (y + y**3), diffusion=lambda t, y, u: 200.0)
    with pytest.raises(socpkit.NumericalError, match="twice as stiff"):
        socpkit.solve(model, steps=50, paths=200)
