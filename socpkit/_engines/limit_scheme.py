"""Whether a model's hard limits need Euler's scheme.

A reservoir's level has no diffusion, but its drift reads a random inflow. A scheme of the second order lets that
noise reach the level within the step, after the control has been chosen, and no control can then keep the limit for
sure. Euler's step reads the drift at its start, so there the level moves without noise, and its control is narrowed.
"""

import numpy as np

from socpkit.problems._checked import Model
from socpkit.problems._probe import make_batch

_TRIED_TIMES = (0.01, 0.37, 0.71)  # as shares of the horizon


def limits_need_euler(model: Model) -> bool:
    """Return whether some limited state has no diffusion of its own, and a drift that reads a state with one."""
    limits = model.settings.limits
    if limits is None or not limits.terminal.is_limited.any():
        return False
    x = make_batch(model.settings, avoid=(model.n, model.m, model.d))
    times = [share * model.settings.horizon for share in _TRIED_TIMES]
    diffuses = np.any([model.diffusion(t, x).reshape(model.n, -1).any(axis=1) for t in times], axis=0)

    swapped = x.copy()
    swapped[: model.n][diffuses] = np.roll(x[: model.n][diffuses], 1, axis=1)
    reads_noise = np.any([(model.drift(t, swapped) != model.drift(t, x)).any(axis=1) for t in times], axis=0)
    return bool((limits.terminal.is_limited & reads_noise & ~diffuses).any())
