"""A problem as a solver sees it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._controls.rules import Adjoint, Control, Feedback, Schedule
from socpkit._controls.rules import Tape as Tape
from socpkit._core.arguments import choice, positive_number, whole_number
from socpkit._core.errors import InfeasibleError, NumericalError, OptionError
from socpkit._core.types import Array, Rule, StateFunction
from socpkit._engines.base.paths import Paths
from socpkit._engines.base.sample import GLIMPSE as GLIMPSE
from socpkit._engines.base.sample import Sample
from socpkit.regressors import ConditionalExpectation, combine
from socpkit.solvers._task.clouds import Clouds
from socpkit.solvers._task.hamiltonian import Hamiltonian, default_quadrature
from socpkit.solvers._task.reader import TERMS, Reader

_NARROW = 0.02  # of a constraint's size: a miss that the time step could explain


class Iterate(NamedTuple):
    control: Control
    values: Array
    multiplier: Array
    residuals: Mapping[str, float]
    converged: bool
    adjoint: Adjoint | None = None
    remark: str = ""  # qualifies the message of convergence
    check: float | None = None  # the relative error that the verdict allows; None lets the solver's word stand


@attrs.frozen(eq=False)
class Task:
    """A problem as a solver sees it: checked, on fixed noise, and with neither its name nor its known answer.

    It runs forward and backward over whole paths, over one step, and through the model's terms at one time.
    A `control` is a schedule `(steps, m)`; or, for feedback, a list with one function for each step, from states
    `(rows, n)` to `(rows, m)`. Every control is clipped to its bounds before the model sees it.
    """

    _sample: Sample
    _guess: Rule = lambda t, y: np.zeros((1, 1))
    _multiplier: Array | float = 0.0
    _publish: Callable[[Iterate], None] | None = None
    regressor: ConditionalExpectation | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """A policy that is saved with pickle may hold its task, but has no use for the solve behind it."""
        return Task, (self._sample, self._guess, self._multiplier, None, self.regressor)

    @functools.cached_property
    def _read(self) -> Reader:
        return Reader(self._sample.model, self._sample.clock)

    # The setting

    @property
    def times(self) -> Array:
        """`(steps + 1,)`."""
        return self._sample.clock.times

    @functools.cached_property
    def lengths(self) -> Array:
        """Of the steps, `(steps,)`. They differ only for a solver that `takes_uneven_steps`."""
        (lengths := self._sample.clock.lengths).setflags(write=False)
        return lengths

    @property
    def feedback(self) -> bool:
        return self._sample.model.settings.feedback

    @property
    def visible(self) -> Array:
        """`(n,)`: which states a policy may read. All, except for a solver that `takes_hidden_states`."""
        visible = self._sample.model.settings.visible
        return np.ones(self._sample.model.n, dtype=bool) if visible is None else visible.copy()

    @property
    def path_count(self) -> int:
        """1 where the problem has no noise."""
        return self._sample.noise.paths

    @property
    def control_bounds(self) -> tuple[Array, Array]:
        """Lower and upper, each `(m,)`, and infinite where free."""
        return self._sample.model.controls.lower.copy(), self._sample.model.controls.upper.copy()

    @property
    def constraint_bounds(self) -> tuple[Array, Array]:
        """Lower and upper, each `(k,)`, and infinite where free."""
        return self._sample.model.constraints.lower.copy(), self._sample.model.constraints.upper.copy()

    @property
    def sizes(self) -> tuple[Array, Array]:
        """The typical sizes of the states `(n,)` and of the controls `(m,)`. All are positive."""
        return self._sample.scale[: self._sample.model.n].copy(), self._sample.control_scale.copy()

    @property
    def initial(self) -> Any:
        """The first guess, as a `control`: a schedule, unless it depends on the state."""
        if isinstance(self._guess, Schedule):
            return self._guess.values.copy()
        return [functools.partial(self._guess, t) for t in self._sample.times[:-1]]

    @property
    def initial_policy(self) -> list[StateFunction]:
        """The first guess, as a function for each step. Their values are not yet clipped."""
        if isinstance(self._guess, Schedule):
            return [combine(constant=row) for row in self._guess.values]
        return list(self._guess.functions) if isinstance(self._guess, Feedback) else self.initial

    @property
    def initial_multiplier(self) -> Array:
        """`(k,)`: zero, or that of the solution that the first guess comes from."""
        return np.zeros(self._sample.model.k) + self._multiplier

    def thinned(self, paths: int) -> "Task":
        """The same task on at most so many paths, for rough work. It takes no reports."""
        return attrs.evolve(self, sample=self._sample.thinned(whole_number("paths", paths)), publish=None)

    def fresh(self, paths: int, key: int) -> "Task":
        """The same task on so many new paths, which the seed and a whole number, `key`, fix.

        Each key gives independent paths. It takes no reports.
        """
        if self._sample.noise.kind == "given":
            raise OptionError("Given increments allow no fresh paths. Leave noise out, and declare draws_paths = True.")
        sample = self._sample.fresh(whole_number("paths", paths), whole_number("key", key, least=0))
        return attrs.evolve(self, sample=sample, publish=None)

    # Whole paths

    def values(self, control: Any) -> Array:
        """The cost followed by the constraints, `(1 + k,)`. NaN if the simulation fails.

        Many schedules `(trials, steps, m)` run side by side, and give `(trials, 1 + k)`.
        """
        if isinstance(control, np.ndarray) and control.ndim == 3:
            return self._sample.schedules(np.array([self._read.schedule(one).values for one in control])).mean(axis=2).T
        return self._sample.means(self._read.control(control))

    def totals(self, control: Any) -> Array:
        """Each path's cost and constraints, `(paths, 1 + k)`. Unlike `simulate`, it holds one block at a time."""
        return self._sample.totals(self._read.control(control)).T

    def standard_error(self, values: Array) -> Array:
        """That of the mean of `values` `(paths, ...)`, which has a row for each path. It errs on the high side."""
        if len(values) != self.path_count:
            raise OptionError(f"standard_error needs a row for each of the {self.path_count} paths, not {len(values)}.")
        return self._sample.noise.standard_error(np.transpose(values)).T

    def backward(self, tape: Callable[[Array], Tape], multiplier: ArrayLike) -> tuple[Array, list[Array]]:
        """Take the Lagrangian back through a policy that has a backward pass of its own.

        `tape(increments)` makes a `Tape` for a block of paths, from their noise `(steps, rows, d)`. Several may be in
        use at once, on threads or workers. This gives `totals`, and the tapes' `sums` over the number of paths.
        """
        if not self.feedback:
            raise OptionError("The problem is open loop, so it takes no tape. Use task.gradients.")
        totals, means = self._sample.taped(tape, self._read.weights(multiplier))
        return totals.T, means

    def gradients(self, control: Any) -> tuple[Array, Array]:
        """`values`, and their derivatives: for a schedule, `(1 + k, steps, m)` in its entries.

        For a policy they are `(1 + k, steps, paths, m)`: those of each path's totals in its control at that step,
        while the later controls follow the policy.
        """
        values, gradients = self._sample.gradients(self._read.control(control))
        return values, gradients if gradients.ndim == 3 else gradients.swapaxes(2, 3)

    def simulate(self, control: Any, first: int | None = None) -> Paths:
        """The `Paths` under a control: all, or only the `first` few."""
        paths = self._sample.paths(self._read.control(control), first and whole_number("first", first))
        paths.increments.setflags(write=False)  # they are the sample's own
        return paths

    def paths(self, control: Any) -> tuple[Array, Array]:
        """The states `(steps + 1, paths, n)` and the Brownian increments `(steps, paths, d)`, from `simulate`."""
        paths = self.simulate(control)
        return paths.states, paths.increments.copy()

    def spread(self, paths: Paths) -> Callable[[int], tuple[Array, Array]]:
        """From a step's index to states `(rows, n)` that cover those of the paths with a margin, and increments.

        A fit on them has a slope even where the paths coincide, as they do at the start.
        """
        if not isinstance(paths, Paths):
            raise OptionError(f"spread needs the Paths that task.simulate gives, not a {type(paths).__name__}.")
        return Clouds(self._sample, paths)

    # One step

    def step(self, index: int, y: Array, u: Array, increments: Array) -> tuple[Array, Array]:
        """One step from `times[index]`: the next states `(rows, n)`, and its share `(rows, 1 + k)` of `values`.

        The last step's share includes the terminal cost and constraints. No jump arrives in it.
        """
        after, share = self._sample.step(
            self._read.index(index), self._read.point(y, u), self._read.increments(increments, len(y))
        )
        return after.T, share.T

    def step_gradients(
        self, index: int, y: Array, u: Array, increments: Array, costate: Any, multiplier: ArrayLike
    ) -> tuple[Array, Array]:
        """The derivatives in y `(rows, n)` and in u `(rows, m)` of a step's share of the Lagrangian, plus what follows.

        `costate` is the slope of what follows in the next states: `(rows, n)`, a function of those states, or `None`.
        """
        x, noise = self._read.point(y, u), (self._read.increments(increments, len(y))[None], np.ones(1))
        later = costate if costate is None or callable(costate) else lambda _: np.asarray(costate)
        slopes = self._sample.step_back(
            self._read.index(index), x, noise, self._read.costate(later), self._read.weights(multiplier)
        )
        return slopes[: np.shape(y)[1]].T, slopes[np.shape(y)[1] :].T

    def hamiltonian(
        self,
        index: int,
        y: Array,
        costate: StateFunction | None,
        multiplier: ArrayLike,
        *,
        quadrature: tuple[Array, Array] | None = None,
        damping: tuple[Array, Array] | None = None,
    ) -> Hamiltonian:
        """The mean over the noise of what `step_gradients` differentiates, as a function of the controls at states y.

        `quadrature` is an estimator's own. `damping` is a pair `(anchor, rate)`, `(rows, m)` and `(m,)`: it adds the
        running cost rate · (u - anchor)² / 2.
        """
        index, states = self._read.index(index), self._read.point(y, self._sample.model.rest)[: np.shape(y)[1]]
        noise = (
            (quadrature[0][..., None], quadrature[1]) if quadrature else default_quadrature(self._sample, index, len(y))
        )
        return Hamiltonian(
            self._sample, index, states, noise, self._read.costate(costate), self._read.weights(multiplier), damping
        )

    # One time

    def term(self, name: str, index: int | Array, y: Array, u: Array) -> Array:
        """The model's `"drift"` or `"diffusion"`, or its `"running"` or `"terminal"` outputs `(rows, 1 + k)`.

        They are read at `times[index]`. The running outputs also take many indices, with a leading axis on y and u.
        """
        model, readings = self._sample.model, self._sample.readings
        if name == "running" and np.ndim(index):
            x = self._read.point(y.reshape(-1, y.shape[2]), u.reshape(-1, u.shape[2])).reshape(-1, *y.shape[:2])
            return model.running.along([readings[at] for at in np.asarray(index)], x).transpose(1, 2, 0)
        value = getattr(model, choice("term", name, TERMS))(
            readings[self._read.index(index, 1)], self._read.point(y, u)
        )
        value = value.T if value.ndim == 2 else value.transpose(2, 0, 1)
        return value if len(value) == len(y) else np.repeat(value, len(y), axis=0)

    def term_gradients(self, index: int, y: Array, u: Array, **weights: Array) -> tuple[Array, Array]:
        """The derivatives in y `(r, rows, n)` and in u `(r, rows, m)` of r weighted sums of the named terms.

        Each term's weights are shaped like it, behind an axis r. One row serves for all.
        """
        x, index, count = self._read.point(y, u), self._read.index(index, 1), max(map(len, weights.values()), default=0)
        weights = {name: self._read.term_weights(name, weight, count, len(y)) for name, weight in weights.items()}
        slopes = self._sample.pull(index, x, weights) if count else np.zeros((0, *x.shape))
        return slopes[:, : np.shape(y)[1]].swapaxes(1, 2), slopes[:, np.shape(y)[1] :].swapaxes(1, 2)

    # The outcome

    def report(
        self,
        control: Any,
        multiplier: ArrayLike,
        *,
        residual: float | Mapping[str, float],
        converged: bool,
        values: ArrayLike | None = None,
        check: float | None = None,
        adjoint: tuple[Sequence[StateFunction], Sequence[StateFunction] | None] | None = None,
        remark: str = "",
    ) -> None:
        """Hand over an iterate, with its `multiplier` `(k,)`. Pass `values` if they are at hand, to save a simulation.

        `residual` is a number, or several by name. `adjoint` is the pair (p, q), each with a function for each step.
        `remark` qualifies the message of convergence. With `check`, such as 1e-3, the answer must pass the verdict to
        that relative error. If it fails, `run` is called again with a better `initial` or with more steps.

        When the solve should end, this raises an exception that the solver must let through.
        """
        rule, model = self._read.control(control), self._sample.model
        totals = self._sample.means(rule) if values is None else np.array(values, dtype=float)
        if np.shape(multiplier) != (model.k,) or totals.shape != (1 + model.k,):
            raise OptionError(f"report needs a multiplier of shape {(model.k,)} and values of shape {(1 + model.k,)}.")
        if self._publish is None:
            raise OptionError("This task takes no reports. Report on the one that run was given.")
        named = residual if isinstance(residual, Mapping) else {"residual": residual}
        if not named or any(np.size(value) != 1 for value in named.values()):
            raise OptionError("report needs a residual: a number, or several by name. Of an array, give the largest.")
        residuals = {str(name): float(np.ravel(value)[0]) for name, value in named.items()}
        prices, check = np.array(multiplier, dtype=float), None if check is None else positive_number("check", check)
        adjoints = None if adjoint is None else self._read.adjoint(adjoint)
        self._publish(Iterate(rule, totals, prices, residuals, bool(converged), adjoints, remark, check))

    def failure(self, control: Any) -> NumericalError:
        """The error to raise where a control's values are not finite. It names the method, the time and the state."""
        return self._sample.failure(self._read.control(control))

    def infeasible(self, values: ArrayLike, sizes: Array | None = None) -> InfeasibleError:
        """The error to raise where these `values` `(1 + k,)` come nearest to the constraints, of typical `sizes`."""
        bounds, controls = self._sample.model.constraints, self._sample.model.controls
        reached = np.asarray(values, dtype=float)[1:]
        if not len(bounds) or reached.shape != (len(bounds),):
            raise OptionError("infeasible needs the values (1 + k,) of a problem with constraints, the cost first.")
        misses = np.abs(bounds.excess(reached))
        shares = misses / (np.abs(reached) + np.abs(bounds.clip(reached)) + 1e-300 if sizes is None else sizes)
        lines = [
            f"{bounds.names[at]!r} must be {bounds.text(at)}, "
            f"and misses that by {misses[at]:.3g}: the nearest value reached is {reached[at]:.6g}"
            for at in np.flatnonzero(shares >= 1e-3 * shares.max()).tolist()
        ]
        boxed = np.isfinite([controls.lower, controls.upper]).any()
        cure = "Loosen the bounds on the constraints" + " or on the controls" * bool(boxed)
        narrow = " The miss is narrow, and may be the time step's error: use more steps." * bool(shares.max() < _NARROW)
        local = " If a control far from here does meet them, pass it as initial."
        return InfeasibleError(f"The constraints cannot be met: {'; '.join(lines)}. {cure}.{narrow or local}")
