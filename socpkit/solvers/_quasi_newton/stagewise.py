"""One run of sequential quadratic programming with the Hessian of the time steps, for long horizons.

Each iteration works on a `ScaledProblem`, whose gradients are exact. Only the Hessian is a model.

1. Build a `StageModel` at the iterate, unless the last one was built nearby. It costs several gradients.
2. Solve the quadratic programme of that model, plus a damping, within the bounds and the linearised constraints.
3. Search along its step for a point that lowers the merit, which is the cost plus an exact penalty on violations.
   While a model is reused, first try Anderson's mixing of its recent steps, which makes up for its errors.
4. Adjust the damping, as Levenberg and Marquardt do: less after a full step, and more after a short one or none.

There are k constraints on totals. The *rows* of a path constraint are already in the cost, as an augmented Lagrangian.
"""

from collections import deque

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._quasi_newton.interior_point import PenalisedRows, solve_quadratic_programme
from socpkit.solvers._quasi_newton.scaled import ScaledProblem
from socpkit.solvers._quasi_newton.stage_model import StageModel
from socpkit.solvers._quasi_newton.tuning import TUNING
from socpkit.solvers._task.task import PathRows


def run_stagewise(problem: ScaledProblem, multiplier: Array) -> None:
    """Iterate from the multipliers `(k,)`, until `problem.accept` ends the run or no damping finds a step."""
    tuning = TUNING.stagewise
    path = problem.task.path
    cost_unit = problem.scales[0]
    damping = tuning.first_damping
    model = None
    model_z = problem.current.z
    recent_steps: deque[tuple[Array, Array]] = deque(maxlen=tuning.mixing_memory)  # each is a z and the step from it
    while damping < tuning.most_damping:
        current = problem.current
        control = current.point.control
        rows = np.zeros(0)
        row_multipliers = np.zeros(0)
        if len(path):
            rows = problem.task.all_values(control)[len(current.values) :]
            row_multipliers = path.prices(rows)

        # 1. Build the model.
        if model is None:
            model = StageModel.at(
                problem.task, control, multiplier, row_multipliers, problem.unit, cost_unit, problem.control_bounds[1]
            )
            model_z = current.z

        # 2. Solve its quadratic programme.
        penalised_rows = _penalised_rows(path, rows, row_multipliers, model.row_units, cost_unit)
        try:
            step, scaled_multiplier = solve_quadratic_programme(
                model, damping, current.gradients, *_bounds_of_step(problem), penalised_rows
            )
        except np.linalg.LinAlgError:
            return
        recent_steps.append((current.z, step))

        # 3. Search along the step.
        result = _line_search(problem, recent_steps, scaled_multiplier)
        if result is None:
            damping = max(tuning.damping_after_failure * damping, 1.0)
            recent_steps.clear()
            continue
        z, step_length = result
        problem.accept(z)
        multiplier = scaled_multiplier * cost_unit / problem.scales[1:]

        # 4. Adjust the damping for the next model.
        if np.linalg.norm(z - model_z) > tuning.reuse_distance:
            model = None
            damping = _next_damping(damping, step_length)
            recent_steps.clear()


def _bounds_of_step(problem: ScaledProblem) -> tuple[Array, Array]:
    """Return the lower and upper bounds `(variables + k,)` of the changes in z and in the constraints."""
    position = np.concatenate([problem.current.z, problem.current.values[1:]])
    lower = np.concatenate([problem.box.lb, problem.lower])
    upper = np.concatenate([problem.box.ub, problem.upper])
    return lower - position, upper - position


def _penalised_rows(path: PathRows, rows: Array, multipliers: Array, units: Array, cost_unit: float) -> PenalisedRows:
    """Restate the rows' augmented Lagrangian in their changes from the values `rows`, and in the run's units.

    Up to a constant, it is a plain quadratic penalty on bounds that are shifted by multiplier / penalty.
    """
    penalty = np.ones(0) if path.penalty is None else path.penalty
    shift = path.multiplier / penalty
    return PenalisedRows(
        penalty=penalty * units**2 / cost_unit,
        slopes=multipliers * units / cost_unit,
        lower=(path.lower - rows - shift) / units,
        upper=(path.upper - rows - shift) / units,
    )


def _line_search(
    problem: ScaledProblem, recent_steps: deque[tuple[Array, Array]], multiplier: Array
) -> tuple[Array, float] | None:
    """Return the first z that lowers the merit, and the share of the latest step that it stands for. Or return None."""

    def merit(values: Array) -> float:
        violations = np.abs(values[1:] - values[1:].clip(problem.lower, problem.upper))
        return values[0] + 2 * np.abs(multiplier) @ violations

    start, step = recent_steps[-1]
    candidates = [(start + length * step, length) for length in TUNING.stagewise.step_lengths]
    if len(recent_steps) > 1:
        mixed = _anderson_mixing(recent_steps).clip(problem.box.lb, problem.box.ub)
        candidates.insert(0, (mixed, 1.0))
    for z, length in candidates:
        trial = problem.evaluate(z)
        if trial is not None and merit(trial.values) < merit(problem.current.values):
            return z, length
    return None


def _anderson_mixing(recent_steps: deque[tuple[Array, Array]]) -> Array:
    """Return the affine combination of the recent steps' targets whose own step is predicted to be the shortest."""
    starts = np.array([start for start, _ in recent_steps])
    steps = np.array([step for _, step in recent_steps])
    weights = np.linalg.lstsq((steps[:-1] - steps[-1]).T, -steps[-1], rcond=TUNING.stagewise.mixing_cutoff)[0]
    targets = starts + steps
    return targets[-1] + weights @ (targets[:-1] - targets[-1])


def _next_damping(damping: float, step_length: float) -> float:
    tuning = TUNING.stagewise
    if step_length == 1:
        return max(damping / tuning.damping_relief, tuning.least_damping)
    return tuning.damping_after_short_step * max(damping, tuning.first_damping) / step_length
