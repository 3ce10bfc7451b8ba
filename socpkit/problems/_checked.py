"""`Model`: the checked form of a problem, which is all that the engines and the solvers see of it.

`Model.of` reads a user's `Problem` once. It checks the settings, calls each method on a few points to check its shape,
and wraps each in a `Method`, which takes points x `(n + m, paths)` of n states over m controls. A model has neither the
problem's name nor its known answer.

There are k constraints on totals, j columns in the path constraint, and d Brownian motions.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults
from socpkit._tables.table import Table, record_table_calls
from socpkit.measures import Measure
from socpkit.measures._weighted import takes_weights
from socpkit.problems._base import DERIVATIVES, BaseProblem, defines
from socpkit.problems._breakpoints import read_breakpoints
from socpkit.problems._discount import Discount, discounted
from socpkit.problems._endless import Criterion, check_endless, check_stationary, check_tables_repeat
from socpkit.problems._instants import snapped_to_instants
from socpkit.problems._jumps import Jumps
from socpkit.problems._limits import HardLimits
from socpkit.problems._method import Method
from socpkit.problems._path_constraint import depends_on_control_at_start
from socpkit.problems._probe import bind, probe, probe_jump, probe_path
from socpkit.problems._risk import is_mean, read_measures, tail_share
from socpkit.problems._scenarios import Scenarios
from socpkit.problems._settings import NO_BOUNDS, Bounds, ProblemSettings, read_settings
from socpkit.problems._spaces import SPACE_TYPES
from socpkit.problems._spelling import MEASURE_SETTINGS, SPACE_SETTINGS, check_spelling, warn_of_near_misses
from socpkit.problems._stage_probe import StageModel, probe_stages, with_final_time

Time = TypeVar("Time", float, Array)

# How far inside its ends a step calls the model, as a share of the horizon. It is above the rounding in a model's own
# arithmetic on t, and far below the error of any step.
INSET = 1e-8

# A value of one of these types under another name is suspect, if none of its settings is set.
_SETTINGS_BY_TYPE: dict[type, tuple[str, ...]] = {
    Jumps: ("jumps",),
    Measure: MEASURE_SETTINGS,
    Discount: ("discount",),
    Scenarios: ("shock",),
    **dict.fromkeys(SPACE_TYPES, SPACE_SETTINGS),
}


@attrs.frozen(eq=False)
class StackedTerms:
    """The cost stacked over the k constraints, either the running ones or the terminal ones. Either may be absent."""

    cost: Method | None
    constraint: Method | None
    count: int  # 1 + k

    @property
    def defined(self) -> bool:
        """Whether the problem has either."""
        return self.cost is not None or self.constraint is not None

    def add(self, t: float, x: Array, totals: Array) -> None:
        """Add their values at the points x to `totals` `(1 + k, paths)`."""
        if self.cost is not None:
            totals[:1] += self.cost(t, x)
        if self.constraint is not None:
            totals[1:] += self.constraint(t, x)

    def __call__(self, t: float, x: Array) -> Array:
        """Return their values `(1 + k, paths)`."""
        values = np.zeros((self.count, x.shape[1]))
        self.add(t, x, values)
        return values

    def along(self, times: Sequence[float], x: Array) -> Array:
        """Return their values `(1 + k, times, points)` at points `(n + m, times, points)`."""
        values = np.zeros((self.count, *x.shape[1:]))
        if self.cost is not None:
            values[:1] = self.cost.along(times, x)
        if self.constraint is not None:
            values[1:] = self.constraint.along(times, x)
        return values


@attrs.frozen(eq=False)
class LimitColumns:
    """The columns that hard limits add to a schedule's path constraint, in their order."""

    without: "Model"  # the model before they were added
    states: list[int]  # each is a column
    controls: list[int]  # each is a column, whose bounds depend on the time alone
    margins: list[int]  # these controls less their lower bounds are columns, and then less their upper bounds


