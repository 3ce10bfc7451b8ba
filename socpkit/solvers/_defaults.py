"""The solver, and the estimator of dynamic programming, for a user who names none.

Dynamic programming is the only solver of discrete choices. It is also the best for stages or hard limits, as long as
its grid stays small. Under hard limits that grid need cover only the states that the control moves, and a regression
takes the rest. A problem that has neither keeps a solver that uses gradients.
"""

from socpkit._controls.clock import Clock
from socpkit._controls.given import idle_schedule
from socpkit._engines import feasible_set
from socpkit._engines.sampled.discretisation import NO_SCHEME, Discretisation
from socpkit.problems._checked import Model
from socpkit.regressors import ActiveSubspace, ConditionalExpectation, Grid, ShrunkPolynomial
from socpkit.solvers._dynamic_programming.histories.design import gridded_real_states
from socpkit.solvers._dynamic_programming.monte_carlo.design import RealStates
from socpkit.solvers._dynamic_programming.solver import DynamicProgramming
from socpkit.solvers._dynamic_programming.tuning import TUNING
from socpkit.solvers._gradient_projection.solver import GradientProjection
from socpkit.solvers._pairing import needs_bellman, undeclared_features
from socpkit.solvers._policy_iteration.solver import PolicyIteration
from socpkit.solvers._policy_search.solver import PolicySearch
from socpkit.solvers._quasi_newton.solver import QuasiNewton
from socpkit.solvers._task.solver import Solver

_MOST_GRID_DIMENSIONS = 3  # of the states, and of the controls, each of which multiplies the work by about thirty
# The most states and controls together. Gradients serve a smooth problem well, so without limits they take over sooner.
_MOST_INPUTS_WITH_LIMITS = 5
_MOST_INPUTS_WITHOUT_LIMITS = 3
_MOST_INPUTS_WITH_REGRESSION = 3  # of the controls and the real states that they move, since each path visits them all
_MOST_INPUTS_ON_HISTORIES = 4  # the same, where the paths are few
_PROBED_STEPS = 16  # of a problem in continuous time, on which the roles of its states are found


def default_solver(model: Model, estimator: ConditionalExpectation | None) -> Solver:
    """Return the default for this model, given any estimator that the user chose."""
    settings = model.settings
    solver = DynamicProgramming()
    if needs_bellman(model):
        return solver
    if settings.histories is not None:
        return _default_on_histories(model, estimator)
    most_inputs = _MOST_INPUTS_WITHOUT_LIMITS if settings.limits is None else _MOST_INPUTS_WITH_LIMITS
    is_small = max(model.n, model.m) <= _MOST_GRID_DIMENSIONS and model.n + model.m <= most_inputs
    is_its_kind = settings.feedback and (settings.discrete_time or settings.limits is not None)
    has_grid = estimator is None or type(estimator) is Grid
    if is_its_kind and not undeclared_features(solver, model):
        is_best = has_grid if is_small else _suits_regression(model, estimator)
        if is_best:
            return solver
    if settings.feedback:
        return PolicyIteration()
    # Only the paper's method uses an estimator for a schedule.
    return QuasiNewton() if estimator is None else GradientProjection()


def _default_on_histories(model: Model, estimator: ConditionalExpectation | None) -> Solver:
    """Return dynamic programming wherever it can serve, since a network has far more freedom to fit their noise."""
    if not model.settings.feedback:
        return QuasiNewton()
    solver = DynamicProgramming()
    if undeclared_features(solver, model):
        return PolicySearch()
    clock = Clock(model.settings.horizon, int(model.settings.horizon))
    gridded = gridded_real_states(feasible_set(model, clock, NO_SCHEME, idle_schedule(model, clock)))
    is_small = gridded + model.m <= _MOST_INPUTS_ON_HISTORIES
    return solver if is_small or estimator is not None else PolicySearch()


def default_bellman_estimator(model: Model, discretisation: Discretisation) -> ConditionalExpectation:
    """Return a grid, or a regression if the paths are histories or too many real states are exogenous."""
    if model.settings.histories is not None:
        return ShrunkPolynomial()
    if model.settings.endless or model.n <= TUNING.monte_carlo.most_exogenous_on_grid:
        return Grid()
    states = _real_states(model, discretisation.clock, discretisation.scheme)
    return ActiveSubspace() if states.call_for_regression else Grid()


def _suits_regression(model: Model, estimator: ConditionalExpectation | None) -> bool:
    """Return whether the model has hard limits, and a control that moves only a few of its many states."""
    settings = model.settings
    if settings.limits is None or not (estimator is None or estimator.on_paths):
        return False
    if settings.discrete_time:
        states = _real_states(model, Clock(settings.horizon, int(settings.horizon)), NO_SCHEME)
    else:
        states = _real_states(model, Clock(settings.horizon, _PROBED_STEPS), "platen")
    return states.call_for_regression and states.endogenous + model.m <= _MOST_INPUTS_WITH_REGRESSION


def _real_states(model: Model, clock: Clock, scheme: str) -> RealStates:
    return RealStates.of(feasible_set(model, clock, scheme, idle_schedule(model, clock)))
