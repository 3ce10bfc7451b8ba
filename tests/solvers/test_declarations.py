"""Solvers get only what they declare, and the later names of a problem take effect only in their full form."""

import numpy as np
import pytest
from oracles import Steered, problem
from scipy import stats

import socpkit
from socpkit import Jumps, OptionError, ProblemError, Samples, Table
from socpkit.solvers import PolicySearch, QuasiNewton
from socpkit.testing import check_solver

PLANE = {"initial_state": [1.0, 2.0], "drift": lambda t, y, u: u * [1, 1], "feedback": True}
BRINGS = {
    "takes_uneven_steps": {"data": [Table([0, 0.37], [1, 2])]},
    "takes_random_start": {"initial_state": stats.norm()},
    "takes_jumps": {"jumps": Jumps(1), "jump": lambda t, y, u, size: size},
    "takes_hidden_states": PLANE | {"policy_reads": [0]},
}


class Earlier(socpkit.Solver):
    finds_policies = True

    def run(self, task):
        task.report(task.initial, [], residual=0, converged=True)


class Wrapping(PolicySearch):
    finds_schedules, starts_from_schedule, run = True, False, Earlier.run


@pytest.mark.parametrize("solver", [Earlier, Wrapping])
@pytest.mark.parametrize("attribute", BRINGS)
def test_a_plug_in_is_handed_only_what_it_declares(attribute, solver):
    model = problem(**BRINGS[attribute])
    with pytest.raises(OptionError, match=f'Use solver=".*declare {attribute} = True'):
        socpkit.solve(model, solver, steps=2)
    assert socpkit.solve(model, type("Later", (solver,), {attribute: True}), steps=2, paths=8).converged


@pytest.mark.parametrize("solver", [Earlier, Wrapping])
def test_a_plug_in_keeps_even_explicit_steps_on_a_stiff_model_with_even_rows(solver):
    model = problem(drift=lambda t, y, u: u - 500 * y, data=[Table([0, 0.5], [1, 2])])
    solution = socpkit.solve(model, solver)
    assert (solution.scheme, solution.steps) == ("platen", 2000)
    with pytest.raises(OptionError, match="no exponential scheme"):
        socpkit.solve(model, solver, scheme="exponential")


def test_a_plug_in_on_even_times_is_assessed_on_even_times():
    model = problem(**BRINGS["takes_uneven_steps"])
    assert socpkit.assess(model, solver=Earlier, times=[0, 0.5, 1], seeds=1, fresh_paths=4).fresh.steps == 4


def test_a_subclass_that_only_configures_a_solver_takes_what_that_does():
    assert socpkit.solve("tariff", type("Same", (QuasiNewton,), {}), paths=8).converged


@pytest.mark.parametrize("attribute", ["takes_jumps", "takes_hidden_states"])
@pytest.mark.parametrize("method", [{"solver": "policy_iteration"}, {"regressor": "grid"}], ids=str)
def test_sweeps_refuse_what_they_cannot_take(attribute, method):
    with pytest.raises(OptionError, match=r"policy_iteration takes no .*(policy_search|Leave regressor)"):
        socpkit.solve(problem(**BRINGS[attribute] | {"feedback": True}), **method)


def test_a_false_declaration_fails_the_check():
    class Even(socpkit.Solver):
        takes_uneven_steps = True

        def run(self, task):
            if np.ptp(task.lengths):
                Earlier().run(task)
            QuasiNewton().run(task)

    with pytest.raises(AssertionError, match=r"uneven steps.*task\.lengths"):
        check_solver(Even)


def test_a_program_may_use_the_names_for_its_own_ends():
    class Own(Steered):
        feedback, jumps, policy_reads = True, [0.2, 0.4], 0

        def jump(self, t, y, u, size):
            return size * (t > self.jumps[0] + self.policy_reads)

        def drift(self, t, y, u):
            return u + self.jump(t, y, u, 0.0)

    assert socpkit.solve(Own(), Earlier, steps=5, paths=8).converged


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"jump": lambda t, y, u, size: size}, r"jump is ignored.*Jumps\(rate\)"),
        ({"jump": lambda t, y, u, size: size, "jumps": 2.0}, "jump is ignored"),
        ({"shocks": Jumps(1)}, "Did you mean 'jumps'"),
        (PLANE | {"policy_read": [0]}, "Did you mean 'policy_reads'"),
        (PLANE | {"policy_reads": [2]}, "ignored.*from 0 to 1"),
        (PLANE | {"policy_reads": ["level"]}, r"ignored.*y\[0\], y\[1\]"),
        (PLANE | {"policy_reads": 0}, "ignored"),
        (PLANE | {"policy_reads": []}, "feedback = False"),
    ],
)
def test_half_a_declaration_is_ignored_with_a_warning(members, cause):
    with pytest.warns(UserWarning, match=cause):
        assert socpkit.solve(problem(**members), Earlier, steps=2, paths=8).converged


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: problem(jumps=Jumps(1)), r"Define `def jump\(self, t, y, u, size\)`"),
        (lambda: problem(jumps=Jumps(1), jump=lambda t, y, u: y), "Define `def jump"),
        (lambda: problem(jumps=[Jumps(1), 2], jump=lambda t, y, u, size: y), "holds nothing else"),
        (lambda: problem(jumps=Jumps(1), jump=lambda t, y, u, size: size, **PLANE), "jump returned shape.*each state"),
        (lambda: Jumps(-1), "rate of Jumps"),
        (lambda: Jumps(1, stats.norm([0, 1])), "each source its own"),
        (lambda: problem(initial_state=stats.gamma), "with their parameters"),
        (lambda: problem(initial_state=stats.norm(0, -1)), "scale must be positive"),
        (lambda: problem(initial_state=[stats.norm(), "a"]), "neither a number nor a distribution"),
        (lambda: problem(initial_state=np.ones((3, 2))), "use socpkit.Samples"),
        (lambda: Samples([[1, 2], [3, np.nan]]), "first in row 1"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(ProblemError, match=cause):
        socpkit.solve(make())


@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_workers_give_the_same_answer_with_everything_at_once(engine):
    table = Table([0, 0.3], [1, 2])
    model = problem(
        initial_state=[stats.norm(), 0.0],
        jumps=Jumps(0.01, stats.norm()),
        jump=lambda t, y, u, size: size * u * [1, 0],
        drift=lambda t, y, u: np.column_stack([y[:, 1], 1e4 * (u[:, 0] - y[:, 1])]),
        diffusion=lambda t, y, u: 0.3,
        running_cost=lambda t, y, u: (y[:, 0] - table(t)) ** 2 + u[:, 0] ** 2,
    )
    alone, together = (socpkit.solve(model, steps=3, paths=9000, n_jobs=jobs, engine=engine) for jobs in (1, 2))
    assert alone.scheme == "exponential"
    assert np.array_equal(alone.control, together.control)
