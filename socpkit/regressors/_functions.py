"""The building blocks of fitted functions: standardised coordinates, affine functions, sums and linear maps.

A fitted function maps states `(rows, n)` to values `(rows, outputs)`. Policies and adjoints are made of them. They are
small classes that hold plain arrays, and not closures, so that a solution can be saved without pickle. The property
`_consistent` tells the loader whether the shapes of those arrays agree.

Values are mostly computed as `(outputs, rows)`, where NumPy is fastest, and returned as a transposed view.
"""

import abc

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.errors import OptionError
from socpkit._core.types import Array, StateFunction
from socpkit._storage.tags import saved

# Standardised states are clipped to this size, so that no query overflows.
MAX_STANDARDISED = 1e100

# Cells are kept while each state's mean and spread change by less than these, in standard deviations. Cells that moved
# in every iteration would keep changing the fit, and the iterations would not settle.
_MAX_CENTRE_SHIFT = 0.25
_MAX_SCALE_CHANGE = 0.15


class Fitted(abc.ABC):
    """A function of the state that is linear in its coefficients, so that a matrix can be folded into them."""

    __slots__ = ()

    @abc.abstractmethod
    def __call__(self, states: Array) -> Array:
        """Return the values `(rows, outputs)` at `states` `(rows, n)`."""

    @abc.abstractmethod
    def times_matrix(self, matrix: Array) -> "Fitted":
        """Return the function y ↦ self(y) @ matrix, for a `matrix` `(outputs, new outputs)`."""


@saved("mixed")
@attrs.frozen(eq=False)
class Mixed(Fitted):
    """The function y ↦ function(y) @ matrix, for a `function` whose coefficients we cannot reach."""

    function: StateFunction
    matrix: Array

    def __call__(self, states: Array) -> Array:
        return self.function(states) @ self.matrix

    def times_matrix(self, matrix: Array) -> "Mixed":
        return Mixed(self.function, self.matrix @ matrix)


@saved("sum")
@attrs.frozen(eq=False)
class Sum(Fitted):
    """The function y ↦ constant + Σ function(y) @ weight, which `combine` returns."""

    functions: tuple[StateFunction, ...]
    weights: tuple[Array, ...]  # for each function, a number or a matrix (its outputs, outputs)
    constant: Array  # a number, or (outputs,) if there are several

    @property
    def _consistent(self) -> bool:
        output_shapes = {weight.shape[1:] for weight in self.weights}
        output_shapes.add(self.constant.shape)
        output_shapes.discard(())  # A number suits any count of outputs.
        return len(output_shapes) <= 1 and self.constant.shape != (1,)

    def __call__(self, states: Array) -> Array:
        # The transposes keep each output contiguous in memory.
        total = self.constant.reshape(-1, 1).repeat(len(states), axis=1).T
        for function, weight in zip(self.functions, self.weights, strict=True):
            total = total + np.dot(weight.T, np.transpose(function(states))).T
        return total

    def times_matrix(self, matrix: Array) -> "Sum":
        weights = tuple(np.dot(weight, matrix) for weight in self.weights)
        constant = np.broadcast_to(self.constant, len(matrix)) @ matrix
        return Sum(self.functions, weights, constant.squeeze())


