"""The steps that a model needs, as far as that can be told before it is solved."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.rates import drift_slopes, rough_sizes, stiff_start
from socpkit._engines.schemes.moments import holds
from socpkit.problems._checked import INSET, Model
from socpkit.problems._edges import SHORTEST
from socpkit.problems._method import Method

COARSE = "The time steps are too long"

MOST_STEPS = 2000
_STEPS_PER_RATE = 5  # in the time of the drift's fastest mode
_STIFF = 1.5  # rate times step: Heun's step hardly damps such a mode, and from 2 on it blows up
_LAYER = 0.25  # of the fastest mode's time: the shortest step at an end
_FINEST = 1e-5  # of the horizon, which leaves room to split that step
_MOST_GRADED = 200  # steps that may be added after the rows of tables
READINGS = 2 * MOST_STEPS  # so that whatever the finest grid can resolve is seen
MISREAD = 0.02  # of the data's variation in time; the trapezoid rule's errors mostly cancel, and end far below that
_JUMPS = 12  # located, which is enough to find the grid that they all lie on
_HALVINGS = 36  # to a jump's time, within 1e-13 of the horizon
_ON_TICK = 1e-11  # of the horizon: so near that a jump at an odd time hardly ever is
_MOST_ROWS = 10_000


def through(times: Array, horizon: float) -> Clock:
    """The coarsest grid that holds those times, but for any too close to another to leave room for a step."""
    times = np.unique(times)
    apart = np.minimum(np.diff(times, prepend=0), horizon - times) > SHORTEST * horizon
    return Clock.of(np.r_[0, times[apart], horizon])


def between_edges(model: Model) -> Clock:
    return through(model.edges, model.settings.horizon)


def starting_modes(model: Model) -> Array:
    """The drift's eigenvalues at the start."""
    start = stiff_start(model)
    return np.linalg.eigvals(drift_slopes(model, model.inside_ends(0.0, 0.0)[:1], start, rough_sizes(start))[0])


def stiffness(modes: Array, clock: Clock) -> float:
    """The fastest rate at which a mode decays or turns, over that at which explicit steps fail."""
    return float(np.abs(modes[modes.real < 0.1 * np.abs(modes)]).max(initial=0)) * clock.longest / _STIFF


def explicit_steps(modes: Array, horizon: float) -> int:
    """As many as follow the modes closely."""
    return int(min(np.round(_STEPS_PER_RATE * np.abs(modes).max(initial=0) * horizon, -1), 1e18))


def resolving_clock(model: Model, least: int, modes: Array, exponential: bool) -> Clock:
    """At least `least` steps, and enough for the data and for those of the `modes` that the scheme must follow."""
    followed = modes[modes.real >= -np.abs(modes.imag)] if exponential else modes
    least = max(least, min(explicit_steps(followed, model.settings.horizon), MOST_STEPS))
    coarsest = between_edges(model)
    if max(least, coarsest.steps) >= MOST_STEPS:
        return coarsest.at_least(least)
    data = Data.of(model, READINGS)
    clock, rows = coarsest.at_least(least), Clock(coarsest.horizon, data.rows if data.rows <= MOST_STEPS else 1)
    # The methods may look data up by hand, or repeat a table.
    if holds(rows, model.edges).all() and (coarsest.steps == 1 or data.misread(clock) > MISREAD / 10):
        clock = rows.at_least(least)
    return clock.split(data.parts(clock))


def graded(clock: Clock, modes: Array, edges: Array) -> Clock:
    """With steps halved again and again where fast modes settle: at both ends, and after any few `edges`."""
    shortest = max(_LAYER / np.abs(modes).max(), _FINEST * clock.horizon) if modes.any() else np.inf

    def halves(dt: float) -> Array:
        return dt / 2.0 ** np.arange(1, np.log2(max(dt / shortest, 1)) + 1)

    times, lengths = clock.times, clock.lengths
    ends = [halves(lengths[0]), clock.horizon - halves(lengths[-1])]
    after_edges = [times[step] + halves(lengths[step]) for step in map(clock.step_at, edges[:_MOST_GRADED].tolist())]
    few = len(edges) <= _MOST_GRADED and sum(map(len, after_edges)) <= _MOST_GRADED
    return through(np.concatenate([times, *ends, *(after_edges if few else [])]), clock.horizon)


