"""The network that policy search starts from, which acts like a given schedule or policy.

The guess is simulated, and its paths set the units of the network's inputs and outputs. An untrained network returns
the guess's mean control at each step, which is all that a schedule needs. A policy is then imitated by least squares.
The search calls this at its start, and again whenever its paths outgrow those units.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from socpkit._core.memory import require_memory
from socpkit._core.types import Array
from socpkit.solvers._policy_search.architecture import NetworkArchitecture
from socpkit.solvers._policy_search.control_variate import SlopeRegression
from socpkit.solvers._policy_search.multipliers import BatchMultipliers
from socpkit.solvers._policy_search.trainer import Trainer, TrainingAverage
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._policy_search.validation import Checkpoint, ValidationSet
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import controls_in_diffusion


def start_training(
    task: Task,
    validation: ValidationSet,
    widths: tuple[int, ...] | None,
    guess: Any,
    multiplier: Array,
    path_keys: Iterator[int],
) -> tuple[Trainer, Checkpoint]:
    """Return the trainer of a new network, and its first checkpoint. Reset the validation set's scales to suit it.

    `guess` is a schedule or a policy, `multiplier` has shape `(k + rows,)`, and `path_keys` name unused paths.
    """
    paths = _finite_paths(task, guess)
    architecture = NetworkArchitecture.for_paths(task, paths, _affordable_widths(task, widths))
    untrained = TrainingAverage(architecture.initial_parameters(), multiplier, np.where(multiplier != 0, 1.0, 0.0))
    validation.reset_scales(paths, multiplier, _finite_values(task, guess, paths))
    checkpoint = validation.evaluate(architecture, untrained)
    validation.values_without_feedback = checkpoint.values

    is_schedule = isinstance(guess, np.ndarray)
    if is_schedule:
        # A schedule that was fitted to a few paths carries their noise.
        smooth_architecture = architecture.with_smooth_offsets()
        smooth_checkpoint = validation.evaluate(smooth_architecture, untrained)
        if validation.compare(checkpoint, smooth_checkpoint, multiplier).gain > 0:
            architecture = smooth_architecture
            checkpoint = smooth_checkpoint

    slope_regression = None
    if controls_in_diffusion(task, paths).any():
        slope_regression = SlopeRegression.unfitted(task.lengths, n=len(task.sizes[0]), d=paths.increments.shape[2])
    multipliers = BatchMultipliers(validation.constraints, multiplier, validation.constraint_sizes, validation.scale)
    trainer = Trainer(task, architecture, untrained, multipliers, validation.scale, slope_regression, path_keys)

    if not is_schedule:
        trainer.imitate(paths.likely())
        checkpoint = validation.evaluate(architecture, trainer.average)
    return trainer, checkpoint


def _affordable_widths(task: Task, widths: tuple[int, ...] | None) -> tuple[int, ...]:
    """Return the user's widths or the default ones, after checking that such a network fits in memory."""
    if widths is None:
        width = min(max(2 * len(task.sizes[0]), TUNING.architecture.min_width), TUNING.architecture.max_width)
        widths = (width, width)
    copies = len(task.times) + TUNING.start.parameter_copies
    require_memory(copies * len(widths) * max(widths) ** 2, f"A network of widths {widths}", "Use a narrower network.")
    return widths


def _finite_paths(task: Task, guess: Any) -> Paths:
    """Return some paths of the guess. It may make the model fail on a few, since the network may do better."""
    paths = task.thinned(TUNING.start.paths).simulate(guess)
    is_finite = np.isfinite(paths.totals).all(axis=1)
    if is_finite.mean() < TUNING.start.min_finite_paths:
        raise task.failure(guess)
    return paths.picked(np.flatnonzero(is_finite))


def _finite_values(task: Task, guess: Any, finite_paths: Paths) -> Array:
    """Return the guess's values `(1 + k + rows,)`. Where one is not finite, use `finite_paths`, or 0 for a row."""
    values = task.thinned(TUNING.start.paths).all_values(guess)
    fallback = np.pad(finite_paths.values, (0, len(task.path)))
    return np.where(np.isfinite(values), values, fallback)
