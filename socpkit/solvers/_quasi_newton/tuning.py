"""The tuned constants of the quasi-Newton solver, in one group for each of its parts.

There are n states, m controls and j columns in the path constraint. The *variables* are the steps times m entries of
the schedule, and the *residual* is the largest of the optimality conditions' residuals, which have no units.
"""

from typing import NamedTuple

import attrs


@attrs.frozen
class RunPatience:
    """A run ends when more than `iterations` pass in which its residual does not fall by the factor `reduction`."""

    iterations: int
    reduction: float = 0.5


class OptimiserChoiceTuning(NamedTuple):
    """Which optimiser runs, and for how long.

    Attributes
    ----------
    most_failures : int
        The solver gives up after this many runs in a row that gain nothing. The last of them may take long steps.
    most_dense_variables : int
        Up to this many variables, a dense Hessian pays.
    widest_stage : int
        The largest 2 n + m for the stagewise optimiser, whose work for each step grows as the cube of that.
    widest_stage_with_path : int
        The largest 2 (n + j) + m under a path constraint, whose penalty leaves the others far slower still.
    long_horizon_steps : int
        From this many steps on, the stagewise optimiser goes first. So many are seldom taken over a short horizon.
    patience : int
        The iterations that a run may take to halve its residual, besides one for each dense variable.
    first_run : RunPatience
        For a long problem's first run. If the horizon is short, these cheap iterations are all that it needs.
    stagewise_run : RunPatience
        For the stagewise optimiser, whose iterations are dear.
    """

    most_failures: int = 3
    most_dense_variables: int = 300
    widest_stage: int = 24
    widest_stage_with_path: int = 100
    long_horizon_steps: int = 1000
    patience: int = 60
    first_run: RunPatience = RunPatience(8, 0.03)
    stagewise_run: RunPatience = RunPatience(20)


class WarmStartTuning(NamedTuple):
    """The first, rough solve on few paths.

    Attributes
    ----------
    paths : int
        Its paths, or those in the tail of a measure of risk.
    least_path_ratio : int
        The full problem must have this many times as many, or little would be saved.
    least_work : int
        The paths times n + m above which the paths cost more than the steps do.
    iterations, tolerance : int, float
        Its limits. Its sampling error is larger than this tolerance anyway.
    close : float
        A first guess within this share of its answer is kept, since that guess may come from all the paths.
    """

    paths: int = 128
    least_path_ratio: int = 8
    least_work: int = 16_000
    iterations: int = 30
    tolerance: float = 1e-4
    close: float = 0.05


class ConvergenceTuning(NamedTuple):
    """What counts as progress, and as convergence where the tolerance is out of reach.

    Attributes
    ----------
    check_factor : float
        The error that the independent checks of the answer allow, in tolerances.
    feasible : float
        The residual of feasibility which shows that the constraints can be met.
    infeasible_iterations : int
        After this many iterations with none feasible, the solver looks for feasibility alone.
    first_rounding_allowance : float
        The share of an entry that may be put down to rounding at the start, which may be an earlier answer.
    rounding_allowance : float
        Times the square of the iterations, the share of a control that may be put down to rounding. Rounding is often
        kinder than its estimate, so this is 1% after three iterations, and all of the estimate after thirty.
    least_gain, value_rounding : float
        A run must lower the Lagrangian by the first share of the cost's unit, plus the second of its own terms.
    least_gain_in_tail : float
        Under the measure of a tail, it must also gain this share of the Lagrangian's standard error.
    sampling_share, largest_sampling_residual : float
        Under a measure, a residual will do if it is this share of the paths' relative error, and at most the second.
    patience_in_tail : int
        The iterations that are spent within that residual, under the measure of a tail.
    kink_tolerance : float
        The residual that will do at a kink. A kink that moves a control by a smaller share is ignored.
    kink_widths : tuple of float
        The shares of each entry's length scale across which the gradient's jump is measured. They differ tenfold.
    vanishing_penalty : float
        The factor on a path constraint's penalty during that measurement. It is so stiff that it would pass for a kink.
    """

    check_factor: float = 10
    feasible: float = 1e-6
    infeasible_iterations: int = 60
    first_rounding_allowance: float = 0.01
    rounding_allowance: float = 1e-3
    least_gain: float = 1e-9
    value_rounding: float = 1e-14
    least_gain_in_tail: float = 0.02
    sampling_share: float = 0.3
    largest_sampling_residual: float = 0.03
    patience_in_tail: int = 6
    kink_tolerance: float = 1e-3
    kink_widths: tuple[float, float] = (1e-4, 1e-3)
    vanishing_penalty: float = 1e-15


