"""The checked wrapper through which everything else sees a problem."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._storage.tags import with_defaults
from socpkit._tables.table import tables_read
from socpkit.measures import Measure
from socpkit.measures._weighted import takes_weights
from socpkit.problems._base import DERIVATIVES, Problem, defines
from socpkit.problems._edges import read_edges
from socpkit.problems._instants import snapped_to_instants
from socpkit.problems._jumps import Jumps
from socpkit.problems._method import Method
from socpkit.problems._path import steered_at_start
from socpkit.problems._probe import bind, probe, probe_jump, probe_path
from socpkit.problems._risk import as_quantiles, chance_factor, deciding_share, read_measures
from socpkit.problems._settings import NO_BOUNDS, Bounds, Settings, read_settings
from socpkit.problems._spelling import MEASURE_SETTINGS, check_spelling, question_spelling

Time = TypeVar("Time", float, Array)

INSET = 1e-8  # of the horizon: above the rounding in a model's own arithmetic on t, and far below any step's error


@attrs.frozen(eq=False)
class Outputs:
    """The cost stacked over the k constraints, either running or terminal."""

    cost: Method | None
    constraint: Method | None
    count: int

    @property
    def defined(self) -> bool:
        return self.cost is not None or self.constraint is not None

    def add(self, t: float, x: Array, total: Array) -> None:
        """Add their values to `total` `(1 + k, paths)`."""
        if self.cost is not None:
            total[:1] += self.cost(t, x)
        if self.constraint is not None:
            total[1:] += self.constraint(t, x)

    def __call__(self, t: float, x: Array) -> Array:
        total = np.zeros((self.count, x.shape[1]))
        self.add(t, x, total)
        return total

    def along(self, times: Sequence[float], x: Array) -> Array:
        """Their values `(1 + k, times, points)` at points `(n + m, times, points)`."""
        total = np.zeros((self.count, *x.shape[1:]))
        for method, rows in ((self.cost, total[:1]), (self.constraint, total[1:])):
            if method is not None:
                rows[:] = method.along(times, x)
        return total


@with_defaults
@attrs.frozen(eq=False)
class Model:
    settings: Settings
    constraints: Bounds
    methods: dict[str, Method]  # those that the problem defines, by name
    derivatives: dict[str, Method]  # those that it supplies, under names such as drift_dy
    jump: Method | None = None
    edges: Array = attrs.field(factory=lambda: np.zeros(0))  # the times inside the horizon that its grid should hold
    path: Bounds = NO_BOUNDS  # of the j columns of its path constraint
    measures: tuple[Measure, ...] = ()  # of the cost, the k constraints and those j; or none, if all are means
    stated: "Model | None" = None  # as the user posed it, if this is another form of that
    instants: tuple[float, ...] = ()  # single times at which its path constraint applies; the edges hold them

    @classmethod
    def of(cls, problem: Problem, grids: Iterable[Any] = ()) -> "Model":
        """`grids` are the caller's `steps` and `times`, at whose ends a path constraint may apply alone."""
        check_spelling(problem)
        question_spelling(problem, {Jumps: ("jumps",), Measure: MEASURE_SETTINGS})
        settings = read_settings(problem)
        with tables_read() as called:
            (methods, constraints), jump = probe(problem, settings), probe_jump(problem, settings)
            path_method, path, instants = probe_path(problem, settings, grids)
        edges = read_edges(problem, called.values(), settings.horizon)
        edges = np.union1d(edges, instants[(instants > 0) & (instants < settings.horizon)])
        reach = 2 * INSET * settings.horizon
        path_method = {name: snapped_to_instants(method, instants, reach) for name, method in path_method.items()}
        supplied = _supplied_derivatives(problem, methods, settings)
        measures = read_measures(problem, len(constraints), len(path))
        methods |= path_method
        return cls(settings, constraints, methods, supplied, jump, edges, path, measures, instants=tuple(instants))

    def for_solvers(self) -> "Model":
        """With bounds on quantiles in the place of those on chances."""
        if not any(map(chance_factor, self.measures[1:])):
            return self
        cost, k = self.measures[:1], 1 + self.k
        whole, path = as_quantiles(self.constraints, self.measures[1:k]), as_quantiles(self.path, self.measures[k:])
        measures = cost + whole.measures + path.measures
        return attrs.evolve(self, constraints=whole.bounds, path=path.bounds, measures=measures, stated=self)

    @property
    def restated(self) -> list[bool]:
        """Which of the `measures` stand for chances."""
        return [own is not stated for own, stated in zip(self.measures, (self.stated or self).measures, strict=True)]

    @functools.cached_property
    def shares(self) -> Array:
        """For each of the `measures`, the share of the paths on which it rests."""
        ends = [
            (-np.inf, np.inf),
            *(end for each in (self.constraints, self.path) for end in zip(each.lower, each.upper, strict=True)),
        ]
        return np.array([*map(deciding_share, self.measures, ends)])

    @property
    def tail(self) -> float:
        """The least of those, or 1."""
        return float(self.shares.min(initial=1))

    def paths_for_tail(self, in_tail: int, most: int) -> int:
        """As many as put `in_tail` of them in the rarest tail, up to the `most`."""
        return min(round(in_tail / self.tail), most)

    @functools.cached_property
    def takes_weights(self) -> bool:
        """Whether its paths may be unequally likely, so that rare jumps can be oversampled."""
        return all(map(takes_weights, self.measures))

    @property
    def rarest_jump(self) -> float:
        """The least chance that a path meets a source of jumps, where measures keep those from being favoured; or 1."""
        sources = () if self.takes_weights else self.settings.jumps
        counts = [source.rate * self.settings.horizon for source in sources if source.rate]
        return float(-np.expm1(-min(counts, default=np.inf)))

    @functools.cached_property
    def steered_at_start(self) -> Array:
        """`(j,)`: the path constraints whose starting values the control can move."""
        if not self.path_constraint.reads_control:
            return np.zeros(len(self.path), bool)
        return steered_at_start(self.path_constraint, self.within(0.0, 0.0)[0])

    @functools.cached_property
    def n(self) -> int:
        return len(self.settings.initial_state)

    @functools.cached_property
    def m(self) -> int:
        return len(self.controls)

    @property
    def d(self) -> int:
        return self.settings.noise_dim or self.n

    @functools.cached_property
    def k(self) -> int:
        return len(self.constraints)

    @functools.cached_property
    def diagonal(self) -> bool:
        return self.settings.noise_dim is None

    @property
    def all_methods(self) -> dict[str, Method]:
        return self.methods | ({"jump": self.jump} if self.jump else {})

    @property
    def controls(self) -> Bounds:
        return self.settings.controls

    @functools.cached_property
    def drift(self) -> Method:
        return self.methods["drift"]

    @functools.cached_property
    def diffusion(self) -> Method:
        return self.methods["diffusion"]

    @property
    def path_constraint(self) -> Method:
        return self.methods["path_constraint"]

    @functools.cached_property
    def running(self) -> Outputs:
        return Outputs(self.methods.get("running_cost"), self.methods.get("constraint"), 1 + self.k)

    @functools.cached_property
    def terminal(self) -> Outputs:
        return Outputs(self.methods.get("terminal_cost"), self.methods.get("terminal_constraint"), 1 + self.k)

    @functools.cached_property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds of a point, as columns `(n + m, 1)`."""
        free = np.full(self.n, np.inf)
        return np.r_[-free, self.controls.lower][:, None], np.r_[free, self.controls.upper][:, None]

    @property
    def rest(self) -> Array:
        """The control `(m,)` nearest to zero."""
        return self.controls.clip(np.zeros(self.m))

    def point(self, y: Array, u: Array) -> Array:
        """`(n + m, rows)` from states `(rows, n)` and controls `(rows or 1, m)`, which are clipped."""
        x = np.empty((self.n + self.m, len(y)))
        x[: self.n], x[self.n :] = y.T, self.controls.clip(u).T
        return x

    def defined(self, t: float, x: Array) -> Array:
        """`(rows,)`: where the drift and the running terms are finite."""
        return np.isfinite(self.running(t, x).sum(axis=0) + self.drift(t, x).sum(axis=0))

    def within(self, t: Time, dt: Time) -> tuple[Time, Time]:
        """The times at which the step from t reads the methods: just inside its ends, on its own side of any jump."""
        inset = INSET * self.settings.horizon
        return t + inset, t + dt - inset

    def shock(self, diffusion: Array, increments: Array, through: Array | None = None) -> Array:
        """σ ΔW, `(n, paths)`; or a matrix `(n, n)` times that."""
        if not self.diagonal and diffusion.shape[-1] < increments.shape[-1]:  # all paths have the same
            return (diffusion[..., 0] if through is None else through @ diffusion[..., 0]) @ increments
        shock = diffusion * increments if self.diagonal else np.einsum("nd...,d...->n...", diffusion, increments)
        return shock if through is None else through @ shock

    def pair(self, adjoint: Array, increments: Array) -> Array:
        """p ΔWᵀ, shaped like the diffusion, for adjoints `(r, n, paths)`."""
        return adjoint * increments if self.diagonal else adjoint[:, :, None] * increments

    def fenced(self, states: Array) -> "Model":
        """This model, with no terminal cost where one of those states `(n,)` is not positive."""
        method, least = self.methods["terminal_cost"], np.where(states, 0, -np.inf)
        function = functools.partial(_above, least, method.function)
        return attrs.evolve(self, methods=self.methods | {"terminal_cost": attrs.evolve(method, function=function)})

    def strict(self) -> "Model":
        """This model, raising a `NumericalError` at the first non-finite value."""
        methods = {name: attrs.evolve(own, strict=True) for name, own in self.all_methods.items()}
        return attrs.evolve(self, jump=methods.pop("jump", None), methods=methods)


def _above(least: Array, function: Callable[[Array], Any], y: Array) -> Any:
    return function(np.where(y > least, y, np.nan))


def _supplied_derivatives(problem: Problem, methods: dict[str, Method], settings: Settings) -> dict[str, Method]:
    supplied, sizes = {}, {"dy": len(settings.initial_state), "du": len(settings.controls)}
    for name in DERIVATIVES:
        if defines(problem, name):
            owner, _, suffix = name.rpartition("_")
            if owner not in methods:
                raise ProblemError(f"The problem has {name} but no {owner}. Define it, or drop its derivative.")
            supplied[name] = bind(problem, name, (sizes[suffix],), settings, adjoint=not owner.endswith("cost"))
    return supplied
