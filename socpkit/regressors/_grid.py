"""Conditional expectations by Gauss–Hermite quadrature at the nodes of a tensor grid, with splines between them.

The paths serve only to place the nodes. Each of the n axes is warped by a logarithm if its state is skewed or spans a
decade, and its nodes run from the least simulated value to the greatest. A state that does not vary gets a single node.

Values at the nodes become a function in two parts: an affine trend, and a spline that interpolates what the trend
leaves. Beyond the grid the function goes on along the slope of the outermost cells.
"""

import functools
import math
from typing import NamedTuple

import attrs
import numpy as np
from scipy import special
from scipy.linalg import lapack

from socpkit._core.arguments import is_count, is_one_of
from socpkit._core.errors import OptionError
from socpkit._core.memory import require_memory
from socpkit._core.ranks import quantile
from socpkit._core.registry import register
from socpkit._core.types import Array, StateFunction
from socpkit.regressors._base import (
    ConditionalExpectation,
    Integrand,
    StepEstimator,
    check_node_values,
    exceeds_rounding,
)
from socpkit.regressors._bsplines import AxisInterpolator
from socpkit.regressors._cloud import Cloud, subsample
from socpkit.regressors._functions import Affine, Frame
from socpkit.regressors._splines import Continued, Spline
from socpkit.regressors._warp import Warp

SPLINE_DEGREES = {"linear": 1, "cubic": 3}

_TOO_LARGE_ADVICE = (
    'Use regressor="polynomial" or "local_linear", whose size does not grow exponentially with the dimension.'
)


class GridTuning(NamedTuple):
    """The constants by which a grid is sized, placed and reused. Ranges are measured in warped coordinates.

    Attributes
    ----------
    default_nodes : tuple of int
        The nodes along each axis for 1, 2, … states. The last serves any more. They fall, as the cost is their product.
    default_quadrature : tuple of int
        Likewise the quadrature points along each axis, for 1, 2, … Brownian motions.
    max_evaluations : int
        The most nodes times quadrature points. Beyond this, one step takes minutes.
    quantile_weight : float
        Nodes are a blend of the states' quantiles, with this weight, and of even spacing. So they are closer together
        where the paths are dense, and still resolve the tails.
    max_shortfall, max_overhang : float
        A grid is reused while it falls short of the states, or reaches beyond them, by at most these fractions of their
        range at each end. That saves its factorisations, and keeps the nodes still between iterations.
    min_trend_weight : float
        In the fit of the trend, no node weighs less than this fraction of the heaviest.
    singular_value_tolerance : float
        In that fit, a singular value below this fraction of the largest counts as zero.
    min_warp_advantage : float
        Extrapolation follows a warp only if the plain line misses the outermost node by this many times as much.
    min_relative_curvature : float
        It must also miss by this fraction of the values there, or the curvature may be nothing but error.
    """

    default_nodes: tuple[int, ...] = (65, 25, 11, 7, 5)
    default_quadrature: tuple[int, ...] = (7, 3, 2)
    max_evaluations: int = 10**7
    quantile_weight: float = 0.4
    max_shortfall: float = 0.0125
    max_overhang: float = 0.1
    min_trend_weight: float = 1e-4
    singular_value_tolerance: float = 1e-12
    min_warp_advantage: float = 1.5
    min_relative_curvature: float = 2e-5


TUNING = GridTuning()