def combine(*terms: tuple[StateFunction, ArrayLike], constant: ArrayLike = 0.0) -> StateFunction:
    """Return the function y ↦ constant + Σ function(y) @ weight.

    Unlike a closure, the result can be saved without pickle whenever its functions can. A call of it calls each of
    them, so it is as slow as all its terms together.

    Parameters
    ----------
    *terms : tuple of (callable, array_like)
        Pairs ``(function, weight)``. A function maps states `(rows, n)` to `(rows, its outputs)`. A weight is a number,
        or a matrix `(its outputs, outputs)`.
    constant : float or array_like of shape (outputs,), default 0.0
        What is added to the sum.

    Returns
    -------
    callable
        A function from states `(rows, n)` to `(rows, outputs)`.

    Raises
    ------
    OptionError
        If a term is not such a pair, or if the matrices and the constant disagree on the number of outputs.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.regressors import combine
    >>> function = combine((np.square, 2.0), (np.abs, -1.0), constant=0.5)
    >>> function(np.array([[1.0], [-3.0]])).tolist()
    [[1.5], [15.5]]
    """
    if not all(isinstance(term, tuple) and len(term) == 2 and callable(term[0]) for term in terms):
        raise OptionError("combine takes pairs of a function and its weight, as in combine((f, 1), (g, -0.5)).")
    functions = tuple([function for function, _ in terms])
    weights = tuple([np.array(weight, dtype=float) for _, weight in terms])
    offset = np.array(constant, dtype=float)
    if offset.ndim > 1 or any(weight.ndim not in (0, 2) for weight in weights):
        raise OptionError("In combine, a weight must be a number or a matrix, and constant a number or (outputs,).")

    if len(terms) == 1 and weights[0].ndim == 2 and not np.count_nonzero(offset):
        return _times_matrix(functions[0], weights[0])
    total = Sum(functions, weights, offset.squeeze())
    if not total._consistent:
        raise OptionError("In combine, every matrix must have a column for each output, and constant an entry.")
    return total


def _times_matrix(function: StateFunction, matrix: Array) -> Fitted:
    """Return y ↦ function(y) @ matrix. If the matrix can go into the coefficients, it costs nothing in each call."""
    if isinstance(function, Fitted):
        return function.times_matrix(matrix)
    return Mixed(function, matrix)


@saved("frame")
@attrs.frozen(eq=False)
class Frame:
    """The map to standardised coordinates, z = (y - centre) * inverse_scale."""

    centre: Array  # (n,)
    inverse_scale: Array  # (n,): one over the standard deviation, or zero for a state that does not vary

    @property
    def _consistent(self) -> bool:
        return self.centre.shape == self.inverse_scale.shape

    def __call__(self, states: Array) -> Array:
        """Return z `(n, rows)` for `states` `(rows, n)`."""
        z = np.subtract(states.T, self.centre[:, None], order="C")
        z *= self.inverse_scale[:, None]
        return z.clip(-MAX_STANDARDISED, MAX_STANDARDISED, out=z)

    def is_near(self, other: "Frame") -> bool:
        """Return whether cells that were laid out in this frame still suit the states that gave the other."""
        # For a few states, Python's floats are quicker than arrays.
        ours = zip(self.centre.tolist(), self.inverse_scale.tolist(), strict=True)
        theirs = zip(other.centre.tolist(), other.inverse_scale.tolist(), strict=True)
        for (centre, inverse_scale), (other_centre, other_inverse_scale) in zip(ours, theirs, strict=True):
            centre_is_near = abs(centre - other_centre) * inverse_scale <= _MAX_CENTRE_SHIFT
            scale_is_near = abs(inverse_scale - other_inverse_scale) <= _MAX_SCALE_CHANGE * inverse_scale
            if not (centre_is_near and scale_is_near):
                return False
        return True


@saved("affine")
@attrs.frozen(eq=False)
class Affine(Fitted):
    """An affine function of the states, written in the standardised coordinates of `frame`."""

    frame: Frame
    coefficients: Array  # (1 + n, outputs): the constant, and then the slopes

    def __call__(self, states: Array) -> Array:
        values = np.dot(self.coefficients[1:].T, self.frame(states))
        values += self.coefficients[:1].T
        return values.T

    def times_matrix(self, matrix: Array) -> "Affine":
        return Affine(self.frame, self.coefficients @ matrix)


@saved("trended")
@attrs.frozen(eq=False)
class Trended(Fitted):
    """The function y ↦ trend(y) + remainder(clip(y, lower, upper)).

    Outside the box around the sample only the affine trend goes on, since a nonlinear fit cannot be trusted there.
    """

    trend: Affine
    remainder: Fitted
    lower: Array  # (n,)
    upper: Array  # (n,)

    def __call__(self, states: Array) -> Array:
        values = self.trend(states)
        values += self.remainder(np.minimum(np.maximum(states, self.lower), self.upper))
        return values

    def times_matrix(self, matrix: Array) -> "Trended":
        return Trended(self.trend.times_matrix(matrix), self.remainder.times_matrix(matrix), self.lower, self.upper)
