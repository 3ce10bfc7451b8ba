"""Steps of stochastic descent on fresh paths, and their running mean."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.baseline import Baseline
from socpkit.solvers._policy_search.layout import Layout
from socpkit.solvers._policy_search.prices import Prices
from socpkit.solvers._policy_search.soap import Soap
from socpkit.solvers._policy_search.tape import NetworkTape
from socpkit.solvers._task.task import Paths, Tape, Task
from socpkit.solvers.toolkit import rms

_RATE, _WIDTH = 0.07, 32  # for layers of that many inputs; wider ones take smaller steps
_SWELL = 0.6  # of the hidden layers' rate, for the factor that multiplies the whole output
_IN_NOISE = 0.5  # of the rate, where a control enters the noise: its gradients are rough, and worst in the tails
_WARM_UP = 5
_HALF_LIFE = 33  # steps, after which the rate's square has halved
_RECENCY = 6  # the running mean covers about one part in so many of the steps
_SPIKE = 2.0  # times the usual gradient: a ruinous path may point the way, but no harder than this
_FIRST_REACH = 0.03  # of a control's guessed size
_SHRINK, _FADING = 0.95, 200  # that guess may be far too large, so it fades at each of so many steps
_OF_OTHERS = 0.5  # of the others' reach, for a control that rests
_LESSONS, _LESSON_PATHS = 80, 128
_FEWEST_IN_TAIL, _MOST_FOR_TAIL = 64, 2048  # of a batch: the tail of fewer looks milder than it is
_FEWEST_PATHS, _GROWTH = 128, 1.007  # in a batch, and its growth at each step


class Progress(NamedTuple):
    """The running mean of the steps."""

    parameters: list[Array]
    multiplier: Array  # (k + rows,)
    binding: Array  # the share of the steps in which each constraint had a price


class Trainer:
    def __init__(
        self,
        task: Task,
        layout: Layout,
        start: Progress,
        prices: Prices,
        stake: float,
        baseline: Baseline | None,
        keys: Iterator[int],
    ) -> None:
        self._task, self._layout, self.prices, self._baseline = task, layout, prices, baseline
        self._keys = keys
        lower, upper = task.control_bounds
        self._bounds = (lower[:, None], upper[:, None]) if np.isfinite([lower, upper]).any() else None
        self._scale, self._boldness = stake / len(layout.offsets), _IN_NOISE if baseline else 1.0
        self._batch = max(task.path_count / 16, _FEWEST_PATHS, min(_FEWEST_IN_TAIL / task.tail, _MOST_FOR_TAIL))
        self._most_batch, self._drawn, self.work = 4 * self._batch, 0, 0
        self._start_size = rms(layout.offsets) / layout.unit
        self._columns = _WIDTH + np.sum(layout.shapes[0] != 0) * (1 + len(layout.spread))
        self.resume(start)

    def resume(self, progress: Progress, boldness: float = 1.0) -> None:
        """From there, with no memory of the steps since, and at that share of the rate so far."""
        self.progress, self._parameters = progress, [*map(np.copy, progress.parameters)]
        self._optimisers = [Soap(part.shape) for part in self._parameters]
        self._moves, self._priced = np.zeros(len(self._start_size)), list[tuple[Array, int]]()
        self._boldness, self._count, self._usual = self._boldness * boldness, 0, np.inf
        self.prices.restart(progress.multiplier)

    def imitate(self, paths: Paths) -> None:
        """Fit the controls on these paths, by least squares."""
        wanted, count = paths.controls, paths.controls.shape[1]
        weights = self._scale / np.maximum(rms(wanted, axis=(0, 1)), _FIRST_REACH * self._task.sizes[1]) ** 2
        for lesson in range(_LESSONS):
            rows = (lesson * _LESSON_PATHS + np.arange(min(_LESSON_PATHS, count))) % count
            tape = self._tape(self._parameters, None)(paths.increments[:, rows])
            given = [tape.controls(index, y) for index, y in enumerate(paths.states[:-1, rows])]
            for index in reversed(range(len(given))):
                tape.pull(index, weights * (given[index].clip(*self._task.control_bounds) - wanted[index, rows]))
            self._descend([part / len(rows) for part in tape.sums()], 1 - lesson / _LESSONS)
        self.resume(self.progress._replace(parameters=self._parameters))

    def step(self) -> None:
        weights, batch = self.prices.weights, self._fresh(self._batch)
        totals, means = batch.backward(self._tape(self._parameters, self._baseline), weights)
        self._batch, self.work = min(self._batch * _GROWTH, self._most_batch), self.work + batch.path_count
        pace = 1 / np.sqrt(1 + self._drawn / _HALF_LIFE)
        if (sound := np.isfinite(totals).all(axis=1)).any():
            self.prices.note(totals[sound, 1:].mean(axis=0), pace * self._boldness)
        usual = self._descend(means, pace)
        if usual and self._baseline:
            self._baseline = self._baseline.updated(means[-2:])
        self._priced.append((weights, batch.path_count))
        later, paths = zip(*self._priced[len(self._priced) // 2 :], strict=True)
        share, old = _RECENCY / (self._count + _RECENCY - 1), self.progress
        self.progress = Progress(
            [mean + share * (own - mean) for mean, own in zip(old.parameters, self._parameters, strict=True)],
            np.average(later, axis=0, weights=paths),
            np.average(np.not_equal(later, 0), axis=0, weights=paths),
        )

    def levers(self, progress: Progress) -> Callable[[Array], list[Array]]:
        """From a rise in the prices to the change in the parameters that training would then make."""
        batch, tape = self._fresh(self._most_batch), self._tape(progress.parameters, None)
        base = batch.backward(tape, progress.multiplier)[1]

        def lever(rise: Array) -> list[Array]:
            parts = self._rates(), self._optimisers, batch.backward(tape, progress.multiplier + rise)[1], base
            return [rate * optimiser.scaled(new - old) for rate, optimiser, new, old in zip(*parts, strict=False)]

        return lever

    def _fresh(self, paths: float) -> Task:
        self._drawn += 1
        return self._task.fresh(8 * round(paths / 8), next(self._keys))

    def _tape(self, parameters: list[Array], baseline: Baseline | None) -> Callable[[Array], Tape]:
        matrices = self._layout.matrices(parameters)
        return functools.partial(NetworkTape, self._layout, matrices, self._bounds, self._scale, baseline)

    def _descend(self, means: list[Array], pace: float) -> bool:
        """Take a step, from the means of what the tapes sum. Says whether the gradient was of the usual size."""
        gradients, self._count = means[: len(self._parameters)], self._count + 1
        size = np.sqrt(sum(np.vdot(part, part) for part in gradients))
        if not 0 < size < np.inf:
            return False
        if (felt := min(size, _SPIKE * self._usual)) == size:  # wild paths would feed the very rate that made them
            self._moves = means[len(gradients)].max(axis=0)
        self._usual = felt if self._usual == np.inf else self._usual + (felt - self._usual) / 8
        pace *= min(self._count / _WARM_UP, 1)
        for own, rate, optimiser, gradient in zip(
            self._parameters, self._rates(), self._optimisers, gradients, strict=True
        ):
            own += pace * rate * optimiser.direction(gradient * (felt / size))
        return bool(felt == size)

    def _rates(self) -> list[Array | float]:
        """The last layer moves each control by a share of its own size, so a poor guess of that is soon forgotten."""
        reach = np.maximum(self._moves, self._start_size)
        reach = np.maximum(
            reach, max(_OF_OTHERS * float(rms(reach)), _FIRST_REACH * _SHRINK ** min(self._drawn, _FADING))
        )
        last = _RATE * self._boldness * reach[:, None]
        hidden = [_RATE * np.sqrt(self._boldness * _WIDTH / max(width, _WIDTH)) for width in self._layout.widths]
        return [
            *hidden,
            _SWELL * np.sqrt(self._boldness) * hidden[-1],
            last * np.sqrt(_WIDTH / max(self._columns, _WIDTH)),
        ]
