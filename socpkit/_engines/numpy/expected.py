"""Two ways to carry slopes back over one step, averaged over its noise.

`slopes_at` maps points `(n + m, rows)` at the step's end to the slopes `(1, n + m, rows)` there, of all that follows
the step. `weights` `(1, 1 + k, 1)` are those of the step's own running terms.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sample import Quadrature, Sample
from socpkit._engines.base.schemes import Pull

SlopesAt: TypeAlias = Callable[[Array], Array]

_BATCH_FLOATS = 2**16


def through_scheme(
    sample: Sample, pull: Pull, index: int, x: Array, noise: Quadrature, slopes_at: SlopesAt, weights: Array
) -> Array:
    """Take the simulation's own step from each state, once for each quadrature point."""
    (increments, probabilities), n = noise, sample.model.n
    start = np.tile(x, len(increments))
    dw = np.broadcast_to(increments, (*increments.shape[:2], x.shape[1])).swapaxes(0, 1).reshape(-1, start.shape[1])
    end = start.copy()
    end[:n], back = sample.scheme.step(sample.spans[index], start, dw, sample.scheme.no_extras(dw))
    slopes = slopes_at(end)
    back(pull, slopes[:, :n].copy(), weights, slopes)
    return probabilities @ slopes.reshape(1, len(x), len(increments), -1)


def through_frozen_noise(
    sample: Sample, pull: Pull, index: int, x: Array, noise: Quadrature, slopes_at: SlopesAt, weights: Array
) -> Array:
    """Hold the diffusion at its value in mid-step, so that one call of the model serves all quadrature points."""
    model, span, n = sample.model, sample.spans[index], sample.model.n
    predicted, corrected, mean, shaken = sample.scheme.frozen(span, x)
    sigma = model.diffusion(*shaken)
    of_rates = span.dt / sample.scheme.stages * weights

    def running_slopes(points: Array) -> Array:
        slopes = np.zeros((1, *points.shape))
        pull("running", span.stop, points, of_rates, slopes)
        return slopes

    total, q = _expected(sample, mean, sigma, noise, slopes_at)
    p = total[:, :n].copy()
    later = np.zeros(total.shape)  # the adjoints of the corrected and the predicted point
    if sample.scheme.stages == 2:
        later, running_q = _expected(sample, corrected, sigma, noise, running_slopes)
        q += running_q
    noisy = np.zeros(total.shape)
    pull("diffusion", *shaken, q, noisy)
    if sample.scheme.order > 1:
        pull("drift", span.stop, corrected, span.dt / 2 * p, later)
        of_corrected = later[:, :n].copy()
        pull("drift", span.stop, predicted, span.dt / 2 * of_corrected, later)
        p = (p + noisy[:, :n] - of_corrected) / 2
    total += later + noisy
    pull("drift", span.start, x, span.dt * (p + later[:, :n]), total)
    pull("running", span.start, x, of_rates, total)
    return total


def _expected(sample: Sample, mean: Array, sigma: Array, noise: Quadrature, slopes_at: SlopesAt) -> tuple[Array, Array]:
    """The expected slopes at the step's end, and the expectation of their state part times ΔW."""
    model, n, size = sample.model, sample.model.n, max(1, _BATCH_FLOATS // mean.size)
    total, q = np.zeros((1, *mean.shape)), np.zeros((1, *model.diffusion.shape, mean.shape[1]))
    for start in range(0, len(noise[1]), size):
        batch, probabilities = (part[start : start + size] for part in noise)
        ends = np.repeat(mean[:, None], len(batch), axis=1)
        for point, dw in enumerate(batch):
            ends[:n, point] += model.shock(sigma, dw)
        slopes = slopes_at(ends.reshape(len(mean), -1)).reshape(ends.shape)
        total += probabilities @ slopes
        for point, dw in enumerate(batch if sample.noise_reads.any() else ()):
            q += model.pair(slopes[None, :n, point], probabilities[point] * dw)
    return total, q
