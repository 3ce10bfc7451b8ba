"""Check that a policy keeps the model finite on paths that it was not fitted to.

A fitted policy is least reliable beyond the states that it has seen. There it may, for example, spend more than is
left, so that a logarithm fails. A path on which the model fails is *lost*.
"""

import attrs
import numpy as np

from socpkit._core.types import Rule
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._results.solution import Status
from socpkit.solvers._checks.base import Accept, Check, CheckResult, Fail, FinishedRun, Restart
from socpkit.solvers._runs.outcome import Reason

# Eight times the solve's paths reach well beyond its states. The limits keep the check both telling and cheap.
_TIMES_THE_PATHS = 8
_FEWEST_PATHS = 1024
_MOST_PATHS = 8192


class FreshPathsReason(Reason):
    """Why a policy failed on new paths."""

    ENGINE_AT_FAULT = "The compiled model fails on new paths, though the problem's own methods do not."
    LOSES_PATHS = (
        "The policy serves its own paths, but makes the model fail on {lost:,} of {paths:,} new ones. "
        "Bound the control, guard the model where it ends, or use another solver or regressor."
    )


class FreshPathsCheck(Check):
    """Fails a policy that loses more new paths than its first guess did."""

    statuses = frozenset({Status.CONVERGED, Status.STALLED})

    def examine(self, run: FinishedRun) -> CheckResult:
        paths = min(max(_TIMES_THE_PATHS * run.sample.noise.paths, _FEWEST_PATHS), _MOST_PATHS)
        fresh = run.on_new_paths(paths) if run.request.seeks_policy else None
        if fresh is None:
            return Accept()
        lost = _lost_paths(fresh, run.answer.control)
        if lost == 0:
            return Accept()
        if fresh.engine_is_at_fault(run.answer.control):
            return Restart(attrs.evolve(run.next_start, engine="numpy"), FreshPathsReason.ENGINE_AT_FAULT.found())
        if run.outcome.status is Status.STALLED:  # it has already failed, for a reason of its own
            return Accept()
        if _lost_paths(fresh, run.first_guess) >= lost:  # the noise is to blame, and not the policy
            return Accept()
        return Fail(FreshPathsReason.LOSES_PATHS.found(lost=lost, paths=paths))


def _lost_paths(sample: SampledProblem, rule: Rule) -> int:
    is_finite = np.isfinite(sample.totals(rule)).all(axis=0)
    return int(np.count_nonzero(~is_finite))
