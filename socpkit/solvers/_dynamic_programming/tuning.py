"""The tuned constants of dynamic programming, in one group for each of its parts."""

from typing import NamedTuple


class PlacementTuning(NamedTuple):
    """The first grid.

    Attributes
    ----------
    endogenous_cells : tuple of int
        The cells along each real state that the control can reach, for 1, 2, ... such states. The last serves any more.
    exogenous_cells : tuple of int
        The same along each other real state, by the number of all the real states.
    fewest_cells : int
        No axis has fewer, even in the coarser sweep of a comparison.
    spread : float
        Nodes are even within this many interquartile ranges of the middle of the states, and thin out beyond.
    margin : float
        A grid reaches this share of their range beyond the states that a policy has visited.
    most_reach : float
        It also covers the states that exploration reached, up to this many times that range away.
    narrow_share : float
        Visited states that cover less than this share of a grid get a grid that is dense around them.
    skew, least_ratio : float
        A positive state is spaced in its logarithm if it reaches this much further up than down, and spans this ratio.
    pole_margin, pole_depth : float
        A grid above a pole comes this many times nearer to it than the paths do, which count as no nearer than this
        share of their median distance.
    most_lattice_cells : int
        The finest even lattice on which the kinks of a store's value are sought.
    most_values, repeats : int
        An exogenous state that takes at most so many values, each this often on average, has them as its nodes.
    wide_interval : float
        A control's interval is this many times its largest value on the paths, before an even scan wastes its points.
    """

    endogenous_cells: tuple[int, ...] = (32, 16, 8)
    exogenous_cells: tuple[int, ...] = (128, 64, 32, 16)
    fewest_cells: int = 2
    spread: float = 1.0
    margin: float = 0.4
    most_reach: float = 8.0
    narrow_share: float = 0.125
    skew: float = 1.5
    least_ratio: float = 3.0
    pole_margin: float = 16.0
    pole_depth: float = 1e-6
    most_lattice_cells: int = 100
    most_values: int = 400
    repeats: int = 8
    wide_interval: float = 30.0


class ExplorationTuning(NamedTuple):
    """The paths under random controls, which show where the states can go.

    Attributes
    ----------
    points : int
        The paths times the stages.
    fewest_paths, most_paths : int
        The limits on the paths.
    inflation : float
        The normal numbers behind the shocks are multiplied by this, so that few paths reach far into the tails.
    """

    points: int = 2**16
    fewest_paths: int = 32
    most_paths: int = 2048
    inflation: float = 1.6


class AccuracyTuning(NamedTuple):
    """The test of convergence. Each share is of the tolerance times the scale of the cost.

    Attributes
    ----------
    grid_share : float
        The most that a coarser sweep may differ by. The finer sweep's own error is at most about as large.
    simulation_share, standard_errors : float
        The most that the simulated cost may differ from the value by, beyond this many standard errors.
    sampling_share : float
        The paths are raised until the standard error is below this.
    most_sampling_excess : float
        If the paths that can be afforded leave an error this many times larger, they confirm nothing.
    least_explained : float
        If the coarser sweeps of the single directions add up to less than this share of an error, all are refined.
    dual_share : float
        The most that the cost may lose by a constraint that is not quite on its bound.
    tie_break_share : float
        The most that it may lose by a term that breaks a tie between real controls.
    most_tie_breaks : int
        So many of those together are still within what the simulation may differ by.
    constraint_factor : float
        Times the tolerance: the relative error that is allowed in a constraint, however small its multiplier.
    constraint_errors : float
        The standard errors by which a simulated constraint may differ as well. Its noise is far from normal.
    spread_share : float
        The scale of a cost that is near zero is this share of its standard deviation over the paths.
    table_share : float
        If there is no noise either, it is this share of the median size of the first value function on the paths.
    slack_share : float
        A constraint may also be off by this share of its distance from its bounds.
    continuous_factor : float
        The tolerance is this many times wider in continuous time, where the time step's error is larger still.
    """

    grid_share: float = 0.6
    simulation_share: float = 0.4
    standard_errors: float = 2.5
    sampling_share: float = 0.2
    most_sampling_excess: float = 3.0
    least_explained: float = 0.2
    dual_share: float = 0.05
    tie_break_share: float = 0.1
    most_tie_breaks: int = 3
    constraint_factor: float = 10.0
    constraint_errors: float = 4.0
    spread_share: float = 0.1
    table_share: float = 1e-3
    slack_share: float = 0.1
    continuous_factor: float = 10.0


