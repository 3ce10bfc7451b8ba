"""Rules from what users pass: numbers, arrays and functions."""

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
from socpkit.problems._checked import Model
from socpkit.problems._settings import Bounds
from socpkit.regressors._masked import Veiled


@attrs.frozen(eq=False)
class UserRule:
    """A user's function (t, y), with its shape checked. Its values are clipped to the control bounds."""

    function: Callable[[float, Array], Any]
    bounds: Bounds

    def __call__(self, t: float, y: Array) -> Array:
        rows, m = len(y), len(self.bounds)
        control = _controls("The policy's value", self.function(t, y.copy(order="K")), self.bounds)
        if control.shape == (rows,) and m == 1:
            control = control[:, None]
        if control.shape not in ((rows, m), (1, m), (m,), ()):
            raise OptionError(
                f"The policy returned shape {control.shape} for {rows} states, but must return {(rows, m)}."
            )
        return self.bounds.clip(np.broadcast_to(control, (rows, m)))

    def probed(self, model: Model) -> "UserRule":
        """Call it on a batch whose size hides no mistake of shape."""
        self(0.0, np.tile(model.settings.initial_state, (model.n + model.m + 1, 1)))
        return self


def idle_schedule(model: Model, clock: Clock) -> Schedule:
    """The control of zero, or the nearest to it within the bounds."""
    return Schedule(clock, np.tile(model.rest, (clock.steps, 1)))


def steps_of(initial: Any, model: Model) -> int | None:
    """The steps that a first guess implies, if it has a row for each."""
    if not isinstance(initial, list | np.ndarray):
        return None
    values = array_by_name(initial, model.controls.names, "initial")
    return len(values) if np.size(values) > model.m else None


def read_guess(initial: Any, model: Model, clock: Clock) -> Rule:
    """A `Schedule`, unless `initial` depends on the state."""
    if callable(initial) and not takes(initial, 1):
        if not (model.settings.feedback and takes(initial, 2)):
            raise OptionError("initial must be a function of t alone, or of (t, y) where the problem has feedback.")
        return UserRule(initial, model.controls).probed(model)
    if callable(initial):
        values = _controls("initial(t)", [initial(t) for t in clock.middles], model.controls)
        return _schedule(values.reshape(clock.steps, -1), model, clock)
    values = _controls("initial", 0.0 if initial is None else initial, model.controls)
    return _schedule(values[:, None] if model.m == 1 and values.ndim == 1 else values, model, clock)


def on_clock(rule: Rule, model: Model, clock: Clock) -> Rule:
    """The rule for other steps, and within this model's bounds."""
    if isinstance(rule, Schedule):
        return _schedule(_resampled(rule, clock), model, clock)
    if isinstance(rule, Feedback):
        held = map(rule.clock.step_at, (clock.middles * (rule.clock.horizon / clock.horizon)).tolist())
        return Feedback(clock, tuple(rule.functions[step] for step in held), model.controls)
    return UserRule(rule, model.controls)


def veiled(rule: Rule, model: Model) -> Rule:
    """The rule, shown the usual start in place of the states that a policy may not read."""
    visible, usual = model.settings.visible, model.settings.initial_state
    if visible is None or isinstance(rule, Schedule):
        return rule
    if isinstance(rule, Feedback):
        return attrs.evolve(rule, functions=tuple(Veiled(function, visible, usual) for function in rule.functions))
    return UserRule(lambda t, y: rule(t, np.where(visible, y, usual)), model.controls)


def _schedule(values: Array, model: Model, clock: Clock) -> Schedule:
    shape = (clock.steps, model.m)
    if values.shape not in (shape, (clock.steps, 1), (1, model.m), (model.m,), ()):
        raise OptionError(f"initial has shape {values.shape}, but must be a number, (m,) or (steps, m) = {shape}.")
    if not np.isfinite(values).all():
        raise OptionError("initial holds NaN or infinity. Give finite controls.")
    return Schedule(clock, model.controls.clip(np.broadcast_to(values, shape)))


def _resampled(schedule: Schedule, clock: Clock) -> Array:
    parts, left = divmod(clock.steps, schedule.clock.steps)
    if not left and np.allclose(schedule.clock.split(parts).times, clock.times, rtol=1e-9, atol=0):
        return sloped(schedule, clock)  # which does not smear a jump
    old, new = (each.middles / each.horizon for each in (schedule.clock, clock))
    return np.column_stack([np.interp(new, old, column) for column in schedule.values.T])


def sloped(schedule: Schedule, finer: Clock) -> Array:
    """On split steps: the same mean over each, with the lesser of the slopes to its neighbours, and none at a peak."""
    values, parts = schedule.values, finer.steps // schedule.clock.steps
    rises = np.pad(np.diff(values, axis=0) / np.diff(schedule.clock.middles)[:, None], ((1, 1), (0, 0)))
    before, after = (each * schedule.clock.lengths[:, None] for each in (rises[:-1], rises[1:]))
    slopes = np.where(before * after > 0, np.where(np.abs(before) < np.abs(after), before, after), 0)
    offsets = ((np.arange(parts) + 0.5) / parts - 0.5)[:, None]
    return (values[:, None] + offsets * slopes[:, None]).reshape(finer.steps, -1)


def _controls(what: str, value: Any, bounds: Bounds) -> Array:
    value = array_by_name(value, bounds.names, what)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise OptionError(f"{what} must be a number or an array of numbers, not {value!r:.80}.")
    return array.astype(float, copy=False)
