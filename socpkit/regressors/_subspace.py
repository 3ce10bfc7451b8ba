"""Regression in many states, on a polynomial whose degree is high only in the directions that matter.

A payoff on many prices mostly depends on a few numbers: their sum, their product, or the greatest of them. So a fit has
three stages, of which the first two use only a subsample.

1. Choose the coordinates in which one direction explains the targets best: the states or their logarithms, perhaps
   sorted.
2. Fit a rough *pilot* polynomial in those. The eigenvectors of the mean of its ∇g ∇gᵀ are the directions, and the
   eigenvalues say how much each matters. This is Constantine's active subspace.
3. Take the products of powers that are most important by that measure, and fit them by least squares on all the paths.
"""

import functools
import heapq
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from scipy import linalg

from socpkit._core.arguments import is_count
from socpkit._core.memory import require_memory
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Frame, Trended
from socpkit.regressors._regression import BuiltInRegression
from socpkit.regressors._ridge_polynomial import Coordinates, RidgeBasis, RidgePolynomial


class SubspaceTuning(NamedTuple):
    """The constants by which the basis is chosen.

    Attributes
    ----------
    terms_per_root_path : float
        By default there are this many products, times the square root of the paths. That balances bias and noise.
    most_terms, most_degree : int
        The most products by default, and their highest degree. Beyond that the normal equations lose too many digits.
    pilot_paths : int
        The size of the subsample.
    pilot_outputs, most_compared_outputs : int
        The targets are reduced to so many principal components for the first two stages, from at most so many of them.
    pilot_degree : int
        That of the pilot along the direction of the linear fit. In the other directions it is 2.
    most_quadratic_axes : int
        With more coordinates, the pilot has no products of two different ones, but for those with that direction.
    clear_gain : float
        Logarithms or sorting are used only if they leave less than this share of what the simpler coordinates leave.
    power_cost, direction_cost : float
        A product's rank is a sum over its factors: the first for each, plus the second times the logarithm of the
        greatest eigenvalue over that of the factor's direction.
    least_eigenvalue : float
        No direction counts as less important than this share of the first, since the pilot may have missed something.
    squash : float
        The standard deviations at which a projection is squashed to 1/√2 of its limit.
    margin : float
        The polynomial is trusted this far beyond the sample, as a share of its range. Only the trend goes further.
    collinearity : float
        A direction with less than this share of the greatest variance varies only by rounding, and is left out.
    regularisation : float
        This is added to the diagonal of the scaled normal equations, since some terms may be collinear.
    """

    terms_per_root_path: float = 0.7
    most_terms: int = 160
    most_degree: int = 10
    pilot_paths: int = 2048
    pilot_outputs: int = 4
    most_compared_outputs: int = 64
    pilot_degree: int = 5
    most_quadratic_axes: int = 12
    clear_gain: float = 0.9
    power_cost: float = 1.0
    direction_cost: float = 0.25
    least_eigenvalue: float = 1e-5
    squash: float = 2.5
    margin: float = 0.1
    collinearity: float = 1e-10
    regularisation: float = 1e-11


TUNING = SubspaceTuning()


@register("active_subspace")
@attrs.frozen
class ActiveSubspace(BuiltInRegression):
    r"""Regression for many states, which finds its own features. It is registered as ``"active_subspace"``.

    It looks for the few directions along which the targets vary most, and spends its terms on those:

    .. math:: h(y) = a + B y + C s + \sum_p c_p \prod_j \sigma(s_j)^{p_j}, \qquad s = D\, \phi(y).

    Here :math:`\phi(y)` holds the states, or their logarithms, and is sorted if that explains the targets better. The
    rows of :math:`D` are the directions, and :math:`\sigma(s) = s / \sqrt{1 + s^2}`. The powers :math:`p` reach 10
    along the first direction, and are lower along those that matter less. So it suits a function of a weighted sum of
    many states, of their product, or of the greatest few of them. It is the default of "dynamic_programming" where a
    grid would be too large.

    Parameters
    ----------
    terms : int, optional
        The number of products. By default it is 0.7 times the square root of the paths, and at most 160.

    Attributes
    ----------
    detrend : bool
        False, since the affine terms are part of the basis.

    Examples
    --------
    This target has a kink along the sum of ten states.

    >>> import numpy as np
    >>> from socpkit.regressors import ActiveSubspace
    >>> states = np.random.default_rng(0).normal(size=(5000, 10))
    >>> targets = np.maximum(states.sum(axis=1, keepdims=True), 0)
    >>> h = ActiveSubspace().fit(states, targets)
    >>> bool(np.std(h(states) - targets) < 0.05 * np.std(targets))
    True
    """

    terms: int | None = attrs.field(default=None, validator=is_count())

    detrend: ClassVar[bool] = False
    _design_reads_previous: ClassVar[bool] = False

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:
        """Raise an `OptionError` if the normal equations would not fit in memory."""
        terms = self._products(paths) + 2 * state_dim
        require_memory(3 * terms**2, f"A polynomial with {terms:,} terms", "Lower terms.")

    def _products(self, paths: int) -> int:
        return self.terms or min(int(TUNING.terms_per_root_path * paths**0.5), TUNING.most_terms)

    def _design(self, cloud: Cloud, previous: Any) -> "_SubspaceDesign":
        return _SubspaceDesign(cloud, self._products(len(cloud.states)))


