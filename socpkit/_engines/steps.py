"""The time steps that a model needs, as far as that can be told before it is solved.

Three things set the steps, and `sizes.py` combines them with the caller's arguments:

- The *edges* of the model's tables, which are the times at which their rows begin. Steps should end there.
- The drift's *modes*, which are the eigenvalues of its Jacobian. An explicit step must be short beside all of them. The
  exponential scheme need not follow the modes that decay, but gains from shorter steps where they settle.
- Any other dependence of the methods on time. `TimeDependence` samples that, to see how well a grid of steps reads it.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.rates import drift_slopes, first_time, relative_variance_rate, rough_sizes, stiffest_start
from socpkit._engines.schemes.evaluation_times import are_step_ends
from socpkit.problems._breakpoints import MIN_STEP_FRACTION
from socpkit.problems._checked import INSET, Model
from socpkit.problems._method import Method

STEPS_TOO_LONG = "The time steps are too long"  # the opening of every message on that subject


class StepsTuning(NamedTuple):
    """The settings by which steps are chosen.

    Attributes
    ----------
    most_steps : int
        The most that are chosen for the sake of the modes or the data. Tables may need more.
    steps_per_time_constant : int
        The steps in the time of the drift's fastest mode.
    steps_per_discount_time, steps_per_variance_time : int
        With no end, those in the inverse of the discount rate, and in the time in which noise changes a state by its
        own size.
    stiff_rate : float
        A rate times a step. Heun's step hardly damps such a mode, and from 2 on it blows up.
    growth_share : float
        A mode whose real part is at least this share of its size grows. That is the model's doing, and not stiffness.
    boundary_layer : float
        The shortest graded step, as a share of the fastest mode's time.
    shortest_graded_step : float
        Its floor as a share of the horizon, which leaves room to split that step.
    most_steps_after_edges : int
        The most graded steps that are added after the edges of tables.
    data_error : float
        The tolerated interpolation error, as a share of the data's variation in time. The trapezoid rule's errors
        mostly cancel, and end far below that.
    constant_data : float
        An output that varies by less than this share of its size varies only by rounding.
    jumps_to_locate : int
        This many jumps of the data are enough to find the grid that they all lie on.
    bisections : int
        These find a jump's time within 1e-13 of the horizon.
    jump_shrinkage : float
        A change that bisection shrinks by this factor is a steep slope, and not a jump.
    grid_tolerance : float
        A jump within this share of the horizon from a point of a grid lies on it. One at an odd time hardly ever does.
    most_rows : int
        The finest such grid that is looked for.
    """

    most_steps: int = 2000
    steps_per_time_constant: int = 5
    steps_per_discount_time: int = 20
    steps_per_variance_time: int = 10
    stiff_rate: float = 1.5
    growth_share: float = 0.1
    boundary_layer: float = 0.25
    shortest_graded_step: float = 1e-5
    most_steps_after_edges: int = 200
    data_error: float = 0.02
    constant_data: float = 1e-12
    jumps_to_locate: int = 12
    bisections: int = 36
    jump_shrinkage: float = 20
    grid_tolerance: float = 1e-11
    most_rows: int = 10_000


TUNING = StepsTuning()

# The checks of a finished solve sample the data as the choice of steps does, and measure by the same tolerance.
DATA_READINGS = 2 * TUNING.most_steps  # so that whatever the finest grid can resolve is seen
DATA_TOLERANCE = TUNING.data_error


def clock_through(times: Array, horizon: float) -> Clock:
    """Return the coarsest grid with steps that end at these times, but for any that leave no room for a step."""
    times = np.unique(times)
    room = np.minimum(np.diff(times, prepend=0), horizon - times)
    return Clock.of(np.concatenate([[0], times[room > MIN_STEP_FRACTION * horizon], [horizon]]))


def clock_through_edges(model: Model) -> Clock:
    """Return the coarsest grid with steps that end at the edges of the model's tables."""
    return clock_through(model.edges, model.settings.horizon)


def starting_modes(model: Model) -> Array:
    """Return the drift's eigenvalues `(n,)` at the start."""
    x = stiffest_start(model)
    return np.linalg.eigvals(drift_slopes(model, [first_time(model)], x, rough_sizes(x))[0])


def stiffness(modes: Array, clock: Clock) -> float:
    """Return the fastest rate at which a mode decays or turns, over the rate at which explicit steps fail."""
    not_growing = modes[modes.real < TUNING.growth_share * np.abs(modes)]
    return float(np.abs(not_growing).max(initial=0)) * clock.longest / TUNING.stiff_rate


