"""The checked wrapper through which everything else sees a problem."""

import functools
from collections.abc import Callable, Sequence

import attrs
import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._engines.numpy.differences import Domain
from socpkit._engines.numpy.term import Part, Term
from socpkit.problems._base import RUNNING_METHODS, TERMINAL_METHODS, Problem, defines
from socpkit.problems._method import Method
from socpkit.problems._probe import bind, probe
from socpkit.problems._settings import Bounds, Settings, read_settings
from socpkit.problems._spelling import check_spelling

INSET = 1e-8  # of the horizon: above the rounding in a model's own arithmetic on t, and far below any step's error


@attrs.frozen(eq=False)
class Outputs:
    """The cost stacked over the k constraints, either running or terminal."""

    cost: Term | None
    constraint: Term | None
    count: int

    def add(self, t: float, x: Array, total: Array) -> None:
        """Add their values to `total` `(1 + k, paths)`."""
        if self.cost is not None:
            total[:1] += self.cost.method(t, x)
        if self.constraint is not None:
            total[1:] += self.constraint.method(t, x)

    def __call__(self, t: float, x: Array) -> Array:
        total = np.zeros((self.count, x.shape[1]))
        self.add(t, x, total)
        return total

    def along(self, times: Sequence[float], x: Array) -> Array:
        """Their values `(1 + k, times, points)` at points `(n + m, times, points)`."""
        total = np.zeros((self.count, *x.shape[1:]))
        for term, rows in ((self.cost, total[:1]), (self.constraint, total[1:])):
            if term is not None and term.method.reads_time:
                for index, t in enumerate(times):
                    rows[:, index] = term.method(t, x[:, index])
            elif term is not None:
                rows.reshape(len(rows), -1)[:] = term.method(0.0, x.reshape(len(x), -1))
        return total

    def pull(self, t: float, x: Array, weights: Array, out: Array, part: Part = Part.BOTH) -> None:
        """Add the gradients of r weighted sums, `weights` `(r, 1 + k)`, to `out` `(r, n + m, paths)`."""
        if self.cost is not None:
            self.cost.pull(t, x, weights[:, :1, None], out, part)
        if self.constraint is not None:
            self.constraint.pull(t, x, weights[:, 1:, None], out, part)

    def pull_each(self, t: float, x: Array, weight: float, out: Array) -> None:
        """Add `weight` times the gradient of each output to its own row of `out` `(1 + k, n + m, paths)`."""
        if self.cost is not None:
            self.cost.pull(t, x, _identity(1, weight), out[:1])
        if self.constraint is not None:
            self.constraint.pull(t, x, _identity(self.count - 1, weight), out[1:])


@functools.lru_cache(maxsize=16)
def _identity(size: int, weight: float) -> Array:
    return weight * np.eye(size)[..., None]


