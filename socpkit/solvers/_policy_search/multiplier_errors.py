"""The standard errors of the multipliers of policy search, from the way that they wandered in training.

The reported multiplier is a mean over the second half of the updates. Those are correlated, so its error comes from the
means of a few long spans of them, which is the method of batch means. A multiplier that responds slowly hardly shows
its error within that half. So a share of its drift since the quarter before is added.
"""

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._task.constraints import Constraints

_SPANS = (2, 3, 4, 6)  # few enough that a span outlasts the correlation. Any one count alone gives an erratic variance
_DRIFT_SHARE = 1 / 3  # the rest of the drift is mostly the approach from the first guess, which has since died away


def multiplier_errors(constraints: Constraints, past_multipliers: list[Array], binds: Array) -> Array:
    """Return the standard errors `(k + j,)`, with each path constraint's multiplier summed over time.

    `past_multipliers` has an array `(k + rows,)` for each update. Only the entries that `binds` picks are counted.
    """
    membership = constraints.columns[:, None] == np.unique(constraints.columns)
    sums = (np.array(past_multipliers) * binds) @ membership
    _, earlier, averaged = np.split(sums, [len(sums) // 4, len(sums) // 2])
    variances = []
    for count in _SPANS:
        means = [span.mean(axis=0) for span in np.array_split(averaged, count)]
        variances.append(np.var(means, axis=0, ddof=1) / count)
    drift = averaged.mean(axis=0) - earlier.mean(axis=0)
    return np.hypot(np.sqrt(np.mean(variances, axis=0)), _DRIFT_SHARE * drift)