def explicit_steps(modes: Array, horizon: float) -> int:
    """Return the number of steps that follows all these modes closely, rounded to tens."""
    steps = TUNING.steps_per_time_constant * np.abs(modes).max(initial=0) * horizon
    return int(min(np.round(steps, -1), 1e18))  # infinity is no integer


def resolving_clock(model: Model, least_steps: int, modes: Array, exponential: bool) -> Clock:
    """Return a grid with at least so many steps, and enough for the data and the modes that the scheme must follow."""
    if exponential:  # it need not follow a mode that decays faster than it turns
        modes = modes[modes.real >= -np.abs(modes.imag)]
    steps_for_modes = min(explicit_steps(modes, model.settings.horizon), TUNING.most_steps)
    least_steps = max(least_steps, steps_for_modes)
    coarsest = clock_through_edges(model)
    clock = coarsest.at_least(least_steps)
    if max(least_steps, coarsest.steps) >= TUNING.most_steps:
        return clock

    # The methods may look data up by hand, or repeat a table. They then jump at times that are not known edges.
    data = TimeDependence.of(model, DATA_READINGS)
    row_grid = Clock(coarsest.horizon, data.rows if data.rows <= TUNING.most_steps else 1)
    if are_step_ends(row_grid, model.edges).all() and (
        coarsest.steps == 1 or data.interpolation_error(clock) > TUNING.data_error / 10
    ):
        clock = row_grid.at_least(least_steps)
    return clock.split(data.parts_needed(clock))


def stationary_clock(model: Model, modes: Array, share: float) -> Clock:
    """Return the one step that a problem with no end and no period repeats, as a `share` of the longest that will do.

    Its unit of time may be of any size, so the step comes from the discount and from the modes.
    """
    rate = max(
        TUNING.steps_per_discount_time * model.settings.discount_rate,
        TUNING.steps_per_time_constant * np.abs(modes).max(initial=0),
        TUNING.steps_per_variance_time * relative_variance_rate(model),
    )
    return Clock(float(f"{share / rate:.1g}"), 1)  # A round length reads better in a report.


def graded_clock(clock: Clock, modes: Array, edges: Array) -> Clock:
    """Return the grid with its steps halved again and again towards the times at which fast modes settle.

    Those are both ends of the horizon, and the `edges` of tables if there are few.
    """
    shortest = np.inf
    if modes.any():
        shortest = max(TUNING.boundary_layer / np.abs(modes).max(), TUNING.shortest_graded_step * clock.horizon)

    def halvings(dt: float) -> Array:
        """Return dt / 2, dt / 4 and so on, down to about the shortest step."""
        return dt / 2.0 ** np.arange(1, np.log2(max(dt / shortest, 1)) + 1)

    starts = clock.times
    lengths = clock.lengths
    times = [starts, halvings(lengths[0]), clock.horizon - halvings(lengths[-1])]
    if len(edges) <= TUNING.most_steps_after_edges:
        steps = [clock.step_at(edge) for edge in edges.tolist()]
        after_edges = [starts[step] + halvings(lengths[step]) for step in steps]
        if sum(map(len, after_edges)) <= TUNING.most_steps_after_edges:
            times += after_edges
    return clock_through(np.concatenate(times), clock.horizon)


