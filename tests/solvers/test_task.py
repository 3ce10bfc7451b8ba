"""What a task gives a solver: against differences of its own values, and against closed forms."""

import ast
from pathlib import Path

import attrs
import numpy as np
import pytest
from oracles import problem, random_members, supplying

import socpkit
from socpkit._engines.transitions.base import PathWeights
from socpkit.regressors import combine
from socpkit.solvers import Task

STEPS, PATHS, WIDTH = 3, 8, 1e-5


@pytest.fixture(autouse=True)
def as_within_a_solve():
    with np.errstate(all="ignore"):
        yield


def solver(run, **attributes):
    members = {"run": lambda self, task: run(task), "finds_policies": True, "uses_regressor": True} | attributes
    return type("Plugged", (socpkit.Solver,), members)


def task_of(model, **options):
    tasks = []

    def run(task):
        tasks.append(task)
        task.report(task.initial, task.initial_multiplier, residual=0, converged=True)

    socpkit.solve(model, solver(run), **{"steps": STEPS, "paths": PATHS} | options)
    return tasks[-1]


@pytest.fixture(params=[(seed, d) for seed in range(3) for d in (None, 1, 3)], ids=str)
def drawn(request):
    """A random task with two states, controls and constraints; and a generator."""
    seed, d = request.param
    model = supplying(random_members(seed, d=d) | {"feedback": True})
    return task_of(model, scheme=["platen", "euler"][seed % 2]), np.random.default_rng(seed), d or 2


def slope(function):
    return (function(WIDTH) - function(-WIDTH)) / (2 * WIDTH)


def close(expected):
    return pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_a_policys_gradients_give_each_paths_response(drawn):
    task, rng, _ = drawn
    gains, shifts = rng.normal(size=(STEPS, 2, 2)), rng.normal(size=(STEPS, 2))

    def policy(size):
        return [lambda y, a=a, b=b: np.sin(y @ a) + size * b * np.cos(y) for a, b in zip(gains, shifts, strict=True)]

    (values, gradients), paths = task.gradients(policy(0)), task.simulate(policy(0))
    moves = shifts[:, None] * np.cos(paths.states[:-1])
    assert values == pytest.approx(paths.values)
    assert np.einsum("ospm,spm->po", gradients, moves) == close(slope(lambda size: task.simulate(policy(size)).totals))


def test_a_backward_pass_takes_a_weight_for_each_path(drawn):
    task, rng, _ = drawn
    (control, move), weights = rng.normal(size=(2, STEPS, 2)) / 2, rng.normal(size=(1, 3, PATHS))
    draw = task._sample.noise_block(0)
    found = task._sample.passes.backward(task._arguments.schedule(control), draw, lambda _: PathWeights(weights, {}))
    found = found.gradients[0, ..., 0]
    assert (found * move).sum() == close(
        slope(lambda size: (weights[0].T * task.simulate(control + size * move).totals).sum())
    )


@pytest.mark.parametrize("index", [0, STEPS - 1])
def test_a_steps_gradients(drawn, index):
    task, rng, d = drawn
    (y, u, dy, du), dw, multiplier = rng.normal(size=(4, 5, 2)), rng.normal(size=(5, d)) / 4, rng.normal(size=2)

    def total(size):
        after, share = task.step(index, y + size * dy, u + size * du, dw)
        return share @ np.r_[1, multiplier] + np.sin(after).sum(axis=1)

    for costate in (np.cos, np.cos(task.step(index, y, u, dw)[0])):
        in_y, in_u = task.step_gradients(index, y, u, dw, costate, multiplier)
        assert (in_y * dy + in_u * du).sum(axis=1) == close(slope(total))


@pytest.mark.parametrize("name", ["drift", "diffusion", "running", "terminal"])
def test_a_terms_gradients(drawn, name):
    task, rng, _ = drawn
    y, u, dy, du = rng.normal(size=(4, 5, 2))
    weights = rng.normal(size=(2, *task.term(name, 1, y, u).shape))
    in_y, in_u = task.term_gradients(1, y, u, **{name: weights})
    expected = weights * slope(lambda size: task.term(name, 1, y + size * dy, u + size * du))
    assert (in_y * dy + in_u * du).sum(axis=2) == close(expected.reshape(2, 5, -1).sum(axis=2))


def test_schedules_side_by_side_and_the_first_paths_agree_with_whole_runs():
    task, rng = task_of(supplying(random_members(0)), paths=8300), np.random.default_rng(0)
    schedules = rng.normal(size=(2, STEPS, 2))
    assert task.values(schedules) == pytest.approx(np.array([task.values(each) for each in schedules]))
    task.gradients(schedules[0])
    for count in (2, 5000):
        assert task.simulate(schedules[0], first=count).points == pytest.approx(
            task.simulate(schedules[0]).first(count).points
        )


