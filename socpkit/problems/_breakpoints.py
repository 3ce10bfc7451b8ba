"""Find the times at which a problem's tables change.

A `Table` is data over time, such as hourly prices. It jumps or bends at the time of each row. A time step that spanned
such a *breakpoint* would read the wrong value for part of its length, so the time grid is made to hold them all.

Users do not list their tables. `read_breakpoints` looks for them among the problem's attributes, and is also told of
any that the methods called while they were being tried. It checks that the tables agree on what t means.
"""

import inspect
import types
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit.problems._base import BaseProblem

# The shortest step, as a fraction of the horizon. A step must have room to read the methods just inside its ends.
MIN_STEP_FRACTION = 1e-7

# Tables are sought this deep in nested lists and dicts. Some limit is needed, since those may hold themselves.
_MAX_NESTING = 3


def read_breakpoints(problem: BaseProblem, called: Iterable[Table], horizon: float) -> Array:
    """Return the sorted breakpoints strictly between 0 and the horizon, of the problem's tables and those `called`."""
    # Each table is listed once, with a label for error messages: its attribute if it has one, or else its repr.
    labelled_by_id = {id(table): (repr(table), table) for table in called}
    for label, table in _tables_among_attributes(problem):
        labelled_by_id[id(table)] = (label, table)

    tables_by_label = dict(labelled_by_id.values())
    _check_same_calendar(tables_by_label)
    _check_start_in_time(tables_by_label, horizon)

    row_times = [table.times for _, table in labelled_by_id.values()]
    times = np.unique(np.concatenate([[0.0], *row_times]))
    return times[(times > 0) & (times < horizon)]


def _tables_among_attributes(problem: BaseProblem) -> Iterator[tuple[str, Table]]:
    """Yield the label and the table for each one that the problem stores. Its properties are not run."""
    for name in dir(problem):
        if name.startswith("__"):
            continue
        value = inspect.getattr_static(problem, name, None)
        if isinstance(value, types.MemberDescriptorType):  # It is a slot.
            value = getattr(problem, name, None)
        yield from _tables_in(value, name, _MAX_NESTING)


def _tables_in(value: Any, label: str, depth: int) -> Iterator[tuple[str, Table]]:
    """Yield the value if it is a table, or else the tables within it, with labels such as "prices['north']"."""
    if isinstance(value, Table):
        yield label, value
        return
    if depth == 0 or not isinstance(value, list | tuple | dict | types.MappingProxyType):
        return

    entries = enumerate(value) if isinstance(value, list | tuple) else value.items()
    for key, entry in entries:
        if not isinstance(entry, float | int):  # This only saves time on long lists of numbers.
            yield from _tables_in(entry, f"{label}[{key!r}]", depth - 1)


def _check_same_calendar(tables: dict[str, Table]) -> None:
    """Raise a `ProblemError` unless all tables with dates count t from the same origin and in the same unit."""
    dated = [label for label, table in tables.items() if table.origin is not None]
    for label in dated[1:]:
        for option in ("origin", "unit"):
            expected = getattr(tables[dated[0]], option)
            actual = getattr(tables[label], option)
            if actual != expected:
                raise ProblemError(
                    f"The tables {dated[0]} and {label} count time differently: one has the {option} {expected}, and "
                    f"the other {actual}. Give both the same {option}=."
                )


def _check_start_in_time(tables: dict[str, Table], horizon: float) -> None:
    """Raise a `ProblemError` for a table whose first row comes after t = 0."""
    for label, table in tables.items():
        if table.times[0] > MIN_STEP_FRACTION * horizon:
            cure = "Shift its times" if table.origin is None else "Set origin= to its first date or a later one"
            raise ProblemError(
                f"The table {label} starts at t = {table.times[0]:g}, so it has no value at t = 0. "
                f"{cure}, or add a row for t = 0."
            )
