"""What a `Solution` keeps of its paths: the error of its cost, their region, its path constraint and its tails.

Solvers see a path constraint as *rows*, with one for each of its j columns at each end of each step. Users see one
value and one multiplier for each time and column. `Record.solution` calls these.
"""

import functools

import numpy as np

from socpkit._bellman.region import Region
from socpkit._controls.rules import Feedback
from socpkit._core.types import Rule
from socpkit._engines.sampled.path_grid import sums_by_time, worst_rows
from socpkit._engines.sampled.paths import FAN_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally
from socpkit._results.risk import AlongPath, Tail, worst_ticks
from socpkit.solvers._task.iterate import Iterate

INACTIVE_SHARE = 1e-5  # of a column's whole multiplier: a solver's tolerance may leave this much where there is none
FEWEST_PATHS = 4  # two mirrored pairs, without which there is no scatter to measure


def cost_error(sample: SampledProblem, answer: Iterate, is_final: bool) -> float | None:
    """Return the sampling error of the cost, or `None` if it is unknown. Only a final answer is worth a pass for it."""
    if answer.cost_error is not None:
        return float(answer.cost_error)
    if sample.noiseless:
        return 0.0
    if not is_final or sample.noise.paths < FEWEST_PATHS:
        return None
    rule = answer.control
    if sample.only_mean_totals:  # Block by block, so that the paths need not all be held, or sent by a worker.
        tallies = sample.map_blocks(functools.partial(_tally_of_costs, sample, rule), rule)
        error = functools.reduce(Tally.merged, tallies).standard_error[0]
    else:
        error = sample.noise.standard_error(sample.totals(rule)[0])
    return float(error) if np.isfinite(error) else None


def _tally_of_costs(sample: SampledProblem, rule: Rule, block: int) -> Tally:
    """Return the tally of one block's costs, which counts a mirrored pair as `NoiseSource.standard_error` does."""
    noise = sample.noise_block(block)
    costs = noise.reweighted(sample.passes.outputs(rule, noise))[:1]
    draws = sample.noise.mirror_averaged(costs)
    count = draws.shape[1]
    return Tally(paths=count, groups=count, mean=draws.mean(axis=1), scatter=count * draws.var(axis=1))


def trained_region(sample: SampledProblem, answer: Iterate) -> Region | None:
    """Return the region that the paths of a fitted policy fill. A value function keeps its own, and a schedule none."""
    if not isinstance(answer.control, Feedback):
        return None
    paths = sample.paths(answer.control, first=FAN_PATHS)
    is_finite = np.isfinite(paths.states).all(axis=(0, 2))
    return Region.around(paths.states[:-1, is_finite]) if is_finite.any() else None


def path_summary(sample: SampledProblem, rewritten: Iterate, restored: Iterate) -> AlongPath | None:
    """Return the path constraint at each time, from one iterate in the solver's terms and in the user's.

    The solver's terms decide which row is the worse and which are active. A restored chance can be flat, or have no
    multiplier, even where it binds.
    """
    grid = sample.path_grid
    if len(grid) == 0:
        return None
    bounds = sample.model.path
    worst = worst_rows(grid, rewritten.path_values, bounds.lower, bounds.upper)
    magnitudes = sums_by_time(grid, np.abs(rewritten.path_multiplier))
    is_active = magnitudes > INACTIVE_SHARE * magnitudes.sum(axis=0)
    multipliers = sums_by_time(grid, restored.path_multiplier)
    errors = None if restored.multiplier_errors is None else restored.multiplier_errors[restored.k :].copy()
    return AlongPath(sample.model.as_stated.path, restored.path_values[worst], multipliers, is_active, errors)


def tail_summaries(sample: SampledProblem, restored: Iterate, path: AlongPath | None) -> tuple[Tail, ...]:
    """Return the distribution of each outcome that has a tail measure. A path constraint's is at its worst time."""
    model = sample.model.as_stated
    if model.tail == 1 or sample.noiseless:
        return ()
    outcomes = sample.outcomes(restored.control)
    if not outcomes.risk_measures:  # all the paths are lost
        return ()

    names = ["cost", *model.constraints.names]
    outputs = list(range(1 + model.k))
    if path is not None:
        worst = worst_rows(sample.path_grid, restored.path_values, model.path.lower, model.path.upper)
        for column, tick in enumerate(worst_ticks(path.bounds, path.values, path.multiplier)):
            names.append(f"{model.path.names[column]}, at t = {sample.times[tick]:.4g}")
            outputs.append(1 + model.k + worst[tick, column])
    return tuple(
        Tail.of(name, measure, float(restored.all_values[output]), outcomes.equally_likely(output))
        for name, output, measure, share in zip(names, outputs, model.measures, model.tail_shares, strict=True)
        if share < 1
    )
