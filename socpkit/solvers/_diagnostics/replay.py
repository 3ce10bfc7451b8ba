"""Estimate the error of an answer's time steps, by running its control again on shorter ones.

`SplitSteps` makes the two runs, on a few paths with the same noise. Richardson extrapolation turns their difference
into the change in the limit of short steps. A `Replay` holds that, together with what shorter steps cannot show. The
check of the time steps reads it.

Errors are judged against a *relative error in the answer*, such as 1e-3. `Replay.tolerances` turns that into an
absolute tolerance for the Lagrangian and for each of the k constraints on totals: the change in each that such an error
in the states or the controls would cause. A constraint with a multiplier counts through the Lagrangian. One without
counts only by how much further it would lie outside its bounds. The path constraint has j columns.

Shorter steps do not show everything. A path constraint may pass its bound between the times of the grid, which is an
*overshoot*. And the exponential scheme, which is in use if the sample has a `linearisation`, steps far over the time in
which its *fast states* settle. It then misses their brief *transients* after each change or jump. It also treats their
noise as if each value lasted, which gives the slow states a *false variance*. Other modules estimate those three.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._controls.given import idle_schedule
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.steps import TimeDependence
from socpkit.solvers._diagnostics.fast_noise import false_variances
from socpkit.solvers._diagnostics.fast_states import TransientBias
from socpkit.solvers._diagnostics.overshoot import overshoots
from socpkit.solvers._diagnostics.split_steps import SplitSteps
from socpkit.solvers._diagnostics.step_reasons import LongSteps
from socpkit.solvers._diagnostics.transients import missed_transients
from socpkit.solvers._runs.outcome import Finding
from socpkit.solvers._task.constraints import lagrangian_weights
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import path_constraint_sizes, total_tolerances


class ReplayTuning(NamedTuple):
    """The sizes and the thresholds of a replay.

    Attributes
    ----------
    paths : int
        The two runs share their noise, so a few paths show the gap.
    tolerance_paths : int
        Those on which the tolerances are measured, which need only be rough.
    data_readings : int
        The times at which the problem's data are read, to see what the steps miss. More would slow a small solve.
    standard_errors : float
        A change counts only as far as it exceeds this many.
    wide_error : float
        At the minimum of a control's own cost, a small error in it costs nothing to first order. So we take the cost
        of this relative error, and scale that down in proportion.
    most_relative_change : float
        With fast states, a relative error e in the answer may change a total by at most this times e, relatively.
    most_of_saving : float
        The share of what the control saves that must be spurious, for that to be reported.
    much_of_cost : float
        Or else this share of both the saving and the cost.
    negligible_error : float
        A spurious saving below the tolerance of this relative error is never reported.
    """

    paths: int = 64
    tolerance_paths: int = 16
    data_readings: int = 500
    standard_errors: float = 3
    wide_error: float = 0.1
    most_relative_change: float = 5
    most_of_saving: float = 0.5
    much_of_cost: float = 0.2
    negligible_error: float = 1e-3


TUNING = ReplayTuning()


class Saving(NamedTuple):
    """What an answer saves over a control of zero."""

    apparent: float
    spurious: float  # the part that surely vanishes on shorter steps


@attrs.frozen(eq=False, kw_only=True)
class Replay:
    """What shorter steps would change in an answer."""

    sample: SampledProblem  # on the few paths
    answer: Iterate
    paths: Paths  # some of the answer's, on its own steps
    data: TimeDependence  # how the problem's data vary in time
    split_steps: int  # the number of the shorter steps
    changes: Array  # (1 + k, paths): in the totals, in the limit of short steps, with the control held
    holding_costs: Array  # (paths,): how far the Lagrangian would fall if the control could change within the steps
    variation: Array  # (1 + k,): of the running terms over time, which is what the trapezoid rule errs on
    saving: Saving | None  # only if shorter steps raise the cost much, or the scheme may not conserve every flow
    overshoots: Array  # (j,): of the path constraints between the grid's times, relative to their sizes
    false_variances: Array  # (n,): that fast noise gives the slow states, relative to how far they move
    transients: list[TransientBias]  # of fast states within the steps
    _known_tolerances: dict[float, Array] = attrs.field(init=False, factory=dict)  # each takes two passes of the model

    @classmethod
    def of(cls, sample: SampledProblem, answer: Iterate) -> "Replay":
        """Run the answer on steps that are short enough to follow the data, and at most half as long as its own."""
        thinned = sample.thinned(sample.paths_for_measures(TUNING.paths))
        if thinned.discretisation.offsets is not None:  # such corrections to the measures fit only the old grid
            thinned = thinned.resampled(offsets=None)
        paths = thinned.with_gains(thinned.block_paths(answer.control, 0), answer.control)
        data = TimeDependence.of(thinned.model, TUNING.data_readings)
        steps = SplitSteps.of(thinned, parts=2 * data.parts_needed(thinned.clock))

        held, free = steps.held_and_free(answer.control)
        whole = steps.on_whole_steps(answer.control)
        whole_totals = _with_rows_in_cost(whole, answer)
        held_totals = _with_rows_in_cost(steps.at_whole_steps(held), answer)
        free_totals = _with_rows_in_cost(steps.at_whole_steps(free), answer)
        changes = steps.richardson_factor * (held_totals - whole_totals)
        holding_costs = steps.richardson_factor * lagrangian_weights(answer.multiplier) @ (held_totals - free_totals)

        saving = None
        cost_rises_much = changes[0].mean() > TUNING.much_of_cost * abs(answer.values[0])
        if cost_rises_much or not thinned.sde.scheme.conserves_flows:
            saving = _saving(steps, answer, whole_totals, changes)
        return cls(
            sample=thinned,
            answer=answer,
            paths=paths.first(TUNING.tolerance_paths),
            data=data,
            split_steps=steps.split.clock.steps,
            changes=changes,
            holding_costs=np.nan_to_num(holding_costs, posinf=0, neginf=0),
            variation=_variation(thinned, paths),
            saving=saving,
            false_variances=false_variances(thinned, paths),
            transients=missed_transients(thinned, answer, paths),
            overshoots=overshoots(steps, answer, paths, whole, held),
        )

    def tolerances(self, error: float) -> Array:
        """Return the change in the Lagrangian, and in each constraint, that amounts to this relative error."""
        if error not in self._known_tolerances:
            self._known_tolerances[error] = self._new_tolerances(error)
        return self._known_tolerances[error]

    def _new_tolerances(self, error: float) -> Array:
        task = Task(self.sample, multiplier=self.answer.all_multipliers)
        wide_error = max(error, TUNING.wide_error)
        from_controls = total_tolerances(task, self.paths, wide_error, states=False) * error / wide_error
        from_states = total_tolerances(task, self.paths, error, controls=False)
        of_totals = from_states + from_controls + error * self.variation
        if self.sample.discretisation.linearisation:  # a fast state may travel far, in no time and at no cost
            sizes = TUNING.most_relative_change * np.abs(self.paths.totals).mean(axis=0) + self.variation
            of_totals = np.minimum(of_totals, error * sizes)
        return np.concatenate([[np.abs(self._weights) @ of_totals], of_totals[1:]])

    def relative_changes(self, error: float) -> Array:
        """Return what shorter steps surely change, over the `tolerances`, as `(1 + k,)`.

        The first is infinite if most paths fail on the shorter steps. A few that fail have only met other noise.
        """
        if self._most_paths_fail:
            return np.concatenate([[np.inf], np.zeros(len(self.changes) - 1)])
        changes = np.where(np.isfinite(self.changes).all(axis=0), self.changes, 0)
        changes = np.vstack([self._weights @ changes, changes[1:]])
        means = changes.mean(axis=1)
        uncertainty = TUNING.standard_errors * self.sample.noise.standard_error(changes)
        sure_changes = np.sign(means) * np.maximum(np.abs(means) - uncertainty, 0)
        return self._over_tolerances(sure_changes[0], sure_changes[1:], error)

    def missed_within_steps(self, error: float) -> float:
        """Return the worst that happens unseen within the steps, as a multiple of that relative error."""
        of_transients = [self._relative_bias(bias, error).max() for bias in self.transients]
        return max(self.false_variances.max() / error, self.overshoots.max(initial=0) / error, *of_transients)

    def caveat(self, error: float, cure: str) -> Finding | None:
        """Return the worst effect of the steps, if it amounts to more than that relative error."""
        if self.missed_within_steps(error) > 1:
            return self._finding_within_steps(error, cure)
        relative_changes = self.relative_changes(error)
        if relative_changes.max() <= 1:
            return None
        if self._most_paths_fail:
            return LongSteps.MODEL_FAILS.found(steps=self.split_steps, cure=cure)

        mean_changes = np.nanmean(self.changes, axis=1)
        if relative_changes[0] > 1:  # the Lagrangian moves, so we name the total that moves it most
            worst = int(np.abs(self._weights * mean_changes).argmax())
        else:
            worst = int(relative_changes.argmax())
        old = self.answer.values[worst]
        return LongSteps.VALUE_MOVES.found(name=self._names[worst], old=old, new=old + mean_changes[worst], cure=cure)

    def spurious_saving(self) -> Finding | None:
        """Return a finding if much of what the control saves is the error of the steps.

        The `tolerances` grow with the gross flows, such as all the purchases and all the sales of a store. The net
        saving may be far smaller, so an error that is within them may still make up most of it.
        """
        if self.saving is None:
            return None
        apparent, spurious = self.saving
        larger = max(abs(apparent), abs(self.answer.values[0]))
        threshold = min(TUNING.most_of_saving * abs(apparent), TUNING.much_of_cost * larger)
        if spurious > max(threshold, self.tolerances(TUNING.negligible_error)[0]):
            return LongSteps.SPURIOUS_SAVING.found(apparent=apparent, spurious=spurious)
        return None

    @property
    def _weights(self) -> Array:
        return lagrangian_weights(self.answer.multiplier)

    @property
    def _names(self) -> list[str]:
        """Those of the cost, the k constraints and the j path constraints, for a message."""
        model = self.sample.model
        return ["the cost", *map(repr, model.constraints.names), *map(repr, model.path.names)]

    @property
    def _most_paths_fail(self) -> bool:
        return bool(np.isfinite(self.changes).all(axis=0).mean() <= 0.5)

    def _over_tolerances(self, lagrangian_change: float, constraint_changes: Array, error: float) -> Array:
        """Return the change in the Lagrangian, and in each inactive constraint's violation, over the `tolerances`."""
        bounds = self.sample.model.constraints
        values = self.answer.values[1:]
        violation_changes = np.abs(bounds.excess(values + constraint_changes) - bounds.excess(values))
        violation_changes[self.answer.multiplier != 0] = 0
        changes = np.concatenate([[abs(lagrangian_change)], violation_changes])
        return np.nan_to_num(changes / self.tolerances(error), posinf=np.inf)

    def _relative_bias(self, bias: TransientBias, error: float) -> Array:
        """Return a bias as multiples `(1 + k + j,)` of that relative error."""
        of_totals = np.zeros(len(bias.totals))
        if bias.totals.any():
            of_totals = self._over_tolerances(float(self._weights @ bias.totals), bias.totals[1:], error)
        row_sizes = path_constraint_sizes(Task(self.sample), self.paths, self.answer.path_values)
        return np.concatenate([of_totals, bias.overshoots / row_sizes[: len(bias.overshoots)] / error])

    def _finding_within_steps(self, error: float, cure: str) -> Finding:
        """Return the finding for what `missed_within_steps` has found."""
        model = self.sample.model
        if self.overshoots.max(initial=0) > error:
            name = model.path.names[self.overshoots.argmax()]
            return LongSteps.BOUND_PASSED.found(name=name, excess=self.overshoots.max(), cure=cure)

        # The rest is due to fast states, for which a few more steps would not help.
        linearisation = self.sample.discretisation.linearisation
        assert linearisation is not None
        cure = (
            f"It takes steps of about {1 / linearisation.fastest_rate:.2g} to follow the fastest state. If that is out "
            f"of reach, replace that state by its mean effect."
        )
        if self.false_variances.max() > error:
            name = model.settings.state_names[self.false_variances.argmax()]
            return LongSteps.FAST_NOISE.found(name=name, cure=cure)
        bias = max(self.transients, key=lambda each: self._relative_bias(each, error).max())
        worst = int(self._relative_bias(bias, error).argmax())
        sizes = np.concatenate([[self._weights @ bias.totals], bias.totals[1:], bias.overshoots])
        return LongSteps.FAST_STATE_MISJUDGED.found(
            name=self._names[worst], size=abs(sizes[worst]), cause=bias.cause, cure=cure
        )


