"""Gauss–Hermite quadrature at the nodes of a tensor grid, with spline interpolation between them."""

import functools
import math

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
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Affine, Frame
from socpkit.regressors._splines import Continued, Interpolation, Spline
from socpkit.regressors._warp import Warp

_DEGREES = {"linear": 1, "cubic": 3}
_NODES = {1: 65, 2: 25, 3: 11, 4: 7}
_FEWEST_NODES = 5
_MOST_POINTS = 10**7  # nodes times quadrature points, beyond which one step takes minutes
_MARGIN = 0.05
_CROWDING = 0.4
_BENT = 2e-5  # the least bend of the outer cells, relative to the values, that is more than error
_INSTEAD = 'Use regressor="polynomial" or "local_linear", whose size does not grow exponentially with the dimension.'


@register("grid")
@attrs.frozen
class Grid(ConditionalExpectation):
    """Gauss–Hermite quadrature on a tensor grid, for up to about four dimensions.

    `nodes` and `quadrature` are the points along each state axis and each Brownian motion; by default they fall with
    the dimension. `interpolation` is `"linear"` or `"cubic"`. The nodes follow the spread of the paths.
    """

    nodes: int | None = attrs.field(default=None, validator=is_count(2))
    quadrature: int | None = attrs.field(default=None, validator=is_count(2))
    interpolation: str = attrs.field(default="cubic", validator=is_one_of(*_DEGREES))

    def _sizes(self, state_dim: int, noise_dim: int) -> tuple[int, int]:
        return self.nodes or _NODES.get(state_dim, _FEWEST_NODES), self.quadrature or {1: 7, 2: 3}.get(noise_dim, 2)

    def check_size(self, state_dim: int, noise_dim: int, steps: int, paths: int) -> None:
        nodes, quadrature = self._sizes(state_dim, noise_dim)
        what = f"A grid of {nodes}^{state_dim} nodes and {quadrature}^{noise_dim} quadrature points"
        count = math.exp(min(state_dim * math.log(nodes), 100))
        points = count * math.exp(min(noise_dim * math.log(quadrature), 100))
        if points > _MOST_POINTS:
            raise OptionError(f"{what} is too large for time and memory. {_INSTEAD}")
        require_memory(16 * state_dim * (points + steps * count), what, _INSTEAD)

    def prepare(
        self, states: Array, increments: Array, dt: float, previous: StepEstimator | None = None
    ) -> StepEstimator:
        self.check_size(states.shape[1], increments.shape[1], 1, len(states))
        nodes, quadrature = self._sizes(states.shape[1], increments.shape[1])
        points, weights = _gauss_hermite(quadrature, increments.shape[1])
        if isinstance(previous, _OnGrid) and previous.suits(states):
            same = np.array_equal(previous.increments, np.sqrt(dt) * points)  # and so is all that it has worked out
            return previous if same else attrs.evolve(previous, increments=np.sqrt(dt) * points)
        warp = Warp.for_sample(states, prefer_logarithm=True)
        axes = tuple(_axis(column, nodes) for column in warp(states).T)
        return _OnGrid(warp, axes, _DEGREES[self.interpolation], np.sqrt(dt) * points, weights)


