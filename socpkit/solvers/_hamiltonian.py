"""The Hamiltonian of one time step: its share of the Lagrangian, plus the expected value of the state it leads to.

It is known only through its slopes, since the next step is known only through its costate, the slope of its value.
"""

import attrs
import numpy as np

from socpkit._sample import Sample
from socpkit._schemes import Euler
from socpkit._types import Array, StateFunction
from socpkit.problems._model import Model
from socpkit.problems._term import Part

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
        model, t, dt, n = self.sample.model, self.t, self.sample.clock.dt, self.sample.model.n
        x = np.concatenate([self.states[:, rows], controls])
        mix, heun = np.r_[1.0, self.multiplier][None], not isinstance(self.sample.scheme, Euler)
        predicted = x.copy()
        predicted[:n] += dt * model.drift.method(t, x)
        mean = predicted.copy()
        if heun:
            mean[:n] = (x[:n] + predicted[:n] + dt * model.drift.method(t + dt, predicted)) / 2
        total, q = self._expected(mean, model.diffusion.method(t, x), mix, rows)
        p = total[:, :n].copy()
        if heun:
            later = np.zeros(total.shape)
            model.drift.pull(t + dt, predicted, dt / 2 * p, later)
            total += later
            p = p / 2 + later[:, :n]
        model.drift.pull(t, x, dt * p, total)
        model.diffusion.pull(t, x, q, total)
        model.running.pull(t, x, dt / 2 * mix, total)
        if self.damping.any():
            total[0, n:] += self.damping * (controls - self.anchor[:, rows])
        return total[0]

    def _expected(self, mean: Array, sigma: Array, mix: Array, rows: Array | slice) -> tuple[Array, Array]:
        """The expected slopes at the step's end, and the expectation of their state part times ΔW."""
        model, dt, n = self.sample.model, self.sample.clock.dt, self.sample.model.n
        increments = self.increments if self.increments.shape[-1] == 1 else self.increments[..., rows]
        total, q = np.zeros((1, *mean.shape)), np.zeros((1, *model.diffusion.method.shape, mean.shape[1]))
        noisy, size = model.diffusion.depends_on(Part.BOTH), max(1, _BATCH_FLOATS // mean.size)
        for start in range(0, len(increments), size):
            batch, weights = increments[start : start + size], self.weights[start : start + size]
            ends = np.repeat(mean[:, None], len(batch), axis=1)
            for point, dw in enumerate(batch):
                ends[:n, point] += model.shock(sigma, dw)
            x = ends.reshape(len(mean), -1)
            slopes = np.zeros((1, *x.shape))
            model.running.pull(self.t + dt, x, dt / 2 * mix, slopes)
            if self.costate is None:
                model.terminal.pull(self.t + dt, x, mix, slopes)
            else:
                slopes[0, :n] += self.costate(x[:n].T).T
            slopes = slopes.reshape(ends.shape)
            total += weights @ slopes
            for point, dw in enumerate(batch if noisy else ()):
                q += model.pair(slopes[None, :n, point], weights[point] * dw)
        return total, q
