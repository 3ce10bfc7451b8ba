"""Check whether a policy under a measure of risk has simply stayed at a first guess that takes no risk.

A trader who does nothing pays the same on every path. A measure of a tail has a kink there, and any small trade makes
it worse. A whole plan of trades may still make it better, and no gradient leads to that plan.
"""

import numpy as np

from socpkit._engines.sampled.paths import FAN_PATHS
from socpkit.solvers._checks.base import Accept, Check, CheckResult, FinishedRun
from socpkit.solvers._runs.outcome import Reason


class RisklessStartReason(Reason):
    """Why a policy that takes no risk is in doubt."""

    NEVER_LEFT = (
        "The policy does what its first guess did, at a cost that is the same on every path. A measure of risk has a "
        "kink there, so this may be only a local optimum. Solve for the mean first, and pass that solution as initial."
    )


class RisklessStartCheck(Check):
    """Adds a caveat if the cost has a tail measure, and the answer has the one cost of the default first guess."""

    def examine(self, run: FinishedRun) -> CheckResult:
        sample = run.sample
        has_tail = bool(sample.model.measures) and sample.model.tail_shares[0] < 1
        if not (has_tail and run.request.seeks_policy and run.request.guess is None) or sample.noiseless:
            return Accept()
        idle_costs = sample.paths(run.request.first_guess, first=FAN_PATHS).totals[:, 0]
        if np.ptp(idle_costs) != 0:
            return Accept()
        costs = sample.paths(run.answer.control, first=FAN_PATHS).totals[:, 0]
        return Accept(RisklessStartReason.NEVER_LEFT.found()) if np.array_equal(costs, idle_costs) else Accept()