@attrs.frozen(eq=False)
class Data:
    """What the methods do over time, near the start. Times are shares of the horizon."""

    read: Callable[[Array], Array]  # gives `(times, outputs)`, in units of each output's variation
    times: Array  # scattered, so that no cycle can hide between them
    values: Array

    @classmethod
    def of(cls, model: Model, readings: int) -> "Data":
        times = (np.arange(readings) + generator(0, Stream.PROBE).uniform(0.05, 0.95, readings)) / readings
        read = _reader(model)
        values = read(times)
        variation = np.abs(values - np.median(values, axis=0)).mean(axis=0) if values.size else np.zeros(0)
        varying = variation > 1e-12 * np.abs(values).max(axis=0)
        return cls(
            lambda shares: read(shares)[:, varying] / variation[varying], times, values[:, varying] / variation[varying]
        )

    @functools.cached_property
    def rows(self) -> int:
        """The fewest equal steps that have all the jumps at their ends; 1 if there are none, or no such steps."""
        jumps = _jumps(self.read, self.times, self.values).tolist() if self.values.size else []
        ticks = ((jump, Fraction(jump).limit_denominator(_MOST_ROWS)) for jump in jumps)
        rows = math.lcm(*(tick.denominator for jump, tick in ticks if abs(tick - jump) < _ON_TICK))
        return rows if rows <= _MOST_ROWS else 1

    def misread(self, clock: Clock) -> float:
        """The mean gap between the data and straight lines between the ends of the steps."""
        if not self.values.size:
            return 0.0
        ticks = clock.times / clock.horizon
        used, step = np.unique(ticks.searchsorted(self.times) - 1, return_inverse=True)
        first, last = self.read(ticks[used] + INSET), self.read(ticks[used + 1] - INSET)
        shares = (self.times - ticks[used][step]) / np.diff(ticks)[used][step]
        lines = first[step] + shares[:, None] * (last - first)[step]
        return float(np.abs(lines - self.values).mean(axis=0).max())

    def parts(self, clock: Clock) -> int:
        """Into how many the steps must be split, to read the data well."""
        parts, most = 1, MOST_STEPS // clock.steps
        while parts < most and (misread := self.misread(clock.split(parts))) > MISREAD:
            parts = min(parts * max(2, int(math.sqrt(misread / MISREAD) / 2)), most)
        return parts


def _reader(model: Model) -> Callable[[Array], Array]:
    """From shares of the horizon to `(times, outputs)` at a few points near the start, for the methods that read t."""
    methods = [method for method in model.methods.values() if method.reads_time]
    start, (lower, upper) = np.r_[model.settings.initial_state, model.neutral_control][:, None], model.box
    room = np.minimum(rough_sizes(start)[:, None], upper - lower) * np.where(start < upper, 1, -1)
    x = start + room * generator(0, Stream.PROBE).uniform(0.01, 0.1, (len(start), 2))

    def read(shares: Array) -> Array:
        times = (shares * model.settings.horizon).tolist()
        values = np.hstack([_over_time(method, times, x) for method in methods])
        return np.where(np.isfinite(values), values, 0)

    return read if methods else lambda shares: np.zeros((len(shares), 0))


def _over_time(method: Method, times: list[float], x: Array) -> Array:
    values = np.empty((len(times), *method.shape, x.shape[1]))
    for row, t in enumerate(times):
        values[row] = method(t, x)
    return values.reshape(len(times), -1)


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
