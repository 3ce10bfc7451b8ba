"""An exponential scheme for a stiff drift: Platen's step, with the drift's linear part integrated exactly.

Write the drift as b(y) = A y + r(y), where A is its Jacobian along a pilot path. Each `TimeStep` brings the matrices
φ₁ = ∫ exp(A dt s) ds and φ₂ = ∫ exp(A dt s) (1 - s) ds, over s from 0 to 1. With N the noise of Platen's step,

    e         = φ₁ (b(y) dt + N) + Σ K_i σ ΔV_i
    update(z) = e + (z - φ₁ z) + φ₂ dt (b(y + z) - b(y))
    next      = y + update(update(e))

This is the second-order method of Cox and Matthews (2002), with its correction applied twice. A fast state forgets
most of a step's increment, and feels the noise within the step. The kernels K_i, each with independent increments
ΔV_i, give it that noise. `flows.py` computes all these matrices.

Points are `(n + m, paths)`, with the n states over the m controls.
"""

from typing import NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._engines.schemes.base import StepResult, TimeStep
from socpkit._engines.schemes.platen import Platen, Support


class ExponentialPoints(NamedTuple):
    """The points at which a step called the model, and its increments ΔV, which its adjoint needs again."""

    predicted: Array
    corrected: Array
    supports: list[Support]
    inner_increments: list[Array]


@attrs.frozen(eq=False)
class Exponential(Platen):
    """The step above.

    Its integral of the drift differs from the trapezoid rule, which it uses for the running terms. Where those hold a
    multiple of the drift, `TimeStep.balance` gives the multiple, and they get the same multiple of that difference.
    """

    conserves_flows = False  # it conserves only the flows that `TimeStep.balance` holds

    def step(self, time: TimeStep, x: Array, dw: Array, extras: Array | None, totals: Array | None) -> StepResult:
        model = self.model
        n = model.n
        dt = time.dt
        phi1, phi2, *kernels = time.flow

        drift = model.drift(time.start, x)
        noise = np.zeros((1, 1))
        inner_noise = np.zeros((1, 1))
        inner_increments = [] if extras is None else np.split(extras, self.inner_sets)
        supports = []
        if not self.noiseless:
            sigma = model.diffusion(time.start, x)
            signs = inner_increments[-1] / dt**0.5 if self.has_levy_areas else None
            supports = self._supports(self._damped_points(time, x, drift, sigma), dw, signs, dt)
            noise = self._total_noise(time, sigma, dw, supports)
            for kernel, increments in zip(kernels, inner_increments, strict=False):
                inner_noise = inner_noise + self.noise_term(sigma, increments, through=kernel)

        euler_move = phi1 @ (dt * drift + noise) + inner_noise

        def update(move: Array, drift_change: Array) -> Array:
            return euler_move + move - phi1 @ move + phi2 @ drift_change

        predicted = x.copy()
        predicted[:n] += euler_move
        corrected_move = update(euler_move, dt * (model.drift(time.stop, predicted) - drift))
        corrected = x.copy()
        corrected[:n] += corrected_move
        drift_change = dt * (model.drift(time.stop, corrected) - drift)
        final_move = update(corrected_move, drift_change)

        self.add_running_terms(time, x, corrected, totals)
        if totals is not None and time.balance is not None:
            beyond_trapezoid = final_move - noise - dt * drift - drift_change / 2
            totals += time.balance @ beyond_trapezoid
        return StepResult(x[:n] + final_move, ExponentialPoints(predicted, corrected, supports, inner_increments))

    @property
    def needs_signs(self) -> bool:
        return False  # one more set of increments has the same moments

    @property
    def inner_sets(self) -> int:
        if self.noiseless:
            return 0
        return self.kernels + 1 if self.has_levy_areas else self.kernels

    @property
    def diffusion_reads_state(self) -> bool:
        """Whether σ depends on the state."""
        return len(self.groups.members) > 0

    def prefers_frozen_diffusion(self, quadrature_points: int) -> bool:
        return False  # that step is explicit, so a stiff drift would make it unstable

    def _damped_points(self, time: TimeStep, x: Array, drift: Array, sigma: Array) -> list[Array]:
        """Return Platen's supporting points with their offsets passed through φ₁, so that a fast state stays put."""
        if not self.diffusion_reads_state:
            return [x]
        n = self.model.n
        phi1 = time.flow[0]
        mean_offset = x.copy()
        mean_offset[:n] = phi1 @ (time.dt * drift)
        points = self._points_around(mean_offset, sigma, time.dt)
        for point in points:
            point[:n] = x[:n] + phi1 @ point[:n]
        return points
