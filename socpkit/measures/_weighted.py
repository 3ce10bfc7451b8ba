"""Measures of paths that are not equally likely.

The engines draw rare jumps more often than they occur, and give each path a weight to make up for it. That is
importance sampling. `Measure.weigh` takes no weights, so this module has a weighted form of the mean, the variance, the
entropic risk and the CVaR. `weighted` makes the form for any sum of those. Under any other measure, the engines do not
oversample.

The influence functions here are not yet multiplied by the paths' weights. The caller does that.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.measures._base import Measure, Sum, as_values, terms
from socpkit.measures._moments import Entropic, Mean, Variance
from socpkit.measures._ranks import RankWeights
from socpkit.measures._tails import CVaR, _RampedCVaR


@attrs.frozen(eq=False, repr=False)
class _WeightedMeasure(Measure):
    """The measure `plain`, for paths with the `probabilities` `(paths,)`, which add up to 1."""

    plain: Measure
    probabilities: Array

    def __repr__(self) -> str:
        return repr(self.plain)


class _WeightedMean(_WeightedMeasure):
    """The mean of weighted paths."""

    def weigh(self, values: Array) -> tuple[float, Array]:
        return float(self.probabilities @ values), self.probabilities

    def _path_influence(self, values: Array) -> Array:
        return values


class _WeightedVariance(_WeightedMeasure):
    """The variance of weighted paths."""

    def weigh(self, values: Array) -> tuple[float, Array]:
        deviations = values - values[0]  # With this shift, equal outcomes give exactly zero.
        deviations -= self.probabilities @ deviations
        return float(self.probabilities @ deviations**2), 2 * self.probabilities * deviations

    def _path_influence(self, values: Array) -> Array:
        return np.square(values - self.probabilities @ values)


class _WeightedEntropic(_WeightedMeasure):
    """The entropic risk of weighted paths."""

    plain: Entropic

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the risk and its slopes, which are the probabilities after exponential tilting."""
        aversion = self.plain.aversion
        extreme = values.max() if aversion > 0 else values.min()  # Taking this out prevents overflow.
        exponents = aversion * (values - extreme)
        tilted = self.probabilities * np.exp(exponents)
        total = tilted.sum()
        # A total near 1 has lost the digits that a slight aversion needs. But log1p would lose those of one near 0.
        log_total = np.log1p(self.probabilities @ np.expm1(exponents)) if total > 0.5 else np.log(total)
        return float(extreme + log_total / aversion), tilted / total

    def _path_influence(self, values: Array) -> Array:
        value, _ = self.weigh(values)
        return np.expm1(self.plain.aversion * (values - value)) / self.plain.aversion

    def _effective_paths(self, values: Array) -> float:
        if np.ptp(values) == 0:
            return np.inf
        _, slopes = self.weigh(values)
        return float(1 / (slopes @ slopes))  # This is Kish's effective sample size.


class _WeightedCVaR(_WeightedMeasure):
    """The CVaR of weighted paths, in its exact or its smooth form."""

    plain: CVaR | _RampedCVaR

    @property
    def _tail(self) -> float:
        return self.plain.tail if isinstance(self.plain, CVaR) else self.plain.exact.tail

    def weigh(self, values: Array) -> tuple[float, Array]:
        if isinstance(self.plain, CVaR):
            return self._spectral_risk(values, levels=np.array([1 - self._tail, 1]), cumulative=np.array([0, 1]))
        weights = RankWeights.for_smooth_tail(len(values), self._tail)
        levels = (weights.first + np.arange(len(weights.cumulative))) / len(values)
        return self._spectral_risk(values, levels, weights.cumulative)

    def __call__(self, values: ArrayLike) -> float:
        exact = _WeightedCVaR(CVaR(self._tail), self.probabilities)
        value, _ = exact.weigh(as_values(values))
        return value

    def _spectral_risk(self, values: Array, levels: Array, cumulative: Array) -> tuple[float, Array]:
        """Return ∫ quantile(p) dG(p) and its slopes. G is linear between the points (`levels`, `cumulative`).

        Equal outcomes share their weight in proportion to their probabilities.
        """
        distinct, group_of_path = np.unique(values, return_inverse=True)
        group_probabilities = np.bincount(group_of_path, self.probabilities)

        # Count from the top. From the bottom, a rare loss's tiny probability would vanish in a sum near 1.
        probability_above = np.concatenate([[0], group_probabilities[::-1].cumsum()])
        weight_above = np.interp(probability_above, 1 - levels[::-1], 1 - cumulative[::-1])
        group_weights = np.diff(weight_above)[::-1]

        slopes = (group_weights / group_probabilities)[group_of_path] * self.probabilities
        return float(group_weights @ distinct), slopes

    def _path_influence(self, values: Array) -> Array:
        order = values.argsort()
        levels = self.probabilities[order].cumsum()
        rank = min(int(levels.searchsorted(1 - self._tail)), len(values) - 1)
        tail_start = values[order[rank]]
        return np.maximum(values - tail_start, 0) / self._tail


_WEIGHTED_FORMS: dict[type, type[_WeightedMeasure]] = {
    Mean: _WeightedMean,
    Variance: _WeightedVariance,
    Entropic: _WeightedEntropic,
    CVaR: _WeightedCVaR,
    _RampedCVaR: _WeightedCVaR,
}


def takes_weights(measure: Measure) -> bool:
    """Return whether every term of the measure has a weighted form."""
    return all(type(part) in _WEIGHTED_FORMS for _, part in terms(measure))


def weighted(measure: Measure, weights: Array) -> Measure:
    """Return the measure for paths with the positive `weights` `(paths,)`, which need not add up to 1."""
    probabilities = weights / weights.sum()
    return Sum(tuple((factor, _WEIGHTED_FORMS[type(part)](part, probabilities)) for factor, part in terms(measure)))
