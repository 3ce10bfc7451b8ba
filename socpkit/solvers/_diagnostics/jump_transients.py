"""Estimate what the exponential scheme misses while fast states recover from a jump.

A jump in a fast state dies away within its step. The scheme scales such a jump down, which is exact for terms that are
linear in the state. It misses whatever is not linear, such as the square of a brief spike, and the chance that a path
constraint or the final time falls within a spike. We take a few examples of the jumps, at a few times, and follow each
one's decay with the drift's linear part. `missed_transients` calls this.

There are n states, m controls, k constraints on totals and j columns in the path constraint.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.sampled.paths import systematic_resample
from socpkit.measures import Measure
from socpkit.measures._weighted import takes_weights, weighted
from socpkit.problems._risk import is_mean
from socpkit.solvers._diagnostics.fast_states import FastStates, ModelTerm, TransientBias, term_along

_JUMP_TIMES = 8  # spread evenly over the horizon
_LINEAR_SHARE = 1e-3  # of a spike, over which a term is taken as linear
_FREQUENT = 0.5  # the total chance of some events, above which they shift every path and do not only make a tail


class _Spikes(NamedTuple):
    """Examples of the jumps in one step, each as the fast states' way back to where they settle."""

    t: float
    controls: Array  # (m, 1)
    settled: Array  # (n, examples)
    excursions: Array  # (times, n, examples): from the settled states
    durations: Array  # (times,): the weights of the trapezoid rule
    rates: Array  # (examples,): at which jumps like each one arrive

    def changes_in(self, term: ModelTerm) -> tuple[Array, Array]:
        """Return a term's change `(times, outputs, examples)` along the spikes, and the part that is not linear."""

        def term_at(states: Array) -> Array:
            return term_along(term, self.t, states, self.controls)

        base = term_at(self.settled[None])
        changes = term_at(self.settled + self.excursions) - base
        linear_changes = (term_at(self.settled + _LINEAR_SHARE * self.excursions) - base) / _LINEAR_SHARE
        return changes, changes - linear_changes

    def effects_at_one_time(self, term: ModelTerm, measures: list[Measure], outcomes: list[Array]) -> Array:
        """Return the change in each measure of a term that is read at one instant, which may fall within a spike."""
        changes, nonlinear_changes = self.changes_in(term)
        chances = np.outer(self.durations, self.rates).ravel()
        effects = np.empty(len(measures))
        for output, measure in enumerate(measures):
            own_changes = changes[:, output].ravel()
            own_nonlinear = nonlinear_changes[:, output].ravel()
            effects[output] = _effect(measure, outcomes[output], own_changes, own_nonlinear, chances)
        return effects


def biases_after_jumps(fast: FastStates) -> Iterator[TransientBias]:
    """Yield the bias under the answer, and under a control of zero, since an answer may avoid miscounted jumps."""
    if fast.model.jump is None:
        return
    first_path_controls = fast.controls[:, :, :1]
    yield _bias(fast, first_path_controls, with_path_constraint=len(fast.model.path) > 0)
    zero_controls = np.broadcast_to(fast.model.neutral_control[:, None], first_path_controls.shape)
    yield _bias(fast, zero_controls, with_path_constraint=False)


def _bias(fast: FastStates, controls: Array, with_path_constraint: bool) -> TransientBias:
    """Return the bias under the `controls` `(steps, m, 1)`."""
    model = fast.model
    sample = fast.sample
    clock = sample.clock
    total_count = 1 + model.k
    outcomes = sample.outcomes(fast.answer.control)
    total_outcomes = [outcomes.equally_likely(output) for output in range(total_count)]

    totals = np.zeros(total_count)
    overshoots = np.zeros(len(model.path))
    for t in (np.arange(_JUMP_TIMES) + 0.5) / _JUMP_TIMES * clock.horizon:
        step = clock.step_at(t)
        spikes = _spikes(fast, step, controls[step], sample.sde.time_steps[step].dt)
        _, missed_rates = spikes.changes_in(model.running)
        missed_per_jump = np.tensordot(spikes.durations, missed_rates, axes=1)
        expected_counts = clock.horizon * spikes.rates
        for output, measure in enumerate(fast.total_measures):
            missed = missed_per_jump[output]
            totals[output] += _effect(measure, total_outcomes[output], missed, missed, expected_counts) / _JUMP_TIMES

        if with_path_constraint:
            step_end = int(sample.path_grid.sides.searchsorted(2 * step + 1))
            first_row = total_count + step_end * len(model.path)
            row_outcomes = [outcomes.equally_likely(first_row + column) for column in range(len(model.path))]
            changes = spikes.effects_at_one_time(model.path_constraint, fast.path_measures, row_outcomes)
            overshoots = np.fmax(overshoots, fast.overshoots(step, np.ones(1), changes))

    # The last steps may be short enough to follow a jump, but then hardly any path meets one in them.
    last_spikes = _spikes(fast, clock.steps - 1, controls[-1], clock.longest)
    totals += last_spikes.effects_at_one_time(model.terminal, fast.total_measures, total_outcomes)
    return TransientBias("which fast states run up after jumps", totals, overshoots)


def _spikes(fast: FastStates, step: int, controls: Array, dt: float) -> _Spikes:
    """Follow example jumps from the first path's state, for a time dt under that step's linear drift."""
    sizes = fast.model.all_methods["jump"].sizes
    assert sizes is not None
    sources, examples = sizes.shape
    # Example i belongs to source i % sources, whose rate is shared among its examples.
    rates = np.resize([source.rate for source in fast.model.settings.jumps], examples) * sources / examples

    state = fast.states[step + 1, :, :1]
    points = np.vstack([np.vstack([state, controls]).repeat(examples, axis=1), sizes])
    jumps = fast.sample.evaluator.at_side("jump", 2 * step, points)
    kept_by_scheme = fast.linearisation.landing(fast.matrices[step], dt) @ jumps
    response = fast.response(step, dt)
    return _Spikes(
        t=fast.sample.sde.time_steps[step].start,
        controls=controls,
        settled=state + response.decays[-1] @ kept_by_scheme,
        excursions=response.decays @ (jumps - kept_by_scheme),
        durations=np.convolve(np.diff(response.times), [0.5, 0.5]),
        rates=rates,
    )


def _effect(measure: Measure, outcomes: Array, changes: Array, nonlinear_changes: Array, chances: Array) -> float:
    """Return the change in a measure of the `outcomes`, if event i has probability `chances[i]` and adds `changes[i]`.

    The scheme already gets the linear part of a mean right, so a mean misses only the `nonlinear_changes`. Frequent
    events shift every path by that. Rare ones are added to the outcomes as a mixture.
    """
    if is_mean(measure):
        return float(chances @ nonlinear_changes)
    if chances.sum() > _FREQUENT:
        return measure.weigh(outcomes + chances @ nonlinear_changes)[0] - measure.weigh(outcomes)[0]
    weights = np.concatenate([np.full(len(outcomes), (1 - chances.sum()) / len(outcomes)), chances])

    def measure_of_mixture(added: Array) -> float:
        mixture = np.concatenate([outcomes, np.median(outcomes) + added])
        if takes_weights(measure):
            return weighted(measure, weights).weigh(mixture)[0]
        return measure.weigh(mixture[systematic_resample(weights)])[0]

    return measure_of_mixture(changes) - measure_of_mixture(np.zeros(len(changes)))
