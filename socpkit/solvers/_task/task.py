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
from socpkit._engines.base.path_rows import PathRows as PathRows
from socpkit._engines.base.paths import Paths
from socpkit._engines.base.sample import FEW_PATHS as FEW_PATHS
from socpkit._engines.base.sample import Sample
from socpkit.regressors import ConditionalExpectation, combine
from socpkit.solvers._task.clouds import Clouds
from socpkit.solvers._task.constraints import Constraints
from socpkit.solvers._task.hamiltonian import Hamiltonian, default_quadrature
from socpkit.solvers._task.reader import TERMS, Reader
from socpkit.solvers._task.refusal import infeasible


class Iterate(NamedTuple):
    control: Control
    values: Array
    multiplier: Array
    residuals: Mapping[str, float]
    converged: bool
    adjoint: Adjoint | None = None
    remark: str = ""  # qualifies the message of convergence
    check: float | None = None  # the relative error that the verdict allows; None lets the solver's word stand
    path_values: Array = np.zeros(0)  # (rows,)
    path_multiplier: Array = np.zeros(0)

    @property
    def all_values(self) -> Array:
        return np.concatenate([self.values, self.path_values])

    @property
    def all_multipliers(self) -> Array:
        """All the multipliers, `(k + rows,)`."""
        return np.concatenate([self.multiplier, self.path_multiplier])

    def holding(self, values: Array, prices: Array) -> "Iterate":
        k = len(self.multiplier)
        return self._replace(
            values=values[: 1 + k], multiplier=prices[:k], path_values=values[1 + k :], path_multiplier=prices[k:]
        )


