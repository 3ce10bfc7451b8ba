"""Numerical tools that the built-in solvers share, and that a plug-in solver may use too.

They answer the questions that every solver meets, in a way that does not depend on the problem's units:

- How large are the cost and the constraints? See `cost_scale`, `constraint_sizes` and `path_constraint_sizes`.
- How much does a small error in the answer change them? See `output_tolerances`.
- Is this schedule optimal? See `EvaluatedSchedule`, `ScheduleScaling` and `Optimality`.
- Can the constraints be met at all? See `nearest_feasible`.
- Which step keeps to the bounds and the linearised constraints? See `project` and `multiplier_step`.

Call them from `Solver.run`, with the `Task` that it is given. There are n states, m controls and k constraints on
totals, and the *rows* are those of the path constraint. Only the names in `__all__` are public. The others that are
imported here serve the built-in solvers, and may change in any release.
"""

from socpkit.solvers._task.constraints import complementarity_gaps, lagrangian_weights
from socpkit.solvers.toolkit._curvature import control_curvature as control_curvature
from socpkit.solvers.toolkit._curvature import joint_curvature_ratio as joint_curvature_ratio
from socpkit.solvers.toolkit._domain import StateFloors as StateFloors
from socpkit.solvers.toolkit._domain import control_nearest_zero as control_nearest_zero
from socpkit.solvers.toolkit._domain import singular_bounds as singular_bounds
from socpkit.solvers.toolkit._domain import state_floors as state_floors
from socpkit.solvers.toolkit._domain import unguarded_poles as unguarded_poles
from socpkit.solvers.toolkit._euler import diffusion_increment as diffusion_increment
from socpkit.solvers.toolkit._euler import mean_and_diffusion as mean_and_diffusion
from socpkit.solvers.toolkit._euler import next_step_is_as_long as next_step_is_as_long
from socpkit.solvers.toolkit._feasibility import nearest_feasible
from socpkit.solvers.toolkit._feasibility import sign_patterns as sign_patterns
from socpkit.solvers.toolkit._projection import Projection, multiplier_step, project
from socpkit.solvers.toolkit._projection import projected_descent as projected_descent
from socpkit.solvers.toolkit._scaling import EvaluatedSchedule, Optimality, ScheduleScaling
from socpkit.solvers.toolkit._sizes import STAKE_PATHS as STAKE_PATHS
from socpkit.solvers.toolkit._sizes import constraint_sizes, cost_scale, output_tolerances, path_constraint_sizes
from socpkit.solvers.toolkit._sizes import measure_gains as measure_gains
from socpkit.solvers.toolkit._sizes import rms as rms
from socpkit.solvers.toolkit._sizes import total_tolerances as total_tolerances
from socpkit.solvers.toolkit._structure import controls_in_diffusion as controls_in_diffusion
from socpkit.solvers.toolkit._structure import is_linear_quadratic as is_linear_quadratic
from socpkit.solvers.toolkit._structure import terms_over_time as terms_over_time

__all__ = [
    "EvaluatedSchedule",
    "Optimality",
    "Projection",
    "ScheduleScaling",
    "complementarity_gaps",
    "constraint_sizes",
    "cost_scale",
    "lagrangian_weights",
    "multiplier_step",
    "nearest_feasible",
    "output_tolerances",
    "path_constraint_sizes",
    "project",
]