@attrs.frozen(eq=False)
class Model:
    settings: Settings
    constraints: Bounds
    terms: dict[str, Term]
    noiseless: bool = False  # a shortcut, verified like those of the terms

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        check_spelling(problem)
        settings = read_settings(problem)
        methods, constraints = probe(problem, settings)
        domain = _domain(
            settings, np.r_[np.maximum(np.abs(settings.initial_state), 1), np.ones(len(settings.controls))]
        )
        supplied = _supplied_derivatives(problem, methods, settings)
        return cls(settings, constraints, {name: Term(methods[name], supplied[name], domain) for name in methods})

    @functools.cached_property
    def n(self) -> int:
        return len(self.settings.initial_state)

    @property
    def m(self) -> int:
        return len(self.controls)

    @property
    def d(self) -> int:
        return self.settings.noise_dim or self.n

    @property
    def k(self) -> int:
        return len(self.constraints)

    @functools.cached_property
    def diagonal(self) -> bool:
        return self.settings.noise_dim is None

    @property
    def controls(self) -> Bounds:
        return self.settings.controls

    @functools.cached_property
    def drift(self) -> Term:
        return self.terms["drift"]

    @functools.cached_property
    def diffusion(self) -> Term:
        return self.terms["diffusion"]

    @functools.cached_property
    def running(self) -> Outputs:
        return Outputs(self.terms.get("running_cost"), self.terms.get("constraint"), 1 + self.k)

    @functools.cached_property
    def terminal(self) -> Outputs:
        return Outputs(self.terms.get("terminal_cost"), self.terms.get("terminal_constraint"), 1 + self.k)

    @property
    def domain(self) -> Domain:
        return self.drift.domain

    @property
    def state_scale(self) -> Array:
        return self.domain.scale[: self.n, 0]

    @property
    def control_scale(self) -> Array:
        return self.domain.scale[self.n :, 0]

    @property
    def supplies_derivatives(self) -> bool:
        return any(term.supplied for term in self.terms.values())

    def point(self, y: Array, u: Array) -> Array:
        """`(n + m, rows)` from states `(rows, n)` and controls `(rows or 1, m)`."""
        x = np.empty((self.n + self.m, len(y)))
        x[: self.n], x[self.n :] = y.T, u.T
        return x

    def within(self, t: float, dt: float) -> tuple[float, float]:
        """The times at which the step from t reads the methods: just inside its ends, on its own side of any jump."""
        inset = INSET * self.settings.horizon
        return t + inset, t + dt - inset

    def shock(self, diffusion: Array, increments: Array) -> Array:
        """σ ΔW, `(n, paths)`."""
        return diffusion * increments if self.diagonal else np.einsum("nd...,d...->n...", diffusion, increments)

    def pair(self, adjoint: Array, increments: Array) -> Array:
        """p ΔWᵀ, shaped like the diffusion, for adjoints `(r, n, paths)`."""
        return adjoint * increments if self.diagonal else adjoint[:, :, None] * increments

    def with_terms(self, change: Callable[[Term], Term]) -> "Model":
        return attrs.evolve(self, terms={name: change(term) for name, term in self.terms.items()})

    def rescaled(self, scale: Array) -> "Model":
        """This model, differencing in steps that suit inputs of the given sizes `(n + m,)`."""
        domain = _domain(self.settings, scale)
        return self.with_terms(lambda term: attrs.evolve(term, domain=domain))

    def distrusting(self, names: frozenset[str]) -> "Model":
        """This model, without the shortcuts of the named terms."""
        terms = {name: term.without_shortcuts() if name in names else term for name, term in self.terms.items()}
        return attrs.evolve(self, terms=terms, noiseless=self.noiseless and "diffusion" not in names)

    def strict(self) -> "Model":
        """This model, raising a `NumericalError` at the first non-finite value."""
        return self.with_terms(lambda term: attrs.evolve(term, method=attrs.evolve(term.method, strict=True)))


def _domain(settings: Settings, scale: Array) -> Domain:
    free, controls = np.full(len(settings.initial_state), np.inf), settings.controls
    lower, upper = np.concatenate([-free, controls.lower]), np.concatenate([free, controls.upper])
    offset = np.concatenate([np.abs(settings.initial_state), np.zeros(len(controls))]) / scale
    # Between a step that suits a state's moves and one that outweighs the rounding of its value.
    fineness = np.where(offset > 1e3, offset, 1) ** (-2 / 3)
    return Domain(scale[:, None], lower[:, None], upper[:, None], fineness[:, None])


def _supplied_derivatives(
    problem: Problem, methods: dict[str, Method], settings: Settings
) -> dict[str, dict[Part, Method]]:
    n = len(settings.initial_state)
    supplied: dict[str, dict[Part, Method]] = {name: {} for name in methods}
    for name in RUNNING_METHODS + TERMINAL_METHODS:
        for part, suffix, size in ((Part.STATE, "_dy", n), (Part.CONTROL, "_du", len(settings.controls))):
            if not defines(problem, name + suffix):
                continue
            if name not in methods:
                raise ProblemError(f"The problem has {name + suffix} but no {name}. Define it, or drop its derivative.")
            supplied[name][part] = bind(problem, name + suffix, (size,), settings, adjoint=not name.endswith("cost"))
    return supplied
