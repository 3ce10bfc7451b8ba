"""Which solver takes a policy when none is named, and when it hands over."""

import numpy as np
import pytest
from oracles import problem

import socpkit
from benchmarks import _policies as known
from benchmarks._riccati import RandomRegulator
from socpkit.problems import LogCost
from socpkit.solvers import PolicySearch
from socpkit.solvers._driver import drive
from socpkit.solvers._policy_iteration.state import PolicyIterationState


def first_solver(model, **options):
    return socpkit.solve(model, steps=4, paths=256, callback=lambda _: True, **options).solver


CURVED = {"initial_state": np.ones(6), "control_dim": 6, "drift": lambda t, y, u: u - np.sin(y), "feedback": True}


@pytest.mark.parametrize(
    ("model", "options", "solver"),
    [
        ("merton", {}, "policy_iteration"),
        (known.Heston(), {}, "policy_iteration"),
        (LogCost(dim=4), {}, "policy_iteration"),
        (RandomRegulator(6, seed=0, on_energy=True), {}, "policy_iteration"),
        (problem(**CURVED), {}, "policy_iteration"),
        (problem(**CURVED, diffusion=lambda t, y, u: 0.1), {}, "policy_search"),
        (LogCost(dim=5), {}, "policy_search"),
        (known.NoShort(), {}, "policy_search"),
        ("factor_portfolio", {}, "policy_search"),
        ("factor_portfolio", {"regressor": "polynomial"}, "policy_iteration"),
        (LogCost(dim=5), {"noise": np.random.default_rng(0).normal(0, 0.5, (4, 256, 5))}, "policy_iteration"),
        ("merton", {"n_jobs": 2}, "policy_iteration"),
    ],
)
def test_the_stated_rule_picks_the_first_solver(model, options, solver):
    assert first_solver(model, **options) == solver


def test_a_policy_too_large_for_iteration_goes_to_the_search(monkeypatch):
    monkeypatch.setattr("socpkit._core.memory.total_memory", lambda: 2**24)
    solution = socpkit.solve("regulator", steps=30, callback=lambda _: True)
    assert solution.solver == "policy_search"


@pytest.fixture
def stuck(monkeypatch):
    """Policy iteration in which no sweep gains."""
    for step in ("simulate_candidates", "accept_if_better", "prepare_next_sweep"):
        monkeypatch.setattr(PolicyIterationState, step, lambda *_: None)


@pytest.mark.usefixtures("stuck")
def test_sweeps_that_get_nowhere_hand_over_and_say_so():
    solvers = []
    solution = socpkit.solve("regulator", steps=10, callback=lambda now: solvers.append(now.solver))
    assert (solution.solver, solution.regressor, solution.status) == ("policy_search", None, "converged")
    assert solvers.count("policy_iteration") == 7
    assert solution.iterations == len(solvers)
    assert "policy_search took over from policy_iteration, which made no more progress" in str(solution)
    assert solution.cost < 12  # the best schedule costs 24.9


@pytest.mark.usefixtures("stuck")
@pytest.mark.parametrize("named", [{"solver": "policy_iteration"}, {"regressor": "grid"}])
def test_a_solver_or_an_estimator_that_was_named_is_kept(named):
    with pytest.warns(socpkit.ConvergenceWarning):
        assert socpkit.solve("regulator", steps=2, paths=64, **named).solver == "policy_iteration"


def test_a_slow_start_is_not_taken_for_failure():
    """On so few steps, the first six sweeps of Merton's problem only find their damping."""
    assert socpkit.solve("merton", steps=10).solver == "policy_iteration"


def test_a_search_that_cannot_finish_hands_over_too(monkeypatch):
    monkeypatch.setattr("socpkit.solvers._solve.PolicySearch", lambda: PolicySearch(max_iterations=1))
    solution = socpkit.solve(LogCost(dim=5), steps=5)
    assert (solution.solver, solution.status) == ("policy_iteration", "converged")
    assert "took over from policy_search, which ran out of iterations" in solution.message


def test_a_converged_answer_that_leaves_a_gain_is_improved(monkeypatch):
    monkeypatch.setattr("socpkit.solvers._solve.default_estimator", lambda *_: socpkit.regressors.Polynomial(degree=1))
    monkeypatch.setattr("socpkit.solvers._solve.TUNING", drive.TUNING._replace(patience=60))
    solution = socpkit.solve("log_cost", steps=10)
    affine = socpkit.solve("log_cost", regressor=socpkit.regressors.Polynomial(degree=1), steps=10)
    assert affine.converged
    assert "took over from policy_iteration, which expected to leave" in solution.message
    assert socpkit.evaluate("log_cost", solution, baseline=affine).cost < -0.01


def test_a_converged_answer_stands_unless_it_is_beaten(monkeypatch):
    monkeypatch.setattr(drive, "TUNING", drive.TUNING._replace(regret_worth_a_search=-1.0))
    solution, alone = (socpkit.solve("regulator", solver, steps=5) for solver in (None, "policy_iteration"))
    assert (solution.solver, solution.cost) == ("policy_iteration", alone.cost)
    assert "policy_search did no better" in solution.message


def test_a_policy_that_loses_fresh_paths_is_not_converged():
    """The terminal cost is undefined below -2.5. One path in 160 ends there, unless the control holds it up."""

    class Careless(socpkit.Solver):
        finds_policies = True

        def run(self, task):
            task.report([np.zeros_like] * 2, [], residual=0, converged=True, check=1e-3)

    members = {"diffusion": lambda t, y, u: 1.0, "terminal_cost": lambda y: 0 * np.sqrt(y + 2.5)}
    noise = {"steps": 2, "paths": 4, "initial": 5.0}
    with pytest.warns(socpkit.ConvergenceWarning, match="makes the model fail on .* new ones"):
        assert socpkit.solve(problem(feedback=True, **members), Careless, **noise).status == "stalled"
