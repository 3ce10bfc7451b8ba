"""Stocks with no limit on the order, where nothing in the model says how wide the grid must be."""

import math

import numpy as np
import pytest
from scipy import stats

import socpkit
from socpkit import Interval
from tests.bellman.endless_models import endless


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e5])
def test_steady_demand_gets_the_economic_order_quantity(unit):
    """Harris's formula gives an order of 500. It lasts 50 stages, with a mean stock of 245 left after each."""
    problem = endless(
        lambda y, u, w: y + u - 10 * unit,
        lambda y, u, w: 500 * (u > 0) + 0.04 * ((y + u) / unit - 10),
        initial_state=0.0,
        state_space=Interval(lower=0),
        control_lower=0.0,
    )
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(500 / 50 + 0.04 * 245, rel=1e-3)
    assert solution.policy(0, [0])[0, 0] == pytest.approx(500 * unit, rel=0.05)


def exponential_stock(fixed, holding, shortage, mean, lost):
    def stage_cost(y, u, w):
        return fixed * (u > 0) + holding * np.maximum(y + u - w, 0) + shortage * np.maximum(w - y - u, 0)

    return endless(
        lambda y, u, w: np.maximum(y + u - w, 0) if lost else y + u - w,
        stage_cost,
        initial_state=0.0,
        state_space=Interval(lower=0) if lost else None,
        control_lower=0.0,
        shock=stats.expon(scale=mean),
    )


@pytest.mark.parametrize("lost", [False, True], ids=["backlog", "lost sales"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
def test_exponential_demand_gets_the_known_s_s_policy(seed, lost):
    """By the renewal theorem, S - s is the economic order quantity, and the mean cost is the holding cost of S."""
    rng = np.random.default_rng(seed)
    mean = 10 ** rng.uniform(-2, 4)
    holding = 10 ** rng.uniform(-2, 2)
    stages_per_order = rng.uniform(3, 40)
    shortage = holding * stages_per_order * rng.uniform(3, 10)
    fixed = holding * mean * stages_per_order**2 / 2
    reorder_point = mean * math.log((1 + shortage / holding) / (1 + stages_per_order))
    level = reorder_point + stages_per_order * mean

    solution = socpkit.solve(exponential_stock(fixed, holding, shortage, mean, lost))
    assert solution.cost == pytest.approx(holding * level, rel=2e-3)
    assert solution.policy(0, [0])[0, 0] == pytest.approx(level, rel=0.05)


def test_one_order_may_provide_for_a_whole_finite_horizon():
    """A second order never pays. The demand up to each stage has a gamma distribution."""
    stages = np.arange(1, 31)
    levels = np.arange(200.0, 500.0)[:, None]
    stocks = levels * stats.gamma(stages, scale=10).cdf(levels)
    stocks -= 10 * stages * stats.gamma(stages + 1, scale=10).cdf(levels)
    shortages = stocks[:, -1] + 300 - levels[:, 0]
    optimum = 500 + (0.02 * stocks.sum(axis=1) + 3 * shortages).min()

    problem = exponential_stock(fixed=500, holding=0.02, shortage=3, mean=10, lost=True)
    problem.horizon = 30
    assert socpkit.solve(problem).cost == pytest.approx(optimum, rel=2e-3)


def mean_backlog(y, u, w):
    """After exponential demand with a mean of 25."""
    return 25 * np.exp(-np.maximum(y + u, 0) / 25) + np.maximum(-y - u, 0)


def test_a_service_level_is_met_though_never_ordering_costs_nothing():
    """The best level S has a mean backlog of 2, so exp(S / 25) = 12.5."""
    problem = endless(
        lambda y, u, w: y + u - w,
        lambda y, u, w: y + u - 25 + mean_backlog(y, u, w),
        stage_constraint=mean_backlog,
        constraint_upper=2.0,
        initial_state=0.0,
        control_lower=0.0,
        shock=stats.expon(scale=25),
    )
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(25 * math.log(12.5) - 23, rel=1e-3)
    assert solution.multiplier[0] == pytest.approx(11.5, rel=0.01)


def test_capital_is_built_up_far_beyond_the_first_grid():
    """A level y, kept for ever, returns 190 sqrt(y). It costs y at once, and 1.9 y in upkeep."""
    level = (95 / 2.9) ** 2
    problem = endless(
        lambda y, u, w: 0.9 * y + u,
        lambda y, u, w: u - 9.5 * np.sqrt(np.abs(0.9 * y + u)),
        initial_state=1.0,
        control_lower=0.0,
        discount=socpkit.Discount(factor=0.95),
    )
    solution = socpkit.solve(problem)
    assert solution.cost == pytest.approx(2.9 * level - 0.9 - 190 * math.sqrt(level), rel=1e-3)
    assert solution.policy(0, [1])[0, 0] == pytest.approx(level - 0.9, rel=0.02)


def test_a_stock_that_always_pays_more_than_it_costs_has_no_finite_total():
    problem = endless(
        lambda y, u, w: 0.9 * y + u,
        lambda y, u, w: u - 0.5 * y,
        initial_state=1.0,
        control_lower=0.0,
        discount=socpkit.Discount(factor=0.95),
    )
    with pytest.raises(socpkit.NumericalError, match="no finite total"):
        socpkit.solve(problem)
