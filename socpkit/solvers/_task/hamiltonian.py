"""The Hamiltonian of one time step: its share of the Lagrangian, plus the expected value of the state it leads to.

It is known only through its slopes, since the next step is known only through its costate, the slope of its value.
"""

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._engines.base.sample import Sample
from socpkit._engines.base.schemes import Euler
from socpkit._engines.numpy.term import Part
from socpkit.problems._checked import Model

_BATCH_FLOATS = 2**16
_MOST_EXACT = 12


def quadrature(model: Model, dt: float, rows: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Increments `(points, d, rows or 1)` and weights `(points,)`, with at most 2 d points.

    Two points on each axis give ΔW its exact covariance. Where the control cannot change the noise, a mirrored pair of
    random signs at each state does as well, because its error is small and the fit averages it away.
    """
    if model.noiseless:
        return np.zeros((1, model.d, 1)), np.ones(1)
    varying = model.diffusion.depends_on(Part.STATE) and model.d <= _MOST_EXACT
    if model.diffusion.depends_on(Part.CONTROL) or varying or model.d <= 2:
        half = np.sqrt(model.d * dt) * np.eye(model.d)[..., None]
    else:
        half = np.sqrt(dt) * rng.choice([-1.0, 1.0], (1, model.d, rows))
    return np.concatenate([half, -half]), np.full(2 * len(half), 0.5 / len(half))


@attrs.frozen(eq=False)
class Hamiltonian:
    sample: Sample
    t: float
    states: Array  # (n, rows)
    increments: Array
    weights: Array
    multiplier: Array
    costate: StateFunction | None  # of the next step; None at the horizon
    anchor: Array  # (m, rows): the control that damping pulls towards
    damping: Array  # (m, 1)

    def slopes(self, controls: Array, rows: Array | slice) -> Array:
        """The derivatives `(n + m, rows)` in the state and the control, at some of the states."""
        model, scheme = self.sample.model, self.sample.scheme
        x = np.concatenate([self.states[:, rows], controls])
        increments = self.increments if self.increments.shape[-1] == 1 else self.increments[..., rows]
        affordable = scheme.supports == 2 and not scheme.needs_signs and model.d <= 2
        total = (self._through_scheme if affordable else self._through_frozen_noise)(x, increments)
        model.running.pull(self._span[0], x, self.sample.clock.dt / 2 * self._mix, total)
        if self.damping.any():
            total[0, model.n :] += self.damping * (controls - self.anchor[:, rows])
        return total[0]

    @property
    def _span(self) -> tuple[float, float]:
        return self.sample.model.within(self.t, self.sample.clock.dt)

    @property
    def _mix(self) -> Array:
        return np.concatenate([[1.0], self.multiplier])[None]

    def _slopes_at_end(self, x: Array) -> Array:
        model, dt, slopes = self.sample.model, self.sample.clock.dt, np.zeros((1, *x.shape))
        model.running.pull(self._span[1], x, dt / 2 * self._mix, slopes)
        if self.costate is None:
            model.terminal.pull(self._span[1], x, self._mix, slopes)
        else:
            slopes[0, : model.n] += self.costate(x[: model.n].T).T
        return slopes

    def _through_scheme(self, x: Array, increments: Array) -> Array:
        """Take the simulation's own step from each state, once for each quadrature point."""
        n, points = self.sample.model.n, len(increments)
        start = np.tile(x, points)
        dw = np.broadcast_to(increments, (*increments.shape[:2], x.shape[1])).swapaxes(0, 1).reshape(-1, start.shape[1])
        end = start.copy()
        end[:n], pull = self.sample.scheme.step(self.t, start, dw)
        slopes = self._slopes_at_end(end)
        pull(slopes[:, :n].copy(), slopes)
        return self.weights @ slopes.reshape(1, len(x), points, -1)

    def _through_frozen_noise(self, x: Array, increments: Array) -> Array:
        """Hold the diffusion at its value in mid-step, so that one call of the model serves all quadrature points."""
        model, (t, stop), dt, n = self.sample.model, self._span, self.sample.clock.dt, self.sample.model.n
        heun, predicted = not isinstance(self.sample.scheme, Euler), x.copy()
        predicted[:n] += dt * model.drift.method(t, x)
        mean, shaken = predicted.copy(), (t, x)
        if heun:
            mean[:n] = (x[:n] + predicted[:n] + dt * model.drift.method(stop, predicted)) / 2
            shaken = t + dt / 2, (x + predicted) / 2
        total, q = self._expected(mean, model.diffusion.method(*shaken), increments)
        p, noisy = total[:, :n].copy(), np.zeros(total.shape)
        model.diffusion.pull(*shaken, q, noisy)
        if heun:
            later = np.zeros(total.shape)
            model.drift.pull(stop, predicted, dt / 2 * p, later)
            total += later
            p = (p + noisy[:, :n]) / 2 + later[:, :n]
        total += noisy
        model.drift.pull(t, x, dt * p, total)
        return total

    def _expected(self, mean: Array, sigma: Array, increments: Array) -> tuple[Array, Array]:
        """The expected slopes at the step's end, and the expectation of their state part times ΔW."""
        model, n = self.sample.model, self.sample.model.n
        total, q = np.zeros((1, *mean.shape)), np.zeros((1, *model.diffusion.method.shape, mean.shape[1]))
        noisy, size = model.diffusion.depends_on(Part.BOTH), max(1, _BATCH_FLOATS // mean.size)
        for start in range(0, len(increments), size):
            batch, weights = increments[start : start + size], self.weights[start : start + size]
            ends = np.repeat(mean[:, None], len(batch), axis=1)
            for point, dw in enumerate(batch):
                ends[:n, point] += model.shock(sigma, dw)
            slopes = self._slopes_at_end(ends.reshape(len(mean), -1)).reshape(ends.shape)
            total += weights @ slopes
            for point, dw in enumerate(batch if noisy else ()):
                q += model.pair(slopes[None, :n, point], weights[point] * dw)
        return total, q
