"""Keep hard limits in a search for a schedule, by adding them to the path constraint.

A schedule can keep only limits that no noise reaches, and those are the same on every path. So a limited state becomes
a column of the path constraint, as does a control whose bound varies. A solver meets those to its tolerance. The answer
is then moved onto the limits, so that it keeps them to rounding, and the added columns are left out of the solution.

There are n states and m controls. The user's own path constraint has j columns.
"""

import attrs
import numpy as np

from socpkit._controls.rules import Schedule
from socpkit._core.errors import InfeasibleError, ProblemError
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import FEW_PATHS
from socpkit._engines.sampled.problem import SampledProblem
from socpkit._engines.stages.dependence import reached_by_noise, read_by_bounds
from socpkit._engines.stages.feasible import FeasibleSet
from socpkit._results.risk import AlongPath
from socpkit._results.solution import Solution, Status
from socpkit.problems._checked import LimitColumns, Model
from socpkit.problems._limits import HardLimits
from socpkit.problems._method import Method
from socpkit.problems._risk import MEAN
from socpkit.problems._settings import Bounds
from socpkit.solvers._reformulations.base import Reformulation
from socpkit.solvers._task.iterate import Iterate

_MOST_CORRECTIONS = 5  # Gauss-Newton steps onto the limits. Linear dynamics need one, unless it breaks another limit

_BREAKS_LIMITS = "The schedule does not quite keep the hard limits. Tighten the solver's tolerance, or widen them."


@attrs.frozen(eq=False)
class LimitsAsPathConstraint(Reformulation[Model]):
    """Adds a column for each limited state, and for each control whose bound varies."""

    states: list[int]
    controls: list[int]  # whose bounds depend on the time alone
    margins: list[int]  # the controls whose bounds read the state. Each has a column for either bound

    @classmethod
    def of(cls, feasible: FeasibleSet) -> "LimitsAsPathConstraint":
        """Return the reformulation, or raise a `ProblemError` if a limit depends on a random state."""
        stages = feasible.stages
        limits = stages.limits
        is_random = reached_by_noise(stages, feasible.dependence)
        is_read = read_by_bounds(stages)
        roles = {"sets a bound of the controls": is_read.any(axis=0), "has a limited space": limits.terminal.is_limited}
        for role, has_role in roles.items():
            if (is_random & has_role).any():
                name = stages.model.settings.state_names[(is_random & has_role).argmax()]
                raise ProblemError(
                    f"The state {name!r} is random and {role}, but a schedule is the same on every path. "
                    f"Set feedback = True, or bound its mean or a chance with path_constraint."
                )

        start = stages.model.settings.initial_state[:, None]
        bounds = np.array([np.hstack(stages.control_bounds(index, start)) for index in range(stages.count)])
        constant = np.column_stack([limits.controls.lower, limits.controls.upper])
        varies = (bounds != constant).any(axis=(0, 2))
        reads_state = is_read.any(axis=1)
        chosen = (limits.terminal.is_limited, varies & ~reads_state, reads_state)
        return cls(*(np.flatnonzero(mask).tolist() for mask in chosen))

    def rewrite(self, problem: Model) -> Model:
        limits = problem.settings.limits
        assert limits is not None
        model = problem.with_kept_limits()
        control_names = model.controls.names
        added = [model.settings.state_names[axis] for axis in self.states]
        added += [control_names[control] for control in self.controls]
        for side in ("lower", "upper"):
            added += [f"{control_names[control]} - control_{side}" for control in self.margins]
        if not added:
            return model

        # The bounds of the added columns vary in time, so only their rows have them.
        free = np.full(len(added), np.inf)
        path = Bounds(
            (*model.path.names, *added), np.append(model.path.lower, -free), np.append(model.path.upper, free)
        )
        own = model.methods.get("path_constraint")
        columns = _ExtendedPathConstraint(self, limits, own).values
        method = Method("path_constraint", columns, (len(path),), model.settings, terminal=False, copies=bool(own))
        return attrs.evolve(
            model,
            methods=model.methods | {"path_constraint": method},
            path=path,
            measures=model.measures + (MEAN,) * len(added) if model.measures else (),
            stated=None if problem.stated is None else self.rewrite(problem.stated),
            limit_columns=LimitColumns(model, self.states, self.controls, self.margins),
        )

    def restore(self, sample: SampledProblem, iterate: Iterate) -> Iterate:
        if len(iterate.path_values) == 0:  # an entry of the history, which has no schedule
            return iterate
        assert isinstance(iterate.control, Schedule)
        schedule = _projected(sample, iterate.control)
        if schedule is None and iterate.converged:
            schedule = _projected(sample, _corrected(sample, iterate.control))
        if schedule is not None:
            iterate = attrs.evolve(iterate, control=schedule, all_values=sample.outcomes(schedule).values.copy())
        return _with_own_rows(sample, iterate)

    def restore_solution(self, sample: SampledProblem, solution: Solution) -> Solution:
        if sample.model.limit_columns is None:
            return solution
        assert isinstance(solution._rule, Schedule)
        if solution.converged and _projected(sample, solution._rule) is None:
            solution = attrs.evolve(solution, status=Status.STALLED, message=_BREAKS_LIMITS)

        j = len(sample.model.limit_columns.without.path)
        path = None
        if j and solution._path is not None:
            whole = solution._path
            bounds = Bounds(whole.bounds.names[:j], whole.bounds.lower[:j], whole.bounds.upper[:j])
            values, multiplier, binds = (array[:, :j].copy() for array in (whole.values, whole.multiplier, whole.binds))
            path = AlongPath(bounds, values, multiplier, binds, whole.sum_errors()[:j].copy())
        return attrs.evolve(solution, path=path, measures=solution._measures[: 1 + sample.model.k + j])