@pytest.mark.parametrize("seed", range(6))
def test_the_least_hamiltonian_of_a_regulator_in_any_units(seed):
    """With dy = u dt + σ dW and a costate of P y, the best control is -P y / (R + P Δt), clipped."""
    rng = np.random.default_rng(seed)
    metre, weight, later = 10 ** rng.uniform(-6, 6), *10 ** rng.uniform(-1, 1, 2)
    model = problem(
        feedback=True,
        initial_state=metre,
        control_upper=metre / 10,
        diffusion=lambda t, y, u: metre,
        running_cost=lambda t, y, u: weight * (u / metre) ** 2 / 2,
    )
    task, y = task_of(model), metre * rng.normal(size=(50, 1))
    best = task.hamiltonian(0, y, lambda after: later * after / metre**2, []).minimise(0 * y)
    controls = np.minimum(-later * y / (weight + later / STEPS), metre / 10)
    assert best.controls / metre == pytest.approx(controls / metre, abs=1e-6)
    assert best.costate * metre == pytest.approx(later * (y + controls / STEPS) / metre, abs=1e-3)
    assert all(0.03 < size[0] / metre < 30 for size in task.sizes)


@pytest.mark.parametrize("regressor", ["grid", "polynomial", "voronoi"])
def test_a_fit_on_spread_states_has_a_slope_where_the_paths_coincide(regressor):
    task = task_of("regulator", regressor=regressor)
    estimator = task.regressor.prepare(*task.spread(task.simulate(task.initial))(0), task.times[1])
    y = np.array([[-3.0, -3.0], [-2.9, -3.2]])
    assert estimator.approximate(2 * estimator.nodes)(y) == pytest.approx(2 * y)


def test_a_report_carries_named_residuals_an_adjoint_and_a_remark_into_a_file_without_pickle(tmp_path):
    def run(task):
        estimator = task.regressor.prepare(*task.spread(task.simulate(task.initial))(1), task.times[1])
        fit = estimator.approximate(estimator.nodes)
        policy = [combine((first, 1), (fit, -0.5)) for first in task.initial_policy]
        residuals = {"near": 0.1, "far": 0.2}
        task.report(policy, [], residual=residuals, converged=True, adjoint=([fit] * STEPS, None), remark="Roughly.")

    socpkit.solve("regulator", solver(run), steps=STEPS, paths=PATHS, initial=1.0).save(tmp_path / "a")
    solution = socpkit.load(tmp_path / "a")
    assert (solution.residuals, solution.history[0].residual) == ({"near": 0.1, "far": 0.2}, 0.2)
    assert solution.message.endswith(". Roughly.")
    assert solution.policy(0.5, [2, 4]) == pytest.approx(np.array([[0, -1]]), abs=1e-9)
    assert solution.adjoint(0.5, [2, 4]) == (pytest.approx(np.array([[2, 4]])), None)


def test_a_plug_in_may_call_a_problem_infeasible():
    def run(task):
        task.report(task.initial, [0], residual=1, converged=False)
        raise task.infeasible(task.values(task.initial))

    model = problem(terminal_constraint=lambda y: y, constraint_lower=2, constraint_names=["height"])
    with pytest.raises(socpkit.InfeasibleError, match="'height' must be >= 2, and misses that by 2") as caught:
        socpkit.solve(model, solver(run), steps=STEPS)
    assert caught.value.solution.status == "infeasible"


def test_a_solver_that_needs_paths_gets_them_and_one_that_forgets_to_ask_is_told():
    def run(task):
        states, increments = task.paths(task.initial)
        fit = task.regressor.prepare(states[1], increments[1], task.times[1]).approximate(-states[1])
        task.report([fit] * STEPS, [], residual=0, converged=True)

    options = {"steps": STEPS, "paths": PATHS}
    assert socpkit.solve("regulator", solver(run, needs_paths=True), **options).regressor == "polynomial"
    with pytest.raises(socpkit.OptionError, match="regresses on the paths, and grid has"):
        socpkit.solve("regulator", solver(run, needs_paths=True), "grid", **options)
    with pytest.raises(socpkit.OptionError, match="needs_paths = True"):
        socpkit.solve("regulator", solver(run), **options)


Y = np.ones((5, 2))


