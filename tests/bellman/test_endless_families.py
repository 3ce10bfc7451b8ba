"""Dynamic programming with no end, on seeded random problems in awkward units whose optima are exact."""

import numpy as np
import pytest

import socpkit
from benchmarks import _endless_families as families


def seeds(quick, slow):
    """Return the first seeds as quick tests, and the next as slow ones."""
    return [*range(quick), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow))]


@pytest.mark.parametrize("seed", seeds(quick=18, slow=18))
def test_a_finite_process_reaches_the_optimum_of_the_linear_programme(seed):
    problem, optimum = families.finite_process(seed)
    solution = socpkit.solve(problem, engine=("auto", "numpy")[seed % 2])
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-6)
    assert problem.exact_totals(solution.policy) == pytest.approx([optimum], rel=1e-6)


# On seed 310, two sets of states have long-run means that all but tie.
@pytest.mark.parametrize("seed", [*seeds(quick=6, slow=6), 310])
def test_a_constrained_finite_process_is_feasible_and_says_what_a_mixture_would_save(seed):
    problem, optimum, multiplier = families.constrained_finite_process(seed)
    solution = socpkit.solve(problem)
    assert solution.converged
    prices = multiplier * problem.constraint_units
    assert solution.multiplier * problem.constraint_units == pytest.approx(prices, abs=1e-6 * prices.max())

    totals = problem.exact_totals(solution.policy)
    assert [solution.cost, *solution.constraint] == pytest.approx(totals, rel=1e-6, abs=0)
    margin = 1e-8 * np.abs(totals[1:])
    assert (totals[1:] >= problem.constraint_lower - margin).all()
    assert (totals[1:] <= problem.constraint_upper + margin).all()

    saving = float(solution.message.rpartition("would save ")[2].rstrip("."))
    assert solution.cost - saving == pytest.approx(optimum, abs=1e-6 * abs(optimum) + 1e-5 * saving)  # It has 6 digits.


@pytest.mark.parametrize("seed", [0, 2, 4, 6, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 3, 9))])
def test_a_regulator_in_discrete_time_reaches_riccatis_optimum(seed):
    problem, optimum = families.discrete_regulator(seed)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=5e-3)


@pytest.mark.parametrize("seed", seeds(quick=0, slow=3))
def test_a_regulator_in_continuous_time_reaches_riccatis_optimum(seed):
    problem, optimum = families.continuous_regulator(seed)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-2)


@pytest.mark.parametrize("seed", seeds(quick=6, slow=0))
def test_a_growing_economy_consumes_brock_and_mirmans_share(seed):
    problem, optimum = families.growth(seed)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-3)
    output = problem.initial_state
    assert solution.policy(0, [[output]]).item() / output == pytest.approx(problem.consumed_share, rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 5])
def test_an_investor_holds_mertons_share_and_consumes_at_his_rate(seed):
    problem, optimum = families.merton(seed)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert solution.cost == pytest.approx(optimum, rel=1e-2)
    assert np.ravel(solution.policy(0, [[problem.initial_state]])) == pytest.approx(problem.best_controls, rel=0.05)
