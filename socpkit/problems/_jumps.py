"""Sources of jumps, as a problem declares them."""

import math
import numbers
from typing import Any

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError, warn
from socpkit._core.types import Array
from socpkit.problems._base import Problem
from socpkit.problems._laws import Law
from socpkit.problems._spelling import is_read, optional

_FORM = "`def jump(self, t, y, u, size)`"
_EXAMPLES = 4  # of each source's sizes, at which the method is tried


def _is_rate(_: Any, __: Any, rate: Any) -> None:
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 <= float(rate) < math.inf:
        raise ProblemError(
            f"The rate of Jumps must be a finite number of at least 0, not {rate!r:.60}. For one that varies, give "
            f"its largest value and a uniform size, and let jump return zero where that exceeds the rate's share."
        )


@attrs.frozen(eq=False, slots=False)
class Jumps:
    """Arrivals of a Poisson process, `rate` in each unit of time. At each, the problem's `jump` is added to the state.

    `size` is a scipy.stats distribution, `Samples` or a number; `None` stands for 1.
    """

    rate: float = attrs.field(validator=_is_rate)
    size: Any = None
    _law: Law = attrs.field(init=False, repr=False)

    def __attrs_post_init__(self) -> None:
        law = Law.of("The size of Jumps", 1.0 if self.size is None else self.size)
        if len(law.examples) != 1:
            raise ProblemError(
                f"The size of Jumps must be one number, but has {len(law.examples)}. Give each source its own Jumps."
            )
        object.__setattr__(self, "_law", law)


def read_jumps(problem: Problem) -> tuple[Jumps, ...]:
    """The sources, unless none can arrive. The names are ours only with a value of our type."""
    owner, method = type(problem).__name__, optional(problem, "jump")
    formed = callable(method) and takes(method, 4)
    given = getattr(problem, "jumps", None) if formed else optional(problem, "jumps")
    sources = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not any(isinstance(source, Jumps) for source in sources):
        if given is Jumps or (formed and sources and not is_read(type(problem), "jump")):
            cause = "nothing arrives" if given is None else f"jumps is {given!r:.40}, which is no Jumps"
            warn(f"{owner}.jump is ignored: {cause}. Set `jumps = socpkit.Jumps(rate)`.", UserWarning)
        return ()
    if not all(isinstance(source, Jumps) for source in sources):
        raise ProblemError(f"jumps must be a Jumps, or a list that holds nothing else, not {given!r:.80}.")
    if not formed:
        fault = "its jump does not take these arguments" if method else "does not say what one adds to the state"
        raise ProblemError(f"{owner} has jumps, but {fault}. Define {_FORM}.")
    return sources if any(source.rate for source in sources) else ()


def example_sizes(sources: tuple[Jumps, ...]) -> Array:
    """`(sources, any)`, with one source to a column."""
    sizes = np.array([source._law.examples[0, :_EXAMPLES] for source in sources])
    return np.hstack([np.diag(column) for column in sizes.T])
