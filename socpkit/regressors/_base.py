"""The interface of estimators of conditional expectations."""

import abc
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.registry import declare
from socpkit._core.types import Array, StateFunction

Integrand: TypeAlias = Callable[[Array, Array], Array]
"""Maps states `(rows, n)` and increments `(rows, d)` to values `(rows, outputs)`."""


class StepEstimator(abc.ABC):
    """An estimator made ready for the states of one time step. It serves any number of targets."""

    @property
    @abc.abstractmethod
    def nodes(self) -> Array:
        """The states `(rows, n)` at which `approximate` wants values."""

    @abc.abstractmethod
    def approximate(self, values: Array) -> StateFunction:
        """A function of the state, from its values `(rows, outputs)` at the nodes."""

    @abc.abstractmethod
    def expect(self, f: Integrand) -> StateFunction:
        """The function y ↦ E[ f(y, ΔW) | y ]."""

    @property
    def quadrature(self) -> tuple[Array, Array] | None:
        """The increments `(points, d)` and weights `(points,)` of its rule for ΔW, if it has one of its own."""
        return None

    def expect_and_carry(self, f: Integrand) -> tuple[StateFunction, StateFunction]:
        """`expect(f)`, and what the integrand of the step before should call in its place.

        An estimator on paths carries each path's own value back, so that its errors do not pile up over the steps.
        """
        estimate = self.expect(f)
        return estimate, estimate


class ConditionalExpectation(abc.ABC):
    """Estimates y ↦ E[ f(y, ΔW) | y_n = y ] for one time step. It is a configuration: using it never changes it."""

    __slots__ = ()

    on_paths: ClassVar[bool] = False  # whether its nodes are the very states that `prepare` is given

    @abc.abstractmethod
    def prepare(
        self, states: Array, increments: Array, dt: float, previous: StepEstimator | None = None
    ) -> StepEstimator:
        """Do the work that depends only on the step's `states` `(paths, n)` and `increments` `(paths, d)`.

        `previous` is what this estimator returned for similar states, if anything, to start from.
        """

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:  # noqa: B027
        """Raise an `OptionError`, before any computing, if a problem of this size is out of reach."""


def at_nodes(values: Array, nodes: Array) -> Array:
    """The values, if they have a row for each node."""
    if np.ndim(values) != 2:
        raise OptionError(f"Values must be (rows, outputs), not {np.shape(values)}. For one output, add [:, None].")
    if len(values) != len(nodes):
        raise OptionError(
            f"This estimator needs values (rows, outputs) at its {len(nodes)} nodes, but got shape {np.shape(values)}. "
            f"Work them out at estimator.nodes; or, to have the paths as nodes, set needs_paths = True on the solver."
        )
    return values


def varies(states: Array) -> Array:
    """Which coordinates of `(paths, n)` differ between paths by more than rounding."""
    return apart(states.min(axis=0), states.max(axis=0))


def apart(low: Array, high: Array) -> Array:
    return high - low > 1e-11 * np.maximum(-low, high)


declare("regressors", ConditionalExpectation)
