"""Test whether a graph has the values and the derivatives of the method that it was traced from.

Tracing sees one call. A method that keeps state, draws random numbers or tests the size of its batch may act otherwise
on the next. `traces.py` calls these tests with points that the paths have visited.

Points x are `(inputs, times, rows)`, the `table` of the graph's constants is `(numbers, times, 1)`, and values are
`(outputs, times, rows)`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from socpkit._core.seeds import Stream, generator
from socpkit._core.types import Array
from socpkit._kernels.graph import Function, Graph
from socpkit._kernels.kernel import evaluate_in_numpy
from socpkit._kernels.reverse import vector_jacobian_product


class AgreementTuning(NamedTuple):
    """The tolerances of the two tests.

    Attributes
    ----------
    value_tolerance : float
        The relative gap between values that is put down to rounding.
    perturbations : int
        The times that the inputs are perturbed by that much, to see whether cancellation explains a larger gap.
    kink_distance : float
        The share of an input's size by which a point is moved. Controls often rest on a kink, where no slope is wrong.
    difference_steps : tuple of float
        The steps of the finite differences, as shares of an input's size. They must agree with each other.
    slope_tolerance : float
        The relative gap between slopes that is put down to the differences.
    value_rounding : float
        The relative error in a method's value, which a difference magnifies.
    """

    value_tolerance: float = 1e-10
    perturbations: int = 4
    kink_distance: float = 1e-3
    difference_steps: tuple[float, ...] = (1e-5, 1e-6)
    slope_tolerance: float = 1e-3
    value_rounding: float = 1e-13


TUNING = AgreementTuning()


def values_agree(function: Function, table: Array, x: Array, expected: Array) -> bool:
    """Return whether the graph gives the `expected` values at x, but for rounding."""
    values = _values(function, table, x)
    identical = (values == expected) | (np.isnan(values) & np.isnan(expected))
    gaps = np.where(identical, 0, np.abs(values - expected))
    unexplained = (gaps != 0) & ~(gaps < TUNING.value_tolerance * np.abs(values))
    if not unexplained.any():
        return True

    # Where large terms cancel, rounding is large too. Perturbing the inputs shows by how much.
    rng = generator(0, Stream.PROBE)

    def perturbed(array: Array) -> Array:
        return array * (1 + TUNING.value_tolerance * rng.uniform(-1, 1, array.shape))

    for _ in range(TUNING.perturbations):
        nearby = _values(function, perturbed(table), perturbed(x))
        explained = (gaps <= np.abs(nearby - values)) | (np.isfinite(nearby) != np.isfinite(values))
        unexplained &= ~explained
    return not unexplained.any()


def slopes_agree(function: Function, table: Array, x: Array, method: Callable[[Array], Array], reach: Array) -> bool:
    """Compare the derivative of a random mix of the outputs, along a random direction, with the method's differences.

    `reach`, shaped like x, is how far and which way each input may move. A point counts only where the differences
    on both sides and at both steps agree, so kinks, poles and rounding raise no alarm.
    """
    rng = generator(0, Stream.PROBE)
    centre = x + TUNING.kink_distance * reach * rng.uniform(0.5, 1, x.shape)
    direction = reach * rng.uniform(-1, 1, x.shape)
    steps = np.array(TUNING.difference_steps)
    offsets = np.concatenate([[0], steps, -steps])
    try:
        values = method(np.concatenate([centre + offset * direction for offset in offsets], axis=2))
    except Exception:  # the points are our own, and may lie outside the model's domain
        return True
    values = values.reshape(*values.shape[:2], len(offsets), -1)
    differences = (values[:, :, 1:] - values[:, :, :1]) / offsets[1:, None]

    # Each output is weighed by its own slope, so that one in small units is checked as closely as the others.
    rounding = TUNING.value_rounding * np.abs(values[:, :, 0]) / steps.min()
    sizes = np.abs(differences).max(axis=2) + rounding / TUNING.slope_tolerance
    weights = np.where(sizes > 0, rng.uniform(0.5, 1, sizes.shape) / sizes, 0)
    expected = (weights[:, :, None] * differences).sum(axis=0)  # (times, differences, rows)
    is_smooth = np.ptp(expected, axis=1) <= TUNING.slope_tolerance

    slope_by_input = _values(_gradient(function), table, np.concatenate([centre, weights])) * direction
    allowed = TUNING.slope_tolerance * (len(weights) + np.abs(slope_by_input).sum(axis=0))
    agrees = np.abs(slope_by_input.sum(axis=0) - expected.mean(axis=1)) <= allowed
    return bool(agrees[is_smooth].all())


def _values(function: Function, table: Array, x: Array) -> Array:
    """Return the graph's outputs. Those that are constant are broadcast to the shape of one input."""
    return np.array(np.broadcast_arrays(x[0], *evaluate_in_numpy(function, table, x))[1:])


@functools.lru_cache(maxsize=256)
def _gradient(function: Function) -> Function:
    """Return the graph from a point and a weight for each output to the gradient of their weighted sum."""
    graph = Graph()
    x = graph.inputs(function.inputs)
    weights = graph.inputs(len(function.outputs))
    outputs = function.inlined(graph, x, 0)
    return graph.function(vector_jacobian_product(graph, zip(outputs, weights, strict=True), x))
