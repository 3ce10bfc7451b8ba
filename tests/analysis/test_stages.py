"""`assess`, `sweep`, `study`, the checks and the command line, on problems in discrete time."""

import json

import numpy as np
import pytest
from discrete_models import Walk, variant

import socpkit
from socpkit import Choice, Discount, Integers, Interval
from socpkit._cli import main
from socpkit._cli._values import FieldText
from socpkit.problems._fields import with_fields
from socpkit.testing import check_derivatives, check_problem

STORE_SOURCE = '''
import numpy as np
import socpkit

class Store(socpkit.DiscreteTimeProblem):
    """It does best to buy at 1 and 2, and to sell at 5 and 4. Each trade costs a fee."""

    horizon = 4
    initial_state = 0
    state_space = socpkit.Integers(0, 2)
    control_space = socpkit.Choice([-1, 0, 1])
    shock = socpkit.Samples([-0.5, 0.5])
    fee = 0.25

    def transition(self, t, y, u, shock):
        return y + u

    def stage_cost(self, t, y, u, shock):
        assert np.isin(y, [0, 1, 2]).all() and np.isin(u, [-1, 0, 1]).all()
        return ((1, 2, 5, 4)[t] + shock) * u + self.fee * (u != 0)
'''
_namespace = {"__name__": __name__}
exec(STORE_SOURCE, _namespace)
Store = _namespace["Store"]


def walk_cost(horizon, factor=1.0):
    """The least cost of a schedule: that of the mean path, and that of the final variance."""
    reach = sum(factor**-t for t in range(horizon))
    return 9 / 2 / (factor**-horizon + reach) + factor**horizon * horizon / 8


@pytest.mark.parametrize("feedback", [False, True])
def test_an_assessment_of_stages_has_no_time_step_error(feedback):
    problem = variant(feedback=feedback)
    solution = socpkit.solve(problem, "policy_iteration" if feedback else None, paths=400)
    assessment = socpkit.assess(problem, solution, seeds=2, fresh_paths=4000)
    best = 9 / 8 + (1 + 1 / 2 + 1 / 3) / 8 if feedback else walk_cost(3)
    assert assessment.fresh.cost == pytest.approx(best, abs=4 * assessment.fresh.cost_error)
    assert assessment.converged and not assessment.add_steps and assessment.step_error.cost == 0
    assert (assessment.gain is not None) == feedback
    assert "time-step" not in str(assessment)


def test_a_study_is_refused():
    with pytest.raises(socpkit.OptionError, match="DiscreteTimeProblem has none"):
        socpkit.study(Walk)


def test_a_sweep_of_the_horizon():
    assert socpkit.sweep(Walk, "horizon", [1, 2, 5]).costs == pytest.approx([walk_cost(t) for t in (1, 2, 5)], rel=1e-6)


def test_a_swept_number_keeps_the_form_of_the_discount():
    result = socpkit.sweep(variant(discount=Discount(factor=0.9)), "discount", [0.5, Discount(rate=0.0), None])
    assert result.costs == pytest.approx([walk_cost(3, 0.5), walk_cost(3), walk_cost(3)], rel=1e-6)
    assert with_fields(variant(discount=Discount(rate=0.1)), {"discount": 0.5}).discount == Discount(rate=0.5)


def test_numbers_cannot_replace_a_space():
    with pytest.raises(socpkit.OptionError, match=r"Give Interval\(lower, upper\)"):
        with_fields(Store, {"state_space": (0, 5)})


@pytest.mark.parametrize(
    "problem",
    [
        Walk(),
        Store(),
        variant(feedback=True, state_space=Interval(0, 4), transition=lambda self, t, y, u, shock: y + u),
        variant(feedback=True, control_space=Choice([0, 1]), ends=lambda self, t, y, u, shock: u[:, 0] == 1),
        variant(terminal_cost=lambda self, y: np.where(y > 1, np.inf, y)),
        variant(exact_solution=lambda self: socpkit.ExactSolution(cost=1.5, control=lambda t: [[-0.75] * 3][0][t])),
    ],
)
def test_the_checks_pass_a_sound_model_even_if_it_jumps(problem):
    check_problem(problem)
    assert check_derivatives(problem).ok


