"""The form of policy search's network: its units, how its weights vary in time, and how it keeps clear of ruin.

At each step the policy is a `socpkit.regressors.Network`, which has hidden layers, a multiplicative gate and a linear
output layer. The output layer reads the n inputs too. One set of parameters gives the networks of all the steps. Each
layer's matrix has *shared* columns, which are the same at every step, and *timed* ones:

    column(t) = Σ_b basis_b(t) · coefficients_b.

The timed columns are each layer's last, which in a hidden layer is its bias, and the output layer's weights on the
inputs. A layer's parameters are one matrix: the shared columns, and then the coefficients for each function of time.

The m controls may be *tapered*, by `socpkit.regressors.Tapered`. A control that spends a state which can run out is
then a share of what is left above that state's floor. One whose cost is singular at a bound bends away from it.
"""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.polynomial import chebyshev

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array, StateFunction
from socpkit.regressors import Network, Tapered
from socpkit.solvers._policy_search.tuning import TUNING
from socpkit.solvers._task.networks import NetworkStack, head_matrices
from socpkit.solvers._task.task import Paths, Task
from socpkit.solvers.toolkit import control_nearest_zero, rms, singular_bounds, state_floors, terms_over_time

SINGLE = np.float32  # training is twice as fast in it, and its noise is far above the rounding


class LayerShape(NamedTuple):
    """The size of one layer's matrix."""

    rows: int
    shared: int  # columns
    timed: int  # columns


