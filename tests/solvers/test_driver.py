"""The driver's loop, with checks of the test's own: what accepting, restarting and failing each do."""

import logging

import numpy as np
import pytest
from oracles import problem

import socpkit
from socpkit.solvers._checks import CHECKS
from socpkit.solvers._checks.base import Accept, Check, Fail, Restart
from socpkit.solvers._checks.fresh_paths import FreshPathsCheck
from socpkit.solvers._runs.outcome import Reason

MODEL = problem(terminal_cost=lambda y: y[:, 0])  # the best control is -1, at a cost of -1/2


class Doubt(Reason):
    LOW_COST = "The cost is only {cost:.2f}."
    FEW_STEPS = "There are only {steps} steps."


@pytest.fixture
def add_check(monkeypatch):
    def add(examine):
        check = type("Added", (Check,), {"examine": staticmethod(examine)})
        monkeypatch.setattr("socpkit.solvers._driver.driver.CHECKS", [*CHECKS, check])

    return add


def test_a_check_that_fails_makes_the_solution_stalled_with_its_sentence(add_check):
    add_check(lambda run: Fail(Doubt.LOW_COST.found(cost=run.answer.values[0])))
    with pytest.warns(socpkit.ConvergenceWarning, match="The cost is only -0.50"):
        solution = socpkit.solve(MODEL, steps=4)
    assert (solution.status, solution.message) == ("stalled", "The cost is only -0.50.")


def test_a_caveat_is_warned_of_and_leaves_the_solution_converged(add_check):
    add_check(lambda run: Accept(Doubt.FEW_STEPS.found(steps=run.sample.clock.steps)))
    with pytest.warns(socpkit.ConvergenceWarning, match="There are only 4 steps"):
        assert socpkit.solve(MODEL, steps=4).converged


def test_a_restart_runs_the_solver_again_and_is_logged(add_check, caplog):
    def examine(run):
        steps = run.sample.clock.steps
        start = run.next_start.on_split_steps(run.request, 2)
        return Restart(start, Doubt.FEW_STEPS.found(steps=steps)) if steps < 10 else Accept()

    add_check(examine)
    with caplog.at_level(logging.DEBUG, "socpkit"):
        solution = socpkit.solve(MODEL, steps=4)
    assert solution.converged
    assert solution.control.shape == (16, 1)
    assert caplog.messages == [f"Restarting quasi_newton. There are only {steps} steps." for steps in (4, 8)]


def test_a_check_that_always_restarts_never_passes_for_convergence(add_check):
    add_check(lambda run: Restart(run.start, Doubt.LOW_COST.found(cost=0)))
    with pytest.warns(socpkit.ConvergenceWarning, match="still failed a check after 16 runs. The cost is only"):
        assert socpkit.solve(MODEL, steps=4).status == "stalled"


def test_a_failure_keeps_the_caveats_of_earlier_checks(add_check):
    add_check(lambda run: Fail(Doubt.LOW_COST.found(cost=0)))
    stiff = problem(initial_state=1.0, drift=lambda t, y, u: u - 9 * y, terminal_cost=lambda y: y[:, 0])
    with pytest.warns(socpkit.ConvergenceWarning, match="The cost is only 0.00. The time steps are too long"):
        socpkit.solve(stiff, steps=4, scheme="platen")


def test_a_restart_does_not_excuse_a_policy_that_fails_on_new_paths(monkeypatch):
    """The policy fails beyond the states that it has seen, so it must be compared with the first guess of zero."""

    class Fragile(socpkit.Solver):
        finds_policies = True

        def run(self, task):
            reach = np.abs(task.simulate(np.zeros((2, 1))).states).max()
            policy = [lambda y: np.where(np.abs(y) <= reach, 0.0, np.nan)] * 2
            task.report(policy, [], residual=0, converged=True, check=1e-3)

    class RestartOnce(Check):
        has_restarted = False

        def examine(self, run):
            if self.has_restarted:
                return Accept()
            self.has_restarted = True
            return Restart(run.next_start, Doubt.FEW_STEPS.found(steps=2))

    monkeypatch.setattr("socpkit.solvers._driver.driver.CHECKS", [RestartOnce, FreshPathsCheck])
    model = problem(feedback=True, diffusion=lambda t, y, u: 1.0)
    with pytest.warns(socpkit.ConvergenceWarning, match="makes the model fail"):
        assert socpkit.solve(model, Fragile, steps=2, paths=8, engine="numpy").status == "stalled"


def test_tails_that_cannot_be_confirmed_on_new_paths_are_warned_of():
    """The cost is undefined beyond 3.5 standard deviations, which the solve's own paths do not reach."""
    model = problem(
        diffusion=lambda t, y, u: 1.0,
        drift=lambda t, y, u: 0.0,
        terminal_cost=lambda y: -np.sqrt(3.5**2 - y[:, 0] ** 2),
        cost_measure=socpkit.measures.CVaR(tail=0.5),
    )
    with pytest.warns(socpkit.ConvergenceWarning, match="could not be confirmed"):
        socpkit.solve(model, steps=1, paths=512)


def test_a_solvers_words_do_not_steer_the_driver():
    """A remark that quotes one of the checks' sentences must not pass for a caveat, which would be warned of."""

    class Quoting(socpkit.Solver):
        def run(self, task):
            task.report(task.initial, [], residual=0, converged=True, remark="The time steps are too long, some say.")

    assert socpkit.solve(MODEL, Quoting, steps=4).message.endswith("some say.")


class Stubborn(socpkit.Solver):
    """Always reports the same constant control, and asks for the checks."""

    def __init__(self, level):
        self.level = level

    def run(self, task):
        control = np.full((len(task.lengths), 1), self.level)
        task.report(control, task.initial_multiplier, residual=0, converged=True, check=1e-6)


def test_an_answer_that_passes_only_the_wider_allowance_says_so():
    solution = socpkit.solve(MODEL, Stubborn(-0.9), steps=4)
    assert "checked only to an error of 5%" in solution.message
    assert "5%" not in socpkit.solve(MODEL, Stubborn(-1.0), steps=4).message


def test_a_stall_on_a_broken_constraint_names_the_constraint_as_its_cause():
    model = problem(terminal_constraint=lambda y: y, constraint_lower=1.0)
    with pytest.warns(socpkit.ConvergenceWarning, match="A constraint is not met"):
        assert socpkit.solve(model, Stubborn(0.2), steps=4).status == "stalled"
