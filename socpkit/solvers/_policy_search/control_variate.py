"""A control variate for the gradient of policy search, where a control enters the noise.

The Lagrangian's slope in such a control holds the costate times the step's own Brownian increment. That part has mean
zero, and is far larger than the rest. So at each step the slope is regressed on the *terms*

    ξ_j x_l,

where ξ are the d increments scaled to unit variance, and x are the network's n inputs followed by 1. The fit is then
subtracted. It has mean zero too, since its coefficients come from earlier batches and ξ is independent of x. For the
same reason the terms' covariance is that of x, repeated d times, so only that small matrix is inverted.

There are m controls, and `rows` counts the paths of one block.
"""

import functools

import attrs
import numpy as np

from socpkit._core.types import Array
from socpkit._kernels.graph import Graph, Value
from socpkit._kernels.kernel import Kernel
from socpkit._kernels.programs import Buffer, ProductSums, Program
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
        """Return the regression after one more batch, given the means of the sums from `write_subtraction`."""
        old_inputs, old_slopes = np.zeros(2) if self.moments is None else self.moments
        memory = TUNING.control_variate.memory
        return attrs.evolve(self, moments=(memory * old_inputs + input_moments, memory * old_slopes + slope_moments))

    def write_subtraction(
        self, program: Program, increments: Array, inputs: Buffer, slopes: Buffer
    ) -> list[ProductSums]:
        """Add the operations that subtract the fit from one step's m `slopes`, in place.

        `increments` is `(steps, rows, d)`, and `inputs` holds the network's n inputs. Return the sums that later fits
        need: of x times x `(steps, inputs, inputs)`, and of the slopes times the terms `(steps, m, terms)`.
        """
        kernel = _terms_kernel(increments.shape[2], inputs.entries, self.input_count)
        table = 1 / np.sqrt(self.step_lengths)[:, None]
        results = program.apply(kernel, table, program.load(increments.swapaxes(1, 2)), inputs)
        x = results.part(0, self.input_count)
        terms = results.part(self.input_count)
        moments = [program.sum_products(x, x), program.sum_products(slopes, terms)]
        if self.moments is not None:
            program.multiply(-self._coefficients(*self.moments), terms, slopes, add=True)
        return moments

    def _coefficients(self, input_moments: Array, slope_moments: Array) -> Array:
        """Return the ridge regression's coefficients `(steps, m, terms)`."""
        total_weight = input_moments[:, -1:, -1:]  # the moment of the constant input
        ridge = TUNING.control_variate.ridge * total_weight * np.eye(self.input_count)
        inverse = np.linalg.inv(input_moments + ridge)
        by_increment = slope_moments.reshape(len(self.step_lengths), -1, self.input_count)
        return (by_increment @ inverse).reshape(slope_moments.shape)


@functools.lru_cache(maxsize=32)
def _terms_kernel(d: int, n: int, input_count: int) -> Kernel:
    """Return the kernel from the increments and the inputs to x and the terms. Its table holds 1 / √dt."""
    graph = Graph()
    normals = [graph.leaf("number", 0) * increment for increment in graph.inputs(d)]
    x: list[Value | float] = [*graph.inputs(n), 1.0]
    x = x[-input_count:]
    return Kernel(graph.function([*x, *(normal * entry for normal in normals for entry in x)]))
