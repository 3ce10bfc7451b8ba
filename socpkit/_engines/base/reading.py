"""What the measures make of the outputs of all the paths under one control."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.measures import Measure
from socpkit.measures._base import weighed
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

    @functools.cached_property
    def _sound(self) -> Array | slice:
        sound = np.isfinite(self.raw[0]) if len(self.raw) == 1 else np.isfinite(self.raw.sum(axis=0))
        return slice(None) if sound.all() or not sound.any() else sound

    @functools.cached_property
    def others(self) -> dict[int, Measure]:
        """The measures that are no means, by their outputs. None, if all the paths are lost."""
        alive = len(self._measures) and np.isfinite(self.raw[:, self._sound][:, 0]).all()
        return {at: each for at, each in enumerate(self._measures[: len(self.raw) * bool(alive)]) if not is_mean(each)}

    def only(self, outputs: slice) -> "Reading":
        """Without any offsets."""
        return Reading(self.raw[outputs], self._measures[outputs])

    def sound(self, output: int) -> Array:
        return self.raw[output, self._sound]

    @functools.cached_property
    def _weighed(self) -> dict[int, tuple[float, Array]]:
        return {at: weighed(measure, self.sound(at)) for at, measure in self.others.items()}

    @functools.cached_property
    def values(self) -> Array:
        """`(outputs,)`."""
        values = self.raw.mean(axis=1)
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
            return self.raw
        among = np.arange(len(self.raw)) if among is None else among
        found = self.raw[among]
        for own, at in zip(found, among.tolist(), strict=True):
            if (measure := self.others.get(at)) is not None:
                influence = measure._path_influence(values := self.sound(at))
                value = float(measure(values.copy())) if exact else self._weighed[at][0]
                own[self._sound] = influence + (value - influence.mean())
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
        """`(count, paths or 1)`, times the number of paths, so that those of a mean are 1."""
        own = [at for at in range(first, first + count) if at in self.others]
        slopes = np.ones((count, self.raw.shape[1] if own else 1))
        for at in own:
            slopes[at - first] = 0
            slopes[at - first, self._sound] = len(found := self._weighed[at][1]) * found
        return slopes
