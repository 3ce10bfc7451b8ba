"""The network's own forward and backward pass, over one block of paths."""

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors import Network
from socpkit.solvers._policy_search.baseline import Baseline
from socpkit.solvers._policy_search.layout import SINGLE, Layout
from socpkit.solvers._task.task import Tape

_LEAK = 0.1  # the share of its slope that a clipped control may feel
_FAR = 1e6  # slopes are held here, so that an exploding path overflows nothing


class NetworkTape(Tape):
    """Rows run along the last axis. Slopes are taken in units of `scale`, the size of one step's share of the cost."""

    def __init__(
        self,
        layout: Layout,
        matrices: list[Array],
        bounds: tuple[Array, Array] | None,
        scale: float,
        baseline: Baseline | None,
        increments: Array,
    ) -> None:
        self._layout, self._matrices, self._bounds, (steps, rows, _) = layout, matrices, bounds, increments.shape
        self._unit, self._slope_unit = layout.unit[:, None], layout.unit[:, None] / scale
        self._input_unit, self._scale = 1 / layout.spread[:, None], scale
        *hidden, swell, last = matrices
        self._features = np.empty((steps, last.shape[2], rows), SINGLE)  # the last hidden layer, remoteness, z and 1
        self._z, self._bounded = self._features[:, swell.shape[2] :], self._features[:, : swell.shape[2]]
        self._inputs = [self._z, *(np.empty((steps, matrix.shape[2], rows), SINGLE) for matrix in hidden[1:])]
        for each in self._inputs:
            each[:, -1] = 1
        self._outputs = [*self._inputs[1:], self._features]
        self._swells = np.empty((steps, len(layout.unit), rows), SINGLE)
        self._slopes = [np.empty(matrix.shape, SINGLE) for matrix in matrices]
        self._moves = np.empty((steps, len(layout.unit), rows), SINGLE)
        self._kept: list[tuple[Array, Array]] = []
        self._variate = baseline and baseline.on(increments, self._z)

    def controls(self, index: int, y: Array) -> Array:
        layout = self._layout
        self._z[index, :-1] = Network.inputs(y, layout.centres[index], layout.spread, layout.floors[index])
        *hidden, swell, last = self._matrices
        for matrix, before, after in zip(hidden, self._inputs, self._outputs, strict=False):
            Network.activate(np.dot(matrix[index], before[index], out=after[index, : matrix.shape[1]]))
        self._bounded[index, -1] = Network.remoteness(self._z[index, :-1])
        Network.activate(swells := np.dot(swell[index], self._bounded[index], out=self._swells[index]))
        swells += 1
        u = self._unit * (np.dot(last[index], self._features[index], out=self._moves[index]) * swells)
        u += layout.offsets[index, :, None]
        self._kept.append((y.copy(order="K") if layout.tapers else y, u))
        return (layout.tapers[index].finish(y, u) if layout.tapers else u).T

    def pull(self, index: int, slopes: Array) -> Array:
        (y, u), scaled, direct = self._kept.pop(), slopes.T * self._slope_unit, 0.0
        if taper := self._layout.tapers and self._layout.tapers[index]:
            gate, bent = taper.gate(y), taper.bend(u)
            scaled *= gate * np.where(taper.knee[:, None] == 0, 1, bent / (2 * bent - u))
            u = taper.origin[:, None] + gate * bent
        felt = through = _tamed(scaled).astype(SINGLE)
        if self._variate:
            self._variate.subtract(index, felt)
        inside: Array | bool = True
        if self._bounds:
            side = (u > self._bounds[1]).astype(SINGLE) - (u < self._bounds[0])
            through = felt * (inside := side == 0)
            # Clipping hides the slope, so a control could stay beyond a bound for good. It feels some, while the paths
            # that are there would gain by coming back. At the optimum they would not, so this brings no bias.
            regretted = np.vecdot(felt, side)[:, None] > 0
            felt = through + SINGLE(_LEAK) * regretted * (felt - through)
        np.dot(felt * self._swells[index], self._features[index].T, out=self._slopes[-1][index])
        swelling = self._moves[index] * (1 - np.abs(self._swells[index] - 1)) ** 2
        np.dot(felt * swelling, self._bounded[index].T, out=self._slopes[-2][index])
        pulled = self._through_layers(index, through, swelling) * (self._scale * self._input_unit)
        if taper:
            spent = taper.gates == np.arange(y.shape[1])[:, None]
            direct = spent @ np.nan_to_num(slopes.T * inside * bent)
            left = y.T - self._layout.floors[index, :, None]
            pulled /= np.where(left == np.inf, 1, np.where(left > 0, left, np.inf))
        return (pulled + direct).T

    def _through_layers(self, index: int, slopes: Array, swelling: Array) -> Array:
        """From slopes in the last layer's outputs to those in z. Those in the hidden layers' matrices are kept."""
        (*hidden, swell, last), z = self._matrices, self._z[index, :-1]
        features = np.dot(last[index, :, :-1].T, slopes * self._swells[index])
        bounded, bypassed = features[: -len(z)], features[-len(z) :]
        bounded += np.dot(swell[index].T, slopes * swelling)
        bypassed += z * (bounded[-1] * (1 - self._bounded[index, -1]) ** 2 / len(z))
        slopes = bounded[:-1]
        for depth in reversed(range(len(hidden))):
            flatness = 1 - np.abs(self._outputs[depth][index, : len(slopes)])
            slopes *= flatness
            slopes *= flatness
            np.dot(slopes, self._inputs[depth][index].T, out=self._slopes[depth][index])
            slopes = np.dot(self._matrices[depth][index].T, slopes)[:-1]
        return bypassed + slopes

    def sums(self) -> list[Array]:
        """The gradients in the parameters, the sizes of the outputs `(steps, m)`, and the baseline's moments."""
        moves = np.abs(self._moves).sum(axis=2, dtype=float)
        return [*self._layout.gathered(self._slopes), moves, *(self._variate.moments if self._variate else ())]


def _tamed(values: Array) -> Array:
    """A lost path must not spoil the sums over the others."""
    flat = values.ravel(order="K")
    return values if np.dot(flat, flat) < _FAR**2 else np.nan_to_num(values).clip(-_FAR, _FAR)
