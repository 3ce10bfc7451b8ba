"""Turn the controls that users pass into rules, and move rules between time grids.

A user gives a control as the first guess `initial` of a solve, or as the `policy` to simulate or evaluate. It may be a
number, an array, a function of t, or a function of (t, y). The engines take only *rules*: functions from a time and
states `(rows, n)` to controls `(rows, m)` or `(1, m)` within their bounds, for n states and m controls.

`read_guess` checks what the user gave and makes the rule. `on_clock` carries a rule over to another time grid, as when
a solve starts from an earlier solution or refines its steps.
"""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import Feedback, Schedule
from socpkit._core.arguments import takes
from socpkit._core.errors import OptionError
from socpkit._core.labels import array_by_name
from socpkit._core.types import Array, Rule
from socpkit._storage.tags import with_defaults
from socpkit.problems._checked import Model
from socpkit.problems._settings import Bounds
from socpkit.regressors._masked import Veiled

# The relative difference up to which the times of two grids count as the same, which allows for rounding.
_SAME_GRID_TOLERANCE = 1e-9


@with_defaults
@attrs.frozen(eq=False)
class UserRule:
    """A user's policy `function(t, y)` as a rule. Each result is checked for its shape and clipped to `bounds`."""

    function: Callable[[float, Array], Any]
    bounds: Bounds
    whole_times: bool = False  # whether it gets t as an int, as the methods of a problem in discrete time do

    def __call__(self, t: float, y: Array) -> Array:
        if self.whole_times:
            t = round(t)
        rows = len(y)
        m = len(self.bounds)
        result = self.function(t, y.copy(order="K"))  # A copy, since the function may write to its argument.
        control = _as_control_array("The policy's value", result, self.bounds)
        if control.shape == (rows,) and m == 1:
            control = control[:, None]
        if control.shape not in ((rows, m), (1, m), (m,), ()):
            raise OptionError(
                f"The policy returned shape {control.shape} for {rows} states, but must return {(rows, m)}."
            )
        return self.bounds.clip(np.broadcast_to(control, (rows, m)))

    def probed(self, model: Model) -> "UserRule":
        """Call the function once, so that a wrong shape is reported before any work is done, and return this rule."""
        rows = model.n + model.m + 1  # This equals neither n nor m, so a transposed result cannot pass.
        self(0.0, np.tile(model.settings.initial_state, (rows, 1)))
        return self


def idle_schedule(model: Model, clock: Clock) -> Schedule:
    """Return the constant schedule that is zero, or as near to zero as the control bounds allow."""
    return Schedule(clock, np.tile(model.neutral_control, (clock.steps, 1)))


def steps_in_guess(initial: Any, model: Model) -> int | None:
    """Return the number of steps of a first guess that has a row for each step, and None for any other guess."""
    if not isinstance(initial, list | np.ndarray):
        return None
    values = array_by_name(initial, model.controls.names, "initial")
    return len(values) if np.size(values) > model.m else None


def read_guess(initial: Any, model: Model, clock: Clock) -> Rule:
    """Return a first guess as a rule: a `UserRule` for a function of (t, y), and otherwise a `Schedule`.

    None stands for zero. A function of t alone is read at the midpoint of each step.
    """
    if not callable(initial):
        values = _as_control_array("initial", 0.0 if initial is None else initial, model.controls)
        if model.m == 1 and values.ndim == 1:
            values = values[:, None]
        return _checked_schedule(values, model, clock)

    if takes(initial, 1):
        values = _as_control_array("initial(t)", [initial(t) for t in clock.middles], model.controls)
        return _checked_schedule(values.reshape(clock.steps, -1), model, clock)

    if model.settings.feedback and takes(initial, 2):
        return UserRule(initial, model.controls, model.settings.discrete_time).probed(model)
    raise OptionError("initial must be a function of t alone, or of (t, y) where the problem has feedback.")


