"""The shock of a problem in discrete time, as a function of standard normal numbers.

The engines draw standard normal numbers for every problem. In discrete time each stage maps them to its shocks through
the inverse of the distribution function. So mirrored, matched and Sobol noise, and every rule of quadrature for a
normal variable, serve any shock.

A shock consists of independent *parts*. Each takes some of the normal numbers, and gives some of the shock's columns.
A part with finitely many values also lists them, so that an expectation over it can be an exact sum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import special

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit.problems._laws import UNIFORM_MARGIN, Law, Samples, is_random, principal_order
from socpkit.problems._scenarios import Scenarios

# A distribution with no quantile function is replaced by this many draws, whose mean is off by 0.2% of their spread.
_STAND_IN_DRAWS = 2**18
# The tails of a discrete distribution are cut where they hold less than this probability.
_NEGLIGIBLE_TAIL = 1e-14
# A discrete distribution with more values than this is handled as a continuous one.
_MOST_VALUES = 4096


class Support(NamedTuple):
    """Finitely many values and their probabilities. It is also the form of a rule of quadrature."""

    values: Array  # (count, width)
    probabilities: Array  # (count,)


class ShockPart(NamedTuple):
    """One independent part of a shock."""

    dim: int  # the normal numbers that it takes, which is 0 for a constant
    width: int  # the columns that it gives
    from_normals: Callable[[Array], Array]  # from `(dim, draws)` to `(width, draws)`
    support: Support | None = None


@attrs.frozen(eq=False, slots=False)
class Shock:
    """The distribution of one stage's shock. `rows` holds the rows of a lone `Samples`, in the user's order."""

    parts: Sequence[ShockPart]
    rows: Array | None = None

    @classmethod
    def of(cls, given: Any, name: str = "shock") -> "Shock":
        """Return the shock for a distribution, `Samples`, a number or a list of those. None stands for no noise."""
        entries: list[Any] = list(given) if isinstance(given, list | tuple) else [0.0 if given is None else given]
        if not entries:
            raise ProblemError(f"{name} is an empty list. For no noise, leave it out.")
        parts = [part for entry in entries for part in _parts_of(entry, Law.of(name, entry))]
        is_lone_sample = len(entries) == 1 and isinstance(entries[0], Samples)
        return cls(parts, entries[0].array if is_lone_sample else None)

    @classmethod
    def normal(cls, dim: int, deviation: float) -> "Shock":
        """Return independent normal numbers with a mean of zero, such as the Brownian increments of a step."""
        return cls([ShockPart(1, 1, functools.partial(_scaled, 0.0, deviation))] * dim)

    @functools.cached_property
    def normals_of(self) -> list[slice]:
        """For each part, which of the normal numbers it takes."""
        return _consecutive([part.dim for part in self.parts])

    @functools.cached_property
    def columns_of(self) -> list[slice]:
        """For each part, which columns of the shock it gives."""
        return _consecutive([part.width for part in self.parts])

    @property
    def dim(self) -> int:
        """The number of normal numbers that one draw takes."""
        return self.normals_of[-1].stop

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.columns_of[-1].stop

    @functools.cached_property
    def median(self) -> Array:
        """The shock `(width,)` at normal numbers of zero."""
        return self.from_normals(np.zeros((self.dim, 1)))[:, 0]

    def from_normals(self, normals: Array) -> Array:
        """Return the shocks `(width, draws)` for standard normal numbers `(dim, draws)`."""
        shocks = np.empty((self.width, normals.shape[1]))
        for part, taken, given in zip(self.parts, self.normals_of, self.columns_of, strict=True):
            shocks[given] = part.from_normals(normals[taken])
        return shocks


@attrs.define(eq=False, slots=False)
class ShockProcess:
    """The shock of each stage. `given` is the user's setting, which may be a method of the stage.

    For `Scenarios` it gives each stage's values apart, which says nothing of how the stages depend on each other.
    """

    given: Any
    _by_stage: dict[int, Shock] = attrs.field(factory=dict)

    @functools.cached_property
    def varies(self) -> bool:
        """Whether the stages may have different distributions."""
        if isinstance(self.given, Scenarios):
            return True
        is_distribution = any(hasattr(self.given, name) for name in ("ppf", "icdf", "rvs", "logpdf"))
        if is_distribution or not callable(self.given):
            return False
        if not takes(self.given, 1):
            raise ProblemError("shock must be a distribution, or a method of the form `def shock(self, t)`.")
        return True

    def at(self, stage: int) -> Shock:
        """Return the shock of one stage."""
        if not self.varies:
            stage = 0
        if stage not in self._by_stage:
            self._by_stage[stage] = self._read(stage)
        return self._by_stage[stage]

    def _read(self, stage: int) -> Shock:
        if isinstance(self.given, Scenarios):
            values = self.given.shocks[:, stage]
            return Shock([_finite_part(values, np.ones(len(values)))])
        if not self.varies:
            if getattr(self.given, "ndim", None) == 2 and not is_random(self.given):
                raise ProblemError(
                    "shock is a bare table. Write socpkit.Scenarios(table) if each row is a whole history, or "
                    "socpkit.Samples(table) if one row is drawn at each stage."
                )
            if self.given is not None and not is_random(self.given) and np.size(self.given) > 1:
                raise ProblemError(
                    "shock is a list of numbers, each of which would be a column that is certain. For values of which "
                    "one is drawn, write socpkit.Samples(values)."
                )
            return Shock.of(self.given)
        shock = Shock.of(self.given(stage), f"shock({stage})")
        if stage > 0 and shock.width != self.at(0).width:
            raise ProblemError(
                f"shock({stage}) has {shock.width} column(s), but shock(0) has {self.at(0).width}. Give every stage "
                f"the same columns, with a number for one that is certain."
            )
        return shock


def pick_rows(rows: Array, probabilities: Array, normals: Array) -> Array:
    """Return one of `rows` `(count, width)` for each path, as `(width, paths)`.

    `probabilities` `(count, paths)` are those of the rows on each path, and `normals` `(paths,)` decide.
    """
    levels = special.ndtr(normals).clip(UNIFORM_MARGIN, 1) * probabilities.sum(axis=0)
    picked = (probabilities.cumsum(axis=0)[:-1] < levels).sum(axis=0)
    return rows[picked].T


def _consecutive(lengths: list[int]) -> list[slice]:
    stops = np.cumsum(lengths).tolist()
    return [slice(stop - length, stop) for stop, length in zip(stops, lengths, strict=True)]


def _parts_of(given: Any, law: Law) -> list[ShockPart]:
    """Return the parts of one entry of a shock. A distribution with several sets of parameters has one for each."""
    width = len(law.examples)
    if isinstance(given, Samples):
        weights = np.ones(len(given.array)) if given.weights is None else given.weights
        return [_finite_part(given.array, weights)]

    quantile = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if quantile is not None:
        return [_part_by_quantiles(given, quantile, column, width) for column in range(width)]

    if law.dim > 0:  # It is a multivariate normal distribution.
        return _normal_parts(given.mean, given.cov)
    is_constant = not (hasattr(given, "rvs") or hasattr(given, "logpdf"))
    count = 1 if is_constant else _STAND_IN_DRAWS
    draws = law(np.zeros((0, count)), generator(0, Stream.PROBE)).T
    return [_finite_part(draws, np.ones(count))]


def _normal_parts(mean: Array, covariance: Array) -> list[ShockPart]:
    """Return a multivariate normal distribution as one part, or as one for each column if they are independent."""
    deviations = np.sqrt(covariance.diagonal())
    if np.array_equal(covariance, np.diag(covariance.diagonal())):
        return [ShockPart(1, 1, functools.partial(_scaled, *pair)) for pair in zip(mean, deviations, strict=True)]
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(variances.clip(0))
    return [ShockPart(len(mean), len(mean), functools.partial(_correlated, mean, root))]


def _part_by_quantiles(given: Any, quantile: Callable[[Any], Any], column: int, width: int) -> ShockPart:
    """Return one column of a distribution that has a quantile function."""
    from_normals = functools.partial(_by_quantiles, quantile, column, width)
    if getattr(getattr(given, "dist", None), "name", None) == "norm":  # The map is affine, and far faster so.
        mean, one_above = from_normals(np.array([[0.0, 1.0]]))[0]
        return ShockPart(1, 1, functools.partial(_scaled, mean, one_above - mean))

    if hasattr(given, "pmf"):
        extreme = -special.ndtri(_NEGLIGIBLE_TAIL)
        seen = from_normals(np.linspace(-extreme, extreme, _MOST_VALUES)[None])[0]
        if seen[-1] - seen[0] < _MOST_VALUES:  # The quantiles may step over a rare value between two others.
            seen = np.concatenate([seen, np.arange(seen[0], seen[-1])])
        values = np.unique(seen)[:, None]
        probabilities = np.reshape(given.pmf(values), (len(values), width))[:, column]
        if len(values) < _MOST_VALUES and np.isclose(probabilities.sum(), 1, rtol=1e-10, atol=0):
            return _finite_part(values, probabilities)
    return ShockPart(1, 1, from_normals)


def _finite_part(rows: Array, weights: Array) -> ShockPart:
    """Return the part that takes these `rows` `(count, width)` with these relative weights."""
    possible = weights > 0
    values, position = np.unique(rows[possible], axis=0, return_inverse=True)
    probabilities = np.bincount(position.ravel(), weights[possible]) / weights.sum()
    if values.shape[1] > 1:
        order = principal_order(values)
        values = values[order]
        probabilities = probabilities[order]
    thresholds = special.ndtri(probabilities.cumsum()[:-1].clip(0, 1))
    from_normals = functools.partial(_by_thresholds, values, thresholds)
    return ShockPart(int(len(values) > 1), values.shape[1], from_normals, Support(values, probabilities))


# Each function below becomes a `ShockPart.from_normals` once its leading arguments are bound.


def _scaled(mean: float, deviation: float, normals: Array) -> Array:
    return mean + deviation * normals


def _correlated(mean: Array, covariance_root: Array, normals: Array) -> Array:
    return mean[:, None] + covariance_root @ normals


def _by_quantiles(quantile: Callable[[Any], Any], column: int, width: int, normals: Array) -> Array:
    levels = special.ndtr(normals.T).clip(UNIFORM_MARGIN, 1 - UNIFORM_MARGIN)
    return np.asarray(quantile(levels), dtype=float).reshape(len(levels), width).T[column, None]


def _by_thresholds(values: Array, thresholds: Array, normals: Array) -> Array:
    if len(normals) == 0:
        return np.repeat(values.T, normals.shape[1], axis=1)
    return values[thresholds.searchsorted(normals[0])].T