@attrs.frozen(eq=False)
class NetworkArchitecture:
    """All of the policy that is not trained. Its layers are listed as the hidden ones, the gate, and the output.

    Attributes
    ----------
    widths : tuple of int
        Those of the hidden layers.
    time_basis : ndarray, shape (steps, functions)
        The functions of time.
    floors : ndarray, shape (steps, n)
        The level at which each state runs out, or ``-inf``. A state with a floor enters by log(y - floor).
    centres : ndarray, shape (steps, n)
        What is then subtracted from each input.
    spread : ndarray, shape (n,)
        What each input is divided by. It is infinite for a hidden state, whose input is then zero.
    first_deviations : ndarray, shape (n,)
        The standard deviation of each visible input over all the steps, on the paths that set these units.
    offsets : ndarray, shape (steps, m)
        The outputs of the untrained network, before any taper.
    control_units : ndarray, shape (m,)
        The scale of each output.
    tapers : list of Tapered, or None
        The taper of each step, with a placeholder for its inner function.
    """

    widths: tuple[int, ...]
    time_basis: Array
    floors: Array
    centres: Array
    spread: Array
    first_deviations: Array
    offsets: Array
    control_units: Array
    tapers: list[Tapered] | None

    @classmethod
    def for_paths(cls, task: Task, paths: Paths, widths: tuple[int, ...]) -> "NetworkArchitecture":
        """Return the architecture for a policy whose paths are like these, and which starts as their mean control."""
        likely = paths.likely()  # a rare jump that is sampled often would leave the usual paths no room
        steps = range(len(likely.controls))
        floors = state_floors(task, likely)
        singular_bound = singular_bounds(task, likely)
        is_regular = np.isnan(singular_bound)

        # Invert the taper, u = origin + amount left · bend(offset), at each step's mean control.
        regular_origin = np.where(floors.states < 0, 0, control_nearest_zero(task))
        origin = np.where(is_regular, regular_origin, singular_bound)
        amount_left = np.array(
            [np.abs(floors.above_floor(index, likely.states[index])).mean(axis=0) for index in steps]
        )
        bent = (likely.controls.mean(axis=1) - origin) / amount_left
        knee = np.where(is_regular, 0, TUNING.architecture.knee * np.median(bent, axis=0))
        bent_in_knees = np.maximum(bent / np.where(knee == 0, 1, knee), TUNING.architecture.knee)
        offsets = bent - knee / bent_in_knees

        tapers = None
        if (floors.states >= 0).any() or knee.any():
            tapers = [Tapered(np.copy, floors.states, floors.at(index), origin, knee) for index in steps]

        spread = _input_spread(task, paths, likely, floors.floors)
        inputs = _unscaled_inputs(likely.states[:-1], floors.floors)
        return cls(
            widths=widths,
            time_basis=_time_basis(task, likely),
            floors=floors.floors,
            centres=inputs.mean(axis=1),
            spread=np.where(task.visible, spread, np.inf),
            first_deviations=np.where(task.visible, inputs.std(axis=(0, 1)), 0.0),
            offsets=offsets,
            control_units=task.sizes[1] / np.median(amount_left, axis=0),
            tapers=tapers,
        )

    def suits(self, paths: Paths) -> bool:
        """Return whether these paths fill about the region that set the units.

        Under unstable dynamics they may not, since a schedule's paths spread far more than a good policy's.
        """
        factor = TUNING.architecture.outgrown
        inputs = _unscaled_inputs(paths.states[:-1], self.floors)
        too_far = rms(inputs - self.centres[:, None], axis=(0, 1)) > factor * self.spread
        too_narrow = factor * inputs.std(axis=(0, 1)) < self.first_deviations
        return not (too_far | too_narrow).any()

    def with_smooth_offsets(self) -> "NetworkArchitecture":
        """Return this architecture with its offsets replaced by their fit on the slowest functions of time."""
        basis = self.time_basis[:, : TUNING.architecture.min_basis].astype(float)
        return attrs.evolve(self, offsets=basis @ np.linalg.lstsq(basis, self.offsets)[0])

    @property
    def timed_columns_in_use(self) -> int:
        """How many of the output layer's coefficients act on one control at one step. Only one pulse acts at a time."""
        return int(np.count_nonzero(self.time_basis[0])) * (len(self.spread) + 1)

    def _layer_shapes(self) -> list[LayerShape]:
        """Return each layer's shape. The last two also read one feature beyond the hidden units, the remoteness."""
        n = len(self.spread)
        m = len(self.control_units)
        input_counts = (n, *self.widths[:-1])
        hidden = [LayerShape(width, inputs, 1) for width, inputs in zip(self.widths, input_counts, strict=True)]
        gate = LayerShape(m, self.widths[-1], 1)
        output = LayerShape(m, self.widths[-1] + 1, n + 1)
        return [*hidden, gate, output]

    def initial_parameters(self) -> list[Array]:
        """Return random hidden layers, and zero for the gate and the output, so that the network gives its offsets."""
        tuning = TUNING.architecture
        rng = generator(0, Stream.EXPLORE)
        functions = self.time_basis.shape[1]
        shapes = self._layer_shapes()
        layers = [np.zeros((rows, shared + functions * timed)) for rows, shared, timed in shapes]
        for depth in range(len(self.widths)):
            rows, shared, _ = shapes[depth]
            weight_size = tuning.first_weight_size if depth == 0 else tuning.later_weight_size
            bias_size = tuning.first_bias_size if depth == 0 else tuning.later_bias_size
            layers[depth][:, :shared] = rng.normal(0, weight_size / np.sqrt(shared), (rows, shared))
            bias_coefficients = rng.normal(0, bias_size, (rows, functions))
            bias_coefficients[:, 2:] = 0  # the biases start as straight lines in time
            layers[depth][:, shared:] = bias_coefficients
        return layers

    def matrices(self, parameters: list[Array]) -> list[Array]:
        """Return each layer's matrix at each step, `(steps, rows, columns)`, in single precision."""
        steps, functions = self.time_basis.shape
        matrices = []
        for layer, (rows, shared, timed) in zip(parameters, self._layer_shapes(), strict=True):
            coefficients = layer[:, shared:].astype(SINGLE).reshape(rows, functions, timed)
            by_function = coefficients.swapaxes(0, 1).reshape(functions, -1)
            matrix = np.empty((steps, rows, shared + timed), SINGLE)
            matrix[..., :shared] = layer[:, :shared].astype(SINGLE)
            matrix[..., shared:] = (self.time_basis @ by_function).reshape(steps, rows, timed)
            matrices.append(matrix)
        return matrices

    def stack(self, parameters: list[Array]) -> NetworkStack:
        """Return the networks of all the steps together, in single precision."""
        *hidden, gate, output = self.matrices(parameters)
        spreads = np.broadcast_to(self.spread, self.centres.shape)
        units = np.broadcast_to(self.control_units, self.offsets.shape)
        matrices = [*hidden, head_matrices(gate, output)]
        return NetworkStack(self.centres, spreads, self.floors, matrices, self.offsets, units, self.tapers)

    def parameter_gradients(self, stack_gradients: list[Array]) -> list[Array]:
        """Turn gradients in the matrices of a `stack` into gradients in the parameters."""
        *of_hidden, of_head = stack_gradients
        of_gate, of_output = np.split(of_head, 2, axis=1)
        matrix_gradients = [*of_hidden, of_gate[..., : self.widths[-1] + 1], of_output]
        gradients = []
        for gradient, (rows, shared, timed) in zip(matrix_gradients, self._layer_shapes(), strict=True):
            in_shared = gradient[..., :shared].sum(axis=0)
            by_function = self.time_basis.T @ gradient[..., shared:].reshape(len(gradient), -1)
            in_coefficients = by_function.reshape(-1, rows, timed).swapaxes(0, 1).reshape(rows, -1)
            gradients.append(np.hstack([in_shared, in_coefficients], dtype=float))
        return gradients

    def policy(self, parameters: list[Array], precision: type = float) -> list[StateFunction]:
        """Return the policy as one function for each step, which computes in the given precision."""
        *hidden, gate, output = self.matrices(parameters)
        shared = self._layer_shapes()[-1].shared
        # All the steps hold the same arrays of shared weights, which keeps the policy small.
        hidden_weights: tuple[Array, ...] = tuple(matrix[0, :, :-1].astype(precision) for matrix in hidden)
        output_weights: Array = output[0, :, :shared].astype(precision)

        policy: list[StateFunction] = []
        for index in range(len(self.offsets)):
            network = Network(
                centre=self.centres[index],
                spread=self.spread,
                floors=self.floors[index],
                weights=hidden_weights,
                biases=tuple(matrix[index, :, -1].astype(precision) for matrix in hidden),
                swell=gate[index].astype(precision),
                last=output_weights,
                bypass=output[index, :, shared:-1].astype(precision),
                level=output[index, :, -1].astype(precision),
                offset=self.offsets[index],
                unit=self.control_units,
            )
            policy.append(network if self.tapers is None else attrs.evolve(self.tapers[index], function=network))
        return policy


