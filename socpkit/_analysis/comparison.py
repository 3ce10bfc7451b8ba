"""Compare solutions that were found on different time grids."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._controls.given import UserRule
from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._engines.schemes import SCHEMES
from socpkit._engines.schemes.moments import holds
from socpkit._results.simulation import simulate
from socpkit._results.solution import Solution
from socpkit.problems import ExactSolution
from socpkit.problems._checked import Model
from socpkit.problems._edges import SHORTEST

_PATHS = 1000


def order_in_time(solution: Solution) -> int:
    """A policy that is held over a step is first order, whatever the scheme."""
    return 1 if solution.feedback else SCHEMES[solution.scheme].order


def nodes(solution: Solution) -> Array:
    """The time that each step's control stands for: its left end, or its midpoint at second order."""
    times = solution.times
    return times[:-1] if order_in_time(solution) == 1 else (times[:-1] + times[1:]) / 2


class Readings(NamedTuple):
    cost: Array  # (1,)
    multiplier: Array  # (k,)
    control: Array  # (steps, rows, m)
    path_multiplier: Array  # (j,): whole masses, since those at single times depend on the grid


@attrs.frozen(eq=False)
class Gauge:
    """Reads any control at one solution's nodes: for a policy, on states `(steps, rows, n)` that it visits."""

    times: Array
    states: Array | None
    lengths: Array  # of that solution's steps
    edges: Array  # just before those of the tables that its grid holds, across which a control is not smooth

    @classmethod
    def of(cls, problem: Any, model: Model, solution: Solution, engine: str) -> "Gauge":
        states = None
        if solution.feedback:
            run = simulate(problem, solution, paths=_PATHS, seed=solution.seed, scheme=solution.scheme, engine=engine)
            states = run.states[:-1]
        clock = solution._rule.clock
        held = model.edges[holds(clock, model.edges)] - SHORTEST * clock.horizon / 10
        return cls(nodes(solution), states, clock.lengths, held)

    def read(self, solution: Solution) -> Readings:
        masses = solution.path_multiplier.sum(axis=0)
        return Readings(np.array([solution.cost]), solution.multiplier, self._control(solution), masses)

    def _control(self, solution: Solution) -> Array:
        if self.states is not None:
            return np.array([_between_steps(solution, t, y) for t, y in zip(self.times, self.states, strict=True)])
        # Linear interpolation would add an error as large as that of the second-order scheme.
        from scipy import interpolate  # slow to import, and only studies need it

        known, found = nodes(solution), np.empty((len(self.times), len(solution.control_names)))
        assert solution.control is not None
        if np.array_equal(known, self.times):
            return solution.control[:, None]
        theirs, ours = ([0, *times.searchsorted(self.edges), len(times)] for times in (known, self.times))
        for given, wanted in zip(map(slice, theirs, theirs[1:]), map(slice, ours, ours[1:]), strict=True):
            degree = min(3, given.stop - given.start - 1)
            spline = interpolate.make_interp_spline(known[given], solution.control[given], k=degree)
            found[wanted] = spline(self.times[wanted])
        return solution._controls.clip(found)[:, None]

    def read_exact(self, exact: ExactSolution, like: Solution) -> dict[str, Array]:
        """Those of the `Readings` that are known."""
        known = {}
        if exact.cost is not None:
            known["cost"] = _sized("cost", exact.cost, 1)
        if exact.multiplier is not None:
            known["multiplier"] = _sized("multiplier", exact.multiplier, len(like.multiplier))
        if exact.policy is not None and self.states is not None:
            rule = UserRule(exact.policy, like._controls)
            known["control"] = np.array([rule(t, y) for t, y in zip(self.times.tolist(), self.states, strict=True)])
        elif exact.control is not None:
            rows = [_sized("control", exact.control(t), len(like.control_names)) for t in self.times.tolist()]
            known["control"] = np.array(rows)[:, None]
        return known

    def sizes(self, reading: Array) -> Array:
        """The size of each component. For a control that is sqrt(Δt Σ u²), with the mean over the states inside."""
        return np.abs(reading) if reading.ndim == 1 else np.sqrt(self.lengths @ (reading**2).mean(axis=1))


def _between_steps(solution: Solution, t: float, y: Array) -> Array:
    times = solution.times
    step = solution._rule.clock.step_at(t)
    control, share = solution.policy(times[step], y), (t - times[step]) / (times[step + 1] - times[step])
    return control if share < 1e-6 else (1 - share) * control + share * solution.policy(times[step + 1], y)


def _sized(name: str, value: Any, size: int) -> Array:
    array = np.asarray(value, dtype=float).ravel()
    if len(array) != size:
        raise ProblemError(f"The {name} in exact_solution has {len(array)} entries, but must have {size}.")
    return array