@register("grid")
@attrs.frozen
class Grid(ConditionalExpectation):
    r"""Quadrature on a tensor grid, for up to about four states. It is registered as ``"grid"``.

    At each node :math:`x_j`, the expectation is the Gauss–Hermite sum

    .. math:: g(x_j) = \sum_q w_q \, f(x_j, \sqrt{\Delta t}\, \xi_q),

    over the tensor rule with points :math:`\xi_q` and weights :math:`w_q` for a standard normal vector. A spline
    interpolates between the nodes, and goes on beyond them along the slope of the outermost cells. There is no sampling
    error, but the cost grows exponentially with the number of states and of Brownian motions.

    The nodes span the simulated states, and are closer together where those are dense. A state that is skewed, or that
    spans a decade without changing sign, gets a logarithmic axis.

    Parameters
    ----------
    nodes : int, optional
        The number of nodes along each state, at least 2. The default is 65, 25, 11 or 7 for one to four states, and 5
        for more.
    quadrature : int, optional
        The number of Gauss–Hermite points along each Brownian motion, at least 2. With q points, the sum is exact for
        polynomials of degree 2q - 1. The default is 7 for one Brownian motion, 3 for two, and 2 for more.
    interpolation : {"cubic", "linear"}, default "cubic"
        The kind of spline. Its error is of order 4 or 2 in the spacing. With fewer than four nodes it is always linear.

    Examples
    --------
    With Δt = 0.04, the exact answer is E[(y + ΔW)²] = y² + 0.04. Only the shape of the increments is used.

    >>> import numpy as np
    >>> from socpkit.regressors import Grid
    >>> states = np.linspace(-2, 2, 100)[:, None]
    >>> step = Grid().prepare(states, np.zeros((100, 1)), dt=0.04)
    >>> g = step.expect(lambda y, dw: (y + dw) ** 2)
    >>> g(np.array([[0.0], [1.0]])).round(9).tolist()
    [[0.04], [1.04]]
    """

    nodes: int | None = attrs.field(default=None, validator=is_count(2))
    quadrature: int | None = attrs.field(default=None, validator=is_count(2))
    interpolation: str = attrs.field(default="cubic", validator=is_one_of(*SPLINE_DEGREES))

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:
        """Raise an `OptionError` if a step needs over ten million values of the integrand, or memory is too small."""
        nodes, quadrature = self._points_per_axis(state_dim, noise_dim)
        description = f"A grid of {nodes}^{state_dim} nodes and {quadrature}^{noise_dim} quadrature points"
        node_count = _capped_power(nodes, state_dim)
        evaluations = node_count * _capped_power(quadrature, noise_dim)
        if evaluations > TUNING.max_evaluations:
            raise OptionError(f"{description} is too large for time and memory. {_TOO_LARGE_ADVICE}")
        # One step's evaluations are held at a time, beside the splines of all the steps.
        require_memory(16 * state_dim * (evaluations + steps * node_count), description, _TOO_LARGE_ADVICE)

    def prepare(
        self, states: Array, increments: Array, dt: float, previous: StepEstimator | None = None
    ) -> StepEstimator:
        """Return the estimator for one step. It keeps the nodes of `previous` if they still span the states."""
        paths, state_dim = states.shape
        noise_dim = increments.shape[1]
        self.check_size(state_dim, noise_dim, 1, paths)
        nodes, quadrature = self._points_per_axis(state_dim, noise_dim)
        normal_points, weights = _gauss_hermite(quadrature, noise_dim)
        quadrature_increments = np.sqrt(dt) * normal_points

        if isinstance(previous, _OnGrid) and previous.spans(states):
            if np.array_equal(previous.increments, quadrature_increments):
                return previous  # with all that it has cached
            return attrs.evolve(previous, increments=quadrature_increments)

        warp = Warp.for_sample(states, prefer_logarithm=True)
        axes = tuple(_place_nodes(coordinate, nodes) for coordinate in warp(states).T)
        return _OnGrid(warp, axes, SPLINE_DEGREES[self.interpolation], quadrature_increments, weights)

    def _points_per_axis(self, state_dim: int, noise_dim: int) -> tuple[int, int]:
        """Return the number of nodes along each state, and of quadrature points along each Brownian motion."""
        nodes = self.nodes
        if nodes is None:
            nodes = _default_for_dimension(TUNING.default_nodes, state_dim)
        quadrature = self.quadrature
        if quadrature is None:
            quadrature = _default_for_dimension(TUNING.default_quadrature, noise_dim)
        return nodes, quadrature


def _default_for_dimension(defaults: tuple[int, ...], dimension: int) -> int:
    return defaults[min(dimension, len(defaults)) - 1]


