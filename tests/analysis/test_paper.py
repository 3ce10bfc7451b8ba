"""The paper's tables at its own settings: their first rows, and on the grid with fewer paths."""

import numpy as np
import pytest
from oracles import random_linear_quadratic

import socpkit
from socpkit._analysis.paper import recompute
from socpkit.problems import WangLiu3
from socpkit.solvers import GradientProjection

ESTIMATORS = ["grid", "hypercube", "local_linear", "polynomial", "voronoi"]


def table(name, rows, paths=None, seed=0):
    result = recompute(name, rows, paths, seed=seed)
    assert result.converged
    return result.series


@pytest.mark.parametrize(
    ("name", "slack"),
    [
        pytest.param("1", 1.25, marks=pytest.mark.slow),
        ("2", 1.25),
        ("3", 1.7),
        pytest.param("4", 1.25, marks=pytest.mark.slow),
    ],
)
def test_tables_1_to_4(name, slack):
    on_grid = name in "13"
    for series in table(name, 2 if on_grid else 3, 2000, seed=int(name)):
        assert series.ours["control"] == pytest.approx(series.published["control"], rel=0.15)
        assert (series.ours["multiplier"] <= slack * series.published["multiplier"]).all()
        assert series.orders["control"] == pytest.approx(1, abs=0.15)
        assert series.orders["multiplier"] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("delta", [pytest.param(1.0, marks=pytest.mark.slow), 0.5])
@pytest.mark.parametrize("regressor", ["grid", "hypercube", "voronoi"])
def test_table_5_meets_each_bound(regressor, delta):
    solver = GradientProjection(step_size=lambda i: 1 / i, tolerance=1e-5)
    solution = socpkit.solve(WangLiu3(delta=delta), solver, regressor, steps=8, paths=2000)
    assert solution.constraint == pytest.approx([delta], abs=5e-5)


@pytest.mark.slow
def test_table_6_and_the_slope_of_its_policy():
    (series,) = table("6", 2, 2000)
    for name in ("cost", "multiplier"):
        assert (series.ours[name] <= series.published[name]).all()
    policy = series._study.solutions[-1].policy
    assert np.diff(policy(0.4, [0.7, 1.1])[:, 0]) / 0.4 == pytest.approx(-1 / 4, rel=0.1)


def test_example_1_is_first_order_in_every_component():
    (series,) = table("example1", 3, 1000)
    for name in ("control", "multiplier"):
        assert series.orders[name] == pytest.approx(np.ones(5), abs=0.2)


def test_a_slack_constraint_gives_the_unconstrained_control():
    model = WangLiu3(delta=9.0)
    solution, exact = socpkit.solve(model, regressor="hypercube", steps=40), model.exact_solution()
    assert solution.multiplier == [0]
    assert solution.control == pytest.approx(np.array([exact.control(t) for t in solution.times[:-1]]), abs=0.03)


@pytest.mark.parametrize("step_size", [0.3, lambda i: 1 / i, None], ids=["constant", "scheduled", "automatic"])
def test_every_iterate_is_feasible_for_linear_drift(step_size):
    solver = GradientProjection(step_size=step_size, tolerance=1e-4)
    solution = socpkit.solve(WangLiu3(delta=1.0), solver, "hypercube", steps=8)
    assert max(entry.constraint[0] for entry in solution.history) < 1 + 1e-7


@pytest.mark.parametrize("regressor", ESTIMATORS)
def test_the_adjoint_gives_the_control(regressor):
    """In example 3 the optimal control is minus the mean of p, and q is σ times the slope of p."""
    solution, exact = socpkit.solve(WangLiu3(), regressor=regressor, steps=20), WangLiu3().exact_solution()
    states = socpkit.simulate(WangLiu3(), solution).states[10]
    p, q = solution.adjoint(0.5, states)
    assert -p.mean() == pytest.approx(exact.control(0.5)[0], abs=0.04)
    slope = 0.05 * ((1.05**2 + 0.01 * 0.05) ** np.arange(9)).sum()  # of the next step's p, by Euler's recursion
    assert q.mean() == pytest.approx(0.1 * np.sqrt(1 + states**2).mean() * slope, rel=0.1)


@pytest.mark.parametrize("regressor", ESTIMATORS)
@pytest.mark.parametrize(
    "step_size", [pytest.param(lambda i: 1 / i, marks=pytest.mark.slow), None], ids=["scheduled", "automatic"]
)
def test_feedback_with_every_estimator(regressor, step_size):
    """Within the errors of the first row of Table 6."""
    solver = GradientProjection(step_size=step_size, tolerance=1e-4)
    solution = socpkit.solve("wang_liu_4", solver, regressor, steps=10, paths=2000)
    assert solution.converged
    assert solution.cost == pytest.approx(0.2854390603, abs=1.12782e-2)
    assert solution.multiplier == pytest.approx([0.2], abs=6.19219e-2)


@pytest.mark.parametrize("regressor", ["hypercube", "voronoi", "local_linear"])
@pytest.mark.parametrize("step_size", [pytest.param(0.2, marks=pytest.mark.slow), None])
def test_paths_that_hop_between_cells_do_not_keep_a_solve_from_ending(regressor, step_size):
    model = random_linear_quadratic(0, ("upper",))
    solver = GradientProjection(step_size=step_size, max_iterations=150)
    solution = socpkit.solve(model, solver, regressor, steps=10, paths=256)
    assert np.sqrt(np.mean((solution.control - model.answer(10).control) ** 2)) < 1 / 10
