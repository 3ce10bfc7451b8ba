"""Path constraints that apply at single instants, as `y - (6 if t == 7 else 0)` does.

A time step reads the problem's methods just inside its ends, so that it stays on its own side of any jump in the data.
It would therefore never see a constraint that applies only at t = 7 exactly, and the solve would ignore it.

`find_instants` finds such times by trial. Its candidates are the round numbers, the times of the grids that the user
asked for, and any number that the method compares with t. A candidate is an *instant* if the method's value there
stands out from its values just before and just after. The time grid is then made to hold the instants, and
`snapped_to_instants` makes the step that starts at one read the method exactly there.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.problems._method import Method


class InstantSearchTuning(NamedTuple):
    """The constants of the search for instants.

    Attributes
    ----------
    divisors : tuple of int
        A round time is a multiple of a power of ten divided by one of these. They cover quarters, decimals, the months
        of a year, and the hours and quarter hours of a day.
    whole_units : tuple of int
        Multiples of these are round times too. In seconds they are a minute and an hour, and a quarter of each.
    max_multiples : int
        A unit is skipped if the horizon holds more multiples of it than this, which keeps the search quick.
    max_whole_times : int
        Every whole number is tried if the horizon is at most this, and every time of an even grid if it has at most so
        many steps. It is enough for a year of hours.
    max_recorded_calls : int
        The method is called at most about this often to record what it compares with t.
    distances : tuple of float
        A candidate is compared with the times this far away, as fractions of the horizon. The first is so short that a
        smooth limit hardly changes over it. The second reaches outside the window that `np.isclose` accepts.
    spike_ratio : float
        The change at an instant must be this many times the change over the same distance beside it. Otherwise the
        method is merely steep there.
    rounding_tolerance : float
        A smaller relative change than this is put down to rounding.
    """

    divisors: tuple[int, ...] = (1, 4, 10, 12, 24, 96, 100)
    whole_units: tuple[int, ...] = (15, 60, 900, 3600)
    max_multiples: int = 250
    max_whole_times: int = 10_000
    max_recorded_calls: int = 200
    distances: tuple[float, ...] = (1e-8, 1e-4)
    spike_ratio: float = 100
    rounding_tolerance: float = 1e-12


TUNING = InstantSearchTuning()


def find_instants(method: Method, x: Array, grids: Iterable[Any]) -> Array:
    """Return the sorted times at which the method's value differs from its limits on both sides.

    The method is tried at the points x `(n + m, paths)`, which stack states over controls. `grids` holds the user's
    options `steps` and `times`, unchecked.
    """
    if not method.reads_time:
        return np.zeros(0)

    horizon = method.settings.horizon
    likely_times = np.union1d(_round_times(horizon), _grid_times(grids, horizon))
    compared_times = _compared_times(method, likely_times, x)
    candidates = np.unique(np.concatenate([[0, horizon], likely_times, compared_times]))
    candidates = candidates[(candidates >= 0) & (candidates <= horizon)]

    instants = []
    for t in candidates.tolist():
        if any(_stands_out(method, t, distance, x) for distance in TUNING.distances):
            instants.append(t)
    return np.array(instants)


def snapped_to_instants(method: Method, instants: Array, tolerance: float) -> Method:
    """Return the method changed so that a time up to `tolerance` after an instant is read as the instant itself.

    No step starts at the horizon, so an instant there also takes the times up to `tolerance` before it.
    """
    if len(instants) == 0:
        return method
    function = functools.partial(_call_snapped, instants, tolerance, method.settings.horizon, method.function)
    return attrs.evolve(method, function=function)


def _call_snapped(
    instants: Array, tolerance: float, horizon: float, function: Callable[..., Any], t: float, y: Array, u: Array
) -> Any:
    """Call the function at the instant that t stands for, or at t if there is none."""
    reference_time = horizon if t >= horizon - tolerance else t
    latest = instants.searchsorted(reference_time, "right") - 1
    if latest >= 0 and reference_time - instants[latest] <= tolerance:
        t = instants[latest].item()
    return function(t, y, u)


def _round_times(horizon: float) -> Array:
    """Return the sorted round numbers from 0 to about the horizon.

    Each comes from a single division, so that it is the very float that a user types: 0.3, and not three times 0.1.
    """
    power_of_ten = 10.0 ** np.floor(np.log10(horizon))
    # Each unit of time is the fraction scale / divisor.
    units = [(scale, divisor) for scale in (power_of_ten, power_of_ten / 10, 1) for divisor in TUNING.divisors]
    units += [(scale, 1) for scale in TUNING.whole_units]

    times = []
    if horizon <= TUNING.max_whole_times:
        times.append(np.arange(horizon))
    for scale, divisor in units:
        count = horizon * divisor / scale
        if count > TUNING.max_multiples:
            continue
        multiples = np.arange(count + 1)
        if scale >= 1:
            times.append(multiples * scale / divisor)
        else:  # A scale such as 0.1 is not exact, but its inverse is.
            times.append(multiples / round(divisor / scale))
    return np.unique(np.concatenate(times))


def _grid_times(grids: Iterable[Any], horizon: float) -> Array:
    """Return the times of grids that are each a count of steps or a list of times. Faulty ones are reported later."""
    times = [np.zeros(0)]
    for grid in grids:
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if np.ndim(grid) == 1:
                times.append(np.asarray(grid, dtype=float))
            elif 0 < int(grid) <= TUNING.max_whole_times:
                times.append(np.arange(int(grid)) * horizon / int(grid))
    return np.concatenate(times)


def _compared_times(method: Method, times: Array, x: Array) -> list[float]:
    """Return the numbers that the method tests for equality with t, when it is called at some of these times."""
    compared: list[float] = []

    class RecordingTime(np.float64):
        """A time that notes what it is compared with. As a subclass, it is asked first even in `deadline == t`."""

        __hash__ = np.float64.__hash__

        def __eq__(self, other: Any) -> Any:
            with contextlib.suppress(TypeError, ValueError):
                compared.extend(np.ravel(other).astype(float).tolist())
            return float(self) == other

        def __ne__(self, other: Any) -> Any:
            return np.logical_not(self == other)

    stride = 1 + len(times) // TUNING.max_recorded_calls
    for t in times[::stride]:
        with contextlib.suppress(Exception):  # A solve will meet the same error, and report it.
            method(RecordingTime(min(t, method.settings.horizon)), x)
    return compared


def _stands_out(method: Method, t: float, distance: float, x: Array) -> bool:
    """Return whether some entry of the method's value at t differs from those `distance * horizon` to either side."""
    horizon = method.settings.horizon
    offsets = [offset for offset in (distance * horizon, -distance * horizon) if 0 <= t + 2 * offset <= horizon]
    try:
        value = method(t, x)
        is_spike = np.isfinite(value)
        for offset in offsets:
            neighbour = method(t + offset, x)
            change = np.abs(value - neighbour)
            is_spike = is_spike & (change > TUNING.rounding_tolerance * np.abs(neighbour))
            if not is_spike.any():
                return False
            change_beside = np.abs(method(t + 2 * offset, x) - neighbour)
            is_spike = is_spike & (change > TUNING.spike_ratio * change_beside)
    except Exception:  # Data that the user looks up by hand may end just short of the horizon.
        return False
    return bool(is_spike.any())
