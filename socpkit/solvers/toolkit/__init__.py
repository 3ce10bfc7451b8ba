"""Numerical parts that the built-in solvers share, and that a plug-in solver may use too."""

from socpkit.solvers._task.constraints import complementarity_gaps, lagrangian_weights
from socpkit.solvers.toolkit._curvature import control_curvature, joint_curvature_ratio
from socpkit.solvers.toolkit._domain import (
    StateFloors,
    control_nearest_zero,
    singular_bounds,
    state_floors,
    unguarded_poles,
)
from socpkit.solvers.toolkit._euler import diffusion_increment, mean_and_diffusion, next_step_is_as_long
from socpkit.solvers.toolkit._feasibility import nearest_feasible, sign_patterns
from socpkit.solvers.toolkit._projection import multiplier_step, project, projected_descent
from socpkit.solvers.toolkit._scaling import EvaluatedSchedule, Optimality, ScheduleScaling
from socpkit.solvers.toolkit._sizes import (
    STAKE_PATHS,
    constraint_sizes,
    constraint_violation,
    cost_scale,
    measure_gains,
    output_tolerances,
    path_constraint_sizes,
    rms,
    total_tolerances,
)
from socpkit.solvers.toolkit._structure import controls_in_diffusion, is_linear_quadratic, terms_over_time

__all__ = [
    "STAKE_PATHS",
    "EvaluatedSchedule",
    "Optimality",
    "ScheduleScaling",
    "StateFloors",
    "complementarity_gaps",
    "constraint_sizes",
    "constraint_violation",
    "control_curvature",
    "control_nearest_zero",
    "controls_in_diffusion",
    "cost_scale",
    "diffusion_increment",
    "is_linear_quadratic",
    "joint_curvature_ratio",
    "lagrangian_weights",
    "mean_and_diffusion",
    "measure_gains",
    "multiplier_step",
    "nearest_feasible",
    "next_step_is_as_long",
    "output_tolerances",
    "path_constraint_sizes",
    "project",
    "projected_descent",
    "rms",
    "sign_patterns",
    "singular_bounds",
    "state_floors",
    "terms_over_time",
    "total_tolerances",
    "unguarded_poles",
]
