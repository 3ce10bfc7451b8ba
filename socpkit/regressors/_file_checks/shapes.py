"""The check that the arrays of a loaded function fit together, from their shapes and dtypes alone.

The loader visits each part of a function after the parts inside it. A part is either a *function*, from n states to
some number of outputs, or a *component* of one, such as a frame or a lattice. Each class has already compared its own
fields, in its property `_consistent`. This module checks what that cannot know: that the part suits n states, and that
it agrees with the outputs of the functions inside it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors._cells import CellMeans
from socpkit.regressors._functions import Affine, Frame, Mixed, Sum, Trended
from socpkit.regressors._grid import SPLINE_DEGREES
from socpkit.regressors._hermite import Basis, Series
from socpkit.regressors._hypercube import Lattice
from socpkit.regressors._local_linear import CellPlanes, Slices
from socpkit.regressors._masked import Veiled
from socpkit.regressors._network import Network
from socpkit.regressors._regression import _Checked
from socpkit.regressors._ridge_polynomial import RidgePolynomial
from socpkit.regressors._splines import Continued, Spline
from socpkit.regressors._tapered import Tapered
from socpkit.regressors._voronoi import Centres
from socpkit.regressors._warp import Warp


def checked_outputs(part: Any, n: int, outputs_of: Callable[[Any], int]) -> int | None:
    """Check one part of a function of n states. Return its number of outputs, or `None` if it is not a function.

    `outputs_of` gives the known outputs of each function inside the part. A mismatch raises a `ValueError`.
    """
    match part:
        case Affine():
            return _outputs_of_array(part, part.coefficients, leading_shape=(1 + n,))
        case Series():
            return _outputs_of_array(part, part.coefficients, leading_shape=(len(part.basis.powers),))
        case RidgePolynomial():
            return _outputs_of_array(part, part.coefficients, leading_shape=(part.basis.size,))
        case CellMeans():
            return _outputs_of_array(part, part.means, leading_shape=(part.partition.count,))
        case CellPlanes():
            _require(part, part.coefficients.dtype.kind == "f")
            return _outputs_of_array(part, part.coefficients, leading_shape=(1 + n, part.slices.count))
        case Mixed():
            return _outputs_of_array(part, part.matrix, leading_shape=(outputs_of(part.function),))
        case Continued():
            _require(part, part.edges.shape == (4, n))
            _require(part, part.remainder.coefficients.shape[-1] == outputs_of(part.trend))
            return outputs_of(part.trend)
        case Trended():
            _require(part, part.lower.shape == part.upper.shape == (n,))
            _require(part, outputs_of(part.remainder) == outputs_of(part.trend))
            return outputs_of(part.trend)
        case Sum():
            return _outputs_of_sum(part, outputs_of)
        case Network():
            return _outputs_of_network(part, n)
        case Tapered():
            _require(part, part.gates.ndim == 1 and part.gates.size > 0 and part.gates.dtype.kind in "iu")
            _require(part, outputs_of(part.function) in (1, len(part.gates)))
            return len(part.gates)
        case Veiled():
            _require(part, part.visible.shape == (n,))
            return outputs_of(part.function)
        case _Checked():
            _require(part, outputs_of(part.function) == part.outputs)
            return part.outputs
    _require(part, _is_component_valid(part, n))
    return None


def _is_component_valid(part: Any, n: int) -> bool:
    """Return whether a component suits n states. Anything that is no component of a fitted function passes."""
    match part:
        case Frame():
            return part.centre.shape == (n,)
        case Warp():
            return part.middle.shape == (n,)
        case Centres():
            return part.centres.shape[1:] == (n,) and part.count > 0
        case Lattice():
            return part.occupied.shape[1:] == (n,) and part.count > 0 and 0 < part.cells <= np.iinfo(np.int64).max
        case Slices():
            return len(part.cuts) == n and all(cuts.ndim == 2 for cuts in part.cuts)
        case Basis():
            return len(part.powers) > 0 and part.powers.dtype.kind == "i"
        case Spline():
            has_axes = part.axes.ndim == 1 and 0 < len(part.axes) <= n and part.axes.dtype.kind == "i"
            has_pieces = all(knots.ndim == 1 and len(knots) >= 2 * (part.degree + 1) for knots in part.knots)
            return has_axes and has_pieces and part.degree in SPLINE_DEGREES.values()
    return True


def _outputs_of_sum(total: Sum, outputs_of: Callable[[Any], int]) -> int:
    """Return the outputs of a sum. Its terms and its constant must agree, except that a single output is broadcast."""
    _require(total, total.constant.ndim <= 1 and len(total.functions) == len(total.weights))
    counts = {total.constant.size}
    for function, weight in zip(total.functions, total.weights, strict=True):
        outputs = outputs_of(function)
        if weight.ndim > 0:
            outputs = _outputs_of_array(total, weight, leading_shape=(outputs,))
        counts.add(outputs)
    counts.discard(1)
    _require(total, len(counts) <= 1 and 0 not in counts)
    return max(counts, default=1)


def _outputs_of_network(network: Network, n: int) -> int:
    """Return the outputs of a network, each of whose layers must take what the one before gives."""
    input_widths = [n, *(len(bias) for bias in network.biases[:-1])]
    _require(network, [weight.shape[1:] for weight in network.weights] == [(width,) for width in input_widths])
    _require(network, network.bypass.dtype.kind == "f")
    return _outputs_of_array(network, network.bypass.T, leading_shape=(n,))


def _outputs_of_array(part: Any, array: Array, leading_shape: tuple[int, ...]) -> int:
    """Return the outputs of an array of coefficients, which must be `(*leading_shape, outputs)` and not empty."""
    _require(part, array.shape[:-1] == leading_shape and array.size > 0)
    return array.shape[-1]


def _require(part: Any, condition: bool) -> None:
    if not condition:
        raise ValueError(f"the sizes in a fitted function disagree, at its {type(part).__name__}")
