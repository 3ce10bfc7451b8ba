"""Whether the arrays of a fitted function from a file fit together, told from their shapes alone."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from socpkit._core.types import Array
from socpkit.regressors._cells import CellMeans
from socpkit.regressors._functions import Affine, Frame, Mixed, Sum, Trended
from socpkit.regressors._hypercube import Lattice
from socpkit.regressors._local_linear import CellPlanes, Slices
from socpkit.regressors._masked import Veiled
from socpkit.regressors._network import Network
from socpkit.regressors._polynomial import Basis, Series
from socpkit.regressors._regression import _Checked
from socpkit.regressors._splines import Continued, Spline
from socpkit.regressors._tapered import Tapered
from socpkit.regressors._voronoi import Centres
from socpkit.regressors._warp import Warp

_DEGREES = (1, 3)  # of the splines that a grid makes


def checked_outputs(part: Any, n: int, outputs_of: Callable[[Any], int]) -> int | None:
    """The outputs of a function of n states, given those of the functions inside it. `None` for any other part."""
    match part:
        case Affine():
            return _last_axis(part, part.coefficients, 1 + n)
        case Series():
            return _last_axis(part, part.coefficients, len(part.basis.powers))
        case CellMeans():
            return _last_axis(part, part.means, part.partition.count)
        case CellPlanes():
            _require(part, part.coefficients.dtype.kind == "f")
            return _last_axis(part, part.coefficients, 1 + n, part.slices.count)
        case Mixed():
            return _last_axis(part, part.matrix, outputs_of(part.function))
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
    _require(part, _component_fits(part, n))
    return None


def _component_fits(part: Any, n: int) -> bool:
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
            return has_axes and has_pieces and part.degree in _DEGREES
    return True


def _outputs_of_sum(total: Sum, outputs_of: Callable[[Any], int]) -> int:
    _require(total, total.constant.ndim <= 1 and len(total.functions) == len(total.weights))
    counts = [total.constant.size]
    for function, weight in zip(total.functions, total.weights, strict=True):
        outputs = outputs_of(function)
        counts.append(_last_axis(total, weight, outputs) if weight.ndim else outputs)
    return _broadcast(total, counts)


def _outputs_of_network(network: Network, n: int) -> int:
    inputs = [n, *(len(bias) for bias in network.biases[:-1])]
    _require(network, [weight.shape[1:] for weight in network.weights] == [(count,) for count in inputs])
    _require(network, network.bypass.dtype.kind == "f")
    return _last_axis(network, network.bypass.T, n)


def _broadcast(part: Any, counts: Iterable[int]) -> int:
    several = set(counts) - {1}
    _require(part, len(several) <= 1 and 0 not in several)
    return max(several, default=1)


def _last_axis(part: Any, array: Array, *leading: int) -> int:
    _require(part, array.ndim == len(leading) + 1 and array.shape[:-1] == leading and array.size > 0)
    return array.shape[-1]


def _require(part: Any, holds: bool) -> None:
    if not holds:
        raise ValueError(f"the sizes in a fitted function disagree, at its {type(part).__name__}")
