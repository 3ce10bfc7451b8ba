"""The forward and the backward pass of policy search's network, over one block of paths.

`Task.backward` differentiates the model, and asks this tape to differentiate the policy. The forward pass computes the
same as `socpkit.regressors.Network`, and keeps every layer's values. With the softsign s(a) = a / (1 + |a|), a step is

    z = the standardised states
    h = the last hidden layer, followed by the remoteness of z, which is a bounded measure of its size
    gate = 1 + s(G h)
    linear = W (h, z, 1)
    raw = offset + unit · linear · gate
    u = raw, or origin + (what a state has left) · bend(raw) if the policy is tapered.

The backward pass goes through these lines in reverse, with s' = (1 - |s|)². A name `d_x` holds the slope of the
Lagrangian in x. Within the network, slopes are in units of one step's share of the cost, which suits single precision.

There are n states and m controls. The block's `rows` paths run along the last axis, except in the arguments and the
results of `controls` and `pull`. This is the solver's inner loop, so it writes into arrays that are made once.
"""

from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors import Network, Tapered
from socpkit.solvers._policy_search.architecture import SINGLE, NetworkArchitecture
from socpkit.solvers._policy_search.control_variate import SlopeRegression
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.task import Tape


class TapeSums(NamedTuple):
    """The list that `NetworkTape.sums` returns, or its mean over the paths, in named parts."""

    gradients: list[Array]  # in each layer's parameters
    output_sizes: Array  # (steps, m): the absolute values of the output layer
    regression_moments: list[Array]  # of the control variate. It is empty if there is none

    @classmethod
    def from_list(cls, sums: list[Array], layer_count: int) -> "TapeSums":
        """Split the list, for a network with so many layers."""
        return cls(sums[:layer_count], sums[layer_count], sums[layer_count + 1 :])


