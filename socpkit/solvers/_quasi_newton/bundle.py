"""Follow a kink that several entries of the schedule share, by a proximal bundle method.

Under a terminal cost of abs(y), no entry may gain by moving alone, and yet buying at one time and selling at another
may pay. Neither one gradient nor the jumps of its entries can show that. A bundle method models the cost by the largest
of its tangent planes at several trial points, or *cuts*, and so sees both sides of the kink. Each step solves

    minimise  max_j (g_j·z - e_j) + w |z|² / 2  over z,  within the bounds and the linearised constraints,

where cut j has the slope g_j and lies e_j below the cost at the *centre*, which is the best point so far. A trial that
gains enough becomes the centre (a serious step), and any other only adds its cut (a null step).
Steps z and costs are in natural units.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers.toolkit import EvaluatedSchedule, ScheduleScaling


class _ProximalStep(NamedTuple):
    """The minimum of the model."""

    change: Array  # (steps, m), in the schedule's own units
    predicted_gain: float  # in natural units
    cut_weights: Array  # (cuts,), which sum to 1


def descend_along_kinks(
    scaling: ScheduleScaling, start: EvaluatedSchedule, multiplier: Array
) -> EvaluatedSchedule | None:
    """Return a schedule that is materially better than `start`, by true values, or None if none is found."""
    tuning = TUNING.bundle
    model = _CuttingPlaneModel(scaling)
    typical_multiplier = model.cost_unit / scaling.constraint_scale(start)
    penalties = tuning.penalty_factor * np.maximum(np.abs(multiplier), typical_multiplier)

    def merit(point: EvaluatedSchedule) -> float:
        violations = np.abs(scaling.constraints.violation(point.values[1:]))
        return float(point.values[0] + penalties @ violations) / model.cost_unit

    centre = start
    cuts = [start]
    weight = 1.0
    null_steps = 0
    for _ in range(tuning.most_trials):
        step = model.minimum(centre, cuts, weight)
        if not step.predicted_gain > tuning.least_predicted_gain or null_steps == tuning.patience:
            break
        trial = EvaluatedSchedule.at(scaling.task, centre.control + step.change)
        null_steps += 1
        if not trial.finite:
            weight *= tuning.weight_factor
            continue

        if len(cuts) == tuning.most_cuts:
            del cuts[step.cut_weights.argmin()]
        cuts.append(trial)
        gain = merit(centre) - merit(trial)
        if gain > tuning.sufficient_gain * step.predicted_gain:
            centre = trial
            null_steps = 0
        elif null_steps % tuning.trials_per_weight == 0:
            weight *= tuning.weight_factor
        if gain > tuning.good_gain * step.predicted_gain:
            weight /= tuning.weight_factor

    merit_gain = merit(start) - merit(centre)
    cost_gain = (start.values[0] - centre.values[0]) / model.cost_unit
    return centre if min(merit_gain, cost_gain) > tuning.least_gain else None


class _CuttingPlaneModel:
    """The problem of the module's docstring. It is solved by its dual, which has one variable for each cut or bound."""

    def __init__(self, scaling: ScheduleScaling) -> None:
        self._scaling = scaling
        curvature = scaling.curvature()
        self.cost_unit = scaling.cost_unit(curvature)
        self._control_units = np.sqrt(self.cost_unit / (curvature * scaling.dt))

    def minimum(self, centre: EvaluatedSchedule, cuts: list[EvaluatedSchedule], weight: float) -> _ProximalStep:
        """Return the step from the centre, for that weight w on its length."""
        units = self._control_units
        lower, upper = (((bound - centre.control) / units).ravel() for bound in self._scaling.task.control_bounds)
        cut_slopes, cut_errors = self._cut_rows(centre, cuts)
        constraint_slopes, room = self._constraint_rows(centre)
        slopes = np.vstack([cut_slopes, constraint_slopes])
        offsets = np.concatenate([cut_errors, room])
        is_cut = (np.arange(len(slopes)) < len(cuts)).astype(float)

        def best_step(duals: Array) -> Array:
            return np.clip(-(duals @ slopes) / weight, lower, upper)

        def negative_dual(duals: Array) -> tuple[float, Array]:
            z = best_step(duals)
            slacks = offsets - slopes @ z
            return duals @ slacks - weight * (z @ z) / 2, slacks

        result = optimize.minimize(
            negative_dual,
            is_cut / len(cuts),
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, np.inf),
            constraints=optimize.LinearConstraint(is_cut, 1, 1),
            options={"ftol": TUNING.bundle.dual_tolerance},
        )
        z = best_step(result.x)
        predicted_gain = float(result.x @ (offsets - slopes @ z))
        return _ProximalStep(z.reshape(units.shape) * units, predicted_gain, result.x[: len(cuts)])

    def _cut_rows(self, centre: EvaluatedSchedule, cuts: list[EvaluatedSchedule]) -> tuple[Array, Array]:
        """Return the g_j `(cuts, entries)` and the e_j. A concave cost would make those negative, so sizes are used."""
        slopes = np.array([(cut.gradients[0] * self._control_units).ravel() for cut in cuts])
        at_centre = np.array([cut.values[0] + np.vdot(cut.gradients[0], centre.control - cut.control) for cut in cuts])
        return slopes / self.cost_unit, np.abs(centre.values[0] - at_centre) / self.cost_unit

    def _constraint_rows(self, centre: EvaluatedSchedule) -> tuple[Array, Array]:
        """Return rows a and room r, with a·z <= r for each finite bound of a constraint. Staying put meets them all."""
        constraints = self._scaling.constraints
        values = centre.values[1:]
        slopes = (centre.gradients[1:] * self._control_units).reshape(len(values), centre.control.size)
        rows = np.vstack([slopes, -slopes])
        room = np.concatenate([constraints.upper - values, values - constraints.lower]).clip(min=0)
        lengths = np.linalg.norm(rows, axis=1)
        can_bind = np.isfinite(room) & (lengths > 0)
        return rows[can_bind] / lengths[can_bind, None], room[can_bind] / lengths[can_bind]
