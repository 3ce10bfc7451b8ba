"""`Solution.cost_error`, the sampling error of a solve's cost."""

import dataclasses

import numpy as np
import pytest

import socpkit


@dataclasses.dataclass
class Drifting(socpkit.Problem):
    """The best control is -1, and the cost on a path is then `spread` times a standard normal number, less 1/2."""

    horizon = 1.0
    initial_state = 0.0
    spread: float = 3.0

    def drift(self, t, y, u):
        return u

    def diffusion(self, t, y, u):
        return self.spread

    def running_cost(self, t, y, u):
        return u[:, 0] ** 2 / 2

    def terminal_cost(self, y):
        return y[:, 0]


def test_the_error_is_the_spread_over_the_root_of_the_paths_and_is_saved(tmp_path):
    solution = socpkit.solve(Drifting(), steps=4, paths=2500, noise="plain", engine="numpy")
    assert solution.cost_error == pytest.approx(3 / 50, rel=0.05)
    solution.save(tmp_path / "solution.npz")
    assert socpkit.load(tmp_path / "solution.npz").cost_error == solution.cost_error


def test_a_problem_with_no_noise_has_no_error():
    assert socpkit.solve(Drifting(spread=0.0), steps=4, engine="numpy").cost_error == 0


def test_a_callback_is_spared_the_pass_that_finds_the_error():
    errors = []
    socpkit.solve(Drifting(), steps=4, paths=100, engine="numpy", callback=lambda now: errors.append(now.cost_error))
    assert np.isnan(errors).all()
