"""What happens within a step, and leaves no trace in a replay's totals: fast states, and bounds that are passed."""

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import path_constraint_sizes

_STANDARD_ERRORS = 5  # of which hundreds of rows show none by chance


def overshoots(
    few: SampledProblem, fine: SampledProblem, answer: Iterate, paths: Paths, coarse: Array, split: Array
) -> Array:
    """`(j,)`: how much farther the path constraints lie beyond their bounds on split steps, over their swings.

    `coarse` and `split` are the shares `(outputs, paths)` on the same noise, under the `few` and the `fine` sample.
    """
    path, finer, count, parts = few.path_grid, fine.path_grid, len(answer.values), fine.clock.steps // few.clock.steps
    if not len(path):
        return np.zeros(0)
    steps = finer.sides // 2 // parts
    ends, along = path.sides.searchsorted(2 * steps + 1), finer.ticks / parts - steps

    def between(rows: Array) -> Array:
        """On straight lines between the ends of the whole steps."""
        rows = path.by_side(rows).T
        return (rows[..., ends - 1] + along * (rows[..., ends] - rows[..., ends - 1])).T.reshape(
            len(finer), *rows.shape[:-2]
        )

    changes, expected = split[count:] - between(coarse[count:]), between(answer.path_values)
    mean, doubt = changes.mean(axis=1), _STANDARD_ERRORS * np.nan_to_num(few.noise.standard_error(changes))
    found = expected + np.sign(mean) * np.maximum(np.abs(mean) - doubt, 0)
    before, after = (np.abs(each - each.clip(finer.lower, finer.upper)) for each in (expected, found))
    swings = path_constraint_sizes(Task(few), paths, answer.path_values)[: path.columns]
    return np.nan_to_num(finer.by_side(after - before), posinf=0).max(axis=0) / swings


def false_spreads(sample: SampledProblem, paths: Paths) -> Array:
    """`(n,)`: the variance that each slow state gains in error, over the mean square of how far it travels.

    A step holds the drift's remainder as if it lasted. Where that reads a fast state's noise, it changes at random from
    one end of a step to the other, and the slow states are shaken by it as the real ones are not.
    """
    model, linear, clock = sample.model, sample.discretisation.linearisation, sample.clock
    if linear is None or sample.noiseless:
        return np.zeros(model.n)
    states, rng = paths.states.swapaxes(1, 2), generator(0, Stream.PROBE)
    error, worst = np.zeros(states.shape[1:]), np.zeros(model.n)
    steps = zip(
        sample.sde.time_steps,
        linear.on(clock),
        linear.landings(clock),
        paths.controls,
        states,
        states[1:],
        strict=False,
    )
    for span, matrix, slow, u, before, after in steps:
        change = model.drift(span.stop, np.vstack([after, u.T])) - model.drift(span.start, np.vstack([before, u.T]))
        shake = span.dt * slow @ (span.flow[1] @ (change - matrix @ (after - before)))
        # The shakes of neighbouring steps share an end. With signs of their own, they add up as the remainders do.
        shake = (shake - shake.mean(axis=1, keepdims=True)) * rng.choice([-(2**0.5), 2**0.5], shake.shape[1])
        error += span.dt * span.flow[0] @ (matrix @ error) + shake
        worst = np.fmax(worst, np.square(error).mean(axis=1))
    return np.nan_to_num(worst / np.square(states - states[:1]).mean(axis=2).max(axis=0), posinf=0)
