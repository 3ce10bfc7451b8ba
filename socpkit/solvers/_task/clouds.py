"""The states at which a sweep looks for the best control: those that paths visit, and a margin around them."""

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.regressors._base import varies

_FEWEST_NODES = 1024


class Clouds:
    """Gives each step's states, spread out so that a fit has a slope even where the paths coincide."""

    def __init__(self, sample: SampledProblem, paths: Paths) -> None:
        self._sample, self._paths, n, states = sample, paths, sample.model.n, paths.states.swapaxes(1, 2)
        count, scale = max(states.shape[-1], _FEWEST_NODES, 30 * n), sample.scale[:n]
        draws = generator(sample.discretisation.seed, Stream.EXPLORE).standard_normal((n, (count + 1) // 2)).clip(-3, 3)
        self._draws = np.hstack([draws, -draws])[:, :count]
        spreads, self._means = states.std(axis=2), states.mean(axis=2)
        travel = np.sqrt(np.mean(spreads**2, axis=0) + self._means.var(axis=0))
        least = 0.25 * np.where(travel > 1e-6 * scale, travel, scale)
        if not sample.noiseless and not varies(states[-1].T).any():  # the noise waits only for a control
            least = np.maximum(least, 0.25 * scale)
        self._widths = np.sqrt(np.maximum(least**2 - spreads**2, (0.1 * spreads) ** 2))
        self._states, self._rows = states, np.arange(count) % states.shape[-1]
        # A state that keeps its sign may have to, so it is spread by factors.
        self._signed = (states.min(axis=(0, 2)) > 0) | (states.max(axis=(0, 2)) < 0)

    def __call__(self, index: int) -> tuple[Array, Array]:
        model, signed, draws, width = self._sample.model, self._signed, self._draws, self._widths[index, :, None]
        y = self._states[index].take(self._rows, axis=1)
        cloud = _longer_tails(y + width * draws)
        if signed.any():
            shares = np.minimum(width / np.abs(self._means[index, :, None]), 0.25)[signed]
            cloud[signed] = np.copysign(
                np.exp(_longer_tails(np.log(np.abs(y[signed])) + shares * draws[signed])), y[signed]
            )
        x, t = model.point(cloud.T, self._paths.controls[index, :1]), self._sample.sde.evaluation_times[index]
        sigma = model.diffusion(t, x)
        defined = model.defined(t, x) & np.isfinite(sigma.reshape(-1, sigma.shape[-1]).sum(axis=0))
        return np.where(defined, cloud, y).T, self._paths.increments[index].T.take(self._rows, axis=1, mode="wrap").T


def _longer_tails(cloud: Array) -> Array:
    """Fits are worst at their edges, so the edges are moved out to where hardly any fresh path goes."""
    offsets = cloud - cloud.mean(axis=1, keepdims=True)
    squares = offsets**2
    return cloud + offsets * np.minimum(squares / (30 * squares.mean(axis=1, keepdims=True) + 1e-300), 0.5)