def _axis(states: Array, count: int) -> Array:
    """Nodes that span the paths and no more, since the model may be undefined beyond; closer where paths are dense."""
    low, high = states.min(), states.max()
    if not exceeds_rounding(low, high):
        return np.array([low])
    crowded = quantile(states[:: 1 + len(states) // 4096], shares := np.arange(count) / (count - 1))
    nodes = _CROWDING * crowded + (1 - _CROWDING) * (low + shares * (high - low))
    nodes[0], nodes[-1] = low, high
    return nodes


def _product(axes: tuple[Array, ...]) -> Array:
    return np.array(np.broadcast_arrays(*np.ix_(*axes))).reshape(len(axes), -1).T


def _pseudo_inverse(matrix: Array) -> Array:
    left, singular, right, _ = lapack.dgesvd(matrix, full_matrices=False)  # np.linalg.pinv takes four times as long
    return right.T / np.where(singular > 1e-12 * singular[0], singular, np.inf) @ left.T


@functools.cache
def _gauss_hermite(count: int, dim: int) -> tuple[Array, Array]:
    points, weights = special.roots_hermitenorm(count)
    return _product((points,) * dim), _product((weights / weights.sum(),) * dim).prod(axis=1)


@attrs.frozen(eq=False)
class _OnGrid(StepEstimator):
    warp: Warp
    axes: tuple[Array, ...]  # in warped coordinates
    degree: int
    increments: Array
    weights: Array

    @functools.cached_property
    def nodes(self) -> Array:  # type: ignore[override]
        return self.warp.inverse(_product(self.axes))

    def suits(self, states: Array) -> bool:
        """Whether the nodes still span the states, and little more."""
        with np.errstate(all="ignore"):
            low, high = self.warp(np.stack([states.min(axis=0), states.max(axis=0)]))
            spare = np.array([low - [axis[0] for axis in self.axes], [axis[-1] for axis in self.axes] - high])
        margin = _MARGIN * (high - low)
        return bool(((-margin / 4 <= spare) & (spare <= 2 * margin)).all())

    @property
    def quadrature(self) -> tuple[Array, Array]:
        return self.increments, self.weights

    @functools.cached_property
    def _trend(self) -> tuple[Frame, Array, Array]:
        """Least squares for an affine function. The widest cells weigh most, since they can least mend its errors."""
        frame, stretch = Cloud(self.nodes).frame, self.warp.volume_ratio(self.nodes)
        weights = np.maximum(stretch / stretch.max(), 1e-4)
        design = np.vstack([np.ones(len(weights)), frame(self.nodes)]).T
        return frame, design, _pseudo_inverse(design * weights[:, None]) * weights

    @functools.cached_property
    def _lines(self) -> tuple[Array, int, list[Interpolation]]:
        """The axes that vary, the degree that their nodes allow, and the interpolation along each."""
        varying = [index for index, axis in enumerate(self.axes) if len(axis) > 1]
        degree = self.degree if max(map(len, self.axes)) > self.degree else 1
        return np.array(varying), degree, [Interpolation(self.axes[index], degree) for index in varying]

    @functools.cached_property
    def _edges(self) -> Array:
        return self.warp.inverse(np.array([axis.take([0, 1, len(axis) - 2, -1], mode="wrap") for axis in self.axes]).T)

    def approximate(self, values: Array) -> StateFunction:
        (frame, design, solver), (varying, degree, lines) = self._trend, self._lines
        check_node_values(values, self.nodes)
        trend = Affine(frame, solver @ values)
        if not lines:
            return trend
        coefficients = (values - design @ trend.coefficients).reshape(*[len(self.axes[at]) for at in varying], -1)
        for axis, line in enumerate(lines):
            coefficients = line(coefficients, axis)
        spline = Spline(self.warp, varying, tuple([line.knots for line in lines]), degree, coefficients)
        return Continued(trend, spline, self._warp_beyond(values), self._edges)

    def _warp_beyond(self, values: Array) -> Warp:
        """The warp, on the axes where the values bend towards its pole. On others it would amplify their errors."""
        bend, table = self.warp.bend.copy(), values.reshape(*map(len, self.axes), -1)
        for axis in np.flatnonzero(bend):
            outer = np.array([0, 1, 2] if bend[axis] > 0 else [-1, -2, -3]) % len(self.axes[axis])
            edge, second, third = (table.take(node, axis=axis).reshape(-1, values.shape[1]) for node in outer)
            warped = self.axes[axis][outer]
            plain, curved = (
                np.abs(edge - second - (second - third) * (at[0] - at[1]) / (at[1] - at[2])).sum(axis=0)
                for at in (np.expm1(bend[axis] * (warped - self.warp.middle[axis])), warped)
            )
            bend[axis] *= (plain > np.maximum(1.5 * curved, _BENT * np.abs(edge).sum(axis=0))).any()
        return Warp(self.warp.middle, bend)

    def expect(self, f: Integrand) -> StateFunction:
        rows, points = len(self.nodes), len(self.weights)
        values = f(np.tile(self.nodes, (points, 1)), np.repeat(self.increments, rows, axis=0))
        return self.approximate(np.tensordot(self.weights, values.reshape(points, rows, -1), axes=1))
