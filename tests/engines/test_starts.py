"""Random initial states, and policies that see only some of the states."""

import numpy as np
import pytest
from oracles import problem
from scipy import stats

import socpkit
from benchmarks._dynamics import RandomStart
from socpkit import Samples

ROWS = np.random.default_rng(0).normal(size=(50, 2)) @ [[1, 0.5], [0, 2]]
COVARIANCE = [[1, 0.6], [0.6, 2]]
STARTS = {
    "frozen": (stats.uniform(1, 6), [4], [[3]]),
    "discrete": (stats.poisson(3), [3], [[3]]),
    "of the newer kind": (stats.Normal(mu=1, sigma=2), [1], [[4]]),
    "with arrays": (stats.norm([0, 1], [1, 2]), [0, 1], np.diag([1, 4])),
    "a list": ([2, stats.expon(), stats.norm()], [2, 1, 0], np.diag([0, 1, 1])),
    "joint normal": (stats.multivariate_normal([1, 2], COVARIANCE), [1, 2], COVARIANCE),
    "joint, with no quantiles": (stats.dirichlet([1, 1]), [0.5, 0.5], np.array([[1, -1], [-1, 1]]) / 12),
    "a density estimate": (stats.gaussian_kde(ROWS.T, 1e-3), ROWS.mean(axis=0), np.cov(ROWS.T, bias=True)),
    "samples": (Samples(ROWS), ROWS.mean(axis=0), np.cov(ROWS.T, bias=True)),
}


@pytest.mark.parametrize("noise", ["plain", "antithetic", "matched", "sobol"])
@pytest.mark.parametrize("name", STARTS)
def test_paths_start_from_the_distribution(name, noise):
    start, mean, covariance = STARTS[name]
    model = problem(initial_state=start, drift=lambda t, y, u: 0.0)
    first = socpkit.simulate(model, lambda t, y: 0.0, steps=1, paths=8001, noise=noise, engine="numpy").states[0]
    assert first.mean(axis=0) == pytest.approx(mean, abs=0.08)
    assert np.atleast_2d(np.cov(first.T)) == pytest.approx(np.array(covariance), abs=0.06, rel=0.08)


@pytest.mark.usefixtures("each_engine")
@pytest.mark.parametrize("seed", range(3))
def test_matching_covers_the_start(seed):
    """Plain paths would be off by 5%."""
    members = {"diffusion": lambda t, y, u: 1.0, "terminal_cost": lambda y: y**2 / 2}
    solution = socpkit.solve(problem(initial_state=stats.uniform(0, 2), **members), steps=4, paths=500, seed=seed)
    assert solution.cost == pytest.approx(1 / 4 + (1 + 1 / 3) / 2, rel=2e-4)


def test_a_start_that_is_random_needs_many_paths_even_with_no_noise():
    solution = socpkit.solve(problem(initial_state=Samples([0, 2]), terminal_cost=lambda y: y**2 / 2), steps=2)
    assert (solution.paths, solution.cost) == (2000, pytest.approx(3 / 4))


def test_the_default_policy_from_a_random_start():
    solution, exact = socpkit.solve(RandomStart()), RandomStart().exact_solution()
    assert solution.converged
    assert (solution.cost, *solution.multiplier) == pytest.approx((exact.cost, *exact.multiplier), rel=1e-3)


@pytest.mark.parametrize("regressor", socpkit.available("regressors"))
@pytest.mark.parametrize("solver", ["policy_iteration", "gradient_projection"])
def test_every_estimator_takes_a_random_start_on_uneven_steps(solver, regressor):
    solution = socpkit.solve(RandomStart(), solver, regressor, times=np.linspace(0, 1, 9) ** 1.5, paths=500)
    exact = RandomStart().exact_solution()
    assert solution.converged
    assert (solution.cost, *solution.multiplier) == pytest.approx((exact.cost, *exact.multiplier), rel=0.02)


def guessing(**members):
    """To guess a parameter, from a signal whose correlation with it is 0.6."""
    return problem(
        initial_state=stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]]),
        state_names=("signal", "parameter"),
        feedback=True,
        drift=lambda t, y, u: 0.0,
        running_cost=lambda t, y, u: (u[:, 0] - y[:, 1]) ** 2,
        **members,
    )


@pytest.mark.parametrize("reads", [[0], ("signal",), "signal", np.array([-2])], ids=str)
def test_a_policy_infers_what_it_cannot_see(reads):
    solution = socpkit.solve(guessing(policy_reads=reads), steps=2)
    assert solution.converged
    assert solution.cost == pytest.approx(1 - 0.6**2, rel=0.03)
    near, far = solution.policy(0.5, [[1, 0], [1, 1e6]])
    assert near == far == pytest.approx(0.6, abs=0.06)


@pytest.mark.parametrize("saved", [True, False], ids=["a solution", "a function"])
def test_a_first_guess_that_sees_everything_is_not_kept(saved):
    seeing = socpkit.solve(guessing(), steps=2)
    assert seeing.cost < 1e-6
    solution = socpkit.solve(guessing(policy_reads=[0]), steps=2, initial=seeing if saved else seeing.policy)
    assert solution.cost == pytest.approx(1 - 0.6**2, rel=0.03)
