"""Tell a control that has outgrown its guessed scale from one that grows without end."""

import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import NumericalError
from socpkit._core.types import Array, Rule
from socpkit._engines.base.sample import Sample
from socpkit.solvers._task.task import Iterate, Task
from socpkit.solvers._verdict.finer import gross_gap
from socpkit.solvers.toolkit import output_tolerances

_OUTGROWN = 1e6  # times its scale
_TIMES = 3  # that a control must outgrow a fresh scale, with the cost falling, to show that nothing holds it
_BOTTOMLESS = -1e100
_NEARLY = 1e-3  # feasible, for an iterate on its way


def _sizes(sample: Sample, rule: Rule) -> Array:
    """The largest value of each control over time, at the initial state."""
    start = sample.model.settings.initial_state[None]
    values = rule.values if isinstance(rule, Schedule) else [rule(t, start)[0] for t in sample.times[:-1]]
    return np.abs(values).max(axis=0)


def _excess(sample: Sample, iterate: Iterate) -> Array:
    """Of the k constraints, and the most of each path constraint, whose rows may be those of another grid."""
    model = sample.model
    rows = iterate.path_values.reshape(-1, len(model.path))[1:] if len(model.path) else np.zeros((1, 0))
    return np.abs(np.r_[model.constraints.excess(iterate.values[1:]), np.abs(model.path.excess(rows)).max(axis=0)])


class Runaway:
    """Watches the iterates of all the attempts of one solve."""

    def __init__(self) -> None:
        self._first: Iterate | None = None  # since the scales were last outgrown
        self._falls = 0
        self._scale: Array
        self.unbounded = False

    def restart(self, sample: Sample, guess: Rule) -> None:
        self._scale = np.maximum(sample.control_scale, _sizes(sample, guess))

    def outgrown(self, sample: Sample, iterate: Iterate) -> bool:
        """Whether the scales must be found again. Raises where the growth shows something worse."""
        model, cost, first = sample.model, iterate.values[0], self._first or iterate
        sizes = _sizes(sample, iterate.control)
        self._first, grown = first, sizes / self._scale
        if grown.max() < _OUTGROWN and cost > _BOTTOMLESS:
            return False
        self._first, at = iterate, int(grown.argmax())
        facts = f"the cost is {cost:.3g}, and {model.controls.names[at]!r} has grown to {sizes[at]:.3g}"
        excess, earlier = (_excess(sample, each) for each in (iterate, first))
        if cost > first.values[0] and (excess >= earlier).all() and not self._falls:
            raise NumericalError(f"The iteration diverged: {facts}.")
        # Once the control is huge, what long steps do to fast states no longer shows beside it.
        if sample.sampling.linear and not self._falls and (gap := gross_gap(sample, first)):
            raise NumericalError(f"The iteration diverged: {facts}.{gap}")
        self._falls += cost < first.values[0] and self._feasible(sample, iterate, excess)
        if self._falls >= _TIMES or (self._falls and cost < _BOTTOMLESS):
            if gross_gap(sample, iterate):
                raise NumericalError(
                    f"The iteration diverged: {facts}, where the time step's error passes for a gain. "
                    f"Start from a smaller control."
                )
            self.unbounded = True
            boxed = np.isfinite(model.controls.upper - model.controls.lower)[at]
            cure = "narrow the control's bounds" if boxed else "bound the control on that side, or make it dearer"
            raise NumericalError(
                f"The problem seems unbounded, with no best control: {facts}. Check its signs, or {cure}."
            )
        return True

    @staticmethod
    def _feasible(sample: Sample, iterate: Iterate, excess: Array) -> bool:
        return not excess.any() or bool(
            (
                excess
                <= output_tolerances(Task(sample), sample.thinned(4).paths(iterate.control), _NEARLY)[
                    1 : 1 + len(excess)
                ]
            ).all()
        )
