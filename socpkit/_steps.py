"""How many equal steps a model needs, as far as that can be told before it is solved."""

import math
from collections.abc import Callable
from fractions import Fraction

import attrs
import numpy as np

from socpkit._noise import Stream, generator
from socpkit._types import Array
from socpkit.problems._differences import jacobian
from socpkit.problems._model import Model

MOST_STEPS = 2000
_STEPS_PER_RATE = 5  # in the time of the drift's fastest mode
_READINGS = 2 * MOST_STEPS  # so that whatever the finest grid can resolve is seen
_MISREAD = 0.02  # of the data's variation in time; the trapezoid rule's errors mostly cancel, and end far below that
_JUMPS = 12  # located, which is enough to find the grid that they all lie on
_HALVINGS = 36  # to a jump's time, within 1e-13 of the horizon
_NEAR = 1e-9  # of the horizon: how far from a tick a jump may lie, and still be read on the right side


def steps_to_resolve(model: Model, least: int) -> int:
    """At least `least` steps, and enough for the data and for the drift's fastest mode at the start."""
    return steps_for_data(model, max(least, _steps_for_drift(model)), _READINGS)


def _start(model: Model) -> tuple[Array, Array]:
    """The first point `(n + m, 1)`, and a rough size of each input."""
    start = np.concatenate([model.settings.initial_state, model.controls.clip(np.zeros(model.m))])[:, None]
    return start, np.where(start == 0, 1, np.abs(start))


def _steps_for_drift(model: Model) -> int:
    start, size = _start(model)
    rate = fastest_rate(model.rescaled(size[:, 0]), model.within(0.0, 0.0)[0], start)
    return int(min(np.round(_STEPS_PER_RATE * rate * model.settings.horizon, -1), MOST_STEPS))


def fastest_rate(model: Model, t: float, x: Array) -> float:
    """Of the drift's modes at one point `(n + m, 1)`."""
    domain = attrs.evolve(model.domain, careful=False)
    narrow, wide = (jacobian(model.drift.method, each, t, x)[:, : model.n, 0] for each in (domain, domain.coarse))
    # A slope that depends on the width of the difference, as that of sqrt(y) does at 0, is no rate.
    slopes = np.where(np.abs(narrow - wide) <= np.abs(wide), narrow, 0)
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max())


def steps_for_data(model: Model, least: int, readings: int) -> int:
    """The fewest steps, from `least` up, whose ends tell what the methods do in between.

    That is judged at so many scattered times. Where the data jump at the ticks of some grid, the count keeps to it.
    """
    read = _reader(model)
    if read is None or least >= MOST_STEPS:
        return least
    times = (np.arange(readings) + generator(0, Stream.PROBE).uniform(0.05, 0.95, readings)) / readings
    values = read(times)
    variation = np.abs(values - np.median(values, axis=0)).mean(axis=0)
    varying = variation > 1e-12 * np.abs(values).max(axis=0)
    if not varying.any():
        return least

    def data(shares: Array) -> Array:
        return read(shares)[:, varying] / variation[varying]

    scaled = values[:, varying] / variation[varying]
    unit = _common_grid(_jumps(data, times, scaled))
    steps, most = unit * math.ceil(least / unit), max(MOST_STEPS // unit, math.ceil(least / unit)) * unit
    while steps < most and (misread := _misread(data, times, scaled, steps)) > _MISREAD:
        steps = min(steps * max(2, int(math.sqrt(misread / _MISREAD) / 2)), most)
    return steps


def _reader(model: Model) -> Callable[[Array], Array] | None:
    """From shares of the horizon to `(times, outputs)` at a few points near the start. `None` if no method reads t."""
    methods = [term.method for term in model.terms.values() if term.method.reads_time]
    start, size = _start(model)
    room = np.minimum(size, model.domain.upper - model.domain.lower) * np.where(start < model.domain.upper, 1, -1)
    x = model.domain.clip(start + room * generator(0, Stream.PROBE).uniform(0.01, 0.1, (len(start), 2)))

    def read(shares: Array) -> Array:
        times = (shares * model.settings.horizon).tolist()
        values = np.hstack(
            [[np.resize(method(t, x), 2 * math.prod(method.shape)) for t in times] for method in methods]
        )
        return np.where(np.isfinite(values), values, 0)

    return read if methods else None


def _jumps(data: Callable[[Array], Array], times: Array, values: Array) -> Array:
    """The shares of the horizon at which the data jump. A change that survives halving its interval is one."""
    changes = np.abs(np.diff(values, axis=0)).max(axis=1)
    gaps = np.argsort(-changes / np.diff(times), kind="stable")[:_JUMPS]
    left, right, before, after = times[gaps], times[gaps + 1], values[gaps], values[gaps + 1]
    for _ in range(_HALVINGS):
        middle = (left + right) / 2
        found = data(middle)
        early = np.abs(found - before).max(axis=1) > np.abs(after - found).max(axis=1)
        left, right = np.where(early, left, middle), np.where(early, middle, right)
        before, after = np.where(early[:, None], before, found), np.where(early[:, None], found, after)
        alive = np.abs(after - before).max(axis=1) > changes[gaps] / 20
        gaps, left, right, before, after = (part[alive] for part in (gaps, left, right, before, after))
        if not len(gaps):
            break
    return left


def _common_grid(jumps: Array) -> int:
    """The fewest equal steps that have all the jumps at their ends, or 1 if there would be too many."""
    ticks = [Fraction(jump).limit_denominator(MOST_STEPS) for jump in jumps.tolist()]
    steps = math.lcm(*(tick.denominator for tick, jump in zip(ticks, jumps, strict=True) if abs(tick - jump) < _NEAR))
    return steps if steps <= MOST_STEPS else 1


def _misread(data: Callable[[Array], Array], times: Array, values: Array, steps: int) -> float:
    """The mean gap between the data and straight lines between the ends of the steps."""
    step, ticks = (times * steps).astype(int), np.arange(steps) / steps
    first, last, share = data(ticks + 10 * _NEAR), data(ticks + 1 / steps - 10 * _NEAR), times * steps - step
    return float(np.abs(first[step] + share[:, None] * (last - first)[step] - values).mean(axis=0).max())
