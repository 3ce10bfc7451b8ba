"""Path constraints that apply at single instants, as `y - (6 if t == 7 else 0)` does.

A step reads the methods just inside its ends, so that it stays on its own side of any jump in the data. It would never
see such a constraint. So the instants are found by trial, the grid holds them, and the steps read the method there.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.problems._method import Method

# A round time is a multiple of a power of ten over one of these, or of a minute or an hour in seconds.
_DIVISORS = (1, 4, 10, 12, 24, 96, 100)
_CLOCK_UNITS = (15, 60, 900, 3600)
_MOST_MULTIPLES = 250  # of one unit that are tried
_MOST_WHOLE_TIMES = 10_000  # a year of hours
_MOST_WATCHED = 200  # times at which the method's comparisons are noted
# Of the horizon. The first is clear of a limit's own slope, and the second of the window that np.isclose allows.
_GAPS = (1e-8, 1e-4)
_SPIKE = 100  # times the method's change beside an instant: as much as it must change at the instant itself
_ROUNDING = 1e-12


def find_instants(method: Method, x: Array, grids: Iterable[Any]) -> Array:
    """The times at which the method's value, at the points x, differs from its limits on both sides."""
    if not method.reads_time:
        return np.zeros(0)
    horizon = method.settings.horizon
    round_times = np.union1d(_round_times(horizon), _grid_times(grids, horizon))
    candidates = np.unique(np.r_[0, horizon, round_times, _compared_times(method, round_times, x)])
    inside = candidates[(candidates >= 0) & (candidates <= horizon)]
    return np.array([t for t in inside.tolist() if any(_is_isolated(method, t, gap, x) for gap in _GAPS)])


def snapped_to_instants(method: Method, instants: Array, tolerance: float) -> Method:
    """The method, read at an instant itself for any time up to `tolerance` after it, or that far before the horizon."""
    if not len(instants):
        return method
    function = functools.partial(_at_instants, instants, tolerance, method.settings.horizon, method.function)
    return attrs.evolve(method, function=function)


def _at_instants(
    instants: Array, tolerance: float, horizon: float, function: Callable[..., Any], t: float, y: Array, u: Array
) -> Any:
    now = horizon if t >= horizon - tolerance else t
    latest = instants.searchsorted(now, "right") - 1
    return function(instants[latest].item() if latest >= 0 and now - instants[latest] <= tolerance else t, y, u)


def _round_times(horizon: float) -> Array:
    """Each is one division, so that it is the very number that a user types: 0.3, and not three times 0.1."""
    power = 10.0 ** np.floor(np.log10(horizon))
    units = [(scale, divisor) for scale in (power, power / 10, 1) for divisor in _DIVISORS]
    found = [np.arange(horizon if horizon <= _MOST_WHOLE_TIMES else 0)]
    for scale, divisor in (*units, *((unit, 1) for unit in _CLOCK_UNITS)):
        if (count := horizon * divisor / scale) <= _MOST_MULTIPLES:
            multiples = np.arange(count + 1)
            found.append(multiples * scale / divisor if scale >= 1 else multiples / round(divisor / scale))
    return np.unique(np.concatenate(found))


def _grid_times(grids: Iterable[Any], horizon: float) -> Array:
    """The ends of the steps that a caller asked for, by a count or by times. Their faults are reported elsewhere."""
    found = [np.zeros(0)]
    for grid in grids:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if np.ndim(grid) == 1:
                found.append(np.asarray(grid, dtype=float))
            elif 0 < int(grid) <= _MOST_WHOLE_TIMES:
                found.append(np.arange(int(grid)) * horizon / int(grid))
    return np.concatenate(found)


def _compared_times(method: Method, times: Array, x: Array) -> list[float]:
    """The numbers that the method tests t against for equality, when it is called at some of those times."""
    found: list[float] = []

    class Watched(np.float64):  # as a subclass, it is asked first even in `deadlines[0] == t`
        __hash__ = np.float64.__hash__

        def __eq__(self, other: Any) -> Any:
            with contextlib.suppress(TypeError, ValueError):
                found.extend(np.ravel(other).astype(float).tolist())
            return float(self) == other

        def __ne__(self, other: Any) -> Any:
            return np.logical_not(self == other)

    for t in times[:: 1 + len(times) // _MOST_WATCHED]:
        with contextlib.suppress(Exception):  # a solve will meet the same error, and report it
            method(Watched(min(t, method.settings.horizon)), x)
    return found


def _is_isolated(method: Method, t: float, gap: float, x: Array) -> bool:
    """Whether the value at t stands out from those that share of the horizon away, on both sides."""
    horizon = method.settings.horizon
    sides = [side * gap * horizon for side in (1, -1) if 0 <= t + 2 * side * gap * horizon <= horizon]
    try:
        value = method(t, x)
        isolated = np.isfinite(value)
        for side in sides:
            near = method(t + side, x)
            isolated = isolated & (np.abs(value - near) > _ROUNDING * np.abs(near))
            if not isolated.any():
                return False
            isolated = isolated & (np.abs(value - near) > _SPIKE * np.abs(method(t + 2 * side, x) - near))
    except Exception:  # data that are looked up by hand may end just short of the horizon
        return False
    return bool(isolated.any())
