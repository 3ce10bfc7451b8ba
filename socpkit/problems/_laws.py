"""Distributions as users give them, turned into functions of uniform numbers so that they can be drawn evenly."""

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

_TRIAL_DRAWS = 32  # they reach about two standard deviations, and are cheap enough for every solve
_EDGE = 2.0**-53  # keeps a uniform number off 0 and 1, where a quantile may be infinite


def _as_rows(array: Any) -> Array:
    try:
        rows = np.array(np.column_stack(list(array.values())) if isinstance(array, Mapping) else array, dtype=float)
    except (TypeError, ValueError):
        rows = np.zeros(())
    if rows.ndim not in (1, 2) or not rows.size:
        raise ProblemError(f"Samples needs an array of numbers (rows, n), not {array!r:.80}.")
    if len(bad := np.argwhere(~np.isfinite(rows))):
        raise ProblemError(f"Samples holds NaN or infinity, first in row {bad[0, 0]}. Remove those rows.")
    rows.setflags(write=False)
    return rows.reshape(len(rows), -1)


def _column_labels(given: Any) -> tuple[Any, ...]:
    if isinstance(given, Mapping) or np.ndim(given) == 2:
        return tuple(labels_of(given) or ())
    name = getattr(given, "name", None)  # a series is one column
    return () if name is None else (name,)


@with_defaults
@attrs.frozen(eq=False, repr=False, init=False)
class Samples:
    """Observed values `(rows, n)`, or `(rows,)` for one quantity. Each row is as likely as any other.

    As an `initial_state`, the columns of a data frame or of a dict are matched to the problem's `state_names`.
    """

    array: Array
    _labels: tuple[Any, ...] = attrs.field(init=False, default=())

    def __init__(self, array: ArrayLike | Mapping[str, ArrayLike]) -> None:
        object.__setattr__(self, "array", _as_rows(array))
        object.__setattr__(self, "_labels", _column_labels(array))

    def __repr__(self) -> str:
        return f"<Samples: {len(self.array):,} row(s) of {self.array.shape[1]}>"


class _Part(NamedTuple):
    dim: int  # the uniform numbers that it takes
    values: Callable[[Array, np.random.Generator], Any]  # from those `(paths, dim)`, to `(paths, any)`


@attrs.frozen(eq=False, slots=False)
class Law:
    """Independent parts, side by side."""

    _parts: Sequence[_Part]

    @classmethod
    def of(cls, name: str, given: Any) -> "Law":
        """From a distribution, `Samples`, a number, or a list of those."""
        try:
            law = cls([_part(each) for each in (given if isinstance(given, list | tuple) else [given])])
            finite = np.isfinite(law.examples).all()
        except (TypeError, ValueError) as error:
            raise ProblemError(
                f"{name} cannot be drawn from: {error}. "
                f"Give numbers, Samples, or distributions with their parameters, as in scipy.stats.gamma(2)."
            ) from error
        if not finite:
            raise ProblemError(f"{name} gives NaN or infinity. Check its parameters: a scale must be positive.")
        return law

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self._parts)

    def __call__(self, uniforms: Array, rng: np.random.Generator) -> Array:
        """`(size, paths)` from `(dim, paths)`."""
        shares = np.split(uniforms.clip(_EDGE, 1 - _EDGE), np.cumsum([part.dim for part in self._parts])[:-1])
        found = (part.values(own.T, rng) for part, own in zip(self._parts, shares, strict=True))
        return np.vstack([np.asarray(each, dtype=float).reshape(uniforms.shape[1], -1).T for each in found])

    @functools.cached_property
    def examples(self) -> Array:
        """`(size, any)`, spread evenly. The first is the median, as far as there is one."""
        rng, even = generator(0, Stream.PROBE), (np.arange(_TRIAL_DRAWS) + 0.5) / _TRIAL_DRAWS
        uniforms = rng.permuted(np.tile(even, (self.dim, 1)), axis=1)
        return self(np.column_stack([np.full(self.dim, 0.5), uniforms]), rng)


def is_random(given: Any) -> bool:
    if isinstance(given, list | tuple):
        return any(map(is_random, given))
    return isinstance(given, Samples) or any(hasattr(given, name) for name in ("ppf", "icdf", "rvs", "logpdf"))


def _part(given: Any) -> _Part:
    if isinstance(given, Samples):
        return _Part(1, functools.partial(_picked, _in_order(given.array)))
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        return _Part(np.size(quantile(0.5)), functools.partial(_quantiles, quantile))
    if type(given).__name__ == "multivariate_normal_frozen":
        values, vectors = np.linalg.eigh(given.cov)
        return _Part(len(values), functools.partial(_normal, given.mean, vectors * np.sqrt(values.clip(0))))
    if hasattr(given, "rvs") or hasattr(given, "logpdf"):
        return _Part(0, functools.partial(_drawn, given))
    if np.asarray(given).dtype.kind not in "iuf" or np.ndim(given) > 1:
        raise TypeError(f"{given!r:.60} is neither a number nor a distribution")
    return _Part(0, functools.partial(_fixed, np.array(given, dtype=float)))


def _in_order(rows: Array) -> Array:
    """Along their main axis, so that even or mirrored picks are so in the values too."""
    spread = rows.std(axis=0)
    centred = (rows - rows.mean(axis=0)) / np.where(spread > 0, spread, 1)
    return rows[np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")]


def _picked(rows: Array, uniforms: Array, _: Any) -> Array:
    return rows[np.minimum(uniforms[:, 0] * len(rows), len(rows) - 1).astype(int)]


def _quantiles(quantile: Callable[[Array], Any], uniforms: Array, _: Any) -> Any:
    return quantile(uniforms)


def _normal(mean: Array, root: Array, uniforms: Array, _: Any) -> Array:
    return mean + special.ndtri(uniforms) @ root.T


def _drawn(distribution: Any, uniforms: Array, rng: np.random.Generator) -> Any:
    if not hasattr(distribution, "rvs"):  # a kernel density estimate
        return distribution.resample(len(uniforms), seed=rng).T
    return distribution.rvs(size=len(uniforms), random_state=rng)


def _fixed(values: Array, uniforms: Array, _: Any) -> Array:
    return np.tile(values, (len(uniforms), 1))
