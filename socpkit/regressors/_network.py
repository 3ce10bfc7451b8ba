"""A small neural network of the state, in plain arrays, so that it can be saved without pickle."""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._storage.tags import saved

_FAR = 1e9  # inputs are held here, so that an exploding path overflows nothing in single precision
_LEAST = 1e-300  # stands for a state that is not positive, under a logarithm
_BATCH_FLOATS = 2**14  # in one layer, so that it stays in the cache


@saved("network")
@attrs.frozen(eq=False, kw_only=True)
class Network:
    """A function from states `(rows, n)` to `(rows, m)`, which grows no faster than an affine one.

       Its inputs are z = (y - `centre`) / `spread`, with log(y - `floors`) for y where that is finite. Each is `(n,)`.
    A hidden layer is s(weight @ x + bias), for s(a) = a / (1 + |a|). With x the last one and `remoteness`,
    the result is `offset` + `unit` (`last` @ x + `bypass` @ z + `level`) (1 + s(`swell` @ x)). That product makes a
    gain that varies with the state, which sums of layers learn only slowly. It computes in the precision of `bypass`.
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
        m, n = self.bypass.shape
        return (
            self.centre.shape == self.spread.shape == self.floors.shape == (n,)
            and self.offset.shape == self.unit.shape == self.level.shape == (m,)
            and self.last.shape == self.swell.shape == (m, len(self.biases[-1]) + 1)
            and [weight.shape[:1] for weight in self.weights] == [bias.shape for bias in self.biases]
        )

    def __call__(self, states: Array) -> Array:
        z, values = (
            self.inputs(states, self.centre, self.spread, self.floors).astype(self.bypass.dtype),
            np.empty((len(self.bypass), len(states))),
        )
        size = max(256, _BATCH_FLOATS // max(self.last.shape[1], 1))
        for start in range(0, len(states), size):
            x = own = z[:, start : start + size]
            for weight, bias in zip(self.weights, self.biases, strict=True):
                x = weight @ x
                x += bias[:, None]
                self.activate(x)
            x = np.vstack([x, self.remoteness(own)])
            self.activate(swell := self.swell @ x)
            values[:, start : start + size] = (self.last @ x + self.bypass @ own + self.level[:, None]) * (1 + swell)
        values *= self.unit[:, None]
        values += self.offset[:, None]
        return values.T

    @staticmethod
    def inputs(states: Array, centre: Array, spread: Array, floors: Array) -> Array:
        """z, `(n, rows)`."""
        z = np.subtract(states.T, centre[:, None], order="C")
        for axis in np.flatnonzero(floors > -np.inf):
            z[axis] = np.log(np.maximum(states[:, axis] - floors[axis], _LEAST)) - centre[axis]
        z /= spread[:, None]
        return z if np.vdot(z, z) < _FAR**2 else np.nan_to_num(z).clip(-_FAR, _FAR)

    @staticmethod
    def remoteness(z: Array) -> Array:
        """`(rows,)`: (r - 1) / (r + 1), for the mean square r of the inputs."""
        return 1 - 2 * len(z) / (np.einsum("nr,nr->r", z, z) + len(z))

    @staticmethod
    def activate(a: Array) -> None:
        """In place. It is as smooth as training needs, at a fifth of the cost of tanh."""
        size = np.abs(a)
        size += 1
        a /= size
