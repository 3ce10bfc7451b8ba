"""The yardstick of gains and gaps: how much a small error in the answer would change the cost and the constraints."""

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sample import Paths, Sample

_ROUNDING = 2e-15  # of a total: a few units in the last place, from its sum over the steps
_STAKE_PATHS, _STAKE_SHARE = 32, 0.1  # a rough size needs few paths, and a share that stands out from rounding


def worth(
    sample: Sample, paths: Paths, share: float, states: bool = True, controls: bool = True, lag: bool = False
) -> Array:
    """`(1 + k,)`: what it is worth that the controls, and the distances that the states travel, are off by `share`.

    It is read off the paths alone, so no guessed scale, no choice of units and no constant in the cost affects it.
    With `lag` the controls are also off by one step in time, as those of a first-order method may be.
    """
    model, n = sample.model, sample.model.n
    x = paths.points
    moves = np.zeros((2, *x.shape))
    moves[0, :n], moves[1, n:] = (
        states * np.maximum.accumulate(np.abs(x[:n] - x[:n, :1]), axis=1),
        controls * np.abs(x[n:]),
    )
    moves[1, n:, :-1] += lag * np.abs(np.diff(x[n:], axis=1)) / share
    moved = np.concatenate([x, *(x + side * move for side in (share, -share) for move in moves)], axis=2)
    moved = model.domain.clip(moved.reshape(len(x), -1)).reshape(moved.shape)
    try:
        running = _change(model.running.along(sample.readings, moved)).mean(axis=1) * sample.clock.horizon
        terminal = _change(model.terminal.along(sample.readings[-1:], moved[:, -1:]))[:, 0]
    except Exception:  # a model may refuse states beyond those that it visits
        return (share + _ROUNDING) * np.abs(paths.totals).mean(axis=1)
    return running + terminal + _ROUNDING * np.abs(paths.totals).mean(axis=1)


def stake(sample: Sample, paths: Paths, weights: Array) -> float:
    """The size of the cost; or what the control can change of the Lagrangian, if a constant makes up the rest."""
    few, size = paths.first(_STAKE_PATHS), float(np.abs(paths.totals[0]).mean())
    changeable = float(np.abs(weights) @ worth(sample, few, _STAKE_SHARE)) / _STAKE_SHARE
    return (
        min(size, changeable)
        if min(size, changeable) > 100 * _ROUNDING * size / _STAKE_SHARE
        else max(size, changeable)
    )


def _change(values: Array) -> Array:
    """The mean change `(1 + k, times)` on the gentler side, since the other may hold a singularity or a bound."""
    values = values.reshape(*values.shape[:2], 5, -1)
    changes = np.abs(values[:, :, 1:] - values[:, :, :1]).reshape(*values.shape[:2], 2, 2, -1)
    least = np.where(changes > 0, changes, np.inf).min(axis=2)
    return np.where(least < np.inf, least, 0).sum(axis=2).mean(axis=2)
