"""The distributions of a random initial state and of the sizes of jumps.

Users give a distribution as an object of scipy.stats, as `Samples`, as a number, or as a list of independent parts of
those kinds. A `Law` turns any of them into one function of uniform random numbers, mostly by the inverse of the
distribution function. The engines can then spread or mirror the uniform numbers to reduce the variance, and the draws
are spread or mirrored with them. A distribution that has no such inverse is simply drawn from.

A user's pickle of a problem or a policy may name `Law`, `_Part` and the functions at the end of this module, so
those keep their names.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from socpkit._core.errors import ProblemError
from socpkit._core.labels import labels_of
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults
from socpkit.problems._scenarios import Scenarios

# So many evenly spread draws reach about two standard deviations, and are cheap enough to make for every solve.
_EXAMPLE_DRAWS = 32
# Uniform numbers are kept this far from 0 and 1, where a quantile may be infinite.
UNIFORM_MARGIN = 2.0**-53


@with_defaults
@attrs.frozen(eq=False, repr=False, init=False)
class Samples:
    """A distribution given by observed values, which are equally likely unless they have weights.

    Use it as a problem's `initial_state` or `shock`, as one part of those, or as the `size` of `Jumps`. A whole row is
    drawn at a time, so the columns keep their dependence.

    Parameters
    ----------
    array : array_like of shape (rows, n) or (rows,), DataFrame or dict
        The observations, with one column for each quantity. They are copied. In an `initial_state`, the columns of a
        data frame or the keys of a dict are matched to the problem's `state_names`, in any order.
    weights : array_like of shape (rows,), optional
        How likely each row is. They are relative, so they need not sum to 1.

    Attributes
    ----------
    array : ndarray of shape (rows, n)
        The observations, as read-only floats.
    weights : ndarray of shape (rows,), or None
        The weights as they were given.

    Raises
    ------
    ProblemError
        If the values are not a non-empty table of finite numbers.

    Examples
    --------
    >>> from socpkit import Samples
    >>> starts = Samples({"level": [4.0, 5.5, 6.1], "inflow": [0.2, 0.1, 0.4]})
    >>> starts
    <Samples: 3 row(s) of 2>
    >>> starts.array[0].tolist()
    [4.0, 0.2]
    """

    array: Array
    weights: Array | None = None
    _labels: tuple[Any, ...] = attrs.field(init=False, default=())  # The labels of the columns, if they had any.

    def __init__(self, array: ArrayLike | Mapping[str, ArrayLike], weights: ArrayLike | None = None) -> None:
        object.__setattr__(self, "array", _as_rows(array))
        object.__setattr__(self, "weights", None if weights is None else _as_weights(weights, len(self.array)))
        object.__setattr__(self, "_labels", _column_labels(array))

    def __repr__(self) -> str:
        return f"<Samples: {len(self.array):,} row(s) of {self.array.shape[1]}>"


def _as_rows(given: Any) -> Array:
    """Return observations as a read-only copy `(rows, n)`, or raise a `ProblemError`."""
    try:
        table = np.column_stack(list(given.values())) if isinstance(given, Mapping) else given
        rows = np.array(table, dtype=float)
    except (TypeError, ValueError):
        rows = None
    if rows is None or rows.ndim not in (1, 2) or rows.size == 0:
        raise ProblemError(f"Samples needs an array of numbers (rows, n), not {given!r:.80}.")

    non_finite = np.argwhere(~np.isfinite(rows))
    if len(non_finite):
        raise ProblemError(f"Samples holds NaN or infinity, first in row {non_finite[0, 0]}. Remove those rows.")
    rows.setflags(write=False)
    return rows.reshape(len(rows), -1)


def _as_weights(given: Any, rows: int) -> Array:
    """Return relative weights as a read-only copy `(rows,)`, or raise a `ProblemError`."""
    try:
        weights = np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    if weights.shape != (rows,):
        raise ProblemError(f"Samples has {rows:,} row(s), so weights must be {rows:,} number(s), not {given!r:.60}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ProblemError("The weights of Samples must be finite and at least 0, and one of them must be positive.")
    weights.setflags(write=False)
    return weights


def _column_labels(given: Any) -> tuple[Any, ...]:
    """Return the labels of the columns of observations, which are none for a plain array."""
    if isinstance(given, Mapping) or np.ndim(given) == 2:
        labels = labels_of(given)
        return () if labels is None else tuple(labels)
    name = getattr(given, "name", None)  # A pandas Series is one column, and its index labels the rows.
    return () if name is None else (name,)


class _Part(NamedTuple):
    """One independent part of a `Law`.

    Attributes
    ----------
    dim : int
        How many uniform numbers one draw takes. It is 0 for a constant, and for a part that draws for itself.
    values : callable
        Maps uniform numbers `(paths, dim)` and a generator to the draws, `(paths,)` or `(paths, components)`.
    """

    dim: int
    values: Callable[[Array, np.random.Generator], Any]

    @property
    def calls_user_code(self) -> bool:
        """Whether it draws through a distribution that is not one of SciPy's own."""
        assert isinstance(self.values, functools.partial)
        if self.values.func not in (_quantiles, _drawn):
            return False
        (source,) = self.values.args
        distribution = getattr(source, "__self__", source)  # A quantile function is a method.
        family = getattr(distribution, "dist", distribution)  # A frozen distribution wraps its family.
        return not type(family).__module__.startswith("scipy.")