@attrs.frozen(eq=False)
class _ExtendedPathConstraint:
    """The path constraint with the added columns, as a user would write it."""

    added: LimitsAsPathConstraint
    limits: HardLimits
    own: Method | None

    def values(self, t: float, y: Array, u: Array) -> Array:
        """Return the columns `(paths, j + added)`."""
        columns = [] if self.own is None else [self.own.function(t, y, u)]
        columns += [y[:, axis] for axis in self.added.states]
        columns += [u[:, control] for control in self.added.controls]
        if self.added.margins:
            for bound in self.limits.control_bounds(t, y.T):
                finite = np.where(np.isfinite(bound), bound, u.T)
                columns += [u[:, control] - finite[control] for control in self.added.margins]
        return np.column_stack(columns)


def _projected(sample: SampledProblem, schedule: Schedule) -> Schedule | None:
    """Return the schedule with each step's controls moved to allowed ones in turn, or `None` if that is not enough."""
    feasible = sample.feasible
    stages = feasible.stages
    states = sample.model.settings.initial_state[:, None]
    values = schedule.values.copy()
    try:
        for index in range(stages.count):
            controls = feasible.project(index, states, values[index, :, None])
            values[index] = controls[:, 0]
            result = stages.step(index, states, controls, stages.shock(index).median[None, :, None])
            states = feasible.confined(index + 1, result.next_states[0])
    except (InfeasibleError, ProblemError):
        return None
    return Schedule(schedule.clock, values)


def _corrected(sample: SampledProblem, schedule: Schedule) -> Schedule:
    """Return the nearest schedule that has each broken row of the limits on its bound, by Gauss-Newton steps.

    It serves where one step's control cannot mend a miss, as under limits on both a position and its speed.
    """
    model = sample.model
    assert model.limit_columns is not None
    few = sample.thinned(FEW_PATHS)
    grid = few.path_grid
    is_added = np.resize(np.arange(grid.columns) >= len(model.limit_columns.without.path), len(grid))
    is_held = np.zeros(len(grid), dtype=bool)
    for _ in range(_MOST_CORRECTIONS):
        rows = few.outcomes(schedule).values[1 + model.k :]
        misses = np.where(is_added, rows.clip(grid.lower, grid.upper) - rows, 0.0)
        is_held |= misses != 0
        if not misses.any():
            break
        is_free = (schedule.values > model.controls.lower) & (schedule.values < model.controls.upper)
        units = np.where(is_free, sample.control_scale, 0.0)
        gradients = []
        for row in np.flatnonzero(is_held).tolist():
            result = few.backward(schedule, np.zeros((1, 1 + model.k)), np.eye(1, len(grid), row)[0])
            gradients.append((result.gradients[0, ..., 0] * units).ravel() / few.noise.paths)
        norms = np.linalg.norm(gradients, axis=1) + np.finfo(float).tiny
        move = np.linalg.lstsq(gradients / norms[:, None], misses[is_held] / norms)[0]
        schedule = Schedule(schedule.clock, model.controls.clip(schedule.values + move.reshape(units.shape) * units))
    return schedule


def _with_own_rows(sample: SampledProblem, iterate: Iterate) -> Iterate:
    """Return the iterate with no trace of the user's columns at the ends of stages, if they hold only at the starts."""
    model = sample.model
    if model.stages is None or model.stages.constrains_final_state or model.limit_columns is None:
        return iterate
    j = len(model.limit_columns.without.path)
    values = iterate.all_values.copy()
    by_side = sample.path_grid.by_side(values[1 + model.k :])
    by_side[1:-1:2, :j] = by_side[2::2, :j]
    by_side[-1, :j] = by_side[-2, :j]
    return attrs.evolve(iterate, all_values=values)
