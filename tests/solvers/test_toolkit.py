"""The public tools for solvers, against closed forms."""

import numpy as np
import pytest
from oracles import problem

import socpkit
from socpkit.solvers import toolkit

STEPS = 4
INFINITY = np.array([np.inf])


@pytest.fixture(autouse=True)
def as_within_a_solve():
    with np.errstate(all="ignore"):
        yield


def task_of(**members):
    """Return the task of dy = u dt from y = 0, at the cost u² / 2 for a unit of time, with any other members."""
    tasks = []

    class Keeper(socpkit.Solver):
        takes_path_constraints = True

        def run(self, task):
            tasks.append(task)
            task.report(task.initial, task.constraints.initial_multiplier, residual=0, converged=True)

    socpkit.solve(problem(**members), Keeper(), steps=STEPS, paths=8)
    return tasks[-1]


def reaching(lower, **members):
    """Return that task with y >= lower at the end. The optimum is then u = lower, with the multiplier -lower."""
    return task_of(terminal_constraint=lambda y: y, constraint_lower=lower, **members)


def constant(value):
    return np.full((STEPS, 1), float(value))


def scaled_at(task, value):
    point = toolkit.EvaluatedSchedule.at(task, constant(value))
    return toolkit.ScheduleScaling.at(task, point, np.zeros(task.constraints.k)), point


def test_the_lagrangian_weighs_the_cost_by_one():
    assert toolkit.lagrangian_weights([2.0, -3.0]).tolist() == [1, 2, -3]


def test_a_multiplier_asks_for_the_bound_on_its_own_side():
    values = np.array([0.25, 0.25, 0.25, 3.0])
    gaps = toolkit.complementarity_gaps(values, np.array([1.0, -1.0, 0.0, 0.0]), np.zeros(4), np.ones(4))
    assert gaps.tolist() == [-0.75, 0.25, 0, 2]


@pytest.mark.parametrize(("value", "expected"), [(3.0, 5.0), (0.0, 0.0), (-2.0, -3.0)])
def test_one_multiplier_is_the_excess_over_the_response(value, expected):
    multiplier = toolkit.multiplier_step(np.array([[0.5]]), np.array([value]), np.ones(1), np.zeros(1), np.ones(1))
    assert multiplier == pytest.approx([expected], abs=1e-8)


def test_a_multiplier_that_pushes_another_constraint_out_activates_it():
    response = np.array([[1.0, -0.5], [-0.5, 1.0]])
    values = np.array([1.0, -0.25])
    multiplier = toolkit.multiplier_step(response, values, np.zeros(2), np.full(2, -np.inf), np.zeros(2))
    assert multiplier == pytest.approx(np.linalg.solve(response, values))


def test_the_projection_onto_a_half_space_moves_along_its_normal():
    box = np.full(2, -np.inf), np.full(2, np.inf)
    result = toolkit.project(np.array([6.0, 8.0]), box, np.array([[3.0, 4.0]]), -INFINITY, np.array([25.0]))
    assert result.consistent
    assert result.point == pytest.approx([3, 4])
    assert result.multiplier == pytest.approx([1])


def test_the_projection_onto_the_simplex_subtracts_a_threshold():
    box = np.zeros(4), np.full(4, np.inf)
    result = toolkit.project(np.array([2.0, 1.5, 0.5, -1.0]), box, np.ones((1, 4)), np.ones(1), np.ones(1))
    assert result.point == pytest.approx([0.75, 0.25, 0, 0])
    assert result.multiplier == pytest.approx([1.25])


@pytest.mark.parametrize("row", [[1.0, 1.0], [0.0, 0.0]])
def test_a_constraint_that_the_box_cannot_meet_is_inconsistent(row):
    box = np.zeros(2), np.ones(2)
    assert not toolkit.project(np.full(2, 0.5), box, np.array([row]), np.array([3.0]), INFINITY).consistent


