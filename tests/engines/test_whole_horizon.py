"""Passes that run all their steps in one call. The NumPy engine, which takes them one by one, is the reference."""

import functools

import attrs
import numpy as np
import pytest
from oracles import problem, task_of
from scipy import stats

import socpkit
from socpkit._engines.sampled.passes import Passes
from socpkit.measures import CVaR
from socpkit.regressors import Tapered
from socpkit.regressors._functions import Affine, Frame
from socpkit.solvers._policy_search.architecture import NetworkArchitecture
from socpkit.solvers._policy_search.control_variate import SlopeRegression
from socpkit.solvers._policy_search.tape import Clipping, NetworkTape

STEPS = 6
ENGINES = ("compiled", "numpy")


@pytest.fixture(autouse=True)
def as_within_a_solve():
    with np.errstate(all="ignore"):
        yield


def eventful(seed, **settings):
    """A model with two sources of jumps, a table, two constraints on totals and two on paths, in awkward units."""
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 2, 2)) / 2
    unit = 10.0 ** rng.integers(-4, 5)
    price = socpkit.Table(np.arange(3) / 3, rng.uniform(1, 2, 3))
    return problem(
        initial_state=unit * rng.uniform(1, 2, 2),
        control_dim=2,
        jumps=[socpkit.Jumps(8.0, stats.norm(0, 0.1)), socpkit.Jumps(0.05, -0.2)],
        drift=lambda t, y, u: y @ a + unit * np.tanh(u @ b),
        diffusion=lambda t, y, u: 0.1 * y * (1 + u**2),
        jump=lambda t, y, u, size: y * size.sum(axis=1, keepdims=True) * (price(t) + np.sin(u)),
        running_cost=lambda t, y, u: price(t) * (u**2).sum(axis=1) + (y**2).sum(axis=1) / unit**2,
        constraint=lambda t, y, u: u * y / unit,
        constraint_upper=1e3,
        path_constraint=lambda t, y, u: y @ c / unit + t * u,
        path_upper=1e3,
        **settings,
    )


def tasks(model, monkeypatch, **options):
    """Yield the task on each engine. That on the compiled one must never take its steps one by one."""
    compiled, direct = (task_of(model, engine=engine, **{"steps": STEPS, "paths": 300} | options) for engine in ENGINES)
    with monkeypatch.context() as patch:
        patch.delattr(Passes, "_take_steps")
        patch.delattr(Passes, "_reverse_steps")
        yield compiled
    yield direct


def close(expected, share):
    return pytest.approx(expected, abs=share * np.abs(expected).max())


@pytest.mark.parametrize("measure", [None, CVaR(tail=0.3)], ids=["mean", "cvar"])
@pytest.mark.parametrize("seed", range(3))
def test_a_schedules_gradients_take_in_jumps_and_path_constraints(seed, measure, monkeypatch):
    results = []
    for task in tasks(eventful(seed, path_measure=measure), monkeypatch):
        rng = np.random.default_rng(seed)
        control = rng.normal(size=(STEPS, 2)) / 2
        weights = rng.normal(size=1 + len(task.constraints))
        results.append((task.all_values(control), task.gradient(control, weights), task.gradients(control)[1]))
    for found, expected in zip(*results, strict=True):
        assert found == close(expected, 1e-6)


def random_network(task, seed, tapered):
    """An architecture and its parameters. A tapered one has a gate on its first control and a bend on its second."""
    architecture = NetworkArchitecture.for_paths(task, task.simulate(task.initial), (5, 4))
    if tapered:
        size = abs(task.simulate(task.initial).states[0, 0, 0])
        taper = Tapered(np.copy, np.array([0, -1]), np.zeros(2), np.array([0.1, -0.3]), np.array([0.0, 0.2]))
        floors = np.tile([0.0, -np.inf], (STEPS, 1))
        centres = np.where(floors == 0, np.log(size), architecture.centres)
        spread = np.array([1.0, architecture.spread[1]])
        units = np.array([1 / size, 1.0])
        changes = {"floors": floors, "centres": centres, "spread": spread, "control_units": units}
        architecture = attrs.evolve(architecture, tapers=[taper] * STEPS, **changes)
    rng = np.random.default_rng(seed)
    size = 0.05 if tapered else 0.25  # enough for some controls to reach their bounds
    return architecture, [layer + size * rng.normal(size=layer.shape) for layer in architecture.initial_parameters()]