class RunUnitsTuning(NamedTuple):
    """The units of one run, and when they no longer fit.

    Attributes
    ----------
    longest_step : float
        The typical sizes that a first step may move a control with little curvature. An optimiser soon learns that a
        step was too long, but only slowly that it was too short.
    far_bound : float
        A bound that is farther than this, in the run's units, is out of reach and would only bring rounding.
    towards_singularity : float
        The share of the distance over which the curvature holds that one run may go towards a singularity.
    stale_distance : float
        The share of that distance after which the units no longer fit.
    negligible_cost : float
        A move that costs less than this share of the cost's unit never makes the units stale.
    stale_slope : float
        Times a constraint's first slope. Its penalty is then a hundred times as stiff as was meant.
    stale_size : float
        Times a control's first size.
    cliff : float
        A trial is refused if it violates a constraint by this share of its size more than was predicted.
    immovable_slack : float
        How much worse a constraint that no control moves may get.
    cost_rounding : float
        The share of the cost below which a change in it is not trusted.
    """

    longest_step: float = 30.0
    far_bound: float = 1e5
    towards_singularity: float = 0.9
    stale_distance: float = 0.8
    negligible_cost: float = 1e-14
    stale_slope: float = 10
    stale_size: float = 100
    cliff: float = 0.05
    immovable_slack: float = 1e-8
    cost_rounding: float = 1e-11


class LimitedMemoryTuning(NamedTuple):
    """The method of multipliers around L-BFGS-B, for the constraints on totals.

    Attributes
    ----------
    rounds : int
        The most updates of the multipliers in one run.
    first_penalty, penalty_growth : float
        Without bounds on the controls. A preconditioner then undoes the penalty's stiffness, so it grows in each round.
    first_penalty_in_box, penalty_growth_in_box : float
        With bounds. The penalty then grows only after a slow round.
    largest_penalty : float
        Beyond this, the cost would drown in the penalty's rounding.
    fast_reduction : float
        A round is slow unless it divides the violation by this.
    least_violation : float
        A violation that is only rounding, and ends the run.
    inexactness : float
        A round ends when the projected gradient is this share of the violation.
    memory : int
        The pairs of vectors that L-BFGS-B keeps. They are cheap beside a simulation.
    """

    rounds: int = 30
    first_penalty: float = 100.0
    penalty_growth: float = 30
    first_penalty_in_box: float = 10.0
    penalty_growth_in_box: float = 10
    largest_penalty: float = 1e9
    fast_reduction: float = 10
    least_violation: float = 1e-15
    inexactness: float = 0.1
    memory: int = 30


