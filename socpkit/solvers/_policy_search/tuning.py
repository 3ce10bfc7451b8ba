"""The tuned constants of policy search, grouped by the module that reads them.

An *update* is one step of stochastic descent, on one batch of paths. The *scale* is about what the policy saves over
doing nothing, and the *minimum gain* is the solver's tolerance times that. There are n states.
"""

from typing import NamedTuple


class ArchitectureTuning(NamedTuple):
    """The constants of the network's form.

    Attributes
    ----------
    min_width, max_width : int
        The limits on the default width of 2 n. A wider layer costs far more than the model does, and gains nothing.
    min_basis, max_polynomials : int
        The fewest functions of time that are allowed for, and the most of them that are polynomials.
    max_timed_columns : int
        The most columns of the output layer that vary in time. Beyond that they cost more than the paths do.
    roughness : float
        If polynomials miss more than this share of a term's variation in time, the basis gets pulses too.
    roughness_rounding : float
        A miss below this share of the term's size is only rounding.
    spread_steps : int
        The number of steps at which the spread of the states is read.
    outgrown : float
        The factor by which the paths may spread, shrink or move, before the inputs need new units.
    knee : float
        The share of a control's usual distance from a singular bound at which it starts to bend away.
    first_weight_size, later_weight_size : float
        The size of the random weights in the first and the later hidden layers. Each unit then bends within the paths.
    first_bias_size, later_bias_size : float
        The same for the biases, which start as random straight lines in time.
    """

    min_width: int = 24
    max_width: int = 128
    min_basis: int = 3
    max_polynomials: int = 8
    max_timed_columns: int = 400
    roughness: float = 0.1
    roughness_rounding: float = 1e-12
    spread_steps: int = 8
    outgrown: float = 4
    knee: float = 0.2
    first_weight_size: float = 1.5
    later_weight_size: float = 3.0
    first_bias_size: float = 1
    later_bias_size: float = 0.5


class StartTuning(NamedTuple):
    """The constants of the first network.

    Attributes
    ----------
    paths : int
        The number of paths of the first guess from which the network takes its units.
    min_finite_paths : float
        The share of them on which the model must not fail.
    parameter_copies : int
        How many copies of the weights the optimiser and the checkpoints hold, for the estimate of memory.
    """

    paths: int = 512
    min_finite_paths: float = 0.5
    parameter_copies: int = 20


class TapeTuning(NamedTuple):
    """The constants of the backward pass.

    Attributes
    ----------
    leak : float
        The share of its slope that a clipped control may still pass to the output layer.
    max_slope : float
        Slopes are clipped to this, so that an exploding path overflows nothing.
    """

    leak: float = 0.1
    max_slope: float = 1e6


class ControlVariateTuning(NamedTuple):
    """The constants of the gradient's control variate.

    Attributes
    ----------
    max_terms : int
        The most products of an increment and an input. With more, the fit would cost more than it saves.
    memory : float
        The share of its sums that the regression keeps at each batch, since the policy keeps changing.
    ridge : float
        The ridge penalty for each path, since at the first steps the inputs hardly vary.
    """

    max_terms: int = 200
    memory: float = 0.8
    ridge: float = 1e-3


class SoapTuning(NamedTuple):
    """The constants of the optimiser.

    Attributes
    ----------
    momentum : float
        It is small, since each gradient is already a mean over many paths, and a multiplier must not overshoot.
    square_memory, axes_memory : float
        The decay of the mean squares, and of the matrices that give the axes. Both memories are short, since
        gradients shrink by decades from a poor start.
    axes_interval : int
        The number of updates between eigendecompositions. For the first half interval there is one at every update.
    size_floor : float
        This share of the mean size is added to each, so that a direction which the paths hardly feel does not wander.
    """

    momentum: float = 0.5
    square_memory: float = 0.92
    axes_memory: float = 0.95
    axes_interval: int = 10
    size_floor: float = 0.03


