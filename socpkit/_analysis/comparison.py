"""Compare solutions that were found on different time grids, for `assess` and `study`.

Costs and multipliers can simply be subtracted. Controls cannot, since each is held over the steps of its own grid. So
one solution supplies the `ComparisonPoints`: a time for each of its steps and, for a policy, states that its paths
visit then. Every other control is interpolated to those points, and the size of a difference u is

    sqrt(sum over steps of dt * (mean over states of u^2)).

There are n states, m controls, k constraints on totals and j path constraints.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._analysis.tuning import TUNING
from socpkit._controls.given import UserRule
from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._engines.sampled.discretisation import NO_SCHEME
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.evaluation_times import are_step_ends
from socpkit._results.simulation import simulate
from socpkit._results.solution import Solution
from socpkit.problems import ExactSolution
from socpkit.problems._breakpoints import MIN_STEP_FRACTION
from socpkit.problems._checked import Model

_SPLINE_DEGREE = 3  # Linear interpolation would add an error as large as that of a second-order scheme.


def order_in_time(solution: Solution) -> int:
    """Return the power of dt in a solution's error. A policy that is held over a step has 1, whatever the scheme."""
    return 1 if solution.feedback or solution.scheme == NO_SCHEME else SCHEMES[solution.scheme].order


def control_times(solution: Solution) -> Array:
    """Return the time that each step's control stands for: its start, or its midpoint at second order."""
    times = solution.times
    return times[:-1] if order_in_time(solution) == 1 else (times[:-1] + times[1:]) / 2


class ComparedQuantities(NamedTuple):
    """The four things by which solutions are compared. For a size or an error, `control` is `(m,)`."""

    cost: Array  # (1,)
    multiplier: Array  # (k,)
    control: Array  # (steps, rows, m), with one row for a schedule
    path_multiplier: Array  # (j,), summed over time, since the single entries depend on the grid


@attrs.frozen(eq=False)
class ComparisonPoints:
    """The times and states at which controls are compared, which come from one solution.

    Attributes
    ----------
    times : ndarray, shape (steps,)
        The time that each of its controls stands for.
    states : ndarray of shape (steps, rows, n), or None
        For a policy, the states of some paths at those times.
    lengths : ndarray, shape (steps,)
        The lengths of its steps.
    breaks : ndarray
        Times just before those at which a table changes and a step ends. A schedule may jump there.
    """

    times: Array
    states: Array | None
    lengths: Array
    breaks: Array

    @classmethod
    def of(cls, problem: Any, model: Model, solution: Solution, engine: str) -> "ComparisonPoints":
        """Return the points of a solution. For a policy this simulates some paths."""
        states = None
        if solution.feedback:
            paths = TUNING.comparison_paths
            horizon = TUNING.comparison_periods * solution.times[-1] if model.settings.endless else None
            run = simulate(
                problem,
                solution,
                paths=paths,
                seed=solution.seed,
                scheme=solution.scheme,
                engine=engine,
                horizon=horizon,
            )
            states = run.states[-1 - solution.steps : -1]  # With no end, these are the last period's.
        clock = solution._rule.clock
        edges_on_grid = model.edges[are_step_ends(clock, model.edges)]
        margin = (
            MIN_STEP_FRACTION * clock.horizon / 10
        )  # so that rounding cannot put a step's start before its own break
        return cls(control_times(solution), states, clock.lengths, edges_on_grid - margin)

    def read(self, solution: Solution) -> ComparedQuantities:
        """Return the quantities of any solution of the same problem, with its control at these points."""
        if self.states is None:
            control = self._schedule_here(solution)[:, None]
        else:
            control = np.array([_policy_at(solution, t, y) for t, y in zip(self.times, self.states, strict=True)])
        path_multiplier = solution.path_multiplier.sum(axis=0)
        return ComparedQuantities(np.array([solution.cost]), solution.multiplier, control, path_multiplier)

    def read_all(self, solutions: Sequence[Solution]) -> ComparedQuantities:
        """Return the quantities of several solutions, each stacked along a new first axis."""
        by_quantity = zip(*map(self.read, solutions), strict=True)
        return ComparedQuantities(*map(np.array, by_quantity))

    def read_exact(self, exact: ExactSolution, like: Solution) -> dict[str, Array]:
        """Return by name those quantities that an exact solution gives. `like` supplies the sizes and the bounds."""
        known = {}
        if exact.cost is not None:
            known["cost"] = _exact_entries("cost", exact.cost, 1)
        if exact.multiplier is not None:
            known["multiplier"] = _exact_entries("multiplier", exact.multiplier, len(like.multiplier))
        if exact.policy is not None and self.states is not None:
            rule = UserRule(exact.policy, like._controls)
            known["control"] = np.array([rule(t, y) for t, y in zip(self.times.tolist(), self.states, strict=True)])
        elif exact.control is not None:
            rows = [_exact_entries("control", exact.control(t), len(like.control_names)) for t in self.times.tolist()]
            known["control"] = np.array(rows)[:, None]
        return known

    def norms(self, quantity: Array) -> Array:
        """Return the size of each component of one quantity, or of a difference between two."""
        if quantity.ndim == 1:
            return np.abs(quantity)
        return np.sqrt(self.lengths @ (quantity**2).mean(axis=1))

    def _schedule_here(self, solution: Solution) -> Array:
        """Return a schedule at these times, `(steps, m)`, by a separate spline between each two breaks."""
        from scipy import interpolate  # It is slow to import, and nothing else needs it.

        schedule = solution.control
        assert schedule is not None
        given_times = control_times(solution)
        if np.array_equal(given_times, self.times):
            return schedule

        values = np.empty((len(self.times), len(solution.control_names)))
        for given, wanted in zip(self._smooth_pieces(given_times), self._smooth_pieces(self.times), strict=True):
            degree = min(_SPLINE_DEGREE, given.stop - given.start - 1)
            spline = interpolate.make_interp_spline(given_times[given], schedule[given], k=degree)
            values[wanted] = spline(self.times[wanted])
        return solution._controls.clip(values)

    def _smooth_pieces(self, times: Array) -> list[slice]:
        cuts = [0, *times.searchsorted(self.breaks), len(times)]
        return [slice(start, stop) for start, stop in itertools.pairwise(cuts)]


def _policy_at(solution: Solution, t: float, states: Array) -> Array:
    """Return a policy's controls `(rows, m)`, interpolated linearly in time between the starts of its steps."""
    step = solution._rule.clock.step_at(t)
    start, end = solution.times[step : step + 2]
    control = solution.policy(start, states)
    share = (t - start) / (end - start)
    if share < TUNING.same_time:
        return control
    return (1 - share) * control + share * solution.policy(end, states)


def _exact_entries(name: str, value: Any, size: int) -> Array:
    """Return a part of the user's exact solution as a flat array, which must have that size."""
    array = np.asarray(value, dtype=float).ravel()
    if len(array) != size:
        raise ProblemError(f"The {name} in exact_solution has {len(array)} entries, but must have {size}.")
    return array
