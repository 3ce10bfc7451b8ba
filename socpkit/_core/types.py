"""Type aliases shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

StateFunction: TypeAlias = Callable[[Array], Array]
"""Maps states `(rows, n)` to values `(rows, outputs)`."""

Rule: TypeAlias = Callable[[float, Array], Array]
"""Maps a time and states `(rows, n)` to controls `(rows, m)`, or to one row `(1, m)` that holds for all."""
