"""A cheaper stand-in for a scheme's step, for means over many Brownian increments from the same state.

Policy iteration needs such a mean at every state. This step holds the diffusion σ at one value, and adds the noise
last: next = mean + σ ΔW. So one set of calls of the model serves all the increments. For a scheme of order 1 the mean
is Euler's, and σ is read at the step's start. For order 2 the mean is Heun's, and σ is read in mid-step.

`Scheme.prefers_frozen_diffusion` says when it is used. Points are `(n + m, rows)`, with states over controls.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.schemes.base import Scheme, TimeStep


class FrozenPoints(NamedTuple):
    """The points of the step before any noise is added to them."""

    predicted: Array
    corrected: Array  # where the running terms are read for the step's end
    mean: Array  # of the next state
    diffusion_time: float
    diffusion_point: Array


def frozen_points(scheme: Scheme, time: TimeStep, x: Array) -> FrozenPoints:
    """Return the part of the step that does not depend on the increments."""
    model = scheme.model
    n = model.n
    drift = model.drift(time.start, x)
    predicted = x.copy()
    predicted[:n] += time.dt * drift
    if scheme.order == 1:
        return FrozenPoints(predicted, predicted, predicted, time.start, x)

    corrected = predicted.copy()
    corrected[:n] += time.dt / 2 * (model.drift(time.stop, predicted) - drift)
    mean = predicted.copy()
    mean[:n] += time.dt / 2 * (model.drift(time.stop, corrected) - drift)
    return FrozenPoints(predicted, corrected, mean, time.middle, (x + predicted) / 2)


def frozen_step(scheme: Scheme, time: TimeStep, x: Array, dw: Array, totals: Array) -> Array:
    """Return the next states `(n, rows)`, and add the running terms to `totals` `(1 + k, rows)`."""
    n = scheme.model.n
    points = frozen_points(scheme, time, x)
    sigma = scheme.model.diffusion(points.diffusion_time, points.diffusion_point)
    noise = scheme.noise_term(sigma, dw)
    end = np.vstack([points.corrected[:n] + noise, x[n:]])
    scheme.add_running_terms(time, x, end, totals)
    return points.mean[:n] + noise
