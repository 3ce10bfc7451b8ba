"""The forward and the backward pass of policy search's network, over one block of paths.

`Task.backward` differentiates the model, and asks this tape to differentiate the policy. The tape writes both passes as
operations of a compiled program, and `NetworkStack` supplies the network's own part of them. This module adds what
training needs between the controls and the network's head (g, l), whose *product* l (1 + s(g)) gives each control:

1. The slopes in the controls become slopes in the products, and are bounded.
2. Any control variate is subtracted from those.
3. They are masked where a control is clipped, except for a leak, and become slopes in the head.

Clipping hides the slope, so a control could stay beyond a bound for good. So a share of the slope *leaks* through to
the head's matrix, as long as the clipped paths of the last batch would together have gained by coming back. At the
optimum they would not, so this brings no bias.

A name `d_x` holds the slope of the Lagrangian in x. Within the network, slopes are in units of one step's share of the
cost, which suits single precision. There are n states and m controls.
"""

import functools
from typing import NamedTuple

import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.graph import Graph
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.programs import Buffer, ProductSums, Program
from socpkit._kernels.reverse import vector_jacobian_product
from socpkit.solvers._policy_search.architecture import SINGLE, NetworkArchitecture
from socpkit.solvers._policy_search.control_variate import SlopeRegression
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.networks import CompiledTape, NetworkPass, NetworkStack, OutputForm, Pull, products_of

_CACHED_FORMS = 32


class TapeSums(NamedTuple):
    """The list that `NetworkTape.sums` returns, or its mean over the paths, in named parts."""

    gradients: list[Array]  # in each layer's parameters
    output_sizes: Array  # (steps, m): the absolute values of the output layer
    return_gains: Array  # (steps, m): how the Lagrangian would fall if the clipped controls came back inside
    regression_moments: list[Array]  # of the control variate. It is empty if there is none

    @classmethod
    def from_list(cls, sums: list[Array], layer_count: int) -> "TapeSums":
        """Split the list, for a network with so many layers."""
        output_sizes, return_gains, *moments = sums[layer_count:]
        return cls(sums[:layer_count], output_sizes, return_gains, moments)


class Clipping(NamedTuple):
    """The bounds of the controls, and where slopes leak through them."""

    lower: Array  # (m,)
    upper: Array  # (m,)
    leaks: Array  # (steps, m), of bool


