"""The expected gradient of a step whose diffusion is frozen, in NumPy.

`schemes/frozen.py` defines that step as next = mean + σ ΔW, where neither the mean nor σ depends on ΔW. So the adjoint
at the step's end can be averaged over the quadrature first, and then carried back through the drift and the diffusion
once, rather than once for each point. `StepwiseTransition.expected_gradient` calls this.

Points are `(n + m, rows)`, with the n states over the m controls. A name that ends in `_bar` is an expected adjoint,
with a leading axis of length 1.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from socpkit._core.types import Array
from socpkit._engines.noise.block import Quadrature
from socpkit._engines.schemes.base import Scheme
from socpkit._engines.schemes.frozen import frozen_points
from socpkit._engines.transitions.adjoints import noise_term_vjp
from socpkit._engines.transitions.evaluator import TermEvaluator

# From points at the step's end to the gradients `(1, n + m, rows)` there of some function.
GradientAt: TypeAlias = Callable[[Array], Array]

_BATCH_FLOATS = 2**16  # quadrature points are taken in batches that fit the cache


def expected_frozen_gradient(
    evaluator: TermEvaluator, index: int, x: Array, quadrature: Quadrature, adjoint_at: GradientAt, weights: Array
) -> Array:
    """Return the expected gradient `(n + m, rows)` at x of the step's running terms plus all that follows the step.

    `weights` `(1 + k,)` are those of the running terms, and `adjoint_at` gives the gradient of what follows.
    """
    scheme = evaluator.sde.scheme
    time = evaluator.sde.time_steps[index]
    n = scheme.model.n
    points = frozen_points(scheme, time, x)
    sigma = scheme.model.diffusion(points.diffusion_time, points.diffusion_point)
    rate_weights = time.dt / scheme.running_points * weights[None, :, None]

    def running_gradient_at(ends: Array) -> Array:
        gradient = np.zeros((1, *ends.shape))
        evaluator.add_vjp("running", time.stop, ends, rate_weights, gradient)
        return gradient

    x_bar, sigma_bar = _mean_adjoints(scheme, points.mean, sigma, quadrature, adjoint_at)
    move_bar = x_bar[:, :n].copy()
    later_bar = np.zeros(x_bar.shape)  # gathers the adjoints of the corrected and the predicted point
    if scheme.running_points == 2:
        later_bar, running_sigma_bar = _mean_adjoints(scheme, points.corrected, sigma, quadrature, running_gradient_at)
        sigma_bar += running_sigma_bar

    diffusion_point_bar = np.zeros(x_bar.shape)
    evaluator.add_vjp("diffusion", points.diffusion_time, points.diffusion_point, sigma_bar, diffusion_point_bar)
    if scheme.order > 1:
        evaluator.add_vjp("drift", time.stop, points.corrected, time.dt / 2 * move_bar, later_bar)
        corrected_bar = later_bar[:, :n].copy()
        evaluator.add_vjp("drift", time.stop, points.predicted, time.dt / 2 * corrected_bar, later_bar)
        move_bar = (move_bar + diffusion_point_bar[:, :n] - corrected_bar) / 2

    x_bar += later_bar + diffusion_point_bar
    evaluator.add_vjp("drift", time.start, x, time.dt * (move_bar + later_bar[:, :n]), x_bar)
    evaluator.add_vjp("running", time.start, x, rate_weights, x_bar)
    return x_bar[0]


def _mean_adjoints(
    scheme: Scheme, centre: Array, sigma: Array, quadrature: Quadrature, gradient_at: GradientAt
) -> tuple[Array, Array]:
    """Return the gradients of E[f(centre + σ ΔW)] in the centre and in σ, where `gradient_at` is that of f."""
    n = scheme.model.n
    centre_bar = np.zeros((1, *centre.shape))
    sigma_bar = np.zeros((1, *scheme.model.diffusion.shape, centre.shape[1]))
    batch_size = max(1, _BATCH_FLOATS // centre.size)
    for start in range(0, len(quadrature.probabilities), batch_size):
        increments = quadrature.increments[start : start + batch_size]
        probabilities = quadrature.probabilities[start : start + batch_size]
        ends = np.repeat(centre[:, None], len(increments), axis=1)
        for point, dw in enumerate(increments):
            ends[:n, point] += scheme.noise_term(sigma, dw)
        gradients = gradient_at(ends.reshape(len(centre), -1)).reshape(ends.shape)
        centre_bar += probabilities @ gradients
        if scheme.diffusion_pattern.any():  # the adjoint of a constant σ would go nowhere
            for point, dw in enumerate(increments):
                sigma_bar += noise_term_vjp(scheme, gradients[None, :n, point], probabilities[point] * dw)
    return centre_bar, sigma_bar