@attrs.frozen(eq=False, slots=False)
class Law:
    """The distribution of a random vector, as a function of uniform numbers. Its parts are independent."""

    _parts: Sequence[_Part]

    @classmethod
    def of(cls, name: str, given: Any) -> "Law":
        """Return the law of a distribution, `Samples`, a number, or a list of those. Errors call it `name`."""
        parts = given if isinstance(given, list | tuple) else [given]
        if any(isinstance(part, Scenarios) for part in parts):
            raise ProblemError(
                f"{name} holds Scenarios, which must be the whole of the setting shock. Write shock = Scenarios(...), "
                f"with all the shock's columns and any initial_states in it."
            )
        try:
            law = cls([_as_part(part) for part in parts])
            is_finite = np.isfinite(law.examples).all()
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"{name} cannot be drawn from: {error}. "
                f"Give numbers, Samples, or distributions with their parameters, as in scipy.stats.gamma(2)."
            ) from error
        if not is_finite:
            raise ProblemError(f"{name} gives NaN or infinity. Check its parameters: a scale must be positive.")
        return law

    @property
    def dim(self) -> int:
        """The number of uniform numbers that one draw takes, which need not be its number of components."""
        return sum(part.dim for part in self._parts)

    @property
    def calls_user_code(self) -> bool:
        """Whether drawing may run code that is not safe on several threads."""
        return any(part.calls_user_code for part in self._parts)

    def __call__(self, uniforms: Array, rng: np.random.Generator) -> Array:
        """Return draws `(components, paths)` for `uniforms` `(dim, paths)`. Parts that take none draw from `rng`."""
        paths = uniforms.shape[1]
        uniforms = uniforms.clip(UNIFORM_MARGIN, 1 - UNIFORM_MARGIN)
        draws = []
        start = 0
        for part in self._parts:
            values = part.values(uniforms[start : start + part.dim].T, rng)
            draws.append(np.asarray(values, dtype=float).reshape(paths, -1).T)
            start += part.dim
        return np.vstack(draws)

    @functools.cached_property
    def examples(self) -> Array:
        """A few fixed draws `(components, examples)`, at which to try a model.

        The first is the median, for each part that has an inverse distribution function. The others are a Latin
        hypercube sample.
        """
        rng = generator(0, Stream.PROBE)
        levels = (np.arange(_EXAMPLE_DRAWS) + 0.5) / _EXAMPLE_DRAWS
        hypercube = rng.permuted(np.tile(levels, (self.dim, 1)), axis=1)
        median = np.full(self.dim, 0.5)
        return self(np.column_stack([median, hypercube]), rng)