@pytest.mark.parametrize(
    ("members", "clause"),
    [
        ({"terminal_cost": lambda self, y: np.log(y - 2.9)}, "finite values"),
        ({"exact_solution": lambda self: socpkit.ExactSolution(cost=1.0, control=lambda t: -0.75)}, "exact solution"),
    ],
)
def test_the_checks_find_a_fault_in_stages(members, clause):
    with pytest.raises(AssertionError, match=clause):
        check_problem(variant(**members))


def run(capsys, *arguments):
    """Run a command that must succeed, and return its JSON."""
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_the_command_line_solves_resumes_evaluates_and_sweeps_stages(tmp_path, capsys):
    model = tmp_path / "staged_walk.py"
    model.write_text("from discrete_models import Walk\nclass Mine(Walk): pass\n")
    saved = tmp_path / "walk.npz"
    discounted = ("--set", "discount=Discount(factor=0.5)", "--paths", 200)

    found = run(capsys, "solve", model, *discounted, "--out", saved, "--assess")
    assert found["cost"] == pytest.approx(walk_cost(3, 0.5), rel=1e-6)
    assert found["cost_error"] > 0 and found["assessment"]["step_error"]["cost"] == 0
    longer = run(capsys, "solve", model, *discounted, "--set", "horizon=5", "--initial", saved)
    assert longer["cost"] == pytest.approx(walk_cost(5, 0.5), rel=1e-6)
    fresh = run(capsys, "evaluate", model, saved, *discounted)
    assert fresh["cost"] == pytest.approx(walk_cost(3, 0.5), abs=4 * fresh["cost_error"])
    curve = run(capsys, "sweep", model, "discount", "Discount(factor=0.5),None", "--paths", 200)
    assert curve["costs"] == pytest.approx([walk_cost(3, 0.5), walk_cost(3)], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "space"),
    [("Integers(0,9)", Integers(0, 9)), ("[None, interval(0, inf)]", [None, Interval(0, np.inf)]), ("none", None)],
)
def test_the_command_line_reads_spaces(text, space):
    assert FieldText(text).like("state_space", Choice([0, 1])) == space


@pytest.mark.parametrize("text", ["Interval(0,", "Discount(0.9)", "[Interval(0,1),print(1)]"])
def test_a_malformed_setting_is_refused_with_examples(text):
    with pytest.raises(socpkit.OptionError, match="Write it as in Python"):
        FieldText(text).like("state_space", None)


# Solutions by dynamic programming


def test_a_policy_from_a_file_is_assessed_and_drawn_with_no_derivatives(tmp_path):
    socpkit.solve(Store).save(tmp_path / "store.npz")
    solution = socpkit.load(tmp_path / "store.npz")
    assessment = socpkit.assess(Store, solution, seeds=2, fresh_paths=1000)
    assert assessment.fresh.cost == pytest.approx(-5)
    assert assessment.converged and assessment.gain is None
    assert solution.plot(solution._layout.new_axes(managed=False)).shape == (2, 2)


@pytest.mark.parametrize(
    ("field", "values", "costs"),
    [("horizon", [1, 3, 4], [0, -3.5, -5]), ("state_space", [Integers(0, 1), Integers(0, 2)], [-3.5, -5])],
)
def test_a_sweep_of_a_store(field, values, costs):
    assert socpkit.sweep(Store, field, values).costs == pytest.approx(costs)


def test_the_command_line_gives_a_saved_policy_its_model(tmp_path, capsys):
    model = tmp_path / "staged_store.py"
    model.write_text(STORE_SOURCE)
    saved = tmp_path / "store.npz"
    smaller = ("--set", "state_space=Integers(0,1)")
    found = run(capsys, "solve", model, *smaller, "--solver-option", "max_iterations=9", "--out", saved)
    assert (found["solver"], found["cost"]) == ("dynamic_programming", pytest.approx(-3.5))
    assert run(capsys, "evaluate", model, saved, *smaller, "--paths", 100)["cost"] == pytest.approx(-3.5)
    assert run(capsys, "solve", model, *smaller, "--initial", saved)["cost"] == pytest.approx(-3.5)


def test_stages_with_no_shock_are_evaluated_with_no_error():
    fresh = socpkit.evaluate(variant(shock=None), lambda t, y: -1.0)
    assert (fresh.cost, fresh.cost_error) == (1.5, 0)
