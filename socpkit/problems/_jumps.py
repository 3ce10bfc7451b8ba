"""The sources of jumps that a problem declares.

A problem with jumps has two members: the setting `jumps`, which says when they arrive and how large they are, and the
method `jump`, which says what one does to the state. This module holds the public class `Jumps`, and reads and checks
the setting. The engines draw the arrivals.
"""

import math
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError, warn
from socpkit._core.types import Array
from socpkit.problems._base import BaseProblem
from socpkit.problems._introspection import is_read
from socpkit.problems._laws import Law
from socpkit.problems._spelling import optional_attribute

# The method `jump` is tried at this many sizes of each source: the median and a few others.
_EXAMPLE_SIZES_PER_SOURCE = 4


def _validate_rate(_instance: Any, _field: Any, rate: Any) -> None:
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 <= float(rate) < math.inf:
        raise ProblemError(
            f"The rate of Jumps must be a finite number of at least 0, not {rate!r:.60}. For one that varies, give "
            f"its largest value and a uniform size, and let jump return zero where that exceeds the rate's share."
        )


@attrs.frozen(eq=False, slots=False)
class Jumps:
    """A source of jumps: the arrivals of a Poisson process, each with a random size.

    Set a problem's `jumps` to one of these, or to a list of independent ones, and define the method
    ``jump(t, y, u, size)``. At each arrival its result ``(paths, n)`` is added to the state. Its argument `size` has
    shape ``(paths, sources)``: the column of the arriving source holds a draw of its size, and the others are zero.

    Parameters
    ----------
    rate : float
        The mean number of arrivals in a unit of time. It is finite and at least 0.
    size : float, distribution or Samples, optional
        The size of an arrival: a number, a one-dimensional distribution of `scipy.stats`, or `Samples` with one
        column. By default it is 1.

    Raises
    ------
    ProblemError
        If the rate is not such a number, or the size cannot be drawn or has more than one component.

    Notes
    -----
    Jumps are not compensated, so their mean adds to the drift. Arrivals within one time step are applied in turn,
    under the control chosen at the start of the step. `jump` must be continuous in the control and in the states that
    it moves, but need not be so in the size.

    For a rate that varies in time, give its largest value and a size that is uniform on (0, 1). Let `jump` return zero
    where the size exceeds the present rate's share of that value.

    Examples
    --------
    An insurer keeps the share u of its premiums and of each claim. Five claims of mean size 0.1 arrive in a year.

    >>> import numpy as np
    >>> import socpkit
    >>> from scipy import stats
    >>> class Insurer(socpkit.Problem):
    ...     horizon = 1.0
    ...     initial_state = 1.0
    ...     jumps = socpkit.Jumps(5.0, stats.expon(scale=0.1))
    ...
    ...     def drift(self, t, y, u):
    ...         return 0.6 * u
    ...
    ...     def diffusion(self, t, y, u):
    ...         return 0.0
    ...
    ...     def jump(self, t, y, u, size):
    ...         return -u * size
    ...
    ...     def terminal_cost(self, y):
    ...         return np.exp(-y)
    >>> paths = socpkit.simulate(Insurer(), lambda t, y: 1.0, steps=5)
    >>> round(float(paths.states[-1].mean()), 1)  # 1 + 0.6 - 5 * 0.1
    1.1
    """

    rate: float = attrs.field(validator=_validate_rate)
    size: Any = None
    _law: Law = attrs.field(init=False, repr=False)  # The engines draw the sizes from this.

    def __attrs_post_init__(self) -> None:
        law = Law.of("The size of Jumps", 1.0 if self.size is None else self.size)
        components = len(law.examples)
        if components != 1:
            raise ProblemError(
                f"The size of Jumps must be one number, but has {components}. Give each source its own Jumps."
            )
        object.__setattr__(self, "_law", law)


def read_jumps(problem: BaseProblem) -> tuple[Jumps, ...]:
    """Return the problem's sources of jumps. There are none if it declares none, or if every rate is zero.

    A user's class may have `jumps` or `jump` for its own ends. They count only if `jumps` holds a `Jumps`.
    """
    method = optional_attribute(problem, "jump")
    has_jump_method = callable(method) and takes(method, 4)
    # Beside such a method `jumps` is surely meant as the setting, so an error in reading it must not be hidden.
    given = getattr(problem, "jumps", None) if has_jump_method else optional_attribute(problem, "jumps")
    sources = tuple(given) if isinstance(given, list | tuple) else (given,)

    if not any(isinstance(source, Jumps) for source in sources):
        # An empty list switches the jumps off on purpose.
        method_is_unused = has_jump_method and len(sources) > 0 and not is_read(type(problem), "jump")
        if given is Jumps or method_is_unused:
            cause = "nothing arrives" if given is None else f"jumps is {given!r:.40}, which is no Jumps"
            warn(f"{type(problem).__name__}.jump is ignored: {cause}. Set `jumps = socpkit.Jumps(rate)`.", UserWarning)
        return ()

    if not all(isinstance(source, Jumps) for source in sources):
        raise ProblemError(f"jumps must be a Jumps, or a list that holds nothing else, not {given!r:.80}.")
    if not has_jump_method:
        fault = "its jump does not take these arguments" if method else "does not say what one adds to the state"
        raise ProblemError(f"{type(problem).__name__} has jumps, but {fault}. Define `def jump(self, t, y, u, size)`.")
    if all(source.rate == 0 for source in sources):
        return ()
    return sources


def example_sizes(sources: tuple[Jumps, ...]) -> Array:
    """Return typical values `(sources, examples)` of the argument `size`, at which to try the method `jump`.

    Each column is one arrival, so it is zero but for one source. The sources take turns.
    """
    sizes = np.array([source._law.examples[0, :_EXAMPLE_SIZES_PER_SOURCE] for source in sources])
    return np.hstack([np.diag(one_of_each) for one_of_each in sizes.T])
