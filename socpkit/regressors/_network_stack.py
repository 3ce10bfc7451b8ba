"""The networks of all the steps of a policy, as a part of a compiled program: forward, and backward.

This computes what `Network` and `Tapered` do, for a tile of paths inside a `Program`. It shares their formulas for
single numbers, and a test holds the two together. With the softsign s, a step is

    z = the standardised states
    h = the last hidden layer, followed by the remoteness of z
    (g, l) = H (h, z, 1), where the matrix H of the *head* stacks the gate's weights over the output layer's
    product = l (1 + s(g))
    u = offset + unit · product, which a taper may then bend and gate.

The matrix products run in the precision of the weights, and all else in double precision. A name `d_x` holds the slope
of an objective in x. There are n states and m controls.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from socpkit._core.types import Array, StateFunction
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.programs import Buffer, ProductSums, Program
from socpkit._kernels.reverse import vector_jacobian_product
from socpkit.regressors._network import TUNING, Network, gated, log_input, remoteness, softsign
from socpkit.regressors._tapered import Tapered, amount_left, bent

_CACHED_FORMS = 32


class NetworkPass(NamedTuple):
    """The buffers of one step of the forward pass, which the backward pass reads again."""

    states: Buffer
    inputs: Buffer  # z, in double precision
    layers: list[Buffer]  # what each hidden layer reads, and last what the head reads: (h, z, 1)
    head: Buffer  # (g, l), in double precision
    controls: Buffer  # before they are clipped


class OutputForm(NamedTuple):
    """What the code from the head to the controls depends on."""

    n: int
    gates: tuple[int, ...]  # for each control, the state that gates it, or -1
    is_bent: tuple[bool, ...]
    is_tapered: bool

    @property
    def table_size(self) -> int:
        """How many numbers `controls_from` reads from the start of the table."""
        return 5 * len(self.gates)

    def controls_from(self, graph: Graph, states: Sequence[Value], products: Sequence[Value]) -> list[Value]:
        """Return the controls, before they are clipped."""
        m = len(self.gates)
        controls = []
        for index, (product, gate, is_bent) in enumerate(zip(products, self.gates, self.is_bent, strict=True)):
            offset, unit, floor, origin, knee = (graph.leaf("number", column * m + index) for column in range(5))
            control = offset + unit * product
            if is_bent:
                control = bent(control, knee)
            if gate >= 0:
                control = amount_left(states[gate], floor) * control
            controls.append(origin + control if self.is_tapered else control)
        return controls


@attrs.frozen(eq=False, slots=False)
class NetworkStack:
    """The arrays of a `Network` for each step, and of any `Tapered` around them, along a leading axis of steps.

    Attributes
    ----------
    centres, spreads, floors : ndarray, shape (steps, n)
        What standardises the states.
    matrices : list of ndarray
        Each hidden layer's `(steps, width, inputs + 1)`, with the bias last, and then H `(steps, 2 m, features)`.
    offsets, units : ndarray, shape (steps, m)
        What turns the products into controls.
    tapers : sequence of Tapered, or None
        The taper of each step. Their inner functions are not read, and they must have the same gates.
    """

    centres: Array
    spreads: Array
    floors: Array
    matrices: list[Array]
    offsets: Array
    units: Array
    tapers: Sequence[Tapered] | None

    @classmethod
    def of(cls, functions: Sequence[StateFunction]) -> Self | None:
        """Return the stack of a policy's functions, or None unless they are all networks of one form."""
        tapers = [function for function in functions if type(function) is Tapered]
        inner = [taper.function for taper in tapers] or functions
        networks = [function for function in inner if type(function) is Network]
        if len(networks) != len(functions) or not networks[0].weights:
            return None
        if len(set(map(_shape_of, networks))) > 1 or len({taper.gates.tobytes() for taper in tapers}) > 1:
            return None

        def stacked(name: str) -> Array:
            return np.array([getattr(network, name) for network in networks])

        matrices = []
        for depth in range(len(networks[0].weights)):
            weights = np.array([network.weights[depth] for network in networks])
            biases = np.array([network.biases[depth] for network in networks])
            matrices.append(np.dstack([weights, biases]))
        output = np.dstack([stacked("last"), stacked("bypass"), stacked("level")])
        matrices.append(head_matrices(stacked("swell"), output))
        precision = np.float32 if networks[0].bypass.dtype == np.float32 else float
        matrices = [matrix.astype(precision, copy=False) for matrix in matrices]
        centres, spreads, floors, offsets, units = map(stacked, ("centre", "spread", "floors", "offset", "unit"))
        return cls(centres, spreads, floors, matrices, offsets, units, tapers or None)

    @property
    def width(self) -> int:
        """About how many double-precision floats of a row the widest layer touches."""
        return max(sum(matrix.shape[1:]) * matrix.itemsize // 8 for matrix in self.matrices)

    @functools.cached_property
    def output_form(self) -> OutputForm:
        n = self.centres.shape[1]
        m = self.offsets.shape[1]
        if self.tapers is None:
            return OutputForm(n, (-1,) * m, (False,) * m, is_tapered=False)
        is_bent = np.any([taper.knee for taper in self.tapers], axis=0)
        return OutputForm(n, tuple(self.tapers[0].gates.tolist()), tuple(is_bent.tolist()), is_tapered=True)

    @functools.cached_property
    def output_table(self) -> Array:
        """The numbers `(steps, 5 m)` that `OutputForm.controls_from` reads."""
        steps, m = self.offsets.shape
        of_tapers = np.zeros((steps, 3 * m))
        if self.tapers is not None:
            of_tapers = np.array([(taper.floors, taper.origin, taper.knee) for taper in self.tapers])
        return np.hstack([self.offsets, self.units, of_tapers.reshape(steps, -1)], dtype=float)

    @functools.cached_property
    def _input_table(self) -> Array:
        return np.hstack([self.centres, 1 / self.spreads, self.floors], dtype=float)

    @functools.cached_property
    def _has_floor(self) -> tuple[bool, ...]:
        return tuple((self.floors.max(axis=0) > -np.inf).tolist())

    def write_values(self, program: Program, states: Buffer) -> Buffer:
        """Add the operations that take one step's states to its controls, before they are clipped."""
        return self.write_forward(program, states).controls

    def write_forward(self, program: Program, states: Buffer) -> NetworkPass:
        """Do as `write_values` does, and return all that a backward pass needs."""
        *hidden, head = self.matrices
        precision = head.dtype
        n = states.entries
        features = program.buffer(head.shape[2], precision)
        remoteness_and_z = program.apply(_input_kernel(self._has_floor), self._input_table, states)
        program.copy(remoteness_and_z, features.part(-n - 2, -1))

        # Each hidden layer writes into the next one's inputs, which end in a 1 for the bias.
        layers = [features.part(-n - 1), *(program.buffer(matrix.shape[2], precision) for matrix in hidden[1:])]
        for inputs in layers:
            program.fill_with_ones(inputs.part(-1))
        layers.append(features)
        for matrix, inputs, following in zip(hidden, layers, layers[1:], strict=False):
            outputs = program.multiply(matrix, inputs, following.part(0, matrix.shape[1]))
            program.apply_elementwise(softsign, outputs, target=outputs)

        head_values = program.multiply(head, features, program.buffer(head.shape[1], precision))
        head_values = program.converted(head_values, float)
        controls = program.apply(_output_kernel(self.output_form), self.output_table, states, head_values)
        return NetworkPass(states, remoteness_and_z.part(1), layers, head_values, controls)

    def write_backward(
        self, program: Program, forward: NetworkPass, d_head: Buffer
    ) -> tuple[Buffer, list[ProductSums]]:
        """Carry slopes in (g, l), in the weights' precision, back to the states.

        Return the slopes in the states, and the gradients in the hidden layers' matrices.
        """
        *hidden, head = self.matrices
        precision = head.dtype
        n = forward.states.entries
        d_features = program.buffer(head.shape[2] - 1, precision)  # The last feature is the constant.
        program.multiply(head[..., :-1].mT, d_head, d_features)

        gradients: list[ProductSums] = []
        d_layer = d_features.part(0, -n - 1)
        for depth in reversed(range(len(hidden))):
            weights = hidden[depth][..., :-1]
            outputs = forward.layers[depth + 1].part(0, d_layer.entries)
            program.apply_elementwise(_through_softsign, d_layer, outputs, target=d_layer)
            gradients.insert(0, program.sum_products(d_layer, forward.layers[depth]))
            d_inputs = program.buffer(weights.shape[2], precision) if depth > 0 else d_features.part(-n)
            d_layer = program.multiply(weights.mT, d_layer, d_inputs, add=depth == 0)

        d_remoteness_and_z = program.converted(d_features.part(-n - 1), float)
        kernel = _input_vjp_kernel(self._has_floor)
        return program.apply(kernel, self._input_table, forward.states, d_remoteness_and_z), gradients


def head_matrices(gate: Array, output: Array) -> Array:
    """Return H, from the gate's matrices `(steps, m, width + 1)` and the output layer's, which read z and 1 too."""
    steps, m, features = output.shape
    head = np.zeros((steps, 2 * m, features), output.dtype)
    head[:, :m, : gate.shape[2]] = gate
    head[:, m:] = output
    return head


def products_of(head: Sequence[Value]) -> list[Value]:
    """Return l (1 + s(g)) for each control, from (g, l)."""
    m = len(head) // 2
    return [gated(linear, gate) for gate, linear in zip(head[:m], head[m:], strict=True)]


def _shape_of(network: Network) -> tuple[object, ...]:
    return network.bypass.dtype, network.bypass.shape, *(weight.shape for weight in network.weights)


def _through_softsign(d_output: Value, output: Value) -> Value:
    """Return the slope in a softsign's argument. Its derivative is (1 - |s|)², which needs no division."""
    root_of_slope = 1 - abs(output)
    return d_output * root_of_slope * root_of_slope


def _remoteness_and_z(graph: Graph, states: Sequence[Value], has_floor: tuple[bool, ...]) -> list[Value]:
    """Return the remoteness, and then the inputs that `Network.inputs` gives."""
    n = len(states)
    inputs = []
    for axis, state in enumerate(states):
        centre, inverse_spread, floor = (graph.leaf("number", column * n + axis) for column in range(3))
        unscaled = (floor > -np.inf).where(log_input(state, floor), state) if has_floor[axis] else state
        z = (unscaled - centre) * inverse_spread
        inputs.append(z.equals(z).where(z.clip(-TUNING.max_input, TUNING.max_input), 0))
    sum_of_squares = Value(graph, graph.inner_product([(z.index, z.index) for z in inputs]))
    return [remoteness(sum_of_squares, n), *inputs]


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _input_kernel(has_floor: tuple[bool, ...]) -> Kernel:
    graph = Graph()
    return Kernel(graph.function(_remoteness_and_z(graph, graph.inputs(len(has_floor)), has_floor)))


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _input_vjp_kernel(has_floor: tuple[bool, ...]) -> Kernel:
    graph = Graph()
    states = graph.inputs(len(has_floor))
    weighted = zip(_remoteness_and_z(graph, states, has_floor), graph.inputs(len(states) + 1), strict=True)
    return Kernel(graph.function(vector_jacobian_product(graph, weighted, states)))


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _output_kernel(form: OutputForm) -> Kernel:
    graph = Graph()
    states = graph.inputs(form.n)
    products = products_of(graph.inputs(2 * len(form.gates)))
    return Kernel(graph.function(form.controls_from(graph, states, products)))
