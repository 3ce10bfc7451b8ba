"""The outputs of all the paths under one control, and what the problem's measures make of them.

Each path has one *output* for the cost, one for each of the k constraints on totals, and one for each row of the path
constraint. Each output has a measure, which is the mean unless the user chose a measure of risk such as CVaR. A mean
can be summed block by block, but other measures need all the paths at once. So `SampledProblem` gathers the outputs in
an `Outcomes`, which gives

- the measures' `values`;
- `contributions`, one number for each path, from which standard errors are computed;
- `backward_weights`, the slope of each measure in each path's output, from which a backward pass starts.

Solvers need gradients, so a measure that has kinks or steps in the outputs is replaced by a *smoothed* version of it.
The path constraint has j columns, imposed at the *sides* of the steps: 2 i is the start of step i, and 2 i + 1 its end.

A path on which the model failed is *lost*. It makes the values NaN or infinite, and is left out of everything else.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.noise.block import reweighted
from socpkit._engines.sampled.path_grid import PathGrid
from socpkit._engines.sampled.paths import systematic_resample
from socpkit._engines.transitions.base import PathWeights
from socpkit.measures import Measure
from socpkit.measures._base import checked_weigh
from socpkit.measures._weighted import weighted
from socpkit.problems._risk import is_mean


class _Measured(NamedTuple):
    """A measure's smoothed value, and its slope in the output of each path that is not lost."""

    value: float
    slopes: Array


