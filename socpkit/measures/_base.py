"""The interface of measures of risk, and their sums and multiples.

A measure maps the outcomes x `(paths,)` to a number ρ(x). Its one required method, `weigh`, returns ρ and the gradient
∂ρ/∂x. The engines run all the paths forward, call `weigh`, and use the gradient as each path's weight in the backward
pass. They call it through `checked_weigh`, which guards against a user's mistakes.

The private methods of `Measure` tell the rest of socpkit how to smooth a measure, how to find its standard error, and
how many paths it needs. Their defaults rest on `weigh` alone, and the built-in measures override them with formulas.
"""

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
from socpkit.measures._tuning import TUNING

# Evenly spread normal outcomes, on which to try a user's measure. They are positive, since it may take logarithms.
_NORMAL_OUTCOMES = 4 + special.ndtri((np.arange(1000) + 0.5) / 1000)

WEIGH_ADVICE = "It must return a pair: the measure, and its derivative in each value, shaped (paths,)."


class Measure(abc.ABC):
    """A measure of risk: one number from the outcomes of all the paths. Subclass it and write `weigh`.

    Calling a measure on an array gives its value. Measures can be added, subtracted, and multiplied or divided by
    numbers, as in ``Mean() + 2 * Variance()``. A measure is a configuration, so using it must never change it.

    See Also
    --------
    socpkit.testing.check_measure : Test a measure for common mistakes.

    Notes
    -----
    A solve compares the derivative of your measure with finite differences, and raises a `ProblemError` if it is
    wrong. If `weigh` smooths the measure, also override ``__call__(values)`` to return the true value, which
    `socpkit.evaluate` and `socpkit.assess` then report.

    Examples
    --------
    This measure is the root mean square of the excess over the mean.

    >>> import numpy as np
    >>> from socpkit.measures import Mean, Measure
    >>> class Upside(Measure):
    ...     def weigh(self, values):
    ...         excess = np.maximum(values - values.mean(), 0)
    ...         spread = np.sqrt(np.mean(excess**2))
    ...         slopes = (excess - excess.mean()) / len(values)
    ...         return spread, slopes / spread if spread > 0 else slopes
    >>> careful = Mean() + 2 * Upside()
    >>> careful
    Mean() + 2 * Upside()
    >>> careful([0.0, 0.0, 0.0, 4.0])
    4.0
    """

    __slots__ = ()
    __array_ufunc__ = None  # This makes a NumPy number defer to `__rmul__`, as a float does.

    @abc.abstractmethod
    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the measure of the outcomes, and its derivative in each of them.

        It must also work on a single path, and when all outcomes are equal, as they are at a fixed start.

        Parameters
        ----------
        values : ndarray of shape (paths,)
            The outcome on each path. They are finite and equally likely.

        Returns
        -------
        value : float
            The measure. It may be smoothed, so that it has a useful derivative.
        slopes : ndarray of shape (paths,)
            The derivative of `value` in each outcome. For a mean, that is 1 / paths.
        """

    def __call__(self, values: ArrayLike) -> float:
        """Return the measure of the outcomes without smoothing. Override this only if `weigh` smooths.

        Parameters
        ----------
        values : array_like of shape (paths,)
            The outcome on each path.

        Returns
        -------
        float
            The measure, as `socpkit.evaluate` reports it.
        """
        value, _ = checked_weigh(self, as_values(values))
        return value

    def _smoothed(self) -> "Measure":
        """Return the form of this measure that solvers optimise. Any bias in it is well below the sampling error."""
        return self

    def _path_influence(self, values: Array) -> Array:
        """Return the influence function at each outcome `(paths,)`, up to a constant.

        To first order, the measure's sampling error is that of the mean of these numbers. The influence function is
        the integral of `paths * slope` over the outcomes, which this default takes by the trapezoidal rule.
        """
        order = values.argsort()
        _, slopes = checked_weigh(self, values)
        integrand = len(values) * slopes[order]
        influence = np.zeros(len(values))
        influence[order[1:]] = np.cumsum((integrand[1:] + integrand[:-1]) / 2 * np.diff(values[order]))
        return influence

    def _deciding_share(self) -> float:
        """Return the fraction of the paths on which the measure rests if that is a tail, and otherwise 1.

        A solve takes more paths for a smaller fraction. This default finds the effective sample size of the slopes on
        normal outcomes.
        """
        try:
            _, slopes = checked_weigh(self, _NORMAL_OUTCOMES)
        except ProblemError:
            raise
        except Exception:  # These outcomes are made up, and the measure may refuse them.
            return 1.0
        if not slopes.any():
            return 1.0
        share = np.abs(slopes).mean() ** 2 / np.square(slopes).mean()
        return max(float(share), TUNING.min_estimated_share) if share < TUNING.broad_share else 1.0

    def _effective_paths(self, values: Array) -> float:
        """Return the number of paths on which the measure rests, if only the outcomes can tell; otherwise infinity."""
        return math.inf

    def _tail_start(self, values: Array) -> float | None:
        """Return the outcome at which the measure's tail begins, for plots to mark, or None if it has no tail."""
        return None

    def __repr__(self) -> str:
        attributes = getattr(self, "__dict__", {})
        options = [f"{name}={value!r}" for name, value in attributes.items() if not name.startswith("_")]
        return f"{type(self).__name__}({', '.join(options)})"

    def __add__(self, other: Any) -> "Measure":
        if not isinstance(other, Measure):
            return NotImplemented
        return Sum(terms(self) + terms(other))

    def __radd__(self, other: Any) -> "Measure":
        if isinstance(other, int) and other == 0:  # The built-in `sum` starts from 0.
            return self
        return NotImplemented

    def __mul__(self, factor: Any) -> "Measure":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not math.isfinite(factor):
            raise OptionError(f"A measure can be scaled only by a finite number, not {factor!r}.")
        return Sum(tuple((float(factor) * old_factor, measure) for old_factor, measure in terms(self)))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Measure":
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        return self * (1 / divisor)

    def __neg__(self) -> "Measure":
        return self * -1

    def __sub__(self, other: Any) -> "Measure":
        if not isinstance(other, Measure):
            return NotImplemented
        return self + -other


