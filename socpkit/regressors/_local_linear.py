"""Regression by an affine function on each of a set of cells that hold equally many paths.

This is the local basis of Bouchard and Warin. The first of the n standardised states is cut at its quantiles. Each of
those slices is cut along the second state at its own quantiles, and so on. A cell's label counts in mixed radix, with
the first axis as the leading digit. The cells do not overlap, so the least-squares problem falls apart into a small one
for each cell, and all of those are solved at once.
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit._core.arguments import is_count
from socpkit._core.registry import register
from socpkit._core.types import Array
from socpkit._storage.tags import saved
from socpkit.regressors._cells import cell_sums
from socpkit.regressors._cloud import Cloud
from socpkit.regressors._functions import Fitted, Frame
from socpkit.regressors._regression import BuiltInRegression


class LocalLinearTuning(NamedTuple):
    """The constants by which the cells are sized and fitted. A cell has 1 + n coefficients for each output.

    Attributes
    ----------
    paths_per_coefficient : int
        By default the cells are as many as leaves this many paths for each coefficient, which keeps the noise down.
    max_parts_per_axis : int
        By default no axis is cut into more parts than this. Locating a state takes one comparison for each cut.
    min_paths_per_coefficient : int
        Earlier cells are reused only while each of them holds more than this many paths for each coefficient.
    ridge : float
        This fraction of the trace is added to the diagonal of a cell's scatter matrix, so that a direction in which
        its paths do not vary gets no slope. Its square is added too, for a cell in which nothing varies.
    batch_rows : int
        States are located this many at a time, so that they stay in the cache.
    """

    paths_per_coefficient: int = 8
    max_parts_per_axis: int = 32
    min_paths_per_coefficient: int = 2
    ridge: float = 1e-9
    batch_rows: int = 2**14


TUNING = LocalLinearTuning()


@register("local_linear")
@attrs.frozen
class LocalLinear(BuiltInRegression):
    r"""Regression by an affine function on each cell. It is registered as ``"local_linear"``.

    The states are cut at their quantiles, one axis after another, so that the cells hold equally many paths. On the
    cell :math:`C` that holds :math:`y`, the fit of targets :math:`v_i` at states :math:`y_i` is

    .. math::

        h(y) = a_C + B_C\, y, \qquad (a_C, B_C) = \arg\min_{a, B} \sum_{y_i \in C} \|v_i - a - B y_i\|^2.

    It may jump from one cell to the next. In a solve, :math:`h` fits what the global affine trend leaves, as
    `Regression` describes.

    Parameters
    ----------
    cells : int, optional
        The number of cells along each axis, as far as the paths allow. By default there are up to 32, with at least
        eight paths for each coefficient. So in high dimension only the first few axes are cut.

    Examples
    --------
    >>> import numpy as np
    >>> from socpkit.regressors import LocalLinear
    >>> states = np.linspace(-1, 1, 100)[:, None]
    >>> h = LocalLinear(cells=2).fit(states, np.abs(states))
    >>> h([[-0.5], [0.25]]).round(6).tolist()
    [[0.5], [0.25]]
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> "_LocalLinearDesign":
        """Keep the previous cells while the states stay near them and fill them all, and cut new ones otherwise."""
        states = cloud.states
        paths, n = states.shape
        frame = cloud.rough_frame
        if previous is not None and previous.slices.frame.is_near(frame):
            z = previous.slices.frame(states)
            design = _LocalLinearDesign.build(previous.slices, z, previous.slices.locate(z))
            if design.counts.min() > TUNING.min_paths_per_coefficient * (1 + n):
                return design
        z = frame(states)
        slices, labels = Slices.at_quantiles(frame, z, self._parts_per_axis(frame, paths))
        return _LocalLinearDesign.build(slices, z, labels)

    def _parts_per_axis(self, frame: Frame, paths: int) -> Array:
        """Return how many parts `(n,)` to cut each axis into. The axes that vary gain one in turn, while paths last."""
        varying_axes = np.flatnonzero(frame.inverse_scale)
        coefficients = 1 + len(varying_axes)
        if self.cells is None:
            max_parts = TUNING.max_parts_per_axis
            max_cells = paths / (coefficients * TUNING.paths_per_coefficient)
        else:
            max_parts = self.cells
            max_cells = paths / coefficients

        parts = np.ones(len(frame.centre), dtype=int)
        for axis in np.tile(varying_axes, max_parts - 1):
            cells_after_cut = parts.prod() / parts[axis] * (parts[axis] + 1)
            if cells_after_cut > max_cells:
                break
            parts[axis] += 1
        return parts


