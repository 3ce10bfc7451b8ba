"""The nodes that `Task.spread` gives a regression: the states that the paths visit, spread out by a margin.

A backward sweep fits functions of the state, and needs their slopes. But the paths may coincide, as they do at the
start or without noise, and a fit is poor at the edge of its data. So each step's states get some normal noise, and
their tails are stretched. The result is that step's *cloud*. There are n states and d Brownian motions.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._engines.sampled.paths import Paths
from socpkit._engines.sampled.problem import SampledProblem
from socpkit.regressors._base import varies


class CloudTuning(NamedTuple):
    """The number of nodes, and how far they are spread.

    Attributes
    ----------
    fewest_nodes, nodes_per_state : int
        With fewer paths than either asks for, the paths are repeated, so that a fit has enough data.
    largest_draw : float
        The normal noise is clipped to this many standard deviations, so that no node is an outlier.
    least_spread : float
        A cloud's least standard deviation, as a share of that of the state over all times and paths.
    still : float
        A state that varies by less than this share of its typical size is spread by that size instead.
    least_noise : float
        The least noise that is added, as a share of the paths' own standard deviation at that step.
    largest_log_noise : float
        The most noise that is added to the logarithm of a state that keeps its sign.
    tail_variances : float
        A node's distance from the mean grows by the share (distance² / variance) / this. So the centre hardly moves.
    largest_stretch : float
        The limit of that share.
    """

    fewest_nodes: int = 1024
    nodes_per_state: int = 30
    largest_draw: float = 3
    least_spread: float = 0.25
    still: float = 1e-6
    least_noise: float = 0.1
    largest_log_noise: float = 0.25
    tail_variances: float = 30
    largest_stretch: float = 0.5


TUNING = CloudTuning()


class Clouds:
    """A function from a step's index to its cloud.

    A plug-in's policy may hold one and be saved with pickle, so the names of the class and its attributes must stay.
    """

    def __init__(self, sample: SampledProblem, paths: Paths) -> None:
        n = sample.model.n
        states = paths.states.swapaxes(1, 2)
        path_count = states.shape[-1]
        node_count = max(path_count, TUNING.fewest_nodes, TUNING.nodes_per_state * n)
        self._sample = sample
        self._paths = paths
        self._states = states  # (steps + 1, n, paths)
        self._means = states.mean(axis=2)
        self._rows = np.arange(node_count) % path_count  # the path that each node comes from
        self._draws = _antithetic_normals(sample.discretisation.seed, n, node_count)
        self._widths = _noise_widths(sample, states, self._means)
        self._signed = (states.min(axis=(0, 2)) > 0) | (states.max(axis=(0, 2)) < 0)  # which states keep their sign

    def __call__(self, index: int) -> tuple[Array, Array]:
        """Return the step's nodes `(rows, n)`, and the increments `(rows, d)` of the paths that they come from."""
        visited = self._states[index].take(self._rows, axis=1)
        widths = self._widths[index, :, None]
        cloud = _stretch_tails(visited + widths * self._draws)

        # A state that keeps its sign may have to, so it is spread by factors.
        signed = self._signed
        if signed.any():
            log_widths = np.minimum(widths / np.abs(self._means[index, :, None]), TUNING.largest_log_noise)[signed]
            logarithms = np.log(np.abs(visited[signed])) + log_widths * self._draws[signed]
            cloud[signed] = np.copysign(np.exp(_stretch_tails(logarithms)), visited[signed])

        if self._sample.model.projects_controls:  # beyond these ranges no control is allowed
            cloud = cloud.clip(*(ends[index, :, None] for ends in self._sample.feasible.viable))

        nodes = np.where(self._is_defined(index, cloud), cloud, visited)
        increments = self._paths.increments[index].T.take(self._rows, axis=1, mode="wrap")
        return nodes.T, increments.T

    def _is_defined(self, index: int, cloud: Array) -> Array:
        """Return at which of the nodes `(n, rows)` the model is finite, under the first path's control."""
        model = self._sample.sde.model
        t = self._sample.sde.evaluation_times[index]
        x = model.point(cloud.T, self._paths.controls[index, :1])
        sigma = model.diffusion(t, x)
        return model.defined(t, x) & np.isfinite(sigma.reshape(-1, sigma.shape[-1]).sum(axis=0))


def _antithetic_normals(seed: int, n: int, count: int) -> Array:
    """Return clipped normal draws `(n, count)`, whose second half is the negative of the first."""
    half = generator(seed, Stream.EXPLORE).standard_normal((n, (count + 1) // 2))
    half = half.clip(-TUNING.largest_draw, TUNING.largest_draw)
    return np.hstack([half, -half])[:, :count]


def _noise_widths(sample: SampledProblem, states: Array, means: Array) -> Array:
    """Return the standard deviations `(steps + 1, n)` of the noise that brings each cloud to its least spread."""
    sizes = sample.scale[: sample.model.n]
    spreads = states.std(axis=2)
    overall_spread = np.sqrt(np.mean(spreads**2, axis=0) + means.var(axis=0))
    least_spread = TUNING.least_spread * np.where(overall_spread > TUNING.still * sizes, overall_spread, sizes)
    if not sample.noiseless and not varies(states[-1].T).any():  # another control would let the noise in
        least_spread = np.maximum(least_spread, TUNING.least_spread * sizes)
    return np.sqrt(np.maximum(least_spread**2 - spreads**2, (TUNING.least_noise * spreads) ** 2))


def _stretch_tails(cloud: Array) -> Array:
    """Move the edges of a cloud `(n, rows)`, where fits are worst, out to where hardly any fresh path goes."""
    offsets = cloud - cloud.mean(axis=1, keepdims=True)
    squares = offsets**2
    stretch = squares / (TUNING.tail_variances * squares.mean(axis=1, keepdims=True) + 1e-300)
    return cloud + offsets * np.minimum(stretch, TUNING.largest_stretch)