def _unscaled_inputs(states: Array, floors: Array) -> Array:
    """Return states `(steps, paths, n)`, with log |y - floor| in place of those that have `floors` `(steps, n)`."""
    logarithms = np.log(np.abs(states - floors[:, None]) + 1e-300)
    return np.where(floors[:, None] > -np.inf, logarithms, states)


def _input_spread(task: Task, all_paths: Paths, likely_paths: Paths, floors: Array) -> Array:
    """Return the typical standard deviation `(n,)` of each input within one step."""
    cloud_at = task.spread(likely_paths)
    indices = np.linspace(0, len(likely_paths.controls) - 1, TUNING.architecture.spread_steps).astype(int)
    clouds = np.array([cloud_at(index)[0] for index in indices])
    spread = rms(_unscaled_inputs(clouds, floors[indices]).std(axis=1))

    # A state that is the same on all the likely paths may still move by rare jumps.
    varies = np.ptp(likely_paths.states, axis=1).any(axis=0)
    with_jumps = _unscaled_inputs(all_paths.states[:-1], floors).std(axis=1).max(axis=0)
    return np.fmax(spread, np.where(varies, 0.0, with_jumps))


def _time_basis(task: Task, paths: Paths) -> Array:
    """Return the functions of time, `(steps, functions)`.

    They are Chebyshev's polynomials. Square pulses are added for path constraints, and for data that change too fast
    for the polynomials.
    """
    tuning = TUNING.architecture
    steps = len(paths.controls)
    n = paths.states.shape[2]
    max_functions = max(tuning.max_timed_columns // (n + 1), tuning.min_basis)
    count = min(max_functions, tuning.max_polynomials, steps)
    last_start = task.times[-2] if steps > 1 else 1
    basis = chebyshev.chebvander(2 * task.times[:-1] / last_start - 1, count - 1)
    # The faster a polynomial, the smaller it is made. It is then learnt later, and picks up less noise.
    basis = basis / (1 + np.arange(count))

    pulse_count = min(max_functions - count, steps)
    if pulse_count > 0 and (len(task.path) > 0 or _misses_data(basis, terms_over_time(task, paths))):
        pulse_of_step = np.arange(steps) * pulse_count // steps
        basis = np.hstack([basis, np.eye(pulse_count)[pulse_of_step]])
    return basis.astype(SINGLE)


def _misses_data(basis: Array, terms: Array) -> bool:
    """Return whether a basis fits poorly any column of `terms` `(steps, any)`, the model's terms over time."""
    tuning = TUNING.architecture
    residuals = terms - basis @ np.linalg.lstsq(basis, terms)[0]
    allowed = tuning.roughness * terms.std(axis=0) + tuning.roughness_rounding * rms(terms)
    return bool((rms(residuals) > allowed).any())
