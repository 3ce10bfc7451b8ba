"""Try many controls in one forward pass, each on its own copy of the same noise.

Line searches and the checks of an answer try dozens of controls on a few paths. One pass over a wide block costs far
less than a pass for each, unless the model is compiled and its noise is long. A *trial* is one row of an array that
describes a control, in whatever form the caller likes.

The trials are our own guesses, and may lie outside the model's domain. So a trial that the model refuses with an
exception gets NaN, and the others are not affected. There are k constraints on totals.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._controls.clock import Clock
from socpkit._controls.rules import PerPathSchedules, Schedule
from socpkit._core.types import Array, Rule
from socpkit._engines.noise.block import joined_weights, reweighted
from socpkit._engines.sampled.outcomes import Outcomes
from socpkit._engines.sampled.problem import SampledProblem

# From some trials and a number of paths, to a rule that gives each trial in turn a run of that many rows.
RuleOfTrials: TypeAlias = Callable[[Array, int], Rule]
# From the outcomes of one trial, with the rows of the path constraint, to its totals (1 + k, paths).
Summarise: TypeAlias = Callable[[Outcomes], Array]

_MOST_FLOATS = 2**22  # so that a batch takes no more memory than a block of paths does
_MOST_COPIED_FLOATS = 2**17  # copying more noise than this takes longer than starting another compiled pass


def totals_of_trials(
    sample: SampledProblem, rule_of: RuleOfTrials, trials: Array, summarise: Summarise | None = None
) -> Array:
    """Return each path's contribution to the cost and the constraints under each trial, `(1 + k, trials, paths)`.

    The path constraint is computed only if there is a function to `summarise` it.
    """
    output_count = 1 + sample.model.k
    if summarise is not None:
        output_count += len(sample.path_grid)
    largest_block = int(np.diff(sample.noise.edges).max())
    floats_per_trial = max(
        sample.noise.floats_per_step * sample.clock.steps * largest_block, output_count * sample.noise.paths
    )

    if len(trials) == 1 or len(trials) * floats_per_trial <= _MOST_FLOATS:
        with contextlib.suppress(Exception):
            return _in_one_pass(sample, rule_of, trials, summarise)
    if len(trials) == 1:
        return np.full((1 + sample.model.k, 1, sample.noise.paths), np.nan)
    # Halving serves both a batch that is too large and one that holds a refused trial.
    return np.hstack([totals_of_trials(sample, rule_of, half, summarise) for half in np.array_split(trials, 2)])


def totals_of_schedules(sample: SampledProblem, schedules: Array, summarise: Summarise | None = None) -> Array:
    """Return `totals_of_trials` for trials that are schedules, `(trials, steps, m)`."""
    rule_of = functools.partial(_rule_of_schedules, sample.clock)
    noise_floats = sample.clock.steps * sample.noise.dim * sample.noise.paths
    one_by_one = noise_floats > _MOST_COPIED_FLOATS and sample.passes.runs_in_one_call(rule_of(schedules[:1], 1))
    if one_by_one:
        return np.hstack([totals_of_trials(sample, rule_of, one[None], summarise) for one in schedules])
    return totals_of_trials(sample, rule_of, schedules, summarise)


def _rule_of_schedules(clock: Clock, schedules: Array, paths: int) -> Rule:
    if len(schedules) == 1:
        return Schedule(clock, schedules[0])
    return PerPathSchedules(clock, np.repeat(schedules.transpose(1, 2, 0), paths, axis=2))


def _in_one_pass(sample: SampledProblem, rule_of: RuleOfTrials, trials: Array, summarise: Summarise | None) -> Array:
    """Run all the trials together, block by block."""
    run = sample.passes.forward if summarise is None else sample.passes.outputs
    block_outputs = []
    block_weights = []
    for block in sample.noise.blocks:
        noise = sample.noise_block(block)
        outputs = run(rule_of(trials, noise.paths), noise.tiled(len(trials)))
        block_outputs.append(outputs.reshape(len(outputs), len(trials), noise.paths))
        block_weights.append(noise.path_weights)
    outputs = np.concatenate(block_outputs, axis=2)
    weights = joined_weights(block_weights)

    if sample.only_mean_totals:
        return reweighted(outputs, weights)
    summarise = summarise or sample.totals_of
    totals = [summarise(sample.outcomes_of(trial_outputs, weights)) for trial_outputs in outputs.swapaxes(0, 1)]
    return np.stack(totals, axis=1)
