"""Tell a control that has only outgrown its guessed scale from one that grows without end.

The scales of a run come from its first guess, and may be far too small. So when a control grows to a million times its
scale, the driver rebuilds the sample around it and goes on. The monitor lasts through all the runs of a solve, and
judges each such growth:

- If the cost rose and the constraints got no nearer, the iteration has diverged.
- If the cost fell at a feasible point several times over, the problem is unbounded, unless the fall is only the error
  of the time steps.
"""

from typing import NamedTuple

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array, Rule
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import UNBOUNDED_COST, SampledProblem
from socpkit.solvers._diagnostics.step_error import gross_step_error
from socpkit.solvers._task.iterate import Iterate
from socpkit.solvers._task.task import Task
from socpkit.solvers.toolkit import output_tolerances


class RunawayTuning(NamedTuple):
    """When growth counts as a runaway.

    Attributes
    ----------
    growth : float
        The multiple of its scale at which a control has outgrown it. Differences then keep few digits.
    falls : int
        How often a control must outgrow a new scale with the cost falling, to show that nothing holds it.
    nearly_feasible : float
        The relative violation that counts as feasible, for an iterate that is still on its way.
    """

    growth: float = 1e6
    falls: int = 3
    nearly_feasible: float = 1e-3


TUNING = RunawayTuning()


class RunawayMonitor:
    """Watches the size of the iterates. `found_unbounded` says whether it has shown that no optimum exists."""

    def __init__(self) -> None:
        self.found_unbounded = False
        self._reference: Iterate | None = None  # the first iterate, or that which last outgrew the scales
        self._falls = 0
        self._scale: Array

    def begin_run(self, sample: SampledProblem, guess: Rule) -> None:
        """Take the scales of a new run."""
        self._scale = np.maximum(sample.control_scale, _largest_controls(sample, guess))

    def has_outgrown_scales(self, sample: SampledProblem, iterate: Iterate) -> bool:
        """Return whether the scales must be found again. Raise if the growth shows something worse."""
        if self._reference is None:
            self._reference = iterate
        sizes = _largest_controls(sample, iterate.control)
        growth = sizes / self._scale
        if growth.max() < TUNING.growth and iterate.values[0] > UNBOUNDED_COST:
            return False

        reference = self._reference
        self._reference = iterate
        fastest = int(growth.argmax())
        name = sample.model.controls.names[fastest]
        facts = f"the cost is {iterate.values[0]:.3g}, and {name!r} has grown to {sizes[fastest]:.3g}"
        if self._falls == 0:
            _raise_if_diverged(sample, iterate, reference, facts)
        if iterate.values[0] < reference.values[0] and _is_nearly_feasible(sample, iterate):
            self._falls += 1
        if self._falls >= TUNING.falls or iterate.values[0] < UNBOUNDED_COST:
            if gross_step_error(sample, iterate) is not None:
                raise NumericalError(
                    f"The iteration diverged: {facts}, where the time step's error passes for a gain. "
                    f"Start from a smaller control."
                )
            if self._falls:
                raise self._unbounded_error(sample, fastest, facts)
        return True

    def _unbounded_error(self, sample: SampledProblem, control: int, facts: str) -> NumericalError:
        """Return the error for a cost that keeps falling as that control grows."""
        self.found_unbounded = True
        bounds = sample.model.controls
        if np.isfinite(bounds.upper[control] - bounds.lower[control]):
            cure = "narrow the control's bounds"
        else:
            cure = "bound the control on that side, or make it dearer"
        return NumericalError(
            f"The problem seems unbounded, with no best control: {facts}. Check its signs, or {cure}."
        )


def _raise_if_diverged(sample: SampledProblem, iterate: Iterate, reference: Iterate, facts: str) -> None:
    """Raise if the growth since the `reference` has gained nothing, or if the steps were already too long there."""
    cost_rose = iterate.values[0] > reference.values[0]
    if cost_rose and (_violations(sample, iterate) >= _violations(sample, reference)).all():
        raise NumericalError(f"The iteration diverged: {facts}.")
    # Once the control is huge, what long steps do to fast states no longer shows. So we look at the reference.
    if sample.discretisation.linearisation is not None:
        step_error = gross_step_error(sample, reference)
        if step_error is not None:
            raise NumericalError(f"The iteration diverged: {facts}. {step_error.message}")


def _largest_controls(sample: SampledProblem, rule: Rule) -> Array:
    """Return the largest size of each control over time, at the initial state."""
    if isinstance(rule, Schedule):
        return np.abs(rule.values).max(axis=0)
    initial_state = sample.model.settings.initial_state[None]
    return np.abs([rule(t, initial_state)[0] for t in sample.times[:-1]]).max(axis=0)


def _violations(sample: SampledProblem, iterate: Iterate) -> Array:
    """Return those of the k constraints, and the largest of each path constraint after the start.

    So iterates from different grids can be compared.
    """
    model = sample.model
    on_totals = np.abs(model.constraints.excess(iterate.values[1:]))
    if len(model.path) == 0:
        return on_totals
    after_start = iterate.path_values.reshape(-1, len(model.path))[1:]
    return np.concatenate([on_totals, np.abs(model.path.excess(after_start)).max(axis=0, initial=0)])


def _is_nearly_feasible(sample: SampledProblem, iterate: Iterate) -> bool:
    violations = _violations(sample, iterate)
    if not violations.any():
        return True
    paths = sample.thinned(FEW_PATHS).paths(iterate.control)
    tolerances = output_tolerances(Task(sample), paths, TUNING.nearly_feasible)
    return bool((violations <= tolerances[1 : 1 + len(violations)]).all())
