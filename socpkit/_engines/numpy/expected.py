"""Two ways to carry slopes back over one step, averaged over its noise.

`slopes_at` maps points `(n + m, rows)` at the step's end to the slopes `(1, n + m, rows)` there.
"""

from collections.abc import Callable

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.sample import Quadrature, Sample
from socpkit._engines.base.schemes import Pull

_BATCH_FLOATS = 2**16


def through_scheme(
    sample: Sample, pull: Pull, index: int, x: Array, noise: Quadrature, slopes_at: Callable[[Array], Array]
) -> Array:
    """Take the simulation's own step from each state, once for each quadrature point."""
    (increments, probabilities), n = noise, sample.model.n
    start = np.tile(x, len(increments))
    dw = np.broadcast_to(increments, (*increments.shape[:2], x.shape[1])).swapaxes(0, 1).reshape(-1, start.shape[1])
    end = start.copy()
    end[:n], back = sample.scheme.step(sample.spans[index], start, dw, sample.scheme.no_extras(dw))
    slopes = slopes_at(end)
    back(pull, slopes[:, :n].copy(), slopes)
    return probabilities @ slopes.reshape(1, len(x), len(increments), -1)


def through_frozen_noise(
    sample: Sample, pull: Pull, index: int, x: Array, noise: Quadrature, slopes_at: Callable[[Array], Array]
) -> Array:
    """Hold the diffusion at its value in mid-step, so that one call of the model serves all quadrature points."""
    model, span, n = sample.model, sample.spans[index], sample.model.n
    predicted, mean, shaken = sample.scheme.frozen(span, x)
    total, q = _expected(sample, mean, model.diffusion(*shaken), noise, slopes_at)
    p, noisy = total[:, :n].copy(), np.zeros(total.shape)
    pull("diffusion", *shaken, q, noisy)
    if sample.scheme.order > 1:
        later = np.zeros(total.shape)
        pull("drift", span.stop, predicted, span.dt / 2 * p, later)
        total += later
        p = (p + noisy[:, :n]) / 2 + later[:, :n]
    total += noisy
    pull("drift", span.start, x, span.dt * p, total)
    return total


def _expected(
    sample: Sample, mean: Array, sigma: Array, noise: Quadrature, slopes_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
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