class TrainerTuning(NamedTuple):
    """The learning rates and the batch sizes.

    Attributes
    ----------
    rate, rate_width : float
        The learning rate, for layers with up to that many inputs. Wider ones take smaller steps.
    gate_rate : float
        The rate of the gate, as a share of the hidden layers'. It multiplies the whole output.
    noisy_rate : float
        The share of the rate that is used if a control enters the noise. Its gradients are then rough.
    warm_up : int
        The number of updates over which the rate rises from zero, while the optimiser finds its axes.
    half_life : int
        After this many batches, the rate's square has halved.
    averaging : int
        The running mean of the parameters covers about one part in this many of the updates.
    clip_factor : float
        A gradient is clipped to this many times the usual norm. A ruinous path may point the way, but no harder.
    norm_updates : int
        The usual norm is a mean over about this many updates.
    first_output_size : float
        The least size that an output is taken to have at first, as a share of the control's guessed size.
    guess_decay, guess_batches : float
        That guess may be far too large, so it shrinks by this factor at each of this many batches.
    resting_output_size : float
        The least size of an output as a share of the others', so that a control at rest can start to move.
    imitation_updates, imitation_paths : int
        The number of updates that fit the network to a given policy, and the paths in each.
    min_batch, batch_divisor : int
        The first batch has at least this many paths, and at least the solve's paths divided by this.
    min_tail_paths, max_batch_for_tail : int
        It also has this many paths in the tail of a measure, up to this size. A tail of fewer looks milder than it is.
    batch_growth, max_batch_growth : float
        The batch grows by this factor at each update, and by this in all, so that the noise falls near the optimum.
    batch_multiple : int
        Each batch's size is rounded to a multiple of this.
    """

    rate: float = 0.07
    rate_width: int = 32
    gate_rate: float = 0.6
    noisy_rate: float = 0.5
    warm_up: int = 5
    half_life: int = 33
    averaging: int = 6
    clip_factor: float = 2.0
    norm_updates: int = 8
    first_output_size: float = 0.03
    guess_decay: float = 0.95
    guess_batches: int = 200
    resting_output_size: float = 0.5
    imitation_updates: int = 80
    imitation_paths: int = 128
    min_batch: int = 128
    batch_divisor: int = 16
    min_tail_paths: int = 64
    max_batch_for_tail: int = 2048
    batch_growth: float = 1.007
    max_batch_growth: float = 4
    batch_multiple: int = 8


class BatchMultipliersTuning(NamedTuple):
    """The constants of the method of multipliers.

    Attributes
    ----------
    noise_response : float
        A gap of one standard deviation changes the next multiplier by at most this share of its size. More would
        drown the rest of the gradient.
    max_response : float
        No gap changes it by more than this share.
    relaxation : float
        The share of that change which the running estimate keeps.
    variance_memory, size_memory : float
        The decay at each batch of the constraints' variance, and of the multipliers' sizes.
    outlier : float
        A change between batches counts as at most this many standard deviations, or one wild path would weaken the
        penalty for long.
    min_deviation : float
        The least standard deviation as a share of the constraint's size, for a problem with no noise.
    """

    noise_response: float = 0.03
    max_response: float = 0.6
    relaxation: float = 0.35
    variance_memory: float = 0.85
    size_memory: float = 0.98
    outlier: float = 5
    min_deviation: float = 1e-4


class ValidationTuning(NamedTuple):
    """The constants by which policies are compared.

    Attributes
    ----------
    min_paths : int
        The fewest paths in the validation set, however few the solve has.
    kept_copies : int
        How many sets of outputs the checkpoints and the holdout set hold, for the estimate of memory.
    scale_paths : int
        The number of paths from which the scales are read. They need only be rough.
    error_cap : float
        A standard error counts as at most this many minimum gains. A larger one comes from a few wild paths.
    tie_errors : float
        A loss within this many standard errors is a tie.
    gap_errors : float
        A gap in a constraint within this many standard errors is put down to sampling.
    correctable : float
        Gaps that are worth up to this share of the scale are left to the final correction. Larger ones would also
        leave the multiplier off by about that share.
    min_of_cost, max_of_cost : float
        The cap on the scale lies between these multiples of the cost's size.
    min_of_cost_saving : float
        The scale is at least this share of the saving in the cost alone. Where gain and risk grow alike, the
        Lagrangian shows no saving at all.
    min_scale : float
        It is at least this share of what the control can change, for a problem where doing nothing is best.
    """

    min_paths: int = 2048
    kept_copies: int = 100
    scale_paths: int = 32
    error_cap: float = 6
    tie_errors: float = 2
    gap_errors: float = 3
    correctable: float = 0.02
    min_of_cost: float = 0.1
    max_of_cost: float = 4.0
    min_of_cost_saving: float = 0.2
    min_scale: float = 1e-3


