"""The measures of one end of the distribution: the conditional value at risk and the quantile.

Both are weighted averages of the sorted outcomes, and both have a smooth form for solvers. `Quantile.weigh` is always
smooth. `CVaR.weigh` is exact, and solvers get `_RampedCVaR` in its place. Calling either measure gives the exact value.
"""

from typing import Any, final

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.arguments import is_real
from socpkit._core.errors import OptionError
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.measures._base import Measure, as_values
from socpkit.measures._ranks import RankWeights, half_width, quantile_slope, quantiles_of_sorted
from socpkit.measures._tuning import TUNING


def _validate_tail(_instance: Any, _field: Any, tail: Any) -> None:
    if not (is_real(tail) and 0 < tail <= 1):
        raise OptionError(f"tail must be a share between 0 and 1, such as 0.05 for the worst 5%, not {tail!r}.")


def _validate_level(_instance: Any, _field: Any, level: Any) -> None:
    if not (is_real(level) and 0 < level < 1):
        raise OptionError(
            f"level must be a share between 0 and 1, such as 0.95 for the value that 5% of the paths exceed, "
            f"not {level!r}."
        )


@final
@register("cvar")
@attrs.frozen
class CVaR(Measure):
    """The conditional value at risk, or expected shortfall: the mean of the largest outcomes.

    It looks at large outcomes whichever bound it has, so give it a loss, such as minus the wealth. Its registered name
    is ``"cvar"``.

    Parameters
    ----------
    tail : float
        The fraction of the paths to average, above 0 and at most 1. It is 0.05 for the worst 5%.

    Raises
    ------
    OptionError
        If `tail` is not such a number.

    Notes
    -----
    Only the paths in the tail count, so a solve takes more paths by default. Solvers smooth the edge of the tail.

    Examples
    --------
    >>> from socpkit.measures import CVaR
    >>> CVaR(tail=0.5)([1.0, 2.0, 3.0, 7.0])
    5.0
    """

    tail: float = attrs.field(validator=_validate_tail)

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the exact CVaR of the outcomes `(paths,)`, and its slopes, which are zero outside the tail."""
        values = as_values(values)
        return RankWeights.between(len(values), 1 - self.tail, 1).weigh(values)

    def _smoothed(self) -> Measure:
        return _RampedCVaR(self) if self.tail < 1 else self

    def _path_influence(self, values: Array) -> Array:
        return np.maximum(values - self._tail_start(values), 0) / self.tail

    def _deciding_share(self) -> float:
        return self.tail

    def _tail_start(self, values: Array) -> float:
        rank = min(int((1 - self.tail) * len(values)), len(values) - 1)
        return float(np.partition(values, rank)[rank])


@attrs.frozen
class _RampedCVaR(Measure):
    """The smooth form of the CVaR `exact`, in which a path enters the tail by degrees.

    The exact gradient jumps whenever a path enters or leaves the tail, so a solver would crawl from kink to kink.
    """

    exact: CVaR

    def weigh(self, values: Array) -> tuple[float, Array]:
        return RankWeights.for_smooth_tail(len(values), self.exact.tail).weigh(values)

    def __call__(self, values: ArrayLike) -> float:
        return self.exact(values)

    def _path_influence(self, values: Array) -> Array:
        return self.exact._path_influence(values)


@final
@register("quantile")
@attrs.frozen
class Quantile(Measure):
    """The quantile, or value at risk: the value that a given fraction of the outcomes do not exceed.

    Its registered name is ``"quantile"``.

    Parameters
    ----------
    level : float
        That fraction, strictly between 0 and 1. It is 0.95 for the value that 5% of the paths exceed.

    Raises
    ------
    OptionError
        If `level` is not such a number.

    Notes
    -----
    Only the paths near the quantile count, so a solve takes more paths by default. Solvers average the outcomes whose
    ranks are near the level, with a bias of about a seventh of the sampling error.

    Examples
    --------
    >>> from socpkit.measures import Quantile
    >>> Quantile(level=0.75)([1.0, 2.0, 3.0, 4.0, 9.0])
    4.0
    """

    level: float = attrs.field(validator=_validate_level)

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return a smooth form of the quantile of the outcomes `(paths,)`, and its slope in each.

        It averages the ranks near the level, since a gradient that came from one path would be all noise.
        """
        values = as_values(values)
        return RankWeights.for_quantile(len(values), self.level).weigh(values)

    def __call__(self, values: ArrayLike) -> float:
        return float(np.quantile(as_values(values), self.level))

    def _path_influence(self, values: Array) -> Array:
        """Return the influence function, which is a step at the quantile with a height of one over the density.

        A steep ramp takes the place of the step. Then two similar controls give similar influences on every path, and
        the difference between them has little noise.
        """
        ordered = np.sort(values)
        half = half_width(len(values), self.level) / 2
        low, high = quantiles_of_sorted(ordered, self.level + np.array([-half, half]))
        if low == high:
            return np.zeros(len(values))

        # The ramp has only this fraction of the step's variance, and is made higher to make up for it.
        variance_ratio = 1 - half / 3 / (self.level * (1 - self.level))
        height = quantile_slope(ordered, self.level) / np.sqrt(variance_ratio)
        return height / (high - low) * (values.clip(low, high) - low)

    def _deciding_share(self) -> float:
        return min(self.level, 1 - self.level, TUNING.max_quantile_share)

    def _tail_start(self, values: Array) -> float:
        return self(values)