@attrs.frozen(eq=False)
class Task:
    """A problem as a solver sees it: checked, on fixed noise, and with neither its name nor its known answer.

    It runs forward and backward over whole paths, over one step, and through the model's terms at one time.
    A `control` is a schedule `(steps, m)`; or, for feedback, a list with one function for each step, from states
    `(rows, n)` to `(rows, m)`. Every control is clipped to its bounds before the model sees it.
    """

    _sample: Sample
    _guess: Rule = lambda t, y: np.zeros((1, 1))
    _multiplier: Array | float = 0.0  # (k + rows,)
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
    def can_draw(self) -> bool:
        """Whether `fresh` paths are to be had, as they are unless the user gave the increments."""
        return self._sample.noise.kind != "given"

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
        return self._prices[: self._sample.model.k]

    @property
    def _prices(self) -> Array:
        return np.zeros(self._sample.model.k + len(self._sample.path)) + self._multiplier

    @property
    def path(self) -> PathRows:
        """The rows of the path constraints, with their first multipliers. Empty, unless it `takes_path_constraints`."""
        rows = self._sample.path
        return rows if rows.penalty is not None else attrs.evolve(rows, multiplier=self._prices[self._sample.model.k :])

    @property
    def constraints(self) -> Constraints:
        """All the constraints as one vector: the k on totals, then the rows of the path constraints."""
        k = self._sample.model.k
        rows = self._sample.path
        lower, upper = self._sample.bounds
        shares = np.concatenate([np.ones(k), rows.shares])
        row_columns = np.resize(np.arange(rows.columns), len(rows))
        columns = np.concatenate([np.arange(k), k + row_columns])
        return Constraints(k, lower, upper, self._prices, shares, columns)

    @property
    def tail(self) -> float:
        """The least share of the paths on which a measure rests: 1, unless the solver `takes_measures`."""
        return self._sample.model.tail

    @property
    def measured(self) -> bool:
        """Whether any value is another measure than the mean."""
        return bool(self._sample.model.measures)

    def charged(self, multiplier: ArrayLike, penalty: ArrayLike) -> "Task":
        """The same task, whose cost holds the augmented Lagrangian of the path constraints. It takes no reports.

        `multiplier` and the positive `penalty` are `(rows,)`. The charge adds no backward pass to `gradients`.
        """
        multiplier, penalty = np.array(multiplier, dtype=float), np.array(penalty, dtype=float)
        if not (multiplier.shape == penalty.shape == (rows := len(self._sample.path),) and (penalty > 0).all()):
            raise OptionError(f"charged needs a multiplier and a positive penalty for each of the {rows} rows.")
        return attrs.evolve(self, sample=self._sample.charged(multiplier, penalty), publish=None)

    def thinned(self, paths: int) -> "Task":
        """The same task on at most so many paths, for rough work. It takes no reports."""
        return attrs.evolve(self, sample=self._sample.thinned(whole_number("paths", paths)), publish=None)

    def fresh(self, paths: int, key: int) -> "Task":
        """The same task on so many new paths, which the seed and a whole number, `key`, fix.

        Each key gives independent paths. It takes no reports.
        """
        if not self.can_draw:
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
        """Each path's cost and constraints, `(paths, 1 + k)`. Unlike `simulate`, it holds one block at a time.

        For a measure they are each path's share in it: their mean is the measure, and their scatter gives its error.
        """
        return np.require(self._sample.totals(self._read.control(control)).T, requirements="W")

    def outputs(self, control: Any, *, exact: bool = False) -> Array:
        """`totals` and then the rows, `(paths, 1 + k + rows)`, with no charge. If `exact`, no measure is smoothed."""
        return np.require(self._sample.read(self._read.control(control)).shares(exact).T, requirements="W")

    def all_values(self, control: Any) -> Array:
        """`values` and then those of the rows, `(1 + k + rows,)`, with no charge."""
        return self._sample.read(self._read.control(control)).values.copy()

    def standard_error(self, values: Array) -> Array:
        """That of the mean of `values` `(paths, ...)`, which has a row for each path. It errs on the high side."""
        if len(values) != self.path_count:
            raise OptionError(f"standard_error needs a row for each of the {self.path_count} paths, not {len(values)}.")
        return self._sample.noise.standard_error(np.transpose(values)).T

    def backward(self, tape: Callable[[Array], Tape], multiplier: ArrayLike) -> tuple[Array, list[Array]]:
        """Take the Lagrangian back through a policy that has a backward pass of its own.

        `tape(increments)` makes a `Tape` for a block of paths, from their noise `(steps, rows, d)`. Several may be in
        use at once, on threads or workers. This gives the exact `outputs`, and the tapes' `sums` over the number of
        paths. `multiplier` is `(k + rows,)`.
        """
        if not self.feedback:
            raise OptionError("The problem is open loop, so it takes no tape. Use task.gradients.")
        reading, means = self._sample.taped(tape, self._read.weights(multiplier, len(self._sample.path)))
        return reading.shares(exact=True).T, means

    def gradient(self, control: Any, weights: ArrayLike) -> Array:
        """That of `all_values` times `weights` `(1 + k + rows,)`, for a schedule: `(steps, m)`, in one pass back."""
        count, weights = 1 + self._sample.model.k, np.asarray(weights, dtype=float)
        if weights.shape != (wanted := (count + len(self._sample.path),)):
            raise OptionError(f"weights must have shape (1 + k + rows,) = {wanted}, not {weights.shape}.")
        found = self._sample.pulled(self._read.schedule(control), weights[None, :count], weights[count:])
        return found.gradients[0, ..., 0] / self.path_count

    def gradients(self, control: Any) -> tuple[Array, Array]:
        """`values`, and their derivatives: for a schedule, `(1 + k, steps, m)` in its entries.

        For a policy they are `(1 + k, steps, paths, m)`: those of each path's totals in its control at that step,
        while the later controls follow the policy.
        """
        values, gradients = self._sample.gradients(self._read.control(control))
        return values, gradients if gradients.ndim == 3 else gradients.swapaxes(2, 3)

    def simulate(self, control: Any, first: int | None = None) -> Paths:
        """The `Paths` under a control: all, or only the `first` few."""
        rule = self._read.control(control)
        paths = self._sample.gauged(self._sample.paths(rule, first and whole_number("first", first)), rule)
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

        Or its `"path_constraint"` `(rows, j)`. They are read at `times[index]`. That and the running outputs also take
        many indices, with a leading axis on y and u.
        """
        model, readings = self._sample.model, self._sample.readings
        term = getattr(model, choice("term", name, TERMS + ("path_constraint",) * bool(len(model.path))))
        if name in ("running", "path_constraint") and np.ndim(index):
            x = self._read.point(y.reshape(-1, y.shape[2]), u.reshape(-1, u.shape[2])).reshape(-1, *y.shape[:2])
            return term.along([readings[at] for at in np.asarray(index)], x).transpose(1, 2, 0)
        value = term(readings[self._read.index(index, 1)], self._read.point(y, u))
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

    def path_gradients(self, side: int, y: Array, u: Array) -> tuple[Array, Array]:
        """The path constraint's derivatives in y `(j, rows, n)` and in u `(j, rows, m)`, at one of `path.sides`."""
        model = self._sample.model
        if not (len(model.path) and isinstance(side, int | np.integer) and 0 <= side < 2 * len(self.lengths)):
            raise OptionError(f"path_gradients needs one of task.path.sides, not {side!r}.")
        slopes = self._sample.at_side_back(
            "path_constraint", side, self._read.point(y, u), np.eye(len(model.path))[..., None]
        )
        return slopes[:, : model.n].swapaxes(1, 2), slopes[:, model.n :].swapaxes(1, 2)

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

        With path constraints they are `(k + rows,)` and `(1 + k + rows,)`.
        `residual` is a number, or several by name. `adjoint` is the pair (p, q), each with a function for each step.
        `remark` qualifies the message of convergence. With `check`, such as 1e-3, the answer must pass the verdict to
        that relative error. If it fails, `run` is called again with a better `initial` or with more steps.

        When the solve should end, this raises an exception that the solver must let through.
        """
        rule, sample, (k, count) = self._read.control(control), self._sample, (self._sample.model.k, len(self._prices))
        if values is None:
            values = sample.means(rule) if sample.streams else sample.read(rule).values
        totals = np.array(values, dtype=float)
        if np.shape(multiplier) != (count,) or totals.shape != (1 + count,):
            raise OptionError(f"report needs a multiplier of shape {(count,)} and values of shape {(1 + count,)}.")
        if self._publish is None:
            raise OptionError("This task takes no reports. Report on the one that run was given.")
        named = residual if isinstance(residual, Mapping) else {"residual": residual}
        if not named or any(np.size(value) != 1 for value in named.values()):
            raise OptionError("report needs a residual: a number, or several by name. Of an array, give the largest.")
        residuals = {str(name): float(np.ravel(value)[0]) for name, value in named.items()}
        prices, check = np.array(multiplier, dtype=float), None if check is None else positive_number("check", check)
        adjoints = None if adjoint is None else self._read.adjoint(adjoint)
        self._publish(
            Iterate(rule, totals, prices[:k], residuals, bool(converged), adjoints, remark, check).holding(
                totals, prices
            )
        )

    def failure(self, control: Any) -> NumericalError:
        """The error to raise where a control's values are not finite. It names the method, the time and the state."""
        return self._sample.failure(self._read.control(control))

    def infeasible(self, values: ArrayLike, sizes: Array | None = None) -> InfeasibleError:
        """The error to raise where these `values` `(1 + k,)` come nearest to the constraints, of typical `sizes`.

        With path constraints, they may be `(1 + k + rows,)` and `(k + rows,)`.
        """
        reached = np.asarray(values, dtype=float)[1:]
        if not reached.size or reached.shape not in ((self._sample.model.k,), self._prices.shape):
            raise OptionError("infeasible needs the values (1 + k,) of a problem with constraints, the cost first.")
        return infeasible(self._sample, reached, sizes)
