"""Stochastic descent on the Lagrangian, for the network of policy search.

Each *update* draws a fresh batch of paths and backpropagates through the simulation. It clips the gradient's norm, and
moves each layer in the direction that its SOAP optimiser gives. The batch's constraints then set the next update's
multipliers. As training goes on, the learning rate falls like one over the square root of the number of batches, and
the batches grow.

The iterates stay noisy, so what the trainer hands out is their running mean, as in Polyak averaging. The parameters are
a list with one matrix for each layer: the hidden ones, the gate, and the output layer. There are m controls.
"""

import functools
from collections.abc import Callable, Iterator

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.architecture import NetworkArchitecture
from socpkit.solvers._policy_search.control_variate import SlopeRegression
from socpkit.solvers._policy_search.multipliers import BatchMultipliers
from socpkit.solvers._policy_search.soap import Soap
from socpkit.solvers._policy_search.tape import Clipping, NetworkTape, TapeSums
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import rms


@attrs.frozen(eq=False)
class TrainingAverage:
    """The running mean of the recent updates."""

    parameters: list[Array]
    multiplier: Array  # (k + rows,)
    active_share: Array  # (k + rows,): the share of the updates in which each multiplier was not zero


class Trainer:
    """Trains one network.

    Attributes
    ----------
    architecture : NetworkArchitecture
        What turns the parameters into a policy.
    multipliers : BatchMultipliers
        The multipliers of the Lagrangian.
    average : TrainingAverage
        The result so far.
    paths_trained : int
        The number of paths in all the updates.
    past_multipliers : list of ndarray
        The multipliers `(k + rows,)` of each update since the last restart.
    """

    def __init__(
        self,
        task: Task,
        architecture: NetworkArchitecture,
        start: TrainingAverage,
        multipliers: BatchMultipliers,
        cost_scale: float,
        slope_regression: SlopeRegression | None,
        path_keys: Iterator[int],
    ) -> None:
        """`slope_regression` is the gradient's control variate, which is given if a control enters the noise."""
        tuning = TUNING.trainer
        self.architecture = architecture
        self.multipliers = multipliers
        self.paths_trained = 0
        self._task = task
        self._slope_regression = slope_regression
        self._path_keys = path_keys
        self._step_cost_scale = cost_scale / len(task.lengths)
        self._offset_sizes = rms(architecture.offsets) / architecture.control_units
        self._rate_factor = 1.0 if slope_regression is None else tuning.noisy_rate

        lower, upper = task.control_bounds
        self._clipping = None
        if np.isfinite([lower, upper]).any():
            self._clipping = Clipping(lower, upper, leaks=np.zeros(architecture.offsets.shape, dtype=bool))

        batch_for_tail = min(tuning.min_tail_paths / task.tail, tuning.max_batch_for_tail)
        self._batch_size = max(task.path_count / tuning.batch_divisor, tuning.min_batch, batch_for_tail)
        self._max_batch_size = tuning.max_batch_growth * self._batch_size
        self._batches_drawn = 0
        self.restart(start)

    def restart(self, start: TrainingAverage, rate_factor: float = 1.0) -> None:
        """Go on from `start`, with no memory of the updates so far, and multiply the learning rate by a factor."""
        self.average = start
        self.multipliers.restart(start.multiplier)
        self._parameters = [np.copy(layer) for layer in start.parameters]
        self._optimisers = [Soap(layer.shape) for layer in self._parameters]
        self._rate_factor *= rate_factor
        self._updates = 0
        self._usual_norm = np.inf  # of the gradient. It is infinite until one has been seen
        self._output_sizes = np.zeros(len(self._offset_sizes))
        self.past_multipliers: list[Array] = []
        self._past_batch_sizes: list[int] = []

    def imitate(self, paths: Paths) -> None:
        """Fit the network to the controls on some paths, by least squares, and restart from there."""
        tuning = TUNING.trainer
        targets = paths.controls
        path_count = targets.shape[1]
        control_sizes = np.maximum(rms(targets, axis=(0, 1)), tuning.first_output_size * self._task.sizes[1])
        weights = self._step_cost_scale / control_sizes**2

        for update in range(tuning.imitation_updates):
            rows = (update * tuning.imitation_paths + np.arange(min(tuning.imitation_paths, path_count))) % path_count
            tape = self._tape_maker(self._parameters, None)(paths.increments[:, rows])
            controls = [tape.controls(index, y) for index, y in enumerate(paths.states[:-1, rows])]
            for index in reversed(range(len(controls))):
                errors = controls[index].clip(*self._task.control_bounds) - targets[index, rows]
                tape.pull(index, weights * errors)
            means = TapeSums.from_list([total / len(rows) for total in tape.sums()], len(self._parameters))
            self._descend(means, decay=1 - update / tuning.imitation_updates)
        self.restart(attrs.evolve(self.average, parameters=self._parameters))

    def train(self, updates: int) -> None:
        """Make so many updates, each on a fresh batch that is a little larger than the one before."""
        paths_and_keys = []
        for _ in range(updates):
            paths_and_keys.append(self._paths_and_key(self._batch_size))
            self._batch_size = min(self._batch_size * TUNING.trainer.batch_growth, self._max_batch_size)
        for batch in self._task.fresh_in_turn(paths_and_keys):
            self._update(batch)

    def _update(self, batch: Task) -> None:
        """Take one step of stochastic descent on a batch, and update the multipliers and the running mean."""
        tuning = TUNING.trainer
        multiplier = self.multipliers.for_next_batch
        self._batches_drawn += 1
        outputs, mean_list = batch.backward(self._tape_maker(self._parameters, self._slope_regression), multiplier)
        means = TapeSums.from_list(mean_list, len(self._parameters))
        self.paths_trained += batch.path_count

        decay = 1 / np.sqrt(1 + self._batches_drawn / tuning.half_life)
        is_finite = np.isfinite(outputs).all(axis=1)
        if is_finite.any():
            self.multipliers.update(outputs[is_finite, 1:].mean(axis=0), decay * self._rate_factor)
        was_ordinary = self._descend(means, decay)
        if was_ordinary and self._slope_regression is not None:
            self._slope_regression = self._slope_regression.updated(*means.regression_moments)
        self._update_average(multiplier, batch.path_count)

    def _update_average(self, multiplier: Array, batch_size: int) -> None:
        """Add an update to the means. That of the multipliers covers the second half of the updates."""
        self.past_multipliers.append(multiplier)
        self._past_batch_sizes.append(batch_size)
        half = len(self.past_multipliers) // 2
        multipliers = self.past_multipliers[half:]
        batch_sizes = self._past_batch_sizes[half:]

        weight = TUNING.trainer.averaging / (self._updates + TUNING.trainer.averaging - 1)
        layers = zip(self.average.parameters, self._parameters, strict=True)
        self.average = TrainingAverage(
            parameters=[mean + weight * (latest - mean) for mean, latest in layers],
            multiplier=np.average(multipliers, axis=0, weights=batch_sizes),
            active_share=np.average(np.not_equal(multipliers, 0), axis=0, weights=batch_sizes),
        )

    def response_to_multiplier(self, start: TrainingAverage) -> Callable[[Array], list[Array]]:
        """Return a map from a rise in the multiplier to the change that an update would then make in the parameters."""
        self._batches_drawn += 1
        batch = self._task.fresh(*self._paths_and_key(self._max_batch_size))
        make_tape = self._tape_maker(start.parameters, None)

        def gradients(multiplier: Array) -> list[Array]:
            _, means = batch.backward(make_tape, multiplier)
            return TapeSums.from_list(means, len(start.parameters)).gradients

        before = gradients(start.multiplier)

        def response(rise: Array) -> list[Array]:
            after = gradients(start.multiplier + rise)
            layers = zip(self._learning_rates(), self._optimisers, after, before, strict=True)
            return [rate * optimiser.steady_direction(new - old) for rate, optimiser, new, old in layers]

        return response

    def _paths_and_key(self, size: float) -> tuple[int, int]:
        """Return the arguments of `Task.fresh` for a new batch of about that size."""
        multiple = TUNING.trainer.batch_multiple
        return multiple * round(size / multiple), next(self._path_keys)

    def _tape_maker(
        self, parameters: list[Array], slope_regression: SlopeRegression | None
    ) -> Callable[[Array], NetworkTape]:
        """Return what `Task.backward` takes: a function from a block's increments to the network's tape for it."""
        networks = self.architecture.stack(parameters)
        return functools.partial(
            NetworkTape, self.architecture, networks, self._clipping, self._step_cost_scale, slope_regression
        )

    def _descend(self, means: TapeSums, decay: float) -> bool:
        """Move the parameters against the gradient, at a share of the rate. Return whether it was unclipped."""
        tuning = TUNING.trainer
        self._updates += 1
        if self._clipping is not None:
            self._clipping = self._clipping._replace(leaks=means.return_gains > 0)
        norm = np.sqrt(sum(np.vdot(gradient, gradient) for gradient in means.gradients))
        if not 0 < norm < np.inf:
            return False

        clipped_norm = min(norm, tuning.clip_factor * self._usual_norm)
        is_ordinary = bool(clipped_norm == norm)
        if is_ordinary:  # the outputs on wild paths would raise the very rate that made them
            self._output_sizes = means.output_sizes.max(axis=0)
        if self._usual_norm == np.inf:
            self._usual_norm = clipped_norm
        else:
            self._usual_norm += (clipped_norm - self._usual_norm) / tuning.norm_updates

        share_of_rate = decay * min(self._updates / tuning.warm_up, 1)
        layers = zip(self._parameters, self._learning_rates(), self._optimisers, means.gradients, strict=True)
        for layer, rate, optimiser, gradient in layers:
            layer += share_of_rate * rate * optimiser.direction(gradient * (clipped_norm / norm))
        return is_ordinary

    def _learning_rates(self) -> list[Array | float]:
        """Return each layer's rate, before its decay. That of the output layer has shape `(m, 1)`.

        The output layer moves each control by a share of its own size, so a poor guess of that size is soon forgotten.
        """
        tuning = TUNING.trainer
        hidden_rates = [
            tuning.rate * np.sqrt(self._rate_factor * tuning.rate_width / max(width, tuning.rate_width))
            for width in self.architecture.widths
        ]
        gate_rate = tuning.gate_rate * np.sqrt(self._rate_factor) * hidden_rates[-1]

        sizes = np.maximum(self._output_sizes, self._offset_sizes)
        guessed_size = tuning.first_output_size * tuning.guess_decay ** min(self._batches_drawn, tuning.guess_batches)
        sizes = np.maximum(sizes, max(tuning.resting_output_size * float(rms(sizes)), guessed_size))
        columns = tuning.rate_width + self.architecture.timed_columns_in_use
        output_rate = tuning.rate * self._rate_factor * sizes[:, None] * np.sqrt(tuning.rate_width / columns)
        return [*hidden_rates, gate_rate, output_rate]
