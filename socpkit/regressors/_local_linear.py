"""An affine fit on each of a set of cells of equal mass (Bouchard and Warin's basis)."""

from typing import Any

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

_PATHS_PER_COEFFICIENT = 8
_MOST_ON_AN_AXIS = 32
_RIDGE = 1e-9
_BATCH = 2**14


@register("local_linear")
@attrs.frozen
class LocalLinear(BuiltInRegression):
    """An affine fit on each of a set of cells that hold equally many paths.

    `cells` is the number along each axis. By default the paths set it, and in high dimension only some axes are cut.
    """

    cells: int | None = attrs.field(default=None, validator=is_count())

    def _design(self, cloud: Cloud, previous: Any) -> "_Design":
        states, frame = cloud.states, cloud.rough_frame
        if previous is not None and previous.slices.frame.is_near(frame):
            z = previous.slices.frame(states)
            design = _Design.of(previous.slices, z, previous.slices.locate(z))
            if design.counts.min() > 2 * (1 + states.shape[1]):
                return design
        z = frame(states)
        slices, labels = Slices.of(frame, z, self._parts(frame, len(states)))
        return _Design.of(slices, z, labels)

    def _parts(self, frame: Frame, paths: int) -> Array:
        axes = np.flatnonzero(frame.inverse_scale)
        parts = np.ones(len(frame.centre), dtype=int)
        budget = paths / ((1 + len(axes)) * (1 if self.cells else _PATHS_PER_COEFFICIENT))
        for axis in np.tile(axes, (self.cells or _MOST_ON_AN_AXIS) - 1):
            if parts.prod() / parts[axis] * (parts[axis] + 1) > budget:
                break
            parts[axis] += 1
        return parts


@saved("slices")
@attrs.frozen(eq=False)
class Slices:
    """The first axis is cut at its quantiles, then each slice along the second axis at its own, and so on."""

    frame: Frame
    cuts: tuple[Array, ...]  # for each axis, (parts - 1, slices so far)

    @classmethod
    def of(cls, frame: Frame, framed: Array, parts: Array) -> tuple["Slices", Array]:
        """The slices for standardised states `(n, paths)`, and the cell of each."""
        labels, cuts, count = np.zeros(framed.shape[1], dtype=np.intp), [], 1
        ordered = np.empty(len(labels))
        for z, pieces in zip(framed, parts, strict=True):
            # Shifting each slice clear of the last lets one sort find the quantiles of them all.
            stride = 2 * np.ptp(z) + 1
            np.multiply(labels, stride, out=ordered)
            ordered += z
            ordered.sort()
            sizes = np.bincount(labels, minlength=count)
            ranks = (np.cumsum(sizes) - sizes + sizes * np.arange(1, pieces)[:, None] // pieces).clip(1, len(z) - 1)
            cuts.append((ordered[ranks - 1] + ordered[ranks]) / 2 - stride * np.arange(count))
            _refine(labels, z, cuts[-1])
            count *= pieces
        return cls(frame, tuple(cuts)), labels

    @property
    def count(self) -> int:
        return (len(self.cuts[-1]) + 1) * self.cuts[-1].shape[1]

    def locate(self, z: Array) -> Array:
        labels = np.zeros(z.shape[1], dtype=np.intp)
        for axis, cuts in zip(z, self.cuts, strict=True):
            _refine(labels, axis, cuts)
        return labels


def _refine(labels: Array, z: Array, cuts: Array) -> None:
    """Split each label by the cuts of its slice, in place, for a few rows at a time."""
    for start in range(0, len(z), _BATCH):
        own, values = labels[start : start + _BATCH], z[start : start + _BATCH]
        passed = np.zeros(len(own), dtype=np.min_scalar_type(len(cuts)))
        for cut in cuts:
            passed += (values > (cut.take(own, mode="wrap") if len(cut) > 1 else cut[0])).view(np.uint8)
        own *= len(cuts) + 1
        own += passed


@saved("cell_planes")
@attrs.frozen(eq=False)
class CellPlanes(Fitted):
    slices: Slices
    coefficients: Array  # (1 + n, cells, outputs), the constant first

    @property
    def _consistent(self) -> bool:
        slices = np.cumprod([1, *(len(cuts) + 1 for cuts in self.slices.cuts)]).tolist()
        return [*(cuts.shape[1] for cuts in self.slices.cuts), self.coefficients.shape[1]] == slices

    def __call__(self, states: Array) -> Array:
        z = self.slices.frame(states)
        labels = self.slices.locate(z)
        by_output = np.ascontiguousarray(self.coefficients.transpose(0, 2, 1))
        values = by_output[0].take(labels, axis=1)
        for axis, slopes in zip(z, by_output[1:], strict=True):
            values += slopes.take(labels, axis=1) * axis
        return values.T

    def mixed(self, matrix: Array) -> "CellPlanes":
        return CellPlanes(self.slices, self.coefficients @ matrix)


@attrs.frozen(eq=False)
class _Design:
    slices: Slices
    labels: Array
    counts: Array
    centres: Array  # (cells, n)
    offsets: Array  # (n, paths), from the centre of each path's cell
    inverses: Array  # (cells, n, n), of the cells' scatter matrices

    @classmethod
    def of(cls, slices: Slices, z: Array, labels: Array) -> "_Design":
        count, n = slices.count, len(z)
        counts = np.bincount(labels, minlength=count)
        centres = cell_sums(labels, count, z) / np.maximum(counts, 1)[:, None]
        z -= np.ascontiguousarray(centres.T).take(labels, axis=1)
        scatter = np.empty((count, n, n))
        for axis in range(n):
            scatter[:, axis, axis:] = scatter[:, axis:, axis] = cell_sums(labels, count, z[axis] * z[axis:])
        ridge = _RIDGE * np.trace(scatter, axis1=1, axis2=2) + _RIDGE**2
        return cls(slices, labels, counts, centres, z, np.linalg.inv(scatter + ridge[:, None, None] * np.eye(n)))

    def on_sample(self, function: CellPlanes) -> Array:
        constants, slopes = function.coefficients[0], function.coefficients[1:]
        values = (constants + np.einsum("cn,nco->co", self.centres, slopes)).take(self.labels, axis=0)
        for offsets, own in zip(self.offsets, slopes, strict=True):
            values += own.take(self.labels, axis=0) * offsets[:, None]
        return values

    def __call__(self, targets: Array) -> CellPlanes:
        count, columns = len(self.counts), np.ascontiguousarray(targets.T)
        means = cell_sums(self.labels, count, columns) / np.maximum(self.counts, 1)[:, None]
        columns = columns - np.ascontiguousarray(means.T).take(self.labels, axis=1)
        slopes = self.inverses @ np.stack(
            [cell_sums(self.labels, count, axis * columns) for axis in self.offsets], axis=1
        )
        constants = means - np.einsum("cn,cno->co", self.centres, slopes)
        # Ties can leave a cell empty. It borrows the plane of the occupied cell before it.
        occupied = np.flatnonzero(self.counts)
        lender = occupied[np.maximum(np.searchsorted(occupied, np.arange(count), side="right") - 1, 0)]
        return CellPlanes(self.slices, np.concatenate([constants[None], slopes.transpose(1, 0, 2)])[:, lender])