def _capped_power(base: int, exponent: int) -> float:
    """Return base ** exponent as a float, but at most e¹⁰⁰, so that a huge dimension cannot overflow."""
    return math.exp(min(exponent * math.log(base), 100))


def _place_nodes(coordinate: Array, count: int) -> Array:
    """Return rising nodes that span `coordinate` `(paths,)` and no more, since the model may be undefined beyond."""
    low = coordinate.min()
    high = coordinate.max()
    if not exceeds_rounding(low, high):
        return np.array([low])
    levels = np.arange(count) / (count - 1)
    at_quantiles = quantile(subsample(coordinate), levels)
    evenly_spaced = low + levels * (high - low)
    nodes = TUNING.quantile_weight * at_quantiles + (1 - TUNING.quantile_weight) * evenly_spaced
    nodes[0] = low
    nodes[-1] = high
    return nodes


def _cartesian_product(axes: tuple[Array, ...]) -> Array:
    """Return all the combinations `(points, len(axes))` of one entry from each axis. The last axis changes fastest."""
    return np.array(np.broadcast_arrays(*np.ix_(*axes))).reshape(len(axes), -1).T


def _pseudo_inverse(matrix: Array) -> Array:
    """Return what `np.linalg.pinv` does, in a quarter of its time."""
    left, singular_values, right, _ = lapack.dgesvd(matrix, full_matrices=False)
    is_significant = singular_values > TUNING.singular_value_tolerance * singular_values[0]
    return right.T / np.where(is_significant, singular_values, np.inf) @ left.T


@functools.cache
def _gauss_hermite(count: int, dimension: int) -> tuple[Array, Array]:
    """Return the points `(count**dimension, dimension)` and the weights of the tensor rule for a standard normal."""
    points, weights = special.roots_hermitenorm(count)
    probabilities = weights / weights.sum()
    return _cartesian_product((points,) * dimension), _cartesian_product((probabilities,) * dimension).prod(axis=1)


def _extrapolation_error(positions: Array, values: list[Array]) -> Array:
    """Return by how much `(outputs,)` the line through the second and third of three nodes misses the first.

    `values` has an array `(lines, outputs)` for each node, with a row for each grid line. Their errors are summed.
    """
    predicted_change = (values[1] - values[2]) * (positions[0] - positions[1]) / (positions[1] - positions[2])
    return np.abs(values[0] - values[1] - predicted_change).sum(axis=0)


class _TrendSolver(NamedTuple):
    """The least-squares problem for an affine function on the nodes."""

    frame: Frame
    design_matrix: Array  # (nodes, 1 + n): from coefficients to values
    solution_matrix: Array  # (1 + n, nodes): from values to coefficients


