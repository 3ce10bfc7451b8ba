"""The Hamiltonian of one time step: its share of the Lagrangian, plus the expected value of the state it leads to."""

import attrs
import numpy as np

from socpkit._core.errors import OptionError
from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, StateFunction
from socpkit._engines.base.sample import Quadrature, Sample
from socpkit.solvers._task.pointwise import minimise

_MOST_EXACT = 12  # Brownian motions that each get points of their own, where the state sets the noise


def default_quadrature(sample: Sample, index: int, rows: int) -> Quadrature:
    """At most 2 d points. Two on each axis give ΔW its exact covariance.

    Where the control cannot change the noise, a mirrored pair of random signs at each state does as well, because its
    error is small and the fit averages it away.
    """
    d, dt = sample.model.d, sample.spans[index].dt
    if not sample.diffuses:
        return np.zeros((1, d, 1)), np.ones(1)
    if sample.noise_reads[:, sample.model.n :].any() or d <= (_MOST_EXACT if sample.noise_reads.any() else 2):
        half = np.sqrt(d * dt) * np.eye(d)[..., None]
    else:
        half = np.sqrt(dt) * generator(sample.sampling.seed, Stream.EXPLORE, 1, index).choice([-1.0, 1.0], (1, d, rows))
    return np.concatenate([half, -half]), np.full(2 * len(half), 0.5 / len(half))


@attrs.frozen(eq=False)
class Minimum:
    """The best `controls` `(rows, m)` at each state, and the Hamiltonian's derivatives there.

    `costate` `(rows, n)` is that in the state. `slope` `(rows, m)`, in the control, vanishes away from the bounds.
    Both are not finite where the model is undefined. `hessian`, in the control, is `(rows or 1, m, m)`, and rough.
    """

    controls: Array
    costate: Array
    slope: Array
    hessian: Array


@attrs.frozen(eq=False)
class Hamiltonian:
    """From `Task.hamiltonian`. Only its slopes are known, since only the slope of the next step's value is."""

    _sample: Sample
    _index: int
    _states: Array  # (n, rows)
    _noise: Quadrature
    _costate: StateFunction | None
    _weights: Array
    _damping: tuple[Array, Array] | None

    def slopes(self, u: Array, rows: Array | slice | None = None) -> tuple[Array, Array]:
        """The derivatives in y `(rows, n)` and in u `(rows, m)`, at all states or at some `rows`."""
        rows = slice(None) if rows is None else rows
        slopes = self._slopes(self._controls(u, rows), rows)
        return slopes[: len(self._states)].T, slopes[len(self._states) :].T

    def minimise(self, start: Array | Minimum) -> Minimum:
        """Within the bounds, at each state: from controls `(rows, m)`, or the `Minimum` of a similar Hamiltonian."""
        first, hessian = (start.controls, start.hessian.T) if isinstance(start, Minimum) else (start, None)
        anchor = None if self._damping is None else self._damping[0].T
        limits, n = (self._sample.model.controls, self._sample.control_scale), len(self._states)
        controls, slopes, hessian = minimise(self._slopes, *limits, self._controls(first, slice(None)), anchor, hessian)
        return Minimum(controls.T, slopes[:n].T, slopes[n:].T, hessian.T)

    def _controls(self, u: Array, rows: Array | slice) -> Array:
        shape = (self._states[0, rows].size, self._sample.model.m)
        if np.shape(u) not in (shape, shape[1:], (1, shape[1])):
            raise OptionError(f"The controls must be (rows, m) = {shape}, a row for each state, not {np.shape(u)}.")
        return np.broadcast_to(self._sample.model.controls.clip(u), shape).T

    def _slopes(self, controls: Array, rows: Array | slice) -> Array:
        (increments, probabilities), x = self._noise, np.concatenate([self._states[:, rows], controls])
        noise = increments if increments.shape[-1] == 1 else increments[..., rows], probabilities
        slopes = self._sample.step_back(self._index, x, noise, self._costate, self._weights)
        if self._damping is not None and np.count_nonzero(rate := self._damping[1]):
            dt = self._sample.spans[self._index].dt
            slopes[len(self._states) :] += (dt * rate * (controls.T - self._damping[0][rows])).T
        return slopes