@pytest.mark.parametrize(
    ("misuse", "clue"),
    [
        (lambda task: task.values(np.sin), "list with a function"),
        (lambda task: task.values([np.sin]), "3 functions"),
        (lambda task: task.values([lambda t, y: y] * STEPS), "states alone"),
        (lambda task: task.values([lambda y: np.tile(y, 2)] * STEPS), r"\(rows, 2\), not \(rows, 4\)"),
        (lambda task: task.spread(task.paths(task.initial)), "task.simulate"),
        (lambda task: task.regressor.prepare(Y, Y, 0.1).approximate(Y[:, 0]), r"\[:, None\]"),
        (lambda task: combine((np.sin, np.ones((2, 2))), constant=[1, 2, 3]), "a column for each output"),
        (lambda task: task.report(task.initial, [], residual={"change": Y}, converged=True), "the largest"),
        (lambda task: task.step(STEPS, Y, Y, Y), "from 0 to 2"),
        (lambda task: task.step(0, Y.T, Y, Y), r"\(rows, 2\)"),
        (lambda task: task.step(0, Y, Y, Y[:2]), "increments"),
        (lambda task: task.step_gradients(0, Y, Y, Y, Y[:, 0], []), "costate"),
        (lambda task: task.step_gradients(0, Y, Y, Y, None, [1]), "multiplier"),
        (lambda task: task.hamiltonian(0, Y, None, []).minimise(Y[:2]), "a row for each state"),
        (lambda task: task.term("drfit", 0, Y, Y), "Did you mean 'drift'"),
        (lambda task: task.term_gradients(0, Y, Y, drift=Y), r"drift.*\(r, 5, 2\)"),
        (lambda task: task.thinned(2).report(task.initial, [], residual=0, converged=True), "no reports"),
        (lambda task: task.report(task.initial, [], residual=0, converged=True, adjoint=[np.sin] * STEPS), "pair"),
    ],
)
def test_a_misuse_is_explained(misuse, clue):
    with pytest.raises(socpkit.OptionError, match=clue):
        socpkit.solve("regulator", solver(misuse), steps=STEPS, paths=PATHS)


def test_an_undeclared_ability_is_named():
    with pytest.raises(socpkit.OptionError, match="finds_policies = True"):
        socpkit.solve("regulator", solver(print, finds_policies=False))
    with pytest.raises(socpkit.OptionError, match="uses_regressor = True"):
        socpkit.solve("regulator", solver(print, uses_regressor=False), "grid")


def test_an_error_that_is_returned_is_raised():
    with pytest.raises(socpkit.InfeasibleError):
        socpkit.solve("wang_liu_3", solver(lambda task: task.infeasible([0, 100])), steps=STEPS, paths=PATHS)


def test_a_penalty_beyond_the_first_paths_is_seen_after_one_report():
    """Under u = 2 the state is 2 t, and the first control's slope is Δt ∫ 100 max(2 t - 1, 0) dt = 25 Δt."""
    model, slopes = problem(running_cost=lambda t, y, u: 50 * np.maximum(y - 1, 0) ** 2), []

    def run(task):
        control = np.full((20, 1), 2.0)
        slopes.append(task.gradients(control)[1][0, 0, 0])
        while True:
            task.report(control, [], residual=1, converged=False)

    with pytest.warns(socpkit.ConvergenceWarning):
        socpkit.solve(model, solver(run, max_iterations=2), steps=20)
    assert slopes[-1] == pytest.approx(25 / 20, rel=1e-4)


@pytest.mark.parametrize("steps", [4, 320], ids=["dense", "large"])
def test_a_callbacks_stop_iteration_comes_through(steps):
    calls = iter(range(1))
    with pytest.raises(StopIteration):
        socpkit.solve("wang_liu_3", steps=steps, paths=2, callback=lambda _: next(calls))


def test_a_models_stop_iteration_is_not_taken_for_the_end_of_the_paths():
    def drift(t, y, u):
        return u if len(y) < 1000 else next(iter(()))

    with pytest.raises(RuntimeError, match="drift raised StopIteration"):
        socpkit.evaluate(problem(drift=drift), lambda t, y: 0.0, steps=2)


def test_nothing_but_the_task_touches_its_private_members():
    members = [*dir(Task), *attrs.fields_dict(Task)]
    private = {name for name in members if name.startswith("_") and not name.endswith("__")}
    assert "_sample" in private
    for file in Path(socpkit.__file__).parent.rglob("*.py"):
        nodes = (
            node for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))) if isinstance(node, ast.Attribute)
        )
        assert not [ast.unparse(node) for node in nodes if node.attr in private and ast.unparse(node.value) != "self"]


def test_fresh_paths_are_fixed_by_the_seed_and_the_key_and_have_honest_errors():
    model = problem(diffusion=lambda t, y, u: 1.0, terminal_cost=lambda y: y**2)
    task, other = (task_of(model, steps=2, paths=8, noise="antithetic", seed=seed) for seed in (0, 1))
    fresh, control = task.fresh(20_000, 7), np.zeros((2, 1))
    totals = fresh.totals(control)
    assert np.array_equal(totals, task.fresh(20_000, 7).simulate(control).totals)
    for unlike in (task.fresh(20_000, 8), other.fresh(20_000, 7)):
        assert abs(np.corrcoef(totals[:, 0], unlike.totals(control)[:, 0])[0, 1]) < 0.05
    assert fresh.standard_error(totals) == pytest.approx([np.sqrt(2 / 10_000)], rel=0.05)  # of a χ², once a pair
    with pytest.raises(socpkit.OptionError, match="draws_paths"):
        task_of(model, steps=2, paths=4, noise=np.zeros((2, 4, 1))).fresh(8, 0)