class _Whitened(NamedTuple):
    """A subsample in some `coordinates` c, as `points` = `matrix` @ c - `offsets`, with a unit covariance."""

    coordinates: Coordinates
    matrix: Array  # (r, n)
    offsets: Array  # (r,)
    points: Array  # (r, rows)

    @classmethod
    def of(cls, coordinates: Coordinates, states: Array) -> "_Whitened":
        columns = coordinates(states)
        mean = columns.mean(axis=1)
        centred = columns - mean[:, None]
        variances, axes = np.linalg.eigh(centred @ centred.T / len(states))
        varies = variances > TUNING.collinearity * variances[-1]
        matrix = (axes[:, varies] / np.sqrt(variances[varies])).T
        return cls(coordinates, matrix, matrix @ mean, matrix @ centred)


class _SubspaceDesign:
    """The least-squares problems of one time step. The basis depends on the targets, so each fit has its own."""

    def __init__(self, cloud: Cloud, products: int) -> None:
        self._cloud = cloud
        self._products = products
        self._pilot_rows = slice(None, None, 1 + (len(cloud.states) - 1) // TUNING.pilot_paths)

    @functools.cached_property
    def _candidates(self) -> list[_Whitened]:
        states = self._cloud.states
        return [_Whitened.of(each, states[self._pilot_rows]) for each in _possible_coordinates(self._cloud)]

    def __call__(self, targets: Array) -> Trended:
        """Fit the affine trend of `targets` `(paths, outputs)`, and then the residuals."""
        basis = self._basis(targets[self._pilot_rows])
        trend, residuals = self._cloud.fit_trend(targets)
        gram = np.zeros((basis.size, basis.size))
        moments = np.zeros((basis.size, targets.shape[1]))
        for batch, terms in basis.batches(self._cloud.states):
            gram += terms @ terms.T
            moments += terms @ residuals[:, batch].T
        least, greatest = self._cloud.ends
        margin = TUNING.margin * (greatest - least)
        return Trended(trend, RidgePolynomial(basis, _solve(gram, moments)), least - margin, greatest + margin)

    def _basis(self, targets: Array) -> RidgeBasis:
        """Return the basis for the subsample's targets."""
        components = _principal_components(targets)
        best = self._candidates[0]
        if len(self._candidates) > 1:
            least_misfit = _misfit(best.points, components)
            for candidate in self._candidates[1:]:
                misfit = _misfit(candidate.points, components)
                if misfit < TUNING.clear_gain * least_misfit:
                    best = candidate
                    least_misfit = misfit

        eigenvalues, rotation = _active_directions(best.points, components)
        rotation = rotation / TUNING.squash
        factors = most_important_products(eigenvalues, self._products)
        return RidgeBasis(self._cloud.frame, best.coordinates, rotation @ best.matrix, rotation @ best.offsets, factors)


def _possible_coordinates(cloud: Cloud) -> list[Coordinates]:
    """Return the coordinates to choose from, with the simplest first."""
    least, _ = cloud.ends
    varies = cloud.frame.inverse_scale > 0
    unsorted = np.zeros(len(least), dtype=bool)
    all_floors = [np.zeros(len(least))]
    if (varies & (least > 0)).any():
        all_floors.append(np.where(varies, least / 2, 0).clip(0))

    choices = []
    for floors in all_floors:
        unscaled = Coordinates(floors, Frame(np.zeros(len(least)), np.ones(len(least))), unsorted)
        frame = Cloud(unscaled(cloud.states).T).frame
        choices.append(Coordinates(floors, frame, unsorted))
        if np.count_nonzero(varies) > 1:
            choices += [Coordinates(floors, each, varies) for each in _frames_for_sorting(frame, bool(floors.any()))]
    return choices


def _frames_for_sorting(standard: Frame, has_logarithms: bool) -> list[Frame]:
    """Return a frame that keeps the states' order, and one for states in different units."""
    varies = standard.inverse_scale > 0
    common_scale = np.where(varies, standard.inverse_scale[varies].min(), 0.0)
    if has_logarithms:  # A change of units only shifts a logarithm.
        return [Frame(standard.centre, common_scale)]
    return [Frame(np.full(len(varies), standard.centre[varies].mean()), common_scale), standard]


def _principal_components(targets: Array) -> Array:
    """Return a few combinations `(count, rows)` of the outputs that stand for all.

    Each is divided by the square root of its size, since the differences between outputs often matter more than their
    common level.
    """
    centred = targets - targets.mean(axis=0)
    spread = np.abs(centred).max()
    if not spread > 0:
        return np.zeros((1, len(targets)))
    some_outputs = centred[:, :: 1 + targets.shape[1] // TUNING.most_compared_outputs] / spread
    variances, axes = np.linalg.eigh(some_outputs.T @ some_outputs)
    kept = np.flatnonzero(variances > TUNING.collinearity * variances[-1])[::-1][: TUNING.pilot_outputs]
    return (some_outputs @ (axes[:, kept] / np.sqrt(np.sqrt(variances[kept])))).T


def _index_powers(points: Array, components: Array) -> tuple[Array, Array, Array]:
    """Return the unit direction `(r,)` of the best linear fit, and the pilot's powers along it and their slopes."""
    slopes = points @ components.T
    direction = np.linalg.eigh(slopes @ slopes.T)[1][:, -1]
    index = direction @ points / TUNING.squash
    damping = 1 / np.sqrt(1 + index**2)
    powers = np.vander(index * damping, TUNING.pilot_degree + 1, increasing=True).T
    power_slopes = np.arange(1, TUNING.pilot_degree + 1)[:, None] * powers[:-1] * damping**3 / TUNING.squash
    return direction, powers, power_slopes


def _misfit(points: Array, components: Array) -> float:
    """Return the sum of squares that is left by an affine function, plus a polynomial along its direction."""
    _, powers, _ = _index_powers(points, components)
    terms = np.vstack([powers, points])
    coefficients = _solve(terms @ terms.T, terms @ components.T)
    return float(((components - coefficients.T @ terms) ** 2).sum())


def _active_directions(points: Array, components: Array) -> tuple[Array, Array]:
    """Return the eigenvalues `(r,)` of the pilot's mean ∇g ∇gᵀ from the greatest down, and its eigenvectors as rows."""
    count = len(points)
    if count <= 1:
        return np.ones(count), np.ones((count, count))
    direction, powers, power_slopes = _index_powers(points, components)
    # Each quadratic term is the product of two linear forms.
    axes = np.eye(count)
    if count <= TUNING.most_quadratic_axes:
        left, right = (axes[indices] for indices in np.triu_indices(count))
    else:
        left = np.vstack([axes, axes])
        right = np.vstack([axes, np.tile(direction, (count, 1))])
    terms = np.vstack([powers, points, (left @ points) * (right @ points)])
    coefficients = _solve(terms @ terms.T, terms @ components.T)

    scatter = np.zeros((count, count))
    for column in coefficients.T:
        of_powers, linear, quadratic = np.split(column, [len(powers), len(powers) + count])
        half_hessian = (left.T * quadratic) @ right
        gradients = linear[:, None] + (half_hessian + half_hessian.T) @ points
        gradients += np.outer(direction, of_powers[1:] @ power_slopes)
        scatter += gradients @ gradients.T
    eigenvalues, eigenvectors = np.linalg.eigh(scatter)
    return eigenvalues[::-1], eigenvectors.T[::-1]


def most_important_products(eigenvalues: Array, count: int) -> Array:
    """Return the `factors` of a `RidgeBasis` that has up to that many products."""
    relative = eigenvalues / eigenvalues[0] if eigenvalues.any() else np.ones(len(eigenvalues))
    costs = (TUNING.power_cost - TUNING.direction_cost * np.log(relative.clip(TUNING.least_eigenvalue))).tolist()
    # An entry is a product's rank, its degree, the product that it extends and its last factor. The factors of a
    # product never rise in their index, so that each product is reached once.
    queue = [(cost, 1, -1, projection) for projection, cost in enumerate(costs)]
    factors: list[tuple[int, int]] = []
    while queue and len(factors) < count:
        rank, degree, earlier, last = heapq.heappop(queue)
        if degree < TUNING.most_degree:
            for projection in range(last + 1):
                heapq.heappush(queue, (rank + costs[projection], degree + 1, len(factors), projection))
        factors.append((earlier, last))
    return np.array(factors, dtype=int).reshape(-1, 2)


def _solve(gram: Array, moments: Array) -> Array:
    """Return the solution `(terms, outputs)` of the normal equations. A term that is always zero gets zero."""
    norms = np.sqrt(gram.diagonal())[:, None]
    norms = np.where(norms > 0, norms, np.inf)
    scaled = gram / norms / norms.T + TUNING.regularisation * len(gram) * np.eye(len(gram))
    factor = linalg.cho_factor(scaled, check_finite=False)
    return linalg.cho_solve(factor, moments / norms, check_finite=False) / norms
