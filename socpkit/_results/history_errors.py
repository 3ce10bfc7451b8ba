"""Estimates and standard errors from one outcome for each history, for back-tests and for cross-validation."""

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.sampled.tally import Tally, tally_of_block

_CORRELATION_ERRORS = 3  # A smaller correlation between neighbouring histories is put down to chance.
_MOST_CORRELATION = 0.95  # Beyond this, its estimate says little of how many histories are independent.


def tally_of_outputs(sample: SampledProblem, outputs: Array) -> Tally:
    """Return the tally of the problem's measures, from the `outputs` `(1 + k + rows, histories)` of a replay."""
    return tally_of_block(sample, sample.outcomes_of(outputs, None).contributions(exact=True), None)


def serial_factor(costs: Array) -> float:
    """Return how many times larger the error of a mean is, since each of the `costs` resembles the one before.

    It is that of an autoregression of order 1, and it is 1 unless the correlation is clear.
    """
    deviations = costs - costs.mean()
    if not np.ptp(costs) > np.sqrt(np.finfo(float).eps) * np.abs(costs).max():
        return 1.0
    correlation = min(deviations[1:] @ deviations[:-1] / (deviations @ deviations), _MOST_CORRELATION)
    if correlation < _CORRELATION_ERRORS / np.sqrt(len(costs)):
        return 1.0
    return float(np.sqrt((1 + correlation) / (1 - correlation)))
