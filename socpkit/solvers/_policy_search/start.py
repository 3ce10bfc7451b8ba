"""The network that a search starts from: one that does as the task's initial control does."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from socpkit._core.memory import require_memory
from socpkit._core.types import Array
from socpkit.solvers._policy_search.baseline import Baseline
from socpkit.solvers._policy_search.judge import Judge, Trial
from socpkit.solvers._policy_search.layout import Layout
from socpkit.solvers._policy_search.prices import Prices
from socpkit.solvers._policy_search.trainer import Progress, Trainer
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import controls_in_diffusion

_PATHS = 512
_COPIES = 20  # of the weights, in the optimiser and the trials, besides one for each step
_NARROWEST, _WIDEST = 24, 128  # a wider layer costs more than twice the states' own work, and gains nothing


class Start(NamedTuple):
    layout: Layout
    trainer: Trainer
    network: Trial


def begin(
    task: Task, judge: Judge, widths: tuple[int, ...] | None, control: Any, multiplier: Array, keys: Iterator[int]
) -> Start:
    """From a schedule or a policy. `keys` name paths that have not been used."""
    paths, n = _sound_paths(task, control), len(task.sizes[0])
    widths = widths or (min(max(2 * n, _NARROWEST), _WIDEST),) * 2
    floats = (len(task.times) + _COPIES) * len(widths) * max(widths) ** 2
    require_memory(floats, f"A network of widths {widths}", "Use a narrower network.")
    layout = Layout.around(task, paths, widths)
    blank = Progress(layout.first_parameters(), multiplier, 1.0 * (multiplier != 0))
    values = task.thinned(_PATHS).all_values(control)
    judge.resize(paths, multiplier, np.where(np.isfinite(values), values, np.pad(paths.values, (0, len(task.path)))))
    network = judge.tried(layout, blank)
    judge.blind = network.values
    if blind := isinstance(control, np.ndarray):
        smoothed = judge.tried(smooth := layout.smoothed(), blank)
        if judge.gain(network, smoothed, multiplier)[0] > 0:
            layout, network = smooth, smoothed
    baseline = (
        Baseline.of(task.lengths, n, paths.increments.shape[2]) if controls_in_diffusion(task, paths).any() else None
    )
    prices = Prices(judge.limits, multiplier, judge.levels, judge.scale)
    trainer = Trainer(task, layout, blank, prices, judge.scale, baseline, keys)
    if not blind:
        trainer.imitate(paths.likely())
        network = judge.tried(layout, trainer.progress)
    return Start(layout, trainer, network)


def _sound_paths(task: Task, control: Any) -> Paths:
    """A start may ruin some paths, since the network may not."""
    paths = task.thinned(_PATHS).simulate(control)
    sound = np.isfinite(paths.totals).all(axis=1)
    if sound.mean() < 0.5:
        raise task.failure(control)
    return paths.picked(np.flatnonzero(sound))