class EffortTuning(NamedTuple):
    """The limits on the work, which is counted in values of the model.

    Attributes
    ----------
    cheap_sweep : float
        The first search for real controls is made finer while its sweep takes no more. A scan can miss a narrow basin.
    most_reachable : int
        The most values of a state that are listed as its nodes, as far as the first sweep can afford them.
    first_sweep : float
        The first grid is made coarser until its sweep takes no more. That is about two seconds.
    largest_sweep : float
        No sweep takes more. That is about a minute.
    exact_sweep_factor : float
        A sweep with no real state may take this many times more, since it is made only once.
    largest_simulation : float
        The same for the paths that test a policy.
    most_paths : int
        The most such paths.
    tables_held : int
        The sweeps whose tables are in memory at once.
    most_placements : int
        How often the grids may follow the paths before they are refined instead.
    infeasible_refinements : int
        How often a grid is refined before an infinite value at the start is believed.
    """

    cheap_sweep: float = 2e6
    most_reachable: int = 2**17
    first_sweep: float = 1e8
    largest_sweep: float = 4e9
    exact_sweep_factor: float = 10.0
    largest_simulation: float = 1e9
    most_paths: int = 2**17
    tables_held: int = 4
    most_placements: int = 8
    infeasible_refinements: int = 4


class DualTuning(NamedTuple):
    """The search for the multipliers.

    Attributes
    ----------
    warm_radius : float
        The first trust region around known multipliers, as a share of them.
    growth : float
        A trust region whose edge holds the best point of the model grows by this factor.
    far_radius : float
        Beyond this many times the multipliers' natural size, it grows by this factor instead.
    largest_radius : float
        Beyond this many times that size, the constraints cannot be met.
    vanishing_cost : float
        If they seem so and the cost is below this share of the largest value, the search is repeated on that scale.
    trials, trials_per_constraint : int
        The most sweeps of the cutting-plane method.
    closed_gap : float
        It has found the maximum when its model predicts a gain below this share of the cost.
    secant_failures : int
        After that, secant steps go on until this many have not come nearer to the bounds.
    first_step, longest_step : float
        The first and the longest step from the maximum towards a feasible policy, as shares of the multipliers.
    slow_growth : float
        The factor by which the longer of those steps grow.
    bisections : int
        The most halvings of the way back from there.
    """

    warm_radius: float = 0.02
    growth: float = 4.0
    far_radius: float = 60.0
    largest_radius: float = 1e8
    vanishing_cost: float = 1e-4
    trials: int = 30
    trials_per_constraint: int = 15
    closed_gap: float = 1e-10
    secant_failures: int = 3
    first_step: float = 1e-8
    longest_step: float = 100.0
    slow_growth: float = 2.0
    bisections: int = 12


