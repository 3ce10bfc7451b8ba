"""`ActiveSubspace` finds the few numbers that a target depends on."""

import numpy as np
import pytest

from socpkit.regressors import ActiveSubspace, Polynomial

UNITS = 10.0 ** np.arange(-6, 6, 1.5)
TARGETS = {
    "sum": lambda prices: np.maximum(prices @ np.linspace(0.5, 1.5, 8) - 8, 0),
    "product": lambda prices: np.maximum(np.exp(np.log(prices).mean(axis=1)) - 1, 0),
    "greatest": lambda prices: np.maximum(prices.max(axis=1) - 1.3, 0),
    "greatest two": lambda prices: np.diff(np.sort(prices, axis=1)[:, -2:])[:, 0],
}


def unexplained(estimator, target, units):
    prices, fresh = np.random.default_rng(0).lognormal(0, 0.25, (2, 8000, 8))
    fit = estimator.fit(units * prices, target(prices)[:, None])
    return np.std(fit(units * fresh)[:, 0] - target(fresh)) / np.std(target(fresh))


@pytest.mark.parametrize("units", [1.0, UNITS], ids=["one unit", "mixed units"])
@pytest.mark.parametrize("name", TARGETS)
def test_a_payoff_on_eight_prices_is_fitted_far_better_than_by_a_polynomial(name, units):
    error = unexplained(ActiveSubspace(), TARGETS[name], units)
    assert error < 0.05
    assert error < unexplained(Polynomial(), TARGETS[name], units) / 3


def test_the_greatest_of_thirty_states_is_found():
    states = np.random.default_rng(0).normal(size=(4000, 30))
    targets = states.max(axis=1, keepdims=True)
    assert np.std(ActiveSubspace().fit(states, targets)(states) - targets) < 0.03 * targets.std()


def test_constant_and_repeated_states_and_constant_targets_do_no_harm():
    x = np.random.default_rng(0).normal(size=2000)
    states = np.column_stack([x, np.full_like(x, 7.0), 2 * x])
    fit = ActiveSubspace().fit(states, np.column_stack([np.tanh(x), np.full_like(x, 3.0)]))
    assert fit(np.array([[0.5, 7.0, 1.0]]))[0] == pytest.approx([np.tanh(0.5), 3], abs=1e-3)
