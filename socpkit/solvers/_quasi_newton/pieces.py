"""Optimise across known kinks, by keeping each entry of the schedule to one smooth *piece* at a time.

This is an active-set method. A run of an optimiser takes the kinks on either side of each entry as its bounds. An entry
that comes to rest on a kink *crosses* it for the next run, if the Lagrangian falls on the other side too. The schedule
is optimal when it is so within its pieces and no entry wants to cross.

An entry on a kink is kept a tiny *margin* to one side of it, so that its gradient is that side's. There are m controls.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers.toolkit import EvaluatedSchedule, Optimality, ScheduleScaling


class OptimalityAtKinks(NamedTuple):
    """How near to optimal a schedule is, with and without crossing kinks."""

    overall: Optimality
    within_pieces: float  # the residual if no entry may cross
    crossed: EvaluatedSchedule  # the same schedule, with each entry that wants to cross on its kink's other side


@attrs.frozen(eq=False)
class Kinks:
    """Where the model has kinks in each control at each step."""

    positions: Array  # (steps, m, any), with NaN where an entry has fewer
    margins: Array  # (m,)

    def beside(self, control: Array) -> Array:
        """Return the schedule with any entry that is within the margin of a kink moved out to that margin."""
        nearest = self._nearest(control)
        margins = np.where(control < nearest, -self.margins, self.margins)
        return np.where(np.abs(control - nearest) < self.margins, nearest + margins, control)

    def with_exact_zeros(self, control: Array) -> Array:
        """Return the schedule with 0 for each entry that rests on a kink at zero."""
        reach = TUNING.kinks.on_kink * self.margins
        return np.where((np.abs(control) <= reach) & (np.abs(self._nearest(control)) <= self.margins), 0.0, control)

    def piece_bounds(self, control: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the bounds `(steps, m)` of the piece that each entry is in, within the control's own bounds."""
        below = np.where(self.positions <= control[..., None], self.positions, -np.inf).max(axis=2)
        above = np.where(self.positions > control[..., None], self.positions, np.inf).min(axis=2)
        return np.maximum(below + self.margins, lower), np.minimum(above - self.margins, upper)

    def optimality(
        self, scaling: ScheduleScaling, point: EvaluatedSchedule, rounding_allowance: float, tolerance: float
    ) -> OptimalityAtKinks:
        """Measure a schedule's optimality, for which the entries on kinks need the gradients on their other sides."""
        control = point.control
        nearest = self._nearest(control)
        is_on_kink = np.abs(control - nearest) <= TUNING.kinks.on_kink * self.margins
        own_sides = np.where(is_on_kink, np.where(control < nearest, -1.0, 1.0), 0.0)  # above the kink, 1

        def measured(candidate: EvaluatedSchedule, sides: Array) -> Optimality:
            # A kink that an entry has not reached is no bound here, or it could hide a gain that lies beyond it.
            lower, upper = scaling.task.control_bounds
            bounds = np.where(sides > 0, candidate.control, lower), np.where(sides < 0, candidate.control, upper)
            return scaling.optimality(candidate, rounding_allowance, bounds)

        overall = measured(point, own_sides)
        within_pieces = overall.residual
        if not is_on_kink.any():
            return OptimalityAtKinks(overall, within_pieces, point)

        mirrored = EvaluatedSchedule.at(scaling.task, np.where(is_on_kink, nearest - own_sides * self.margins, control))
        # A smaller slope would move an entry by less than half the tolerance, in Newton's step: slope / (dt curvature).
        least_slope = tolerance * scaling.dt * scaling.curvature() * scaling.control_sizes / 2
        has_crossed = np.zeros(control.shape, dtype=bool)
        crossed = point
        latest = overall
        # The multipliers decide which entries want to cross, and crossing may change them.
        for _ in range(TUNING.kinks.crossing_rounds):
            sides = np.where(has_crossed, -own_sides, own_sides)
            far_gradients = np.where(has_crossed, point.gradients, mirrored.gradients)
            far_slopes = np.tensordot(lagrangian_weights(latest.multiplier), far_gradients, axes=1)
            wants_to_cross = sides * far_slopes > least_slope
            if not wants_to_cross.any():
                return OptimalityAtKinks(latest, within_pieces, crossed)

            has_crossed ^= wants_to_cross
            gradients = np.where(has_crossed, mirrored.gradients, point.gradients)
            crossed = EvaluatedSchedule(np.where(has_crossed, mirrored.control, control), point.values, gradients)
            latest = measured(crossed, np.where(has_crossed, -own_sides, own_sides))
            if latest.residuals["stationarity"] > TUNING.kinks.clear_residual:
                return OptimalityAtKinks(latest, within_pieces, crossed)

        # Under all the multipliers tried, some entry wants to cross. So report a residual that cannot pass for optimal.
        residuals = latest.residuals | {"stationarity": TUNING.kinks.clear_residual}
        return OptimalityAtKinks(latest._replace(residuals=residuals), within_pieces, crossed)

    def _nearest(self, control: Array) -> Array:
        """Return the kink `(steps, m)` that is nearest to each entry, or NaN if it has none."""
        distances = np.nan_to_num(np.abs(self.positions - control[..., None]), nan=np.inf, posinf=np.inf)
        return np.take_along_axis(self.positions, distances.argmin(axis=2)[..., None], axis=2)[..., 0]