@pytest.mark.parametrize("tapered", [False, True])
@pytest.mark.parametrize("seed", range(2))
def test_a_network_runs_and_is_differentiated_inside_the_pass(seed, tapered, monkeypatch):
    limit = 0.25
    model = eventful(seed, feedback=True, control_lower=-limit, control_upper=limit)
    architecture, parameters = random_network(task_of(model, steps=STEPS, paths=300, engine="numpy"), seed, tapered)
    results = []
    for task in tasks(model, monkeypatch):
        multiplier = np.random.default_rng(seed).normal(size=len(task.constraints))
        no_leak = Clipping(*task.control_bounds, np.zeros((STEPS, 2), dtype=bool))
        regression = SlopeRegression.unfitted(task.lengths, n=2, d=2)
        tape = functools.partial(NetworkTape, architecture, architecture.stack(parameters), no_leak, 1.0, regression)
        _, means = task.backward(tape, multiplier)
        results.append((task.simulate(architecture.policy(parameters)).controls, means))
    (controls, means), (direct_controls, direct_means) = results
    assert 0 < (np.abs(controls) == limit).mean() < 0.9
    assert controls == close(direct_controls, 1e-10)
    for found, expected in zip(means, direct_means, strict=True):
        assert found == close(expected, 1e-4)

    # Both engines share the tape, so differences of the NumPy network are its own reference.
    for depth, layer in enumerate(parameters):
        move = 1e-6 * np.sign(means[depth])
        moved = ([*parameters[:depth], layer + side * move, *parameters[depth + 1 :]] for side in (1, -1))
        ahead, behind = (task.all_values(architecture.policy(each)) @ np.r_[1, multiplier] for each in moved)
        assert np.vdot(means[depth], move) == pytest.approx((ahead - behind) / 2, rel=0.05)


def test_affine_policies_and_costates_in_many_states_are_compiled_too(monkeypatch):
    n = 9
    rng = np.random.default_rng(0)
    a = rng.normal(size=(n, n)) / n
    model = problem(
        initial_state=np.ones(n),
        control_dim=n,
        feedback=True,
        control_upper=0.5,
        drift=lambda t, y, u: np.sin(y @ a) + u,
        diffusion=lambda t, y, u: 0.2 * y,
    )
    functions = [Affine(Frame(*rng.uniform(0.5, 1, (2, n))), rng.normal(size=(1 + n, n)) / 3) for _ in range(STEPS)]
    y, u = rng.normal(size=(2, 700, n))
    results = []
    for task in tasks(model, monkeypatch):
        # Wrapping the costate keeps the engine from seeing that it is affine.
        costates = (functions[0], lambda states: functions[0](states))
        slopes = [np.hstack(task.hamiltonian(1, y, costate, []).slopes(u)) for costate in costates]
        assert slopes[0] == close(slopes[1], 1e-12)
        results.append(task.simulate(functions).states)
    assert results[0] == close(results[1], 1e-12)


@pytest.mark.parametrize("engine", ENGINES)
def test_many_steps_at_once_give_what_each_does_alone(engine):
    task = task_of(eventful(0), steps=STEPS, engine=engine)
    rng = np.random.default_rng(0)
    steps = np.array([STEPS - 1, 0, 2, -2])
    sides = np.array([3, 0, 4, 11])
    y, u, increments, costates = rng.normal(size=(4, 4, 7, 2))
    multiplier = rng.normal(size=2)

    alone = [task.step_gradients(*each, multiplier) for each in zip(steps, y, u, increments, costates, strict=True)]
    together = task.step_gradients(steps, y, u, increments, costates, multiplier)
    assert np.array(together) == close(np.swapaxes(alone, 0, 1), 1e-12)
    alone = [task.path_gradients(*each) for each in zip(sides, y, u, strict=True)]
    assert np.array(task.path_gradients(sides, y, u)) == close(np.swapaxes(alone, 0, 1), 1e-12)

    with pytest.raises(socpkit.OptionError, match="For 3 steps"):
        task.step_gradients(steps[:3], y, u, increments, costates, multiplier)
    with pytest.raises(socpkit.OptionError, match="from 0 to 5"):
        task.step_gradients(steps + 1, y, u, increments, costates, multiplier)
