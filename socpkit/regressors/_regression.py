"""Estimators that regress on the simulated paths."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.regressors._base import ConditionalExpectation, Integrand, StepEstimator, at_nodes
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Fitted, Mixed, Trended

Design: TypeAlias = Callable[[Array], Fitted]
"""Holds the work that depends only on the states, and turns targets `(paths, outputs)` into a fitted function."""

_MARGIN = 0.1  # how far beyond the sample a fit is trusted, as a share of the sample's range


class Regression(ConditionalExpectation):
    """The easy way to write an estimator: define `fit`.

    Solvers take the best affine function out of the targets before `fit` sees them, and add it back afterwards. It
    gives every estimator a slope, and carries it beyond the sample. Set `detrend = False` to be given the raw targets.
    """

    __slots__ = ()

    on_paths: ClassVar[bool] = True
    detrend: ClassVar[bool] = True

    @abc.abstractmethod
    def fit(self, states: Array, targets: Array) -> StateFunction:
        """From `(paths, n)` and `(paths, outputs)`, a function from states `(rows, n)` to `(rows, outputs)`."""

    def prepare(
        self, states: Array, increments: Array, dt: float, previous: StepEstimator | None = None
    ) -> StepEstimator:
        earlier = previous.design if isinstance(previous, _OnPaths) else None
        design = None if (cloud := Cloud(states)).is_point else self._design(cloud, earlier)
        return _OnPaths(cloud, increments, design, self.detrend)

    def _design(self, cloud: Cloud, previous: Any) -> Design:
        return functools.partial(self._fit_checked, cloud.states)

    def _fit_checked(self, states: Array, targets: Array) -> Fitted:
        function = self.fit(states.copy(), targets.copy())
        if not callable(function):
            raise OptionError(f"{type(self).__name__}.fit returned {function!r}, but must return a function of states.")
        return Mixed(_Checked(function, targets.shape[1], type(self).__name__), np.eye(targets.shape[1]))


class BuiltInRegression(Regression):
    """A regression whose `_design` does the real work, once for all the targets of a step."""

    __slots__ = ()

    def fit(self, states: Array, targets: Array) -> StateFunction:
        states, targets = np.asarray(states, dtype=float), np.asarray(targets, dtype=float)
        if states.ndim != 2 or targets.ndim != 2 or len(states) != len(targets) or not len(states):
            raise OptionError(f"fit needs (paths, n) and (paths, outputs), not {states.shape} and {targets.shape}.")
        cloud = Cloud(states := states.copy())
        if cloud.is_point:
            return cloud.trend(targets)[0]
        design: Any = self._design(cloud, None)
        function = design(targets)

        def predict(queries: Array) -> Array:
            # A fit is most often read on its own sample, whose cells are known already.
            known = hasattr(design, "on_sample") and np.array_equal(queries, states)
            return design.on_sample(function) if known else function(np.asarray(queries, dtype=float))

        return predict

    @abc.abstractmethod
    def _design(self, cloud: Cloud, previous: Any) -> Design: ...


@saved("checked")
@attrs.frozen(eq=False)
class _Checked:
    """A function from a foreign `fit`, held to its contract."""

    function: StateFunction
    outputs: int
    owner: str

    def __call__(self, states: Array) -> Array:
        finite = np.isfinite(states).all(axis=1)
        values = np.full((len(states), self.outputs), np.nan)
        if not finite.any():
            return values
        given = np.asarray(self.function(states[finite]), dtype=float)
        wanted = (int(finite.sum()), self.outputs)
        if given.shape != wanted and (given.shape, self.outputs) != (wanted[:1], 1):
            raise OptionError(
                f"The function from {self.owner}.fit returned shape {given.shape}, but must return {wanted}."
            )
        if not np.isfinite(given).all():
            raise NumericalError(
                f"The function from {self.owner}.fit returned non-finite values. "
                f"It must cope with empty cells, and with states outside its sample."
            )
        values[finite] = given.reshape(wanted)
        return values


@attrs.frozen(eq=False, slots=False)
class _OnPaths(StepEstimator):
    cloud: Cloud
    increments: Array
    design: Design | None  # None where all paths coincide
    detrend: bool

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release held the states themselves, and a plug-in's saved policy may hold one of its estimators."""
        vars(self).update(state if "cloud" in state else state | {"cloud": Cloud(state["states"])})

    @property
    def nodes(self) -> Array:
        return self.cloud.states

    @functools.cached_property
    def _box(self) -> tuple[Array, Array]:
        low, high = self.cloud.ends
        margin = _MARGIN * (high - low)
        return low - margin, high + margin

    def approximate(self, values: Array) -> StateFunction:
        values = at_nodes(values, self.nodes)
        if self.design is not None and not self.detrend:
            return self.design(values)
        trend, rest = self.cloud.trend(values)
        return trend if self.design is None else Trended(trend, self.design(rest.T), *self._box)

    def expect(self, f: Integrand) -> StateFunction:
        return self.expect_and_carry(f)[0]

    def expect_and_carry(self, f: Integrand) -> tuple[StateFunction, StateFunction]:
        values = f(self.nodes, self.increments)
        return self.approximate(values), lambda _: values
