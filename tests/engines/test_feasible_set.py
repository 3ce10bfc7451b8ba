"""A simulation keeps the hard limits on every path, whatever the user's rule asks for."""

import numpy as np
import pytest
from scipy import stats

import socpkit
from socpkit import Choice, InfeasibleError, Integers, Interval, ProblemError, Table

pytestmark = pytest.mark.parametrize("engine", ["numpy", "compiled"])


class Store(socpkit.DiscreteTimeProblem):
    horizon = 4
    state_names = ("level", "price")
    initial_state = (1.0, 0.0)
    state_space = (Interval(0, 4), None)
    control_lower = -2.0
    control_upper = 2.0
    shock = stats.norm()

    def transition(self, t, y, u, shock):
        return np.column_stack([self.level(y[:, 0], u, shock[:, 0]), y[:, 1] + shock[:, 0]])

    def level(self, y, u, shock):
        return y + u[:, 0]

    def stage_cost(self, t, y, u, shock):
        return y[:, 1] * u[:, 0]


def run(engine, wanted, **settings):
    problem = type("Variant", (Store,), settings)()
    return socpkit.simulate(problem, lambda t, y: wanted, paths=32, engine=engine)


def first_path(simulation, name):
    """Return the first state or control of the first path."""
    return np.asarray(getattr(simulation, name))[:, 0, 0]


@pytest.mark.parametrize("size", [3e-7, 1.0, 7e8])
def test_a_control_is_narrowed_to_what_fills_a_lossy_store(engine, size):
    simulation = run(
        engine,
        2 * size,
        level=lambda self, y, u, shock: y + np.where(u[:, 0] > 0, 0.8 * u[:, 0], u[:, 0]),
        initial_state=(size, 0.0),
        state_space=(Interval(0, 4 * size), None),
        control_upper=2 * size,
    )
    assert first_path(simulation, "controls") / size == pytest.approx([2, 1.75, 0, 0], abs=1e-11)
    assert simulation.states[..., 0].max() == 4 * size


def test_a_spill_leaves_the_control_free(engine):
    simulation = run(engine, 2.0, level=lambda self, y, u, shock: np.minimum(y + u[:, 0], 4))
    assert first_path(simulation, "controls").tolist() == [2, 2, 2, 2]


def test_a_later_control_makes_room_for_an_earlier_one(engine):
    simulation = run(
        engine,
        [2.0, 0.0],
        level=lambda self, y, u, shock: y + u[:, 0] - u[:, 1],
        control_dim=2,
        control_lower=0.0,
        control_upper=(2.0, 0.5),
    )
    assert simulation.controls[:, 0] == pytest.approx(np.array([[2, 0], [1.5, 0.5], [0.5, 0.5], [0.5, 0.5]]))


def test_a_discrete_control_that_would_overflow_gives_way_to_the_nearest(engine):
    simulation = run(engine, 2.0, state_space=(Integers(0, 4), None), control_space=Choice([-1, 0, 1, 2]))
    assert first_path(simulation, "controls").tolist() == [2, 1, 0, 0]


def test_the_control_turns_in_time_to_reach_the_terminal_space(engine):
    simulation = run(engine, -2.0, terminal_space=(Interval(3, 4), None))
    assert first_path(simulation, "states") == pytest.approx([1, 0, 0, 1, 3])


def test_a_table_bounds_the_control_and_the_way_to_the_terminal_space(engine):
    upper = Table([0, 1, 2, 3], [2, 2, 0.5, 1])
    simulation = run(engine, -2.0, terminal_space=(Interval(4, 4), None), control_upper=upper)
    assert first_path(simulation, "states") == pytest.approx([1, 0.5, 2.5, 3, 4])


def test_a_bound_may_read_a_random_state(engine):
    simulation = run(engine, 2.0, control_upper=lambda self, t, y: np.exp(-(y[:, 1] ** 2)) / 2)
    assert simulation.controls[..., 0] == pytest.approx(np.exp(-(simulation.states[:-1, :, 1] ** 2)) / 2)


def test_a_path_that_noise_takes_out_is_an_error(engine):
    with pytest.raises(ProblemError, match=r"leaves its limits at t = 1.*'level'.*spill"):
        run(engine, 2.0, level=lambda self, y, u, shock: y + u[:, 0] + 3 * shock)


def test_a_start_that_cannot_reach_the_terminal_space_is_infeasible(engine):
    with pytest.raises(InfeasibleError, match=r"t = 0.*must lie in \[2, 4\]"):
        run(engine, 0.0, terminal_space=(Interval(4, 4), None), control_upper=0.5)


def test_in_continuous_time_the_limits_hold_at_the_end_of_each_step(engine):
    class Tank(socpkit.Problem):
        horizon = 2.0
        feedback = True
        initial_state = 0.25
        state_space = Interval(0, 1)

        def drift(self, t, y, u):
            return u

        def diffusion(self, t, y, u):
            return 0.0

        def running_cost(self, t, y, u):
            return u**2

    simulation = socpkit.simulate(Tank(), lambda t, y: 1.0, steps=4, paths=2, engine=engine)
    assert first_path(simulation, "controls") == pytest.approx([1, 0.5, 0, 0], abs=1e-11)
