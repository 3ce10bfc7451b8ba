"""A scheme that is only a forward step works on both engines, with jumps and in every solver."""

import attrs
import numpy as np
import pytest
from oracles import problem, random_members, task_of

import socpkit
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.base import Scheme, StepResult
from socpkit._engines.schemes.platen import Platen
from socpkit.solvers import PolicyIteration, QuasiNewton

ENGINES = pytest.mark.parametrize("engine", ["compiled", "numpy"])


@attrs.frozen(eq=False)
class Splitting(Scheme):
    """The drift acts first, and the noise then acts on its result."""

    order = 1
    running_points = 1

    def step(self, time, x, dw, extras, totals):
        n = self.model.n
        end = x.copy()
        end[:n] += time.dt * self.model.drift(time.start, x)
        end[:n] += self.noise_term(self.model.diffusion(time.start, end), dw)
        self.add_running_terms(time, x, end, totals)
        return StepResult(end[:n])


class PlatenWithoutAdjoint(Platen):
    """Only the exact class of a built-in scheme gets its hand-written adjoint."""


@pytest.fixture
def splitting(monkeypatch):
    monkeypatch.setitem(SCHEMES, "splitting", Splitting)
    for solver in (QuasiNewton, PolicyIteration):
        monkeypatch.setattr(solver, "schemes", tuple(SCHEMES))


@pytest.mark.parametrize("seed", range(4))
@np.errstate(all="ignore")  # as it is within a solve
def test_differences_of_a_whole_step_agree_with_the_hand_written_adjoint(seed, monkeypatch):
    members = random_members(seed, d=[None, 3][seed % 2])
    model = problem(**members, jumps=socpkit.Jumps(3.0), jump=lambda t, y, u, size: 0.1 * np.sin(y) * u * size)
    control = np.random.default_rng(seed).normal(size=(3, 2)) / 2
    _, by_hand = task_of(model, engine="numpy").gradients(control)
    monkeypatch.setitem(SCHEMES, "platen", PlatenWithoutAdjoint)
    _, by_differences = task_of(model, engine="numpy").gradients(control)
    assert by_differences == pytest.approx(by_hand, abs=1e-6 * np.abs(by_hand).max())


@ENGINES
def test_a_new_scheme_finds_the_optimum_of_its_own_steps(splitting, engine):
    """With y' = (y + u dt)(1 + σ ΔW), the mean of y_T is 1 + ∫ u dt. The best control is -1, which is its bound."""
    model = problem(
        initial_state=1.0, diffusion=lambda t, y, u: 0.4 * y, terminal_cost=lambda y: 2 * y, control_lower=-1.0
    )
    solution = socpkit.solve(model, scheme="splitting", engine=engine, steps=2, paths=512)
    assert (solution.scheme, solution.engine, solution.converged) == ("splitting", engine, True)
    assert solution.control == pytest.approx(-1)
    assert solution.cost == pytest.approx(0.5, abs=1e-6)


@ENGINES
def test_a_new_scheme_serves_a_backward_sweep(splitting, engine):
    """The discrete Riccati equation gives a gain of 1 / (1 + T - t), whatever the additive noise."""
    model = problem(
        initial_state=1.0, feedback=True, diffusion=lambda t, y, u: 0.3, terminal_cost=lambda y: y[:, 0] ** 2 / 2
    )
    solution = socpkit.solve(model, "policy_iteration", scheme="splitting", engine=engine, steps=4, paths=512)
    assert solution.policy(0.5, np.array([[0.6]])) == pytest.approx(-0.6 / 1.5, rel=1e-3)
