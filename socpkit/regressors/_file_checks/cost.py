"""What the first call of a fitted function takes, told from the shapes of its arrays."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from socpkit.regressors._functions import Frame
from socpkit.regressors._hypercube import Lattice
from socpkit.regressors._local_linear import Slices
from socpkit.regressors._network import Network
from socpkit.regressors._polynomial import Basis
from socpkit.regressors._splines import Spline
from socpkit.regressors._voronoi import Centres

# In operations, of which each is about one call of NumPy.
_TO_COMPILE_KERNEL = 1000
_TO_COMPILE_TERM = 20


class EvaluationCost(NamedTuple):
    """A part that is shared counts each time that it is used."""

    operations: int
    numbers: int  # in the arrays that are read
    width: int  # the most numbers that any part holds for each state that it is given


def effort(part: Any, outputs: int | None, effort_of: Callable[[Any], EvaluationCost]) -> EvaluationCost:
    """Of an array or of a saved object, given the efforts of its parts. Only a function has `outputs`."""
    if isinstance(part, np.ndarray):
        return EvaluationCost(1, part.size, 1)
    inner = [effort_of(each) for each in _parts(part)]
    return EvaluationCost(
        operations=1 + _own_operations(part) + sum(each.operations for each in inner),
        numbers=sum(each.numbers for each in inner),
        width=max(outputs or 1, _own_width(part), *(each.width for each in inner)),
    )


def _parts(whole: Any) -> Iterator[Any]:
    for field in attrs.fields(type(whole)):
        value = getattr(whole, field.name)
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, np.ndarray) or attrs.has(type(item)):
                yield item


def _own_width(part: Any) -> int:
    match part:
        case Centres():
            return part.count
        case Basis():
            return len(part.powers)
        case Network():
            return max(len(bias) for bias in part.biases)
    return 1


def _own_operations(part: Any) -> int:
    """Those of its loops in Python, and of the kernel that it compiles."""
    match part:
        case Spline():
            terms = (part.degree + 1) ** len(part.axes) * part.coefficients.shape[-1]
            trend_terms = len(part.warp.bend) * part.coefficients.shape[-1]
            return _TO_COMPILE_KERNEL + _TO_COMPILE_TERM * (terms + trend_terms)
        case Lattice():
            return _TO_COMPILE_KERNEL + _TO_COMPILE_TERM * len(part.frame.centre)
        case Centres():
            return _TO_COMPILE_KERNEL
        case Slices():
            return sum(len(cuts) for cuts in part.cuts)
        case Basis():
            return len(part.powers)  # which bounds its degree
        case Frame() | Network():
            return len(part.centre)
    return 0
