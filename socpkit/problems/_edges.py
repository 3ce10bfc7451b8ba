"""The times at which a problem's tables change, which its grid must hold."""

import inspect
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from socpkit._core.errors import ProblemError
from socpkit._core.types import Array
from socpkit._tables.table import Table
from socpkit.problems._base import Problem

SHORTEST = 1e-7  # of the horizon: a step must have room to read the methods just inside its ends
_DEEPEST = 3  # lists and dicts within each other, which may also hold themselves


def read_edges(problem: Problem, called: Iterable[Table], horizon: float) -> Array:
    """Those inside the horizon, of the tables among its attributes and of any others that its methods have `called`."""
    names = {id(table): (repr(table), table) for table in called}
    for name in dir(problem):
        held = None if name.startswith("__") else inspect.getattr_static(problem, name, None)
        held = getattr(problem, name, None) if isinstance(held, types.MemberDescriptorType) else held
        names |= {id(table): (label, table) for label, table in _tables_in(held, name, _DEEPEST)}
    tables = dict(names.values())
    _check_agreement(tables, horizon)
    times = np.unique(np.concatenate([[0.0], *(table.times for _, table in names.values())]))
    return times[(times > 0) & (times < horizon)]


def _tables_in(value: Any, label: str, depth: int) -> Iterator[tuple[str, Table]]:
    if isinstance(value, Table):
        yield label, value
    elif depth and isinstance(value, list | tuple | dict | types.MappingProxyType):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            if not isinstance(item, float | int):
                yield from _tables_in(item, f"{label}[{key!r}]", depth - 1)


def _check_agreement(tables: dict[str, Table], horizon: float) -> None:
    dated = [(name, table) for name, table in tables.items() if table.origin is not None]
    for name, table in dated[1:]:
        for option in ("origin", "unit"):
            if (own := getattr(table, option)) != (first := getattr(dated[0][1], option)):
                raise ProblemError(
                    f"The tables {dated[0][0]} and {name} count time differently: one has the {option} {first}, and "
                    f"the other {own}. Give both the same {option}=."
                )
    for name, table in tables.items():
        if table.times[0] > SHORTEST * horizon:
            cure = "Set origin= to its first date or a later one" if table.origin is not None else "Shift its times"
            raise ProblemError(
                f"The table {name} starts at t = {table.times[0]:g}, so it has no value at t = 0. "
                f"{cure}, or add a row for t = 0."
            )