class NetworkTape(CompiledTape):
    """One pass of the network over a block of paths.

    Parameters
    ----------
    architecture : NetworkArchitecture
        What relates the matrices to the parameters.
    networks : NetworkStack
        The network at each step.
    clipping : Clipping or None
        None if all the controls are free.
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
        networks: NetworkStack,
        clipping: Clipping | None,
        step_cost_scale: float,
        slope_regression: SlopeRegression | None,
        increments: Array,
    ) -> None:
        steps, rows, _ = increments.shape
        super().__init__(steps, rows, networks.centres.shape[1], networks.offsets.shape[1], networks.width)
        self._architecture = architecture
        self._networks = networks
        self._clipping = clipping
        self._step_cost_scale = step_cost_scale
        self._slope_regression = slope_regression
        self._increments = increments
        # These are filled when the backward pass is written.
        self._d_matrices: list[ProductSums] = []
        self._statistics: list[ProductSums] = []

    def write_controls(self, program: Program, states: Buffer) -> Buffer:
        return self._networks.write_values(program, states)

    def write_controls_and_pull(self, program: Program, states: Buffer) -> tuple[Buffer, Pull]:
        forward = self._networks.write_forward(program, states)
        return forward.controls, functools.partial(self._write_backward, program, forward)

    def sums(self) -> list[Array]:
        """Return the block's sums over its paths, in the order of `TapeSums`."""
        gradients = self._architecture.parameter_gradients([sums.total() for sums in self._d_matrices])
        sizes_and_gains, *moments = (sums.total() for sums in self._statistics)
        return [*gradients, *np.hsplit(sizes_and_gains[..., 0], 2), *moments]

    def _write_backward(self, program: Program, forward: NetworkPass, d_controls: Buffer) -> Buffer:
        """Turn slopes in the clipped controls into slopes in the states, and sum up those in the matrices."""
        networks = self._networks
        m = d_controls.entries
        is_clipped = self._clipping is not None

        # 1. The slopes in the products.
        kernel = _product_slopes_kernel(networks.output_form, is_clipped)
        slopes = program.apply(kernel, self._product_slopes_table(), forward.states, forward.head, d_controls)
        d_products_and_sides = slopes.part(0, 2 * m)
        d_states_directly = slopes.part(2 * m)

        # 2. The control variate.
        moments = []
        if self._slope_regression is not None:
            moments = self._slope_regression.write_subtraction(
                program, self._increments, forward.inputs, d_products_and_sides.part(0, m)
            )

        # 3. The slopes in the head.
        leaks = np.zeros((program.steps, 1)) if self._clipping is None else TUNING.tape.leak * self._clipping.leaks
        results = program.apply(_head_slopes_kernel(m, is_clipped), leaks, forward.head, d_products_and_sides)
        self._statistics = [program.sum_products(results.part(0, 2 * m), program.ones), *moments]
        d_heads = program.converted(results.part(2 * m), SINGLE)  # the true slopes, and then any leaky ones

        d_states, d_hidden = networks.write_backward(program, forward, d_heads.part(0, 2 * m))
        self._d_matrices = [*d_hidden, program.sum_products(d_heads.part(-2 * m), forward.layers[-1])]
        scale = np.full((program.steps, 1), self._step_cost_scale)
        return program.apply(_state_slopes_kernel(d_states.entries), scale, d_states, d_states_directly)

    def _product_slopes_table(self) -> Array:
        """Return the network's own numbers, the inverse of the slopes' unit, and any lower and upper bounds."""
        own = self._networks.output_table
        bounds = () if self._clipping is None else (self._clipping.lower, self._clipping.upper)
        others = np.concatenate([[1 / self._step_cost_scale], *bounds])
        return np.hstack([own, np.broadcast_to(others, (len(own), len(others)))])


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _product_slopes_kernel(form: OutputForm, is_clipped: bool) -> Kernel:
    """Return the kernel from (states, head, d_controls) to (d_products, sides, the slopes through a taper's gate).

    A control's *side* is 1 above its bounds, -1 below them and 0 within them. `d_products` ignores the clipping.
    """
    m = len(form.gates)
    graph = Graph()
    states = graph.inputs(form.n)
    products = products_of(graph.inputs(2 * m))
    d_controls = graph.inputs(m)
    controls = form.controls_from(graph, states, products)
    inverse_unit, *bounds = (graph.leaf("number", form.table_size + position) for position in range(1 + 2 * m))

    sides = [0 * control for control in controls]
    if is_clipped:
        sides = [(u > upper) - (u < lower) for u, lower, upper in zip(controls, bounds[:m], bounds[m:], strict=True)]
    d_unclipped = [side.where(0, slope) for side, slope in zip(sides, d_controls, strict=True)]
    d_states = vector_jacobian_product(graph, zip(controls, d_unclipped, strict=True), states)

    # A failed path must not spoil the sums over the others.
    max_slope = TUNING.tape.max_slope
    d_products = []
    for slope in vector_jacobian_product(graph, zip(controls, d_controls, strict=True), products):
        d_products.append(slope.equals(slope).where((slope * inverse_unit).clip(-max_slope, max_slope), 0))
    return Kernel(graph.function([*d_products, *sides, *d_states]))


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _head_slopes_kernel(m: int, is_clipped: bool) -> Kernel:
    """Return the kernel from (head, d_products, sides) to (output sizes, return gains, d_head, any leaky d_head).

    Its table holds the share that leaks for each control.
    """
    graph = Graph()
    head = graph.inputs(2 * m)
    d_products = graph.inputs(m)
    sides = graph.inputs(m)
    products = products_of(head)
    sizes = [abs(linear) for linear in head[m:]]
    return_gains = [slope * side for slope, side in zip(d_products, sides, strict=True)]

    weight_sets = [d_products]
    if is_clipped:
        true = [side.where(0, slope) for side, slope in zip(sides, d_products, strict=True)]
        leaky = [sides[j].where(graph.leaf("number", j) * d_products[j], d_products[j]) for j in range(m)]
        weight_sets = [true, leaky]
    outputs = [*sizes, *return_gains]
    for weights in weight_sets:
        outputs += vector_jacobian_product(graph, zip(products, weights, strict=True), head)
    return Kernel(graph.function(outputs))


@functools.lru_cache(maxsize=_CACHED_FORMS)
def _state_slopes_kernel(n: int) -> Kernel:
    """Return the kernel that adds the slopes through the network, times their unit, to those through a gate."""
    graph = Graph()
    unit = graph.leaf("number", 0)
    pairs = zip(graph.inputs(n), graph.inputs(n), strict=True)
    return Kernel(graph.function([unit * through_network + direct for through_network, direct in pairs]))
