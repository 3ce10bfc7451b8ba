"""The solver for a user who names none.

Dynamic programming is the only solver of discrete choices. It is also the best for stages or hard limits, as long as
its grid stays small. A problem that has neither keeps a solver that uses gradients.
"""

from socpkit.problems._checked import Model
from socpkit.regressors import ConditionalExpectation, Grid
from socpkit.solvers._dynamic_programming.solver import DynamicProgramming
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._pairing import needs_bellman, undeclared_features
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.solver import Solver

_MOST_GRID_DIMENSIONS = 3  # of the states, and of the controls, each of which multiplies the work by about thirty
# The most states and controls together. Gradients serve a smooth problem well, so without limits they take over sooner.
_MOST_INPUTS_WITH_LIMITS = 5
_MOST_INPUTS_WITHOUT_LIMITS = 3


def default_solver(model: Model, estimator: ConditionalExpectation | None) -> Solver:
    """Return the default for this model, given any estimator that the user chose."""
    settings = model.settings
    solver = DynamicProgramming()
    if needs_bellman(model):
        return solver
    most_inputs = _MOST_INPUTS_WITHOUT_LIMITS if settings.limits is None else _MOST_INPUTS_WITH_LIMITS
    is_small = max(model.n, model.m) <= _MOST_GRID_DIMENSIONS and model.n + model.m <= most_inputs
    is_its_kind = settings.feedback and (settings.discrete_time or settings.limits is not None)
    has_grid = estimator is None or type(estimator) is Grid
    if is_small and is_its_kind and has_grid and not undeclared_features(solver, model):
        return solver
    if settings.feedback:
        return PolicyIteration()
    # Only the paper's method uses an estimator for a schedule.
    return QuasiNewton() if estimator is None else GradientProjection()