@attrs.frozen(eq=False, slots=False)
class Outcomes:
    """The outputs of all the paths, with their measures."""

    outputs: Array  # (outputs, paths)
    _measures: Sequence[Measure]  # one for each output, or none if all are means
    _offsets: Array | float = 0.0  # added to the measures, to correct their sampling error on these paths
    _path_weights: Array | None = None  # (paths,), where rare jumps were oversampled

    @functools.cached_property
    def risk_measures(self) -> dict[int, Measure]:
        """The measures other than the mean, by the index of their output. It is empty if all paths are lost."""
        if len(self._measures) == 0:
            return {}
        first_kept_path = self.outputs[:, self._kept][:, 0]
        if not np.isfinite(first_kept_path).all():  # lost paths are kept only when all are lost
            return {}
        own_measures = self._measures[: len(self.outputs)]
        measures = {output: measure for output, measure in enumerate(own_measures) if not is_mean(measure)}
        if self._path_weights is None:
            return measures
        weights = self._path_weights[self._kept]
        return {output: weighted(measure, weights) for output, measure in measures.items()}

    @functools.cached_property
    def values(self) -> Array:
        """The smoothed measure of each output, `(outputs,)`."""
        values = self._reweighted.mean(axis=1)
        if isinstance(self._kept, slice):  # otherwise a lost path must show in the values
            for output, measured in self._measured.items():
                values[output] = measured.value
        return values + self._offsets

    @property
    def gains(self) -> Array:
        """The most that each measure moves if no path's output moves by more than 1, `(outputs,)`."""
        gains = np.ones(len(self.outputs))
        for output, measured in self._measured.items():
            gains[output] = np.abs(measured.slopes).sum()
        return gains

    @property
    def effective_paths(self) -> float:
        """The effective sample size of the measure that has the least. The entropic one may rest on a few paths."""
        counts = (measure._effective_paths(self.finite(output)) for output, measure in self.risk_measures.items())
        return min(counts, default=np.inf)

    def select(self, outputs: slice) -> "Outcomes":
        """Return some of the outputs, without any offsets."""
        return Outcomes(self.outputs[outputs], self._measures[outputs], 0.0, self._path_weights)

    def finite(self, output: int) -> Array:
        """Return one output on the paths that are not lost."""
        return self.outputs[output, self._kept]

    def equally_likely(self, output: int) -> Array:
        """Return as many values as `finite` does, resampled by the paths' weights."""
        values = self.finite(output)
        if self._path_weights is None:
            return values
        order = values.argsort()
        sorted_weights = self._path_weights[self._kept][order]
        return values[order[systematic_resample(sorted_weights)]]

    def contributions(self, exact: bool = False, among: Array | None = None) -> Array:
        """Return numbers `(outputs, paths)` whose mean is the measure, and whose scatter gives its standard error.

        For a mean they are the outputs themselves. For another measure they are its influence function, shifted to
        its value. If `exact`, that value is not smoothed. `among` picks some of the outputs by index.
        """
        offsets = np.zeros(len(self.outputs)) + self._offsets
        if among is None:
            if not self.risk_measures and not offsets.any():
                return self._reweighted
            among = np.arange(len(self.outputs))
        contributions = self._reweighted[among]
        for row, output in zip(contributions, among.tolist(), strict=True):
            if output in self.risk_measures:
                row[self._kept] = self._shifted_influence(output, exact)
            row += offsets[output]
        return contributions

    def backward_weights(self, total_factors: Array, row_factors: Array, grid: PathGrid) -> PathWeights:
        """Return the weights for the gradients of r sums of the measures.

        `total_factors` `(r, 1 + k)` multiply the cost and the constraints on totals. `row_factors` `(rows,)` multiply
        the rows of the path constraint, in the first sum only.
        """
        total_count = total_factors.shape[1]
        total_weights = total_factors[..., None] * self._slopes(0, total_count)
        if not row_factors.any():
            return PathWeights(total_weights, {})

        row_weights = grid.by_side(row_factors[:, None] * self._slopes(total_count, len(grid)))
        by_end = {}
        for end in (0, 1):
            is_own = grid.sides % 2 == end
            if grid.by_side(row_factors)[is_own].any():
                by_end[end] = np.zeros((grid.steps, *row_weights.shape[1:]))
                by_end[end][grid.sides[is_own] // 2] = row_weights[is_own]
        return PathWeights(total_weights, by_end)

    @functools.cached_property
    def _kept(self) -> Array | slice:
        """An index of the paths that are not lost. It is a slice over all of them if none is lost, or if all are."""
        summed = self.outputs[0] if len(self.outputs) == 1 else self.outputs.sum(axis=0)
        finite = np.isfinite(summed)
        return slice(None) if finite.all() or not finite.any() else finite

    @functools.cached_property
    def _kept_weights(self) -> Array | float:
        """The weights of the paths that are not lost, scaled to a mean of 1."""
        if self._path_weights is None:
            return 1.0
        weights = self._path_weights[self._kept]
        return weights / weights.mean()

    @functools.cached_property
    def _reweighted(self) -> Array:
        """The outputs, in a form whose plain mean is their expectation."""
        return reweighted(self.outputs, self._path_weights)

    @functools.cached_property
    def _measured(self) -> dict[int, _Measured]:
        measures = self.risk_measures.items()
        return {output: _Measured(*checked_weigh(measure, self.finite(output))) for output, measure in measures}

    def _shifted_influence(self, output: int, exact: bool) -> Array:
        """Return a measure's influence function on the paths that are not lost, with the measure as its mean."""
        measure = self.risk_measures[output]
        values = self.finite(output)
        influence = measure._path_influence(values)
        value = float(measure(values.copy())) if exact else self._measured[output].value
        weights = self._kept_weights
        return weights * (influence - (weights * influence).mean()) + value

    def _slopes(self, first: int, count: int) -> Array:
        """Return the slopes `(count, paths or 1)` of consecutive measures in each path's output, times the paths.

        So those of a mean are 1. They leave out the paths' own weights, which the backward pass applies.
        """
        risky = [output for output in range(first, first + count) if output in self.risk_measures]
        slopes = np.ones((count, self.outputs.shape[1] if risky else 1))
        for output in risky:
            own_slopes = self._measured[output].slopes
            slopes[output - first] = 0
            slopes[output - first, self._kept] = len(own_slopes) * own_slopes / self._kept_weights
        return slopes
