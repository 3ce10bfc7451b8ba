"""Dynamic programming on default options, against optima that were found without socpkit."""

import numpy as np
import pytest

import socpkit
from benchmarks import _decision_families as families
from benchmarks import _decisions, _more_decisions, _more_stores
from benchmarks._decisions import independent_run


def slow(problem):
    return pytest.param(problem, marks=pytest.mark.slow)


MODELS = [
    _decisions.Battery,
    _decisions.Reservoir,
    _decisions.Plant,
    _decisions.HydroThermal,
    _decisions.GasStore,
    _decisions.Put,
    _decisions.MaxCall,
    _more_decisions.Swing,
    _more_decisions.CakeEating,
    _more_decisions.FiniteGrowth,
    _more_stores.SpillingHydro,
    _more_stores.MarkovStore,
    _more_stores.ChanceReservoir,
    slow(_decisions.FullBattery),
    slow(_more_decisions.FixedCostInventory),
    slow(_more_decisions.PoissonInventory),
    slow(_more_decisions.TwoCapPlant),
    slow(_more_decisions.CorrelatedPut),
    slow(_more_stores.Cascade),
    slow(_more_stores.CappedBattery),
    slow(_more_stores.TwoFactorStore),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_model_reaches_its_optimum_and_an_independent_simulation_confirms_it(model):
    problem = model()
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.solver == "dynamic_programming"
    assert solution.cost == pytest.approx(problem.optimum, rel=1e-3)
    assert solution.multiplier == pytest.approx(np.ravel(getattr(problem, "multiplier", [])), rel=0.02)

    run = independent_run(problem, solution.policy, paths=1000, seed=1)
    assert run.breach < 1e-9
    assert abs(run.cost - solution.cost) <= 4 * run.cost_error + 1e-3 * abs(solution.cost)
    if len(solution.constraint):
        assert (np.abs(run.constraint - solution.constraint) <= 4 * run.constraint_error).all()


@pytest.mark.slow
def test_a_plant_over_a_year_of_hours_reaches_its_optimum():
    problem = _more_decisions.YearPlant()
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(problem.optimum, rel=1e-3)


@pytest.mark.slow
def test_a_tank_in_continuous_time_keeps_its_limits_and_says_what_its_steps_cost():
    problem = _decisions.Tank()
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(problem.optimum, rel=0.02)
    assert "halving of the steps" in solution.message
    run = independent_run(problem, solution.policy, paths=1000, seed=1, steps=solution.steps)
    assert run.breach < 1e-9
    assert abs(run.cost - solution.cost) <= 4 * run.cost_error + 0.02 * abs(solution.cost)


@pytest.mark.parametrize("seed", range(24))
def test_a_finite_process_is_solved_exactly(seed):
    problem, optimum = families.finite_process(seed)
    solution = socpkit.solve(problem, engine=("auto", "numpy")[seed % 2])
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-9)
    assert solution.cost_error <= 1e-9 * abs(optimum)


@pytest.mark.parametrize("seed", range(20))
def test_a_constrained_finite_process_is_feasible_and_says_what_a_mixture_would_save(seed):
    problem, optimum, multiplier = families.constrained_finite_process(seed)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert (solution.slack >= -1e-8 * np.abs(solution.constraint)).all()
    assert solution.multiplier == pytest.approx(multiplier, rel=1e-5, abs=1e-7 * np.abs(multiplier).max())
    saving = float(solution.message.rpartition("would save ")[2].rstrip("."))
    assert solution.cost - saving == pytest.approx(optimum, abs=1e-5 * (abs(optimum) + saving))


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *((families.stopping, seed) for seed in range(4)),
        *((families.linear_quadratic, seed) for seed in (0, 1, 3)),
        *((families.store, seed) for seed in (0, 1, 2, 101)),
        *(pytest.param(families.store, seed, marks=pytest.mark.slow) for seed in range(4, 10)),
    ],
)
def test_a_random_problem_in_awkward_units_reaches_its_optimum(family, seed):
    problem, optimum = family(seed)
    solution = socpkit.solve(problem, "dynamic_programming")
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        *((families.capped_store, seed) for seed in range(2)),
        (families.constrained_linear_quadratic, 0),
        (families.constrained_linear_quadratic, 2),
        *(pytest.param(families.capped_store, seed, marks=pytest.mark.slow) for seed in range(2, 8)),
    ],
)
def test_a_random_constrained_problem_reaches_its_optimum_and_its_multipliers(family, seed):
    problem, optimum, multiplier = family(seed)
    solution = socpkit.solve(problem, "dynamic_programming")
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-3)
    assert solution.multiplier == pytest.approx(multiplier, rel=0.02)
