"""Estimators that regress on the simulated paths, which is least-squares Monte Carlo.

The integrand is evaluated once on each path, at that path's own state and increment. Regressing those values on the
states then averages the noise away, and leaves the conditional expectation.

A *design* is the part of a regression that depends on the states alone, such as the cell of each path or a factorised
design matrix. It is a callable that turns targets into a fitted function, so that all the targets of a step share that
work. The built-in estimators each have a design class. The design of a user's `Regression` just calls its `fit`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np

from socpkit._core.errors import NumericalError, OptionError
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved
from socpkit.regressors._base import ConditionalExpectation, Integrand, StepEstimator, check_node_values
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Fitted, Mixed, Trended

Design: TypeAlias = Callable[[Array], Fitted]
"""Turns targets `(paths, outputs)` into a fitted function."""

# A fit is trusted this far beyond the sample, as a fraction of the sample's range.
_EXTRAPOLATION_MARGIN = 0.1


class Regression(ConditionalExpectation):
    r"""An estimator that regresses on the simulated paths. Subclass it and write `fit`.

    This is the easy way to write an estimator. Path :math:`i` has the state :math:`y_i` and the Brownian increment
    :math:`\Delta W_i`, and gives the target :math:`v_i = f(y_i, \Delta W_i)`. The estimate of
    :math:`E[f(y, \Delta W)]` is

    .. math:: \hat g(y) = a + B y + h(\operatorname{clip}(y)),

    where :math:`a + B y` is the least-squares affine fit of the targets, and :math:`h` is what `fit` returns for the
    residuals :math:`v_i - a - B y_i`. The clip keeps each state within 10% of the sample's range beyond its ends. So
    every estimator has a slope, and goes on along it outside the sample.

    Where all the paths are at the same state, the estimate is the mean of the targets, and `fit` is not called.

    Attributes
    ----------
    detrend : bool
        Whether to take out the affine fit. Set it to False in a subclass, and `fit` gets the raw targets, and its
        function gets every finite query unclipped. The default is True.
    on_paths : bool
        True, since the nodes are the simulated states.

    See Also
    --------
    socpkit.testing.check_regressor : Test an estimator for common mistakes.

    Notes
    -----
    A scikit-learn regressor or pipeline needs no subclass: pass it to `socpkit.solve` as `regressor`. It is cloned for
    each fit, with unset seeds set to 0. A policy that holds its fits, or those of your subclass, needs pickle to be
    saved.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.regressors import Regression
    >>> class Quadratic(Regression):
    ...     def fit(self, states, targets):
    ...         def features(y):
    ...             return np.column_stack([np.ones(len(y)), y, y**2])
    ...         weights = np.linalg.lstsq(features(states), targets)[0]
    ...         return lambda y: features(y) @ weights

    With Δt = 0.04, the exact answer is E[(y + ΔW)²] = y² + 0.04.

    >>> rng = np.random.default_rng(0)
    >>> states = rng.normal(size=(50_000, 1))
    >>> increments = 0.2 * rng.normal(size=(50_000, 1))
    >>> g = Quadratic().prepare(states, increments, dt=0.04).expect(lambda y, dw: (y + dw) ** 2)
    >>> g(np.array([[0.0], [1.0]])).round(2).tolist()
    [[0.04], [1.04]]
    """

    __slots__ = ()

    on_paths: ClassVar[bool] = True
    detrend: ClassVar[bool] = True
    _design_reads_previous: ClassVar[bool] = True

    @property
    def _reads_previous(self) -> bool:
        return self._design_reads_previous or type(self).prepare is not Regression.prepare

    @abc.abstractmethod
    def fit(self, states: Array, targets: Array) -> StateFunction:
        """Regress the targets on the states, and return the fitted function.

        Called directly, it is the plain regression: only `prepare` takes out the affine trend.

        Parameters
        ----------
        states : ndarray, shape (paths, n)
            The sample. Some of the states may be the same on all paths.
        targets : ndarray, shape (paths, outputs)
            The values to fit.

        Returns
        -------
        callable
            A function from states `(rows, n)` to `(rows, outputs)`. It must be finite everywhere, including in empty
            cells and outside the sample.
        """

    def prepare(
        self, states: Array, increments: Array, dt: float, previous: StepEstimator | None = None
    ) -> StepEstimator:
        """Return the estimator for one step, whose nodes are `states`. A subclass need not override this."""
        cloud = Cloud(states)
        previous_design = previous.design if isinstance(previous, _OnPaths) else None
        design = None if cloud.is_point else self._design(cloud, previous_design)
        return _OnPaths(cloud, increments, design, self.detrend)

    def _design(self, cloud: Cloud, previous: Any) -> Design:
        """Return the design for these states. `previous` is the design for similar states, or `None`."""
        return functools.partial(self._fit_checked, cloud.states)

    def _fit_checked(self, states: Array, targets: Array) -> Fitted:
        """Call a user's `fit` on copies, which it may overwrite, and wrap its function in checks."""
        name = type(self).__name__
        function = self.fit(states.copy(), targets.copy())
        if not callable(function):
            raise OptionError(f"{name}.fit returned {function!r}, but must return a function of states.")
        outputs = targets.shape[1]
        return Mixed(_Checked(function, outputs, name), np.eye(outputs))


