import re

import numpy as np
import pytest
from oracles import Steered

import socpkit
from socpkit.solvers import QuasiNewton

# Example 3 at δ = 0.5, from its boundary-value problem.
EXAMPLE = socpkit.create("problems", "wang_liu_3", delta=0.5)
COST, MULTIPLIER = 2.1319405, 3.2044931


class Brake(Steered):
    """No scheme has a time-step error here. On plain noise the multiplier is 0.75 plus the mean of 0.3 W(1)."""

    constraint_upper = 0.25

    def terminal_constraint(self, y):
        return y


def assess(*arguments, **options):
    return socpkit.assess(*arguments, fresh_paths=2000, **options)


def test_an_exact_solve_needs_nothing():
    found = assess(Brake, steps=4, paths=40)
    assert found.converged and found.holds.all()
    assert not (found.add_steps or found.add_paths)
    assert found.advice == ("No error was found above 0.1%: add nothing.",)


def test_a_true_zero_is_not_taken_for_an_error():
    class Touching(Brake):
        constraint_upper = 1.0

        def running_cost(self, t, y, u):
            return u**2 / 2 + 1

    found = assess(Touching, steps=4, paths=100, initial=0.3)
    assert not (found.add_steps or found.add_paths)


@pytest.mark.parametrize("scheme", ["platen", "euler"])
def test_the_time_step_error_is_the_true_one(scheme):
    found = assess(EXAMPLE, steps=12, paths=400, scheme=scheme, seeds=2)
    assert found.step_error.cost == pytest.approx(abs(found.solution.cost - COST), rel=0.25)
    assert found.step_error.multiplier == pytest.approx(abs(found.solution.multiplier - MULTIPLIER), rel=0.25)
    assert found.add_steps and not found.add_paths


def test_the_advised_steps_reach_the_tolerance():
    (advice,) = assess(EXAMPLE, steps=6, paths=400, seeds=2).advice[-1:]
    steps = int(re.match(r"Add steps: .* About (\d+) steps", advice)[1])
    control, exact = socpkit.solve(EXAMPLE, steps=steps, paths=400).control, EXAMPLE.exact_solution().control
    best = np.array([exact(t) for t in (np.arange(steps) + 0.5) / steps])
    assert 0.5e-3 < np.linalg.norm(control - best) / np.linalg.norm(best) < 1.3e-3


def test_the_sampling_error_is_the_true_one():
    found = assess(Brake, steps=2, paths=100, noise="plain", seeds=40)
    assert found.sampling_error.multiplier == pytest.approx([0.3 / 10], rel=0.45)  # four standard deviations
    assert found.add_paths
    assert any(line.startswith("Add paths") for line in found.advice)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_verdict_does_not_depend_on_the_unit_of_cost(unit):
    class Scaled(Brake):
        def running_cost(self, t, y, u):
            return unit * u**2 / 2

    assert assess(Scaled, steps=2, paths=100, noise="plain").add_paths
    assert not assess(Scaled, steps=2, paths=100).add_paths


def test_a_constraint_that_holds_only_on_the_solves_own_paths_is_caught():
    # These increments end at W(1) = -1, so the solve brakes by 0.3 too little.
    increments = np.random.default_rng(0).normal(size=(2, 20, 1))
    solution = socpkit.solve(Brake, noise=increments - increments.mean(axis=1, keepdims=True) - 0.5)
    found = assess(Brake, solution, noise="matched")
    assert found.fresh.constraint == pytest.approx([0.55])
    assert not found.holds[0]
    assert "misses its bound by 0.3 on fresh paths" in found.advice[0]
    assert "broken" in str(found)


def test_a_policy():
    found = assess("regulator", steps=8, paths=200, seeds=2)
    assert found.step_error.cost == pytest.approx(found.solution.cost - 9.649310, rel=0.25)
    assert found.advice[0].startswith("Add steps")


def test_a_loaded_solution_is_assessed_as_it_was_solved(tmp_path):
    socpkit.solve(EXAMPLE, steps=12, paths=100, seed=5, scheme="euler").save(tmp_path / "s.npz")
    solution = socpkit.load(tmp_path / "s.npz")
    found = assess(EXAMPLE, solution, seeds=[5, 9, 2])
    assert (found.solution, found.seeds) == (solution, (2, 9))
    assert found.step_error.cost == pytest.approx(abs(solution.cost - COST), rel=0.25)


def test_a_solution_that_has_not_converged_is_not_trusted():
    with pytest.warns(socpkit.ConvergenceWarning):
        found = assess(EXAMPLE, solver=QuasiNewton(max_iterations=1), steps=4, paths=40, seeds=1)
    assert not found.converged
    assert "has not converged" in found.advice[0]


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (Brake, {"steps": 9}, "Leave steps out"),
        (Brake, {"seeds": [0]}, "a seed other than"),
        (Brake, {"seeds": 0}, "at least 1"),
        (Brake, {"tolerance": 0}, "positive"),
        (Brake, {"noise": np.zeros((2, 20, 1))}, "must draw new noise"),
        (Brake, {"path": 100}, "Did you mean 'paths'"),
        ("growth_tracking", {}, "Pass the problem that it solves"),
    ],
)
def test_wrong_arguments(problem, options, message):
    with pytest.raises(socpkit.OptionError, match=message):
        socpkit.assess(problem, socpkit.solve(Brake, steps=2, paths=20), **options)


def test_a_solver_that_cannot_be_rebuilt_is_asked_for():
    class Mine(QuasiNewton):
        pass

    solution = socpkit.solve(Brake, Mine, steps=2, paths=20)
    with pytest.raises(socpkit.OptionError, match="Pass it as solver="):
        assess(Brake, solution)
    assert assess(Brake, solution, solver=Mine).converged


@pytest.fixture(scope="module")
def affine():
    options = {"regressor": socpkit.regressors.Polynomial(degree=1)}
    return socpkit.solve("log_cost", steps=8, paths=512, **options), options | {"seeds": 1}


def test_it_finds_what_a_coarse_estimator_leaves(affine):
    """A fine grid stands for the best policy on these steps."""
    solution, options = affine
    assessment = socpkit.assess("log_cost", solution, **options)
    left = socpkit.evaluate("log_cost", solution, baseline=socpkit.solve("log_cost", regressor="grid", steps=8)).cost
    assert assessment.gain == pytest.approx(left, rel=0.2)
    assert socpkit.evaluate("log_cost", assessment.improved, baseline=solution).cost < -0.8 * left
    assert any(line.startswith("Improve the policy") for line in assessment.advice)


def test_it_finds_no_gain_in_an_exact_policy():
    assessment = socpkit.assess("mean_variance", steps=8, seeds=1)
    assert assessment.gain < 1e-3 * assessment.fresh.cost + 3 * assessment.gain_error
    assert not any(line.startswith("Improve the policy") for line in assessment.advice)


def test_no_search_is_made_for_a_schedule_or_against_the_users_wish(affine):
    solution, options = affine
    unasked = socpkit.assess("log_cost", solution, improve=False, **options)
    for each in (unasked, socpkit.assess("wang_liu_3", steps=4, paths=64, seeds=1)):
        assert (each.gain, each.gain_error, each.improved) == (None, None, None)
