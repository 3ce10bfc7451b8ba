"""The remarks that cast doubt on an answer, though it has converged."""

from socpkit._engines.steps import COARSE
from socpkit.solvers._verdict.heaping import ROUGH_PRICE


def has_caveat(message: str) -> bool:
    return COARSE in message or ROUGH_PRICE in message
