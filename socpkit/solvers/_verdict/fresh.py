"""The verdict's question for a policy: does it serve on paths that it has not seen?"""

import numpy as np

from socpkit._core.types import Rule
from socpkit._engines.base.sample import Sample
from socpkit.solvers._task.task import Iterate

_FEWEST_PATHS, _PATHS = 1024, 8192
_KEY = 2**32 - 1  # which no solver comes to by counting
_STANDARD_ERRORS = 3


def fresh_paths(sample: Sample) -> Sample | None:
    """The same problem on other noise, if there is any to be had."""
    if sample.noiseless or sample.noise.kind == "given":
        return None
    return sample.fresh(min(max(8 * sample.noise.paths, _FEWEST_PATHS), _PATHS), _KEY)


def lost_paths(sample: Sample, rule: Rule) -> int:
    return int((~np.isfinite(sample.totals(rule)).all(axis=0)).sum())


def ruin(fresh: Sample, lost: int) -> str:
    return (
        f"The policy serves its own paths, but makes the model fail on {lost:,} of {fresh.noise.paths:,} new ones. "
        f"Bound the control, guard the model where it ends, or use another solver or regressor."
    )


def gains_on_fresh_paths(sample: Sample, old: Iterate, new: Iterate) -> bool:
    """Whether the Lagrangian falls by more than chance explains."""
    fresh = sample.fresh(2 * _PATHS, _KEY)
    falls = np.r_[1.0, new.multiplier] @ (fresh.totals(old.control) - fresh.totals(new.control))
    return not falls.mean() <= _STANDARD_ERRORS * fresh.noise.standard_error(falls)
