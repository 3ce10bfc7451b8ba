"""Dynamic programming with no end, on default options, against optima and policies that were found without socpkit."""

import functools

import numpy as np
import pytest

import socpkit
from benchmarks import _endless, _endless_on_grids, _large_processes

MODELS = (*_endless.MODELS, *_endless_on_grids.MODELS)
SLOW = (_endless.Retirement, _endless.DailyTracking, _endless_on_grids.FlooredHydro)


def marked(models, slow):
    return [pytest.param(model, marks=pytest.mark.slow) if model in slow else model for model in models]


@functools.cache
def solved(model):
    return socpkit.solve(model())


def controls(model, states, t=0):
    return solved(model).policy(t, np.reshape(states, (len(states), -1)).astype(float))


@pytest.mark.parametrize("model", marked(MODELS, SLOW))
def test_a_model_reaches_its_optimum(model):
    solution = solved(model)
    assert solution.converged
    assert solution.solver == "dynamic_programming"
    assert solution.cost == pytest.approx(model.optimum, rel=1e-2 if issubclass(model, socpkit.Problem) else 1e-3)
    assert solution.multiplier == pytest.approx(np.ravel(getattr(model, "multiplier", [])), rel=0.02)
    assert (solution.slack >= -1e-3 * np.abs(solution.constraint)).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [model for model in MODELS if hasattr(model, "reference")])
def test_a_stated_optimum_is_that_of_its_reference(model):
    cost, *multiplier = np.ravel(model().reference())
    assert model.optimum == pytest.approx(cost, rel=5e-5)
    assert np.ravel(getattr(model, "multiplier", [])) == pytest.approx(multiplier, rel=2e-3)


def test_an_inventory_orders_up_to_40_from_6_or_less():
    stock = np.arange(-40, 81)
    assert controls(_endless.Inventory, stock)[:, 0].tolist() == np.where(stock <= 6, 40 - stock, 0).tolist()


def test_a_growing_economy_consumes_a_constant_share_and_has_a_logarithmic_value():
    output = np.geomspace(0.3, 1.5, 9)
    share = _endless.Growth.consumed_share
    assert controls(_endless.Growth, output)[:, 0] / output == pytest.approx(share, rel=1e-3)
    value = solved(_endless.Growth).value(0, output[:, None])
    assert value == pytest.approx(_endless.Growth.optimum - np.log(output) / share, rel=1e-3)


@pytest.mark.slow
def test_an_investor_keeps_mertons_share_and_rate_at_any_wealth():
    chosen = controls(_endless.Retirement, np.geomspace(0.1, 10, 9))
    assert chosen == pytest.approx(np.tile(_endless.Retirement.best_controls, (9, 1)), rel=0.02)


@pytest.mark.parametrize("model", [_endless.JobSearch, _endless.JobSearchWithSeparation])
def test_a_worker_accepts_just_the_offers_above_the_reservation_wage(model):
    ratios = np.array([0.2, 0.5, 0.9, 0.995, 1.005, 1.1, 2.0])
    assert controls(model, model.reservation_wage * ratios)[:, 0].tolist() == (ratios > 1).tolist()


def test_a_fishery_leaves_a_constant_escapement():
    stock = np.linspace(20, 80, 13)
    left = stock - controls(_endless.Harvest, stock)[:, 0]
    assert left == pytest.approx(np.minimum(stock, _endless.Harvest.escapement), rel=0.01)


def test_a_poor_household_consumes_all_its_cash_and_a_rich_one_saves():
    cash = np.array([0.3, 0.5, 0.7, 2.0, 4.0])
    consumed = controls(_endless_on_grids.Saving, cash)[:, 0]
    assert consumed[:3] == pytest.approx(cash[:3])
    assert (consumed[3:] < 0.7 * cash[3:]).all()


def test_a_seasonal_policy_repeats_with_its_period():
    states = [[level, 0.0] for level in (1.5, 2.0, 2.5)]
    for t, trade in ((3, -1.5), (9, 1.5)):  # the dearest stage and the cheapest
        for periods in (0, 1, 1000):
            assert controls(_endless_on_grids.SeasonalStore, states, t + 12 * periods) == pytest.approx(trade)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "factor"), [(_large_processes.RandomSuccessors, None), (_large_processes.LongQueue, 0.9999)]
)
def test_a_process_of_100_000_states_satisfies_bellmans_equation(model, factor):
    problem = model(factor)
    solution = socpkit.solve(problem)
    assert solution.converged
    assert problem.error_bound(solution) < 1e-6
