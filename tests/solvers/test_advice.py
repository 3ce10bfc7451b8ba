"""The cure that an error names can be followed, and only runs that cannot fit are refused."""

import itertools
import re
import warnings

import numpy as np
import pytest
from oracles import problem

import socpkit
from socpkit._core import memory
from socpkit.solvers._solve import read_request

PARTS = {
    "plain": {},
    "jumps": {"jumps": socpkit.Jumps(1.0), "jump": lambda t, y, u, size: size},
    "path": {"path_constraint": lambda t, y, u: y, "path_upper": 1.0},
}
OPTIONS = {"regressor": "polynomial", "noise": np.zeros((2, 4, 1)), "scheme": "exponential", "n_jobs": 2}


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient_projection", "policy_iteration", "policy_search"])
@pytest.mark.parametrize("feedback", [False, True])
@pytest.mark.parametrize("part", PARTS)
def test_a_solver_that_an_error_advises_takes_the_problem(part, feedback, solver):
    model = problem(feedback=feedback, **PARTS[part])
    for names in itertools.chain.from_iterable(itertools.combinations(OPTIONS, count) for count in range(3)):
        options = {name: OPTIONS[name] for name in names}
        try:
            read_request(model, solver, steps=2, **options)
        except socpkit.OptionError as error:
            if advice := re.search(r'solver="(\w+)"(?: without ([\w ]+))?', str(error)):
                kept = {name: value for name, value in options.items() if name not in (advice[2] or "")}
                assert read_request(model, advice[1], steps=2, **kept).solver_name == advice[1]


def test_a_stall_on_given_increments_does_not_advise_a_solver_that_refuses_them():
    model = problem(
        horizon=4.0,
        feedback=True,
        diffusion=lambda t, y, u: 1.0,
        running_cost=lambda t, y, u: 0.05 * u**2,
        terminal_cost=lambda y: 2.5 * np.logaddexp(0, -4 * y) + np.logaddexp(0, 4 * y) / 4,
    )
    spikes = np.random.default_rng(0).random((4, 4000, 1)) < 0.03
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", socpkit.ConvergenceWarning)
        solution = socpkit.solve(model, noise=(spikes - spikes.mean()) / spikes.std())
    assert solution.status == "stalled"
    assert "policy_search" not in solution.message


@pytest.mark.parametrize(
    ("bound", "most"), [(socpkit.Table([0, 2], [1.0, 0.5]), 3), (lambda t: 1.0, 4), ([socpkit.Table([0], [1.0])], 4)]
)
def test_a_control_bound_may_vary_with_time(bound, most):
    model = problem(horizon=4.0, running_cost=None, terminal_cost=lambda y: -y, control_upper=bound)
    assert socpkit.solve(model, steps=4).cost == pytest.approx(-most, rel=1e-4)


def test_a_path_constraint_bounds_a_control_by_a_table():
    limit = socpkit.Table([0, 2], [1.0, 0.5])
    members = {"path_constraint": lambda t, y, u: u - limit(t), "path_upper": 0.0, "terminal_cost": lambda y: -y}
    assert socpkit.solve(problem(horizon=4.0, running_cost=None, **members), steps=4).cost == pytest.approx(
        -3, rel=1e-4
    )


@pytest.mark.parametrize("sizes", [{"steps": 10**13}, {"paths": 10**15}, {"steps": 10**13, "times": [0, 5, 24]}])
def test_absurd_sizes_are_refused_where_there_is_a_table(sizes):
    price = socpkit.Table([0, 7, 22], [0.18, 0.32, 0.18])
    model = problem(horizon=24.0, diffusion=lambda t, y, u: 0.1, running_cost=lambda t, y, u: price(t) * u**2)
    with pytest.raises(socpkit.OptionError, match="memory"):
        socpkit.solve(model, **sizes)
    for run in (socpkit.evaluate, socpkit.simulate):
        with pytest.raises(socpkit.OptionError, match="memory"):
            run(model, lambda t, y: 0.0, **sizes)


@pytest.mark.parametrize("name", ["control_dim", "noise_dim"])
def test_absurd_dimensions_are_refused(name):
    with pytest.raises(socpkit.OptionError, match=f"Lower {name}"):
        socpkit.solve(problem(**{name: 10**12}))


def test_evaluate_needs_no_room_for_the_path_constraints_of_all_its_paths(monkeypatch):
    monkeypatch.setattr(memory, "_smallest_limit", lambda: 2**27)
    model = problem(diffusion=lambda t, y, u: 0.1, path_constraint=lambda t, y, u: y, path_upper=1.0)
    assert socpkit.evaluate(model, lambda t, y: 0.5, steps=100).cost == pytest.approx(0.125)
