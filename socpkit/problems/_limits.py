"""Read a problem's hard limits: its spaces, the bounds of its controls that vary, and its discount.

These settings came after users had written subclasses of `Problem`, which may use their names for other things. So on a
`Problem` each takes effect only if it holds our own types, and anything else gets at most a warning. On a
`DiscreteTimeProblem` anything else is an error.

This module only reads and checks. `_engines/stages/` works out which controls the limits allow.
"""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import attrs
import numpy as np

from socpkit._core.arguments import takes
from socpkit._core.errors import ProblemError, warn
from socpkit._core.labels import by_name
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit.problems._base import BaseProblem
from socpkit.problems._discount import Discount, rate_of
from socpkit.problems._discrete_time import DiscreteTimeProblem
from socpkit.problems._introspection import is_read, may_read_argument
from socpkit.problems._spaces import MEMBERSHIP_TOLERANCE, SPACE_TYPES, Space
from socpkit.problems._spelling import optional_attribute

_SPACE_ADVICE = "Give Interval(lower, upper), Integers(lower, upper), Choice(values) or None, or a list of those."


@attrs.frozen(eq=False)
class VaryingBound:
    """A lower or an upper bound of the controls that depends on the time, and perhaps on the state.

    `entries` holds either one function for all m controls, or one entry for each, which may be a number or None.
    """

    name: str
    entries: tuple[Any, ...]
    reads_state: tuple[bool, ...]  # for each entry, whether it is a function of (t, y) rather than of t alone
    m: int

    def __call__(self, t: float, states: Array) -> Array:
        """Return the bound `(m, rows or 1)` at the states `(n, rows)`."""
        if len(self.entries) == 1:
            return self._entry(0, t, states, self.m)
        columns = [self._entry(index, t, states, 1) for index in range(self.m)]
        return np.vstack(np.broadcast_arrays(*columns))

    @property
    def reads_time(self) -> bool:
        """Whether the bound may depend on t. It is false only where that is certain."""
        return any(callable(entry) and may_read_argument(entry, position=0) for entry in self.entries)

    def _entry(self, index: int, t: float, states: Array, width: int) -> Array:
        """Return the value `(width, rows or 1)` of one entry, or raise a `ProblemError` for a wrong shape."""
        entry = self.entries[index]
        rows = states.shape[1]
        if entry is None:
            return np.full((width, 1), np.inf if self.name.endswith("upper") else -np.inf)
        if self.reads_state[index]:
            entry = entry(t, states.T.copy())
        elif callable(entry):
            entry = entry(t)

        try:
            value = np.asarray(entry, dtype=float)
        except (TypeError, ValueError):
            raise ProblemError(f"{self.name} must return numbers. Join its columns with np.column_stack.") from None
        if value.shape == (rows, width):
            return value.T
        if width == 1 and value.shape == (rows,):
            return value[None]
        if value.shape in ((), (1,), (width,), (1, width)):
            return np.resize(value, (width, 1))
        raise ProblemError(
            f"{self.name} returned shape {value.shape} for {rows} paths, but must return shape {(rows, width)}, with a "
            f"column for each control. Use np.inf or -np.inf in a column that has no bound."
        )


@attrs.frozen(eq=False)
class HardLimits:
    """The limits that must hold on every path, beyond constant bounds on the controls.

    Attributes
    ----------
    states, terminal, controls : Space
        The terminal space lies within that of the states. That of the controls includes their constant bounds.
    lower, upper : VaryingBound or None
        The bounds of the controls that are not constant.
    """

    states: Space
    terminal: Space
    controls: Space
    lower: VaryingBound | None = None
    upper: VaryingBound | None = None

    @property
    def varying_bounds(self) -> list[VaryingBound]:
        """Those of `lower` and `upper` that the problem has."""
        return [bound for bound in (self.lower, self.upper) if bound is not None]

    @property
    def bounds_read_state(self) -> bool:
        """Whether a bound of the controls may depend on the state."""
        return any(any(bound.reads_state) for bound in self.varying_bounds)

    @property
    def has_discrete_space(self) -> bool:
        """Whether any state or control takes only finitely many values."""
        return bool(self.terminal.is_discrete.any() or self.controls.is_discrete.any())

    @property
    def is_trivial(self) -> bool:
        """Whether they say no more than constant bounds on the controls do."""
        return not (self.terminal.is_limited.any() or self.has_discrete_space or self.varying_bounds)

    def control_bounds(self, t: float, states: Array) -> tuple[Array, Array]:
        """Return the lower and the upper bounds `(m, rows or 1)` of the controls at the states `(n, rows)`."""
        lower = self.controls.lower[:, None]
        upper = self.controls.upper[:, None]
        if self.lower is not None:
            lower = np.maximum(lower, self.lower(t, states))
        if self.upper is not None:
            upper = np.minimum(upper, self.upper(t, states))
        return lower, upper

    def held_control_bounds(self, start: float, stop: float, states: Array) -> tuple[Array, Array]:
        """Return `control_bounds` for a control that is held over a step. It must keep a table's at the end too."""
        lower, upper = self.control_bounds(start, states)
        if not any(isinstance(entry, Table) for bound in self.varying_bounds for entry in bound.entries):
            return lower, upper
        late_lower, late_upper = self.control_bounds(stop, states)
        return np.maximum(lower, late_lower), np.minimum(upper, late_upper)


def read_discount_rate(problem: BaseProblem) -> float:
    """Return the continuous rate at which the problem discounts its cost, which is 0 if it does not."""
    given = _new_setting(problem, "discount")
    if isinstance(given, Discount):
        return rate_of(given)
    if given is not None:
        _refuse_or_warn(problem, "discount", given, "Write socpkit.Discount(factor=0.95) or Discount(rate=0.05).")
    return 0.0


