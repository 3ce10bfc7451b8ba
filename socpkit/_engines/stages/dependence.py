"""Which outputs of a stage depend on which inputs.

The hard limits need to know which states move without noise. Dynamic programming needs to know which states the control
cannot reach, since it takes their expectation once for each node, and not once for each control.

A trace of the model shows this exactly. Without one we probe: each input is swapped between rows, to see which outputs
change. A probe can miss a dependence, so the solver repeats it on its final paths.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.stages.base import Stages

PROBED_ROWS = 64  # at each stage. A dependence that shows on a tenth of the states is missed once in a thousand stages

# The rows of a pattern.
NEXT_STATES = slice(None, -2)
TERMS = -2
ENDS = -1


class Dependence(NamedTuple):
    """Boolean patterns, with a row for each output.

    The outputs are the n next states, then the cost and the constraints together, and then whether the path ends.
    """

    on_states: Array  # (n + 2, n)
    on_controls: Array  # (n + 2, m)
    on_shocks: Array  # (n + 2, d)

    @classmethod
    def of(cls, stages: Stages) -> "Dependence":
        """Return the dependence that a trace shows, or else the one that probes at random points do."""
        pattern = stages.traced_dependence()
        if pattern is None:
            rng = generator(0, Stream.PROBE)
            pattern = _probed(stages, (_random_points(stages, rng) for _ in stages.survey()))
        return cls._from_pattern(stages, pattern)

    @classmethod
    def _from_pattern(cls, stages: Stages, pattern: Array) -> "Dependence":
        n = stages.model.n
        on_states, on_controls, on_shocks = np.split(pattern, [n, n + stages.model.m], axis=1)
        return cls(on_states, on_controls, on_shocks & _random_columns(stages))

    def extended(self, stages: Stages, states: Array, controls: Array) -> "Dependence | None":
        """Return the wider dependence that some paths show, or None if they show nothing new.

        `states` is `(steps + 1, paths, n)` and `controls` is `(steps, paths, m)`.
        """
        if stages.traced_dependence() is not None:
            return None
        rng = generator(2, Stream.PROBE)
        points = (_visited_points(stages, y, u, rng) for y, u in zip(states, controls, strict=False))
        wider = self._from_pattern(stages, _probed(stages, points) | np.hstack(self))
        return None if np.array_equal(np.hstack(wider), np.hstack(self)) else wider

    @property
    def is_reached(self) -> Array:
        """For each state, whether a control moves it, directly or through other states."""
        return self.with_dependents(np.array(self.on_controls[NEXT_STATES].any(axis=1)))

    def with_dependents(self, is_chosen: Array) -> Array:
        """Return a mask `(n,)` of the chosen states, and of those that read one of them, even through other states."""
        for _ in range(len(is_chosen)):
            is_chosen = is_chosen | (self.on_states[NEXT_STATES] @ is_chosen)
        return is_chosen

    @property
    def is_noisy(self) -> Array:
        """For each state, whether its next value reads the shock."""
        return np.asarray(self.on_shocks[NEXT_STATES].any(axis=1))


def _random_columns(stages: Stages) -> Array:
    """Return which columns of the shock are not certain at every stage."""
    is_random = np.zeros(stages.shock(0).width, dtype=bool)
    for shock in {stages.shock(index) for index in range(stages.count)}:
        for part, columns in zip(shock.parts, shock.columns_of, strict=True):
            is_random[columns] |= part.dim > 0 or stages.has_varying_probabilities
    return is_random


def _random_points(stages: Stages, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return states and controls from all over their spaces."""
    model = stages.model
    states = stages.limits.states.scattered(model.settings.initial_state, rng, PROBED_ROWS)
    return states, stages.limits.controls.scattered(model.neutral_control, rng, PROBED_ROWS)


def _visited_points(stages: Stages, states: Array, controls: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return some paths' states. Every other one has a random control, since the policy's may hide a dependence."""
    rows = np.arange(PROBED_ROWS) % len(states)
    _, tried = _random_points(stages, rng)
    tried[:, ::2] = controls[rows[::2]].T
    return states[rows].T, tried


def _probed(stages: Stages, points: Iterable[tuple[Array, Array]]) -> Array:
    """Return the pattern `(n + 2, n + m + d)` that swaps show, given states and controls for each stage in turn."""
    rng = generator(1, Stream.PROBE)
    n = stages.model.n
    m = stages.model.m
    inputs = n + m + stages.shock(0).width
    pattern = np.zeros((n + 2, inputs), dtype=bool)
    for position, (states, controls) in enumerate(points):
        index = position % stages.count  # The stages of an endless problem repeat.
        shock = stages.shock(index)
        if shock.rows is not None:  # Rare rows matter as much as common ones.
            shocks = rng.choice(shock.rows, states.shape[1]).T
        else:
            shocks = shock.from_normals(2 * rng.standard_normal((max(shock.dim, 1), states.shape[1])))
        base = np.vstack([states, controls, shocks])

        # Copy 0 is the base, and copy i + 1 has input i taken from the neighbouring row.
        copies = np.repeat(base[:, None], 1 + inputs, axis=1)
        copies[np.arange(inputs), 1 + np.arange(inputs)] = np.roll(base, 1, axis=1)
        y, u, w = np.split(copies.reshape(inputs, -1), [n, n + m])
        u = stages.limits.controls.nearest(u.clip(*stages.control_bounds(index, y)))
        result = stages.step(index, y, u, w[None])

        ends = np.zeros((1, y.shape[1])) if result.ends is None else result.ends
        outputs = np.vstack([result.next_states[0], result.terms[0], ends]).reshape(-1, *copies.shape[1:])
        differs = (outputs[:, 1:] != outputs[:, :1]) & ~(np.isnan(outputs[:, 1:]) & np.isnan(outputs[:, :1]))
        changed = differs.any(axis=2)
        pattern |= np.vstack([changed[:n], changed[n:-1].any(axis=0), changed[-1]])
    return pattern


def reached_by_noise(stages: Stages, dependence: Dependence) -> Array:
    """Return which states `(n,)` differ between paths under a schedule, by a shock, a jump or a random start."""
    model = stages.model
    is_random = dependence.is_noisy
    if model.settings.start is not None:
        is_random = is_random | (np.ptp(model.settings.start.examples, axis=1) > 0)
    if model.jump is not None:
        rng = generator(2, Stream.PROBE)
        for index in range(stages.count):
            points = model.jump.with_jump_sizes(np.vstack(_random_points(stages, rng)))
            is_random = is_random | (np.abs(model.jump(stages.time(index), points)) > 0).any(axis=1)
    for _ in range(model.n):
        is_random = is_random | dependence.on_states[NEXT_STATES, is_random].any(axis=1)
    return is_random


def read_by_bounds(stages: Stages) -> Array:
    """Return the pattern `(m, n)` of which control's bounds read which state, as swaps between random rows show."""
    model = stages.model
    pattern = np.zeros((model.m, model.n), dtype=bool)
    if not stages.limits.bounds_read_state:
        return pattern
    rng = generator(3, Stream.PROBE)
    for index in range(stages.count):
        states, _ = _random_points(stages, rng)
        bounds = stages.control_bounds(index, states)
        for axis in range(model.n):
            swapped = states.copy()
            swapped[axis] = np.roll(states[axis], 1)
            for old, new in zip(bounds, stages.control_bounds(index, swapped), strict=True):
                pattern[:, axis] |= ((old < new) | (old > new)).any(axis=1)
    return pattern