def on_clock(rule: Rule, model: Model, clock: Clock) -> Rule:
    """Return the rule carried over to the time grid `clock`, and clipped to this model's control bounds.

    If the horizons differ, a schedule or a fitted policy is stretched to the new one.
    """
    if isinstance(rule, Schedule):
        return _checked_schedule(_resample(rule, clock), model, clock)
    if isinstance(rule, Feedback):
        # Each new step takes the function of the old step that covers its midpoint.
        old_times = clock.middles * (rule.clock.horizon / clock.horizon)
        functions = tuple(rule.functions[rule.clock.step_at(t)] for t in old_times.tolist())
        return Feedback(clock, functions, model.controls)
    return UserRule(rule, model.controls)


def without_hidden_states(rule: Rule, model: Model) -> Rule:
    """Return the rule kept from reading the states that the problem's `policy_reads` leaves out.

    In place of each hidden state the rule is shown that state's initial value, or a central one if that is random.
    """
    visible = model.settings.visible
    substitutes = model.settings.initial_state
    if visible is None or isinstance(rule, Schedule):
        return rule
    if isinstance(rule, Feedback):
        functions = tuple(Veiled(function, visible, substitutes) for function in rule.functions)
        return attrs.evolve(rule, functions=functions)
    return UserRule(lambda t, y: rule(t, np.where(visible, y, substitutes)), model.controls)


def refine_schedule(schedule: Schedule, finer: Clock) -> Array:
    """Return a schedule's values `(finer.steps, m)` on a grid that splits each of its steps into equally many parts.

    This is piecewise linear reconstruction with the minmod limiter. Within each old step the control keeps its mean
    and takes the smaller of the slopes to its two neighbours. It stays flat at a peak, beside a flat stretch and in
    the first and last steps. So a smooth schedule is refined to second order, and a sudden switch stays sudden.
    """
    values = schedule.values
    parts = finer.steps // schedule.clock.steps
    lengths = schedule.clock.lengths[:, None]

    slopes = np.diff(values, axis=0) / np.diff(schedule.clock.middles)[:, None]
    slopes = np.pad(slopes, ((1, 1), (0, 0)))
    left_rise = slopes[:-1] * lengths
    right_rise = slopes[1:] * lengths
    smaller_rise = np.where(np.abs(left_rise) < np.abs(right_rise), left_rise, right_rise)
    rise = np.where(left_rise * right_rise > 0, smaller_rise, 0)

    # These are the midpoints of the parts, measured from the midpoint of their step as fractions of its length.
    offsets = ((np.arange(parts) + 0.5) / parts - 0.5)[:, None]
    return (values[:, None] + offsets * rise[:, None]).reshape(finer.steps, -1)


def _resample(schedule: Schedule, clock: Clock) -> Array:
    """Return a schedule's values `(clock.steps, m)` on any other grid."""
    parts, remainder = divmod(clock.steps, schedule.clock.steps)
    if remainder == 0:
        split_times = schedule.clock.split(parts).times
        if np.allclose(split_times, clock.times, rtol=_SAME_GRID_TOLERANCE, atol=0):
            return refine_schedule(schedule, clock)  # Unlike interpolation, this does not smear a sudden switch.

    old_fractions = schedule.clock.middles / schedule.clock.horizon
    new_fractions = clock.middles / clock.horizon
    return np.column_stack([np.interp(new_fractions, old_fractions, column) for column in schedule.values.T])


def _checked_schedule(values: Array, model: Model, clock: Clock) -> Schedule:
    """Return the schedule of the values, broadcast to `(steps, m)` and clipped, or raise an `OptionError`."""
    shape = (clock.steps, model.m)
    if values.shape not in (shape, (clock.steps, 1), (1, model.m), (model.m,), ()):
        raise OptionError(f"initial has shape {values.shape}, but must be a number, (m,) or (steps, m) = {shape}.")
    if not np.isfinite(values).all():
        raise OptionError("initial holds NaN or infinity. Give finite controls.")
    return Schedule(clock, model.controls.clip(np.broadcast_to(values, shape)))


def _as_control_array(source: str, value: Any, bounds: Bounds) -> Array:
    """Return controls as floats, with labelled ones in the problem's order. An error names them as `source`."""
    value = array_by_name(value, bounds.names, source)
    try:
        array = np.asarray(value)
    except ValueError:  # The rows differ in length.
        array = None
    if array is None or array.dtype.kind not in "biuf":
        raise OptionError(f"{source} must be a number or an array of numbers, not {value!r:.80}.")
    return array.astype(float, copy=False)