class BuiltInRegression(Regression):
    """A regression that defines `_design`, and gets its `fit` from that.

    A design may have a method `on_sample(function)`, which returns a fit's values `(paths, outputs)` on the design's
    own states without locating them again.
    """

    __slots__ = ()

    def fit(self, states: Array, targets: Array) -> StateFunction:
        """Regress `targets` `(paths, outputs)` on `states` `(paths, n)`, with no trend taken out first.

        Return a function from states `(rows, n)` to `(rows, outputs)`.
        """
        states = np.asarray(states, dtype=float)
        targets = np.asarray(targets, dtype=float)
        if states.ndim != 2 or targets.ndim != 2 or len(states) != len(targets) or not len(states):
            raise OptionError(f"fit needs (paths, n) and (paths, outputs), not {states.shape} and {targets.shape}.")
        cloud = Cloud(states.copy())
        if cloud.is_point:
            mean, _ = cloud.fit_trend(targets)
            return mean
        sample = cloud.states
        design: Any = self._design(cloud, None)
        function = design(targets)

        def predict(queries: Array) -> Array:
            if hasattr(design, "on_sample") and np.array_equal(queries, sample):
                return design.on_sample(function)
            return function(np.asarray(queries, dtype=float))

        return predict

    @abc.abstractmethod
    def _design(self, cloud: Cloud, previous: Any) -> Design: ...


@saved("checked")
@attrs.frozen(eq=False)
class _Checked:
    """A function from a user's `fit`, whose results are checked in every call.

    A state that is not finite gets NaN, and the function never sees it.
    """

    function: StateFunction
    outputs: int
    owner: str  # the name of the estimator's class, for messages

    def __call__(self, states: Array) -> Array:
        is_finite = np.isfinite(states).all(axis=1)
        values = np.full((len(states), self.outputs), np.nan)
        rows = np.count_nonzero(is_finite)
        if rows == 0:
            return values

        returned = np.asarray(self.function(states[is_finite]), dtype=float)
        expected_shape = (int(rows), self.outputs)
        is_one_flat_output = self.outputs == 1 and returned.shape == (rows,)
        if returned.shape != expected_shape and not is_one_flat_output:
            raise OptionError(
                f"The function from {self.owner}.fit returned shape {returned.shape}, but must return {expected_shape}."
            )
        if not np.isfinite(returned).all():
            raise NumericalError(
                f"The function from {self.owner}.fit returned non-finite values. "
                f"It must cope with empty cells, and with states outside its sample."
            )
        values[is_finite] = returned.reshape(expected_shape)
        return values


@attrs.frozen(eq=False, slots=False)
class _OnPaths(StepEstimator):
    """A regression that has been prepared for one step. Its nodes are the states of the paths."""

    cloud: Cloud
    increments: Array  # (paths, d)
    design: Design | None  # None if all the paths are at the same state
    detrend: bool

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore it from a pickle. One from release 0.1.0 holds the bare states in place of a cloud."""
        vars(self).update(state)
        if "cloud" not in state:
            vars(self)["cloud"] = Cloud(state["states"])

    @property
    def nodes(self) -> Array:
        return self.cloud.states

    @functools.cached_property
    def _trusted_box(self) -> tuple[Array, Array]:
        """The lower and upper corners `(n,)` of the box to which queries of the nonlinear fit are clipped."""
        low, high = self.cloud.ends
        margin = _EXTRAPOLATION_MARGIN * (high - low)
        return low - margin, high + margin

    def approximate(self, values: Array) -> StateFunction:
        """Fit the affine trend of the values, and let the design fit what is left."""
        check_node_values(values, self.nodes)
        if self.design is not None and not self.detrend:
            return self.design(values)
        trend, residuals = self.cloud.fit_trend(values)
        if self.design is None:
            return trend
        return Trended(trend, self.design(residuals.T), *self._trusted_box)

    def expect(self, f: Integrand) -> StateFunction:
        return self.approximate(f(self.nodes, self.increments))

    def expect_and_carry(self, f: Integrand) -> tuple[StateFunction, StateFunction]:
        path_values = f(self.nodes, self.increments)
        return self.approximate(path_values), lambda _: path_values