@attrs.frozen(eq=False)
class TimeDependence:
    """A sample of how the methods' outputs change with time alone, at two fixed points near the initial state.

    Times are shares of the horizon. Only the outputs that vary are kept, each in units of its own variation.
    """

    evaluate: Callable[[Array], Array]  # from any times to the outputs `(times, outputs)`
    times: Array  # (readings,): rising, and scattered so that no cycle can hide between them
    values: Array  # (readings, outputs)

    @classmethod
    def of(cls, model: Model, readings: int) -> "TimeDependence":
        """Return the sample at so many times."""
        jitter = generator(0, Stream.PROBE).uniform(0.05, 0.95, readings)
        times = (np.arange(readings) + jitter) / readings
        outputs_at = _outputs_over_time(model)
        values = outputs_at(times)
        variation = np.abs(values - np.median(values, axis=0)).mean(axis=0) if values.size else np.zeros(0)
        varying = variation > TUNING.constant_data * np.abs(values).max(axis=0)

        def evaluate(shares: Array) -> Array:
            return outputs_at(shares)[:, varying] / variation[varying]

        return cls(evaluate, times, values[:, varying] / variation[varying])

    @functools.cached_property
    def rows(self) -> int:
        """The fewest equal steps that have all the jumps at their ends. It is 1 with no jumps, or no such steps."""
        if not self.values.size:
            return 1
        rows = 1
        for time in self._jump_times().tolist():
            fraction = Fraction(time).limit_denominator(TUNING.most_rows)
            if abs(fraction - time) < TUNING.grid_tolerance:
                rows = math.lcm(rows, fraction.denominator)
        return rows if rows <= TUNING.most_rows else 1

    def interpolation_error(self, clock: Clock) -> float:
        """Return the mean error of linear interpolation between the ends of the steps, for the worst output."""
        if not self.values.size:
            return 0.0
        ends = clock.times / clock.horizon
        step_of_reading = ends.searchsorted(self.times) - 1
        steps, position = np.unique(step_of_reading, return_inverse=True)
        at_starts = self.evaluate(ends[steps] + INSET)
        at_stops = self.evaluate(ends[steps + 1] - INSET)
        shares = (self.times - ends[step_of_reading]) / np.diff(ends)[step_of_reading]
        interpolated = at_starts[position] + shares[:, None] * (at_stops - at_starts)[position]
        return float(np.abs(interpolated - self.values).mean(axis=0).max())

    def parts_needed(self, clock: Clock) -> int:
        """Return into how many parts each step must be split, to read the data well."""
        most_parts = TUNING.most_steps // clock.steps
        parts = 1
        while parts < most_parts:
            error = self.interpolation_error(clock.split(parts))
            if not error > TUNING.data_error:
                break
            # The error of smooth data falls as the square of the step. Go half of the way that this predicts.
            factor = max(2, int(math.sqrt(error / TUNING.data_error) / 2))
            parts = min(parts * factor, most_parts)
        return parts

    def _jump_times(self) -> Array:
        """Return some times at which the data jump. Bisect the steepest intervals, and keep the changes that last."""
        changes = np.abs(np.diff(self.values, axis=0)).max(axis=1)
        steepest = np.argsort(-changes / np.diff(self.times), kind="stable")[: TUNING.jumps_to_locate]
        least_jumps = changes[steepest] / TUNING.jump_shrinkage
        left = self.times[steepest]
        right = self.times[steepest + 1]
        at_left = self.values[steepest]
        at_right = self.values[steepest + 1]

        for _ in range(TUNING.bisections):
            middle = (left + right) / 2
            at_middle = self.evaluate(middle)
            in_first_half = np.abs(at_middle - at_left).max(axis=1) > np.abs(at_right - at_middle).max(axis=1)
            left = np.where(in_first_half, left, middle)
            right = np.where(in_first_half, middle, right)
            at_left = np.where(in_first_half[:, None], at_left, at_middle)
            at_right = np.where(in_first_half[:, None], at_middle, at_right)

            lasts = np.abs(at_right - at_left).max(axis=1) > least_jumps
            least_jumps = least_jumps[lasts]
            left = left[lasts]
            right = right[lasts]
            at_left = at_left[lasts]
            at_right = at_right[lasts]
            if not len(left):
                break
        return left


def _outputs_over_time(model: Model) -> Callable[[Array], Array]:
    """Return a function from shares of the horizon to the outputs `(times, outputs)` of the methods that read t."""
    methods = [method for method in model.methods.values() if method.reads_time]
    if not methods:
        return lambda shares: np.zeros((len(shares), 0))

    # The points lie a little off the start, where a factor of zero might hide the data.
    start = np.concatenate([model.settings.initial_state, model.neutral_control])[:, None]
    lower, upper = model.box
    room = np.minimum(rough_sizes(start)[:, None], upper - lower) * np.where(start < upper, 1, -1)
    x = start + room * generator(0, Stream.PROBE).uniform(0.01, 0.1, (len(start), 2))

    def outputs_at(shares: Array) -> Array:
        times = (shares * model.settings.horizon).tolist()
        values = np.hstack([_values_at_times(method, times, x) for method in methods])
        return np.where(np.isfinite(values), values, 0)

    return outputs_at


def _values_at_times(method: Method, times: list[float], x: Array) -> Array:
    values = np.empty((len(times), *method.shape, x.shape[1]))
    for row, t in enumerate(times):
        values[row] = method(t, x)
    return values.reshape(len(times), -1)
