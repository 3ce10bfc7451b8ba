"""Numerical tools that the built-in solvers share, and that a plug-in solver may use too.

They answer the questions that every solver meets, in a way that does not depend on the problem's units:

- How large are the cost and the constraints? See `cost_scale`, `constraint_sizes` and `path_constraint_sizes`.
- How much does a small error in the answer change them? See `output_tolerances`.
- Is this schedule optimal? See `EvaluatedSchedule`, `ScheduleScaling` and `Optimality`.
- Can the constraints be met at all? See `nearest_feasible`.
- Which states can run out, and which controls set the noise? See `state_floors` and `controls_in_diffusion`.
- Which step keeps to the bounds and the linearised constraints? See `project` and `multiplier_step`.
- How uncertain are the multipliers? See `may_bind` and `inverse_response`.

Call them from `Solver.run`, with the `Task` that it is given. There are n states, m controls and k constraints on
totals, and the *rows* are those of the path constraint. The names in `__all__` are public, and include every tool
that two built-in solvers use. The others that are imported here each serve one solver or the driver, and may change in
any release.
"""

from socpkit.solvers._task.constraints import complementarity_gaps, lagrangian_weights
from socpkit.solvers.toolkit._curvature import control_curvature as control_curvature
from socpkit.solvers.toolkit._curvature import joint_curvature_ratio as joint_curvature_ratio
from socpkit.solvers.toolkit._domain import StateFloors, control_nearest_zero, state_floors
from socpkit.solvers.toolkit._domain import singular_bounds as singular_bounds
from socpkit.solvers.toolkit._domain import unguarded_poles as unguarded_poles
from socpkit.solvers.toolkit._euler import diffusion_increment, mean_and_diffusion, next_step_is_as_long
from socpkit.solvers.toolkit._feasibility import nearest_feasible
from socpkit.solvers.toolkit._feasibility import sign_patterns as sign_patterns
from socpkit.solvers.toolkit._projection import Projection, multiplier_step, project
from socpkit.solvers.toolkit._projection import projected_descent as projected_descent
from socpkit.solvers.toolkit._response import inverse_response, may_bind
from socpkit.solvers.toolkit._scaling import EvaluatedSchedule, Optimality, ScheduleScaling
from socpkit.solvers.toolkit._sizes import PATHS_FOR_SIZES as PATHS_FOR_SIZES
from socpkit.solvers.toolkit._sizes import (
    constraint_sizes,
    cost_scale,
    measure_gains,
    output_tolerances,
    path_constraint_sizes,
    rms,
)
from socpkit.solvers.toolkit._sizes import total_tolerances as total_tolerances
from socpkit.solvers.toolkit._structure import controls_in_diffusion
from socpkit.solvers.toolkit._structure import is_linear_quadratic as is_linear_quadratic
from socpkit.solvers.toolkit._structure import terms_over_time as terms_over_time

__all__ = [
    "EvaluatedSchedule",
    "Optimality",
    "Projection",
    "ScheduleScaling",
    "StateFloors",
    "complementarity_gaps",
    "constraint_sizes",
    "control_nearest_zero",
    "controls_in_diffusion",
    "cost_scale",
    "diffusion_increment",
    "inverse_response",
    "lagrangian_weights",
    "may_bind",
    "mean_and_diffusion",
    "measure_gains",
    "multiplier_step",
    "nearest_feasible",
    "next_step_is_as_long",
    "output_tolerances",
    "path_constraint_sizes",
    "project",
    "rms",
    "state_floors",
]