class StagewiseTuning(NamedTuple):
    """The stagewise optimiser, its model and its interior-point method.

    Attributes
    ----------
    least_damping, first_damping, most_damping : float
        What is added to the Hessian's diagonal, as a share of the curvature that the units suppose. A run ends at the
        most.
    damping_after_failure, damping_after_short_step, damping_relief : float
        It is multiplied by the first two, and divided by the last after a full step.
    step_lengths : tuple of float
        The shares of a step that are tried before it is given up.
    reuse_distance : float
        A Hessian is kept within this distance of where it was built, in the run's units.
    mixing_memory : int
        The steps that Anderson's mixing combines.
    mixing_cutoff : float
        The relative singular value below which those steps count as dependent.
    model_rows : int
        The rows on which each step is expanded. Fewer would miss the walls that few paths touch.
    model_rows_in_all, least_model_rows : int
        Over thousands of steps each gets fewer rows, down to the least, or the model would cost dozens of gradients.
    batch_floats : int
        The size of the arrays in which the model takes many steps at a time, which stay in the cache.
    difference_width : float
        The share of an input's size by which gradients are differenced.
    least_diagonal : float
        The share of a row's largest entry that is added to a Hessian's diagonal, when it is used as a unit.
    uniform_row_weight : float
        The weight of all the rows alike, beside that of their multipliers, in the gradient that the model must match.
    largest_correction : float
        A model of a path constraint that needs a larger factor to match that gradient is dropped.
    interior_iterations, duality_gap : int, float
        The limits of the interior-point method. It need only tell which bounds are active.
    to_boundary, centring : float
        Its share of the step to the boundary, and the share of the duality gap that each step aims at.
    pin_weight : float
        The weight that holds a quantity on its bound.
    """

    least_damping: float = 1e-6
    first_damping: float = 1e-3
    most_damping: float = 1e6
    damping_after_failure: float = 100
    damping_after_short_step: float = 3
    damping_relief: float = 10
    step_lengths: tuple[float, ...] = (1.0, 1 / 4, 1 / 16, 1 / 64)
    reuse_distance: float = 0.01
    mixing_memory: int = 10
    mixing_cutoff: float = 1e-8
    model_rows: int = 1024
    model_rows_in_all: int = 2**21
    least_model_rows: int = 128
    batch_floats: int = 2**16
    difference_width: float = 1e-4
    least_diagonal: float = 1e-8
    uniform_row_weight: float = 0.01
    largest_correction: float = 100.0
    interior_iterations: int = 60
    duality_gap: float = 1e-10
    to_boundary: float = 0.99
    centring: float = 0.1
    pin_weight: float = 1e14


class PathMultipliersTuning(NamedTuple):
    """The method of multipliers for path constraints. A *gap* is relative to its constraint's typical size.

    Attributes
    ----------
    first_stiffness, stiffness_growth, largest_stiffness : float
        The penalty's curvature, over the cost's own.
    least_starting_gap : float
        A start with a smaller gap gets no stiffer a first penalty.
    fast_reduction : float
        A gap that falls to this share in a round needs no higher penalty.
    stagnation, stagnant_rounds : float, int
        A gap that keeps this share, for so many rounds in a row, will never close.
    most_setbacks : int
        The rounds that may prove too stiff to solve, before the solver gives up.
    inexactness, loosest_residual : float
        A round ends when its residual is at most this share of its gap, and at most the second.
    idle_iterations, idle_gain : int, float
        It also ends when so many iterations gain only this share of the penalty on its gaps.
    acceptable_gap : float
        The gap that will do, once no round can be solved more exactly.
    extra_iterations : int
        The iterations that are spent on doing better than that.
    least_sensitivity : float
        The share of its size that a typical change of the control must move a constraint by, to set its penalty.
    negligible_sensitivity : float
        Below this share, the constraint's gradient is only rounding.
    outgrown : float
        Times a control's size at the start of a round. The penalty was then chosen for far too small a control.
    least_time_share : float
        A row's least weight, relative to an even share of the horizon. A row on a very short step may be active alone.
    perturbation : float
        The share of a control's size by which it is moved, to leave a saddle.
    """

    first_stiffness: float = 100.0
    stiffness_growth: float = 10.0
    largest_stiffness: float = 1e9
    least_starting_gap: float = 1e-3
    fast_reduction: float = 0.03
    stagnation: float = 0.9
    stagnant_rounds: int = 4
    most_setbacks: int = 3
    inexactness: float = 0.3
    loosest_residual: float = 1e-3
    idle_iterations: int = 3
    idle_gain: float = 1e-3
    acceptable_gap: float = 1e-4
    extra_iterations: int = 20
    least_sensitivity: float = 1e-3
    negligible_sensitivity: float = 1e-12
    outgrown: float = 3
    least_time_share: float = 0.25
    perturbation: float = 0.03


