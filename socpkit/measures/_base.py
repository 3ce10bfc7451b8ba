"""The interface of measures, and their sums and multiples."""

import abc
import math
import numbers
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.registry import declare
from socpkit._core.types import Array

UNKNOWN_TAIL = 0.1  # the share that is assumed, where it depends on the values
_TRIAL = 4 + special.ndtri((np.arange(1000) + 0.5) / 1000)  # positive, since a measure may take logarithms
_BROAD = 0.3  # a measure that heeds more of the paths than this needs no more of them than a mean does


class Measure(abc.ABC):
    """One number from the outcomes of all the paths. Write `weigh`. Measures add and scale: `Mean() + 2 * Variance()`.

    It is a configuration: using it never changes it.
    """

    __slots__ = ()
    __array_ufunc__ = None  # so that a NumPy number scales it as a float does

    @abc.abstractmethod
    def weigh(self, values: Array) -> tuple[float, Array]:
        """From finite `values` `(paths,)`: the measure, and its derivative `(paths,)` in each of them."""

    def __call__(self, values: ArrayLike) -> float:
        """The measure of `values` `(paths,)`, as `evaluate` reports it. Override this only if `weigh` smooths."""
        return weighed(self, as_values(values))[0]

    def _smoothed(self) -> "Measure":
        """The form that a solver follows: any bias in it is well below the sampling error."""
        return self

    def _path_influence(self, values: Array) -> Array:
        """What each path's presence does to the measure, times their number, plus any constant.

        Its scatter gives the standard error. It is the integral of the derivative over the sorted values.
        """
        order = values.argsort()
        slopes, found = len(values) * weighed(self, values)[1][order], np.zeros(len(values))
        found[order[1:]] = np.cumsum((slopes[1:] + slopes[:-1]) / 2 * np.diff(values[order]))
        return found

    def _deciding_share(self) -> float:
        """Of the paths, if the measure rests on a tail of them; else 1."""
        try:
            slopes = np.abs(weighed(self, _TRIAL)[1])
        except ProblemError:
            raise
        except Exception:  # the values are our own, and it may refuse them
            return 1.0
        share = slopes.mean() ** 2 / np.square(slopes).mean() if slopes.any() else 1.0
        return max(float(share), UNKNOWN_TAIL / 10) if share < _BROAD else 1.0

    def _effective_paths(self, values: Array) -> float:
        """How many of the paths it rests on, if only their values can tell that."""
        return math.inf

    def _tail_start(self, values: Array) -> float | None:
        """The value at which its tail begins, if it has such a one."""
        return None

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in getattr(self, "__dict__", {}).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(options)})"

    def __add__(self, other: Any) -> "Measure":
        return Sum(terms(self) + terms(other)) if isinstance(other, Measure) else NotImplemented

    def __radd__(self, other: Any) -> "Measure":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as `sum` begins

    def __mul__(self, factor: Any) -> "Measure":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise OptionError(f"A measure can be scaled only by a finite number, not {factor!r}.")
        return Sum(tuple((float(factor) * own, measure) for own, measure in terms(self)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Measure":
        return self * (1 / divisor) if isinstance(divisor, numbers.Real) else NotImplemented

    def __neg__(self) -> "Measure":
        return self * -1

    def __sub__(self, other: Any) -> "Measure":
        return self + -other if isinstance(other, Measure) else NotImplemented


declare("measures", Measure)


@attrs.frozen(repr=False)
class Sum(Measure):
    parts: tuple[tuple[float, Measure], ...]

    def weigh(self, values: Array) -> tuple[float, Array]:
        total, slopes = 0.0, np.zeros(len(values := as_values(values)))
        for factor, measure in self.parts:
            value, own = weighed(measure, values)
            total, slopes = total + factor * value, slopes + factor * own
        return total, slopes

    def __call__(self, values: ArrayLike) -> float:
        return sum(factor * float(measure(as_values(values))) for factor, measure in self.parts)

    def _smoothed(self) -> Measure:
        return Sum(tuple((factor, measure._smoothed()) for factor, measure in self.parts))

    def _path_influence(self, values: Array) -> Array:
        return np.sum([factor * measure._path_influence(values) for factor, measure in self.parts], axis=0)

    def _deciding_share(self) -> float:
        return min((measure._deciding_share() for factor, measure in self.parts if factor), default=1.0)

    def _effective_paths(self, values: Array) -> float:
        return min((measure._effective_paths(values) for factor, measure in self.parts if factor), default=math.inf)

    def __repr__(self) -> str:
        written = (f"{factor:g} * " * (factor != 1) + repr(measure) for factor, measure in self.parts)
        return " + ".join(written).replace("+ -", "- ")


def terms(measure: Measure) -> tuple[tuple[float, Measure], ...]:
    return measure.parts if isinstance(measure, Sum) else ((1.0, measure),)


def _is_ours(measure: Measure) -> bool:
    return type(measure).__module__.startswith("socpkit.")


def outside_parts(measure: Measure) -> list[Measure]:
    """Its terms that a user or a plug-in wrote."""
    return [part for _, part in terms(measure) if not _is_ours(part)]


def weighs_finite(measure: Measure, values: Array) -> bool:
    return all(np.isfinite(part).all() for part in weighed(measure, values))


def as_values(values: ArrayLike) -> Array:
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or not array.size:
        raise OptionError(f"A measure takes one value for each path, (paths,), not an array of shape {array.shape}.")
    return array


def weighed(measure: Measure, values: Array) -> tuple[float, Array]:
    """`weigh`, with the form of its result checked. One from outside gets a copy, since it may sort in place."""
    ours = _is_ours(measure)
    result: Any = measure.weigh(values if ours else values.copy())
    try:
        value, slopes = result
        value, slopes = float(np.reshape(value, ())), np.array(slopes, dtype=float, copy=None if ours else True)
    except (TypeError, ValueError):
        found = f"{result!r:.60}"
    else:
        if slopes.shape == values.shape:
            return value, slopes
        found = f"a derivative of shape {slopes.shape}"
    raise ProblemError(
        f"{type(measure).__name__}.weigh returned {found} for {len(values)} paths. It must return a pair: the measure, "
        f"and its derivative in each value, shaped (paths,)."
    )
