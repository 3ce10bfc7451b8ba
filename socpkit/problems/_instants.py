"""Path constraints that apply at single instants, as `y - (6 if t == 7 else 0)` does.

A step reads the methods just inside its ends, so that it stays on its own side of any jump in the data. It would never
see such a constraint. So the instants are found by trial, the grid holds them, and the steps read the method there.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.problems._method import Method

_UNITS = (1, 1 / 4, 1 / 10, 1 / 12, 1 / 100)  # times a power of ten: an instant is mostly a multiple of one of these
_MOST_MULTIPLES = 250  # of one unit that are tried
_MOST_WHOLE_TIMES = 10_000  # a year of hours
_BESIDE = 1e-4  # of the horizon: outside the window of np.isclose, and within any step of our choosing
_SPIKE = 100  # times the method's change beside an instant: as much as it must change at the instant itself
_ROUNDING = 1e-12


def find_instants(method: Method, x: Array) -> Array:
    """The times at which the method, at the points x, has a value of its own that it has on neither side."""
    if not method.reads_time:
        return np.zeros(0)
    horizon = method.settings.horizon
    candidates = np.unique(np.r_[0, horizon, _round_times(horizon), _compared_times(method, x)])
    inside = candidates[(candidates >= 0) & (candidates <= horizon)]
    return np.array([t for t in inside.tolist() if _is_instant(method, t, x)])


def reading_instants(method: Method, instants: Array, reach: float) -> Method:
    """The method, read at an instant itself for any time up to `reach` after it, or that far before the horizon."""
    if not len(instants):
        return method
    function = functools.partial(_at_instants, instants, reach, method.settings.horizon, method.function)
    return attrs.evolve(method, function=function)


def _at_instants(
    instants: Array, reach: float, horizon: float, function: Callable[..., Any], t: float, y: Array, u: Array
) -> Any:
    now = horizon if t >= horizon - reach else t
    latest = instants.searchsorted(now, "right") - 1
    return function(instants[latest].item() if latest >= 0 and now - instants[latest] <= reach else t, y, u)


def _round_times(horizon: float) -> Array:
    power = 10.0 ** np.floor(np.log10(horizon))
    units = [unit * scale for unit in _UNITS for scale in (power, power / 10, 1)]
    found = [np.arange(horizon // unit + 2) * unit for unit in units if horizon / unit <= _MOST_MULTIPLES]
    whole = np.arange(horizon if horizon <= _MOST_WHOLE_TIMES else 0)
    # As a user would type them: 0.3, and not three times 0.1.
    return np.array([float(f"{t:.12g}") for t in np.unique(np.concatenate([whole, *found])).tolist()])


def _compared_times(method: Method, x: Array) -> list[float]:
    """The numbers that the method tests t against for equality."""
    found: list[float] = []

    class Watched(float):
        __hash__ = float.__hash__

        def __eq__(self, other: Any) -> Any:
            with contextlib.suppress(TypeError, ValueError):
                found.extend(np.ravel(other).astype(float).tolist())
            return float(self) == other

        def __ne__(self, other: Any) -> Any:
            return np.logical_not(self == other)

    for share in (0.01, 0.37, 0.99):
        with contextlib.suppress(Exception):  # a solve will meet the same error, and report it
            method(Watched(share * method.settings.horizon), x)
    return found


def _is_instant(method: Method, t: float, x: Array) -> bool:
    horizon = method.settings.horizon
    sides = [side * _BESIDE * horizon for side in (1, -1) if 0 <= t + 2 * side * _BESIDE * horizon <= horizon]
    try:
        value = method(t, x)
        alone = np.isfinite(value)
        for side in sides:
            near = method(t + side, x)
            alone = alone & (np.abs(value - near) > _ROUNDING * np.abs(near))
            if not alone.any():
                return False
            alone = alone & (np.abs(value - near) > _SPIKE * np.abs(method(t + 2 * side, x) - near))
    except Exception:  # data that are looked up by hand may end just short of the horizon
        return False
    return bool(alone.any())
