"""An estimate of what the first call of a fitted function costs, from the shapes of its arrays alone.

A small file can describe a function that takes hours to call, for instance by using one part twice at each of many
levels. So the loader adds up these costs over each function's parts, and compares them with the size of the file. The
unit of time is an *operation*, which is about one call of NumPy.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit.regressors._functions import Frame
from socpkit.regressors._hermite import Basis
from socpkit.regressors._hypercube import Lattice
from socpkit.regressors._local_linear import Slices
from socpkit.regressors._network import Network
from socpkit.regressors._ridge_polynomial import MOST_SORTED_BY_ROWS, Coordinates, RidgeBasis
from socpkit.regressors._splines import Spline
from socpkit.regressors._voronoi import Centres

# Compiling takes about as long as this many operations for any kernel, and this many more for each of its terms.
_OPERATIONS_PER_KERNEL = 1000
_OPERATIONS_PER_TERM = 20


class EvaluationCost(NamedTuple):
    """The cost of one part, with all the parts inside it. One that is shared counts each time that it is used."""

    operations: int
    numbers: int  # in the arrays that are read
    width: int  # the most numbers that any part holds for each state that it is given


def evaluation_cost(part: Any, outputs: int | None, cost_of: Callable[[Any], EvaluationCost]) -> EvaluationCost:
    """Return the cost of an array or a saved object.

    `cost_of` gives the known cost of each part directly inside it. `outputs` is `None` unless it is a function.
    """
    if isinstance(part, np.ndarray):
        return EvaluationCost(operations=1, numbers=part.size, width=1)
    inner_costs = [cost_of(inner) for inner in _inner_parts(part)]
    output_width = 1 if outputs is None else outputs
    return EvaluationCost(
        operations=1 + _direct_operations(part) + sum(cost.operations for cost in inner_costs),
        numbers=sum(cost.numbers for cost in inner_costs),
        width=max(output_width, _direct_width(part), *(cost.width for cost in inner_costs)),
    )


def _inner_parts(part: Any) -> Iterator[Any]:
    """Yield the arrays and the saved objects that the fields of `part` hold, alone or in a tuple."""
    for field in attrs.fields(type(part)):
        value = getattr(part, field.name)
        items = value if isinstance(value, tuple) else (value,)
        for item in items:
            if isinstance(item, np.ndarray) or attrs.has(type(item)):
                yield item


def _direct_width(part: Any) -> int:
    """Return how many numbers the part itself holds for each state: distances to centres, terms or hidden units."""
    match part:
        case Centres():
            return part.count
        case Basis():
            return len(part.powers)
        case RidgeBasis():
            return part.size
        case Network():
            return max(len(bias) for bias in part.biases)
    return 1


def _direct_operations(part: Any) -> int:
    """Return the operations of the part's own loops in Python, and of compiling its kernel."""
    match part:
        case Spline():
            outputs = part.coefficients.shape[-1]
            spline_terms = (part.degree + 1) ** len(part.axes) * outputs
            trend_terms = len(part.warp.bend) * outputs
            return _OPERATIONS_PER_KERNEL + _OPERATIONS_PER_TERM * (spline_terms + trend_terms)
        case Lattice():
            return _OPERATIONS_PER_KERNEL + _OPERATIONS_PER_TERM * len(part.frame.centre)
        case Centres():
            return _OPERATIONS_PER_KERNEL
        case Slices():
            return sum(len(cuts) for cuts in part.cuts)
        case Basis():
            return len(part.powers)  # It loops up to its degree, which the check of ranges bounds by its terms.
        case RidgeBasis():
            return len(part.factors)
        case Coordinates():
            return len(part.floors) * min(len(part.floors), MOST_SORTED_BY_ROWS)
        case Frame() | Network():
            return len(part.centre)
    return 0
