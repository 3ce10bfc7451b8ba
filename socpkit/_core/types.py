"""Type aliases shared by the whole package.

In the shapes below, n is the number of states and m the number of controls. Each row is one point at which the
function is evaluated, such as one simulated path.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A NumPy array of any dtype. The docstring of the function that takes it gives its shape."""

StateFunction: TypeAlias = Callable[[Array], Array]
"""A function from states `(rows, n)` to values `(rows, outputs)`, such as a fitted regression."""

Rule: TypeAlias = Callable[[float, Array], Array]
"""A control law. It maps a time and states `(rows, n)` to controls `(rows, m)`, or to `(1, m)` if all rows agree."""
