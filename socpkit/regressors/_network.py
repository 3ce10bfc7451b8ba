"""A small neural network of the state, held in plain arrays so that it can be saved without pickle.

The policy search trains one network for each time step, and returns them as the policy. This module evaluates one
network in NumPy. `_network_stack.py` runs those of all the steps as machine code, from the formulas at the end here.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._kernels import arithmetic
from socpkit._storage.tags import saved


class NetworkEvaluationTuning(NamedTuple):
    """The constants by which a network is evaluated.

    Attributes
    ----------
    max_input : float
        Inputs are clipped to this size, so that an exploding path overflows nothing in single precision.
    min_log_argument : float
        Under a logarithm, this stands for a state that is not above its floor.
    batch_floats : int
        Rows are taken in batches, so that one layer holds about this many numbers and stays in the cache.
    min_batch_rows : int
        A batch has at least this many rows, or the overhead of NumPy's calls would dominate.
    """

    max_input: float = 1e9
    min_log_argument: float = 1e-300
    batch_floats: int = 2**14
    min_batch_rows: int = 256


TUNING = NetworkEvaluationTuning()


@saved("network")
@attrs.frozen(eq=False, kw_only=True)
class Network:
    r"""A neural network from states `(rows, n)` to `(rows, m)`, which grows no faster than an affine function.

    The inputs are :math:`z = (y - \text{centre}) / \text{spread}`, with :math:`\log(y - \text{floors})` in place of
    :math:`y` where the floor is finite. Each hidden layer maps :math:`x` to :math:`s(W x + b)`, with the softsign
    :math:`s(a) = a / (1 + |a|)`. Let :math:`h` be the last hidden layer, with `remoteness` as one more unit. The result
    is

    .. math::

        \text{offset} + \text{unit} \cdot (\text{last}\, h + \text{bypass}\, z + \text{level})
        \cdot (1 + s(\text{swell}\, h)).

    The last factor is a multiplicative gate. It makes a feedback gain that varies with the state, which sums of layers
    learn only slowly. The layers are computed in the precision of `bypass`.

    Parameters
    ----------
    centre : ndarray, shape (n,)
        What is subtracted from each input.
    spread : ndarray, shape (n,)
        What each input is then divided by.
    floors : ndarray, shape (n,)
        The floor of each state that enters by its logarithm, and ``-inf`` for the others.
    weights : tuple of ndarray
        The matrix W of each hidden layer, shaped `(its width, the width before)`.
    biases : tuple of ndarray
        The vector b of each hidden layer, shaped `(its width,)`.
    last : ndarray, shape (m, width + 1)
        The weights of the output layer, where `width` is that of the last hidden layer.
    bypass : ndarray, shape (m, n)
        The weights of a linear skip connection from the inputs to the outputs.
    level : ndarray, shape (m,)
        The bias of the output layer.
    swell : ndarray, shape (m, width + 1)
        The weights of the multiplicative gate.
    offset : ndarray, shape (m,)
        What is added to each output at the end.
    unit : ndarray, shape (m,)
        The scale of each output.
    """

    centre: Array
    spread: Array
    floors: Array
    weights: tuple[Array, ...]
    biases: tuple[Array, ...]
    last: Array
    bypass: Array
    level: Array
    swell: Array
    offset: Array
    unit: Array

    @property
    def _consistent(self) -> bool:
        """Whether the shapes of the arrays agree. The loader asks this."""
        m, n = self.bypass.shape
        return (
            self.centre.shape == self.spread.shape == self.floors.shape == (n,)
            and self.offset.shape == self.unit.shape == self.level.shape == (m,)
            and self.last.shape == self.swell.shape == (m, len(self.biases[-1]) + 1)
            and [weight.shape[:1] for weight in self.weights] == [bias.shape for bias in self.biases]
        )

    def __call__(self, states: Array) -> Array:
        """Return the outputs `(rows, m)` at `states` `(rows, n)`."""
        z = self.inputs(states, self.centre, self.spread, self.floors).astype(self.bypass.dtype, copy=False)
        values = np.empty((len(self.bypass), len(states)))
        batch_rows = max(TUNING.min_batch_rows, TUNING.batch_floats // max(self.last.shape[1], 1))
        for start in range(0, len(states), batch_rows):
            batch = slice(start, start + batch_rows)
            values[:, batch] = self._unscaled_outputs(z[:, batch])
        values *= self.unit[:, None]
        values += self.offset[:, None]
        return values.T

    def _unscaled_outputs(self, z: Array) -> Array:
        """Return the outputs `(m, rows)` for the inputs `(n, rows)`, before `unit` and `offset` are applied."""
        hidden = z
        for weight, bias in zip(self.weights, self.biases, strict=True):
            hidden = weight.dot(hidden)  # On one state, `dot` takes half the time of `@`.
            hidden += bias[:, None]
            hidden = softsign(hidden)
        hidden = np.concatenate([hidden, self.remoteness(z)[None]])
        linear = self.last.dot(hidden) + self.bypass.dot(z) + self.level[:, None]
        return gated(linear, self.swell.dot(hidden))

    @staticmethod
    def inputs(states: Array, centre: Array, spread: Array, floors: Array) -> Array:
        """Return the standardised inputs z. They are finite, whatever the states are.

        Parameters
        ----------
        states : ndarray, shape (rows, n)
            The states y.
        centre, spread, floors : ndarray, shape (n,)
            As for the class.

        Returns
        -------
        ndarray, shape (n, rows)
            The inputs, clipped to ±1e9, with zero for NaN.
        """
        z = np.subtract(states.T, centre[:, None], order="C")
        for axis in (floors > -np.inf).nonzero()[0].tolist():
            z[axis] = log_input(states[:, axis], floors[axis]) - centre[axis]
        z /= spread[:, None]
        # One dot product rules out both NaN and huge inputs, and is far cheaper than clipping.
        if np.vdot(z, z) < TUNING.max_input**2:
            return z
        return np.nan_to_num(z).clip(-TUNING.max_input, TUNING.max_input)

    @staticmethod
    def remoteness(z: Array) -> Array:
        """Return a bounded measure of the distance from the centre: (r - 1) / (r + 1), for the mean square r of z.

        Parameters
        ----------
        z : ndarray, shape (n, rows)
            The standardised inputs.

        Returns
        -------
        ndarray, shape (rows,)
            Values from -1, at the centre, towards 1.
        """
        return remoteness(np.add.reduce(z * z), len(z))

    @staticmethod
    def activate(a: Array) -> None:
        """Apply the softsign a / (1 + abs(a)) in place. It is smooth enough to train, at a fifth of the cost of tanh.

        Parameters
        ----------
        a : ndarray
            The values to overwrite, of any shape.
        """
        a[...] = softsign(a)


# Each of these takes arrays, or the symbolic values of a graph.


def softsign(a: Any) -> Any:
    """Return a / (1 + |a|)."""
    return a / (abs(a) + 1)


def gated(linear: Any, gate: Any) -> Any:
    """Return the output layer's value times its multiplicative gate."""
    return linear * (1 + softsign(gate))


def remoteness(sum_of_squares: Any, n: int) -> Any:
    """Return (r - 1) / (r + 1), for the mean square r of n inputs."""
    return 1 - 2 * n / (sum_of_squares + n)


def log_input(state: Any, floor: Any) -> Any:
    """Return the logarithm of what a state has above its floor."""
    return arithmetic.apply("log", arithmetic.apply("maximum", state - floor, TUNING.min_log_argument))