class KinksTuning(NamedTuple):
    """How kinks in the controls are found and crossed.

    Attributes
    ----------
    margin : float
        The share of a control's size by which it stays off a kink. It is far above rounding, and far below a tolerance.
    on_kink : float
        An entry within this many margins of a kink rests on it.
    least_gap : float
        Kinks that are within this many margins of each other, or of a bound, count as one.
    reach, least_reach : float
        Kinks in a free control are looked for up to so many of its sizes, and again once fewer than the least are left.
    far_bound : float
        A bound beyond this many sizes counts as none.
    least_margin : float
        The least margin, as a share of the range that is searched. Rounding allows no finer grid.
    most_per_control : int
        The most that are found in the cost, and again in the dynamics. Any others are left to the weaker test.
    grid_points : int
        The points of each grid that closes in on a kink.
    sampled_steps : int
        The steps at which they are looked for first. If those have none, the others are not searched.
    least_jump : float
        A slope must jump by this share of its size. Over two margins, no smooth slope changes so much.
    trial_move : float
        The share of their sizes by which the states and other controls are moved, so that no factor of a kink is zero.
    dominant_weight : float
        Beside terms of this weight, the cost is lost in rounding in any likely units.
    crossing_ratio : float
        A run ends once its residual within the pieces is this share of that with crossing.
    crossing_rounds : int
        The most times that the multipliers are estimated again, for the entries that have crossed.
    clear_residual : float
        A residual that no test of convergence accepts.
    """

    margin: float = 1e-11
    on_kink: float = 100
    least_gap: float = 1e4
    reach: float = 10
    least_reach: float = 2
    far_bound: float = 1e4
    least_margin: float = 1e-14
    most_per_control: int = 5
    grid_points: int = 33
    sampled_steps: int = 8
    least_jump: float = 1e-6
    trial_move: float = 0.01
    dominant_weight: float = 1e50
    crossing_ratio: float = 0.3
    crossing_rounds: int = 5
    clear_residual: float = 0.05


class BundleTuning(NamedTuple):
    """The search along a kink that several entries share. Gains are shares of the cost's natural unit.

    Attributes
    ----------
    most_trials, patience : int
        It ends after the first number of trials, or after the second number in a row that do not move the centre.
    trials_per_weight : int
        Steps are shortened after each so many of those, since a short step meets fewer kinks.
    most_cuts : int
        The most that are kept. The dual's work grows as their cube.
    least_gain : float
        A smaller gain in all does not count against an answer. It is 1% of the residual that will do at a kink.
    least_predicted_gain, dual_tolerance : float
        It ends when the model promises less than the first, so the model is solved to well below that.
    sufficient_gain, good_gain : float
        The shares of the predicted gain from which a trial becomes the centre, and from which steps grow longer.
    weight_factor : float
        The factor by which the weight on a step's length changes.
    penalty_factor : float
        A violation is charged this many times its multiplier, so that it cannot pass for a gain.
    """

    most_trials: int = 400
    patience: int = 45
    trials_per_weight: int = 15
    most_cuts: int = 60
    least_gain: float = 1e-5
    least_predicted_gain: float = 1e-8
    dual_tolerance: float = 1e-12
    sufficient_gain: float = 0.1
    good_gain: float = 0.5
    weight_factor: float = 3
    penalty_factor: float = 3


class QuasiNewtonTuning(NamedTuple):
    """All the groups together."""

    choice: OptimiserChoiceTuning = OptimiserChoiceTuning()
    warm_start: WarmStartTuning = WarmStartTuning()
    convergence: ConvergenceTuning = ConvergenceTuning()
    units: RunUnitsTuning = RunUnitsTuning()
    limited_memory: LimitedMemoryTuning = LimitedMemoryTuning()
    stagewise: StagewiseTuning = StagewiseTuning()
    kinks: KinksTuning = KinksTuning()
    bundle: BundleTuning = BundleTuning()
    path: PathMultipliersTuning = PathMultipliersTuning()


TUNING = QuasiNewtonTuning()