@with_defaults
@attrs.frozen(eq=False)
class Model:
    """A problem's checked settings and methods. Users' pickles may hold one, so its fields keep their names.

    Attributes
    ----------
    settings : ProblemSettings
        The horizon, the initial state, the bounds of the controls, and so on.
    constraints : Bounds
        The names and bounds of the k constraints on totals.
    methods : dict of Method
        The methods that the problem defines, by name, except the jump.
    derivatives : dict of Method
        The derivatives that it supplies, under names such as "drift_dy".
    jump : Method or None
        What a jump adds to the state.
    edges : ndarray
        The times inside the horizon at which its data change abruptly, so that a step should end there.
    path : Bounds
        The names and bounds of the j columns of its path constraint.
    measures : tuple of Measure
        Those of the cost, the k constraints and the j columns. It is empty if all are means.
    stated : Model or None
        The model as the user stated it, if this one has other constraints that mean the same.
    instants : tuple of float
        Single times at which the path constraint applies. They are among the `edges`.
    stages : StageModel or None
        The methods and the shocks of a problem in discrete time.
    kept_limits : HardLimits or None
        The hard limits, if a reformulation has taken them out of the settings. A policy's controls are then projected
        onto them. For a schedule they are the last columns of the path constraint.
    limit_columns : LimitColumns or None
        What those columns hold.
    """

    settings: ProblemSettings
    constraints: Bounds
    methods: dict[str, Method]
    derivatives: dict[str, Method]
    jump: Method | None = None
    edges: Array = attrs.field(factory=lambda: np.zeros(0))
    path: Bounds = NO_BOUNDS
    measures: tuple[Measure, ...] = ()
    stated: "Model | None" = None
    instants: tuple[float, ...] = ()
    stages: StageModel | None = None
    kept_limits: HardLimits | None = None
    limit_columns: LimitColumns | None = None

    @classmethod
    def of(cls, problem: BaseProblem, grids: Iterable[Any] = ()) -> "Model":
        """Check a problem, and raise a `ProblemError` that names the cure if it is malformed.

        `grids` are the caller's `steps` and `times`. A path constraint may apply only at the ends of those steps.
        """
        check_spelling(problem)
        warn_of_near_misses(problem, _SETTINGS_BY_TYPE)
        stages = None
        with record_table_calls() as tables:
            settings = read_settings(problem)
            if settings.endless:
                check_endless(problem, settings)
            if settings.discrete_time:
                stages, methods, constraints = probe_stages(problem, settings)
            else:
                methods, constraints = probe(problem, settings)
            jump = probe_jump(problem, settings)
            path_methods, path, instants = probe_path(problem, settings, grids)

        inner_instants = instants[(instants > 0) & (instants < settings.horizon)]
        edges = np.union1d(read_breakpoints(problem, tables.values(), settings.horizon), inner_instants)
        derivatives = _supplied_derivatives(problem, methods, settings)
        if settings.endless:
            methods.pop("terminal_cost", None)
            derivatives.pop("terminal_cost_dy", None)
            _check_data_repeat(methods, stages, settings, list(tables.values()))
            edges = np.zeros(0) if settings.stationary else edges
        if stages is None:
            methods = _with_discounted_costs(methods, settings)
            derivatives = _with_discounted_costs(derivatives, settings)
        else:  # A table is read at the stages themselves, and the transition applies the discount.
            edges = np.zeros(0)
            extended = with_final_time(path_methods["path_constraint"]) if path_methods else None
            if extended is not None:
                path_methods = {"path_constraint": extended}
                stages = attrs.evolve(stages, constrains_final_state=True)
        measures = read_measures(problem, len(constraints), len(path))
        if settings.endless and not all(map(is_mean, measures)):
            raise ProblemError("With horizon = math.inf, the only measure is the mean. Remove the others.")
        for name, method in path_methods.items():
            methods[name] = snapped_to_instants(method, instants, 2 * INSET * settings.horizon)
        return cls(
            settings, constraints, methods, derivatives, jump, edges, path, measures, None, tuple(instants), stages
        )

    # Sizes

    @functools.cached_property
    def n(self) -> int:
        """The number of states."""
        return len(self.settings.initial_state)

    @functools.cached_property
    def m(self) -> int:
        """The number of controls."""
        return len(self.controls)

    @property
    def d(self) -> int:
        """The number of Brownian motions."""
        return self.settings.noise_dim or self.n

    @functools.cached_property
    def k(self) -> int:
        """The number of constraints on totals."""
        return len(self.constraints)

    @functools.cached_property
    def diagonal(self) -> bool:
        """Whether each state has a Brownian motion of its own, so that the diffusion is a vector."""
        return self.settings.noise_dim is None

    @property
    def may_end(self) -> bool:
        """Whether it has the method `ends`."""
        return self.stages is not None and "ends" in self.stages.methods

    @property
    def restricts_paths(self) -> bool:
        """Whether it has hard limits, or paths that may end early."""
        return self.settings.limits is not None or self.may_end

    @property
    def criterion(self) -> Criterion | None:
        """What an endless problem minimises, or None if the horizon is finite."""
        if not self.settings.endless:
            return None
        if self.settings.discount_rate > 0:
            return Criterion.DISCOUNTED
        return Criterion.UNTIL_END if self.may_end else Criterion.LONG_RUN_MEAN

    @property
    def projects_controls(self) -> bool:
        """Whether a solver's controls are projected onto the `kept_limits`."""
        return self.kept_limits is not None and self.settings.feedback

    def require_distribution(self, caller: str) -> None:
        """Raise an `OptionError` if the shock is `Scenarios`, for a function that must draw new paths."""
        if self.settings.histories is not None:
            raise OptionError(
                f"{caller} needs the distribution of the shock, and Scenarios give none. A solution's own cost and "
                f"cost_error are cross-validated, and backtest runs it on other histories."
            )

    def with_kept_limits(self) -> "Model":
        """Return this model with its hard limits moved from its settings to `kept_limits`."""
        return attrs.evolve(self, settings=attrs.evolve(self.settings, limits=None), kept_limits=self.settings.limits)

    # Methods

    @property
    def all_methods(self) -> dict[str, Method]:
        """The `methods` and any jump."""
        return self.methods if self.jump is None else self.methods | {"jump": self.jump}

    @functools.cached_property
    def drift(self) -> Method:
        """From (t, x) to `(n, paths)`."""
        return self.methods["drift"]

    @functools.cached_property
    def diffusion(self) -> Method:
        """From (t, x) to `(n, paths)` if the noise is `diagonal`, and otherwise to `(n, d, paths)`."""
        return self.methods["diffusion"]

    @property
    def path_constraint(self) -> Method:
        """From (t, x) to `(j, paths)`, if the problem has one."""
        return self.methods["path_constraint"]

    @functools.cached_property
    def running(self) -> StackedTerms:
        """The running cost over the running constraints."""
        return StackedTerms(self.methods.get("running_cost"), self.methods.get("constraint"), 1 + self.k)

    @functools.cached_property
    def terminal(self) -> StackedTerms:
        """The terminal cost over the terminal constraints."""
        return StackedTerms(self.methods.get("terminal_cost"), self.methods.get("terminal_constraint"), 1 + self.k)

    def defined(self, t: float, x: Array) -> Array:
        """Return whether the drift and the running terms are finite at each point, `(rows,)`."""
        return np.isfinite(self.running(t, x).sum(axis=0) + self.drift(t, x).sum(axis=0))

    def strict(self) -> "Model":
        """Return this model with methods that raise a `NumericalError` at the first value that is not finite."""
        methods = {name: attrs.evolve(method, strict=True) for name, method in self.all_methods.items()}
        jump = methods.pop("jump", None)
        stages = self.stages
        if stages is not None:
            stage_methods = {name: attrs.evolve(method, strict=True) for name, method in stages.methods.items()}
            stages = attrs.evolve(stages, methods=stage_methods)
        return attrs.evolve(self, jump=jump, methods=methods, stages=stages)

    # Points and times

    @property
    def controls(self) -> Bounds:
        """The names and bounds of the controls."""
        return self.settings.controls

    @property
    def neutral_control(self) -> Array:
        """The control `(m,)` nearest to zero within the bounds."""
        return self.controls.clip(np.zeros(self.m))

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds of a point, as columns `(n + m, 1)`. The states are free."""
        free = np.full(self.n, np.inf)
        lower = np.concatenate([-free, self.controls.lower])
        upper = np.concatenate([free, self.controls.upper])
        return lower[:, None], upper[:, None]

    def point(self, y: Array, u: Array) -> Array:
        """Return points `(n + m, rows)` from states `(rows, n)` and controls `(rows or 1, m)`, which are clipped."""
        x = np.empty((self.n + self.m, len(y)))
        x[: self.n] = y.T
        x[self.n :] = self.controls.clip(u).T
        return x

    def inside_ends(self, t: Time, dt: Time) -> tuple[Time, Time]:
        """Return the times just inside the ends of the step from t, so that data which jump there are its own."""
        inset = INSET * self.settings.horizon
        return t + inset, t + dt - inset

    @functools.cached_property
    def steered_at_start(self) -> Array:
        """Which of the j path constraints have a starting value that the control can move."""
        if not self.path_constraint.reads_control:
            return np.zeros(len(self.path), bool)
        first_time, _ = self.inside_ends(0.0, 0.0)
        return depends_on_control_at_start(self.path_constraint, first_time)

    # Measures of risk

    @property
    def as_stated(self) -> "Model":
        """The model with the constraints that the user wrote, which reports and messages speak of."""
        return self.stated or self

    @property
    def is_restated(self) -> list[bool]:
        """For each of the `measures`, whether it stands for another one that the user wrote."""
        pairs = zip(self.measures, self.as_stated.measures, strict=True)
        return [measure is not stated for measure, stated in pairs]

    @functools.cached_property
    def tail_shares(self) -> Array:
        """For each of the `measures`, the share of the paths on which it rests. That of a mean is 1."""
        lower = [-np.inf, *self.constraints.lower, *self.path.lower]
        upper = [np.inf, *self.constraints.upper, *self.path.upper]
        return np.array(list(map(tail_share, self.measures, lower, upper)))

    @property
    def tail(self) -> float:
        """The least of the `tail_shares`, or 1."""
        return float(self.tail_shares.min(initial=1))

    def paths_for_tail(self, in_tail: int, most: int) -> int:
        """Return how many paths put `in_tail` of them in the rarest tail, up to the `most`."""
        return min(round(in_tail / self.tail), most)

    @functools.cached_property
    def takes_weights(self) -> bool:
        """Whether all its measures allow paths of unequal weight, so that rare jumps can be oversampled."""
        return all(map(takes_weights, self.measures))

    @property
    def rarest_jump(self) -> float:
        """The least chance that a path meets a given source of jumps. It counts as 1 if jumps can be oversampled."""
        sources = () if self.takes_weights else self.settings.jumps
        mean_counts = [source.rate * self.settings.horizon for source in sources if source.rate]
        return float(-np.expm1(-min(mean_counts, default=np.inf)))


@np.errstate(all="ignore")  # The data are tried at states from anywhere.
def _check_data_repeat(
    methods: dict[str, Method], stages: StageModel | None, settings: ProblemSettings, tables: list[Table]
) -> None:
    """Raise a `ProblemError` unless one period of an endless problem can stand for all."""
    if not settings.stationary:
        check_tables_repeat(tables, settings.horizon)
    elif stages is None:
        check_stationary(methods.values(), settings, tables)
    else:
        check_stationary(filter(None, [*stages.methods.values(), stages.probabilities]), settings, tables)


def _with_discounted_costs(methods: dict[str, Method], settings: ProblemSettings) -> dict[str, Method]:
    """Return the methods, with the costs and their derivatives among them discounted to time 0.

    So are the constraints of an endless problem.
    """
    if settings.discount_rate == 0:
        return methods
    result = dict(methods)
    for name, method in methods.items():
        if "_cost" in name or (settings.endless and name.startswith("constraint")):
            final_time = settings.horizon if method.terminal else None
            result[name] = attrs.evolve(
                method, function=discounted(method.function, settings.discount_rate, final_time)
            )
    return result


def _supplied_derivatives(
    problem: BaseProblem, methods: dict[str, Method], settings: ProblemSettings
) -> dict[str, Method]:
    """Wrap the derivatives that the problem defines. Those of vectors take an adjoint, and give its product."""
    sizes = {"dy": len(settings.initial_state), "du": len(settings.controls)}
    derivatives = {}
    for name in DERIVATIVES:
        if not defines(problem, name):
            continue
        method_name, _, suffix = name.rpartition("_")
        if method_name not in methods:
            raise ProblemError(f"The problem has {name} but no {method_name}. Define it, or drop its derivative.")
        derivatives[name] = bind(problem, name, (sizes[suffix],), settings, adjoint=not method_name.endswith("cost"))
    return derivatives