@saved("slices")
@attrs.frozen(eq=False)
class Slices:
    """Cells that are made by cutting the first axis, then each of its slices along the second axis, and so on."""

    frame: Frame
    cuts: tuple[Array, ...]  # for each axis, (its parts - 1, the slices that the earlier axes make), standardised

    @classmethod
    def at_quantiles(cls, frame: Frame, z: Array, parts_per_axis: Array) -> tuple["Slices", Array]:
        """Return the slices that share the standardised states `z` `(n, paths)` equally, and each path's cell."""
        paths = z.shape[1]
        labels = np.zeros(paths, dtype=np.intp)
        sort_keys = np.empty(paths)
        slice_count = 1
        all_cuts = []
        for coordinate, parts in zip(z, parts_per_axis, strict=True):
            # Shifting each slice clear of the one before lets a single sort find the quantiles of them all.
            shift = 2 * np.ptp(coordinate) + 1
            np.multiply(labels, shift, out=sort_keys)
            sort_keys += coordinate
            sort_keys.sort()

            sizes = np.bincount(labels, minlength=slice_count)
            first_ranks = np.cumsum(sizes) - sizes
            ranks = (first_ranks + sizes * np.arange(1, parts)[:, None] // parts).clip(1, paths - 1)
            cuts = (sort_keys[ranks - 1] + sort_keys[ranks]) / 2 - shift * np.arange(slice_count)

            _split_labels(labels, coordinate, cuts)
            all_cuts.append(cuts)
            slice_count *= parts
        return cls(frame, tuple(all_cuts)), labels

    @property
    def count(self) -> int:
        """The number of cells."""
        cuts_per_slice, slice_count = self.cuts[-1].shape
        return (cuts_per_slice + 1) * slice_count

    def locate(self, z: Array) -> Array:
        """Return the cell `(rows,)` of each of the standardised states `z` `(n, rows)`."""
        labels = np.zeros(z.shape[1], dtype=np.intp)
        for coordinate, cuts in zip(z, self.cuts, strict=True):
            _split_labels(labels, coordinate, cuts)
        return labels


def _split_labels(labels: Array, coordinate: Array, cuts: Array) -> None:
    """Append a digit to each of `labels` `(rows,)`, in place: how many cuts of its slice lie below its coordinate."""
    for start in range(0, len(coordinate), TUNING.batch_rows):
        batch = slice(start, start + TUNING.batch_rows)
        batch_labels = labels[batch]
        batch_coordinate = coordinate[batch]
        cuts_below = np.zeros(len(batch_labels), dtype=np.min_scalar_type(len(cuts)))
        for cut_by_slice in cuts:
            cut = cut_by_slice.take(batch_labels, mode="wrap") if len(cut_by_slice) > 1 else cut_by_slice[0]
            cuts_below += (batch_coordinate > cut).view(np.uint8)
        batch_labels *= len(cuts) + 1
        batch_labels += cuts_below


@saved("cell_planes")
@attrs.frozen(eq=False)
class CellPlanes(Fitted):
    """A function that is affine in the standardised states on each cell."""

    slices: Slices
    coefficients: Array  # (1 + n, cells, outputs): the constant, and then the slopes

    @property
    def _consistent(self) -> bool:
        """Whether each axis has cuts for every slice so far, and every cell has coefficients."""
        slice_count = 1
        for cuts in self.slices.cuts:
            if cuts.shape[1] != slice_count:
                return False
            slice_count *= len(cuts) + 1
        return self.coefficients.shape[1] == slice_count

    def __call__(self, states: Array) -> Array:
        z = self.slices.frame(states)
        labels = self.slices.locate(z)
        coefficients = np.ascontiguousarray(self.coefficients.transpose(0, 2, 1))  # (1 + n, outputs, cells)
        values = coefficients[0].take(labels, axis=1)
        for coordinate, slopes in zip(z, coefficients[1:], strict=True):
            values += slopes.take(labels, axis=1) * coordinate
        return values.T

    def times_matrix(self, matrix: Array) -> "CellPlanes":
        return CellPlanes(self.slices, self.coefficients @ matrix)


@attrs.frozen(eq=False)
class _LocalLinearDesign:
    """The part of every cell's least-squares problem that depends on the states alone, in standardised coordinates."""

    slices: Slices
    labels: Array  # (paths,): the cell of each path
    counts: Array  # (cells,): the paths in each cell
    centres: Array  # (cells, n): the mean of each cell's states
    offsets: Array  # (n, paths): each path's state, less the centre of its cell
    inverses: Array  # (cells, n, n): the inverse of each cell's scatter matrix, Σ offset offsetᵀ

    @classmethod
    def build(cls, slices: Slices, z: Array, labels: Array) -> "_LocalLinearDesign":
        """Return the design for the standardised states `z` `(n, paths)`. It overwrites `z` with the offsets."""
        n = len(z)
        cells = slices.count
        counts = np.bincount(labels, minlength=cells)
        centres = cell_sums(labels, cells, z) / np.maximum(counts, 1)[:, None]
        offsets = z
        offsets -= np.ascontiguousarray(centres.T).take(labels, axis=1)

        scatter = np.empty((cells, n, n))
        for axis in range(n):
            products = cell_sums(labels, cells, offsets[axis] * offsets[axis:])
            scatter[:, axis, axis:] = products
            scatter[:, axis:, axis] = products
        ridge = TUNING.ridge * np.trace(scatter, axis1=1, axis2=2) + TUNING.ridge**2
        inverses = np.linalg.inv(scatter + ridge[:, None, None] * np.eye(n))
        return cls(slices, labels, counts, centres, offsets, inverses)

    def __call__(self, targets: Array) -> CellPlanes:
        """Return the least-squares affine fit of `targets` `(paths, outputs)` on each cell."""
        cells = len(self.counts)
        columns = np.ascontiguousarray(targets.T)
        means = cell_sums(self.labels, cells, columns) / np.maximum(self.counts, 1)[:, None]
        columns = columns - np.ascontiguousarray(means.T).take(self.labels, axis=1)
        cross_products = [cell_sums(self.labels, cells, offsets * columns) for offsets in self.offsets]
        slopes = self.inverses @ np.stack(cross_products, axis=1)  # (cells, n, outputs)
        constants = means - np.einsum("cn,cno->co", self.centres, slopes)
        coefficients = np.concatenate([constants[None], slopes.transpose(1, 0, 2)])

        # Ties among the states can leave a cell empty. It takes the fit of the occupied cell before it, or the first.
        occupied = np.flatnonzero(self.counts)
        rank_before = np.searchsorted(occupied, np.arange(cells), side="right") - 1
        source_cells = occupied[np.maximum(rank_before, 0)]
        return CellPlanes(self.slices, coefficients[:, source_cells])

    def on_sample(self, function: CellPlanes) -> Array:
        """Return the values `(paths, outputs)` of one of this design's fits on its own paths."""
        constants = function.coefficients[0]
        slopes = function.coefficients[1:]
        values_at_centres = constants + np.einsum("cn,nco->co", self.centres, slopes)
        values = values_at_centres.take(self.labels, axis=0)
        for offsets, axis_slopes in zip(self.offsets, slopes, strict=True):
            values += axis_slopes.take(self.labels, axis=0) * offsets[:, None]
        return values


_Design = _LocalLinearDesign  # Older pickles know it by this name.
