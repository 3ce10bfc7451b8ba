"""Each kind of noise is Brownian, and has the property that it is named for."""

import numpy as np
import pytest
from oracles import problem
from scipy import stats

import socpkit

KINDS = ["plain", "antithetic", "matched", "sobol"]


def brownian(dim=1, horizon=2.0):
    return problem(
        horizon=horizon,
        initial_state=np.zeros(dim),
        drift=lambda t, y, u: 0.0,
        diffusion=lambda t, y, u: 1.0,
        terminal_cost=lambda y: np.exp(y[:, 0] / 2),
    )


def increments(noise, steps, paths, dim=1, seed=0):
    """What a solver is given, as `(steps * dim, paths)` in units of √Δt."""
    drawn = []

    class Recorder(socpkit.Solver):
        def run(self, task):
            drawn.append(task.paths(task.initial)[1])
            task.report(task.initial, np.zeros(0), residual=0.0, converged=True)

    socpkit.solve(brownian(dim), Recorder, steps=steps, paths=paths, seed=seed, noise=noise)
    return drawn[0].transpose(0, 2, 1).reshape(steps * dim, paths) / np.sqrt(2 / steps)


@pytest.mark.parametrize("steps", [1, 7])
@pytest.mark.parametrize("noise", KINDS)
def test_increments_are_independent_standard_normals(noise, steps):
    z = increments(noise, steps, 10_000, dim=2)
    assert z @ z.T / 10_000 == pytest.approx(np.eye(2 * steps), abs=5 * np.sqrt(4 / 10_000))
    for values in (z[0], z[-1], z.sum(axis=0) / np.sqrt(len(z))):
        assert stats.kstest(values, "norm").statistic < 0.025


@pytest.mark.parametrize("paths", [1, 2, 3, 5, 33])
@pytest.mark.parametrize("noise", KINDS)
def test_any_number_of_paths_will_do(noise, paths):
    z = increments(noise, 200, paths, dim=2)
    assert np.mean(z**2) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("noise", KINDS)
def test_the_seed_decides_the_noise(noise):
    first = increments(noise, 4, 16, seed=1)
    assert np.array_equal(first, increments(noise, 4, 16, seed=1))
    assert not np.isin(first, increments(noise, 4, 16, seed=2)).any()


@pytest.mark.parametrize("noise", KINDS)
def test_blocks_of_paths_do_not_repeat_each_other(noise):
    assert np.unique(increments(noise, 2, 20_000), axis=1).shape[1] == 20_000


@pytest.mark.parametrize("noise", ["antithetic", "matched"])
def test_antithetic_paths_come_in_opposite_pairs(noise):
    z = increments(noise, 5, 50)
    assert set(map(tuple, z.T)) == set(map(tuple, -z.T))


@pytest.mark.parametrize("paths", [100, 101, 20_001])
def test_matched_noise_has_exact_moments(paths):
    z = increments("matched", 6, paths, dim=3)
    assert z.mean(axis=1) == pytest.approx(0, abs=1e-12)
    assert z @ z.T / paths == pytest.approx(np.eye(18), abs=1e-10)


def test_matched_noise_keeps_the_coarse_moments_when_paths_are_few():
    z = increments("matched", 64, 20)
    quarters = z.reshape(4, 16, 20).sum(axis=1) / 4
    assert quarters @ quarters.T / 20 == pytest.approx(np.eye(4), abs=1e-10)


def test_sobol_noise_puts_one_end_point_in_each_stratum():
    ends = increments("sobol", 9, 256).sum(axis=0) / 3
    assert np.array_equal(np.sort(np.floor(256 * stats.norm.cdf(ends))), np.arange(256))


def test_variance_reduction_reduces_the_error():
    def error(noise):
        costs = [socpkit.solve(brownian(), steps=4, paths=256, noise=noise, seed=seed).cost for seed in range(20)]
        return np.sqrt(np.mean((np.array(costs) - np.exp(1 / 4)) ** 2))

    plain = error("plain")
    assert error("matched") < plain / 4
    assert error("sobol") < plain / 4


def test_the_users_increments_are_used_as_they_are():
    given = np.random.default_rng(0).normal(size=(5, 7, 2))
    paths = socpkit.simulate(brownian(2), lambda t, y: 0.0, noise=given)
    assert paths.states[1:] == pytest.approx(given.cumsum(axis=0))
    solution = socpkit.solve(brownian(2), noise=given)
    assert (solution.steps, solution.paths, solution.noise) == (5, 7, "given")
    assert solution.cost == pytest.approx(np.exp(given[..., 0].sum(axis=0) / 2).mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "sobel"}, "Did you mean 'sobol'"),
        ({"noise": np.zeros((5, 7))}, r"shape \(5, 7\)"),
        ({"noise": np.zeros((5, 7, 3))}, r"shape \(5, 7, 3\).*2\)"),
        ({"noise": np.zeros((5, 7, 2)), "steps": 6}, r"\(6, paths, 2\)"),
        ({"noise": np.full((5, 7, 2), np.nan)}, "NaN"),
    ],
)
def test_unusable_noise_is_refused(options, message):
    with pytest.raises(socpkit.OptionError, match=message):
        socpkit.solve(brownian(2), **options)


@pytest.mark.parametrize("factor", [20**0.5, 20**-0.5, 0.3], ids=["standard normals", "times the step", "volatility"])
@pytest.mark.parametrize(
    "call", [socpkit.solve, lambda model, noise: socpkit.evaluate(model, lambda t, y: 0.0, noise=noise)]
)
def test_increments_of_the_wrong_variance_are_questioned(call, factor):
    increments = np.random.default_rng(0).normal(size=(20, 50, 2)) / 20**0.5 * [1, factor]
    with pytest.warns(UserWarning, match=r"noise\[\.\.\., 1\].*sqrt\(0\.05\)") as caught:
        call(problem(initial_state=[0, 0], control_dim=2, diffusion=lambda t, y, u: 1.0), noise=increments)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("increments", [np.zeros((4, 500, 1)), np.full((4, 1, 1), 1.0)], ids=["zeros", "too few"])
def test_increments_that_are_deliberate_or_too_few_to_judge_pass(increments):
    run = socpkit.simulate(problem(diffusion=lambda t, y, u: 1.0), lambda t, y: 0.0, noise=increments)
    assert run.states[-1] == pytest.approx(increments.sum(axis=0))
