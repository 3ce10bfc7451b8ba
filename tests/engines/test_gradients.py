"""The pathwise adjoint gives the exact gradient of the sampled problem, with numerical or supplied derivatives."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import DERIVATIVES, first_quick, problem, random_members, supplying
from scipy import stats

import socpkit
from socpkit.solvers import QuasiNewton
from socpkit.testing import check_derivatives

pytestmark = pytest.mark.usefixtures("each_engine")

STEPS, PATHS = 3, 8
seeds, dimensions = st.integers(0, 2**16), st.integers(1, 3)


def quick(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None)


class Done(Exception):
    pass


def assert_gradients_match_differences(model, seed, **options):
    rng, found = np.random.default_rng(seed), {}

    class Inspector(socpkit.Solver):
        takes_uneven_steps = takes_random_start = takes_jumps = True
        schemes = QuasiNewton.schemes

        def run(self, task):
            control, direction = 0.5 * rng.normal(size=(2, *task.initial.shape))
            values, gradients = task.gradients(control)
            assert values == pytest.approx(task.values(control), rel=1e-12)
            found["slopes"], found["size"] = (gradients * direction).sum(axis=(1, 2)), np.abs(gradients).max()
            ahead, behind = (task.values(control + side * direction) for side in (1e-5, -1e-5))
            found["differences"] = (ahead - behind) / 2e-5
            raise Done

    with contextlib.suppress(Done):
        socpkit.solve(model, Inspector, **{"steps": STEPS, "paths": PATHS, "seed": seed} | options)
    assert found["slopes"] == pytest.approx(found["differences"], abs=1e-6 * found["size"] + 1e-9)


@pytest.mark.parametrize("general", [False, True], ids=["diagonal", "general"])
@pytest.mark.parametrize("noise", ["plain", "antithetic", "matched", "sobol", "given"])
@pytest.mark.parametrize("scheme", ["platen", "euler"])
@quick(5)
@given(seed=seeds, n=dimensions, m=dimensions, d=dimensions, k=dimensions)
def test_gradients_match_differences(scheme, noise, general, seed, n, m, d, k):
    if noise == "given":
        noise = np.random.default_rng(seed).normal(size=(STEPS, PATHS, d if general else n)) / np.sqrt(4 * STEPS)
    model = supplying(random_members(seed, n, m, d if general else None, k))
    assert_gradients_match_differences(model, seed, scheme=scheme, noise=noise)


@pytest.mark.parametrize("scheme", ["platen", "exponential"])
@quick(8)
@given(seed=seeds, n=dimensions, m=dimensions, d=st.none() | dimensions)
def test_gradients_hold_with_jumps_a_random_start_and_uneven_steps(scheme, seed, n, m, d):
    members = random_members(seed, n, m, d)
    drift, shape = members["drift"], random_members(seed + 1, n, m)["drift"]
    members |= {
        "drift": lambda t, y, u: drift(t, y, u) - 30 * y * np.arange(n),
        "initial_state": stats.norm(members["initial_state"], 0.1),
        "jumps": [socpkit.Jumps(12, stats.norm(0, 0.1)), socpkit.Jumps(0.01, 0.2)],
        "jump": lambda t, y, u, size: size.sum(axis=1, keepdims=True) * np.tanh(shape(t, y, u)),
    }
    assert_gradients_match_differences(supplying(members), seed, scheme=scheme, times=[0, 0.02, 0.25], paths=16)


@pytest.mark.parametrize("d", [None, 2], ids=["diagonal", "general"])
def test_gradients_hold_where_the_matrices_of_a_step_are_too_large_for_a_kernel(d):
    def diffusion(t, y, u):
        return 0.2 * np.cos(y + t * u) if d is None else 0.2 * np.sin(y[..., None] * [1, 2] + u[..., None])

    model = problem(
        initial_state=np.linspace(0, 1, 25),
        noise_dim=d,
        drift=lambda t, y, u: 100 * (np.roll(y, 1, axis=1) - y) - y**3 + t * u,
        diffusion=diffusion,
        running_cost=lambda t, y, u: (np.cos(y + t) * u).sum(axis=1),
        terminal_cost=lambda y: (y**2).sum(axis=1),
    )
    assert_gradients_match_differences(model, 0)


def test_gradients_add_up_over_blocks_of_paths():
    assert_gradients_match_differences(supplying(random_members(1)), 1, paths=8301)


@pytest.mark.parametrize("scheme", first_quick(1, ["platen", "euler"]))
@quick(20)
@given(seed=seeds, n=dimensions, m=dimensions, d=st.none() | dimensions, names=st.sets(st.sampled_from(DERIVATIVES)))
def test_any_subset_of_derivatives_may_be_supplied(scheme, seed, n, m, d, names):
    model = supplying(random_members(seed, n, m, d), names)
    assert_gradients_match_differences(model, seed, scheme=scheme)
    verdict = check_derivatives(model)
    assert verdict
    assert set(verdict.errors) == names


def dense_members():
    """A convex problem in which no derivative is zero."""
    return {
        "initial_state": [0.5, 1.0],
        "control_dim": 2,
        "constraint_upper": 0.5,
        "drift": lambda t, y, u: u - y,
        "drift_dy": lambda t, y, u, p: -p,
        "drift_du": lambda t, y, u, p: p,
        "diffusion": lambda t, y, u: 0.1 * (y + u),
        "diffusion_dy": lambda t, y, u, q: 0.1 * q,
        "diffusion_du": lambda t, y, u, q: 0.1 * q,
        "running_cost": lambda t, y, u: (np.cosh(y - 1) + u**2).sum(axis=1),
        "running_cost_dy": lambda t, y, u: np.sinh(y - 1),
        "running_cost_du": lambda t, y, u: 2 * u,
        "constraint": lambda t, y, u: y + u,
        "constraint_dy": lambda t, y, u, w: w,
        "constraint_du": lambda t, y, u, w: w,
        "terminal_cost": lambda y: (y**2).sum(axis=1),
        "terminal_cost_dy": lambda y: 2 * y,
        "terminal_constraint": lambda y: y**2,
        "terminal_constraint_dy": lambda y, w: 2 * y * w,
    }


@pytest.mark.parametrize("solver", ["quasi_newton", "gradient_projection"])
def test_supplied_derivatives_leave_the_answer_unchanged(solver):
    numerical, supplied = (
        socpkit.solve(supplying(dense_members(), names), solver, steps=5, paths=64) for names in ((), DERIVATIVES)
    )
    assert supplied.control == pytest.approx(numerical.control, abs=1e-4)
    assert supplied.multiplier == pytest.approx(numerical.multiplier, abs=1e-4)


@pytest.mark.parametrize("name", DERIVATIVES)
def test_the_checker_names_a_derivative_that_is_one_percent_off(name):
    members = dense_members()
    right = members[name]
    verdict = check_derivatives(problem(**members | {name: lambda *arguments: 1.01 * right(*arguments)}))
    assert not verdict
    assert verdict.wrong == (name,)
    assert f"Correct or remove {name}" in str(verdict)


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("running_cost_du", lambda t, y, u: u),
        ("drift_dy", lambda t, y, u, p: p),
        ("drift_du", lambda t, y, u, p: 0 * p),
    ],
)
def test_a_solve_refuses_a_wrong_derivative(name, wrong):
    with pytest.raises(socpkit.ProblemError, match=f"{name} disagrees"):
        socpkit.solve(problem(**dense_members() | {name: wrong}), QuasiNewton(max_iterations=5), steps=4, paths=16)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"drift_dy": lambda t, y, u: y}, r"drift_dy\(self, t, y, u, adjoint\)"),
        ({"drift_dy": lambda t, y, u, p: np.ones((len(y), 2, 2))}, "drift_dy returned shape"),
        ({"terminal_cost": None}, "terminal_cost_dy but no terminal_cost"),
    ],
    ids=["no adjoint", "whole Jacobian", "no method"],
)
def test_a_malformed_derivative_is_explained(members, message):
    with pytest.raises(socpkit.ProblemError, match=message):
        socpkit.solve(problem(**dense_members() | members), steps=4, paths=16)