class EndlessTuning(NamedTuple):
    """What a problem with no end adds.

    Attributes
    ----------
    exact_tolerance, grid_tolerance : float
        The relative error that policy iteration may leave where a sweep has no other, and where the grid's is larger.
    passes : int
        About how many passes over the period a sweep takes.
    most_steps : tuple of int
        The least and the greatest limit on those. A policy may improve by only one state at each.
    choices_per_solve : int
        The passes after a late step try about so many choices at each state in all, which takes as long as the step.
    lone_state_cells, short_period : int
        The first cells of the only real state, in a period of at most so many stages.
    most_first_cells : int
        No state starts with more, since every sweep solves linear systems on them.
    finest_first_search : int
        The level at which the search for a lone real control may start. A long run repeats it at every step.
    wide_interval : float
        As for the first grid, but sooner. The errors of a coarse search keep policy iteration from settling.
    widest_reach : int
        The level at which a grid has about eight times its first number of cells.
    flat_widening : float
        A grid whose edge may have stopped the policy grows by so many widths, since nothing shows how far to go.
    runaway_growth : float
        The cost is infinite if each level moves it this many times more than the last. Twice the reach can at most
        double the change in a finite one.
    explored_stages : tuple of int
        The fewest and the most stages of the exploration.
    explosion : float
        A state has exploded once it is this many times its first size.
    negligible : float
        A simulation runs until this share of the weight is left. The value function stands in for that rest.
    fewest_steps, most_simulated_steps : int
        The limits on a simulation whose states settle before then, or never do.
    exact_steps : int
        Those of the run of an exact answer, which is long enough for a fan chart to show a slow policy at work.
    confirming_steps : int
        Those of a run on shorter time steps than one that has passed.
    confirming_share : float
        It goes on all the same if it has found an error of this share of the tolerance.
    cheap_step, most_cheap_paths : float, int
        The paths are raised while a step takes no more values of the model, since Python's own overhead is then larger.
    warm_up_paths : int
        The paths that show where the first grid should lie.
    shown_steps : int
        Those that a solution keeps for its fan charts.
    most_divergences : int
        The grids on which the paths may explode before the cost counts as infinite.
    continuous_factor : float
        The tolerance is this many times wider in continuous time. Shorter steps cost little here.
    """

    exact_tolerance: float = 1e-9
    grid_tolerance: float = 1e-6
    passes: int = 5
    most_steps: tuple[int, int] = (100, 5000)
    choices_per_solve: int = 64
    lone_state_cells: int = 128
    short_period: int = 4
    most_first_cells: int = 1024
    finest_first_search: int = 1
    wide_interval: float = 5.0
    widest_reach: int = 4
    flat_widening: float = 30.0
    runaway_growth: float = 4.0
    explored_stages: tuple[int, int] = (16, 256)
    explosion: float = 100.0
    negligible: float = 0.05
    fewest_steps: int = 32
    most_simulated_steps: int = 4000
    exact_steps: int = 120
    confirming_steps: int = 128
    confirming_share: float = 0.05
    cheap_step: float = 2e4
    most_cheap_paths: int = 256
    warm_up_paths: int = 16
    shown_steps: int = 500
    most_divergences: int = 3
    continuous_factor: float = 3.0