def is_random(given: Any) -> bool:
    """Return whether a value is `Samples` or a distribution, or is a list that holds one."""
    if isinstance(given, list | tuple):
        return any(is_random(part) for part in given)
    is_distribution = any(hasattr(given, name) for name in ("ppf", "icdf", "rvs", "logpdf"))
    return is_distribution or isinstance(given, Samples | Scenarios)


def _as_part(given: Any) -> _Part:
    """Choose how to draw one part. Distributions are known by their attributes, since scipy.stats is slow to import."""
    if isinstance(given, Samples):
        order = principal_order(given.array)
        if given.weights is None:
            return _Part(1, functools.partial(_picked, given.array[order]))
        levels = given.weights[order].cumsum() / given.weights.sum()
        return _Part(1, functools.partial(_picked_by_weight, given.array[order], levels[:-1]))

    for name in ("ppf", "icdf"):  # These are the quantile functions of SciPy's older and newer distributions.
        quantile = getattr(given, name, None)
        if quantile:
            return _Part(np.size(quantile(0.5)), functools.partial(_quantiles, quantile))

    if type(given).__name__ == "multivariate_normal_frozen":
        variances, axes = np.linalg.eigh(given.cov)
        covariance_root = axes * np.sqrt(variances.clip(0))
        return _Part(len(variances), functools.partial(_normal, given.mean, covariance_root))

    if hasattr(given, "rvs") or hasattr(given, "logpdf"):
        return _Part(0, functools.partial(_drawn, given))

    if np.asarray(given).dtype.kind not in "iuf" or np.ndim(given) > 1:
        raise TypeError(f"{given!r:.60} is neither a number nor a distribution")
    return _Part(0, functools.partial(_fixed, np.array(given, dtype=float)))


def principal_order(rows: Array) -> Array:
    """Return the indices that sort observations `(rows, n)` by their first principal component.

    Uniform numbers that are evenly spread or mirrored then pick rows whose values are so too.
    """
    deviations = rows.std(axis=0)
    standardised = (rows - rows.mean(axis=0)) / np.where(deviations > 0, deviations, 1)
    _, axes = np.linalg.eigh(standardised.T @ standardised)
    return np.argsort(standardised @ axes[:, -1], kind="stable")


# Each function below becomes a `_Part.values` once its leading arguments are bound. Unlike closures, they pickle.


def _picked(rows: Array, uniforms: Array, _rng: Any) -> Array:
    """Pick one of the observed rows with each uniform number."""
    indices = np.minimum(uniforms[:, 0] * len(rows), len(rows) - 1).astype(int)
    return rows[indices]


def _picked_by_weight(rows: Array, levels: Array, uniforms: Array, _rng: Any) -> Array:
    """Pick a row with each uniform number. `levels` are the cumulative probabilities of all rows but the last."""
    return rows[levels.searchsorted(uniforms[:, 0])]


def _quantiles(quantile: Callable[[Array], Any], uniforms: Array, _rng: Any) -> Any:
    """Draw by the inverse of the distribution function."""
    return quantile(uniforms)


def _normal(mean: Array, covariance_root: Array, uniforms: Array, _rng: Any) -> Array:
    """Draw from a multivariate normal distribution, through independent standard normal numbers."""
    return mean + special.ndtri(uniforms) @ covariance_root.T


def _drawn(distribution: Any, uniforms: Array, rng: np.random.Generator) -> Any:
    """Let the distribution draw for itself. The empty rows of `uniforms` only say how many draws to make."""
    if hasattr(distribution, "rvs"):
        return distribution.rvs(size=len(uniforms), random_state=rng)
    return distribution.resample(len(uniforms), seed=rng).T  # It is a kernel density estimate.


def _fixed(values: Array, uniforms: Array, _rng: Any) -> Array:
    """Repeat a constant for each path."""
    return np.tile(values, (len(uniforms), 1))
