"""A stiff problem: the stochastic heat equation on a mesh.

The fastest mode of the mesh decays at about 4 / h², for a spacing h. An explicit scheme would need very short steps,
so the problem shows whether a solve copes with a stiff drift. Its answer is known.
"""

import functools

import attrs
import numpy as np
from numpy.typing import ArrayLike

from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.problems._base import ExactSolution, Problem
from socpkit.problems._library.fields import bound, count, positive


@register("heat")
@attrs.frozen(kw_only=True, slots=False)
class Heat(Problem):
    """Warm a rod with cold ends towards a profile, with a budget on its mean temperature.

    The rod is the interval (0, 1). The states y are its temperatures at the inner points x of an even mesh with
    spacing h, and the schedule u holds the power of a heater at each. The sums run over the mesh, and Δ is the
    Laplacian by central differences::

        minimise    E[ ∫ h Σ ((y - profile)² + effort u²) / 2 dt ],   profile = 2 sin(πx) + sin(2πx)
        subject to  dy = (Δy + u) dt + B dW,   y(0) = sin(πx)
                    E[ ∫ h Σ y dt ] ≤ budget

    The horizon is 1. There are 8 Brownian motions, and column k of B is √2 sin(kπx) / k. The registered name is
    ``"heat"``.

    Parameters
    ----------
    points : int, default 15
        The number of inner points of the mesh, and so of states and of controls.
    effort : float, default 0.01
        The weight of the heaters' cost. It is positive.
    budget : float, default 0.4
        The bound on the temperature, averaged over the rod and over time.
    """

    points: int = count(15)
    effort: float = positive(0.01)
    budget: float = bound(0.4)

    horizon = 1.0
    noise_dim = 8
    constraint_names = ("mean temperature",)

    @property
    def control_dim(self) -> int:
        return self.points

    @property
    def constraint_upper(self) -> float:
        return self.budget

    @property
    def state_names(self) -> list[str]:
        return [f"y({x:.4g})" for x in self._mesh]

    @property
    def control_names(self) -> list[str]:
        return [f"u({x:.4g})" for x in self._mesh]

    @property
    def initial_state(self) -> Array:
        return np.sin(np.pi * self._mesh)

    @functools.cached_property
    def _mesh(self) -> Array:
        """The inner points x `(points,)`. The first equals the spacing h."""
        return np.arange(1, self.points + 1) / (self.points + 1)

    @functools.cached_property
    def _laplacian(self) -> Array:
        """The matrix Δ `(points, points)`."""
        second_differences = np.eye(self.points, k=1) - 2 * np.eye(self.points) + np.eye(self.points, k=-1)
        return second_differences / self._mesh[0] ** 2

    @functools.cached_property
    def _loadings(self) -> Array:
        """The matrix B `(points, noise_dim)`."""
        k = np.arange(1, self.noise_dim + 1)
        return np.sqrt(2) * np.sin(np.pi * np.outer(self._mesh, k)) / k

    @functools.cached_property
    def _profile(self) -> Array:
        """The desired temperatures `(points,)`."""
        return 2 * np.sin(np.pi * self._mesh) + np.sin(2 * np.pi * self._mesh)

    def drift(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y @ self._laplacian + u

    def diffusion(self, t: float, y: Array, u: Array) -> ArrayLike:
        return self._loadings

    def running_cost(self, t: float, y: Array, u: Array) -> ArrayLike:
        return ((y - self._profile) ** 2 + self.effort * u**2).sum(axis=1) * self._mesh[0] / 2

    def constraint(self, t: float, y: Array, u: Array) -> ArrayLike:
        return y.sum(axis=1) * self._mesh[0]

    def exact_solution(self) -> ExactSolution:
        """Return the optimum, which is found separately for each eigenvector of the Laplacian.

        The mean z of a mode that decays at the rate r obeys z' = -r z + u. With s² = r² + 1 / effort, the optimal z and
        u are combinations of the three functions 1, exp(-s t) and exp(-s (1 - t)). The noise adds a fixed cost.
        """
        h = self._mesh[0]
        r, modes = np.linalg.eigh(-self._laplacian)
        start = self.initial_state @ modes
        profile = self._profile @ modes
        ones = np.ones(self.points) @ modes

        s = np.sqrt(r**2 + 1 / self.effort)
        decay = np.exp(-s)
        gram = _gram_matrices(s)
        # Since u = z' + r z, these factors (3, points) turn the coefficients of z into those of u.
        gains = np.array([r, r - s, r + s])

        def mean_coefficients(multiplier: float) -> Array:
            """Return the coefficients (3, points) of z, for which z(0) is the start and u(1) = 0."""
            steady = (profile - multiplier * ones) / (self.effort * s**2)
            late = -(r * steady + gains[1] * decay * (start - steady)) / (gains[2] - gains[1] * decay**2)
            early = start - steady - late * decay
            return np.array([steady, early, late])

        def mean_temperature(multiplier: float) -> float:
            return h * (gram[0] * mean_coefficients(multiplier)).sum(axis=0) @ ones

        # The mean temperature is affine in the multiplier, so two values of it are enough.
        unconstrained = mean_temperature(0)
        multiplier = max((unconstrained - self.budget) / (unconstrained - mean_temperature(1)), 0.0)

        means = mean_coefficients(multiplier)
        deviations = means - np.outer([1, 0, 0], profile)
        controls = gains * means
        tracking_cost = np.einsum("ik,ijk,jk->", deviations, gram, deviations)
        heating_cost = np.einsum("ik,ijk,jk->", controls, gram, controls)

        # Under unit noise a mode's variance is (1 - exp(-2 r t)) / (2 r). This is its integral over time.
        variance_integrals = (1 + np.expm1(-2 * r) / (2 * r)) / (2 * r)
        noise_cost = ((modes.T @ self._loadings) ** 2).sum(axis=1) @ variance_integrals

        return ExactSolution(
            cost=h * (tracking_cost + self.effort * heating_cost + noise_cost) / 2,
            multiplier=[multiplier],
            control=lambda t: modes @ (controls * np.exp(-np.outer([0, t, 1 - t], s))).sum(axis=0),
        )


def _gram_matrices(s: Array) -> Array:
    """Return the integrals `(3, 3, len(s))` over [0, 1] of the products of 1, exp(-s t) and exp(-s (1 - t))."""
    decay = np.exp(-s)
    single = (1 - decay) / s
    squared = (1 - decay**2) / (2 * s)
    return np.array([[np.ones_like(s), single, single], [single, squared, decay], [single, decay, squared]])
