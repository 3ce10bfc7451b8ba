"""The tuned constants of policy iteration, grouped by the module that reads them.

Two terms recur. The *scale* is the size of the part of the Lagrangian that a policy can change, and gains are measured
against it. The *regret* is how much a backward sweep predicts that its policy will save over the old one.
"""

from typing import NamedTuple


class SweepTuning(NamedTuple):
    """The constants of the backward sweep.

    Attributes
    ----------
    probes : int
        The number of states from real paths at which each step estimates the regret and compares fits.
    min_finite_probes : float
        The share of the probes at which the model must be defined, or the sweep fails.
    runaway_control : float
        A control of this many times its typical size shows that the Hamiltonian has no minimum.
    node_quantile, node_factor : float
        A control may move by this factor times this quantile of the moves at the estimator's nodes.
    probe_quantile, probe_factor : float
        It may also move by this factor times this quantile of the moves at the probes.
    free_move : float
        It may always move by this share of its median size, since near convergence most moves are almost zero.
    difference_step : float
        The share of a state's standard deviation over which the old policy's slope is taken. It is wide because a
        policy may be constant on cells.
    overshoots : tuple of float
        The distances, in widths of a control's range, by which a fit tries carrying controls past their bounds.
    """

    probes: int = 256
    min_finite_probes: float = 0.5
    runaway_control: float = 1e9
    node_quantile: float = 0.75
    node_factor: float = 8
    probe_quantile: float = 0.97
    probe_factor: float = 3
    free_move: float = 0.25
    difference_step: float = 0.05
    overshoots: tuple[float, ...] = (30.0, 1.0, 1e-9)


class CandidateTuning(NamedTuple):
    """The constants by which a candidate's values are estimated.

    Attributes
    ----------
    paths_per_variate : int
        With fewer paths for each control variate, its coefficient would be fitted to noise.
    variate_rcond : float
        Directions of the control variates that are smaller than this share of the largest are dropped.
    """

    paths_per_variate: int = 30
    variate_rcond: float = 1e-7


class MultiplierSearchTuning(NamedTuple):
    """The constants of the search for the multiplier.

    Attributes
    ----------
    perturbation : float
        The share of its size by which each multiplier is perturbed, for a sweep to solve for too.
    trust_radius : float
        The farthest that a multiplier moves in one sweep, in multiples of its size.
    prohibitive : float
        A multiplier of this many times its natural size suggests that its constraint is out of reach.
    max_trials : int
        The most quasi-Newton steps after one sweep. Each costs a simulation.
    near_perturbations : float
        Within this many perturbations of the sweep's multiplier, interpolated policies are accurate.
    gap_tolerance : float
        The relative gap in the constraints at which the search stops, if it is that near.
    far_reduction : float
        Farther away, it stops at this share of the first gap, since another sweep is needed anyway.
    useful_reduction : float
        The next sweep takes the search's multiplier only if that left less than this share of the first gap.
    backtrack_divisor : float
        A step that neither gains nor shows the right curvature is divided by this.
    min_response : float
        The least response of a constraint to its multiplier, relative to their sizes, by which the step is scaled.
    """

    perturbation: float = 0.05
    trust_radius: float = 10.0
    prohibitive: float = 1e5
    max_trials: int = 10
    near_perturbations: float = 4
    gap_tolerance: float = 1e-8
    far_reduction: float = 0.01
    useful_reduction: float = 0.5
    backtrack_divisor: float = 3
    min_response: float = 1e-9


class IncumbentTuning(NamedTuple):
    """The constants by which policies are compared.

    Attributes
    ----------
    feasibility_tolerance : float
        The gap that is allowed in a constraint, relative to its typical size.
    feasibility_errors : float
        The gap that is allowed in standard errors, if that is more. A policy that is constant on cells moves the
        constraints in jumps, so it cannot meet them exactly.
    cycle_sweeps : int
        So many sweeps with no cheaper feasible policy count as a cycle. After them, only feasible ones are accepted.
    min_scale : float
        The scale is at least this share of what the control is worth, even where the cost is near zero.
    max_explorations : int
        The most sweeps over the states of a rejected policy. More would only trade one unseen region for another.
    min_new_states : float
        The share of a rejected policy's states that must be new, for them to deserve a sweep.
    outlier_scales : float
        A path is not explored if its Lagrangian exceeds that of the incumbent's worst path by this many scales.
    explored_share : float
        The share of the paths in such a sweep that come from the rejected policy. The rest are the incumbent's.
    """

    feasibility_tolerance: float = 1e-6
    feasibility_errors: float = 0.2
    cycle_sweeps: int = 8
    min_scale: float = 1e-4
    max_explorations: int = 3
    min_new_states: float = 0.1
    outlier_scales: float = 3
    explored_share: float = 0.75


class DampingTuning(NamedTuple):
    """The constants of the damping. At a level of 1, moving a control by its own size costs half the scale.

    Attributes
    ----------
    lowest, highest : float
        The first level above zero, and the level beyond which the iteration is stuck.
    growth, decay : float
        The level is multiplied by the first after a failure, and divided by the second after a gain.
    restart : float
        The first level of the second attempt, which follows unstable sweeps.
    idle_sweeps : int
        So many sweeps in a row with no gain, each more damped, confirm that the sample has no more to give. After more
        than twice as many, the iteration is stuck.
    max_regret : float
        The largest regret, as a share of the scale, that those sweeps may put down to the limits of the estimator.
    """

    lowest: float = 0.1
    highest: float = 1e4
    growth: float = 10
    decay: float = 5
    restart: float = 1.0
    idle_sweeps: int = 3
    max_regret: float = 0.02


class PolicyIterationTuning(NamedTuple):
    """All the constants of policy iteration.

    Attributes
    ----------
    sweep, candidates, multipliers, incumbent, damping
        Those of the module of each name.
    negligible_tolerances : float
        A regret or an error of this many times `tolerance` is negligible. The checks of the answer allow as much.
    stagnation : float
        The constraints' violation stagnates if two sweeps leave more than this share of it.
    """

    sweep: SweepTuning = SweepTuning()
    candidates: CandidateTuning = CandidateTuning()
    multipliers: MultiplierSearchTuning = MultiplierSearchTuning()
    incumbent: IncumbentTuning = IncumbentTuning()
    damping: DampingTuning = DampingTuning()
    negligible_tolerances: float = 10
    stagnation: float = 0.9


TUNING = PolicyIterationTuning()
