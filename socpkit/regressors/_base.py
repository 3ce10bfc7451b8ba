"""The interface of estimators of conditional expectations.

The work has two stages. A `ConditionalExpectation` holds only options. Its `prepare` takes the states of one time step,
does whatever depends on them alone, and returns a `StepEstimator`. A solver then asks that for as many expectations as
it needs, and gets each as a function of the state. Throughout, n counts the states and d the Brownian motions.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.registry import declare
from socpkit._core.types import Array, StateFunction

Integrand: TypeAlias = Callable[[Array, Array], Array]
"""Maps states `(rows, n)` and increments `(rows, d)` to values `(rows, outputs)`."""

# States whose range is below this fraction of their size are equal but for rounding.
_EQUAL_STATES_TOLERANCE = 1e-11


class StepEstimator(abc.ABC):
    """An estimator that has been prepared for the states of one time step.

    `ConditionalExpectation.prepare` returns one, and it serves any number of targets. A subclass defines `nodes`,
    `approximate` and `expect`. It may also override `quadrature` and `expect_and_carry`.

    See Also
    --------
    ConditionalExpectation : The mathematics, and an example of a subclass.
    """

    @property
    @abc.abstractmethod
    def nodes(self) -> Array:
        """The states `(rows, n)` at which `approximate` needs values."""

    @abc.abstractmethod
    def approximate(self, values: Array) -> StateFunction:
        """Fit or interpolate a function of the state, given its values at the nodes.

        Parameters
        ----------
        values : ndarray, shape (len(nodes), outputs)
            One row for each of the `nodes`, in their order.

        Returns
        -------
        callable
            A function from any states `(rows, n)` to values `(rows, outputs)`.
        """

    @abc.abstractmethod
    def expect(self, f: Integrand) -> StateFunction:
        """Estimate the function y ↦ E[f(y, ΔW) | y].

        Parameters
        ----------
        f : callable
            The integrand, from states `(rows, n)` and Brownian increments `(rows, d)` to values `(rows, outputs)`.
            The estimator chooses the rows at which to call it.

        Returns
        -------
        callable
            A function from any states `(rows, n)` to the estimates `(rows, outputs)`.
        """

    @property
    def quadrature(self) -> tuple[Array, Array] | None:
        """The increments `(points, d)` and weights `(points,)` of its own rule for ΔW, or `None` if it has no rule."""
        return None

    def expect_and_carry(self, f: Integrand) -> tuple[StateFunction, StateFunction]:
        """Estimate an expectation, and return also what a backward recursion should carry to the step before.

        By default the estimate itself is carried. An estimator that regresses on paths carries each path's own value
        of `f` instead, as in the method of Longstaff and Schwartz, so that errors of fit do not add up over the steps.

        Parameters
        ----------
        f : callable
            The integrand, as for `expect`.

        Returns
        -------
        estimate : callable
            The same function as ``expect(f)``.
        carried : callable
            What the integrand of the step before should call in place of `estimate`. If it holds each path's own
            value, it must be called with one row for each path, in the order of the paths.
        """
        estimate = self.expect(f)
        return estimate, estimate


class ConditionalExpectation(abc.ABC):
    r"""A method of estimating conditional expectations over one time step. Subclass it and write `prepare`.

    Let :math:`Y \in \mathbb{R}^n` be the state at the start of a step of length :math:`\Delta t`, and let
    :math:`\Delta W \sim N(0, \Delta t\, I_d)` be the step's Brownian increment, which is independent of :math:`Y`.
    Given an integrand :math:`f`, the task is to estimate the function

    .. math:: g(y) = E[\,f(Y, \Delta W) \mid Y = y\,] = E[\,f(y, \Delta W)\,].

    In a solve, :math:`f` typically takes one step of the model from :math:`y`, and evaluates the next step's value
    function or adjoint there. The simulated states show where :math:`g` has to be accurate.

    One step has many integrands, so the work has two stages. `prepare` does what depends on the states alone, and
    returns a `StepEstimator`, whose ``expect(f)`` returns the estimate of :math:`g`. The shapes are:

    ==============  ==================================================
    ``states``      ``(paths, n)``
    ``increments``  ``(paths, d)``
    ``f(y, dw)``    ``(rows, n)``, ``(rows, d)`` → ``(rows, outputs)``
    ``g(y)``        ``(rows, n)`` → ``(rows, outputs)``
    ==============  ==================================================

    An estimator is a configuration, so using it must never change it. Keep what it learns in the `StepEstimator`.

    Attributes
    ----------
    on_paths : bool
        Whether the nodes of its `StepEstimator` are the very states that `prepare` is given. A solver that declares
        `needs_paths` accepts only such estimators. The default is False.

    See Also
    --------
    Regression : A simpler base class, for methods that regress on the simulated paths.
    socpkit.testing.check_regressor : Test an estimator for common mistakes.

    Examples
    --------
    This estimator is for one state and one Brownian motion. At each of some evenly spaced nodes it averages the
    integrand over ΔW = ±√Δt, and it interpolates linearly between the nodes.

    >>> import numpy as np
    >>> from socpkit.regressors import ConditionalExpectation, StepEstimator
    >>> class BinomialStep(StepEstimator):
    ...     def __init__(self, axis, dt):
    ...         self.axis = axis
    ...         self.dt = dt
    ...     @property
    ...     def nodes(self):
    ...         return self.axis[:, None]
    ...     def approximate(self, values):
    ...         return lambda y: np.column_stack([np.interp(y[:, 0], self.axis, column) for column in values.T])
    ...     def expect(self, f):
    ...         up = np.full_like(self.nodes, np.sqrt(self.dt))
    ...         return self.approximate((f(self.nodes, up) + f(self.nodes, -up)) / 2)
    >>> class Binomial(ConditionalExpectation):
    ...     def prepare(self, states, increments, dt, previous=None):
    ...         return BinomialStep(np.linspace(states.min(), states.max(), 201), dt)

    With Δt = 0.04, the exact answer is E[(y + ΔW)²] = y² + 0.04.

    >>> rng = np.random.default_rng(0)
    >>> states = rng.normal(size=(1000, 1))
    >>> increments = 0.2 * rng.normal(size=(1000, 1))
    >>> step = Binomial().prepare(states, increments, dt=0.04)
    >>> g = step.expect(lambda y, dw: (y + dw) ** 2)
    >>> g(np.array([[0.0], [1.0]])).round(2).tolist()
    [[0.04], [1.04]]
    """

    __slots__ = ()

    on_paths: ClassVar[bool] = False

    @property
    def _reads_previous(self) -> bool:
        """Whether `prepare` may read `previous`. If not, a solver need not keep the estimators of its last sweep."""
        return True

    @abc.abstractmethod
    def prepare(
        self, states: Array, increments: Array, dt: float, previous: StepEstimator | None = None
    ) -> StepEstimator:
        """Do the work of one time step that does not depend on the integrand.

        Parameters
        ----------
        states : ndarray, shape (paths, n)
            The simulated states at the start of the step. A state may be the same on all paths, as at a fixed start.
        increments : ndarray, shape (paths, d)
            The Brownian increments of the same paths over the step.
        dt : float
            The length of the step.
        previous : StepEstimator, optional
            What this method returned for similar states, such as those of the last iteration. Use it only as a
            starting point, since the states may have moved far.

        Returns
        -------
        StepEstimator
            The estimator for this step.
        """

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:  # noqa: B027
        """Refuse a problem that is too large for this method, before anything is simulated.

        By default every size is accepted.

        Parameters
        ----------
        state_dim : int
            The number of states, n.
        noise_dim : int
            The number of Brownian motions, d.
        steps : int
            The number of time steps.
        paths : int
            The number of simulated paths.

        Raises
        ------
        OptionError
            If a problem of this size would take too much time or memory.
        """


def check_node_values(values: Array, nodes: Array) -> None:
    """Raise an `OptionError` unless `values` is `(rows, outputs)`, with one row for each node."""
    if np.ndim(values) != 2:
        raise OptionError(f"Values must be (rows, outputs), not {np.shape(values)}. For one output, add [:, None].")
    if len(values) != len(nodes):
        raise OptionError(
            f"This estimator needs values (rows, outputs) at its {len(nodes)} nodes, but got shape {np.shape(values)}. "
            f"Work them out at estimator.nodes; or, to have the paths as nodes, set needs_paths = True on the solver."
        )


def varies(states: Array) -> Array:
    """Return a mask `(n,)` of the coordinates of `states` `(paths, n)` that differ by more than rounding."""
    return exceeds_rounding(states.min(axis=0), states.max(axis=0))


def exceeds_rounding(low: Array, high: Array) -> Array:
    """Return whether the range from `low` to `high` is wider than rounding, entry by entry."""
    magnitude = np.maximum(-low, high)
    return high - low > _EQUAL_STATES_TOLERANCE * magnitude


declare("regressors", ConditionalExpectation)
