"""The tuned constants of gradient projection, in one group for each of its parts.

A step's *gap* is the most by which its simulated constraints miss feasibility and complementary slackness, relative to
their typical sizes. The *cost's scale* is its size without any constant in it.
"""

from typing import NamedTuple


class ProjectedStepTuning(NamedTuple):
    """One projected step.

    Attributes
    ----------
    policy_paths : int
        The most paths that stand for a policy in the projection.
    corrections : int
        The most times that a step is projected again, to remove its gap. Each costs a simulation.
    target_gap : float
        The gap that needs no correction.
    diverged_gap : float
        The corrections are abandoned at this many times the least gap so far.
    immovable : float
        A constraint that a typical change of the control moves by less than this share of its size cannot be moved.
    dependent_gradients : float
        The relative singular value below which the constraints' gradients count as dependent.
    """

    policy_paths: int = 1024
    corrections: int = 8
    target_gap: float = 1e-8
    diverged_gap: float = 10
    immovable: float = 1e-9
    dependent_gradients: float = 1e-7


class StepSizeTuning(NamedTuple):
    """The size of the steps.

    Attributes
    ----------
    shrunk : float
        Given sizes have shrunk once they are this many times smaller than their largest.
    first_step : float
        Before any growth, the first automatic step would move the controls by this share of their sizes.
    growth, largest_growth : float
        The factor on the last size where a step met no positive curvature, and the most where it did.
    curvatures : int
        The recent steps whose curvature is remembered.
    reliable_secants : int
        A policy's step is at least half the least of these first secant sizes. Later ones are mostly refitting's noise.
    backtracks, backtrack_divisor : int, float
        How often, and by how much, a rejected step is shortened.
    largest_rise : float
        The share of the cost's scale by which the Lagrangian may exceed its recent maximum.
    free_rise : float
        The share by which it may always rise, since the gradient is not quite that of the sampled cost.
    largest_unit_ratio : float
        The most that a control's unit is enlarged for its flat running cost. The states may add curvature.
    """

    shrunk: float = 10
    first_step: float = 0.1
    growth: float = 3
    largest_growth: float = 100
    curvatures: int = 4
    reliable_secants: int = 3
    backtracks: int = 20
    backtrack_divisor: float = 4
    largest_rise: float = 0.1
    free_rise: float = 1e-3
    largest_unit_ratio: float = 30


class ProjectionStoppingTuning(NamedTuple):
    """The tests of convergence.

    Attributes
    ----------
    stationarity_factor : float
        The distance from a stationary point that is allowed, in tolerances.
    least_control_size : float
        The least size of a control that tends to zero, as a share of its size in `Task.sizes`.
    chatter_distance : float
        The farthest from stationary, relative to the control, that the estimator's noise may leave a schedule.
    chatter_steps : float
        A schedule only goes to and fro if its recent steps add up to no more than this many typical ones.
    gap_in_standard_errors : float
        The gap that a policy may keep, in standard errors of its constraints.
    """

    stationarity_factor: float = 10
    least_control_size: float = 0.01
    chatter_distance: float = 0.01
    chatter_steps: float = 2
    gap_in_standard_errors: float = 0.05


class GradientProjectionTuning(NamedTuple):
    """The constants that several parts share, and the groups above.

    Attributes
    ----------
    memory : int
        The recent iterates by which a step, or the progress, is assessed. It must be even.
    feasible_gap : float
        The gap at which the constraints count as met.
    tolerable_gap : float
        The gap that an iterate may have on the way.
    patience : int
        The iterations in a row that may have a larger one.
    check_factor : float
        The error that the independent checks of the answer allow, in tolerances.
    discretisation_error : float
        Over the number of steps, the least that they allow. The method's fixed point lies so far from the sampled
        problem's optimum.
    """

    memory: int = 10
    feasible_gap: float = 1e-6
    tolerable_gap: float = 1e-3
    patience: int = 12
    check_factor: float = 10
    discretisation_error: float = 0.3
    step: ProjectedStepTuning = ProjectedStepTuning()
    step_size: StepSizeTuning = StepSizeTuning()
    stopping: ProjectionStoppingTuning = ProjectionStoppingTuning()


TUNING = GradientProjectionTuning()
