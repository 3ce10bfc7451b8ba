"""Measures of paths that are not equally likely, as they are not when rare jumps are oversampled.

`Measure.weigh` takes no weights, so only these built-in measures and their sums have a weighted form.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.types import Array
from socpkit.measures._base import Measure, Sum, as_values, terms
from socpkit.measures._moments import Entropic, Mean, Variance
from socpkit.measures._ranks import Window
from socpkit.measures._tails import CVaR, _RampedCVaR


@attrs.frozen(eq=False, repr=False)
class _Weighted(Measure):
    plain: Measure
    probabilities: Array  # (paths,), which add up to 1

    def __repr__(self) -> str:
        return repr(self.plain)


class _WeightedMean(_Weighted):
    def weigh(self, values: Array) -> tuple[float, Array]:
        return float(self.probabilities @ values), self.probabilities

    def _path_influence(self, values: Array) -> Array:
        return values


class _WeightedVariance(_Weighted):
    def weigh(self, values: Array) -> tuple[float, Array]:
        gaps = values - values[0]  # so that equal values give exactly zero
        gaps -= self.probabilities @ gaps
        return float(self.probabilities @ gaps**2), 2 * self.probabilities * gaps

    def _path_influence(self, values: Array) -> Array:
        return np.square(values - self.probabilities @ values)


class _WeightedEntropic(_Weighted):
    plain: Entropic

    def weigh(self, values: Array) -> tuple[float, Array]:
        aversion = self.plain.aversion
        worst = values.max() if aversion > 0 else values.min()
        exponents = aversion * (values - worst)
        tilted = self.probabilities * np.exp(exponents)
        total = tilted.sum()
        # Near 1, the total has lost the digits that a slight aversion needs.
        logarithm = np.log1p(self.probabilities @ np.expm1(exponents)) if total > 0.5 else np.log(total)
        return float(worst + logarithm / aversion), tilted / total

    def _path_influence(self, values: Array) -> Array:
        return np.expm1(self.plain.aversion * (values - self.weigh(values)[0])) / self.plain.aversion

    def _effective_paths(self, values: Array) -> float:
        slopes = self.weigh(values)[1]
        return float(1 / (slopes @ slopes)) if np.ptp(values) else np.inf


class _WeightedCVaR(_Weighted):
    plain: CVaR | _RampedCVaR

    @property
    def _tail(self) -> float:
        return self.plain.tail if isinstance(self.plain, CVaR) else self.plain.exact.tail

    def weigh(self, values: Array) -> tuple[float, Array]:
        if isinstance(self.plain, CVaR):
            return self._spectral(values, np.array([1 - self._tail, 1]), np.array([0, 1]))
        window = Window.ramped(len(values), self._tail)
        levels = (window.first + np.arange(len(window.sums))) / len(values)
        return self._spectral(values, levels, window.sums)

    def __call__(self, values: ArrayLike) -> float:
        return _WeightedCVaR(CVaR(self._tail), self.probabilities).weigh(as_values(values))[0]

    def _spectral(self, values: Array, levels: Array, sums: Array) -> tuple[float, Array]:
        """∫ quantile(p) dG(p), where G is linear between the points (`levels`, `sums`).

        Equal values share their weight in proportion to their probabilities.
        """
        distinct, group = np.unique(values, return_inverse=True)
        probabilities = np.bincount(group, self.probabilities)
        # Counted from the top, where a rare loss's tiny chance is not lost in the rounding of a sum near 1.
        above = np.r_[0, probabilities[::-1].cumsum()]
        weights = np.diff(np.interp(above, 1 - levels[::-1], 1 - sums[::-1]))[::-1]
        return float(weights @ distinct), (weights / probabilities)[group] * self.probabilities

    def _path_influence(self, values: Array) -> Array:
        order = values.argsort()
        rank = min(int(self.probabilities[order].cumsum().searchsorted(1 - self._tail)), len(values) - 1)
        return np.maximum(values - values[order[rank]], 0) / self._tail


_FORMS: dict[type, type[_Weighted]] = {
    Mean: _WeightedMean,
    Variance: _WeightedVariance,
    Entropic: _WeightedEntropic,
    CVaR: _WeightedCVaR,
    _RampedCVaR: _WeightedCVaR,
}


def takes_weights(measure: Measure) -> bool:
    return all(type(part) in _FORMS for _, part in terms(measure))


def weighted(measure: Measure, weights: Array) -> Measure:
    """The measure for paths with those relative and positive `weights` `(paths,)`."""
    probabilities = weights / weights.sum()
    return Sum(tuple((factor, _FORMS[type(part)](part, probabilities)) for factor, part in terms(measure)))
