"""Building blocks of fitted functions. They hold plain arrays only, so that they can be saved without pickle."""

import abc

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved

FAR = 1e100  # standardised states are held here, so that no query overflows


class Fitted(abc.ABC):
    """A function from states `(rows, n)` to `(rows, outputs)` that is linear in its coefficients."""

    __slots__ = ()

    @abc.abstractmethod
    def __call__(self, states: Array) -> Array: ...

    @abc.abstractmethod
    def mixed(self, matrix: Array) -> "Fitted":
        """The function y ↦ self(y) @ matrix."""


@saved("mixed")
@attrs.frozen(eq=False)
class Mixed(Fitted):
    """A mix of the outputs of a function whose coefficients we cannot reach."""

    function: StateFunction
    matrix: Array

    def __call__(self, states: Array) -> Array:
        return self.function(states) @ self.matrix

    def mixed(self, matrix: Array) -> "Mixed":
        return Mixed(self.function, self.matrix @ matrix)


def mix(function: StateFunction, matrix: Array) -> Fitted:
    return function.mixed(matrix) if isinstance(function, Fitted) else Mixed(function, matrix)


@saved("sum")
@attrs.frozen(eq=False)
class Sum(Fitted):
    functions: tuple[StateFunction, ...]
    weights: tuple[Array, ...]  # for each, a number or a matrix
    constant: Array  # a number, or one for each of several outputs

    @property
    def _consistent(self) -> bool:
        outputs = {self.constant.shape, *(weight.shape[1:] for weight in self.weights)} - {()}
        return len(outputs) <= 1 and self.constant.shape != (1,)

    def __call__(self, states: Array) -> Array:
        total = self.constant.reshape(-1, 1).repeat(len(states), axis=1).T  # each output in one piece of memory
        for function, weight in zip(self.functions, self.weights, strict=True):
            total = total + np.dot(weight.T, np.transpose(function(states))).T
        return total

    def mixed(self, matrix: Array) -> "Sum":
        weights = tuple(np.dot(weight, matrix) for weight in self.weights)
        return Sum(self.functions, weights, (np.broadcast_to(self.constant, len(matrix)) @ matrix).squeeze())


def combine(*terms: tuple[StateFunction, ArrayLike], constant: ArrayLike = 0.0) -> StateFunction:
    """The function y ↦ constant + Σ function(y) @ weight, over pairs `(function, weight)`.

    A weight is a number, or a matrix `(outputs of its function, outputs)`. `constant` is a number or `(outputs,)`.
    Unlike a closure, the result is saved without pickle wherever its functions are.
    """
    if not all(isinstance(term, tuple) and len(term) == 2 and callable(term[0]) for term in terms):
        raise OptionError("combine takes pairs of a function and its weight, as in combine((f, 1), (g, -0.5)).")
    weights, offset = tuple([np.array(term[1], dtype=float) for term in terms]), np.array(constant, dtype=float)
    if offset.ndim > 1 or any(weight.ndim not in (0, 2) for weight in weights):
        raise OptionError("In combine, a weight must be a number or a matrix, and constant a number or (outputs,).")
    if len(terms) == 1 and weights[0].ndim and not np.count_nonzero(offset):  # it goes into the coefficients
        return mix(terms[0][0], weights[0])
    functions = tuple(term[0] for term in terms)
    if not (total := Sum(functions, weights, offset.squeeze()))._consistent:
        raise OptionError("In combine, every matrix must have a column for each output, and constant an entry.")
    return total


@saved("frame")
@attrs.frozen(eq=False)
class Frame:
    """Standardised coordinates. One that does not vary maps to zero."""

    centre: Array
    inverse_scale: Array

    @property
    def _consistent(self) -> bool:
        return self.centre.shape == self.inverse_scale.shape

    def __call__(self, states: Array) -> Array:
        """`(n, rows)` from `(rows, n)`."""
        z = np.subtract(states.T, self.centre[:, None], order="C")
        z *= self.inverse_scale[:, None]
        return z.clip(-FAR, FAR, out=z)

    def is_near(self, other: "Frame") -> bool:
        """Whether cells laid out in this frame still suit the states that gave the other."""
        axes = zip(*[part.tolist() for one in (self, other) for part in (one.centre, one.inverse_scale)], strict=True)
        return all(
            abs(ours - theirs) * unit <= 0.25 and abs(unit - new) <= 0.15 * unit for ours, unit, theirs, new in axes
        )


@saved("affine")
@attrs.frozen(eq=False)
class Affine(Fitted):
    frame: Frame
    coefficients: Array  # (1 + n, outputs), the constant first

    def __call__(self, states: Array) -> Array:
        values = np.dot(self.coefficients[1:].T, self.frame(states))
        values += self.coefficients[:1].T
        return values.T

    def mixed(self, matrix: Array) -> "Affine":
        return Affine(self.frame, self.coefficients @ matrix)


@saved("trended")
@attrs.frozen(eq=False)
class Trended(Fitted):
    """An affine trend, which goes on beyond the sample, plus a remainder, which is held at the sample's edge."""

    trend: Affine
    remainder: Fitted
    lower: Array
    upper: Array

    def __call__(self, states: Array) -> Array:
        values = self.trend(states)
        values += self.remainder(np.minimum(np.maximum(states, self.lower), self.upper))
        return values

    def mixed(self, matrix: Array) -> "Trended":
        return Trended(self.trend.mixed(matrix), self.remainder.mixed(matrix), self.lower, self.upper)
