"""`simulate` and `evaluate` for a problem with no end: how long they run, and what they make of a `LongRun`.

The user may give a `horizon`, or noise whose rows fix one. Otherwise a simulation is long enough to show the policy at
work, and an evaluation long enough to give the cost with no end. There are k constraints.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from socpkit._bellman.endless_policy import EndlessPolicy
from socpkit._bellman.long_run import LongRun, RunEnding, RunLength
from socpkit._core.arguments import positive_number
from socpkit._core.errors import NumericalError, OptionError, warn
from socpkit._core.memory import require_memory
from socpkit._core.types import Array, Rule
from socpkit._engines.noise.source import read_source, warn_of_odd_variance
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally, tally_of_block
from socpkit._results.replay import PathResults
from socpkit.problems._endless import Criterion, infinite_cost_error


class RunLengthTuning(NamedTuple):
    """The default lengths. The docstrings of `simulate` and `evaluate` quote these.

    Attributes
    ----------
    shown_discount : float
        A simulation runs until the discount has fallen to this.
    fewest_shown, most_shown : int
        It has at least and at most so many steps, but always two periods.
    negligible, negligible_with_values : float
        The share of a total that an evaluation leaves to extrapolation, and the same if a value function stands in.
    fewest_for_mean, fewest_with_values : int
        The steps before a run may end because its states have settled, and the same with a value function, which
        leaves only its own small error to be extrapolated.
    most_steps : int
        No evaluation is longer, unless the user asks for that.
    """

    shown_discount: float = 0.01
    fewest_shown: int = 100
    most_shown: int = 1000
    negligible: float = 1e-6
    negligible_with_values: float = 1e-4
    fewest_for_mean: int = 2000
    fewest_with_values: int = 1000
    most_steps: int = 20_000


TUNING = RunLengthTuning()

_WHOLE_STEPS = 1e-9  # A horizon this near to the end of a step is that end.


class RequestedRun(NamedTuple):
    """The `steps` that the user asked for, and any noise `(steps, paths, d)` that they gave."""

    steps: int | None
    given: Array | None

    @classmethod
    def of(cls, sample: SampledProblem, horizon: Any, noise: Any) -> "RequestedRun":
        """Read the arguments `horizon` and `noise`."""
        steps = None if horizon is None or horizon == math.inf else _steps_until(sample, horizon)
        if isinstance(noise, str):
            return cls(steps, None)
        given = np.asarray(read_source(noise, steps, sample.noise.paths, sample.feasible.stages.shock(0).width))
        if not sample.model.settings.discrete_time:
            warn_of_odd_variance(given, np.resize(sample.clock.lengths, len(given)))
        return cls(len(given), given)


def _steps_until(sample: SampledProblem, horizon: Any) -> int:
    """Return the number of steps that begin before a `horizon`."""
    horizon = positive_number("horizon", horizon)
    if sample.model.settings.discrete_time and horizon != int(horizon):
        raise OptionError(f"horizon counts the stages, so it must be a whole number, not {horizon:g}.")
    clock = sample.clock
    cycles, rest = divmod(horizon, clock.horizon)
    return max(1, int(cycles) * clock.steps + int(np.count_nonzero(clock.times[:-1] < rest - _WHOLE_STEPS * horizon)))


def simulate_long(sample: SampledProblem, rule: Rule, plan: RequestedRun) -> PathResults:
    """Return all the paths. Their outputs are the totals over the run."""
    stages = sample.feasible.stages
    steps = plan.steps
    if steps is None:
        wanted = stages.steps_until_discount(TUNING.shown_discount)
        steps = TUNING.fewest_shown
        if wanted < math.inf:
            steps = int(np.clip(wanted, TUNING.fewest_shown, TUNING.most_shown))
        steps = stages.distinct * max(2, math.ceil(steps / stages.distinct))
    model = sample.model
    paths = sample.noise.paths
    floats = 3 * steps * paths * (model.n + model.m + model.d)  # for the records, and for two copies as they are joined
    require_memory(floats, f"{steps:,} steps x {paths:,} paths x {model.n:,} state(s)", "Lower paths or horizon.")

    blocks = []
    for block in sample.noise.blocks:
        run = LongRun(sample, block, rule, kept=paths, given=plan.given)
        run.advance(steps)
        if run.has_overflowed:
            raise _explosion(run)
        paths_of_block = run.paths
        costs, alive = run.kept_steps
        with_no_terminal_cost = np.pad(costs, ((0, 1), (0, 0)))
        blocks.append(
            PathResults(paths_of_block.states, paths_of_block.controls, with_no_terminal_cost, alive, run.sums)
        )
    return PathResults.joined(blocks)


class _BlockEvaluation(NamedTuple):
    tally: Tally
    steps: int
    is_complete: bool
    drift: Array  # (1 + k,)


def evaluate_long(
    sample: SampledProblem, rules: list[Rule], values: list[EndlessPolicy | None], plan: RequestedRun
) -> tuple[Tally, int, Array]:
    """Return the tally under one rule or the difference of two, the steps of the longest run, and the `drift`."""
    results = list(sample.map_blocks(functools.partial(_evaluate_block, sample, rules, values, plan), *rules))
    steps = max(result.steps for result in results)
    drift = np.mean([result.drift for result in results], axis=0)
    if not all(result.is_complete for result in results):
        warn(
            f"After {steps:,} steps the rest of the cost is not negligible, and the paths have neither ended nor "
            f"settled. The estimate may be far off, or the cost infinite. Pass a longer horizon, and compare."
        )
    return functools.reduce(Tally.merged, [result.tally for result in results]), steps, drift


def _evaluate_block(
    sample: SampledProblem, rules: list[Rule], values: list[EndlessPolicy | None], plan: RequestedRun, block: int
) -> _BlockEvaluation:
    criterion = sample.model.criterion
    estimates = []
    steps = 0
    is_complete = True
    drift = np.zeros(1 + sample.model.k)
    for rule, own_values in zip(rules, values, strict=True):
        run = LongRun(sample, block, rule, own_values, given=plan.given)
        if plan.steps is None:
            ending = run.run_to_end(_run_length(criterion, has_values=own_values is not None))
            if ending is RunEnding.DIVERGES:
                raise infinite_cost_error(criterion, subject="The policy's cost")
            is_complete &= ending is RunEnding.COMPLETE
            estimates.append(run.estimates)
        else:
            run.run_for(plan.steps)
            if run.has_overflowed:
                raise _explosion(run)
            estimates.append(run.estimates if criterion is Criterion.LONG_RUN_MEAN else run.sums)
        steps = max(steps, run.steps)
        drift += run.history.drift
    tally = tally_of_block(sample, functools.reduce(np.subtract, estimates), None)
    return _BlockEvaluation(tally, steps, is_complete, drift)


def _run_length(criterion: Criterion | None, has_values: bool) -> RunLength:
    if has_values:
        return RunLength(TUNING.negligible_with_values, TUNING.fewest_with_values, TUNING.most_steps)
    fewest = TUNING.fewest_for_mean if criterion is Criterion.LONG_RUN_MEAN else TUNING.most_steps
    return RunLength(TUNING.negligible, fewest, TUNING.most_steps)


def _explosion(run: LongRun) -> NumericalError:
    return NumericalError(
        f"The states or the costs explode by t = {run.time_of(run.steps):.6g}. Pass a policy that keeps them stable, "
        f"or a shorter horizon."
    )