def _with_rows_in_cost(contributions: Array, answer: Iterate) -> Array:
    """Return the totals `(1 + k, paths)`, with the rows of the path constraint times their multipliers in the cost."""
    totals = contributions[: 1 + answer.k].copy()
    totals[0] += answer.path_multiplier @ contributions[1 + answer.k :]
    return totals


def _variation(sample: SampledProblem, paths: Paths) -> Array:
    """Return the integral over time of each mean running term's distance from its median, `(1 + k,)`."""
    rates = sample.evaluator.along("running", np.arange(sample.clock.steps + 1), paths.points.transpose(2, 0, 1))
    mean_rates = np.average(rates, axis=2, weights=paths.weights)
    # A value counts for the shorter of the steps beside it, or a spike after a long step would seem to last.
    lengths = sample.clock.lengths
    durations = np.concatenate([lengths[:1] / 2, np.minimum(lengths[:-1], lengths[1:]), lengths[-1:] / 2])
    variation = np.abs(mean_rates - np.median(mean_rates, axis=1, keepdims=True)) @ durations
    if paths.gains is None:
        return variation
    return variation * paths.gains[: len(variation)]  # a measure of risk may magnify a change in its outcome


def _saving(steps: SplitSteps, answer: Iterate, whole_totals: Array, changes: Array) -> Saving | None:
    """Compare the answer with a control of zero, on whole steps and in the limit of short ones."""
    model = steps.whole.model
    try:
        idle_whole = steps.on_whole_steps(idle_schedule(model, steps.whole.clock))
        idle_split = steps.at_whole_steps(steps.on_split_steps(idle_schedule(model, steps.split.clock)))
    except Exception:  # a model may refuse a control of zero
        return None
    idle_totals = _with_rows_in_cost(idle_whole, answer)
    idle_changes = steps.richardson_factor * (_with_rows_in_cost(idle_split, answer) - idle_totals)

    def surely_at_least(values: Array) -> float:
        return float(values.mean() - TUNING.standard_errors * steps.whole.noise.standard_error(values))

    weights = lagrangian_weights(answer.multiplier)
    lost_saving = surely_at_least(weights @ (changes - idle_changes))
    own_rise = surely_at_least(weights @ changes)  # the answer is at fault only for as much as its own cost rises
    return Saving(float((weights @ (idle_totals - whole_totals)).mean()), min(own_rise, lost_saving))
