"""A table to take the place of another, from the name of a file or from a constant."""

import contextlib
import os
import re
from typing import Any

import attrs
import numpy as np

from socpkit._core.errors import OptionError, ProblemError
from socpkit._tables.options import Options
from socpkit._tables.pipeline import TableRows, rows_from_file
from socpkit._tables.table import Table

_OPTION = re.compile(r":([a-z_]+)=")
_WORDS = {"none": None, "true": True, "false": False, "tab": "\t", "\\t": "\t"}


def from_path(name: str, old: Table, given: str | os.PathLike[str]) -> Table:
    """The file, read as `old` was. Text may go on with options, as in `prices.csv:dates=dmy:gaps=fill`."""
    path, *typed = _OPTION.split(given) if isinstance(given, str) else [os.fspath(given)]
    changes = {option: _typed(option, text) for option, text in zip(typed[::2], typed[1::2], strict=True)}
    try:
        options = Options.from_keywords(**attrs.asdict(old._options, recurse=False) | changes)
        times, values, origin = rows_from_file(path, options)
        shape = old.values.shape[1:]
        if values[0].size != old.values[0].size:
            raise ProblemError(
                f"{path} has {values[0].size} columns of values, but {name} has {old.values[0].size}. "
                f"Choose the columns with time= and values=."
            )
    except (ProblemError, OptionError) as error:
        raise type(error)(f"{error}{_advice(name, path, str(error))}") from None
    # What settled this file says nothing about the next one in a sweep.
    return Table._of(TableRows(times, values.reshape(-1, *shape), origin), options.kind, options.unit, old._options)


def constant(name: str, old: Table, value: Any) -> Table:
    """From one number, or one for each column."""
    shape = old.values.shape[1:]
    with contextlib.suppress(TypeError, ValueError):
        row = np.broadcast_to(np.asarray(value, dtype=float), shape)
        if np.isfinite(row).all() and not isinstance(value, bool):
            return Table._of(TableRows(np.zeros(1), row[None], None), old.kind, None, old._options)
    row_of = f", a list of {shape[0]}" if shape else ""
    raise OptionError(f"{name} is a table, so it cannot be {value!r:.80}. Give a CSV file{row_of} or a finite number.")


def _conditions(text: str) -> dict[str | int, list[str]]:
    """From area=DK2,type=spot. A part without a column, as in area=DK1,DK2, is one more value for the column before."""
    conditions: dict[str | int, list[str]] = {}
    column = None
    for part in text.strip("\"'").split(","):
        name, sign, value = part.partition("=")
        column = _typed("time", name.strip()) if sign else column
        if column is None:
            raise OptionError(f"where must name a column and its value, not {text!r}. Write where=area=DK2.")
        conditions.setdefault(column, []).append((value if sign else name).strip("\"' "))
    return conditions


def _typed(option: str, text: str) -> Any:
    if option == "where" and text.lower() != "none":
        return _conditions(text)
    if option in ("time", "values", "missing") and re.search(r",|^\[.*\]$", text):
        listed = text[1:-1] if text.startswith("[") and text.endswith("]") else text
        return [_typed(option, part.strip()) for part in listed.split(",")]
    text = text.strip("\"'")
    if option in ("time", "values") and text.isdecimal():
        return int(text)
    if option == "gaps":
        with contextlib.suppress(ValueError):
            return float(text)
    return text if option == "missing" else _WORDS.get(text.lower(), text)


def _advice(name: str, path: str, message: str) -> str:
    """How to type the option that a message names."""
    named = re.search(rf'\b({"|".join(attrs.fields_dict(Options))})=("[^"]*"|\[.*?\]|{{.*?}}|\w*)', message)
    if named is None:
        return ""
    value = named[2].strip("[]{}").replace(': "', "=").replace('"', "").replace(", ", ",") or "..."
    return f" Options go after the file's name, as in {name}={path}:{named[1]}={value}"