@attrs.frozen(eq=False)
class _OnGrid(StepEstimator):
    """A grid that has been placed for one step, with its quadrature rule."""

    warp: Warp
    axes: tuple[Array, ...]  # the nodes along each state, in warped coordinates
    degree: int  # of the splines, if there are nodes enough
    increments: Array  # (points, d)
    weights: Array  # (points,)

    @functools.cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return self.warp.inverse(_cartesian_product(self.axes))

    @property
    def quadrature(self) -> tuple[Array, Array]:
        return self.increments, self.weights

    def spans(self, states: Array) -> bool:
        """Return whether the nodes still cover `states` `(paths, n)`, and little more."""
        first_nodes = [axis[0] for axis in self.axes]
        last_nodes = [axis[-1] for axis in self.axes]
        # A state beyond the pole of the warp gives NaN, which fails the comparisons.
        with np.errstate(all="ignore"):
            low, high = self.warp(np.stack([states.min(axis=0), states.max(axis=0)]))
            overhang = np.array([low - first_nodes, last_nodes - high])
        width = high - low
        is_close = (-TUNING.max_shortfall * width <= overhang) & (overhang <= TUNING.max_overhang * width)
        return bool(is_close.all())

    def expect(self, f: Integrand) -> StateFunction:
        """Call `f` once, on every pair of a quadrature point and a node, and interpolate the weighted sums."""
        node_count = len(self.nodes)
        point_count = len(self.weights)
        values = f(np.tile(self.nodes, (point_count, 1)), np.repeat(self.increments, node_count, axis=0))
        return self.approximate(np.tensordot(self.weights, values.reshape(point_count, node_count, -1), axes=1))

    def approximate(self, values: Array) -> StateFunction:
        """Return the affine trend of the values, plus the spline that interpolates what is left."""
        check_node_values(values, self.nodes)
        frame, design_matrix, solution_matrix = self._trend_solver
        trend = Affine(frame, solution_matrix @ values)
        interpolators = self._interpolators
        if not interpolators:
            return trend

        residuals = values - design_matrix @ trend.coefficients
        # A tensor spline is found by solving the one-dimensional problem along each axis in turn.
        coefficients = residuals.reshape(*[interpolator.node_count for interpolator in interpolators], -1)
        for axis, interpolator in enumerate(interpolators):
            coefficients = interpolator.solve(coefficients, axis)
        knots = tuple([interpolator.knots for interpolator in interpolators])
        spline = Spline(self.warp, self._varying_axes, knots, interpolators[0].degree, coefficients)
        return Continued(trend, spline, self._extrapolation_warp(values), self._outer_nodes)

    @functools.cached_property
    def _trend_solver(self) -> _TrendSolver:
        """The fit of the trend. The widest cells weigh most, since the spline is least able to mend errors there."""
        frame = Cloud(self.nodes).frame
        volumes = self.warp.volume_ratio(self.nodes)
        weights = np.maximum(volumes / volumes.max(), TUNING.min_trend_weight)
        design_matrix = np.vstack([np.ones(len(weights)), frame(self.nodes)]).T
        return _TrendSolver(frame, design_matrix, _pseudo_inverse(design_matrix * weights[:, None]) * weights)

    @functools.cached_property
    def _varying_axes(self) -> Array:
        return np.array([index for index, axis in enumerate(self.axes) if len(axis) > 1])

    @functools.cached_property
    def _interpolators(self) -> list[AxisInterpolator]:
        """The factorised interpolation problem along each axis that varies."""
        has_enough_nodes = max(map(len, self.axes)) > self.degree
        degree = self.degree if has_enough_nodes else 1
        return [AxisInterpolator(axis, degree) for axis in self.axes if len(axis) > 1]

    @functools.cached_property
    def _outer_nodes(self) -> Array:
        """The first two and the last two nodes `(4, n)` of each axis, unwarped. A single node stands for all four."""
        warped = [axis.take([0, 1, len(axis) - 2, -1], mode="wrap") for axis in self.axes]
        return self.warp.inverse(np.array(warped).T)

    def _extrapolation_warp(self, values: Array) -> Warp:
        """Return the grid's warp on the axes where the values curve towards its pole, and the identity on the others.

        On those others, extrapolating in the logarithm would only amplify the errors of the values.
        """
        bend = self.warp.bend.copy()
        for axis in np.flatnonzero(bend):
            if not self._curves_towards_pole(values, int(axis)):
                bend[axis] = 0
        return Warp(self.warp.middle, bend)

    def _curves_towards_pole(self, values: Array, axis: int) -> bool:
        """Return whether some output is clearly straighter in the warped state, at the three nodes nearest the pole."""
        bend = self.warp.bend[axis]
        outputs = values.shape[1]
        indices = np.array([0, 1, 2] if bend > 0 else [-1, -2, -3]) % len(self.axes[axis])
        table = values.reshape(*map(len, self.axes), outputs)
        outer_values = [table.take(index, axis=axis).reshape(-1, outputs) for index in indices]

        warped_positions = self.axes[axis][indices]
        # These are the unwarped states up to an affine map, which does not affect a straight line.
        plain_positions = np.expm1(bend * (warped_positions - self.warp.middle[axis]))
        plain_error = _extrapolation_error(plain_positions, outer_values)
        warped_error = _extrapolation_error(warped_positions, outer_values)
        noise_level = TUNING.min_relative_curvature * np.abs(outer_values[0]).sum(axis=0)
        return bool((plain_error > np.maximum(TUNING.min_warp_advantage * warped_error, noise_level)).any())