class MonteCarloTuning(NamedTuple):
    """Regression Monte Carlo. Work is counted in values of the model.

    Attributes
    ----------
    most_exogenous_on_grid, most_states_on_grid : int
        With more real exogenous states, or more real ones in all, it is the default.
    first_sweep : float
        The first paths are as many as this work allows, which is about half a second.
    first_paths : tuple of int
        The limits on those.
    coarse_start : float
        If the fewest paths still take more work than this, the first grid is coarser.
    fit_work : float
        The work of the fits for each path and stage.
    work_per_run : float
        The paths are taken in runs of about this much work, which bounds the memory and is the unit for a thread.
    tables_held : int
        The arrays with a number for each node and path that are in memory at once.
    most_floats : int
        The paths are not raised beyond this memory, which is 1 GiB.
    dispersed_share, dispersal_time : float
        This share of the paths starts where others have come to, within this share of the horizon.
    inner_points : int
        Those of the rule in the targets' control variate.
    tried_costs, most_costs : int
        The controls whose costs are tried as features, and the most costs that are kept.
    least_independence : float
        A cost is kept if at least this share of it is no affine function of the others.
    knot_levels : tuple of float
        The quantiles of a cost at which its features bend. The first also stands in for a cost that is not finite.
    feature_size, feature_ridge : float
        The spread of the features as the estimator sees them, as a share of that of the targets, and the ridge on their
        coefficients. Without one, a feature that the estimator fits exactly would get any coefficient.
    least_gain : float
        Times the tolerance: the least saving that shows a refinement to have helped. Each leaves a few times less.
    in_sample_error : float
        Times the tolerance: the most by which the sweep's own cost may differ from that on fresh paths.
    sampling_share, constraint_noise : float
        The fresh paths are raised until the standard error is below this share of the tolerance. The constraints, times
        their multipliers, may have so many times that.
    dual_share : float
        The search for multipliers stops at this share of the tolerance, since a sample's dual is rough below that.
    poor_estimator, hopeless_share : float
        Times the tolerance: an estimator of the user's is poor if the default one saves more. It is then refined only
        while that changes its cost by this share of the saving.
    first_fresh_points, first_fresh_paths : int
        The first fresh paths times the stages, and the most such paths. A few paths of a short horizon show too little
        of their own error.
    clear_errors, fine_error : float
        Two policies are run until their difference lies so many standard errors from the threshold, or the standard
        error is this share of the threshold.
    """

    most_exogenous_on_grid: int = 2
    most_states_on_grid: int = 3
    first_sweep: float = 3e7
    first_paths: tuple[int, int] = (1024, 2**15)
    coarse_start: float = 4e8
    fit_work: float = 150.0
    work_per_run: float = 2.0**19
    tables_held: int = 8
    most_floats: int = 2**27
    dispersed_share: float = 0.25
    dispersal_time: float = 0.5
    inner_points: int = 8
    tried_costs: int = 8
    most_costs: int = 4
    least_independence: float = 1e-6
    knot_levels: tuple[float, ...] = (0.5, 0.2, 0.8)
    feature_size: float = 1e-2
    feature_ridge: float = 1e-6
    least_gain: float = 2.0
    in_sample_error: float = 10.0
    sampling_share: float = 0.8
    constraint_noise: float = 2.0
    dual_share: float = 0.3
    poor_estimator: float = 20.0
    hopeless_share: float = 0.2
    first_fresh_points: int = 2**15
    first_fresh_paths: int = 2048
    clear_errors: float = 2.0
    fine_error: float = 0.25


class HistoryTuning(NamedTuple):
    """Regression along a user's histories.

    Attributes
    ----------
    most_shock_values, histories_per_value : int
        A shock with at most so many values, each seen so often on average, gets a fitted chance for each.
    first_shock_level : int
        That of the first rule over any other shock, which has ten points. Two coarser rules often agree by chance.
    constrained_shock_level : int
        The same under constraints, with 22 points. A multiplier can fall only in steps of one point's probability.
    least_scale : float
        Of a shock's mean absolute residual: the floor of its fitted scale, since a fit may fall below zero.
    negligible_share : float
        Of the sampling error: a refinement that changes less is not worth its time.
    interpolation_error : float
        Times the tolerance: the most by which the sweep's own cost may differ from the policy's replay.
    constraint_error : float
        The same for a constraint, as a share of its sampling error.
    dual_share : float
        The search for multipliers stops at this share of the tolerance, since each history's choices move in steps.
    """

    most_shock_values: int = 12
    histories_per_value: int = 3
    first_shock_level: int = 2
    constrained_shock_level: int = 3
    least_scale: float = 0.25
    negligible_share: float = 0.05
    interpolation_error: float = 10.0
    constraint_error: float = 0.5
    dual_share: float = 2.0


class DynamicProgrammingTuning(NamedTuple):
    """All the groups."""

    placement: PlacementTuning = PlacementTuning()
    exploration: ExplorationTuning = ExplorationTuning()
    accuracy: AccuracyTuning = AccuracyTuning()
    effort: EffortTuning = EffortTuning()
    dual: DualTuning = DualTuning()
    endless: EndlessTuning = EndlessTuning()
    monte_carlo: MonteCarloTuning = MonteCarloTuning()
    histories: HistoryTuning = HistoryTuning()


TUNING = DynamicProgrammingTuning()
