"""What the estimates of the exponential scheme's hidden errors have in common.

That scheme takes steps far longer than the time in which its fast states settle. Halving a step that is a thousand
times too long shows nothing. So we follow each disturbance through its step with the drift's linear part A instead, at
times that crowd towards the disturbance. `transients.py`, `jump_transients.py` and `fast_noise.py` each handle one
kind, and return a `TransientBias`.

There are n states, m controls, k constraints on totals and j columns in the path constraint.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.measures import Measure
from socpkit.problems._risk import MEAN
from socpkit.solvers._task.iterate import Iterate

ModelTerm: TypeAlias = Callable[[float, Array], Array]  # from t and points (n + m, rows) to (outputs, rows)

_PATHS = 64  # a bias need only be known roughly


class TransientBias(NamedTuple):
    """An estimate of what the steps leave out."""

    cause: str  # a clause that follows the size of the error in a message
    totals: Array  # (1 + k,): the errors of the cost and the constraints
    overshoots: Array  # (j,): how much further the path constraints lie beyond their bounds


class Response(NamedTuple):
    """How the linear system dy = A y dt responds within one step."""

    times: Array  # (times,): since the step's start
    decays: Array  # (times, n, n): exp(A t)
    integrals: Array  # (times, n, n): of exp(A s) up to t


class FastStates:
    """A few of an answer's paths, with the linear part of the drift in each step.

    Attributes
    ----------
    states : ndarray, shape (steps + 1, n, paths)
    controls : ndarray, shape (steps, m, paths)
    matrices : list of ndarray
        A for each step.
    total_measures, path_measures : list of Measure
        Those of the cost and the k constraints, and those of the j columns.
    """

    def __init__(self, sample: SampledProblem, answer: Iterate, paths: Paths) -> None:
        assert sample.discretisation.linearisation is not None
        self.sample = sample
        self.model = sample.model
        self.answer = answer
        self.linearisation = sample.discretisation.linearisation
        self.matrices = self.linearisation.on(sample.clock)

        chosen = paths.likely().first(_PATHS)
        self.states = chosen.states.swapaxes(1, 2)
        self.controls = chosen.controls.swapaxes(1, 2)

        total_count = 1 + self.model.k
        count = total_count + len(self.model.path)
        measures: list[Measure] = sample.measures[:count] if sample.measures else [MEAN] * count
        self.total_measures = measures[:total_count]
        self.path_measures = measures[total_count:]
        self._last_response: dict[tuple[int, float], Response] = {}

    def response(self, step: int, dt: float) -> Response:
        """Return the response under that step's A, over a time dt. Neighbouring steps often share one."""
        matrix = self.matrices[step]
        key = (id(matrix), round(dt / self.sample.clock.horizon, 12))
        if key not in self._last_response:
            self._last_response = {key: Response(*self.linearisation.responses(matrix, dt))}
        return self._last_response[key]

    def overshoots(self, step: int, fractions: Array, changes: Array) -> Array:
        """Return the most `(j,)` that `changes` `(fractions, j)` take the path constraints further beyond their bounds.

        The changes are from the answer's values on a straight line through the step, at those fractions of it.
        """
        grid = self.sample.path_grid
        step_end = grid.sides.searchsorted(2 * step + 1)
        at_start, at_end = grid.by_side(self.answer.path_values)[step_end - 1 : step_end + 1]
        on_line = at_start + fractions[:, None] * (at_end - at_start)
        excess = self.model.path.excess
        return (np.abs(excess(on_line + changes)) - np.abs(excess(on_line))).max(axis=0)


def term_along(term: ModelTerm, t: float, states: Array, controls: Array) -> Array:
    """Return a term `(times, outputs, paths)` at states `(times, n, paths)`, under controls `(m, paths or 1)`."""
    times, n, paths = states.shape
    x = np.empty((n + len(controls), times, paths))
    x[:n] = states.swapaxes(0, 1)
    x[n:] = controls[:, None]
    values = term(t, x.reshape(len(x), times * paths))
    return np.broadcast_to(values, (len(values), times * paths)).reshape(-1, times, paths).swapaxes(0, 1)
