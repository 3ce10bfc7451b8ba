"""The result of `assess`, and the advice that follows from it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._results.report import Cell, Report, Reported, counted
from socpkit._results.simulation import Evaluation
from socpkit._results.solution import Solution
from socpkit._storage.tags import with_defaults
from socpkit.problems._settings import Bounds


@with_defaults
@attrs.frozen(eq=False)
class Errors:
    """Estimated errors of the cost, the multipliers `(k,)` and the controls `(m,)`, the last in the norm of `study`.

    `path_multiplier` `(j,)` is that of each path constraint's whole mass.
    """

    cost: float
    multiplier: Array
    control: Array
    path_multiplier: Array = attrs.field(default=np.zeros(0))


class Share(NamedTuple):
    """The largest error of one kind, relative to the size of its quantity."""

    value: float
    quantity: str


@with_defaults
@attrs.frozen(eq=False, kw_only=True)
class Assessment(Reported):
    """How far `solution` can be trusted.

    `sampling_error` is the standard deviation of one solve over `seeds`. `step_error` is the distance to the limit of
    small steps. `fresh` is the control's cost and constraints on new paths, and `holds` `(k,)` says which constraints
    are met there. `path_holds` `(j,)` says which path constraints are, at all their times. `failures` has a line for
    each solve that did not converge.

    `gain` is what policy search saved on fresh paths, with the constraints at their prices, and `gain_error` is its
    standard error. The policy leaves at least about that much. Both are `None` if no search was made, or it failed.
    `improved` is the search's solution, if that is clearly better.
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
    _finer_steps: int = attrs.field(repr=False)
    _order: int
    _sampling_share: Share
    _step_share: Share
    _control_size: Array
    _bounds: Bounds = attrs.field(repr=False)
    _breaches: Array = attrs.field(
        default=np.zeros((0, 0), dtype=bool), repr=False
    )  # shaped like fresh.path_constraint

    @property
    def converged(self) -> bool:
        return self.solution.converged and not self.failures

    @property
    def add_steps(self) -> bool:
        return self._step_share.value > self.tolerance

    @property
    def add_paths(self) -> bool:
        return self._sampling_share.value > self.tolerance

    @property
    def advice(self) -> tuple[str, ...]:
        """What to do next, with the most pressing first."""
        return tuple(self._advice()) or (f"No error was found above {_percent(self.tolerance)}: add nothing.",)

    def _advice(self) -> Iterator[str]:
        if not self.solution.converged:
            yield f"The solution has not converged, so mend that first. {self.solution.message}"
        yield from self.failures
        scarce = "steps" if self._step_share >= self._sampling_share else "paths"
        for at in np.flatnonzero(~self.holds).tolist():
            excess = abs(self._bounds.excess(self.fresh.constraint)[at])
            yield (
                f"{self._bounds.names[at]!r} misses its bound by {excess:.2g} on fresh paths. "
                f"Add {scarce}, or move the bound by that much."
            )
        for at in np.flatnonzero(~self.path_holds).tolist():
            yield self._path_advice(at, scarce)
        if self.improved and self.gain and self.gain > self.tolerance * abs(self.fresh.cost):
            yield (
                f"Improve the policy: a search from it saved about {self.gain:.2g}. Use assessment.improved, or solve "
                f'with solver="policy_search", initial=solution and the same steps.'
            )
        kinds = [
            (self._step_share, "steps", "time-step", self.solution.steps, self._order),
            (self._sampling_share, "paths", "sampling", self.solution.paths, 0.5),
        ]
        for share, what, kind, count, order in sorted(kinds, reverse=True):
            if share.value > self.tolerance:
                growth = min(share.value / self.tolerance, 1e6) ** (1 / order)
                yield (
                    f"Add {what}: the {kind} error of the {share.quantity} is {_percent(share.value)}"
                    f"{', beyond what sampling explains' if what == 'steps' else ''}. "
                    f"About {_rounded_up(count * growth):,} {what} would bring it to {_percent(self.tolerance)}."
                )

    def _worst_tick(self, at: int) -> int:
        """Of the times at which a path constraint is broken, if there are any."""
        slack, broken = self.fresh._path.slack(self.fresh.path_constraint)[:, at], self._breaches[:, at]
        return int(np.where(broken | ~broken.any(), slack, np.inf).argmin())

    def _path_advice(self, at: int, scarce: str) -> str:
        fresh, tick, broken = self.fresh, self._worst_tick(at), self.fresh.times[self._breaches[:, at]]
        excess = abs(fresh._path.excess(fresh.path_constraint[tick])[at])
        # The solve sees only its own times, and no number of paths mends what happens between them.
        between = not np.isin(broken.round(12), self.solution.times.round(12)).any()
        where = "only between the solve's times" if between else f"at {len(broken):,} of {len(fresh.times):,} times"
        return (
            f"{fresh.path_names[at]!r} misses its bound by {excess:.2g} at t = {fresh.times[tick]:.4g} on fresh paths, "
            f"and is broken {where}. Add {'steps' if between else scarce}, or move the bound by that much."
        )

    def _report(self) -> Report:
        solution, fresh, sampling, step = self.solution, self.fresh, self.sampling_error, self.step_error
        opening = [
            f"Assessment of a solve on {counted(solution.steps, 'step')} and {counted(solution.paths, 'path')}, from "
            f"{counted(len(self.seeds), 'more seed')}, {self._finer_steps:,} steps "
            f"and {counted(fresh.paths, 'fresh path')}"
        ]
        rows = [_row("cost", solution.cost, sampling.cost, step.cost)]
        for at, name in enumerate(solution.constraint_names):
            label = "multiplier" if len(solution.multiplier) == 1 else f"multiplier of {name}"
            rows.append(_row(label, solution.multiplier[at], sampling.multiplier[at], step.multiplier[at]))
        for at, name in enumerate(solution.path_names):
            mass, errors = solution.path_multiplier[:, at].sum(), (sampling.path_multiplier, step.path_multiplier)
            rows.append(_row(f"multiplier of {name} (whole mass)", mass, *(each[at] for each in errors)))
        norms = (math.hypot(*each) for each in (self._control_size, sampling.control, step.control))
        rows.append(_row("control (norm)", *norms))
        closing = ["On fresh paths, with standard errors:", f"  cost {fresh.cost:.6g} +/- {fresh.cost_error:.2g}"]
        for at, name in enumerate(self._bounds.names):
            closing.append(
                f"  {name} {fresh.constraint[at]:.6g} +/- {fresh.constraint_error[at]:.2g}, against "
                f"{self._bounds.text(at)}: {_verdict(self.holds[at])}"
            )
        for at, name in enumerate(fresh.path_names):
            tick = self._worst_tick(at)
            value, error = fresh.path_constraint[tick, at], fresh.path_constraint_error[tick, at]
            closing.append(
                f"  {name} {value:.6g} +/- {error:.2g} at its worst, t = {fresh.times[tick]:.4g}, against "
                f"{fresh._path.text(at)}: {_verdict(self.path_holds[at])}"
            )
        if self.gain is not None:
            closing.append(f"  policy search saves {self.gain:.2g} +/- {self.gain_error:.2g}")
        return Report(opening, ("", "value", "sampling error", "time-step error"), rows, [*closing, "", *self.advice])


def _row(label: str, value: float, sampling: float, step: float) -> tuple[Cell, ...]:
    return label, value, f"{sampling:.1e}", f"{step:.1e}"


def _verdict(holds: bool) -> str:
    return "holds, within its error" if holds else "broken"


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g}%"


def _rounded_up(count: float) -> int:
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit
