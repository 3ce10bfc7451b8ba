"""The sets in which states and controls must lie: `Interval`, `Integers` and `Choice`.

Users give them as the settings `state_space`, `terminal_space` and `control_space`. `Space` is the checked form of one
such setting. It holds the least and the greatest value of each coordinate, and the members of the discrete ones.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.arguments import is_real
from socpkit._core.errors import ProblemError
from socpkit._core.types import Array

# A value that misses a space by less than this share of the space's size is in it but for rounding.
MEMBERSHIP_TOLERANCE = 1e-9
# The members of a discrete space are listed in an array. No grid of more could be swept.
_MOST_MEMBERS = 10**7

# These shape the points of `Space.scattered`.
_OVERSHOOT = 0.2  # of a bounded coordinate's range at each end, so that it often lies exactly on its bounds
_ZERO_STRIDE = 8  # One point in so many has each coordinate at zero, where models often switch.
_SCATTERED_DECADES = (-2, 2)  # around its central size, over which an unbounded coordinate is drawn


def _check_ends(space: "Interval | Integers") -> None:
    """Raise a `ProblemError` unless both ends are numbers or None, and are in order."""
    kind = type(space).__name__
    for end in (space.lower, space.upper):
        if end is not None and not (is_real(end) and not math.isnan(end)):
            raise ProblemError(
                f"The ends of {kind} must be numbers, not {end!r:.60}. For a limit that varies, bound the control with "
                f"a Table or a method of (t, y)."
            )
    lower, upper = _ends(space)
    if lower > upper or lower == math.inf or upper == -math.inf:
        raise ProblemError(f"{space!r} is empty. The lower end must not exceed the upper one.")


def _ends(space: "Interval | Integers") -> tuple[float, float]:
    lower = -math.inf if space.lower is None else float(space.lower)
    upper = math.inf if space.upper is None else float(space.upper)
    return lower, upper


@attrs.frozen
class Interval:
    """The real numbers between two ends, which are both included.

    Use it in a problem's `state_space`, `terminal_space` or `control_space`. Each argument is also an attribute.

    Parameters
    ----------
    lower, upper : float, optional
        The ends. None or an infinity leaves a side free. Equal ends give a single value.

    Examples
    --------
    >>> from socpkit import Interval
    >>> Interval(0, 4).upper
    4
    >>> Interval(lower=0).upper is None
    True
    """

    lower: float | None = None
    upper: float | None = None

    def __attrs_post_init__(self) -> None:
        _check_ends(self)


@attrs.frozen
class Integers:
    """The whole numbers between two ends, which are both included.

    Use it in a problem's `state_space`, `terminal_space` or `control_space`. Each argument is also an attribute.

    Parameters
    ----------
    lower, upper : int
        The least and the greatest member.

    Examples
    --------
    >>> from socpkit import Integers
    >>> Integers(0, 50)
    Integers(lower=0, upper=50)
    """

    lower: int
    upper: int

    def __attrs_post_init__(self) -> None:
        _check_ends(self)
        if not all(math.isfinite(end) and end == int(end) for end in _ends(self)):
            raise ProblemError(
                f"The ends of {self!r} must be finite whole numbers. For other steps than 1, use Choice(values)."
            )


def _as_choices(values: ArrayLike) -> tuple[float, ...]:
    array = np.asarray(list(values) if isinstance(values, set | frozenset) else values, dtype=object)
    entries = array.tolist() if array.ndim == 1 else []
    if not entries or not all(isinstance(entry, int | float | np.number) and math.isfinite(entry) for entry in entries):
        raise ProblemError(
            f"Choice needs a flat list of finite numbers, as in Choice([0, 1]), not {values!r:.60}. "
            f"Give named choices numbers, and give each state or control a Choice of its own."
        )
    return tuple(entries)


@attrs.frozen
class Choice:
    """A finite set of numbers, such as off and on.

    Use it in a problem's `state_space`, `terminal_space` or `control_space`.

    Parameters
    ----------
    values : array_like of shape (count,)
        The members, in any order. They can be read back as a tuple, from the attribute of the same name.

    Examples
    --------
    >>> from socpkit import Choice
    >>> Choice([-1, 0, 1]).values
    (-1, 0, 1)
    """

    values: tuple[float, ...] = attrs.field(converter=_as_choices)


SPACE_TYPES = (Interval, Integers, Choice)


@attrs.frozen(eq=False, slots=False)
class Space:
    """A product of sets, with one for each coordinate. Its methods take values `(count, ...)`.

    Attributes
    ----------
    lower, upper : ndarray, shape (count,)
        The least and the greatest value of each coordinate, which are infinite on a free side.
    members : tuple
        For each coordinate, its members in rising order, or None if it is real.
    """

    lower: Array
    upper: Array
    members: tuple[Array | None, ...]

    @classmethod
    def of(cls, entries: Sequence[Any]) -> "Space":
        """Return the space of these entries, each None or one of `SPACE_TYPES`."""
        members = tuple(map(_members_of, entries))
        ends = []
        for entry, listed in zip(entries, members, strict=True):
            ends.append(_ends(entry or Interval()) if listed is None else (listed[0], listed[-1]))
        lower, upper = np.array(ends, dtype=float).T
        return cls(lower, upper, members)

    @functools.cached_property
    def is_discrete(self) -> Array:
        """For each coordinate, whether it has a finite set of members."""
        return np.array([members is not None for members in self.members])

    @functools.cached_property
    def is_limited(self) -> Array:
        """For each coordinate, whether any number is excluded."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def nearest(self, values: Array) -> Array:
        """Return the nearest points of the space, as a new array. NaN stays NaN."""
        points = np.array(values, dtype=float)
        for axis in np.flatnonzero(self.is_limited).tolist():
            members = self.members[axis]
            if members is None:
                points[axis] = points[axis].clip(self.lower[axis], self.upper[axis])
            else:
                points[axis] = np.where(np.isnan(points[axis]), np.nan, nearest_member(members, points[axis]))
        return points

    def same_as(self, other: "Space") -> bool:
        """Return whether the two hold the same points."""
        ends_agree = np.array_equal([self.lower, self.upper], [other.lower, other.upper])
        pairs = zip(self.members, other.members, strict=True)
        return ends_agree and all(np.array_equal(np.asarray(own), np.asarray(others)) for own, others in pairs)

    def scattered(self, centre: Array, rng: np.random.Generator, rows: int) -> Array:
        """Return random points `(count, rows)` from all over the space. Unbounded coordinates lie around `centre`."""
        shape = (len(centre), rows)
        sizes = np.where(centre == 0, 1, np.abs(centre))[:, None] * 10 ** rng.uniform(*_SCATTERED_DECADES, shape)
        around_centre = centre[:, None] + sizes * rng.standard_normal(shape)
        is_bounded = np.isfinite(self.upper - self.lower)[:, None]
        lower, upper = (np.where(is_bounded, ends[:, None], 0.0) for ends in (self.lower, self.upper))
        evenly_spread = lower + (upper - lower) * rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, shape)
        values = np.where(is_bounded, evenly_spread, around_centre)
        values[rng.integers(_ZERO_STRIDE, size=shape) == 0] = 0
        return self.nearest(values)

    def text(self, axis: int) -> str:
        """Write out the set of one coordinate, as in "[0, 4]" or "{0, 1}"."""
        members = self.members[axis]
        if members is None:
            return f"[{self.lower[axis]:.6g}, {self.upper[axis]:.6g}]"
        shown = [f"{member:.6g}" for member in members[:5]]
        if len(members) > 5:
            shown[2:] = ["...", f"{members[-1]:.6g}"]
        return f"{{{', '.join(shown)}}}"


def nearest_member(members: Array, values: Array) -> Array:
    """Return the nearest of the rising `members` to each value."""
    midpoints = (members[1:] + members[:-1]) / 2
    return members[midpoints.searchsorted(values)]


def _members_of(entry: Any) -> Array | None:
    if isinstance(entry, Choice):
        return np.unique(np.array(entry.values, dtype=float))
    if not isinstance(entry, Integers):
        return None
    if entry.upper - entry.lower >= _MOST_MEMBERS:
        raise ProblemError(f"{entry!r} has too many members to fit in memory. Use an Interval for it, or larger units.")
    return np.arange(int(entry.lower), int(entry.upper) + 1, dtype=float)
