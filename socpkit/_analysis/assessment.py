"""The result of `assess`, with its report and the advice that follows from it.

The advice compares each relative error with the user's tolerance. An error of order p falls as count^-p, so the count
that would meet the tolerance is count * (error / tolerance)^(1/p). For paths p is 1/2, and for steps it is the order of
the method. There are m controls, k constraints on totals and j path constraints.

Users pickle these results, so the classes and their fields keep their released names.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._analysis.bound.result import LowerBound
from socpkit._analysis.tuning import TUNING
from socpkit._core.types import Array
from socpkit._engines.sampled.discretisation import NO_SCHEME
from socpkit._results.report import Cell, Report, Reported, counted
from socpkit._results.simulation import Evaluation
from socpkit._results.solution import Solution
from socpkit._storage.tags import with_defaults
from socpkit.problems._settings import Bounds

_SAMPLING_ORDER = 0.5
_TIME_DECIMALS = 12  # Times of two grids that agree to this many decimals are the same.


@with_defaults
@attrs.frozen(eq=False)
class Errors:
    """One kind of estimated error, for each quantity of a solution.

    Attributes
    ----------
    cost : float
        The error of the cost.
    multiplier : ndarray, shape (k,)
        The error of each multiplier.
    control : ndarray, shape (m,)
        The error of each control, in the norm that `study` uses.
    path_multiplier : ndarray, shape (j,)
        The error of each path constraint's multiplier, summed over time.
    """

    cost: float
    multiplier: Array
    control: Array
    path_multiplier: Array = attrs.field(default=np.zeros(0))


class Share(NamedTuple):
    """A relative error, and the name of the quantity that has it."""

    value: float
    quantity: str


@with_defaults
@attrs.frozen(eq=False, kw_only=True)
class Assessment(Reported):
    """How far a solution can be trusted, as `assess` returns it. It prints as a report that ends in advice.

    Attributes
    ----------
    sampling_error : Errors
        The standard deviation of one solve over the seeds. From four seeds it is good to about a factor of two. It has
        a `cost`, a `multiplier` `(k,)`, a `control` `(m,)` in the norm of `study`, and a `path_multiplier` `(j,)`,
        which is that of each path constraint's multiplier summed over time.
    step_error : Errors
        The distance to the limit of small steps, with the same attributes. It is rough on very few steps.
    fresh : Evaluation
        The solution's cost and constraints on new paths.
    holds : ndarray of bool, shape (k,)
        Whether each constraint is met there, within three standard errors plus `tolerance` times its bound. A bound of
        0 counts as 1, and a bound p on a chance counts as min(p, 1 - p).
    path_holds : ndarray of bool, shape (j,)
        Whether each path constraint is met at all times, and for a schedule between the solve's times too. More
        standard errors are allowed as the steps grow, to keep false alarms as rare.
    seeds : tuple of int
        The seeds of the repeated solves.
    tolerance : float
        The relative error that is good enough.
    failures : tuple of str
        A line for each repeated solve that did not converge.
    solution : Solution
        The solution that was assessed.
    gain, gain_error : float or None
        How far a policy search lowered the Lagrangian on new paths, and the standard error of that. The policy is at
        least about that far from the best. Both are None for a schedule, with `improve=False`, or if the search failed.
    improved : Solution or None
        The search's solution, if it is clearly better.
    lower_bound : LowerBound or None
        A cost that no policy can beat, and the solution's gap to it. It is None unless the solution comes from
        "dynamic_programming" and `lower_bound` takes the problem.
    """

    sampling_error: Errors
    step_error: Errors
    fresh: Evaluation
    holds: Array
    path_holds: Array = attrs.field(default=np.zeros(0, dtype=bool))
    seeds: tuple[int, ...]
    tolerance: float
    failures: tuple[str, ...]
    solution: Solution = attrs.field(repr=False)
    gain: float | None = None
    gain_error: float | None = None
    improved: Solution | None = attrs.field(default=None, repr=False)
    lower_bound: LowerBound | None = None
    _finer_steps: int = attrs.field(repr=False)
    _order: int  # of the method, in the time step
    _sampling_share: Share  # the largest relative sampling error
    _step_share: Share  # the largest relative time-step error, beyond what sampling explains
    _control_size: Array  # (m,), the norm of each control
    _bounds: Bounds = attrs.field(repr=False)  # of the k constraints
    # Where each path constraint is broken, shaped like `fresh.path_constraint`.
    _breaches: Array = attrs.field(default=np.zeros((0, 0), dtype=bool), repr=False)

    @property
    def converged(self) -> bool:
        """Whether the solution and all the repeated solves converged."""
        return self.solution.converged and not self.failures

    @property
    def add_steps(self) -> bool:
        """Whether a relative time-step error exceeds `tolerance`, beyond what sampling explains."""
        return self._step_share.value > self.tolerance

    @property
    def add_paths(self) -> bool:
        """Whether a relative sampling error exceeds `tolerance`."""
        return self._sampling_share.value > self.tolerance

    @property
    def advice(self) -> tuple[str, ...]:
        """What to do next, with the most pressing first, and the steps or paths that should be enough."""
        lines = []
        if not self.solution.converged:
            lines.append(f"The solution has not converged, so mend that first. {self.solution.message}")
        lines += self.failures
        lines += self._advice_on_constraints()
        if self.improved and self.gain and self.gain > self.tolerance * abs(self.fresh.cost):
            lines.append(
                f"Improve the policy: a search from it saved about {self.gain:.2g}. Use assessment.improved, or solve "
                f'with solver="policy_search", initial=solution and the same steps.'
            )
        lines += self._advice_on_gap()
        lines += self._advice_on_sizes()
        if not lines:
            lines.append(f"No error was found above {_percent(self.tolerance)}: add nothing.")
        return tuple(lines)

    @property
    def _steps_matter_more(self) -> bool:
        return self.solution.scheme != NO_SCHEME and self._step_share >= self._sampling_share

    def _advice_on_constraints(self) -> Iterator[str]:
        """Yield a line for each constraint that is broken on the new paths."""
        remedy = "steps" if self._steps_matter_more else "paths"
        for index in np.flatnonzero(~self.holds).tolist():
            excess = abs(self._bounds.excess(self.fresh.constraint)[index])
            yield (
                f"{self._bounds.names[index]!r} misses its bound by {excess:.2g} on fresh paths. "
                f"Add {remedy}, or move the bound by that much."
            )
        for column in np.flatnonzero(~self.path_holds).tolist():
            yield self._advice_on_path_constraint(column, remedy)

    def _advice_on_path_constraint(self, column: int, remedy: str) -> str:
        """Return the line for one broken path constraint. `remedy` is what to add, unless only steps can help."""
        fresh = self.fresh
        tick = self._worst_tick(column)
        excess = abs(fresh._path.excess(fresh.path_constraint[tick])[column])
        broken_times = fresh.times[self._breaches[:, column]]
        if np.isin(broken_times.round(_TIME_DECIMALS), self.solution.times.round(_TIME_DECIMALS)).any():
            where = f"at {len(broken_times):,} of {len(fresh.times):,} times"
        else:
            where = "only between the solve's times"
            remedy = "steps"  # The solve sees only its own times, however many paths it has.
        return (
            f"{fresh.path_names[column]!r} misses its bound by {excess:.2g} at t = {fresh.times[tick]:.4g} on fresh "
            f"paths, and is broken {where}. Add {remedy}, or move the bound by that much."
        )

    def _advice_on_gap(self) -> list[str]:
        """Return a line if the gap to the lower bound clearly exceeds the tolerance."""
        bound = self.lower_bound
        if bound is None or bound.gap - TUNING.standard_errors * bound.gap_error <= self.tolerance * abs(bound.cost):
            return []
        return [
            f"A better policy may save up to {bound.gap:.2g}, or the bound may be loose. To narrow the gap, lower the "
            f"solver's tolerance, or try another regressor."
        ]

    def _advice_on_sizes(self) -> list[str]:
        """Return a line for each of the steps and the paths that are too few, with the larger error first."""
        lines = []
        goal = _percent(self.tolerance)
        if self.add_steps:
            error = self._step_share
            steps = self._enough(self.solution.steps, error, self._order)
            lines.append(
                f"Add steps: the time-step error of the {error.quantity} is {_percent(error.value)}, beyond what "
                f"sampling explains. About {steps:,} steps would bring it to {goal}."
            )
        if self.add_paths:
            error = self._sampling_share
            paths = self._enough(self.solution.paths, error, _SAMPLING_ORDER)
            lines.append(
                f"Add paths: the sampling error of the {error.quantity} is {_percent(error.value)}. "
                f"About {paths:,} paths would bring it to {goal}."
            )
        return lines if self._steps_matter_more else lines[::-1]

    def _enough(self, count: int, error: Share, order: float) -> int:
        """Return the count that would bring an error of that order to the tolerance, rounded up to two digits."""
        growth = min(error.value / self.tolerance, TUNING.most_error_ratio) ** (1 / order)
        needed = count * growth
        unit = 10 ** max(int(math.log10(needed)) - 1, 0)
        return math.ceil(needed / unit) * unit

    def _worst_tick(self, column: int) -> int:
        """Return the index of a path constraint's time of least slack, among those where it is broken if any."""
        slack = self.fresh._path.slack(self.fresh.path_constraint)[:, column]
        is_broken = self._breaches[:, column]
        if is_broken.any():
            slack = np.where(is_broken, slack, np.inf)
        return int(slack.argmin())

    def _report(self) -> Report:
        """Return the report: the table of errors, the figures on new paths, and the advice."""
        has_time_step = self.solution.scheme != NO_SCHEME
        finer_steps = f", {self._finer_steps:,} steps" if has_time_step else ""
        opening = (
            f"Assessment of a solve on {counted(self.solution.steps, 'step')} and "
            f"{counted(self.solution.paths, 'path')}, from {counted(len(self.seeds), 'more seed')}"
            f"{finer_steps} and {counted(self.fresh.paths, 'fresh path')}"
        )
        header = ("", "value", "sampling error", "time-step error")
        shown = slice(None if has_time_step else -1)
        rows = [row[shown] for row in self._error_rows()]
        return Report([opening], header[shown], rows, [*self._fresh_lines(), "", *self.advice])

    def _error_rows(self) -> list[tuple[Cell, ...]]:
        """Return a row for the cost, for each multiplier, and for all the controls together."""
        solution = self.solution
        sampling = self.sampling_error
        step = self.step_error
        rows = [_error_row("cost", solution.cost, sampling.cost, step.cost)]
        for index, name in enumerate(solution.constraint_names):
            label = "multiplier" if len(solution.multiplier) == 1 else f"multiplier of {name}"
            rows.append(
                _error_row(label, solution.multiplier[index], sampling.multiplier[index], step.multiplier[index])
            )
        for column, name in enumerate(solution.path_names):
            label = f"multiplier of {name} (sum over time)"
            total = solution.path_multiplier[:, column].sum()
            rows.append(_error_row(label, total, sampling.path_multiplier[column], step.path_multiplier[column]))
        norms = [math.hypot(*components) for components in (self._control_size, sampling.control, step.control)]
        rows.append(_error_row("control (norm)", *norms))
        return rows

    def _fresh_lines(self) -> list[str]:
        """Return the lines on the cost, each constraint, the policy search and the bound, all on the new paths."""
        fresh = self.fresh
        lines = ["On fresh paths, with standard errors:", f"  cost {fresh.cost:.6g} +/- {fresh.cost_error:.2g}"]
        for index, name in enumerate(self._bounds.names):
            lines.append(
                f"  {name} {fresh.constraint[index]:.6g} +/- {fresh.constraint_error[index]:.2g}, against "
                f"{self._bounds.text(index)}: {_holds_text(self.holds[index])}"
            )
        for column, name in enumerate(fresh.path_names):
            tick = self._worst_tick(column)
            value = fresh.path_constraint[tick, column]
            error = fresh.path_constraint_error[tick, column]
            lines.append(
                f"  {name} {value:.6g} +/- {error:.2g} at its worst, t = {fresh.times[tick]:.4g}, against "
                f"{fresh._path.text(column)}: {_holds_text(self.path_holds[column])}"
            )
        if self.gain is not None:
            lines.append(f"  policy search saves {self.gain:.2g} +/- {self.gain_error:.2g}")
        bound = self.lower_bound
        if bound is not None:
            lines.append(f"  lower bound {bound.bound:.6g} +/- {bound.bound_error:.2g}")
            lines.append(f"  gap to that bound {bound.gap:.2g} +/- {bound.gap_error:.2g}")
        return lines


def _error_row(label: str, value: float, sampling: float, step: float) -> tuple[Cell, ...]:
    return label, value, f"{sampling:.1e}", f"{step:.1e}"


def _holds_text(holds: bool) -> str:
    return "holds, within its error" if holds else "broken"


def _percent(share: float) -> str:
    rounded = float(f"{100 * share:.2g}")  # Formatting it again writes 100 in place of 1e+02.
    return f"{rounded:g}%"