class HoldoutTuning(NamedTuple):
    """The size of the holdout set.

    Attributes
    ----------
    min_multiple, max_multiple : int
        Its limits, in multiples of the validation set. The smallest must still show a rare ruin.
    min_multiple_for_tail : int
        The lower limit under a measure of a tail, whose error is then well below that of `evaluate`.
    max_floats : int
        The most outputs that are held at once.
    """

    min_multiple: int = 4
    max_multiple: int = 16
    min_multiple_for_tail: int = 8
    max_floats: int = 2**23


class CorrectionTuning(NamedTuple):
    """The constants of the final move onto the constraints.

    Attributes
    ----------
    max_steps : int
        The most steps of Broyden's method.
    direction_size : float
        The largest change of a parameter along a direction, over which its effect is first measured.
    total_errors, total_tolerance : float
        The gap that may be left in a constraint on a total: in standard errors, or else relative to its size.
    row_errors, row_tolerance : float
        The same for the rows of a path constraint. They outnumber the directions, so they are allowed more.
    slack_weight : float
        What the slack of an active row weighs beside a violation, since not all can be put on their bounds.
    ridge : float
        The ridge penalty on the steps, so that two similar directions do not cancel each other.
    gradient_tolerance : float
        That of the least-squares solver, which must resolve a ridge so small.
    """

    max_steps: int = 8
    direction_size: float = 0.01
    total_errors: float = 0.02
    total_tolerance: float = 1e-6
    row_errors: float = 0.25
    row_tolerance: float = 1e-4
    slack_weight: float = 0.03
    ridge: float = 1e-4
    gradient_tolerance: float = 1e-12


class SearchTuning(NamedTuple):
    """The constants of backtracking and stopping.

    Attributes
    ----------
    updates : int
        The number of updates between checkpoints, which make one iteration.
    backtrack_rate : float
        The factor on the learning rate at each backtrack.
    max_backtracks : int
        After this many, the learning rate is not to blame.
    max_networks : int
        The most networks that are built. Each new one may shrink the inputs' units by decades.
    min_iterations, min_iterations_with_multiplier : int
        The iterations since the last backtrack, before a small gain means that little is left. A multiplier needs
        more, since its early values may agree by chance.
    multiplier_change : float
        The relative change over the second half of training at which a multiplier has settled. Its error is then near
        1%.
    gain_errors : float
        The holdout set is sized so that this many standard errors of a gain fit within the minimum gain.
    long_correction : float
        A correction of more standard errors than this is measured again, if a measure rests on a tail.
    max_slack : float
        The gaps that the correction leaves may be worth this many minimum gains.
    max_shortfall : float
        The network may be this many minimum gains behind a given policy, and still confirm that it is optimal.
    given_errors : float
        A given policy may violate a constraint by this many standard errors.
    prohibitive, prohibitive_if_stuck : float
        A multiplier of this many times its natural size shows that its constraint is out of reach. Less is enough
        once training no longer helps.
    """

    updates: int = 20
    backtrack_rate: float = 1 / 3
    max_backtracks: int = 7
    max_networks: int = 5
    min_iterations: int = 4
    min_iterations_with_multiplier: int = 6
    multiplier_change: float = 0.02
    gain_errors: float = 3
    long_correction: float = 8
    max_slack: float = 2
    max_shortfall: float = 4
    given_errors: float = 0.5
    prohibitive: float = 1e4
    prohibitive_if_stuck: float = 1e2


class PolicySearchTuning(NamedTuple):
    """All the constants of policy search.

    Attributes
    ----------
    architecture, start, tape, control_variate, soap, trainer, multipliers, validation, holdout, correction, search
        Those of the module of each name.
    bands : int
        The most bands of time for each path constraint. A policy that is nearly right needs only such smooth changes.
    """

    architecture: ArchitectureTuning = ArchitectureTuning()
    start: StartTuning = StartTuning()
    tape: TapeTuning = TapeTuning()
    control_variate: ControlVariateTuning = ControlVariateTuning()
    soap: SoapTuning = SoapTuning()
    trainer: TrainerTuning = TrainerTuning()
    multipliers: BatchMultipliersTuning = BatchMultipliersTuning()
    validation: ValidationTuning = ValidationTuning()
    holdout: HoldoutTuning = HoldoutTuning()
    correction: CorrectionTuning = CorrectionTuning()
    search: SearchTuning = SearchTuning()
    bands: int = 12


TUNING = PolicySearchTuning()
