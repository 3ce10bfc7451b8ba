"""Check that what the engine assumed at the start of a run still holds on the paths of its answer.

An engine sizes its finite differences, guesses at the model's structure and linearises a stiff drift, all on the paths
of the first guess. `SampledProblem.review` tests those assumptions, and the two checks here act on its result. Every
restart rebuilds the sample around the new first guess, so that is the whole remedy. They apply to every solver.
"""

from socpkit._results.solution import Status
from socpkit.solvers._checks.base import ANY_STATUS, Accept, Check, CheckResult, FinishedRun, Restart
from socpkit.solvers._runs.outcome import Reason


class EngineReason(Reason):
    """Why the sample must be rebuilt."""

    WRONG_DERIVATIVES = "The engine's derivatives were wrong on the paths of the answer."
    OTHER_SCALES = "The answer has moved far from the paths that the engine was set up for."


class DerivativesCheck(Check):
    """Restarts a run whose derivatives were wrong, or that was cut short for the sample to be rebuilt."""

    statuses = ANY_STATUS
    only_on_request = False
    checks_rough_solves = True

    def examine(self, run: FinishedRun) -> CheckResult:
        if run.review.wrong_derivatives:
            return Restart(run.next_start, EngineReason.WRONG_DERIVATIVES.found())
        if run.outcome.status is Status.RUNNING:
            return Restart(run.next_start, EngineReason.OTHER_SCALES.found())
        return Accept()


class ScalesCheck(Check):
    """Restarts a run whose derivatives were right, but would be more precise on a rebuilt sample.

    It belongs after the search for a better control. If the best control is zero, that search goes straight there,
    whereas new scales alone would chase it for ever.
    """

    statuses = ANY_STATUS - {Status.DIVERGED}
    only_on_request = False
    checks_rough_solves = True

    def examine(self, run: FinishedRun) -> CheckResult:
        if run.review.needs_rebuild:
            return Restart(run.next_start, EngineReason.OTHER_SCALES.found())
        return Accept()
