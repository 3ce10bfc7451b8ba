"""The weak order of each time step, against closed forms and with no sampling error.

A scheme's error over one step, taken by quadrature, falls one order faster than its error over the horizon.
"""

import functools
import itertools

import numpy as np
import pytest
from oracles import orders, problem
from scipy import linalg

import socpkit
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.base import TimeStep
from socpkit.problems._checked import Model

pytestmark = pytest.mark.usefixtures("each_engine")

ORDERS = pytest.mark.parametrize(("scheme", "order"), [("platen", 2), ("euler", 1)])
A, START = np.array([[-0.5, 1.0], [-0.3, 0.2]]), np.array([1.0, 0.5])
# Column j of the diffusion is COLUMNS[j] @ y.
COLUMNS = {
    "diagonal": np.array([[[0.6, 0], [0, 0]], [[0, 0], [0, 0.8]]]),
    "diagonal, crossed": np.array([[[0, 0.6], [0, 0]], [[0, 0], [0.8, 0]]]),
    "one motion": np.array([[[0.3, 0.6], [-0.5, 0.2]]]),
    "commuting": np.array([0.5 * np.eye(2), [[0.3, 0.6], [-0.5, 0.2]]]),
    "non-commuting": np.array([[[0.2, 0.9], [0, -0.3]], [[0.1, 0], [0.8, 0.4]], [[0, 0.3], [0.3, 0]]]),
}


def linear(name, horizon=1.0):
    columns, diagonal = COLUMNS[name], name.startswith("diagonal")
    return problem(
        horizon=horizon,
        initial_state=START,
        noise_dim=None if diagonal else len(columns),
        drift=lambda t, y, u: y @ A.T,
        diffusion=lambda t, y, u: np.einsum("jik,pk->pi" if diagonal else "jik,pk->pij", columns, y),
        terminal_cost=lambda y: (y**2).sum(axis=1),
    )


def moments(name, degree, time):
    """E[y ⊗ ... ⊗ y], which obeys a linear equation by Itô's formula."""

    def acting(matrix, *places):
        return functools.reduce(np.kron, [matrix if place in places else np.eye(2) for place in range(degree)])

    flow = sum(acting(A, place) for place in range(degree))
    flow += sum(acting(column, *pair) for column in COLUMNS[name] for pair in itertools.combinations(range(degree), 2))
    return linalg.expm(time * flow) @ functools.reduce(np.kron, [START] * degree)


def one_step(model, scheme, dt, t=0.0):
    """The next states `(n, points)` and their weights, over Gauss–Hermite increments and every flip of the coins."""
    model = Model.of(model)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    picks = np.array(list(itertools.product(*[range(7)] * model.d, *[(-1, 1)] * model.d))).T
    mass = weights[picks[: model.d]].prod(axis=0)
    x = np.repeat(np.r_[model.settings.initial_state, 0.0][:, None], len(mass), axis=1)
    step = SCHEMES[scheme](model, np.ones((np.prod(model.diffusion.shape), model.n + model.m), dtype=bool))
    after, _ = step.step(
        TimeStep(*model.inside_ends(t, dt), t + dt / 2, dt),
        x,
        np.sqrt(dt) * nodes[picks[: model.d]],
        picks[model.d :] if step.needs_signs else None,
        None,
    )
    return after, mass / mass.sum()


@ORDERS
@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("name", COLUMNS)
def test_moments_of_linear_equations(name, degree, scheme, order):
    def error(dt):
        after, mass = one_step(linear(name), scheme, dt)
        return np.linalg.norm(functools.reduce(linalg.khatri_rao, [after] * degree) @ mass - moments(name, degree, dt))

    assert orders([error(dt) for dt in (0.004, 0.002, 0.001)]) == pytest.approx(order + 1, abs=0.1)


@ORDERS
def test_nonlinear_coefficients_that_vary_in_time(scheme, order):
    """The solution is sinh(z), where z is normal with variance ∫ (1 + t)² dt."""
    model = problem(
        initial_state=np.sinh(0.7),
        drift=lambda t, y, u: (1 + t) ** 2 * y / 2,
        diffusion=lambda t, y, u: (1 + t) * np.sqrt(1 + y**2),
    )

    def error(dt):
        after, mass = one_step(model, scheme, dt, t=0.5)
        return np.cos(np.arcsinh(after[0])) @ mass - np.cos(0.7) * np.exp(-((1.5 + dt) ** 3 - 1.5**3) / 6)

    assert orders([error(dt) for dt in (2.5e-4, 1.25e-4, 6.25e-5)]) == pytest.approx(order + 1, abs=0.1)


@ORDERS
def test_running_costs_over_the_whole_horizon(scheme, order):
    """With additive noise, matched moments leave no sampling error in a quadratic cost."""
    model = problem(
        initial_state=1.0,
        drift=lambda t, y, u: -y,
        diffusion=lambda t, y, u: 0.5,
        running_cost=lambda t, y, u: y**2 + u**2,
    )
    exact = 1 / 8 + 7 / 16 * (1 - np.exp(-2))
    errors = [socpkit.solve(model, steps=steps, paths=200, scheme=scheme).cost - exact for steps in (10, 20, 40)]
    assert orders(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("name", ["diagonal", "non-commuting"])
def test_evaluate_has_no_first_order_bias(name):
    exact = moments(name, 2, 0.5)[[0, 3]].sum()
    platen, euler = (
        socpkit.evaluate(linear(name, 0.5), lambda t, y: 0.0, steps=4, paths=2**16, scheme=scheme, noise="sobol")
        for scheme in ("platen", "euler")
    )
    assert abs(platen.cost - exact) < abs(euler.cost - exact) / 3


def test_the_levy_area_has_its_variance():
    """The third state is ∫ W₁ dW₂ - W₂ dW₁, of variance 1, which the increments alone would put at 1 - Δt."""
    model = problem(
        initial_state=[0, 0, 0],
        noise_dim=2,
        drift=lambda t, y, u: 0.0,
        diffusion=lambda t, y, u: np.concatenate([np.tile(np.eye(2), (len(y), 1, 1)), y[:, None, [1, 0]] * [-1, 1]], 1),
        terminal_cost=lambda y: y[:, 2] ** 2,
    )
    result = socpkit.evaluate(model, lambda t, y: 0.0, steps=2, paths=40_000, noise="plain")
    assert result.cost == pytest.approx(1, abs=4 * result.cost_error)
    assert result.cost_error < 0.02
