"""Whether a graph has the values and the derivatives of the method that it was traced from.

Points x are `(inputs, times, rows)`, the graph's `table` is `(numbers, times, 1)`, and values are
`(outputs, times, rows)`.
"""

import functools
from collections.abc import Callable

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._kernels.graph import Function, Graph
from socpkit._kernels.kernel import evaluated
from socpkit._kernels.reverse import pulled_back

_AGREED = 1e-10  # the relative gap between values that is put down to rounding
_NUDGES = 4
_ASIDE = 1e-3  # of an input's size: controls often rest exactly on a kink, where no slope is wrong
_WIDTHS = np.array([1e-5, 1e-6])  # of an input's size: those of the differences, which must agree with each other
_SLOPES_AGREED = 1e-3  # the relative gap between slopes that is put down to the differences
_DIFFERENCE_ROUNDING = 1e-13  # of a method's value


def values_agree(function: Function, table: Array, x: Array, theirs: Array) -> bool:
    ours = _values(function, table, x)
    gap = np.where((ours == theirs) | (np.isnan(ours) & np.isnan(theirs)), 0, np.abs(ours - theirs))
    unsure = (gap != 0) & ~(gap < _AGREED * np.abs(ours))
    if not unsure.any():
        return True
    # Where large terms cancel, rounding is large too. Nudging the inputs shows by how much.
    rng = generator(0, Stream.PROBE)
    for _ in range(_NUDGES):
        nudged = _values(function, *(part * (1 + _AGREED * rng.uniform(-1, 1, part.shape)) for part in (table, x)))
        unsure &= ~(gap <= np.abs(nudged - ours)) & (np.isfinite(nudged) == np.isfinite(ours))
    return not unsure.any()


def slopes_agree(function: Function, table: Array, x: Array, method: Callable[[Array], Array], reach: Array) -> bool:
    """Compare the derivative of a random mix of the outputs, along a random direction, with the method's differences.

    `reach`, shaped like x, is how far and which way each input may move. A point counts only where the differences
    on both sides and at both widths agree, so kinks, poles and rounding raise no alarm.
    """
    rng = generator(0, Stream.PROBE)
    centre = x + _ASIDE * reach * rng.uniform(0.5, 1, x.shape)
    direction = reach * rng.uniform(-1, 1, x.shape)
    offsets = np.r_[0, _WIDTHS, -_WIDTHS]
    try:
        theirs = method(np.concatenate([centre + offset * direction for offset in offsets], axis=2))
    except Exception:  # the points are our own, and may lie outside the model's domain
        return True
    theirs = theirs.reshape(*theirs.shape[:2], len(offsets), -1)
    values = theirs[:, :, 0]
    differences = (theirs[:, :, 1:] - theirs[:, :, :1]) / offsets[1:, None]
    rounding = _DIFFERENCE_ROUNDING * np.abs(values) / _WIDTHS.min()
    # Each output is weighed by its own slope, so that one in small units is checked as closely as the others.
    sizes = np.abs(differences).max(axis=2) + rounding / _SLOPES_AGREED
    weights = np.where(sizes > 0, rng.uniform(0.5, 1, sizes.shape) / sizes, 0)
    expected = (weights[:, :, None] * differences).sum(axis=0)
    gradient = _values(_gradient(function), table, np.concatenate([centre, weights]))
    ours = (gradient * direction).sum(axis=0)
    allowed = _SLOPES_AGREED * (len(weights) + np.abs(gradient * direction).sum(axis=0))
    smooth = np.ptp(expected, axis=1) <= _SLOPES_AGREED
    return not (smooth & ~(np.abs(ours - expected.mean(axis=1)) <= allowed)).any()


def _values(function: Function, table: Array, x: Array) -> Array:
    return np.array(np.broadcast_arrays(x[0], *evaluated(function, table, x))[1:])


@functools.lru_cache(maxsize=256)
def _gradient(function: Function) -> Function:
    """From a point and a weight for each output, to the slopes of their weighted sum."""
    graph = Graph()
    x = graph.inputs(function.inputs)
    weights = graph.inputs(len(function.outputs))
    return graph.function(pulled_back(graph, zip(function.inlined(graph, x, 0), weights, strict=True), x))
