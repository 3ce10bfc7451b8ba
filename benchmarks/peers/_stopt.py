"""Longstaff and Schwartz's method on StOpt's regressors, for the call on the best of five assets.

Only the paths that are in the money are regressed on. A variant may give the regressor the prices in sorted order,
which is the usual hint for this payoff.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from pystopt import regression

_ASSETS = 5
_DATES = 9
_STEP = 1 / 3
_DISCOUNT = math.exp(-0.05 * _STEP)


class Variant(NamedTuple):
    basis: str  # "local linear" or "Hermite"
    size: int  # the cells along each price, or the degree
    is_sorted: bool
    paths: int

    def regressor(self, prices: Any) -> Any:
        if self.basis == "Hermite":
            return regression.GlobalHermiteRegression(False, self.inputs(prices), self.size)
        return regression.LocalLinearRegression(
            False, self.inputs(prices), np.full(_ASSETS, self.size, np.int32), False
        )

    def inputs(self, prices: Any) -> Any:
        return (np.sort(prices, axis=1) if self.is_sorted else prices).T


class ExerciseRule:
    """The fitted policy, as a function of `(t, prices)`."""

    def __init__(self, variant: Variant) -> None:
        self._variant = variant
        self._fits = {}
        rng = np.random.default_rng(0)
        returns = rng.normal((0.05 - 0.1 - 0.02) * _STEP, 0.2 * math.sqrt(_STEP), (_DATES, variant.paths, _ASSETS))
        prices = 100 * np.exp(returns.cumsum(axis=0))
        cash = _payoffs(prices[-1])
        for date in reversed(range(1, _DATES)):
            cash *= _DISCOUNT
            payoffs = _payoffs(prices[date - 1])
            rows = np.flatnonzero(payoffs > 0)
            regressor = variant.regressor(prices[date - 1, rows])
            coefficients = regressor.getCoordBasisFunction(cash[rows])
            self._fits[date] = (regressor, coefficients)
            exercised = rows[payoffs[rows] > regressor.reconstruction(coefficients)]
            cash[exercised] = payoffs[exercised]

    def __call__(self, t: int, prices: Any) -> Any:
        if t == 0:
            return np.zeros(len(prices))
        regressor, coefficients = self._fits[t]
        payoffs = _payoffs(prices)
        return (payoffs > 0) & (payoffs > regressor.getValues(self._variant.inputs(prices), coefficients))


def _payoffs(prices: Any) -> Any:
    return np.maximum(prices.max(axis=1) - 100, 0)
