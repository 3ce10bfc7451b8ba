"""The result of `lower_bound`, with its report, and the error for a problem that has none."""

import attrs

from socpkit._core.errors import OptionError
from socpkit._core.types import Array
from socpkit._results.report import Report, Reported, counted

_STANDARD_ERRORS = 2  # that the closing sentence adds to the gap
_CLEAR_ERRORS = 3  # by which a constraint must be missed to count as broken
_FEW_PATHS = 32  # A path's gap is mostly tiny, and now and then large.
_ROUNDING = 1e-9  # of a constraint


class NoBound(OptionError):
    """The problem is of a kind, or a size, for which no bound can be computed. `assess` then goes on without one."""


@attrs.frozen(eq=False, kw_only=True)
class LowerBound(Reported):
    """A cost that no policy can beat, beside the cost of one policy, as `lower_bound` returns them.

    The least expected cost lies between `bound` and `cost`, up to their standard errors. It prints as a short report.

    Attributes
    ----------
    bound, bound_error : float
        No policy that meets the constraints has a lower expected cost. With its standard error.
    cost, cost_error : float
        The expected cost of the policy that was rated, and its standard error.
    gap, gap_error : float
        `cost - bound`, which is the most that a better policy could save. Both come from the same paths, so its
        standard error is usually the smallest of the three.
    constraint, constraint_error : ndarray, shape (k,)
        The policy's k constraints and their standard errors. A policy that breaks one may cost less than the bound.
    grid_error : float
        What has been taken off `bound` for the error of the grid and the search. It is 0 if both are exact.
    paths : int
        The number of paths.
    penalty : bool
        Whether foresight was penalised. If not, `gap` is the value of perfect foresight.
    """

    bound: float
    bound_error: float
    cost: float
    cost_error: float
    gap: float
    gap_error: float
    constraint: Array
    constraint_error: Array
    grid_error: float
    paths: int
    penalty: bool
    _is_beaten: bool = attrs.field(repr=False)  # whether the policy did better than the relaxation
    _steps: int | None = attrs.field(repr=False)  # of a problem in continuous time
    _constraint_names: tuple[str, ...] = attrs.field(repr=False)
    _constraint_excess: Array = attrs.field(repr=False)  # (k,): how far each lies beyond its bounds

    def _with_further_error(self, error: float) -> "LowerBound":
        """Return this result with an error added that its own paths could not show."""
        errors = {name: getattr(self, name) + error for name in ("bound_error", "cost_error", "gap_error")}
        return attrs.evolve(self, **errors)

    @property
    def _summary(self) -> str:
        """One sentence on what the gap means."""
        if self._is_beaten:
            return (
                "Do not trust this bound. The policy did better than it, so its grid or its search has missed a narrow "
                "minimum, and it has been lowered to the policy's cost. Narrow the spaces, or make the choice discrete."
            )
        is_broken = abs(self._constraint_excess) > _CLEAR_ERRORS * self.constraint_error + _ROUNDING * abs(
            self.constraint
        )
        if is_broken.any() and self.gap < 0:
            return (
                f"The policy breaks {self._constraint_names[is_broken.argmax()]!r}, and so costs less than the bound."
            )
        if not self.penalty:
            return f"Perfect foresight would save about {self._amount(self.gap)}."
        most = max(self.gap + _STANDARD_ERRORS * self.gap_error, 0.0)
        return f"No policy saves more than about {self._amount(most)}, which is the gap plus two standard errors."

    def _amount(self, saving: float) -> str:
        return f"{saving:.3g} ({saving / abs(self.cost):.2%} of the cost)" if self.cost else f"{saving:.3g}"

    def _report(self) -> Report:
        estimates = [
            ("cost of the policy", self.cost, self.cost_error),
            ("lower bound" if self.penalty else "with perfect foresight", self.bound, self.bound_error),
            ("gap", self.gap, self.gap_error),
            *zip(self._constraint_names, self.constraint, self.constraint_error, strict=True),
        ]
        rows = [(name, value, f"{error:.2g}") for name, value, error in estimates]
        closing = [self._summary]
        if self.grid_error > 0:
            closing.append(f"The bound has been lowered by {self.grid_error:.2g} for the error of its grid.")
        if 1 < self.paths < _FEW_PATHS:
            closing.append("So few paths may miss both a part of the gap and its error.")
        if self._steps is not None:
            closing.append(
                f"It holds on these {counted(self._steps, 'time step')}. Shorter ones may allow a lower cost."
            )
        return Report([f"On {counted(self.paths, 'fresh path')}"], ("", "value", "standard error"), rows, closing)
