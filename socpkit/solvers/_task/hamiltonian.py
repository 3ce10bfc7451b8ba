"""The Hamiltonian of one time step, which solvers that work backwards in time minimise at each state.

    H(y, u) = E[ the step's share of the Lagrangian + V(next state) ]

V is the value of all that follows. A solver gives only its gradient, the *costate*, so only the gradients of H are
known. The mean over the Brownian increments is taken by a quadrature rule. `Task.hamiltonian` makes these objects, and
`pointwise.minimise` does the minimising. There are n states, m controls and d Brownian motions.
"""

import functools
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, StateFunction
from socpkit._engines.discrete.expectation import stage_quadrature
from socpkit._engines.noise.block import Quadrature
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.solvers._task.pointwise import minimise

# The most Brownian motions that each get a pair of points of their own, since the work grows with their number.
_MOST_AXES_IF_STATE_SETS_NOISE = 12
_MOST_AXES_IF_NOISE_IS_CONSTANT = 2

_TRIAL_MOVE = 0.3  # of its typical size, by which a control is moved where the rule for a stage is chosen
COUPLED_CONTROLS = (
    "Several controls move one limited state, so the allowed controls do not form a box, over which a Hamiltonian "
    'could be minimised. Use solver="policy_search", or let one control be the net flow.'
)


class CoupledControls(OptionError):
    """A Hamiltonian cannot be minimised under these hard limits, so the problem needs policy search."""


def default_quadrature(sample: SampledProblem, index: int, rows: int) -> Quadrature:
    """Return a rule of at most 2 d points for the increments of one step, from that many states.

    Two points on each axis give the increments their exact covariance. If the control cannot change the noise, one
    mirrored pair of random signs at each state does as well, because its error is small and a fit averages it away.
    """
    d = sample.model.d
    dt = sample.sde.time_steps[index].dt
    if not sample.diffuses:
        return Quadrature(np.zeros((1, d, 1)), np.ones(1))

    control_sets_noise = sample.diffusion_pattern[:, sample.model.n :].any()
    most_axes = _MOST_AXES_IF_STATE_SETS_NOISE if sample.diffusion_pattern.any() else _MOST_AXES_IF_NOISE_IS_CONSTANT
    if control_sets_noise or d <= most_axes:
        half = np.sqrt(d * dt) * np.eye(d)[..., None]
    else:
        rng = generator(sample.discretisation.seed, Stream.EXPLORE, 1, index)
        half = np.sqrt(dt) * (2.0 * rng.integers(2, size=(1, d, rows)) - 1)
    return Quadrature(np.concatenate([half, -half]), np.full(2 * len(half), 0.5 / len(half)))


def quadrature_of_stage(
    sample: SampledProblem, index: int, states: Array, anchor: Array, costate: StateFunction | None, weights: Array
) -> Quadrature:
    """Return a rule for the shock of one stage, which serves at `states` `(n, rows)` and near the `anchor` controls."""
    seed = sample.discretisation.seed
    rows = states.shape[1]
    # A control of exactly zero may shut the noise out.
    moves = _TRIAL_MOVE * sample.control_scale * generator(seed, Stream.PROBE).uniform(-1, 1, (rows, sample.model.m))
    x = sample.model.point(states.T, anchor + moves)
    if sample.projection is not None:
        x[len(states) :] = sample.projection(index, states, x[len(states) :])

    def gradients_under(shocks: Array, tested: Array) -> Array:
        rule = Quadrature(shocks[None], np.ones(1), are_shocks=True)
        return sample.transition.expected_gradient(index, x[:, tested], rule, costate, weights)

    return stage_quadrature(sample.stages.shock(index), rows, seed, index, gradients_under)


def allowed_intervals(sample: SampledProblem, index: int, states: Array) -> tuple[Array, Array]:
    """Return the bounds `(m, rows or 1)` of one step's controls at the states `(n, rows)`, under any hard limits."""
    projection = sample.projection
    if projection is None:
        return sample.model.controls.lower[:, None], sample.model.controls.upper[:, None]
    if projection.feasible.couples_controls:
        raise CoupledControls(COUPLED_CONTROLS)
    return projection.intervals(index, states)


@attrs.frozen(eq=False)
class Minimum:
    """The best controls at each state, and the Hamiltonian's derivatives there, from `Hamiltonian.minimise`.

    Attributes
    ----------
    controls : ndarray, shape (rows, m)
        The best controls within their bounds.
    costate : ndarray, shape (rows, n)
        The derivative in the state, which is the costate at the step's start. It is not finite where the model is
        undefined.
    slope : ndarray, shape (rows, m)
        The derivative in the control, which vanishes away from the bounds.
    hessian : ndarray, shape (rows or 1, m, m)
        A rough estimate of the second derivative in the control.
    """

    controls: Array
    costate: Array
    slope: Array
    hessian: Array


