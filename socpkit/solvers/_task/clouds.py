"""The states at which a sweep looks for the best control: those that paths visit, and a margin around them."""

from collections.abc import Iterator

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.base.noise import Stream, generator
from socpkit._engines.base.sample import Paths, Sample
from socpkit.regressors._base import varies
from socpkit.solvers._shared.metric import rms

_FEWEST_NODES = 1024


def clouds(sample: Sample, paths: Paths, states: Array) -> Iterator[tuple[int, Array]]:
    """The states of each step, last first, spread out so that a fit has a slope even where the paths coincide."""
    model = sample.model
    count = max(states.shape[-1], _FEWEST_NODES, 30 * model.n)
    draws = generator(sample.noise.seed, Stream.EXPLORE).standard_normal((model.n, (count + 1) // 2)).clip(-3, 3)
    draws = np.hstack([draws, -draws])[:, :count]
    spreads, means = states.std(axis=2), states.mean(axis=2)
    travel = np.hypot(rms(spreads), means.std(axis=0))
    least = 0.25 * np.where(travel > 1e-6 * model.state_scale, travel, model.state_scale)
    if not model.noiseless and not varies(states[-1].T).any():  # the noise waits only for a control
        least = np.maximum(least, 0.25 * model.state_scale)
    states = _without_strays(states)
    # A state that keeps its sign may have to, so it is spread by factors.
    signed = ((states.min(axis=(0, 2)) > 0) | (states.max(axis=(0, 2)) < 0))[:, None]
    for step in reversed(range(sample.clock.steps)):
        y = states[step][:, np.arange(count) % states.shape[-1]]
        width = np.sqrt(np.maximum(least**2 - spreads[step] ** 2, (0.1 * spreads[step]) ** 2))[:, None]
        factor = np.minimum(width / np.abs(means[step, :, None]), 0.25)
        logs = np.log(np.where(signed, np.abs(y), 1)) + factor * draws
        cloud = np.where(signed, np.sign(y) * np.exp(_longer_tails(logs)), _longer_tails(y + width * draws))
        x, t = model.point(cloud.T, paths.controls[step, :, :1].T), sample.readings[step]
        defined = np.isfinite(model.running(t, x).sum(axis=0) + model.drift.method(t, x).sum(axis=0))
        defined &= np.isfinite(model.diffusion.method(t, x).reshape(model.diffusion.outputs, -1).sum(axis=0))
        yield step, np.where(defined, cloud, y)


def _without_strays(states: Array) -> Array:
    """Draw in the few paths that lie far beyond the rest: ruined ones, say. Ratios count where the rest keep a sign."""
    low, middle, high = np.quantile(states, [0.01, 0.5, 0.99], axis=2, keepdims=True)
    signed = low * high > 0
    ends = [np.where(signed, end * (end / middle), 2 * end - middle) for end in (low, high)]
    return states.clip(*ends)


def _longer_tails(cloud: Array) -> Array:
    """Fits are worst at their edges, so the edges are moved out to where hardly any fresh path goes."""
    offsets = cloud - cloud.mean(axis=1, keepdims=True)
    squares = offsets**2
    return cloud + offsets * np.minimum(squares / (30 * squares.mean(axis=1, keepdims=True) + 1e-300), 0.5)
