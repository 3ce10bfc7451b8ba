"""What the measures make of the outputs of all the paths under one control."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.draw import weighted_outputs
from socpkit._engines.base.paths import systematic_resample
from socpkit.measures import Measure
from socpkit.measures._base import weighed
from socpkit.measures._weighted import weighted
from socpkit.problems._risk import is_mean


class Weights(NamedTuple):
    """Those of a backward pass, each for all the paths alike or for each of them."""

    totals: Array  # (r, 1 + k, paths or 1)
    sides: dict[int, Array]  # (j, paths or 1), for the path constraints where they have any, in the first set alone

    def within(self, paths: slice) -> "Weights":
        def own(weights: Array) -> Array:
            return weights if weights.shape[-1] == 1 else weights[..., paths]

        return Weights(own(self.totals), {side: own(weights) for side, weights in self.sides.items()})


@attrs.frozen(eq=False, slots=False)
class Reading:
    """The outputs are the cost, the k constraints, and then any rows of the path constraints.

    Paths that are lost count in `values` alone, which they make NaN or infinite.
    """

    raw: Array  # (outputs, paths)
    _measures: Sequence[Measure]  # for each output; or none, if all are means
    _offsets: Array | float = 0.0
    _path_weights: Array | None = None  # (paths,), where rare jumps were favoured

    @functools.cached_property
    def _sound(self) -> Array | slice:
        sound = np.isfinite(self.raw[0]) if len(self.raw) == 1 else np.isfinite(self.raw.sum(axis=0))
        return slice(None) if sound.all() or not sound.any() else sound

    @functools.cached_property
    def others(self) -> dict[int, Measure]:
        """The measures that are no means, by their outputs. None, if all the paths are lost."""
        alive = len(self._measures) and np.isfinite(self.raw[:, self._sound][:, 0]).all()
        found = {at: each for at, each in enumerate(self._measures[: len(self.raw) * bool(alive)]) if not is_mean(each)}
        if self._path_weights is None:
            return found
        return {at: weighted(measure, self._path_weights[self._sound]) for at, measure in found.items()}

    @functools.cached_property
    def _of_means(self) -> Array:
        """The outputs, in a form whose plain mean is their expectation."""
        return self.raw if self._path_weights is None else weighted_outputs(self.raw, self._path_weights)

    @functools.cached_property
    def _sound_weights(self) -> Array | float:
        """Those of the paths that are not lost, with a mean of 1."""
        if self._path_weights is None:
            return 1.0
        return self._path_weights[self._sound] / self._path_weights[self._sound].mean()

    def only(self, outputs: slice) -> "Reading":
        """Without any offsets."""
        return Reading(self.raw[outputs], self._measures[outputs], 0.0, self._path_weights)

    def sound(self, output: int) -> Array:
        return self.raw[output, self._sound]

    def likely(self, output: int) -> Array:
        """As many outcomes as `sound` gives, but all equally likely."""
        values = self.sound(output)
        if self._path_weights is None:
            return values
        order = values.argsort()
        return values[order[systematic_resample(self._path_weights[self._sound][order])]]

    @functools.cached_property
    def _weighed(self) -> dict[int, tuple[float, Array]]:
        return {at: weighed(measure, self.sound(at)) for at, measure in self.others.items()}

    @functools.cached_property
    def values(self) -> Array:
        """`(outputs,)`."""
        values = self._of_means.mean(axis=1)
        if isinstance(self._sound, slice):
            values[[*self._weighed]] = [value for value, _ in self._weighed.values()]
        return values + self._offsets

    @property
    def gains(self) -> Array:
        """`(outputs,)`: the most that each measure moves, if no path's output moves by more than 1."""
        gains = np.ones(len(self.raw))
        gains[[*self._weighed]] = [np.abs(slopes).sum() for _, slopes in self._weighed.values()]
        return gains

    @property
    def effective_paths(self) -> float:
        """The fewest on which a measure rests, of those for which only the outputs can tell."""
        return min((measure._effective_paths(self.sound(at)) for at, measure in self.others.items()), default=np.inf)

    def shares(self, exact: bool = False, among: Array | None = None) -> Array:
        """`(outputs, paths)`: numbers whose mean is the measure, and whose scatter gives its standard error.

        For a mean they are the outputs themselves. If `exact`, the measure is not smoothed. `among` picks some.
        """
        offsets = np.zeros(len(self.raw)) + self._offsets
        if among is None and not (self.others or offsets.any()):
            return self._of_means
        among = np.arange(len(self.raw)) if among is None else among
        found = self._of_means[among]
        for own, at in zip(found, among.tolist(), strict=True):
            if (measure := self.others.get(at)) is not None:
                influence = measure._path_influence(values := self.sound(at))
                value = float(measure(values.copy())) if exact else self._weighed[at][0]
                weights = self._sound_weights
                own[self._sound] = weights * (influence - (weights * influence).mean()) + value
            own += offsets[at]
        return found

    def weights(self, totals: Array, prices: Array, sides: Array) -> Weights:
        """For sums of the measures, with the factors `totals` `(r, 1 + k)` and `prices` `(sides, j)`."""
        count, j = totals.shape[1], prices.shape[1]
        priced = np.flatnonzero(prices.any(axis=1)).tolist()
        return Weights(
            totals[..., None] * self._slopes(0, count),
            {int(sides[at]): prices[at, :, None] * self._slopes(count + at * j, j) for at in priced},
        )

    def _slopes(self, first: int, count: int) -> Array:
        """`(count, paths or 1)`, times the number of paths, so that those of a mean are 1.

        They leave out the paths' own weights, which the backward pass applies to means and other measures alike.
        """
        own = [at for at in range(first, first + count) if at in self.others]
        slopes = np.ones((count, self.raw.shape[1] if own else 1))
        for at in own:
            slopes[at - first] = 0
            found = self._weighed[at][1]
            slopes[at - first, self._sound] = len(found) * found / self._sound_weights
        return slopes