@attrs.frozen(eq=False)
class Hamiltonian:
    """One step's share of the Lagrangian plus the expected value of the next state, as a function of the controls.

    Get it from `Task.hamiltonian`, which fixes the states. Only its derivatives are known, since only the derivative
    of the next state's value is.
    """

    _sample: SampledProblem
    _index: int
    _states: Array  # (n, rows)
    _noise: tuple[Any, ...]  # the fields of a `Quadrature`
    _costate: StateFunction | None
    _weights: Array  # (1 + k,): of the Lagrangian
    _damping: tuple[Array, Array] | None  # the anchor (rows, m) and the rate (m,) of a proximal term

    def slopes(self, u: Array, rows: Array | slice | None = None) -> tuple[Array, Array]:
        """Return the derivatives in the states and in the controls.

        Parameters
        ----------
        u : ndarray, shape (rows, m)
            The controls, of which one row may serve all the states.
        rows : ndarray or slice, optional
            The states at which to take them. The default is all.

        Returns
        -------
        in_states : ndarray, shape (rows, n)
        in_controls : ndarray, shape (rows, m)
        """
        n = len(self._states)
        rows = slice(None) if rows is None else rows
        gradients = self._gradients(self._checked_controls(u, rows), rows)
        return gradients[:n].T, gradients[n:].T

    def minimise(self, start: Array | Minimum) -> Minimum:
        """Find the best controls within their bounds, at each state.

        Parameters
        ----------
        start : ndarray of shape (rows, m), or Minimum
            The first guess. The `Minimum` of a similar Hamiltonian also lends its Hessian, which saves work.

        Returns
        -------
        Minimum
        """
        n = len(self._states)
        first_controls = self._checked_controls(start.controls if isinstance(start, Minimum) else start, slice(None))
        first_hessian = start.hessian.T if isinstance(start, Minimum) else None
        anchor = None if self._damping is None else self._damping[0].T
        controls, gradients, hessian = minimise(
            self._gradients, self._bounds, self._sample.control_scale, first_controls, anchor, first_hessian
        )
        gradients[:n] += self._through_bounds(controls, gradients[n:])
        return Minimum(controls.T, gradients[:n].T, gradients[n:].T, hessian.T)

    @functools.cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return allowed_intervals(self._sample, self._index, self._states)

    def _through_bounds(self, controls: Array, slopes: Array) -> Array | float:
        """Return what the states `(n, rows)` do by moving the hard limits against which the best controls press."""
        projection = self._sample.projection
        if projection is None:
            return 0.0
        lower, upper = self._bounds
        wanted = np.where((controls <= lower) & (slopes > 0), -np.inf, controls)
        wanted = np.where((controls >= upper) & (slopes < 0), np.inf, wanted)
        adjoint = np.vstack([np.zeros(self._states.shape), slopes])[None]
        projection.pull_back(self._index, self._states, wanted, controls, adjoint)
        return adjoint[0, : len(self._states)]

    def _checked_controls(self, u: Array, rows: Array | slice) -> Array:
        """Return the controls as `(m, rows)`, clipped to their bounds."""
        m = self._sample.model.m
        shape = (self._states[0, rows].size, m)
        if np.shape(u) not in (shape, (m,), (1, m)):
            raise OptionError(f"The controls must be (rows, m) = {shape}, a row for each state, not {np.shape(u)}.")
        lower, upper = (bound if bound.shape[1] == 1 else bound[:, rows] for bound in self._bounds)
        return np.broadcast_to(np.asarray(u).clip(lower.T, upper.T), shape).T

    def _gradients(self, controls: Array, rows: Array | slice) -> Array:
        """Return the gradients `(n + m, rows)` at some of the states, under controls `(m, rows)`."""
        noise = Quadrature(*self._noise)
        if noise.increments.shape[-1] > 1:  # each state has points of its own
            noise = noise._replace(increments=noise.increments[..., rows])
        x = np.concatenate([self._states[:, rows], controls])
        gradients = self._sample.transition.expected_gradient(self._index, x, noise, self._costate, self._weights)
        if self._damping is not None:
            anchor, rate = self._damping
            if np.count_nonzero(rate):
                dt = self._sample.sde.time_steps[self._index].dt
                gradients[len(self._states) :] += (dt * rate * (controls.T - anchor[rows])).T
        return gradients