declare("measures", Measure)


@attrs.frozen(repr=False)
class Sum(Measure):
    """A linear combination of measures. `parts` holds pairs of a factor and a measure that is itself no `Sum`."""

    parts: tuple[tuple[float, Measure], ...]

    def weigh(self, values: Array) -> tuple[float, Array]:
        """Return the combinations of the parts' values and of their slopes."""
        values = as_values(values)
        total = 0.0
        total_slopes = np.zeros(len(values))
        for factor, measure in self.parts:
            value, slopes = checked_weigh(measure, values)
            total += factor * value
            total_slopes += factor * slopes
        return total, total_slopes

    def __call__(self, values: ArrayLike) -> float:
        return sum(factor * float(measure(as_values(values))) for factor, measure in self.parts)

    def _smoothed(self) -> Measure:
        return Sum(tuple((factor, measure._smoothed()) for factor, measure in self.parts))

    def _path_influence(self, values: Array) -> Array:
        return np.sum([factor * measure._path_influence(values) for factor, measure in self.parts], axis=0)

    def _deciding_share(self) -> float:
        shares = [measure._deciding_share() for factor, measure in self.parts if factor != 0]
        return min(shares, default=1.0)

    def _effective_paths(self, values: Array) -> float:
        counts = [measure._effective_paths(values) for factor, measure in self.parts if factor != 0]
        return min(counts, default=math.inf)

    def __repr__(self) -> str:
        texts = [repr(measure) if factor == 1 else f"{factor:g} * {measure!r}" for factor, measure in self.parts]
        return " + ".join(texts).replace("+ -", "- ")


def terms(measure: Measure) -> tuple[tuple[float, Measure], ...]:
    """Return any measure as the pairs of a factor and a measure that add up to it."""
    return measure.parts if isinstance(measure, Sum) else ((1.0, measure),)


def user_written_terms(measure: Measure) -> list[Measure]:
    """Return the terms of a measure that a user or a plug-in wrote."""
    return [part for _, part in terms(measure) if not _is_built_in(part)]


def _is_built_in(measure: Measure) -> bool:
    return type(measure).__module__.startswith("socpkit.")


def as_values(values: ArrayLike) -> Array:
    """Return outcomes as an array of floats `(paths,)`, or raise an `OptionError`."""
    array = np.asarray(values, dtype=float)
    if array.ndim != 1 or array.size == 0:
        raise OptionError(f"A measure takes one value for each path, (paths,), not an array of shape {array.shape}.")
    return array


def checked_weigh(measure: Measure, values: Array) -> tuple[float, Array]:
    """Return `measure.weigh(values)`, or raise a `ProblemError` if the result has the wrong form.

    For a user's measure the arrays are copied both ways, since it may sort the values in place or reuse its result.
    """
    is_built_in = _is_built_in(measure)
    result: Any = measure.weigh(values if is_built_in else values.copy())
    try:
        value, slopes = result
        value = float(np.reshape(value, ()))
        slopes = np.asarray(slopes, dtype=float) if is_built_in else np.array(slopes, dtype=float)
    except (TypeError, ValueError):
        returned = f"{result!r:.60}"
    else:
        if slopes.shape == values.shape:
            return value, slopes
        returned = f"a derivative of shape {slopes.shape}"
    raise ProblemError(f"{type(measure).__name__}.weigh returned {returned} for {len(values)} paths. {WEIGH_ADVICE}")


def weighs_finite(measure: Measure, values: Array) -> bool:
    """Return whether the measure and all its slopes are finite on these outcomes."""
    value, slopes = checked_weigh(measure, values)
    return math.isfinite(value) and bool(np.isfinite(slopes).all())