def listed_spaces(problem: BaseProblem, name: str) -> int | None:
    """Return the length of the list that is the setting `name`, or None if it is no list of spaces."""
    given = _new_setting(problem, name)
    return len(given) if isinstance(given, list | tuple) and _holds_spaces(problem, given) else None


def read_space(problem: BaseProblem, name: str, names: Sequence[str]) -> Space:
    """Return the setting `name` as a space for the states or the controls that have these `names`."""
    given = _new_setting(problem, name)
    if isinstance(given, dict) and _holds_spaces(problem, list(given.values())):
        given = by_name(dict.fromkeys(names) | given, names, name, ProblemError)
    entries = list(given) if isinstance(given, list | tuple) else [given] * len(names)
    if not _holds_spaces(problem, entries):
        if any(entry is not None for entry in entries):
            _refuse_or_warn(problem, name, given, _SPACE_ADVICE)
        return Space.of([None] * len(names))

    for entry in entries:
        if entry is not None and not isinstance(entry, SPACE_TYPES):
            raise ProblemError(f"{name} holds {entry!r:.60}, which is no space. {_SPACE_ADVICE}")
    if len(entries) != len(names):
        noun = "control" if name == "control_space" else "state"
        raise ProblemError(
            f"{name} has {len(entries)} entries, but the problem has {len(names)} {noun}(s). "
            f"Give one for each, with None for any real number."
        )
    return Space.of(entries)


def intersection(first: Space, second: Space, names: Sequence[str], settings: str) -> Space:
    """Return the points that lie in both spaces. The error for none names the two `settings`."""
    lower = np.maximum(first.lower, second.lower)
    upper = np.minimum(first.upper, second.upper)
    all_members = []
    for axis, name in enumerate(names):
        listed = [space.members[axis] for space in (first, second) if space.members[axis] is not None]
        members = np.intersect1d(listed[0], listed[-1]) if listed else None  # type: ignore[arg-type]
        if members is not None:
            members = members[(members >= lower[axis]) & (members <= upper[axis])]
        if lower[axis] > upper[axis] or (members is not None and len(members) == 0):
            raise ProblemError(
                f"{settings} leave no value for {name!r}: one allows {first.text(axis)}, and the other "
                f"{second.text(axis)}. Make them overlap."
            )
        if members is not None:
            lower[axis], upper[axis] = members[[0, -1]]
        all_members.append(members)
    return Space(lower, upper, tuple(all_members))


def read_varying_bound(
    problem: BaseProblem, side: Literal["lower", "upper"], names: Sequence[str]
) -> VaryingBound | None:
    """Return `control_lower` or `control_upper` if it holds a table or a method, and otherwise None."""
    name = f"control_{side}"
    given = getattr(problem, name, None)
    if isinstance(given, dict) and any(map(is_varying, given.values())):
        given = by_name(given, names, name, ProblemError)
    if not is_varying(given):
        return None
    entries = tuple(given) if isinstance(given, list | tuple) else (given,)
    if len(entries) not in (1, len(names)):
        raise ProblemError(f"{name} has {len(entries)} entries, but control_dim is {len(names)}. Make them agree.")
    reads_state = tuple(callable(entry) and _takes_state(name, entry) for entry in entries)
    return VaryingBound(name, entries, reads_state, len(names))


def is_varying(bound: Any) -> bool:
    """Return whether a bound is, or lists, a function with arguments. One with none only lacks its @property."""
    entries = bound if isinstance(bound, list | tuple) else [bound]
    return any(callable(entry) and not takes(entry, 0) for entry in entries)


def check_start(starts: Array, space: Space, names: Sequence[str]) -> None:
    """Raise a `ProblemError` unless the examples `(n, count)` of the initial state lie in the space of the states."""
    misses = np.abs(space.nearest(starts) - starts) > MEMBERSHIP_TOLERANCE * np.abs(starts)
    if misses.any():
        axis, example = np.argwhere(misses)[0]
        raise ProblemError(
            f"At t = 0 the state {names[axis]!r} is {starts[axis, example]:.6g}, which is outside its state_space, "
            f"{space.text(axis)}. Change initial_state or the starts of any Scenarios, or widen the space."
        )


def _takes_state(name: str, function: Callable[..., Any]) -> bool:
    if isinstance(function, Table):
        return False
    if not (takes(function, 2) or takes(function, 1)):
        raise ProblemError(f"{name} must be a number, a Table or a method of the form `def {name}(self, t, y)`.")
    return takes(function, 2)


def _new_setting(problem: BaseProblem, name: str) -> Any:
    if isinstance(problem, DiscreteTimeProblem):
        return getattr(problem, name, None)
    return optional_attribute(problem, name)


def _holds_spaces(problem: BaseProblem, entries: Sequence[Any]) -> bool:
    """Return whether the entries are meant as spaces."""
    if isinstance(problem, DiscreteTimeProblem) and entries and all(entry is None for entry in entries):
        return True
    return any(isinstance(entry, SPACE_TYPES) for entry in entries)


def _refuse_or_warn(problem: BaseProblem, name: str, given: Any, advice: str) -> None:
    """Deal with a setting that holds none of our types."""
    if isinstance(problem, DiscreteTimeProblem):
        raise ProblemError(f"{name} cannot be {given!r:.60}. {advice}")
    if isinstance(given, int | float | list | tuple) and not is_read(type(problem), name):
        warn(f"{type(problem).__name__}.{name} = {given!r:.60} is ignored. {advice}", UserWarning)