class NetworkTape(Tape):
    """One pass of the network over a block of paths.

    Parameters
    ----------
    architecture : NetworkArchitecture
        The network's units, offsets and tapers.
    matrices : list of ndarray
        Each layer's matrix at each step: the hidden layers, then G, then W.
    bounds : tuple of ndarray, or None
        The controls' lower and upper bounds, each of shape (m, 1), or `None` if all are free.
    step_cost_scale : float
        The size of one step's share of the cost.
    slope_regression : SlopeRegression or None
        The control variate, if a control enters the noise.
    increments : ndarray, shape (steps, rows, d)
        The block's Brownian increments.
    """

    def __init__(
        self,
        architecture: NetworkArchitecture,
        matrices: list[Array],
        bounds: tuple[Array, Array] | None,
        step_cost_scale: float,
        slope_regression: SlopeRegression | None,
        increments: Array,
    ) -> None:
        self._architecture = architecture
        self._bounds = bounds
        *self._hidden_matrices, self._gate_matrix, self._output_matrix = matrices
        self._control_units = architecture.control_units[:, None]
        self._to_network_slopes = self._control_units / step_cost_scale
        self._to_state_slopes = step_cost_scale * (1 / architecture.spread[:, None])

        steps, rows, _ = increments.shape
        m = len(architecture.control_units)
        h_size = self._gate_matrix.shape[2]
        self._features = np.empty((steps, self._output_matrix.shape[2], rows), SINGLE)  # (h, z, 1)
        self._h = self._features[:, :h_size]
        self._z_and_one = self._features[:, h_size:]
        # Each hidden layer writes into the next one's inputs, which end in a 1 for the bias. The last writes into h.
        later_inputs = [np.empty((steps, matrix.shape[2], rows), SINGLE) for matrix in self._hidden_matrices[1:]]
        self._layer_inputs = [self._z_and_one, *later_inputs]
        self._layer_outputs = [*later_inputs, self._features]
        for inputs in self._layer_inputs:
            inputs[:, -1] = 1
        self._gates = np.empty((steps, m, rows), SINGLE)
        self._linear = np.empty((steps, m, rows), SINGLE)
        self._states_and_raw: list[tuple[Array, Array]] = []  # a stack, with an entry for each step
        self._d_matrices = [np.empty(matrix.shape, SINGLE) for matrix in matrices]

        self._control_variate = None
        if slope_regression is not None:
            self._control_variate = slope_regression.for_block(increments, self._z_and_one)

    def controls(self, index: int, y: Array) -> Array:
        """Return the controls `(rows, m)` at states `(rows, n)`, before clipping."""
        architecture = self._architecture
        z = self._z_and_one[index, :-1]
        z[:] = Network.inputs(y, architecture.centres[index], architecture.spread, architecture.floors[index])
        for matrix, inputs, outputs in zip(self._hidden_matrices, self._layer_inputs, self._layer_outputs, strict=True):
            Network.activate(np.dot(matrix[index], inputs[index], out=outputs[index, : matrix.shape[1]]))
        h = self._h[index]
        h[-1] = Network.remoteness(z)

        gate = np.dot(self._gate_matrix[index], h, out=self._gates[index])
        Network.activate(gate)
        gate += 1
        linear = np.dot(self._output_matrix[index], self._features[index], out=self._linear[index])
        raw = self._control_units * (linear * gate)
        raw += architecture.offsets[index, :, None]

        if architecture.tapers is None:
            self._states_and_raw.append((y, raw))  # y is not read again, so it needs no copy
            return raw.T
        self._states_and_raw.append((y.copy(order="K"), raw))
        return architecture.tapers[index].finish(y, raw).T

    def pull(self, index: int, slopes: Array) -> Array:
        """Turn slopes `(rows, m)` in the controls into slopes `(rows, n)` in the states. Keep those in the matrices."""
        y, raw = self._states_and_raw.pop()
        tapers = self._architecture.tapers
        if tapers is not None:
            return self._backward_with_taper(index, tapers[index], y, raw, slopes.T).T
        d_states, _ = self._backward(index, raw, slopes.T * self._to_network_slopes)
        return d_states.T

    def _backward_with_taper(self, index: int, taper: Tapered, y: Array, raw: Array, d_controls: Array) -> Array:
        """Return the slopes `(n, rows)` in the states, which act through the network and through what is left."""
        amount_left = taper.gate(y)
        bent = taper.bend(raw)
        bend_slope = np.where(taper.knee[:, None] == 0, 1, bent / (2 * bent - raw))
        d_product = d_controls * self._to_network_slopes
        d_product *= amount_left * bend_slope
        d_states, unclipped = self._backward(index, taper.origin[:, None] + amount_left * bent, d_product)

        # A state with a floor enters the network by the logarithm of what is above it, and not at all below it.
        above_floor = y.T - self._architecture.floors[index, :, None]
        log_divisor = np.where(above_floor > 0, above_floor, np.inf)
        d_states /= np.where(above_floor == np.inf, 1, log_divisor)

        if unclipped is not None:
            d_controls = np.where(unclipped, d_controls, 0)
        is_spent_by = taper.gates == np.arange(y.shape[1])[:, None]  # (n, m)
        return d_states + is_spent_by @ np.nan_to_num(d_controls * bent)

    def _backward(self, index: int, controls: Array, d_product: Array) -> tuple[Array, Array | None]:
        """Backpropagate slopes `(m, rows)` in linear · gate, which do not yet allow for the clipping of `controls`.

        Return the slopes `(n, rows)` in the states, or in the logarithms of those with floors. Also return which
        controls `(m, rows)` are within their bounds, or `None` if there are no bounds.
        """
        d_product = _finite_and_bounded(d_product).astype(SINGLE)
        if self._control_variate is not None:
            self._control_variate.subtract(index, d_product)
        d_leaky = d_product
        unclipped = None
        if self._bounds is not None:
            d_product, d_leaky, unclipped = _through_clipping(d_product, controls, *self._bounds)

        gate = self._gates[index]
        slope_in_gate_input = self._linear[index] * (1 - np.abs(gate - 1)) ** 2
        np.dot(d_leaky * gate, self._features[index].T, out=self._d_matrices[-1][index])
        np.dot(d_leaky * slope_in_gate_input, self._h[index].T, out=self._d_matrices[-2][index])
        d_z = self._backward_through_layers(index, d_product * gate, d_product * slope_in_gate_input)
        return d_z * self._to_state_slopes, unclipped

    def _backward_through_layers(self, index: int, d_linear: Array, d_gate_input: Array) -> Array:
        """Turn slopes in W (h, z, 1) and in G h into slopes `(n, rows)` in z. Keep those in the hidden matrices."""
        z = self._z_and_one[index, :-1]
        n = len(z)
        d_features = np.dot(self._output_matrix[index, :, :-1].T, d_linear)
        d_h = d_features[:-n]
        d_z = d_features[-n:]
        d_h += np.dot(self._gate_matrix[index].T, d_gate_input)
        remoteness = self._h[index, -1]
        d_z += z * (d_h[-1] * (1 - remoteness) ** 2 / n)

        d_layer = d_h[:-1]
        for depth in reversed(range(len(self._hidden_matrices))):
            root_of_slope = 1 - np.abs(self._layer_outputs[depth][index, : len(d_layer)])
            d_layer *= root_of_slope
            d_layer *= root_of_slope
            np.dot(d_layer, self._layer_inputs[depth][index].T, out=self._d_matrices[depth][index])
            d_layer = np.dot(self._hidden_matrices[depth][index].T, d_layer)[:-1]
        return d_z + d_layer

    def sums(self) -> list[Array]:
        """Return the block's sums over its paths, in the order of `TapeSums`."""
        gradients = self._architecture.parameter_gradients(self._d_matrices)
        output_sizes = np.abs(self._linear).sum(axis=2, dtype=float)
        moments = [] if self._control_variate is None else self._control_variate.moments()
        return [*gradients, output_sizes, *moments]


def _through_clipping(slopes: Array, controls: Array, lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the true slopes through the clipping, leaky ones for training, and which controls are not clipped.

    Clipping hides the slope, so a control could stay beyond a bound for good. So a share of it leaks through, as long
    as the clipped paths would together gain by coming back. At the optimum they would not, so this brings no bias. All
    the arrays have shape `(m, rows)`.
    """
    side = (controls > upper).astype(SINGLE) - (controls < lower)
    unclipped = side == 0
    true_slopes = np.where(unclipped, slopes, SINGLE(0))
    would_gain = np.vecdot(slopes, side)[:, None] > 0
    leak = np.where(would_gain, SINGLE(TUNING.tape.leak), SINGLE(0))
    return true_slopes, true_slopes + leak * (slopes - true_slopes), unclipped


def _finite_and_bounded(slopes: Array) -> Array:
    """Return the slopes clipped, with zero for NaN, so that a failed path does not spoil the sums over the others."""
    max_slope = TUNING.tape.max_slope
    flat = slopes.ravel(order="K")
    if np.dot(flat, flat) < max_slope**2:  # the usual case, which one dot product shows
        return slopes
    return np.nan_to_num(slopes).clip(-max_slope, max_slope)
