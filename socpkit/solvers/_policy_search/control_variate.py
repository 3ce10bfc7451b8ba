"""A control variate for the gradient of policy search, where a control enters the noise.

The Lagrangian's slope in such a control holds the costate times the step's own Brownian increment. That part has mean
zero, and is far larger than the rest. So at each step the slope is regressed on the *terms*

    ξ_j x_l,

where ξ are the d increments scaled to unit variance, and x are the network's n inputs followed by 1. The fit is then
subtracted. It has mean zero too, since its coefficients come from earlier batches and ξ is independent of x. For the
same reason the terms' covariance is that of x, repeated d times, so only that small matrix is inverted.

There are m controls, and `rows` counts the paths of one block.
"""

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit.solvers._policy_search.architecture import SINGLE
from socpkit.solvers._policy_search.tuning import TUNING


@attrs.frozen(eq=False)
class SlopeRegression:
    """The regression at each step, as decaying sums over the batches so far."""

    step_lengths: Array
    input_count: int  # how many entries of x it reads: all, or only the 1 at the end
    moments: tuple[Array, Array] | None = None  # of x with x, and of the slopes with the terms

    @classmethod
    def unfitted(cls, step_lengths: Array, n: int, d: int) -> "SlopeRegression":
        """Return a regression that has seen no batch, and so subtracts nothing."""
        is_affordable = d * (n + 1) <= TUNING.control_variate.max_terms
        return cls(step_lengths, n + 1 if is_affordable else 1)

    def updated(self, input_moments: Array, slope_moments: Array) -> "SlopeRegression":
        """Return the regression after one more batch, given the mean of its `BlockControlVariate.moments`."""
        old_inputs, old_slopes = np.zeros(2) if self.moments is None else self.moments
        memory = TUNING.control_variate.memory
        return attrs.evolve(self, moments=(memory * old_inputs + input_moments, memory * old_slopes + slope_moments))

    def for_block(self, increments: Array, inputs: Array) -> "BlockControlVariate":
        """Return the control variate for one block of paths, whose increments have shape `(steps, rows, d)`.

        `inputs` `(steps, n + 1, rows)` is the array in which the forward pass will write x.
        """
        normals = (increments.swapaxes(1, 2) / np.sqrt(self.step_lengths)[:, None, None]).astype(SINGLE)
        return BlockControlVariate(normals, inputs[:, -self.input_count :], self._coefficients())

    def _coefficients(self) -> Array | None:
        """Return the ridge regression's coefficients `(steps, m, terms)`, or `None` before the first batch."""
        if self.moments is None:
            return None
        input_moments, slope_moments = self.moments
        total_weight = input_moments[:, -1:, -1:]  # the moment of the constant input
        ridge = TUNING.control_variate.ridge * total_weight * np.eye(self.input_count)
        inverse = np.linalg.inv(input_moments + ridge).astype(SINGLE)
        by_increment = slope_moments.reshape(len(self.step_lengths), -1, self.input_count)
        return (by_increment @ inverse).reshape(slope_moments.shape)


@attrs.frozen(eq=False)
class BlockControlVariate:
    """Subtracts the fit during one block's backward pass, and gathers that block's moments for later fits."""

    _normals: Array  # (steps, d, rows)
    _inputs: Array  # (steps, inputs, rows)
    _coefficients: Array | None  # (steps, m, terms)
    _slope_moments: list[Array] = attrs.field(factory=list)  # from the last step to the first

    def subtract(self, index: int, slopes: Array) -> None:
        """Subtract the fit from the slopes `(m, rows)`, in place. Call it for each step, from the last to the first."""
        terms = (self._normals[index][:, None] * self._inputs[index]).reshape(-1, slopes.shape[1])
        self._slope_moments.append(np.dot(slopes, terms.T))
        if self._coefficients is not None:
            slopes -= np.dot(self._coefficients[index], terms)

    def moments(self) -> list[Array]:
        """Return the sums of x times x `(steps, inputs, inputs)`, and slopes times terms `(steps, m, terms)`."""
        return [self._inputs @ self._inputs.swapaxes(1, 2), np.array(self._slope_moments[::-1])]
