"""Running a given control on fresh noise."""

import numpy as np
import pytest
from oracles import problem

import socpkit

KINDS = ["plain", "antithetic", "sobol"]
# Under a constant control c, the final state is normal with mean c and variance 1/4, whatever the steps.
WALK = problem(
    diffusion=lambda t, y, u: 0.5,
    terminal_cost=lambda y: np.cos(2 * y),
    terminal_constraint=lambda y: np.hstack([y, np.exp(y)]),
    constraint_upper=10.0,
)


def walk_cost(control):
    return control**2 / 2 + np.cos(2 * control) * np.exp(-1 / 2)


def test_simulate_reads_the_policy_at_the_start_of_each_step():
    model = problem(horizon=2.0, initial_state=[1, 2], control_dim=2, diffusion=lambda t, y, u: [0.0, 1.0])
    run = socpkit.simulate(model, lambda t, y: t - y, steps=4, paths=3)
    assert run.times == pytest.approx([0, 0.5, 1, 1.5, 2])
    assert (run.states.shape, run.controls.shape) == ((5, 3, 2), (4, 3, 2))
    assert run.controls == pytest.approx(run.times[:-1, None, None] - run.states[:-1])
    assert pytest.approx(np.tile([1, 0.5, 0.5, 0.75, 1.125], (3, 1))) == run.states[:, :, 0].T
    assert len(set(run.states[-1, :, 1])) == 3


def test_simulate_gives_every_path_when_there_is_no_noise():
    assert socpkit.simulate(problem(), lambda t, y: 1.0, steps=2, paths=5).states[-1] == pytest.approx(np.ones((5, 1)))


def test_a_policy_is_clipped_to_the_control_bounds():
    run = socpkit.simulate(problem(control_upper=1), lambda t, y: 4 * t, steps=4, paths=2)
    assert run.controls[:, 0, 0] == pytest.approx([0, 1, 1, 1])


@pytest.mark.parametrize(
    "policy",
    [lambda t, y: 1, lambda t, y: [1.0], lambda t, y: np.ones(len(y)), lambda t, y: np.ones_like(y)],
    ids=["number", "list", "flat", "column"],
)
def test_each_form_of_a_policys_value(policy):
    result = socpkit.evaluate(WALK, policy, steps=2, paths=2000)
    assert result.cost == pytest.approx(walk_cost(1), abs=4 * result.cost_error)
    assert result.constraint[0] == pytest.approx(1)


def test_a_feedback_rule_has_its_known_cost():
    """Under u = -y the variance at time t is (1 - exp(-2t))/2."""
    model = problem(diffusion=lambda t, y, u: 1.0, feedback=True)
    result = socpkit.evaluate(model, lambda t, y: -y, steps=200, paths=20_000)
    assert result.cost == pytest.approx((1 + np.exp(-2)) / 8, abs=4 * result.cost_error + 1e-3)


def test_a_solution_is_evaluated_on_noise_that_its_solve_has_not_seen():
    solution = socpkit.solve("wang_liu_3", steps=20, paths=500, noise="plain")
    result = socpkit.evaluate("wang_liu_3", solution, paths=500, noise="plain")
    assert (result.steps, result.paths) == (20, 500)
    assert 1e-9 < abs(result.constraint[0] - solution.constraint[0]) < 6 * result.constraint_error[0]


def test_a_schedule_holds_its_rows_on_a_finer_grid():
    solution = socpkit.solve("rayleigh", steps=30)
    run = socpkit.simulate("rayleigh", solution, steps=90, paths=1)
    assert np.array_equal(run.controls[:, 0], np.repeat(solution.control, 3, axis=0))


def test_the_standard_error_of_plain_noise_is_the_textbook_one():
    result = socpkit.evaluate(WALK, lambda t, y: 0.0, steps=1, paths=40_000, noise="plain")
    spreads = [0.5, np.sqrt(np.exp(0.25) * np.expm1(0.25))]
    assert result.constraint_error == pytest.approx(np.array(spreads) / 200, rel=0.03)


@pytest.mark.parametrize("noise", KINDS)
def test_intervals_cover_the_true_cost_95_times_in_100(noise):
    """Honest intervals fall outside these bands less than once in a thousand times."""
    runs = 80 if noise == "sobol" else 150
    results = [socpkit.evaluate(WALK, lambda t, y: 0.5, steps=1, paths=512, seed=s, noise=noise) for s in range(runs)]
    scores = np.array([(result.cost - walk_cost(0.5)) / result.cost_error for result in results])
    assert np.mean(np.abs(scores) < 1.96) > 0.84
    assert 0.75 < np.sqrt(np.mean(scores**2)) < 1.35


@pytest.mark.parametrize("noise", KINDS)
def test_one_path_claims_no_accuracy(noise):
    assert socpkit.evaluate(WALK, lambda t, y: 0.0, steps=2, paths=1, noise=noise).cost_error == np.inf


@pytest.mark.parametrize("noise", KINDS)
def test_a_baseline_is_compared_on_common_noise(noise):
    options = {"steps": 2, "paths": 2048, "noise": noise}
    alone = socpkit.evaluate(WALK, lambda t, y: 0.51, **options)
    gap = socpkit.evaluate(WALK, lambda t, y: 0.51, baseline=lambda t, y: 0.5, **options)
    assert gap.cost == pytest.approx(walk_cost(0.51) - walk_cost(0.5), abs=4 * gap.cost_error)
    assert gap.cost_error < alone.cost_error / 10
    assert gap.constraint[0] == pytest.approx(0.01)


def test_noise_that_wakes_late_keeps_the_second_order():
    """Geometric noise on (0.5, 0.9) alone, where E ln y² falls by ∫ σ² dt."""
    model = problem(
        initial_state=1.0,
        diffusion=lambda t, y, u: 2 * np.sin(np.pi * (t - 0.5) / 0.4) ** 2 * (0.5 < t < 0.9) * y,
        terminal_cost=lambda y: np.log(y**2),
    )
    result = socpkit.evaluate(model, lambda t, y: 0.0, steps=40, paths=2**15, noise="sobol")
    assert result.cost == pytest.approx(-4 * 0.4 * 3 / 8, rel=0.015)


@pytest.mark.parametrize("run", [socpkit.simulate, socpkit.evaluate])
@pytest.mark.parametrize(
    ("policy", "message"),
    [(0.5, "lambda t, y"), (lambda t: 0.0, "lambda t, y"), (lambda t, y: y.T, "shape"), (lambda t, y: None, "number")],
)
def test_an_unusable_policy_is_refused(run, policy, message):
    with pytest.raises(socpkit.OptionError, match=message):
        run(WALK, policy, steps=2, paths=4)


@pytest.mark.parametrize("run", [socpkit.simulate, socpkit.evaluate])
def test_a_policy_that_gives_nan_is_blamed(run):
    with pytest.raises(socpkit.SocpError, match="policy"):
        run(WALK, lambda t, y: np.log(y + 0.1), steps=4, paths=100)


def test_a_solution_of_another_problem_is_refused():
    solution = socpkit.solve(problem(), steps=2)
    with pytest.raises(socpkit.OptionError, match="horizon"):
        socpkit.evaluate(problem(horizon=2.0), solution)
    with pytest.raises(socpkit.OptionError, match="state"):
        socpkit.evaluate("rayleigh", solution)


def test_matched_noise_is_refused_because_its_bias_has_no_error_bar():
    with pytest.raises(socpkit.OptionError, match=r"bias.*sobol"):
        socpkit.evaluate(WALK, lambda t, y: 0.0, noise="matched")