def test_a_schedule_is_clipped_and_evaluated():
    point = toolkit.EvaluatedSchedule.at(reaching(1, control_lower=0, control_upper=2), constant(3))
    assert point.finite
    assert point.control == pytest.approx(constant(2))
    assert point.values == pytest.approx([2, 2])


def test_the_units_hold_the_curvature_of_the_running_cost():
    scaling, point = scaled_at(reaching(1, running_cost=lambda t, y, u: 3 * u[:, 0] ** 2), 2)
    assert scaling.control_sizes == pytest.approx([2])
    assert scaling.curvature() == pytest.approx(constant(6))
    assert scaling.cost_unit(scaling.curvature()) == pytest.approx(6 * 2**2)
    assert scaling.sensitivities(point) == pytest.approx([2])


def test_the_residuals_vanish_at_the_optimum():
    scaling, point = scaled_at(reaching(2), 2)
    optimality = scaling.optimality(point)
    assert optimality.residual < 1e-8
    assert optimality.multiplier == pytest.approx([-2])


def test_stationarity_is_the_relative_distance_to_the_optimum():
    scaling, point = scaled_at(reaching(2), 8)
    residuals = scaling.optimality(point).residuals
    assert residuals["stationarity"] == pytest.approx((8 - 2) / 8, rel=1e-6)
    assert residuals["feasibility"] == 0


def test_the_search_for_feasibility_finds_a_narrow_band():
    point, may_be_feasible = toolkit.nearest_feasible(*scaled_at(reaching(5, constraint_upper=5.001), 1))
    assert may_be_feasible
    assert point.values[1] == pytest.approx(5.0005, abs=6e-4)


def test_the_search_for_feasibility_ends_on_the_bound_that_stops_it():
    point, may_be_feasible = toolkit.nearest_feasible(*scaled_at(reaching(5, control_lower=0, control_upper=2), 1))
    assert not may_be_feasible
    assert point.control == pytest.approx(constant(2))


def test_a_constraint_whose_value_is_zero_has_the_size_of_its_terms():
    task = task_of(terminal_constraint=lambda y: y, constraint_upper=0)
    paths = task.simulate(constant(0))
    # Half of the probes lie on the path, at zero, and half lie a tenth of the state's size away.
    assert toolkit.constraint_sizes(task, paths, paths.values)[1] == pytest.approx(0.05 * task.sizes[0][0])


def test_the_tolerances_are_the_changes_on_the_gentler_side():
    task = reaching(1)
    paths = task.simulate(constant(2))
    of_cost = (2**2 - 1.8**2) / 2
    assert toolkit.output_tolerances(task, paths, 0.1) == pytest.approx([of_cost, 0.2])
    assert toolkit.output_tolerances(task, paths, 0.1, states=False) == pytest.approx([of_cost, 0])
    assert toolkit.output_tolerances(task, paths, 0.1, controls=False) == pytest.approx([0, 0.2])


@pytest.mark.parametrize(("offset", "expected"), [(0, 2.0), (1e6, 3.8)])
def test_the_scale_of_the_cost_leaves_out_a_constant(offset, expected):
    task = task_of(running_cost=lambda t, y, u: offset + u[:, 0] ** 2 / 2)
    assert toolkit.cost_scale(task, task.simulate(constant(2)), np.zeros(0)) == pytest.approx(expected)


def test_a_path_constraint_has_the_size_of_its_travel():
    task = task_of(path_constraint=lambda t, y, u: y + 100, path_upper=1000)
    rows = task.all_values(constant(2))[1:]
    assert toolkit.path_constraint_sizes(task, task.simulate(constant(2)), rows) == pytest.approx(np.full(len(rows), 2))


def test_the_augmented_lagrangian_refuses_values_that_include_the_cost():
    term = socpkit.solvers.AugmentedLagrangian(np.zeros(1), np.ones(1), np.zeros(1), 10.0)
    for method in (term.gaps, term.value, term.next_multiplier):
        with pytest.raises(socpkit.OptionError, match=r"values\[1:\]"):
            method(np.array([5.0, 0.5]))
